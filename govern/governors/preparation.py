"""What Python works out for a governor ahead of time: its first reference, and its route."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..errors import InfeasibleError, ModelError
from ..loop.closed_loop import ClosedLoop
from ..loop.equations import Equations
from ..loop.numeric import evaluated
from ..loop.signals import Array
from ..loop.structure import per_structure
from ..loop.tracing import Scope
from .base import Situation
from .equilibrium import Equilibrium
from .goals.navigator import Navigator
from .reasons import why_inadmissible, why_stalled, why_unsafe
from .recipe import Recipe
from .runner import Runner

_START_TRIES = 256


class Preparation:
    """Each method takes the Runner of the governor's Program, and leaves its memory as it is."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.loop = recipe, recipe.specification.loop
        route = recipe.specification.route
        self.navigator = Navigator(route, self.loop, recipe.equilibrium) if route else None
        self.record: Mapping[str, float] = {}
        """What to log with the first update."""
        self._designed: dict[str, ArrayLike] | None = None

    @property
    def trouble(self) -> str:
        """Why there is no route, if none was found."""
        return self.navigator.trouble if self.navigator else ""

    def settings_for(self, runner: Runner, now: Situation) -> dict[str, ArrayLike]:
        """`settings`, which for the design's own start are worked out only once."""
        if now is not self.recipe.specification.start or self.navigator:
            return self.settings(runner, now)
        if self._designed is None:
            self._designed = self.settings(runner, now)
        return self._designed

    def settings(self, runner: Runner, now: Situation) -> dict[str, ArrayLike]:
        """For a start from here. It raises an InfeasibleError if there can be none."""
        recipe, equilibrium = self.recipe, self.recipe.equilibrium
        if self.navigator and equilibrium and equilibrium.dynamics.time_invariant:
            self.navigator.require_admissible(partial(why_inadmissible, runner, equilibrium, now))
        first = self.first_reference(runner, now)
        now = restarted(self.loop, now, first)
        if equilibrium and recipe.keeps_limits and not equilibrium.dynamics.reads_target:
            self._require_whole_branch(equilibrium, now)
            for target in recipe.specification.targets or [now.target]:
                goal = runner.goal(replace(now, target=target))
                equilibrium.check(goal, now)
                self._require_within_range(now, goal)
        if not self.navigator:
            return {"first_guess": first}
        heading = replace(now, target=runner.goal(now))
        return {"first_guess": first, **self.navigator.first_route(runner, heading)}

    def _require_whole_branch(self, equilibrium: Equilibrium, now: Situation) -> None:
        """A formula is its author's word, so for one it is left to `verify`."""
        for visit in (now, *self.recipe.specification.visits) if equilibrium.found.trim else ():
            if trouble := equilibrium.trouble_on_way(replace(visit, r=now.r), visit.target):
                raise ModelError(trouble.message)

    def first_reference(self, runner: Runner, now: Situation) -> Array:
        start, equilibrium = self.recipe.start, self.recipe.equilibrium
        if isinstance(start, ca.Function):
            start = evaluated(start, self.loop.point(t=now.t, x=now.x, target=now.target, p=now.p))
        if not (equilibrium and self.recipe.keeps_limits):
            return now.target if start is None else start
        first = equilibrium.resting_near(now) if start is None else start
        equilibrium.check(first, now)
        checked = runner.aside("check", restarted(self.loop, now, first))
        if checked.scalar("keep"):
            return first
        for r in self._other_references(runner, now, first) if start is None else ():
            if runner.aside("check", restarted(self.loop, now, r)).scalar("keep"):
                return r
        if self.recipe.plan_search and runner.aside("start", now, first_guess=first).scalar("keep"):
            return first  # a plan is safe, though no constant reference is
        raise InfeasibleError(
            f"No admissible reference was found for this start: under "
            f"{np.array2string(first, precision=4)}, "
            f"{why_unsafe(runner, equilibrium, now, first, checked)} "
            "You can also start nearer to rest, or give the governor another start."
        )

    def _other_references(self, runner: Runner, now: Situation, first: Array) -> Iterator[Array]:
        from scipy.stats import qmc

        near = replace(restarted(self.loop, now, first), target=first)
        if self.recipe.propose and (found := self.recipe.propose(near)) is not None:
            yield found
        # A start in motion may need a reference ahead of it, or behind it.
        reach = np.abs([*(now.target - first), *now.x, *first]).max()
        spread = 2 * qmc.Sobol(first.size, rng=0).random(_START_TRIES) - 1
        for size in (0.1, 1, 4):
            yield from first + size * reach * spread[np.argsort(np.sum(spread**2, axis=1))]
        # The safe references may be too few for those to meet. Slopes lead to them.
        yield runner.aside("start", now, first_guess=first)["r"]

    def _require_within_range(self, now: Situation, goal: Array) -> None:
        values, largest = np.concatenate([now.x, now.z, goal]), self.recipe.largest
        if largest is not None and np.any(np.abs(values) > largest[: values.size]):
            raise ModelError(
                "The state or the target is beyond the range for which the admissible set was "
                "worked out. Give the plant a scale of about its size."
            )

    def why_stalled(self, runner: Runner, now: Situation) -> str:
        equilibrium = self.recipe.equilibrium
        if self.trouble or not equilibrium:
            return self.trouble
        goal, ahead = runner.goal(now), self.navigator.ahead(runner) if self.navigator else ()
        if not self.recipe.keeps_limits and np.array_equal(goal, now.target):
            return ""
        return why_stalled(runner, equilibrium, now, goal, next(iter(ahead), None))


def restarted(loop: ClosedLoop, now: Situation, reference: Array) -> Situation:
    """The situation as a run starts under the given reference."""
    z = np.empty(0)
    if loop._memory.size:
        at = loop.point(t=now.t, x=now.x, r=reference, target=now.target, p=now.p)
        z = evaluated(_fresh_memory(loop.scope, loop.equations), at)
    return Situation(now.t, now.x, z, reference, now.target, now.p, now.delay)


@per_structure
def _fresh_memory(scope: Scope, equations: Equations) -> ca.Function:
    return scope.function(equations.fresh_memory(scope.point))
