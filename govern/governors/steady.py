"""Where a loop comes to rest under a constant reference, and which references are admissible."""

from collections.abc import Mapping
from functools import cached_property
from typing import TypeAlias

import casadi as ca
import numpy as np

from ..errors import InputError, ModelError, suggestion
from ..integrate import runge_kutta
from ..loop.closed_loop import ClosedLoop
from ..loop.signals import Array, Expression
from ..loop.tracing import Point
from ..nlp import Nlp

SteadyMargin: TypeAlias = float | Mapping[str, float]
_CLEARANCE = 0.01  # of the steady margin; predictions keep this much for their own error
_LINEAR_SUBSTEPS = 16


class SteadyState:
    """The loop at rest. y is its state followed by the law's memory.

    A reference is admissible if, at rest, every margin is at least its entry of `floor`.
    """

    def __init__(self, loop: ClosedLoop, margin: SteadyMargin) -> None:
        self.loop = loop
        kept = [c for c in loop.constraints if not c.advisory]
        if not kept:
            raise ModelError("This governor enforces the loop's constraints, but it has none.")
        names = [c.name for c in kept]
        margins = margin if isinstance(margin, Mapping) else dict.fromkeys(names, margin)
        for name in set(margins) ^ set(names):
            advice = "Add it." if name in names else suggestion(name, names)
            raise InputError(f"steady_margin and the constraints differ in {name}. {advice}")
        if not all(0 < value < np.inf for value in margins.values()):
            raise InputError("A steady margin must be a finite number above 0.")
        entries = [(c, loop.trace(c.margin, c.name).numel_out(0)) for c in kept]
        self.names = [c.name for c, size in entries for _ in range(size)]
        self.floor = np.array([margins[name] for name in self.names], dtype=float)
        # A constraint with a tolerance is one that the law itself may ride, as in saturation.
        rides = np.array([c.tolerance > 0 for c, size in entries for _ in range(size)])
        self.clearance = np.where(rides, 0, _CLEARANCE * self.floor)

    @cached_property
    def _motion(self) -> tuple[Expression, Expression]:
        """y, and its rate under continuous feedback or its change over one sample."""
        eq, at = self.loop.equations, self.loop.scope.point
        closed = eq.sample(at)
        if not eq.sampled:
            return eq.integrated(at), eq.rates(closed)
        x, h = at.x, eq.period(*closed) / _LINEAR_SUBSTEPS
        for k in range(0 if eq.discrete else _LINEAR_SUBSTEPS):
            x = runge_kutta(
                lambda t, x: eq.advance(*closed._replace(t=t, x=x)), at.t + k * h, x, h
            ).y
        x = eq.advance(*closed) if eq.discrete else x
        if self.loop.law.update:
            return ca.vertcat(at.x, at.z), ca.vertcat(x - at.x, eq.update(*closed) - at.z)
        return at.x, x - at.x

    @cached_property
    def time_invariant(self) -> bool:
        at = self.loop.scope.point
        moving = ca.vertcat(self._motion[1], self.loop.enforced(*self.loop.equations.sample(at)))
        return not (self.loop.schedule or ca.depends_on(moving, ca.vertcat(at.t, at.target)))

    @cached_property
    def linear(self) -> bool:
        """Whether the motion is affine in y and the reference."""
        y, motion = self._motion
        return self.time_invariant and is_affine(motion, ca.vertcat(y, self.loop.scope.point.r))

    @cached_property
    def rest(self) -> ca.Function:
        """The state and the memory at rest, as a Function of a Point."""
        loop, eq, at = self.loop, self.loop.equations, self.loop.scope.point
        states = at.x.numel()
        if loop.equilibrium:
            y = loop.scope.evaluate(loop.equilibrium, "The equilibrium", None, ["z", "u"])
            if y.numel() not in (states, states + at.z.numel()):
                raise ModelError(f"The equilibrium gives {y.numel()} values, but needs {states}.")
        elif self.linear:
            y, motion = self._motion
            self._require_stable(np.zeros(y.numel()), np.zeros(at.r.numel()))
            offset = ca.substitute(motion, y, ca.SX.zeros(y.numel()))
            y = -_solve(ca.jacobian(motion, y), offset, self._slopes(0, 0))
        else:
            raise ModelError(
                "This governor must know where the loop comes to rest, and the loop is not linear. "
                "Give ClosedLoop an equilibrium, as in equilibrium=lambda s: [s.goal, 0]."
            )
        z = y[states:] if y.numel() > states else eq.fresh_memory(at._replace(x=y))
        return loop.scope.function(ca.vertcat(y[:states], z))

    def at_rest(self, at: Point) -> Point:
        x, z = ca.vertsplit(self.rest(*at), [0, self.loop.plant.state.size, self.rest.numel_out(0)])
        return self.loop.equations.sample(at._replace(x=x, z=z))

    @cached_property
    def margins(self) -> ca.Function:
        """The enforced margins at rest, as a Function of a Point."""
        return self.loop.scope.function(self.loop.enforced(*self.at_rest(self.loop.scope.point)))

    def slack(self, r: Expression, t: float = 0.0) -> Expression:
        """By how many times its floor each margin at rest is above that floor."""
        return self.margins(*self.loop.point(t=t, r=r, target=r)) / self.floor - 1

    def admits(self, r: Array, t: float = 0.0) -> bool:
        return bool(np.all(self.slack(r, t).full() >= 0))

    def nearest(self, target: Array, known: Array, weight: Array, t: float = 0.0) -> Array:
        """The admissible reference nearest to the target, looked for from a `known` one."""
        if self.admits(target, t):
            return target
        best = self._boundary(known, target, t)
        if best.size > 1 and self.admits(best, t):
            size = max(float((best - target) @ weight @ (best - target)), 1e-300)
            r = ca.SX.sym("r", best.size)
            cost = ca.dot(r - target, weight @ (r - target)) / size
            found, _ = Nlp({"x": r, "f": cost, "g": self.slack(r, t)})(
                x0=(best + known) / 2, lbg=1e-6
            )
            if self.admits(found, t) and (found - target) @ weight @ (found - target) < size:
                return found
        return best

    def _boundary(self, inside: Array, outside: Array, t: float) -> Array:
        """The last admissible point on a line, just inside, so that rounding cannot refuse it."""
        for _ in range(60):
            middle = (inside + outside) / 2
            admitted = np.all(self.slack(middle, t).full() >= 1e-6)
            inside, outside = (middle, outside) if admitted else (inside, middle)
        return inside

    def resting_near(self, x: Array, t: float = 0.0) -> Array:
        """The reference whose state at rest is nearest to x, in the plant's scale."""
        r = ca.SX.sym("r", self.loop.law.reference.size)
        rest = self.rest(*self.loop.point(t=t, x=x, r=r, target=r))
        miss = (rest[: x.size] - x) / self.loop.scale()[: x.size]
        return Nlp({"x": r, "f": ca.sumsqr(miss), "g": self.slack(r, t)})(x0=0, lbg=1e-6)[0]

    def _slopes(self, y: Array | float, r: Array | float) -> Array:
        symbols, motion = self._motion
        slopes = ca.Function("slopes", list(self.loop.scope.point), [ca.jacobian(motion, symbols)])
        return np.array(slopes(*self._point(y, r)).full(), dtype=float)

    def _point(self, y: Array | float, r: Array | float) -> Point:
        sizes = self.loop.equations.sizes
        padded = np.zeros(sizes["x"] + sizes["z"])
        padded[: np.size(y)] = y
        return self.loop.point(x=padded[: sizes["x"]], z=padded[sizes["x"] :], r=r, target=r)

    def check(self, r: Array) -> None:
        """Raise a ModelError unless the loop rests where it is said to, and is stable there."""
        y = self.rest(*self.loop.point(r=r, target=r)).full().ravel()
        if not np.all(np.isfinite(y)):
            raise ModelError(f"The equilibrium is not finite at the reference {r}.")
        if not self.time_invariant:
            return
        symbols, motion = self._motion
        change = self.loop.scope.function(motion)(*self._point(y, r)).full().ravel()
        at = self.loop.scope.point
        running_on = ca.which_depends(self.rest(*at)[: change.size], at.x, 1, True)
        change[np.array(running_on, dtype=bool)] = 0
        size = np.maximum(np.abs(y[: symbols.numel()]), 1e-3)
        if not np.all(np.abs(change) <= 1e-6 * np.abs(self._slopes(y, r)) @ size + 1e-12):
            labels = (self.loop.plant.state + self.loop.law.memory).labels
            raise ModelError(
                f"The loop does not rest at its equilibrium: under the reference {r}, "
                f"{labels[int(np.argmax(np.abs(change)))]} still moves. Correct the formula."
            )
        self._require_stable(y, r)

    def _require_stable(self, y: Array, r: Array) -> None:
        slopes = self._slopes(y, r)
        if not np.all(np.isfinite(slopes)):
            return  # a kink at rest; the predictions will judge
        poles = np.linalg.eigvals(slopes) + self.loop.sampled
        growth = (
            np.abs(poles) - 1
            if self.loop.sampled
            else poles.real / max(np.abs(poles).max(), 1e-300)
        )
        if growth.max() > (-1e-12 if self.linear else 1e-9):
            where = "inside the unit circle" if self.loop.sampled else "in the left half plane"
            raise ModelError(
                f"The loop is not stable: its pole {poles[growth.argmax()]:.4g} is not {where}. A "
                "governor only moves the reference, so stabilise the loop first."
            )


def is_affine(value: Expression, symbols: Expression) -> bool:
    """Whether the value is affine. A jump does not show in the slope, so read the graph too."""
    slopes = ca.jacobian(value, symbols)
    if ca.depends_on(slopes, symbols):
        return False
    moving: set[int] = set()
    function = ca.Function("f", [symbols], [value], {"allow_free": True})
    for k in range(function.n_instructions()):
        operation, outputs = function.instruction_id(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            continue
        inputs = (
            []
            if operation in (ca.OP_INPUT, ca.OP_CONST, ca.OP_PARAMETER)
            else function.instruction_input(k)
        )
        moves = operation == ca.OP_INPUT or any(i in moving for i in inputs)
        if moves and operation not in _AFFINE_OPERATIONS:
            return False
        moving = moving | set(outputs) if moves else moving - set(outputs)
    return True


_AFFINE_OPERATIONS = {
    ca.OP_INPUT,
    ca.OP_ADD,
    ca.OP_SUB,
    ca.OP_MUL,
    ca.OP_DIV,
    ca.OP_NEG,
    ca.OP_TWICE,
}


def _solve(A: Expression, b: Expression, nominal: Array) -> Expression:
    """A^-1 b. Dividing by A's nominal value first makes the symbolic solve well conditioned."""
    inverse = ca.DM(np.linalg.inv(nominal))
    return ca.solve(ca.densify(inverse @ A), inverse @ b)
