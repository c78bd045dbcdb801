"""Mean elements under J2, to first order, with no singularity at e = 0 or i = 0.

`j2_area` is J2 times the body's radius squared, and `pole` the unit vector of its axis.
"""

from functools import cache

import casadi as ca
import numpy as np

from govern import Array, Expression

from . import equinoctial

_Z = (0.0, 0.0, 1.0)


def _on_own_axes(x: Expression, pole: Expression) -> list[Expression]:
    """The pole, on the axes of `equinoctial.axes`."""
    return list(ca.vertsplit(equinoctial.axes(x).T @ ca.vertcat(pole[0], pole[1], pole[2])))


def j2_acceleration(
    x: Expression, mu: Expression, j2_area: Expression, pole: Expression = _Z
) -> Expression:
    """On the radial, transverse and normal axes."""
    (first, second, normal), cos, sin = _on_own_axes(x, pole), ca.cos(x[5]), ca.sin(x[5])
    radial, transverse = first * cos + second * sin, second * cos - first * sin
    shape = ca.vertcat(1 - 3 * radial**2, 2 * radial * transverse, 2 * radial * normal)
    return -1.5 * mu * j2_area / equinoctial.radius(x) ** 4 * shape


def mean_elements(
    x: Expression, mu: Expression, j2_area: Expression, pole: Expression = _Z
) -> Expression:
    """(p, f, g, h, k) averaged over the orbit in time. To this order, mu does not matter."""
    return x[:5] - j2_area * _swing()(x[:6], ca.vertcat(pole[0], pole[1], pole[2]))


def _potential_integral(x: Expression, pole: Expression) -> Expression:
    """The integral in time of J2's potential, for mu = j2_area = 1.

    The potential's average is taken away first, and the integral's own average afterwards.
    """
    p, f, g, _, _, L = ca.vertsplit(x)
    first, second, _ = _on_own_axes(x, pole)
    # The potential's rate in L is (1 + f cos L + g sin L)(level + c cos 2L + s sin 2L) / 2 p^1.5.
    level, c, s = (
        1 - 1.5 * (first**2 + second**2),
        1.5 * (second**2 - first**2),
        -3 * first * second,
    )
    harmonics = (
        (level * f + (c * f + s * g) / 2, level * g + (s * f - c * g) / 2),
        (c, s),
        ((c * f - s * g) / 2, (s * f + c * g) / 2),
    )
    e_cos, e_sin = f * ca.cos(L) + g * ca.sin(L), f * ca.sin(L) - g * ca.cos(L)
    eta = ca.sqrt(1 - f**2 - g**2)
    centre = 2 * ca.atan(e_sin / (1 + eta + e_cos)) + eta * e_sin / (1 + e_cos)  # true less mean
    total, real, imaginary = level * centre, 1, 0
    for n, (of_cos, of_sin) in enumerate(harmonics, 1):
        # The average of exp(i n L) is (1 + n eta) times this power of -(f + i g)/(1 + eta).
        real, imaginary = (
            (imaginary * g - real * f) / (1 + eta),
            -(real * g + imaginary * f) / (1 + eta),
        )
        total += of_cos * (ca.sin(n * L) - (1 + n * eta) * imaginary) / n
        total -= of_sin * (ca.cos(n * L) - (1 + n * eta) * real) / n
    return total / (2 * p * ca.sqrt(p))


@cache
def _swing() -> ca.Function:
    """Osculating less mean elements: Lagrange's equations, with that integral for the potential."""
    x, pole = ca.SX.sym("x", 6), ca.SX.sym("pole", 3)
    p, f, g, h, k, L = ca.vertsplit(x)
    Wp, Wf, Wg, Wh, Wk, WL = ca.vertsplit(ca.gradient(_potential_integral(x, pole), x))
    cos, sin, half = ca.cos(L), ca.sin(L), (1 + h**2 + k**2) / 2
    wide, round_ = 2 + f * cos + g * sin, 1 - f**2 - g**2
    about_normal, of_apse = WL + f * Wg - g * Wf, 2 * p * Wp - half * (h * Wh + k * Wk)
    swing = ca.vertcat(
        2 * p * about_normal,
        g * of_apse - round_ * Wg + (f + wide * cos) * WL,
        round_ * Wf - f * of_apse + (g + wide * sin) * WL,
        -half * (h * about_normal + half * Wk),
        half * (half * Wh - k * about_normal),
    )
    return ca.Function("swing", [x, pole], [ca.cse(swing / ca.sqrt(p))])


def osculating_elements(mean: Array, mu: float, j2_area: float, pole: Array) -> Array:
    """The six equinoctial elements that have these mean ones, at the same true longitude."""
    x = mean.copy()
    for _ in range(12):  # each round gains a factor of about J2
        x[:5] += mean[:5] - mean_elements(ca.DM(x), mu, j2_area, pole).full().ravel()
    return np.array(x)
