"""Simulate a design: the true plant, the law and the governor."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..engine.integrators import Solver
from ..engine.machine import Machine
from ..engine.prediction_program import FINEST_TOLERANCE, TIGHTER
from ..engine.stepper import fresh_start
from ..errors import InfeasibleError, InputError, ModelError
from ..governors.base import CStatus
from ..governors.governor import pilot_for
from ..governors.routine import RoutinePilot
from ..loop.mistakes import explained
from ..loop.numeric import evaluated
from ..loop.signals import Array, finite_array
from ..loop.status import Status
from ..runtime.law import LawModel, Request, doubts
from ..runtime.updates import ProgramUpdates, Updates, updates_by
from .control_computer import Service
from .decisions import DecisionLog
from .design import Design
from .diagnosis import broken_limits, wrong_bounds
from .driver import Driver
from .events import events_of, feeds_of, measured_places
from .finished_run import FinishedRun, sensed_situation
from .following import with_histories
from .progress import Advance, Progress, reporting
from .simulator_program import ROWS, simulator_program
from .trajectory import Trajectory
from .turns import others_may_run

Commands = Callable[[float, Array], Mapping[str, ArrayLike]]
"""A controller outside the simulator. From the time and the state, it gives what the law would."""

MOST_VALUES = 100_000_000  # in a trajectory
MOST_SAMPLES = 100_000_000
MOST_UPDATES = 1_000_000
_UNBOUNDED = 1e9  # times a state's own size


def simulate(design: Design, progress: Progress | None = None) -> Trajectory:
    """Simulate a design, and write no files.

    If the integrator fails, the run is repeated once at a hundredth of the tolerance.

    Args:
        design: The loop, its governor, its start and its target.
        progress: True to show a progress bar, or a function to call with the fraction done.

    Returns:
        The run. Whatever goes wrong after the start is told by its `status` and `violations`.

    Raises:
        InfeasibleError: The start already breaks a limit on the state.
        InputError: The governor does not suit the loop, or the run would be too large.
    """
    _require_feasible_start(design)
    solver = design.solver
    with reporting(progress, "Simulating") as advance:
        trajectory = Run(design, solver, advance).simulate()
        failed = trajectory.status == Status.SOLVER_FAILED
        if failed and not design.true_loop.equations.loop.discrete:
            tighter = replace(solver, tolerance=max(solver.tolerance * TIGHTER, FINEST_TOLERANCE))
            trajectory = Run(design, tighter, advance).simulate()
    trajectory = with_histories(design, trajectory)
    if design.review and trajectory.status != Status.INFEASIBLE:
        with explained("The design's review"):
            trajectory = design.review(trajectory)
    if alarm := wrong_bounds(design, trajectory):
        trajectory = replace(trajectory, message=f"{trajectory.message} {alarm}")
    if trajectory.violations and trajectory.status != Status.INFEASIBLE:
        broken = broken_limits(design, trajectory)
        trajectory = replace(trajectory, message=f"{broken} {trajectory.message}")
    if design.metrics and trajectory.status != Status.INFEASIBLE:
        with explained("The design's metrics"):
            metrics = {**trajectory.metrics, **design.metrics(trajectory)}
        trajectory = replace(trajectory, metrics=metrics)
    return trajectory


def _require_feasible_start(design: Design) -> None:
    loop = design.loop
    at = loop.point(x=design.x0, target=design.targets[0][1], p=design.parameters_at(0.0))
    margins = zip(loop.constraints, evaluated(loop.equations.margins, at), strict=True)
    for limit, margin in margins:
        if margin < -limit.tolerance and limit in loop.state_limits:
            entry = int(np.argmin(loop._margin_of(limit)(*at).full()))
            label = f" ({limit.labels[entry]})" if limit.labels else ""
            amount = f"{-margin:.6g} {limit.unit}".strip()
            raise InfeasibleError(
                f"The start breaks the limit {limit.name}{label} by {amount}. Move the start, or "
                "relax that limit."
            )


def state_bound(scale: Array, x: Array, targets: Array) -> Array:
    """The size of each state beyond which a run has diverged. Cases may be rows."""
    largest = np.abs(np.concatenate([x, targets], axis=-1)).max(axis=-1, keepdims=True)
    return np.array(_UNBOUNDED * np.maximum(scale[: x.shape[-1]], largest))


class Run:
    """One attempt. Python serves the simulator's pauses wherever the compiled driver cannot."""

    def __init__(
        self,
        design: Design,
        solver: Solver,
        progress: Advance | None,
        commands: Commands | None = None,
    ) -> None:
        self.began = time.perf_counter()
        self.design, self.solver, self.progress, self.commands = design, solver, progress, commands
        loop, true, governor = design.loop, design.true_loop, None if commands else design.governor
        self.specification = replace(design.specification, solver=solver)
        self.pilot = pilot_for(governor, self.specification) if governor else None
        if isinstance(self.pilot, RoutinePilot):
            self.pilot.routine.code.compile_ahead()
        self.duration = design.duration
        if true.plant.period:
            self.duration = (
                math.ceil(design.duration / true.plant.period - 1e-9) * true.plant.period
            )
        self.signals = design.columns[0]
        self.output_step = design.output_step or true.plant.period or self.duration / 2000
        self.reading_step = (loop.sample_period or self.output_step) if design.moving else None
        self._require_bounded_work()
        self.rows: list[Array] = []
        self.machine, self.log = self._machine(), DecisionLog()
        self.updates = (
            updates_by(self.pilot, bool(self.specification.delay)) if self.pilot else None
        )

    def _require_bounded_work(self) -> None:
        loop, noise = self.design.loop, self.design.true_loop.noise
        rows, recorded = MOST_VALUES // self.signals.size, self.design.record_samples
        for period, most, what in (
            (self.output_step, rows, "output samples"),
            (loop.sample_period if recorded else None, rows, "recorded samples of the law"),
            (loop.sample_period or loop.law.update_period, MOST_SAMPLES, "samples of the law"),
            (noise.period if noise else None, MOST_SAMPLES, "samples of noise"),
            (self.pilot.period if self.pilot else None, MOST_UPDATES, "updates of the governor"),
            (self.reading_step, MOST_UPDATES, "readings of what moves"),
        ):
            if period and self.duration / period > most:
                raise InputError(
                    f"This run needs {self.duration / period:.3g} {what}, and the limit is "
                    f"{most:,}. Shorten it, or space them further than {period:g} s apart."
                )

    def _machine(self) -> Machine:
        design, true, loop = self.design, self.design.true_loop, self.design.loop
        truth, target = design.truth, design.targets[0][1]
        x = true.plant.state.pack(truth.start, "The true start") if truth else design.x0
        noise = finite_array(true.noise.rows, "The noise") if true.noise else np.empty(0)
        scale, buffer = loop.scale(true.plant), np.zeros(ROWS * self.signals.size)
        targets = np.concatenate([r for _, r in design.targets])
        periods = [self.reading_step, self.pilot.period if self.pilot else None]
        events = events_of(design, self.duration, [p for p in periods if p and design.moving])
        routine = self.pilot.routine if isinstance(self.pilot, RoutinePilot) else None
        feeds = feeds_of(design, self.pilot, self.duration)
        event_at = buffer.size + loop.schedule_rows.size + noise.size
        tables = buffer, loop.schedule_rows, noise, events, feeds
        law, measured = LawModel.of(self.specification, routine), tuple(measured_places(design))
        p, first = true.p.copy(), design.parameters_at(0.0)
        p[: loop.p.size] = loop.p if first is None else first
        return Machine(
            simulator_program(true.equations, law, measured, self.solver.method, truth is not None),
            np.concatenate([table.ravel() for table in tables]),
            x=x,
            r=target,
            target=target,
            p=p,
            schedule_at=buffer.size,
            schedule_rows=len(loop.schedule_rows),
            noise_at=buffer.size + loop.schedule_rows.size,
            noise_rows=len(noise),
            noise_period=true.noise.period if true.noise else 1,
            output_step=self.output_step,
            record_samples=design.record_samples,
            maps_least=np.inf,
            maps_most=-np.inf,
            floor=[-constraint.tolerance for constraint in true.constraints],
            scale=scale,
            state_bound=state_bound(scale, x, targets),
            tolerance=self.solver.tolerance,
            max_steps=self.solver.max_steps,
            h=1e-3 * self.output_step,
            duration=self.duration,
            stop_on_arrival=design.stop_on_arrival and not design.target_changes,
            event_at=event_at,
            feed_at=(event_at + events.size) * bool(feeds.size),
            feed_width=feeds.shape[1],
            governed=bool(self.pilot),
            outside=bool(self.commands),
            sample_period=loop.sample_period or 1,
            call_hold=loop.sample_period or 0,
            update_period=self.pilot.period if self.pilot else 0,
            delay=self.specification.delay,
            ride_through=design.ride_through,
            safe_command=loop.safe_command,
            allowed=[limit.tolerance for limit in loop.constraints],
            doubts=list(doubts(self.specification).values()),
            **fresh_start(),
        )

    def simulate(self) -> Trajectory:
        machine, updates = self.machine, self.updates
        driver = None
        if isinstance(updates, ProgramUpdates) and not updates.pilot.watcher:
            driver = Driver.of(machine, updates)
        machine.start("run")
        while not machine.stopped:
            if driver:
                driver.go_on(self.log)
            if machine.scalar("service"):
                self._serve()
            elif not machine.stopped and machine.scalar("rows") < ROWS:
                machine.resume(around=others_may_run)  # which can also compile a rare block
            if machine.scalar("rows") >= ROWS:
                self._collect_rows()
            if self.progress:
                self.progress(machine.scalar("t") / self.duration)
        self._collect_rows()
        finished = FinishedRun(self.design, self.solver, machine, updates, self.log, self.began)
        return finished.trajectory(np.concatenate(self.rows))

    def _serve(self) -> None:
        """Do what the simulator has paused for."""
        machine, updates, service = self.machine, self.updates, int(self.machine.scalar("service"))
        machine.set(service=0)
        if self.commands:
            return machine.set(**self.commands(machine.scalar("t"), machine["sensed"]))
        assert updates
        if service in (Service.START, Service.UPDATE):
            return self._run_governor(updates, Request(service))
        if service == Service.LOG:
            status = machine.scalar("call_status")
            self.log.add(machine.scalar("t"), updates.decision(), status, updates.target)
        if machine.scalar("call_keep"):
            updates.keep()

    def _run_governor(self, updates: Updates, request: Request) -> None:
        machine, began = self.machine, time.perf_counter()
        now = sensed_situation(self.design, machine)
        if request == Request.UPDATE:
            now = replace(now, delay=machine.scalar("update_delay"))
        updates.begin(request, now, machine.scalar("call_elapsed"))
        updates.take_from(machine, "sensed")
        fault, answer = updates.finish(), updates.answer()
        if CStatus.NUMERIC_FAULT in (fault, answer.answer_status):
            assert isinstance(updates, ProgramUpdates)
            if request == Request.UPDATE or fault:
                raise ModelError(updates.pilot.why_faulty())
        machine.set(**updates.answer_for(machine.code.layout))
        if request == Request.UPDATE and not np.array_equal(now.r, now.target):
            self.log.seconds.append(time.perf_counter() - began)

    def _collect_rows(self) -> None:
        count, width = int(self.machine.scalar("rows")), self.signals.size
        self.rows.append(self.machine.table[: count * width].reshape(count, width).copy())
        self.machine.set(rows=0)
