"""The search for the largest safe step kappa along the line from the reference to the target."""

from dataclasses import dataclass

import casadi as ca

from ...engine.machine import compiled
from ...engine.prediction_program import Ending, PredictionModel, situation
from ...engine.program import STOP, Program
from ...loop.equations import least
from ...loop.signals import Expression
from ..base import Outcome, governor_program


@dataclass(frozen=True, eq=False)
class SearchModel:
    """What the search is compiled from. Each Function takes a Point."""

    prediction: PredictionModel
    terminal: bool  # whether a prediction must end in the terminal set
    level: ca.Function | None  # None: the caller sets the variable `level` at each pause
    steady: ca.Function  # margins at rest, which must reach the variable `steady_floor`
    distance: ca.Function  # from r to target


def along(m: Program, kappa: Expression) -> Expression:
    """The reference a fraction kappa of the way to the target: exactly the target at 1."""
    return ca.if_else(kappa == 1, m["target"], m["r"] + kappa * (m["target"] - m["r"]))


def moved(m: Program, kappa: Expression) -> dict[str, Expression]:
    """The assignments that take a step. Its outcome is HELD, MOVED or REACHED."""
    return {"kappa": kappa, "r": along(m, kappa), "outcome": (kappa > 0) + (kappa == 1)}


@compiled
def search_program(model: SearchModel) -> Program:
    """Try kappa = top k / scan_points for k downward, then bisect above the first that passes.

    With one scan point this is plain bisection. Only a kappa whose own prediction passed is ever
    applied, so the search is safe even where feasibility is not monotone.
    """
    m = governor_program(model.prediction)
    eq = model.prediction.equations
    constrained = model.prediction.margins.numel_out(0) > 0
    m.declare(horizon=1, top=1, scan_points=1, bisections=1, delta=1, full_horizon=1)
    m.declare(steady_floor=model.steady.numel_out(0), steady_slack=1, clearance=m["floor"].numel())
    m.declare(kappa=1, low=1, high=1, scans_left=1, bisections_left=1, after=1)
    m.declare(passed=1, predictions=1, failures=1)
    now = situation(m, eq)

    # "propose" judges `kappa`, leaves `passed`, and jumps to the block whose number is in `after`.
    at = now._replace(r=along(m, m["kappa"]))
    slack = least(model.steady(*at) - m["steady_floor"])
    m.block(
        "propose",
        {
            "candidate": at.r,
            "steady_slack": slack,
            "span": m["horizon"],
            # Stopping early trusts the terminal set to keep the constraints, so do it only if
            # they are not this governor's to keep.
            "stop_inside": model.terminal and not constrained and ca.logic_not(m["full_horizon"]),
            "stop_outside": ca.logic_not(m["full_horizon"]),
            "caller": m.number("predicted"),
            "passed": 0,
        }
        | ({"level": model.level(*at)} if model.level else {}),
        m.branch((ca.logic_or(slack >= 0, m["full_horizon"]), "predict"), otherwise=m["after"]),
        pause=True,
    )
    passed = (m["ending"] <= int(Ending.ENTERED)) * (m["steady_slack"] >= 0)
    if model.terminal:
        passed *= (m["level"] > 0) * (m["end_value"] <= m["level"])
    m.block(
        "predicted",
        {
            "passed": passed,
            "predictions": m["predictions"] + 1,
            "failures": m["failures"] + (m["ending"] == int(Ending.FAILED)),
        },
        m["after"],
    )

    m.block(
        "check",
        # A start may lie on a limit, so it needs no clearance.
        {"kappa": 0, "floor": 0, "passed": 1, "after": m.number("checked")},
        "propose" if constrained else "checked",
    )
    m.block("checked", {"outcome": ca.if_else(m["passed"], 0, int(Outcome.INFEASIBLE))}, STOP)

    there = ca.sum1(m["r"] != m["target"]) == 0
    m.block(
        "update",
        {
            "kappa": ca.if_else(there, 1, m["top"]),
            "floor": m["clearance"],
            "low": 0,
            "high": m["top"],
            "scans_left": m["scan_points"],
            "bisections_left": m["bisections"],
            "predictions": 0,
            "failures": 0,
            "after": m.number("narrow"),
            "outcome": int(Outcome.REACHED),
        },
        m.branch((there, STOP), otherwise="propose"),
    )
    low = ca.if_else(m["passed"], m["kappa"], m["low"])
    high = ca.if_else(m["passed"], m["high"], m["kappa"])
    scans = ca.if_else(m["passed"], 0, ca.fmax(m["scans_left"] - 1, 0))
    done = ca.logic_or(low >= high, (scans == 0) * (m["bisections_left"] <= 0))
    # Halving cannot step less than 2^-bisections of the way, which may be too far for a distant
    # target. Where limits are kept, kappa falls faster, and is then bisected in its logarithm.
    geometric = ca.if_else(low, ca.sqrt(low * high), ca.fmax(high * ca.fmin(high, 0.5), 2.0**-40))
    middle = geometric if constrained else (low + high) / 2
    m.block(
        "narrow",
        {
            "low": low,
            "high": high,
            "scans_left": scans,
            "bisections_left": m["bisections_left"] - (scans == 0),
            "kappa": ca.if_else(scans, m["top"] * scans / m["scan_points"], middle),
        },
        m.branch((done, "apply"), otherwise="propose"),
    )
    small = model.distance(*now._replace(target=along(m, m["low"]))) < m["delta"]
    kappa = ca.if_else(small * (m["low"] < 1), 0, m["low"])
    m.block("apply", moved(m, kappa), STOP)
    return m
