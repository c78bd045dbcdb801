"""Low-thrust transfer by a barrier law whose virtual target follows a locally optimal plan.

The law is that of Semeraro, Kolmanovsky and Garone (AAS 23-292), in equinoctial elements.
"""

from .design import build, upgrade
from .scenario import Scenario

__all__ = ["Scenario", "build", "upgrade"]
