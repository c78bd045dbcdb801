"""How a flight to a Goal is judged: its arrival test, and the errors that it reports."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from govern import Expression, Output, Panel, Parameter, Trajectory, Values

from ..arrival import apsis
from ..flight.dead_band import DeadBand
from ..mechanics import equinoctial
from .aim import angle_from, errors
from .figures import log_panel
from .goal import Goal

_Formula = Callable[[Any], Expression]
_JUDGED = ("a_km", "periapsis_km", "apoapsis_km", "e", "i_deg", "raan_deg", "argp_deg")
MISS_METRICS = (
    *(f"{kind}_{name}" for name in _JUDGED for kind in ("error_in", "tolerance")),
    "relative_error_in_a",
)
_UNITS = ("", "", "rad", "rad", "rad")


def tolerance_parameters(goal: Goal) -> dict[str, Parameter]:
    apsides = {} if goal.side else goal.scenario.arrival.apsis_parameters()
    return {"tolerances": Parameter(goal.tolerances, positive=True)} | apsides


def arrival_margins(goal: Goal, s: Values, x: Expression, target: Expression) -> list[Expression]:
    """For the elements (p, f, g, h, k)."""
    margins = [s.tolerances - ca.fabs(errors(goal.aim, goal.side, x, target))]
    if not goal.side:
        margins += goal.scenario.arrival.apsis_margins(s, equinoctial.shape(x), target)
    return [ca.cse(ca.vertcat(*margins))]


def dead_band(goal: Goal, elements: _Formula) -> DeadBand:
    """`elements` gives (p, f, g, h, k)."""

    def shares(s: Values) -> Expression:
        x, box = elements(s), goal.scenario.arrival
        apsides = [] if goal.side else box.apsis_shares(s, equinoctial.shape(x), s.target)
        return ca.vertcat(errors(goal.aim, goal.side, x, s.target) / s.tolerances, *apsides)

    return DeadBand(errors=shares)


def target_periapsis(goal: Goal, target: _Formula) -> _Formula | None:
    """If the goal has one. It is negative for a size or an eccentricity that no ellipse has."""

    def periapsis(s: Values) -> Expression:
        e = target(s)[1] if goal.aim.e else 0
        return ca.if_else(ca.logic_and(e >= 0, e < 1), target(s)[0] * (1 - e), -1)

    return periapsis if goal.aim.a else None


def goal_outputs(goal: Goal, all_errors: _Formula, *own: Output) -> list[Output]:
    """The angles, the model's own outputs, and the error of each element that is judged."""
    return [
        Output("raan", lambda s: ca.atan2(s.k, s.h), "rad"),
        Output("argp", lambda s: angle_from(s.x[1:3], ca.atan2(s.k, s.h)), "rad"),
        *own,
        *(
            Output(f"{name}_error", partial(lambda j, s: all_errors(s)[j], j), _UNITS[j])
            for j, name in enumerate(goal.names)
            if goal.judged[j]
        ),
    ]


def misses(goal: Goal, run: Trajectory) -> dict[str, Any]:
    """The miss in each element that is a target, which is None if it was not judged."""
    metrics: dict[str, Any] = {}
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


def _judged(goal: Goal) -> dict[str, int]:
    return {name: j for j, name in enumerate(goal.names) if goal.judged[j]}


def shown_elements(goal: Goal) -> dict[str, float | None]:
    """The elements to draw, each with its target if it has one."""
    aimed = {name: goal.elements[j] for name, j in _judged(goal).items() if "apsis" not in name}
    return dict.fromkeys(("a", "e", "i")) | aimed


def error_panel(goal: Goal, run: Trajectory) -> Panel:
    return log_panel(
        run,
        "errors",
        "Errors over their tolerances",
        {
            name: np.maximum(np.abs(run[f"{name}_error"]) / goal.tolerances[j], 1e-2)
            for name, j in _judged(goal).items()
        },
        "The run has arrived when all are below 1. Values below 0.01 are drawn there.",
    )
