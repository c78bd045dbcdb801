"""A linear loop and its limits as matrices in w = (state, memory, reference, 1)."""

import math
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...errors import ModelError
from ...loop.affine import affine_pieces, is_affine
from ...loop.closed_loop import ClosedLoop
from ...loop.parts import Constraint, Law, Plant
from ...loop.signals import Array, Expression, Signals, finite_array
from ...loop.tracing import Point
from ..dynamics import LoopDynamics

_TURN = 0.25  # radians of the fastest mode in one piece of a continuous response
_MOST_PIECES = 400
ANY_LOOP = "Use a ReferenceGovernor, which takes any loop and any constraint."


def linear_loop(
    system: Any, lower: ArrayLike, upper: ArrayLike, *, period: float | None = None
) -> ClosedLoop:
    """The stable loop x' = A x + B r, with lower <= C x + D r <= upper. A bound may be infinite.

    `system` is (A, B, C, D), or a state-space object of python-control or SciPy. Matrices are
    continuous unless `period`, their sample time, is given. The signals are x, r, and u = r; the
    constraints are y0, y1 and so on.
    """
    if all(hasattr(system, name) for name in "ABCD"):
        own = getattr(system, "dt", None)
        if period is not None and own is not True and own != period:
            raise ModelError("The system has its own timebase. Leave period out.")
        period = (period or 1.0) if own is True else own or None
        system = [getattr(system, name) for name in "ABCD"]
    if not isinstance(system, list | tuple) or len(system) != 4:
        raise ModelError("Give a linear system as (A, B, C, D), or as a state-space object.")
    A, B, C, D = (finite_array(m, name) for m, name in zip(system, "ABCD", strict=True))
    A, C = np.atleast_2d(A), np.atleast_2d(C)
    B = B if B.ndim == 2 else B.reshape(-1, 1)
    D = np.zeros((len(C), B.shape[1])) if D.ndim == 0 and D == 0 else D
    D = D if D.ndim == 2 else D.reshape(-1, 1)
    n = len(A)
    shapes = {"A": (n, n), "B": (n, B.shape[1]), "C": (len(C), n), "D": (len(C), B.shape[1])}
    for (name, shape), matrix in zip(shapes.items(), (A, B, C, D), strict=True):
        if matrix.shape != shape:
            raise ModelError(f"{name} has the shape {matrix.shape}, but must have {shape}.")
    try:
        low, high = (np.broadcast_to(np.array(b, dtype=float), len(C)) for b in (lower, upper))
    except ValueError:
        raise ModelError(f"lower and upper need one number, or {len(C)}: one an output.") from None
    if not np.all(low < high):
        raise ModelError("Each lower bound must be below its upper bound.")

    def limit(row: int) -> Constraint:
        def margin(s: Any) -> Expression:
            y = s.C[row, :] @ s.x + (s.D[row, :] @ s.r if D.size else 0)
            sides = zip((y - s.lower[row], s.upper[row] - y), (low[row], high[row]), strict=True)
            return [side for side, bound in sides if np.isfinite(bound)]

        return Constraint(f"y{row}", margin)

    def motion(s: Any) -> Expression:
        return s.A @ s.x + (s.B @ s.u if B.size else 0)

    matrices = {"A": A, "B": B, "C": C, "D": D}
    bounds = {"lower": low, "upper": high}
    state, inputs = Signals(x=("", n)), B.shape[1]
    u, r = (Signals(**{name: ("", inputs)} if inputs else {}) for name in "ur")
    return ClosedLoop(
        Plant(state, u, step=motion, period=period) if period else Plant(state, u, motion),
        Law(r, lambda s: s.r),
        [limit(row) for row in np.flatnonzero(np.isfinite(low) | np.isfinite(high)).tolist()],
        parameters={name: matrix for name, matrix in matrices.items() if matrix.size}
        | {name: np.where(np.isfinite(bound), bound, 0) for name, bound in bounds.items()},
    )


@dataclass(frozen=True, eq=False)
class LinearModel:
    """w moves to `step` w in one period, and keeps the limits on the way if `rows` w >= 0.

    `entries` gives each row's place among the enforced margins. `rest` maps (reference, 1) to w.
    """

    step: Array
    rows: Array
    entries: NDArray[np.intp]
    rest: Array

    @property
    def states(self) -> int:
        return int(self.rest.shape[0] - self.rest.shape[1])


def margin_pieces(
    loop: ClosedLoop, at: Point, symbols: Expression, advice: str
) -> list[list[Expression]]:
    """For each enforced margin at this point of the loop's own symbols, its affine pieces."""

    def nominal(factor: Expression) -> float:
        return float(loop.scope.function(factor)(*loop.point()))

    found = []
    for constraint in loop.constraints:
        margins = loop.trace(constraint.margin, constraint.name)(*at) + constraint.tolerance
        for margin in [] if constraint.advisory else ca.vertsplit(margins):
            if not (pieces := affine_pieces(margin, symbols, nominal)):
                raise ModelError(
                    f"The constraint {constraint.name} is not made of linear limits, as "
                    f"`limit - fabs(y)` is. {advice}"
                )
            found.append(pieces)
    return found


def linear_model(loop: ClosedLoop, period: float | None, advice: str = ANY_LOOP) -> LinearModel:
    """`period` is needed only under continuous feedback; a sampled loop has its own."""
    dynamics, eq, at = LoopDynamics(loop), loop.equations, loop.scope.point
    held = loop.sampled and not loop.discrete
    symbols = ca.vertcat(at.x, at.z, at.r, at.u if held else ca.SX(0, 1))
    if not (
        dynamics.linear
        and is_affine(
            ca.vertcat(eq.command(*at), eq.advance(*at)), ca.vertcat(at.x, at.z, at.r, at.u)
        )
    ):
        raise ModelError(f"The loop is not linear and time-invariant. {advice}")
    dynamics.require_stable(loop.point())

    def matrix(value: Expression) -> Array:
        return dynamics.value(ca.horzcat(ca.jacobian(value, symbols), value), loop.point())

    closed = at if held else eq.sample(at)
    pieces = margin_pieces(loop, closed, symbols, advice)
    rows = matrix(ca.vertcat(*(piece for entry in pieces for piece in entry)))
    entries = np.array([k for k, entry in enumerate(pieces) for _ in entry])
    nx, ny, size = at.x.numel(), dynamics.y.numel(), symbols.numel() + 1
    step = np.eye(size)
    if loop.discrete:
        step[:ny] += matrix(dynamics.change)
    else:
        span = loop.sample_period or period
        if span is None:
            raise ModelError(
                "Under continuous feedback, give the period of the governor's updates."
            )
        generator = np.zeros((size, size))
        generator[: nx if held else ny] = matrix(eq.rates(closed))
        step, rows = _over_period(generator, rows, span)
        entries = np.tile(entries, len(rows) // len(entries))
    if held:
        kept = np.r_[: ny + at.r.numel(), size - 1]
        sample = np.eye(size)
        sample[kept[-2] + 1 : -1] = matrix(eq.command(*at))
        step[nx:ny] = matrix(eq.update(*at))
        step, rows = (step @ sample)[np.ix_(kept, kept)], (rows @ sample)[:, kept]
    resting = np.linalg.solve(np.eye(ny) - step[:ny, :ny], step[:ny, ny:])
    distinct = np.sort(np.unique(np.column_stack([rows, entries]), axis=0, return_index=True)[1])
    rest = np.vstack([resting, np.eye(len(step) - ny)])
    return LinearModel(step, rows[distinct], entries[distinct], rest)


def _over_period(generator: Array, rows: Array, period: float) -> tuple[Array, Array]:
    """The transition, and rows that hold the margins all through the period.

    On a short piece a margin is a cubic, to one part in 1e5, and a cubic lies within the hull of
    its four Bezier points.
    """
    from scipy.linalg import expm

    pieces = max(1, math.ceil(period * np.abs(np.linalg.eigvals(generator)).max() / _TURN))
    if pieces > _MOST_PIECES:
        raise ModelError(
            "The loop is too fast for this period. Shorten it, or discretise the loop."
        )
    h, stacked, end = period / pieces, [rows], rows
    advance = expm(h * generator)
    for _ in range(pieces):
        start, end = end, end @ advance
        stacked += [start + h / 3 * start @ generator, end - h / 3 * end @ generator]
    # A point between two pieces lies midway between its neighbours, so it needs no row.
    return np.linalg.matrix_power(advance, pieces), np.vstack([*stacked, end])
