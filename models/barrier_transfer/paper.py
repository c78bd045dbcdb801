"""The paper's results beside ours."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from govern import InfeasibleError, Panel, Reproduced, Status, Trajectory, load_study, simulate

from .figures import allowed_region
from .level import scenario_level

CITATION = (
    "Semeraro, Kolmanovsky and Garone, On Constrained Feedback Control of Spacecraft Orbital "
    "Transfer Maneuvers (AAS 23-292)"
)
_PRINTED_LEVEL = 3.97023e-7
_SINGULAR = (
    "The eccentricity reaches 0, where the equations are singular. A solver that steps through "
    "that point goes on, but no longer solves them."
)


def reproduce() -> Iterator[Reproduced]:
    first, panels = _fly("barrier-transfer-ungoverned", 1, None)
    yield Reproduced(
        "Figure 1: the law alone",
        "converges, and keeps all three limits",
        _outcome(first),
        first.ok,
        panels=panels,
    )
    yield from _mesh_results()

    study = load_study("barrier-transfer")
    level = scenario_level(study.scenario)(study.design.targets[0][1])
    governed, panels = _fly(
        "barrier-transfer", 5, ("kappa", "a-e", "e", "periapsis", "thrust", "level")
    )
    yield Reproduced(
        "Figure 4: c0 at the target",
        f"{_PRINTED_LEVEL:.6g}",
        f"{level:.6g}",
        abs(level / _PRINTED_LEVEL - 1) < 1e-5,
        f"The printed level breaks A1: its set has a periapsis of {_lowest_periapsis():.1f} km, "
        "below the limit. Taking the margin with the wrong sign gives nearly the printed value.",
        [replace(panels.pop(), title="Figure 4: c0 along the way")],
    )
    slower = governed.metrics["arrival_time_s"] / first.metrics["arrival_time_s"] - 1
    yield Reproduced(
        "Figure 5: governed, with a horizon of 15 h",
        "essentially unchanged by the governor",
        f"{_outcome(governed)}; {slower:.1%} later than the law alone",
        governed.ok and abs(slower) < 0.05,
        panels=panels,
    )
    short, panels = _fly(
        "barrier-transfer-short-horizon", 6, ("kappa", "a-e", "e", "periapsis", "thrust")
    )
    yield Reproduced(
        "Figure 6: governed, with a horizon of 4 h",
        "slower than with 15 h",
        _outcome(short),
        short.ok and short.t[-1] > governed.t[-1],
        panels=panels,
    )
    names = ("path", "a-e", "periapsis", "thrust", "e", "lyapunov", "i", "raan", "argp")
    box, panels = _fly("barrier-transfer-box", 7, names)
    yield Reproduced(
        "Figure 7: a limit on each axis, and no barriers",
        "breaks both limits on the state, and converges",
        _outcome(box),
        box.status == Status.ARRIVED and len(box.violations) == 2,
        _SINGULAR if box.status == Status.SINGULAR else "",
        panels,
    )


def _fly(name: str, figure: int, names: tuple[str, ...] | None) -> tuple[Trajectory, list[Panel]]:
    design = load_study(name).design
    run = simulate(design)
    panels = {panel.name: panel for panel in (design.figures(run) if design.figures else ())}
    chosen = [panels[name] for name in names or panels if names or name != "level"]
    return run, [
        replace(p, name=f"barrier-{figure}-{p.name}", title=f"Figure {figure}: {p.title}")
        for p in chosen
    ]


def _outcome(run: Trajectory) -> str:
    hours = (run.metrics["arrival_time_s"] or run.t[-1]) / 3600
    limits = f"breaks {' and '.join(run.violations)}" if run.violations else "keeps every limit"
    return f"{run.status} at {hours:.2f} h, {run.metrics['delta_v_m_s'] / 1e3:.2f} km/s; {limits}"


def _lowest_periapsis() -> float:
    """On the boundary of the printed terminal set, whose P is diagonal."""
    study = load_study("barrier-transfer")
    angle = np.linspace(0, 2 * np.pi, 100_001)
    a, e = _ellipse(study.design.targets[0][1], study.scenario.law.P, _PRINTED_LEVEL, angle)
    return float(np.min(a * (1 - e)))


def _ellipse(target: Any, P: Any, level: float, angle: Any) -> tuple[Any, Any]:
    radii = np.sqrt(2 * level / np.diag(P)[:2])
    return target[0] + radii[0] * np.cos(angle), target[1] + radii[1] * np.sin(angle)


def _mesh_results() -> Iterator[Reproduced]:
    study = load_study("barrier-transfer-mesh")
    scenario, target = study.scenario, study.design.targets[0][1]
    runs = {}
    for start in ((a, tenths / 10) for a in range(7000, 25001, 1000) for tenths in range(1, 10)):
        try:
            runs[start] = simulate(
                study.changed({"start.a_km": start[0], "start.e": start[1]}).design
            )
        except InfeasibleError:
            continue
    arrived = {start: run.t[-1] / 3600 for start, run in runs.items() if run.ok}
    slowest = max(arrived, key=arrived.__getitem__)

    def starts(axes: Any) -> None:
        allowed_region(scenario, 26_000, axes)
        axes.plot(*np.transpose(list(arrived)), "*", markersize=4, label="arrives")
        axes.plot(*target[:2], "kx", label="target")
        axes.legend(loc="upper left")

    def terminal(axes: Any) -> None:
        allowed_region(scenario, 7200, axes)
        angle = np.linspace(0, 2 * np.pi, 361)
        for level, style, label in (
            (scenario_level(scenario)(target), "k", "terminal set"),
            (_PRINTED_LEVEL, "C3--", "at the printed level"),
        ):
            axes.plot(*_ellipse(target, scenario.law.P, level, angle), style, label=label)
        axes.plot(*target[:2], "kx")
        axes.set(xlim=(6650, 7100), ylim=(0, 0.04))
        axes.legend(loc="upper right")

    three = [slowest, (16000, 0.5), (25000, 0.7)]

    def paths(axes: Any) -> None:
        allowed_region(scenario, 28_000, axes)
        for start in three:
            axes.plot(runs[start]["a"], runs[start]["e"], marker="+", markevery=[0], markersize=9)
        axes.plot(*target[:2], "kx")

    yield Reproduced(
        "Figure 2: a mesh of starts",
        "every feasible start converges within 40 h",
        f"{len(arrived)} of {len(runs)} arrive; the slowest, from {slowest}, "
        f"at {arrived[slowest]:.3f} h",
        len(arrived) == len(runs),
        panels=[
            Panel("barrier-2-starts", "Figure 2: starts that arrive", starts),
            Panel("barrier-2-terminal", "Figure 2: the terminal set", terminal),
        ],
    )
    yield Reproduced(
        "Figure 3: three paths in the a-e plane",
        "they converge inside the allowed region; the starts are not stated",
        "; ".join(f"from {start}, {_outcome(runs[start])}" for start in three),
        all(runs[start].ok for start in three),
        panels=[Panel("barrier-3-paths", "Figure 3: three paths", paths)],
    )
