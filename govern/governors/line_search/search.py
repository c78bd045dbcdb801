"""The search for the largest safe step along the line from the reference to the target.

A step is the fraction kappa of the way that is left. The block "update" stands for this Python:

    low, high = 0, top                    # the largest kappa that passed, the least that failed
    for kappa in even steps down from top:            # with one scan point, only top itself
        if judge(kappa):
            low = kappa
            break
        high = kappa
    for _ in range(bisections):                       # unless top passed
        kappa = a point between low and high
        low, high = (kappa, high) if judge(kappa) else (low, kappa)
    if low > 0 and the step is no shorter than delta:
        move the reference by low
    elif not judge(0):                                # the reference in force, with no clearance
        move it by low after all, or if that is 0, report that no reference is safe

If the reference is the target already, only that last check is made. `top` is 1, unless IPOPT has
proposed a step. The variables that are not declared here are those of the prediction, which
`write_prediction` describes.

Only a kappa whose own prediction passed is ever applied. So the search is safe even where a small
step fails and a larger one passes; there it may only miss the largest.
"""

from dataclasses import dataclass

import casadi as ca

from ...engine.machine import compiled
from ...engine.prediction_program import Ending, PredictionModel, present_point, scheduled_row
from ...engine.program import Program
from ...loop.equations import least
from ...loop.logic import all_of, any_of, first_of, negation
from ...loop.signals import Expression
from ..base import Outcome
from ..routine import write_governor_basics

_SMALLEST_KAPPA = 2.0**-40


@dataclass(frozen=True, eq=False)
class SearchModel:
    """What the search is compiled from. Each Function takes a Point."""

    prediction: PredictionModel
    terminal: bool  # whether a prediction must end in the terminal set
    level: ca.Function | None  # None: the caller sets the variable `level` at each pause
    equilibrium_margins: ca.Function  # each must reach the variable `steady_margin`
    distance: ca.Function  # from r to target

    @property
    def constrained(self) -> bool:
        """Whether the loop's constraints are this governor's to keep."""
        return bool(self.prediction.margins.numel_out(0))


def along(m: Program, kappa: Expression) -> Expression:
    """The reference a fraction kappa of the way to the target: exactly the target at 1."""
    return ca.if_else(kappa == 1, m["target"], m["r"] + kappa * (m["target"] - m["r"]))


def take_step(m: Program, kappa: Expression) -> dict[str, Expression]:
    """The assignments that move the reference by kappa."""
    outcome = first_of(
        (kappa == 1, Outcome.REACHED), (kappa > 0, Outcome.MOVED), otherwise=Outcome.HELD
    )
    return {"kappa": kappa, "r": along(m, kappa), "outcome": outcome}


@compiled
def search_program(model: SearchModel) -> Program:
    m = Program()
    write_governor_basics(m, model.prediction)
    m.declare(
        horizon="how many seconds each prediction lasts",
        top="the largest kappa to try",
        scan_points="how many even steps down from `top` to try",
        bisections="how many bisections follow the scan",
        delta="the least distance that is worth a step",
        steady_margin=("the least margins at equilibrium", model.equilibrium_margins.numel_out(0)),
        clearance=("what each margin keeps for the prediction's own error", m["floor"].numel()),
        full_horizon="whether to predict to the horizon even when the answer is known",
        rechecking="whether the reference in force is being judged again",
        kappa="the step that is being judged, and at the end the one that was taken",
        equilibrium_slack="by how much that step's equilibrium exceeds the steady margins",
        passed="whether that step is safe",
        low="the largest kappa that has passed, or 0",
        high="the least kappa that has failed, or `top`",
        scans_left="how many scan points are left",
        bisections_left="how many bisections are left",
        predictions="how many steps this update has predicted",
        failures="how many of its predictions could not be completed",
    )
    _write_judge(m, model)
    _write_check(m, model)
    _write_update(m, model)
    return m


def _write_judge(m: Program, model: SearchModel) -> None:
    """The call "judge" sets `passed` for `kappa`: first by its equilibrium, then by prediction."""
    at = present_point(m, model.prediction.equations)._replace(r=along(m, m["kappa"]))
    # A held reference needs only to be safe. Its equilibrium was admissible when it was taken.
    slack = ca.if_else(
        m["rechecking"], 0, least(model.equilibrium_margins(*at) - m["steady_margin"])
    )
    may_stop = negation(m["full_horizon"])
    m.block(
        "judge",
        {
            "candidate": at.r,
            "equilibrium_slack": slack,
            "span": m["horizon"],
            # A prediction that stops in the terminal set leaves the constraints to that set. A
            # governor that must keep them itself predicts to the horizon.
            "stop_in_terminal_set": all_of(model.terminal, not model.constrained, may_stop),
            "stop_on_violation": may_stop,
            "start_tight": m["rechecking"],  # so that the prediction's own error raises no alarm
            "passed": 0,
        }
        | ({"level": model.level(*at)} if model.level else {}),
        m.branch(
            (any_of(slack >= 0, m["full_horizon"]), m.call("predict", then="judged")),
            otherwise=m.RETURN,
        ),
    )
    conditions = [
        any_of(*(m["ending"] == int(e) for e in (Ending.COMPLETED, Ending.ENTERED))),
        m["equilibrium_slack"] >= 0,
    ]
    if model.terminal:
        conditions += [m["level"] > 0, m["end_value"] <= m["level"]]
    m.block(
        "judged",
        {
            "passed": all_of(*conditions),
            "predictions": ca.if_else(m["rechecking"], m["predictions"], m["predictions"] + 1),
            "failures": m["failures"] + (m["ending"] == int(Ending.FAILED)),
        },
        m.RETURN,
    )


def _write_check(m: Program, model: SearchModel) -> None:
    """Whether `r` is safe to start from. A start may lie on a limit, so it needs no clearance."""
    m.block(
        "check",
        {"kappa": 0, "floor": 0, "rechecking": 0, "passed": 1},
        m.call("judge", then="checked") if model.constrained else "checked",
        load=scheduled_row(m, model.prediction.equations, m["t"]),
    )
    outcome = first_of((m["passed"], Outcome.HELD), otherwise=Outcome.INFEASIBLE)
    m.block("checked", {"outcome": outcome}, m.STOP)


def _write_update(m: Program, model: SearchModel) -> None:
    at_target = all_of(m["r"] == m["target"])
    judge = m.call("judge", then="narrow")
    m.block(
        "update",
        {
            "kappa": m["top"],
            "floor": m["clearance"],
            "low": 0,
            "high": m["top"],
            "scans_left": m["scan_points"],
            "bisections_left": m["bisections"],
            "predictions": 0,
            "failures": 0,
            "rechecking": 0,
        },
        m.branch((at_target, "hold"), otherwise=judge),
        load=scheduled_row(m, model.prediction.equations, m["t"]),
    )

    low = ca.if_else(m["passed"], m["kappa"], m["low"])
    high = ca.if_else(m["passed"], m["high"], m["kappa"])
    scans_left = ca.if_else(m["passed"], 0, ca.fmax(m["scans_left"] - 1, 0))
    scanning = scans_left > 0
    done = any_of(low >= high, all_of(negation(scanning), m["bisections_left"] <= 0))
    next_scan_point = m["top"] * scans_left / m["scan_points"]
    m.block(
        "narrow",
        {
            "low": low,
            "high": high,
            "scans_left": scans_left,
            "bisections_left": ca.if_else(scanning, m["bisections_left"], m["bisections_left"] - 1),
            "kappa": ca.if_else(scanning, next_scan_point, _between(low, high, model)),
        },
        m.branch((done, "choose"), otherwise=judge),
    )

    now = present_point(m, model.prediction.equations)
    too_short = model.distance(*now._replace(target=along(m, m["low"]))) < m["delta"]
    stay = any_of(m["low"] == 0, all_of(too_short, m["low"] < 1))
    m.block("choose", {}, m.branch((stay, "hold"), otherwise="move"))
    m.block("move", take_step(m, m["low"]), m.STOP)

    m.block("hold", {"kappa": 0, "floor": 0, "rechecking": 1}, m.call("judge", then="held"))
    outcome = first_of(
        (negation(m["passed"]), Outcome.UNSAFE),
        (at_target, Outcome.REACHED),
        otherwise=Outcome.HELD,
    )
    short_step_is_safer = all_of(negation(m["passed"]), m["low"] > 0)
    m.block(
        "held",
        {"kappa": ca.if_else(at_target, 1, 0), "outcome": outcome},
        m.branch((short_step_is_safer, "move"), otherwise=m.STOP),
    )


def _between(low: Expression, high: Expression, model: SearchModel) -> Expression:
    """The next kappa of the bisection."""
    if not model.constrained:
        return (low + high) / 2  # as in the convergence governor's paper
    # Ten halvings reach only a thousandth of the way, which is too far if the target is distant.
    # So square kappa (1/2, 1/4, 1/16, ...) until one passes, and then bisect its logarithm.
    smaller = ca.fmax(high * ca.fmin(high, 0.5), _SMALLEST_KAPPA)
    return ca.if_else(low > 0, ca.sqrt(low * high), smaller)
