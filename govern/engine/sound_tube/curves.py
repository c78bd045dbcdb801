"""Over a range, a function of one argument is a straight line plus a band."""

import math
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca

from ...loop.logic import all_of
from ...loop.signals import Expression
from ..ranges import Range, spanning

Curve = Callable[[Expression], Expression]
Turns = Callable[[Expression], list[Expression]]


class Chord(NamedTuple):
    """f(x) - slope x lies in the band. The slope is NaN if the range leaves the domain of f."""

    slope: Expression
    band: Range


def _both(x: Expression) -> list[Expression]:
    return [x, -x]


# Each function, and the points at which its derivative is s. Only at those, or at the ends of a
# range, can it be furthest from a line of that slope.
CURVES: dict[int, tuple[Curve, Turns]] = {
    ca.OP_SQ: (lambda x: x * x, lambda s: [s / 2]),
    ca.OP_FABS: (ca.fabs, lambda s: [ca.SX(0)]),
    ca.OP_SQRT: (ca.sqrt, lambda s: [1 / (4 * s * s)]),
    ca.OP_INV: (lambda x: 1 / x, lambda s: _both(ca.sqrt(-1 / s))),
    ca.OP_EXP: (ca.exp, lambda s: [ca.log(s)]),
    ca.OP_EXPM1: (ca.expm1, lambda s: [ca.log(s)]),
    ca.OP_LOG: (ca.log, lambda s: [1 / s]),
    ca.OP_LOG1P: (ca.log1p, lambda s: [1 / s - 1]),
    ca.OP_TANH: (ca.tanh, lambda s: _both(ca.atanh(ca.sqrt(1 - s)))),
    ca.OP_ATAN: (ca.atan, lambda s: _both(ca.sqrt(1 / s - 1))),
    ca.OP_ERF: (ca.erf, lambda s: _both(ca.sqrt(-ca.log(s * math.sqrt(math.pi) / 2)))),
    ca.OP_SINH: (ca.sinh, lambda s: _both(ca.acosh(s))),
    ca.OP_COSH: (ca.cosh, lambda s: [ca.asinh(s)]),
    ca.OP_ASIN: (ca.asin, lambda s: _both(ca.sqrt(1 - 1 / (s * s)))),
    ca.OP_ACOS: (ca.acos, lambda s: _both(ca.sqrt(1 - 1 / (s * s)))),
    ca.OP_ASINH: (ca.asinh, lambda s: _both(ca.sqrt(1 / (s * s) - 1))),
    ca.OP_ACOSH: (ca.acosh, lambda s: [ca.sqrt(1 / (s * s) + 1)]),
    ca.OP_ATANH: (ca.atanh, lambda s: _both(ca.sqrt(1 - 1 / s))),
}
WAVES: dict[int, Curve] = {ca.OP_SIN: ca.sin, ca.OP_COS: ca.cos}


def chord(operation: int, x: Range) -> Chord:
    if operation in WAVES:
        return _of_wave(WAVES[operation], x)
    defined = x.lo * x.hi > 0 if operation == ca.OP_INV else 1
    return _through_turns(*CURVES[operation], x, defined)


def chord_of_power(exponent: Expression, x: Range) -> Chord:
    def turns(slope: Expression) -> list[Expression]:
        return [ca.SX(0), *_both(ca.fabs(slope / exponent) ** (1 / (exponent - 1)))]

    defined = ca.logic_or(exponent >= 0, x.lo * x.hi > 0)
    return _through_turns(lambda base: base**exponent, turns, x, defined)


def _slope(f: Curve, x: Range) -> Expression:
    width = x.hi - x.lo
    return ca.if_else(width > 0, (f(x.hi) - f(x.lo)) / width, 0)


def _through_turns(f: Curve, turns: Turns, x: Range, defined: Expression) -> Chord:
    slope = _slope(f, x)
    inside = (ca.fmin(ca.fmax(turn, x.lo), x.hi) for turn in turns(slope))  # which drops a NaN
    band = spanning(*(f(point) - slope * point for point in (x.lo, x.hi, *inside)))
    finite = ca.fabs(f(x.lo) - f(x.hi)) < ca.inf
    return Chord(ca.if_else(all_of(defined, finite), slope, math.nan), band)


def _of_wave(f: Curve, x: Range) -> Chord:
    """The second derivative is -f, which moves no faster than its argument."""
    radius, middle, slope = (x.hi - x.lo) / 2, f((x.lo + x.hi) / 2), _slope(f, x)
    ends = spanning(*(f(end) - slope * end for end in (x.lo, x.hi)))
    below = ca.fmin(ca.fmax(middle - radius, -1), 0) * radius**2 / 2
    above = ca.fmax(ca.fmin(middle + radius, 1), 0) * radius**2 / 2
    wide = above - below > 2  # than the whole range of the function
    band = Range(ca.if_else(wide, -1, ends.lo + below), ca.if_else(wide, 1, ends.hi + above))
    return Chord(ca.if_else(wide, 0, slope), band)
