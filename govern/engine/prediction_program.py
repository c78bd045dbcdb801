"""Predict a closed loop over a horizon, under a constant reference, inside a Program."""

from dataclasses import dataclass
from enum import IntEnum

import casadi as ca
from numpy.typing import ArrayLike

from ..errors import ModelError
from ..loop.closed_loop import ClosedLoop
from ..loop.equations import Equations, finite, least
from ..loop.parts import Formula
from ..loop.signals import Expression
from ..loop.tracing import Point
from .integrators import Method, Solver, adaptive_step, deepest_dip, runge_kutta
from .program import Program

TIGHTER = 0.01  # a failed integration is tried once more, at this fraction of the tolerance
FINEST_TOLERANCE = 1e-13


class Ending(IntEnum):
    """Why a prediction stopped."""

    RUNNING = 0
    COMPLETED = 1  # it reached the horizon
    ENTERED = 2  # it entered the terminal set, and may stop there
    VIOLATED = 3
    LEFT_DOMAIN = 4
    FAILED = 5  # a NaN, or no steps left


@dataclass(frozen=True, eq=False)
class PredictionModel:
    """What a prediction is compiled from. Both Functions take a Point."""

    equations: Equations
    method: Method
    substeps: int
    margins: ca.Function  # each entry must stay at or above the variable `floor`
    lyapunov: ca.Function  # the terminal set is where this is at most the variable `level`

    @classmethod
    def of(
        cls,
        loop: ClosedLoop,
        solver: Solver,
        constrained: bool = False,
        lyapunov: Formula | None = None,
    ) -> "PredictionModel":
        if loop.law.trigger:
            raise ModelError("A law with a trigger cannot be predicted. Sample it instead.")
        if callable(loop.law.hold):
            raise ModelError("Only a law whose hold is constant can be predicted and governed.")
        return cls(
            loop.equations,
            solver.method,
            solver.substeps,
            loop.enforced if constrained else loop.scope.function(ca.SX(0, 1)),
            loop.trace(lyapunov or (lambda s: 0), "The terminal set's function", 1, ["u"]),
        )


def prediction_settings(loop: ClosedLoop, solver: Solver) -> dict[str, ArrayLike]:
    """Values for a prediction's variables. The Machine's table must begin with the schedule."""
    return {
        "p": loop.p,
        "scale": loop.scale(),
        "tolerance": solver.tolerance,
        "max_steps": solver.max_steps,
        "schedule_rows": max(1, len(loop.schedule_rows)),
    }


def write_prediction(program: Program, model: PredictionModel) -> None:
    """Add the block "predict" and those that follow it.

    It starts from `t`, `x` and `z`, moves the reference from `r` to `candidate`, and runs for
    `span` seconds; or less, if it fails, or enters the terminal set with `stop_inside` set, or
    breaks a margin with `stop_outside` set. Then it jumps to the block whose number is in `caller`.
    It leaves `ending`, `end_t`, `end_x`, `end_z`, the terminal function's `end_value`, and in
    `lowest` the least value that each margin took.
    """
    eq, m = model.equations, program
    n, limits = eq.sizes, model.margins.numel_out(0)
    m.declare(t=1, x=n["x"], z=n["z"], r=n["r"], target=n["r"], p=n["p"] - eq.scheduled)
    m.declare(scale=n["x"] + n["z"] * bool(eq.memory_rate), tolerance=1, max_steps=1)
    m.declare(schedule_rows=1, scheduled=eq.scheduled, candidate=n["r"], span=1, caller=1)
    m.declare(level=1, floor=limits, stop_inside=1, stop_outside=1)
    m.declare(ending=1, end_t=1, end_x=n["x"], end_z=n["z"], end_value=1, lowest=limits)
    m.declare(steps=1, retried=1, h=1, rejected=1, next_update=1, margins=limits)

    start = situation(m, eq)._replace(r=m["candidate"])
    moved = ca.sum1(m["candidate"] != m["r"]) > 0
    m.block("predict", {"retried": 0}, "predict_start", load=scheduled_row(m, eq, m["t"]))
    m.block(
        "predict_start",
        {
            "end_t": m["t"],
            "end_x": m["x"],
            "end_z": ca.if_else(moved, eq.retarget(*start), m["z"]),
            "lowest": ca.inf,
            "steps": 0,
            "rejected": 0,
            "h": 1e-6 * m["span"],
        },
        "predict_hold" if eq.sampled else "predict_update",
    )
    at = start._replace(t=m["end_t"], x=m["end_x"], z=m["end_z"])
    (_write_sampled if eq.sampled else _write_continuous)(m, model, at)


def situation(program: Program, eq: Equations) -> Point:
    """The Point at which predictions start, with no input."""
    m = program
    p = ca.vertcat(m["p"], m["scheduled"])
    return Point(m["t"], m["x"], m["z"], m["r"], m["target"], ca.SX.zeros(eq.sizes["u"]), p)


def scheduled_row(program: Program, eq: Equations, t: Expression) -> dict[str, Expression]:
    """The `load` that fetches the schedule's row for time t, from the start of the table."""
    if not eq.scheduled:
        return {}
    step = ca.floor(t / eq.period(*situation(program, eq)) + 1e-6)
    return {"scheduled": ca.fmod(step, program["schedule_rows"]) * eq.scheduled}


def _ending(
    m: Program, model: PredictionModel, at: Point, lowest: Expression, finished: Expression
) -> Expression:
    cases = [
        (ca.logic_not(finite(ca.vertcat(at.x, at.z))), Ending.FAILED),
        (least(model.equations.domain(*at)) <= 0, Ending.LEFT_DOMAIN),
        (
            ca.logic_or(m["stop_outside"], finished) * (least(lowest - m["floor"]) < 0),
            Ending.VIOLATED,
        ),
        (m["stop_inside"] * (model.lyapunov(*at) <= m["level"]), Ending.ENTERED),
        (finished, Ending.COMPLETED),
        (m["steps"] >= m["max_steps"], Ending.FAILED),
    ]
    ending = ca.SX(0)
    for condition, value in reversed(cases):
        ending = ca.if_else(condition, int(value), ending)
    return ending


def _lower(lowest: Expression, *margins: Expression) -> Expression:
    for values in margins:
        lowest = ca.if_else(ca.fabs(values) >= 0, ca.fmin(lowest, values), -ca.inf)
    return lowest


def _write_sampled(m: Program, model: PredictionModel, at: Point) -> None:
    """One block for each hold. The point at the horizon is sampled and checked, but not flown."""
    eq = model.equations
    # A guard has flown this hold already, which is enough unless margins are needed on the way.
    flown = eq.guarded(*at) if eq.guarded and model.substeps == 1 else None
    flown = None if model.margins.numel_out(0) else flown
    at = eq.sample(at) if flown is None else at._replace(u=flown[: at.u.numel()])
    first = model.margins(*at)
    lowest = _lower(m["lowest"], first)
    period = eq.period(*at)
    ending = _ending(m, model, at, lowest, (m["steps"] + 1e-6) * period >= m["span"])
    running, until = ending == 0, m["t"] + (m["steps"] + 1) * period
    x, between = (eq.advance(*at), lowest) if eq.discrete else (at.x, lowest)
    x, h = x if flown is None else flown[at.u.numel() :], period / model.substeps
    for k in range(model.substeps if flown is None and not eq.discrete else 0):
        t = at.t + k * h
        step = runge_kutta(lambda t, x: eq.advance(*at._replace(t=t, x=x)), t, x, h)
        middle = model.margins(*at._replace(t=t + h / 2, x=step.inside(0.5)))
        last = model.margins(*at._replace(t=t + h, x=step.y))
        s = deepest_dip(first, middle, last, m["floor"])
        dip = model.margins(*at._replace(t=t + s * h, x=step.inside(s)))
        x, first, between = step.y, last, _lower(between, middle, last, dip)
    m.block(
        "predict_hold",
        {
            "ending": ending,
            "end_value": model.lyapunov(*at),
            "end_t": ca.if_else(running, until, at.t),
            "end_x": ca.if_else(running, x, at.x),
            "end_z": ca.if_else(running, eq.update(*at), at.z),
            "lowest": ca.if_else(running, between, lowest),
            "steps": m["steps"] + 1,
        },
        m.branch((running, "predict_hold"), otherwise=m["caller"]),
        load=scheduled_row(m, eq, until),
    )


def _write_continuous(m: Program, model: PredictionModel, at: Point) -> None:
    eq = model.equations
    horizon = m["t"] + m["span"]
    period = eq.period(*at)
    due = eq.timed and ca.fabs(ca.remainder(at.t, period)) <= 1e-9 * period
    updated = eq.closed(at._replace(z=ca.if_else(ca.SX(due), eq.update(*eq.closed(at)), at.z)))
    margins = model.margins(*updated)
    lowest = _lower(m["lowest"], margins)
    ending = _ending(m, model, updated, lowest, at.t >= horizon)
    m.block(
        "predict_update",
        {
            "end_z": updated.z,
            "end_value": model.lyapunov(*updated),
            "next_update": eq.next_sample(at),
            "margins": margins,
            "lowest": lowest,
            "ending": ending,
        },
        m.branch((ending == 0, "predict_step"), otherwise="predict_end"),
    )

    y, until = eq.integrated(at), ca.fmin(horizon, m["next_update"])
    lands = at.t + 1.01 * m["h"] >= until
    h = ca.if_else(lands, until - at.t, m["h"])
    tighter = ca.fmax(m["tolerance"] * TIGHTER, FINEST_TOLERANCE)
    allowed = ca.if_else(m["retried"], tighter, m["tolerance"]) * ca.fmax(m["scale"], ca.fabs(y))
    step = adaptive_step(
        model.method, lambda t, y: eq.rates(eq.moved(at, t, y)), at.t, y, h, allowed
    )
    end = eq.moved(at, ca.if_else(lands, until, at.t + h), step.y)
    middle, last = model.margins(*eq.moved(at, at.t + h / 2, step.inside(0.5))), model.margins(*end)
    s = deepest_dip(m["margins"], middle, last, m["floor"])
    dip = model.margins(*eq.moved(at, at.t + s * h, step.inside(s)))
    lowest = _lower(m["lowest"], middle, last, dip)
    accepted = step.error <= 1
    stuck = ca.logic_or(m["steps"] >= m["max_steps"], at.t + h <= at.t)
    ending = _ending(m, model, end, lowest, end.t >= horizon)
    ending = ca.if_else(accepted, ending, stuck * int(Ending.FAILED))
    taken = {"end_t": end.t, "end_x": end.x, "end_z": end.z, "margins": last, "lowest": lowest}
    taken["end_value"] = model.lyapunov(*end)
    m.block(
        "predict_step",
        {name: ca.if_else(accepted, value, m[name]) for name, value in taken.items()}
        | {
            "ending": ending,
            "steps": m["steps"] + 1,
            "h": ca.fmax(h * step.growth(m["rejected"]), accepted * lands * m["h"]),
            "rejected": ca.logic_not(accepted),
        },
        m.branch(
            (ending, "predict_end"), (accepted * lands, "predict_update"), otherwise="predict_step"
        ),
    )
    again = (m["ending"] == int(Ending.FAILED)) * ca.logic_not(m["retried"])
    m.block(
        "predict_end", {"retried": 1}, m.branch((again, "predict_start"), otherwise=m["caller"])
    )
