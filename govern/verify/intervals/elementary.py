"""Enclosures of the elementary functions, and of those that kink or jump."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .interval import (
    LIBRARY_ERROR,
    PI,
    TINY,
    ULP,
    Interval,
    exactly,
    extremes,
    hull,
    padded,
    pick,
    with_sign,
)


def _library(lo: Any, hi: Any) -> Interval:
    return padded(lo, hi, LIBRARY_ERROR, TINY)


def rising(function: Callable[[Any], Any], x: Interval) -> Interval:
    """A function that rises over its whole domain, and is NaN outside it."""
    value = _library(function(x.lo), function(x.hi))
    return value.only(value.defined)


def through_zero(function: Callable[[Any], Any], x: Interval) -> Interval:
    """A rising function that has the sign of its argument."""
    return with_sign(rising(function, x), x.lo >= 0, x.hi <= 0)


def sqrt(x: Interval) -> Interval:
    return padded(np.sqrt(x.lo), np.sqrt(x.hi)).only(x.lo >= 0)


def exp(x: Interval) -> Interval:
    return rising(np.exp, x).within(0.0, np.inf)


def log(x: Interval) -> Interval:
    return with_sign(rising(np.log, x), x.lo >= 1, x.hi <= 1).only(x.lo > 0)


def cosh(x: Interval) -> Interval:
    return rising(np.cosh, abs(x)).within(1.0, np.inf)


def acos(x: Interval) -> Interval:
    return rising(lambda value: np.arccos(-value), -x).within(0.0, np.inf)


def erf(x: Interval) -> Interval:
    from scipy.special import erf as function

    return through_zero(function, x).within(-1.0, 1.0)


def _may_meet(x: Interval, phase: float, period: float) -> Any:
    """Whether x may hold phase + k period for a whole k. Doubt counts as yes."""
    first, last = (x.lo - phase) / period, (x.hi - phase) / period
    doubt = 8 * ULP * (1 + np.maximum(np.abs(first), np.abs(last)))
    return ~(np.ceil(first - doubt) > np.floor(last + doubt))


def _wave(function: Callable[[Any], Any], x: Interval, crest: float) -> Interval:
    left, right = function(x.lo), function(x.hi)
    ends = _library(np.minimum(left, right), np.maximum(left, right)).within(-1.0, 1.0)
    return Interval(
        np.where(_may_meet(x, crest + np.pi, 2 * np.pi), -1.0, ends.lo),
        np.where(_may_meet(x, crest, 2 * np.pi), 1.0, ends.hi),
    ).only(x.defined)


def sin(x: Interval) -> Interval:
    value = _wave(np.sin, x, np.pi / 2)
    return with_sign(value, (x.lo >= 0) & (x.hi <= np.pi), (x.hi <= 0) & (x.lo >= -np.pi))


def cos(x: Interval) -> Interval:
    return _wave(np.cos, x, 0.0)


def tan(x: Interval) -> Interval:
    return rising(np.tan, x).only(~_may_meet(x, np.pi / 2, np.pi))


def meets_cut(y: Interval, x: Interval) -> Any:
    """Whether the box touches the origin or the negative x axis, where atan2 jumps."""
    return (x.lo <= 0) & (y.lo <= 0) & (y.hi >= 0)


def atan2(y: Interval, x: Interval) -> Interval:
    corners = (np.arctan2(up, across) for up in (y.lo, y.hi) for across in (x.lo, x.hi))
    angle = pick(meets_cut(y, x), hull(-PI, PI), _library(*extremes(*corners)))
    return angle.only(x.defined & y.defined)


def power(x: Interval, y: Interval) -> Interval:
    """x^y. A negative x needs a fixed whole y, and x = 0 needs y >= 0."""
    size = abs(x)
    corners = (np.power(base, up) for base in (size.lo, size.hi) for up in (y.lo, y.hi))
    even = _library(*extremes(*corners)).within(0.0, np.inf)
    left, right = np.power(x.lo, y.lo), np.power(x.hi, y.lo)
    odd = _library(np.minimum(left, right), np.maximum(left, right))
    whole = (y.lo == y.hi) & (np.floor(y.lo) == y.lo)
    value = pick(whole & (np.mod(y.lo, 2) == 1) & (x.lo < 0), odd, even)
    return value.only(x.defined & y.defined & (whole | (x.lo >= 0)) & ((size.lo > 0) | (y.lo >= 0)))


def stepwise(function: Callable[[Any], Any], x: Interval) -> Interval:
    """A function that never falls and is computed exactly, such as floor or sign."""
    return Interval(function(x.lo), function(x.hi)).only(x.defined)


def minimum(a: Interval, b: Interval) -> Interval:
    return Interval(np.minimum(a.lo, b.lo), np.minimum(a.hi, b.hi))


def maximum(a: Interval, b: Interval) -> Interval:
    return Interval(np.maximum(a.lo, b.lo), np.maximum(a.hi, b.hi))


def copysign(x: Interval, y: Interval) -> Interval:
    size = abs(x)  # a zero y may carry either sign
    return pick(y.lo > 0, size, pick(y.hi < 0, -size, hull(-size, size))).only(y.defined)


def fmod_turns(x: Interval, y: Interval) -> Interval:
    """The whole number k in fmod(x, y) = x - k y."""
    return stepwise(np.trunc, x / y)


def remainder_turns(x: Interval, y: Interval) -> Interval:
    """The whole number k in remainder(x, y) = x - k y. Ties may go either way."""
    ratio, half = x / y, exactly(0.5)
    return Interval(np.ceil((ratio - half).lo), np.floor((ratio + half).hi))


def fmod(x: Interval, y: Interval) -> Interval:
    value = (x - fmod_turns(x, y) * y).within(-y.magnitude, y.magnitude)
    return with_sign(value, x.lo >= 0, x.hi <= 0)


def remainder(x: Interval, y: Interval) -> Interval:
    reach = (abs(y) * exactly(0.5)).hi
    return (x - remainder_turns(x, y) * y).within(-reach, reach)


def decided(surely: Any, possibly: Any, *arguments: Interval) -> Interval:
    """A truth value: [1, 1] where sure, [0, 0] where impossible, and [0, 1] otherwise."""
    value = Interval(np.where(surely, 1.0, 0.0), np.where(possibly, 1.0, 0.0))
    for argument in arguments:
        value = value.only(argument.defined)
    return value


def truth(x: Interval) -> Interval:
    """Whether x is not zero."""
    return decided((x.lo > 0) | (x.hi < 0), (x.lo != 0) | (x.hi != 0), x)


def negation(x: Interval) -> Interval:
    value = truth(x)
    return Interval(1 - value.hi, 1 - value.lo)


def select(condition: Interval, a: Interval, b: Interval) -> Interval:
    """if_else. A branch that is surely not taken may be undefined."""
    taken = truth(condition)
    return pick(taken.lo == 1, a, pick(taken.hi == 0, b, hull(a, b))).only(taken.defined)
