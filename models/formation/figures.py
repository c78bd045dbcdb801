"""The paper's panels, governed beside ungoverned."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from govern import Design, Outcome, Panel, Trajectory, simulate

from ..orbits.figures import LIMIT
from .coasts import Coasts, states
from .formation import Formation
from .results import errors, sizes

_COLOURS = ("C0", "C1", "C2", "C4", "C5", "C9")  # red is for limits
_AXES = ("radial", "along-track", "normal")


def figures(formation: Formation, design: Design, run: Trajectory) -> list[Panel]:
    runs = {"governed" if design.governor else "ungoverned": run}
    if design.governor:
        runs["ungoverned"] = simulate(replace(design, governor=None, metrics=None))
    runs = {name: flown for name, flown in runs.items() if len(flown.t) > 1}
    path = "Circles are the starts, crosses the ends, and dashes the desired orbits."
    kinds: list[tuple[str, str, Any, str]] = [("path", "Paths", partial(_paths, 0), path)]
    if any(np.abs(states(flown)[:, :, 2]).max() > 1e-2 for flown in runs.values()):
        kinds.append(("path-normal", "Paths from above", partial(_paths, 2), ""))
    if formation.count > 1:
        kinds.append(("separation", "Least separation", _separation, ""))
    kinds.append(("impulse", "Impulses", _impulses, ""))
    kinds.append(("error", "Distance from the desired place", _errors, ""))
    panels = [
        Panel(
            f"{kind}-{name}",
            f"{title}, {name}",
            partial(_alike, draw, formation, flown, list(runs.values())),
            caption=caption,
        )
        for kind, title, draw, caption in kinds
        for name, flown in runs.items()
    ]
    if design.governor:
        caption = "Dashes are the desired values."
        for entry, name in enumerate(formation.shifts):
            title = "Scales" if name == "scale" else "Time shifts"
            draw = partial(_shifts, formation, run, entry)
            panels.append(Panel(f"{name}s", title, draw, caption=caption))
        caption = "J = W + Omega, of the reference that was applied."
        panels.append(Panel("cost", "The governor's cost", partial(_cost, run), caption=caption))
    return panels


def _alike(
    draw: Any, formation: Formation, run: Trajectory, runs: list[Trajectory], axes: Any
) -> None:
    """Draw one run, with room for its twin, so that the two panels have the same scales."""
    for twin in runs:
        if twin is not run:
            draw(formation, twin, axes)
            for line in axes.lines:
                line.set(visible=False, label=None)
    draw(formation, run, axes)
    if axes.get_legend_handles_labels()[0]:
        axes.figure.legend(loc="outside upper center", ncols=3, frameon=False)


def _style(formation: Formation, craft: int) -> dict[str, Any]:
    if formation.count <= len(_COLOURS):
        return {"color": _COLOURS[craft], "label": formation.fleet.label(craft)}
    from matplotlib import colormaps

    return {"color": colormaps["viridis"](0.9 * craft / formation.count), "linewidth": 0.7}


def _paths(up: int, formation: Formation, run: Trajectory, axes: Any) -> None:
    motion, x = formation.motion, states(run)
    paths = x[..., :3].swapaxes(0, 1)
    if len(x) * formation.count < 50_000:
        paths = np.moveaxis(Coasts(formation, run).arcs(np.arange(len(x) - 1), 2)[2], 2, 0)
    desired = motion.orbits(np.linspace(0, 2 * np.pi / motion.n, 200))
    for craft, path in enumerate(paths.reshape(formation.count, -1, 3)):
        style, orbit = _style(formation, craft), desired @ formation.target_constants[craft]
        axes.plot(path[:, 1], path[:, up], **{"linewidth": 0.9} | style)
        axes.plot(orbit[:, 1], orbit[:, up], "--", color="k", linewidth=0.5)
        for row, marker in ((0, "o"), (-1, "x")):
            axes.plot(*x[row, craft, [1, up]], marker, color=style["color"], markersize=4)
    axes.set(xlabel="along-track (km)", ylabel=f"{_AXES[up]} (km)", xmargin=0.04)
    axes.set_aspect("equal", adjustable="datalim")


def _separation(formation: Formation, run: Trajectory, axes: Any) -> None:
    at, (between, _, _) = Coasts(formation, run).separations
    run.curve(axes, at, color="C0", label=f"at the steps, least {at.min():.4f}")
    label = f"between them, least {between.min():.4f}"
    run.curve(axes, between, color="C1", linewidth=0.7, drawstyle="steps-post", label=label)
    if formation.separated:
        axes.axhline(formation.scenario.limits.min_separation_km, **LIMIT, label="limit")
    if 0 < formation.least_between != formation.scenario.limits.min_separation_km:
        axes.axhline(formation.least_between, **LIMIT | {"linestyle": ":"}, label="collision")
    axes.update_datalim([(0, 0)])
    axes.set_ylabel("km")


def _impulses(formation: Formation, run: Trajectory, axes: Any) -> None:
    if "applied" in run.groups:
        largest = np.append(sizes(run, applied=True).max(axis=1), np.nan)
        run.curve(axes, largest, color="#9aa5b1", linewidth=0.8, label="largest applied")
    for craft, commanded in enumerate(sizes(run).T):
        run.curve(axes, np.append(commanded, np.nan), **_style(formation, craft))
    largest = sizes(run).max(axis=1)
    peak = run.t[largest.argmax()] / run.time_unit[1], largest.max()
    axes.plot(*peak, "ko", markersize=3, label=f"largest, {peak[1]:.4g}")
    axes.axhline(formation.scenario.limits.max_impulse_m_s, **LIMIT, label="limit")
    axes.set_ylabel("commanded (m/s)")


def _errors(formation: Formation, run: Trajectory, axes: Any) -> None:
    distances = np.linalg.norm(errors(formation, run)[:, :, :3], axis=2)
    for craft, distance in enumerate(np.maximum(distances, 1e-12).T):
        run.curve(axes, distance, **_style(formation, craft))
    axes.axhline(formation.arrival_error, color="k", linestyle=":", label="arrival")
    axes.set(ylabel="km", yscale="log")


def _shifts(formation: Formation, run: Trajectory, entry: int, axes: Any) -> None:
    grid = formation.grids[entry]
    values = run.r.reshape(len(run.t), formation.count, -1)[:, :, entry]
    if grid.cyclic:
        values = (values + grid.count // 2) % grid.count - grid.count // 2
    for craft, column in enumerate(values.T):
        style = _style(formation, craft)
        run.curve(axes, column, drawstyle="steps-post", **style)
        axes.axhline(
            formation.target[craft, entry], color=style["color"], linestyle="--", linewidth=0.6
        )
    axes.set_ylabel("steps ahead" if grid.cyclic else "scale")
    if formation.count <= len(_COLOURS):
        axes.figure.legend(loc="outside upper center", ncols=3, frameon=False)


def _cost(run: Trajectory, axes: Any) -> None:
    unit, seconds = run.time_unit
    t, cost = run.decisions["t"] / seconds, np.maximum(run.decisions["cost"], 1e-20)
    axes.semilogy(t, cost)
    for index, when in enumerate(t[run.decisions["outcome"] == Outcome.UNSAFE][:500]):
        label = None if index else "no feasible candidate"
        axes.axvline(when, color="C3", linewidth=0.6, alpha=0.5, label=label)
    axes.set(xlabel=f"time ({unit})", ylabel="J")
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
