"""Choose one option for each member from the tables: the first that is feasible, or the best."""

import math
import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...loop.signals import Array
from .tables import Mask, Tables

Picks = NDArray[np.int_]
NODES = 3000  # of branch and bound, before the MILP takes over; three members of 50 need 2,550
_MOST_NONZEROS = 20_000_000  # in the MILP


@dataclass(frozen=True)
class Answer:
    """`picks` is None if nothing feasible was found. No vector costs less than `bound`."""

    picks: Picks | None
    cost: float
    bound: float

    @property
    def settled(self) -> bool:
        """Whether it is proved to be the optimum, or that there is none."""
        return self.bound >= self.cost

    @property
    def gap(self) -> float:
        """The most by which the cost may exceed the optimum, as a fraction of the cost."""
        return 0.0 if self.settled else (self.cost - self.bound) / max(abs(self.cost), 1e-300)


def feasible(tables: Tables, picks: Picks) -> bool:
    chosen = np.zeros_like(tables.alive)
    chosen[np.arange(len(picks)), picks] = True
    return bool(tables.alive[chosen].all()) and all(
        tables.compatible(i, int(pick), chosen).any(axis=1).all() for i, pick in enumerate(picks)
    )


def _total(cost: Array, picks: Picks | None) -> float:
    return math.inf if picks is None else math.fsum(cost[np.arange(len(picks)), picks])


def solve(
    tables: Tables,
    cost: Array,
    alive: Mask,
    seconds: float,
    known: Picks | None = None,
) -> Answer:
    """The cheapest feasible vector of the `alive` options. A tie keeps `known`, if it is feasible.

    With a cost of zero it is the first in ascending order, unless the MILP has to take over.
    """
    deadline = time.monotonic() + seconds
    known = known if known is not None and feasible(tables, known) else None
    answer = branch_and_bound(tables, cost, alive, known, NODES, deadline - seconds / 2)
    return answer if answer.settled else _milp(tables, cost, alive, answer, deadline)


def branch_and_bound(
    tables: Tables, cost: Array, alive: Mask, best: Picks | None, nodes: int, deadline: float
) -> Answer:
    """Depth first, cheapest first. Each choice strikes out the later options that clash."""
    lowest, picks = _total(cost, best), np.zeros(len(cost), dtype=int)

    def descend(member: int, alive: Mask, spent: float) -> bool:
        """Return whether the branch was searched to its end."""
        nonlocal best, lowest, nodes
        costs = np.where(alive[member:], cost[member:], np.inf)
        floors = costs.min(axis=1)
        rest = float(floors[1:].sum())
        for option in np.argsort(costs[0], kind="stable").tolist():
            reached = spent + costs[0, option]
            if reached + rest >= lowest:
                break
            picks[member] = option
            if member == len(cost) - 1:
                best, lowest = picks.copy(), reached
                break
            nodes -= 1
            if nodes < 0 or time.monotonic() > deadline:
                return False
            left = alive.copy()
            left[member + 1 :] = costs[1:] - floors[1:, None] < lowest - reached - rest
            left[member + 1 :] = tables.compatible(member, option, left)
            if not descend(member + 1, left, reached):
                return False
        return True

    finished = descend(0, alive, 0.0)
    found, floor = _total(cost, best), math.fsum(np.where(alive, cost, np.inf).min(axis=1))
    return Answer(best, found, found if finished else floor)


def _milp(tables: Tables, cost: Array, alive: Mask, known: Answer, deadline: float) -> Answer:
    """A binary for each option. One and those of another member that clash sum to 1 at most."""
    from scipy import optimize, sparse

    extra = np.where(alive, cost, np.inf)
    floors = extra.min(axis=1, keepdims=True)
    extra, floor = extra - floors, float(floors.sum())
    alive = alive & (extra <= (known.cost - floor) * (1 + 1e-9))  # the rest cannot do better
    number = np.cumsum(alive).reshape(alive.shape) - 1
    rows = [number[member, alive[member]] for member in range(len(alive))]
    nonzeros = 0
    for member, option in np.argwhere(alive[:-1]).tolist():
        clashes = alive[member + 1 :] & ~tables.compatible(member, option, alive)
        for other in np.flatnonzero(clashes.any(axis=1)):
            rows.append(
                np.append(number[member, option], number[member + 1 + other, clashes[other]])
            )
        nonzeros += int(clashes.sum())
        if nonzeros > _MOST_NONZEROS or time.monotonic() > deadline:
            return known
    starts = np.cumsum([0, *map(len, rows)])
    matrix = sparse.csr_array((np.ones(starts[-1]), np.concatenate(rows), starts))
    # HiGHS stops at an absolute gap of 1e-6, so make that negligible beside the costs.
    scale = 1e6 / max(float(extra[alive].max()), 1e-300) if extra[alive].any() else 1.0
    result = optimize.milp(
        extra[alive] * scale,
        constraints=optimize.LinearConstraint(matrix, np.arange(len(rows)) < len(alive), 1),
        integrality=np.ones(alive.sum()),
        bounds=optimize.Bounds(0, 1),
        options={"time_limit": max(deadline - time.monotonic(), 1e-3), "mip_rel_gap": 0},
    )
    if result.status == 2 and known.picks is None:
        return Answer(None, math.inf, math.inf)
    picks, proved = known.picks, False
    if result.x is not None:
        chosen = np.zeros(alive.shape)
        chosen[alive] = result.x
        if feasible(tables, found := chosen.argmax(axis=1)):
            proved = result.status == 0
            picks = found if _total(cost, found) < known.cost else picks
    bound = floor + (result.get("mip_dual_bound") or 0.0) / scale
    total = _total(cost, picks)
    return Answer(picks, total, total if proved else max(known.bound, min(bound, total)))
