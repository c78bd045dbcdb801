"""From a scenario to a design."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from govern import Array, ClosedLoop, Design, InputError, Output, Panel, Parameter, Trajectory
from govern.verify import Checkable

from ..orbits.low_thrust.claims import Neighbourhood, largest_rise, never_rises
from ..orbits.low_thrust.coordinates import EQUINOCTIAL, EQUINOCTIAL_CONVENTIONS
from ..orbits.low_thrust.design import transfer_design
from ..orbits.low_thrust.edelbaum import edelbaum
from ..orbits.low_thrust.figures import element_panels, engine_panels, log_panel, periapsis_panel
from ..orbits.low_thrust.transfer import Transfer
from ..orbits.mechanics.forces import EARTH_J2
from ..orbits.tables import EARTH_RADIUS
from .law import QLaw
from .mean import j2_acceleration
from .quotient import Aim, angle_from
from .scenario import Scenario

_PENALTY_RADIUS = 6578 / EARTH_RADIUS  # in radii of the body
_UNITS = ("", "", "rad", "rad", "rad")


def build(scenario: Scenario) -> Design:
    options, box, truth = scenario.law, scenario.arrival, scenario.truth
    aim, goal = _target(scenario)
    transfer = Transfer(scenario, EQUINOCTIAL, options, goal[0], scenario.spacecraft)
    if aim.a:
        transfer.require_clear_target(goal[0] * (1 - aim.e * goal[1]))
    mean = bool(truth and truth.j2 and options.mean_elements)
    law = QLaw(transfer, aim, options.gradient == "held", options.coasts, mean)
    angles = np.radians([box.i_deg, box.raan_deg, box.argp_deg])
    outputs = [
        Output("raan", lambda s: ca.atan2(s.k, s.h), "rad"),
        Output("argp", lambda s: angle_from(s.x[1:3], ca.atan2(s.k, s.h)), "rad"),
        Output("Q", law.quotient, "km^2/s^2"),
        *(
            Output(f"{name}_error", partial(lambda j, s: law.errors(s)[j], j), _UNITS[j])
            for j, name in enumerate(Aim._fields)
            if aim[j]
        ),
    ]
    tolerances = np.array([box.relative_a, box.e, *angles])
    loop = transfer.closed_loop(
        law.law(),
        outputs=outputs,
        parameters=_parameters(scenario, mean)
        | {"tolerances": Parameter(tolerances, positive=True)},
        perturbation=lambda s: j2_acceleration(s.x[:6], s.mu, s.j2_area) if mean else 0,
        target_periapsis=partial(_target_periapsis, aim) if aim.a else None,
    )
    estimate = edelbaum(transfer.start, goal, transfer.mu, scenario.spacecraft) if aim.a else {}
    whole = (
        aim.a and aim.e and aim.i and (aim.raan or goal[2] < 1e-2) and (aim.argp or goal[1] < 1e-2)
    )
    free = ", ".join(name for name, on in aim._asdict().items() if not on)
    return transfer_design(
        transfer,
        loop,
        goal if whole else None,
        target=goal,
        arrival=lambda s: s.tolerances - ca.fabs(law.errors(s)),
        title="Low-thrust transfer by the Q-law" + (", judged on mean elements" if mean else ""),
        conventions=EQUINOCTIAL_CONVENTIONS + (f" The target's {free}: ignored." if free else ""),
        metrics=lambda run: estimate | _metrics(aim, run),
        figures=partial(_figures, transfer, aim, goal, tolerances),
        claims=partial(_claims, law, loop),
    )


def _target_periapsis(aim: Aim, s: Any) -> Any:
    """Negative for a size or an eccentricity that no ellipse has."""
    e = s.target_e if aim.e else 0
    return ca.if_else(ca.logic_and(e >= 0, e < 1), s.target_a * (1 - e), -1)


def _target(scenario: Scenario) -> tuple[Aim, Array]:
    """Which elements are targets, and all five, with the start's for those that are free."""
    start, box = scenario.start.elements(scenario.body, "start"), scenario.arrival
    given = scenario.target.aimed(scenario.body)
    aim = Aim(*(value is not None for value in given))
    goal = np.array([start[j] if v is None else v for j, v in enumerate(given)])
    if aim.i:
        EQUINOCTIAL.require_regular(np.append(goal, 0), "target")
    circular, equatorial = goal[1] <= box.e, goal[2] <= math.radians(box.i_deg)
    if aim.raan and not aim.i and equatorial:
        raise InputError(
            "The start is equatorial and has no node. Give i_deg too.", "target.raan_deg"
        )
    if aim.argp and not aim.e and circular:
        raise InputError(
            "The start is circular and has no periapsis. Give e too.", "target.argp_deg"
        )
    if aim.argp and not aim.raan and equatorial:
        raise InputError(
            "An equatorial orbit has no node to count it from. Give i_deg and raan_deg too.",
            "target.argp_deg",
        )
    return aim, goal


def _parameters(scenario: Scenario, mean: bool) -> dict[str, Parameter]:
    options, surface = scenario.law, scenario.body.radius or 0.0
    radius = options.periapsis_km or scenario.limits.min_periapsis_km or _PENALTY_RADIUS * surface
    if options.periapsis_weight and not radius:
        raise InputError(
            "The periapsis penalty needs a radius. Set law.periapsis_km or body.radius_km, or set "
            "this to 0.",
            "law.periapsis_weight",
        )
    parameters = {
        "weights": Parameter(list(options.weights.model_dump().values()), positive=True),
        "periapsis_weight": Parameter(options.periapsis_weight, within=(0, math.inf)),
        "penalty_radius": Parameter(radius or 1.0, "km", positive=True),
        "periapsis_steepness": Parameter(options.periapsis_steepness, positive=True),
        "effectivity": Parameter(
            [options.absolute_effectivity, options.relative_effectivity], within=(0, 1)
        ),
    }
    if mean and scenario.truth:
        j2 = scenario.truth.j2_coefficient
        parameters["j2_area"] = Parameter((EARTH_J2 if j2 is None else j2) * surface**2, "km^2")
    return parameters


def _record_of_Q(run: Trajectory) -> Array:
    """Q, lifted above the rounding that is all that is left of it at the target."""
    return run["Q"] + 1e-12


def _metrics(aim: Aim, run: Trajectory) -> dict[str, Any]:
    metrics = {"relative_rise_of_Q": largest_rise(_record_of_Q(run))}
    for name, unit, on in zip(Aim._fields, _UNITS, aim, strict=True):
        if on:
            error = float(run[f"{name}_error"][-1])
            key = f"error_in_{name}_deg" if unit else f"error_in_{name}"
            metrics[f"relative_{key}" if name == "a" else key] = (
                math.degrees(error) if unit else error
            )
    return metrics


def _figures(
    transfer: Transfer, aim: Aim, goal: Array, tolerances: Array, run: Trajectory
) -> list[Panel]:
    assert transfer.spacecraft is not None
    goals = {name: goal[j] if aim[j] else None for j, name in enumerate(Aim._fields)}
    errors = {
        name: np.abs(run[f"{name}_error"]) / tolerances[j]
        for j, name in enumerate(Aim._fields)
        if aim[j]
    }
    shown = {name: value for name, value in goals.items() if name in ("a", "e", "i", *errors)}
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
