"""The `govern` command. Each module here adds its own subcommands."""

import argparse
import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from ..errors import InputError
from ..output.results import versions
from . import export, reproduce, run, studies, sweep, tune, verify
from .common import printable


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit with 0 if the answer is yes, 1 if it is no, and 2 on bad input."""
    if arguments is None:  # the process is ours, and need not collect its garbage as it ends
        atexit.register(gc.freeze)
        gc.set_threshold(200_000)  # nor often before: what imports and Programs make is kept
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            options = _parser().parse_args(arguments)
            code = int(options.command(options))
        sys.stdout.flush()
        return code
    except InputError as error:
        text = " ".join([str(error), *getattr(error, "__notes__", ())])
        print(f"govern: {printable(text)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("govern: Interrupted. Earlier results are intact.", file=sys.stderr)
        return 130
    except OSError as error:
        with suppress(OSError, ValueError):  # Python would flush it again on exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return 141
        print(f"govern: {printable(str(error))}", file=sys.stderr)
        return 2


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="govern", description="Constrained feedback control with governors."
    )
    version = f"govern {versions()['govern-toolkit']}"
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (studies, run, verify, export, sweep, tune, reproduce):
        command.register(commands)
    return parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"govern: warning: {printable(str(message))}", file=sys.stderr)
