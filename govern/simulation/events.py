"""What happens to a run's controller at times that are known beforehand, as a table."""

import math

import numpy as np

from ..errors import InputError
from ..governors.base import Pilot
from ..loop.signals import Array
from ..runtime.updates import fed_routine, takes_requests
from .control_computer import EVENT_FLAGS, is_due
from .design import Design


def measured_places(design: Design) -> list[int]:
    return [k for name in design.measured for k in design.loop.places_of(name, "")]


def events_of(design: Design, duration: float, readings: list[float]) -> Array:
    """A row for each, and a last that never comes. What moves is read at each of these periods."""
    loop, hold = design.loop, design.loop.sample_period or 0.0
    if not (design.faults or readings or design.measured or design.targets[1:]):
        return np.full((1, 1 + len(EVENT_FLAGS) + loop.law.reference.size), np.inf)
    lost, resets = design.faults.samples(loop, duration) if design.faults else (set(), set())
    # A sampled law hears of a new target at its next sample.
    changes = np.array(
        [math.ceil(t / hold - 1e-9) * hold if hold else t for t, _ in design.targets]
    )
    regular = [p * np.arange(math.ceil(duration / p)) for p in readings] + [[duration]] * bool(
        readings
    )
    times = np.sort(np.concatenate([changes[1:], hold * np.array([*lost, *resets]), *regular]))
    times = times[np.append(True, ~is_due(times[:-1], times[1:]))[: times.size]]  # distinct

    number = np.searchsorted(changes * (1 - 1e-13), times, side="right") - 1
    samples = np.round(times / hold) if hold else times
    flags = {
        "lost": np.isin(samples, list(lost)),
        "reset": np.isin(samples, list(resets)),
        "anew": np.diff(number, prepend=0) > 0,
        "may_stop": design.stop_on_arrival & (number == len(changes) - 1),
    }
    targets = np.array([target for _, target in design.targets])[number]
    columns = [times, *(flags[name] for name in EVENT_FLAGS)]
    columns.append(design.target_history(times) if design.target_history else targets)
    columns += [history(times) for history in design.measurements.values()]
    rows = np.column_stack(columns)
    return np.vstack([rows, np.full(rows.shape[1], np.inf)])


def feeds_of(design: Design, pilot: Pilot | None, duration: float) -> Array:
    """A row for each of the governor's periods: the requested command, or the target.

    A preview reads on past the end of the run. With no governor to take them, there are no rows.
    """
    routine, filters = fed_routine(pilot), takes_requests(pilot)
    if design._requests and pilot and not filters:
        raise InputError(
            "Only a SafetyFilter takes a requested command, and no Pilot that wraps one."
        )
    history = design._requests if filters else design._course
    if not (routine and history):
        return np.empty((0, 1))
    width = history(np.zeros(1)).shape[1]
    rows = math.ceil(duration / routine.period) + routine.feed // width
    return history(routine.period * np.arange(rows))
