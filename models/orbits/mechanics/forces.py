"""Accelerations in km/s^2, from an inertial position in km and velocity in km/s."""

import casadi as ca

from govern import Expression

EARTH_J2 = 1.08262668e-3
EARTH_SPIN = 7.292115e-5  # rad/s


def gravity(position: Expression, mu: Expression) -> Expression:
    square = ca.sumsqr(position)
    return -mu / (square * ca.sqrt(square)) * position


def oblateness(
    position: Expression, mu: Expression, radius: Expression, j2: Expression
) -> Expression:
    """The J2 term, for a pole along the inertial z axis."""
    square = ca.sumsqr(position)
    tilt = 5 * position[2] ** 2 / square
    size = 1.5 * j2 * mu * radius**2 / (square**2 * ca.sqrt(square))
    return size * position * ca.vertcat(tilt - 1, tilt - 1, tilt - 3)


def drag(
    position: Expression, velocity: Expression, density: Expression, ballistic: Expression
) -> Expression:
    """In air that turns with the Earth. `density` is in kg/m^3, `ballistic` (Cd A/m) in m^2/kg."""
    wind = velocity - EARTH_SPIN * ca.vertcat(-position[1], position[0], 0)
    return -500 * density * ballistic * ca.norm_2(wind) * wind
