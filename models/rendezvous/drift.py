"""Passive safety: how near the chaser drifts to the target under two-body gravity.

An ellipse is A + B cos E + C sin E, where E is the eccentric anomaly gained since now. Nothing in
that form is singular on a circle. The limit linearises it, since a difference of two orbits would
be lost to rounding. The metric of a finished run takes the difference itself.
"""

import math
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from govern import Array, Expression, Trajectory, Values

from ..orbits.mechanics.elements import each_row
from ..orbits.mechanics.hill import from_hill

_NODES = 32  # in a circular orbit; the allowance for the curve between two is then 1% of the range
_STRETCH = 8  # chords in each entry of the margin, so that a tube sees each pass on its own
_SECOND_ORDER = 4.0  # times range^2 / periapsis: what linearising may hide
_NEGLIGIBLE, _KEPLER_STEPS = 0.005, 6  # of a horizon; in finding its end
_ROWS, _KEPT, _ZOOMS, _SPLIT = 256, 12, 6, 4  # of the search over a finished run
_RESOLVED = 1e-13  # of an orbit's radius: the least range that a difference of two orbits can tell


class _Ellipse(NamedTuple):
    centre: Any
    cosine: Any
    sine: Any
    e_cos: Any  # e times the cosine of the eccentric anomaly now
    e_sin: Any
    rate: Any  # the mean motion


def _ellipse(r: Expression, v: Expression, inverse_a: Expression, mu: Expression) -> _Ellipse:
    radius, climb, root = ca.norm_2(r), ca.dot(r, v), ca.sqrt(mu * inverse_a)
    cosine = (r / radius - climb / mu * v) / inverse_a
    shape = 1 - radius * inverse_a, climb * root / mu
    return _Ellipse(r - cosine, cosine, radius / root * v, *shape, root * inverse_a)


def _inverse_a(r: Expression, v: Expression, mu: Expression) -> Expression:
    return 2 / ca.norm_2(r) - ca.sumsqr(v) / mu


class Horizon(NamedTuple):
    """So many of the target's periods. Where it begins decides how much anomaly that is."""

    orbits: float
    e: float

    @property
    def _spare(self) -> float:
        return 2 * self.e * (self.orbits % 1 > 0)

    @property
    def angles(self) -> Array:
        """Eccentric anomalies that last at least that long, from wherever they begin."""
        whole = math.tau * self.orbits + self._spare
        chords = math.ceil(_NODES * whole / math.tau / math.sqrt(1 - self.e))
        return np.linspace(0, whole, chords + 1)

    def share(self, orbit: _Ellipse) -> Expression:
        """Of those angles, that which is needed from here. It is never too little."""
        mean = angle = math.tau * self.orbits
        if self._spare <= _NEGLIGIBLE * mean:
            return ca.SX(1)
        # Conway's use of Laguerre's method, which converges on any ellipse.
        for last in (False,) * _KEPLER_STEPS + (True,):
            cos, sin = ca.cos(angle), ca.sin(angle)
            over = angle - orbit.e_cos * sin + orbit.e_sin * (1 - cos) - mean
            slope = 1 - orbit.e_cos * cos + orbit.e_sin * sin
            bend = orbit.e_cos * sin + orbit.e_sin * cos
            root = ca.sqrt(ca.fabs(16 * slope**2 - 20 * over * bend) + 1e-12)
            angle += ca.fabs(over) / (1 - self.e) if last else -5 * over / (slope + root)
        return ca.fmin(angle / (mean + self._spare), 1)


def least_ranges(s: Values, horizon: Horizon) -> Expression:
    """For each stretch of the horizon, a range that the drift does not come within."""
    R, V = s.target_position, s.target_velocity
    radius = ca.norm_2(R)
    turn = ca.norm_2(ca.cross(R, V)) / radius**2
    # On inertial axes that lie along Hill's for the moment.
    r, v = ca.vertcat(radius, 0, 0), ca.vertcat(ca.dot(R, V) / radius, turn * radius, 0)
    dr, dv = s.position, s.velocity + ca.cross(ca.vertcat(0, 0, turn), s.position)
    # An error in the energy would grow with each orbit, so its difference is exact.
    other = ca.norm_2(r + dr)
    lower = -2 * ca.dot(2 * r + dr, dr) / (radius * other * (radius + other))
    now = ca.vertcat(r, v, _inverse_a(r, v, s.mu))
    change = ca.vertcat(dr, dv, lower - ca.dot(2 * v + dv, dv) / s.mu)

    y = ca.SX.sym("y", 7)
    parts = _ellipse(y[:3], y[3:6], y[6], s.mu)
    slopes = [ca.jtimes(part, y, change) for part in parts]
    numbers = ca.substitute(ca.vertcat(*parts, *slopes), y, now)
    points, ranges, widest = [], [], ca.SX(0)
    periapsis = (1 - ca.sqrt(ca.sumsqr(numbers[9:11]) + 1e-12)) / now[6]
    angles = ca.vertsplit(horizon.share(_unpacked(numbers)[0]) * ca.DM(horizon.angles))
    for angle in angles:
        points.append(_offset()(numbers, angle, ca.cos(angle), ca.sin(angle)))
    for one, two in pairwise(points):
        nearest, square = _chord()(one, two, angles[1])
        widest = ca.fmax(widest, square)
        ranges.append(nearest - widest * (_SECOND_ORDER / periapsis))
    stretches = (ranges[k : k + _STRETCH] for k in range(0, len(ranges), _STRETCH))
    return ca.vertcat(*(ca.mmin(ca.vertcat(*stretch)) for stretch in stretches))


def _unpacked(numbers: Any) -> tuple[_Ellipse, _Ellipse]:
    one, two = (
        _Ellipse(own[:3], own[3:6], own[6:9], own[9], own[10], own[11])
        for own in (numbers[:12], numbers[12:])
    )
    return one, two


@cache
def _offset() -> ca.Function:
    """From the target's ellipse and its change, to the offset at an anomaly and a over r there."""
    numbers, (angle, cos, sin) = ca.SX.sym("numbers", 24), ca.vertsplit(ca.SX.sym("anomaly", 3))
    own, d = _unpacked(numbers)
    mean = angle - own.e_cos * sin + own.e_sin * (1 - cos)
    # The chaser is at this anomaly late, by so much of the mean anomaly.
    late = d.e_sin * (1 - cos) - d.e_cos * sin - d.rate / own.rate * mean
    a_over_r = 1 / (1 - own.e_cos * cos + own.e_sin * sin)
    back = late * a_over_r * (own.sine * cos - own.cosine * sin)
    offset = ca.vertcat(d.centre + d.cosine * cos + d.sine * sin - back, a_over_r)
    return ca.Function("drift_offset", [numbers, angle, cos, sin], [offset], {"never_inline": True})


@cache
def _chord() -> ca.Function:
    """From two of those, to a range that is kept between them and the square of the larger."""
    one, two, step = ca.SX.sym("one", 4), ca.SX.sym("two", 4), ca.SX.sym("step")
    chord = two[:3] - one[:3]
    share = ca.fmin(ca.fmax(-ca.dot(one[:3], chord) / (ca.sumsqr(chord) + 1e-12), 0), 1)
    square = ca.fmax(ca.sumsqr(one[:3]), ca.sumsqr(two[:3]))
    # The tide bends the path by at most 2 mu range / r^3.
    sag = ca.sqrt(square + 1e-12) * step**2 / 4 * ca.fmax(one[3], two[3])
    nearest = ca.sqrt(ca.sumsqr(one[:3] + share * chord) + 1e-12) - sag
    return ca.Function("drift_chord", [one, two, step], [nearest, square], {"never_inline": True})


def least_drift_range(
    run: Trajectory, mu: float, horizon: Horizon, until: float = 0.0
) -> float | None:
    """Over every moment of the run at which the range is above `until`.

    The offsets form a surface, by the time of the failure and the anomaly after it. The search
    closes in on those cells of it that pass nearest.
    """
    if not np.any(outside := run["range"] > until):
        return None
    least = float(run["range"][outside].min())
    if least < _RESOLVED * np.linalg.norm(run.x[0, 6:9]):  # it has docked
        return least
    rows, table = np.arange(len(run.t)), each_row(_orbits(mu, horizon), run.x)
    cells: tuple[Array, ...] = _spread_rows(run, table[0, 11])[None, :], horizon.angles[None, :]
    for _ in range(_ZOOMS):
        when, angle = cells
        applies = np.interp(when, rows, run["range"]) >= until
        offsets = np.where(applies[:, :, None], _offsets(table, when, angle), np.nan)
        least = np.fmin(least, np.fmin.reduce(np.linalg.norm(offsets, axis=0), axis=None))
        nearness = _cell_ranges(offsets)
        k, i, j = np.unravel_index(np.argpartition(nearness, _KEPT, None)[:_KEPT], nearness.shape)
        cells = tuple(
            np.linspace(edges[k, at], edges[k, at + 1], _SPLIT + 1, axis=1)
            for edges, at in ((when, i), (angle, j))
        )
    return float(least)


@lru_cache(16)
def _orbits(mu: float, horizon: Horizon) -> ca.Function:
    """From a state to the target's ellipse, the chaser's, and the share of the horizon's angles.

    Both are on the axes of the target's orbit, so that the target has no third coordinate.
    """
    x = ca.SX.sym("x", 12)
    states = x[6:], x[6:] + from_hill(x[6:], x[:6])
    radial, normal = x[6:9], ca.cross(x[6:9], x[9:])
    axes = ca.horzcat(*(v / ca.norm_2(v) for v in (radial, ca.cross(normal, radial), normal))).T
    turned = [(axes @ y[:3], axes @ y[3:]) for y in states]
    pair = [_ellipse(r, v, _inverse_a(r, v, mu), mu) for r, v in turned]
    return ca.Function("orbits", [x], [ca.vertcat(*pair[0], *pair[1], horizon.share(pair[0]))])


def _spread_rows(run: Trajectory, rate: float) -> Array:
    """Row numbers, closest together where the drift changes fastest."""
    changes = np.abs(np.diff(run.x[:, :6], axis=0)) @ np.repeat([1, 1 / rate], 3)
    shares = np.nan_to_num(changes / (run["range"][1:] + changes + 1e-9))
    way = np.append(0, np.cumsum(shares + shares.sum() / max(len(shares), 1) + 1e-9))
    return np.array(np.interp(np.linspace(0, way[-1], _ROWS), way, np.arange(len(way))))


def _offsets(table: Array, when: Array, angle: Array) -> Array:
    """By axis, patch, fractional row and anomaly. It is NaN for a chaser that would escape."""
    first = np.minimum(when.astype(int), len(table) - 1)
    ends = np.stack([first, np.minimum(first + 1, len(table) - 1)])
    columns = np.moveaxis(table[ends], -1, 0)[..., None]
    target, chaser = _unpacked(columns)
    share = columns[-1]
    angle = (1 if np.all(share == 1) else share) * angle[:, None, :]
    cos, sin = np.cos(angle), np.sin(angle)
    mean = (angle - target.e_cos * sin + target.e_sin * (1 - cos)) * (chaser.rate / target.rate)
    x, y = target.centre[:2] + target.cosine[:2] * cos + target.sine[:2] * sin
    for _ in range(20):  # Kepler's equation for the chaser, from the target's anomaly
        late = mean - (angle - chaser.e_cos * sin + chaser.e_sin * (1 - cos))
        step = np.clip(late / (1 - chaser.e_cos * cos + chaser.e_sin * sin), -1, 1)
        if not np.any(np.abs(step) > 1e-8):  # so its square is lost in rounding
            cos, sin = cos - step * sin, sin + step * cos
            break
        angle = angle + step
        cos, sin = np.cos(angle), np.sin(angle)
    dx, dy, dz = chaser.centre + chaser.cosine * cos + chaser.sine * sin
    dx, dy, radius = dx - x, dy - y, np.sqrt(x * x + y * y)
    # Two rows are blended on Hill's axes, which hardly changes the offset between them.
    hill = np.stack([(dx * x + dy * y) / radius, (dy * x - dx * y) / radius, dz])
    share = (when - first)[..., None]
    return np.array((1 - share) * hill[:, 0] + share * hill[:, 1])


def _cell_ranges(offsets: Array) -> Array:
    """To the parallelogram at each cell's corner."""
    corner = offsets[..., :-1, :-1]
    u, v = offsets[..., 1:, :-1] - corner, offsets[..., :-1, 1:] - corner
    uu, uv, vv, cu, cv = (
        np.einsum("k...,k...->...", *pair)
        for pair in ((u, u), (u, v), (v, v), (corner, u), (corner, v))
    )
    a = np.clip((uv * cv - vv * cu) / (uu * vv - uv**2 + 1e-30), 0, 1)
    b = np.clip(-(cv + a * uv) / (vv + 1e-30), 0, 1)
    a = np.clip(-(cu + b * uv) / (uu + 1e-30), 0, 1)
    return np.array(np.linalg.norm(corner + a * u + b * v, axis=0))
