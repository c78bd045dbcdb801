"""From a scenario to a design."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from govern import (
    Boundary,
    ClosedLoop,
    Constraint,
    Design,
    Output,
    Parameter,
    Status,
    Trajectory,
    Values,
)

from ..orbits.drift import with_drift_told
from ..orbits.low_thrust import judging
from ..orbits.low_thrust.aim import errors
from ..orbits.low_thrust.coordinates import EQUINOCTIAL_CONVENTIONS
from ..orbits.low_thrust.design import TRANSFER_METRICS, transfer_design
from ..orbits.low_thrust.transfer import DAY
from ..orbits.mechanics.mean import j2_acceleration
from ..orbits.placement import j2_of
from ..orbits.planning.lateness import lateness
from ..orbits.planning.request import PLAN_METRICS, plan_metrics
from ..orbits.standing_metrics import OF_GOVERNOR, with_standing_metrics
from ..orbits.upgrade import Upgrade
from .claims import claims
from .figures import figures
from .governor import AlongPlan
from .law import PLAIN, BarrierLaw
from .mission import Mission
from .scenario import Scenario
from .table import plan_csv, plan_parameters
from .terminal import TerminalSet

_CONVENTIONS = (
    " The plan is the parameters that begin with plan_, which a run writes as plan.csv. To replace "
    "it in flight, set those and due_time, and call set_parameters: the governor goes on from the "
    "row that is nearest to the orbit. It aims at the target only when the plan is flown, so give "
    "a new target its own plan. The target's span and coast_below are ignored."
)
_ADVICE = "Leave that angle out of [target], so that it may drift."
_SLOW = "The plan averages over orbits, and leaves out the last approach to the tolerances."
_METRICS = (
    *TRANSFER_METRICS,
    *OF_GOVERNOR,
    *PLAN_METRICS,
    *("plan_propellant_kg", "terminal_level"),
    *judging.MISS_METRICS,
)


def build(scenario: Scenario) -> Design:
    mission = Mission(scenario)
    goal, transfer = mission.goal, mission.transfer
    law = BarrierLaw(transfer, goal.aim, goal.side)
    loop = _closed_loop(mission, law)
    target = np.r_[goal.elements, PLAIN]
    terminal = partial(TerminalSet, law, loop, target=target)
    free = ", ".join(name for name, on in goal.aim._asdict().items() if not on)
    design = transfer_design(
        transfer,
        loop,
        goal.elements if goal.whole else None,
        target=target,
        governor=AlongPlan(law, mission.timing.period),
        arrival=lambda s: judging.arrival_margins(goal, s, transfer.judged(s), s.target),
        size=goal.size,
        band=judging.dead_band(goal, transfer.judged),
        title="Low-thrust transfer along a plan" + (", judged on mean elements" * goal.mean),
        conventions=EQUINOCTIAL_CONVENTIONS
        + _CONVENTIONS
        + (f" So are its {free}." if free else ""),
        warnings=[*goal.warnings(), *mission.warnings()],
        review=partial(_with_cause_told, mission),
        metrics=lambda run: _metrics(mission, terminal(run)),
        figures=partial(figures, mission),
        claims=lambda run: claims(terminal(run)),
    )
    warnings, files = design.warnings, design.files
    assert callable(warnings) and files
    return replace(
        with_standing_metrics(design, _METRICS),
        warnings=lambda run: [*warnings(run), *_lateness(mission, run)],
        files=lambda run: {**files(run), "plan.csv": plan_csv(mission.plan)},
    )


def _closed_loop(mission: Mission, law: BarrierLaw) -> ClosedLoop:
    goal, transfer, scenario = mission.goal, mission.transfer, mission.scenario

    def apoapsis(s: Values) -> Any:
        shape = transfer.shape(s)
        return shape[0] * (1 + shape[1])

    ceiling = Constraint("apoapsis", lambda s: s.max_apoapsis - apoapsis(s), "km")
    outputs = judging.goal_outputs(
        goal,
        lambda s: errors(goal.aim, goal.side, transfer.judged(s), s.target),
        Output("apoapsis", apoapsis, "km"),
        Output("V", lambda s: law.lyapunov(s, law.orbit(s)), "km^2/s^2"),
    )
    own = {
        "look_ahead": Parameter(scenario.law.look_ahead, within=(0.01, 1)),
        "due_time": Parameter(mission.due_time, "s"),
    }
    too_high = Boundary(  # for a target that is set in flight
        Status.SINGULAR,
        lambda s: s.max_apoapsis - s.target[0] * (1 + goal.aim.e * s.target[1]),
        "The target's apoapsis is above the greatest allowed. Lower it.",
    )
    return transfer.closed_loop(
        replace(law.law(), domain=[too_high] if goal.aim.a else []),
        constraints=[ceiling] if scenario.limits.max_apoapsis_km else [],
        outputs=outputs,
        parameters=judging.tolerance_parameters(goal)
        | mission.barriers.parameters()
        | own
        | plan_parameters(mission.plan),
        perturbation=lambda s: j2_acceleration(s.x[:6], *j2_of(s)) if goal.mean else 0,
        target_periapsis=judging.target_periapsis(goal, lambda s: s.target),
    )


def _metrics(mission: Mission, terminal: TerminalSet) -> dict[str, Any]:
    own = {"plan_propellant_kg": mission.propellant, "terminal_level": terminal.level}
    return (
        plan_metrics(mission.plan, terminal.run) | own | judging.misses(mission.goal, terminal.run)
    )


def _lateness(mission: Mission, run: Trajectory) -> Iterator[str]:
    scenario = mission.scenario
    yield from lateness(scenario, mission.plan, run, _SLOW)
    allowed, arrival = scenario.plan.transfer_d, run.metrics.get("arrival_time_s")
    if allowed and arrival and arrival > DAY * allowed:
        yield f"It arrived {arrival / DAY - allowed:.3g} days later than plan.transfer_d allows."


def _with_cause_told(mission: Mission, run: Trajectory) -> Trajectory:
    if run.status != Status.TIMEOUT:
        return run
    goal, days = mission.goal, mission.plan.time[-1] / DAY
    if days > mission.scenario.duration_d:
        advice = f"The plan takes {days:.4g} days. Set duration_d to {math.ceil(1.1 * days)}."
        return replace(run, message=f"The run ended before arrival. {advice}")
    final = np.append(goal.final_a, goal.elements[1:])
    return with_drift_told(mission.scenario, run, final, goal.judged[3:], _ADVICE)


upgrade = Upgrade({}, lambda scenario, row: False)
