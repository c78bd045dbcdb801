"""The entries of a loop's state and memory that never come to rest, though the loop does.

There are three kinds:

- one that nothing reads and nothing draws back, such as a distance or a count of energy;
- some that are read only by their differences, such as an angle and its value at the last sample;
- a counter, which goes round by itself whatever the plant does, such as that of a rate divider.

Each is found from the operations of the formulas, so it holds wherever the loop is.
"""

from dataclasses import dataclass, field
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from .affine import has_jumps
from .algebra import jacobian
from .equations import Equations
from .graph import Graph
from .numeric import evaluated
from .shifts import idle_shifts
from .signals import Array, Expression
from .tracing import Point

_LONGEST_CYCLE, _MOST_PHASES = 10_000, 32
_MARGINAL = 1e-9


@dataclass(frozen=True, eq=False)
class Counters:
    """Places are in the state followed by the memory."""

    places: list[int] = field(default_factory=list)
    cycle: Array = field(default_factory=lambda: np.empty((1, 0)))  # a row for each sample
    phases: Array = field(default_factory=lambda: np.empty((1, 0)))  # those rows that act unlike
    shares: Array = field(default_factory=lambda: np.ones(1))  # of the cycle, that each stands for
    periodic: bool = True  # if not, they are a clock, and the loop varies with it
    wraps: bool = True  # if not, one grows for ever, though what is read of it may repeat


@dataclass(frozen=True, eq=False)
class Running:
    directions: Array  # a column for each way in which the loop can be shifted to no effect
    unread: list[int]  # the entries that have a column to themselves
    counters: Counters
    by_parameters: bool = False  # whether all this may be otherwise for other values of them

    def __bool__(self) -> bool:
        return bool(self.directions.size or self.counters.places)

    @cached_property
    def projection(self) -> Array:
        return reduction(self.directions)[0]

    @cached_property
    def resting(self) -> NDArray[np.bool_]:
        """Which entries come to rest, once the point is shifted by `projection`."""
        others = [*reduction(self.directions)[1], *self.counters.places]
        return np.array(~np.isin(np.arange(len(self.directions)), others))

    @property
    def differenced(self) -> list[int]:
        """The entries of the second kind."""
        return [k for k, row in enumerate(self.directions) if row.any() and k not in self.unread]


def reduction(directions: Array, from_end: bool = False) -> tuple[Array, list[int]]:
    """The matrix that shifts a point along some directions until some entries are 0, and those."""
    left, size, pivots = directions.copy(), len(directions), dict[int, int]()
    for j in range(left.shape[1]):
        if (
            moved := np.flatnonzero(np.abs(left[:, j]) > 1e-13 * np.abs(directions[:, j]).max())
        ).size:
            pivots[j] = k = int(moved[-1 if from_end else 0])
            left[:, j] /= left[k, j]
            left -= np.outer(left[:, j], left[k] * (np.arange(left.shape[1]) != j))
    matrix = np.eye(size) - left[:, list(pivots)] @ np.eye(size)[list(pivots.values())]
    return np.where(np.abs(matrix) > 1e-13, matrix, 0), list(pivots.values())


def running_in(eq: Equations, enforced: ca.Function, p: Array) -> Running:
    at = eq.symbols()
    y, states, fresh = ca.vertcat(at.x, at.z), at.x.numel(), eq.sample(at)
    steps = np.r_[[eq.discrete] * states, [not eq.memory_rate] * at.z.numel()].astype(bool)
    # For each entry: its next value if it moves in steps, and otherwise its rate.
    motion = ca.densify(ca.vertcat(eq.advance(*fresh), (eq.memory_rate or eq.update)(*fresh)))
    moves = [
        not (steps[k] and ca.is_equal(motion[k], y[k])) or k < states for k in range(len(steps))
    ]
    jumps = ca.vertcat(eq.retarget(*fresh), eq.update(*fresh) if eq.memory_rate else at.z)
    judged = ca.vertcat(
        fresh.u, enforced(*fresh), eq.domain(*fresh), eq.trigger(*fresh) if eq.trigger else 0
    )
    links = _reads(motion, y)
    links[states:] |= _reads(jumps, y).reshape(2, -1, y.numel()).any(axis=0)
    read = _closure(np.asarray(_reads(judged, y).any(axis=0)), links.T)

    stepping = steps & moves & eq.sampled
    counted = _counted(at, y, motion, stepping & read, links)
    unread = _unread(at, y, motion - ca.DM(steps) * y, ~read & moves, links, steps, p)
    free = [k for k in np.flatnonzero(read & moves).tolist() if k not in counted]
    kept = np.flatnonzero(read).tolist()
    outputs = ca.vertcat(motion[kept, 0], jumps, judged)
    followed = [k if steps[k] else None for k in kept]
    followed += [*range(states, y.numel())] * 2 + [None] * judged.numel()
    shifts = idle_shifts(outputs, y, free, followed)
    others = [k for k in kept if k not in counted]
    counters = _counters(eq, at, motion, counted, ca.vertcat(motion[others, 0], judged), p)
    idle = np.flatnonzero(~read & moves).tolist()
    by_parameters = bool(counted) or ca.depends_on(jacobian(motion[idle, 0], y[idle, 0]), at.p)
    directions = np.hstack([np.eye(y.numel())[:, unread], shifts])
    return Running(directions, unread, counters, by_parameters)


def _reads(values: Expression, symbols: Expression) -> NDArray[np.bool_]:
    """Which of some values (rows) hold which symbols, though it be only in a comparison."""
    pattern = ca.jacobian_sparsity(ca.densify(values), symbols)
    return np.array(ca.DM(pattern, 1).full() != 0).reshape(values.numel(), symbols.numel())


def _closure(chosen: NDArray[np.bool_], links: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The chosen entries, and all that they lead to. `links[i, j]` says that j leads to i."""
    while not np.array_equal(more := chosen | links[:, chosen].any(axis=1), chosen):
        chosen = more
    return chosen


def _unread(
    at: Point,
    y: Expression,
    drift: Expression,
    candidates: NDArray[np.bool_],
    links: NDArray[np.bool_],
    steps: NDArray[np.bool_],
    p: Array,
) -> list[int]:
    """Those whose own modes neither grow nor decay, and those that these drive."""
    if not (places := np.flatnonzero(candidates).tolist()):
        return []
    slopes = ca.Function("slopes", list(at), [ca.densify(jacobian(drift[places], y[places]))])
    random = np.random.default_rng(0)
    anywhere = Point(*(random.uniform(0.3, 1.3, entry.numel()) for entry in at))._replace(p=p)
    matrix = np.zeros(links.shape)
    matrix[np.ix_(places, places)] = evaluated(slopes, anywhere).reshape(len(places), -1).T
    running = np.zeros(len(links), bool)
    for k, own in zip(places, np.eye(len(links), dtype=bool)[places], strict=True):
        coupled = _closure(own, links) & _closure(own, links.T) & candidates
        if np.isfinite(block := matrix[np.ix_(coupled, coupled)]).all():
            poles = np.linalg.eigvals(block)
            growth = np.abs(poles + 1) - 1 if steps[k] else poles.real / (np.abs(poles).max() or 1)
            running[k] = abs(growth.max()) <= _MARGINAL
    return list(np.flatnonzero(_closure(running, links) & candidates).tolist())


def _counted(
    at: Point,
    y: Expression,
    after: Expression,
    stepping: NDArray[np.bool_],
    links: NDArray[np.bool_],
) -> list[int]:
    """The entries that may be counters: they read only each other, and jump or simply count."""
    if not stepping.any():
        return []
    driven = _reads(after, ca.vertcat(at.t, at.r, at.target)).any(axis=1)
    closed = np.flatnonzero(~_closure(driven | ~stepping, links)).tolist()
    counts = np.zeros(len(links), bool)
    counts[[k for k in closed if has_jumps(after[k], y) or _only_adds(after[k], y, k)]] = True
    return list(np.flatnonzero(_closure(counts, links.T)).tolist())


def _only_adds(after: Expression, y: Expression, k: int) -> bool:
    slopes = ca.sparsify(jacobian(after, y))
    return bool(slopes.nnz() == 1 and slopes[k].is_one() and not has_jumps(after, y))


def _counters(
    eq: Equations, at: Point, after: Expression, places: list[int], readers: Expression, p: Array
) -> Counters:
    """Let them count, and see whether what the rest of the loop reads of them repeats."""
    if not places:
        return Counters()
    y = ca.vertcat(at.x, at.z)
    origin = Point(*(np.zeros(entry.numel()) for entry in at))._replace(p=p)
    first = np.nan_to_num(ca.vertcat(origin.x, eq.fresh_memory(origin)).full().ravel())[places]
    count = ca.Function("count", [y[places], at.p], [after[places]]).mapaccum(3 * _LONGEST_CYCLE)
    values = count(first, p).full().T[_LONGEST_CYCLE:]
    if (varying := np.ptp(values, axis=0) > 0).sum() == 0:  # such as a timer that stops
        return Counters()
    adding = np.array([_only_adds(after[k], y, k) for k in places]) & varying
    gates = ca.Function("gates", [y[places], at.p], [_gates(readers, y[places], at)])
    seen = gates(values.T, p).full().T
    labels = np.unique(np.hstack([seen, values[:, ~adding]]), axis=0, return_inverse=True)[
        1
    ].ravel()
    repeats = np.flatnonzero(labels[: _LONGEST_CYCLE + 1] == labels[0])[1:]
    period = next((k for k in repeats if np.array_equal(labels[k:], labels[:-k])), 0)
    if period < 2:
        return Counters(places, first[None], first[None], periodic=False, wraps=not adding.any())
    _, rows, counts = np.unique(seen[:period], axis=0, return_index=True, return_counts=True)
    some = np.unique(np.linspace(0, len(rows) - 1, _MOST_PHASES).round().astype(int))
    shares = counts[some] / counts[some].sum()
    return Counters(places, values[:period], values[rows[some]], shares, wraps=not adding.any())


def _gates(values: Expression, counters: Expression, at: Point) -> Expression:
    """All that some values read of the counters: the largest parts that hold no other signal."""
    graph, signals = Graph(values.nonzeros(), counters), ca.vertcat(*at[:-1])
    own = {symbol.element_hash() for symbol in counters.nonzeros()}
    others = {symbol.element_hash() for symbol in signals.nonzeros()} - own
    mixed: set[int] = set()
    for k, operands in enumerate(graph.operands):
        if graph.nodes[k].element_hash() in others or not mixed.isdisjoint(operands):
            mixed.add(k)
    below = {*graph.outputs, *(j for k in mixed for j in graph.operands[k])}
    return ca.vertcat(0, *(graph.nodes[k] for k in sorted(below & graph.varying - mixed)))
