"""What the governors that enforce constraints share: a safe start, and a reachable goal."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..errors import InfeasibleError
from ..loop.equations import least
from ..loop.logic import all_of
from ..loop.signals import Array
from .base import Decision, Outcome, Pilot, Situation
from .equilibrium import Equilibrium
from .routine import Routine, RoutinePilot, restarted

_START_TRIES = 256


class AdmissiblePilot(Pilot):
    """Runs a Routine toward the admissible reference that is nearest to the target.

    A loop that reads `s.target` is stepped toward the target itself, as exported code does.
    Unless `start_given`, the first reference is searched for.
    """

    def __init__(self, inner: RoutinePilot, equilibrium: Equilibrium, start_given: bool) -> None:
        self.inner, self.equilibrium, self.period = inner, equilibrium, inner.period
        self.weight = np.eye(inner.loop.law.reference.size)
        self._start_given = start_given
        self._goals: dict[bytes, Array] = {}
        self._fresh = inner.machine.memory.copy()

    @property
    def compiled_seconds(self) -> float:
        return self.inner.compiled_seconds

    def init(self, now: Situation) -> Decision:
        try:
            first = self.first_reference(now)
        except InfeasibleError as error:
            return Decision(now.r, Outcome.INFEASIBLE, reason=str(error))
        return replace(self.step(restarted(self.inner.loop, now, first), self._fresh), first=first)

    def step(self, now: Situation, memory: Array) -> Decision:
        if self.equilibrium.dynamics.reads_target:
            # Predictions under another target would not be of the loop that is flown.
            return self.inner.step(now, memory)
        key = now.target.tobytes()
        if key not in self._goals or not self.equilibrium.dynamics.time_invariant:
            self._goals = {key: self.equilibrium.nearest(now, self.weight)}
            self.equilibrium.check(self._goals[key], now)
        goal = self._goals[key]
        decision = self.toward(replace(now, target=goal), memory)
        return decision if np.array_equal(goal, now.target) else replace(decision, goal=goal)

    def toward(self, now: Situation, memory: Array) -> Decision:
        """One update, toward a target that is admissible."""
        return self.inner.step(now, memory)

    def safe_start(self, now: Situation) -> Array | None:
        """A safe reference near the target, if this governor has a way to solve for one."""
        return None

    def exported(self, start: Situation) -> Routine:
        """The Routine, with the first reference that the study would find."""
        routine, first = self.inner.routine, self.first_reference(start)
        scope, equilibrium = self.inner.loop.scope, self.equilibrium
        admitted = least(equilibrium.margins(*scope.point) - equilibrium.floor) >= 0
        if routine.reachable:
            admitted = all_of(admitted, routine.reachable(*scope.point))
        return replace(
            routine,
            start=routine.start if self._start_given else scope.function(first),
            reachable=scope.function(admitted),
            keeps_limits=True,
        )

    def first_reference(self, now: Situation) -> Array:
        cause = ""
        for r in self._candidates(now):
            checked = self.inner.run("check", restarted(self.inner.loop, now, r), self._fresh)
            if checked.outcome != Outcome.INFEASIBLE:
                return r
            cause = cause or f"under {np.array2string(r, precision=4)}, {self._why_unsafe(r, now)}"
        raise InfeasibleError(
            f"No admissible reference was found for this start: {cause} "
            "You can also start nearer to rest, or give the governor another start."
        )

    def _candidates(self, now: Situation) -> Iterator[Array]:
        at = self.inner.loop.point(t=now.t, x=now.x, target=now.target)
        given = self.inner.routine.start(*at).full().ravel()
        first = given if self._start_given else self.equilibrium.resting_near(now)
        self.equilibrium.check(first, now)
        yield first
        if not self._start_given:
            from scipy.stats import qmc

            found = self.safe_start(replace(restarted(self.inner.loop, now, first), target=first))
            if found is not None:
                yield found

            # A start in motion may need a reference ahead of it, or behind it.
            reach = np.abs([*(now.target - first), *now.x, *first]).max()
            spread = 2 * qmc.Sobol(first.size, rng=0).random(_START_TRIES) - 1
            for size in (0.1, 1, 4):
                yield from first + size * reach * spread[np.argsort(np.sum(spread**2, axis=1))]

    def why_stalled(self, now: Situation) -> str:
        equilibrium = self.equilibrium
        goal = equilibrium.nearest(now, self.weight)
        if np.allclose(now.r, goal, rtol=0, atol=1e-3 * np.abs(now.target - goal).max()):
            return (
                ""
                if equilibrium.admits(now.target, now)
                else f"Under the target, {self._why_unsafe(now.target, now)}"
            )
        line = [now.r + fraction * (goal - now.r) for fraction in np.geomspace(1e-6, 1, 200)]
        margins = np.hstack([equilibrium.margins_under(r, now).full() for r in line]).min(axis=1)
        if margins.min() < 0:
            return (
                f"The line to the target breaks {equilibrium.entries[int(margins.argmin())].name} "
                "at rest, so no steady_margin lets the reference pass. Go by way of another "
                "target, with target_changes, or relax that limit."
            )
        for fraction in np.geomspace(1e-6, 1, 13):
            r = now.r + fraction * (goal - now.r)
            if (
                self.inner.run("check", replace(now, r=r), self._fresh).outcome
                == Outcome.INFEASIBLE
            ):
                return f"Under a step toward the target, {self._why_unsafe(r, now)}"
        return ""

    def _why_unsafe(self, r: Array, now: Situation) -> str:
        """The cause and the remedy, for a reference that is inadmissible or was just checked."""
        machine, equilibrium = self.inner.machine, self.equilibrium
        if not equilibrium.admits(r, now):
            entry = int(np.argmin(equilibrium.slack(r, now).full()))
            limit = equilibrium.entries[entry]
            margin = float(equilibrium.margins_under(r, now)[entry])
            amounts = [f"{v:.3g} {limit.unit}".strip() for v in (margin, equilibrium.floor[entry])]
            remedy = "Lower the governor's steady_margin" if margin > 0 else "Relax that limit"
            return (
                f"{limit.name} has less than its steady margin at rest: {amounts[0]}, where "
                f"steady_margin asks for {amounts[1]}. {remedy}, or go by way of another target."
            )
        if np.any(broken := machine["lowest"] < 0):
            return (
                f"the prediction breaks {equilibrium.entries[int(np.argmax(broken))].name}. Relax "
                "that limit, soften the law, or raise steady_margin to keep further from it."
            )
        if failure := self.inner.why_failed():
            return f"the prediction cannot be completed. {failure}"
        return "the state is outside the governor's safe set."
