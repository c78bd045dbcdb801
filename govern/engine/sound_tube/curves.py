"""Over a range, a function of one argument is a straight line plus a band."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import casadi as ca

from ...loop.logic import all_of
from ...loop.signals import Expression
from ..ranges import Range, pick, point, spanning

Curve = Callable[[Expression], Expression]
Turns = Callable[[Expression], list[Expression]]
_ERF_SLOPE = 2 / math.sqrt(math.pi)


class Chord(NamedTuple):
    """f(x) - slope x lies in the band. The slope is NaN if the range leaves the domain of f."""

    slope: Expression
    band: Range


class Saturating(NamedTuple):
    """A function whose slope rises from 0 to a peak, and falls to 0 again."""

    value: Curve
    turns: Turns
    steepest: float


def clip(lo: Expression, hi: Expression) -> Saturating:
    return Saturating(lambda x: ca.fmin(ca.fmax(x, lo), hi), lambda _: [lo, hi], 1)


def _both(x: Expression) -> list[Expression]:
    return [x, -x]


# Each function, and the points at which its derivative is s. Only at those, or at the ends of a
# range, can it be furthest from a line of that slope.
CURVES: dict[int, tuple[Curve, Turns]] = {
    ca.OP_FABS: (ca.fabs, lambda s: [ca.SX(0)]),
    ca.OP_SQRT: (ca.sqrt, lambda s: [1 / (4 * s * s)]),
    ca.OP_INV: (lambda x: 1 / x, lambda s: _both(ca.sqrt(-1 / s))),
    ca.OP_EXP: (ca.exp, lambda s: [ca.log(s)]),
    ca.OP_EXPM1: (ca.expm1, lambda s: [ca.log(s)]),
    ca.OP_LOG: (ca.log, lambda s: [1 / s]),
    ca.OP_LOG1P: (ca.log1p, lambda s: [1 / s - 1]),
    ca.OP_SINH: (ca.sinh, lambda s: _both(ca.acosh(s))),
    ca.OP_COSH: (ca.cosh, lambda s: [ca.asinh(s)]),
    ca.OP_ASIN: (ca.asin, lambda s: _both(ca.sqrt(1 - 1 / (s * s)))),
    ca.OP_ACOS: (ca.acos, lambda s: _both(ca.sqrt(1 - 1 / (s * s)))),
    ca.OP_ASINH: (ca.asinh, lambda s: _both(ca.sqrt(1 / (s * s) - 1))),
    ca.OP_ACOSH: (ca.acosh, lambda s: [ca.sqrt(1 / (s * s) + 1)]),
    ca.OP_ATANH: (ca.atanh, lambda s: _both(ca.sqrt(1 - 1 / s))),
}
SATURATING = {
    ca.OP_TANH: Saturating(ca.tanh, lambda s: _both(ca.atanh(ca.sqrt(1 - s))), 1),
    ca.OP_ATAN: Saturating(ca.atan, lambda s: _both(ca.sqrt(1 / s - 1)), 1),
    ca.OP_ERF: Saturating(ca.erf, lambda s: _both(ca.sqrt(-ca.log(s / _ERF_SLOPE))), _ERF_SLOPE),
}
WAVES: dict[int, Curve] = {ca.OP_SIN: ca.sin, ca.OP_COS: ca.cos}


def chord(operation: int, x: Range) -> Chord:
    if operation in WAVES:
        return _of_wave(operation, x)
    defined = x.lo * x.hi > 0 if operation == ca.OP_INV else 1
    return _through_turns(*CURVES[operation], x, defined)


def chord_of_rounding(operation: int, x: Range) -> Chord:
    """Of floor or ceil: flat, or else within a whole step of its argument."""
    f, below = (ca.floor, 1) if operation == ca.OP_FLOOR else (ca.ceil, 0)
    flat = f(x.lo) == f(x.hi)
    return Chord(1 - flat, pick(flat, point(f(x.lo)), Range(ca.SX(-below), ca.SX(1 - below))))


def chord_of_power(exponent: Expression, x: Range) -> Chord:
    def turns(slope: Expression) -> list[Expression]:
        return [ca.SX(0), *_both(ca.fabs(slope / exponent) ** (1 / (exponent - 1)))]

    defined = ca.logic_or(exponent >= 0, x.lo * x.hi > 0)
    return _through_turns(lambda base: base**exponent, turns, x, defined)


def chord_of_monomial(degree: int, odd: bool, x: Range) -> Chord:
    """Of |x| to a whole power above 1, with the sign of x if it is `odd`."""

    def value(base: Expression) -> Expression:
        return (base if odd else ca.fabs(base)) * ca.fabs(base) ** (degree - 1)

    return _through_turns(value, lambda s: _both(ca.fabs(s / degree) ** (1 / (degree - 1))), x, 1)


def chord_of_saturating(curve: Saturating, x: Range) -> Chord:
    return _through_turns(curve.value, curve.turns, x, 1)


def secants(curve: Saturating, centre: Expression, x: Range) -> Range:
    """The slopes from a point to any other in the range. The least is to one of its ends."""
    sides = Range(ca.fmin(x.lo, centre), centre), Range(centre, ca.fmax(x.hi, centre))
    return Range(ca.fmin(*(_slope(curve.value, side) for side in sides)), ca.SX(curve.steepest))


def _slope(f: Curve, x: Range) -> Expression:
    width = x.hi - x.lo
    return ca.if_else(width > 0, (f(x.hi) - f(x.lo)) / width, 0)


def _through_turns(f: Curve, turns: Turns, x: Range, defined: Expression) -> Chord:
    slope = _slope(f, x)
    finite = ca.fabs(f(x.lo) - f(x.hi)) < ca.inf
    return Chord(
        ca.if_else(all_of(defined, finite), slope, math.nan), _band(f, slope, x, turns(slope))
    )


def _of_wave(operation: int, x: Range) -> Chord:
    """Within one turn it has each slope twice. Over more, it is taken as flat."""
    f = WAVES[operation]
    slope = ca.if_else(x.hi - x.lo < math.tau, _slope(f, x), 0)
    shift = 0 if operation == ca.OP_SIN else math.pi / 2
    turns = (turn - shift for turn in _both(ca.acos(ca.fmin(ca.fmax(slope, -1), 1))))
    next_turns = (turn + math.tau * ca.ceil((x.lo - turn) / math.tau) for turn in turns)
    return Chord(slope, _band(f, slope, x, next_turns))


def _band(f: Curve, slope: Expression, x: Range, turns: Iterable[Expression]) -> Range:
    inside = (ca.fmin(ca.fmax(turn, x.lo), x.hi) for turn in turns)  # which drops a NaN
    return spanning(*(f(each) - slope * each for each in (x.lo, x.hi, *inside)))
