"""The paper's panels."""

from functools import partial
from typing import Any

import numpy as np

from govern import Array, Panel, Trajectory, kappa_panels

from ..orbits.figures import LIMIT, path_panel, truth_panels
from ..orbits.mechanics.elements import each_row, to_cartesian
from .level import scenario_level
from .scenario import Scenario

_ELEMENTS = (
    ("a", "Semi-major axis", "km"),
    ("e", "Eccentricity", ""),
    ("i", "Inclination", "deg"),
    ("raan", "Right ascension of the node", "deg"),
    ("argp", "Argument of periapsis", "deg"),
)


def figures(scenario: Scenario, target: Array, run: Trajectory) -> list[Panel]:
    positions = each_row(to_cartesian, run.x, scenario.body.mu_km3_s2)[:, :3]
    return [
        path_panel(positions, scenario.body, start=run.x[0], target=target),
        Panel(
            "a-e",
            "The a-e plane",
            partial(_plane, scenario, target, run),
            caption="Both limits on the state hold in the green region.",
        ),
        Panel("periapsis", "Periapsis and radius", partial(_periapsis, scenario, run)),
        Panel("thrust", "Commanded acceleration", partial(_thrust, scenario, run)),
        *truth_panels(run),
        *(
            Panel(name, title, partial(_element, run, index, target[index]))
            for index, (name, title, _) in enumerate(_ELEMENTS)
        ),
        Panel(
            "lyapunov",
            "Lyapunov function and barriers",
            partial(_lyapunov, run),
            caption="V jumps when the virtual target moves. B is 0 wherever it is not drawn.",
        ),
        Panel("weights", "Barrier weights", partial(_weights, run)),
        *kappa_panels(run),
        Panel(
            "level",
            "c0 along the way",
            partial(_level, scenario, target, run),
            caption="The largest level of V0 at which both barriers are still 0.",
        ),
    ]


def allowed_region(scenario: Scenario, largest_a: float, axes: Any) -> None:
    limits = scenario.limits
    a = np.linspace(limits.min_periapsis_km, largest_a, 300)
    top = 1 - limits.min_periapsis_km / a
    allowed = top >= limits.min_eccentricity
    axes.fill_between(a, limits.min_eccentricity, top, allowed, color="#cdeed6", label="allowed")
    axes.set(xlabel="a (km)", ylabel="e")


def _plane(scenario: Scenario, target: Array, run: Trajectory, axes: Any) -> None:
    allowed_region(scenario, 1.06 * max(run["a"].max(), target[0]), axes)
    axes.plot(run["a"], run["e"], linewidth=1, label="path")
    if run.decisions:
        virtual = run.decisions["reference"]
        axes.plot(virtual[:, 0], virtual[:, 1], "+", color="m", label="virtual targets")
    axes.plot(*run.x[0, :2], "o", color="C1", label="start")
    axes.plot(*target[:2], "x", color="k", label="target")
    axes.legend(loc="upper left")


def _periapsis(scenario: Scenario, run: Trajectory, axes: Any) -> None:
    run.plot("radius", axes=axes, color="#9aa5b1", linewidth=0.8)
    run.plot("periapsis", axes=axes, color="C0")
    axes.axhline(scenario.limits.min_periapsis_km, **LIMIT, label="limit")
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:.0f}")
    axes.yaxis.set_minor_formatter("{x:.0f}")
    axes.tick_params(axis="y", which="both", labelsize=8)
    axes.legend()


def _thrust(scenario: Scenario, run: Trajectory, axes: Any) -> None:
    limits = scenario.limits
    limit = limits.max_acceleration_km_s2
    if isinstance(limit, list) or limits.acceleration_directions:
        for column, label in zip(run.u.T, ("radial", "transverse", "normal"), strict=True):
            run.curve(axes, 1e3 * column, linewidth=0.8, label=label)
        for index, bound in enumerate([] if limits.acceleration_directions else np.unique(limit)):
            axes.axhline(1e3 * bound, **LIMIT, label=None if index else "limit")
            axes.axhline(-1e3 * bound, **LIMIT)
    else:
        run.curve(axes, 1e3 * np.linalg.norm(run.u, axis=1), linewidth=0.9, label="|U|")
        axes.axhline(1e3 * limit, **LIMIT, label="limit")
    axes.set_ylabel("m/s$^2$")
    axes.legend()


def _element(run: Trajectory, index: int, goal: float, axes: Any) -> None:
    name, _, unit = _ELEMENTS[index]
    factor = 180 / np.pi if unit == "deg" else 1
    run.curve(axes, factor * run.x[:, index], label=name)
    if run.decisions:
        style = {"color": "m", "linewidth": 0.9, "drawstyle": "steps-post"}
        run.curve(axes, factor * run.r[:, index], label="virtual target", **style)
    axes.axhline(factor * goal, color="k", linestyle="--", linewidth=0.9, label="target")
    axes.set_ylabel(f"{name} ({unit})" if unit else name)
    axes.legend()


def _logarithmic(run: Trajectory, axes: Any, **curves: Array) -> None:
    for label, values in curves.items():
        run.curve(axes, np.where(values > 0, values, np.nan), label=label)
    if any(np.any(values > 0) for values in curves.values()):
        axes.set_yscale("log")
    else:
        axes.text(0.5, 0.5, "0 throughout", ha="center", transform=axes.transAxes)


def _lyapunov(run: Trajectory, axes: Any) -> None:
    _logarithmic(run, axes, V=run["V"], B=run["B"])
    level = run.metrics["terminal_level"]
    axes.axhline(level, color="k", linestyle="--", linewidth=0.9, label="terminal level")
    axes.legend()


def _weights(run: Trajectory, axes: Any) -> None:
    _logarithmic(run, axes, **{"$q_1$ (1/km$^2$)": run["q1"], "$q_2$": run["q2"]})
    axes.legend()


def _level(scenario: Scenario, target: Array, run: Trajectory, axes: Any) -> None:
    level, start = scenario_level(scenario), run.x[0, :5]
    way = np.linspace(0, 1, 201)
    axes.semilogy(way, [level(start + f * (target - start)) or np.nan for f in way], label="$c_0$")
    if run.decisions and (length := np.sum((target - start) ** 2)):
        virtual = run.decisions["reference"]
        fractions = (virtual - start) @ (target - start) / length
        axes.plot(fractions, [level(r) or np.nan for r in virtual], "+m", label="virtual targets")
    if fixed := scenario.governor.terminal_level:
        axes.axhline(fixed, color="k", linestyle="--", linewidth=0.9, label="level flown")
    axes.set(xlabel="fraction of the way from the start to the target", ylabel="level")
    axes.legend()
