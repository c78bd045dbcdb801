"""Transfer to a circular equatorial orbit by Lyapunov laws in Kustaanheimo-Stiefel coordinates.

Hernandez and Akella, "Finite-Thrust Orbit Transfers to Any Circular-Equatorial Orbit Using
Lyapunov-Based Feedback Control".
"""

from .design import build, upgrade
from .ks import coast, from_ks, to_ks
from .scenario import Scenario

__all__ = ["Scenario", "build", "coast", "from_ks", "to_ks", "upgrade"]
