"""Equatorial frames, and how the Earth's turns. `days` is an epoch in days of TT since J2000."""

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from govern import Array, Expression

from ..epochs import JULIAN_J2000
from .bodies import pole_of

CONVERTED = ("EME2000", "J2000", "ICRF", "GCRF", "MOD", "TOD", "TEME")
SERIES_ERROR = 2e-6  # rad, the most by which `equator_turn` leaves ERFA's equator
_ARCSECOND, _DEGREE = math.pi / 648_000, math.pi / 180
_OBLIQUITY = 23.4393 * _DEGREE
# The largest terms of the 1980 nutation: an argument at J2000 and its daily rate in degrees, then
# the amplitudes in longitude and in obliquity in arcseconds. The rest are below 0.07.
_NUTATION = (
    (125.04452, -0.05295376, -17.1996, 9.2025),
    (200.93298, 1.97129472, -1.3187, 0.5736),
    (76.63286, 26.35279294, -0.2274, 0.0977),
    (250.08904, -0.10590753, 0.2062, -0.0895),
    (357.52772, 0.98560028, 0.1426, 0.0054),
)


def to_eme2000(frame: str, days: float) -> Array:
    """The matrix that takes a vector from one of the CONVERTED frames."""
    if frame in ("EME2000", "J2000"):
        return np.eye(3)
    import erfa

    date = JULIAN_J2000, days
    if frame in ("ICRF", "GCRF"):
        return np.array(erfa.bp00(*date)[0])
    if frame == "MOD":
        return np.array(erfa.pmat76(*date).T)
    true = erfa.pnm80(*date)
    return np.array((erfa.rz(erfa.eqeq94(*date), true) if frame == "TEME" else true).T)


def equator(body: str, days: float) -> Array:
    """The axes of a body's equator as columns in EME2000.

    The Earth's x axis is the true equinox. Another body's is where its equator rises through that
    of EME2000.
    """
    if body == "EARTH":
        return to_eme2000("TOD", days)
    ascension, declination = pole_of(body, days)
    cos, sin = math.cos(ascension), math.sin(ascension)
    pole = [cos * math.cos(declination), sin * math.cos(declination), math.sin(declination)]
    return np.column_stack([[-sin, cos, 0], np.cross(pole, [-sin, cos, 0]), pole])


def equator_turn(days: Expression, t: Expression, order: int = 0) -> Expression:
    """The rotation vector by which the Earth's true equator turns in t seconds, on its own axes.

    With `order` 1 or 2, it is that derivative in time. ERFA cannot run inside an integrator, so
    this series carries ERFA's frame on from the epoch.
    """
    seconds, epoch = ca.SX.sym("t"), ca.SX.sym("days")

    def angles(day: Expression) -> Expression:
        T, longitude, obliquity = day / 36525, 0, 0
        for first, rate, in_longitude, in_obliquity in _NUTATION:
            argument = (first + rate * day) * _DEGREE
            longitude += in_longitude * ca.sin(argument)
            obliquity += in_obliquity * ca.cos(argument)
        return _ARCSECOND * ca.vertcat(
            -obliquity,
            (2004.3109 - 0.42665 * T) * T + longitude * math.sin(_OBLIQUITY),
            -(4612.4362 + 1.39656 * T) * T - longitude * math.cos(_OBLIQUITY),
        )

    turn = angles(epoch + seconds / 86400) - angles(epoch)
    for _ in range(order):
        turn = ca.jacobian(turn, seconds)
    return ca.Function("turn", [epoch, seconds], [turn])(days, t)


def turned(turn: Expression, vector: Expression) -> Expression:
    """A vector after a small rotation."""
    across = ca.cross(turn, vector)
    return vector + (across + ca.cross(turn, across) / 2) / (1 + ca.sumsqr(turn) / 4)


def apparent_acceleration(days: Expression, t: Expression, state: Expression) -> Expression:
    """What the turning of the Earth's equator adds to motion that is described on it."""
    spin, change = (equator_turn(days, t, order) for order in (1, 2))
    return -2 * ca.cross(spin, state[3:]) - ca.cross(change, state[:3])


@dataclass(frozen=True, eq=False)
class Axes:
    """A frame that a run is flown in. Each state is a column in km and km/s."""

    days: float
    at_epoch: Array  # its axes as columns in EME2000
    turning: bool = False  # whether it follows the Earth's true equator

    @property
    def is_eme2000(self) -> bool:
        return np.array_equal(self.at_epoch, np.eye(3))

    def from_eme2000(self, state: Array) -> Array:
        """At the epoch."""
        position, velocity = state.reshape(2, 3) @ self.at_epoch
        if self.turning:
            velocity -= np.cross(equator_turn(self.days, 0, 1).full().ravel(), position)
        return np.concatenate([position, velocity])

    def to_eme2000(self, t: Expression, state: Expression) -> Expression:
        position, velocity = state[:3], state[3:]
        if self.turning:
            velocity = velocity + ca.cross(equator_turn(self.days, t, 1), position)
            position, velocity = (
                turned(equator_turn(self.days, t), v) for v in (position, velocity)
            )
        return ca.vertcat(self.at_epoch @ position, self.at_epoch @ velocity)
