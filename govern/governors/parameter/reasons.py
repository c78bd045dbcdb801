"""Why no reference on the grid is feasible: which members, and which constraint."""

import math
import time
from itertools import combinations

import numpy as np

from ...loop.parts import Constraint
from .search import NODES, branch_and_bound
from .tables import Mask, Tables

_REMEDY = "Move the start, widen the grid, or relax that limit."


def why_infeasible(tables: Tables, seconds: float) -> str:
    """The smallest cause that can be found in the time: one member, a pair, or a group."""
    problem, fleet = tables.problem, tables.problem.fleet

    def limit(constraint: Constraint) -> str:
        tightened = np.any(problem.tightening.get(constraint.name, 0))
        return f"the {'tightened ' if tightened else ''}limit {constraint.name}"

    def missed(who: str, constraint: Constraint, slack: float, given: str = "") -> str:
        amount = f"{-slack:.4g} {constraint.unit}".strip()
        nearest = f"; the best misses it by {amount}" if math.isfinite(slack) else ""
        kept = f"{limit(constraint)}{given}{nearest}"
        return f"No reference on the grid lets {who} keep {kept}. {_REMEDY}"

    for member in np.flatnonzero(~tables.alive.any(axis=1)).tolist():
        slacks = tables.slacks[member]
        best = slacks[slacks.min(axis=1).argmax()]
        never = slacks.max(axis=0)  # prefer a limit that no option keeps
        best = never if never.min() < 0 else best
        return missed(fleet.label(member), problem.limit_of(int(best.argmin()), False), best.min())

    deadline = time.monotonic() + seconds
    for pair in combinations(range(fleet.count), 2):
        if time.monotonic() > deadline:
            break
        if _stuck(tables, list(pair), deadline):
            others = np.flatnonzero(tables.alive[pair[1]]) + pair[1] * tables.shape[1]
            best = np.array([-np.inf])
            for option in np.flatnonzero(tables.alive[pair[0]]).tolist():
                slacks = tables.pair_slacks(pair[0], option, others, exact=True)
                best = max(best, slacks[slacks.min(axis=1).argmax()], key=np.min)
            constraint = problem.limit_of(int(best.argmin()), True)
            return missed(fleet.label(*pair), constraint, best.min(), " and their own limits")

    group = list(range(fleet.count))
    for member in range(fleet.count):
        if _stuck(tables, fewer := [other for other in group if other != member], deadline):
            group = fewer
    names = " or ".join(limit(c) for c in fleet.pairs if not c.advisory)
    return (
        f"No reference on the grid lets {fleet.label(*group)} all keep {names} and their own "
        f"limits. {_REMEDY}"
    )


def _stuck(tables: Tables, group: list[int], deadline: float) -> bool:
    """Whether these members alone are proved to have no feasible vector."""
    alive = tables.alive[group]
    part = _Part(tables, group)
    answer = branch_and_bound(part, np.zeros(alive.shape), alive, None, NODES, deadline)
    return answer.settled and answer.picks is None


class _Part(Tables):
    """The tables of some of the members."""

    def __init__(self, whole: Tables, group: list[int]) -> None:
        self.whole, self.group = whole, np.array(group)

    def compatible(self, member: int, option: int, asked: Mask) -> Mask:
        spread, index = np.zeros_like(self.whole.alive), int(self.group[member])
        spread[self.group] = asked
        later = self.whole.compatible(index, option, spread)
        return np.array(later[self.group[member + 1 :] - index - 1])
