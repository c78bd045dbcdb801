"""Draw a claim's margin along some lines through its worst point."""

from functools import partial
from typing import Any

import numpy as np

from ..simulation.design import Panel
from .chart import Chart
from .intervals.interval import Array
from .witness import Witnesses

_MOST_LINES, _POINTS = 4, 101


def profile_panels(chart: Chart, witnesses: Witnesses, point: Array, unit: str) -> list[Panel]:
    """`point` is in the chart's coordinates."""
    caption = "Each curve moves one coordinate across the region, with the others as at the dot."
    draw = partial(_draw, chart, witnesses, point, unit)
    panel = Panel("margin", "The margin through the worst point", draw, caption=caption)
    return [panel] if chart.free and witnesses.margin(point) is not None else []


def _draw(chart: Chart, witnesses: Witnesses, point: Array, unit: str, axes: Any) -> None:
    holds = (chart.lower <= point[:, None]) & (point[:, None] <= chart.upper)
    box, shares = int(holds.all(axis=0).argmax()), np.linspace(0, 1, _POINTS)
    low, high = chart.lower[:, box], chart.upper[:, box]
    for k in [k for k in chart.free if high[k] > low[k]][:_MOST_LINES]:
        line = np.tile(point, (_POINTS, 1))
        line[:, k] = low[k] + shares * (high[k] - low[k])
        first, last = chart.place(line[0]), chart.place(line[-1])
        moved = int(np.argmax(first != last))
        label = f"{chart.region.names[moved]}, {first[moved]:.3g} to {last[moved]:.3g}"
        (curve,) = axes.plot(shares, witnesses.margins_inside(line), label=label)
        share = (point[k] - low[k]) / (high[k] - low[k])
        axes.plot(share, witnesses.margin(point), "o", color=curve.get_color(), mec="k")
    axes.axhline(0, color="0.3", linestyle="--", linewidth=1, label="the claim's limit")
    axes.set(xlabel="share of the way across", ylabel="margin" + f" ({unit})" * bool(unit))
    axes.legend()
