"""Work that depends on a loop's structure alone is done once, however its numbers differ.

Two formulas have the same structure if their CasADi Functions have the same fingerprint.
"""

import hashlib
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import fields, is_dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import casadi as ca

_P = ParamSpec("_P")
_T = TypeVar("_T")
# The code of any other class may differ in the next process, under the same name.
_OWN_MODULES = tuple(f"govern.{part}." for part in ("loop", "engine", "governors", "runtime"))
PROCESS = uuid.uuid4()


class Recent:
    """The results that were asked for most recently."""

    def __init__(self, most: int) -> None:
        self._most, self._kept = most, OrderedDict[Hashable, Any]()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Recent, (self._most,)

    def get(self, key: Hashable, make: Callable[[], _T]) -> _T:
        with self._lock:
            if key in self._kept:
                self._kept.move_to_end(key)
                known: _T = self._kept[key]
                return known
        made = make()
        with self._lock:
            self._kept[key] = made
            if len(self._kept) > self._most:
                self._kept.popitem(last=False)
        return made


def per_structure(build: Callable[_P, _T]) -> Callable[_P, _T]:
    """Call a function once for each structure of its arguments.

    They must be all that it reads: Functions, plain values, and frozen dataclasses or tuples of
    those. It must not read a field that has `compare=False`. Its result is shared, so it must never
    be changed.
    """
    recent = Recent(64)

    @wraps(build)
    def cached(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        key = fingerprint((args, tuple(sorted(kwargs.items()))))
        return recent.get(key, lambda: build(*args, **kwargs))

    return cached


def fingerprint(value: object) -> str:
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    if isinstance(value, tuple):
        return f"({','.join(map(fingerprint, value))})"
    # Kept on the object, which never changes: serialising costs more than a short run.
    if "fingerprint" not in (known := vars(value)):
        known["fingerprint"] = hashlib.sha256(_contents(value).encode()).hexdigest()
    return str(known["fingerprint"])


def _contents(value: object) -> str:
    if is_dataclass(value):
        parts = tuple(getattr(value, field.name) for field in fields(value) if field.compare)
        kind = type(value)
        own = kind.__module__.startswith(_OWN_MODULES) and "<locals>" not in kind.__qualname__
        return f"{kind.__module__}.{kind.__qualname__}{'' if own else PROCESS}{fingerprint(parts)}"
    assert isinstance(value, ca.Function), f"cannot key on {type(value)}"
    try:
        return str(value.serialize())
    except RuntimeError:  # a Python Callback cannot be serialised, so it equals only itself
        return uuid.uuid4().hex
