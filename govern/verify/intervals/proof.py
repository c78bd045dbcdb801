"""Interval branch and bound: show that a margin is at least 0 over a whole region."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..chart import Chart
from ..pace import report
from .interval import ZERO, Array, Interval, exactly, pick
from .tape import Jet, Tape, seeded, stacked

_BATCH = 2048  # boxes at a time: large enough to hide NumPy's overhead, small enough for the cache
_NARROWEST = 2.0**-48  # of a coordinate's range; below it, rounding decides and splitting cannot
_ASPECT = 2.0**-12  # a side this much shorter than the longest waits, so that none is starved


class Proof(NamedTuple):
    """`undecided` boxes remain of the `boxes` examined; with none, the margin is >= `bound` >= 0.

    A `counterexample` is in the chart's coordinates.
    """

    boxes: int
    undecided: int
    bound: float
    counterexample: Array | None = None


class _Judged(NamedTuple):
    bound: Array  # of the margin on the region's part of each box; inf if there is no such part
    center: Array
    sample: Array  # the margin at the center is at most this; inf if that is not in the region
    gain: Array  # (free, boxes): how much of the bound's error is due to each side


class Prover:
    """Raises UnsupportedOperationError if the margin or the region cannot be enclosed."""

    def __init__(self, margin: ca.SX, chart: Chart) -> None:
        self._chart = chart
        # Two tapes, because substituting one into the other would round their constants.
        self._place = Tape(chart.coordinates, ca.vertcat(chart.placement, chart.ball_slacks()))
        self._claim = Tape(chart.region.symbols, ca.vertcat(margin, chart.region.conditions))

    def run(self, budget: int, refutes: Callable[[Array], bool]) -> Proof:
        """Examine at most `budget` boxes. `refutes` confirms a suspected counterexample."""
        waiting = Interval(self._chart.lower, self._chart.upper)
        examined, bound, abandoned = 0, np.inf, 0
        while (count := min(waiting.lo.shape[1], _BATCH, budget - examined)) > 0:
            report(count / (budget - examined) / 2)
            boxes, waiting = waiting[:, -count:], waiting[:, :-count]
            examined += count
            with np.errstate(all="ignore"):
                judged = self._judge(boxes)
            suspect = judged.center[:, np.argmin(judged.sample)]
            if judged.sample.min() < 0 and refutes(suspect):
                return Proof(examined, 1, -np.inf, counterexample=suspect)
            settled = judged.bound >= 0
            bound = min(bound, judged.bound[settled].min(initial=np.inf))
            if settled.all():
                continue
            halves, stuck = self._split(boxes[:, ~settled], judged.gain[:, ~settled])
            abandoned += stuck
            waiting = Interval(
                np.hstack([waiting.lo, halves.lo]), np.hstack([waiting.hi, halves.hi])
            )
        return Proof(examined, abandoned + waiting.lo.shape[1], float(bound))

    def _evaluate(self, inputs: list[Jet]) -> list[Jet]:
        """The margin, then the conditions that are at least 0 inside the region."""
        placed, size = self._place(inputs), self._chart.placement.numel()
        return self._claim(placed[:size]) + placed[size:]

    def _judge(self, boxes: Interval) -> _Judged:
        """Bound the margin f by its plain enclosure and by two mean-value forms.

        Where the conditions g are at least 0, f >= f - m g for any m >= 0. With m near the
        Lagrange multiplier that function is flat at a worst point on the region's edge, so its
        mean-value form errs by the square of the box's size, and tight claims stay cheap.
        """
        free, count = self._chart.free, boxes.lo.shape[1]
        jets = self._evaluate(seeded(boxes, free))
        values = stacked([jet.value for jet in jets], (count,))
        slopes = stacked([jet.gradient or ZERO for jet in jets], (len(free), count))
        slopes = slopes.only(values.defined[:, None])
        sides = boxes[free]
        width = sides.hi - sides.lo

        weights = _multipliers((slopes.lo + slopes.hi) * width, values.lo[1:] < 0)
        slope = _lagrangian(slopes, weights)
        # Baumann's center gives the best lower bound; it lies on the face where f is monotone.
        share = np.nan_to_num(np.clip(-slope.lo / (slope.hi - slope.lo), 0, 1), nan=0.5)
        center = boxes.lo.copy()
        center[free] = np.clip(sides.lo + share * width, sides.lo, sides.hi)
        at_center = stacked(
            [jet.value for jet in self._evaluate(seeded(exactly(center)))], (count,)
        )

        spread, combined = at_center, _lagrangian(at_center, weights)
        offsets = sides - exactly(center[free])
        for k in range(len(free)):
            spread = spread + slopes[:, k].times(offsets[k])
            combined = combined + slope[k].times(offsets[k])
        bound = np.fmax(values.lo[0], np.fmax(spread.lo[0], combined.lo))
        outside = np.any(np.fmin(values.hi[1:], spread.hi[1:]) < 0, axis=0)
        inside = np.all(at_center.lo[1:] >= 0, axis=0) & at_center.defined[0]

        gain = _shares(slope.magnitude * width)
        for k in range(1, len(jets)):  # a condition with no multiplier may still exclude the box
            excluding = (at_center.hi[k] < 0) & (weights[k - 1] == 0)
            gain = gain + np.where(excluding, _shares(slopes[k].magnitude * width), 0.0)
        return _Judged(
            np.where(outside, np.inf, bound),
            center,
            np.where(inside, at_center.hi[0], np.inf),
            gain,
        )

    def _split(self, boxes: Interval, gain: Array) -> tuple[Interval, int]:
        """The halves of each box, and how many boxes were too small to halve."""
        free = np.array(self._chart.free, dtype=int)
        sides = boxes[free]
        middle = sides.lo / 2 + sides.hi / 2
        span = np.max(self._chart.upper - self._chart.lower, axis=1)[free, None]
        size = np.where((sides.lo < middle) & (middle < sides.hi), (sides.hi - sides.lo) / span, 0)
        longest = size.max(axis=0, initial=0.0)
        kept = np.flatnonzero(longest > _NARROWEST)
        if not len(kept):
            return boxes[:, kept], len(longest)
        informed = np.isfinite(gain).all(axis=0) & (gain.max(axis=0) > 0)
        score = np.where(size >= _ASPECT * longest, np.where(informed, gain, size), -1.0)
        side = score.argmax(axis=0)[kept]
        lo, hi = (np.repeat(bound[:, kept], 2, axis=1) for bound in (boxes.lo, boxes.hi))
        left = 2 * np.arange(len(kept))
        hi[free[side], left] = lo[free[side], left + 1] = middle[side, kept]
        return Interval(lo, hi), len(longest) - len(kept)


def _multipliers(slopes: Array, active: Array) -> Array:
    """m >= 0 that makes f - m g nearly flat, by coordinate descent. Any m >= 0 is sound."""
    residual, normals = slopes[0], np.nan_to_num(slopes[1:], posinf=0.0, neginf=0.0)
    weights = np.zeros(active.shape)
    for _ in range(1 if len(normals) == 1 else 4):
        for k, normal in enumerate(normals):
            wanted = weights[k] + (residual * normal).sum(axis=0) / (normal * normal).sum(axis=0)
            wanted = np.where(active[k] & np.isfinite(wanted) & (wanted > 0), wanted, 0.0)
            residual = residual - (wanted - weights[k]) * normal
            weights[k] = wanted
    return weights


def _lagrangian(rows: Interval, weights: Array) -> Interval:
    total = rows[0]
    for k, weight in enumerate(weights, start=1):
        total = total - pick(weight > 0, rows[k].times(exactly(weight)), ZERO)
    return total


def _shares(errors: Array) -> Array:
    shares: Array = errors / errors.sum(axis=0)
    return shares
