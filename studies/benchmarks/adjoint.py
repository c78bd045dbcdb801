"""The bang-bang signals that, to first order about a flight, most lower one of its margins."""

import numpy as np
from numpy.typing import NDArray

from .twin import Array, Twin, slopes
from .twin_flights import Flight, Signals, side_by_side, within_holds


def worsened(
    twin: Twin, flight: Flight, limits: NDArray[np.intp], moments: NDArray[np.intp]
) -> Signals:
    """Each case aims at one limit after one substep. Its first sensing error stays as it was."""
    by_varying, by_errors = gradients(twin, flight, limits, moments)
    old, size = flight.signals, twin.sensing[:, None]
    low, high = twin.varying.T[..., None]
    varying = np.where(by_varying > 0, low, np.where(by_varying < 0, high, old.varying))
    errors = np.where(by_errors > 0, -size, np.where(by_errors < 0, size, old.errors))
    errors[0] = old.errors[0]
    # Keep pushing after the moment, so that the next aim can be a later one.
    flat = varying.reshape(-1, *varying.shape[2:])
    steps = np.minimum(np.arange(len(flat))[:, None, None], moments)
    varying = np.take_along_axis(flat, steps, axis=0).reshape(varying.shape)
    return Signals(old.constants, varying, errors)


@np.errstate(all="ignore")
def gradients(
    twin: Twin, flight: Flight, limits: NDArray[np.intp], moments: NDArray[np.intp]
) -> tuple[Array, Array]:
    """Of each case's aim, by its varying parameters and by its sensing errors."""
    samples, substeps, _, cases = flight.margins.shape
    each, (sample, substep) = np.arange(cases), np.divmod(moments, substeps)
    at = flight.x[sample, substep + 1, :, each].T, flight.u[sample, :, each].T
    aim_x, aim_u = (jacobian[each, limits][:, None] for jacobian in slopes(twin.margins, *at))
    step_x, step_u, step_varying = _substep_slopes(twin, flight)
    law = map(side_by_side, (flight.x[:, 0] + flight.signals.errors, flight.z, flight.r))
    law_x, law_z, _ = (j.reshape(samples, cases, *j.shape[1:]) for j in slopes(twin.law, *law))

    by_varying, by_errors = np.zeros_like(flight.signals.varying), np.zeros_like(flight.x[:, 0])
    by_x, by_z = np.zeros_like(aim_x), np.zeros((cases, 1, twin.memory))
    aimed = (np.arange(samples * substeps)[:, None] == moments).reshape(samples, substeps, -1, 1, 1)
    for k in reversed(range(samples)):
        by_u = aimed[k].any(axis=0) * aim_u
        for j in reversed(range(substeps)):
            by_x = by_x + aimed[k, j] * aim_x
            by_varying[k, j] = (by_x @ step_varying[k, j])[:, 0].T
            by_u, by_x = by_u + by_x @ step_u[k, j], by_x @ step_x[k, j]
        by_law = np.concatenate([by_u, by_z], axis=-1)
        by_sensed, by_z = by_law @ law_x[k], by_law @ law_z[k]
        by_errors[k], by_x = by_sensed[:, 0].T, by_x + by_sensed
    return by_varying, by_errors


def _substep_slopes(twin: Twin, flight: Flight) -> list[Array]:
    """By the state, the input and the varying parameters. Second order will do to find signs."""
    samples, substeps, _, cases = flight.margins.shape
    x = flight.x[:, :-1] if twin.discrete else (flight.x[:, :-1] + flight.x[:, 1:]) / 2
    constants = np.tile(flight.signals.constants, samples * substeps)
    at = map(side_by_side, (x, within_holds(flight.u, substeps), flight.signals.varying))
    found = slopes(lambda x, u, varying: twin.motion(x, u, constants, varying), *at)
    if not twin.discrete:
        h, I = twin.hold / substeps, np.eye(len(twin.sensing))
        gathered = h * (I + h / 2 * found[0])
        found = [I + gathered @ found[0], gathered @ found[1], gathered @ found[2]]
    return [j.reshape(samples, substeps, cases, *j.shape[1:]) for j in found]
