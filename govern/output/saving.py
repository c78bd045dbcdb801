"""Save a command's results, so that nothing is lost: not they, nor a file that the user edited."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ..scenario.study import Study
from ..simulation.trajectory import Trajectory
from .folder import (
    Content,
    Folder,
    digest_of,
    edited_files,
    recover,
    require_writable,
    write_folder,
    writing,
)
from .results import Result, to_json, versions

RUN_FILES = ("trajectory.csv", "signals.json")


def require_room(
    out: Folder | None, study: Study | None, names: Iterable[str] = (), report: bool = False
) -> None:
    """Before the work begins, refuse a folder that could not take these files or the usual ones."""
    if out is not None:
        usual = ["summary.json", *_study_files(study), *["report.html"] * report]
        require_writable(out, [*usual, *names])


def write_result(
    out: Folder,
    study: Study | None,
    summary: dict[str, Any],
    files: Mapping[str, Content],
    report: Callable[[], Mapping[str, Content]] | None = None,
    trajectory: Trajectory | None = None,
) -> Result:
    """With the summary, the versions and the scenario. If `report` fails, the rest is written."""
    files = {**files, **_study_files(study)}
    try:
        files |= report() if report else {}
    except Exception as error:
        write_result(out, study, summary, files)
        error.add_note(f"The results are in {out}, with no report.")
        raise
    coming = {name: digest_of(c) for name, c in files.items() if isinstance(c, str | bytes)}
    with writing(out):
        recover(out)
        edited = edited_files(out, coming)
    for name, place in edited.items():
        summary.setdefault("warnings", []).append(f"You had edited {name}. It is kept as {place}.")
    folder = write_folder(out, files | {"summary.json": to_json(summary)})
    return Result(summary, trajectory, folder)


def _study_files(study: Study | None) -> dict[str, Content]:
    return {"versions.json": to_json(versions()), **(study.files() if study else {})}
