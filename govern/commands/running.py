"""Run one study, and write its results."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from ..loop.mistakes import explained
from ..output.folder import Content, Folder
from ..output.report import Section, report_files
from ..output.results import Result, plain, run_summary, trajectory_files
from ..output.run_report.governor import governor_section
from ..output.run_report.holding import holding_section, holdings
from ..output.run_report.response import other_signals, response_section
from ..output.run_report.safe_set import Plane, plane_of, safe_set_section
from ..output.run_report.view import RunView
from ..output.saving import RUN_FILES, require_room, write_result
from ..output.wording import MARGIN_HEADER, headline, margin_rows, margin_text, metric_rows, number
from ..scenario.study import Settings, Source, located, resolve
from ..simulation.design import Design
from ..simulation.progress import Progress
from ..simulation.simulator import simulate
from ..simulation.trajectory import Trajectory


def run(
    source: "Source | Design",
    settings: Settings = (),
    *,
    out: Folder | None = None,
    report: bool = True,
    progress: Progress | None = None,
    safe_slice: Sequence[str] | None = None,
) -> Result:
    """Simulate a design or a study, and write its results, as `govern run` does.

    Args:
        source: A `Design`, a `Study`, a bundled study's name, or the path of a TOML scenario or of
            a Python model file.
        settings: Keys of the scenario to override: a dict such as `{"law.gain": 2}`, or strings as
            for `--set`. A `Design` takes none: change it with `dataclasses.replace`.
        out: A folder in which to write the results. With None, nothing is written.
        report: Whether to write `report.html` and its figures there too.
        progress: True to show a progress bar, or a function to call with the fraction done.
        safe_slice: The two signals through which the report slices the safe set, such as
            `("speed", "position[0]")`. Each is a state, or an entry of the memory or the reference.

    Returns:
        The summary and the trajectory. The result is `ok` if the run arrived, or completed with no
        arrival test, and broke no limit. A run that fails does not raise.

    Raises:
        InputError: The scenario or the model is wrong, or `out` cannot be written.
        InfeasibleError: The start already breaks a limit on the state.
    """
    study, design = resolve(source, settings)
    plane = None if safe_slice is None else plane_of(design, safe_slice)
    require_room(out, study, RUN_FILES, report)
    with located(study):
        trajectory = simulate(design, progress)
    summary = run_summary(design, trajectory)
    if design.governor:
        summary["held_back"] = plain([asdict(row) for row in holdings(design, trajectory)])
    if out is None:
        return Result(summary, trajectory)

    def page() -> dict[str, Content]:
        sections = run_sections(design, trajectory, summary, plane)
        verdict = (trajectory.ok, headline(summary), trajectory.message)
        return report_files(design.title, *verdict, sections, study, summary["warnings"])

    files = trajectory_files(design, trajectory)
    return write_result(out, study, summary, files, page if report else None, trajectory)


def run_sections(
    design: Design, run: Trajectory, summary: Mapping[str, Any], plane: Plane | None = None
) -> list[Section]:
    """The body of a run's report."""
    text = "A constraint is met while its margin is at least 0. "
    if design.true_loop.plant.period:
        text += "The plant is discrete, so a margin is that at its steps, or as its model has it."
    else:
        text += "Margins are bounded over the whole of each step, unless a row says otherwise."
    if design.truth:
        text += " They are those of the true plant."
    view = RunView(design, run) if len(run.t) > 1 else None
    tables = [
        Section("Constraints", text, MARGIN_HEADER, margin_rows(summary)),
        *([_truth_section(design, run)] if design.truth and view else []),
        Section("Results", rows=metric_rows(summary["metrics"])),
        governor_section(design, run, view.routine if view else None),
    ]
    if not view:
        return tables
    with explained("The design's figures"):
        more = list(design.figures(run)) if design.figures else other_signals(view)
    return [
        response_section(view),
        holding_section(view),
        safe_set_section(view, plane),
        *tables,
        Section("More figures", panels=more),
    ]


def _truth_section(design: Design, run: Trajectory) -> Section:
    runs = simulate(replace(design, truth=None, metrics=None)), run
    rows = [["status", *(str(r.status) for r in runs)]]
    rows.append(["arrival time", *(number(r.metrics["arrival_time_s"], "s") for r in runs)])
    commanded = [r.metrics["delta_v_m_s"] for r in runs]
    if run.metrics.get("applied_delta_v_m_s") is not None:
        applied = (r.metrics.get("applied_delta_v_m_s", r.metrics["delta_v_m_s"]) for r in runs)
        rows.append(["applied delta-v", *(number(value, "m/s") for value in applied)])
        rows.append(["commanded delta-v", *(number(value, "m/s") for value in commanded)])
    elif any(value is not None for value in commanded):
        rows.append(["delta-v", *(number(value, "m/s") for value in commanded)])
    margins = [{**r.constraints, **r.advisories} for r in runs]
    for name in margins[0] if runs[0].t[-1] else ():
        rows.append([f"worst margin of {name}", *(margin_text(m[name]) for m in margins)])
    text = "The same design, run on its own model and on the true plant."
    return Section("What the true plant changes", text, ("", "Design model", "True plant"), rows)
