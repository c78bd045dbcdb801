"""State claims about a design, then prove them, test them or find where they fail."""

from .claims import Checkable, Claim, CustomClaim, NumericClaim
from .findings import Budget, Finding, Remedy, Verdict, combine
from .floquet import floquet_multipliers
from .intervals.tape import enclose
from .regions import Region, box, ellipsoid, points
from .remedies import largest_passing

__all__ = [
    "Budget",
    "Checkable",
    "Claim",
    "CustomClaim",
    "Finding",
    "NumericClaim",
    "Region",
    "Remedy",
    "Verdict",
    "box",
    "combine",
    "ellipsoid",
    "enclose",
    "floquet_multipliers",
    "largest_passing",
    "points",
]
