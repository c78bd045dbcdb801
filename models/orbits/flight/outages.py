"""When the true engine of a finished run could not fire: in shadow, off duty, or lost."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from govern import Array

from ..mechanics import hermite
from ..mechanics.elements import each_row
from ..truth.environment import Environment
from ..truth.table import TruthTable
from .tables import FlightScenario

_BISECTIONS = 30


@dataclass(frozen=True)
class Outages:
    scenario: FlightScenario
    t: Array
    states: Array  # inertial, in km and km/s

    @property
    def _truth(self) -> TruthTable:
        return getattr(self.scenario, "truth", None) or TruthTable()

    @property
    def _lost_at(self) -> float:
        faults = self.scenario.faults
        return np.inf if not faults or faults.thrust_lost_at_s is None else faults.thrust_lost_at_s

    @cached_property
    def _world(self) -> Environment:
        return Environment(self.scenario, TruthTable())

    def _lit(self, times: Array) -> NDArray[np.bool_]:
        if not (self._truth.eclipse and times.size):
            return np.ones(times.size, dtype=bool)
        t, states = distinct(self.t, self.states)
        rows = np.column_stack([times, hermite.positions(t, states, times, min(2, len(t)))])
        return each_row(lambda row: self._world.sunlight_at(row[0], row[1:]), rows).ravel() > 0.5

    def can_fire(self, times: Array) -> NDArray[np.bool_]:
        on, period = self._truth.thrust_on_s, self._truth.thrust_period_s
        on_duty = times % period < on if on and period else True
        return np.array(on_duty & self._lit(times) & (times < self._lost_at))

    def edges(self) -> Array:
        """The times within the run at which that may change."""
        lit = self._lit(self.t)
        crossed = np.flatnonzero(lit[:-1] != lit[1:])
        before, after = self.t[crossed], self.t[crossed + 1]
        for _ in range(_BISECTIONS):
            middle = (before + after) / 2
            same = self._lit(middle) == lit[crossed]
            before, after = np.where(same, middle, before), np.where(same, after, middle)
        edges = [after, np.array([self._lost_at])]
        if (on := self._truth.thrust_on_s) and (period := self._truth.thrust_period_s):
            edges += [np.arange(begin, self.t[-1], period) for begin in (0, on)]
        every = np.concatenate(edges)
        return np.array(every[every < self.t[-1]])


def distinct(t: Array, states: Array) -> tuple[Array, Array]:
    """Without a row that nearly repeats the last, which would upset an interpolation."""
    gaps = np.diff(t)
    kept = np.append(True, gaps > 1e-3 * np.median(gaps)) if gaps.size else np.array([True])
    return t[kept], states[kept]
