"""The summaries of a batch's cases."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InfeasibleError, InputError
from ..loop.signals import Array
from ..loop.status import Status
from .bulk import Flown
from .design import Design
from .trajectory import Trajectory


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """What `simulate_many` found. Each array has one entry, or row, for each of the n cases.

    Args:
        status: How each run ended, as a `Status` in words, shape (n,). It is "invalid" if the
            case's numbers make no sense, as with gains that make the loop unstable.
        ok: Whether it arrived or completed with no limit broken, shape (n,).
        violated: Whether it broke a limit, shape (n,). A case that was not run broke none.
        messages: Why each case that is not `ok` is not, by its index.
        margins: Each constraint's worst margin in its own unit, shape (n,); NaN if not run.
        metrics: Each metric that is a number, shape (n,); NaN where a case has none.
        final_state: The state at the end, shape (n, states); NaN if not run.
        trajectories: With `keep`, each Trajectory, or None for a case that was refused.
        compiled_s: The seconds spent in compiled code, summed over the workers.
    """

    status: NDArray[np.object_]
    ok: NDArray[np.bool_]
    violated: NDArray[np.bool_]
    messages: dict[int, str]
    margins: dict[str, Array]
    metrics: dict[str, Array]
    final_state: Array
    trajectories: list[Trajectory | None] | None
    compiled_s: float

    def __len__(self) -> int:
        return len(self.status)

    def __repr__(self) -> str:
        counts = ", ".join(
            f"{n} {s}" for s, n in zip(*np.unique(self.status, return_counts=True), strict=True)
        )
        return f"<Batch of {len(self)} cases: {counts}; {self.violated.sum()} broke a limit>"


class Summaries:
    def __init__(self, count: int, design: Design, keep: bool) -> None:
        self.count, self._seconds = count, 0.0
        self._status = np.empty(count, object)
        self._ok, self._violated = np.zeros(count, bool), np.zeros(count, bool)
        self._messages: dict[int, str] = {}
        names = (c.name for c in design.loop.constraints if not c.advisory)
        self._margins = {name: np.full(count, np.nan) for name in names}
        self._metrics: dict[str, Array] = {}
        self._final = np.full((count, design.x0.size), np.nan)
        self._kept: list[Trajectory | None] | None = [None] * count if keep else None

    def refuse(self, k: int, error: InputError) -> None:
        self._status[k] = (
            Status.INFEASIBLE.value if isinstance(error, InfeasibleError) else "invalid"
        )
        self._messages[k] = str(error)

    def add(self, k: int, run: Trajectory) -> None:
        self._status[k], self._ok[k], self._violated[k] = (
            run.status.value,
            run.ok,
            bool(run.violations),
        )
        self._seconds += run.effort["compiled_s"]
        if not self._ok[k]:
            self._messages[k] = run.message
        if self._kept is not None:
            self._kept[k] = run
        if run.status == Status.INFEASIBLE:
            return
        self._final[k] = run.values[-1, 1 : 1 + self._final.shape[1]]
        margins = {name: margin.worst_margin for name, margin in run.constraints.items()}
        numbers = {
            name: np.nan if value is None else value
            for name, value in run.metrics.items()
            if value is None or isinstance(value, int | float | np.number)
        }
        self._fill(k, margins, numbers)

    def add_flown(self, first: int, flown: Flown) -> None:
        """Of the cases from `first` on."""
        cases = first + flown.cases
        self._status[cases], self._ok[cases] = flown.status.value, True
        self._final[cases], self._seconds = flown.final_state, self._seconds + flown.seconds
        self._fill(cases, flown.margins, flown.metrics)

    def _fill(self, cases: Any, margins: Mapping[str, Any], metrics: Mapping[str, Any]) -> None:
        for columns, values in ((self._margins, margins), (self._metrics, metrics)):
            for name, value in values.items():
                if name not in columns:
                    columns[name] = np.full(self.count, np.nan)
                columns[name][cases] = value

    def batch(self) -> Batch:
        messages = dict(sorted(self._messages.items()))
        found = (self._margins, self._metrics, self._final, self._kept, self._seconds)
        return Batch(self._status, self._ok, self._violated, messages, *found)
