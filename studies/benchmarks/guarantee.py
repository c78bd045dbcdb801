"""Whether the robust governor keeps its promise on random nonlinear loops under attack."""

import multiprocessing
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import govern
from govern.engine.machine import Machine
from govern.engine.ranges import Range
from govern.engine.sound_tube.affine import Arithmetic, Form
from govern.governors.governor import pilot_for
from govern.governors.routine import RoutinePilot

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


def without_remainder(seeds: Iterable[int]) -> list[Result]:
    """With a tube that drops all that is nonlinear. What it compiles spoils this whole process."""

    def dropped(arithmetic: Arithmetic, band: Range) -> Form:
        middle = (band.lo + band.hi) / 2
        return arithmetic.between(middle, middle)

    with patch.object(Arithmetic, "_remainder", dropped):
        return campaign(seeds)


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

    few = sized(48, 1)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as apart:
        unsound = apart.submit(without_remainder, range(12, 12 + few)).result()
    failing = sum(r.certified and (r.broken or r.unsafe_updates > 0) for r in unsound)
    target(f"loops, of {few}, that fail with the remainder taken out", failing, least=1)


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
    """Both follow the same step from the start, for one round, in the same compiled Program."""
    assert design.governor
    pilot = pilot_for(design.governor, design.specification)
    assert isinstance(pilot, RoutinePilot)
    machine, now = pilot.routine.machine(), design.situation
    first = pilot.restart(now).reference
    step, holds = pilot.init(now).reference, machine.scalar("tube_round")
    machine.set(x=now.x, r=first, candidate=step, span=holds * machine.scalar("tube_hold"))
    machine.set(origin_x=now.x, origin_r=first, origin_candidate=step, floor=0, stop_on_violation=1)
    machine.set(tube_rounds=1, tube_settling=1)  # so it ends with that round, in the first cell

    def seconds(entry: str) -> float:
        before = machine.seconds
        machine.run(entry)
        return machine.seconds - before

    tube, nominal = np.min(
        [(seconds("probe_tube"), seconds("predict")) for _ in range(200)], axis=0
    )
    call = min(_seconds_of_empty_call(machine) for _ in range(200))
    return float((tube - call) / (nominal - call))


def _seconds_of_empty_call(machine: Machine) -> float:
    before = machine.seconds
    machine.resume()  # of a Program that has stopped
    return machine.seconds - before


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
