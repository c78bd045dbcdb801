"""Where a loop comes to rest under a constant reference, and which references are admissible."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..engine.nlp import Nlp
from ..errors import InputError, ModelError, suggestion
from ..loop.affine import is_affine
from ..loop.algebra import factorised, jacobian
from ..loop.closed_loop import ClosedLoop, derived, once
from ..loop.equations import definite, finite
from ..loop.numeric import evaluated
from ..loop.signals import Array, Expression
from ..loop.structure import fingerprint
from ..loop.tracing import Point
from .base import Situation
from .dynamics import LoopDynamics

SteadyMargin: TypeAlias = float | Mapping[str, float]
_CLEARANCE = 0.01  # of the steady margin; predictions keep this much for their own error
INSIDE = 1e-6  # of the steady margin; a goal keeps this much, so that rounding cannot refuse it


def state_at_rest(loop: ClosedLoop) -> ca.Function:
    """The state and the memory at rest, as a Function of a Point."""
    if loop.equilibrium:
        return derived(loop, "rest", lambda at: _with_memory(loop, _given_rest(loop)))
    if not (dynamics := LoopDynamics(loop)).linear:
        raise ModelError(
            "This governor must know where the loop comes to rest, and the loop is not linear. "
            "Give ClosedLoop an equilibrium, as in equilibrium=lambda s: [s.goal, 0]."
        )
    dynamics.require_stable(loop.point())
    nominal = dynamics.slopes(loop.point())

    def solved() -> ca.Function:
        # Dividing by the nominal slopes first keeps the symbolic solve well conditioned.
        inverse = ca.DM(np.linalg.inv(nominal))
        slopes = ca.densify(inverse @ ca.jacobian(dynamics.drift, dynamics.y))
        offset = ca.substitute(dynamics.drift, dynamics.y, ca.SX.zeros(dynamics.size))
        return loop.scope.function(_with_memory(loop, -ca.solve(slopes, inverse @ offset)))

    return once(loop, ("rest", nominal.tobytes()), solved)


def _given_rest(loop: ClosedLoop) -> Expression:
    assert loop.equilibrium
    y = loop.scope.evaluate(loop.equilibrium, "The equilibrium", None, ["z", "u"])
    if y.numel() not in (states := loop.plant.state.size, states + loop.law.memory.size):
        raise ModelError(f"The equilibrium gives {y.numel()} values, but needs {states}.")
    return y


def _with_memory(loop: ClosedLoop, y: Expression) -> Expression:
    if y.numel() > loop.plant.state.size:
        return y
    return ca.vertcat(y, loop.equations.fresh_memory(loop.scope.point._replace(x=y)))


def resting_step(rest: ca.Function, at: Point, scale: Expression) -> Expression:
    """A Gauss-Newton step of the symbols `at.r`, toward the one whose rest is nearest to `at.x`."""
    states = at.x.numel()
    miss = (rest(*at)[:states] - at.x) / scale[:states]
    slopes = jacobian(miss, at.r)
    normal = slopes.T @ slopes
    step = factorised(normal + ca.diag(1e-6 * ca.diag(normal) + 1e-30))(slopes.T @ miss)
    return ca.if_else(finite(step), -step, 0)


class Equilibrium:
    """The loop at rest. A reference is admissible if each margin there is at least its `floor`."""

    def __init__(self, loop: ClosedLoop, margin: SteadyMargin, room: Array | None = None) -> None:
        """`room` is what each margin keeps for rounding, if that is more than usual."""
        self.loop, self.dynamics = loop, LoopDynamics(loop)
        kept = [c for c in loop.constraints if not c.advisory]
        if not kept:
            raise ModelError("This governor enforces the loop's constraints, but it has none.")
        names = [c.name for c in kept]
        margins = margin if isinstance(margin, Mapping) else dict.fromkeys(names, margin)
        for name in sorted(set(margins) ^ set(names)):
            advice = "Add it." if name in names else suggestion(name, names)
            raise InputError(f"steady_margin and the constraints differ in {name}. {advice}")
        if not all(0 < value < np.inf for value in margins.values()):
            raise InputError("A steady margin must be a finite number above 0.")
        self.entries = loop.enforced_entries
        self.floor = np.array([margins[c.name] for c in self.entries], dtype=float)
        # A constraint with a tolerance is one that the law itself may ride, as in saturation.
        self.clearance = np.where([c.tolerance for c in self.entries], 0, _CLEARANCE * self.floor)
        if room is not None:
            self.floor = self.floor + room
            self.clearance = self.clearance + np.where(self.clearance > 0, room, -room)

    @cached_property
    def rest(self) -> ca.Function:
        return state_at_rest(self.loop)

    def at_rest(self, at: Point) -> Point:
        x, z = ca.vertsplit(self.rest(*at), [0, self.loop.plant.state.size, self.rest.numel_out(0)])
        return self.loop.equations.sample(at._replace(x=x, z=z))

    def under(self, r: Expression, now: Situation) -> Point:
        """The point at rest under r. Time, and any state that runs on, are as they are now."""
        return self.at_rest(self.loop.point(t=now.t, x=now.x, r=r, target=r, p=now.p))

    def _derived(self, name: str, value: Callable[[Point], Expression]) -> ca.Function:
        """A Function of a Point that follows from the loop's structure and its state at rest."""
        return derived(self.loop, name + fingerprint(self.rest), value)

    def _resting_point(self, r: Array, now: Situation) -> Point:
        """As `under`, for numbers alone, and faster."""
        at = self.loop.point(t=now.t, x=now.x, r=r, target=r, p=now.p)
        resting = self._derived("point", lambda s: ca.vertcat((s := self.at_rest(s)).x, s.z, s.u))
        values, states = evaluated(resting, at), self.loop.plant.state.size
        inputs = states + self.loop.law.memory.size
        return at._replace(
            x=values[..., :states], z=values[..., states:inputs], u=values[..., inputs:]
        )

    @cached_property
    def margins(self) -> ca.Function:
        """The enforced margins at rest, as a Function of a Point."""
        return self._derived("margins", lambda at: self.loop.enforced(*self.at_rest(at)))

    def margins_under(self, r: Expression, now: Situation) -> Expression:
        return self.margins(*self.loop.point(t=now.t, x=now.x, r=r, target=r, p=now.p))

    def slack(self, r: Expression, now: Situation) -> Expression:
        """By how many times its floor each margin at rest is above that floor."""
        return self.margins_under(r, now) / self.floor - 1

    def admits(self, r: Array, now: Situation) -> bool:
        return bool(self._admitted(r, now))

    def _admitted(self, r: Array, now: Situation) -> NDArray[np.bool_]:
        margins = evaluated(self.margins, self.loop.point(t=now.t, x=now.x, r=r, target=r, p=now.p))
        with np.errstate(invalid="ignore", over="ignore"):
            return np.array((margins / self.floor - 1 >= 0).all(axis=-1))

    def passes_plainly(self, r: Array, now: Situation) -> NDArray[np.bool_]:
        """For rows of cases, those in which r is admissible and `check` would find nothing."""
        at = self._resting_point(r, now)
        with np.errstate(invalid="ignore", over="ignore"):
            rests = np.abs(self.dynamics.drift_at(at)) <= self.allowed_drift(r, now) / 2
        finite_there = np.isfinite(np.hstack([at.x, at.z])).all(axis=-1)
        return np.asarray(
            self._admitted(r, now)
            & finite_there
            & rests.all(axis=-1)
            & self.dynamics.clearly_stable(at)
        )

    def resting_near(self, now: Situation) -> Array:
        """An admissible reference whose state at rest is near the present one."""
        known = np.isfinite(nearest := self.least_squares(now)).all()
        if known and self.admits(nearest, now):
            return nearest
        r = ca.SX.sym("r", now.r.size)
        miss = ca.sumsqr((self.under(r, now).x - now.x) / self.loop.scale()[: now.x.size])
        if not known:
            nearest, _ = Nlp({"x": r, "f": miss})(x0=now.r)
        if self.admits(nearest, now):
            return nearest
        found, _ = Nlp({"x": r, "f": miss, "g": self.slack(r, now)})(x0=nearest, lbg=INSIDE)
        return found if self.admits(found, now) else nearest

    def least_squares(self, now: Situation) -> Array:
        """The reference that rests nearest, if the state at rest is affine in it; or else NaN."""
        scale = self.loop.scale()[: self.loop.plant.state.size]

        def solved(at: Point) -> Expression:
            miss = (self.rest(*at._replace(target=at.r))[: scale.size] - at.x) / scale
            if not is_affine(miss, at.r):
                return np.full(at.r.numel(), np.nan)
            slopes = jacobian(miss, at.r)
            normal = ca.densify(slopes.T @ slopes)
            determined = definite(normal - ca.diag(1e-6 * ca.diag(normal)))
            found = -ca.ldl_solve(ca.densify(slopes.T @ miss), *ca.ldl(normal, False))
            return ca.if_else(determined, found, np.nan)

        function = self._derived(f"nearest {scale.tolist()}", solved)
        return evaluated(function, self.loop.point(t=now.t, x=now.x, p=now.p)) + 0.0  # not -0

    def allowed_drift(self, r: Array, now: Situation) -> Array:
        """The drift at the equilibrium of r that an error of a millionth in it would explain."""
        at = self._resting_point(r, now)
        y = np.abs(np.concatenate([at.x, at.z], axis=-1)[..., : self.dynamics.size])
        # An entry that rests at 0 has no size of its own. Small units must not excuse it.
        sizes = np.abs(np.concatenate([y, now.x, r, now.target], axis=-1))
        unit = np.minimum(sizes.max(axis=-1, keepdims=True), 1.0)
        unit[unit == 0] = 1
        slopes = np.abs(np.nan_to_num(self.dynamics.slopes(at)))
        errors = 1e-6 * np.maximum(y, 1e-3 * unit)
        return np.array((slopes @ errors[..., None])[..., 0] + 1e-12 * unit)

    def check(self, r: Array, now: Situation) -> None:
        """Raise a ModelError unless the loop rests where it is said to, and is stable there."""
        dynamics, at = self.dynamics, self._resting_point(r, now)
        if not (np.isfinite(at.x).all() and np.isfinite(at.z).all()):
            raise ModelError(f"The equilibrium is not finite at the reference {r}.")
        if not dynamics.time_invariant:
            return
        drift = np.abs(dynamics.drift_at(at))
        if drift.any() and np.any(excess := np.maximum(drift - self.allowed_drift(r, now), 0)):
            labels = (self.loop.plant.state + self.loop.law.memory).labels
            raise ModelError(
                f"The loop does not rest at its equilibrium: under the reference {r}, "
                f"{labels[int(np.argmax(excess))]} still moves. Correct the formula."
            )
        dynamics.require_stable(at)
