"""Predict a closed loop over a horizon, under a constant reference, inside a Program."""

from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import Any

import casadi as ca
from numpy.typing import ArrayLike

from ..errors import ModelError
from ..loop.closed_loop import ClosedLoop
from ..loop.equations import Equations, finite, least
from ..loop.logic import all_of, any_of, first_of, negation
from ..loop.parts import Formula
from ..loop.signals import Expression
from ..loop.tracing import Point
from .integrators import Method, Solver
from .program import Program
from .stepper import Stepper, declare_stepper, lowered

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


def declare_point(m: Program, eq: Equations) -> None:
    """The variables of `present_point`."""
    n = eq.sizes
    m.declare(
        t="the time",
        x=("the state", n["x"]),
        z=("the law's memory", n["z"]),
        r=("the reference in force", n["r"]),
        target=("the reference that is asked for", n["r"]),
        p=("the parameters", n["p"] - eq.scheduled),
        scheduled=("the row of the schedule in force", eq.scheduled),
        schedule_rows="how many rows the schedule has",
    )


def present_point(m: Program, eq: Equations) -> Point:
    """The Point at which predictions start, with no input."""
    p = ca.vertcat(m["p"], m["scheduled"])
    return Point(m["t"], m["x"], m["z"], m["r"], m["target"], ca.SX.zeros(eq.sizes["u"]), p)


def scheduled_row(m: Program, eq: Equations, t: Expression) -> dict[str, Expression]:
    """The `load` that fetches the schedule's row for time t, from the start of the table."""
    if not eq.scheduled:
        return {}
    step = ca.floor(t / eq.period(*present_point(m, eq)) + 1e-6)
    return {"scheduled": ca.fmod(step, m["schedule_rows"]) * eq.scheduled}


def write_prediction(m: Program, model: PredictionModel) -> None:
    """Add the block "predict", which is to be called, and those that follow it.

    It starts from `t`, `x` and `z`, moves the reference from `r` to `candidate`, and runs for
    `span` seconds, or until one of the other Endings. It leaves `ending`, the variables that begin
    with `end_`, and in `lowest` the least value that each margin took. The program pauses before
    each prediction.
    """
    eq = model.equations
    n, limits = eq.sizes, model.margins.numel_out(0)
    declare_point(m, eq)
    declare_stepper(m, eq, limits)
    m.declare(
        candidate=("the reference to predict under", n["r"]),
        span="how many seconds to predict",
        level="the level of the terminal set",
        floor=("the least that each margin may be", limits),
        stop_inside="whether to stop on entering the terminal set",
        stop_outside="whether to stop once a margin is below its floor",
        ending="the Ending of the last prediction",
        end_t="the time that the prediction has reached",
        end_x=("the state there", n["x"]),
        end_z=("the law's memory there", n["z"]),
        end_u=("the command that is held there", n["u"]),
        end_value="the terminal set's function there",
        holds="how many holds of a sampled law have been predicted",
        next_sample="when the law is next sampled or updated",
        retried="whether this is the second try, at a tighter tolerance",
    )
    start = present_point(m, eq)._replace(r=m["candidate"])
    moved = any_of(m["candidate"] != m["r"])
    m.block(
        "predict", {"retried": 0}, "predict_start", load=scheduled_row(m, eq, m["t"]), pause=True
    )
    m.block(
        "predict_start",
        {
            "end_t": m["t"],
            "end_x": m["x"],
            "end_z": ca.if_else(moved, eq.retarget(*start), m["z"]),
            "lowest": ca.inf,
            "event_by": ca.inf,
            "h": m["span"] if eq.sampled else 1e-6 * m["span"],
        }
        | dict.fromkeys(("holds", "steps", "rejected", "stuck", "found_event"), 0),
        "predict_sample",
    )
    at = start._replace(t=m["end_t"], x=m["end_x"], z=m["end_z"], u=m["end_u"])
    (_write_sampled if eq.sampled else _write_continuous)(m, model, at)


def _ending(
    m: Program, model: PredictionModel, at: Point, lowest: Expression, finished: Expression
) -> Expression:
    broken = least(lowest - m["floor"]) < 0
    return first_of(
        (negation(finite(ca.vertcat(at.x, at.z))), Ending.FAILED),
        (any_of(m["found_event"], _outside_domain(model, at)), Ending.LEFT_DOMAIN),
        (all_of(broken, any_of(m["stop_outside"], finished)), Ending.VIOLATED),
        (m["stuck"], Ending.FAILED),
        (all_of(m["stop_inside"], model.lyapunov(*at) <= m["level"]), Ending.ENTERED),
        (finished, Ending.COMPLETED),
        (m["holds"] >= m["max_steps"], Ending.FAILED),
        otherwise=Ending.RUNNING,
    )


def _outside_domain(model: PredictionModel, at: Point) -> Expression:
    return least(model.equations.domain(*at)) <= 0


def _stepper(m: Program, model: PredictionModel, at: Point, **choices: Any) -> Stepper:
    return Stepper(
        program=m,
        equations=model.equations,
        at=at,
        names=("end_t", "end_x", "end_z"),
        margins=model.margins,
        floor=m["floor"],
        event=partial(_outside_domain, model),
        **choices,
    )


def _write_sampled(m: Program, model: PredictionModel, at: Point) -> None:
    """Sample the law, check that point, and hold the command. The last point is not held."""
    eq, inputs = model.equations, at.u.numel()
    # The law's guard has integrated this hold already. That will do if no margin is followed.
    by_guard = bool(eq.guarded) and model.substeps == 1 and not model.margins.numel_out(0)
    guarded = eq.guarded(*at) if eq.guarded and by_guard else None
    fresh = eq.sample(at) if guarded is None else at._replace(u=guarded[:inputs])
    margins, period = model.margins(*fresh), eq.period(*fresh)
    followed = lowered(m, (at.t, margins))
    ending = _ending(m, model, fresh, followed["lowest"], (m["holds"] + 1e-6) * period >= m["span"])
    running, next_sample = ending == 0, m["t"] + (m["holds"] + 1) * period
    checked = followed | {
        "ending": ending,
        "end_value": model.lyapunov(*fresh),
        "holds": m["holds"] + 1,
    }
    if eq.discrete or guarded is not None:
        x = eq.advance(*fresh) if guarded is None else guarded[inputs:]
        after = {"end_t": next_sample, "end_x": x, "end_z": eq.update(*fresh)}
        m.block(
            "predict_sample",
            checked | {name: ca.if_else(running, v, m[name]) for name, v in after.items()},
            m.branch((running, "predict_sample"), otherwise=m.RETURN),
            load=scheduled_row(m, eq, next_sample),
        )
        return
    m.declare(next_z=("the law's memory from its next sample on", at.z.numel()))
    held = {"end_u": fresh.u, "next_z": eq.update(*fresh), "next_sample": next_sample}
    m.block(
        "predict_sample",
        checked | held | {"margins": margins, "steps": 0},
        m.branch((running, m.call("step", then="predict_stepped")), otherwise=m.RETURN),
    )
    longest = eq.period(*at) / model.substeps
    choices = {"until": m["next_sample"], "tolerance": m["tolerance"], "longest_step": longest}
    _stepper(m, model, at, method="rk4", **choices).write()
    m.block("predict_stepped", {"end_z": m["next_z"]}, "predict_sample")


def _write_continuous(m: Program, model: PredictionModel, at: Point) -> None:
    """Integrate from one update of the law's memory to the next, or to the horizon."""
    eq = model.equations
    horizon, period, closed = m["t"] + m["span"], eq.period(*at), eq.closed(at)

    def checked(point: Point, lowest: Expression) -> dict[str, Expression]:
        ending = _ending(m, model, point, lowest, point.t >= horizon)
        return {"ending": ending, "end_value": model.lyapunov(*point)}

    due = all_of(eq.timed, ca.fabs(ca.remainder(at.t, period)) <= 1e-9 * period)
    updated = eq.closed(at._replace(z=ca.if_else(due, eq.update(*closed), at.z)))
    margins = model.margins(*updated)
    values = lowered(m, (at.t, margins))
    values |= checked(updated, values["lowest"])
    step = m.call("step", then="predict_stepped")
    m.block(
        "predict_sample",
        values | {"end_z": updated.z, "next_sample": eq.next_sample(at), "margins": margins},
        m.branch((values["ending"] == 0, step), otherwise="predict_end"),
    )
    tighter = ca.fmax(m["tolerance"] * TIGHTER, FINEST_TOLERANCE)
    _stepper(
        m,
        model,
        at,
        method=model.method,
        until=ca.fmin(horizon, m["next_sample"]),
        tolerance=ca.if_else(m["retried"], tighter, m["tolerance"]),
        stop=lambda point, lowest: checked(point, lowest)["ending"],
    ).write()
    values = checked(closed, m["lowest"])
    running = values["ending"] == 0
    m.block(
        "predict_stepped", values, m.branch((running, "predict_sample"), otherwise="predict_end")
    )
    again = all_of(m["ending"] == int(Ending.FAILED), negation(m["retried"]))
    m.block("predict_end", {"retried": 1}, m.branch((again, "predict_start"), otherwise=m.RETURN))
