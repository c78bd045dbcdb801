"""What a Design asks of its controller."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import casadi as ca
import numpy as np

from ..engine.integrators import Solver
from ..errors import InputError
from ..loop.closed_loop import ClosedLoop
from ..loop.parts import Formula
from ..loop.signals import Array
from ..loop.structure import Recent
from ..loop.uncertainty import Bounds
from .base import Situation
from .dynamics import LoopDynamics
from .goals.route import Route
from .unseen import Unseen, unseen_in


@dataclass(frozen=True, eq=False)
class Specification:
    loop: ClosedLoop
    solver: Solver
    start: Situation | None = None
    targets: tuple[Array, ...] = ()  # those that are known ahead of time, and do not move
    visits: tuple[Situation, ...] = ()  # each later target, and the extremes of what moves
    bounds: Bounds | None = None  # that the limits must hold for
    uncertain: tuple[str, ...] = ()  # the parameters that those bound
    route: Route | None = None
    measured: tuple[str, ...] = ()  # the parameters that change during a run
    delay: int = 0  # the samples from an update's snapshot until its reference acts
    ride_through: int = 0  # the lost samples in a row that are bridged
    arrival: Formula | None = None
    tracked: Formula | None = None
    moving_target: bool = False
    uncertified: str = ""  # why it has no sound tube, once that has been found out
    rounding_backoff: Array | None = None  # of each enforced margin, in single precision
    routines: Recent = field(default_factory=lambda: Recent(8), repr=False)
    """What governors have made of it, and of its copies."""

    @property
    def identity(self) -> tuple[int, ...]:
        """The same for a copy in which nothing was replaced, while both are alive."""
        return tuple(id(getattr(self, each.name)) for each in fields(self))

    @cached_property
    def unseen(self) -> Unseen:
        return unseen_in(self.loop, self.bounds, self.start, self.solver.substeps)

    @property
    def has_soft_limits(self) -> bool:
        return any(limit.soft for limit in self.loop.constraints)

    def outgrows(self, lyapunov: Formula) -> bool:
        """Whether a user's function leaves out a dead time, an observer or a rate divider."""
        loop, eq, at = self.loop, self.loop.equations, self.loop.scope.point
        if not (eq.dead_time or eq.sensing or loop._running.counters.places):
            return False
        value = loop.trace(lyapunov, "The Lyapunov function")(*at)
        read = ca.which_depends(value, ca.vertcat(at.x, at.z), 1, False)
        return bool(loop._running.counters.places) or not np.all(
            read | ~LoopDynamics(loop).settling
        )

    @property
    def single(self) -> bool:
        return self.rounding_backoff is not None

    @property
    def backoff(self) -> Array:
        """What each enforced margin keeps for rounding. Below 0 for one that the law may ride."""
        rides = [c.tolerance > 0 for c in self.loop.enforced_entries]
        amounts = 0.0 if self.rounding_backoff is None else self.rounding_backoff
        return np.array(np.where(rides, -1, 1) * amounts, dtype=float)


# `Governor.pilot` and `Governor.program` are given only a loop and a solver, and a subclass may
# call them from its own. So the rest reaches them by this variable.
_in_force: ContextVar[Specification | None] = ContextVar("specification", default=None)


@contextmanager
def in_force(specification: Specification) -> Iterator[None]:
    token = _in_force.set(specification)
    try:
        yield
    finally:
        _in_force.reset(token)


def specification_for(loop: ClosedLoop, solver: Solver) -> Specification:
    """The one in force. Outside any Design it asks for nothing but the loop's limits."""
    known = _in_force.get()
    if known and known.loop.equations.sizes == loop.equations.sizes:
        return replace(known, loop=loop, solver=solver)
    if known and (known.bounds or known.route):
        raise InputError(
            "The governor was set to work on a loop with other signals than the design's, so the "
            "design's uncertainty or route cannot apply to it."
        )
    return Specification(loop, solver)
