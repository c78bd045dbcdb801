"""Orbit transfer by a Lyapunov law with barriers, under a convergence governor.

Semeraro, Kolmanovsky and Garone, "On Constrained Feedback Control of Spacecraft Orbital Transfer
Maneuvers" (AAS 23-292).
"""

from .design import build, upgrade
from .scenario import Scenario

__all__ = ["Scenario", "build", "upgrade"]
