"""Figures of what a governor decided: its steps, and its plans."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..simulation.design import Panel
from ..simulation.trajectory import Trajectory

_MOST_REFERENCES, _MOST_PLANS = 2, 4


def time_axis(axes: Any, run: Trajectory) -> float:
    """Span the whole run, as every figure against time does. Return the seconds in its unit."""
    unit, seconds = run.time_unit
    axes.set(xlabel=f"time ({unit})", xlim=np.array([-0.01, 1.01]) * run.t[-1] / seconds)
    return seconds


def with_unit(label: str, unit: str) -> str:
    return label.replace("_", " ") + f" ({unit})" * bool(unit)


def plan_cells(run: Trajectory) -> Iterator[Callable[[Any], None]]:
    """Some plans beside the reference that was applied, for the entries that they move the most."""
    times, plans = run.decisions["t"], run.decisions.get("plan", np.empty(0))
    if plans.ndim < 2 or len(plans) < 2 or "requested" in run.groups:
        return
    plans = plans.reshape(len(times), -1, run.r.shape[1])
    busy = np.flatnonzero(np.ptp(plans, axis=1).any(axis=1))
    signals = [run.signals[name] for name in run.groups["reference"]]
    labels = [with_unit(label, s.unit) for s in signals for label in s.labels]

    def draw(entry: int, axes: Any) -> None:
        seconds, ahead = time_axis(axes, run), np.arange(plans.shape[1] + 1) * np.diff(times).min()
        style = {"color": "0.7", "linewidth": 3, "drawstyle": "steps-post"}
        run.curve(axes, run.r[:, entry], label="applied", **style)
        for k in np.unique(busy[np.linspace(0, len(busy) - 1, _MOST_PLANS).astype(int)]):
            plan = np.append(plans[k, :, entry], plans[k, -1, entry])
            label = f"planned at {times[k] / seconds:.3g} {run.time_unit[0]}"
            axes.step((times[k] + ahead) / seconds, plan, where="post", linewidth=1, label=label)
        axes.set_ylabel(labels[entry])
        axes.legend()

    moved = np.ptp(plans, axis=1).max(axis=0)
    yield from (partial(draw, k) for k in np.argsort(-moved)[:_MOST_REFERENCES] if moved[k])


def kappa_panels(run: Trajectory) -> list[Panel]:
    """Draw the fraction kappa of the remaining way to the target that each update took.

    Args:
        run: A governed run.

    Returns:
        One figure for a design's `figures`, or none if its governor recorded no kappa.
    """

    def draw(axes: Any) -> None:
        t, kappa = run.decisions["t"] / time_axis(axes, run), run.decisions["kappa"]
        axes.plot(t, kappa, "o-" if len(t) <= 150 else "-", markersize=2.5, drawstyle="steps-post")
        axes.set(ylabel="kappa", ylim=(min(-0.03, 1.05 * max(np.nanmin(kappa), -1)), 1.05))

    if "kappa" not in run.decisions:
        return []
    caption = "The fraction of the remaining way to the target that each update took."
    return [Panel("kappa", "The governor's steps", draw, caption=caption)]
