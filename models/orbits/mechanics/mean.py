"""Mean elements under J2, to first order, with no singularity at e = 0 or i = 0."""

import math

import casadi as ca

from govern import Expression

from ..orbits.mechanics import equinoctial
from ..orbits.mechanics.forces import oblateness
from ..orbits.mechanics.hill import hill_axes

_DEGREE = 5  # of each element's derivative in L, as a trigonometric polynomial
_NODES = 2 * _DEGREE + 1


def j2_acceleration(x: Expression, mu: Expression, j2_area: Expression) -> Expression:
    """On the radial, transverse and normal axes. `j2_area` is J2 times the radius squared."""
    state = equinoctial.to_cartesian(x, mu)
    return hill_axes(state).T @ oblateness(state[:3], mu, 1, j2_area)


def mean_elements(x: Expression, mu: Expression, j2_area: Expression) -> Expression:
    """(p, f, g, h, k) averaged over the orbit in time.

    The derivatives in L are sampled at enough points to give their Fourier series exactly. Each
    term is then integrated in closed form, and has its average in time taken away.
    """
    orbit, numbers = ca.SX.sym("orbit", 6), ca.SX.sym("numbers", 2)
    rates = equinoctial.gauss_matrix(orbit, numbers[0]) @ j2_acceleration(
        orbit, *ca.vertsplit(numbers)
    )
    per_radian = rates[:5] / equinoctial.longitude_rate(orbit, numbers[0])
    slope = ca.Function(
        "slope", [orbit, numbers], [per_radian], {"never_inline": True, "cse": True}
    )
    steps = [2 * math.pi * j / _NODES for j in range(_NODES)]
    slopes = ca.horzcat(
        *(slope(ca.vertcat(x[:5], x[5] + d), ca.vertcat(mu, j2_area)) for d in steps)
    )

    cos, sin = ca.cos(x[5]), ca.sin(x[5])
    e_cos, e_sin = x[1] * cos + x[2] * sin, x[1] * sin - x[2] * cos  # of the true anomaly
    eta = ca.sqrt(1 - ca.sumsqr(x[1:3]))
    centre = 2 * ca.atan(e_sin / (1 + eta + e_cos)) + eta * e_sin / (1 + e_cos)  # true less mean
    weights = centre * ca.DM.ones(_NODES)
    real, imaginary = 1, 0
    for n in range(1, _DEGREE + 1):
        # The average of exp(i n d), for d the longitude ahead, is (1 + n eta) times this power.
        real, imaginary = (
            -(real * e_cos + imaginary * e_sin) / (1 + eta),
            (real * e_sin - imaginary * e_cos) / (1 + eta),
        )
        sines, cosines = (ca.DM([f(n * d) for d in steps]) for f in (math.sin, math.cos))
        average = (1 + n * eta) * (imaginary * cosines - real * sines)
        weights -= 2 / n * (sines + average)
    return x[:5] - slopes @ weights / _NODES
