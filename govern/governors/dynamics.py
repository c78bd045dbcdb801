"""A closed loop as an autonomous system in y, its state followed by the law's moving memory."""

import math
from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..errors import ModelError
from ..loop.affine import is_affine
from ..loop.algebra import jacobian
from ..loop.closed_loop import ClosedLoop, derived, once
from ..loop.numeric import evaluated, square
from ..loop.signals import Array, Expression
from ..loop.tracing import Point

_T = TypeVar("_T")


def _structural(method: Callable[["LoopDynamics"], _T]) -> Callable[["LoopDynamics"], _T]:
    """For a result that is the same whatever the loop's numbers are."""
    return wraps(method)(lambda self: once(self.loop, method, lambda: method(self)))


class LoopDynamics:
    def __init__(self, loop: ClosedLoop) -> None:
        self.loop, self.at = loop, loop.scope.point
        self._moving_memory = bool(loop.law.update if loop.sampled else loop.law.rate)
        self.held = loop.sampled and not loop.discrete
        self.size = loop.plant.state.size + loop.law.memory.size * self._moving_memory

    @cached_property
    def y(self) -> Expression:
        return ca.vertcat(self.at.x, self.at.z) if self._moving_memory else self.at.x

    @cached_property
    def drift(self) -> Expression:
        """What is 0 at an equilibrium: the rate of each entry of y, or its change in one step."""
        eq, at = self.loop.equations, self.loop.equations.sample(self.at)
        if not eq.sampled:
            return eq.rates(at)
        state = eq.advance(*at) - at.x if eq.discrete else eq.advance(*at)
        return ca.vertcat(state, eq.update(*at) - at.z)[: self.y.numel()]

    @property
    @_structural
    def time_invariant(self) -> bool:
        """False too if some state runs on at rest, since the loop then varies with that."""
        loop, at = self.loop, self.at
        if loop.schedule or (
            loop.equilibrium and ca.depends_on(loop.trace(loop.equilibrium, "")(*at), at.x)
        ):
            return False
        everything = ca.vertcat(self.drift, loop.enforced(*loop.equations.sample(at)))
        return not ca.depends_on(everything, ca.vertcat(at.t, at.target))

    @property
    @_structural
    def reads_target(self) -> bool:
        """Whether the law or a limit reads the target itself, and not only the reference."""
        loop, eq = self.loop, self.loop.equations
        formulas = (
            eq.advance,
            eq.command,
            eq.update,
            eq.retarget,
            eq.memory_rate,
            loop.enforced,
            eq.domain,
        )
        return any(ca.depends_on(f(*self.at), self.at.target) for f in formulas if f)

    @property
    @_structural
    def linear(self) -> bool:
        """Whether the loop is affine in y and the reference, and depends on nothing else."""
        law = self.loop.law
        own = ca.vertcat(self.y, self.at.r, self.at.u)
        if self.held and not is_affine(self.loop.equations.advance(*self.at), own):
            return False  # a law can cancel the plant's terms only at its samples
        plain = (
            not (law.retarget or law.update_period)
            and self.y.numel() == ca.vertcat(self.at.x, self.at.z).numel()
        )
        return (
            plain and self.time_invariant and is_affine(self.drift, ca.vertcat(self.y, self.at.r))
        )

    def value(self, expression: Expression, at: Point) -> Array:
        return np.array(self.loop.scope.function(expression)(*at).full(), dtype=float)

    @property
    @_structural
    def parameters_read(self) -> list[int]:
        """The entries of p that the motion or an enforced limit depends on."""
        eq, at = self.loop.equations, self.at
        formulas = (
            eq.advance,
            eq.command,
            eq.update,
            eq.memory_rate,
            eq.period,
            self.loop.enforced,
        )
        read = ca.which_depends(ca.vertcat(*(f(*at) for f in formulas if f)), at.p, 1, False)
        return [k for k in range(self.loop.p.size) if read[k]]

    def drift_at(self, at: Point) -> Array:
        return evaluated(derived(self.loop, "drift", lambda _: self.drift), at)

    def slopes(self, at: Point) -> Array:
        """The Jacobian of the drift in y."""
        slopes = derived(self.loop, "slopes", lambda _: jacobian(self.drift, self.y))
        return square(evaluated(slopes, at), self.size)

    def plant_slopes(self, at: Point) -> Array:
        """The Jacobian of the plant's own rate or step in the state, with the input held."""
        loop, states = self.loop, self.loop.plant.state.size
        slopes = derived(loop, "plant slopes", lambda s: jacobian(loop.equations.advance(*s), s.x))
        return square(evaluated(slopes, at), states)

    def _sampled_slopes(self, at: Point) -> Array:
        """That of the change over one hold, at an equilibrium. It is exact, however stiff."""
        slopes, states = self.slopes(at), self.loop.plant.state.size
        if not np.isfinite(slopes).all():
            return slopes
        integral = _integral_of_exponential(self.plant_slopes(at), self.loop.sample_period or 0)
        slopes[..., :states, :] = integral @ slopes[..., :states, :]
        return slopes

    def slowest_decay(self, at: Point) -> float:
        """In 1/s, of the loop linearised at an equilibrium. At most 0 if that is unstable."""
        slopes = self._sampled_slopes(at) if self.held else self.slopes(at)
        if not np.all(np.isfinite(slopes)):
            return 0.0
        # A memory that only a move of the reference changes has no transient.
        moves = slopes.any(axis=1) | (np.arange(self.size) < self.loop.plant.state.size)
        poles = np.linalg.eigvals(slopes[moves][:, moves])
        if self.loop.sample_period:
            return float(-np.log(max(np.abs(poles + 1).max(), 1e-9)) / self.loop.sample_period)
        return float(-poles.real.max())

    def clearly_stable(self, at: Point) -> NDArray[np.bool_]:
        """For rows of equilibria, those that `require_stable` passes with room to spare."""
        slopes = self._sampled_slopes(at) if self.held else self.slopes(at)
        if not np.isfinite(slopes).all():
            return np.zeros(len(slopes), bool)
        return np.array(self._growth(slopes)[1].max(axis=-1) < -1e-8)

    def _growth(self, slopes: Array) -> tuple[Any, Array]:
        """The poles, and for each a number that is below 0 if it is stable."""
        poles = np.linalg.eigvals(slopes)
        if self.loop.sampled:
            return poles + 1, np.abs(poles + 1) - 1
        return poles, poles.real / np.maximum(np.abs(poles).max(axis=-1, keepdims=True), 1e-300)

    def require_stable(self, at: Point) -> None:
        """`at` is an equilibrium, with its command."""
        slopes = self._sampled_slopes(at) if self.held else self.slopes(at)
        if not np.all(np.isfinite(slopes)):
            return  # a kink at rest; the predictions will judge
        poles, growth = self._growth(slopes)
        where = "inside the unit circle" if self.loop.sampled else "in the left half plane"
        # A nonlinear loop may be stable although its linearisation is only marginal.
        if growth.max() > (-1e-12 if self.linear else 1e-9):
            raise ModelError(
                f"The loop is not stable: its pole {poles[growth.argmax()]:.4g} is not {where}. A "
                "governor only moves the reference, so stabilise the loop first."
                + " If a zero cancels that pole, take it out, as control.minreal does."
                * self.linear
            )


def _integral_of_exponential(A: Array, span: float) -> Array:
    """Of exp(A t) from 0 to `span`, by a Taylor series over a short span that is then doubled.

    SciPy's `expm` starts BLAS threads, which cost more than a whole case of a batch.
    """
    size = span * np.abs(A).sum(axis=-1).max()
    if not np.isfinite(size):
        return np.nan * A
    doublings = max(math.frexp(4 * size)[1], 0)
    step, unit = span / 2**doublings, np.eye(A.shape[-1])
    integral = unit
    for k in range(11, 1, -1):
        integral = unit + A @ integral * (step / k)
    integral = step * integral
    for _ in range(doublings):
        integral = integral @ (2 * unit + A @ integral)
    return np.asarray(integral)
