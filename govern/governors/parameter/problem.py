"""What every search of a parameter governor shares: the grid, and one step of one member."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...errors import InputError, ModelError, suggestion
from ...loop.equations import finite
from ...loop.logic import all_of
from ...loop.parts import Constraint, Formula, require_positive
from ...loop.signals import Array, Expression, finite_array
from ...loop.tracing import Point
from ..base import Situation
from ..held import NO_LIMIT
from .fleet import Fleet

ON_GRID = 1e-6  # of a step


@dataclass(frozen=True)
class Grid:
    """The evenly spaced values that a `ParameterGovernor` may give one entry of a reference.

    Args:
        first: The least value, in that entry's unit.
        step: The spacing, above 0.
        count: How many values there are.
        weight: The cost of each unit of distance from the target.
        cyclic: If True, the first value follows the last, and a distance is the shorter way round.

    Raises:
        ModelError: The step, the weight or the count is not above 0, or the step is less than a
            millionth of the first value.
    """

    first: float
    step: float
    count: int
    _: KW_ONLY
    weight: float = 1.0
    cyclic: bool = False

    def __post_init__(self) -> None:
        require_positive(self.step, "A grid's step")
        require_positive(self.weight, "A grid's weight")
        if not (isinstance(self.count, int) and self.count >= 1 and math.isfinite(self.first)):
            raise ModelError("A grid needs a finite first value, and a whole count of at least 1.")
        if not 1e-30 <= self.step <= 1e30 or abs(self.first) > 1e6 * self.step:
            raise ModelError("A grid's step must be at least a millionth of its first value.")

    @property
    def numbers(self) -> list[float]:
        """The grid as `Axis` reads it."""
        largest = abs(self.first) + self.step * self.count
        digits = 10.0 ** (14 - math.ceil(math.log10(largest)))
        return [self.first, self.step, self.count, self.weight, float(self.cyclic), digits]

    @property
    def values(self) -> Array:
        """Every value of the grid, shape (count,)."""
        return np.ravel(Axis(*self.numbers).value(ca.DM(np.arange(self.count))).full())


@dataclass(frozen=True)
class Axis:
    """The arithmetic of a Grid, on numbers or symbols."""

    first: Expression
    step: Expression
    count: Expression
    weight: Expression
    cyclic: Expression
    digits: Expression
    tolerance: Expression = ON_GRID  # of a step: how far from a grid point still counts as on it

    def index(self, value: Expression) -> Expression:
        return ca.floor((value - self.first) / self.step + 0.5)

    def value(self, index: Expression) -> Expression:
        """Rounded to 14 digits, so that 0.5 + 34 * 0.1 is 3.9."""
        return ca.floor((self.first + index * self.step) * self.digits + 0.5) / self.digits

    def holds(self, value: Expression) -> Expression:
        index = self.index(value)
        near = ca.fabs(value - self.value(index)) <= self.tolerance * self.step
        return ca.logic_and(near, ca.logic_and(index >= 0, index < self.count))  # entry by entry

    def nearest(self, value: Expression) -> Expression:
        """The value itself if it is on the grid, or else the nearest that is."""
        index = self.index(value)
        around = index - self.count * ca.floor(index / self.count)
        index = ca.if_else(self.cyclic, around, ca.fmin(ca.fmax(index, 0), self.count - 1))
        return self.snapped(self.value(index), value)

    def snapped(self, value: Expression, target: Expression) -> Expression:
        """The target itself in place of its grid point, so that the two can be equal."""
        return ca.if_else(ca.fabs(value - target) <= self.tolerance * self.step, target, value)

    def cost(self, value: Expression, target: Expression) -> Expression:
        gap = ca.fabs(value - target)
        around = ca.fmin(gap, ca.fabs(self.count * self.step - gap))
        return self.weight * ca.if_else(self.cyclic, around, gap)


@dataclass(frozen=True, eq=False)
class MemberModel:
    """One step, with no numbers in it.

    A member is a column: its state and memory, reference, target and own parameters. `common` is a
    column too: the time, the shared parameters, the schedule's row, and a floor for each
    constraint. A slack is a margin less its floor.
    """

    states: int
    references: int
    step: ca.Function  # (member, common) -> next state, cost, own slacks
    pair: ca.Function  # (state, state, common) -> slacks
    floors: int
    own_limits: tuple[int, ...]  # for each own slack, its place among the loop's constraints
    pair_limits: tuple[int, ...]  # and for each of a pair's

    @property
    def width(self) -> int:
        return int(self.step.numel_in(0))

    @property
    def coupled(self) -> bool:
        return bool(self.pair.numel_out(0))

    def reference(self, member: Expression) -> Expression:
        return member[self.states : self.states + self.references]

    def target(self, member: Expression) -> Expression:
        return member[self.states + self.references : self.states + 2 * self.references]


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise W + Omega over the grid, subject to every constraint at steps 0 to `horizon`."""

    fleet: Fleet
    grids: Sequence[Grid]
    cost: Formula
    horizon: int
    tightening: Mapping[str, ArrayLike]
    backoff: Mapping[str, float]  # by constraint, for rounding

    @cached_property
    def limits(self) -> list[Constraint]:
        """The enforced constraints: the member's, then those of a pair."""
        return [c for c in (*self.fleet.member.constraints, *self.fleet.pairs) if not c.advisory]

    @cached_property
    def _traced(self) -> tuple[MemberModel, list[Constraint], list[Constraint]]:
        fleet, member = self.fleet, self.fleet.member
        eq, private = member.equations, fleet.private
        at, floors = eq.symbols(), ca.SX.sym("floors", len(self.limits))
        p = ca.vertsplit(at.p)
        own = [entry for entry, flag in zip(p, private, strict=False) if flag]
        shared = [entry for entry, flag in zip(p, private, strict=False) if not flag]
        common = ca.vertcat(at.t, *shared, *p[private.size :], floors)
        y, fresh = ca.vertcat(at.x, at.z), eq.sample(at)
        other = ca.SX.sym("other", y.numel())
        pairs = dict(zip((c.name for c in fleet.pairs), fleet.pair_margins, strict=True))
        slacks: dict[bool, list[tuple[Constraint, Expression]]] = {False: [], True: []}
        for limit, floor in zip(self.limits, ca.vertsplit(floors), strict=False):
            if limit.name in pairs:
                margin = pairs[limit.name](at.x, other, at.p)
            else:
                margin = member._margin_of(limit)(*fresh)
            entries = ca.vertsplit(margin + limit.tolerance - floor)
            slacks[limit.name in pairs] += [(limit, entry) for entry in entries]
        cost = member.trace(self.cost, "The governor's cost", 1)(*fresh)
        inside = finite(ca.vertcat(y, cost))
        for edge in ca.vertsplit(eq.domain(*fresh)) if member.boundaries else []:
            inside = all_of(inside, edge > 0)
        slacks[False].append((Constraint("domain", lambda s: 0), ca.if_else(inside, 1, -ca.inf)))
        alone, paired = (ca.vertcat(ca.SX(0, 1), *(e for _, e in slacks[k])) for k in (False, True))
        column = ca.vertcat(y, at.r, at.target, *own)
        after = ca.vertcat(eq.advance(*fresh), eq.update(*fresh))
        results = [ca.densify(value) for value in (after, cost, alone)]
        places = {c.name: k for k, c in enumerate((*member.constraints, *fleet.pairs))}
        model = MemberModel(
            y.numel(),
            at.r.numel(),
            ca.Function("member", [column, common], results, {"cse": True}),
            ca.Function("pair", [y, other, common], [paired if fleet.count > 1 else ca.SX(0, 1)]),
            len(self.limits),
            (*(places[c.name] for c, _ in slacks[False][:-1]), NO_LIMIT),
            tuple(places[c.name] for c, _ in slacks[True]) * (fleet.count > 1),
        )
        return model, [c for c, _ in slacks[False]], [c for c, _ in slacks[True]]

    @property
    def model(self) -> MemberModel:
        return self._traced[0]

    def limit_of(self, entry: int, paired: bool) -> Constraint:
        """The constraint behind an entry of the own slacks, or of a pair's."""
        return (self._traced[2] if paired else self._traced[1])[entry]

    @cached_property
    def floors(self) -> Array:
        """By the schedule's row (or one for all), the predicted step, and the constraint."""
        names, steps = [c.name for c in self.limits], self.horizon + 1
        rows = max(1, len(self.fleet.member.schedule_rows))
        given = {}
        for name, amounts in self.tightening.items():
            if name not in names:
                raise ModelError(f"No constraint {name} to tighten. {suggestion(name, names)}")
            given[name] = np.atleast_2d(finite_array(amounts, f"The tightening of {name}"))
            if given[name].shape not in ((1, steps), (rows, steps)) or given[name].min() < 0:
                raise ModelError(
                    f"The tightening of {name} needs {steps} amounts of at least 0, or that many "
                    "for each row of the schedule."
                )
        floors = np.zeros((max(map(len, given.values()), default=1), steps, len(names)))
        for name, amounts in given.items():
            floors[:, :, names.index(name)] = amounts
        return floors + [self.backoff.get(name, 0.0) for name in names]

    def commons(self, now: Situation) -> Array:
        """The column `common` at each step of a prediction from now, as rows."""
        member, k, t = self.fleet.member, np.arange(self.horizon + 1), now.t
        assert member.sample_period
        steps = math.floor(t / member.sample_period + 1e-6) + k
        schedule, shared = member.schedule_rows, self._parameters(now)[0, ~self.fleet.private]
        return np.column_stack(
            [
                t + k * member.sample_period,
                np.broadcast_to(shared, (k.size, shared.size)),
                schedule[steps % len(schedule)] if len(schedule) else np.empty((k.size, 0)),
                self.floors[steps % len(self.floors), k],
            ]
        )

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(grid.count for grid in self.grids)

    @cached_property
    def _points(self) -> Array:
        mesh = np.meshgrid(*(grid.values for grid in self.grids), indexing="ij")
        return np.stack([values.ravel() for values in mesh], axis=-1)

    def options(self, target: Array) -> tuple[Array, Array]:
        """Every member's references, ascending with the first entry outermost, and their W."""
        targets = target.reshape(self.fleet.count, len(self.grids))
        references = np.tile(self._points, (len(targets), 1, 1))
        references[np.arange(len(targets)), self.locate(target)] = targets
        W = np.zeros(references.shape[:2])
        for entry, grid in enumerate(self.grids):
            goals = np.broadcast_to(targets[:, entry, None], W.shape)
            W += Axis(*grid.numbers).cost(ca.DM(references[:, :, entry]), ca.DM(goals)).full()
        return references, W

    def nearest(self, reference: Array) -> Array:
        """The reference on the grid that is nearest to this one."""
        columns = zip(self.grids, reference.reshape(self.fleet.count, -1).T, strict=True)
        nearest = [Axis(*grid.numbers).nearest(ca.DM(values)).full() for grid, values in columns]
        return np.hstack(nearest).ravel()

    def locate(self, reference: Array) -> NDArray[np.int_]:
        """The number of each member's option. The reference must be on the grid."""
        indices = []
        for grid, values in zip(self.grids, reference.reshape(self.fleet.count, -1).T, strict=True):
            axis = Axis(*grid.numbers)
            for index in np.flatnonzero(axis.holds(ca.DM(values)).full() == 0)[:1]:
                raise InputError(
                    f"The target {values[index]:g} of {self.fleet.label(int(index))} is not on the "
                    f"governor's grid, which runs from {grid.first:g} to {grid.values[-1]:g} in "
                    f"steps of {grid.step:g}. It could never be reached: move it, or the grid."
                )
            indices.append(axis.index(ca.DM(values)).full().ravel().astype(int))
        return np.asarray(np.ravel_multi_index(indices, self.shape))

    def _parameters(self, now: Situation) -> Array:
        """Each member's, as a row."""
        fleet = self.fleet
        own = fleet.loop.p if fleet.own else fleet.member.p
        return (own if now.p is None else now.p)[fleet.places]

    def members(self, now: Situation) -> Array:
        """Each member's column, as a row. Only a lone loop can have a memory."""
        y = np.append(now.x, now.z)
        parts = [np.reshape(v, (self.fleet.count, -1)) for v in (y, now.r, now.target)]
        return np.hstack([*parts, self._parameters(now)[:, self.fleet.private]])


def unpacked(model: MemberModel, fleet_point: Point, own: Sequence[Sequence[int]]) -> Expression:
    """Each member's column, side by side. `own` says where its parameters lie in p."""
    at, count = fleet_point, len(own)
    parts = [ca.reshape(v, -1, count) for v in (ca.vertcat(at.x, at.z), at.r, at.target)]
    private = ca.horzcat(*(ca.vertcat(ca.SX(0, 1), *(at.p[k] for k in row)) for row in own))
    return ca.vertcat(
        *parts, ca.reshape(private, model.width - sum(p.size1() for p in parts), count)
    )
