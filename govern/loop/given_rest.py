"""A loop's formula for its equilibrium, which may leave some entries out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca

from ..errors import ModelError, suggestion
from .parts import Formula
from .signals import Expression, Signals
from .tracing import Scope, column
from .values import Values


@dataclass(frozen=True, eq=False)
class GivenRest:
    value: ca.Function  # of a Point: the state and then the memory, with 0 where it is not given
    given: tuple[bool, ...]

    @classmethod
    def of(cls, scope: Scope, formula: Formula, state: Signals, memory: Signals) -> "GivenRest":
        """`memory` is the law's own. Any commands that follow it are not given."""
        given, size = list[bool](), state.size + scope.point.z.numel()

        def whole(s: Values) -> list[Expression]:
            entries = _entries(formula(s), state + memory)
            if len(entries) not in (state.size, state.size + memory.size):
                raise ModelError(f"it gives {len(entries)} values, but needs {state.size}.")
            entries += [None] * (size - len(entries))
            given.extend(entry is not None for entry in entries)
            return [0 if entry is None else entry for entry in entries]

        value = scope.trace(whole if callable(formula) else formula, "The equilibrium", None, ["u"])
        return cls(value, tuple(given))


def _entries(value: Any, signals: Signals) -> list[Expression | None]:
    if isinstance(value, Mapping):
        entries: list[Expression | None] = [None] * signals.size
        for name, own in value.items():
            if name not in signals:
                raise ModelError(f"{name} is no state or memory. {suggestion(name, signals.names)}")
            if len(parts := _entries(own, signals)) != signals[name].size:
                raise ModelError(f"{name} needs {signals[name].size} values, not {len(parts)}.")
            entries[signals[name].span] = parts
        return entries
    if isinstance(value, list | tuple):
        return [e for own in value for e in ([None] if own is None else _entries(own, signals))]
    return list(ca.densify(column(value)).nonzeros())
