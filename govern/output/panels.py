"""The figures that any run has."""

from functools import partial
from typing import Any

import numpy as np

from ..simulation.design import Panel
from ..simulation.trajectory import Trajectory

_MOST_PANELS, _MOST_PLANS = 12, 4


def margin_panels(run: Trajectory) -> list[Panel]:
    def draw(name: str, axes: Any) -> None:
        margin = {**run.constraints, **run.advisories}[name]
        run.plot(f"{name}_margin", axes=axes, label="margin")
        axes.axhline(0, color="C3", linestyle="--", linewidth=1, label="limit")
        worst = margin.time_s / run.time_unit[1], margin.worst_margin
        colour = "C3" if margin.violated else "C2"
        axes.plot(*worst, "o", color=colour, clip_on=False, label=f"worst, {worst[1]:.4g}")
        axes.legend()

    names = [*run.constraints, *run.advisories][:_MOST_PANELS]
    return [Panel(f"margin-{n}", f"Margin: {n.replace('_', ' ')}", partial(draw, n)) for n in names]


def signal_panels(run: Trajectory) -> list[Panel]:
    """For a model with no figures of its own: each state, input and reference, and kappa."""

    def draw(name: str, axes: Any) -> None:
        steps = name in run.groups["reference"]
        run.plot(name, axes=axes, drawstyle="steps-post" if steps else "default")
        if steps and "target" in run.groups:
            run.plot(f"target_{name}", axes=axes, linestyle="--")

    groups = ("state", "input", "reference", "tracking", "measured", "output")
    named = [(group, name) for group in groups for name in run.groups.get(group, [])[:_MOST_PANELS]]
    panels = [Panel(n, f"{g.capitalize()}: {n}", partial(draw, n)) for g, n in named]
    return panels + kappa_panels(run)


def plan_panels(run: Trajectory) -> list[Panel]:
    """What a filter was asked for beside what it gave; or else some plans beside the run."""
    unit, seconds = run.time_unit

    def draw_request(name: str, entry: int, axes: Any) -> None:
        for signal, label, colour in ((f"requested_{name}", "asked", "C1"), (name, "given", "C0")):
            values = run[signal].reshape(len(run.t), -1)[:, entry]
            values = np.append(values[:-1], values[-2])  # no command is given as the run ends
            axes.step(run.t / seconds, values, where="post", color=colour, label=label)
        axes.set(xlabel=f"time ({unit})", ylabel=_labelled(run, name, entry))
        axes.legend()

    def draw_plans(name: str, entry: int, column: int, axes: Any) -> None:
        times, references = run.decisions["t"], run.decisions["reference"]
        plans = run.decisions["plan"].reshape(len(times), -1, references.shape[1])
        busy = np.flatnonzero(np.ptp(plans, axis=1).any(axis=1))
        ahead = np.arange(plans.shape[1] + 1) * np.diff(times).min()
        axes.step(
            run.t / seconds,
            run.r[:, column],
            where="post",
            color="0.6",
            linewidth=3,
            label="applied",
        )
        for k in np.unique(busy[np.linspace(0, len(busy) - 1, _MOST_PLANS).astype(int)]):
            plan = np.append(plans[k, :, column], plans[k, -1, column])
            label = f"planned at {times[k] / seconds:.3g} {unit}"
            axes.step((times[k] + ahead) / seconds, plan, where="post", linewidth=1, label=label)
        axes.set(xlabel=f"time ({unit})", ylabel=_labelled(run, name, entry))
        axes.legend()

    def entries(group: str) -> list[tuple[str, int]]:
        return [(name, k) for name in run.groups[group] for k in range(run.signals[name].size)][
            :_MOST_PANELS
        ]

    if "requested" in run.groups:
        caption = f"The filter changed {run.metrics['changed_commands']} commands."
        return [
            Panel(
                f"request-{n}-{k}",
                f"Asked and given: {_labelled(run, n, k)}",
                partial(draw_request, n, k),
                caption=caption,
            )
            for n, k in entries("input")
        ]
    plans = run.decisions.get("plan", np.empty(0))
    if (
        plans.ndim < 2
        or len(plans) < 2
        or np.array_equal(plans, np.roll(plans, run.r.shape[1], axis=1))
    ):
        return []
    caption = "Each plan ends with the reference that it would then hold."
    return [
        Panel(
            f"plan-{n}-{k}",
            f"Plans: {_labelled(run, n, k)}",
            partial(draw_plans, n, k, column),
            caption=caption,
        )
        for column, (n, k) in enumerate(entries("reference"))
    ]


def _labelled(run: Trajectory, name: str, entry: int) -> str:
    signal = run.signals[name]
    return signal.labels[entry] + f" ({signal.unit})" * bool(signal.unit)


def kappa_panels(run: Trajectory) -> list[Panel]:
    """Draw the fraction kappa of the remaining way to the target that each update took.

    Args:
        run: A governed run.

    Returns:
        One figure for a design's `figures`, or none if its governor recorded no kappa.
    """

    def draw(axes: Any) -> None:
        unit, seconds = run.time_unit
        t, kappa = run.decisions["t"] / seconds, run.decisions["kappa"]
        last = max(np.flatnonzero(kappa < 1), default=-1) + 2  # once there, it has nothing to do
        t, kappa = t[:last], kappa[:last]
        few = len(t) <= 150
        axes.plot(t, kappa, "o" if few else "-", markersize=3.5)
        if few:
            axes.vlines(t, np.zeros_like(t), kappa, linewidth=0.8)
        axes.margins(x=0.03)
        axes.set(xlabel=f"time ({unit})", ylabel=r"$\kappa$", ylim=(-0.03, 1.05))

    if "kappa" not in run.decisions:
        return []
    caption = "The fraction of the remaining way to the target that each update took."
    return [Panel("kappa", "The governor's steps", draw, caption=caption)]
