"""The Program that flies a loop between two updates of its governor."""

from enum import IntEnum

import casadi as ca

from ..engine.integrators import Method, adaptive_step, deepest_dip
from ..engine.machine import compiled
from ..engine.program import STOP, Program
from ..loop.equations import finite, least
from ..loop.signals import Expression
from ..loop.tracing import Point
from ..loop.true_loop import FlownEquations

ROWS = 1024  # recorded before the caller must empty the table


class End(IntEnum):
    """Why a flight is over. The loop's boundaries are numbered from BOUNDARY on."""

    NOT_YET = 0
    TIME = 1
    ARRIVED = 2
    STUCK = 3
    NOT_FINITE = 4
    UNBOUNDED = 5
    BOUNDARY = 6


@compiled
def flight_program(flown: FlownEquations, method: Method, with_truth: bool) -> Program:
    """Blocks for the caller: "begin", "retarget", "fly" (until `stop_time`) and "close".

    Steps end on every sample, output time and row of noise, and on each event, which is found by
    halving. The table holds the recorded rows, then the schedule, then the noise.
    """
    eq, m = flown.loop, Program()
    n, limits, totals = eq.sizes, eq.margins.numel_out(0), eq.accumulated.numel_out(0)
    m.declare(t=1, x=n["x"], z=n["z"], next_z=n["z"], r=n["r"], target=n["r"], u=n["u"])
    m.declare(p=n["p"] - eq.scheduled - flown.noisy, noise=flown.noisy, scheduled=eq.scheduled)
    m.declare(noise_at=1, noise_rows=1, noise_period=1, schedule_at=1, schedule_rows=1)
    m.declare(stop_time=1, next_sample=1, next_output=1, output_step=1, event_by=1)
    m.declare(scale=n["x"] + n["z"] * bool(eq.memory_rate), bound=n["x"], tolerance=1, max_steps=1)
    m.declare(
        h=1,
        rejected=1,
        blur=1,
        steps=1,
        all_steps=1,
        totals=totals,
        sensed=flown.sense.numel_out(0),
    )
    m.declare(margins=limits, worst=limits, worst_time=limits)
    m.declare(inside=1, entered_at=1, stop_inside=1, end=1, rows=1, row_wanted=1)
    p = ca.vertcat(m["p"], m["noise"], m["scheduled"])
    at = Point(m["t"], m["x"], m["z"], m["r"], m["target"], m["u"], p)

    _write_timing(m, flown, at)
    _write_observation(m, flown, eq.closed(at), with_truth)
    if eq.discrete:
        m.block(
            "step",
            {
                "t": m["next_sample"],
                "x": eq.advance(*at),
                "totals": m["totals"] + eq.accumulated(*at),
                "all_steps": m["all_steps"] + 1,
            },
            "fly",
        )
    else:
        _write_adaptive_step(m, flown, at, method)
    return m


def _due(t: Expression, when: Expression) -> Expression:
    return t >= when * (1 - 1e-13)


def _count(t: Expression, period: Expression) -> Expression:
    return ca.floor(t / period * (1 + 1e-12))


def _write_timing(m: Program, flown: FlownEquations, at: Point) -> None:
    eq = flown.loop
    tables = {}
    if flown.noisy:
        row = ca.fmod(_count(at.t, m["noise_period"]), m["noise_rows"])
        tables["noise"] = m["noise_at"] + row * flown.noisy
    if eq.scheduled:
        row = ca.fmod(_count(at.t, eq.period(*at)), m["schedule_rows"])
        tables["scheduled"] = m["schedule_at"] + row * eq.scheduled

    m.block("begin", {}, "initialise", load=tables)
    z = eq.fresh_memory(at)
    m.block("initialise", {"z": z, "next_z": z}, "sense")
    m.block("sense", {"sensed": flown.sense(*at)}, STOP)
    later = at._replace(z=m["next_z"])
    m.block("retarget", {"z": eq.retarget(*at), "next_z": eq.retarget(*later)}, STOP)
    m.block("close", {"end": int(End.TIME)}, "fly")

    due = _due(at.t, m["next_sample"])
    m.block(
        "fly",
        {"z": ca.if_else(due, m["next_z"], at.z)} if eq.sampled else {},
        m.branch(
            (_due(at.t, m["stop_time"]) * (m["end"] == 0), "sense"),
            (due, "sample"),
            otherwise="observe",
        ),
        load=tables,
    )
    fresh = eq.sample(at)
    m.block(
        "sample",
        {
            "u": fresh.u,
            "next_z" if eq.sampled else "z": eq.update(*fresh),
            "next_sample": eq.next_sample(fresh),
        },
        "observe",
    )


def _lowered(m: Program, samples: list[tuple[Expression, Expression]]) -> dict[str, Expression]:
    """The worst margins and their times, after the given (time, margins) samples."""
    worst, when = m["worst"], m["worst_time"]
    for t, margins in samples:
        worst, when = ca.fmin(worst, margins), ca.if_else(margins < worst, t, when)
    return {"worst": worst, "worst_time": when}


def _write_observation(m: Program, flown: FlownEquations, at: Point, with_truth: bool) -> None:
    eq = flown.loop
    margins, inside = eq.margins(*at), flown.arrival(*at) >= 0
    end = ca.if_else(inside * m["stop_inside"] * (m["end"] == 0), int(End.ARRIVED), m["end"])
    end = ca.if_else(least(m["bound"] - ca.fabs(at.x)) < 0, int(End.UNBOUNDED), end)
    end = ca.if_else(finite(at.u) * (m["next_sample"] > at.t), end, int(End.NOT_FINITE))
    for index, margin in reversed(list(enumerate(ca.vertsplit(eq.domain(*at))))):
        end = ca.if_else(margin <= 0, End.BOUNDARY + index, end)
    end = ca.if_else(finite(ca.vertcat(at.x, at.z)), end, int(End.NOT_FINITE))
    wanted = _due(at.t, m["next_output"]) + m["row_wanted"] + end
    m.block(
        "observe",
        _lowered(m, [(at.t, margins)])
        | {
            "margins": margins,
            "inside": inside,
            "entered_at": ca.if_else(m["inside"], m["entered_at"], at.t),
            "end": end,
        },
        m.branch((wanted, "record"), otherwise="step"),
    )

    row = [at.t, flown.observe(*at), at.u, at.r, at.z, eq.outputs(*at), m["totals"], m["margins"]]
    values = ca.vertcat(*row, *([flown.applied(*at), at.x] if with_truth else []))
    m.declare(row=values.numel())
    m.block(
        "record",
        {
            "row": values,
            "rows": m["rows"] + 1,
            "next_output": (_count(at.t, m["output_step"]) + 1) * m["output_step"],
            "row_wanted": 0,
            "blur": 0,
            "steps": 0,
        },
        m.branch((m["end"], STOP), (m["rows"] + 1 >= ROWS, "full"), otherwise="step"),
        store={"row": m["rows"] * values.numel()},
    )
    m.block("full", {}, "step", pause=True)


def _write_adaptive_step(m: Program, flown: FlownEquations, at: Point, method: Method) -> None:
    eq = flown.loop
    until = ca.fmin(ca.fmin(m["stop_time"], m["next_sample"]), m["next_output"])
    if flown.noisy:
        until = ca.fmin(until, (_count(at.t, m["noise_period"]) + 1) * m["noise_period"])
    # Steps may be too short to change the state at all, so each miss of an event coarsens them.
    resolution = (1e-8 * m["output_step"] + 1e-13 * at.t) * (1 + m["blur"])
    wish = ca.fmin(m["h"], ca.fmax((m["event_by"] - at.t) / 2, resolution / 2))
    lands = at.t + 1.01 * wish >= until
    h = ca.if_else(lands, until - at.t, wish)

    def rate(t: Expression, y: Expression) -> Expression:
        point = eq.moved(at, t, y)
        return ca.vertcat(eq.rates(point), eq.accumulated(*point))

    y = ca.vertcat(eq.integrated(at), m["totals"])
    scale = ca.vertcat(m["scale"], ca.SX.ones(m["totals"].numel()))
    step = adaptive_step(method, rate, at.t, y, h, m["tolerance"] * ca.fmax(scale, ca.fabs(y)))
    end = eq.moved(at, ca.if_else(lands, until, at.t + h), step.y)
    middle = eq.moved(at, at.t + h / 2, step.inside(0.5))
    margins = [(point.t, eq.margins(*point)) for point in (middle, end)]
    s = deepest_dip(m["margins"], margins[0][1], margins[1][1], m["worst"])
    dip = eq.moved(at, at.t + s * h, step.inside(s))

    def triggered(point: Point) -> Expression:
        return eq.trigger(*point) < 0 if eq.trigger else 0

    def event(point: Point) -> Expression:
        outside = (least(eq.domain(*point)) <= 0) + (least(m["bound"] - ca.fabs(point.x)) < 0)
        return outside + triggered(point) + ((flown.arrival(*point) >= 0) != m["inside"])

    accurate, early = step.error <= 1, event(middle)
    happened = accurate * (early + event(end) > 0)
    overshot = happened * (h > resolution)
    accepted = accurate * ca.logic_not(overshot)
    ahead = ca.if_else(accepted * (happened + (end.t >= m["event_by"])), ca.inf, m["event_by"])
    missed = accepted * ca.logic_not(happened) * (end.t >= m["event_by"])
    stuck = ca.logic_or(m["steps"] >= m["max_steps"], ca.logic_not(accurate) * (at.t + h <= at.t))
    taken = {"t": end.t, "x": end.x, "z": end.z, "margins": margins[1][1]}
    taken["totals"] = ca.vertsplit(step.y, [0, m["scale"].numel(), y.numel()])[1]
    taken |= _lowered(m, [*margins, (dip.t, eq.margins(*dip))])
    if eq.trigger:
        taken["next_sample"] = ca.if_else(triggered(end), end.t, m["next_sample"])
    shortened = accurate * (h < m["h"])  # by something other than the error
    m.block(
        "step",
        {name: ca.if_else(accepted, value, m[name]) for name, value in taken.items()}
        | {
            "event_by": ca.if_else(overshot, ca.if_else(early, middle.t, end.t), ahead),
            "h": ca.fmax(h * step.growth(m["rejected"]), shortened * m["h"]),
            "blur": ca.if_else(accepted * happened, 0, m["blur"] + missed * 3 * (1 + m["blur"])),
            "rejected": ca.logic_not(accurate),
            # A hold that varies may shrink without end, so only a record renews its budget.
            "steps": ca.if_else(accepted * lands * eq.steady, 0, m["steps"] + 1),
            "all_steps": m["all_steps"] + 1,
            "end": stuck * int(End.STUCK),
        },
        m.branch((stuck + accepted * (lands + happened), "fly"), otherwise="step"),
    )
