"""Linear programs over one polytope, each with a bound that does not rest on the solver.

A general solver drops the smallest entries of a row. Across a box of a million scales those decide
the answer, so this is a dense dual simplex method that keeps them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...loop.signals import Array

_ROUNDING = 4e-15  # of the terms of a sum
_PIVOTS = 200  # for each entry of w


class Least(NamedTuple):
    """A row is at least `bound` all over the polytope. That is infinite if it is empty.

    `point` is where it is least, with a 1 after it; or None if the search stopped before that.
    """

    bound: float
    point: Array | None


class Polytope:
    """The w with `rows` @ (w, 1) >= 0 and |w| <= `reach`. `scale` is the size of each entry."""

    def __init__(self, rows: Array, scale: Array, reach: Array) -> None:
        size = len(scale)
        self._scale, self._box = np.append(scale, 1), reach / scale
        box = np.column_stack([np.vstack([np.eye(size), -np.eye(size)]), np.tile(self._box, 2)])
        rows = rows * self._scale
        rows = rows[np.abs(rows[:, :-1]) @ self._box > rows[:, -1]]  # the box implies the others
        rows = np.vstack([box, rows])
        lengths = np.linalg.norm(rows[:, :-1], axis=1)
        rows /= np.where(lengths > 0, lengths, 1)[:, None]
        self._normals, self._offsets = np.ascontiguousarray(rows[:, :-1]), rows[:, -1].copy()
        self.programs = 0

    def least(self, row: Array, enough: float = np.inf) -> Least:
        """Of `row` @ (w, 1). The search stops once the bound is `enough`.

        Any weights of at least 0 on some faces give a bound: the row is their weighted sum, and a
        remainder that the box limits. Each pivot raises that bound.
        """
        from scipy.linalg.lapack import dgetrf, dgetrs

        self.programs += 1
        normals, offsets, size = self._normals, self._offsets, len(self._box)
        cost, constant = (row * self._scale)[:-1], float(row[-1])

        def bound(faces: NDArray[np.intp], weights: Array) -> float:
            remainder = np.abs(cost - weights @ normals[faces]) @ self._box
            return float(constant - weights @ offsets[faces] - remainder)

        twin = np.argmax(normals @ cost, keepdims=True)  # often the row is one of the faces
        if (best := bound(twin, np.array([np.linalg.norm(cost)]))) >= enough:
            return Least(best, None)
        faces, weights = np.arange(size) + size * (cost < 0), np.abs(cost)
        for _ in range(_PIVOTS * size):
            if (best := max(best, bound(faces, weights))) >= enough:
                break
            *factors, singular = dgetrf(normals[faces])
            if singular:
                break
            point = dgetrs(*factors, -offsets[faces])[0]
            slacks = normals @ point + offsets
            slacks[faces] = 0
            entering = int(np.argmin(slacks))
            if slacks[entering] >= -_ROUNDING * (np.abs(point).sum() + abs(offsets[entering])):
                return Least(best, np.append(point, 1) * self._scale)
            slopes = dgetrs(*factors, normals[entering], trans=1)[0]
            falling = np.flatnonzero(slopes > _ROUNDING * np.abs(slopes).max())
            if not falling.size:  # then these faces add up to a contradiction
                sums = np.maximum(-slopes, 0)
                left = np.abs(normals[entering] + sums @ normals[faces]) @ self._box
                empty = offsets[entering] + sums @ offsets[faces] + left < 0
                return Least(np.inf if empty else best, None)
            # Of the faces whose weights reach 0 together, the steepest keeps the rest independent.
            longest = np.min((weights[falling] + 1e-17 * weights.max()) / slopes[falling])
            tied = falling[weights[falling] / slopes[falling] <= longest]
            leaving = tied[np.argmax(slopes[tied])]
            step = weights[leaving] / slopes[leaving]
            weights = np.maximum(weights - step * slopes, 0)
            faces[leaving], weights[leaving] = entering, step
        return Least(best, None)
