"""govern export."""

import argparse
from typing import Any

from .common import add_command, finish, output_folder, progress_bar, table


def register(commands: Any) -> None:
    parser = add_command(commands, "export", "write the law and its governor as C", _export)
    parser.add_argument("--prefix", help="of every C symbol; by default the study's name")


def _export(options: argparse.Namespace) -> int:
    from ..commands.exporting import export_c
    from ..output.wording import metric_rows

    out = output_folder(options, "-c")
    with progress_bar("Recording the self-test") as progress:
        result = export_c(
            options.scenario, options.set, out=out, prefix=options.prefix, progress=progress
        )
    facts = {key: value for key, value in result.summary["export"].items() if value != []}
    advice = "Exported. Run `make test` in the folder to build and check it."
    return finish(options, result.summary, result.folder, advice, table(metric_rows(facts)))
