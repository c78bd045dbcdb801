"""Fly the exported design, and record the vectors that its self-test replays."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..engine.integrators import Solver
from ..errors import InfeasibleError
from ..governors.base import Decision, Pilot, Situation
from ..governors.governor import Governor
from ..governors.routine import Routine, RoutinePilot
from ..loop.closed_loop import ClosedLoop
from ..loop.signals import Array
from ..loop.status import Status
from ..simulation.design import Design
from ..simulation.simulator import Progress, simulate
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
    after: Decision


@dataclass(frozen=True)
class Vectors:
    run: Trajectory
    steps: list[StepVector]
    updates: list[UpdateVector]


@dataclass(frozen=True, eq=False)
class _Recorded(Governor):
    """The Routine alone, as the C runs it, with a log of its updates."""

    exported: Routine
    log: list[UpdateVector] = field(default_factory=list)

    def routine(self, loop: ClosedLoop, solver: Solver, start: Situation) -> Routine:
        return self.exported

    def pilot(self, loop: ClosedLoop, solver: Solver) -> Pilot:
        log = self.log
        log.clear()

        class Logging(RoutinePilot):
            def step(self, now: Situation, memory: Array) -> Decision:
                decision = super().step(now, memory)
                if len(log) < 1000 and not (log and np.array_equal(now.r, now.target)):
                    log.append(UpdateVector(now, memory, decision))
                return decision

        return Logging(loop, self.exported)


def record(design: Design, routine: Routine | None, progress: Progress | None) -> Vectors:
    governor = _Recorded(routine) if routine else None
    plain = replace(design, governor=governor, truth=None, metrics=None)
    run = simulate(plain, progress)
    if run.status == Status.INFEASIBLE:
        raise InfeasibleError(run.message)
    loop, steps = design.loop, []
    eq, (x, z, r) = loop.equations, (run.x, run.z, run.r)
    for row in _spread(max(1, len(run.t) - 1), _STEPS):
        t = float(run.t[row])
        target = [target for since, target in design.targets if since <= t][-1]
        at = eq.sample(loop.point(t=t, x=x[row], z=z[row], r=r[row], target=target))
        before = Situation(t, x[row], z[row], r[row], target)
        steps.append(StepVector(before, at.u.full().ravel(), eq.update(*at).full().ravel()))
    log = governor.log if governor else []
    return Vectors(run, steps, [log[index] for index in _spread(len(log), _UPDATES)])


def _spread(count: int, most: int) -> list[int]:
    """Indices that lie closer together at first, where a loop does the most."""
    return sorted({round((count - 1) * f**2) for f in np.linspace(0, 1, most)}) if count else []
