"""Whether the robust governor keeps its promise on random nonlinear loops under attack."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import govern

from .adversary import attack
from .random_loops import random_loop
from .timing import heading, sized, target

_ROUNDING = 1e-6  # of a limit, which is well above the error of the twin's integration


class Result(NamedTuple):
    """The figures are NaN or 0 if the controller would not start."""

    seed: int
    states: int
    certified: bool
    least_margin: float = np.nan  # as a share of its limit
    unsafe_updates: int = 0
    progress: float = np.nan  # the share of the way to the target that the reference went

    @property
    def broken(self) -> bool:
        return self.least_margin < -_ROUNDING


def has_certificate(design: govern.Design) -> bool:
    glimpse = govern.simulate(replace(design, duration=design.loop.sample_period or 1.0))
    return glimpse.effort["guarantee"] == "certificate"


def trial(seed: int) -> Result:
    design, twin = random_loop(seed)
    states = len(twin.start)
    try:
        certified = has_certificate(design)
        damage = attack(twin, lambda: govern.Controller(design), np.random.default_rng([seed, 1]))
    except govern.InfeasibleError:
        return Result(seed, states, certified=False)
    least = min(damage.steered_margin, damage.frozen_margin)
    return Result(seed, states, certified, least, damage.unsafe_updates, damage.progress)


def campaign(seeds: Iterable[int]) -> list[Result]:
    return [trial(seed) for seed in seeds]


def main() -> None:
    count = sized(500, 2)
    heading(f"{count} random nonlinear loops under bang-bang and adjoint attacks")
    results = campaign(range(count))
    for states in sorted({result.states for result in results}):
        _summarise(states, [result for result in results if result.states == states])
    certified = [result for result in results if result.certified]
    if failed := [r.seed for r in certified if r.broken or r.unsafe_updates]:
        print(f"  the seeds that fail: {', '.join(map(str, failed))}")
    target("share with a certificate", len(certified) / count, least=0.9)
    target("of those, loops that break a limit", sum(r.broken for r in certified), most=0)
    target("and loops with an unsafe update", sum(r.unsafe_updates > 0 for r in certified), most=0)


def _summarise(states: int, results: list[Result]) -> None:
    certified = [result for result in results if result.certified]
    line = f"  order {states}: {len(certified)} of {len(results)} have a certificate"
    if certified:
        margins, progress = [r.least_margin for r in certified], [r.progress for r in certified]
        line += (
            f"; least margin {min(margins):.2%}, median {np.median(margins):.2%}"
            f"; the median reference goes {np.median(progress):.0%} of the way"
        )
    print(line)


if __name__ == "__main__":
    main()
