"""What the governors that enforce constraints share: a safe start, and a reachable goal."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..errors import InfeasibleError
from ..loop.signals import Array
from .base import Decision, Outcome, Pilot, Routine, RoutinePilot, Situation, restarted
from .steady import SteadyState

_START_TRIES = 256


class AdmissiblePilot(Pilot):
    """Runs another pilot toward the admissible reference that is nearest to the target.

    `inner` must have the blocks of a Routine. Unless `start_given`, the first reference is
    searched for. `step`, if given, replaces the inner pilot's own.
    """

    def __init__(
        self,
        inner: RoutinePilot,
        steady: SteadyState,
        start_given: bool,
        weight: Array | None = None,
        step: Callable[[Situation, Array], Decision] | None = None,
    ) -> None:
        self._inner, self._steady, self._start_given = inner, steady, start_given
        self._weight = np.eye(inner.loop.law.reference.size) if weight is None else weight
        self._step = step or inner.step
        self._goals: dict[bytes, Array] = {}
        self._fresh = inner.machine.memory.copy()
        self.period = inner.period

    @property
    def compiled_seconds(self) -> float:
        return self._inner.compiled_seconds

    def first_reference(self, now: Situation) -> Array | None:
        """A reference that is safe to hold from the start, if one is found."""
        for r in self._candidates(now):
            checked = self._inner.run("check", restarted(self._inner.loop, now, r), self._fresh)
            if checked.outcome != Outcome.INFEASIBLE:
                return r
        return None

    def exported(self, start: Situation) -> Routine:
        """The inner Routine, with the first reference that the study would find."""
        routine = self._inner.routine
        first = self.first_reference(start)
        if first is None:
            raise InfeasibleError(self.why_no_start(start))
        if self._start_given:
            return routine
        return replace(routine, start=self._inner.loop.scope.function(first))

    def _candidates(self, now: Situation) -> Iterator[Array]:
        loop, steady = self._inner.loop, self._steady
        if self._start_given:
            at = loop.point(t=now.t, x=now.x, target=now.target)
            given = self._inner.routine.start(*at).full().ravel()
            steady.check(given)
            yield given
            return
        resting = steady.resting_near(now.x, now.t)
        steady.check(resting)
        yield resting
        # A start in motion may need a reference ahead of it, or behind it.
        from scipy.stats import qmc

        reach = max(np.abs(now.target - resting).max(), np.abs(now.x).max(), np.abs(resting).max())
        spread = 2 * qmc.Sobol(resting.size, rng=0).random(_START_TRIES) - 1
        for size in (0.1, 1, 4):
            for offset in sorted(spread, key=lambda offset: float(offset @ offset)):
                yield resting + size * reach * offset

    def init(self, now: Situation) -> Decision:
        first = self.first_reference(now)
        if first is None:
            return Decision(now.r, Outcome.INFEASIBLE, reason=self.why_no_start(now))
        return replace(self.step(restarted(self._inner.loop, now, first), self._fresh), first=first)

    def why_no_start(self, now: Situation) -> str:
        tried = next(self._candidates(now))
        self._inner.run("check", restarted(self._inner.loop, now, tried), self._fresh)
        machine, steady = self._inner.machine, self._steady
        shown = np.array2string(tried, precision=4)
        if not steady.admits(tried, now.t):
            name = steady.names[int(np.argmin(steady.slack(tried, now.t).full()))]
            cause = f"at rest under {shown}, {name} has less than its steady margin"
        elif np.any(below := machine["lowest"] < machine["floor"]):
            cause = f"under {shown}, the prediction breaks {steady.names[int(np.argmax(below))]}"
        else:
            cause = f"under {shown}, the start is outside the governor's safe set"
        return (
            f"No admissible reference was found for this start: {cause}. Start nearer to rest, "
            "relax that limit, or give the governor another start."
        )

    def step(self, now: Situation, memory: Array) -> Decision:
        key = now.target.tobytes()
        if key not in self._goals or not self._steady.time_invariant:
            self._goals = {key: self._steady.nearest(now.target, now.r, self._weight, now.t)}
            if self._steady.time_invariant:
                self._steady.check(self._goals[key])
        goal = self._goals[key]
        decision = self._step(replace(now, target=goal), memory)
        blocked = not np.array_equal(goal, now.target)
        return replace(decision, goal=goal) if blocked else decision
