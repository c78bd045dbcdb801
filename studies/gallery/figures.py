"""Draw each study of the gallery with and without its governor, into the current folder."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import govern
from govern.studies.gallery import crane

Runs = tuple[govern.Trajectory, govern.Trajectory]  # without the governor, and with it
STYLES = (
    {"label": "without the governor", "color": "#d9822b", "linewidth": 1.2},
    {"label": "with the governor", "color": "#1f6fb5", "linewidth": 1.8},
)
LIMIT = {"label": "limit", "color": "k", "linestyle": "--", "linewidth": 0.9}


def against_time(
    axes: Any, runs: Runs, signal: str, label: str, *limits: float, scale: float = 1, **style: Any
) -> None:
    for run, own in zip(runs, STYLES, strict=True):
        values = run[signal] if run[signal].ndim == 1 else np.linalg.norm(run[signal], axis=1)
        run.curve(axes, scale * values, **own, **style)
    for limit in limits:
        axes.axhline(limit, **LIMIT)
    axes.set_ylabel(label)


def draw_battery(figure: Figure, runs: Runs) -> None:
    cells = figure.subplots(1, 4)
    against_time(cells[0], runs, "charge", "charge, as a fraction")
    against_time(cells[1], runs, "current", "current (A)", 7.5)
    against_time(cells[2], runs, "voltage", "voltage (V)", 4.2)
    against_time(cells[3], runs, "temperature", "temperature (\N{DEGREE SIGN}C)", 45)


def draw_rollover(figure: Figure, runs: Runs) -> None:
    left, right = figure.subplots(1, 2)
    against_time(left, runs, "steering", "steering (deg)", scale=180 / np.pi)
    against_time(right, runs, "load_transfer", "load transfer", -0.8, 0.8)


def draw_crane(figure: Figure, runs: Runs) -> None:
    path, sway, speed = figure.subplots(1, 3, width_ratios=(2, 1, 1))
    for run, style in zip(runs, STYLES, strict=True):
        path.plot(run["load_x"], run["height"], **style)
    path.fill_between([crane.STACK_LEFT, crane.STACK_RIGHT], crane.STACK_TOP, color="0.8")
    path.set(xlabel="position of the load (m)", ylabel="height (m)", ylim=(0, crane.RAIL_HEIGHT))
    against_time(sway, runs, "sway", "sway (deg)", -3, 3, scale=180 / np.pi)
    against_time(speed, runs, "trolley_speed", "trolley speed (m/s)", 2)


def draw_pi_delay(figure: Figure, runs: Runs) -> None:
    left, right = figure.subplots(1, 2)
    against_time(left, runs, "temperature", "temperature (\N{DEGREE SIGN}C)", 72)
    against_time(right, runs, "power", "heater power (%)", 100, drawstyle="steps-post")


def draw_fuel_cell(figure: Figure, runs: Runs) -> None:
    cells = figure.subplots(1, 3)
    against_time(cells[0], runs, "current", "current (A)")
    against_time(cells[1], runs, "voltage", "compressor's voltage (V)", 250)
    against_time(cells[2], runs, "excess", "oxygen supplied over used", 1.9)


def draw_drive(figure: Figure, runs: Runs) -> None:
    speed, current, voltage = figure.subplots(1, 3)
    against_time(speed, runs, "speed", "speed (rad/s)")
    against_time(current, runs, "current", "size of the current (A)", 10)
    against_time(voltage, runs, "voltage", "size of the voltage (V)", 52.5)


def draw_quadrotor(figure: Figure, runs: Runs) -> None:
    path, tilt = figure.subplots(1, 2)
    for run, style in zip(runs, STYLES, strict=True):
        path.plot(*run["position"].T, **style)
    path.axhline(3.1, **LIMIT)
    path.set(xlabel="across (m)", ylabel="height (m)")
    against_time(tilt, runs, "tilt", "tilt (rad)", -0.35, 0.35)


def draw_heater(figure: Figure, runs: Runs) -> None:
    cells = figure.subplots(1, 3)
    against_time(cells[0], runs, "water", "the water's rise (K)", 45)
    against_time(cells[1], runs, "element", "the element's rise (K)", 76)
    against_time(cells[2], runs, "power", "power (%)", 100, drawstyle="steps-post")


DRAWINGS: dict[str, Callable[[Figure, Runs], None]] = {
    "battery": draw_battery,
    "rollover": draw_rollover,
    "crane": draw_crane,
    "pi-delay": draw_pi_delay,
    "fuel-cell": draw_fuel_cell,
    "drive": draw_drive,
    "quadrotor": draw_quadrotor,
    "heater": draw_heater,
}


def main() -> None:
    for name, draw in DRAWINGS.items():
        plain, governed = (govern.load_study(name, {"governed": g}).design for g in (False, True))
        figure = Figure(figsize=(10, 3), dpi=110, layout="constrained")
        draw(figure, (govern.simulate(plain), govern.simulate(governed)))
        for axes in figure.axes:
            axes.spines[["top", "right"]].set_visible(False)
        lines = {line.get_label(): line for line in figure.axes[-1].lines}
        figure.legend(handles=lines.values(), loc="outside upper center", ncols=3, frameon=False)
        figure.savefig(f"{name}.png")


if __name__ == "__main__":
    main()
