"""A linear loop and its limits as matrices in w = (state, memory, reference, 1)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ...errors import ModelError
from ...loop.affine import affine_pieces, is_affine
from ...loop.closed_loop import ClosedLoop
from ...loop.signals import Array, Expression
from ...loop.tracing import Point
from ..dynamics import LoopDynamics
from .between_samples import PeriodRows, period_rows
from .inequalities import REACH

ANY_LOOP = "Use a ReferenceGovernor, which takes any loop and any constraint."
_ALLOWANCE = 0.05  # of the steady margin, for the error of the rows between samples


@dataclass(frozen=True, eq=False)
class LinearModel:
    """w moves to `step` w in one period. It keeps the limits on the way if `rows` w >= `allowances`
    and `errors` w >= 0.

    `entries` gives each row's place among the enforced margins. `rest` maps (reference, 1) to w.
    `scale` is, for each entry of w but the last, the least change that can use up a limit, so that
    units do not matter. `margins_at` gives the exact rows of the margins at some times in a period.
    """

    step: Array
    rows: Array
    allowances: Array
    errors: Array
    entries: NDArray[np.intp]
    rest: Array
    scale: Array
    margins_at: Callable[[Array], Array]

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


def linear_model(
    loop: ClosedLoop, period: float | None, floor: Array, advice: str = ANY_LOOP
) -> LinearModel:
    """`floor` holds the steady margins. `period` is needed only under continuous feedback."""
    dynamics, eq, at = LoopDynamics(loop), loop.equations, loop.scope.point
    held = dynamics.held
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
    span = loop.sample_period or period
    if span is None:
        raise ModelError("Under continuous feedback, give the period of the governor's updates.")

    # A held command is one more state during its hold. `sample` sets it from w.
    kept = np.r_[: ny + at.r.numel(), size - 1]
    sample, generator = np.eye(size), np.zeros((size, size))
    if held:
        sample[kept[-2] + 1 : -1] = matrix(eq.command(*at))
    sample = sample[:, kept]
    if loop.discrete:
        step = np.eye(size)
        step[:ny] += matrix(dynamics.drift)
    else:
        generator[: nx if held else ny] = matrix(eq.rates(closed))
        step = _transitions(generator, np.array([span]))[0]
    if held:
        step[nx:ny] = matrix(eq.update(*at))
    step = (step @ sample)[kept]

    @cache
    def transitions(times: tuple[float, ...]) -> Array:
        return _transitions(generator, np.array(times)) @ sample

    def margins_at(times: Array) -> Array:
        return rows @ transitions(tuple(times))

    def margin_at(row: int, times: Array) -> Array:
        return margins_at(times)[:, row]

    resting = np.linalg.solve(np.eye(ny) - step[:ny, :ny], step[:ny, ny:])
    rest = np.vstack([resting, np.eye(len(step) - ny)])
    scale = _scale(loop, step, margins_at(span * np.array([0, 0.5])), floor[entries])
    if loop.discrete:
        parts = [PeriodRows(row[None], np.empty((0, size)), 0.0) for row in rows]
    else:
        shared = (span, np.linalg.matrix_power(step, 4), np.append(scale, 1), REACH)
        parts = [
            period_rows(partial(margin_at, k), *shared, _ALLOWANCE * floor[entry])
            for k, entry in enumerate(entries)
        ]
    table = np.vstack(
        [
            np.column_stack([part.rows, np.tile([part.allowance, entry], (len(part.rows), 1))])
            for part, entry in zip(parts, entries, strict=True)
        ]
    )
    table = table[np.sort(np.unique(table, axis=0, return_index=True)[1])]
    errors = np.vstack([part.errors for part in parts])
    return LinearModel(
        step, table[:, :-2], table[:, -2], errors, table[:, -1].astype(int), rest, scale, margins_at
    )


def _transitions(generator: Array, times: Array) -> Array:
    from scipy.linalg import expm

    found: Array = expm(times[:, None, None] * generator)
    fixed = ~generator.any(axis=1)  # the reference, the command and the 1 stay exactly as they are
    found[:, fixed] = np.eye(len(generator))[fixed]
    return found


def _scale(loop: ClosedLoop, step: Array, rows: Array, floor: Array) -> Array:
    """`rows` has the shape (times, margins, entries of w)."""
    later = [np.linalg.matrix_power(step, k) for k in (*range(8), *2 ** np.arange(3, 12))]
    gains = np.max([np.abs(rows @ steps)[..., :-1] for steps in later], axis=(0, 1))
    sizes = np.maximum(np.abs(rows[0, :, -1]), 1e3 * floor)
    strongest = (gains / sizes[:, None]).max(axis=0)
    scale: Array = 1 / np.where(strongest > 0, strongest, 1e-20)
    if loop.plant.scale is not None:
        states = loop.plant.state.size
        scale *= max(1.0, np.max(loop.scale()[:states] / scale[:states]) * 1e3 / REACH)
    return scale
