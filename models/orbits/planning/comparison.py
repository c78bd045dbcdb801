"""How far another law's flight is from a plan of least time for the same transfer."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from govern import Array, Design, InputError, Trajectory

from ..collisions import least_radius
from ..low_thrust.aim import Aim
from ..low_thrust.coordinates import EQUINOCTIAL
from ..low_thrust.tables import Spacecraft
from ..placement import averaged, osculating
from . import request
from .lateness import lateness
from .problem import Plan, Problem
from .store import plan_for

Engine = Spacecraft | float | list[float] | None
EVERY_ELEMENT = Aim(*[True] * 5)
SHAPE_AND_TILT = Aim(True, True, True, False, False)


def compared(
    design: Design,
    scenario: Any,
    target: Array,
    aim: Aim,
    engine: Engine,
    side: int = 0,
) -> Design:
    """The design with the plan's metrics too, if the scenario has `compare_with_plan`.

    `target` holds classical elements. `engine` may be a limit on the acceleration in km/s^2, or one
    for each axis; it is None for a limit of any other shape. The plan is solved when a run first
    needs it, and a failure is only a warning.
    """
    if not scenario.compare_with_plan:
        return design

    @cache
    def solved() -> Plan | str:
        try:
            plan = plan_for(_problem(scenario, target, aim, engine, side))
            request.require_enough_orbits(plan, request.FEWEST_ORBITS, "", "compare_with_plan")
        except InputError as error:
            return error.message
        return plan

    def metrics(run: Trajectory) -> dict[str, Any]:
        own, plan = dict(design.metrics(run)) if design.metrics else {}, solved()
        return own if isinstance(plan, str) else own | request.plan_metrics(plan, run)

    def warnings(run: Trajectory) -> Iterator[str]:
        yield from design.warnings(run) if callable(design.warnings) else design.warnings
        if isinstance(plan := solved(), str):
            yield f"There is no plan to compare with. {plan}"
            return
        yield from request.plan_warnings(plan)
        yield from lateness(scenario, plan, run, "This law does not seek the least time.")
        if scenario.j2_area and not request.pole_is_z(scenario):
            yield f"The plan leaves J2 out. {request.TILTED_POLE}"
        if isinstance(engine, list):
            yield (
                "The plan may thrust in any direction as hard as the corner of the limits allows, "
                "so no law within those limits need be able to match its time."
            )

    return replace(design, metrics=metrics, warnings=warnings)


def _problem(scenario: Any, target: Array, aim: Aim, engine: Engine, side: int) -> Problem:
    start, truth, limits = (
        osculating(scenario, scenario.start, "start"),
        scenario.truth,
        scenario.limits,
    )
    start = (averaged(scenario, start, "start") if scenario.j2_area else start)[:5]
    target = np.where(aim, target[:5], start)
    for key, orbit in (("start", start), ("target", target)):
        EQUINOCTIAL.require_regular(orbit, key)
    surface = least_radius(scenario.body, getattr(limits, "min_altitude_km", 0.0))
    ends = [start, np.array([target[0], target[1] * aim.e])] if aim.a else [start]
    low, high = request.default_bounds(surface, *ends)
    if engine is None:
        raise InputError("A plan needs a limit on the acceleration that is a ball or a box.")
    if isinstance(engine, Spacecraft):
        power = request.engine_of(engine)
    else:
        power = float(np.linalg.norm(engine)), np.inf
    bounds = limits.min_periapsis_km or low, high
    problem = request.plain_problem(scenario, start, target, aim, side, power, bounds)
    j2 = bool(scenario.j2_area) and request.pole_is_z(scenario)
    return request.with_effects(problem, scenario, j2, bool(truth and truth.eclipse))
