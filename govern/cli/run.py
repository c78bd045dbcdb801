"""govern run."""

import argparse
from contextlib import nullcontext
from typing import Any

from .common import add_command, finish, output_folder, progress_bar, table


def register(commands: Any) -> None:
    parser = add_command(commands, "run", "simulate a scenario; write its results and report", _run)
    text = "the two signals through which the report slices the safe set"
    parser.add_argument("--safe-slice", nargs=2, metavar=("ACROSS", "UP"), help=text)


def _run(options: argparse.Namespace) -> int:
    from ..commands.running import run
    from ..output.warm_up import warming_up
    from ..output.wording import (
        HELD_HEADER,
        MARGIN_HEADER,
        headline,
        held_rows,
        margin_rows,
        metric_rows,
    )

    out = output_folder(options)
    with (
        progress_bar("Simulating") as bar,
        nullcontext(bar) if options.no_report else warming_up(bar) as progress,
    ):
        result = run(
            options.scenario,
            options.set,
            out=out,
            report=not options.no_report,
            progress=progress,
            safe_slice=options.safe_slice,
        )
    summary, effort = result.summary, result.summary["effort"]
    path = "compiled" if effort["compiled"] else "interpreted"
    return finish(
        options,
        summary,
        result.folder,
        f"{headline(summary)}." + ("" if result.ok else f"\n{summary['message']}"),
        table(margin_rows(summary), MARGIN_HEADER),
        table(held_rows(summary.get("held_back", ())), HELD_HEADER),
        table(metric_rows(summary["metrics"])),
        f"Simulated in {effort['total_s']:.2f} s, {path}.",
    )
