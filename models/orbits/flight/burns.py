"""The table of burns, commands.csv."""

import math
from collections.abc import Iterator
from datetime import timedelta
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from govern import Array, Trajectory

from ..mechanics import hermite
from ..mechanics.elements import each_row
from ..tables import OrbitScenario
from .outages import Outages, distinct
from .tables import FlightScenario

_AXES = "x,y,z,radial,transverse,normal"
_MOST_ROWS = 2_000_000
_SPARE = 0.05  # of the arrival tolerance, that holding each direction inertially may cost


class Path(NamedTuple):
    """Inertial states, in km and km/s, at each row of a run."""

    frames: Array  # of the body on whose radial, transverse and normal axes the command is given
    spacecraft: Array


def burn_table(
    scenario: FlightScenario, run: Trajectory, path: Path, unit: str, precision: float
) -> str:
    """For a run with a row at each sample. It leaves out the times when the engine cannot fire.

    `precision` is the arrival tolerance, as a share of the whole manoeuvre.
    """
    frames, outages = path.frames, Outages(scenario, run.t, path.spacecraft)
    changes = run.t[1:-1][np.any(run.u[1:-1] != run.u[:-2], axis=1)]
    edges = np.unique(np.concatenate([run.t[[0, -1]], changes, outages.edges()]))
    middles = (edges[:-1] + edges[1:]) / 2
    commands = run.u[np.searchsorted(run.t, middles) - 1]
    firing = commands.any(axis=1) & outages.can_fire(middles)
    first, last, commands = edges[:-1][firing], edges[1:][firing], commands[firing]
    burn = np.cumsum(np.append(True, first[1:] != last[:-1]))[: first.size]

    turned = _angles(run.t, frames)
    turns = np.interp(last, run.t, turned) - np.interp(first, run.t, turned)
    longest = max(_longest_turn(frames, turned[-1], precision, scenario), turns.sum() / _MOST_ROWS)
    parts = np.maximum(np.ceil(turns / longest), 1).astype(int)
    row = np.repeat(np.arange(first.size), parts)
    part = np.arange(row.size) - (np.cumsum(parts) - parts)[row]
    duration = ((last - first) / parts)[row]
    start, u = first[row] + part * duration, commands[row]

    size = np.linalg.norm(u, axis=1)
    direction = u / size[:, None]
    inertial = inertial_directions(run.t, frames, start + duration / 2, direction)
    name = "thrust" if unit == "N" else "acceleration"
    header = f"burn,epoch (TT),time (s),duration (s),{name} ({unit}),{_AXES}"
    columns = [
        duration,
        size,
        *in_eme2000(scenario, start + duration / 2, inertial).T,
        *direction.T,
    ]
    return "".join(lines(scenario, header, burn[row], start, columns))


def impulse_table(scenario: OrbitScenario, t: Array, origin: Array, impulses: Array) -> str:
    """`impulses` are in km/s, by step, spacecraft and axis of the origin's Hill frame."""
    step, craft = np.nonzero(impulses.any(axis=2))
    size = np.linalg.norm(impulses[step, craft], axis=1)
    direction = impulses[step, craft] / size[:, None]
    inertial = in_eme2000(scenario, t[step], inertial_directions(t, origin, t[step], direction))
    header = f"spacecraft,epoch (TT),time (s),duration (s),delta_v (m/s),{_AXES}"
    columns = [np.zeros(step.size), 1e3 * size, *inertial.T, *direction.T]
    return "".join(lines(scenario, header, craft + 1, t[step], columns))


def _angles(t: Array, states: Array) -> Array:
    """Through which the frame has turned."""
    momentum = np.linalg.norm(np.cross(states[:, :3], states[:, 3:]), axis=1)
    rate = momentum / np.sum(states[:, :3] ** 2, axis=1)
    return np.append(0, np.cumsum(np.diff(t) * (rate[1:] + rate[:-1]) / 2))


def _longest_turn(states: Array, whole: float, precision: float, scenario: OrbitScenario) -> float:
    """A direction that is held through an angle x gives x^2 / 24 too little.

    That changes the period, and so puts each later burn out of phase with the orbit.
    """
    speed, radius = (np.linalg.norm(part, axis=1) for part in (states[:, 3:], states[:, :3]))
    a = 1 / (2 / radius - speed**2 / scenario.body.mu_km3_s2)
    growth = 1 + 0.75 * whole * abs(math.log(np.nanmax(np.abs(a)) / np.nanmin(np.abs(a))))
    return math.sqrt(24 * _SPARE * min(precision, 1) / growth)


def inertial_directions(t: Array, states: Array, times: Array, direction: Array) -> Array:
    """From the orbit's axes at those times."""
    t, states = distinct(t, states)
    radial = hermite.positions(t, states, times, min(2, len(t)))
    momentum = np.cross(states[:, :3], states[:, 3:])
    normal = np.column_stack([np.interp(times, t, axis) for axis in momentum.T])
    transverse = np.cross(normal, radial)
    axes = np.array([radial, transverse, np.cross(radial, transverse)])
    axes /= np.linalg.norm(axes, axis=2, keepdims=True)
    return np.array(np.einsum("ank,na->nk", axes, direction))


def in_eme2000(scenario: OrbitScenario, t: Array, vectors: Array) -> Array:
    if scenario.axes.is_eme2000 or not t.size:
        return vectors

    def converted(row: ca.SX) -> ca.SX:
        return scenario.axes.to_eme2000(row[0], ca.vertcat(row[1:], 0, 0, 0))[:3]

    return each_row(converted, np.column_stack([t, vectors]))


def lines(
    scenario: OrbitScenario, header: str, numbers: NDArray[np.int_], t: Array, columns: list[Array]
) -> Iterator[str]:
    yield header + "\n"
    epoch = scenario.start_time
    for number, row in zip(numbers.tolist(), np.column_stack([t, *columns]).tolist(), strict=True):
        when = (epoch + timedelta(seconds=row[0])).isoformat(timespec="microseconds")
        yield f"{number},{when},{','.join(f'{value:.14g}' for value in row)}\n"
