"""Whether the robust governor keeps its promise on random nonlinear loops under attack."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import govern

from .adversary import attack
from .hard_plants import HARD_PLANTS, nominal_run
from .random_loops import random_loop
from .timing import heading, sized, target

# The least last reference, and the most seconds to the mark: 1.1 or 1.4 times a first-order tube's.
_AIMS = {"tank": (1.48, 38.9), "cart": (2, 2.9), "reactor": (335, 9.5), "crane": (2.93, 3)}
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
    return bool(glimpse.effort["guarantee"] == "certificate")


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


def random_loops() -> None:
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


def hard_plants() -> None:
    heading("Four plants on which a tube of first order is wrong, or nearly so")
    for name in sized(list(HARD_PLANTS), ["tank"]):
        plant, (reference, seconds) = HARD_PLANTS[name], _AIMS[name]
        last, arrival = nominal_run(plant)
        print(f"  {name}: the best safe reference is {plant.best_safe:g}")
        target("its last reference", last, least=reference)
        target(f"seconds to {plant.mark:g}", arrival, most=seconds)
        target("one hold of one cell, in nominal holds", _cost_of_hold(plant.design()), most=100)


def _cost_of_hold(design: govern.Design) -> float:
    """Too high, if anything: each nominal prediction is counted as if it reached its horizon."""
    assert isinstance(design.governor, govern.ReferenceGovernor) and design.governor.horizon
    assert design.loop.sample_period
    plain = replace(design, uncertainty=None)
    tube, nominal = (
        min((govern.simulate(each) for _ in range(5)), key=lambda run: run.effort["compiled_s"])
        for each in (design, plain)
    )
    predictions = nominal.metrics["predictions"] + len(nominal.decisions["t"])
    holds = predictions * design.governor.horizon / design.loop.sample_period
    per_hold = tube.effort["compiled_s"] / tube.decisions["tube_holds"].sum()
    return float(per_hold / (nominal.effort["compiled_s"] / holds))


def main() -> None:
    hard_plants()
    random_loops()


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
