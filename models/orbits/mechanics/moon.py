"""Where the Moon is, seen from the Earth.

These are the largest terms of the ELP-2000/82 series, as in Meeus, Astronomical Algorithms.
"""

import math

import casadi as ca

from govern import Expression

from .sun import from_ecliptic

_DEGREE = math.pi / 180
# Multiples of the elongation, the Sun's and the Moon's mean anomalies and the argument of latitude.
# Then the sine's amplitude in longitude in degrees, and the cosine's in distance in km.
_IN_PLANE = (
    ((0, 0, 1, 0), 6.288774, -20905.355), ((2, 0, -1, 0), 1.274027, -3699.111),
    ((2, 0, 0, 0), 0.658314, -2955.968), ((0, 0, 2, 0), 0.213618, -569.925),
    ((0, 1, 0, 0), -0.185116, 48.888), ((0, 0, 0, 2), -0.114332, -3.149),
    ((2, 0, -2, 0), 0.058793, 246.158), ((2, -1, -1, 0), 0.057066, -152.138),
    ((2, 0, 1, 0), 0.053322, -170.733), ((2, -1, 0, 0), 0.045758, -204.586),
    ((0, 1, -1, 0), -0.040923, -129.620), ((1, 0, 0, 0), -0.034720, 108.743),
    ((0, 1, 1, 0), -0.030383, 104.755), ((2, 0, 0, -2), 0.015327, 10.321),
    ((0, 0, 1, 2), -0.012528, 0.0), ((0, 0, 1, -2), 0.010980, 79.661),
    ((4, 0, -1, 0), 0.010675, -34.782), ((0, 0, 3, 0), 0.010034, -23.210),
    ((4, 0, -2, 0), 0.008548, -21.636), ((2, 1, -1, 0), -0.007888, 24.208),
    ((2, 1, 0, 0), -0.006766, 30.824),
)  # fmt: skip
_LATITUDE = (
    ((0, 0, 0, 1), 5.128122), ((0, 0, 1, 1), 0.280602), ((0, 0, 1, -1), 0.277693),
    ((2, 0, 0, -1), 0.173237), ((2, 0, -1, 1), 0.055413), ((2, 0, -1, -1), 0.046271),
    ((2, 0, 0, 1), 0.032573), ((0, 0, 2, 1), 0.017198), ((2, 0, 1, -1), 0.009266),
    ((0, 0, 2, -1), 0.008822), ((2, -1, 0, -1), 0.008216),
)  # fmt: skip
_ARGUMENTS = (  # in degrees at J2000, and in a century
    (297.8501921, 445267.1114034),
    (357.5291092, 35999.0502909),
    (134.9633964, 477198.8675055),
    (93.2720950, 483202.0175233),
)


def moon_position(days: Expression) -> Expression:
    """In km in EME2000, at a time in days of TT since J2000."""
    T = days / 36525
    arguments = [(first + rate * T) * _DEGREE for first, rate in _ARGUMENTS]

    def angle(multiples: tuple[int, ...]) -> Expression:
        return sum(n * argument for n, argument in zip(multiples, arguments, strict=True) if n)

    longitude = 218.3164477 + (481267.88123421 - 1.39697) * T  # less the precession of the equinox
    longitude += sum(size * ca.sin(angle(n)) for n, size, _ in _IN_PLANE)
    latitude = sum(size * ca.sin(angle(n)) for n, size in _LATITUDE)
    distance = 385000.56 + sum(size * ca.cos(angle(n)) for n, _, size in _IN_PLANE)
    return distance * from_ecliptic(longitude * _DEGREE, latitude * _DEGREE)
