"""Transfer to a moving point on a circular equatorial orbit, under a limit on each axis.

Kellett and Praly, "Nonlinear Control Tools for Low Thrust Orbital Transfer".
"""

from .design import build, upgrade
from .scenario import Scenario

__all__ = ["Scenario", "build", "upgrade"]
