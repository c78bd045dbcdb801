"""Export a study as an FMI co-simulation unit."""

import json
import tempfile
from collections.abc import Iterable
from pathlib import Path

from ..embed.fmu.archive import pack_fmu
from ..embed.fmu.platforms import cross_compilers
from ..embed.render import Precision, as_sampled
from ..output.folder import Content, Folder
from ..output.results import Result, to_json
from ..output.saving import require_room, write_result
from ..scenario.study import Settings, Source, resolve
from ..simulation.design import Design
from ..simulation.progress import Progress
from .exporting import export_c


def export_fmu(
    source: "Source | Design",
    settings: Settings = (),
    *,
    out: Folder,
    prefix: str | None = None,
    precision: Precision = "double",
    platforms: str | Iterable[str] = (),
    progress: Progress | None = None,
) -> Result:
    """Export a design as an FMI 2.0 unit, `<prefix>.fmu`, beside all that `export_c` writes.

    The unit holds its C sources. By default it also holds a binary for this machine, if one can be
    built and passes the self-test.

    Args:
        source: A `Design`, or a study as for `run`.
        settings: Keys of the scenario to override, as for `run`.
        out: The folder to write.
        prefix: The unit's name, and what every C symbol begins with, as for `export_c`.
        precision: "double" or "single", as for `export_c`.
        platforms: The systems to hold binaries for, in place of this machine: any of "windows",
            "macos" and "linux", or "all". It needs the `compiler` extra. Only a binary that can
            run on this machine is put through the self-test.
        progress: True to show a progress bar, or a function to call with the fraction done.

    Returns:
        A result as from `export_c`. If the unit has no binary, `summary["warnings"]` says why.

    Raises:
        InputError: A platform is unknown or cannot be built for, or as for `export_c`.
    """
    study, design = resolve(source, settings)
    require_room(out, study)
    cross = cross_compilers(platforms)
    # The C goes to a scratch folder first, so that `out` changes all together or not at all.
    with tempfile.TemporaryDirectory(prefix="govern-") as scratch:
        plain = export_c(
            study or design, out=scratch, prefix=prefix, precision=precision, progress=progress
        )
        paths = {path.relative_to(scratch).as_posix(): path for path in Path(scratch).rglob("*")}
        exported = {
            name: path.read_bytes()
            for name, path in paths.items()
            if path.is_file() and not name.startswith(".govern/")
        }
    fmu = pack_fmu(as_sampled(design), plain.summary["export"], exported, cross)
    summary = plain.summary | {
        "export": plain.summary["export"] | fmu.facts,
        "warnings": [*plain.summary["warnings"], *fmu.warnings],
    }
    files: dict[str, Content] = {
        **exported,
        "manifest.json": to_json(json.loads(exported["manifest.json"]) | fmu.facts),
        fmu.facts["fmu"]: fmu.archive,
    }
    return write_result(out, study, summary, files, trajectory=plain.trajectory)
