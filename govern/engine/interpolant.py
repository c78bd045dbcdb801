"""The polynomial that an integrator's step follows, and its pieces.

As a Bezier curve it lies within the range of its control points, and so does each piece of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import comb

import casadi as ca
from numpy.polynomial import Polynomial

from ..loop.signals import Expression


@dataclass(frozen=True, eq=False)
class Interpolant:
    """y + f0 (terms[0] + f1 (terms[1] + ...)), at a fraction s of the step.

    Each factor f is s. If `alternating`, every second one is 1 - s.
    """

    start: Expression
    end: Expression
    terms: Sequence[Expression]
    alternating: bool = True

    def __call__(self, s: Expression) -> Expression:
        total = 0
        for k, term in reversed(list(enumerate(self.terms))):
            total = (1 - s if self.alternating and k % 2 else s) * (term + total)
        return self.start + total

    def slope(self, s: float) -> Expression:
        """The derivative with respect to s."""
        return weighted_sum([weight.deriv()(s) for weight in self._weights()], self.terms)

    def control_points(self) -> list[Expression]:
        degree, weights = len(self.terms), self._weights()

        def bezier(weight: Polynomial, j: int) -> float:
            powers = enumerate(weight.coef[: j + 1])
            return round(float(sum(comb(j, i) / comb(degree, i) * c for i, c in powers)), 16)

        inner = ([bezier(weight, j) for weight in weights] for j in range(1, degree))
        return [self.start, *(self.start + weighted_sum(w, self.terms) for w in inner), self.end]

    def _weights(self) -> list[Polynomial]:
        """The polynomial in s that multiplies each term."""
        s, weights = Polynomial([0, 1]), [Polynomial([0, 1])]
        for k in range(1, len(self.terms)):
            weights.append(weights[-1] * (1 - s if self.alternating and k % 2 else s))
        return weights


def weighted_sum(weights: Sequence[float], vectors: Sequence[Expression]) -> Expression:
    terms = (float(w) * vector for w, vector in zip(weights, vectors, strict=False) if w)
    return sum(terms, ca.SX.zeros(vectors[0].numel()))


def piece_of(points: list[Expression], start: Expression, end: Expression) -> list[Expression]:
    """The control points of the curve between two fractions of it, by de Casteljau's method."""
    head = _before(points, end)
    return _before(head[::-1], 1 - start / end)[::-1]


def _before(points: list[Expression], s: Expression) -> list[Expression]:
    found = [points[0]]
    while len(points) > 1:
        points = [a + s * (b - a) for a, b in pairwise(points)]
        found.append(points[0])
    return found
