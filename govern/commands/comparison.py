"""Several governors on one loop, side by side."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..governors.governor import Governor
from ..output.folder import Folder
from ..output.report import Section, report_files
from ..output.results import FORMAT, Result, run_summary
from ..output.saving import require_room, write_result
from ..output.wording import margin_text, number
from ..scenario.study import Settings, Source, located, resolve
from ..simulation.design import Design, Panel
from ..simulation.progress import Progress, reporting
from ..simulation.simulator import simulate
from ..simulation.trajectory import Trajectory

# Good governors take nearly the same path, so the lines must show through one another.
_DASHES = ("-", "-", (0, (5, 3)), (0, (1, 2.5)), (0, (7, 2, 1, 2)))


def compare(
    source: "Source | Design",
    governors: Mapping[str, Governor | None],
    settings: Settings = (),
    *,
    out: Folder | None = None,
    progress: Progress | None = None,
) -> Result:
    """Simulate one design under several governors, and compare them in one table.

    Args:
        source: A `Design`, or a study as for `run`.
        governors: The governors by name. None stands for no governor.
        settings: Keys of the scenario to override, as for `run`.
        out: A folder in which to write the table and a figure, as a report.
        progress: True to show a progress bar, or a function to call with the fraction done.

    Returns:
        A result that is `ok` if every governed run is. `summary["governors"]` holds each run's
        summary. `summary["table"]` is the comparison as text: the arrival time, the worst margins,
        and the median time of an update while the reference is moving.

    Raises:
        InputError: There are no governors, one does not suit the loop, or as for `run`.
    """
    if not governors:
        raise InputError("Give at least one governor to compare, as in {'none': None}.")
    study, design = resolve(source, settings)
    require_room(out, study, report=True)
    runs: dict[str, Trajectory] = {}
    with located(study), reporting(progress, "Comparing") as advance:
        for name, governor in governors.items():
            runs[name] = simulate(
                replace(design, governor=governor),
                lambda fraction: advance((len(runs) + fraction) / len(governors)),
            )
    limits = [c.name for c in design.true_loop.constraints if not c.advisory]
    header = [
        "Governor",
        "Status",
        "Arrival",
        *(f"Margin: {n}" for n in limits),
        "Limits",
        "Update",
    ]
    rows = [[name, *_cells(run, limits)] for name, run in runs.items()]
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows)]
    summary = {
        "format": FORMAT,
        "title": design.title,
        "ok": all(run.ok for name, run in runs.items() if governors[name]),
        "governors": {name: run_summary(design, run) for name, run in runs.items()},
        "table": "\n".join(lines),
    }
    if out is None:
        return Result(summary)
    panel = Panel("comparison", "Responses and margins", partial(_draw, runs), wide=True)
    good = sum(run.ok for run in runs.values())
    verb = "completed" if design.arrival is None else "arrived"
    headline = f"{good} of {len(runs)} {verb} with no constraint violated"
    advice = "An update's time is the median on this machine, while the reference is under way."
    sections = [Section("Comparison", "", header, rows, panels=[panel])]
    verdict = (bool(summary["ok"]), headline, advice)
    page = partial(report_files, design.title, *verdict, sections, study)
    return write_result(out, study, summary, {}, page)


def _cells(run: Trajectory, limits: list[str]) -> list[str]:
    seconds = run.effort["median_update_s"]
    return [
        str(run.status),
        number(run.metrics["arrival_time_s"], "s"),
        *(margin_text(m, digits=3) if m else "" for m in map(run.constraints.get, limits)),
        "VIOLATED" if run.violations else "met" if len(run.t) > 1 else "not run",
        "none" if seconds is None else f"{1e3 * seconds:.3g} ms",
    ]


def _draw(runs: Mapping[str, Trajectory], axes: Any) -> None:
    figure, longest = axes.figure, max(runs.values(), key=lambda run: run.t[-1])
    axes.remove()
    unit, seconds = longest.time_unit
    names = [longest.groups[group][0] for group in ("state", "reference")]
    names += longest.groups["margin"][:4]
    cells = figure.subplots(-(-len(names) // 2), 2, sharex=True, squeeze=False)
    for name, cell in zip(names, cells.flat, strict=False):
        for index, (label, run) in enumerate(runs.items()):
            style = {"linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.6}
            values = np.reshape(run[name], (len(run.t), -1))[:, 0]
            cell.plot(run.t / seconds, values, label=label.replace("$", r"\$"), **style)
        if name in longest.groups["margin"]:
            cell.axhline(0, color="k", linestyle="--", linewidth=0.8)
            top = max(float(np.nan_to_num(run[name]).max()) for run in runs.values())
            if 0 < top < np.inf:  # a deep violation would flatten the rest; the table has its depth
                cell.set_ylim(max(cell.get_ylim()[0], -0.5 * top), 1.08 * top)
        signal = longest.signals[name]
        cell.set_title(signal.labels[0].replace("_", " "), fontsize=9)
        cell.set_ylabel(signal.unit)
    for cell in cells[-1]:
        cell.set_xlabel(f"time ({unit})")
    for cell in cells.flat[len(names) :]:
        cell.remove()
    figure.legend(*cells[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
