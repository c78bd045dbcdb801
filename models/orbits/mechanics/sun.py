"""Where the Sun is, seen from the Earth, and the Earth's shadow."""

import math
from datetime import datetime

import casadi as ca

from govern import Expression

_DEGREE = math.pi / 180
_OBLIQUITY = 23.43929111 * _DEGREE


def days_since_j2000(epoch: datetime) -> float:
    return (epoch - datetime(2000, 1, 1, 12)).total_seconds() / 86400


def sun_direction(days: Expression) -> Expression:
    """The unit vector to the Sun in EME2000, at a time in days of TT since J2000.

    This is the Astronomical Almanac's low-precision series, less the precession of the equinox.
    """
    anomaly = (357.528 + 0.9856003 * days) * _DEGREE
    mean = 280.460 + (0.9856474 - 1.397 / 36525) * days
    longitude = (mean + 1.915 * ca.sin(anomaly) + 0.020 * ca.sin(2 * anomaly)) * _DEGREE
    sin = ca.sin(longitude)
    return ca.vertcat(ca.cos(longitude), sin * math.cos(_OBLIQUITY), sin * math.sin(_OBLIQUITY))


def sunlight(position: Expression, sun: Expression, radius: Expression) -> Expression:
    """0 inside the cylinder of shadow, and 1 from a ten-thousandth of the radius outside it.

    The thin ramp lets an integrator cross the edge at any tolerance.
    """
    behind = ca.fmin(ca.dot(position, sun), 0)
    outside = (ca.sumsqr(position) - behind**2) / radius**2 - 1
    return ca.fmin(ca.fmax(outside / 2e-4, 0), 1)
