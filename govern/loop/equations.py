"""A closed loop as traced Functions, with no numbers in it."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca

from ..errors import ModelError
from .dead_time import DeadTime
from .logic import all_of
from .signals import Expression
from .tracing import Point

OF_PLANT = ("advance", "margins", "domain", "outputs", "accumulated")
OF_LAW = ("command", "period", "initial", "memory_rate", "update", "trigger", "retarget")


@dataclass(frozen=True, eq=False)
class Sensing:
    """For a plant with sensors. In a Point for `estimate` or `law`, x is what they give."""

    measure: ca.Function
    estimate: ca.Function
    law: "Equations"  # whose plant and limits are at the estimate


@dataclass(frozen=True, eq=False)
class Equations:
    """Each Function takes a Point. Compiled code depends on this object and never on values."""

    discrete: bool  # `advance` is the next state, not the rate
    sampled: bool  # the command is held between samples
    timed: bool  # `period` sets when the law is next sampled or updated
    scheduled: int  # how many entries at the end of p come from a schedule
    advance: ca.Function
    command: ca.Function
    guarded: ca.Function | None  # the command, then the path that its guard predicted
    period: ca.Function
    initial: ca.Function
    memory_rate: ca.Function | None
    update: ca.Function
    trigger: ca.Function | None
    retarget: ca.Function
    margins: ca.Function  # the least entry of each constraint
    domain: ca.Function
    outputs: ca.Function
    accumulated: ca.Function
    dead_time: DeadTime | None = None
    resting_input: ca.Function | None = None  # with a dead time: that which holds x at rest
    sensing: Sensing | None = None

    @property
    def law(self) -> "Equations":
        """Those that the controller works with, of a Point whose x is what the sensors give."""
        return self.sensing.law if self.sensing else self

    def sensed(self, at: Point) -> Point:
        """The point for `law`, with no error in the sensors."""
        return at._replace(x=self.sensing.measure(*at)) if self.sensing else at

    def estimated(self, sensed: Point) -> Point:
        """From a point for `law`, that at which the controller believes the loop to be."""
        return sensed._replace(x=self.sensing.estimate(*sensed)) if self.sensing else sensed

    @property
    def arrival(self) -> float:
        """The fraction of a hold after which a delayed command arrives, or 0 if none does then."""
        return self.dead_time.fraction if self.dead_time else 0.0

    def legs(self, at: Point) -> list[tuple[float, Point]]:
        """The parts of a hold in which the plant's input is constant: a fraction, and the point."""
        if not (self.dead_time and self.arrival):
            return [(1.0, at)]
        later = at._replace(z=self.dead_time.arrived(ca.SX(at.z), at.u))
        return [(self.arrival, at), (1 - self.arrival, later)]

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The length of each field of a Point."""
        return {name: self.advance.numel_in(i) for i, name in enumerate(Point._fields)}

    @property
    def constant_period(self) -> bool:
        """Whether the law's period is a constant."""
        at = self.symbols()
        return not ca.depends_on(self.period(*at), ca.vertcat(*at[:-1]))

    def symbols(self) -> Point:
        return Point(**{name: ca.SX.sym(name, size) for name, size in self.sizes.items()})

    def closed(self, at: Point) -> Point:
        """The point with the input that acts there: the held one, or continuous feedback."""
        return at if self.sampled else at._replace(u=self.command(*at))

    def sample(self, at: Point) -> Point:
        """The point with a fresh command."""
        return at._replace(u=self.command(*at))

    def fresh_memory(self, at: Point) -> Expression:
        """The law's memory as a run starts at this point."""
        return self.retarget(*at._replace(z=self.initial(*at)))

    def integrated(self, at: Point) -> Expression:
        """What an integrator advances: the state, then the law's memory if it has a rate."""
        return ca.vertcat(at.x, at.z) if self.memory_rate else at.x

    def rates(self, at: Point) -> Expression:
        """The time derivative of `integrated`."""
        rate = self.advance(*at)
        return ca.vertcat(rate, self.memory_rate(*at)) if self.memory_rate else rate

    def moved(self, at: Point, t: Expression, y: Expression) -> Point:
        """The closed point at time t, where y begins with the integrated values."""
        states, memory = at.x.numel(), at.z.numel()
        z = y[states : states + memory] if self.memory_rate else at.z
        return self.closed(at._replace(t=t, x=y[:states], z=z))

    def update_due(self, at: Point) -> Expression:
        """Whether a continuous law's periodic update falls at this point's time."""
        period = self.period(*at)
        return all_of(self.timed, ca.fabs(ca.remainder(at.t, period)) <= 1e-9 * period)

    def updated_if_due(self, at: Point) -> Point:
        """The closed point, after a continuous law's periodic update if one falls there."""
        z = ca.if_else(self.update_due(at), self.update(*self.closed(at)), at.z)
        return self.closed(at._replace(z=z))

    def next_sample(self, at: Point) -> Expression:
        """When the law is next due, after a sample or an update at this point."""
        period = self.period(*at)
        if not self.timed:
            return ca.SX(ca.inf)
        if self.constant_period:  # a multiple, so that rounding does not build up
            return (ca.floor(at.t / period + 1e-6) + 1) * period
        return at.t + period


def finite(values: Expression) -> Expression:
    """1 if no entry is NaN or infinite. Ask this first: fmin and fmax drop a NaN."""
    return ca.sum1(ca.fabs(ca.SX(values))) < 1e300


def definite(matrix: Expression) -> Expression:
    """1 if a matrix is symmetric and positive definite."""
    matrix = ca.densify(ca.SX(matrix))
    if not matrix.is_square():
        return ca.SX(0)
    sizes = ca.sqrt(ca.diag(matrix))
    symmetric = least(ca.vec(1e-12 * sizes @ sizes.T - ca.fabs(matrix - matrix.T))) >= 0
    return all_of(symmetric, least(ca.ldl(matrix, False)[0]) > 0)


def least(values: Expression) -> Expression:
    """The smallest entry; infinity if there is none, and minus infinity if any is NaN."""
    values = ca.SX(values)
    if values.numel() == 0:
        return ca.SX(ca.inf)
    return ca.if_else(is_number(ca.sum1(ca.fabs(values))), ca.mmin(values), -ca.inf)


def union(*regions: Expression) -> Expression:
    """The margin of a limit that is met inside any one of several regions.

    For an L-shaped corridor, write `union([x, 1 - x, y, 4 - y], [x, 4 - x, y, 1 - y])`. Let the
    regions overlap: where two only touch, the margin is 0 and no reference may cross.

    Args:
        *regions: For each region, a margin, or a list or vector of margins that are all at least 0
            inside it.

    Returns:
        One expression: the largest, over the regions, of each one's least margin.

    Raises:
        ModelError: There is no region.
    """
    if not regions:
        raise ModelError("a union needs at least one region.")
    columns = (ca.vertcat(*r) if isinstance(r, list | tuple) else ca.SX(r) for r in regions)
    return ca.mmax(ca.vertcat(*map(least, columns)))


def is_number(values: Expression) -> Expression:
    """For each entry, 1 unless it is NaN. CasADi would simplify `x == x` or `|x| >= 0` to true."""
    return values >= -ca.inf
