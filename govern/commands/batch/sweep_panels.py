"""The figures that suit a sweep: a map for two keys, curves for a grid, histograms for draws."""

from functools import partial
from typing import Any

import numpy as np

from ...loop.signals import Array
from ...loop.status import SUCCESSES
from ...output.wording import name_and_unit
from ...simulation.design import Panel
from ...simulation.trajectory import time_unit
from .plan import PLANT_KEY, toml_value
from .tally import ROUNDING, VIOLATED, Tally

_STYLES = {
    "arrived": ("o", "#1b7f43"),
    "completed": ("o", "#1b7f43"),
    VIOLATED: ("X", "#c0262d"),
    "infeasible": (".", "#b8c2cc"),
    "invalid": ("_", "#b8c2cc"),
    "timeout": ("^", "#c78a00"),
}
_METRICS = ("arrival_time_s", "delta_v_m_s", "propellant_kg")
_MOST_MARKS = 20_000


def sweep_panels(tally: Tally) -> list[Panel]:
    plan = tally.plan
    keys = [key for key in plan.keys if len(plan.axes.get(key, "drawn")) > 1 and key != PLANT_KEY]
    keys = keys or plan.keys[:1]
    metrics = [name for name in _METRICS if name in tally.columns]
    margins = [
        name for name in tally.margins.values() if name in tally.columns and _varies(tally, name)
    ]
    panels = []
    if len(keys) >= 2:
        caption = "Cases that differ only in other keys overlap; failures are on top."
        draw = partial(_map, tally, keys)
        panels.append(Panel("outcomes", "Outcomes", draw, caption=caption * (len(keys) > 2)))
    if len(keys) == 2 and not plan.draws:
        panels += [Panel(f"map-{m}", _title(m), partial(_shades, tally, keys, m)) for m in metrics]
    else:
        for key in [key for key in keys if key in plan.axes][:4]:
            for name in metrics + margins[:3]:
                title = f"{_title(name)} against {key}"
                panels.append(Panel(f"{name}-{key}", title, partial(_curve, tally, key, name)))
    if plan.draws:
        for name in metrics + margins[:6]:
            panels.append(Panel(f"spread-{name}", _title(name), partial(_histogram, tally, name)))
    if len(metrics) >= 2:
        title = f"{_title(metrics[1])} against {_title(metrics[0]).lower()}"
        panels.append(Panel("trade-off", title, partial(_trade_off, tally, keys, metrics)))
    return panels


def _varies(tally: Tally, name: str) -> bool:
    """Beyond rounding: a saturated input's margin is 0 in every case."""
    values = tally.columns[name]
    return bool(np.nanmax(values) - np.nanmin(values) > ROUNDING)


def _title(name: str) -> str:
    return name_and_unit(name.partition(" (")[0])[0].capitalize()


def _plain(text: str) -> str:
    return text.replace("$", r"\$")  # or Matplotlib would typeset it


def _metric(tally: Tally, name: str) -> tuple[Array, str]:
    values, (label, unit) = tally.columns[name], name_and_unit(name)
    if unit == "s":
        unit, seconds = time_unit(np.nanmax(values))
        values = values / seconds
    return values, _plain(f"{label} ({unit})" if unit else label)


def _key(tally: Tally, key: str, axis: Any) -> Array:
    """Each case's place along an axis, which it labels. Words and lists get ticks of their own."""
    axis.set_label_text(_plain(key))
    if key in tally.columns and not np.any(np.isnan(values := tally.columns[key])):
        if values.min() > 0 and values.max() >= 100 * values.min():
            axis.axes.set(**{f"{axis.axis_name}scale": "log"})
        return values
    plan = tally.plan
    choices = plan.axes[key]
    axis.set_ticks(range(len(choices)), [_plain(toml_value(c).strip('"')[:24]) for c in choices])
    later = list(plan.axes.values())[list(plan.axes).index(key) + 1 :]
    stride = plan.samples * int(np.prod([len(values) for values in later]))
    return (np.arange(len(plan)) // stride % len(choices)).astype(float)


def _marks(tally: Tally, x: Array, y: Array, axes: Any) -> None:
    counts = dict(tally.endings())
    for index, outcome in enumerate(sorted(tally.outcomes, key=lambda o: (o not in SUCCESSES, o))):
        cases = np.flatnonzero(tally.having(outcome) & ~np.isnan(x + y))
        if cases.size:
            marker, colour = _STYLES.get(outcome, ("s", f"C{4 + index % 6}"))
            of_all = f" of {counts[outcome]}" * (cases.size < counts[outcome])
            label, cases = (
                f"{outcome} ({cases.size}{of_all})",
                cases[:: 1 + cases.size // _MOST_MARKS],
            )
            size = 5 if len(x) < 400 else 2
            axes.plot(x[cases], y[cases], marker, color=colour, markersize=size, label=label)
    axes.margins(0.05)
    if axes.get_legend_handles_labels()[0]:
        axes.figure.legend(loc="outside upper center", ncols=4)


def _map(tally: Tally, keys: list[str], axes: Any) -> None:
    _marks(tally, _key(tally, keys[0], axes.xaxis), _key(tally, keys[1], axes.yaxis), axes)


def _shades(tally: Tally, keys: list[str], name: str, axes: Any) -> None:
    x, y = _key(tally, keys[0], axes.xaxis), _key(tally, keys[1], axes.yaxis)
    values, label = _metric(tally, name)
    size = float(np.clip(1.6e4 / len(x), 1, 120))
    axes.figure.colorbar(axes.scatter(x, y, size, values, marker="s"), label=label)
    axes.margins(0.05)


def _curve(tally: Tally, key: str, name: str, axes: Any) -> None:
    x, (y, label) = _key(tally, key, axes.xaxis), _metric(tally, name)
    if np.unique(x).size == x.size:
        axes.plot(np.sort(x), y[np.argsort(x)], color="#9aa5b1", linewidth=1)
    _marks(tally, x, y, axes)
    axes.set_ylabel(label)


def _histogram(tally: Tally, name: str, axes: Any) -> None:
    values, label = _metric(tally, name)
    values = values[~np.isnan(values)]
    pad = 1e-6 * np.abs(values).max() or 1.0
    span = values.min() - pad, values.max() + pad
    # Beside a distant limit, a narrow bar shows only by its edge.
    axes.hist(values, bins=30, range=span, color="#7fb2d9", edgecolor="C0", linewidth=0.8)
    if name in tally.margins.values():
        axes.axvline(0, color="C3", linestyle="--", linewidth=1, label="limit")
        axes.legend()
    axes.set(xlabel=label, ylabel="cases")
    axes.margins(x=0.04)


def _trade_off(tally: Tally, keys: list[str], metrics: list[str], axes: Any) -> None:
    (x, x_label), (y, y_label) = (_metric(tally, name) for name in metrics[:2])
    _marks(tally, x, y, axes)
    if len(keys) == 1 and len(x) <= 15 and not tally.plan.draws:
        for case in _apart(x, y):
            text = _plain(toml_value(tally.plan.settings(case)[keys[0]])[:16])
            axes.annotate(text, (x[case], y[case]), (4, 4), textcoords="offset points", fontsize=7)
    axes.set(xlabel=x_label, ylabel=y_label)


def _apart(x: Array, y: Array) -> list[int]:
    """The cases whose labels have room."""
    cases, kept = np.flatnonzero(~np.isnan(x + y)), list[int]()
    for case in cases.tolist():
        if not any(
            all(abs(v[case] - v[k]) <= 0.05 * np.ptp(v[cases]) for v in (x, y)) for k in kept
        ):
            kept.append(case)
    return kept
