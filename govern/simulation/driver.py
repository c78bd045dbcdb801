"""Run the simulator and the update's Program together in compiled code, by driver.c."""

import ctypes
import time
from functools import lru_cache
from typing import Any

import numpy as np

from ..engine.binding import CMachine, Copies, CUpdates, fields, library
from ..engine.code import Code
from ..engine.machine import Machine
from ..loop.signals import Array
from ..runtime.updates import ProgramUpdates
from .decisions import DecisionLog
from .progress import Advance
from .turns import others_may_run

_LOGGED_AT_A_TIME = 1024


class _Driver(ctypes.Structure):
    """That of driver.c."""

    _fields_ = [
        ("simulator", CMachine),
        ("updates", CUpdates),
        *fields(Copies, "logged_by_simulator logged_by_update"),
        *fields(ctypes.c_long, "service keep rows run_block"),
        ("fresh", ctypes.c_void_p),
        ("seconds", ctypes.c_double),
        ("log", ctypes.c_void_p),
        *fields(ctypes.c_long, "width capacity logged"),
        *fields(ctypes.c_void_p, "simulators update_memories summaries"),
        *fields(ctypes.c_long, "cases next_case records"),
    ]


def _library() -> Any:
    return library(__package__, "driver.c", "drive")


@lru_cache(128)
def _layout(
    simulator: Code, update: Code, record: tuple[tuple[str, str], ...]
) -> tuple[list[Copies], dict[str, slice]]:
    """What the log takes from the simulator and from the update, and its columns."""
    ours, theirs = simulator.layout.span, update.layout.span
    sources = [("t", ours("t")), ("outcome", theirs("outcome"))]
    sources += [(name, theirs(variable)) for name, variable in record]
    sources += (
        [("plan", theirs("plan_ahead"))] if "kept_plan_left" in simulator.layout.spans else []
    )
    sources += [("reference", theirs("r")), ("target", theirs("asked"))]
    sources += [("before", theirs("snapshot_r")), ("status", ours("call_status"))]
    ends = np.cumsum([1, *(span.stop - span.start for _, span in sources)]).tolist()
    columns = {name: slice(*ends[k : k + 2]) for k, (name, _) in enumerate(sources)}
    copies = [
        Copies.of((span, columns[n]) for n, span in sources if (n in ("t", "status")) == own)
        for own in (True, False)
    ]
    return copies, columns


class Driver:
    """Make it with `of`."""

    def __init__(self, simulator: Machine, updates: ProgramUpdates | None) -> None:
        self._simulator, self._updates, program = simulator, updates, simulator.code.layout
        self._driver = driver = _Driver(
            simulator=CMachine.of(simulator),
            service=program.span("service").start,
            keep=program.span("call_keep").start,
            rows=program.span("rows").start,
            run_block=program.number("run"),
            capacity=_LOGGED_AT_A_TIME,
        )
        if not updates:
            return
        routine, state = (
            updates.pilot.routine,
            "estimate" if "estimate" in program.spans else "sensed",
        )
        driver.updates = updates.bound_to(program, state, "sensed")
        logged, self._columns = _layout(simulator.code, routine.code, tuple(routine.record.items()))
        driver.logged_by_simulator, driver.logged_by_update = logged
        driver.width, driver.records = self._columns["status"].stop, len(routine.record)
        self._log = np.empty((_LOGGED_AT_A_TIME, driver.width))
        driver.log = self._log.ctypes.data

    @classmethod
    def of(cls, simulator: Machine, updates: ProgramUpdates | None) -> "Driver | None":
        """None if there is no C compiler, or something has no C form."""
        compiled = simulator.compiled and (not updates or updates.pilot.machine.compiled)
        return cls(simulator, updates) if compiled and _library() else None

    def go_on(self, log: DecisionLog) -> None:
        """For a tenth of a second at most, or until Python is needed."""
        updates, self._driver.logged = self._updates, 0
        if not (self._simulator.compiled and updates and updates.pilot.machine.compiled):
            return  # a rare block has failed to compile
        self._call()
        if not self._driver.logged:
            return
        rows = self._log[: self._driver.logged].copy()
        columns = {name: rows[:, span] for name, span in self._columns.items()}
        busy = (columns.pop("before") != columns["target"]).any(axis=1)
        vectors = ("reference", "target", *["plan"] * bool(updates.pilot.routine.prediction.plan))
        ordered = {name: columns[name] for name in ("t", "outcome", "reference")} | columns
        log.extend({name: c if name in vectors else c[:, 0] for name, c in ordered.items()})
        log.seconds += rows[busy & (rows[:, 0] > 0), 0].tolist()

    def run_cases(self, simulators: Array, updates: Array, progress: Advance) -> Array:
        """Run whole cases in these memories, a row each. Return the summaries of driver.c."""
        driver = self._driver
        summaries = np.zeros((len(simulators), 2 + driver.records))
        driver.simulators, driver.update_memories = simulators.ctypes.data, updates.ctypes.data
        driver.summaries, driver.cases, driver.next_case = summaries.ctypes.data, len(summaries), 0
        while driver.next_case < driver.cases:
            progress(driver.next_case / driver.cases)
            self._call()
        return summaries

    def _call(self) -> None:
        with others_may_run():
            began = time.perf_counter()
            _library().drive(ctypes.byref(self._driver))
            self._simulator.seconds += time.perf_counter() - began
