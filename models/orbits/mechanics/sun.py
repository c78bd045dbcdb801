"""Where the Sun is, seen from the Earth, and the Earth's shadow."""

import math

import casadi as ca

from govern import Expression

from ..epochs import days_since_j2000 as days_since_j2000

ASTRONOMICAL_UNIT = 149_597_870.7  # km
SUN_MU = 1.32712440041e11  # km^3/s^2
_DEGREE = math.pi / 180
_OBLIQUITY = 23.43929111 * _DEGREE


def from_ecliptic(longitude: Expression, latitude: Expression = 0.0) -> Expression:
    """The unit vector in EME2000."""
    y, z = ca.cos(latitude) * ca.sin(longitude), ca.sin(latitude)
    cos, sin = math.cos(_OBLIQUITY), math.sin(_OBLIQUITY)
    return ca.vertcat(ca.cos(latitude) * ca.cos(longitude), cos * y - sin * z, sin * y + cos * z)


def _anomaly(days: Expression) -> Expression:
    return (357.528 + 0.9856003 * days) * _DEGREE


def sun_direction(days: Expression) -> Expression:
    """The unit vector to the Sun in EME2000, at a time in days of TT since J2000.

    This is the Astronomical Almanac's low-precision series, less the precession of the equinox.
    """
    anomaly = _anomaly(days)
    mean = 280.460 + (0.9856474 - 1.397 / 36525) * days
    longitude = (mean + 1.915 * ca.sin(anomaly) + 0.020 * ca.sin(2 * anomaly)) * _DEGREE
    return from_ecliptic(longitude)


def sun_distance(days: Expression) -> Expression:
    """In km."""
    anomaly = _anomaly(days)
    return ASTRONOMICAL_UNIT * (1.00014 - 0.01671 * ca.cos(anomaly) - 0.00014 * ca.cos(2 * anomaly))


def sunlight(position: Expression, sun: Expression, radius: Expression) -> Expression:
    """0 inside the cylinder of shadow, and 1 from a ten-thousandth of the radius outside it.

    The thin ramp lets an integrator cross the edge at any tolerance.
    """
    behind = ca.fmin(ca.dot(position, sun), 0)
    outside = (ca.sumsqr(position) - behind**2) / radius**2 - 1
    return ca.fmin(ca.fmax(outside / 2e-4, 0), 1)
