"""Simulate many cases of one Design in one call, on all cores."""

import math
import os
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..loop.requirements import requirements
from ..loop.signals import Array, Signals, finite_array
from .batch_results import Batch, Summaries
from .bulk import Bulk
from .cases import Cases
from .design import Design
from .progress import Advance, Progress, reporting
from .simulator import simulate
from .turns import others_may_run, own_turn

_MOST_CASES, _MOST_WORKERS = 10_000_000, 1024
_SLICE_SECONDS, _MOST_IN_SLICE = 0.5, 256  # of cases that are run in bulk


def simulate_many(
    design: Design,
    *,
    starts: ArrayLike | None = None,
    targets: ArrayLike | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    plants: Sequence[int] | None = None,
    keep: bool = False,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Batch:
    """Simulate n cases of one design. Each gives the same numbers as it does alone.

    Case k takes row k of each array that is given, and all else from the design.

    Args:
        design: The design to vary.
        starts: The starting states, shape (n, states).
        targets: The targets, shape (n, references); or (n,) if there is one reference.
        parameters: Values of the loop's parameters by name, each with a first axis of length n.
            The plant, the law and the governor all see them.
        plants: Seeds of plants inside the design's uncertainty, as `Design.on_plant` takes them,
            such as `range(1000)`.
        keep: Whether to keep each Trajectory, and not only its summary.
        workers: The number of threads; by default one for each core.
        progress: True for a bar, or a function that is told the fraction that is done.

    Returns:
        The summaries. A case that cannot start is "infeasible" or "invalid" there.

    Raises:
        InputError: An array has the wrong shape or length, or a value is out of its range.
    """
    if not isinstance(design, Design):
        raise InputError("simulate_many takes a Design, such as govern.load_study(name).design.")
    if not (workers is None or (isinstance(workers, int) and 1 <= workers <= _MOST_WORKERS)):
        raise InputError(f"Give workers as a whole number from 1 to {_MOST_WORKERS}.")
    with own_turn():
        cases, loop = Cases(design, on_plants=plants is not None), design.loop
    given: dict[str, Any] = {}
    if starts is not None:
        cases.require_free_start()
        given["start"] = _rows(starts, loop.plant.state, "starts")
    if targets is not None:
        given["target"] = _rows(targets, loop.law.reference, "targets")
    if plants is not None:
        given["plant"] = _seeds(plants)
    values = {name: _values(design, name, rows) for name, rows in (parameters or {}).items()}
    if values:
        cases.require_free_parameters()
    summaries = Summaries(_count({**given, **values}), design, keep)
    with reporting(progress, "Simulating") as tell:
        _Workers(cases, given, values, summaries, in_bulk=not keep).run(workers or _cores(), tell)
    return summaries.batch()


def _rows(given: ArrayLike, signals: Signals, what: str) -> Array:
    rows = finite_array(given, f"The {what}")
    rows = rows[:, None] if rows.ndim == 1 and signals.size == 1 else rows
    if rows.ndim != 2 or rows.shape[1] != signals.size:
        raise InputError(
            f"The {what} have the shape {rows.shape}, but need a row of {signals.size} for each "
            f"case: {', '.join(signals.names)}."
        )
    return rows


def _seeds(given: Sequence[int]) -> NDArray[np.int64]:
    seeds = np.asarray(given)
    if seeds.ndim != 1 or seeds.dtype.kind not in "iu" or np.any(seeds < 0):
        raise InputError("Give plants as seeds, whole numbers of at least 0, such as range(1000).")
    return seeds


def _values(design: Design, name: str, given: ArrayLike) -> Array:
    design.loop.places_of(name, "The varied")
    if name in design.measured:
        raise InputError(f"{name} is measured during the run, so its own value is never used.")
    parameter, rows = design.loop.all_parameters[name], finite_array(given, f"The values of {name}")
    if not rows.ndim or rows.shape[1:] != np.shape(parameter.value):
        wanted = ", ".join(map(str, ("cases", *np.shape(parameter.value))))
        raise InputError(f"The values of {name} have the shape {rows.shape}, but need ({wanted}).")
    by_case = parameter.definite or parameter.semidefinite or not rows.size
    for value in rows if by_case else [np.array([rows.min(), rows.max()])]:
        for text, met in requirements(parameter, value):
            if not float(met):
                raise InputError(f"Every value of {name} must be {text}.")
    return rows


def _count(arrays: Mapping[str, Array]) -> int:
    if not arrays:
        raise InputError("Nothing to vary. Give starts, targets, parameters or plants.")
    if len(counts := {len(rows) for rows in arrays.values()}) > 1:
        found = ", ".join(f"{len(rows)} of {name}" for name, rows in arrays.items())
        raise InputError(f"Each array needs one row for each case, but there are {found}.")
    if not 1 <= (count := counts.pop()) <= _MOST_CASES:
        raise InputError(f"A batch has 1 to {_MOST_CASES:,} cases, not {count:,}.")
    return count


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, _MOST_WORKERS)


class _Workers:
    """Threads that each take the next cases, until there are none."""

    def __init__(
        self,
        cases: Cases,
        given: Mapping[str, Any],
        values: Mapping[str, Array],
        summaries: Summaries,
        in_bulk: bool,
    ) -> None:
        self._cases, self._given, self._values, self._summaries = cases, given, values, summaries
        self._in_bulk, self._taken, self._done, self._halt = in_bulk, 0, 0, threading.Event()

    def run(self, workers: int, tell: Advance) -> None:
        self._workers = workers = min(workers, self._summaries.count)
        with others_may_run(), ThreadPoolExecutor(workers) as pool:
            futures, running = [pool.submit(self._work) for _ in range(workers)], True
            try:
                while running:
                    running = bool(wait(futures, 0.2).not_done)
                    tell(self._done / self._summaries.count)
            finally:
                self._halt.set()  # as after Ctrl-C
        for future in futures:
            future.result()

    def _work(self) -> None:
        try:
            with own_turn():
                bulk, size = self._bulk(), 4
                while left := self._summaries.count - self._taken:
                    first, began = self._taken, time.perf_counter()
                    self._taken += min(size, math.ceil(left / self._workers)) if bulk else 1
                    if not self._fly(range(first, self._taken), bulk):
                        bulk = None
                    quick = time.perf_counter() - began < _SLICE_SECONDS / 2
                    size = min(size * (1 + quick), _MOST_IN_SLICE)
        except BaseException as error:
            if not (self._halt.is_set() and isinstance(error, CancelledError)):
                self._halt.set()
                raise

    def _stop_if_halted(self, fraction: float = 0.0) -> None:
        """The progress function of every run, since only the main thread hears Ctrl-C."""
        if self._halt.is_set():
            raise CancelledError

    def _bulk(self) -> Bulk | None:
        try:
            bulk = Bulk(self._cases.design) if self._in_bulk else None
        except InputError:  # the cases may have better numbers than the design itself
            return None
        return bulk if bulk and bulk.suits(set(self._values)) else None

    def _fly(self, numbers: range, bulk: Bulk | None) -> bool:
        """Return whether running in bulk still pays. A case that it leaves is run twice."""
        left = set(numbers)
        if bulk:
            flown = bulk.fly(
                *self._arrays(slice(numbers.start, numbers.stop)), self._stop_if_halted
            )
            self._summaries.add_flown(numbers.start, flown)
            left -= set((numbers.start + flown.cases).tolist())
            self._done += len(flown.cases)
        for k in sorted(left):
            self._stop_if_halted()
            own = {name: rows[k] for name, rows in self._given.items()}
            try:
                design = self._cases.case(values={n: v[k] for n, v in self._values.items()}, **own)
                self._summaries.add(k, simulate(design, self._stop_if_halted))
            except InputError as error:
                self._summaries.refuse(k, error)
            self._done += 1
        return len(left) < len(numbers)

    def _arrays(self, chosen: slice) -> tuple[Array, Array, Array]:
        """The starts, targets and parameters of some cases."""
        design, count = self._cases.design, chosen.stop - chosen.start
        own = {"start": design.x0, "target": design.targets[0][1], "p": design.loop.p}
        starts, targets, p = (
            self._given[name][chosen] if name in self._given else np.tile(value, (count, 1))
            for name, value in own.items()
        )
        for name, rows in self._values.items():
            p[:, design.loop.places_of(name, "")] = rows[chosen].reshape(count, -1)
        return starts, targets, p
