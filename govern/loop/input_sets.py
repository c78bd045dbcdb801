"""Convex sets of inputs that hold the origin, as expressions with fixed work.

Each has `project(u)`, the point of the set nearest to u, and `margin(u)`, the distance from u to
the boundary, which is negative outside.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from itertools import combinations

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .algebra import factorised
from .equations import least
from .signals import Array, Expression, finite_array

_MOST_FACES = 32  # the projection tries every face, edge and vertex


@dataclass(frozen=True)
class Ball:
    """Inputs whose 2-norm is at most `radius`."""

    radius: Expression

    def project(self, u: Expression) -> Expression:
        # Squares, because the norm has no derivative at 0.
        return u * (self.radius / ca.sqrt(ca.fmax(ca.sumsqr(u), self.radius**2)))

    def margin(self, u: Expression) -> Expression:
        return self.radius - ca.norm_2(u)

    def minimise(self, H: Expression, b: Expression) -> Expression:
        """The u in the ball with the least u'Hu/2 + b'u, for a positive definite H.

        Newton's method on the secular equation rises to the multiplier from below and converges
        fast. The result is in the ball whatever is left over.
        """
        eye, multiplier = ca.SX.eye(b.numel()), ca.SX(0)
        for _ in range(4):
            solve = factorised(H + multiplier * eye)
            u = solve(b)
            square, slope = ca.sumsqr(u), ca.dot(u, solve(u))
            change = (ca.sqrt(square) * (1 / self.radius) - 1) * (square / (slope + 1e-300))
            multiplier = ca.fmax(0, multiplier + change)
        return self.project(-factorised(H + multiplier * eye)(b))


@dataclass(frozen=True)
class Box:
    """Inputs whose entries are each at most `limits` in size."""

    limits: Expression

    def project(self, u: Expression) -> Expression:
        return ca.fmin(ca.fmax(u, -self.limits), self.limits)

    def margin(self, u: Expression) -> Expression:
        margins = ca.SX(self.limits - ca.fabs(u))
        return margins if margins.numel() == 1 else least(margins)  # one stays a linear limit

    def minimise(self, H: Expression, b: Expression) -> Expression:
        """The u in the box with the least u'Hu/2 + b'u, for a positive definite H.

        It is exact for any conditioning. Of the limits that the free minimiser breaks, one holds
        the true one, so clipping the entries in turn finds it in one of their n! orders.
        """
        size = b.numel()
        limits = self.limits * ca.SX.ones(size)

        def candidates(fixed: Expression, free: list[int]) -> Iterator[Expression]:
            if not free:
                yield fixed
                return
            clipped = Box(limits[free]).project(-factorised(H[free, free])((b + H @ fixed)[free]))
            for place, entry in enumerate(free):
                u = ca.SX(fixed)
                u[entry] = clipped[place]
                yield from candidates(u, [i for i in free if i != entry])

        best, lowest = ca.SX.zeros(size), ca.SX(0)
        for u in candidates(ca.SX.zeros(size), list(range(size))):
            cost = ca.dot(u, H @ u / 2 + b)
            best, lowest = ca.if_else(cost < lowest, u, best), ca.fmin(cost, lowest)
        return best


class Polytope:
    """Inputs with `normals` u <= `offsets`. These are numbers, and must bound the set."""

    def __init__(self, normals: ArrayLike, offsets: ArrayLike) -> None:
        A, b = finite_array(normals, "The normals"), finite_array(offsets, "The offsets")
        if A.ndim != 2 or b.shape != A.shape[:1] or len(b) > _MOST_FACES:
            raise InputError(
                f"A polytope needs one offset for each normal, and at most {_MOST_FACES} of them."
            )
        lengths = np.linalg.norm(A, axis=1)
        if np.any(lengths == 0) or np.any(b <= 0):
            raise InputError("A polytope needs normals that are not zero, and offsets above 0.")
        self._A, self._b = A / lengths[:, None], b / lengths
        self._size: Expression = 1.0
        if not _positively_spans(self._A):
            raise InputError("The polytope is not bounded. Add faces that close it.")
        self._active_sets = _active_sets(self._A, self._b)

    def scaled(self, size: Expression) -> "Polytope":
        """The same shape, `size` times as large. The size may be a parameter."""
        other = copy(self)
        other._size = self._size * size
        return other

    def project(self, u: Expression) -> Expression:
        # The active set is chosen by the optimality conditions. Comparing distances would lose
        # all its digits when u lies far outside.
        A, b = ca.DM(self._A), self._size * ca.DM(self._b)
        excess = A @ u - b
        best, fault = u, ca.mmax(excess)
        for rows in self._active_sets:
            active = self._A[rows]
            inverse = np.linalg.pinv(active)
            multipliers = ca.DM(inverse.T @ inverse) @ excess[rows]
            nearest = ca.DM(inverse) @ b[rows]
            if len(rows) < u.numel():
                nearest += ca.DM(np.eye(u.numel()) - inverse @ active) @ u
            own_fault = ca.fmax(ca.mmax(-multipliers), ca.mmax(A @ nearest - b))
            best, fault = ca.if_else(own_fault < fault, nearest, best), ca.fmin(own_fault, fault)
        return best / ca.fmax(1, ca.mmax((A @ best) / b))  # rounding must not leave the set

    def margin(self, u: Expression) -> Expression:
        return least(self._size * ca.DM(self._b) - ca.DM(self._A) @ u)


def _positively_spans(A: Array) -> bool:
    from scipy.optimize import linprog

    balanced = linprog(np.zeros(len(A)), A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=(1, None))
    return bool(balanced.success and np.linalg.matrix_rank(A) == A.shape[1])


def _active_sets(A: Array, b: Array) -> list[list[int]]:
    """Each independent set of faces that meet on the polytope."""
    size, found = A.shape[1], set()
    for corner in map(list, combinations(range(len(b)), size)):
        if np.linalg.matrix_rank(A[corner], tol=1e-9) == size:
            vertex = np.linalg.solve(A[corner], b[corner])
            if np.all(A @ vertex <= b + 1e-9 * b.max()):
                found |= {rows for n in range(size) for rows in combinations(corner, n + 1)}
    return [list(rows) for rows in sorted(found, key=lambda rows: (len(rows), rows))]
