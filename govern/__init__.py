"""Constrained feedback control with governors."""

from pathlib import Path

_checkout = Path(__file__).resolve().parent.parent
if (_checkout / "pyproject.toml").is_file():
    __path__.append(str(_checkout))  # a wheel holds models/ and studies/ inside the package
