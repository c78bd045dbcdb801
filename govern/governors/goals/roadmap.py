"""Find a path among the admissible references, by a probabilistic roadmap.

Kavraki, Svestka, Latombe and Overmars, "Probabilistic Roadmaps for Path Planning in
High-Dimensional Configuration Spaces". Sobol points that are admissible are joined to their
neighbours. A leg costs its length, and more near an obstacle, where a governor must go slowly. The
legs of the cheapest path are then bounded by interval arithmetic, so a thin wall is not missed.
"""

from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ...engine.enclosure import Enclosable, lower_bound
from ...loop.signals import Array, Expression

Legs = NDArray[np.intp]  # a row for each, with the numbers of its two nodes
_SIZES = (1024, 4096, 16384)  # points; each is tried if the one before finds no path
_MOST_PIECES, _MOST_REPAIRS = 20_000, 200
_NEAR = 0.03  # of the box: this near to an obstacle, a leg costs twice its length


class Roadmap:
    """`margins`, an expression of the symbols `r`, must stay at or above `floor`."""

    def __init__(
        self, margins: Expression, r: Expression, floor: Array, lower: Array, upper: Array
    ) -> None:
        self._floor, self._lower = floor, lower
        self._free = upper > lower
        self._size = np.where(self._free, upper - lower, np.max(upper - lower))
        self._margins = ca.Function("margins", [r], [margins])
        quantities = Enclosable(ca.vertsplit(margins), ca.SX.sym("t"), r)
        ends = [ca.SX.sym("end", r.numel()) for _ in range(2)]
        first, last = (quantities.at(0, end) for end in ends)
        bounds = ca.fmin(first, last)
        chosen = [k for k in range(floor.size) if quantities.has_enclosure(k)]
        for k, found in zip(
            chosen, quantities.over(chosen, (ca.SX(0), ca.SX(1)), ends), strict=True
        ):
            bounds[k] = lower_bound(found, first[k], last[k])
        self._bounds = ca.Function("bounds", ends, [bounds])
        self.points_tried = 0

    def _at(self, points: Array) -> Array:
        return np.array(self._margins(points.T).full().T)

    def is_clear(self, a: Array, b: Array) -> bool:
        """Whether the line keeps the floor, or at least the margins that its own ends have."""
        at_ends = self._at(np.array([a, b])).min(axis=0)
        floor = np.where(at_ends > 0, np.minimum(self._floor, at_ends * (1 - 1e-6)), self._floor)
        cuts = a + np.linspace(0, 1, 65)[:, None] * (b - a)
        starts, ends = cuts[:-1], cuts[1:]
        for _ in range(40):
            if not np.all(self._at(ends) >= floor) or len(starts) > _MOST_PIECES:
                return False
            doubted = ~np.all(floor <= self._bounds(starts.T, ends.T).full().T, axis=1)
            if not doubted.any():
                return True
            middles = (starts[doubted] + ends[doubted]) / 2
            starts, ends = (
                np.vstack([starts[doubted], middles]),
                np.vstack([middles, ends[doubted]]),
            )
        return False

    def _sample(self, count: int) -> tuple[Array, NDArray[np.bool_]]:
        from scipy.stats import qmc

        points = (
            self._lower + qmc.Sobol(self._size.size, rng=0).random(count) * self._size * self._free
        )
        return points, np.all(self._at(points) >= self._floor, axis=1)

    def path(self, start: Array, goal: Array) -> Array | None:
        """The waypoints between the two, as rows; or None if no path was found."""
        if self.is_clear(start, goal):
            return np.empty((0, start.size))
        for self.points_tried in _SIZES:
            if (found := self._search(start, goal, self.points_tried)) is not None:
                return found[1:-1]
        return None

    def _search(self, start: Array, goal: Array, count: int) -> Array | None:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import dijkstra
        from scipy.spatial import KDTree

        points, admitted = self._sample(count)
        nodes = np.vstack([start, goal, points[admitted]])
        obstacles = KDTree(np.vstack([points[~admitted] / self._size, np.full(start.size, 1e30)]))
        scaled, many = nodes / self._size, min(6 * int(self._free.sum()) + 3, len(nodes))
        near = KDTree(scaled).query(scaled, list(range(2, many + 1)))[1]
        short = np.column_stack([np.indices(near.shape)[0].ravel(), near.ravel()])
        short = np.unique(np.sort(short[short.min(axis=1) > 1], axis=1), axis=0)
        # The start and the goal may lie down a corridor, or outside the box, so they see all nodes.
        long = np.indices((2, len(nodes) - 2)).reshape(2, -1).T + np.array([0, 2])
        opened = [self._open(nodes, short, obstacles, 3), self._open(nodes, long, obstacles, 32)]
        legs, costs = (np.concatenate(part) for part in zip(*opened, strict=True))
        clear: dict[tuple[int, int], bool] = {}
        for _ in range(_MOST_REPAIRS):
            graph = coo_array((costs + 1e-300, legs.T.astype(np.int32)), shape=(len(nodes),) * 2)
            before = dijkstra(graph.tocsr(), False, indices=1, return_predecessors=True)[1]
            if before[0] < 0:
                return None
            path = [0]
            while path[-1] != 1:
                path.append(int(before[path[-1]]))
            used = [(min(pair), max(pair)) for pair in pairwise(path)]
            clear |= {leg: self.is_clear(*nodes[list(leg)]) for leg in used if leg not in clear}
            if all(clear[leg] for leg in used):
                return self._straightened(nodes[path], obstacles)
            kept = np.all([np.any(legs != leg, axis=1) for leg in used if not clear[leg]], axis=0)
            legs, costs = legs[kept], costs[kept]
        return None

    def _open(self, nodes: Array, legs: Legs, obstacles: Any, samples: int) -> tuple[Legs, Array]:
        """The legs that a few samples do not rule out, and their costs."""
        fractions = np.arange(1, samples + 1) / (samples + 1)
        for fraction in fractions:
            a, b = nodes[legs.T]
            legs = legs[np.all(self._at(a + fraction * (b - a)) > 0, axis=1)] if len(legs) else legs
        return legs, self._cost(nodes[legs[:, 0]], nodes[legs[:, 1]], obstacles, fractions)

    def _cost(self, a: Array, b: Array, obstacles: Any, fractions: Array) -> Array:
        a, b = a / self._size, b / self._size
        gaps = obstacles.query(a + fractions[:, None, None] * (b - a))[0]
        return np.array(np.linalg.norm(b - a, axis=1) * np.mean(1 + (_NEAR / gaps) ** 2, axis=0))

    def _straightened(self, path: Array, obstacles: Any) -> Array:
        """Skip each waypoint that a straight leg can replace at little more cost."""
        fractions = np.linspace(0.02, 0.98, 49)
        so_far = np.append(0, np.cumsum(self._cost(path[:-1], path[1:], obstacles, fractions)))
        kept = [0]
        while (k := kept[-1]) < len(path) - 1:
            direct = self._cost(path[k : k + 1], path, obstacles, fractions)
            cheap = (
                j
                for j in range(len(path) - 1, k + 1, -1)
                if direct[j] <= 1.05 * (so_far[j] - so_far[k])
            )
            kept.append(next((j for j in cheap if self.is_clear(path[k], path[j])), k + 1))
        return path[kept]
