"""From a scenario to a design."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from govern import (
    Array,
    ClosedLoop,
    Design,
    InputError,
    Output,
    Panel,
    Parameter,
    Trajectory,
    Values,
)
from govern.verify import Checkable

from ..orbits.drift import with_drift_told
from ..orbits.low_thrust.claims import Neighbourhood, largest_rise, never_rises
from ..orbits.low_thrust.coordinates import EQUINOCTIAL, EQUINOCTIAL_CONVENTIONS
from ..orbits.low_thrust.design import TRANSFER_METRICS, may_have_hit, transfer_design
from ..orbits.low_thrust.edelbaum import EDELBAUM_METRICS, edelbaum
from ..orbits.low_thrust.figures import element_panels, engine_panels, log_panel, periapsis_panel
from ..orbits.low_thrust.goal import WIDEST, Goal, widest_tolerances
from ..orbits.low_thrust.judging import (
    MISS_METRICS,
    arrival_margins,
    dead_band,
    error_panel,
    goal_outputs,
    misses,
    shown_elements,
    target_periapsis,
    tolerance_parameters,
)
from ..orbits.low_thrust.transfer import Transfer
from ..orbits.mechanics.bodies import EARTH_RADIUS
from ..orbits.mechanics.mean import j2_acceleration
from ..orbits.placement import j2_of
from ..orbits.planning.comparison import compared
from ..orbits.planning.request import PLAN_METRICS
from ..orbits.standing_metrics import with_standing_metrics
from ..orbits.upgrade import Upgrade
from .law import QLaw
from .scenario import Scenario

_PENALTY_RADIUS = 6578 / EARTH_RADIUS  # in radii of the body
_ADVICE = "Leave that angle out of [target], so that it may drift."
_METRICS = (
    *TRANSFER_METRICS,
    *EDELBAUM_METRICS,
    "relative_rise_of_Q",
    *MISS_METRICS,
    *PLAN_METRICS,
)


def _goal(scenario: Scenario) -> Goal:
    truth = scenario.truth
    return Goal(scenario, mean=bool(truth and truth.j2 and scenario.law.mean_elements))


def build(scenario: Scenario) -> Design:
    options, goal = scenario.law, _goal(scenario)
    aim, elements, mean = goal.aim, goal.elements, goal.mean
    transfer = Transfer(
        scenario, EQUINOCTIAL, options, goal.final_a, goal.finest, scenario.spacecraft, mean=mean
    )
    if aim.a:
        transfer.require_clear_target(elements[0] * (1 - aim.e * elements[1]))
    law = QLaw(transfer, aim, options.gradient == "held", options.coasts, mean, goal.side)
    outputs = goal_outputs(goal, law.errors, Output("Q", law.quotient, "km^2/s^2"))
    loop = transfer.closed_loop(
        law.law(),
        outputs=outputs,
        parameters=_parameters(scenario) | tolerance_parameters(goal),
        perturbation=lambda s: j2_acceleration(s.x[:6], *j2_of(s)) if mean else 0,
        target_periapsis=target_periapsis(goal, lambda s: s.r),
    )

    free = ", ".join(name for name, on in aim._asdict().items() if not on)
    design = transfer_design(
        transfer,
        loop,
        elements if goal.whole else None,
        target=elements,
        arrival=lambda s: arrival_margins(goal, s, law.elements(s), s.r),
        size=goal.size,
        band=dead_band(goal, law.elements),
        title="Low-thrust transfer by the Q-law" + (", judged on mean elements" if mean else ""),
        conventions=EQUINOCTIAL_CONVENTIONS + (f" The target's {free}: ignored." if free else ""),
        warnings=list(goal.warnings()),
        review=lambda run: with_drift_told(
            scenario, run, np.append(goal.final_a, elements[1:]), goal.judged[3:], _ADVICE
        ),
        metrics=lambda run: _estimate(goal) | _metrics(goal, run),
        figures=partial(_figures, transfer, goal),
        claims=partial(_claims, law, loop),
    )
    return with_standing_metrics(
        compared(design, scenario, elements, aim, scenario.spacecraft, goal.side), _METRICS
    )


def _estimate(goal: Goal) -> dict[str, float]:
    scenario = goal.scenario
    drifting = scenario.j2_area and goal.judged.raan  # the formula knows of no such drift
    if not goal.aim.a or goal.side or drifting:
        return {}
    mu = scenario.body.mu_km3_s2
    return edelbaum(goal.start, goal.elements, mu, scenario.spacecraft, goal.aim)


def _rejudges(scenario: Scenario, row: Mapping[str, Any]) -> bool:
    goal, box = _goal(scenario), scenario.arrival
    given = np.array([getattr(box, key) is not None for key in WIDEST])
    tighter = np.any((goal.tolerances < widest_tolerances()) & ~given & goal.judged)
    # The first release judged no angle of an orbit within its tolerance of having none.
    small = (goal.elements[1:3] <= goal.tolerances[1:3])[::-1]
    return bool(
        tighter
        or np.any(small & goal.aim[3:])
        or (goal.mean and scenario.target.position_km)
        or (row["metrics"].get("edelbaum_delta_v_m_s") is not None and not _estimate(goal))
        or any(goal.warnings())
        or may_have_hit(scenario, row)
    )


upgrade = Upgrade(WIDEST, _rejudges)


def _parameters(scenario: Scenario) -> dict[str, Parameter]:
    options, surface = scenario.law, scenario.body.radius or 0.0
    radius = options.periapsis_km or scenario.limits.min_periapsis_km or _PENALTY_RADIUS * surface
    if options.periapsis_weight and not radius:
        raise InputError(
            "The periapsis penalty needs a radius. Set law.periapsis_km or body.radius_km, or set "
            "this to 0.",
            "law.periapsis_weight",
        )
    return {
        "weights": Parameter(list(options.weights.model_dump().values()), positive=True),
        "periapsis_weight": Parameter(options.periapsis_weight, within=(0, math.inf)),
        "penalty_radius": Parameter(radius or 1.0, "km", positive=True),
        "periapsis_steepness": Parameter(options.periapsis_steepness, positive=True),
        "effectivity": Parameter(
            [options.absolute_effectivity, options.relative_effectivity], within=(0, 1)
        ),
    }


def _record_of_Q(run: Trajectory) -> Array:
    """Q, lifted above the rounding that is all that is left of it at the target."""
    return run["Q"] + 1e-12


def _metrics(goal: Goal, run: Trajectory) -> dict[str, Any]:
    metrics: dict[str, Any] = {"relative_rise_of_Q": largest_rise(_record_of_Q(run))}
    return metrics | misses(goal, run)


def _figures(transfer: Transfer, goal: Goal, run: Trajectory) -> list[Panel]:
    assert transfer.spacecraft is not None
    return [
        *element_panels(run, shown_elements(goal)),
        periapsis_panel(transfer, run),
        *engine_panels(run, transfer.spacecraft.max_thrust_n),
        log_panel(run, "quotient", "Proximity quotient", {"Q (km$^2$/s$^2$)": run["Q"]}),
        error_panel(goal, run),
    ]


def _claims(law: QLaw, loop: ClosedLoop, run: Trajectory) -> list[Checkable]:
    transfer, plain = law.transfer, replace(law, mean=False)
    near = Neighbourhood(transfer, loop, run)

    def falling(s: Values) -> Any:
        values, slopes = plain.linearised(s)
        rates = transfer.rate(s, s.x, plain.thrust(s) / (1e3 * s.mass))[:5]
        return (
            -transfer.radian(s) * 2 * ca.dot(values, slopes @ rates) / (ca.sumsqr(values) + 1e-300)
        )

    what = "Q, with its greatest rates held fixed," if law.held else "Q"
    statement = f"The thrust does not raise {what} on any two-body orbit near the run."
    return [
        near.thrust_bound(plain.thrust),
        near.claim("Q_descent", falling, statement, "of Q per radian"),
        *never_rises(transfer, run, "Q", _record_of_Q(run), exact=not law.held),
    ]
