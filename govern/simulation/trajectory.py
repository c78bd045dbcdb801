"""What a simulation gives: sampled signals, the worst margins, and how it ended."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..loop.signals import Array, Signals
from ..loop.status import SUCCESSES, Status
from .display import card, short, signals_table, table, values_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 4000  # in one curve of a plot


def time_unit(span: float) -> tuple[str, float]:
    """A unit that suits a span of seconds, and the seconds in it."""
    units = (("d", 86400.0, 5), ("h", 3600.0, 2))
    return next(((unit, size) for unit, size, many in units if span >= many * size), ("s", 1.0))


@dataclass(frozen=True)
class Margin:
    """How close a run came to one limit.

    Attributes:
        worst_margin: The least value of the margin, between samples too, in `unit`.
        unit: The label of the constraint's unit.
        time_s: When the margin was least, in s.
        violated: Whether it was below 0 by more than the constraint's tolerance, or was NaN.
        sampled: True if it could not be bounded over the whole run, so a brief dip may be missed.
    """

    worst_margin: float
    unit: str
    time_s: float
    violated: bool
    sampled: bool = False


def _margin_verdict(margin: Margin) -> str:
    return ("VIOLATED" if margin.violated else "met") + ", only sampled" * margin.sampled


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One simulated run: its signals over time, its worst margins, and how it ended.

    `trajectory["speed"]` is one signal, shape (samples,), or (samples, size) if it is a vector. The
    margin of a constraint `force` is the signal `force_margin`.

    Attributes:
        status: How the run ended.
        message: The same in words, with any limit that was broken and what to do next.
        signals: The name, unit and size of each recorded signal. The first is `time`.
        groups: The signals' names under "state", "input" (as commanded), "reference", "memory",
            "output", "margin" and "target". A true plant adds "applied" and "truth", a moving
            target adds "tracking", and measured parameters add "measured".
        values: Every signal side by side, shape (samples, signals.size).
        constraints: The worst `Margin` of each constraint, by name.
        advisories: The same for the margins that are reported but not enforced.
        metrics: Numbers by name, such as `arrival_time_s`. A name ends in its unit.
        decisions: The governor's log, with a row for each update: "t" in s, "outcome", "reference",
            whatever it records itself, such as "kappa", and "status", as exported C numbers it.
            "held_by" is the place in `loop.constraints` of the limit that stopped the update going
            further, or -1. "held_ahead" is the seconds until that limit was predicted to bind, or
            -1 if that is at no one time, as at steady state.
            A governor that keeps a plan logs it as "plan": its references, period by period.
        effort: What the run cost, such as its steps and seconds, and whether it ran compiled.
            Its key "guarantee" names any that the governor has: "admissible set", "certificate" or
            "first order".
    """

    status: Status
    message: str
    signals: Signals
    groups: Mapping[str, list[str]]
    values: Array
    constraints: Mapping[str, Margin]
    advisories: Mapping[str, Margin]
    metrics: Mapping[str, Any]
    decisions: Mapping[str, Array]
    effort: Mapping[str, Any]

    def __repr__(self) -> str:
        return f"<Trajectory: {self._verdict}>"

    def _repr_html_(self) -> str:
        margins = [
            [name, f"{m.worst_margin:.6g} {m.unit}", short(m.time_s), _margin_verdict(m)]
            for name, m in self.constraints.items()
        ]
        return card(
            self.ok,
            self._verdict,
            [self.message],
            table(("Constraint", "Worst margin", "At (s)", "Verdict"), margins),
            values_table("Metric", self.metrics),
            signals_table(self.signals, self.values),
        )

    @property
    def _verdict(self) -> str:
        broken = ", ".join(self.violations) or "no constraint"
        return f"{self.status}, {broken} violated, {len(self.values):,} samples"

    def __getitem__(self, name: str) -> Array:
        signal = self.signals[name]
        return self.values[:, signal.offset if signal.size == 1 else signal.span]

    def group(self, name: str) -> Array:
        """The signals of one group, side by side.

        Args:
            name: A key of `groups`, such as "output".

        Returns:
            Their values, shape (samples, entries).

        Raises:
            KeyError: This run has no such group.
        """
        parts = [self.values[:, self.signals[signal].span] for signal in self.groups[name]]
        return np.hstack([self.values[:, :0], *parts])

    @property
    def t(self) -> Array:
        """The time of each sample, in s, shape (samples,)."""
        return self["time"]

    @property
    def x(self) -> Array:
        """The state, shape (samples, states)."""
        return self.group("state")

    @property
    def u(self) -> Array:
        """The commanded input, shape (samples, inputs)."""
        return self.group("input")

    @property
    def r(self) -> Array:
        """The reference in force, shape (samples, references)."""
        return self.group("reference")

    @property
    def z(self) -> Array:
        """The law's memory, shape (samples, memory)."""
        return self.group("memory")

    @property
    def violations(self) -> list[str]:
        """The names of the constraints that were broken."""
        return [name for name, margin in self.constraints.items() if margin.violated]

    @property
    def ok(self) -> bool:
        """Whether it arrived, or had no arrival test and completed, with no constraint violated."""
        return self.status in SUCCESSES and not self.violations

    @property
    def time_unit(self) -> tuple[str, float]:
        """A unit that suits the run's length, and the seconds in it."""
        return time_unit(self.t[-1])

    def curve(self, axes: "Axes", values: Array, **style: Any) -> None:
        """Draw any values against the run's time. A long curve is thinned, but keeps its peaks.

        Args:
            axes: The Matplotlib axes to draw on.
            values: One value for each sample, shape (samples,).
            **style: Keywords for Matplotlib's `plot`.
        """
        unit, seconds = self.time_unit
        self._curve(axes, values, seconds, **style)
        axes.set_xlabel(f"time ({unit})")

    def _curve(self, axes: "Axes", values: Array, seconds: float, **style: Any) -> None:
        shown = np.arange(len(values))
        if (width := len(values) // (_MOST_POINTS // 2)) > 1:
            whole = len(values) // width * width
            bins = np.asarray(values[:whole]).reshape(-1, width)
            peaks = np.stack([bins.argmin(axis=1), bins.argmax(axis=1)]) + shown[:whole:width]
            shown = np.union1d(peaks, [0, *shown[whole - 1 :]])
        axes.plot(self.t[shown] / seconds, values[shown], **style)

    def plot(self, *names: str, axes: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw signals against time, with their labels and units.

        Args:
            *names: The signals to draw; by default those of the state.
            axes: The Matplotlib axes to draw on; by default pyplot's current ones.
            **style: Keywords for Matplotlib's `plot`.

        Returns:
            The axes.

        Raises:
            KeyError: There is no such signal.
        """
        if axes is None:
            from matplotlib import pyplot

            axes = pyplot.gca()
        signals = [self.signals[name] for name in names or self.groups["state"]]
        units = {signal.unit for signal in signals}
        for signal in signals:
            suffix = f" ({signal.unit})" if len(units) > 1 and signal.unit else ""
            for label, column in zip(signal.labels, self.values[:, signal.span].T, strict=True):
                self.curve(axes, column, **({"label": label + suffix} | style))
        if len(units) == 1:
            axes.set_ylabel(units.pop())
        if 1 < len(axes.get_legend_handles_labels()[0]) <= 9:
            axes.legend()
        return axes
