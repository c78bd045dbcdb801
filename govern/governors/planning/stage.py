"""The loop as the planner sees it: one stage at a time, by fixed steps, with smooth margins.

A stage is one hold of a sampled law, or a part of a period under continuous feedback. This model
may be a little wrong, since it only proposes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...engine.integrators import MOST_SUBSTEPS, adaptive_step, runge_kutta
from ...loop.algebra import jacobian
from ...loop.closed_loop import ClosedLoop, once
from ...loop.equations import Equations
from ...loop.signals import Expression
from ...loop.tracing import Point
from .smooth import Smoother

_COARSER = 5  # than a prediction's steps, in each of which the fastest mode turns by 0.1 rad
_MOST_STEPS = 4  # in a stage. A plant that needs more takes them by a stiff method


@dataclass(frozen=True, eq=False)
class Limits:
    """The enforced margins as smooth rows. Both Functions take a Point."""

    rows: ca.Function
    squares: ca.Function  # a column of what is squared in them, and one of each one's coefficient
    owners: tuple[int, ...]  # for each square, its row
    margins: tuple[int, ...]  # for each row, its margin
    on_state: tuple[bool, ...]  # and whether it changes within a stage
    jumps: tuple[bool, ...]  # and whether it does so as a stage begins


def smoother_for(loop: ClosedLoop) -> Smoother:
    at, typical = loop.scope.point, loop.point()
    given = ca.vertcat(*at), ca.DM(np.concatenate([np.ravel(entry) for entry in typical]))
    varying = ca.vertcat(at.x, at.z, at.r, at.u)
    return Smoother(varying, lambda value: float(ca.evalf(ca.substitute(ca.SX(value), *given))))


def limits_of(loop: ClosedLoop) -> Limits:
    def split() -> Limits:
        at, smoother = loop.scope.point, smoother_for(loop)
        entries = enumerate(ca.densify(loop.enforced(*at)).nonzeros())
        rows = [(k, row) for k, margin in entries for row in smoother.rows(margin)]
        values = ca.vertcat(*(row.value for _, row in rows))
        squares = [(j, e, c) for j, (_, row) in enumerate(rows) for c, e in row.squares]
        columns = [ca.vertcat(ca.SX(0, 1), *(square[k] for square in squares)) for k in (1, 2)]
        moving = at.x if loop.sampled else ca.vertcat(at.x, at.z, at.u)
        return Limits(
            loop.scope.function(values),
            ca.Function("squares", list(at), columns),
            tuple(j for j, _, _ in squares),
            tuple(k for k, _ in rows),
            tuple(ca.which_depends(values, moving, 1, True)),
            tuple(ca.which_depends(values, ca.vertcat(at.z, at.r, at.u), 1, True)),
        )

    return once(loop, "smooth limits", split)


def _stacked(columns: list[Expression]) -> Expression:
    return ca.densify(ca.vertcat(ca.SX(0, 1), *columns))


class Rows(NamedTuple):
    """Some rows of the Limits, each at some point."""

    values: Expression
    margins: list[int]
    roots: Expression  # what is squared in them
    coefficients: Expression
    owners: list[int]

    @classmethod
    def at(cls, limits: Limits, *places: tuple[Point, list[bool]]) -> "Rows":
        """At each point, the rows that are chosen."""
        values, margins, roots, coefficients, owners = [], list[int](), [], [], list[int]()
        for point, chosen in places:
            rows = np.flatnonzero(chosen).tolist()
            own = [j for j, owner in enumerate(limits.owners) if owner in rows]
            squares = limits.squares(*point)
            values.append(limits.rows(*point)[rows, 0])
            roots.append(squares[0][own, 0])
            coefficients.append(squares[1][own, 0])
            owners += [len(margins) + rows.index(limits.owners[j]) for j in own]
            margins += [limits.margins[row] for row in rows]
        return cls(_stacked(values), margins, _stacked(roots), _stacked(coefficients), owners)

    def curvature(self, duals: Expression, symbols: Expression) -> Expression:
        """The Gauss-Newton Hessian of minus their weighted sum."""
        slopes = jacobian(self.roots, symbols)
        return slopes.T @ ca.diag(2 * self.coefficients * duals[self.owners, 0]) @ slopes


@dataclass(frozen=True, eq=False)
class Stage:
    equations: Equations
    limits: Limits
    steps: int
    stiff: bool
    hull: bool  # whether a lone step is judged by its cubic's control points, which enclose it

    @classmethod
    def of(cls, loop: ClosedLoop, substeps: int, stiff: bool, hull: bool) -> "Stage":
        """`substeps` are those of a prediction in one hold."""
        steps = math.ceil(substeps / _COARSER)
        stiff = stiff or substeps > MOST_SUBSTEPS or steps > _MOST_STEPS
        return cls(
            loop.equations, limits_of(loop), 1 if stiff else steps, stiff, hull and not stiff
        )

    def flown(
        self, at: Point, seconds: Expression, named: Callable[[Expression], Expression]
    ) -> tuple[Point, Rows]:
        """Where it ends, and its rows. `at` holds its command, if the law is sampled.

        `named` is shown a held command and then the last state, and returns what stands for each.
        """
        eq, limits = self.equations, self.limits
        at = at._replace(u=named(at.u)) if eq.sampled else at
        if eq.discrete:
            after = at._replace(t=at.t + seconds, x=named(eq.advance(*at)), z=eq.update(*at))
            return after, Rows.at(limits, (at, [True] * len(limits.margins)))
        at = at if eq.sampled else eq.updated_if_due(at)
        path = [at]
        for share, leg in eq.legs(at):
            last = leg._replace(t=path[-1].t, x=path[-1].x)
            for _ in range(self.steps):
                path.append(last := self._step(last, share * seconds / self.steps))
        inside, end = [path[len(path) // 2]], path[-1]
        end = eq.moved(end, end.t, named(eq.integrated(end)))
        if len(path) == 2:
            inside = self._on_cubic(at, end, seconds)
        begins = [
            jumps or not moves for jumps, moves in zip(limits.jumps, limits.on_state, strict=True)
        ]
        rows = Rows.at(limits, (at, begins), *((p, list(limits.on_state)) for p in (*inside, end)))
        return end._replace(z=eq.update(*at)) if eq.sampled else end, rows

    def _step(self, at: Point, h: Expression) -> Point:
        eq = self.equations
        given = (lambda t, y: eq.rates(eq.moved(at, t, y)), at.t, eq.integrated(at), h)
        step = adaptive_step("rodas4", *given, ca.SX(1)) if self.stiff else runge_kutta(*given)
        return eq.moved(at, at.t + h, step.y)

    def _on_cubic(self, start: Point, end: Point, h: Expression) -> list[Point]:
        """Of the cubic through both ends: its middle, or the control points of its halves."""
        eq, first, last = self.equations, *map(self.equations.integrated, (start, end))
        # A fast mode's slope would throw the cubic off.
        rise, fall = (0, 0) if self.stiff else (h * eq.rates(start), h * eq.rates(end))
        points = {1 / 2: (first + last) / 2 + (rise - fall) / 8}
        if self.hull:
            early, late = first + rise / 3, last - fall / 3
            points = {
                1 / 6: (first + early) / 2,
                1 / 3: (first + 2 * early + late) / 4,
                2 / 3: (early + 2 * late + last) / 4,
                5 / 6: (late + last) / 2,
            }
        return [eq.moved(start, start.t + share * h, y) for share, y in points.items()]
