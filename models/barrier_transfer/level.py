"""c0 for the barrier transfer, exactly and with fixed work.

Both margins involve only a and e, so V0 reduces to that plane by a Schur complement S of P. The
eccentricity bound is linear. Along the periapsis bound, a = R/w with w = 1 - e, V0 is stationary at
the roots of a quartic g(w) that has no square term. So g is concave and then convex, V0 has at most
two local minima, and Newton's method finds them monotonically: one from 0, and one from above.

No barrier guards the inclination, so c0 also stops Q short of the equator, where the elements end.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import casadi as ca

from govern import Array, Expression, Values, quadratic_level

from .scenario import Scenario

FLOWN = 1 - 1e-6  # c0 is flown this much lower, which leaves room to prove A1
_TO_THE_EQUATOR = 0.95  # the most of the way from its centre that Q may reach
_ROUNDS, _STEPS = 10, 6


def inclination_margins(centre: Expression, i: Expression) -> Expression:
    """They are at least 0 throughout Q, whose centre has the first of these inclinations."""
    return _TO_THE_EQUATOR * ca.vertcat(centre, math.pi - centre) + ca.vertcat(1, -1) * (i - centre)


def largest_level(s: Values) -> Expression:
    """c0 at the reference s.r. It is 0 inside a margin, and wherever it is in doubt."""
    radius = s.min_periapsis + s.periapsis_margin
    return _level()(s.r[:3], s.P, radius, s.min_eccentricity + s.eccentricity_margin)


@cache
def _level() -> ca.Function:
    centre, P = ca.SX.sym("centre", 3), ca.SX.sym("P", 5, 5)
    radius, least_e = ca.SX.sym("radius"), ca.SX.sym("least_e")
    (a, e, i), spread = ca.vertsplit(centre), _covariance(P)
    covariance = spread[:2, :2]
    inclination = quadratic_level(spread[2, 2], inclination_margins(i, i), ca.DM([1, -1]))
    eccentricity = quadratic_level(covariance, e - least_e, ca.DM([[0, 1]]))
    periapsis = _periapsis_level(covariance, a, 1 - e, radius)
    valid = (a * (1 - e) > radius) * (e < 1) * (periapsis > 0)
    level = ca.if_else(valid, ca.fmin(ca.fmin(eccentricity, inclination), periapsis), 0)
    return ca.Function("level", [centre, P, radius, least_e], [level])


def _covariance(P: Expression) -> Expression:
    """The (a, e, i) block of the inverse of P."""
    return ca.ldl_solve(ca.SX(ca.DM.eye(5)[:, :3].full()), *ca.ldl(P, False))[:3, :]


def _periapsis_level(covariance: Expression, a: Expression, w0: Expression, R: Expression) -> Any:
    S = ca.inv_minor(covariance)

    def V0(w: Expression) -> Expression:
        d = ca.vertcat(R / w - a, w0 - w)
        return ca.if_else(w > 0, ca.dot(d, S @ d) / 2, ca.inf)

    # g(w) = w^4 + g3 w^3 + g1 w + g0, with g0 < 0.
    g = ca.vertcat(S[0, 1] * a - S[1, 1] * w0, R * (S[0, 0] * a - S[0, 1] * w0), -S[0, 0] * R**2)
    g = g / S[1, 1]
    known = ca.fmin(V0(w0), V0(R / a))
    # No point of the bound with a lower V0 lies further out than this.
    w = ca.vertcat(0, w0 + ca.sqrt(2 * known * covariance[1, 1]))
    for _ in range(_ROUNDS):
        before, w = w, _newton()(w, g)
    settled = ca.norm_inf((w - before) / ca.fmax(w, 1e-300)) <= 1e-9
    return ca.if_else(settled, ca.fmin(known, ca.fmin(V0(w[0]), V0(w[1]))), 0)


@cache
def _newton() -> ca.Function:
    """A few steps from both ends. Each end stops where it can no longer be nearing a root."""
    start, g = ca.SX.sym("w", 2), ca.SX.sym("g", 3)
    g3, g1, g0 = ca.vertsplit(g)
    w, inward = start, ca.DM([1, -1])
    for _ in range(_STEPS):
        value, slope = ((w + g3) * w**2 + g1) * w + g0, (4 * w + 3 * g3) * w**2 + g1
        on_own_side = inward * (w + g3 / 2) <= 0
        w = ca.if_else(on_own_side * (slope > 0) * (inward * value < 0), w - value / slope, w)
    return ca.Function("newton", [start, g], [w], {"never_inline": True})


def scenario_level(scenario: Scenario) -> Callable[[Array], float]:
    """c0 as a function of the reference, for a scenario's numbers."""
    limits, law = scenario.limits, scenario.law
    bounds = [limits.min_periapsis_km + law.periapsis_margin_km]
    bounds.append(limits.min_eccentricity + law.eccentricity_margin)
    return lambda reference: float(_level()(reference[:3], law.P, *bounds))
