"""A scenario as a planning problem, and what may honestly be said of the plan."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from govern import Array, InputError, Table, Trajectory

from ..epochs import days_since_j2000
from ..low_thrust.aim import Aim
from ..low_thrust.tables import Spacecraft
from ..tables import OrbitScenario
from .problem import Plan, Problem

FEWEST_ORBITS = 10.0
TILTED_POLE = (
    "A plan takes J2 about the z axis of the target's frame, and the pole is over 1 deg from that. "
    'Set target.frame = "equator-of-epoch".'
)
_LONG_ORBIT = 0.08  # of the whole transfer
_ROUGH = 0.01  # a change of cost on the finest mesh
PLAN_METRICS = (
    *("plan_time_s", "plan_delta_v_m_s", "plan_orbits", "plan_local_optima_found"),
    *("time_over_plan", "delta_v_over_plan"),
)
_DISTINCT = 2e-3  # between the costs of two local optima
_STEEPEST_POLE = math.radians(1)
_LOWEST, _HIGHEST = 0.5, 20.0  # without limits: times the ends' lowest and highest apsides


class Comparable(Table):
    """The key by which another model asks for a plan."""

    compare_with_plan: bool = False
    """Whether to report the time and the delta-v over those of a
    [plan of least time](spacecraft/planned-transfer.md#comparing-another-law)."""


def default_bounds(surface: float | None, *orbits: Array) -> tuple[float, float]:
    """The apsides between which a transfer with no limits is kept, from its ends' (a, e).

    It stays above the surface, if it begins and ends there.
    """
    lowest = min(a * (1 - e) for a, e, *_ in orbits)
    highest = max(a * (1 + e) for a, e, *_ in orbits)
    return surface if surface and surface < lowest else _LOWEST * lowest, _HIGHEST * highest


def engine_of(craft: Spacecraft) -> tuple[float, float]:
    """Its first acceleration and its exhaust speed, in km and s."""
    return craft.max_thrust_n / (1e3 * craft.mass_kg), craft.exhaust / 1e3


def plain_problem(
    scenario: OrbitScenario,
    start: Array,
    target: Array,
    aim: Aim,
    side: int,
    engine: tuple[float, float],
    bounds: tuple[float, float],
) -> Problem:
    """Least time on two-body motion. `engine` is as from `engine_of`."""
    first, last = (tuple(orbit[:5].tolist()) for orbit in (start, target))
    acceleration, exhaust, low, high = map(float, (*engine, *bounds))
    mu = scenario.body.mu_km3_s2
    return Problem(mu, first, last, aim, side, acceleration, exhaust, low, high)


def pole_is_z(scenario: OrbitScenario) -> bool:
    """Whether J2 acts near enough about the frame's z axis, as a plan takes it to."""
    return bool(scenario.pole[2] > math.cos(_STEEPEST_POLE))


def with_effects(problem: Problem, scenario: OrbitScenario, j2: bool, eclipse: bool) -> Problem:
    if j2:
        problem = replace(problem, j2_area=scenario.j2_area)
    if eclipse:
        problem = replace(
            problem,
            shadow_radius=scenario.body.radius or 0.0,
            epoch_days=days_since_j2000(scenario.start_time),
            axes=tuple(scenario.axes.at_epoch.T.ravel().tolist()),
        )
    return problem


def require_enough_orbits(plan: Plan, fewest: float, advice: str, key: str) -> None:
    if plan.orbits < fewest:
        raise InputError(
            f"The transfer takes only about {plan.orbits:.2g} orbits, which is too few for "
            f"averaging: a plan needs {fewest:g}.{advice}",
            key,
        )


def plan_warnings(plan: Plan) -> Iterator[str]:
    share = np.max(np.diff(plan.time) / np.diff(plan.orbits_flown)) / plan.time[-1]
    if share > _LONG_ORBIT:
        yield (
            f"The plan's slowest orbit lasts {share:.0%} of its time, which is long for averaging. "
            "Its time and delta-v may differ by about that much from what can be flown."
        )
    if plan.mesh_change > _ROUGH:
        yield (
            f"The plan's cost still changed by {plan.mesh_change:.1%} on its finest mesh, so its "
            "figures are no more accurate than that."
        )


def plan_metrics(plan: Plan, run: Trajectory) -> dict[str, Any]:
    """The ratios are None unless the flight arrived."""
    arrival, planned = run.metrics["arrival_time_s"], 1e3 * float(plan.delta_v[-1])
    time_ratio = delta_v_ratio = None
    if arrival is not None:
        spent = run["applied_delta_v" if "applied_delta_v" in run.signals else "delta_v"]
        time_ratio = arrival / float(plan.time[-1])
        delta_v_ratio = float(np.interp(arrival, run.t, spent)) / planned
    return {
        "plan_time_s": float(plan.time[-1]),
        "plan_delta_v_m_s": planned,
        "plan_orbits": plan.orbits,
        "plan_local_optima_found": 1 + int(np.sum(np.diff(plan.optima) > _DISTINCT)),
        "time_over_plan": time_ratio,
        "delta_v_over_plan": delta_v_ratio,
    }
