"""What a user waits for: whole `govern run` commands, with an empty cache and with a full one."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from .formation import ring_settings
from .timing import heading, sized


def _seconds(arguments: list[str], cache: Path) -> float:
    """On the clock, with Python's bytecode kept as it is in an installation."""
    variables = os.environ | {"GOVERN_CACHE": str(cache), "PYTHONDONTWRITEBYTECODE": ""}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "govern", "run", *arguments, "--out", f"{folder}/out"]
        began = time.perf_counter()
        done = subprocess.run(command, env=variables, capture_output=True, text=True, check=False)
        seconds = time.perf_counter() - began
        if not (Path(folder) / "out" / "summary.json").exists():
            raise RuntimeError(f"The run failed:\n{done.stderr}")
    return seconds


def main() -> None:
    heading("Waits for govern run")
    ring = [f"--set={key}={json.dumps(value)}" for key, value in ring_settings(100).items()]
    runs = {name: [name] for name in ("pendulum", "barrier-transfer")}
    runs["a formation of 100"] = ["formation", *ring]
    for name, arguments in list(runs.items())[: sized(len(runs), 1)]:
        with tempfile.TemporaryDirectory() as cache:
            first, *warm = (
                _seconds([*arguments, "--no-report"], Path(cache)) for _ in range(sized(4, 2))
            )
            reported = min(_seconds(arguments, Path(cache)) for _ in range(sized(3, 1)))
        print(
            f"  {name}: {first:.2f} s at first, then {min(warm):.2f} s, and {reported:.2f} s with "
            "its report",
            flush=True,
        )
