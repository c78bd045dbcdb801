"""Run the simulator and the update's Program together in compiled code, by driver.c."""

import ctypes
import time
from functools import cache, lru_cache
from importlib import resources
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..engine import compiler
from ..engine.machine import Code, Machine
from ..loop.signals import Array
from ..runtime.updates import ProgramUpdates, answered_beside, given_beside
from .decisions import DecisionLog
from .progress import Advance
from .turns import others_may_run

_LOGGED_AT_A_TIME = 1024
_MOST_BLOCKS = 2_000_000  # between two pauses; a longer slice is left to Python, which hears Ctrl-C
# The simulator's variables, and those of the update's Program that they are copied to and from.
_GIVEN = {"update_delay": "delay", "call_elapsed": "elapsed"}
_GIVEN |= {name: name for name in ("t", "z", "r", "target", "p")}
_ANSWERED = {"status": "answer_status", "keep": "answer_keep", "r": "answer_r"}


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class _Machine(ctypes.Structure):
    """This and the next two are the structs of driver.c."""

    _fields_ = [
        *_fields(ctypes.c_void_p, "run late memory work table"),
        *_fields(ctypes.c_long, "table_size size"),
    ]


class _Copies(ctypes.Structure):
    _fields_ = [*_fields(ctypes.c_void_p, "places"), *_fields(ctypes.c_long, "count")]


class _Driver(ctypes.Structure):
    _fields_ = [
        *_fields(_Machine, "simulator update"),
        *_fields(_Copies, "given answered logged_by_simulator logged_by_update"),
        *_fields(
            ctypes.c_long, "service keep rows run_block asking fault start_block update_block"
        ),
        *_fields(ctypes.c_long, "most_pauses most_blocks"),
        *_fields(ctypes.c_void_p, "fresh kept"),
        *_fields(ctypes.c_double, "seconds"),
        *_fields(ctypes.c_void_p, "log"),
        *_fields(ctypes.c_long, "width capacity logged"),
        *_fields(ctypes.c_void_p, "simulators updates summaries"),
        *_fields(ctypes.c_long, "cases next_case records"),
    ]


@cache
def _drive() -> Any:
    source = resources.files(__package__).joinpath("driver.c").read_text(encoding="utf-8")
    library = compiler.load(source, "drive")
    return library and library.drive


def _described(machine: Machine) -> _Machine:
    return _Machine(*machine.code.addresses, *machine.arguments, machine.code.program.size)


@lru_cache(128)
def _layout(
    simulator: Code, update: Code, record: tuple[tuple[str, str], ...]
) -> tuple[list[NDArray[Any]], dict[str, slice]]:
    """The places of each of the driver's Copies, and the columns of its log."""
    ours, theirs = simulator.program.span, update.program.span

    def pairs(spans: list[tuple[slice, slice]]) -> NDArray[Any]:
        ranges = ([range(s.start, s.stop) for s in both] for both in spans)
        return np.array([p for both in ranges for p in zip(*both, strict=False)], ctypes.c_long)

    sources = [("t", ours("t")), ("outcome", theirs("outcome"))]
    sources += [(name, theirs(variable)) for name, variable in record]
    sources += (
        [("plan", theirs("plan_ahead"))] if "kept_plan_left" in simulator.program.spans else []
    )
    sources += [("reference", theirs("r")), ("target", theirs("asked"))]
    sources += [("before", theirs("snapshot_r")), ("status", ours("call_status"))]
    ends = np.cumsum([1, *(span.stop - span.start for _, span in sources)]).tolist()
    columns = {name: slice(*ends[k : k + 2]) for k, (name, _) in enumerate(sources)}
    state = "estimate" if "estimate" in simulator.program.spans else "sensed"
    beside = given_beside(simulator.program, update.program, "sensed")
    copies = [
        pairs([(ours(a), theirs(b)) for a, b in (*_GIVEN.items(), (state, "x"), *beside.items())]),
        pairs(
            [
                (theirs(a), ours(b))
                for a, b in (_ANSWERED | answered_beside(simulator.program)).items()
            ]
        ),
        *(
            pairs([(span, columns[n]) for n, span in sources if (n in ("t", "status")) == own])
            for own in (True, False)
        ),
    ]
    return copies, columns


class Driver:
    """Make it with `of`."""

    def __init__(self, simulator: Machine, updates: ProgramUpdates | None) -> None:
        self._simulator, self._updates, program = simulator, updates, simulator.code.program
        self._driver = driver = _Driver(
            simulator=_described(simulator),
            service=program.span("service").start,
            keep=program.span("call_keep").start,
            rows=program.span("rows").start,
            run_block=program.number("run"),
            capacity=_LOGGED_AT_A_TIME,
        )
        if not updates:
            return
        routine, machine = updates.pilot.routine, updates.pilot.machine
        program, work = routine.code.program, routine.work
        self._copies, self._columns = _layout(
            simulator.code, routine.code, tuple(routine.record.items())
        )
        copies = (_Copies(places.ctypes.data, len(places)) for places in self._copies)
        driver.given, driver.answered, driver.logged_by_simulator, driver.logged_by_update = copies
        driver.update, driver.kept = _described(machine), updates.memory.ctypes.data
        driver.asking, driver.fault = (program.span(name).start for name in ("asking", "fault"))
        driver.start_block, driver.update_block = map(program.number, ("start", "update"))
        driver.most_pauses = max(work.predictions, work.start_predictions) + 1
        driver.most_blocks = min(work.slice_blocks, _MOST_BLOCKS)
        driver.width, driver.records = self._columns["status"].stop, len(routine.record)
        self._log = np.empty((_LOGGED_AT_A_TIME, driver.width))
        driver.log = self._log.ctypes.data

    @classmethod
    def of(cls, simulator: Machine, updates: ProgramUpdates | None) -> "Driver | None":
        """None if there is no C compiler, or something has no C form."""
        compiled = simulator.compiled and (not updates or updates.pilot.machine.compiled)
        return cls(simulator, updates) if compiled and _drive() else None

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
        driver.simulators, driver.updates = simulators.ctypes.data, updates.ctypes.data
        driver.summaries, driver.cases, driver.next_case = summaries.ctypes.data, len(summaries), 0
        while driver.next_case < driver.cases:
            progress(driver.next_case / driver.cases)
            self._call()
        return summaries

    def _call(self) -> None:
        with others_may_run():
            began = time.perf_counter()
            _drive()(ctypes.byref(self._driver))
            self._simulator.seconds += time.perf_counter() - began
