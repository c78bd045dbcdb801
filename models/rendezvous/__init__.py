"""Rendezvous on an elliptic orbit by forward-integrating Riccati feedback.

Weiss, Kolmanovsky, Baldwin, Erwin and Bernstein, "Forward-Integration Riccati-Based Feedback
Control for Spacecraft Rendezvous Maneuvers on Elliptic Orbits".
"""

from .design import build, upgrade
from .scenario import Scenario

__all__ = ["Scenario", "build", "upgrade"]
