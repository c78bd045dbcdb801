"""The most that a disturbance can take from a row of a linear loop: its support function."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...loop.signals import Array
from ...loop.small_matrices import expm

_FEWEST_PIECES, _MOST_PIECES = 64, 4096
_TURN = 0.05  # rad of the fastest oscillation, in one piece


@dataclass(frozen=True, eq=False)
class Disturbance:
    """What is added to w in one period, while each source lies between -1 and 1.

    A column of `columns` is the effect of one source over one piece of the period, and a row r
    loses the sum of |r column|. If a source may switch inside a piece, `before` and `after` hold
    its effect at the rates of that piece's two ends.
    """

    columns: Array
    before: Array
    after: Array

    @classmethod
    def at_steps(cls, columns: Array) -> "Disturbance":
        return cls(columns, columns[:, :0], columns[:, :0])

    def __add__(self, other: "Disturbance") -> "Disturbance":
        return Disturbance(*map(np.hstack, zip(self._parts, other._parts, strict=True)))

    @property
    def _parts(self) -> tuple[Array, Array, Array]:
        return self.columns, self.before, self.after

    @property
    def size(self) -> float:
        return float(np.abs(self.columns).sum())

    def moved(self, matrix: Array) -> "Disturbance":
        return Disturbance(*(matrix @ part for part in self._parts))

    def worst(self, rows: Array) -> Array:
        a, b = rows @ self.before, rows @ self.after
        # Where the response changes sign, its smaller lobe was taken away, and should be added.
        # That is twice a triangle; the third is for its curvature.
        lobes = np.minimum(a * a, b * b) / np.maximum(2 * np.abs(a - b), 1e-300)
        return np.array(
            np.abs(rows @ self.columns).sum(axis=1) + 3 * (lobes * (a * b < 0)).sum(axis=1)
        )


def continuous_disturbance(
    generator: Array, E: Array, period: float
) -> Callable[[float], Disturbance]:
    """For w' = generator w + E d, with any signal d: the Disturbance over a span up to `period`."""
    size, poles = len(generator), np.linalg.eigvals(generator)
    pieces = int(np.clip(period * np.abs(poles.imag).max() / _TURN, _FEWEST_PIECES, _MOST_PIECES))
    ages = np.linspace(0, period, pieces + 1)
    if (fastest := np.abs(poles).max()) * ages[1] > _TURN:  # a fast mode acts only at first
        ages = np.union1d(ages, np.geomspace(_TURN / fastest, period, 200)[:-1])
    joined = np.block([[generator, E], [np.zeros((E.shape[1], size + E.shape[1]))]])
    known = expm(ages[:, None, None] * joined)
    # Rounding must not leak into an entry that is constant, where it would never die away.
    moving = joined[:size].any(axis=1, keepdims=True)

    def over(span: float) -> Disturbance:
        earlier = ages < span
        times = np.append(ages[earlier], span)
        moves = np.concatenate([known[earlier], [expm(span * joined)]])
        rates, lengths = moves[:, :size, :size] @ E, np.diff(times)[:, None, None]
        parts = np.diff(moves[:, :size, size:], axis=0), rates[:-1] * lengths, rates[1:] * lengths
        columns = (np.hstack([E[:, :0], *part]) for part in parts)
        return Disturbance(*(np.where(moving, part, 0.0) for part in columns))

    return over
