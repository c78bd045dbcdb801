"""A governor as the one Program that a study runs and an export writes, and its Pilot."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..engine.code import Code
from ..engine.machine import Machine
from ..engine.prediction_model import PredictionModel
from ..errors import InfeasibleError, InputError, ModelError
from ..loop.numeric import evaluated
from ..loop.signals import Array
from .base import CStatus, Decision, Outcome, Pilot, Situation
from .parts import Goal
from .preparation import Preparation, restarted
from .recipe import Recipe
from .runner import Answerer, Runner
from .safety.admissible_set import InAdmissibleSet
from .sets.safe_set import safe_numbers
from .supervisor import Fault

_MOST_BLOCKS, _BLOCKS_AT_A_TIME = 2**30, 200_000
MOST_DELAY = 10_000  # samples
_function = lru_cache(64)(ca.Function.deserialize)


class Work(NamedTuple):
    """Bounds that follow from the Program's structure."""

    predictions: int  # in one update; a delay adds one
    start_predictions: int
    most_delay: int  # in samples
    slice_blocks: int  # between two pauses
    holds: int = 0  # in the longest prediction of a sampled law
    prediction_blocks: int = 0  # those among a slice's that predict


@dataclass(frozen=True, eq=False)
class Routine:
    """The supervisor's Program for one loop, with its numbers."""

    recipe: Recipe
    code: Code
    settings: Mapping[str, ArrayLike]  # the values that its variables start with
    table: Array  # the loop's schedule, then whatever else it loads
    prediction: PredictionModel
    record: Mapping[str, str]  # the variable that is logged under each name
    answers: Mapping[str, Answerer]  # to the questions that it asks of Python
    preparation: Preparation | None  # None once that is in the settings
    goal: Goal
    allows_delay: bool
    handwritten: bool = False  # whether its bounds on work are a user's word, and must be watched

    @property
    def period(self) -> float:
        return self.recipe.period

    @property
    def feed(self) -> int:
        """How many numbers the caller may give before each update."""
        return self.recipe.plan_search.feed if self.recipe.plan_search else 0

    @property
    def stable_at(self) -> ca.Function | None:
        """Of a Point: the state at rest, if the loop must be stable there."""
        equilibrium = self.recipe.equilibrium
        relied_on = equilibrium and self.recipe.keeps_limits and equilibrium.dynamics.time_invariant
        return equilibrium.rest if equilibrium and relied_on else None

    @property
    def guarantee(self) -> dict[str, str]:
        """What stands behind it, for a summary or a manifest. A plain horizon has no entry."""
        if self.prediction.robust:
            return {
                "guarantee": "first order",
                "uncertified": self.recipe.specification.uncertified,
            }
        if self.prediction.sound:
            return {"guarantee": "certificate"}
        in_set = any(isinstance(test, InAdmissibleSet) for test in self.recipe.tests)
        return {"guarantee": "admissible set"} if in_set else {}

    def machine(self) -> Machine:
        return Machine(self.code, self.table, **self.settings)

    @cached_property
    def work(self) -> Work:
        machine, specification = self.machine(), self.recipe.specification
        read, text = self.code.layout.notes["work"]
        settings = np.concatenate([np.empty(0), *(machine[name] for name in read)])
        predictions, at_start, blocks, shared = map(int, evaluated(_function(text), [settings]))
        if not (hold := specification.loop.sample_period):
            return Work(predictions, at_start, 0, _MOST_BLOCKS)  # max_steps is then the bound
        # Enough for one prediction at each sample, and for a whole period of the governor.
        wanted = max(round(self.period / hold), predictions + 2, specification.delay)
        if (plan := self.prediction.plan) and plan.inputs:  # each sample has a command to judge
            wanted = 1
        delay, ahead = min(wanted, MOST_DELAY), math.ceil(self.recipe.longest_span / hold)
        holds = (ahead + delay if self.prediction.robust else max(ahead, delay)) + 1
        predicting = shared * self.prediction.most_blocks(holds)
        blocks = min(blocks + predicting, _MOST_BLOCKS)
        return Work(predictions, at_start, delay * self.allows_delay, blocks, holds, predicting)

    def for_export(self, start: Situation) -> "Routine":
        """With all that Python finds ahead of time in its settings, and no more questions."""
        if not self.preparation:
            return self
        runner = Runner(self.machine(), self.answers)
        settings = {**self.settings, **self.preparation.settings(runner, start)}
        if self.preparation.trouble:
            raise InfeasibleError(self.preparation.trouble)
        settings.pop("replan_possible", None)
        settings |= self._safe_set(start)
        return replace(self, settings=settings, answers={}, preparation=None)

    def _safe_set(self, start: Situation) -> dict[str, Array]:
        """It changes no verdict of a bisection, and takes longer to find than a study to run."""
        equilibrium, solver = self.recipe.equilibrium, self.recipe.specification.solver
        if not (equilibrium and self.prediction.safe_set) or "safe_numbers" in self.settings:
            return {}
        numbers = safe_numbers(equilibrium, solver, start)
        return {} if numbers is None else {"safe_numbers": numbers}


class RoutinePilot(Pilot):
    """Runs a Routine, whole or in the slices in which exported code can."""

    def __init__(self, routine: Routine) -> None:
        self.routine, self.period = routine, routine.period
        self.loop = routine.recipe.specification.loop
        self.machine = routine.machine()
        self.runner = Runner(self.machine, routine.answers)
        self.fresh = self.machine.memory.copy()
        """The memory from which a start begins."""
        self._blank, self._prepared = self.fresh.copy(), False
        self._slices_left = self._blocks_left = 0
        self.watcher: Callable[[Machine], None] | None = None
        """If there is one, it is shown the Program as each of a run's updates begins."""

    @property
    def compiled_seconds(self) -> float:
        return self.machine.seconds

    def prepare(self, now: Situation) -> str:
        """Do what an export does ahead of time. Return why nothing can start, or else ""."""
        self._prepared, reason = True, ""
        if not (preparation := self.routine.preparation):
            return reason
        # An export is prepared for the design's start. With none that works, take the real one.
        designed = self.routine.recipe.specification.start
        for start in [designed] * bool(designed) + [now] * (not _same_start(designed, now)):
            self.machine.memory[:] = self._blank
            try:
                self.machine.set(**preparation.settings_for(self.runner, start or now))
            except InfeasibleError as error:
                reason = str(error)
            else:
                self.fresh = self.machine.memory.copy()
                return ""
        return reason

    def init(self, now: Situation) -> Decision:
        if reason := self.prepare(now):
            return Decision(now.r, Outcome.INFEASIBLE, reason=reason)
        if (first := self.restart(now)).outcome == Outcome.INFEASIBLE:
            return first
        decision = self.step(restarted(self.loop, now, first.reference), first.memory)
        return replace(
            decision, first=first.reference, record={**decision.record, **self.first_record}
        )

    @property
    def first_record(self) -> Mapping[str, float]:
        """What the preparation adds to the record of the first update."""
        return self.routine.preparation.record if self.routine.preparation else {}

    def restart(self, now: Situation) -> Decision:
        if not self._prepared:
            self.prepare(now)
        return self.run("start", now, self.fresh)

    def step(self, now: Situation, memory: Array) -> Decision:
        self._require_unfrozen(now.p)
        memory = memory if memory.size else self.fresh
        began = memory[self.routine.code.layout.span("snapshot_t").start]
        return self.run("update", now, memory, elapsed=now.t - began, **self._aged(now, memory))

    def _aged(self, now: Situation, memory: Array) -> dict[str, float]:
        """With no law to carry a plan out, the time tells how much of it is left."""
        if not self.routine.prediction.plan:
            return {}
        span = self.routine.code.layout.span
        left, began, delay, tick = (
            memory[span(name).start]
            for name in ("plan_left", "snapshot_t", "snapshot_delay", "tick")
        )
        return {"plan_left": max(left - max(round((now.t - began - delay) / tick), 0), 0)}

    def run(self, entry: str, now: Situation, memory: Array, **values: ArrayLike) -> Decision:
        self.begin(entry, now, memory, **values)
        if self.finish() != CStatus.OK or self.machine.scalar("fault"):
            raise ModelError(self.why_faulty())
        kept = self.machine.memory.copy() if self.machine.scalar("keep") else memory
        return self.decision(kept)

    def begin(self, entry: str, now: Situation, memory: Array, **values: ArrayLike) -> None:
        self.runner.begin(entry, now, memory, **values)
        work = self.routine.work
        self._slices_left = max(work.predictions, work.start_predictions) + 1
        self._blocks_left = work.slice_blocks

    def advance(self, blocks: int = _MOST_BLOCKS) -> CStatus:
        """Run to the next prediction, or for so many blocks. It is BUSY until the entry is over."""
        while (left := min(blocks, self._blocks_left)) > 0:
            paused = self.machine.resume(budget=(some := min(left, _BLOCKS_AT_A_TIME)))
            if self.machine.stopped:
                return CStatus.OK
            if not paused:
                blocks, self._blocks_left = blocks - some, self._blocks_left - some
            elif not self.runner.answer():
                self._slices_left -= 1
                self._blocks_left = self.routine.work.slice_blocks * (self._slices_left >= 0)
                break
        return CStatus.BUSY if self._blocks_left > 0 else CStatus.NUMERIC_FAULT

    def finish(self) -> CStatus:
        if not self.routine.handwritten:
            self.runner.finish()
            return CStatus.OK
        while (status := self.advance()) == CStatus.BUSY:
            pass
        return status

    def decision(self, memory: Array) -> Decision:
        """That of the entry which has just ended."""
        machine, preparation = self.machine, self.routine.preparation
        outcome, goal = Outcome(int(machine.scalar("outcome"))), machine["target"]
        reason = preparation.trouble if preparation else ""
        if machine.scalar("trial_starting") and outcome == Outcome.INFEASIBLE:
            reason = (
                "The controller's bounded search found no safe reference from the sensed state. "
                "Start nearer to the design's start, or to rest."
            )
        record: dict[str, Any] = {k: machine.scalar(v) for k, v in self.routine.record.items()}
        if self.routine.prediction.plan:
            record["plan"] = machine["plan_ahead"]
        return Decision(
            machine["r"],
            outcome,
            record,
            memory,
            reason,
            goal=None if np.array_equal(goal, machine["asked"]) else goal,
        )

    def why_faulty(self) -> str:
        """After an entry that gave NUMERIC_FAULT."""
        machine = self.machine
        if not machine.stopped:
            return (
                "The governor's update did not reach STOP within its bound on work. End its loop "
                "sooner, or raise most_blocks."
            )
        if machine.scalar("fault") == Fault.PREDICTIONS:
            return (
                f"The governor's update made more than {machine.scalar('most_predictions'):.0f} "
                "predictions. End its loop sooner, or raise most_predictions."
            )
        return f"The governor's update at {machine.scalar('t'):g} s gave a reference of NaN."

    def why_stalled(self, now: Situation) -> str:
        preparation = self.routine.preparation
        return preparation.why_stalled(self.runner, now) if preparation else ""

    def _require_unfrozen(self, p: Array | None) -> None:
        for name in self.routine.recipe.frozen if p is not None else ():
            places = [] if name == "period" else self.loop.places_of(name, "")
            if p is not None and np.any(p[places] != self.loop.p[places]):
                raise InputError(
                    f"The governor's level or table was worked out for one value of {name}, so "
                    "that cannot change during a run. Make it one of the design's `measured`."
                )


def _same_start(designed: Situation | None, now: Situation) -> bool:
    return bool(designed and designed.t == now.t and np.array_equal(designed.x, now.x))
