"""A closed loop from the matrices of a linear system."""

import keyword
import math
import re
from collections.abc import Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...errors import ModelError
from ...loop.closed_loop import ClosedLoop
from ...loop.parts import Constraint, Law, Output, Plant, require_positive
from ...loop.signals import Array, Expression, Signals, finite_array
from ...loop.tracing import Point
from ...loop.values import Values
from .realisation import Polynomial, exact, realised, with_roots

Grid: TypeAlias = list[list[Polynomial]]  # by output, and then by input


def linear_loop(
    system: Any, lower: ArrayLike, upper: ArrayLike, *, period: float | None = None
) -> ClosedLoop:
    """Make a `ClosedLoop` from a stable linear system, from the reference to the limited outputs.

    The loop is dx/dt = A x + B r, or x[k+1] = A x[k] + B r[k], with the limits lower <= C x + D r
    <= upper. A transfer function's state has no physical meaning, so start it at rest, with as
    many zeros as its denominator has roots. A pole that a zero cancels need not be stable, so check
    a law that cancels an unstable pole of its plant in state space. Fast sampling crowds the poles
    by z = 1, where coefficients no longer fix them: give zeros and poles, or state space.

    Args:
        system: (A, B, C, D), with shapes (states, states), (states, references), (outputs, states)
            and (outputs, references); D may be 0. Or (numerator, denominator), highest power first.
            Or a system from python-control or SciPy, in any of their forms.
        lower: The least value of the outputs: one number, or shape (outputs,). It may be -inf.
        upper: The greatest value, in the same form. It may be inf.
        period: The sample time of a discrete system, in s. With None, plain numbers are taken as
            continuous, and an object keeps its own timebase. One that is left open takes this.

    Returns:
        The loop. Its signals are `x`, `r` and `u`, which equals `r`. Its constraints are `y0`, `y1`
        and so on, one for each output that has a finite bound. Each output is recorded, and an
        arrival test may read it, under its name in python-control or else as `y0`, `y1` and so on.
        So is each state that python-control has a name for.

    Raises:
        ModelError: The shapes disagree, a transfer function is improper or constant, a lower bound
            is not below its upper one, `period` contradicts the object's own, or a discrete
            denominator is too ill conditioned to fix the static gain.
    """
    named = {kind: getattr(system, f"{kind}_labels", None) or () for kind in ("output", "state")}
    system, period = _with_timebase(system, period)
    if hasattr(system, "gain") and hasattr(system, "zeros"):  # SciPy's own to_tf drops a tiny gain
        zeros = np.atleast_2d(system.zeros)
        gains = np.broadcast_to(_real(system.gain, "The gain"), len(zeros)).tolist()
        tops = [[with_roots(row, gain)] for row, gain in zip(zeros, gains, strict=True)]
        system = realised(tops, [[with_roots(system.poles, 1)]] * len(tops), bool(period), False)
    elif hasattr(system, "A"):
        system = [getattr(system, name) for name in "ABCD"]
    elif hasattr(system, "num") or (isinstance(system, list | tuple) and len(system) == 2):
        polynomials = (system.num, system.den) if hasattr(system, "num") else system
        system = realised(*_grids(*polynomials), bool(period), True)
    if not isinstance(system, list | tuple) or len(system) != 4:
        raise ModelError(
            "Give a linear system as (A, B, C, D), as (numerator, denominator), or as an object of "
            "python-control or SciPy. Three items could be zeros, poles and a gain, or end in a "
            "period: use scipy.signal.ZerosPolesGain, or the argument period."
        )
    A, B, C, D = (_real(m, name) for m, name in zip(system, "ABCD", strict=True))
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

    def output(row: int, s: Values) -> Expression:
        return s.C[row, :] @ s.x + (s.D[row, :] @ s.r if D.size else 0)

    def limit(row: int) -> Constraint:
        def margin(s: Values) -> Expression:
            y = output(row, s)
            sides = zip((y - s.lower[row], s.upper[row] - y), (low[row], high[row]), strict=True)
            return [side for side, bound in sides if np.isfinite(bound)]

        return Constraint(f"y{row}", margin)

    def motion(s: Values) -> Expression:
        return s.A @ s.x + (s.B @ s.u if B.size else 0)

    matrices = {"A": A, "B": B, "C": C, "D": D}
    bounds = {"lower": low, "upper": high}
    taken = {*Point._fields, "time", "period", *matrices, *bounds}
    taken |= {f"y{k}{end}" for k in range(len(C)) for end in ("", "_margin")}
    names = _names(named["output"], taken)
    outputs = [Output(names.get(k, f"y{k}"), partial(output, k)) for k in range(len(C))]
    names = _names(named["state"], taken)
    outputs += [Output(name, partial(_state, k)) for k, name in names.items()]
    state, inputs = Signals(x=("", n)), B.shape[1]
    u, r = (Signals(**{name: ("", inputs)} if inputs else {}) for name in "ur")
    return ClosedLoop(
        Plant(state, u, step=motion, period=period) if period else Plant(state, u, motion),
        Law(r, lambda s: s.r),
        [limit(row) for row in np.flatnonzero(np.isfinite(low) | np.isfinite(high)).tolist()],
        parameters={name: matrix for name, matrix in matrices.items() if matrix.size}
        | {name: np.where(np.isfinite(bound), bound, 0) for name, bound in bounds.items()},
        outputs=outputs,
    )


def _state(entry: int, s: Values) -> Expression:
    return s.x[entry]


def _names(labels: Sequence[str], taken: set[str]) -> dict[int, str]:
    """By place, those that the user chose and that can be a signal's. They are added to `taken`."""
    names = {}
    for k, label in enumerate(labels):
        name = re.sub(r"\W+", "_", label, flags=re.ASCII).strip("_")
        default = re.fullmatch(r"[xy]\[\d+\]", label)
        if name.isidentifier() and not (default or keyword.iskeyword(name) or name in taken):
            names[k] = name
            taken.add(name)
    return names


def _depth(polynomials: Any) -> int:
    nested = isinstance(polynomials, list | tuple) or np.ndim(polynomials) > 0
    return 1 + _depth(polynomials[0]) if nested and len(polynomials) else 0


def _with_timebase(system: Any, period: float | None) -> tuple[Any, float | None]:
    """The system, and its period if it is discrete."""
    if period is not None:
        require_positive(period, "The period")
    if isinstance(system, list | tuple):  # SciPy's cont2discrete puts the period after the matrices
        own, system = (system[4], system[:4]) if len(system) == 5 else (period, system)
    else:
        own = getattr(system, "dt", None)
        is_open = own is None and hasattr(system, "isctime")  # to SciPy, None means continuous
        own = (period or 1.0) if own is True else period if is_open else own
    if period is not None and not (own and math.isclose(own, period)):
        raise ModelError("The system has its own timebase. Leave period out.")
    return system, own or None


def _real(given: Any, what: str) -> Array:
    if isinstance(given, np.ndarray | np.generic | complex) and np.iscomplexobj(given):
        if np.abs(np.imag(given)).max() > 1e-12 * np.abs(given).max():
            raise ModelError(f"{what} is complex. Give a real form of the system.")
        given = np.real(given)
    return finite_array(given, what)


def _grids(numerators: Any, denominators: Any) -> tuple[Grid, Grid]:
    """Each argument is one polynomial, one for each output, or one for each output and input."""

    def as_grid(given: Any, what: str) -> Grid:
        depth = _depth(given)
        rows = [[given]] if depth <= 1 else [[one] for one in given] if depth == 2 else given
        return [[exact(_real(one, what).ravel()) for one in row] for row in rows]

    tops, bottoms = as_grid(numerators, "A numerator"), as_grid(denominators, "A denominator")
    bottoms = bottoms * len(tops) if len(bottoms) == 1 else bottoms
    if len({len(row) for row in tops + bottoms}) != 1 or len(tops) != len(bottoms):
        raise ModelError("Give one denominator, or one for each numerator.")
    return tops, bottoms
