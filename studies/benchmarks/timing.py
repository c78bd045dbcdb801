"""Time rivals in one run, and print their ratios beside the targets."""

import platform
import time
from collections.abc import Callable, Mapping
from pathlib import Path


def fastest(
    rivals: Mapping[str, Callable[[], object]],
    rounds: int = 5,
    clock: Callable[[], float] = time.process_time,
) -> dict[str, float]:
    """The least time of each over some rounds. They take turns, so noise falls on all alike."""
    best = dict.fromkeys(rivals, float("inf"))
    for _ in range(rounds):
        for name, rival in rivals.items():
            began = clock()
            rival()
            best[name] = min(best[name], clock() - began)
    return best


def heading(title: str) -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.machine()
    print(f"\n{title} ({processor}, Python {platform.python_version()})", flush=True)


def target(
    name: str, value: float, *, least: float | None = None, most: float | None = None
) -> None:
    """Print a measured figure, and whether it meets its target."""
    met = (least is None or value >= least) and (most is None or value <= most)
    bounds = [f"at least {least:g}"] if least is not None else []
    bounds += [f"at most {most:g}"] if most is not None else []
    print(
        f"  {name}: {value:.4g} ({' and '.join(bounds)}: {'met' if met else 'MISSED'})", flush=True
    )
