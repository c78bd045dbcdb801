"""What a Map and a solved rest cost beside doing both by hand, and a quadrotor in noise."""

import time
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

import govern
from govern.studies.gallery import fuel_cell

from .timing import fastest, heading, sized, target

_NEWTON_STEPS = 4


def _by_hats(speed: Any, ratio: Any) -> Any:
    """The compressor's map as a sum over its whole grid."""

    def hats(grid: Any, value: Any) -> Any:
        rising = ca.vertcat(1, (value - grid[:-1]) / np.diff(grid))
        falling = ca.vertcat((grid[1:] - value) / np.diff(grid), 1)
        return ca.fmax(ca.fmin(rising, falling), 0)

    return hats(fuel_cell.SPEEDS, speed).T @ fuel_cell.FLOWS @ hats(fuel_cell.RATIOS, ratio)


def _with_newton(design: govern.Design, loop: govern.ClosedLoop) -> govern.Design:
    """With a formula for the rest: a fit to runs that have settled, and then unrolled steps."""
    sizes, currents = np.array([1e4, 1e5, 1e4, 1e5, 100]), np.linspace(100, 270, 5)
    plain = replace(design, loop=loop, governor=None, duration=20)
    ends = (govern.simulate(replace(plain, target=[current])) for current in currents)
    fit = np.polyfit(currents / 200, [np.append(run.x[-1], run.z[-1]) / sizes for run in ends], 2)
    y, demand = ca.SX.sym("y", 5), ca.SX.sym("demand")
    at = {"x": (sizes * y)[:4], "z": (sizes * y)[4], "r": demand}
    assert loop.plant.rate and loop.law.update
    moves = loop.evaluate(loop.plant.rate, **at), loop.evaluate(loop.law.update, **at) - at["z"]
    drift = ca.vertcat(*moves) / sizes
    step = ca.Function("step", [y, demand], [y - ca.solve(ca.jacobian(drift, y), drift)])

    def rest(s: govern.Values) -> Any:
        guess = ca.DM(fit.T) @ ca.vertcat((s.demand / 200) ** 2, s.demand / 200, 1)
        for _ in range(_NEWTON_STEPS):
            guess = step(guess, s.demand)
        return sizes * guess

    return replace(design, loop=replace(loop, equilibrium=rest))


def air_path() -> None:
    heading("The fuel cell on its drive cycle")
    design = govern.load_study("fuel-cell").design
    by_hand = _with_newton(design, fuel_cell.closed_loop(_by_hats, 1.9))
    runs = [govern.simulate(each) for each in (design, by_hand)]  # which compiles them
    gap = np.abs(runs[0].decisions["reference"] - runs[1].decisions["reference"]).max()
    print(f"  the two give the same references to {gap:.2g} A")
    times = fastest(
        {"ours": lambda: govern.simulate(design), "hand": lambda: govern.simulate(by_hand)}
    )
    print(f"  a governed run takes {times['ours']:.2f} s, and {times['hand']:.2f} s by hand")
    target(
        "a run, over that with hat functions and Newton steps",
        times["ours"] / times["hand"],
        most=2,
    )
    began = time.process_time()
    budget = sized(None, govern.verify.Budget(samples=8, starts=0))
    verified = govern.verify_design(design, budget=budget).ok
    target("verify, in governed runs", (time.process_time() - began) / times["ours"], most=100)
    target("and whether it passes", verified, least=1)


def noisy_flight(design: govern.Design, seed: int) -> govern.Trajectory:
    """Each sensor's error is at one bound or the other, and switches at a random rate."""
    assert design.uncertainty and design.loop.sample_period
    random, hold = np.random.default_rng(seed), design.loop.sample_period
    switches = random.random((round(design.duration / hold), 3)) < 200 ** -random.random(3) / 2
    bounds = np.repeat([design.uncertainty.sensing[name] for name in ("position", "tilt")], [2, 1])
    errors = bounds * random.choice([-1, 1], 3) * (-1) ** np.cumsum(switches, axis=0)
    noise = govern.Schedule(govern.Signals(errors=("", 3)), hold, errors)
    truth = govern.Truth(
        design.loop.plant, design.x0, sense=lambda s: s.x[:3] + s.errors, noise=noise
    )
    return govern.simulate(replace(design, truth=truth))


def quadrotor() -> None:
    count = sized(200, 0)
    heading(f"The quadrotor, in {count} runs with its noise at the bounds")
    if not count:
        return print("  It takes a minute to compile, so the quick form leaves it out.")
    design = govern.load_study("quadrotor").design
    runs = [noisy_flight(design, seed) for seed in range(count)]
    for name in runs[0].constraints:
        least = min(runs, key=lambda run: run.constraints[name].worst_margin).constraints[name]
        print(f"  the least margin of {name} is {least.worst_margin:.3g} {least.unit}")
    print(f"  {sum(run.status == 'arrived' for run in runs)} arrive")
    target("runs that break a limit", sum(bool(run.violations) for run in runs), most=0)
    target(
        "runs with an unsafe update", sum(run.metrics["unsafe_updates"] > 0 for run in runs), most=0
    )


def main() -> None:
    air_path()
    quadrotor()


if __name__ == "__main__":
    main()
