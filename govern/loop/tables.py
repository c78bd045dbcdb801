"""A lookup table as one operation of an expression: its value, and its bounds over a box.

Every table is a tensor-product B-spline; a linear one has the degree 1. It is a call, and not a sum
over the grid, so that its cost does not grow with its size. The method is in de Boor, "A Practical
Guide to Splines", and Ramshaw, "Blossoms Are Polar Forms".
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple

import casadi as ca
import numpy as np

from .signals import Array, Expression
from .structure import Recent

_PREFIX = "lookup_table_"
_RADIX = 16  # comparisons in each round of the search for a cell
_tables = Recent(256)


class Outside(IntEnum):
    """What a table does beyond its grid. The last two are the ways of `casadi.interpolant`."""

    HOLD = 0
    EXTEND = 1
    ZERO = 2


class Axis(NamedTuple):
    knots: Array
    degree: int

    @property
    def grid(self) -> Array:
        """The ends of its cells."""
        return self.knots[self.degree : self.knots.size - self.degree]

    @property
    def size(self) -> int:
        """How many coefficients lie along it."""
        return self.knots.size - self.degree - 1


class _Numbers:
    """Constants that an expression reads at places which it works out."""

    def __init__(self, values: Array) -> None:
        self._values = ca.MX(ca.DM(values))

    def __getitem__(self, places: Expression) -> Expression:
        own = ca.MX.sym("places", places.numel())
        options = {"never_inline": True, "is_diff_in": [False]}
        return ca.Function("numbers", [own], [self._values.nz[own]], options)(places)


def _picked(values: Expression, places: Expression) -> Expression:
    own = ca.MX.sym("values", values.numel()), ca.MX.sym("places", places.numel())
    options = {"never_inline": True, "is_diff_in": [True, False]}
    return ca.Function("picked", list(own), [own[0].nz[own[1]]], options)(values, places)


@dataclass(frozen=True, eq=False)
class Table:
    """With no `coefficients`, they are the last arguments of a call. The last axis is fastest."""

    axes: tuple[Axis, ...]
    outside: Outside
    coefficients: Array | None

    @cached_property
    def _description(self) -> Array:
        """The Function holds these, so that it can be recognised after pickling."""
        shape = [(axis.degree, axis.knots.size) for axis in self.axes]
        own = () if self.coefficients is None else self.coefficients
        knots = (axis.knots for axis in self.axes)
        return np.concatenate([[len(self.axes), self.outside], np.ravel(shape), *knots, own])

    @cached_property
    def name(self) -> str:
        return _PREFIX + hashlib.sha256(self._description.tobytes()).hexdigest()[:16]

    def shared(self) -> "Table":
        """An equal one, whose Functions may have been made already."""
        known: Table = _tables.get(self.name, lambda: self)
        return known

    @property
    def shape(self) -> list[int]:
        return [axis.size for axis in self.axes]

    def _symbols(self) -> tuple[list[Expression], Expression]:
        given = math.prod(self.shape) * (self.coefficients is None)
        return ca.SX.sym("x", len(self.axes)).nonzeros(), ca.SX.sym("coefficients", given)

    @cached_property
    def value(self) -> ca.Function:
        """Of one column: a number for each axis, and then any coefficients."""
        x, given = self._symbols()
        value = self._inside(list(map(self._clipped, self.axes, x)), given)
        if self.outside == Outside.ZERO:
            value = ca.if_else(self._beyond(x, x), 0, value)
        return ca.Function(self.name, [ca.vertcat(*x, given)], [value], {"never_inline": True})

    @cached_property
    def bounds(self) -> ca.Function:
        """Of a box's two corners and any coefficients: a column of the least and the greatest
        value, and then the same of the slope along each axis."""
        (lo, given), hi = self._symbols(), self._symbols()[0]
        a, b = (list(map(self._clipped, self.axes, corner)) for corner in (lo, hi))
        slopes = self._slopes(a, b, given)
        middle = self._inside([(one + other) / 2 for one, other in zip(a, b, strict=True)], given)
        reach = ca.dot(ca.fmax(-slopes[0, :], slopes[1, :]), ca.horzcat(*b) - ca.horzcat(*a)) / 2
        values, unbounded = ca.vertcat(middle - reach, middle + reach), ca.DM([-ca.inf, ca.inf])
        values = ca.if_else(ca.fabs(middle) + reach < ca.inf, values, unbounded)
        for k, axis in enumerate(self.axes if self.outside == Outside.HOLD else ()):
            first, last = axis.grid[[0, -1]]
            own = ca.if_else((lo[k] < first) + (hi[k] > last), _with_0(slopes[:, k]), slopes[:, k])
            slopes[:, k] = ca.if_else((hi[k] < first) + (lo[k] > last), 0, own)
        if self.outside == Outside.ZERO:
            beyond = self._beyond(lo, hi)
            values = ca.if_else(beyond, _with_0(values), values)
            slopes = ca.if_else(beyond, ca.repmat(unbounded, 1, len(lo)), slopes)
        inputs, result = [ca.vertcat(*lo), ca.vertcat(*hi), given], ca.veccat(values, slopes)
        options = {"never_inline": True, "cse": True}
        return ca.Function("bounds_of_table", inputs, [ca.densify(result)], options)

    def _clipped(self, axis: Axis, x: Expression) -> Expression:
        """A NaN stays one, which fmin and fmax would drop."""
        if self.outside == Outside.EXTEND:
            return x
        first, last = axis.grid[[0, -1]]
        return ca.if_else(x < first, first, ca.if_else(x > last, last, x))

    def _beyond(self, lo: Sequence[Expression], hi: Sequence[Expression]) -> Expression:
        ends = zip(self.axes, lo, hi, strict=True)
        return sum((a < axis.grid[0]) + (b > axis.grid[-1]) for axis, a, b in ends)

    @cached_property
    def _numbers(self) -> _Numbers:
        return _Numbers(self._description)

    def _first_knot(self, k: int) -> int:
        """Its place in the description. The coefficients follow those of the last axis."""
        return 2 + 2 * len(self.axes) + sum(axis.knots.size for axis in self.axes[:k])

    def _cell(self, k: int, x: Expression) -> Expression:
        """The number of the cell along an axis. The first and the last go on for ever."""
        axis = self.axes[k]
        last, stride = axis.grid.size - 2, 1
        while stride * _RADIX <= last:
            stride *= _RADIX
        cell = stride * ca.sum1(x >= ca.SX(axis.grid[stride:-1:stride]))
        while stride := stride // _RADIX:
            places = cell + ca.DM(stride * np.arange(1, _RADIX))
            ends = self._numbers[self._first_knot(k) + axis.degree + ca.fmin(places, last)]
            cell += stride * ca.sum1(ca.logic_and(places <= last, x >= ends))
        return cell

    def _knots(self, k: int, cell: Expression) -> list[Expression]:
        """Those on which a cell's polynomial depends. The cell lies between the middle two."""
        places = self._first_knot(k) + 1 + np.arange(2 * self.axes[k].degree)
        return list(self._numbers[cell + ca.DM(places)].nonzeros())

    def _window(self, cells: Sequence[Expression], more: int, given: Expression) -> Expression:
        """The coefficients of a cell, and of `more` after it. Here the first axis is fastest."""
        places = ca.SX(0)
        for k, (axis, cell) in enumerate(zip(self.axes, cells, strict=True)):
            along = cell + ca.DM(np.arange(axis.degree + 1 + more))
            along = math.prod(self.shape[k + 1 :]) * (
                ca.fmin(along, axis.size - 1) if more else along
            )
            places = ca.vertcat(*(places + place for place in along.nonzeros()))
        if given.numel():
            return _picked(given, places)
        return self._numbers[self._first_knot(len(self.axes)) + places]

    def _inside(self, x: Sequence[Expression], given: Expression) -> Expression:
        cells = [self._cell(k, entry) for k, entry in enumerate(x)]
        values = self._window(cells, 0, given)
        for k, axis in enumerate(self.axes):
            weights = _blossom(self._knots(k, cells[k]), [x[k]] * axis.degree)
            values = weights @ ca.reshape(values, axis.degree + 1, -1)
        return values

    def _slopes(self, lo: list[Expression], hi: list[Expression], given: Expression) -> Expression:
        """The least and the greatest over a box, with a column for each axis."""
        first, last = ([self._cell(k, x) for k, x in enumerate(corner)] for corner in (lo, hi))
        spanned = ca.mmax(ca.vertcat(*last) - ca.vertcat(*first))
        wide = self._slopes_of_blocks(first, spanned, given)
        if self.outside == Outside.EXTEND and len(lo) > 1:  # where a cross term grows for ever
            wide = ca.if_else(self._beyond(lo, hi), ca.DM([[-ca.inf], [ca.inf]]), wide)
        return ca.if_else(spanned > 1, wide, self._slopes_nearby(lo, hi, first, last, given))

    def _slopes_nearby(
        self,
        lo: list[Expression],
        hi: list[Expression],
        first: list[Expression],
        last: list[Expression],
        given: Expression,
    ) -> Expression:
        """Over at most two cells of each axis, by the control points of the pieces in the box."""

        def control_points(k: int, of_slope: bool) -> Expression:
            """A row for each, of the weights on the window."""
            two, degree = last[k] > first[k], self.axes[k].degree
            near, far = self._knots(k, first[k]), self._knots(k, last[k])
            one = _piece(near, lo[k], ca.if_else(two, near[degree], hi[k]), of_slope)
            other = _piece(far, ca.if_else(two, far[degree - 1], lo[k]), hi[k], of_slope)
            none = ca.SX(one.size1(), 1)
            other = ca.if_else(two, ca.horzcat(none, other), ca.horzcat(other, none))
            return ca.vertcat(ca.horzcat(one, none), other if of_slope else other[1:, :])

        widths = [axis.degree + 2 for axis in self.axes]
        window, places = self._window(first, 1, given), np.arange(math.prod(widths))
        columns = []
        for k in range(len(lo)):
            order = np.moveaxis(places.reshape(widths, order="F"), k, 0).ravel("F")
            middle, radius = window[order.tolist()], ca.SX(places.size, 1)
            for j in (k, *(j for j in range(len(lo)) if j != k)):
                rows = control_points(j, of_slope=j == k)
                centres = rows @ ca.reshape(middle, widths[j], -1)
                radii = ca.fabs(rows) @ ca.reshape(radius, widths[j], -1)
                least = reduce(ca.fmin, ca.vertsplit(centres - radii))
                most = reduce(ca.fmax, ca.vertsplit(centres + radii))
                middle, radius = (least + most) / 2, (most - least) / 2
            columns.append(ca.vertcat(least, most))
        return ca.horzcat(*columns)

    def _slopes_of_blocks(
        self, first: list[Expression], spanned: Expression, given: Expression
    ) -> Expression:
        """From the derivative's coefficients, over the least of some blocks that holds the box."""
        if self.coefficients is None:
            whole = (self._derivative(k, given) for k in range(len(first)))
            return ca.horzcat(*(ca.vertcat(ca.mmin(slopes), ca.mmax(slopes)) for slopes in whole))
        slopes = [
            self._derivative(k, ca.DM(self.coefficients)).full().reshape(shape)
            for k, shape in enumerate(self.shape - np.eye(len(first), dtype=int))
        ]
        cells, width = [axis.grid.size - 1 for axis in self.axes], 2
        numbers, place = list[float](), ca.SX(0)
        while width == 2 or width < 2 * max(cells):
            # A block begins at each multiple of the width, and is twice as wide.
            starts, block = [range(0, count, width) for count in cells], ca.SX(0)
            for cell, along in zip(first, starts, strict=True):
                block = block * len(along) + ca.floor(cell / width)
            place = ca.if_else(spanned > width / 2, len(numbers) + 2 * len(first) * block, place)
            for corner, (k, own) in product(product(*starts), enumerate(slopes)):
                spans = (
                    slice(start, start + 2 * width + axis.degree - (j == k))
                    for j, (start, axis) in enumerate(zip(corner, self.axes, strict=True))
                )
                numbers += [(inside := own[tuple(spans)]).min(), inside.max()]
            width *= 2
        return ca.reshape(_Numbers(np.array(numbers))[place + ca.DM(range(2 * len(first)))], 2, -1)

    def _derivative(self, k: int, coefficients: Expression) -> Expression:
        """The coefficients of the slope along one axis."""
        knots, degree = self.axes[k]
        places = np.arange(math.prod(self.shape)).reshape(self.shape)
        before, after = (np.delete(places, end, axis=k) for end in (-1, 0))
        gains = degree / (knots[1 + degree : -1] - knots[1 : -1 - degree])
        gains = gains[np.indices(before.shape)[k]].ravel()
        return (
            coefficients[after.ravel().tolist()] - coefficients[before.ravel().tolist()]
        ) * ca.DM(gains)


def _with_0(bounds: Expression) -> Expression:
    return ca.vertcat(ca.fmin(bounds[0], 0), ca.fmax(bounds[1], 0))


def _blossom(knots: Sequence[Expression], at: Sequence[Expression]) -> Expression:
    """The weights on a cell's coefficients, by de Boor's algorithm with one point in each round."""
    degree = len(at)
    rows = ca.vertsplit(ca.SX.eye(degree + 1))
    for done, x in enumerate(at):
        for j in range(degree, done, -1):
            share = (x - knots[j - 1]) / (knots[j + degree - done - 1] - knots[j - 1])
            rows[j] = (1 - share) * rows[j - 1] + share * rows[j]
    return rows[-1]


def _piece(knots: list[Expression], a: Expression, b: Expression, of_slope: bool) -> Expression:
    """The weights for each Bezier point of a cell's polynomial, or its slope, from a to b."""
    degree = len(knots) // 2
    if not of_slope:
        return ca.vertcat(
            *(_blossom(knots, [a] * (degree - k) + [b] * k) for k in range(degree + 1))
        )
    gains = ca.vertcat(*(degree / (knots[j + degree] - knots[j]) for j in range(degree)))
    differences = ca.diag(gains) @ ca.sparsify(ca.DM(np.diff(np.eye(degree + 1), axis=0)))
    return _piece(knots[1:-1], a, b, False) @ differences


def table_of(function: ca.Function) -> Table | None:
    """The table whose `value` this is, if it is one."""

    def described() -> Table:
        inner = next(f for f in function.find_functions(0) if f.name() == "numbers")
        nodes = map(inner.instruction_MX, range(inner.n_instructions()))
        numbers = next(node for node in nodes if node.is_constant()).to_DM().full().ravel()
        count = int(numbers[0])
        degrees, sizes = numbers[2 : 2 + 2 * count].astype(int).reshape(-1, 2).T
        *knots, coefficients = np.split(numbers[2 + 2 * count :], np.cumsum(sizes))
        axes = tuple(map(Axis, knots, degrees.tolist()))
        return Table(axes, Outside(int(numbers[1])), coefficients if coefficients.size else None)

    return _tables.get(function.name(), described) if function.name().startswith(_PREFIX) else None
