"""A lost sample or a reset takes the command out of the law's hands, so the run is judged."""

from itertools import pairwise

import numpy as np

from govern import Array, Trajectory

from ..collisions import with_limit
from .burns import inertial_directions
from .engine import Engine
from .tables import FlightScenario

_ROUNDING = 1e-6  # s
_TURN_ALLOWANCE = 0.01  # of the limit: the law knows the turning of the orbit's axes only so well


def has_lapses(scenario: FlightScenario) -> bool:
    return bool(scenario.faults and (scenario.faults.lost_samples_s or scenario.faults.resets_s))


def with_engine_limits(engine: Engine, run: Trajectory, frames: Array) -> Trajectory:
    """For a run with a row at each sample. `frames` are those of a `Path`."""
    if pulses := engine.scenario.pulses:
        margins = np.full(len(run.t), np.inf)
        for state in _thruster_states(engine, run):
            for begin, end in pairwise(np.flatnonzero(np.diff(state, prepend=0))):
                least = pulses.min_on_s if state[begin] else pulses.min_off_s
                spare = run.t[end] - run.t[begin] - least + _ROUNDING
                margins[begin:end] = np.minimum(margins[begin:end], spare)
        # The first pause and the last spell have no end in the run, and so cannot be too short.
        margins[np.isinf(margins)] = run.t[-1]
        run = with_limit(run, "pulse_times", "s", margins, run.t)
    if limit := engine.scenario.max_slew_deg_s:
        margins = (1 + _TURN_ALLOWANCE) * limit - _turn_rates(run, frames)
        run = with_limit(run, "commanded_slew", "deg/s", margins, run.t)
    return run


def count_starts(engine: Engine, run: Trajectory) -> int:
    states = _thruster_states(engine, run)
    return int(np.count_nonzero((np.diff(states, prepend=0) != 0) & (states != 0)))


def _thruster_states(engine: Engine, run: Trajectory) -> Array:
    """By thruster and hold: 0 for off, and else the way in which it fires."""
    u = run.u[:-1]
    return np.array(np.sign(u.T) if engine.per_axis else [u.any(axis=1)], dtype=float)


def _turn_rates(run: Trajectory, frames: Array) -> Array:
    """In deg/s and inertial space, from each new direction of the command to the next."""
    changed = np.append(True, np.any(run.u[1:] != run.u[:-1], axis=1))
    rows = np.flatnonzero(changed[:-1] & run.u[:-1].any(axis=1))
    rates = np.zeros(len(run.t))
    if rows.size > 1:
        ways = inertial_directions(run.t, frames, run.t[rows], run.u[rows])
        sines = np.linalg.norm(np.cross(ways[:-1], ways[1:]), axis=1)
        angles = np.arctan2(sines, np.sum(ways[:-1] * ways[1:], axis=1))
        rates[rows[1:]] = np.degrees(angles) / np.diff(run.t[rows])
    return rates
