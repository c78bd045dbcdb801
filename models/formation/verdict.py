"""What is judged once a formation has flown: its coasts, and whether it is settling."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from govern import Status, Trajectory

from ..orbits.arrival import only_passing
from ..orbits.collisions import least_radius, with_limit
from ..orbits.flight.design import with_loss_told
from .coasts import Coasts
from .formation import WIDEST_KM, Formation
from .results import errors
from .scenario import Scenario


def reviewed(formation: Formation, run: Trajectory) -> Trajectory:
    scenario, coasts = formation.scenario, Coasts(formation, run)
    if formation.count > 1:
        at, least = coasts.separations
        found = {
            "min_separation_km": float(at.min()),
            "min_separation_between_samples_km": float(least.km.min()),
            "speed_at_min_separation_m_s": 1e3 * float(least.speed[least.km.argmin()]),
        }
        run = replace(run, metrics={**run.metrics, **found})
        if limit := formation.least_between:
            run = with_limit(run, "collision", "km", least.km - limit, least.t)
    if radius := least_radius(scenario.body, scenario.limits.min_altitude_km):
        radii, when = coasts.radii
        run = with_limit(run, "surface", "km", radii - radius, when)
    if told := with_loss_told(scenario, run):
        return told
    arrived = run.status == Status.ARRIVED and scenario.arrival.error_km is None
    if arrived and (peak := _coming_error(formation, run)) > formation.arrival_error:
        message = (
            f"The formation is in place at the last step, but still moving: its error will reach "
            f"{peak:.3g} km, and the tolerance is {formation.arrival_error:.3g} km. Fly more steps."
        )
        return only_passing(run, message)
    return run


def _coming_error(formation: Formation, run: Trajectory) -> float:
    """The largest distance from a desired place in one more orbit of the linear loop."""
    motion, error, peak = formation.motion, errors(formation, run)[-1], 0.0
    for step in len(run.t) - 1 + np.arange(motion.steps_per_orbit):
        error = error @ motion.closed[step % motion.rows].T
        peak = max(peak, float(np.linalg.norm(error[:, :3], axis=1).max()))
    return peak


def rejudges(scenario: Scenario, row: Mapping[str, Any]) -> bool:
    formation, found = Formation(scenario), row["metrics"]
    # The first release measured no path against the surface, and no speed at the end.
    a, e = formation.motion.elements[:2]
    low = a * (1 - e) - 10 * formation.extent < (scenario.body.radius or 0)
    moving = scenario.arrival.error_km is None and found["final_error_km"] > WIDEST_KM / 100
    between = found.get("min_separation_between_samples_km")
    close = between is not None and between < 1.01 * formation.least_between
    tighter = scenario.arrival.error_km is None and formation.arrival_error < WIDEST_KM
    return bool(low or moving or close or tighter)
