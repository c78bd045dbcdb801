"""Named quantities with units, laid out in one vector."""

import keyword
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import ModelError, suggestion

Array: TypeAlias = NDArray[np.float64]
Expression: TypeAlias = Any  # a CasADi SX, or numbers that convert to one


@dataclass(frozen=True)
class Signal:
    """One named quantity: `size` entries from `offset` on."""

    name: str
    unit: str
    size: int
    offset: int

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + self.size)

    @property
    def labels(self) -> list[str]:
        return [self.name] if self.size == 1 else [f"{self.name}[{i}]" for i in range(self.size)]


class Signals:
    """Named quantities with units, laid out in order in one vector.

    For example, `Signals(position=("km", 3), mass="kg")` is a vector of four entries. A formula
    reads its parts as `s.position` and `s.mass`. `a + b` joins two sets of signals, and `size` is
    the length of the vector.

    Args:
        **units: For each signal, `name=unit` or `name=(unit, size)`. Use "" for a pure number. A
            unit is a label for figures and files. Only a CSV file's column is converted to it.

    Raises:
        ModelError: A name is not an ASCII identifier, or a size is below 1.
    """

    def __init__(self, /, **units: str | tuple[str, int]) -> None:
        self._signals: dict[str, Signal] = {}
        self.size = 0
        for name, given in units.items():
            require_name(name)
            match given:
                case str(unit):
                    size = 1
                case (str(unit), int(size)) if size >= 1:
                    pass
                case _:
                    raise ModelError(f'Give {name} as "unit" or ("unit", size), not {given!r}.')
            self._signals[name] = Signal(name, unit, size, self.size)
            self.size += size

    def __iter__(self) -> Iterator[Signal]:
        return iter(self._signals.values())

    def __contains__(self, name: object) -> bool:
        return name in self._signals

    def __getitem__(self, name: str) -> Signal:
        if name not in self._signals:
            raise KeyError(f"There is no signal {name}. {suggestion(name, self._signals)}")
        return self._signals[name]

    def __add__(self, other: "Signals") -> "Signals":
        return signals_of((s.name, s.unit, s.size) for s in (*self, *other))

    def __repr__(self) -> str:
        return f"Signals({', '.join(f'{s.name}={(s.unit, s.size)}' for s in self)})"

    @property
    def names(self) -> list[str]:
        """The name of each signal, in order."""
        return list(self._signals)

    @property
    def labels(self) -> list[str]:
        """One label for each entry of the vector."""
        return [label for signal in self for label in signal.labels]

    @property
    def units(self) -> list[str]:
        """One unit for each entry of the vector."""
        return [signal.unit for signal in self for _ in range(signal.size)]

    def pack(
        self, values: ArrayLike | Mapping[str, ArrayLike], what: str, finite: bool = True
    ) -> Array:
        """Check some values of these signals, and lay them out as one vector.

        Args:
            values: All the entries in order, or a dict from each signal's name to its entries.
            what: What the values are, to begin an error message: "The start".
            finite: Whether to refuse NaN and infinity.

        Returns:
            The vector, shape (size,).

        Raises:
            ModelError: A value is missing, surplus or not a number.
        """
        array = finite_array if finite else _numbers
        if type(values) not in (np.ndarray, list) and isinstance(values, Mapping):  # which is slow
            if set(values) != set(self.names):
                raise ModelError(f"{what} needs {self.names}, but has {list(values)}.")
            parts = [array(values[s.name], what).ravel() for s in self]
            for signal, part in zip(self, parts, strict=True):
                if part.size != signal.size:
                    raise ModelError(f"{what} needs {signal.size} values for {signal.name}.")
            return np.concatenate([np.empty(0), *parts])
        vector = array(values, what).ravel()
        if vector.size != self.size:
            raise ModelError(
                f"{what} has {vector.size} values, but needs {self.size}: {', '.join(self.names)}."
            )
        return vector


def signals_of(entries: Iterable[tuple[str, str, int]]) -> Signals:
    """From (name, unit, size) triples, whose names must differ."""
    units: dict[str, tuple[str, int]] = {}
    for name, unit, size in entries:
        if name in units:
            raise ModelError(f"The name {name} is used twice. Rename one of them.")
        units[name] = unit, size
    return Signals(**units)


@dataclass(frozen=True, eq=False)
class Parameter:
    """A number, vector or matrix that can change without compiling again.

    Give it in the `parameters` of a plant, a law or a loop. A plain number will do there too; this
    class adds a unit, and conditions that the loop and its exported code check.

    Args:
        value: A number, a vector of shape (n,), or a matrix of shape (rows, columns).
        unit: The label of its unit.
        positive: Whether every entry must be above 0.
        within: (least, greatest), between which every entry must lie. Both ends are allowed.
        definite: Whether it must be a symmetric, positive definite matrix.
        semidefinite: Whether it must be a symmetric, positive semidefinite matrix.
    """

    value: ArrayLike
    unit: str = ""
    _: KW_ONLY
    positive: bool = False
    within: tuple[float, float] | None = None
    definite: bool = False
    semidefinite: bool = False


def _numbers(values: Any, what: str) -> Array:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{what} must be numbers in a regular shape.") from error


def finite_array(values: Any, what: str) -> Array:
    array = _numbers(values, what)
    few = array.size < 20  # for which Python is quicker, as a Controller's target wants
    if not (all(map(math.isfinite, array.flat)) if few else np.isfinite(array).all()):
        raise ModelError(f"{what} must be finite, but holds NaN or infinity.")
    return array


def require_name(name: str) -> None:
    if not (name.isascii() and name.isidentifier()) or keyword.iskeyword(name) or name[0] == "_":
        raise ModelError(f"{name!r} cannot be a name. Use ASCII letters, digits and underscores.")
