"""A loop as a sound tube sees it: a map at each sample, and a rate between samples.

The tube follows y: those entries of the state and the law's memory that change, and that can reach
a limit. Through a hold it also carries what is held: the command, and the memory in force.
"""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from ...loop.closed_loop import ClosedLoop, once
from ...loop.graph import Graph
from ...loop.signals import Expression
from ...loop.uncertainty import Bounds, with_entries
from ..range_rules import has_rule

# The code of one step grows with the cube of the rows of y, and with their product by the formulas.
MOST_ROWS, _MOST_OPERATIONS = 16, 30_000


class NoCertificateError(Exception):
    """No sound tube can be found. The message is a clause that says why."""


@dataclass(frozen=True, eq=False)
class TubeModel:
    """`fixed` is the law's memory (for the entries that never change), the reference and p.

    `seen` holds the entries `sensed` of y, as the law sees them. `values` are those of the unknown
    constants, and then of the varying parameters. The `margins` are the enforced ones, and then
    those of the domain. One of the two Functions works each out, and the other gives infinity.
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

    @property
    def held(self) -> int:
        return int(self.sample.numel_out(1)) if self.sample else 0


def tube_model(loop: ClosedLoop, bounds: Bounds) -> TubeModel:
    """It raises NoCertificateError for a loop that has none."""
    places = tuple((unknown.kind, unknown.place) for unknown in bounds.unknowns)
    found = once(loop, ("tube model", places), lambda: _model_or_reason(loop, bounds))
    if isinstance(found, str):
        raise NoCertificateError(found)
    return found


class _Hold(NamedTuple):
    """One hold of the whole loop, in the symbols of its scope and the first four of these."""

    seen: Expression
    values: Expression
    moved: Expression
    held: Expression  # the command, and then the memory in force
    sampled: Expression  # the values that the sample gives to those
    after: Expression  # the state and the memory, after the sample
    rate: Expression  # of the state and the memory
    at_sample: Expression  # the margins
    between: Expression
    retargeted: Expression  # the memory, if the reference has moved


def _one_hold(loop: ClosedLoop, bounds: Bounds, frozen: list[int]) -> _Hold:
    """The law sees the sensed state and the nominal parameters. The plant and limits see the truth.

    At a sample the law takes in any move of the reference, gives its command, and works out its
    next memory. The plant then moves, by one step or at its rate. Outside the domain the law would
    give its safe command instead, so what it sees must stay inside that too.
    """
    eq, at = loop.equations, loop.scope.point
    states, inputs, moved = at.x.numel(), at.u.numel(), ca.SX.sym("moved")
    uncertain = [u.place for u in (*bounds.of_kind("constant"), *bounds.of_kind("varying"))]
    sensing = [unknown.place for unknown in bounds.of_kind("sensing")]
    values, seen = ca.SX.sym("values", len(uncertain)), ca.SX.sym("seen", len(sensing))
    true = at._replace(p=with_entries(at.p, uncertain, values))
    sensed = at._replace(x=with_entries(at.x, sensing, seen))

    retargeted = eq.retarget(*sensed._replace(u=0))
    z = ca.if_else(moved, retargeted, at.z) if loop.law.retarget else at.z
    fresh = eq.sample(sensed._replace(z=z))
    held, sampled = ca.SX.sym("held", inputs + at.z.numel()), ca.vertcat(fresh.u, z)
    after = ca.vertcat(at.x, eq.update(*fresh) if eq.timed or eq.sampled else z)

    feedback = eq.sample(sensed)
    during = true._replace(u=feedback.u)
    if eq.sampled:
        in_force = with_entries(held[inputs:, 0], frozen, at.z[frozen, 0])
        during = true._replace(u=held[:inputs, 0], z=in_force)
    memory_rate = eq.memory_rate(*feedback) if eq.memory_rate else ca.SX(at.z.numel(), 1)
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
    if bounds.unknowns:
        edges = ca.densify(eq.domain(*(fresh if eq.sampled else feedback)))
        unjudged = ca.SX.ones(edges.numel()) * ca.inf
        at_sample = ca.vertcat(at_sample, edges if eq.sampled else unjudged)
        between = ca.vertcat(between, unjudged if eq.sampled else edges)
    return _Hold(seen, values, moved, held, sampled, after, rate, at_sample, between, retargeted)


def _model_or_reason(loop: ClosedLoop, bounds: Bounds) -> TubeModel | str:
    eq, at, frozen = loop.equations, loop.scope.point, _frozen_memory(loop)
    hold, y = _one_hold(loop, bounds, frozen), ca.vertcat(at.x, at.z)
    sensing = [unknown.place for unknown in bounds.of_kind("sensing")]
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
    stored = [k for k in frozen if ca.depends_on(readers, at.z[k])]
    moving = ca.vertcat(at.t, hold.seen, at.target, y[changing])
    if ca.depends_on(used, ca.vertcat(at.t, at.p[loop.p.size :, 0])):
        return "the loop varies with time"
    if ca.depends_on(used, at.target):
        return "the loop reads the target itself, and so changes with it"
    if ca.depends_on(hold.retargeted[stored, 0], moving):
        return "the law's retarget stores the state in a memory that then never fades"
    if not 0 < len(rows) <= MOST_ROWS:
        return f"{len(rows)} states reach a limit, and a sound tube takes 1 to {MOST_ROWS}"
    if ca.n_nodes(used) * len(rows) > _MOST_OPERATIONS:
        return "the loop's formulas are too long for a sound tube"
    if operation := _unbounded(used, ca.vertcat(y[rows], hold.held, hold.seen, hold.values)):
        return f"the loop holds {operation}, which has no interval form"

    kept = [j for j, k in enumerate(sensing) if k in rows]
    memory = ca.SX.sym("memory", at.z.numel())
    fixed = ca.vertcat(with_entries(memory, frozen, at.z[frozen, 0]), at.r, at.p[: loop.p.size, 0])
    given, after = (hold.seen[kept, 0], hold.values, fixed), hold.after[rows]
    sample = [y[rows], *given, hold.moved], [after, hold.sampled[carried, 0], hold.at_sample]
    flow = [y[rows], hold.held[carried, 0], *given], [hold.rate[rows], hold.between]
    retarget = [fixed], [with_entries(memory, stored, hold.retargeted[stored, 0])]
    return TubeModel(
        rows=tuple(rows),
        sensed=tuple(rows.index(sensing[j]) for j in kept),
        values=hold.values.numel(),
        constants=len(bounds.of_kind("constant")),
        limits=len(loop.enforced_entries),
        ridden=any(limit.tolerance for limit in loop.enforced_entries),
        sample=ca.Function("sample", *sample)
        if eq.sampled or not ca.is_equal(after, y[rows])
        else None,
        flow=None if eq.discrete else ca.Function("flow", *flow),
        retarget=ca.Function("retarget", *retarget),
    )


def _among(symbol: Expression, hashes: set[int]) -> bool:
    return symbol.element_hash() in hashes


def _frozen_memory(loop: ClosedLoop) -> list[int]:
    """The entries that only a move of the reference can change."""
    eq, at = loop.equations, loop.scope.point
    updated = ca.densify(eq.update(*at))
    rate = ca.densify(eq.memory_rate(*at)) if eq.memory_rate else 0 * at.z
    return [
        k for k in range(at.z.numel()) if ca.is_equal(updated[k], at.z[k]) and rate[k].is_zero()
    ]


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
