"""Run a study over a grid and over random draws."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ...loop.status import SUCCESSES
from ...output.folder import Content, Folder
from ...output.report import Section, report_files
from ...output.results import FORMAT, Result, plain
from ...output.saving import require_room, write_result
from ...output.shell import command_line
from ...output.wording import name_and_unit, number
from ...scenario.study import Settings, Source, Study, load_study
from ...simulation.progress import Progress, reporting
from .cases import CRASHED, NOT_FLOWN
from .dispatch import dispatching, files_read
from .journal import Journal, as_begun, open_journal
from .plan import Plan, plan_of, set_flags, toml_value
from .sweep_panels import sweep_panels
from .tally import ROUNDING, Tally

RANGE_HEADER = ("Over the cases", "Least", "Median", "Greatest")
INFEASIBLE_HEADER = ("Infeasible cases", "The first", "Why that one was")


def sweep(
    source: Source,
    settings: Settings = (),
    *,
    out: Folder,
    grid: Mapping[str, Iterable[Any]] | Iterable[str] | None = None,
    samples: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    restart: bool = False,
    report: bool = True,
    progress: Progress | None = None,
) -> Result:
    """Run a study in parallel over a grid, random draws or both, as `govern sweep` does.

    Each case is saved as it finishes, and the same call resumes an interrupted sweep. `grid`,
    `samples` and `seed` replace those of the scenario's `[sweep]` table.

    Args:
        source: A study as for `run`, but not a `Design`: put that in a model file.
        settings: Keys to override in every case, as for `run`.
        out: The folder to write.
        grid: The values of each key, as in `{"law.gain": [1, 2, 4]}`, or strings as for `--grid`.
            Every combination is run.
        samples: How many random draws to run at each point of the grid.
        seed: The seed of those draws.
        workers: How many processes to use; by default one for each core.
        scheduler: The address of a Dask scheduler, to use in place of local processes.
        restart: Whether to discard the cases that are saved in `out`.
        report: Whether to write `report.html` and its figures too.
        progress: True to show a progress bar, or a function to call with the fraction done.

    Returns:
        A result whose `rows` are the cases. It is `ok` if any could be simulated, however they
        ended: read `summary["counts"]` and `summary["violation_rate"]` for that.

    Raises:
        InputError: The scenario or the grid is wrong, or `out` holds another sweep or cannot be
            written, or a data file has changed. A case that fails is a row, and does not raise.
    """
    if isinstance(grid, Mapping):
        grid = [f"{key}={toml_value(list(values))}" for key, values in grid.items()]
    chosen = {"grid": [grid] if isinstance(grid, str) else list(grid or ()) or None}
    given = (chosen | {"samples": samples, "seed": seed}).items()
    study = load_study(source, settings).changed(
        {f"sweep.{k}": v for k, v in given if v is not None}
    )
    study = study if restart else as_begun(study, Path(out))
    with study.located():
        plan = plan_of(study)
    require_room(folder := Path(out), study, ["cases.csv"], report)
    with open_journal(folder, study, plan, restart) as journal:
        journal.note(study._data_files)
        missing = journal.missing
        if missing.size:
            with (
                dispatching(study, workers, scheduler, missing.size, journal.note) as dispatcher,
                reporting(progress, "Sweeping") as advance,
            ):
                cases = ((int(case), plan.settings(int(case))) for case in missing)
                rows = dispatcher.run(cases)
                for done, (case, row) in enumerate(rows, len(plan) - missing.size + 1):
                    journal.add(case, row)
                    advance(done / len(plan))
        tally = Tally(plan, journal)
        summary = _summary(tally, folder, study.scenario.title or study.name)
        summary["resumed"] = len(plan) - missing.size
        if journal.corrected:
            summary["warnings"].append(
                f"{journal.corrected} rows that an earlier release saved were flown again, since "
                "this one corrects how they are judged. See Upgrading in the manual."
            )
        if journal.other_versions:
            summary["warnings"].append(
                "Some rows were computed with other versions of the software."
            )
        if journal.unwatched and study.model.files:
            summary["warnings"] += _unwatched(study, plan, journal)
        files: dict[str, Content] = {"cases.csv": tally.csv(journal)}
        files |= {f"model/{name}": data for name, data in study.model.beside(journal.read).items()}

        def page() -> dict[str, Content]:
            succeeded = sum(tally.counts[status] for status in SUCCESSES)
            safe = not summary["violation_rate"]["violations"] and succeeded == (
                summary["violation_rate"]["cases"] or -1
            )
            verdict = (safe, summary["message"], violation_text(summary))
            sections = _sections(summary, tally)
            return report_files(summary["title"], *verdict, sections, study, summary["warnings"])

        return write_result(folder, study, summary, files, page if report else None)


def _unwatched(study: Study, plan: Plan, journal: Journal) -> list[str]:
    """From now on the model's data files are watched. What they held before is not known."""
    journal.note(files_read(study, plan.settings(0)))
    return [
        f"An earlier release saved some rows, and did not note what {Path(path).name} held. If it "
        "has changed since, run the sweep with --restart."
        for path in list(journal.read)[:3]
    ]


def _summary(tally: Tally, folder: Path, title: str) -> dict[str, Any]:
    plan, counts = tally.plan, dict(tally.counts.most_common())
    summary: dict[str, Any] = {
        "format": FORMAT,
        "title": f"{title}: sweep",
        "ok": any(status not in (*NOT_FLOWN, CRASHED) for status in counts),
        "message": f"{len(plan)} cases: " + ", ".join(f"{n} {how}" for how, n in tally.endings()),
        "cases": len(plan),
        "random": bool(plan.draws),
        "counts": counts,
        "violation_rate": tally.violation_rate(),
        "ranges": tally.ranges(),
        "infeasible": tally.why_infeasible(),
        "worst": None,
        "warnings": tally.warnings(),
    }
    if worst := tally.worst():
        settings = plan.settings(worst[0])
        flags = set_flags(settings)
        command = command_line(["govern", "run", str(folder.absolute() / "scenario.toml"), *flags])
        summary["worst"] = {
            "case": worst[0],
            "why": worst[1],
            "settings": settings,
            "command": command,
        }
    return dict(plain(summary))


def violation_text(summary: Mapping[str, Any]) -> str:
    rate = summary["violation_rate"]
    if not rate["cases"]:
        return "No case could be simulated."
    text = f"{rate['violations']} of the {rate['cases']} cases simulated violated a constraint."
    if rate["unknown"]:
        counted = ", and count as violations in the bound" * summary["random"]
        text += f" {rate['unknown']} more gave no answer{counted}."
    if not summary["random"]:
        return text
    bound = f"at most {rate['upper_bound']:.2%}, with {rate['confidence']:.0%} confidence"
    return f"{text} By the exact binomial bound, the rate is {bound}."


def infeasible_rows(summary: Mapping[str, Any]) -> list[list[str]]:
    kinds = summary["infeasible"]
    return [[str(kind["cases"]), str(kind["first"]), kind["reason"]] for kind in kinds]


def range_rows(summary: Mapping[str, Any]) -> list[list[str]]:
    rows = []
    for key, values in summary["ranges"].items():
        if values["least"] is None:
            continue
        name, unit = name_and_unit(key)
        shown = [0 if "_margin" in key and v and abs(v) < ROUNDING else v for v in values.values()]
        rows.append([name, *(number(value, unit) for value in shown)])
    return rows


def worst_text(summary: Mapping[str, Any]) -> str:
    worst = summary["worst"]
    return (
        f"The worst case is number {worst['case']}: {worst['why']}. To replay it:" if worst else ""
    )


def _sections(summary: Mapping[str, Any], tally: Tally) -> list[Section]:
    command = summary["worst"]["command"] if summary["worst"] else ""
    return [
        Section("Cases that could not start", "", INFEASIBLE_HEADER, infeasible_rows(summary)),
        Section("The band of outcomes", panels=tally.bands.panels()),
        Section("Figures", panels=sweep_panels(tally)),
        Section("The worst case", worst_text(summary), code=command),
        Section("Results", "Every case is a row of cases.csv.", RANGE_HEADER, range_rows(summary)),
    ]
