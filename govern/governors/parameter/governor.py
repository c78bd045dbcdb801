"""The parameter governor: references from a finite grid, chosen by predicting each of them.

Frey, Petersen, Leve, Garone, Kolmanovsky and Girard, "Parameter Governors for Coordinated Control
of n-Spacecraft Formations" (Journal of Guidance, Control, and Dynamics, 2017).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ...engine.prediction_model import PredictionModel
from ...errors import InfeasibleError, InputError, ModelError
from ...loop.parts import Formula, require_positive
from ...loop.signals import Array
from ..assembly import assemble
from ..base import Situation
from ..governor import Governor
from ..parts import SafetyTest
from ..preparation import Preparation
from ..recipe import Recipe, known_equilibrium, update_period
from ..routine import Routine
from ..runner import Runner
from ..safety.prediction import Prediction
from ..specification import Specification
from .fleet import Fleet
from .parts import FeasibleOnGrid, NearestOnGrid, Optimum, Rotation, Seeking
from .problem import ON_GRID, Axis, Grid, Problem
from .reasons import why_infeasible
from .relaxation import Relaxation
from .rotation import RotationModel
from .search import Picks, solve
from .tables import Tables

MOST_HORIZON = 2000
MOST_OPTIONS = 10_000  # of one member
MOST_ENTRIES = 3  # of one member's reference
MOST_PREDICTED = 10_000_000  # members x options x steps
_WAIVED = 1e30


@dataclass(frozen=True, eq=False, kw_only=True)
class ParameterGovernor(Governor):
    """A governor that picks references from a grid, for one discrete loop or a `Fleet` of them.

    At each step it lowers the cost J = W + Omega among the feasible references. W is their weighted
    distance from the target. Omega is the sum of `cost` over all members and over the predicted
    steps 0 to `horizon`. A reference is feasible if, held for those steps, it keeps every limit.

    Args:
        grids: A `Grid` for each entry of one member's reference, at most three.
        cost: A formula of one member for the cost of one step. Keep it small enough that a move
            toward the target pays for itself.
        horizon: How many steps to predict, 1 to 2,000.
        fleet: The fleet, whose `loop` must be the design's. With None, the design's loop is the
            only member.
        start: The first reference: "first" for the first feasible one in ascending order, or
            "optimal" for the one of least cost.
        update: "rotate" lets one member in turn try the grid points next to its own, and is the
            only one that can be exported. "optimal" finds the exact optimum. "nlp" finds a local
            optimum with continuous references, and rounds it in the cheapest feasible way.
        tightening: By a constraint's name, the margin that it must keep at each predicted step,
            shape (horizon + 1,). There may be one such row for each row of the loop's schedule; the
            row in force at the predicted step is then used.
        time_limit: The longest that a search may take, in s. It then records its optimality `gap`.

    Raises:
        InputError: A choice is unknown, a number is out of range, or the grids are too large.
    """

    grids: Sequence[Grid]
    cost: Formula
    horizon: int
    fleet: Fleet | None = None
    start: Literal["first", "optimal"] = "first"
    update: Literal["rotate", "optimal", "nlp"] = "rotate"
    tightening: Mapping[str, ArrayLike] = field(default_factory=dict)
    time_limit: float = 10.0

    def __post_init__(self) -> None:
        if self.start not in ("first", "optimal") or self.update not in (
            "rotate",
            "optimal",
            "nlp",
        ):
            raise ModelError("start is first or optimal, and update is rotate, optimal or nlp.")
        if not (isinstance(self.horizon, int) and 1 <= self.horizon <= MOST_HORIZON):
            raise InputError(f"The horizon must be a whole number of steps, 1 to {MOST_HORIZON:,}.")
        if not 1 <= len(self.grids) <= MOST_ENTRIES:
            raise ModelError(f"A member's reference has 1 to {MOST_ENTRIES} entries, a grid each.")
        require_positive(self.time_limit, "The time limit")
        options = math.prod(grid.count for grid in self.grids)
        predicted = options * (self.fleet.count if self.fleet else 1) * (self.horizon + 1)
        if options > MOST_OPTIONS or predicted > MOST_PREDICTED:
            raise InputError(
                f"The grid has {options:,} points (the limit is {MOST_OPTIONS:,}), and predicting "
                f"them all takes {predicted:,} steps (the limit is {MOST_PREDICTED:,}). Coarsen "
                "the grid, or shorten the horizon.",
                "governor",
            )

    def _routine(self, specification: Specification) -> Routine:
        loop, problem = specification.loop, self._problem(specification)
        fleet, places = problem.fleet, problem.fleet.places
        robust = bool(specification.bounds) or specification.has_soft_limits
        model = RotationModel(
            problem.model,
            tuple(map(tuple, places[:, fleet.private].tolist())),
            tuple(places[0, ~fleet.private].tolist()),
        )
        tests: tuple[SafetyTest, ...] = (FeasibleOnGrid(model=model),)
        if robust:
            tests += (Prediction.of(specification),)
        # A float misses a grid point by a few parts in ten million of its size.
        sizes = (max(abs(g.first) / g.step + g.count, 1) for g in self.grids)
        rows = [
            [*grid.numbers, min(ON_GRID * size, 0.25) if specification.single else ON_GRID]
            for grid, size in zip(self.grids, sizes, strict=True)
        ]
        record, period = {name: name for name in ("cost", "predictions")}, update_period(loop, None)
        if self.update != "rotate":
            record["gap" if self.update == "optimal" else "nlp_solved"] = "quality"
        recipe = Recipe(
            specification=specification,
            period=period,
            start=None,
            search=Rotation(members=fleet.count),
            tests=tests,
            prediction=PredictionModel.of(loop, specification.solver, constrained=robust),
            horizon=self.horizon * period * robust,
            keeps_limits=False,
            start_searches=(Seeking(members=fleet.count),),
            record=record,
            least_moves=tuple(2 * grid.step for grid in self.grids) * fleet.count,
            settings={
                "seeking_turns": 2 * fleet.count * sum(grid.count for grid in self.grids),
                "lookahead": problem.horizon,
                "grids": np.ravel(rows),
                "floors_at": loop.schedule_rows.size,
                "floor_rows": len(problem.floors),
            },
            table=np.concatenate([loop.schedule_rows.ravel(), problem.floors.ravel()]),
        )
        searches = TableSearches(recipe, self, problem)
        if self.update != "rotate":
            optimum = Optimum(members=fleet.count, answers={"optimum": searches.answer})
            recipe = replace(recipe, search=optimum)
        rest = known_equilibrium(specification) if loop.equilibrium and not self.fleet else None
        margins = rest.anchored_margins if rest and rest.dynamics.time_invariant else None
        anchor = {"rest_anchor": rest.found.anchor} if rest and margins and rest.found.trim else {}
        goal = NearestOnGrid(axes=[Axis(*row) for row in rows], margins=margins, settings=anchor)
        return assemble(recipe, goal, searches)

    def _problem(self, specification: Specification) -> Problem:
        loop = specification.loop
        fleet = self.fleet or Fleet(loop, name="loop")
        if self.fleet and loop is not fleet.loop:
            raise ModelError("The design's loop must be the governor's fleet.loop.")
        if len(self.grids) != fleet.member.law.reference.size:
            names = ", ".join(fleet.member.law.reference.labels)
            raise ModelError(f"The governor needs one grid for each of: {names}.")
        if loop.law.retarget:
            raise ModelError("A parameter governor takes no law with a retarget.")
        backoff = {}
        if specification.single:
            backoff = dict(
                zip((c.name for c in loop.enforced_entries), specification.backoff, strict=True)
            )
        return Problem(fleet, self.grids, self.cost, self.horizon, self.tightening, backoff)

    def _require_bounded_work(self) -> None:
        if self.update != "rotate":
            raise InputError(
                f"The update {self.update} has no fixed effort, so it cannot be exported. Use "
                "rotate.",
                "governor.update",
            )

    def _require_meaning(self, specification: Specification) -> None:
        if specification.route:
            raise InputError(
                "A ParameterGovernor cannot follow a route: it picks grid points by their cost, "
                "and does not move along a line. Give the waypoints as target_changes."
            )


class TableSearches(Preparation):
    """Searches the tables in Python. The Program tests each answer again."""

    def __init__(self, recipe: Recipe, governor: ParameterGovernor, problem: Problem) -> None:
        super().__init__(recipe)
        self.governor, self.problem = governor, problem
        nlp = governor.update == "nlp"
        self.relaxation = Relaxation(problem, governor.time_limit) if nlp else None

    @cached_property
    def tables(self) -> Tables:
        return Tables(self.problem)

    def first_reference(self, runner: Runner, now: Situation) -> Array:
        specification, seconds = self.recipe.specification, self.governor.time_limit
        for target in specification.targets if specification.start else [now.target]:
            self.problem.locate(target)  # refuses one that is off the grid
        tables = self._filled(runner, replace(now, target=self.problem.nearest(now.target)))
        optimal = self.governor.start == "optimal"
        answer = solve(
            tables, tables.cost if optimal else np.zeros(tables.shape), tables.alive, seconds
        )
        if answer.picks is not None:
            self.record = {"gap": answer.gap} if optimal else {}
            return self._reference(answer.picks)
        if (eased := self._with_soft_limits_waived()) is not None:
            return eased.first_reference(runner, now)
        raise InfeasibleError(
            why_infeasible(tables, seconds)
            if answer.settled
            else f"The search stopped at its limit of {seconds:g} s or of memory with no feasible "
            "reference, though one may exist. Allow more time, or coarsen the grid."
        )

    def _with_soft_limits_waived(self) -> "TableSearches | None":
        problem = self.problem
        waived = {c.name: -_WAIVED for c in problem.limits if c.soft}
        if waived.items() <= problem.backoff.items():
            return None
        return TableSearches(
            self.recipe, self.governor, replace(problem, backoff={**problem.backoff, **waived})
        )

    def answer(self, runner: Runner) -> None:
        now = runner.now
        tables = self._filled(runner, now)
        alive, held = tables.alive, self.problem.locate(now.r)
        if self.relaxation:
            relaxed, solved = self.relaxation(now)
            near = self.relaxation.corners(relaxed, tables.references)
            near[np.arange(len(held)), held] = True
            alive = alive & near
            runner.machine.set(quality=solved)
        answer = solve(tables, tables.cost, alive, self.governor.time_limit, held)
        if answer.picks is None:
            return runner.machine.set(proposed=0)
        runner.machine.set(candidate=self._reference(answer.picks))
        if not self.relaxation:
            runner.machine.set(quality=answer.gap)

    def _filled(self, runner: Runner, now: Situation) -> Tables:
        before = self.tables.machine.seconds
        self.tables.fill(now)
        runner.machine.seconds += self.tables.machine.seconds - before
        return self.tables

    def _reference(self, picks: Picks) -> Array:
        return self.tables.references[np.arange(self.problem.fleet.count), picks].ravel()
