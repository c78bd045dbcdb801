"""The report's first figure: each limited signal, with its limits, the target and the reference."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ...loop.signals import Array
from ...simulation.trajectory import Trajectory
from ..drawing import Sheet
from ..panels import with_unit
from ..report import Section
from .governor import governor_line
from .limited_signals import Trace, recorded
from .view import GOVERNED, UNGOVERNED, RunView

_MOST_CELLS = 12
_BEYOND = 2.5  # times the range of all else: how far the axis follows a run with no governor
_STYLES: dict[str, dict[str, Any]] = {
    "run": {"color": GOVERNED, "linewidth": 1.7, "zorder": 3},
    "ungoverned": {"color": UNGOVERNED, "linewidth": 1.4},
    "reference": {"color": GOVERNED, "linestyle": (0, (1, 1)), "linewidth": 1.5, "zorder": 4},
    "target": {"color": "k", "linestyle": "-.", "linewidth": 0.9},
    "requested": {"color": "k", "linestyle": "-.", "linewidth": 0.9, "zorder": 6},
    "limit": {"color": "0.3", "linestyle": "--", "linewidth": 1.1, "zorder": 5},
}


def response_section(view: RunView) -> Section:
    line = governor_line(view.design, view.run, view.routine)
    return Section("Response", line, panels=[response_sheet(view)] if view.traces else [])


def response_sheet(view: RunView, name: str = "response", compared: bool = True) -> Sheet:
    """If it is `compared`, it shows the same run with no governor too."""
    design, traces = view.design, view.traces[:_MOST_CELLS]
    plain = view.ungoverned if compared else None
    labels = {"run": "with the governor" if design.governor else "the run"}
    labels |= {"ungoverned": "with no governor"} if plain else {}
    if design._requests:
        labels["requested"] = "requested"
    else:
        labels |= {"target": "target"} | ({"reference": "reference"} if design.governor else {})
    labels |= {"limit": "limit"} if view.limits else {}
    caption = "A dot marks a limit's worst margin, if it was broken. " * bool(view.run.violations)
    if view.held_legend:
        caption += "The colour behind is that of the limit that held the governor back then. "
    if compared and design.governor and not plain:
        caption += "The run with no governor is left out, since it is slow or cannot start. "
    if left_out := len(view.traces) - len(traces):
        caption += f"{left_out} more limited signals are in trajectory.csv."
    return Sheet(
        name,
        "Each limited signal, with its limits",
        [partial(_draw, view, plain, trace) for trace in traces],
        caption,
        {label: _STYLES[kind] for kind, label in labels.items()} | view.held_legend,
        tall=len(traces) <= 2,
    )


def other_signals(view: RunView) -> list[Sheet]:
    """For a design with no figures of its own: those that the first figure leaves out."""
    design, run = view.design, view.run
    shown = [trace.of(run) for trace in view.traces[:_MOST_CELLS]] + list(run.r.T)
    groups = ("state", "input", "output", "tracking", "measured")
    others: list[Trace] = []
    for trace in (trace for group in groups for trace in recorded(design, run, group)):
        values = trace.of(run)
        if len(others) < _MOST_CELLS and not any(np.array_equal(values, seen) for seen in shown):
            others.append(trace)
            shown.append(values)
    cells = [partial(_draw, view, None, trace) for trace in others]
    return [Sheet("signals", "The other signals", cells)] if cells else []


def _draw(view: RunView, plain: Trajectory | None, trace: Trace, axes: Any) -> None:
    design, run, seconds = view.design, view.run, view.shade(axes)

    def curve(kind: str, values: Array, held: bool, of: Trajectory = run) -> Array:
        steps = "steps-post" if held else "default"
        if held and design._requests:  # the run ends before its last request is filtered
            values = np.append(values[:-1], values[-2])
        of._curve(axes, values, seconds, drawstyle=steps, **_STYLES[kind])
        return values

    seen = [curve("run", values := trace.of(run), trace.held)]
    if (k := trace.follows) is not None:
        seen.append(curve("target", run.group("target")[:, k], not design.target_history))
        seen += [curve("reference", run.r[:, k], True)] if design.governor else []
    asked = {t.label: t for t in recorded(design, run, "requested")}.get(f"requested_{trace.label}")
    seen += [curve("requested", asked.of(run), True)] if asked else []
    seen += [bound for _, _, bound in trace.bounds]
    beyond = curve("ungoverned", trace.of(plain), trace.held, plain) if plain else None
    axes.set(ylabel=with_unit(trace.label, trace.unit), ylim=_range(seen, beyond))

    low, high = axes.get_ylim()
    for name, t, bound in trace.bounds:
        colour = view.colour(name)
        t = np.append(t, run.t[-1]) / seconds
        axes.plot(t, np.append(bound, bound[-1]), **_STYLES["limit"] | {"color": colour})
    for name, bound in {name: bound for name, _, bound in trace.bounds[::-1]}.items():
        up = 1 if bound[-1] < high - 0.09 * (high - low) else -1
        text = name.replace("_", " ") + ("" if name in run.constraints else ", not enforced")
        style = {"ha": "right", "va": "center", "fontsize": 8, "color": view.colour(name)}
        axes.annotate(text, (t[-1], bound[-1]), (-2, 6 * up), textcoords="offset points", **style)
        if name in run.violations:
            worst = run.constraints[name].time_s
            axes.plot(worst / seconds, np.interp(worst, run.t, values), "o", color="k", zorder=6)


def _range(seen: Sequence[Array], beyond: Array | None) -> tuple[float, float]:
    values = np.concatenate(seen)
    values = values[np.abs(values) < 1e300]
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    span = high - low if high - low > 1e-12 * abs(high) else abs(high) or 1.0
    if beyond is not None and np.isfinite(beyond).any():
        finite = beyond[np.isfinite(beyond)]
        low = min(low, max(finite.min(), low - _BEYOND * span))
        high = max(high, min(finite.max(), high + _BEYOND * span))
    span = max(span, high - low)
    return low - 0.07 * span, high + 0.14 * span
