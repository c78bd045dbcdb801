"""Copies of one discrete loop, coupled only by limits on each pair."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from itertools import combinations

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...errors import InputError, ModelError, suggestion
from ...loop.closed_loop import ClosedLoop
from ...loop.parts import Constraint, Formula, Law, Plant
from ...loop.signals import Expression, Signals, finite_array
from ...loop.tracing import Point
from ...loop.values import Values

MOST_MEMBERS = 200


@dataclass(frozen=True, eq=False)
class Fleet:
    """Copies of one discrete loop, coupled only by limits on each pair, such as a separation.

    Args:
        member: The loop to copy. Its plant must be discrete, and its law must have no memory.
        count: How many copies, 1 to 200.
        own: The parameters that differ between the copies, by name, each of shape (count, size).
        pairs: The limits on each pair. A margin reads one member's state as `s.x` or by name, the
            other's as `s.other`, and shared parameters. Swapping the two must not change it.
        name: What to call a member in messages.

    Raises:
        InputError: The member is not discrete or has memory, the count is out of range, `own` has a
            wrong name or shape, or the margin of a pair breaks those rules.
    """

    member: ClosedLoop
    count: int = 1
    _: KW_ONLY
    own: Mapping[str, ArrayLike] = field(default_factory=dict)
    pairs: Sequence[Constraint] = ()
    name: str = "member"

    def __post_init__(self) -> None:
        if not self.member.discrete:
            raise ModelError("A parameter governor needs a discrete plant.")
        if not (isinstance(self.count, int) and 1 <= self.count <= MOST_MEMBERS):
            raise InputError(f"A fleet has 1 to {MOST_MEMBERS} members, not {self.count!r}.")
        known = set(self.member.all_parameters) - {"period"}
        for name, rows in self.own.items():
            if name not in known:
                raise ModelError(f"The member has no parameter {name}. {suggestion(name, known)}")
            size = np.size(self.member.all_parameters[name].value)
            if finite_array(rows, f"The parameter {name}").size != self.count * size:
                raise ModelError(f"The parameter {name} needs {self.count} rows of {size} values.")
        self.pair_margins  # noqa: B018  (mistakes surface where the fleet is written)

    @cached_property
    def private(self) -> NDArray[np.bool_]:
        """Which entries of the member's p, before the scheduled ones, differ between members."""
        flags = [
            np.full(np.size(parameter.value), name in self.own)
            for name, parameter in self.member.all_parameters.items()
        ]
        return np.concatenate(flags)

    @cached_property
    def places(self) -> NDArray[np.int_]:
        """A row for each member: where the entries of its p lie in the p of `loop`."""
        columns, offset = [], 0
        for name, parameter in self.member.all_parameters.items():
            size, copies = np.size(parameter.value), self.count if name in self.own else 1
            block = offset + np.arange(copies * size).reshape(copies, size)
            columns.append(np.broadcast_to(block, (self.count, size)))
            offset += block.size
        return np.hstack(columns)

    @cached_property
    def pair_margins(self) -> list[ca.Function]:
        """Each pair constraint, as a Function of two states and the member's p."""
        member = self.member
        tail = member.schedule_signals + Signals(other=("", member.plant.state.size))
        scope = member.scope_for(member.plant, member.all_parameters, tail)
        at, cut = scope.point, member.equations.sizes["p"]
        p, other = at.p[:cut], at.p[cut:]
        barred = ca.vertcat(at.t, at.r, at.target, at.u, *p[_where(self.private)].nonzeros())
        a, b = np.random.default_rng(0).normal(size=(2, other.numel()))
        functions = []
        for pair in self.pairs:
            margin = scope.margin(pair.margin, f"The constraint {pair.name}")
            if ca.depends_on(margin, barred):
                raise ModelError(f"{pair.name} may read only two states and shared parameters.")
            function = ca.Function("pair", [at.x, other, p], [ca.densify(margin)])
            both = [function(*xs, member.point().p).full().min() for xs in ((a, b), (b, a))]
            if not np.allclose(both[0], both[1], rtol=1e-9, atol=0, equal_nan=True):
                raise ModelError(
                    f"{pair.name} must stay the same when s.x and s.other are swapped."
                )
            functions.append(function)
        return functions

    def label(self, *members: int) -> str:
        """Name some members in a message.

        Args:
            *members: Their indices, counted from 0.

        Returns:
            Text that counts from 1, such as "spacecraft 1, 2 and 5".
        """
        *others, last = (str(index + 1) for index in members)
        return f"{self.name} {', '.join(others)}{' and ' if others else ''}{last}"

    def each(self, formula: Formula, what: str = "The formula") -> Formula:
        """Apply a member's formula to every member, as for the fleet's arrival test.

        Args:
            formula: A formula of one member.
            what: What it is, to begin an error message.

        Returns:
            A formula of the fleet's loop, which stacks the members' values in order.

        Raises:
            ModelError: The formula is written wrongly.
        """
        function = self.member.trace(formula, what)
        return lambda s: ca.vertcat(*(function(*at) for at in self._points(s)))

    def _points(self, s: Values) -> list[Point]:
        member = self.member
        # Matrices are stored row by row.
        p = ca.vertcat(*(ca.vec(getattr(s, name).T) for name in member.all_parameters))
        scheduled = [getattr(s, name) for name in member.schedule_signals.names]
        x, r, target, u = (
            ca.vertsplit(v, v.numel() // self.count) for v in (s.x, s.r, s.target, s.u)
        )
        return [
            Point(s.t, x[i], s.z, r[i], target[i], u[i], ca.vertcat(p[row], *scheduled))
            for i, row in enumerate(self.places.tolist())
        ]

    @cached_property
    def loop(self) -> ClosedLoop:
        """The whole fleet as one loop, for a `Design`.

        The third member's signal `speed` is `speed_3` there. Each output is the sum over the
        members.
        """
        member, members = self.member, range(self.count)
        if member._memory.size or member.equations.sensing:
            raise ModelError("A fleet needs a law with no memory, and no sensors or input_delay.")
        plant, law = member.plant, member.law
        assert plant.step is not None

        def copies(signals: Signals) -> Signals:
            sized = {f"{s.name}_{i + 1}": (s.unit, s.size) for i in members for s in signals}
            return Signals(**sized)

        parameters = dict(member.all_parameters)
        for name, rows in self.own.items():
            given = parameters[name]
            values = np.reshape(np.array(rows, float), (self.count, -1))
            parameters[name] = replace(given, value=values, definite=False, semidefinite=False)
        constraints = [
            replace(
                c,
                margin=self.each(c.margin),
                labels=self._labels(
                    [(i,) for i in members], member.trace(c.margin, c.name).numel_out(0)
                ),
            )
            for c in member.constraints
        ]
        if self.count > 1:
            constraints += map(self._coupling, self.pairs, self.pair_margins)
        safe = law.safe_command
        return ClosedLoop(
            Plant(
                copies(plant.state),
                copies(plant.input),
                step=self.each(plant.step),
                period=plant.period,
                domain=[replace(b, margin=self.each(b.margin)) for b in member.boundaries],
                scale=np.tile(member.scale(), self.count),
            ),
            Law(
                copies(law.reference),
                self.each(law.command),
                safe_command=None
                if safe is None
                else np.tile(plant.input.pack(safe, "The safe command"), self.count),
            ),
            constraints,
            parameters=parameters,
            outputs=[replace(o, value=_summed(self.each(o.value))) for o in member.outputs],
            schedule=member.schedule,
        )

    def _coupling(self, pair: Constraint, function: ca.Function) -> Constraint:
        couples = list(combinations(range(self.count), 2))

        def margins(s: Values) -> Expression:
            points = self._points(s)
            x = ca.horzcat(*(at.x for at in points))
            first, second = (x[:, list(column)] for column in zip(*couples, strict=True))
            return ca.vec(function.map(len(couples))(first, second, points[0].p))

        return replace(pair, margin=margins, labels=self._labels(couples, function.numel_out(0)))

    def _labels(self, groups: Sequence[tuple[int, ...]], entries: int) -> list[str]:
        return [self.label(*group) for group in groups for _ in range(entries)]


def _where(flags: NDArray[np.bool_]) -> list[int]:
    return [int(index) for index in np.flatnonzero(flags)]


def _summed(formula: Formula) -> Formula:
    return lambda s: ca.sum1(formula(s))
