"""Edelbaum's estimate for a many-revolution transfer between circular orbits at full thrust."""

import math
from collections.abc import Sequence

from govern import Array

from ..arrival import plane_change, shape_change
from .tables import Spacecraft

EDELBAUM_METRICS = ("edelbaum_delta_v_m_s", "edelbaum_propellant_kg", "edelbaum_time_s")
NEARLY_CIRCULAR = 0.1
_WIDEST_TURN = 2.0  # rad; beyond it the cheapest way is through escape
_PRICE_OF_E = 0.65  # the delta-v for a unit of eccentricity at full thrust, in orbital speeds
_IGNORED = 0.1  # of the estimate


def edelbaum(
    start: Array,
    goal: Array,
    mu: float,
    spacecraft: Spacecraft | None = None,
    aim: Sequence[bool] = (True, True, True, True, False),
) -> dict[str, float]:
    """Its metrics between two sets of classical elements, or none where it does not apply.

    The formula ignores e and argp, so it does not apply if changing those is much of the work.
    """
    turn = plane_change(start, goal)
    if max(start[1], goal[1]) > NEARLY_CIRCULAR or turn > _WIDEST_TURN:
        return {}
    v0, v1 = (1e3 * math.sqrt(mu / orbit[0]) for orbit in (start, goal))
    delta_v = math.hypot(v0 - v1 * math.cos(math.pi / 2 * turn), v1 * math.sin(math.pi / 2 * turn))
    if not _PRICE_OF_E * (v0 + v1) / 2 * shape_change(start, goal, aim) < _IGNORED * delta_v:
        return {}
    metrics = {"edelbaum_delta_v_m_s": delta_v}
    if spacecraft:
        propellant = -spacecraft.mass_kg * math.expm1(-delta_v / spacecraft.exhaust)
        metrics["edelbaum_propellant_kg"] = propellant
        metrics["edelbaum_time_s"] = propellant * spacecraft.exhaust / spacecraft.max_thrust_n
        if metrics["edelbaum_time_s"] < 2 * math.pi * math.sqrt(min(start[0], goal[0]) ** 3 / mu):
            return {}  # it averages over whole orbits
    return metrics
