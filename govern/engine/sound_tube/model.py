"""A loop as a sound tube sees it: a map at each sample, and a rate between samples.

The tube follows y: those entries of the state and the law's memory that change, and that can reach
a limit. Through a hold it also carries what is held: the command, and the memory in force.
"""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...loop.closed_loop import ClosedLoop, once
from ...loop.graph import Graph
from ...loop.running import reduction
from ...loop.signals import Expression
from ...loop.tracing import Point
from ...loop.uncertainty import Bounds, as_sensed, with_entries
from ..range_rules import has_rule

# The code of one step grows with the cube of the rows of y, and with their product by the formulas.
MOST_ROWS, _MOST_OPERATIONS = 16, 30_000


class NoCertificateError(Exception):
    """No sound tube can be found. The message is a clause that says why."""


@dataclass(frozen=True, eq=False)
class TubeModel:
    """`fixed` is the law's memory (for the entries that never change), the reference and p.

    For a safety filter, `fixed` goes on with whether a command is given in place of the law's, and
    that command. If a delayed command arrives within a hold, it ends with whether it has.

    `seen` holds the entries `sensed` of y, as the law sees them. `values` are those of the unknown
    constants, the varying parameters, the noise of any sensors, and the error in the input that is
    `assumed`. The `margins` are the enforced ones, and then those of the domain. One of the two
    Functions works each out, and the other gives infinity.
    """

    rows: tuple[int, ...]  # the places of y in the state, followed by the memory
    sensed: tuple[int, ...]  # places in y
    values: int
    constants: int
    limits: int
    ridden: bool  # whether the law may ride a limit
    sample: ca.Function | None  # (y, seen, values, fixed, moved) -> y, held, margins
    flow: ca.Function | None  # (y, held, seen, values, fixed) -> the rate of y, margins
    retarget: ca.Function  # of `fixed`: that memory, once the reference has moved
    retargets: bool  # whether that may change any of the memory
    count: ca.Function | None  # and once its counters have counted a sample
    cycle: int  # the samples after which those repeat
    arrival: float  # as in `Equations`
    assumed: int  # the inputs, if those that were on their way at the start may be other than told
    projection: tuple[tuple[float, ...], ...]  # of y, at each sample, if some of it runs on
    states: int  # how many of the rows are of the state
    observe: ca.Function | None  # with sensors: (y, values, fixed) -> what is known, and the states
    first_estimate: ca.Function | None  # (x, values, r, p) -> how far the values move it
    first_input: ca.Function | None  # (x, the uncertain parameters, r, p) -> how far they move it
    known: tuple[int, ...]  # for each thing that is known, the row that it is, or estimates

    def projected(self, y: Expression) -> Expression:
        return _projected(self.projection, y)

    @property
    def held(self) -> int:
        return int(self.sample.numel_out(1)) if self.sample else 0


def _projected(projection: tuple[tuple[float, ...], ...], y: Expression) -> Expression:
    return ca.densify(ca.sparsify(ca.DM(projection)) @ y) if projection else y


def tube_model(loop: ClosedLoop, bounds: Bounds, filtered: bool = False) -> TubeModel:
    """It raises NoCertificateError for a loop that has none."""
    places = tuple((unknown.kind, unknown.place) for unknown in bounds.unknowns)
    key = "tube model", places, filtered
    found = once(loop, key, lambda: _model_or_reason(loop, bounds, filtered))
    if isinstance(found, str):
        raise NoCertificateError(found)
    return found


class _Hold(NamedTuple):
    """One hold of the whole loop, in the symbols of its scope and the first six of these."""

    seen: Expression
    values: Expression
    moved: Expression
    override: Expression
    late: Expression
    held: Expression  # the command, and then the memory in force
    sampled: Expression  # the values that the sample gives to those
    after: Expression  # the state and the memory, after the sample
    rate: Expression  # of the state and the memory
    at_sample: Expression  # the margins
    between: Expression
    retargeted: Expression  # the memory, if the reference has moved
    estimate: Expression


def _one_hold(loop: ClosedLoop, bounds: Bounds, frozen: list[int], filtered: bool) -> _Hold:
    """The law sees the sensed state and the nominal parameters. The plant and limits see the truth.

    At a sample the law takes in any move of the reference, gives its command, and works out its
    next memory. The plant then moves, by one step or at its rate. Outside the domain the law would
    give its safe command instead, so what it sees must stay inside that too.
    """
    eq, at = loop.equations, loop.scope.point
    states, inputs, moved = at.x.numel(), at.u.numel(), ca.SX.sym("moved")
    uncertain = [u.place for u in (*bounds.of_kind("constant"), *bounds.of_kind("varying"))]
    noisy, sensing = [unknown.place for unknown in bounds.of_kind("sensing")], _sensed(loop, bounds)
    sizes = len(uncertain), len(noisy) - len(sensing), _assumed(loop, bounds)
    values, seen = ca.SX.sym("values", sum(sizes)), ca.SX.sym("seen", len(sensing))
    parameters, noise, unsent = ca.vertsplit(values, np.cumsum([0, *sizes]).tolist())
    true, law = at._replace(p=with_entries(at.p, uncertain, parameters)), eq.law
    sensed = at._replace(x=with_entries(at.x, sensing, seen))
    if eq.sensing:
        sensed = as_sensed(eq.sensed(true)._replace(p=at.p), noisy, noise)

    retargeted = law.retarget(*sensed._replace(u=0))
    z = ca.if_else(moved, retargeted, at.z) if loop.law.retarget else at.z
    fresh = law.sample(sensed._replace(z=z))
    override = ca.SX.sym("override", filtered * (1 + inputs))
    if filtered:
        fresh = fresh._replace(u=ca.if_else(override[0], override[1:], fresh.u))
    held, sampled = ca.SX.sym("held", inputs + at.z.numel()), ca.vertcat(fresh.u, z)
    after = ca.vertcat(at.x, law.update(*fresh) if eq.timed or eq.sampled else z)

    feedback, late = law.sample(sensed), ca.SX.sym("late", int(bool(eq.arrival)))
    during = true._replace(u=feedback.u)
    if eq.sampled:
        in_force = with_entries(held[inputs:, 0], frozen, at.z[frozen, 0])
        during = true._replace(u=held[:inputs, 0], z=in_force)
    if delay := eq.dead_time:
        acting, later = (
            delay.acting(leg.z) for _, leg in (eq.legs(during)[0], eq.legs(during)[-1])
        )
        acting = (1 - late) * acting + late * later if eq.arrival else acting
        during = during._replace(
            z=delay.with_acting(during.z, acting + unsent if sizes[2] else acting)
        )
    memory_rate = law.memory_rate(*feedback) if law.memory_rate else ca.SX(at.z.numel(), 1)
    rate = ca.densify(ca.vertcat(eq.advance(*during), memory_rate))
    of_sample = ca.vertcat(held, at.z[frozen, 0]), ca.vertcat(sampled, z[frozen, 0])
    if eq.discrete:
        after[:states], rate = ca.substitute(rate[:states], *of_sample), 0 * rate

    between = ca.densify(ca.vertcat(loop.enforced(*during), eq.domain(*during)))
    at_sample = ca.substitute(between, *of_sample)
    changing = ca.vertcat(at.x, values[len(bounds.of_kind("constant")) :, 0])
    for k, changes in enumerate(ca.which_depends(between, changing, 1, True)):
        steady = eq.discrete or (eq.sampled and not changes)
        (between if steady else at_sample)[k] = ca.inf
    if bounds.unknowns or eq.sensing:
        edges = ca.densify(law.domain(*(fresh if eq.sampled else feedback)))
        unjudged = ca.SX.ones(edges.numel()) * ca.inf
        at_sample = ca.vertcat(at_sample, edges if eq.sampled else unjudged)
        between = ca.vertcat(between, unjudged if eq.sampled else edges)
    symbols, estimate = (seen, values, moved, override, late, held), eq.estimated(sensed).x
    return _Hold(*symbols, sampled, after, rate, at_sample, between, retargeted, estimate)


def _sensed(loop: ClosedLoop, bounds: Bounds) -> list[int]:
    """The states that the law sees with an error, if it sees them all."""
    return [] if loop.equations.sensing else [u.place for u in bounds.of_kind("sensing")]


def _assumed(loop: ClosedLoop, bounds: Bounds) -> int:
    delay = loop.equations.dead_time
    return delay.inputs if delay and (bounds.unknowns or loop.equations.sensing) else 0


def _model_or_reason(loop: ClosedLoop, bounds: Bounds, filtered: bool) -> TubeModel | str:
    eq, at, frozen = loop.equations, loop.scope.point, _frozen_memory(loop)
    hold, y = _one_hold(loop, bounds, frozen, filtered), ca.vertcat(at.x, at.z)
    sensing, counters, states = _sensed(loop, bounds), loop._running.counters, at.x.numel()
    if not (counters.periodic and counters.wraps) or min(counters.places, default=states) < states:
        return "the loop varies with a counter that is the plant's, or that does not wrap"
    changing = [k for k in range(y.numel()) if k - at.x.numel() not in frozen]

    # Beginning with the margins, gather the entries of y and of what is held that they depend on.
    rows, carried, count = list[int](), list[int](), -1
    while count < len(rows) + len(carried):
        count = len(rows) + len(carried)
        of_rows = (vector[rows, 0] for vector in (y, hold.after, hold.rate))
        used = ca.vertcat(hold.between, hold.at_sample, hold.sampled[carried, 0], *of_rows)
        read = {symbol.element_hash() for symbol in ca.symvar(used)}
        sensed = [k for j, k in enumerate(sensing) if _among(hold.seen[j], read)]
        rows = [k for k in changing if k in sensed or _among(y[k], read)]
        carried = [k for k in range(hold.held.numel()) if _among(hold.held[k], read)]

    readers = ca.vertcat(used, hold.retargeted[frozen, 0])
    ticking = [k - states for k in counters.places]
    stored = [k for k in frozen if k in ticking or ca.depends_on(readers, at.z[k])]
    moving = ca.vertcat(at.t, hold.seen, at.target, y[changing])
    if ca.depends_on(used, ca.vertcat(at.t, at.p[loop.p.size :, 0])):
        return "the loop varies with time"
    if ca.depends_on(used, at.target):
        return "the loop reads the target itself, and so changes with it"
    if ca.depends_on(hold.retargeted[stored, 0], moving):
        return "the law's retarget stores the state in a memory that then never fades"
    if not 0 < len(rows) <= MOST_ROWS:
        counted = ", with the commands of the input_delay," * bool(eq.dead_time)
        return f"{len(rows)} states{counted} reach a limit, and a sound tube takes 1 to {MOST_ROWS}"
    if ca.n_nodes(used) * len(rows) > _MOST_OPERATIONS:
        return "the loop's formulas are too long for a sound tube"
    if operation := _unbounded(used, ca.vertcat(y[rows], hold.held, hold.seen, hold.values)):
        return f"the loop holds {operation}, which has no interval form"

    kept = [j for j, k in enumerate(sensing) if k in rows]
    memory = ca.SX.sym("memory", at.z.numel())
    fixed = ca.vertcat(
        with_entries(memory, frozen, at.z[frozen, 0]),
        at.r,
        at.p[: loop.p.size, 0],
        hold.override,
        hold.late,
    )
    given, sensed = (hold.seen[kept, 0], hold.values, fixed), [rows.index(sensing[j]) for j in kept]
    directions = loop._running.directions[rows]
    matrix = reduction(directions, from_end=True)[0] if directions.any() else np.empty((0, 0))
    projection = tuple(map(tuple, matrix.tolist()))
    shift = _projected(projection, y[rows]) - y[rows]

    def shifted(values: Expression) -> Expression:
        before = ca.vertcat(y[rows], given[0])
        return ca.substitute(values, before, before + ca.vertcat(shift, shift[sensed, 0]))

    after, known = shifted(hold.after[rows]), _known(loop, hold, rows, fixed)
    results = [after, *map(shifted, (hold.sampled[carried, 0], hold.at_sample))]
    sample = [y[rows], *given, hold.moved], results
    tick = [fixed], [with_entries(fixed[: at.z.numel(), 0], ticking, eq.update(*at)[ticking, 0])]
    of_state = [k for k in rows if k < states]
    seen = ca.vertcat(ca.vertcat(hold.estimate, at.z)[known, 0], at.x[of_state, 0])
    observe = [y[rows], hold.values, fixed], [shifted(seen)]
    rate = hold.rate[rows]
    if directions.any() and {
        k + states - at.u.numel() for k in carried if k >= at.u.numel()
    }.isdisjoint(loop._running.differenced):
        # In a frame that turns with them, a fast shaft's angles sweep no more than a still one's.
        rate = _projected(tuple(map(tuple, reduction(directions)[0].tolist())), rate)
    flow = [y[rows], hold.held[carried, 0], *given], [rate, hold.between]
    estimate, told = _at_start(loop, bounds, hold.values, of_state)
    if estimate and (
        operation := _unbounded(estimate(*estimate.sx_in()), ca.vertcat(*estimate.sx_in()[:2]))
    ):
        return f"the first estimate holds {operation}, which has no interval form"
    retarget = [fixed], [with_entries(fixed[: at.z.numel(), 0], stored, hold.retargeted[stored, 0])]
    return TubeModel(
        rows=tuple(rows),
        sensed=tuple(sensed),
        values=hold.values.numel(),
        constants=len(bounds.of_kind("constant")),
        limits=len(loop.enforced_entries),
        ridden=any(limit.tolerance for limit in loop.enforced_entries),
        sample=ca.Function("sample", *sample)
        if eq.sampled or not ca.is_equal(after, y[rows])
        else None,
        flow=None if eq.discrete else ca.Function("flow", *flow),
        retarget=ca.Function("retarget", *retarget),
        retargets=bool(loop.law.retarget),
        count=ca.Function("count", *tick) if ticking else None,
        cycle=len(counters.cycle),
        arrival=eq.arrival,
        assumed=_assumed(loop, bounds),
        projection=projection,
        states=len(of_state),
        observe=ca.Function("observe", *observe) if eq.sensing and of_state else None,
        first_estimate=estimate,
        first_input=told,
        known=tuple(map(rows.index, known)),
    )


def _at_start(
    loop: ClosedLoop, bounds: Bounds, values: Expression, states: list[int]
) -> tuple[ca.Function | None, ca.Function | None]:
    """The model's `first_estimate` and `first_input`."""
    eq, own = loop.equations, loop.scope.point
    uncertain = [u.place for u in (*bounds.of_kind("constant"), *bounds.of_kind("varying"))]
    at = loop.point(x=own.x, r=own.r, target=own.r, p=own.p)
    true = at._replace(p=with_entries(at.p, uncertain, parameters := values[: len(uncertain), 0]))

    def function(given: Expression, value: Expression) -> ca.Function:
        return ca.Function("at_start", [at.x, given, at.r, at.p], [ca.densify(value)])

    def first(sensed: Point) -> Expression:
        return eq.estimated(sensed._replace(z=eq.law.fresh_memory(sensed))).x[states]

    estimate = told = None
    if eq.sensing and states:
        noisy = [unknown.place for unknown in bounds.of_kind("sensing")]
        noise = values[len(uncertain) : len(uncertain) + len(noisy), 0]
        sensed = as_sensed(eq.sensed(true)._replace(p=at.p), noisy, noise)
        estimate = function(values, first(sensed) - first(eq.sensed(at)))
    if eq.resting_input and uncertain:
        told = function(parameters, eq.resting_input(*true) - eq.resting_input(*at))
    return estimate, told


def _known(loop: ClosedLoop, hold: _Hold, rows: list[int], fixed: Expression) -> list[int]:
    """The memory, and those entries of the estimate that tell of the present sample too."""
    at = loop.scope.point
    y = ca.vertcat(at.x, at.z)
    plain = y[[k for k in rows if k not in loop._running.differenced], 0]
    allowed = {s.element_hash() for s in ca.symvar(ca.vertcat(plain, hold.values, fixed))}

    def tells(estimate: Expression) -> bool:
        within = all(_among(symbol, allowed) for symbol in ca.symvar(estimate))
        varying = ca.vertcat(plain, hold.values)
        return within and ca.depends_on(estimate, at.x) and not _unbounded(estimate, varying)

    states = [k for k in rows if k < at.x.numel() and k not in loop._running.differenced]
    return [k for k in rows if k >= at.x.numel()] + [k for k in states if tells(hold.estimate[k])]


def _among(symbol: Expression, hashes: set[int]) -> bool:
    return symbol.element_hash() in hashes


def _frozen_memory(loop: ClosedLoop) -> list[int]:
    """The entries that only a move of the reference can change, and any counters."""
    eq, at = loop.equations, loop.scope.point
    updated = ca.densify(eq.update(*at))
    rate = ca.densify(eq.memory_rate(*at)) if eq.memory_rate else 0 * at.z
    counters = [k - at.x.numel() for k in loop._running.counters.places]
    still = (ca.is_equal(updated[k], at.z[k]) and rate[k].is_zero() for k in range(at.z.numel()))
    return [k for k, frozen in enumerate(still) if frozen or k in counters]


def _unbounded(values: Expression, symbols: Expression) -> str:
    """An operation on the symbols that has no interval rule, in words; or else ""."""
    graph = Graph(ca.densify(values).nonzeros(), symbols)
    for k in sorted(graph.varying):
        if graph.nodes[k].is_call():
            return f"a call of the Function {graph.nodes[k].which_function().name()}"
        if k in graph.tables and not has_rule(graph, k):
            return "a Map whose values are uncertain"
        if not has_rule(graph, k):
            operation = graph.operations[k]
            names = (n[3:] for n in dir(ca) if n.startswith("OP_") and getattr(ca, n) == operation)
            return f"the operation {next(names, 'unknown').lower()}"
    return ""
