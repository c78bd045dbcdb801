"""Evaluate a point again, from the claim as it was written and not as it was searched."""

from collections.abc import Mapping

import casadi as ca
import numpy as np

from .chart import Chart
from .intervals.interval import Array, Interval, exactly
from .intervals.tape import Tape, UnsupportedOperationError, seeded, stacked


class Witnesses:
    """Each method takes a point in the chart's coordinates."""

    def __init__(self, chart: Chart, show: Mapping[str, ca.SX], margin: ca.SX = 0.0) -> None:
        region = chart.region
        self._chart, self._names = chart, [*region.names, *show]
        tested = ca.vertcat(ca.SX(margin), region.membership())
        shown = ca.vertcat(region.symbols, *show.values())
        self._function = ca.Function("witness", [region.symbols], [tested, shown])
        try:
            self._tape: Tape | None = Tape(region.symbols, tested)
        except UnsupportedOperationError:
            self._tape = None

    def margin(self, point: Array) -> float | None:
        value = float(self._function(self._chart.place(point))[0][0])
        return None if np.isnan(value) else value

    def margins_inside(self, points: Array) -> Array:
        """At each row; or NaN, if that is outside the region."""
        places = np.array([self._chart.place(point) for point in points])
        margins, *memberships = self._function(places.T)[0].full()
        return np.where(np.all(np.array([0 * margins, *memberships]) >= 0, axis=0), margins, np.nan)

    def named(self, point: Array) -> dict[str, float]:
        values = self._function(self._chart.place(point))[1].full().ravel()
        return dict(zip(self._names, values.tolist(), strict=True))

    def inside(self, point: Array) -> bool:
        return bool(np.all(self._bounds(point).lo[1:] >= 0))

    def refutes(self, point: Array) -> bool:
        """Whether the point is in the region and its margin is negative, rounding included."""
        bounds = self._bounds(point)
        return bool(bounds.hi[0] < 0 and np.all(bounds.lo[1:] >= 0))

    def within_rounding(self, point: Array) -> bool:
        """Whether the exact margin at the point may be at least 0."""
        return bool(self._bounds(point).hi[0] >= 0)

    def _bounds(self, point: Array) -> Interval:
        """The margin, then the region's own margins: enclosed if possible, or else as computed."""
        values = self._chart.place(point)
        computed = exactly(self._function(values)[0].full().ravel())
        if self._tape is None:
            return computed
        with np.errstate(all="ignore"):
            bounds = stacked([jet.value for jet in self._tape(seeded(exactly(values)))], ())
        # A margin of minus infinity has no enclosure, but is a failure all the same.
        return computed if computed.hi[0] == -np.inf else bounds
