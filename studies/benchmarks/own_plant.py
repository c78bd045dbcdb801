"""Studies of a user's own plant: one more case, a Controller's step, and a large batch."""

import json
import os
import subprocess
import sys
import time
from dataclasses import replace
from itertools import count as counter

import numpy as np

import govern

from .timing import fastest, heading, not_measured, peak_megabytes, sized, target

# The key that differs from case to case, and its first value.
CASES = {
    "pendulum": ("target_deg", 150.0),
    "double-integrator": ("target_m", 10.0),
    "slew": ("max_rate_deg_s", 2.0),
}


def one_case(name: str, key: str, value: float) -> None:
    study, cases = govern.load_study(name), counter()
    design, hold = study.design, study.design.loop.sample_period or 0.0
    run = govern.simulate(replace(design, output_step=hold))
    rows = np.searchsorted(run.t, hold * (np.arange(round(design.duration / hold)) - 1e-6))
    samples = list(zip(run.t[rows].tolist(), run.x[rows], strict=True))
    controllers = [govern.Controller(design) for _ in range(sized(5, 1))]
    for controller in controllers:
        controller.step(*samples[0])

    def steps() -> None:
        controller = controllers.pop()
        for t, x in samples[1:]:
            controller.step(t, x)

    def changed() -> None:
        govern.simulate(study.changed({key: value * 0.999 ** next(cases)}).design)

    times = fastest({"new": changed, "again": lambda: govern.simulate(design), "steps": steps})
    print(
        f"  {name}: one more case takes {1e3 * times['new']:.1f} ms, the same design again "
        f"{1e3 * times['again']:.1f} ms, and Controller.step "
        f"{1e6 * times['steps'] / (len(samples) - 1):.1f} us"
    )


def fly_batch(count: int, workers: int) -> dict[str, float]:
    """Random starts, targets and values of two parameters."""
    design, random = govern.load_study("pendulum").design, np.random.default_rng(0)
    govern.simulate(design)
    began = time.perf_counter()
    batch = govern.simulate_many(
        design,
        starts=random.uniform([-0.5, -0.5], [0.5, 0.5], (count, 2)),
        targets=random.uniform(1, 3, count),
        parameters={
            "max_speed": random.uniform(1, 2, count),
            "inertia": random.uniform(0.8, 1.2, count),
        },
        workers=workers,
    )
    return {
        "seconds": time.perf_counter() - began,
        "compiled": batch.compiled_s,
        "ok": int(batch.ok.sum()),
        "megabytes": peak_megabytes(),
    }


def large_batch() -> None:
    count, found = sized(30_000, 100), {}
    heading(f"A batch of {count:,} pendulum cases")
    for workers in (1, 2):  # each in a process of its own, for its peak memory
        command = [sys.executable, "-m", __spec__.name, str(count), str(workers)]
        found[workers] = one = json.loads(subprocess.check_output(command))
        print(f"  {workers} of the cores: {one['seconds']:.1f} s, and {one['ok']:,} cases ok")
    target("percent in compiled code", 100 * found[1]["compiled"] / found[1]["seconds"], least=85)
    if (os.cpu_count() or 1) < 2:
        not_measured("times faster on two cores", "This machine has one core.")
    else:
        target("times faster on two cores", found[1]["seconds"] / found[2]["seconds"], least=1.8)
    target("MB of memory", max(one["megabytes"] for one in found.values()), most=400)


def main() -> None:
    heading("One case at a time")
    for name, (key, value) in CASES.items():
        one_case(name, key, value)
    large_batch()


if __name__ == "__main__":
    print(json.dumps(fly_batch(*map(int, sys.argv[1:])))) if sys.argv[1:] else main()
