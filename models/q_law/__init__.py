"""Low-thrust transfer to any subset of an orbit's elements by the Q-law, in equinoctial elements.

Petropoulos, "Low-Thrust Orbit Transfers Using Candidate Lyapunov Functions with a Mechanism for
Coasting".
"""

from .design import build, upgrade
from .scenario import Scenario

__all__ = ["Scenario", "build", "upgrade"]
