"""One spacecraft's discrete dynamics and gain, and the closed orbits that it may follow."""

import math
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from govern import Array, InputError

from ..orbits.mechanics.relative import advanced, solutions, transition, true_anomaly
from ..orbits.placement import osculating
from .scenario import LawTable, Scenario

_MOST_RICCATI_STEPS = 30_000
_MOST_MATRICES = 400_000  # in a free response
_FINEST_STEP = 1e-5  # of an orbit
PHASES = 720  # that stand for a whole orbit, where the steps do not repeat
_CLOSED = 1e-4  # the relative error in a reference's velocity that is put down to rounding


@dataclass(frozen=True, eq=False)
class RelativeMotion:
    """X' = A (X + [0, u]) and u = K (X - X_d). `A` and `K` have an entry for each row.

    There is one row on a circular orbit, and one for each step of an elliptic one.
    """

    elements: Array  # of the reference orbit at the start
    n: float  # its mean motion
    step: float
    A: Array
    K: Array

    @property
    def e(self) -> float:
        return float(self.elements[1])

    @property
    def rows(self) -> int:
        return len(self.A)

    @property
    def steps_per_orbit(self) -> int:
        """To the nearest whole number."""
        return round(2 * math.pi / (self.n * self.step))

    def anomaly(self, t: ArrayLike) -> Array:
        return true_anomaly(self.elements[5], t, self.e, self.n)

    def nodes(self, turn: float, least: int = 1, most: int = 10_000) -> Array:
        """For each row, times from 0 to the step, between which the orbit turns about `turn` rad.

        They are evenly spaced in the eccentric anomaly, so they crowd at the periapsis.
        """
        e, f = self.e, self.anomaly(self.step * np.arange(self.rows + 1))
        beta = e / (1 + math.sqrt(1 - e**2))
        E = f - 2 * np.arctan2(beta * np.sin(f), 1 + beta * np.cos(f))
        count = math.ceil(np.diff(E).max() * math.sqrt((1 + e) / (1 - e)) / turn)
        E = np.linspace(E[:-1], E[1:], min(max(count, least), most) + 1, axis=1)
        mean = E - e * np.sin(E)
        return np.array(self.step * (mean - mean[:, :1]) / (mean[:, -1:] - mean[:, :1]))

    def orbits(self, t: ArrayLike) -> Array:
        """For each time, the 6x5 matrix from the constants of a closed orbit to its state."""
        return solutions(self.anomaly(t), 0, self.e, self.n)[..., :5]

    @cached_property
    def repeats(self) -> bool:
        """Whether the steps fall on the same few phases in every orbit."""
        turn = self.steps_per_orbit * self.step * self.n
        return self.rows > 1 or (abs(turn - 2 * math.pi) < 1e-13 and self.steps_per_orbit <= PHASES)

    @cached_property
    def phases(self) -> Array:
        """Times that stand for all the steps: those of one orbit, or else a fine cover of it."""
        count = self.steps_per_orbit if self.repeats else PHASES
        return np.linspace(0, 2 * math.pi / self.n, count, endpoint=False)

    @cached_property
    def closed(self) -> Array:
        """A + B K."""
        return np.array(self.A + self.A[:, :, 3:] @ self.K)

    @cached_property
    def units(self) -> Array:
        """Factors that make velocities comparable with positions."""
        return np.repeat([1.0, 1 / self.n], 3)

    def response(self, steps: int) -> Array:
        """The error's transition matrices, by the row they start at and steps 0 to `steps`."""
        rows = np.arange(self.rows)
        result = np.empty((self.rows, steps + 1, 6, 6))
        result[:, 0] = np.eye(6)
        for k in range(steps):
            result[:, k + 1] = self.closed[(rows + k) % self.rows] @ result[:, k]
        return result

    def gains(self, steps: int) -> Array:
        """K at each entry of `response`."""
        rows = np.add.outer(np.arange(self.rows), np.arange(steps + 1)) % self.rows
        return np.array(self.K[rows])

    @cached_property
    def decay(self) -> float:
        """The factor by which an error shrinks in a step, in the long run."""
        product, logarithm = np.eye(6), 0.0
        for closed in self.closed * np.outer(self.units, 1 / self.units):
            product = closed @ product
            size = max(float(np.abs(product).max()), 1e-300)
            product, logarithm = product / size, logarithm + math.log(size)
        radius = max(float(np.abs(np.linalg.eigvals(product)).max()), 1e-300)
        return math.exp((logarithm + math.log(radius)) / self.rows)

    @cached_property
    def whole_response(self) -> Array | None:
        """`response` until a billionth of any error is left, or None if that takes too long."""
        steps = max(8, math.ceil(math.log(1e-10) / math.log(self.decay)))
        while steps <= min(_MOST_MATRICES // self.rows, 50_000):
            response = self.response(steps)
            if np.abs(response[:, -1] * np.outer(self.units, 1 / self.units)).max() < 1e-9:
                return response
            steps += steps // 2
        return None


def motion_of(scenario: Scenario) -> RelativeMotion:
    orbit, body = scenario.orbit, scenario.body
    sizes = [f"orbit.{name}" for name in ("a_km", "mean_motion_rad_s") if getattr(orbit, name)]
    elements, key = osculating(scenario, orbit, "orbit"), [*sizes, "orbit"][0]
    elements[1] *= elements[1] > 1e-12  # the rounding of a change of frame
    if elements[1] and orbit.step_s:
        message = "Its osculating orbit is elliptic. Give steps_per_orbit in place of step_s."
        raise InputError(message, "orbit.element_type")
    a, e = elements[:2].tolist()
    n = math.sqrt(body.mu_km3_s2 / a**3)
    if orbit.mean_motion_rad_s and orbit.element_type != "mean":
        n = orbit.mean_motion_rad_s
    if a * (1 - e) <= (body.radius or 0):
        raise InputError(
            f"This orbit's periapsis, {a * (1 - e):.6g} km from the centre, is inside the "
            "body. Give a larger orbit, or a smaller e.",
            key,
        )
    if not 1e-12 <= n <= 1:
        raise InputError(f"A mean motion of {n:.3g} rad/s is outside 1e-12 to 1. Check it.", key)
    period = 2 * math.pi / n
    step = orbit.step_s or period / (orbit.steps_per_orbit or 1)
    if not _FINEST_STEP * period <= step <= period / 3 * (1 + 1e-12):
        raise InputError(
            f"The orbit takes {period:.6g} s. Give a step from {_FINEST_STEP * period:.3g} s to a "
            "third of that period.",
            "orbit.step_s",
        )
    times = step * np.arange(round(period / step) if e else 1)
    A = transition(true_anomaly(elements[5], times, e, n), step, e, n)
    motion = RelativeMotion(elements, n, step, A, _lqr(A, step, scenario.law))
    if not (np.all(np.isfinite(motion.K)) and motion.decay < 1 - 1e-9):
        raise InputError(
            "These weights give no gain that settles in a useful time. Bring input_weight and "
            "state_weights nearer to each other.",
            "law",
        )
    return motion


def _lqr(A: Array, step: float, law: LawTable) -> Array:
    """The periodic gain, from the Riccati recursion run backwards until it repeats; else NaN."""
    from scipy.linalg import solve_discrete_are

    units = np.repeat([1.0, step], 3)  # in km for each step, the equation is well scaled
    A, R = A * np.outer(units, 1 / units), np.eye(3)
    Q = np.diag(np.array(law.state_weights) / units**2) * step**2 / law.input_weight
    K = np.full((len(A), 3, 6), np.nan)
    with np.errstate(all="ignore"):
        try:
            P = solve_discrete_are(A[0], A[0][:, 3:], Q, R) if len(A) == 1 else Q
            for _ in range(min(_MOST_RICCATI_STEPS // len(A), 2000)):
                before = K.copy()
                for row in reversed(range(len(A))):
                    B = A[row][:, 3:]
                    K[row] = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A[row])
                    closed = A[row] + B @ K[row]
                    P = Q + K[row].T @ K[row] + closed.T @ P @ closed
                if np.abs(K - before).max() <= 1e-11 * np.abs(K).max():
                    return np.array(K * units / step)
        except (ValueError, np.linalg.LinAlgError):
            pass
    return np.full_like(K, np.nan)


def reference_orbits(scenario: Scenario, motion: RelativeMotion) -> Array:
    """The five constants of each spacecraft's closed orbit at scale 1, with its phase."""
    craft, f = scenario.spacecraft, motion.elements[5]
    constants = np.tile([math.cos(f), math.sin(f), 0, 0, 0], (len(craft.scales), 1))
    if craft.reference_positions_km and craft.reference_velocities_m_s:
        states = np.hstack(
            [craft.reference_positions_km, np.array(craft.reference_velocities_m_s) / 1e3]
        )
        inverse = np.linalg.inv(solutions(f, 0, motion.e, motion.n))
        excess = states @ inverse[5] / inverse[5, 4]  # of the velocity along the track
        sizes = np.linalg.norm(states * motion.units, axis=1) * motion.n
        for index in np.flatnonzero(np.abs(excess) > _CLOSED * sizes):
            raise InputError(
                f"The reference of spacecraft {index + 1} drifts away. An along-track velocity of "
                f"{1e3 * (states[index, 4] - excess[index]):.7g} m/s closes it.",
                "spacecraft.reference_velocities_m_s",
            )
        states[:, 4] -= excess
        constants = states @ inverse[:5].T
    angles = motion.n * motion.step * np.array(craft.phase_steps or np.zeros(len(constants)))
    return np.array([shifted(row, angle) for row, angle in zip(constants, angles, strict=True)])


def shifted(constants: Array, angle: float) -> Array:
    return np.ravel(advanced(ca.DM(constants), float(angle)).full())
