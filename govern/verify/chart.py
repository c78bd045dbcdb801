"""Well-scaled coordinates for a region, in which it is searched and split."""

from fractions import Fraction

import casadi as ca
import numpy as np

from ..errors import ModelError
from .intervals.interval import Array
from .regions import Boxes, Ellipsoid, Region, identities, require_bound


class Chart:
    """Boxes of coordinates, and the map `placement` from them that covers the region.

    Each ellipsoid is the image of a unit ball. Only the symbols in `used` are covered (all, if it
    is None): the other coordinates are fixed, so a claim on two of five states splits only two.

    `lower` and `upper` have shape (coordinates, boxes). `balls` lists the coordinates of each
    unit ball, and `free` those that vary within a box.
    """

    def __init__(self, region: Region, used: ca.SX | None = None) -> None:
        self.region = region
        boxes = [factor for factor in region.factors if isinstance(factor, Boxes)]
        ellipsoids = [factor for factor in region.factors if isinstance(factor, Ellipsoid)]
        shapes = ca.vertcat(ca.SX(0, 1), *(ca.vertcat(e.center, e.level) for e in ellipsoids))
        require_bound(shapes, ca.vertcat(ca.SX(0, 1), *(b.symbols for b in boxes)), "An ellipsoid")
        require_bound(region.conditions, region.symbols, "A condition")
        needed = identities(
            region.symbols if used is None else ca.vertcat(used, region.conditions, shapes)
        )

        self.coordinates = ca.SX(0, 1)
        self.lower, self.upper = np.empty((0, 1)), np.empty((0, 1))
        self.balls: list[list[int]] = []
        self._own: list[int] = []  # the coordinates that are symbols of the region themselves,
        self._source: list[int] = []  # and where those are among its symbols
        placed: list[ca.SX] = []
        for factor in region.factors:
            matters = np.array([s.element_hash() in needed for s in factor.symbols.nonzeros()])
            if isinstance(factor, Boxes):
                upper = np.where(matters[:, None], factor.upper, factor.lower)
                offsets = np.arange(len(factor.names))
                self._own += list(self.coordinates.numel() + offsets)
                self._source += list(sum(part.numel() for part in placed) + offsets)
                self._extend(factor.symbols, factor.lower, upper)
                placed.append(factor.symbols)
            else:
                placed.append(self._add_ball(factor, list(np.flatnonzero(matters))))
        self.placement = ca.vertcat(*placed)
        self.free = [int(k) for k in np.flatnonzero(np.any(self.upper > self.lower, axis=1))]
        self._place = ca.Function("place", [self.coordinates], [self.placement])

    def place(self, coordinates: Array) -> Array:
        """The values of the region's symbols at one point."""
        return np.array(self._place(coordinates), dtype=float).ravel()

    def locate(self, values: Array) -> tuple[Array, int] | None:
        """The coordinates of a point of the region, and the box that holds them, if any does."""
        coordinates = self.lower[:, 0].copy()
        coordinates[self._own] = values[self._source]
        if balls := [k for ball in self.balls for k in ball]:  # the placement is affine in them
            coordinates[balls] = 0.0
            slopes = ca.jacobian(self.placement, self.coordinates[balls])
            axes = np.array(ca.Function("axes", [self.coordinates], [slopes])(coordinates))
            solved = np.linalg.lstsq(axes, values - self.place(coordinates), rcond=None)[0]
            coordinates[balls] = solved * (1 - 1e-9)  # keeps a point of the edge inside
        holds = (self.lower <= coordinates[:, None]) & (coordinates[:, None] <= self.upper)
        roots = np.flatnonzero(holds.all(axis=0))
        return (coordinates, int(roots[0])) if len(roots) else None

    def pulled_back(self, expression: ca.SX) -> ca.SX:
        """An expression of the region's symbols, in the coordinates. Constants may be rounded."""
        return ca.Function("pulled", [self.region.symbols], [expression])(self.placement)

    def ball_slacks(self) -> ca.SX:
        slacks = (1 - ca.sumsqr(self.coordinates[ball]) for ball in self.balls)
        return ca.vertcat(ca.SX(0, 1), *slacks)

    def _extend(self, symbols: ca.SX, lower: Array, upper: Array) -> None:
        old, new = self.lower.shape[1], lower.shape[1]
        self.coordinates = ca.vertcat(self.coordinates, symbols)
        self.lower = np.vstack([np.repeat(self.lower, new, axis=1), np.tile(lower, old)])
        self.upper = np.vstack([np.repeat(self.upper, new, axis=1), np.tile(upper, old)])

    def _add_ball(self, shape: Ellipsoid, used: list[int]) -> ca.SX:
        if not used:
            return shape.center
        level = shape.level
        if level.is_constant():  # as a coordinate, CasADi cannot round it into other constants
            value, level = np.array([[float(level)]]), ca.SX.sym("level")
            self._extend(level, value, value)
        ball, first = ca.SX.sym("ball", len(used)), self.coordinates.numel()
        self._extend(ball, -np.ones((len(used), 1)), np.ones((len(used), 1)))
        self.balls.append(list(range(first, first + len(used))))

        # With the used symbols first, the triangular factor gives them from as many coordinates.
        order = used + [k for k in range(len(shape.names)) if k not in used]
        factor = np.empty_like(shape.matrix)
        factor[order] = _covering_factor(shape.matrix[np.ix_(order, order)])
        return shape.center + ca.sqrt(level) * (ca.DM(factor[:, : len(used)]) @ ball)


def _covering_factor(matrix: Array) -> Array:
    """A lower triangular L whose image of the unit ball surely holds {x: x' matrix x <= 1}."""
    scale = 1 / np.sqrt(np.diag(matrix))
    balanced = (matrix + matrix.T) / 2 * np.outer(scale, scale)
    try:
        estimate = scale[:, None] * np.linalg.cholesky(np.linalg.inv(balanced))
    except np.linalg.LinAlgError:
        estimate = np.zeros_like(matrix)
    exact = np.vectorize(Fraction, otypes=[object])
    for growth in (1e-14, 1e-12, 1e-10, 1e-8, 1e-6):
        factor: Array = estimate * (1 + growth)
        # It covers if L' matrix L - I is positive definite, which rational pivots decide exactly.
        excess = exact(factor).T @ exact(matrix) @ exact(factor) - exact(np.eye(len(matrix)))
        excess = (excess + excess.T) / 2
        while len(excess) and excess[0, 0] > 0:
            excess = excess[1:, 1:] - np.outer(excess[1:, 0], excess[0, 1:]) / excess[0, 0]
        if not len(excess):
            return factor
    raise ModelError("The matrix of an ellipsoid is too close to singular.")
