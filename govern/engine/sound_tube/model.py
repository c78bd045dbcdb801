"""A loop as a sound tube sees it: a map at each sample, and a rate between samples.

The tube follows y: those entries of the state and the law's memory that change, and that can reach
a limit. Through a hold it also carries what is held: the command, and the memory in force.
"""

from dataclasses import dataclass

import casadi as ca

from ...loop.closed_loop import ClosedLoop, once
from ...loop.graph import Graph
from ...loop.signals import Expression
from ...loop.tracing import Point
from ...loop.uncertainty import Bounds, with_entries
from .affine import without_rule

MOST_ROWS = 16  # of y. The code of one step grows with their cube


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


def _model_or_reason(loop: ClosedLoop, bounds: Bounds) -> TubeModel | str:
    eq, at = loop.equations, loop.scope.point
    states, y, moved = at.x.numel(), ca.vertcat(at.x, at.z), ca.SX.sym("moved")
    uncertain = [u.place for u in (*bounds.of_kind("constant"), *bounds.of_kind("varying"))]
    sensing = [unknown.place for unknown in bounds.of_kind("sensing")]
    values, seen = ca.SX.sym("values", len(uncertain)), ca.SX.sym("seen", len(sensing))
    true = at._replace(p=with_entries(at.p, uncertain, values))
    sensed = at._replace(x=with_entries(at.x, sensing, seen))
    frozen = _frozen_memory(loop)
    retargeted = eq.retarget(*sensed._replace(u=0))
    z = ca.if_else(moved, retargeted, at.z) if loop.law.retarget else at.z
    fresh = eq.sample(sensed._replace(z=z))

    def margins_at(point: Point) -> Expression:
        return ca.densify(ca.vertcat(loop.enforced(*point), eq.domain(*point)))

    # The names of what is held, and the values that a sample gives them.
    held, sampled = ca.SX.sym("held", at.u.numel() + at.z.numel()), ca.vertcat(fresh.u, z)
    after = ca.vertcat(at.x, eq.update(*fresh) if eq.timed or eq.sampled else z)
    if eq.sampled:
        in_force = with_entries(held[at.u.numel() :, 0], frozen, at.z[frozen, 0])
        during = true._replace(u=held[: at.u.numel(), 0], z=in_force)
    else:
        during = true._replace(u=eq.command(*sensed))
    memory_rate = eq.memory_rate(*eq.sample(sensed)) if eq.memory_rate else ca.SX(at.z.numel(), 1)
    rate, between = ca.densify(ca.vertcat(eq.advance(*during), memory_rate)), margins_at(during)
    renamed = ca.vertcat(held, at.z[frozen, 0]), ca.vertcat(sampled, z[frozen, 0])
    at_sample = ca.substitute(between, *renamed)
    if eq.discrete:
        after[:states], rate = ca.substitute(rate[:states], *renamed), 0 * y
    changing = ca.vertcat(at.x, values[len(bounds.of_kind("constant")) :, 0])
    for k in range(between.numel()):
        steady = eq.discrete or (eq.sampled and not ca.depends_on(between[k], changing))
        (between if steady else at_sample)[k] = ca.inf

    def reads(*expressions: Expression) -> tuple[list[int], list[int]]:
        """The entries of y that they depend on, and those that are held."""
        found = {s.element_hash() for s in ca.symvar(ca.vertcat(*expressions))}
        found |= {at.x[k].element_hash() for j, k in enumerate(sensing) if _among(seen[j], found)}
        return [k for k in range(y.numel()) if _among(y[k], found) and k - states not in frozen], [
            k for k in range(held.numel()) if _among(held[k], found)
        ]

    rows, carried = list[int](), list[int]()
    while True:
        used = between, at_sample, y[rows, 0], after[rows, 0], rate[rows, 0], sampled[carried, 0]
        if (needed := reads(*used)) == (rows, carried):
            break
        rows, carried = needed
    everything = ca.vertcat(*used)
    if ca.depends_on(everything, ca.vertcat(at.t, at.p[loop.p.size :, 0])):
        return "the loop varies with time"
    if ca.depends_on(everything, at.target):
        return "the loop reads the target itself, and so changes with it"
    readers = ca.vertcat(everything, retargeted[frozen, 0])
    read = [k for k in frozen if ca.depends_on(readers, at.z[k])]
    moving = ca.vertcat(
        at.t, seen, at.target, y[[k for k in range(y.numel()) if k - states not in frozen]]
    )
    if ca.depends_on(retargeted[read, 0], moving):
        return "the law's retarget stores the state in a memory that then never fades"
    if not 0 < len(rows) <= MOST_ROWS:
        return f"{len(rows)} states reach a limit, and a sound tube takes 1 to {MOST_ROWS}"
    if operation := _unbounded(everything, ca.vertcat(y[rows], held, seen, values)):
        return f"the loop holds {operation}, which has no interval form"

    kept = [j for j, k in enumerate(sensing) if k in rows]
    memory = ca.SX.sym("memory", at.z.numel())
    fixed = ca.vertcat(with_entries(memory, frozen, at.z[frozen, 0]), at.r, at.p[: loop.p.size, 0])
    given = seen[kept, 0], values, fixed
    has_sample = eq.sampled or not ca.is_equal(after[rows], y[rows])
    sample = [y[rows], *given, moved], [after[rows], sampled[carried, 0], at_sample]
    flow = [y[rows], held[carried, 0], *given], [rate[rows], between]
    return TubeModel(
        tuple(rows),
        tuple(rows.index(sensing[j]) for j in kept),
        len(uncertain),
        len(bounds.of_kind("constant")),
        len(loop.enforced_entries),
        any(limit.tolerance for limit in loop.enforced_entries),
        ca.Function("sample", *sample) if has_sample else None,
        None if eq.discrete else ca.Function("flow", *flow),
        ca.Function("retarget", [fixed], [with_entries(memory, read, retargeted[read, 0])]),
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
    if (operation := without_rule(values, symbols)) is None:
        return ""
    graph = Graph(ca.densify(values).nonzeros(), symbols)
    for node in (graph.nodes[k] for k in sorted(graph.varying)):
        if node.is_call():
            return f"a call of the Function {node.which_function().name()}"
    names = (name for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == operation)
    return f"the operation {next(names, 'OP_unknown')[3:].lower()}"
