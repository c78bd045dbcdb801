"""Attack a governor on a twin of its loop, with signals that stay inside the bounds.

1. Fly it at two opposite corners of the constants, under stuck and under switching signals.
2. A sound governor promises that a reference is safe for ever from where it was applied. So freeze
   the reference at some moments of those flights, and attack what follows by the adjoint.
3. Fly the governor through the worst of those histories, to see whether it loses its footing.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .adjoint import worsened
from .twin import Array, Twin
from .twin_flights import Flight, Signals, Steering, fly_frozen, fly_steered

_FREEZES = 4  # in each flight
_LIMITS = 2  # the tightest, which are attacked after each freeze
_ROUNDS = 3


class Damage(NamedTuple):
    """Margins are the least, as shares of their limits."""

    steered_margin: float  # with the governor running
    frozen_margin: float  # with one of its references held
    unsafe_updates: int
    progress: (
        float  # the share of the way that the reference went, in the mean of the first flights
    )


def attack(twin: Twin, controller: Callable[[], Steering], random: np.random.Generator) -> Damage:
    """`controller` makes a fresh one for each flight."""
    corner = random.integers(len(twin.corners))
    plans = (
        bang_bang(twin, twin.corners[corner], 0, random),
        bang_bang(twin, twin.corners[-1 - corner], random.choice([0.03, 0.1, 0.3]), random),
    )
    runs = [fly_steered(twin, controller(), signals) for signals in plans]
    way = twin.target - twin.origin
    progress = np.mean([(f.r[-1, :, 0] - twin.origin) @ way / (way @ way) for f, _ in runs])

    freezes = [(flight, k) for flight, _ in runs for k in _moments_to_freeze(flight)]
    x, z, r, constants, errors = (
        np.hstack(column)
        for column in zip(
            *(
                (f.x[k, 0], f.z[k], f.r[k], f.signals.constants, f.signals.errors[k])
                for f, k in freezes
            ),
            strict=True,
        )
    )
    margin, case, tail = worst_tail(twin, x, z, r, constants, errors)
    runs.append(fly_steered(twin, controller(), _joined(*freezes[case], tail)))
    steered = min(float(flight.margins.min()) for flight, _ in runs)
    return Damage(steered, margin, sum(unsafe for _, unsafe in runs), float(progress))


def bang_bang(twin: Twin, constants: Array, odds: float, random: np.random.Generator) -> Signals:
    """Each signal starts at a random bound, and switches about `odds` times in a hold."""

    def signs(steps: int, entries: int, odds: float) -> Array:
        flips = np.cumsum(random.random((steps, entries, 1)) < odds, axis=0)
        return np.asarray(random.choice([-1.0, 1.0], (entries, 1)) * (-1.0) ** flips)

    shape = (twin.samples, twin.substeps, len(twin.varying), 1)
    up = signs(shape[0] * shape[1], shape[2], odds / twin.substeps).reshape(shape) > 0
    errors = twin.sensing[:, None] * signs(twin.samples, len(twin.sensing), odds)
    return Signals(
        constants[:, None], np.where(up, twin.varying[:, 1:], twin.varying[:, :1]), errors
    )


def quiet(twin: Twin, constants: Array, samples: int) -> Signals:
    """Every signal in the middle of its bounds, for each column of `constants`."""
    cases, middle = constants.shape[1], twin.varying.mean(axis=1, keepdims=True)
    varying = np.tile(middle, (samples, twin.substeps, 1, cases))
    return Signals(constants, varying, np.zeros((samples, len(twin.sensing), cases)))


def worst_tail(
    twin: Twin, x: Array, z: Array, r: Array, constants: Array, errors: Array
) -> tuple[float, int, Signals]:
    """The least margin found under a held reference, over some cases; its case; and its signals.

    `errors` are those of the first sample, which the governor has already seen.
    """
    signals = quiet(twin, constants, twin.settling)
    signals.errors[0] = errors
    calm = fly_frozen(twin, x, z, r, signals)
    # Each limit is attacked where it is tightest, and at the end, when most has built up.
    tightest = np.argsort(calm.margins.min(axis=(0, 1)), axis=0)[:_LIMITS]
    limits = np.tile(tightest.ravel(), 2)
    cases, each = np.resize(np.arange(x.shape[1]), len(limits)), np.arange(len(limits))
    flight = Flight(_picked(signals, cases), *(history[..., cases] for history in calm[1:]))
    found = []
    for _ in range(_ROUNDS):
        aimed = flight.margins[:, :, limits, each].reshape(-1, len(each))
        moments = np.where(each < tightest.size, aimed.argmin(axis=0), len(aimed) - 1)
        signals = worsened(twin, flight, limits, moments)
        flight = fly_frozen(twin, x[:, cases], z[:, cases], r[:, cases], signals)
        least = flight.margins.min(axis=(0, 1, 2))
        worst = int(least.argmin())
        found.append((float(least[worst]), int(cases[worst]), _picked(signals, [worst])))
    return min(found, key=lambda tail: tail[0])


def _moments_to_freeze(flight: Flight) -> list[int]:
    """Samples at which the reference had just moved, so that it has least to spare."""
    moved = [0, *(np.flatnonzero(np.diff(flight.r, axis=0).any(axis=(1, 2))) + 1).tolist()]
    return sorted({moved[round(k)] for k in np.linspace(0, len(moved) - 1, _FREEZES)})


def _picked(signals: Signals, cases: Sequence[int] | np.typing.NDArray[np.intp]) -> Signals:
    return Signals(*(np.take(history, cases, axis=-1) for history in signals))


def _joined(flight: Flight, sample: int, tail: Signals) -> Signals:
    """The flight's signals before a sample, and the tail's from there on."""
    varying = np.concatenate([flight.signals.varying[:sample], tail.varying])
    errors = np.concatenate([flight.signals.errors[:sample], tail.errors])
    return Signals(tail.constants, varying, errors)
