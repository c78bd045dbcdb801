"""Constrained feedback control with governors: design studies, verification and embedded C."""

import re as _re
from importlib import import_module as _import_module
from pathlib import Path as _Path

from . import loop as _loop  # noqa: F401  (its hooks must be in place before any formula is written)
from .loop.signatures import with_plain_signature as _plainly

_here = _Path(__file__).resolve().parent
_stub = (_here / "__init__.pyi").read_text(encoding="utf-8")
_HOMES = {name: home for home, name in _re.findall(r"(?m)^from (\S+) import (\w+)", _stub)}
__all__ = sorted(_HOMES)

if (_here.parent / "pyproject.toml").is_file():
    __path__.append(str(_here.parent))  # a wheel holds models/ and studies/ inside the package


def __getattr__(name: str) -> object:
    """So that a command waits only for the modules that it uses."""
    if name in _HOMES:
        globals()[name] = _plainly(getattr(_import_module(_HOMES[name], __name__), name))
    elif name == "__version__":
        return _import_module(".output.results", __name__).versions()["govern-toolkit"]
    elif name in ("verify", "errors"):
        _import_module(f".{name}", __name__)
    elif name.isalpha() and (_here / name).is_dir():  # as in govern.laws.one_step
        for home in (*_HOMES.values(), f".{name}"):
            _import_module(home, __name__)
    if name not in globals():
        raise AttributeError(f"module 'govern' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})
