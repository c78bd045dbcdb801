"""govern export."""

import argparse
from functools import partial
from typing import Any

from ..errors import InputError
from .common import add_command, finish, output_folder, progress_bar, table


def register(commands: Any) -> None:
    text = "write the law and its governor as C, or as an FMU"
    parser = add_command(commands, "export", text, _export)
    parser.add_argument("--prefix", help="of every C symbol; by default the study's name")
    parser.add_argument(
        "--format", choices=("c", "fmu"), default="c", help="fmu adds an FMI 2.0 co-simulation unit"
    )
    parser.add_argument(
        "--precision",
        choices=("double", "single"),
        default="double",
        help="of the law and the governor; single suits a board with no double arithmetic",
    )
    parser.add_argument(
        "--platforms",
        type=lambda names: [name.strip() for name in names.split(",")],
        default=(),
        metavar="NAMES",
        help="of an FMU's binaries: all, or some of windows,macos,linux; needs the compiler extra",
    )


def _export(options: argparse.Namespace) -> int:
    from ..commands.exporting import export_c
    from ..commands.exporting_fmu import export_fmu
    from ..output.wording import metric_rows

    if options.platforms and options.format != "fmu":
        raise InputError("--platforms chooses the binaries of an FMU. Add --format fmu.")
    fmu = partial(export_fmu, platforms=options.platforms)
    export = fmu if options.format == "fmu" else export_c
    out = output_folder(options, f"-{options.format}")
    with progress_bar("Recording the self-test") as progress:
        result = export(
            options.scenario,
            options.set,
            out=out,
            prefix=options.prefix,
            precision=options.precision,
            progress=progress,
        )
    facts = _flat(result.summary["export"])
    advice = "Exported. Run `make test` in the folder to build and check it."
    if options.format == "fmu":
        advice = f"Exported. Import {facts['fmu']} into your simulator."
    return finish(options, result.summary, result.folder, advice, table(metric_rows(facts)))


def _flat(manifest: dict[str, Any]) -> dict[str, Any]:
    """What of the manifest fits a table."""
    facts = {key: value for key, value in manifest.items() if value != []}
    facts.pop("fmu_binary", None)  # the lists of binaries have it
    if stack := facts.pop("stack", None):
        facts["stack_bytes"] = f"{stack['bytes']}, with {stack['compiled_with'].split()[0]}"
    for name, most in facts.pop("operations", {}).items():
        facts[f"most_operations_in_{name}"] = most
    if single := facts.pop("single_precision", None):
        facts["room_for_rounding"] = ", ".join(f"{k} {v:.2g}" for k, v in single["room"].items())
        facts["largest_target"] = single["largest_target"]
    return facts
