"""Linear motion in Hill's frame of a Kepler orbit: radial, along-track and normal, in km and km/s.

These are the Tschauner-Hempel equations, solved in closed form; at e = 0 they are those of Clohessy
and Wiltshire. Throughout, f is the true anomaly and n the mean motion.
"""

from functools import cache

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from govern import Array, Expression


@cache
def _solutions() -> ca.Function:
    f, t, e, n = (ca.SX.sym(name) for name in ("f", "t", "e", "n"))
    sin, cos, rate = ca.sin(f), ca.cos(f), n / (1 - e**2) ** 1.5
    rho, J = 1 + e * cos, rate * t
    positions = ca.blockcat(
        [
            [cos, sin, 0, 0, 0, 2 / rho - 3 * e * sin * J],
            [-(1 + 1 / rho) * sin, (1 + 1 / rho) * cos, 0, 0, 1 / rho, -3 * rho * J],
            [0, 0, cos / rho, sin / rho, 0, 0],
        ]
    )
    positions = ca.sparsify(positions)
    velocities = ca.jtimes(ca.vec(positions), ca.vertcat(f, t), ca.vertcat(rate * rho**2, 1))
    both = ca.vertcat(positions, ca.reshape(velocities, 3, 6))
    return ca.Function("solutions", [f, t, e, n], [both])


def closed_orbits(f: Expression, e: Expression, n: Expression) -> Expression:
    """The 6x5 matrix that gives the state on a closed relative orbit from its five constants.

    They are the cosine and sine amplitudes of the radial motion, those of the normal motion, and
    the offset along the track.
    """
    return _solutions()(f, 0, e, n)[:, :5]


def advanced(constants: Expression, angle: Expression) -> Expression:
    """The closed orbit whose two oscillations are further on by an angle.

    On a circular orbit that is the same path, angle / n seconds later.
    """
    sin, cos = ca.sin(angle), ca.cos(angle)
    turn = ca.blockcat([[cos, sin], [-sin, cos]])
    return ca.vertcat(turn @ constants[:2], turn @ constants[2:4], constants[4])


def solutions(f: ArrayLike, t: ArrayLike, e: float, n: float) -> Array:
    """Six independent solutions as columns, for each f: the closed ones, then one that drifts.

    `t` is the time since any fixed instant.
    """
    f, t = np.broadcast_arrays(np.asarray(f, float), np.asarray(t, float))
    side_by_side = _solutions()(f.reshape(1, -1), t.reshape(1, -1), e, n).full()
    return np.array(side_by_side.reshape(6, -1, 6).swapaxes(0, 1).reshape(*f.shape, 6, 6))


def true_anomaly(first: Array | float, t: ArrayLike, e: float, n: float) -> Array:
    """The true anomaly t seconds after it was `first`. It is not wrapped."""
    beta = e / (1 + np.sqrt(1 - e**2))
    E = first - 2 * np.arctan2(beta * np.sin(first), 1 + beta * np.cos(first))
    mean = E - e * np.sin(E) + n * np.asarray(t, float)
    E = mean + 0.85 * e * np.sign(np.sin(mean))  # Danby's start, from which Newton converges
    for _ in range(20):
        E = E - (E - e * np.sin(E) - mean) / (1 - e * np.cos(E))
    return np.array(E + 2 * np.arctan2(beta * np.sin(E), 1 - beta * np.cos(E)))


def transition(f: ArrayLike, span: ArrayLike, e: float, n: float) -> Array:
    """The matrices that carry a state on for `span` seconds from the true anomalies f."""
    f = np.asarray(f, float)
    later = solutions(true_anomaly(f, span, e, n), span, e, n)
    return np.array(later @ np.linalg.inv(solutions(f, 0, e, n)))
