"""The cross-section of a tube: a centre, plus an ellipsoid, plus a slope for each constant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from ...loop.equations import least
from ...loop.signals import Expression
from .forms import TINY, Form

_INFLATION = 0.02  # of its own size, the least by which a section grows to try closing
_SCALING = 0.15


@dataclass(frozen=True, eq=False)
class Section:
    """The points centre + factor b + slopes c, for b in the unit ball and each |c| at most 1."""

    centre: Expression
    factor: Expression  # lower triangular, so that its first rows are a section too
    slopes: Expression

    @staticmethod
    def size(rows: int, constants: int) -> int:
        """The length of the vector that holds one."""
        return rows * (rows + 3) // 2 + rows * constants

    @classmethod
    def unpacked(cls, vector: Expression, rows: int) -> "Section":
        lower = ca.Sparsity.lower(rows)
        centre, factor, slopes = ca.vertsplit(vector, [0, rows, rows + lower.nnz(), vector.numel()])
        return cls(centre, ca.SX(lower, factor), ca.reshape(slopes, rows, slopes.numel() // rows))

    def packed(self, rows: int) -> Expression:
        """With zeros in the rows that it lacks."""
        missing = rows - self.centre.numel()
        factor = ca.project(
            ca.diagcat(self.factor, ca.SX(missing, missing)), ca.Sparsity.lower(rows)
        )
        slopes = ca.vertcat(self.slopes, ca.SX(missing, self.slopes.size2()))
        return ca.densify(
            ca.vertcat(self.centre, ca.SX(missing, 1), *factor.nonzeros(), ca.vec(slopes))
        )

    def leading(self, rows: int) -> "Section":
        return Section(self.centre[:rows], self.factor[:rows, :rows], self.slopes[:rows, :])

    @property
    def columns(self) -> Expression:
        return ca.horzcat(self.centre, self.factor, self.slopes)


def forms_of(columns: Expression) -> list[Form]:
    """One for each row of a section's columns. The symbols are the ball's, then the constants'."""
    terms: list[dict[int, Expression]] = [{} for _ in range(columns.size1())]
    for row, column in zip(*columns[:, 1:].sparsity().get_triplet(), strict=True):
        terms[row][column] = columns[row, 1 + column]
    return [Form(columns[k, 0], own, ca.fabs(columns[k, 0])) for k, own in enumerate(terms)]


class Error(NamedTuple):
    """The points `columns` e, for |e| up to 1; or in a sector, up to |sector' b| at the point b."""

    columns: Expression
    sector: Expression = None


@dataclass(frozen=True, eq=False)
class Metric:
    """How sets are measured. It decides how tight a tube is, and never whether it holds."""

    weight: Expression  # positive definite
    sizes: Expression  # of each row
    epsilon: Expression  # the machine's
    constants: int

    def leading(self, rows: int) -> "Metric":
        return replace(self, weight=self.weight[:rows, :rows], sizes=self.sizes[:rows])

    def length(self, columns: Expression) -> Expression:
        return self._length(_shape(columns))

    def _length(self, shape: Expression) -> Expression:
        below = ca.tril(shape, False)
        square = ca.dot(ca.diag(shape), ca.diag(self.weight)) + 2 * _dot(below, self.weight)
        return ca.sqrt(ca.fabs(square)) + TINY

    def around(self, shapes: Sequence[Expression], box: Expression) -> Expression:
        """The shape of an ellipsoid that holds a box, plus ellipsoids of some shapes Q = L L'.

        For any weights w above 0, by the Cauchy-Schwarz inequality, their sum lies in the shape
        sum(w) sum(Q / w). These weights make that least.
        """
        lengths = [self._length(shape) for shape in shapes]
        units = ca.sqrt(ca.diag(self.weight))
        total = sum(lengths) + ca.dot(units, box)
        shape = ca.diag(box * (total / units))
        for own, length in zip(shapes, lengths, strict=True):
            shape += own * (total / length)
        # This covers the rounding of these products and of the factorisation that follows.
        rounding = 4 * (box.numel() + 2) * box.numel() * self.epsilon * ca.diag(shape)
        return ca.densify(
            ca.tril2symm(shape + ca.diag(rounding + (self.epsilon * self.sizes) ** 2))
        )

    def merged(self, columns: Expression, errors: Sequence[Error], box: Expression) -> Section:
        """`columns` are a centre, the factor of an ellipsoid, and `constants` slopes.

        An error in a sector needs room only along its own direction in the ellipsoid, by the lemma
        of Petersen, "A Stabilization Algorithm for a Class of Uncertain Linear Systems".
        """
        edges = [0, 1, columns.size2() - self.constants, columns.size2()]
        centre, factor, slopes = ca.horzsplit(columns, edges)
        old, own, growth = _shape(factor), ca.SX(box.numel(), box.numel()), ca.SX(1)
        shortest = self._length(old) / 1000
        for error in (error for error in errors if error.sector is not None):
            along, shape = _shape(factor @ error.sector), _shape(error.columns)
            share = self._length(shape) / (self._length(along) + shortest)
            old, own, growth = old + share * along, own + shape / share, growth + share
        plain = (_shape(error.columns) for error in errors if error.sector is None)
        return Section(centre, ca.chol(self.around([old + growth * own, *plain], box)).T, slopes)

    def inflated(
        self, now: Section, before: Section, ball: Expression, alike: Expression
    ) -> Section:
        """With room for as much change again as there has been since `before`, and a little more.

        That is a ball too, or if `alike` has the section's own shape. The ball suits a section that
        is still turning. But in many rows it spills over into the section's longest axes.
        """
        size = self.length(now.factor)
        room = ca.fmax(size - self.length(before.factor), 0) + ca.if_else(
            alike, 0, _INFLATION * size
        )
        room += sum(map(self.length, _shifts(now, before))) + self.epsilon**0.55
        scaled = replace(now, factor=ca.if_else(alike, 1 + _SCALING, 1) * now.factor)
        room /= ca.if_else(alike, self.length(ball), 1)
        return self.merged(scaled.columns, [Error(room * ball)], 0 * self.sizes)

    def holds(self, outer: Section, inner: Section) -> Expression:
        """Whether `inner` is shown to lie in `outer`, for each value of the constants."""
        needed = self.around([*map(_shape, (inner.factor, *_shifts(inner, outer)))], 0 * self.sizes)
        return least(ca.ldl(ca.densify(outer.factor @ outer.factor.T) - needed, False)[0]) > 0

    def distance(self, section: Section, point: Expression, errors: Expression) -> Expression:
        """A lower bound on how far a point, give or take its errors, is outside; over `sizes`.

        Each direction gives one. The last is about the best.
        """
        miss, spread = point - section.centre, section.columns[:, 1:]
        doubt = errors**2 + self.epsilon * (self.sizes**2 * self.epsilon + 100 * ca.sum2(spread**2))
        shape = ca.densify(spread @ spread.T + ca.diag(doubt))
        best = ca.ldl_solve(miss, *ca.ldl(shape, False))
        distances = []
        for way in (*ca.horzsplit(ca.SX.eye(miss.numel())), best):
            reach = ca.norm_2(way.T @ section.factor) + ca.norm_1(way.T @ section.slopes)
            beyond = ca.fabs(way.T @ miss) - reach - ca.fabs(way).T @ errors
            distances.append(beyond / (ca.fabs(way).T @ self.sizes))
        return ca.mmax(ca.densify(ca.vertcat(*distances)))


def _shape(factor: Expression) -> Expression:
    """Its lower triangle."""
    return ca.tril(factor @ factor.T)


def _dot(sparse: Expression, dense: Expression) -> Expression:
    return ca.dot(sparse, ca.project(dense, sparse.sparsity())) if sparse.nnz() else ca.SX(0)


def _shifts(a: Section, b: Section) -> list[Expression]:
    moves = ca.horzcat(a.centre - b.centre, a.slopes - b.slopes)
    return list(ca.horzsplit(moves))
