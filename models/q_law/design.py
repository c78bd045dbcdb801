"""From a scenario to a design."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from govern import Array, ClosedLoop, Design, InputError, Output, Panel, Parameter, Trajectory
from govern.verify import Checkable

from ..orbits.arrival import apsis
from ..orbits.drift import with_drift_told
from ..orbits.low_thrust.claims import Neighbourhood, largest_rise, never_rises
from ..orbits.low_thrust.coordinates import EQUINOCTIAL, EQUINOCTIAL_CONVENTIONS
from ..orbits.low_thrust.design import may_have_hit, transfer_design
from ..orbits.low_thrust.edelbaum import edelbaum
from ..orbits.low_thrust.figures import element_panels, engine_panels, log_panel, periapsis_panel
from ..orbits.low_thrust.transfer import Transfer
from ..orbits.mechanics import equinoctial
from ..orbits.mechanics.bodies import EARTH_RADIUS
from ..orbits.mechanics.mean import j2_acceleration
from ..orbits.placement import j2_of, tilt_warnings
from ..orbits.upgrade import Upgrade
from .law import QLaw
from .quotient import angle_from
from .scenario import Scenario
from .target import WIDEST, Goal, widest_tolerances

_PENALTY_RADIUS = 6578 / EARTH_RADIUS  # in radii of the body
_UNITS = ("", "", "rad", "rad", "rad")
_ADVICE = "Leave that angle out of [target], so that it may drift."


def build(scenario: Scenario) -> Design:
    options, box, goal = scenario.law, scenario.arrival, Goal(scenario)
    aim, elements, mean = goal.aim, goal.elements, goal.mean
    transfer = Transfer(
        scenario, EQUINOCTIAL, options, goal.final_a, scenario.spacecraft, mean=mean
    )
    if aim.a:
        transfer.require_clear_target(elements[0] * (1 - aim.e * elements[1]))
    law = QLaw(transfer, aim, options.gradient == "held", options.coasts, mean, goal.side)
    outputs = [
        Output("raan", lambda s: ca.atan2(s.k, s.h), "rad"),
        Output("argp", lambda s: angle_from(s.x[1:3], ca.atan2(s.k, s.h)), "rad"),
        Output("Q", law.quotient, "km^2/s^2"),
        *(
            Output(f"{name}_error", partial(lambda j, s: law.errors(s)[j], j), _UNITS[j])
            for j, name in enumerate(goal.names)
            if goal.judged[j]
        ),
    ]
    loop = transfer.closed_loop(
        law.law(),
        outputs=outputs,
        parameters=_parameters(scenario)
        | {"tolerances": Parameter(goal.tolerances, positive=True)}
        | ({} if goal.side else box.apsis_parameters()),
        perturbation=lambda s: j2_acceleration(s.x[:6], *j2_of(s)) if mean else 0,
        target_periapsis=partial(_target_periapsis, aim.e) if aim.a else None,
    )

    def arrival(s: Any) -> list[Any]:
        margins = [s.tolerances - ca.fabs(law.errors(s))]
        if not goal.side:
            margins += box.apsis_margins(s, equinoctial.shape(law.elements(s)), s.r)
        return [ca.cse(ca.vertcat(*margins))]

    whole = aim.a and aim.e and aim.i
    whole = whole and (aim.raan or elements[2] < 1e-2) and (aim.argp or elements[1] < 1e-2)
    free = ", ".join(name for name, on in aim._asdict().items() if not on)
    return transfer_design(
        transfer,
        loop,
        elements if whole else None,
        target=elements,
        arrival=arrival,
        size=goal.size,
        title="Low-thrust transfer by the Q-law" + (", judged on mean elements" if mean else ""),
        conventions=EQUINOCTIAL_CONVENTIONS + (f" The target's {free}: ignored." if free else ""),
        warnings=_warnings(goal),
        review=lambda run: with_drift_told(
            scenario, run, np.append(goal.final_a, elements[1:]), goal.judged[3:], _ADVICE
        ),
        metrics=lambda run: _estimate(goal) | _metrics(goal, run),
        figures=partial(_figures, transfer, goal),
        claims=partial(_claims, law, loop),
    )


def _target_periapsis(e_aimed: bool, s: Any) -> Any:
    """Negative for a size or an eccentricity that no ellipse has."""
    e = s.target_e if e_aimed else 0
    return ca.if_else(ca.logic_and(e >= 0, e < 1), s.r[0] * (1 - e), -1)


def _warnings(goal: Goal) -> list[str]:
    found, scenario = list(goal.warnings()), goal.scenario
    finer = math.sin(goal.elements[2]) * goal.tolerances[3:][list(goal.judged[3:])]
    tolerance = goal.tolerances[2] if goal.aim.i else math.inf
    return [*found, *tilt_warnings(scenario, scenario.target, tolerance, *finer)]


def _estimate(goal: Goal) -> dict[str, float]:
    scenario = goal.scenario
    drifting = scenario.j2_area and goal.judged.raan  # the formula knows of no such drift
    if not goal.aim.a or goal.side or drifting:
        return {}
    mu = scenario.body.mu_km3_s2
    return edelbaum(goal.start, goal.elements, mu, scenario.spacecraft, goal.aim)


def _rejudges(scenario: Scenario, row: Mapping[str, Any]) -> bool:
    goal, box = Goal(scenario), scenario.arrival
    given = np.array([getattr(box, key) is not None for key in WIDEST])
    tighter = np.any((goal.tolerances < widest_tolerances()) & ~given & goal.judged)
    # The first release judged no angle of an orbit within its tolerance of having none.
    small = (goal.elements[1:3] <= goal.tolerances[1:3])[::-1]
    return bool(
        tighter
        or np.any(small & goal.aim[3:])
        or (goal.mean and scenario.target.position_km)
        or ("edelbaum_delta_v_m_s" in row["metrics"] and not _estimate(goal))
        or _warnings(goal)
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
    """The miss in each element that is a target, which is None if it was not judged."""
    metrics: dict[str, Any] = {"relative_rise_of_Q": largest_rise(_record_of_Q(run))}
    units = [("_km", goal.elements[0]), ("", 1), *[("_deg", math.degrees(1))] * 3]
    for j, (name, (unit, factor)) in enumerate(zip(goal.names, units, strict=True)):
        if goal.judged[j]:
            metrics[f"error_in_{name}{unit}"] = float(factor * run[f"{name}_error"][-1])
            metrics[f"tolerance_{name}{unit}"] = float(factor * goal.tolerances[j])
        elif goal.aim[j]:
            metrics[f"error_in_{name}{unit}"] = None
    if goal.aim.a and not goal.side:
        metrics["relative_error_in_a"] = float(run["a_error"][-1])
    if goal.aim.a and goal.aim.e:
        final = goal.elements[:2] + np.array([metrics["error_in_a_km"], metrics["error_in_e"]])
        for name, side in (("periapsis", -1), ("apoapsis", 1)):
            metrics[f"error_in_{name}_km"] = float(apsis(final, side) - apsis(goal.elements, side))
    return metrics


def _figures(transfer: Transfer, goal: Goal, run: Trajectory) -> list[Panel]:
    assert transfer.spacecraft is not None
    judged = {name: j for j, name in enumerate(goal.names) if goal.judged[j]}
    errors = {name: np.abs(run[f"{name}_error"]) / goal.tolerances[j] for name, j in judged.items()}
    shown: dict[str, float | None] = dict.fromkeys(("a", "e", "i"))
    shown |= {name: goal.elements[j] for name, j in judged.items() if "apsis" not in name}
    return [
        *element_panels(run, shown),
        periapsis_panel(transfer, run),
        *engine_panels(run, transfer.spacecraft.max_thrust_n),
        log_panel(run, "quotient", "Proximity quotient", {"Q (km$^2$/s$^2$)": run["Q"]}),
        log_panel(
            run,
            "errors",
            "Errors over their tolerances",
            {name: np.maximum(error, 1e-2) for name, error in errors.items()},
            "The run has arrived when all are below 1. Values below 0.01 are drawn there.",
        ),
    ]


def _claims(law: QLaw, loop: ClosedLoop, run: Trajectory) -> list[Checkable]:
    transfer, plain = law.transfer, replace(law, mean=False)
    near = Neighbourhood(transfer, loop, run)

    def falling(s: Any) -> Any:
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
