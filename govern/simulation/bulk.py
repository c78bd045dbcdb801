"""Run the plain cases of a batch with no Python for each.

Their checks are made on arrays, and compiled code runs them from start to end. A case that fails
a check, or does not end well, is left for `simulate`, which explains it.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..engine.machine import Machine
from ..governors.base import Situation
from ..loop.numeric import evaluated
from ..loop.signals import Array
from ..loop.status import Status
from ..runtime.updates import ProgramUpdates
from .decisions import COUNTED
from .design import Design, substeps_needed
from .driver import Driver
from .finished_run import metric_of
from .progress import Advance
from .simulator import Run, state_bound
from .simulator_program import StopReason
from .sticking import on_its_way


@dataclass(frozen=True, eq=False)
class Flown:
    """The cases that ended well, with every limit kept."""

    cases: NDArray[np.intp]  # their rows among those that were given
    status: Status
    margins: Mapping[str, Array]
    metrics: Mapping[str, Array]
    final_state: Array
    seconds: float  # in compiled code


class Bulk:
    """For one thread. Ask `suits` before `fly`."""

    def __init__(self, design: Design) -> None:
        self._design, self._run = design, Run(design, design.solver, None)
        updates = self._run.updates if isinstance(self._run.updates, ProgramUpdates) else None
        self._routine = updates and updates.pilot.routine
        in_python = self._run.pilot and not updates
        self._driver = None if in_python else Driver.of(self._run.machine, updates)

    def suits(self, varied_parameters: set[str]) -> bool:
        """Whether every case would have the same Programs, and the same numbers in them but p."""
        design, routine = self._design, self._routine
        extras = (
            design.truth,
            design.faults,
            design.route,
            design.review,
            design.metrics,
            design.ride_through,
        )
        if any(extras) or design.moving or design.target_changes or design.loop.schedule:
            return False
        if not (self._driver and routine):
            return bool(self._driver)
        recipe, equilibrium = routine.recipe, routine.recipe.equilibrium
        worked_out = not design.loop.equilibrium or "parameters" in recipe.tuned_to
        worked_out |= bool(equilibrium and recipe.start is None and equilibrium.weighs_states)
        return bool(
            equilibrium
            and recipe.keeps_limits
            and not (equilibrium.found.trim or design.loop.equations.sensing)
            and equilibrium.dynamics.time_invariant
            and not (equilibrium.dynamics.reads_target or routine.answers)
            and not ("start" in recipe.tuned_to or design.specification.bounds)
            and varied_parameters.isdisjoint(recipe.frozen)
            and not (varied_parameters and worked_out)
        )

    def fly(self, starts: Array, targets: Array, p: Array, progress: Advance) -> Flown:
        """Each array has a row for each case."""
        design, run, routine = self._design, self._run, self._routine
        assert self._driver
        now = Situation(0.0, starts, np.empty(0), targets, targets, p)
        own, fit = self._steady_margins(now)
        first, plain = self._first_references(now, own.get("steady_floor"))
        cases = np.flatnonzero(plain & fit)
        simulators = _memories(
            run.machine,
            cases,
            x=starts,
            r=targets,
            target=targets,
            p=p,
            state_bound=state_bound(design.loop.scale(), starts, targets),
        )
        updates = simulators
        if routine:
            updates = _memories(routine.machine(), cases, first_guess=first, **own)
        before = run.machine.seconds
        summaries = self._driver.run_cases(simulators, updates, progress)
        if routine:  # a lone run would have looked for another first reference ahead of time
            summaries[:, 0] *= updates[:, routine.code.layout.span("start_searched").start] == 0
        if routine and design.arrival is None:  # and would have asked whether it has stuck
            last = (updates[:, routine.code.layout.span(n)] for n in ("snapshot_r", "r", "target"))
            summaries[:, 0] *= on_its_way(*last)
        return self._flown(cases, simulators, summaries, run.machine.seconds - before)

    def _steady_margins(self, now: Situation) -> tuple[dict[str, Array], NDArray[np.bool_]]:
        """The settings that follow each case's own default, and the cases for which those do."""
        routine, fit = self._routine, np.ones(len(now.x), bool)
        if not (routine and (equilibrium := routine.recipe.equilibrium) and equilibrium.share):
            return {}, fit
        floor = equilibrium.floor_for(now)
        if "clearance" not in routine.settings or "parameters" in routine.recipe.tuned_to:
            return {}, (floor == equilibrium.floor_for(self._design.situation)).all(axis=1)
        clearance = equilibrium.clearance_of(floor)
        own = {"steady_floor": floor, "goal_floor": floor, "clearance": clearance}
        return own, fit

    def _first_references(
        self, now: Situation, floor: Array | None
    ) -> tuple[Array, NDArray[np.bool_]]:
        """Those that a lone run would try first, and whether it would have nothing to object to."""
        design, loop, recipe = (
            self._design,
            self._design.loop,
            self._routine and self._routine.recipe,
        )
        assert now.p is not None
        at = loop.point(x=now.x, target=now.target, p=now.p)
        floors = [-c.tolerance if c in loop.state_limits else -np.inf for c in loop.constraints]
        plain = np.asarray((evaluated(loop.equations.margins, at) >= floors).all(axis=1))
        if not (recipe and (equilibrium := recipe.equilibrium)):
            return now.target, plain
        if isinstance(recipe.start, ca.Function):
            first = evaluated(recipe.start, at)
        elif recipe.start is None:
            first = equilibrium.least_squares(now)
        else:
            first = np.tile(recipe.start, (len(now.x), 1))
        plain &= substeps_needed(loop, now.x, now.target, now.p) <= design.solver.substeps
        if recipe.largest is not None:
            reference = slice(
                start := loop.plant.state.size + loop._memory.size, start + first.shape[1]
            )
            plain &= (np.abs(now.target) <= recipe.largest[reference]).all(axis=1)
        for r in (first, now.target):
            plain &= equilibrium.passes_plainly(r, now, floor)
        return first, plain

    def _flown(
        self, cases: NDArray[np.intp], simulators: Array, summaries: Array, seconds: float
    ) -> Flown:
        design, routine = self._design, self._routine
        span, limits = self._run.machine.code.layout.span, design.loop.constraints
        floors = [-np.inf if c.advisory else -c.tolerance for c in limits]
        well = (summaries[:, 0] == 1) & (simulators[:, span("lowest")] >= floors).all(axis=1)
        well &= simulators[:, span("stop_reason").start] <= StopReason.ARRIVED
        well &= (simulators[:, span("arrived").start] != 0) | (design.arrival is None)
        ends, sums = simulators[well], summaries[well].T
        lowest = zip(limits, ends[:, span("lowest")].T, strict=True)
        nothing = np.full(len(ends), np.nan)
        metrics = {
            "arrival_time_s": ends[:, span("arrived_at").start] if design.arrival else nothing,
            "delta_v_m_s": nothing,
            "end_time_s": ends[:, span("t").start],
        }
        totals = (metric_of(output) for output in design.true_loop.outputs if output.accumulated)
        metrics.update(zip(totals, ends[:, span("totals")].T, strict=True))
        if routine:
            metrics |= {"reference_reached_s": sums[1], "unsafe_updates": np.zeros(len(ends))}
            records = zip(routine.record, sums[2:], strict=True)
            metrics |= {COUNTED[name]: total for name, total in records if name in COUNTED}
        return Flown(
            cases[well],
            Status.ARRIVED if design.arrival else Status.COMPLETED,
            {limit.name: worst for limit, worst in lowest if not limit.advisory},
            metrics,
            ends[:, span("x")],
            seconds,
        )


def _memories(machine: Machine, cases: NDArray[np.intp], **values: Array) -> Array:
    """A copy of the Machine's memory for each of these cases, with its own row of each value."""
    memories = np.tile(machine.memory, (len(cases), 1))
    for name, rows in values.items():
        memories[:, machine.code.layout.span(name)] = rows[cases]
    return memories
