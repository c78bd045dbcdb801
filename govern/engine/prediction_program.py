"""Predict a closed loop over a horizon, under a constant reference, inside a Program."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca
from numpy.typing import ArrayLike

from ..loop.closed_loop import ClosedLoop
from ..loop.equations import Equations, finite, least
from ..loop.logic import all_of, any_of, first_of, negation
from ..loop.signals import Expression
from ..loop.tracing import Point
from .enclosure import Enclosable
from .integrators import Solver
from .plans import Following, declare_plans
from .prediction_model import Ending, PredictionModel
from .program import Jump, Program
from .robustness import RobustPrediction
from .short_path import ShortPath
from .stepper import Stepper, declare_stepper, fresh_start, note_margins
from .strides import Strides, StridingStepper
from .watch import ABOVE_ZERO, Event, Watch

TIGHTER = 0.01  # a failed integration is tried once more, at this fraction of the tolerance
FINEST_TOLERANCE = 1e-13
# Tolerances within a hold. RK4's applies to its interpolant's defect, some ten times its error.
_CLASSICAL_TOLERANCE, _STIFF_TOLERANCE = 1e-6, 1e-7


def prediction_settings(loop: ClosedLoop, solver: Solver) -> dict[str, ArrayLike]:
    """Values for a prediction's variables. The Machine's table must begin with the schedule."""
    return {
        "p": loop.p,
        "scale": loop.scale(),
        "tolerance": solver.tolerance,
        "finest_tolerance": min(FINEST_TOLERANCE, solver.tolerance),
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

    It starts from `t`, `x` and `z`, moves the reference from `r` along any prefix to `candidate`,
    and runs for `span` seconds, or until one of the other Endings. It leaves `ending`, the
    variables that begin with `end_`, and in `lowest` the least value that each margin took. The
    program pauses before each prediction.
    """
    eq = model.equations
    n, limits = eq.sizes, model.margins.numel_out(0)
    declare_point(m, eq)
    declare_stepper(m, model.strides.equations if model.strides else eq, limits)
    m.declare(
        candidate=("the reference to predict under", n["r"]),
        span="how many seconds to predict",
        whole_span="those by which its steps are limited, if it is part of a longer prediction",
        delay="the seconds until a new reference acts",
        level="the level of the terminal set",
        stop_in_terminal_set="whether to stop on entering the terminal set",
        stop_on_violation="whether to stop once a margin is below its floor",
        ending="the Ending of the last prediction",
        end_t="the time that the prediction has reached",
        end_x=("the state there", n["x"]),
        end_z=("the law's memory there", n["z"]),
        end_u=("the command that is held there", n["u"]),
        end_value="the terminal set's function there",
        holds="how many holds of a sampled law have been predicted",
        next_sample="when the law is next sampled or updated",
        finest_tolerance="the least that any tolerance may be",
        tight="whether this prediction is made at a tighter tolerance",
        start_tight="whether to use that tolerance at once, and not only after a failure",
    )
    start = present_point(m, eq)._replace(r=m["candidate"])
    moved = any_of(m["candidate"] != m["r"])
    at = start._replace(t=m["end_t"], x=m["end_x"], z=m["end_z"], u=m["end_u"])
    first = {"end_z": ca.if_else(moved, eq.retarget(*start), m["z"])}
    row = partial(scheduled_row, m, eq)
    plan = None
    if model.plan or model.robust:
        m.declare(end_r=("the reference in force where the prediction has reached", n["r"]))
        at = at._replace(r=m["end_r"])
    if model.plan:
        declare_plans(m, model.plan, limits * model.has_tube)
        plan = Following(m, model.plan, eq.sampled, bool(model.robust))
        first = plan.first_values
    robust = RobustPrediction(m, model.robust, at, plan) if model.robust else None
    if robust:
        at, first, deviation = robust.at, first | robust.first_values, robust.deviation
        model = replace(model, equations=deviation.equations, margins=deviation.margins)
    m.block(
        "predict",
        {"tight": m["start_tight"]} | (plan.entry_values if plan else {}),
        "predict_plants" if robust else "predict_start",
        load=row(m["t"]),
        pause=True,
    )
    # Strides and tubes add entries to p, which a terminal set does not take.
    given, safe_set = model.lyapunov, model.safe_set
    if safe_set:
        m.declare(safe_numbers=("those of the safe set", safe_set.numel_in(len(at))))

    def terminal(*point: Expression) -> Expression:
        own = *point[:-1], point[-1][: n["p"], 0]
        return safe_set(*own, m["safe_numbers"], m["floor"]) if safe_set else given(*own)

    model = replace(model, lyapunov=terminal)
    if looks := bool(safe_set and not model.strides):
        m.declare(
            outside_safe_set="whether the prediction has yet to be seen in it",
            next_look="the count of holds at which to test that again",
        )
        model = replace(model, lyapunov=lambda *_: m["outside_safe_set"])
        first |= {"outside_safe_set": 1, "next_look": ca.if_else(m["stop_on_violation"], 4, 0)}
    first_step = m["span"] if eq.sampled else 1e-6 * m["span"]
    if model.strides:
        first_step = _write_strides(m, model, model.strides, at)
    elif eq.sampled:
        _write_sampled(m, model, at, row, robust, plan)
    else:
        _write_continuous(m, model, at, robust, plan)
    if plan and not robust:
        plan.write(at, eq.retarget, _next_hold(m), None)
    if looks:  # at ever longer intervals, since the test costs about as much as a hold
        later = m["holds"] + ca.fmax(ca.floor(m["holds"] / 4), 4)
        # One that has broken a limit goes on, so that it leaves the slacks of a whole horizon.
        outside = any_of(terminal(*at), least(m["lowest"] - m["floor"]) < 0)
        values = {"outside_safe_set": outside, "next_look": later}
        m.block("predict_look", values, _next_hold(m), rare=True)
    m.block(
        "predict_start",
        fresh_start()
        | first
        | ({} if eq.discrete and not model.strides else {"halvings": 0, "sampled": 0})
        | {
            "end_t": m["t"],
            "end_x": m["x"],
            "holds": 0,
            "h": first_step,
        },
        "plan_sample" if plan else _next_sample(m, robust, None),
    )
    if robust:
        robust.write(completed=int(Ending.COMPLETED), violated=int(Ending.VIOLATED))


def _next_sample(m: Program, robust: RobustPrediction | None, plan: Following | None) -> str | Jump:
    """To the next sample. A plan first moves the reference, and a tube is first widened."""
    if robust:
        return "plan_sample" if plan else "robust_sample"
    if plan:
        return m.branch((plan.is_under_way, "plan_sample"), otherwise=_next_hold(m))
    if "next_look" in m.spans:
        due = all_of(m["stop_in_terminal_set"], m["holds"] >= m["next_look"])
        return m.branch((due, "predict_look"), otherwise=_next_hold(m))
    return _next_hold(m)


def _next_hold(m: Program) -> str:
    return "predict_gate" if "gate_holds" in m.spans else "predict_sample"


def _ending(
    m: Program, model: PredictionModel, at: Point, lowest: Expression, finished: Expression
) -> Expression:
    broken = least(lowest - m["floor"]) < 0
    outside = any_of(m["found_event"], least(model.equations.domain(*at)) <= 0)
    entered = all_of(m["stop_in_terminal_set"], model.lyapunov(*at) <= m["level"])
    return first_of(
        (negation(finite(ca.vertcat(at.x, at.z))), Ending.FAILED),
        (outside, Ending.LEFT_DOMAIN),
        (all_of(broken, any_of(m["stop_on_violation"], finished, entered)), Ending.VIOLATED),
        (any_of(m["stuck"], all_of(m["unproved"], negation(broken))), Ending.FAILED),
        (entered, Ending.ENTERED),
        (finished, Ending.COMPLETED),
        (m["holds"] >= m["max_steps"], Ending.FAILED),
        otherwise=Ending.RUNNING,
    )


def _checked(
    m: Program, model: PredictionModel, horizon: Expression, at: Point, lowest: Expression
) -> dict[str, Expression]:
    """What to record at a point of a prediction that runs until the time `horizon`."""
    ending = _ending(m, model, at, lowest, at.t >= horizon)
    return {"ending": ending, "end_value": model.lyapunov(*at)}


def _write_stepper(
    m: Program,
    model: PredictionModel,
    at: Point,
    halvings: Expression,
    restored: int,
    kind: type[Stepper] = Stepper,
    **choices: Any,
) -> ShortPath:
    eq = model.equations
    watch = Watch(
        margins=model.margins,
        tolerances=ca.SX(ca.DM(model.tolerances)),
        measure=all_of(model.measures, negation(m["stop_on_violation"])),
        events=[Event(lambda point: least(eq.domain(*point)), ABOVE_ZERO)],
        most_halvings=halvings,
        halvings_restored=restored,
        bound_required=True,
    )
    names, exported = ("end_t", "end_x", "end_z"), eq.sampled or bool(model.strides)
    stepper = kind(
        program=m, equations=eq, at=at, names=names, watch=watch, exported=exported, **choices
    )
    return ShortPath(stepper, stepper.write())


def _tightened(m: Program, tolerance: Expression) -> Expression:
    return ca.fmax(ca.if_else(m["tight"], tolerance * TIGHTER, tolerance), m["finest_tolerance"])


def _write_sampled(
    m: Program,
    model: PredictionModel,
    at: Point,
    row: Callable[[Expression], dict[str, Expression]],
    robust: RobustPrediction | None,
    plan: Following | None,
) -> None:
    """Sample the law, check that point, and hold the command. The last point is not held."""
    eq, inputs = model.equations, at.u.numel()
    # A law's guard has integrated the hold already, which will do if no margin is followed.
    by_guard = model.substeps == 1 and not (model.margins.numel_out(0) or plan)
    guarded = eq.guarded(*at) if eq.guarded and by_guard else None
    fresh = eq.sample(at) if guarded is None else at._replace(u=guarded[:inputs])
    fresh = fresh._replace(u=plan.command(fresh.u)) if plan else fresh
    fresh = at if robust else fresh  # whose command is known already
    period = eq.period(*fresh)
    values = note_margins(m, at.t, margins := model.margins(*fresh))
    # The short path may have seen this sample already, and it keeps no times.
    values["lowest_t"] = ca.if_else(margins > m["lowest"], m["lowest_t"], at.t)
    ending = _ending(m, model, fresh, values["lowest"], (m["holds"] + 1e-6) * period >= m["span"])
    values |= {"ending": ending, "end_value": model.lyapunov(*fresh), "holds": m["holds"] + 1}
    running, next_sample = ending == 0, m["t"] + (m["holds"] + 1) * period

    known = ca.SX(0)  # whether the end of the hold is known with no call of the stepper
    if eq.discrete or guarded is not None:
        path = ca.vertsplit(
            eq.advance(*fresh) if guarded is None else guarded[inputs:], at.x.numel()
        )
        known = all_of(running, eq.discrete or _inside_domain(eq, fresh, next_sample, path))
        after = {"end_t": next_sample, "end_x": path[-1], "end_z": eq.update(*fresh)}
        values |= {name: ca.if_else(known, value, m[name]) for name, value in after.items()}
    if eq.discrete:
        again = m.branch((running, _next_sample(m, robust, plan)), otherwise=m.RETURN)
        # On returning, put the row of the present time back in force.
        m.block("predict_sample", values, again, load=row(ca.if_else(running, next_sample, m["t"])))
        return

    m.declare(next_z=("the law's memory from its next sample on", at.z.numel()))
    values |= {"end_u": fresh.u, "next_z": eq.update(*fresh), "next_sample": next_sample}
    then = "robust_stepped" if robust else "predict_stepped"
    if eq.arrival and not robust:  # whose own legs end there
        values["next_sample"], then = next_sample - (1 - eq.arrival) * period, "predict_arrival"
    holds = ca.ceil(ca.fmax(m["span"], m["whole_span"]) / eq.period(*at) - 1e-6)
    holds *= model.robust.legs if model.robust else 1
    tolerance = ca.fmax(m["tolerance"], _STIFF_TOLERANCE) if model.stiff else _CLASSICAL_TOLERANCE
    short = _write_stepper(
        m,
        model,
        at,
        method="rodas4" if model.stiff else "rk4",
        until=robust.until(m["next_sample"]) if robust else m["next_sample"],
        tolerance=_tightened(m, tolerance),
        most_steps=model.most_steps(holds),
        longest_step=ca.inf if model.stiff else eq.period(*at) / model.substeps,
        halvings=model.most_halvings(holds),
        restored=0,
    )
    step = "step"
    if not (model.stiff or robust or guarded is not None):
        whole = model.substeps == 1 and not eq.arrival
        entered = all_of(m["stop_in_terminal_set"], model.lyapunov(*fresh) <= m["level"])
        look = m["next_look"] + 1 if model.safe_set else m["holds"] + 1
        until = ca.if_else(m["stop_in_terminal_set"], look, ca.inf)
        until = ca.if_else(plan.is_under_way, m["holds"] + 1, until) if plan else until
        onward = partial(_next_sample, m, None, plan)
        if not (whole and short.write_holds(fresh, entered, until, onward)):
            step = "predict_steps" if short.write_steps() else "step"
    if then == "predict_arrival":
        _write_arrival(m, model, at, step)
    jump = m.branch((known, "predict_sample"), (running, m.call(step, then)), otherwise=m.RETURN)
    m.block("predict_sample", values, jump)
    m.block("predict_stepped", {"end_z": m["next_z"]}, _next_sample(m, robust, plan))


def _write_arrival(m: Program, model: PredictionModel, at: Point, step: str) -> None:
    """A delayed command arrives, and acts for the rest of the hold."""
    later, period = model.equations.legs(at)[-1][1], model.equations.period(*at)
    values = {"end_z": later.z, "next_sample": m["t"] + m["holds"] * period}
    goes_on = all_of(m["landed"], negation(m["found_event"]))
    m.block(
        "predict_arrival",
        values | note_margins(m, at.t, model.margins(*later)),
        m.branch((goes_on, m.call(step, then="predict_stepped")), otherwise="predict_stepped"),
    )


def _inside_domain(
    eq: Equations, at: Point, until: Expression, path: list[Expression]
) -> Expression:
    """Whether one plain bound shows that a hold stays in the domain. `path` is from the guard."""
    t, x = ca.SX.sym("t"), ca.SX.sym("x", at.x.numel())
    domain = Enclosable([least(eq.domain(*at._replace(t=t, x=x)))], t, x)
    return domain.over([0], (at.t, until), [at.x, *path])[0].value.lo > 0


def _write_strides(m: Program, model: PredictionModel, strides: Strides, at: Point) -> Expression:
    """Stride from the first sample to the horizon. It returns the length of the first stride."""
    eq = strides.equations
    m.declare(
        radii=(
            "how far each part of the margins may be from the curve",
            strides.slopes.size1_out(0),
        ),
        ripple_gain="what the estimate of that is multiplied by",
        first_stride="the seconds to try first",
    )
    model = replace(model, equations=eq, margins=strides.margins)
    at = at._replace(p=ca.vertcat(at.p, m["radii"]))
    horizon, closed = m["t"] + m["span"], eq.closed(at)
    checked = partial(_checked, m, model, horizon)

    # The first sample lies on the curve exactly.
    exact = closed._replace(p=ca.substitute(at.p, m["radii"], 0 * m["radii"]))
    values = note_margins(m, at.t, model.margins(*exact))
    values |= checked(exact, values["lowest"])
    step = m.call("step", then="predict_stepped")
    m.block("predict_sample", values, m.branch((values["ending"] == 0, step), otherwise=m.RETURN))
    holds = ca.ceil(m["span"] / eq.period(*at) - 1e-6)
    _write_stepper(
        m,
        model,
        at,
        kind=StridingStepper,
        strides=strides,
        method="rk4",
        until=horizon,
        tolerance=_tightened(m, _CLASSICAL_TOLERANCE),
        most_steps=model.most_steps(holds),
        stop=lambda point, lowest: checked(point, lowest)["ending"],
        halvings=model.most_halvings(holds),
        restored=0,
    )
    m.block("predict_stepped", checked(closed, m["lowest"]), m.RETURN)
    return m["first_stride"]


def _write_continuous(
    m: Program,
    model: PredictionModel,
    at: Point,
    robust: RobustPrediction | None,
    plan: Following | None,
) -> None:
    """Integrate from one update of the law's memory to the next, or to the horizon."""
    eq = model.equations
    horizon, closed = m["t"] + m["span"], eq.closed(at)
    checked = partial(_checked, m, model, horizon)

    updated = eq.updated_if_due(at)
    values = note_margins(m, at.t, model.margins(*updated))
    values |= checked(updated, values["lowest"])
    step = m.call("step", then="predict_stepped")
    m.block(
        "predict_sample",
        values | {"end_z": updated.z, "next_sample": eq.next_sample(at)},
        m.branch((values["ending"] == 0, step), otherwise="predict_end"),
    )
    until = ca.fmin(horizon, m["next_sample"])
    until = plan.until(until) if plan else until
    _write_stepper(
        m,
        model,
        at,
        method=model.method,
        until=robust.until(until) if robust else until,
        tolerance=_tightened(m, m["tolerance"]),
        most_steps=m["max_steps"],
        stop=lambda point, lowest: checked(point, lowest)["ending"],
        halvings=4000,
        restored=64,
    )
    values = checked(closed, m["lowest"])
    jump = m.branch((values["ending"] == 0, _next_sample(m, robust, plan)), otherwise="predict_end")
    m.block("predict_stepped", values, jump)
    again = all_of(m["ending"] == int(Ending.FAILED), negation(m["tight"]))
    m.block("predict_end", {"tight": 1}, m.branch((again, "predict_start"), otherwise=m.RETURN))
