"""One plant inside the bounds of an uncertainty: drawn at random, or written down as a witness."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ..errors import InputError, suggestion
from ..loop.closed_loop import ClosedLoop
from ..loop.parts import Schedule, Truth
from ..loop.sensors import readings
from ..loop.signals import Array, Expression, Signals, finite_array
from ..loop.tracing import column as as_column
from ..loop.uncertainty import Bounds, Unknown, with_entries
from ..loop.values import Values

_MOST_ROWS, _CONTINUOUS_ROWS = 100_000, 2000


@dataclass(frozen=True, eq=False)
class Plants:
    """A design's plants. Each is a table, with a row for each `period` and an unknown a column."""

    loop: ClosedLoop
    bounds: Bounds
    duration: float

    @property
    def period(self) -> float:
        sample = self.loop.sample_period
        if sample is None:
            return self.duration / _CONTINUOUS_ROWS
        return sample * math.ceil(self.duration / sample / _MOST_ROWS)

    @property
    def times(self) -> Array:
        return self.period * np.arange(math.ceil(self.duration / self.period) + 2, dtype=float)

    def table(self, fractions: Array) -> Array:
        """From values between -1 and 1, which stand for each unknown's two bounds."""
        low, high = np.array([(u.low, u.high) for u in self.bounds.unknowns]).T
        return np.array(np.clip(low * (1 - fractions) / 2 + high * (1 + fractions) / 2, low, high))

    def drawn(self, random: np.random.Generator) -> Array:
        """Fractions for `table`. Extremes and switching are far likelier than in a uniform draw."""
        count, corner = len(self.times), random.random() < 0.5
        columns = [
            np.full(count, random.choice([-1.0, 1.0]) if corner else random.uniform(-1, 1))
            if unknown.is_fixed
            else _signal(random, count)
            for unknown in self.bounds.unknowns
        ]
        return np.column_stack(columns)

    def witness(self, table: Array) -> dict[str, float]:
        """Each constant by name, and each value of a signal as "gust from 1.5 s"."""
        named, times = {}, self.times
        for unknown, column in zip(self.bounds.unknowns, table.T, strict=True):
            if unknown.is_fixed:
                named[unknown.label] = float(column[0])
                continue
            for row in np.flatnonzero(np.diff(column, prepend=np.nan) != 0):
                named[f"{unknown.label} from {times[row]:.12g} s"] = float(column[row])
        return named

    def from_witness(self, witness: Mapping[str, float]) -> Array:
        """What it leaves out has its nominal value."""
        labels, times = [unknown.label for unknown in self.bounds.unknowns], self.times
        table = np.tile([float(u.nominal) for u in self.bounds.unknowns], (len(times), 1))
        entries = []
        for key, value in witness.items():
            timed = re.fullmatch(r"(.+) from (\d+\.?\d*(?:e[+-]?\d+)?) s", key)
            label, since = (timed[1], float(timed[2])) if timed else (key, 0.0)
            if label not in labels:
                raise InputError(
                    f"The plant's {label} is not uncertain. {suggestion(label, labels)}"
                )
            entries.append(
                (since, labels.index(label), finite_array(value, f"The plant's {key}").item())
            )
        for since, column, value in sorted(entries):
            table[times >= since - 1e-6 * self.period, column] = value
        return table

    def truth(self, table: Array, start: Array) -> Truth:
        """The numbers all go into the noise, so that every plant shares one compiled simulator."""
        loop, numbered = self.loop, list(enumerate(self.bounds.unknowns))

        def changed(
            vector: Expression, chosen: list[tuple[int, Unknown]], first: int, s: Values
        ) -> Expression:
            values = ca.vertcat(*(s.drawn_values[k] for k, _ in chosen))
            return with_entries(vector, [unknown.place - first for _, unknown in chosen], values)

        def actual(name: str) -> Any:
            places = loop.places_of(name, "")
            chosen = [
                (k, u)
                for k, u in numbered
                if u.kind in ("constant", "varying") and u.place in places
            ]
            return chosen and (lambda s: changed(ca.vec(getattr(s, name).T), chosen, places[0], s))

        errors = [(k, unknown) for k, unknown in numbered if unknown.kind == "sensing"]
        offsets, none = np.zeros(start.size), ca.SX.zeros(loop._sensors.size)
        for k, unknown in numbered:
            if unknown.kind == "start":
                offsets[unknown.place] = table[0, k]
        names = (name for name in loop.all_parameters if name != "period")
        return Truth(
            loop.plant,
            start + offsets,
            sense=lambda s: as_column(readings(loop.plant)(s)) + changed(none, errors, 0, s),
            noise=Schedule(Signals(drawn_values=("", len(numbered))), self.period, table),
            actual={name: formula for name in names if (formula := actual(name))},
        )


def _signal(random: np.random.Generator, count: int) -> Array:
    rows = np.arange(count)
    dwell = math.exp(random.uniform(0, math.log(max(count / 4, 2))))  # in rows
    wave = np.sin(np.pi * rows / dwell + random.uniform(0, 2 * np.pi))
    sign = random.choice([-1.0, 1.0])
    shapes = (
        np.full(count, sign),
        np.where(wave >= 0, 1.0, -1.0),
        sign * (-1.0) ** np.cumsum(random.random(count) < 1 / dwell),
        wave,
        random.uniform(-1, 1, count),
    )
    return np.array(shapes[random.choice(len(shapes), p=[0.15, 0.3, 0.35, 0.1, 0.1])])
