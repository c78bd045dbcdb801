"""Interval arithmetic on NumPy arrays, rounded outward.

It assumes that + - * / and sqrt are IEEE 754 double operations with gradual underflow, and that
every other elementary function errs by at most 16 units in the last place.

A NaN bound means that the value may be undefined somewhere in the box. No comparison with NaN
holds, so nothing can be proved from such an interval. Callers silence NumPy's warnings.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

ULP = 2.0**-52
LIBRARY_ERROR = 32 * ULP  # twice the assumed error, which covers rounding the padding itself
TINY = 2.0**-400  # covers underflow, yet its square is not a slow subnormal number


@dataclass(frozen=True, slots=True)
class Interval:
    """Bounds `lo` and `hi`, each an array or a NumPy scalar. Operations broadcast."""

    lo: Any
    hi: Any

    def __neg__(self) -> Interval:
        return Interval(-self.hi, -self.lo)

    def __add__(self, other: Interval) -> Interval:
        return padded(self.lo + other.lo, self.hi + other.hi)  # sums never underflow

    def __sub__(self, other: Interval) -> Interval:
        return padded(self.lo - other.hi, self.hi - other.lo)

    def __mul__(self, other: Interval) -> Interval:
        return _signed(self.times(other), self, other)

    def __truediv__(self, other: Interval) -> Interval:
        a, b = self, other
        quotient = padded(*extremes(a.lo / b.lo, a.lo / b.hi, a.hi / b.lo, a.hi / b.hi), tiny=TINY)
        return _signed(quotient, a, b).only((b.lo > 0) | (b.hi < 0))

    def __abs__(self) -> Interval:
        return Interval(np.maximum(np.maximum(self.lo, -self.hi), 0.0), self.magnitude)

    def __getitem__(self, index: Any) -> Interval:
        return Interval(self.lo[index], self.hi[index])

    def times(self, other: Interval) -> Interval:
        """A quicker product whose bounds may stray just across zero."""
        a, b = self, other
        return padded(*extremes(a.lo * b.lo, a.lo * b.hi, a.hi * b.lo, a.hi * b.hi), tiny=TINY)

    def squared(self) -> Interval:
        size = abs(self)
        return size * size

    def only(self, valid: Any) -> Interval:
        """This interval where `valid`, and undefined elsewhere."""
        if np.all(valid):
            return self
        return Interval(np.where(valid, self.lo, np.nan), np.where(valid, self.hi, np.nan))

    def within(self, least: float, greatest: float) -> Interval:
        """Trim padding that lies outside the range that the true value is known to have."""
        return Interval(np.maximum(self.lo, least), np.minimum(self.hi, greatest))

    @property
    def defined(self) -> Any:
        return self.lo <= self.hi

    @property
    def magnitude(self) -> Any:
        return np.maximum(-self.lo, self.hi)


def exactly(value: ArrayLike) -> Interval:
    bound = np.asarray(value, dtype=float)
    return Interval(bound, bound)


def padded(lo: Any, hi: Any, error: float = ULP, tiny: float = 0.0) -> Interval:
    """Move computed bounds outward by a relative and an absolute error."""
    if tiny:
        return Interval(lo - (np.abs(lo) * error + tiny), hi + (np.abs(hi) * error + tiny))
    return Interval(lo - np.abs(lo) * error, hi + np.abs(hi) * error)


def extremes(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    return (
        np.minimum(np.minimum(a, b), np.minimum(c, d)),
        np.maximum(np.maximum(a, b), np.maximum(c, d)),
    )


def hull(a: Interval, b: Interval) -> Interval:
    return Interval(np.minimum(a.lo, b.lo), np.maximum(a.hi, b.hi))


def pick(condition: Any, a: Interval, b: Interval) -> Interval:
    return Interval(np.where(condition, a.lo, b.lo), np.where(condition, a.hi, b.hi))


def with_sign(value: Interval, nonnegative: Any, nonpositive: Any) -> Interval:
    """Keep padding from crossing zero where the sign is known, so that sqrt(x*y) is defined."""
    return Interval(
        np.where(nonnegative, np.maximum(value.lo, 0.0), value.lo),
        np.where(nonpositive, np.minimum(value.hi, 0.0), value.hi),
    )


def _signed(product: Interval, a: Interval, b: Interval) -> Interval:
    a_up, a_down, b_up, b_down = a.lo >= 0, a.hi <= 0, b.lo >= 0, b.hi <= 0
    return with_sign(product, (a_up & b_up) | (a_down & b_down), (a_up & b_down) | (a_down & b_up))


ZERO, HALF, ONE, TWO = (exactly(value) for value in (0.0, 0.5, 1.0, 2.0))
PI = padded(np.float64(np.pi), np.float64(np.pi))
