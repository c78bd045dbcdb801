"""Export a study as C."""

from ..embed.c_text import prefix_from
from ..embed.render import Precision, render
from ..output.folder import Folder
from ..output.results import Result, first_order_warnings, run_summary, to_json, versions
from ..output.saving import require_room, write_result
from ..output.wording import headline
from ..scenario.study import Settings, Source, located, resolve
from ..simulation.design import Design
from ..simulation.progress import Progress


def export_c(
    source: "Source | Design",
    settings: Settings = (),
    *,
    out: Folder,
    prefix: str | None = None,
    precision: Precision = "double",
    progress: Progress | None = None,
) -> Result:
    """Write a design's sampled law and its governor as C99, with a self-test and build files.

    The exported controller is simulated once on the design's model, to make the self-test's data.

    Args:
        source: A `Design`, or a study as for `run`.
        settings: Keys of the scenario to override, as for `run`.
        out: The folder to write.
        prefix: What every C symbol begins with; by default the study's name, or "loop".
        precision: "double", or "single" for a law and a governor that work in floats. What that
            costs each margin is measured, and the governor keeps that much in reserve.
        progress: True to show a progress bar, or a function to call with the fraction done.

    Returns:
        A result whose `summary["export"]` describes the code, and whose trajectory is that
        simulation. It is `ok` once the files are written: if the simulation did not arrive or broke
        a limit, `summary["warnings"]` says so.

    Raises:
        InputError: The law is not sampled, the governor's work has no bound, single precision is
            too coarse for the design, or as for `run`.
    """
    study, design = resolve(source, settings)
    require_room(out, study)
    if prefix is None:
        prefix = prefix_from(study.name if study else "loop")
    with located(study):
        export = render(design, prefix, progress, precision)
    summary = run_summary(design, export.run)
    # Single precision can lose a certificate that the study has.
    summary["warnings"] += set(first_order_warnings(export.manifest)) - set(summary["warnings"])
    if not export.run.ok:
        summary["warnings"].append(f"Check the design before you deploy it. {headline(summary)}.")
    for name in export.manifest["sampled_margins"]:
        summary["warnings"].append(
            f"In the exported code the margin of {name} is only sampled: it has no interval form."
        )
    manifest = {"format": summary["format"], **export.manifest, "versions": versions()}
    manifest["scenario"] = study.scenario.model_dump(exclude_none=True) if study else None
    summary |= {"ok": True, "export": export.manifest}
    files = {"manifest.json": to_json(manifest), **export.files}
    return write_result(out, study, summary, files, trajectory=export.run)
