"""Serve the law's requests: with the update's Program, or with a user's Pilot."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..engine.binding import CMachine, Copies, CUpdates
from ..engine.layout import Layout
from ..engine.machine import Machine
from ..governors.base import CStatus, Decision, Outcome, Pilot, Situation
from ..governors.routine import Routine, RoutinePilot
from ..loop.signals import Array
from .law import Request

ENTRIES = {Request.START: "start", Request.CHECK: "check", Request.UPDATE: "update"}
_MOST_BLOCKS = 2_000_000  # between two pauses; a longer slice is left to Python, which hears Ctrl-C
# The law's variables, and those of the update's Program that they are copied to and from.
_GIVEN = {"update_delay": "delay", "call_elapsed": "elapsed"}
_GIVEN |= {name: name for name in ("t", "z", "r", "target", "p")}
_ANSWERED = {"status": "answer_status", "keep": "answer_keep", "r": "answer_r"}


def given_beside(law: Layout, update: Layout, sensed: str) -> dict[str, str]:
    """Beside the Situation: the law's variables, and those of the update that they are copied to.

    `sensed` is the law's name for what the sensors give.
    """
    pairs = {sensed: "readings"} if "estimate" in law.spans else {}
    pairs |= {"update_feed": "feed", "call_fed": "fed"}
    pairs |= {"call_left": "plan_left", "kept_plan_command": "plan_command"}
    pairs |= {"kept_plan_rows": "plan_rows"}
    return {a: b for a, b in pairs.items() if law.length(a) and b in update.spans}


def answered_beside(law: Layout) -> dict[str, str]:
    """Beside the Answer: the update's variables, and those of the law that they are copied to."""
    pairs = {f"plan_{name}": f"answer_plan_{name}" for name in ("left", "command", "rows")}
    return {theirs: ours for theirs, ours in pairs.items() if law.length(ours)}


@lru_cache(128)
def _copies(law: Layout, update: Layout, state: str, sensed: str) -> tuple[Copies, Copies]:
    given = *_GIVEN.items(), (state, "x"), *given_beside(law, update, sensed).items()
    answered = (_ANSWERED | answered_beside(law)).items()
    return (
        Copies.of((law.span(a), update.span(b)) for a, b in given),
        Copies.of((update.span(a), law.span(b)) for a, b in answered),
    )


class Answer(NamedTuple):
    """The law's variables of these names."""

    answer_status: float
    answer_keep: float
    answer_r: Array


class Updates(ABC):
    """Call `begin`, then `advance` or `finish`, and then `keep` if the law says so."""

    pilot: Pilot

    @abstractmethod
    def begin(self, request: Request, now: Situation, elapsed: float) -> None: ...

    def take_from(self, law: Machine, sensed: str) -> None:  # noqa: B027  (a Pilot takes nothing)
        """After `begin`, take what `given_beside` names."""

    @abstractmethod
    def advance(self, blocks: int) -> CStatus:
        """One slice of the work. It is BUSY if more is left."""

    @abstractmethod
    def finish(self) -> CStatus: ...

    @abstractmethod
    def answer(self) -> Answer: ...

    def answer_for(self, law: Layout) -> dict[str, Any]:
        """The Answer, and what `answered_beside` names."""
        return self.answer()._asdict()

    @abstractmethod
    def decision(self) -> Decision:
        """All that the last request found, for the record."""

    @property
    @abstractmethod
    def target(self) -> Array:
        """That of the last request."""

    @abstractmethod
    def keep(self) -> None: ...

    @abstractmethod
    def recorded(self, name: str, default: float) -> float:
        """By the last update that was kept."""


def fed_routine(pilot: Pilot | None) -> Routine | None:
    """That of a governor that takes a request or a preview. One that is wrapped gets none."""
    return pilot.routine if type(pilot) is RoutinePilot and pilot.routine.feed else None


def takes_requests(pilot: Pilot | None) -> bool:
    plan = (routine := fed_routine(pilot)) and routine.prediction.plan
    return bool(plan and plan.inputs)


def updates_by(pilot: Pilot, delayed: bool) -> Updates:
    # A subclass may act at each update, so it is asked as any other Pilot is.
    return ProgramUpdates(pilot) if type(pilot) is RoutinePilot else _PilotUpdates(pilot, delayed)


class ProgramUpdates(Updates):
    pilot: RoutinePilot

    def __init__(self, pilot: RoutinePilot) -> None:
        self.pilot, self.memory = pilot, pilot.fresh.copy()
        self._refusal, self._prepared, self._updating = "", False, False

    def begin(self, request: Request, now: Situation, elapsed: float) -> None:
        self._refusal, pilot, self._updating = "", self.pilot, request == Request.UPDATE
        if request == Request.START and not self._prepared:
            self._refusal = pilot.prepare(now)
            self._prepared = not self._refusal
        memory = pilot.fresh if request == Request.START else self.memory
        pilot.begin(ENTRIES[request], now, memory, elapsed=elapsed)
        if self._refusal:
            refused = {"outcome": Outcome.INFEASIBLE, "status": CStatus.INFEASIBLE}
            pilot.machine.set(next=0, asked=now.target, **refused)

    def take_from(self, law: Machine, sensed: str) -> None:
        update = self.pilot.machine
        pairs = given_beside(law.code.layout, update.code.layout, sensed)
        update.set(**{theirs: law[ours] for ours, theirs in pairs.items()})
        if self.pilot.watcher and self._updating:
            self.pilot.watcher(update)

    def advance(self, blocks: int) -> CStatus:
        return self.pilot.advance(blocks)

    def finish(self) -> CStatus:
        return self.pilot.finish()

    def answer(self) -> Answer:
        machine = self.pilot.machine
        return Answer(machine.scalar("status"), machine.scalar("keep"), machine["r"])

    def answer_for(self, law: Layout) -> dict[str, Any]:
        beside = answered_beside(law).items()
        return super().answer_for(law) | {
            ours: self.pilot.machine[theirs] for theirs, ours in beside
        }

    def decision(self) -> Decision:
        decision = self.pilot.decision(self.memory)
        return replace(decision, reason=self._refusal, record={}) if self._refusal else decision

    @property
    def target(self) -> Array:
        return self.pilot.machine["asked"]

    def keep(self) -> None:
        self.memory[:] = self.pilot.machine.memory

    def recorded(self, name: str, default: float) -> float:
        return float(self.memory[self.pilot.routine.code.layout.span(name).start])

    @property
    def compiled(self) -> bool:
        """Whether C can serve its updates."""
        return self.pilot.machine.compiled and not self.pilot.watcher

    def bound_to(self, law: Layout, state: str, sensed: str) -> CUpdates:
        """For C. The law's variables of these names hold the state, and what the sensors give."""
        program, work = self.pilot.routine.code.layout, self.pilot.routine.work
        return CUpdates(
            CMachine.of(self.pilot.machine),
            *_copies(law, program, state, sensed),
            *(program.span(name).start for name in ("asking", "fault")),
            *map(program.number, ("start", "update")),
            most_pauses=max(work.predictions, work.start_predictions) + 1,
            most_blocks=min(work.slice_blocks, _MOST_BLOCKS),
            kept=self.memory.ctypes.data,
        )


class _PilotUpdates(Updates):
    """The Pilot is trusted: whatever reference it gives is applied."""

    def __init__(self, pilot: Pilot, delayed: bool) -> None:
        self.pilot, self._delayed, self._memory = pilot, delayed, np.empty(0)
        self._started = False
        self._record: Mapping[str, float] = {}
        self._first_update: Decision | None = None  # which `init` has made already

    def begin(self, request: Request, now: Situation, elapsed: float) -> None:
        if request == Request.CHECK:
            self._decision = Decision(now.r, Outcome.HELD)
        elif request == Request.UPDATE:
            self._decision = self._first_update or self.pilot.step(now, self._memory)
            self._first_update = None
        else:
            self._decision = self._start(now)
        self._request, self._target = request, now.target

    def _start(self, now: Situation) -> Decision:
        if self._started:
            return self.pilot.restart(now)
        decision = self.pilot.init(now)
        self._started = decision.outcome != Outcome.INFEASIBLE
        if self._started and self._delayed:  # its first update must then wait, as any other does
            return self.pilot.restart(now)
        self._first_update = decision if self._started else None
        return decision if decision.first is None else replace(decision, reference=decision.first)

    def advance(self, blocks: int) -> CStatus:
        return CStatus.OK

    def finish(self) -> CStatus:
        return CStatus.OK

    def answer(self) -> Answer:
        decision, updating = self._decision, self._request == Request.UPDATE
        status = CStatus.BLOCKED if updating and decision.goal is not None else CStatus.OK
        if decision.outcome >= (Outcome.UNSAFE if updating else Outcome.INFEASIBLE):
            status = CStatus.INFEASIBLE
        return Answer(status, True, np.ravel(decision.reference))

    def decision(self) -> Decision:
        decision = self._decision
        at_goal = decision.goal is not None and decision.outcome == Outcome.REACHED
        return replace(decision, outcome=Outcome.HELD) if at_goal else decision

    @property
    def target(self) -> Array:
        return self._target

    def keep(self) -> None:
        self._memory, self._record = self._decision.memory, self._decision.record

    def recorded(self, name: str, default: float) -> float:
        return float(self._record.get(name, default))
