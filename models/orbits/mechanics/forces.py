"""Accelerations in km/s^2, from an inertial position in km and velocity in km/s."""

import casadi as ca

from govern import Expression

from .bodies import EARTH_J2 as EARTH_J2
from .sun import ASTRONOMICAL_UNIT

EARTH_SPIN = 7.292115e-5  # rad/s
_SOLAR_PRESSURE = 1361 / 299_792_458  # N/m^2 at 1 au, from the IAU's nominal irradiance


def gravity(position: Expression, mu: Expression) -> Expression:
    square = ca.sumsqr(position)
    return -mu / (square * ca.sqrt(square)) * position


def gravity_difference(position: Expression, offset: Expression, mu: Expression) -> Expression:
    """Gravity at position + offset less that at position, with no cancellation."""
    square = ca.sumsqr(position)
    q = ca.dot(offset, offset + 2 * position) / square
    cube = (1 + q) * ca.sqrt(1 + q)  # of the ratio of the radii
    growth = q * (3 + q * (3 + q)) / (1 + cube)  # that cube, less 1
    return mu / (square * ca.sqrt(square) * cube) * (growth * position - offset)


def third_body(position: Expression, body: Expression, mu: Expression) -> Expression:
    """Its pull on the spacecraft, less its pull on the central body."""
    return gravity_difference(-body, position, mu)


def oblateness(
    position: Expression,
    mu: Expression,
    radius: Expression,
    j2: Expression,
    pole: Expression = None,
) -> Expression:
    """The J2 term. The pole is a unit vector, by default along z."""
    pole = ca.DM([0, 0, 1]) if pole is None else pole
    square, north = ca.sumsqr(position), ca.dot(position, pole)
    size = 1.5 * j2 * mu * radius**2 / (square**2 * ca.sqrt(square))
    return size * ((5 * north**2 / square - 1) * position - 2 * north * pole)


def radiation(position: Expression, sun: Expression, lightness: Expression) -> Expression:
    """On a sphere in full sunlight. `lightness` (Cr A/m) is in m^2/kg."""
    strength = 1e-3 * _SOLAR_PRESSURE * ASTRONOMICAL_UNIT**2 * lightness
    return -gravity(position - sun, strength)


def drag(
    position: Expression, velocity: Expression, density: Expression, ballistic: Expression
) -> Expression:
    """In air that turns with the Earth. `density` is in kg/m^3, `ballistic` (Cd A/m) in m^2/kg."""
    wind = velocity - EARTH_SPIN * ca.vertcat(-position[1], position[0], 0)
    return -500 * density * ballistic * ca.norm_2(wind) * wind
