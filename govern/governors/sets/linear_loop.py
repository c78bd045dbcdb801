"""A closed loop from the matrices of a linear system."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...errors import ModelError
from ...loop.closed_loop import ClosedLoop
from ...loop.parts import Constraint, Law, Plant
from ...loop.signals import Expression, Signals, finite_array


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
