"""Interval arithmetic whose bounds are SX expressions, so that it can be compiled and exported.

Bounds are not rounded outward, so they hold to rounding. Where an argument may leave a function's
domain, they hold where the function is defined. An unknown bound is infinite.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import casadi as ca

from ..loop.logic import all_of, any_of
from ..loop.signals import Expression


@dataclass(frozen=True, eq=False)
class Range:
    lo: Expression
    hi: Expression
    bounded: bool = True  # both bounds are known to be finite
    nonnegative: bool = False  # `lo` is known to be at least 0

    @property
    def is_point(self) -> bool:
        return self.lo is self.hi

    @property
    def is_zero(self) -> bool:
        return self.is_point and bool(self.lo.is_zero())

    def __neg__(self) -> "Range":
        return point(-self.lo) if self.is_point else Range(-self.hi, -self.lo, self.bounded)

    def __add__(self, other: "Range") -> "Range":
        if self.is_point and other.is_point:
            return point(self.lo + other.lo)
        return Range(self.lo + other.lo, self.hi + other.hi, *_shared_facts(self, other))

    def __sub__(self, other: "Range") -> "Range":
        return self + -other

    def __mul__(self, other: "Range") -> "Range":
        if self.is_zero or other.is_zero:
            return ZERO
        return _at_corners(operator.mul, *((other, self) if self.is_point else (self, other)))

    def __truediv__(self, other: "Range") -> "Range":
        if self.is_zero:
            return ZERO
        quotient = _at_corners(operator.truediv, self, other)
        if other.is_point:
            return quotient
        quotient = pick(any_of(other.lo > 0, other.hi < 0), quotient, UNBOUNDED)
        return absolute(quotient) if self.nonnegative and other.nonnegative else quotient


def point(value: Expression) -> Range:
    value = ca.SX(value)
    number = float(value) if value.is_constant() else math.nan
    return Range(value, value, not math.isinf(number), number >= 0)


ZERO, ONE, TWO = point(0), point(1), point(2)
UNBOUNDED = Range(ca.SX(-ca.inf), ca.SX(ca.inf), bounded=False)


def _shared_facts(*ranges: Range) -> tuple[bool, bool]:
    return all(r.bounded for r in ranges), all(r.nonnegative for r in ranges)


def spanning(*values: Expression, bounded: bool = True) -> Range:
    """The least range that holds some values."""
    if len(values) == 1:
        return point(values[0])
    return Range(reduce(ca.fmin, values), reduce(ca.fmax, values), bounded)


def without_nan(x: Range) -> Range:
    """A later fmin would drop a NaN bound, such as 0 times infinity, so make it infinite."""
    known = x.lo <= x.hi
    lowest = 0 if x.nonnegative else -ca.inf
    return Range(
        ca.if_else(known, x.lo, lowest), ca.if_else(known, x.hi, ca.inf), False, x.nonnegative
    )


def _at_corners(apply: Callable[[Expression, Expression], Expression], a: Range, b: Range) -> Range:
    """A product or a quotient, which is extreme at a corner of its arguments' ranges."""
    if a.is_point and b.is_point:
        return point(apply(a.lo, b.lo))
    bounded, nonnegative = _shared_facts(a, b)
    if b.is_point and b.lo.is_constant() and b.bounded and not b.is_zero:
        lo, hi = apply(a.lo, b.lo), apply(a.hi, b.lo)
        return Range(*((lo, hi) if b.nonnegative else (hi, lo)), bounded, nonnegative)
    if nonnegative and apply is operator.mul:
        result = Range(a.lo * b.lo, a.hi * b.hi)
    else:
        ends = [[r.lo] if r.is_point else [r.lo, r.hi] for r in (a, b)]
        result = spanning(*(apply(x, y) for x in ends[0] for y in ends[1]))
    result = replace(result, nonnegative=nonnegative)
    return result if bounded else without_nan(result)


def pick(condition: Expression, a: Range, b: Range) -> Range:
    """`a` if a condition on the bounds holds, and else `b`."""
    if (condition := ca.SX(condition)).is_constant():
        return b if condition.is_zero() else a
    if a.is_zero and b.is_zero:
        return ZERO
    lo, hi = ca.if_else(condition, a.lo, b.lo), ca.if_else(condition, a.hi, b.hi)
    return Range(lo, hi, *_shared_facts(a, b))


def hull(a: Range, b: Range) -> Range:
    return Range(ca.fmin(a.lo, b.lo), ca.fmax(a.hi, b.hi), *_shared_facts(a, b))


def minimum(a: Range, b: Range) -> Range:
    return Range(ca.fmin(a.lo, b.lo), ca.fmin(a.hi, b.hi), *_shared_facts(a, b))


def maximum(a: Range, b: Range) -> Range:
    nonnegative = a.nonnegative or b.nonnegative
    return Range(ca.fmax(a.lo, b.lo), ca.fmax(a.hi, b.hi), a.bounded and b.bounded, nonnegative)


def absolute(x: Range) -> Range:
    if x.nonnegative:
        return x
    return Range(ca.fmax(ca.fmax(x.lo, -x.hi), 0), ca.fmax(-x.lo, x.hi), x.bounded, True)


def square(x: Range) -> Range:
    return rising(lambda value: value**2, absolute(x), nonnegative=True)


def rising(
    function: Callable[[Expression], Expression],
    x: Range,
    domain: tuple[float, float] = (-math.inf, math.inf),
    *,
    bounded: bool | None = None,
    nonnegative: bool = False,
) -> Range:
    """A function that never falls. By default it is bounded if its argument is."""
    ends = [x.lo, x.hi]
    if domain[0] > (0 if x.nonnegative else -math.inf):
        ends = [ca.fmax(end, domain[0]) for end in ends]
    if domain[1] < math.inf:
        ends = [ca.fmin(end, domain[1]) for end in ends]
    lo, hi = map(function, ends)
    return Range(lo, hi, x.bounded if bounded is None else bounded, nonnegative)


def sqrt(x: Range) -> Range:
    return rising(ca.sqrt, x, (0, math.inf), nonnegative=True)


def exp(x: Range) -> Range:
    return rising(ca.exp, x, bounded=False, nonnegative=True)


def log(x: Range) -> Range:
    return rising(ca.log, x, (0, math.inf), bounded=False)


def cosh(x: Range) -> Range:
    return rising(ca.cosh, absolute(x), bounded=False, nonnegative=True)


def sin(x: Range) -> Range:
    return _wave(x, ca.sin, ca.cos)


def cos(x: Range) -> Range:
    return _wave(x, ca.cos, ca.sin)


def _wave(x: Range, function: Expression, slope: Expression) -> Range:
    """By Taylor's theorem about the middle, with a second derivative of at most 1."""
    radius = (x.hi - x.lo) / 2
    middle = x.lo + radius
    spread = (ca.fabs(slope(middle)) + radius / 2) * radius
    return Range(ca.fmax(function(middle) - spread, -1), ca.fmin(function(middle) + spread, 1))


def tan(x: Range) -> Range:
    return pick(surely(cos(x)), rising(ca.tan, x), UNBOUNDED)


def meets_cut(y: Range, x: Range) -> Expression:
    """Whether the box touches the origin or the negative x axis, where atan2 jumps."""
    return all_of(x.lo <= 0, y.lo <= 0, y.hi >= 0, any_of(y.lo < 0, x.hi >= 0))


def atan2(y: Range, x: Range) -> Range:
    corners = (ca.atan2(up, across) for up in (y.lo, y.hi) for across in (x.lo, x.hi))
    return pick(meets_cut(y, x), spanning(ca.SX(-math.pi), ca.SX(math.pi)), spanning(*corners))


def power(x: Range, y: Range) -> Range:
    if not y.is_point:
        return pick(x.lo > 0, exp(y * log(x)), UNBOUNDED)
    nearest_zero = ca.fmin(ca.fmax(x.lo, 0), x.hi)
    ends = without_nan(spanning(*(base**y.lo for base in (x.lo, nearest_zero, x.hi))))
    return pick(all_of(y.lo < 0, x.lo < 0, x.hi >= 0), UNBOUNDED, ends)


def surely(x: Range) -> Expression:
    """Whether x is true, that is not 0, throughout its range."""
    return x.lo > 0 if x.nonnegative else any_of(x.lo > 0, x.hi < 0)


def possibly(x: Range) -> Expression:
    """Whether x may be true."""
    return x.hi > 0 if x.nonnegative else any_of(x.lo < 0, x.hi > 0)


def truth(is_sure: Expression, is_possible: Expression) -> Range:
    """The range of a condition: [1, 1] if it is sure, [0, 0] if impossible, and else [0, 1]."""
    return Range(ca.SX(is_sure), ca.SX(is_possible), nonnegative=True)
