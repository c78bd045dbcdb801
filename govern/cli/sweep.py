"""govern sweep."""

import argparse
import sys
from typing import Any

from .common import add_command, add_workers, finish, output_folder, progress_bar, table


def register(commands: Any) -> None:
    parser = add_command(commands, "sweep", "run a scenario over a grid and random draws", _sweep)
    parser.add_argument(
        "--grid",
        action="append",
        metavar="KEY=FIRST:LAST:STEP",
        help="an axis, with both ends included; or KEY=A,B,C",
    )
    parser.add_argument(
        "--samples",
        type=int,
        help="draws at each point: of [[sweep.random]], or else of uncertain plants",
    )
    parser.add_argument("--seed", type=int, help="of those draws")
    parser.add_argument("--restart", action="store_true", help="discard the rows saved so far")
    add_workers(parser)


def _sweep(options: argparse.Namespace) -> int:
    from ..commands.batch.sweeping import (
        INFEASIBLE_HEADER,
        RANGE_HEADER,
        infeasible_rows,
        range_rows,
        sweep,
        violation_text,
        worst_text,
    )

    names = ("grid", "samples", "seed", "workers", "scheduler", "restart")
    try:
        with progress_bar("Sweeping") as progress:
            result = sweep(
                options.scenario,
                options.set,
                out=output_folder(options, "-sweep"),
                report=not options.no_report,
                progress=progress,
                **{name: getattr(options, name) for name in names},
            )
    except KeyboardInterrupt:
        without = ", without --restart" if options.restart else ""
        print(f"govern: Run the same command to resume{without}.", file=sys.stderr)
        raise
    summary = result.summary
    return finish(
        options,
        summary,
        result.folder,
        f"{summary['message']}.\n{violation_text(summary)}",
        table(infeasible_rows(summary), INFEASIBLE_HEADER),
        table(range_rows(summary), RANGE_HEADER),
        f"{worst_text(summary)}\n  {summary['worst']['command']}" if summary["worst"] else "",
    )
