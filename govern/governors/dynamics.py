"""A closed loop as an autonomous system in y, its state followed by the law's moving memory."""

import math
import operator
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
from .base import Situation

_T = TypeVar("_T")


def _structural(method: Callable[["LoopDynamics"], _T]) -> Callable[["LoopDynamics"], _T]:
    """For a result that is the same whatever the loop's numbers are."""
    return wraps(method)(lambda self: once(self.loop, method, lambda: method(self)))


class LoopDynamics:
    def __init__(self, loop: ClosedLoop) -> None:
        self.loop, self.at = loop, loop.scope.point
        moves = loop.law.update or loop.equations.dead_time
        self._moving_memory = bool(moves if loop.sampled else loop.law.rate)
        self.held = loop.sampled and not loop.discrete
        self.size = loop.plant.state.size + loop._memory.size * self._moving_memory

    @cached_property
    def y(self) -> Expression:
        return ca.vertcat(self.at.x, self.at.z) if self._moving_memory else self.at.x

    @cached_property
    def motion(self) -> Expression:
        """The rate of each entry of y, or its change in one step."""
        eq, at = self.loop.equations, self.loop.equations.sample(self.at)
        if not eq.sampled:
            return eq.rates(at)
        state = eq.advance(*at) - at.x if eq.discrete else eq.advance(*at)
        return ca.vertcat(state, eq.update(*at) - at.z)[: self.y.numel()]

    @cached_property
    def drift(self) -> Expression:
        """What is 0 at rest: the `motion` over a counter's cycle, less that of what runs on."""
        if not (running := self.loop._running):
            return self.motion
        counters = running.counters
        mean = sum(map(operator.mul, counters.shares.tolist(), self.in_each_phase(self.motion)))
        spans = ca.SX.ones(self.size)
        spans[: self.at.x.numel() * self.held] = self.loop.equations.period(*self.at)
        kept = ca.sparsify(
            ca.DM((running.projection * running.resting[:, None])[: self.size, : self.size])
        )
        return ca.densify(kept @ (spans * mean) / spans if running.differenced else kept @ mean)

    def in_each_phase(self, value: Expression) -> list[Expression]:
        counters, whole = self.loop._running.counters, ca.vertcat(self.at.x, self.at.z)
        if not (counters.places and counters.periodic):
            return [value]
        return [ca.substitute(value, whole[counters.places], ca.SX(row)) for row in counters.phases]

    @property
    def settling(self) -> NDArray[np.bool_]:
        """For the state and the memory: whether an entry moves, and comes to rest."""
        states, whole = self.at.x.numel(), self.loop._running.resting

        def moving() -> list[bool]:
            return [k < states or not self.motion[k].is_zero() for k in range(self.size)]

        return np.array(
            whole & np.pad(once(self.loop, "moving", moving), (0, whole.size - self.size))
        )

    @property
    @_structural
    def time_invariant(self) -> bool:
        """False too if the loop varies with a state that runs on. A counter's cycle is allowed."""
        loop, at, running = self.loop, self.at, self.loop._running
        if loop.schedule or not running.counters.periodic:
            return False
        if given := loop._given_rest:
            own = np.flatnonzero(running.resting & ~running.directions.any(axis=1)).tolist()
            if ca.depends_on(given.value(*at)[own, 0], at.x):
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
    def linear(self) -> bool:
        """Whether the loop is affine in y and the reference, and depends on nothing else."""
        return self.linear_in_each_phase and not self.loop._running.counters.places

    @property
    @_structural
    def linear_in_each_phase(self) -> bool:
        law = self.loop.law
        own = ca.vertcat(self.y, self.at.r, self.at.u)
        read = [k for k in range(self.at.x.numel()) if k not in self.loop._running.unread]
        if self.held and not is_affine(self.loop.equations.advance(*self.at)[read, 0], own):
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

    def excess_drift(self, at: Point, now: Situation) -> Array:
        """At a point that should be at rest, the drift beyond that which is allowed."""
        drift = np.abs(self.drift_at(at))
        return np.maximum(drift - self.allowed_drift(at, now), 0) if drift.any() else drift

    def allowed_drift(self, at: Point, now: Situation) -> Array:
        """The drift at a rest that an error of a millionth in it would explain."""
        y = np.abs(np.concatenate([at.x, at.z], axis=-1)[..., : self.size])
        # An entry that rests at 0 has no size of its own. Small units must not excuse it.
        sizes = np.abs(np.concatenate([y, now.x, at.r, now.target], axis=-1))
        unit = np.minimum(sizes.max(axis=-1, keepdims=True), 1.0)
        unit[unit == 0] = 1
        unit = unit * np.maximum(self.loop._rounded_scale[: self.size], 1)
        slopes = np.abs(np.nan_to_num(self.slopes(at)))
        errors = 1e-6 * np.maximum(y, 1e-3 * unit)
        return np.array((slopes @ errors[..., None])[..., 0] + 1e-12 * unit)

    @cached_property
    def late_motion(self) -> Expression:
        """What the plant's rate gains as a delayed command arrives within a hold."""
        eq = self.loop.equations
        early, *_, late = (eq.advance(*at) for _, at in 2 * eq.legs(eq.sample(self.at)))
        return late - early

    def _change_slopes(self, at: Point) -> Array:
        """The Jacobian of the change over one hold, or else of the rate. It is exact at a rest."""
        loop, states = self.loop, self.loop.plant.state.size
        slopes = derived(loop, "motion slopes", lambda _: jacobian(self.motion, self.y))
        found = square(evaluated(slopes, at), self.size)
        if not (self.held and np.isfinite(found).all()):
            return found
        plant, hold = self.plant_slopes(at), loop.sample_period or 0
        found[..., :states, :] = _integral_of_exponential(plant, hold) @ found[..., :states, :]
        if arrival := loop.equations.arrival:
            slopes = derived(loop, "late slopes", lambda _: jacobian(self.late_motion, self.y).T)
            late = evaluated(slopes, at).reshape(*found.shape[:-2], states, self.size)
            found[..., :states, :] += _integral_of_exponential(plant, (1 - arrival) * hold) @ late
        return found

    def _settling_slopes(self, at: Point) -> Array:
        """Those over a whole cycle of any counters, among the entries that come to rest."""
        if not (running := self.loop._running):
            return self._change_slopes(at)
        size, counters = self.size, running.counters
        projection, kept = running.projection[:size, :size], running.resting[:size]
        y, slopes = np.concatenate([at.x, at.z], axis=-1), None
        for row in counters.cycle:
            y[..., counters.places] = row
            now = at._replace(x=y[..., : self.at.x.numel()], z=y[..., self.at.x.numel() :])
            own = self._change_slopes(now)
            own[..., running.unread, :] = 0  # which may not even be finite
            own = (projection @ own)[..., kept, :][..., kept]
            slopes = own if slopes is None else slopes + own + own @ slopes
        return np.asarray(slopes)

    def slowest_decay(self, at: Point) -> float:
        """In 1/s, of the loop linearised at an equilibrium. At most 0 if that is unstable."""
        at = Point(*(np.ravel(ca.DM(entry).full()) for entry in at))
        slopes, running = self._settling_slopes(at), self.loop._running
        if not np.all(np.isfinite(slopes)):
            return 0.0
        moves = self._has_transient(slopes)
        poles = np.linalg.eigvals(slopes[moves][:, moves])
        if hold := self.loop.sample_period:
            span = hold * len(running.counters.cycle)
            return float(-np.log(max(np.abs(poles + 1).max(), 1e-9)) / span)
        return float(-poles.real.max())

    def _has_transient(self, slopes: Array) -> NDArray[np.bool_]:
        """A memory that only a move of the reference changes has none."""
        of_plant = np.flatnonzero(self.loop._running.resting[: self.size]) < self.at.x.numel()
        return np.array(slopes.any(axis=1) | of_plant)

    def clearly_stable(self, at: Point) -> NDArray[np.bool_]:
        """For rows of equilibria, those that `require_stable` passes with room to spare."""
        slopes = self._settling_slopes(at)
        if not np.isfinite(slopes).all():
            return np.zeros(len(slopes), bool)
        return np.array(self._growth(slopes)[1].max(axis=-1) < -1e-8)

    def _growth(self, slopes: Array) -> tuple[Any, Array]:
        """The poles, and for each a number that is below 0 if it is stable."""
        poles = np.linalg.eigvals(slopes)
        if self.loop.sampled:
            return poles + 1, np.abs(poles + 1) - 1
        return poles, poles.real / np.maximum(np.abs(poles).max(axis=-1, keepdims=True), 1e-300)

    def _unstable_pole(self, at: Point) -> complex | None:
        slopes = self._settling_slopes(at)
        if not (slopes.size and np.all(np.isfinite(slopes))):
            return None  # a kink at rest; the predictions will judge
        poles, growth = self._growth(slopes)
        # A nonlinear loop may be stable although its linearisation is only marginal.
        return poles[growth.argmax()] if growth.max() > (-1e-12 if self.linear else 1e-9) else None

    def is_unstable(self, at: Point) -> bool:
        return self._unstable_pole(at) is not None

    def require_stable(self, at: Point) -> None:
        """`at` is an equilibrium, with its command."""
        if (pole := self._unstable_pole(at)) is not None:
            where = "inside the unit circle" if self.loop.sampled else "in the left half plane"
            under = "" if self.linear else f" under the reference {at.r}"
            raise ModelError(
                f"The loop is not stable{under}: its pole {pole:.4g} is not {where}. A "
                "governor only moves the reference, so stabilise the loop first."
                + " If a zero cancels that pole, take it out, as control.minreal does."
                * self.linear
            )


def _integral_of_exponential(A: Array, span: float) -> Array:
    """Of exp(A t) from 0 to `span`, by a Taylor series over a short span that is then doubled.

    It takes all the cases of a batch at once, where SciPy's `expm` would take each in turn.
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
