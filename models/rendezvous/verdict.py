"""The start and the limits that a scenario leaves to be worked out, and the verdict on a run."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from govern import Array, Design, InputError, Status, Trajectory, simulate

from ..orbits.arrival import default_distance, only_passing
from ..orbits.collisions import failing_on
from ..orbits.mechanics.elements import to_cartesian
from ..orbits.mechanics.hill import frame_velocity, to_hill
from ..orbits.placement import osculating
from .engine import law_pole
from .scenario import WIDEST_KM, Scenario

_KEEP_OUT_M = 10.0


def start_of(scenario: Scenario) -> Array:
    """The loop's state, in m and m/s."""
    start, elements = scenario.start, osculating(scenario, scenario.target, "target")
    target = 1e3 * to_cartesian(elements, scenario.body.mu_km3_s2).full().ravel()
    if start.inertial_position_km and start.inertial_velocity_km_s:
        given = np.array(start.inertial_position_km + start.inertial_velocity_km_s)
        relative = to_hill(target, 1e3 * scenario.axes.from_eme2000(given) - target).full()
        return np.append(relative, target)
    position = 1e3 * np.array(start.position_km)
    turning = frame_velocity(target, position).full().ravel()
    velocity = start.velocity_m_s - turning * (start.velocity_frame == "inertial")
    return np.concatenate([position, velocity, target])


def manoeuvre_km(scenario: Scenario, start: Array) -> float:
    """The way to the hold point, or how far the start's speed carries in a radian of orbit."""
    radius, speed = np.linalg.norm(start[6:].reshape(2, 3), axis=1)
    way = np.linalg.norm(start[:3] - scenario.arrival.position_m)
    return float(max(way, np.linalg.norm(start[3:6]) * radius / speed) / 1e3)


def completed(scenario: Scenario, start: Array) -> Scenario:
    """With numbers in place of the defaults of arrival.range_km and limits.min_range_m."""
    arrival, limits = scenario.arrival, scenario.limits
    ball = arrival.range_km or default_distance(WIDEST_KM, manoeuvre_km(scenario, start))
    hold, least = math.hypot(*arrival.position_m), limits.min_range_m
    if least is None:
        least = min(_KEEP_OUT_M, hold / 2, float(np.linalg.norm(start[:3])) / 2)
    elif least > hold:
        message = f"The hold point is only {hold:g} m from the target. Lower it, or move that."
        raise InputError(message, "limits.min_range_m")
    return scenario.model_copy(
        update={
            "arrival": arrival.model_copy(update={"range_km": ball}),
            "limits": limits.model_copy(update={"min_range_m": least}),
        }
    )


def reviewed(scenario: Scenario, ball_given: bool, run: Trajectory) -> Trajectory:
    """`scenario` is completed."""
    run = failing_on(run, "surface", "keep_out")
    if run.status != Status.ARRIVED or ball_given:
        return run
    craft, speed = scenario.spacecraft, float(np.linalg.norm(run["velocity"][-1]))
    braking = craft.mass_kg * speed / (2 * (craft.max_thrust_n or math.inf))
    turn = np.linalg.norm(run["target_velocity"][-1]) / np.linalg.norm(run["target_position"][-1])
    pole = max(law_pole(scenario), float(turn))
    rest = run["position"][-1] + max(1 / pole, braking) * run["velocity"][-1]
    if np.linalg.norm(rest - scenario.arrival.position_m) <= scenario.arrival.radius_m:
        return run
    message = (
        f"The run ended as the chaser crossed the arrival ball at {speed:.3g} m/s, too fast to "
        "stop inside it. Lengthen the run."
    )
    return only_passing(run, message)


def closest_approach(scenario: Scenario, design: Design, run: Trajectory) -> dict[str, float]:
    """The least range, between samples too, and the speed in Hill's frame there."""
    margin = run.advisories["range"]
    when, velocity = margin.time_s, run["velocity"]
    later = min(int(np.searchsorted(run.t, when)), len(run.t) - 1)
    there = np.array([np.interp(when, run.t, axis) for axis in velocity.T])
    change = np.linalg.norm(velocity[later] - velocity[max(later - 1, 0)])
    if when != run.t[later] and change > max(1e-3 * np.linalg.norm(there), 1e-6):
        # The samples are too far apart to tell, so the run is flown again to that instant.
        step = scenario.output.step_s or design.output_step
        short = replace(design, duration=when, output_step=step, review=None, metrics=None)
        there = simulate(short)["velocity"][-1]
    return {
        "min_range_m": margin.worst_margin,
        "speed_at_min_range_m_s": float(np.linalg.norm(there)),
    }


def rejudges(scenario: Scenario, row: Mapping[str, Any]) -> bool:
    start = start_of(scenario)
    a, e = osculating(scenario, scenario.target, "target")[:2]
    # The first release recorded neither the least range nor the lowest point.
    low = a * (1 - e) - 10 * manoeuvre_km(scenario, start) < (scenario.body.radius or 0)
    whole = completed(scenario, start)
    clear = whole.arrival.range_km == WIDEST_KM and row["metrics"]["final_range_m"] < 10
    doubtful = scenario.arrival.range_km is None and not clear
    return bool(doubtful or whole.limits.min_range_m or (low and not scenario.truth))
