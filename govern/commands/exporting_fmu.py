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
    built and passes the self-test. That is filed under the platform that the compiler builds for,
    so `CC` may name a cross compiler. The Windows binary is for x86-64, that for macOS needs
    version 11, and that for Linux glibc 2.17. The first build for Windows takes some minutes.

    Entries count from 1, as in `state.position[2]`. Values are in the study's units, and the
    importer's time is the study's. `preview[k]` is the change of the target k updates from now. A
    route is the one that was found for the study. A unit can be reset, saved and restored.

    In co-simulation, set the state, read the command before `doStep` or after it, and apply it over
    that step. With steps that miss the sample times, the unit samples at the nearest point, and
    warns. With steps longer than the hold it misses samples, and the limits are not assured.

    A controller that cannot start is an error. These are warnings in the importer's log, even with
    logging off: a state that the law refuses, a broken limit, and an update that fails or is
    blocked. So is a target or a parameter that is refused, which is offered again at each sample.

    To link several units into one program, give each its own prefix. The sources define
    `FMI2_FUNCTION_PREFIX`; with headers that ignore it, as FMPy's do, define it in the build. For a
    shared library with the standard's headers, define `FMI2_OVERRIDE_FUNCTION_PREFIX`.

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
