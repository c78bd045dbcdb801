"""The Program that simulates a run: the true plant, with the controller's law inside it.

Its entry "run" stands for this Python:

    while the run is not over:
        if the controller has something to do:
            make its calls                     # "act", in control_computer.py
        if the law is due:
            sample it                          # "sample"
        check the margins and the ways to end  # "observe"
        if an output sample is due:
            record a row                       # "record"
        step to the next sample, output time, row of noise or event

It pauses when its table of rows is full, and when it needs the governor. The table holds the
recorded rows, the schedule, the noise and then the events.
"""

from enum import IntEnum

import casadi as ca

from ..engine.code import compiled
from ..engine.flow import Flow
from ..engine.integrators import Method
from ..engine.program import Program
from ..engine.stepper import Stepper, declare_stepper, note_margins
from ..engine.watch import ABOVE_ZERO, Event, Watch
from ..loop.equations import finite, least
from ..loop.logic import all_of, any_of, first_of, negation
from ..loop.signals import Expression
from ..loop.tracing import Point
from ..loop.true_loop import TrueEquations
from ..runtime.law import LawModel
from .control_computer import ControlComputer, is_due
from .map_ranges import map_arguments

ROWS = 1024  # recorded before the caller must empty the table
EVENTS = ("the arrival test", "the model's domain", "the law's trigger")


class StopReason(IntEnum):
    """Why a run is over. The loop's boundaries are numbered from BOUNDARY on."""

    RUNNING = 0
    TIME = 1
    ARRIVED = 2
    STUCK = 3
    NOT_FINITE = 4
    UNBOUNDED = 5
    NO_START = 6
    BOUNDARY = 7


@compiled
def simulator_program(
    true: TrueEquations, law: LawModel, measured: tuple[int, ...], method: Method, with_truth: bool
) -> Program:
    """`measured` are the entries of p that the events set."""
    m = Flow()
    _declare(m, true)
    p = ca.vertcat(m["p"], m["acting"], m["noise"], m["scheduled"])
    at = Point(m["t"], m["x"], m["z"], m["r"], m["target"], m["u"], p)
    _write_sampling(m, true, at, ControlComputer(m, true, law, measured, at))
    _write_observation(m, true, true.loop.closed(at), with_truth)
    if true.loop.discrete:
        _write_discrete_step(m, true, at)
    else:
        _write_integration(m, true, at, method)
    return m.finished()


def _declare(m: Program, true: TrueEquations) -> None:
    eq, n, delay = true.loop, true.loop.sizes, true.dead_time
    acting = delay.inputs if delay else 0
    m.declare(
        t="the time",
        x=("the true state", n["x"]),
        z=("the law's memory", n["z"]),
        next_z=("the law's memory from its next sample on", n["z"]),
        r=("the reference in force", n["r"]),
        target=("the reference that is asked for", n["r"]),
        u=("the command that is held", n["u"]),
        p=("the parameters", n["p"] - eq.scheduled - true.noisy - acting),
        acting=("under a dead time, the input that acts on the plant", acting),
        on_way=("the commands that follow it, latest first", delay.size if delay else 0),
        arrives_at="when the last of those arrives, if that is within this hold; or else infinity",
        noise=("the row of noise in force", true.noisy),
        noise_at="where the noise begins in the table",
        noise_rows="how many rows the noise has",
        noise_period="how long each row of noise lasts",
        scheduled=("the row of the schedule in force", eq.scheduled),
        schedule_at="where the schedule begins in the table",
        schedule_rows="how many rows the schedule has",
        duration="when the run ends",
        stop_time="when the controller next has something to do, beside sampling the law",
        next_sample="when the law is next sampled or updated",
        next_output="when the next row is recorded",
        output_step="the time between rows",
        state_bound=("the size of each state beyond which the run has diverged", n["x"]),
        totals=("the accumulated outputs", eq.accumulated.numel_out(0)),
        sensed=("the state as the controller sees it", true.sense.numel_out(0)),
        margins=("each constraint's margin now", eq.margins.numel_out(0)),
        arrived="whether the arrival test holds",
        arrived_at="when the arrival test last began to hold",
        stop_on_arrival="whether arriving now ends the run",
        faulty_law="whether the law gave a result that is not finite",
        stop_reason="a StopReason",
        rows="how many rows the table holds",
        record_samples="whether each sample of the law wants a row",
        row_wanted="whether to record a row now, although none is due",
    )
    declare_stepper(m, eq, eq.margins.numel_out(0))


def _periods_in(t: Expression, period: Expression) -> Expression:
    return ca.floor(t / period * (1 + 1e-12))


def _write_sampling(m: Flow, true: TrueEquations, at: Point, computer: ControlComputer) -> None:
    eq = true.loop
    tables = {}
    if true.noisy:
        row = ca.fmod(_periods_in(at.t, m["noise_period"]), m["noise_rows"])
        tables["noise"] = m["noise_at"] + row * true.noisy
    if eq.scheduled:
        row = ca.fmod(_periods_in(at.t, eq.period(*at)), m["schedule_rows"])
        tables["scheduled"] = m["schedule_at"] + row * eq.scheduled

    with m.entry("run", then="simulate"):
        m.load(**tables)
        m.set(z=eq.fresh_memory(at))
        m.set(next_z=m["z"], arrives_at=ca.inf)
        if true.dead_time and true.first_input:
            m.set(acting=true.first_input(*at))
            m.set(on_way=ca.repmat(m["acting"], true.dead_time.samples))
    due = is_due(at.t, m["next_sample"])
    acts = all_of(is_due(at.t, m["stop_time"]), m["stop_reason"] == 0)
    m.block(
        "simulate",
        {"z": ca.if_else(due, m["next_z"], at.z)} | _arrival(m, true) if eq.sampled else {},
        m.branch((acts, "act"), (due, "sample"), otherwise="observe"),
        load=tables,
    )
    with m.entry("act", then="simulate"):
        computer.act(StopReason.TIME, StopReason.NO_START)
    with m.entry("sample", then="observe"):
        if eq.sampled:
            computer.sample()
            _send(m, true, at)
            m.set(row_wanted=any_of(m["row_wanted"], m["record_samples"]))
        else:
            fresh = eq.sample(at)
            m.set(u=fresh.u, z=eq.update(*fresh), next_sample=eq.next_sample(fresh))
    with m.entry("sense"):
        m.set(sensed=true.sense(*at))
        computer.law.estimate()


def _send(m: Flow, true: TrueEquations, at: Point) -> None:
    """Put the command on its way. The plant has these itself, whatever the controller remembers."""
    if delay := true.dead_time:
        queue = ca.vertcat(at.u, m["on_way"])
        arrival = at.t + delay.fraction * (m["next_sample"] - at.t) if delay.fraction else ca.inf
        m.set(acting=delay.acting(queue), on_way=queue[: delay.size, 0], arrives_at=arrival)


def _arrival(m: Program, true: TrueEquations) -> dict[str, Expression]:
    if not (true.dead_time and true.dead_time.fraction):
        return {}
    due = is_due(m["t"], m["arrives_at"])
    return {
        "acting": ca.if_else(due, true.dead_time.acting(m["on_way"]), m["acting"]),
        "arrives_at": ca.if_else(due, ca.inf, m["arrives_at"]),
    }


def _write_observation(m: Program, true: TrueEquations, at: Point, with_truth: bool) -> None:
    eq = true.loop
    margins, arrived = eq.margins(*at), true.arrival(*at) >= 0
    edges = enumerate(eq.domain(*at).nonzeros())
    reason = first_of(
        (m["stop_reason"] == int(StopReason.NO_START), StopReason.NO_START),
        (negation(finite(ca.vertcat(at.x, at.z))), StopReason.NOT_FINITE),
        *((edge <= 0, StopReason.BOUNDARY + index) for index, edge in edges),
        (any_of(m["faulty_law"], negation(finite(at.u))), StopReason.NOT_FINITE),
        (negation(m["next_sample"] > at.t), StopReason.NOT_FINITE),
        (_unbounded(m, at), StopReason.UNBOUNDED),
        (all_of(arrived, m["stop_on_arrival"], m["stop_reason"] == 0), StopReason.ARRIVED),
        otherwise=m["stop_reason"],
    )
    wanted = any_of(is_due(at.t, m["next_output"]), m["row_wanted"], reason)
    step, read = m.call("step", then="stepped"), map_arguments(eq)[0](*at)
    m.declare(
        maps_least=("the least that each argument of each Map has been", read.numel()),
        maps_most=("and the greatest", read.numel()),
    )
    m.block(
        "observe",
        note_margins(m, at.t, margins)
        | {
            "margins": margins,
            "maps_least": ca.fmin(m["maps_least"], read),
            "maps_most": ca.fmax(m["maps_most"], read),
            "arrived": arrived,
            "arrived_at": ca.if_else(m["arrived"], m["arrived_at"], at.t),
            "stop_reason": reason,
        },
        m.branch((wanted, "record"), otherwise=step),
    )

    row = [at.t, true.observe(*at), at.u, at.r, at.z, eq.outputs(*at), m["totals"], m["margins"]]
    row += [true.applied(*at)] * bool(with_truth or true.dead_time) + [at.x] * with_truth
    values = ca.vertcat(*row)
    m.declare(row=("the row that is being recorded", values.numel()))
    m.block(
        "record",
        {
            "row": values,
            "rows": m["rows"] + 1,
            "next_output": (_periods_in(at.t, m["output_step"]) + 1) * m["output_step"],
            "row_wanted": 0,
            "coarsening": 0,
            "steps": 0,
        },
        m.branch((m["stop_reason"], m.STOP), (m["rows"] + 1 >= ROWS, "full"), otherwise=step),
        store={"row": m["rows"] * values.numel()},
    )
    m.block("full", {}, step, pause=True)


def _unbounded(m: Program, at: Point) -> Expression:
    return least(m["state_bound"] - ca.fabs(at.x)) < 0


def _write_discrete_step(m: Program, true: TrueEquations, at: Point) -> None:
    eq = true.loop
    totals = m["totals"] + eq.accumulated(*at)
    m.block("step", {"t": m["next_sample"], "x": eq.advance(*at), "totals": totals}, m.RETURN)
    m.block("stepped", {"all_steps": m["all_steps"] + 1}, "simulate")


def _write_integration(m: Program, true: TrueEquations, at: Point, method: Method) -> None:
    eq = true.loop
    until = ca.fmin(ca.fmin(m["stop_time"], m["next_sample"]), m["next_output"])
    if true.dead_time:
        until = ca.fmin(until, m["arrives_at"])
    if true.noisy:
        until = ca.fmin(until, (_periods_in(at.t, m["noise_period"]) + 1) * m["noise_period"])

    def triggered(point: Point) -> Expression:
        return eq.trigger(*point) < 0 if eq.trigger else 0

    # In the order of EVENTS. The arrival test may cease to hold, as well as begin to.
    side, goal = ca.if_else(m["arrived"], 1, -1), ca.if_else(m["arrived"], 0, ABOVE_ZERO)
    events = [
        Event(lambda point: side * true.arrival(*point), goal),
        Event(lambda point: least(eq.domain(*point)), ABOVE_ZERO),
        Event(lambda point: eq.trigger(*point) if eq.trigger else ca.SX(1)),
    ]
    Stepper(
        program=m,
        equations=eq,
        method=method,
        at=at,
        names=("t", "x", "z"),
        until=until,
        tolerance=m["tolerance"],
        most_steps=m["max_steps"],
        integrals="totals",
        stop=lambda point, _: _unbounded(m, point),
        watch=Watch(
            margins=eq.margins,
            tolerances=-m["floor"],
            measure=True,
            events=events,
            most_halvings=4000,
            halvings_restored=64,
            bound_required=False,
        ),
        resolution=1e-8 * m["output_step"] + 1e-13 * at.t,
    ).write()
    m.block(
        "stepped",
        {
            "next_sample": first_of((triggered(eq.closed(at)), at.t), otherwise=m["next_sample"]),
            # With a variable hold, reset the step count only at an output sample. Otherwise ever
            # shorter holds would never reach `max_steps`.
            "steps": ca.if_else(all_of(m["landed"], eq.constant_period), 0, m["steps"]),
            "stop_reason": first_of((m["stuck"], StopReason.STUCK), otherwise=0),
        },
        "simulate",
    )
