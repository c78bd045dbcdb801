"""The panels that the low-thrust transfers share."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from govern import Array, Panel, Trajectory

from ..figures import LIMIT
from .transfer import Transfer

_TITLES = {
    "a": "Semi-major axis",
    "e": "Eccentricity",
    "i": "Inclination",
    "raan": "Right ascension of the node",
    "argp": "Argument of periapsis",
    "phase": "Phase ahead of the slot",
}


def element_panels(run: Trajectory, goals: Mapping[str, float | None]) -> list[Panel]:
    """The named outputs against time, each with its target in km or rad if it has one."""

    def draw(name: str, goal: float | None, axes: Any) -> None:
        unit, values, factor = run.signals[name].unit, run[name], 1.0
        if unit == "rad":
            unit, values, factor = "deg", np.unwrap(values), 180 / np.pi
            if goal is not None:  # on the branch where the run ends
                values = values - 2 * np.pi * np.round((values[-1] - goal) / (2 * np.pi))
        run.curve(axes, factor * values, label=name)
        if goal is not None:
            axes.axhline(factor * goal, color="k", linestyle="--", linewidth=0.9, label="target")
            axes.legend()
        if np.ptp(values) < 1e-6 * (size := max(abs(values[0]), 1)):  # do not magnify rounding
            axes.set_ylim(factor * (values[0] + 0.01 * size * np.array([-1, 1])))
        axes.set_ylabel(f"{name} ({unit})" if unit else name)

    return [Panel(name, _TITLES[name], partial(draw, name, goal)) for name, goal in goals.items()]


def log_panel(
    run: Trajectory, name: str, title: str, curves: Mapping[str, Array], caption: str = ""
) -> Panel:
    """Positive curves on a logarithmic axis."""

    def draw(axes: Any) -> None:
        top = max(float(np.nanmax(values, initial=0)) for values in curves.values())
        for label, values in curves.items():
            shown = values > 1e-18 * top
            if np.any(shown):
                run.curve(axes, np.where(shown, values, np.nan), label=label)
        if top > 0:
            axes.set_yscale("log")
            axes.legend()

    return Panel(name, title, draw, caption=caption)


def periapsis_panel(transfer: Transfer, run: Trajectory) -> Panel:
    def draw(axes: Any) -> None:
        run.curve(axes, run["a"] * (1 + run["e"]), color="#9aa5b1", label="apoapsis")
        run.curve(axes, run["periapsis"], color="C0", label="periapsis")
        if transfer.floor:
            label = "limit" if transfer.scenario.limits.min_periapsis_km else "surface"
            axes.axhline(transfer.floor, label=label, **LIMIT)
        axes.set_ylabel("radius (km)")
        axes.legend()

    return Panel("apsides", "Periapsis and apoapsis", draw)


def engine_panels(run: Trajectory, max_thrust: float) -> list[Panel]:
    def throttle(axes: Any) -> None:
        run.curve(axes, np.linalg.norm(run.u, axis=1) / max_thrust, linewidth=0.8)
        axes.set(ylabel="fraction of full thrust", ylim=(-0.03, 1.05))

    def direction(axes: Any) -> None:
        for column, label in ((2, "normal"), (0, "radial"), (1, "transverse")):
            run.curve(axes, run.u[:, column], linewidth=0.6, alpha=0.8, label=label)
        axes.set_ylabel("N")
        axes.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)

    def mass(axes: Any) -> None:
        run.curve(axes, run["mass"][0] - run["mass"], label="spent")
        if (estimate := run.metrics.get("edelbaum_propellant_kg")) is not None:
            time = run.metrics["edelbaum_time_s"] / run.time_unit[1]
            axes.plot(time, estimate, "o", color="C1", clip_on=False, label="Edelbaum's estimate")
            axes.legend()
        axes.set_ylabel("kg")

    return [
        Panel("throttle", "Throttle", throttle),
        Panel("thrust", "Commanded thrust on each axis", direction),
        Panel("propellant", "Propellant", mass),
    ]
