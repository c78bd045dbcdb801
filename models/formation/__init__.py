"""Spacecraft formations under a scale shift governor, a time shift governor, or both.

Frey, Petersen, Leve, Garone, Kolmanovsky and Girard, "Parameter Governors for Coordinated Control
of n-Spacecraft Formations" (Journal of Guidance, Control, and Dynamics, 2017).
"""

from .design import build, upgrade
from .scenario import Scenario

__all__ = ["Scenario", "build", "upgrade"]
