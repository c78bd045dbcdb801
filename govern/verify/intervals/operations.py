"""For each CasADi operation, an enclosure of its value and of its slopes.

A slope encloses the generalised derivative over the box, so it is valid across a kink. It is
undefined where the operation may jump, which turns the mean-value form off there.

CasADi's own derivatives are not used: it folds their constants in floating point, and they do
not show jumps.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from . import elementary as el
from .interval import HALF, ONE, PI, TWO, ZERO, Interval, exactly, hull, pick


class Rule(NamedTuple):
    """`value(*arguments)`, and `slopes(result, *arguments)` with one slope for each argument."""

    value: Callable[..., Interval]
    slopes: Callable[..., Sequence[Interval]]


SELECT = -1  # if_else, which CasADi writes as a sum of two guarded terms
MINUS_ONE = -ONE
_EITHER = hull(ZERO, ONE)


def _flat(value: Callable[..., Interval]) -> Rule:
    """An operation that is constant between its jumps."""
    return Rule(value, lambda r, *arguments: [ZERO.only(r.lo == r.hi)] * len(arguments))


def _odd(function: Callable[[Any], Any], slope: Callable[[Interval], Interval]) -> Rule:
    return Rule(lambda x: el.through_zero(function, x), lambda r, x: [slope(x)])


def _wrapped(value: Callable[..., Interval], turns: Callable[..., Interval]) -> Rule:
    def slopes(r: Interval, x: Interval, y: Interval) -> list[Interval]:
        k = turns(x, y)
        return [ONE.only(k.lo == k.hi), (-k).only(k.lo == k.hi)]

    return Rule(value, slopes)


def _side(x: Interval) -> Interval:
    """The slope of |x|."""
    return pick(x.lo > 0, ONE, pick(x.hi < 0, MINUS_ONE, hull(MINUS_ONE, ONE)))


def _is_least(a: Interval, b: Interval) -> Interval:
    """The slope of min(a, b) in a."""
    return pick(a.hi < b.lo, ONE, pick(a.lo > b.hi, ZERO, _EITHER))


def _equal(a: Interval, b: Interval) -> Interval:
    return el.decided((a.lo == b.hi) & (a.hi == b.lo), (a.lo <= b.hi) & (b.lo <= a.hi), a, b)


def _atan2_slopes(r: Interval, y: Interval, x: Interval) -> list[Interval]:
    square = (x.squared() + y.squared()).only(~el.meets_cut(y, x))
    return [x / square, -y / square]


def _power_slopes(r: Interval, x: Interval, y: Interval) -> list[Interval]:
    whole = (y.lo == y.hi) & (np.floor(y.lo) == y.lo) & (y.magnitude < 2.0**52)
    lowered = pick(whole, exactly(y.lo - 1), y - ONE)  # padding would make it no longer whole
    return [y * el.power(x, lowered), r * el.log(x)]


def _copysign_slopes(r: Interval, x: Interval, y: Interval) -> list[Interval]:
    steady = (y.lo > 0) | (y.hi < 0)
    return [(_side(x) * _side(y)).only(steady), ZERO.only(steady)]


def _select_slopes(r: Interval, condition: Interval, a: Interval, b: Interval) -> list[Interval]:
    taken = el.truth(condition)
    steady = taken.lo == taken.hi
    return [ZERO.only(steady), taken.only(steady), el.negation(taken).only(steady)]


def _asin_slope(x: Interval) -> Interval:
    return ONE / el.sqrt(ONE - x.squared())


RULES: dict[int, Rule] = {
    ca.OP_ASSIGN: Rule(lambda x: x, lambda r, x: [ONE]),
    ca.OP_ADD: Rule(lambda a, b: a + b, lambda r, a, b: [ONE, ONE]),
    ca.OP_SUB: Rule(lambda a, b: a - b, lambda r, a, b: [ONE, MINUS_ONE]),
    ca.OP_MUL: Rule(lambda a, b: a * b, lambda r, a, b: [b, a]),
    ca.OP_DIV: Rule(lambda a, b: a / b, lambda r, a, b: [ONE / b, -r / b]),
    ca.OP_NEG: Rule(lambda x: -x, lambda r, x: [MINUS_ONE]),
    ca.OP_TWICE: Rule(lambda x: x + x, lambda r, x: [TWO]),
    ca.OP_INV: Rule(lambda x: ONE / x, lambda r, x: [-r.squared()]),
    ca.OP_SQ: Rule(Interval.squared, lambda r, x: [x + x]),
    ca.OP_SQRT: Rule(el.sqrt, lambda r, x: [HALF / r]),
    ca.OP_HYPOT: Rule(
        lambda a, b: el.sqrt(a.squared() + b.squared()), lambda r, a, b: [a / r, b / r]
    ),
    ca.OP_POW: Rule(el.power, _power_slopes),
    ca.OP_CONSTPOW: Rule(el.power, _power_slopes),
    ca.OP_EXP: Rule(el.exp, lambda r, x: [r]),
    ca.OP_EXPM1: _odd(np.expm1, el.exp),
    ca.OP_LOG: Rule(el.log, lambda r, x: [ONE / x]),
    ca.OP_LOG1P: Rule(
        lambda x: el.through_zero(np.log1p, x).only(x.lo > -1), lambda r, x: [ONE / (ONE + x)]
    ),
    ca.OP_SIN: Rule(el.sin, lambda r, x: [el.cos(x)]),
    ca.OP_COS: Rule(el.cos, lambda r, x: [-el.sin(x)]),
    ca.OP_TAN: Rule(el.tan, lambda r, x: [ONE + r.squared()]),
    ca.OP_ASIN: _odd(np.arcsin, _asin_slope),
    ca.OP_ACOS: Rule(el.acos, lambda r, x: [-_asin_slope(x)]),
    ca.OP_ATAN: _odd(np.arctan, lambda x: ONE / (ONE + x.squared())),
    ca.OP_ATAN2: Rule(el.atan2, _atan2_slopes),
    ca.OP_SINH: _odd(np.sinh, el.cosh),
    ca.OP_COSH: Rule(el.cosh, lambda r, x: [el.rising(np.sinh, x)]),
    ca.OP_TANH: Rule(
        lambda x: el.through_zero(np.tanh, x).within(-1.0, 1.0), lambda r, x: [ONE - r.squared()]
    ),
    ca.OP_ASINH: _odd(np.arcsinh, lambda x: ONE / el.sqrt(ONE + x.squared())),
    ca.OP_ACOSH: Rule(
        lambda x: el.rising(np.arccosh, x).within(0.0, np.inf),
        lambda r, x: [ONE / el.sqrt(x.squared() - ONE)],
    ),
    ca.OP_ATANH: Rule(
        lambda x: el.through_zero(np.arctanh, x).only(x.magnitude < 1),
        lambda r, x: [ONE / (ONE - x.squared())],
    ),
    ca.OP_ERF: Rule(el.erf, lambda r, x: [TWO / el.sqrt(PI) * el.exp(-x.squared())]),
    ca.OP_FABS: Rule(abs, lambda r, x: [_side(x)]),
    ca.OP_FMIN: Rule(el.minimum, lambda r, a, b: [_is_least(a, b), _is_least(b, a)]),
    ca.OP_FMAX: Rule(el.maximum, lambda r, a, b: [_is_least(b, a), _is_least(a, b)]),
    ca.OP_COPYSIGN: Rule(el.copysign, _copysign_slopes),
    ca.OP_FMOD: _wrapped(el.fmod, el.fmod_turns),
    ca.OP_REMAINDER: _wrapped(el.remainder, el.remainder_turns),
    ca.OP_FLOOR: _flat(lambda x: el.stepwise(np.floor, x)),
    ca.OP_CEIL: _flat(lambda x: el.stepwise(np.ceil, x)),
    ca.OP_SIGN: _flat(lambda x: el.stepwise(np.sign, x)),
    ca.OP_LT: _flat(lambda a, b: el.decided(a.hi < b.lo, a.lo < b.hi, a, b)),
    ca.OP_LE: _flat(lambda a, b: el.decided(a.hi <= b.lo, a.lo <= b.hi, a, b)),
    ca.OP_EQ: _flat(_equal),
    ca.OP_NE: _flat(lambda a, b: el.negation(_equal(a, b))),
    ca.OP_NOT: _flat(el.negation),
    ca.OP_AND: _flat(lambda a, b: el.minimum(el.truth(a), el.truth(b))),
    ca.OP_OR: _flat(lambda a, b: el.maximum(el.truth(a), el.truth(b))),
    SELECT: Rule(el.select, _select_slopes),
}
