"""Simulate the exported design, and record the vectors that its self-test replays."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from ..engine.integrators import Solver
from ..engine.machine import Machine
from ..errors import InfeasibleError
from ..governors.base import Pilot, Situation
from ..governors.governor import Governor
from ..governors.routine import Routine, RoutinePilot
from ..governors.runner import Runner
from ..loop.closed_loop import ClosedLoop
from ..loop.signals import Array
from ..loop.status import Status
from ..runtime.programs import Programs
from ..runtime.shell import Shell
from ..runtime.updates import ProgramUpdates
from ..simulation.design import Design
from ..simulation.progress import Progress
from ..simulation.simulator import simulate
from ..simulation.trajectory import Trajectory

_STEPS, _UPDATES = 48, 6


@dataclass(frozen=True)
class StepVector:
    before: Situation
    command: Array
    memory: Array


@dataclass(frozen=True)
class UpdateVector:
    before: Situation
    memory: Array  # the governor's own, before
    reference: Array
    after: Array  # its memory then
    status: int
    plan: Array  # that in force before, as the law keeps it
    fed: bool
    feed: Array


@dataclass(frozen=True)
class Recording:
    run: Trajectory  # of the Routine alone, on the design model
    updates: list[Machine]  # its Program, as each of some updates began


@dataclass(frozen=True)
class Vectors:
    steps: list[StepVector]
    updates: list[UpdateVector]
    settings: list[int]  # the places of the governor's memory that a start must leave as they are


@dataclass(frozen=True, eq=False)
class _Recorded(Governor):
    """The Routine alone, as the C runs it, with a log of its updates."""

    exported: Routine
    log: list[Machine] = field(default_factory=list)
    _takes_requests: ClassVar[bool] = True

    def pilot(self, loop: ClosedLoop, solver: Solver) -> Pilot:
        pilot = RoutinePilot(self.exported)
        pilot.watcher = self._note
        self.log.clear()
        return pilot

    def _note(self, update: Machine) -> None:
        idle = np.array_equal(update["r"], update["target"]) and not self.exported.feed
        if len(self.log) < 1000 and not (self.log and idle):
            self.log.append(Machine(update.code))
            self.log[-1].memory[:] = update.memory


def record(design: Design, programs: Programs, progress: Progress | None) -> Recording:
    governor = _Recorded(programs.routine) if programs.routine else None
    plain: dict[str, Any] = dict.fromkeys(("truth", "metrics", "uncertainty", "route", "faults"))
    run = simulate(replace(design, governor=governor, **plain), progress)
    if run.status == Status.INFEASIBLE:
        raise InfeasibleError(run.message)
    return Recording(run, governor.log if governor else [])


def vectors_of(design: Design, programs: Programs, recording: Recording) -> Vectors:
    """At points of that run, what a shell gives with these Programs, as the self-test calls it."""
    run, shell, start = recording.run, Shell(programs), programs.sensed(design.situation)

    def parameters(now: Situation) -> Array:
        return design.loop.p if now.p is None else now.p

    if shell.init(parameters(start), start.target, 0.0, start.x):
        cause = shell.refusal or "it refuses the start, the target or the parameters."
        raise InfeasibleError(f"The exported controller cannot start: {cause}")
    updates = shell.updates if isinstance(shell.updates, ProgramUpdates) else None
    started = updates.memory.copy() if updates else np.empty(0)

    steps = []
    for row in _spread(max(1, len(run.t) - 1), _STEPS):
        t, point = float(run.t[row]), (run.x[row], run.z[row], run.r[row])
        before = programs.sensed(Situation(t, *point, design.target_at(t), design.parameters_at(t)))
        shell.take_up(before, parameters(before))
        status, command = shell.step(t, before.x)
        if not status:
            steps.append(StepVector(before, command, shell["next_z"]))
    if not updates:
        return Vectors(steps, [], [])
    vectors = []
    plan = ["plan_left", "plan_command", "plan_rows"] * bool(updates.pilot.routine.prediction.plan)
    for begun in (recording.updates[k] for k in _spread(len(recording.updates), _UPDATES)):
        before = programs.sensed(Runner(begun, {}).now)
        memory = started if programs.single else begun.memory  # a float must be given no late time
        shell.take_up(before, parameters(before))
        for name in plan:
            shell[f"kept_{name}"] = begun[name]
        fed = bool(updates.pilot.routine.feed and begun.scalar("fed"))
        feed = begun["feed"] if plan else np.empty(0)
        if fed:
            shell.set_feed(feed)
        updates.memory[:] = memory
        status = shell.update(before.t, before.x)
        after = updates.pilot.machine.memory.astype(float)
        held = np.concatenate([np.empty(0), *(begun[name] for name in plan)])
        vectors.append(UpdateVector(before, memory, shell["r"], after, status, held, fed, feed))
    fresh = updates.pilot.fresh
    return Vectors(steps, vectors, np.flatnonzero((started == fresh) & (fresh != 0)).tolist())


def _spread(count: int, most: int) -> list[int]:
    """Indices that lie closer together at first, where a loop does the most."""
    return sorted({round((count - 1) * f**2) for f in np.linspace(0, 1, most)}) if count else []
