"""The largest sublevel set of a Lyapunov function that keeps some margins: the level c0."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Literal

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...engine.nlp import Nlp
from ...errors import InputError, ModelError
from ...loop.closed_loop import ClosedLoop
from ...loop.equations import least
from ...loop.logic import all_of
from ...loop.parts import Formula
from ...loop.signals import Array, Expression
from ...loop.values import Values

_RAYS = 256
_DISTANCES = np.geomspace(1e-9, 1e9, 61)
_MOST_CELLS = 1000
_PRECISION = 2e-8  # relative; every result is lowered by this much


def quadratic_level(covariance: Expression, slack: Expression, normals: Expression) -> Expression:
    """The largest level of a quadratic Lyapunov function that keeps some linear limits.

    With d the state minus the centre, it is the largest c for which d'Pd/2 <= c implies
    `slack + normals @ d >= 0`. It is in closed form, so it can be part of a formula.

    Args:
        covariance: The inverse of P, shape (states, states).
        slack: Each margin at the centre, shape (margins,).
        normals: The gradient of each margin, shape (margins, states).

    Returns:
        The level, as an expression. It is 0 if a margin at the centre is not above 0.
    """
    return ca.fmax(0, least(each_level(covariance, slack, normals)))


def each_level(covariance: Expression, slack: Expression, normals: Expression) -> Expression:
    """The level at which the sublevel sets reach each of those limits."""
    normals, slack = ca.SX(normals), ca.SX(slack)
    spread = ca.sum2((normals @ covariance) * normals)
    return ca.if_else(slack > 0, slack**2 / (2 * spread), 0)


@dataclass(frozen=True, eq=False)
class LevelTable:
    """A formula of the reference: one level for each cell of a grid, and 0 outside the grid."""

    edges: list[Array]
    levels: Array

    def __call__(self, s: Values) -> Expression:
        level = ca.SX(0)
        for cell, value in np.ndenumerate(self.levels):
            for entry, (edges, k) in enumerate(zip(self.edges, cell, strict=True)):
                value = ca.if_else(
                    all_of(s.r[entry] >= edges[k], s.r[entry] <= edges[k + 1]), value, 0
                )
            level = ca.fmax(level, value)
        return level


class LevelSolver:
    """Finds the largest level of any Lyapunov function whose sublevel set keeps some margins.

    Call it with a reference to get the level there, or give it to a `TerminalSet`. Rounding and
    solver failures lower the result or raise an error. But the search is local: only
    `govern verify` proves a level.

    Args:
        loop: The loop that the formulas belong to.
        lyapunov: A formula of the state and the reference that gives one number.
        margins: A formula for the margins that must be at least 0 throughout the set.
        centre: A formula of the reference for the state where `lyapunov` is least, shape (states,).
        method: "nlp" minimises the function over the states that break each margin. "bisection"
            bisects the level until the least margin over its set is 0.
        starts: How many starting points to use for each margin: the best of many rays from the
            centre.
        fraction: The part of the largest level to return. A little below 1 leaves room for a proof.

    Raises:
        InputError: A formula is written wrongly, the method is unknown, or a number is out of
            range.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        lyapunov: Formula,
        margins: Formula,
        centre: Formula,
        *,
        method: Literal["nlp", "bisection"] = "nlp",
        starts: int = 4,
        fraction: float = 1.0,
    ) -> None:
        if method not in ("nlp", "bisection") or starts < 1:
            raise InputError('A level needs the method "nlp" or "bisection", and a start or more.')
        if not 0 < fraction <= 1:
            raise InputError("A level's fraction must be above 0 and at most 1.")
        self._loop, self._method, self._starts, self._fraction = loop, method, starts, fraction
        size = loop.plant.state.size
        x, r = ca.SX.sym("x", size), ca.SX.sym("r", loop.law.reference.size)
        at = loop.point(x=x, r=r, target=r)
        value = loop.trace(lyapunov, "The Lyapunov function", 1, ["t", "z", "u"])(*at)
        loop.scope.margin(margins, "The level's margin")
        slack = loop.trace(margins, "The level's margins", None, ["t", "z"])(
            *loop.equations.sample(at)
        )
        middle = loop.trace(centre, "The level's centre", size, ["t", "x", "z", "u"])(*at)
        self._centre = ca.Function("centre", [r], [middle])
        self._curvature = ca.Function("curvature", [x, r], [ca.hessian(value, x)[0]])
        self._both = ca.Function("both", [x, r], [value, slack])
        self._free = np.flatnonzero(ca.which_depends(ca.vertcat(value, slack), x, 1, False))

        # Both problems are posed in y, with x = centre + axes y, so that all terms are near 1.
        y, axes = ca.SX.sym("y", self._free.size), ca.SX.sym("axes", size, self._free.size)
        unit, weights = ca.SX.sym("unit"), ca.SX.sym("weights", slack.numel())
        value, slack = self._both(middle + axes @ y, r)
        scaled = (value / unit, ca.dot(weights, slack))
        f, g = scaled if method == "nlp" else scaled[::-1]
        p = ca.vertcat(r, ca.vec(axes), unit, weights)
        self._nlp = Nlp({"x": y, "p": p, "f": f, "g": g}, mu_init=1e-3)

    def __call__(self, reference: ArrayLike) -> float:
        """Find the level at one reference.

        Args:
            reference: The reference, shape (references,).

        Returns:
            The level. It is 0 if a margin at the centre is not above 0, and infinity if no margin
            bounds the set.

        Raises:
            ModelError: The reference has the wrong length, or the solver failed from every start.
        """
        r = self._loop.law.reference.pack(reference, "The reference")
        centre = self._centre(r).full().ravel()
        slack = self._both(centre, r)[1].full().ravel()
        if not np.all(slack > 0):
            return 0.0
        axes = self._axes(centre, r)
        level = np.inf
        for margin, (hits, values) in enumerate(self._ray_hits(centre, axes, r)):
            if values.size:
                reach = np.linalg.norm(hits[0])
                weights = np.eye(slack.size)[margin] / slack[margin]
                problem = (r, centre, axes * reach, weights)
                level = min(level, self._level(problem, hits / reach, values[0]))
        return float(level * (1 - _PRECISION) * self._fraction)

    def tabulated(self, lower: ArrayLike, upper: ArrayLike, cells: int = 16) -> LevelTable:
        """Work out the level ahead of time for a box of references, so that it can be exported.

        Each cell of a grid takes the least level at its corners. That is on the safe side if the
        limits are convex, and the function is a fixed norm about a centre that is linear in the
        reference. Otherwise, verify it.

        Args:
            lower: The box's lower corner, shape (references,).
            upper: Its upper corner. Equal bounds fix an entry.
            cells: How many cells along each entry that is not fixed. At most 1,000 are allowed in
                all.

        Returns:
            A formula of the reference, which gives its cell's level, and 0 outside the box.

        Raises:
            InputError: The corners are in the wrong order, there are too many cells, or no margin
                bounds the level.
        """
        low, high = (self._loop.law.reference.pack(v, "A bound") for v in (lower, upper))
        shape = np.where(high > low, cells, 1).tolist()
        if np.any(high < low) or not (cells >= 1 and math.prod(shape) <= _MOST_CELLS):
            raise InputError(
                f"A table needs lower <= upper, and 1 to {_MOST_CELLS:,} cells in all."
            )
        edges = [np.linspace(a, b, n + 1) for a, b, n in zip(low, high, shape, strict=True)]
        at = cache(self)
        levels = [
            min(map(at, product(*(e[k : k + 2] for e, k in zip(edges, cell, strict=True)))))
            for cell in np.ndindex(*shape)
        ]
        if not np.all(np.isfinite(levels)):
            raise ModelError("No margin bounds the level. Give it as a number.")
        return LevelTable(edges, np.reshape(levels, shape))

    def _axes(self, centre: Array, r: Array) -> Array:
        """Directions in which the function is round, as far as its curvature tells."""
        H = self._curvature(centre, r).full()[np.ix_(self._free, self._free)]
        curved = np.diag(H) > 0
        sizes = self._loop.scale()[self._free]
        sizes[curved] = np.diag(H)[curved] ** -0.5
        values, vectors = np.linalg.eigh(np.nan_to_num(H * np.outer(sizes, sizes)))
        axes = np.zeros((centre.size, self._free.size))
        axes[self._free] = sizes[:, None] * vectors / np.sqrt(np.where(values > 1e-12, values, 1))
        return axes

    def _ray_hits(self, centre: Array, axes: Array, r: Array) -> list[tuple[Array, Array]]:
        """For each margin, the lowest points at which rays break it, and the function there."""
        size = axes.shape[1]
        rays = np.vstack([np.eye(size), np.random.default_rng(0).normal(size=(_RAYS // 2, size))])
        rays = np.vstack([rays, -rays]) / np.linalg.norm(np.vstack([rays, rays]), axis=1)[:, None]

        def at(y: Array) -> list[Array]:
            return [out.full() for out in self._both(centre[:, None] + axes @ y.T, r)]

        points = (rays[:, None] * _DISTANCES[:, None]).reshape(-1, size)
        found = []
        for margin, slack in enumerate(at(points)[1]):
            broken = ~(slack.reshape(len(rays), -1) > 0)
            hitting, first = rays[broken.any(axis=1)], broken.argmax(axis=1)[broken.any(axis=1)]
            if not hitting.size:
                found.append((hitting, np.empty(0)))
                continue
            near, far = np.where(first > 0, _DISTANCES[first - 1], 0), _DISTANCES[first]
            for _ in range(30):
                middle = (near + far) / 2
                kept = at(hitting * middle[:, None])[1][margin] > 0
                near, far = np.where(kept, middle, near), np.where(kept, far, middle)
            values = at(hitting * far[:, None])[0].ravel()
            chosen = _spread_out(hitting, values, self._starts)
            found.append(((hitting * far[:, None])[chosen], values[chosen]))
        return found

    def _level(
        self, problem: tuple[Array, Array, Array, Array], starts: Array, top: float
    ) -> float:
        r, centre, axes, weights = problem

        def solve(unit: float, bound: float) -> list[tuple[float, float]]:
            """The function and the margin at each local optimum."""
            p = np.concatenate([r, axes.ravel(order="F"), [unit], weights])
            optima = [self._nlp(x0=y * np.sqrt(unit / top), p=p, ubg=bound) for y in starts]
            pairs = [self._both(centre + axes @ y, r) for y, solved in optima if solved]
            return [(float(value), float(weights @ slack.full().ravel())) for value, slack in pairs]

        if not top > 0:
            return 0.0
        if self._method == "nlp":
            if not (optima := solve(top, 0.0)):
                raise ModelError(
                    "The NLP for the level failed from every start. Check that the Lyapunov "
                    'function and the margins are smooth, or use the method "bisection".'
                )
            return min(top, *(value for value, _ in optima))
        low, high = 0.0, top
        while high - low > _PRECISION * high and high > 1e-12 * top:
            level = (low + high) / 2
            optima = solve(level, 1.0)
            kept = bool(optima) and min(slack for _, slack in optima) >= 0
            low, high = (level, high) if kept else (low, level)
        return low


def _spread_out(rays: Array, values: Array, count: int) -> list[int]:
    """The rays of least value, no two within 30 degrees, so that they find different optima."""
    chosen: list[int] = []
    for index in np.argsort(values):
        if len(chosen) < count and all(rays[index] @ rays[other] < 0.87 for other in chosen):
            chosen.append(int(index))
    return chosen
