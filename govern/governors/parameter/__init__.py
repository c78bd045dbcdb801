"""The parameter governor, for a fleet of linear members."""

from .fleet import Fleet
from .governor import ParameterGovernor
from .problem import Grid

__all__ = ["Fleet", "Grid", "ParameterGovernor"]
