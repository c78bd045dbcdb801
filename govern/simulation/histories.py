"""Values that are known as functions of time: a moving target, or a measured parameter."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, ModelError
from ..inputs.reading import read_file
from ..inputs.table import Table, read_table
from ..loop.closed_loop import ClosedLoop
from ..loop.parts import Formula
from ..loop.signals import Array, Signals, finite_array

Course: TypeAlias = Formula | ArrayLike | str | os.PathLike[str]
History: TypeAlias = Callable[[Array], Array]  # from some times to a row of values for each


@dataclass(eq=False)
class _File:
    """A CSV file as it was when a design was made, and the tables that were read from it."""

    name: str
    data: bytes
    tables: dict[str, Table] = field(default_factory=dict)

    def table(self, signals: Signals, duration: float) -> Table:
        if (key := repr(signals)) not in self.tables:
            try:
                self.tables[key] = read_table(self.data, signals, duration)
            except InputError as error:
                raise InputError(f"{self.name}: {error}") from error
        return self.tables[key]


class _ReadName(str):
    file: _File


if TYPE_CHECKING:
    _LocalPath = Path
else:
    _LocalPath = type(Path())  # before Python 3.12, Path itself takes no subclass


class _ReadPath(_LocalPath):
    file: _File

    def __reduce__(self) -> tuple[Any, ...]:
        return _ReadPath, (str(self),), {"file": self.file} if hasattr(self, "file") else None


def read_once(given: Any) -> Any:
    """A path becomes an equal one that holds its file, so no copy of a design reads it again."""
    if not isinstance(given, str | os.PathLike) or hasattr(given, "file"):
        return given
    path = _ReadName(given) if isinstance(given, str) else _ReadPath(given)
    try:
        path.file = _File(str(path), read_file(given))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return path


def table_warnings(given: Any, signals: Signals, duration: float, what: str) -> list[str]:
    """Of a table or a file: how it was read, where that was in doubt, and if it is never used."""
    if callable(given):
        return []
    rows, warnings = _table(given, signals, duration, what)
    if len(rows) > 1 and rows[0, 0] >= duration:
        late = f"Its first row is at {rows[0, 0]:g} s, after the end of the run, so it never moves."
        warnings = [*warnings, f"{late} Count its times from the start, and state their unit."]
    return [f"{given if hasattr(given, 'file') else what}: {warning}" for warning in warnings]


def corners_of(given: Any, signals: Signals, duration: float) -> Array:
    """The times of a table's rows. A formula has none."""
    return np.empty(0) if callable(given) else _table(given, signals, duration, "").rows[:, 0]


def _table(given: Any, signals: Signals, duration: float, what: str) -> Table:
    if hasattr(given, "file"):
        table: Table = given.file.table(signals, duration)
        return table
    return Table(finite_array(given, what), [])


def changes_with_time(given: object, size: int) -> bool:
    """Whether a target is a formula, a file or a table, and not one vector of this size."""
    if callable(given) or isinstance(given, str | os.PathLike):
        return True
    if isinstance(given, Mapping):
        return False
    shape = finite_array(given, "The target").shape
    return len(shape) == 2 and shape[0] * shape[1] != size


def history_of(
    given: Course, loop: ClosedLoop, signals: Signals, duration: float, what: str
) -> History:
    """A path must have passed through `read_once`."""
    if callable(given):
        return _of_formula(given, loop, signals.size, what)
    table = _table(given, signals, duration, what).rows
    if table.ndim != 2 or table.shape[1] != 1 + signals.size or not len(table):
        raise ModelError(
            f"{what} has the shape {table.shape}. As a table it needs rows of the time and then "
            f"{', '.join(signals.labels)}."
        )
    if np.any(np.diff(table[:, 0]) < 0):
        raise InputError(f"{what} needs its rows in the order of their times.")
    known, *columns = table.T.copy()  # contiguous, or NumPy copies each column at every call
    # A time that rounding has left just short of a jump is after it.
    return lambda times: np.column_stack(
        [np.interp(times * (1 + 1e-14), known, column) for column in columns]
    )


def _of_formula(formula: Formula, loop: ClosedLoop, size: int, what: str) -> History:
    traced, t = loop.trace(formula, what, size, ["x", "z", "r", "u", "target"]), ca.SX.sym("t")
    function = ca.Function("history", [t], [traced(*loop.point()._replace(t=t))])

    def history(times: Array) -> Array:
        values = np.array(function(times[None]).full().T)
        for row in np.flatnonzero(~np.isfinite(values).all(axis=1))[:1]:
            raise ModelError(f"{what} is not a finite number at {times[row]:g} s.")
        return values

    return history
