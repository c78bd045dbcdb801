"""The enclosure of a lookup table: its own bounds, moved outward by what rounding may cost."""

import numpy as np

from ...loop.numeric import evaluated
from ...loop.tables import Outside, Table
from .interval import TINY, ULP, Array, Interval
from .operations import Rule

# Of the largest coefficient. A value sums products of weights, each from at most five rounds of a
# few operations on each of four axes, and the sizes of the weights add up to 1 inside the grid.
_ROUNDING = 2048 * ULP


def table_rule(table: Table) -> Rule:
    """Coefficients that are arguments may be intervals too. There is then no slope in them."""
    count = len(table.axes)

    def bounds(*arguments: Interval) -> list[Interval]:
        ends = np.broadcast_arrays(*(a.lo for a in arguments), *(a.hi for a in arguments))
        lo, hi = np.reshape(ends, (2, len(arguments), -1)).swapaxes(1, 2)
        middles, radii = (lo + hi)[:, count:] / 2, (hi - lo)[:, count:] / 2
        found = evaluated(table.bounds, [lo[:, :count], hi[:, :count], middles])
        own = middles if table.coefficients is None else table.coefficients[None]
        error = _ROUNDING * np.abs(own).max(axis=1) + radii.max(axis=1, initial=0) + TINY
        error = error * _extrapolation(table, lo, hi)
        gains = [2 * axis.degree / np.diff(axis.grid).min() for axis in table.axes]
        errors = error[:, None] * gains
        # The value's bounds come from the middle of the box, which is rounded, and the slopes.
        steepest = np.maximum(-found[:, 2::2], found[:, 3::2])
        steepest = np.where(np.isfinite(steepest), steepest, errors / _ROUNDING)
        edges = [np.abs(axis.grid).max() for axis in table.axes]
        places = np.maximum(np.abs(lo), np.abs(hi))[:, :count]
        places = places if table.outside == Outside.EXTEND else np.minimum(places, edges)
        widths = np.minimum((hi - lo)[:, :count], 2 * places)
        error = error + np.sum(8 * ULP * places * steepest + widths * errors, axis=1)
        errors = np.column_stack([error, errors])
        errors[~(lo <= hi).all(axis=1)] = np.nan
        least, most = (found[:, ::2] - errors).T, (found[:, 1::2] + errors).T
        shape = ends[0].shape
        return [
            Interval(a.reshape(shape), b.reshape(shape)) for a, b in zip(least, most, strict=True)
        ]

    def slopes(_: Interval, *arguments: Interval) -> list[Interval]:
        along = (slope.only(np.isfinite(slope.magnitude)) for slope in bounds(*arguments)[1:])
        return [*along, *[Interval(np.nan, np.nan)] * (len(arguments) - count)]

    return Rule(lambda *arguments: bounds(*arguments)[0], slopes)


def _extrapolation(table: Table, lo: Array, hi: Array) -> Array:
    """For each box, the most that the sizes of the weights add up to."""
    total = np.ones(len(lo))
    for k, axis in enumerate(table.axes if table.outside == Outside.EXTEND else ()):
        beyond = np.maximum(np.maximum(axis.grid[0] - lo[:, k], hi[:, k] - axis.grid[-1]), 0)
        total *= 1 + 2 * beyond / np.diff(axis.grid).min()
    return total
