"""Flight dynamics written apart from the models, to judge their ephemerides by."""

import re
from datetime import datetime

import erfa
import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import govern

MU, RADIUS, J2 = 398600.4418, 6378.137, 1.08262668e-3


def study(model, **tables):
    """A scenario with no key but these."""
    bundled = govern.load_study(model)
    return govern.Study(model, model, bundled.model, {"model": model}).changed(tables)


def flown(source, settings=()):
    """The result, and its ephemerides' text by name."""
    source = govern.load_study(source, settings)
    result = govern.run(source)
    return result, source.design.files(result.trajectory)


def states(text):
    """The days of TT since J2000, and the rows, of an OEM."""
    assert set(re.findall(r"(?:REF_FRAME|TIME_SYSTEM) = (\w+)", text)) == {"EME2000", "TT"}
    lines = [line.split() for line in text.splitlines() if line[:1].isdigit()]
    since = [datetime.fromisoformat(line[0]) - datetime(2000, 1, 1, 12) for line in lines]
    days = np.array([span.total_seconds() for span in since]) / 86400
    return days, np.array([line[1:] for line in lines], dtype=float)


def of_date(days, state):
    return np.ravel(np.reshape(state, (2, 3)) @ erfa.pnm80(2451545.0, days).T)


def state_of(a, e, i, raan, argp, anomaly, mu=MU):
    """From km and degrees."""
    turn, f = Rotation.from_euler("ZXZ", [raan, i, argp], degrees=True), np.radians(anomaly)
    p = a * (1 - e * e)
    position = p / (1 + e * np.cos(f)) * np.array([np.cos(f), np.sin(f), 0])
    velocity = np.sqrt(mu / p) * np.array([-np.sin(f), e + np.cos(f), 0])
    return turn.apply([position, velocity]).ravel()


def vectors(state, mu=MU):
    """a, the eccentricity vector and the unit normal, in a row."""
    r, v = np.reshape(state[:6], (2, 3))
    h = np.cross(r, v)
    e = np.cross(v, h) / mu - r / np.linalg.norm(r)
    return np.r_[1 / (2 / np.linalg.norm(r) - v @ v / mu), e, h / np.linalg.norm(h)]


def elements(row):
    """(a, e, i, raan, argp) in km and degrees, from such a row."""
    a, e, normal = row[0], row[1:4], row[4:] / np.linalg.norm(row[4:])
    raan = np.arctan2(normal[0], -normal[1])
    node = np.array([np.cos(raan), np.sin(raan), 0])
    argp = np.arctan2(e @ np.cross(normal, node), e @ node)
    i = np.arctan2(np.hypot(*normal[:2]), normal[2])
    return np.r_[a, np.linalg.norm(e), np.degrees([i, raan, argp])]


def j2_rate(pole):
    def rate(_, y):
        r = np.linalg.norm(y[:3])
        sine = y[:3] @ pole / r
        bulge = 1.5 * J2 * (RADIUS / r) ** 2 * ((1 - 5 * sine**2) * y[:3] / r + 2 * sine * pole)
        return np.r_[y[3:], -MU / r**2 * (y[:3] / r + bulge)]

    return rate


def coast(rate, state, times):
    span = 0, times[-1]
    return solve_ivp(rate, span, state, "DOP853", times, rtol=1e-12, atol=1e-12).y.T


def averaged(state):
    """`vectors`, averaged over one orbit of flight under J2 that is centred on the state."""
    rate = j2_rate(np.array([0, 0, 1.0]))
    a = vectors(state)[0]
    t = np.linspace(0, 2 * np.pi * np.sqrt(a**3 / MU), 400)
    back, ahead = (coast(rate, state, sign * t) for sign in (-1, 1))
    rows = np.array([vectors(row) for row in np.vstack([back[:0:-1], ahead])])
    # Averaging twice makes a triangle, which a slightly wrong period hardly upsets.
    return np.average(rows, axis=0, weights=1 - np.abs(np.r_[-t[:0:-1], t]) / t[-1])


def hill(origin, state):
    """The position in Hill's frame."""
    normal = np.cross(origin[:3], origin[3:])
    axes = np.array([origin[:3], np.cross(normal, origin[:3]), normal])
    return axes @ (state - origin)[:3] / np.linalg.norm(axes, axis=1)


def hill_motion(n):
    """The matrix of the Clohessy-Wiltshire equations."""
    return np.block(
        [
            [np.zeros((3, 3)), np.eye(3)],
            [n**2 * np.diag([3, 0, -1]), n * np.array([[0, 2, 0], [-2, 0, 0], [0, 0, 0]])],
        ]
    )
