"""govern reproduce."""

import argparse
from typing import Any

from .common import add_command, finish, progress_bar, table


def register(commands: Any) -> None:
    text = "run the papers' results and set ours beside them"
    parser = add_command(commands, "reproduce", text, _reproduce, scenario=False)
    parser.add_argument("models", nargs="*", help="only the papers of these models")


def _reproduce(options: argparse.Namespace) -> int:
    from ..commands.reproduction import HEADER, reproduce

    out = options.out or "results/papers"
    with progress_bar("Reproducing") as progress:
        result = reproduce(options.models, out=out, report=not options.no_report, progress=progress)
    parts = [f"{result.summary['message']}."]
    for name, paper in result.summary["papers"].items():
        rows = [[r["subject"], r["paper"], r["ours"]] for r in paper["results"]]
        parts.append(f"{name}\n{table(rows, HEADER[:3])}")
    return finish(options, result.summary, result.folder, *parts)
