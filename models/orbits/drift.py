"""Why a law that aims at fixed elements fails under J2."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from govern import Array, Status, Trajectory

from .tables import OrbitScenario

_NOTABLE = 0.25  # of the delta-v that was spent


def eccentricity_swing(scenario: OrbitScenario, elements: Array) -> float:
    """Roughly how far J2 moves the eccentricity vector within each orbit."""
    return 1.5 * abs(scenario.j2_area) / float(elements[0] * (1 - elements[1] ** 2)) ** 2


def with_drift_told(
    scenario: OrbitScenario, run: Trajectory, goal: Array, aimed: Sequence[bool], advice: str
) -> Trajectory:
    """Name the drift in a timeout's message, if opposing it could take much of the thrust.

    `goal` holds classical elements, and `aimed` says whether raan and argp are targets.
    """
    if run.status != Status.TIMEOUT or not scenario.j2_area:
        return run
    a, e, i = goal[:3]
    speed = math.sqrt(scenario.body.mu_km3_s2 / a)
    rate = 0.75 * speed / a * scenario.j2_area / (a * (1 - e**2)) ** 2
    drifts = np.array([-2 * rate * math.cos(i), rate * (5 * math.cos(i) ** 2 - 1)])
    # The delta-v for each radian, at full thrust all around the orbit.
    prices = 1e3 * speed * np.array([math.pi / 2 * math.sin(i), 0.65 * e])
    costs = np.abs(drifts) * prices * run.t[-1] * aimed
    worst, spent = int(costs.argmax()), run.metrics["delta_v_m_s"]
    if not costs[worst] > _NOTABLE * spent:
        return run
    message = (
        f"The law is fighting the drift of the {('node', 'periapsis')[worst]}. J2 turns it by "
        f"{math.degrees(drifts[worst]) * 86400:.3g} deg a day, and the target's is fixed. Holding "
        f"it would take about {costs[worst]:,.0f} m/s over this run, which spent {spent:,.0f}. "
        f"{advice}"
    )
    return replace(run, message=message)
