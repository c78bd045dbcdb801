"""The lookup table that an engineer writes."""

import math
from collections.abc import Sequence
from typing import Any, Literal, get_args

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError, suggestion
from .numeric import evaluated
from .signals import Array, Expression, finite_array
from .tables import Axis, Outside, Table

Method = Literal["linear", "spline"]
_MOST_AXES = 4


class Map:
    """A lookup table of one to four axes, such as a compressor's flow by speed and pressure ratio.

    Call it in any formula, with one argument for each axis: `flow(s.speed, s.ratio)`. Called with
    numbers or arrays, it gives numbers. Outside its grid it holds the value at its edge, and a run
    that reads it there warns.

    To calibrate it on line, declare its values as a parameter, and make it inside the formula:
    `Map([speeds, ratios], s.flows)(s.speed, s.ratio)`.

    Args:
        axes: For each axis its grid points, at least two, which rise but need not be even.
        values: One for each point of the grid: `values[i, j]` is at `axes[0][i]`, `axes[1][j]`. A
            parameter is a vector or a matrix, so for three or four axes give it as
            `values.ravel()`.
        method: "linear", or "spline" for a cubic spline with not-a-knot ends. Along an axis of two
            or three points, that is a line or a parabola.

    Raises:
        ModelError: An axis does not rise, a number is not finite, the values have the wrong shape,
            or the method is unknown.
    """

    def __init__(
        self,
        axes: Sequence[ArrayLike],
        values: ArrayLike | Expression,
        method: Literal["linear", "spline"] = "linear",
    ) -> None:
        if method not in get_args(Method):
            raise ModelError(
                f"Unknown method of a Map. {suggestion(str(method), get_args(Method))}"
            )
        grids = _grids(axes)
        own = tuple(_axis(grid, 3 if method == "spline" else 1) for grid in grids)
        flat = spline_through(own, grids, _flat(values, tuple(grid.size for grid in grids)))
        symbolic = isinstance(flat, ca.SX)
        self._given = flat if symbolic else ca.DM(0, 1)
        self._table = Table(own, Outside.HOLD, None if symbolic else flat.full().ravel())

    def __call__(self, *at: Expression) -> Any:
        """Look a point up.

        Args:
            *at: Its place on each axis. Each is an expression, a number or an array; or give them
                all as one CasADi column.

        Returns:
            An expression if any argument is one, and otherwise a number or an array.

        Raises:
            ModelError: There is not one argument for each axis.
        """
        count, function = len(self._table.axes), self._table.shared().value
        if len(at) == 1 < count and isinstance(at[0], ca.SX | ca.MX | ca.DM):
            at = tuple(ca.vertsplit(ca.vec(at[0])))
        if len(at) != count:
            raise ModelError(f"This Map takes an argument for each of {count} axes, not {len(at)}.")
        if not (self._given.numel() or any(isinstance(x, ca.SX | ca.MX) for x in at)):
            arrays = [np.asarray(x, float) for x in at]
            try:
                points = np.stack(np.broadcast_arrays(*arrays), axis=-1)
            except ValueError:
                shapes = " and ".join(str(array.shape) for array in arrays)
                raise ModelError(f"A Map cannot take arrays of the shapes {shapes}.") from None
            found = evaluated(function, [points.reshape(-1, count)]).reshape(points.shape[:-1])
            return found if found.ndim else float(found)
        columns = [ca.vec(ca.vertcat(x)) for x in at]
        rows = max(column.numel() for column in columns)
        if any(column.numel() not in (1, rows) for column in columns):
            raise ModelError("The arguments of a Map must be scalars, or vectors of one length.")
        each = ([c[k % c.numel()] for c in columns] for k in range(rows))
        return ca.vertcat(*(function(ca.vertcat(*point, self._given)) for point in each))


def _grids(axes: Sequence[ArrayLike]) -> list[Array]:
    if not isinstance(axes, Sequence | np.ndarray) or any(np.isscalar(axis) for axis in axes):
        raise ModelError("Give a Map's axes as a list of grids, as in Map([speeds], flows).")
    if not 1 <= len(axes) <= _MOST_AXES:
        raise ModelError(f"A Map has 1 to {_MOST_AXES} axes, not {len(axes)}.")
    if any(isinstance(axis, ca.SX) and not axis.is_constant() for axis in axes):
        raise ModelError("A Map's axes must be numbers. Only its values can be a parameter.")
    grids = [finite_array(axis, f"The Map's axis {k}") for k, axis in enumerate(axes)]
    for k, grid in enumerate(grids):
        if grid.size < 2 or grid.size not in grid.shape:
            raise ModelError(f"The Map's axis {k} must be a list of at least two points.")
        if (falls := np.flatnonzero(np.diff(flat := grid.ravel()) <= 0)).size:
            raise ModelError(
                f"The Map's axis {k} must be in increasing order, but {flat[falls[0] + 1]:g} "
                f"follows {flat[falls[0]]:g}."
            )
    return [grid.ravel() for grid in grids]


def _flat(values: ArrayLike | Expression, shape: tuple[int, ...]) -> Expression:
    """As a CasADi column, with the last axis fastest."""
    if isinstance(values, list | tuple) and any(isinstance(own, ca.SX) for own in values):
        values = ca.vertcat(*values)
    symbolic = isinstance(values, ca.SX) and not values.is_constant()
    given: Any = values if symbolic else finite_array(values, "The Map's values")
    column = isinstance(values, ca.SX | ca.DM) and given.shape == (math.prod(shape), 1)
    if given.shape != shape and not column:
        raise ModelError(
            f"The Map's values have the shape {given.shape}, but its axes need {shape}."
        )
    return ca.densify(ca.vec(given.T)) if symbolic else ca.DM(given.ravel())


def _axis(grid: Array, degree: int) -> Axis:
    degree = min(degree, grid.size - 1)
    inner = grid[1:-1] if degree == 1 else grid[2:-2]
    return Axis(
        np.concatenate([[grid[0]] * (degree + 1), inner, [grid[-1]] * (degree + 1)]), degree
    )


def spline_through(axes: Sequence[Axis], grids: Sequence[Array], flat: Expression) -> Expression:
    """The coefficients, from the values at the grid's points. In both the last axis is fastest."""
    for k, (axis, grid) in enumerate(zip(axes, grids, strict=True)):
        if axis.degree > 1:
            from scipy.interpolate import make_interp_spline

            matrix = make_interp_spline(grid, np.eye(grid.size), axis.degree, axis.knots).c
            places = np.arange(flat.numel()).reshape([own.size for own in grids])
            order = np.moveaxis(places, k, -1).ravel()
            mapped = ca.DM(matrix) @ ca.reshape(flat[order.tolist()], grid.size, -1)
            flat = ca.vec(mapped)[np.argsort(order).tolist()]
    return flat
