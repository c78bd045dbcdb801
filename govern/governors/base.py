"""The interface of every governor.

A Governor is a frozen set of choices. Bound to a loop it gives a Pilot, with `init` and `step`. If
its effort is fixed it is a Routine, which is run in the study and exported as C alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..engine.integrators import Solver
from ..engine.machine import Code, Machine
from ..engine.prediction_program import Ending, PredictionModel, write_prediction
from ..engine.program import STOP, Program
from ..errors import InputError
from ..loop.closed_loop import ClosedLoop
from ..loop.parts import require_positive
from ..loop.signals import Array, Signals


class Outcome(IntEnum):
    """What an update did."""

    HELD = 0  # it kept the reference
    MOVED = 1
    REACHED = 2  # the reference is the target
    UNSAFE = 3  # not even the present reference passed; it is kept as the last safe one
    INFEASIBLE = 4  # there is no reference to start from


@dataclass(frozen=True)
class Situation:
    """What a governor knows: the time, the sensed state, the law's memory and both references."""

    t: float
    x: Array
    z: Array
    r: Array
    target: Array


@dataclass(frozen=True)
class Decision:
    """The reference to apply. `record` is logged, and `memory` is handed to the next step."""

    reference: Array
    outcome: Outcome
    record: Mapping[str, float] = field(default_factory=dict)
    memory: Array = field(default_factory=lambda: np.empty(0))
    reason: str = ""  # why, if the outcome is INFEASIBLE
    first: Array | None = None  # from init: where the reference began, if it has moved since
    goal: Array | None = None  # if the target is inadmissible: the nearest reference that is not


class Pilot(ABC):
    """A governor bound to a loop. It applies only references that it has checked."""

    period: float

    @abstractmethod
    def init(self, now: Situation) -> Decision:
        """The first decision. `now.r` is the target, since no reference is in force yet."""

    @abstractmethod
    def step(self, now: Situation, memory: Array) -> Decision:
        """The decision at each later multiple of `period`."""

    @property
    def compiled_seconds(self) -> float:
        """The time spent so far inside Programs."""
        return 0.0


@dataclass(frozen=True, eq=False)
class Routine:
    """A governor as a Program that began with `governor_program`.

    Its blocks "check" (is `r` safe to start from?) and "update" read `t`, `x`, `z`, `r`, `target`
    and `p`. They leave `r`, `outcome` and the variables in `record`. A block that is followed by a
    prediction pauses. Other variables keep their values from one update to the next.
    """

    code: Code
    period: float
    settings: Mapping[str, ArrayLike]  # the values that its variables start with
    table: Array  # the loop's schedule, then whatever else it loads
    start: ca.Function  # the first reference, as a Function of a Point
    record: Signals
    most_predictions: int  # in one update
    most_blocks: int  # between two pauses, for a sampled law
    frozen: tuple[str, ...] = ()  # parameters that its numbers were worked out for, ahead of time
    reachable: ca.Function | None = None  # of a Point: 1 if its r could ever be taken, or else 0
    keeps_limits: bool = False  # whatever the target

    def machine(self) -> Machine:
        return Machine(self.code, self.table, **self.settings)


class Governor(ABC):
    """Moves a loop's reference toward the target no faster than is safe."""

    @abstractmethod
    def pilot(self, loop: ClosedLoop, solver: Solver) -> Pilot:
        """Bind to a loop, for a simulation."""

    def routine(self, loop: ClosedLoop, solver: Solver, start: Situation) -> Routine:
        """The form to export, or an InputError that names what to change."""
        raise InputError(
            f"{type(self).__name__} has no form with bounded work, so it cannot be exported. A "
            "ReferenceGovernor can."
        )


class RoutinePilot(Pilot):
    """Runs a Routine: one call of compiled code for each update."""

    def __init__(self, loop: ClosedLoop, routine: Routine) -> None:
        self.loop, self.routine, self.period = loop, routine, routine.period
        self.machine = routine.machine()
        self._fresh = self.machine.memory.copy()

    @property
    def compiled_seconds(self) -> float:
        return self.machine.seconds

    def init(self, now: Situation) -> Decision:
        at = self.loop.point(t=now.t, x=now.x, target=now.target)
        first = restarted(self.loop, now, self.routine.start(*at).full().ravel())
        checked = self.run("check", first, self._fresh)
        if checked.outcome == Outcome.INFEASIBLE:
            return checked
        return replace(self.step(first, self._fresh), first=first.r)

    def step(self, now: Situation, memory: Array) -> Decision:
        return self.run("update", now, memory)

    def run(self, block: str, now: Situation, memory: Array, **values: ArrayLike) -> Decision:
        machine = self.machine
        machine.memory[:] = memory
        machine.start(block, t=now.t, x=now.x, z=now.z, r=now.r, target=now.target, **values)
        self.finish()
        return Decision(
            machine["r"],
            Outcome(int(machine.scalar("outcome"))),
            {name: machine.scalar(name) for name in self.routine.record.names},
            machine.memory.copy(),
        )

    def finish(self) -> None:
        while not self.machine.stopped:
            self.machine.resume(pausing=False)


def restarted(loop: ClosedLoop, now: Situation, reference: Array) -> Situation:
    """The situation as a run starts under the given reference."""
    at = loop.point(t=now.t, x=now.x, r=reference, target=now.target)
    z = loop.equations.fresh_memory(at).full().ravel()
    return Situation(now.t, now.x, z, reference, now.target)


def governor_program(model: PredictionModel) -> Program:
    """A Program with a prediction, and the block "lead", by which an export allows for delay.

    "lead" flies the present reference for `delay` seconds, and goes on to "update" from there.
    """
    m = Program()
    write_prediction(m, model)
    m.declare(outcome=1, delay=1)
    m.block(
        "lead",
        {
            "candidate": m["r"],
            "span": m["delay"],
            "stop_inside": 0,
            "stop_outside": 0,
            "caller": m.number("led"),
        },
        "predict",
        pause=True,
    )
    flown = m["ending"] <= int(Ending.VIOLATED)
    m.block(
        "led",
        {"t": m["end_t"], "x": m["end_x"], "z": m["end_z"], "outcome": int(Outcome.UNSAFE)},
        m.branch((flown, "update"), otherwise=STOP),
    )
    return m


def update_period(loop: ClosedLoop, period: float | None) -> float:
    """A governor's period, checked against the law's. It defaults to the law's sample period."""
    sample = loop.sample_period
    if period is None:
        if sample is None:
            raise InputError("A governor of a continuous loop needs a period.", "governor.period")
        return sample
    require_positive(period, "The governor's period")
    if sample and abs(period / sample - max(1, round(period / sample))) > 1e-9 * period / sample:
        raise InputError(
            f"{period:g} s is not a whole number of the law's {sample:g} s samples. Make it one.",
            "governor.period",
        )
    return period
