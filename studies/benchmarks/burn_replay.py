"""Fly a table of burns, with no controller, in a propagator that shares no formula with govern.

The states are Cartesian, on the axes of EME2000, in km and s.
"""

import io
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import casadi as ca
import erfa
import numpy as np

from govern import Array
from govern.models.orbits.mechanics.atmosphere import _TABLE as HARRIS_PRIESTER

MU, RADIUS, J2, SPIN = 398600.4418, 6378.137, 1.08262668e-3, 7.292115e-5
J2000, DAY = 2451545.0, 86400.0
_STEP = 20.0  # s, at most
_CHUNK = 2000  # steps in a call


@dataclass(frozen=True)
class World:
    epoch_days: float  # since J2000
    exhaust_m_s: float = np.inf
    j2: bool = False
    dated: bool = False  # whether the pole precesses and nutates; if not, it is the z axis
    drag_area_m2: float = 0.0  # times the coefficient
    bulge_exponent: float = 2.0

    def equator(self, t: Array) -> Array:
        """Matrices that turn EME2000 into the axes of the equator."""
        if not self.dated:
            return np.tile(np.eye(3), (len(t), 1, 1))
        return np.array(erfa.pnm80(J2000, self.epoch_days + t / DAY))

    def surroundings(self, t: Array) -> Array:
        """Rows of the pole, and of the direction to the Sun."""
        days = np.arange(t.min() - DAY, t.max() + DAY, DAY / 8)
        sun = -erfa.epv00(J2000, self.epoch_days + days / DAY)[0]["p"]
        rows = np.hstack([self.equator(days)[:, 2], sun / np.linalg.norm(sun, axis=1)[:, None]])
        return np.column_stack([np.interp(t, days, column) for column in rows.T])

    def rate(self, y: Any, force: Any, pole: Any, sun: Any) -> Any:
        position, velocity, mass = y[:3], y[3:6], y[6]
        r = ca.norm_2(position)
        sine = ca.dot(position, pole) / r
        bulge = 1.5 * J2 * (RADIUS / r) ** 2 * ((1 - 5 * sine**2) * position / r + 2 * sine * pole)
        total = force / (1e3 * mass) - MU / r**2 * (position / r + self.j2 * bulge)
        if self.drag_area_m2:
            wind = velocity - SPIN * ca.cross(pole, position)
            pressure = 1e3 * self._density(position, sine, sun) * ca.norm_2(wind) * wind / 2
            total -= pressure * self.drag_area_m2 / mass
        return ca.vertcat(velocity, total, -ca.norm_2(force) / self.exhaust_m_s)

    def _density(self, position: Any, sine: Any, sun: Any) -> Any:
        height = ca.norm_2(position) - RADIUS * (1 - sine**2 / 298.257223563)
        low, high = (
            ca.exp(ca.interpolant("log", "linear", [HARRIS_PRIESTER[:, 0]], np.log(column))(height))
            for column in HARRIS_PRIESTER[:, 1:].T
        )
        east, level = ca.atan2(sun[1], sun[0]) + np.pi / 6, ca.norm_2(sun[:2])
        apex = ca.vertcat(level * ca.cos(east), level * ca.sin(east), sun[2])
        angle = ca.acos(ca.dot(apex, position) / ca.norm_2(position))
        return low + (high - low) * ca.cos(angle / 2) ** self.bulge_exponent

    def fly(self, y: Array, begin: float, spans: Array, forces: Array) -> Array:
        """The state and the mass after each span, through which its force, in N, is constant."""
        state, given = ca.MX.sym("y", 7), ca.MX.sym("given", 10)
        h, *held = ca.vertsplit(given, [0, 1, 4, 7, 10])
        slopes = [self.rate(state, *held)]
        for share in (0.5, 0.5, 1):
            slopes.append(self.rate(state + share * h * slopes[-1], *held))
        after = state + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
        steps = ca.Function("step", [state, given], [after]).expand().mapaccum(_CHUNK)

        parts = np.maximum(np.ceil(np.abs(spans) / _STEP), 1).astype(int)
        lengths = np.repeat(spans / parts, parts)
        around = self.surroundings(begin + np.cumsum(lengths) - lengths / 2)
        rows = np.column_stack([lengths, np.repeat(forces, parts, axis=0), around])
        rows = np.vstack([rows, np.tile([0, *rows[-1, 1:]], (-len(rows) % _CHUNK, 1))])
        path = [y[None]]
        for chunk in np.split(rows, len(rows) // _CHUNK):
            path.append(steps(path[-1][-1], chunk.T).full().T)
        return np.array(np.vstack(path)[np.cumsum(parts)])


def states_of(ephemeris: str) -> tuple[float, Array, Array]:
    """Of an OEM: its first epoch in days since J2000, the seconds since that, and the states."""
    rows = [line.split() for line in ephemeris.splitlines() if line[:1].isdigit()]
    since = (datetime.fromisoformat(row[0]) - datetime(2000, 1, 1, 12) for row in rows)
    t = np.array([span.total_seconds() for span in since])
    return t[0] / DAY, t - t[0], np.array([row[1:] for row in rows], dtype=float)


def replay(world: World, table: str, start: Array, end: float) -> Array:
    """`start` ends with the mass, which is 1 kg if the table gives accelerations in km/s^2."""
    rows = np.loadtxt(io.StringIO(table), delimiter=",", skiprows=1, usecols=range(2, 8), ndmin=2)
    times, durations, sizes = rows[:, :3].T
    sizes = sizes * (1e3 if "km/s^2" in table.partition("\n")[0] else 1)
    edges = np.r_[0, np.column_stack([times, times + durations]).ravel(), end]
    forces = np.zeros((len(edges) - 1, 3))
    forces[1::2] = sizes[:, None] * rows[:, 3:]
    spans = np.diff(edges)
    lasting = np.abs(spans) > 1e-6
    return np.array(world.fly(start, 0.0, spans[lasting], forces[lasting])[-1])


def shape(world: World, y: Array, t: float, mean: bool) -> Array:
    """a, e and i in degrees; with `mean`, from a triangular average over two orbits of coasting."""
    path, weights = y[None], np.ones(1)
    if mean:
        a = 1 / (2 / np.linalg.norm(y[:3]) - y[3:6] @ y[3:6] / MU)
        spans = np.full(400, 2 * np.pi * np.sqrt(a**3 / MU) / 400)
        back, ahead = (world.fly(y, t, sign * spans, np.zeros((400, 3))) for sign in (-1, 1))
        path, weights = np.vstack([back[::-1], y, ahead]), np.bartlett(801)
    r, v = (part @ world.equator(np.array([t]))[0].T for part in (path[:, :3], path[:, 3:6]))
    h, radius = np.cross(r, v), np.linalg.norm(r, axis=1)
    a = 1 / (2 / radius - np.sum(v * v, axis=1) / MU)
    e = np.average(np.cross(v, h) / MU - r / radius[:, None], axis=0, weights=weights)
    tilt = np.arctan2(np.hypot(h[:, 0], h[:, 1]), h[:, 2])
    a, i = np.average([a, np.degrees(tilt)], axis=1, weights=weights)
    return np.array([a, np.linalg.norm(e), i])
