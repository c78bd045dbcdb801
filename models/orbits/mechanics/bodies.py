"""The central bodies that can be named, with their constants and poles.

The poles are those of the IAU's 2009 report on rotational elements.
"""

import math
from typing import NamedTuple

import numpy as np

EARTH_MU, EARTH_RADIUS, EARTH_J2 = 398600.4418, 6378.137, 1.08262668e-3


class Constants(NamedTuple):
    mu: float  # km^3/s^2
    radius: float  # km
    j2: float  # for that radius


BODIES = {
    "EARTH": Constants(EARTH_MU, EARTH_RADIUS, EARTH_J2),
    "MOON": Constants(4902.800066, 1737.4, 2.0322e-4 * (1738 / 1737.4) ** 2),
    "MARS": Constants(42828.37, 3396.19, 1.9566e-3 * (3396 / 3396.19) ** 2),
}

# In degrees: an argument at J2000 and its daily rate, then what its sine adds to the right
# ascension, and its cosine to the declination.
_LUNAR_TERMS = np.array([
    (125.045, -0.0529921, -3.8787, 1.5419), (250.089, -0.1059842, -0.1204, 0.0239),
    (260.008, 13.0120009, 0.0700, -0.0278), (176.625, 13.3407154, -0.0172, 0.0068),
    (311.589, 26.4057084, 0.0072, -0.0029), (134.963, 13.0649930, 0.0, 0.0009),
    (15.134, -0.1589763, -0.0052, 0.0008), (25.053, 12.9590088, 0.0043, -0.0009),
])  # fmt: skip


def pole_of(body: str, days: float) -> tuple[float, float]:
    """The right ascension and declination of the north pole of MOON or MARS, in rad."""
    centuries = days / 36525
    if body == "MARS":
        ascension, declination = 317.68143 - 0.1061 * centuries, 52.88650 - 0.0609 * centuries
    else:
        arguments = np.radians(_LUNAR_TERMS[:, 0] + _LUNAR_TERMS[:, 1] * days)
        ascension = 269.9949 + 0.0031 * centuries + _LUNAR_TERMS[:, 2] @ np.sin(arguments)
        declination = 66.5392 + 0.0130 * centuries + _LUNAR_TERMS[:, 3] @ np.cos(arguments)
    return math.radians(ascension), math.radians(declination)
