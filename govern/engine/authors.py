"""Tell apart any two versions of the code that writes a Program, on disk or as it was loaded.

What the cache keeps of a Program must never serve another version, not even a patched one.
"""

import sys
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from types import FunctionType

import casadi as ca
import numpy as np

from ..loop.structure import PROCESS
from .library_cache import digest

_WRITERS = tuple(f"govern.{p}." for p in ("loop", "engine", "governors", "runtime", "simulation"))
_LIBRARIES = {*sys.stdlib_module_names, "casadi", "numpy", "platformdirs"}


def _on_disk() -> bytes:
    files = sorted(Path(__file__).parent.parent.rglob("*.py"))
    versions = f"{ca.__version__} {ca.CasadiMeta.git_revision()} {np.__version__}"
    return digest(b"\0".join([versions.encode(), *map(Path.read_bytes, files)])).encode()


_ON_DISK = _on_disk()  # at import, since an upgrade may replace the files later


def loaded_writers() -> list[str]:
    return sorted(name for name in list(sys.modules) if name.startswith(_WRITERS))


def version_of(modules: Iterable[str]) -> str:
    """Of govern's files, and of what these modules now hold."""
    held = (_members(sys.modules[name], name) for name in modules)
    return digest(_ON_DISK + "\n".join(held).encode(errors="replace"))


def _members(owner: object, module: str) -> str:
    members = list(vars(owner).items())
    # Python and pickle keep notes of their own under such names.
    named = ((k, v) for k, v in members if not k.startswith("__") or isinstance(v, FunctionType))
    return module + "".join(f" {name}={_described(value, module)}" for name, value in named)


def _described(value: object, module: str) -> str:
    if isinstance(value, FunctionType):
        home = str(value.__globals__.get("__name__"))
        known = home.startswith((*_WRITERS, "govern.errors", "govern.inputs", "namedtuple_"))
        if known or home.partition(".")[0] in _LIBRARIES:
            return f"{home}:{value.__code__.co_firstlineno}"
        return PROCESS.hex
    if isinstance(value, type):
        own = value.__module__ == module
        return _members(value, "") if own else f"{value.__module__}.{value.__qualname__}"
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    if isinstance(value, tuple | dict):
        entries = value.values() if isinstance(value, dict) else value
        return ",".join(_described(entry, "") for entry in entries)
    if isinstance(value, property | cached_property | classmethod | staticmethod):
        inner = (getattr(value, name, None) for name in ("fget", "func", "__func__"))
        return _described(next(filter(None, inner)), "")
    return type(value).__name__
