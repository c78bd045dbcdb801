"""Look for the worst point of a region: Sobol samples, then an NLP from the worst of them."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .chart import Chart
from .findings import Budget
from .intervals.interval import Array
from .pace import paced

_ITERATIONS = 60
_INSET = 1e-10  # of a ball's squared radius, so that rounding leaves a witness inside


class Objective(NamedTuple):
    """`values` maps coordinates (coordinates, points) to margins (points,).

    Without a `gradient`, of one point, the NLP uses differences.
    """

    values: Callable[[Array], Array]
    gradient: Callable[[Array], Array] | None = None


class Search(NamedTuple):
    """What was seen in the region. `found` holds (margin, coordinates), the worst first."""

    found: list[tuple[float, Array]]
    undefined: Array | None  # a point at which the margin was not a number
    effort: dict[str, int]


class _SpentError(Exception):
    """A local search has used its evaluations, or has left the margin's domain."""


def symbolic(margin: ca.SX, chart: Chart) -> Objective:
    value = chart.pulled_back(margin)
    values = _evaluator(chart, value)
    return Objective(lambda at: values(at)[0], _slope_evaluator(chart, value))


def search(
    objective: Objective, chart: Chart, budget: Budget, suspects: Iterable[Array] = ()
) -> Search:
    """`suspects` are values of the region's symbols to try beside the samples."""
    slacks = ca.vertcat(chart.ball_slacks() - _INSET, chart.pulled_back(chart.region.conditions))
    conditions = _evaluator(chart, slacks)
    samples, roots = _sobol(chart, budget.samples, budget.seed)
    for point, root in filter(None, map(chart.locate, suspects)):
        samples, roots = np.column_stack([samples, point]), np.append(roots, root)
    scales = np.fmax.reduce(np.abs(conditions(samples)), axis=1, initial=1e-300)
    inside = np.all(conditions(samples) >= 0, axis=0)
    samples, roots = samples[:, inside], roots[inside]
    effort = {"samples": len(roots), "local_searches": 0}
    if not len(roots):
        return Search([], None, effort)
    margins = objective.values(samples)
    undefined = np.isnan(margins)
    ranked = np.argsort(margins)[: np.count_nonzero(~undefined)]
    found = [(float(margins[k]), samples[:, k]) for k in ranked[: budget.starts + 1]]
    strays = list(samples.T[undefined][:1])

    finite = margins[np.isfinite(margins)]
    if chart.free and len(finite):
        scale = float(np.percentile(finite, 75) - finite.min()) or abs(float(finite[0])) or 1.0
        local = _LocalSearch(objective, scale, chart, slacks / ca.DM(scales))
        for k in paced(ranked[: budget.starts], 0.2):
            effort["local_searches"] += 1
            for margin, point in local.run(samples[:, k], roots[k], budget.evaluations):
                if np.isnan(margin):
                    strays.append(point)
                else:
                    found.append((margin, point))
    found.sort(key=lambda entry: entry[0])
    return Search(found, strays[0] if strays else None, effort)


class _LocalSearch:
    """SLSQP in the unit cube of one box, on a margin and conditions scaled to about 1."""

    def __init__(self, objective: Objective, scale: float, chart: Chart, slacks: ca.SX) -> None:
        self._objective, self._scale, self._chart = objective, scale, chart
        self._slacks, self._slack_slopes = (
            _evaluator(chart, slacks),
            _slope_evaluator(chart, slacks),
        )

    def run(self, start: Array, root: int, evaluations: int) -> list[tuple[float, Array]]:
        """The point reached, and points just behind it, in case rounding puts it outside."""
        from scipy.optimize import minimize

        free, gradient = self._chart.free, self._objective.gradient
        lower, upper = self._chart.lower[free, root], self._chart.upper[free, root]
        width = np.where(upper > lower, upper - lower, 1.0)
        reached, calls = start, 0

        def point(unit: Array) -> Array:
            moved = start.copy()
            moved[free] = np.clip(lower + unit * width, lower, upper)
            return moved

        def cost(unit: Array) -> float:
            nonlocal calls
            calls += 1
            if calls > evaluations or not np.isfinite(unit).all():
                raise _SpentError
            return float(self._objective.values(point(unit)[:, None])[0]) / self._scale

        def keep(unit: Array) -> None:
            nonlocal reached
            reached = point(unit) if np.isfinite(unit).all() else reached

        constraints: Any = {
            "type": "ineq",
            "fun": lambda unit: self._slacks(point(unit)[:, None])[:, 0],
            "jac": lambda unit: self._slack_slopes(point(unit))[:, free] * width,
        }
        with suppress(_SpentError), np.errstate(all="ignore"):
            result = minimize(
                cost,
                (start[free] - lower) / width,
                method="SLSQP",
                jac=gradient
                and (lambda unit: gradient(point(unit))[0, free] * width / self._scale),
                bounds=[(0.0, 1.0)] * len(free),
                constraints=constraints if len(self._slacks(start[:, None])) else (),
                callback=keep,
                options={"maxiter": _ITERATIONS, "ftol": 1e-12 if gradient else 1e-6, "eps": 1e-4},
            )
            keep(result.x)
        retreats = np.array([0.0, *np.logspace(-12, -0.5, 24)])
        trail = reached[:, None] + (start - reached)[:, None] * retreats
        trail = trail[:, np.all(self._slacks(trail) >= 0, axis=0)]
        trail = trail[:, :: 4 if gradient else len(retreats)]
        if not trail.size:
            return []
        return list(zip(self._objective.values(trail).tolist(), trail.T, strict=True))


def _sobol(chart: Chart, count: int, seed: int) -> tuple[Array, Any]:
    """Points (coordinates, points), shared evenly among the chart's boxes, and the box of each."""
    boxes = chart.lower.shape[1]
    if not chart.free:
        return chart.lower, np.arange(boxes)
    from scipy.stats import qmc

    count = max(count, boxes)
    unit = qmc.Sobol(len(chart.free), rng=seed).random_base2((count - 1).bit_length())[:count].T
    roots = np.arange(count) * boxes // count
    samples = chart.lower[:, roots]
    samples[chart.free] += unit * (chart.upper - chart.lower)[chart.free][:, roots]
    for ball in chart.balls:  # shrink the cube along its rays, so that no sample is wasted
        cube = samples[ball]
        samples[ball] = cube * np.abs(cube).max(axis=0) / np.linalg.norm(cube, axis=0)
    return samples, roots


def _evaluator(chart: Chart, column: ca.SX) -> Callable[[Array], Array]:
    if not column.numel():
        return lambda at: np.empty((0, at.shape[1]))
    function = ca.Function("values", [chart.coordinates], [column])
    if not chart.coordinates.numel():
        return lambda at: np.array(function(ca.DM(0, 1)))
    return lambda at: np.array(function(at))


def _slope_evaluator(chart: Chart, column: ca.SX) -> Callable[[Array], Array]:
    function = ca.Function("slopes", [chart.coordinates], [ca.jacobian(column, chart.coordinates)])
    return lambda at: np.nan_to_num(np.array(function(at)), posinf=0.0, neginf=0.0)
