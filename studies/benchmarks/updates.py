"""What an exported update costs: beside a governor written by hand, and in instructions.

The export is given the states of the design's own run. For this machine it is built with `cc -O2`.
"""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import casadi as ca
import numpy as np

import govern
from govern import Array

from .boards import cart
from .cortex_m7 import Board, missing_tools
from .timing import heading, is_quick, not_measured, sized, target

_HERE = Path(__file__).parent
_COUNTED = 24  # of the updates that took longest


def _study(name: str) -> Callable[[], govern.Design]:
    return lambda: govern.load_study(name).design


def _with_tube() -> govern.Design:
    return replace(cart(0.1, "bisection"), governor=govern.ReferenceGovernor())


# Each design, the most thousands of instructions in its worst update, and its plant in by_hand.c.
CASES: dict[str, tuple[Callable[[], govern.Design], float | None, str | None]] = {
    "cart": (lambda: cart(0.1, "bisection"), 60, "CART"),
    "cart at 100 Hz": (lambda: cart(0.01, "bisection"), 300, None),
    "slew": (_study("slew"), 300, "SLEW"),
    "drive": (_study("drive"), 2000, None),
    "fuel cell": (_study("fuel-cell"), 15_000, None),
    "cart with a sound tube": (_with_tube, None, None),
    "quadrotor with a sound tube": (_study("quadrotor"), None, None),
}


class Replay:
    """A design's export, with its run. `seconds` has a row for each update: ours, and by hand."""

    def __init__(self, design: govern.Design, folder: Path, by_hand: str | None = None) -> None:
        self._folder = folder
        self.manifest = govern.export_c(design, out=folder, prefix="flight").summary["export"]
        sources: list[object] = [*(folder / "src").glob("*.c"), _HERE / "replay.c"]
        sources += [_HERE / "by_hand.c", "-DBY_HAND", f"-D{by_hand}"] * bool(by_hand)
        self._call("cc", "-O2", "-std=c99", "-Iinclude", *sources, "-lm", "-o", "replay")
        hold = self.manifest["hold_s"]
        self.run = run = govern.simulate(replace(design, output_step=hold))
        samples = np.unique(np.round(run.t / hold)[:-1])
        rows = np.searchsorted(run.t, (samples - 1e-6) * hold)
        sensed = design.loop.equations.sensed
        self.rows = np.array(
            [
                [t, *ca.DM(sensed(design.loop.point(t=t, x=x)).x).nonzeros(), *design.target_at(t)]
                for t, x in zip(run.t[rows], run.x[rows], strict=True)
            ]
        )
        self.rows.tofile(folder / "rows")
        measured = np.loadtxt(self._call("./replay", "time", "rows", "moments").splitlines())
        self.seconds: Array = measured[:, :2]
        self.misses: Array = measured[:, 2]

    def instructions(self, updates: Sequence[int]) -> list[int]:
        options = ["--toggle-collect=counted", "--dump-after=counted", "--combine-dumps=yes"]
        options += ["--tool=callgrind", "--callgrind-out-file=counts"]
        self._call("valgrind", *options, "./replay", "count", "moments", *updates)
        totals = re.findall(r"(?m)^totals: (\d+)", (self._folder / "counts").read_text())
        return list(map(int, totals))[: len(updates)]

    def _call(self, *words: object) -> str:
        command = list(map(str, words))
        return subprocess.run(
            command, cwd=self._folder, check=True, capture_output=True, text=True
        ).stdout


def measure(name: str, folder: Path) -> None:
    make, most, by_hand = CASES[name]
    heading(f"The updates of the {name}")
    replay = Replay(design := make(), folder, by_hand)
    moving = replay.run.decisions["predictions"][: len(replay.seconds)] > 0
    seconds = 1e6 * replay.seconds[: moving.size][moving]
    median, longest = np.median(seconds, axis=0), seconds.max(axis=0)
    print(
        f"  while the reference moves, the median is {median[0]:.1f} us, and the longest ", end=""
    )
    print(f"{longest[0]:.1f}", flush=True)
    if by_hand:
        print(f"  by hand they are {median[1]:.1f} and {longest[1]:.1f} us")
        target("percent with the same result", 100 * np.mean(replay.misses < 1e-12), least=90)
        target("the median, over that by hand", median[0] / median[1], most=1.5)
        target("the longest, over that by hand", longest[0] / longest[1], most=1.5)
    print(f"  the manifest's bounds on operations: {replay.manifest['operations']}")
    if not is_quick():
        on_boards(design, replay.rows[:, 1:], folder)
    if not shutil.which("valgrind"):
        return not_measured("instructions", "It needs valgrind.")
    slowest = np.argsort(-replay.seconds[:, 0])[: sized(_COUNTED, 1)]
    worst = max(replay.instructions(slowest.tolist())) / 1e3
    if most:
        target("thousands of instructions in the worst", worst, most=most)
    else:
        print(f"  thousands of instructions in the worst: {worst:.0f}")


def on_boards(design: govern.Design, rows: Array, folder: Path) -> None:
    """The M7 takes the export that is in the folder, and the M4F one in single precision.

    If that takes other steps than the run did, the run's states surprise it, and it must recover.
    """
    if missing := missing_tools():
        return not_measured("instructions on the boards", f"It needs {', '.join(missing)}.")
    govern.export_c(design, out=folder / "single", prefix="flight", precision="single")
    for board, export in (("M4F", folder / "single"), ("M7", folder)):
        flight = Board(export, "flight", Path(tempfile.mkdtemp(dir=folder)), board).replay(rows)
        print(
            f"  on the {board}, the worst update and its step take {flight.instructions:,} "
            f"instructions, and {flight.errors} calls are not OK"
            + ", so that is the cost of a recovery"
            * bool(flight.errors),
            flush=True,
        )


def main() -> None:
    for name in list(CASES)[: sized(len(CASES), 1)]:
        with tempfile.TemporaryDirectory() as folder:
            measure(name, Path(folder))
