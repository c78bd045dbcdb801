"""Fly a twin by Runge-Kutta: under a controller, or many at once with their references held."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .twin import Array, Twin


class Steering(Protocol):
    """What is used of a `govern.Controller`."""

    def step(self, t: float, state: Array) -> Array: ...
    @property
    def reference(self) -> Array | None: ...
    @property
    def status(self) -> str: ...


class Signals(NamedTuple):
    """What the adversary chooses. The last axis of each array, here and below, is the case."""

    constants: Array  # (constants, cases)
    varying: Array  # (samples, substeps, varying, cases)
    errors: Array  # (samples, states, cases)


class Flight(NamedTuple):
    signals: Signals
    x: Array  # (samples, substeps + 1, states, cases), with both ends of each hold
    z: Array  # (samples, memory, cases), as each sample finds it
    r: Array  # (samples, references, cases)
    u: Array  # (samples, inputs, cases)
    margins: Array  # (samples, substeps, limits, cases), after each substep


def fly_steered(twin: Twin, controller: Steering, signals: Signals) -> tuple[Flight, int]:
    """One case from the start, and how many of its steps the controller called infeasible."""
    statuses = []

    def steer(k: int, sensed: Array, z: Array) -> tuple[Array, Array, Array]:
        u = controller.step(k * twin.hold, sensed[:, 0])[:, None]
        statuses.append(controller.status)
        r = np.array(controller.reference)[:, None]
        return r, u, twin.law(sensed, z, r)[len(u) :]

    flight = _fly(twin, twin.start[:, None], np.zeros((twin.memory, 1)), steer, signals)
    return flight, statuses.count("infeasible")


def fly_frozen(twin: Twin, x: Array, z: Array, r: Array, signals: Signals) -> Flight:
    """Under the twin's own law."""

    def steer(k: int, sensed: Array, z: Array) -> tuple[Array, Array, Array]:
        given = twin.law(sensed, z, r)
        inputs = len(given) - twin.memory
        return r, given[:inputs], given[inputs:]

    return _fly(twin, x, z, steer, signals)


def side_by_side(history: Array) -> Array:
    """From (..., entries, cases) to (entries, all the rest), for one call of a formula."""
    columns = history.shape[-1] * int(np.prod(history.shape[:-2]))
    return np.moveaxis(history, -2, 0).reshape(history.shape[-2], columns)


def within_holds(history: Array, substeps: int) -> Array:
    """A value for each sample, repeated for each of its substeps."""
    return np.repeat(history[:, None], substeps, axis=1)


@np.errstate(all="ignore")  # a loop that runs away shows in its margins
def _fly(
    twin: Twin,
    x: Array,
    z: Array,
    steer: Callable[[int, Array, Array], tuple[Array, Array, Array]],
    signals: Signals,
) -> Flight:
    rows = []
    for k, (varying, error) in enumerate(zip(signals.varying, signals.errors, strict=True)):
        r, u, next_z = steer(k, x + error, z)
        path = [x]
        for values in varying:
            path.append(_advanced(twin, path[-1], u, signals.constants, values))
        rows.append((path, z, r, u))
        x, z = path[-1], next_z
    xs, zs, rs, us = (np.array(column) for column in zip(*rows, strict=True))
    margins = twin.margins(side_by_side(xs[:, 1:]), side_by_side(within_holds(us, twin.substeps)))
    margins = np.moveaxis(margins.reshape(len(margins), len(xs), twin.substeps, -1), 0, -2)
    return Flight(signals, xs, zs, rs, us, np.where(np.isnan(margins), -np.inf, margins))


def _advanced(twin: Twin, x: Array, *held: Array) -> Array:
    a, h = twin.motion(x, *held), twin.hold / twin.substeps
    if twin.discrete:
        return a
    b = twin.motion(x + h / 2 * a, *held)
    c = twin.motion(x + h / 2 * b, *held)
    return x + h / 6 * (a + 2 * (b + c) + twin.motion(x + h * c, *held))
