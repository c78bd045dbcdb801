"""Figures that orbit models share."""

from typing import Any

import numpy as np

from govern import Array, Panel, Trajectory

from .mechanics.elements import each_row, to_cartesian
from .tables import Body

LIMIT = {"color": "C3", "linestyle": "--", "linewidth": 1}


def path_panel(positions: Array, body: Body, **orbits: Array) -> Panel:
    """The path in space, from rows of inertial km, with whole orbits named by their elements."""

    def draw(axes: Any) -> None:
        shown = positions[:: max(1, len(positions) // 60_000)] / 1e3
        curves = [shown]
        if body.radius:
            lon, lat = np.meshgrid(
                np.linspace(0, 2 * np.pi, 37), np.linspace(-1, 1, 19) * np.pi / 2
            )
            sphere = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
            axes.plot_surface(*sphere * body.radius / 1e3, color="#9fb3c8", alpha=0.3, linewidth=0)
            curves.append(sphere.reshape(3, -1).T * body.radius / 1e3)
        axes.plot(*shown.T, linewidth=0.6, label="path")
        for index, (name, elements) in enumerate(orbits.items()):
            rows = np.tile(np.append(elements[:5], 0), (361, 1))
            rows[:, 5] = np.linspace(0, 2 * np.pi, 361)
            curves.append(each_row(to_cartesian, rows, body.mu_km3_s2)[:, :3] / 1e3)
            axes.plot(*curves[-1].T, "--", color=f"C{index + 1}", linewidth=1.2, label=name)
        points = np.vstack(curves)
        low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
        middle, half = (low + high) / 2, np.maximum(high - low, 0.35 * np.max(high - low)) / 2
        for axis, centre, reach in zip("xyz", middle, half, strict=True):
            axes.set(**{f"{axis}lim": (centre - reach, centre + reach), f"{axis}label": axis})
        axes.set_box_aspect(half, zoom=1.05)
        axes.locator_params(nbins=4)
        axes.tick_params(labelsize=7, pad=0)
        axes.figure.legend(loc="upper right")

    caption = "Inertial axes, in thousands of km."
    return Panel("path", "Path in space", draw, caption=caption, projection="3d")


def truth_panels(run: Trajectory) -> list[Panel]:
    """Commanded beside applied thrust, if the run flew a true plant."""

    def draw(axes: Any) -> None:
        styles = {
            "input": {"label": "commanded", "color": "#9aa5b1", "linewidth": 2.2},
            "applied": {"label": "applied", "color": "C0", "linewidth": 0.9},
        }
        for group, style in styles.items():
            each = run.group(group).reshape(len(run.t), -1, 3)
            run.curve(axes, np.linalg.norm(each, axis=2).sum(axis=1), **style)
        axes.set_ylabel(run.signals[run.groups["input"][0]].unit)
        axes.legend()

    if "applied" not in run.groups:
        return []
    caption = "The size of the input" + (", summed over spacecraft." if run.u.shape[1] > 3 else ".")
    return [Panel("applied", "Commanded and applied thrust", draw, caption=caption)]
