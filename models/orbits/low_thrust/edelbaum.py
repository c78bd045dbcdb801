"""Edelbaum's estimate for a many-revolution transfer between circular orbits at full thrust."""

import math

from govern import Array

from .tables import Spacecraft

NEARLY_CIRCULAR = 0.1
_WIDEST_TURN = 2.0  # rad; beyond it the cheapest way is through escape


def edelbaum(
    start: Array, goal: Array, mu: float, spacecraft: Spacecraft | None = None
) -> dict[str, float]:
    """Its metrics between two sets of classical elements, or none where it does not apply."""
    (a0, e0, i0, node0), (a1, e1, i1, node1) = start[:4], goal[:4]
    across = math.sin(i0) * math.sin(i1) * math.sin((node1 - node0) / 2) ** 2
    turn = 2 * math.asin(math.sqrt(min(1.0, math.sin((i1 - i0) / 2) ** 2 + across)))
    if max(e0, e1) > NEARLY_CIRCULAR or turn > _WIDEST_TURN:
        return {}
    v0, v1, angle = 1e3 * math.sqrt(mu / a0), 1e3 * math.sqrt(mu / a1), math.pi / 2 * turn
    delta_v = math.hypot(v0 - v1 * math.cos(angle), v1 * math.sin(angle))
    metrics = {"edelbaum_delta_v_m_s": delta_v}
    if spacecraft:
        propellant = -spacecraft.mass_kg * math.expm1(-delta_v / spacecraft.exhaust)
        metrics["edelbaum_propellant_kg"] = propellant
        metrics["edelbaum_time_s"] = propellant * spacecraft.exhaust / spacecraft.max_thrust_n
    return metrics
