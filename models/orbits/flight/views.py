"""Give a formula an argument in which some values are replaced."""

from typing import Any

import casadi as ca

from govern import Expression, Signals


class View:
    def __init__(self, s: Any, **replaced: Expression) -> None:
        self._s, self._replaced = s, replaced

    def __getattr__(self, name: str) -> Expression:
        return ca.SX(self._replaced[name]) if name in self._replaced else getattr(self._s, name)

    @property
    def __dict__(self) -> dict[str, Expression]:  # type: ignore[override]
        return {**vars(self._s), **self._replaced}


def whole(group: str, signals: Signals, value: Expression) -> dict[str, Expression]:
    """A vector such as x, under its own name and those of its parts."""
    return {group: value} | {signal.name: value[signal.span] for signal in signals}
