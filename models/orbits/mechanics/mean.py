"""Mean elements under J2, to first order, with no singularity at e = 0 or i = 0.

`j2_area` is J2 times the body's radius squared, and `pole` the unit vector of its axis.
"""

import math

import casadi as ca
import numpy as np

from govern import Array, Expression

from . import equinoctial

_DEGREE = 5  # of each element's derivative in L, as a trigonometric polynomial
_NODES = [2 * math.pi * j / (2 * _DEGREE + 1) for j in range(2 * _DEGREE + 1)]
_Z = (0.0, 0.0, 1.0)


def _j2_shape(x: Expression, pole: Expression) -> Expression:
    """J2's radial, transverse and normal acceleration, over -3/2 mu j2_area / r^4."""
    first, second, normal = ca.vertsplit(
        equinoctial.axes(x).T @ ca.vertcat(pole[0], pole[1], pole[2])
    )
    cos, sin = ca.cos(x[5]), ca.sin(x[5])
    radial, transverse = first * cos + second * sin, second * cos - first * sin
    return ca.vertcat(1 - 3 * radial**2, 2 * radial * transverse, 2 * radial * normal)


def j2_acceleration(
    x: Expression, mu: Expression, j2_area: Expression, pole: Expression = _Z
) -> Expression:
    """On the radial, transverse and normal axes."""
    return -1.5 * mu * j2_area / equinoctial.radius(x) ** 4 * _j2_shape(x, pole)


def mean_elements(
    x: Expression, mu: Expression, j2_area: Expression, pole: Expression = _Z
) -> Expression:
    """(p, f, g, h, k) averaged over the orbit in time.

    The derivatives in L are sampled at enough points to give their Fourier series exactly. Each
    term is then integrated in closed form, and has its average in time taken away.
    """
    slopes = []
    for node in _NODES:  # fixed longitudes, so that only the weights change quickly
        there = ca.vertcat(x[:5], node)
        rates = equinoctial.gauss_matrix(there, mu)[:5, :] @ _j2_shape(there, pole)
        slopes.append(rates / equinoctial.radius(there) ** 2)
    size = -1.5 * j2_area * ca.sqrt(mu / x[0])

    f, g, cos, sin = x[1], x[2], ca.cos(x[5]), ca.sin(x[5])
    e_cos, e_sin = f * cos + g * sin, f * sin - g * cos  # of the true anomaly
    eta = ca.sqrt(1 - f**2 - g**2)
    centre = 2 * ca.atan(e_sin / (1 + eta + e_cos)) + eta * e_sin / (1 + e_cos)  # true less mean
    weights, real, imaginary = centre * ca.DM.ones(len(_NODES)), 1, 0
    for n in range(1, _DEGREE + 1):
        # The average of exp(i n L) is (1 + n eta) times this power of -(f + i g)/(1 + eta).
        real, imaginary = (
            (imaginary * g - real * f) / (1 + eta),
            -(real * g + imaginary * f) / (1 + eta),
        )
        swing_cos = ca.cos(n * x[5]) - (1 + n * eta) * real
        swing_sin = ca.sin(n * x[5]) - (1 + n * eta) * imaginary
        sines, cosines = (ca.DM([2 / n * of(n * L) for L in _NODES]) for of in (math.sin, math.cos))
        weights += swing_sin * cosines - swing_cos * sines
    mean = x[:5] - size / len(_NODES) * (ca.horzcat(*slopes) @ weights)
    return ca.cse(mean) if isinstance(mean, ca.SX) else mean


def osculating_elements(mean: Array, mu: float, j2_area: float, pole: Array) -> Array:
    """The six equinoctial elements that have these mean ones, at the same true longitude."""
    x = mean.copy()
    for _ in range(12):  # each round gains a factor of about J2
        x[:5] += mean[:5] - mean_elements(ca.DM(x), mu, j2_area, pole).full().ravel()
    return np.array(x)
