"""A closed loop as an autonomous system in y, its state followed by the law's moving memory."""

from functools import cached_property

import casadi as ca
import numpy as np

from ..engine.integrators import runge_kutta
from ..errors import ModelError
from ..loop.affine import is_affine
from ..loop.closed_loop import ClosedLoop
from ..loop.signals import Array, Expression
from ..loop.tracing import Point

_SUBSTEPS = 16


class LoopDynamics:
    """`change` is the rate of y under continuous feedback, or its change over one sample."""

    def __init__(self, loop: ClosedLoop) -> None:
        self.loop, self.at = loop, loop.scope.point
        moving = loop.law.update if loop.sampled else loop.law.rate
        self.y = ca.vertcat(self.at.x, self.at.z) if moving else self.at.x

    @cached_property
    def change(self) -> Expression:
        eq, at = self.loop.equations, self.loop.equations.sample(self.at)
        if not eq.sampled:
            return eq.rates(at)
        after = next_sample(self.loop, at, _SUBSTEPS)
        return ca.vertcat(after.x, after.z)[: self.y.numel()] - self.y

    @cached_property
    def time_invariant(self) -> bool:
        """False too if some state runs on at rest, since the loop then varies with that."""
        loop, at = self.loop, self.at
        if loop.schedule or (
            loop.equilibrium and ca.depends_on(loop.trace(loop.equilibrium, "")(*at), at.x)
        ):
            return False
        everything = ca.vertcat(self.change, loop.enforced(*loop.equations.sample(at)))
        return not ca.depends_on(everything, ca.vertcat(at.t, at.target))

    @cached_property
    def linear(self) -> bool:
        """Whether the change is affine in y and the reference, and depends on nothing else."""
        law = self.loop.law
        plain = (
            not (law.retarget or law.update_period)
            and self.y.numel() == ca.vertcat(self.at.x, self.at.z).numel()
        )
        return (
            plain and self.time_invariant and is_affine(self.change, ca.vertcat(self.y, self.at.r))
        )

    def value(self, expression: Expression, at: Point) -> Array:
        return np.array(self.loop.scope.function(expression)(*at).full(), dtype=float)

    def slopes(self, at: Point) -> Array:
        return self.value(ca.jacobian(self.change, self.y), at)

    def require_stable(self, at: Point) -> None:
        slopes = self.slopes(at)
        if not np.all(np.isfinite(slopes)):
            return  # a kink at rest; the predictions will judge
        poles = np.linalg.eigvals(slopes)
        growth, where = poles.real / max(np.abs(poles).max(), 1e-300), "in the left half plane"
        if self.loop.sampled:
            poles = poles + 1
            growth, where = np.abs(poles) - 1, "inside the unit circle"
        # A nonlinear loop may be stable although its linearisation is only marginal.
        if growth.max() > (-1e-12 if self.linear else 1e-9):
            raise ModelError(
                f"The loop is not stable: its pole {poles[growth.argmax()]:.4g} is not {where}. A "
                "governor only moves the reference, so stabilise the loop first."
            )


def next_sample(loop: ClosedLoop, at: Point, substeps: int) -> Point:
    """A sampled loop one period on, from a point that holds its command."""
    eq, x = loop.equations, at.x
    period = eq.period(*at)
    h = period / substeps
    for k in range(0 if eq.discrete else substeps):
        x = runge_kutta(lambda t, x: eq.advance(*at._replace(t=t, x=x)), at.t + k * h, x, h).y
    return at._replace(t=at.t + period, x=eq.advance(*at) if eq.discrete else x, z=eq.update(*at))
