"""The 40 h barrier transfer beside SciPy and CasADi's solvers, at equal accuracy.

Each solver runs at its fastest tolerance that keeps a within 1 m at 20 h and 40 h, and is then
flown from the paper's start and the 89 of its mesh. Of SciPy's solvers only the fastest is, unless
you pass --scipy-mesh.
"""

import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import govern
from govern import Array

from .timing import fastest, heading, is_quick, megabytes_of, sized, target
from .transfer_rivals import Flight, casadi_flight, scipy_flight

HOURS = 3600.0
ACCURACY_KM = 1e-3


def our_flight(design: govern.Design, method: Any, tolerance: float) -> Flight:
    """The whole simulator: it also follows every margin, sums delta-v and finds the arrival."""
    designs: dict[tuple[bytes, float], govern.Design] = {}

    def fly(start: Array, seconds: float) -> Array | None:
        key = start.tobytes(), seconds
        if key not in designs:
            solver = replace(design.solver, method=method, tolerance=tolerance)
            changes = {"duration": seconds, "output_step": seconds}
            designs[key] = replace(design, start=start, solver=solver, **changes)  # type: ignore[arg-type]
        run = govern.simulate(designs[key])
        return run.x[-1] if run.status in ("arrived", "timeout") else None

    return fly


def error_km(flight: Flight, start: Array, exact: dict[float, float]) -> float:
    ends = [(flight(start, seconds), a) for seconds, a in exact.items()]
    return max(np.inf if end is None else float(abs(end[0] - a)) for end, a in ends)


def accurate(
    make: Callable[[float], Flight], start: Array, exact: dict[float, float]
) -> tuple[float, Flight] | None:
    """The faster of the first two tolerances that are accurate enough."""
    passing: dict[float, Flight] = {}
    for tolerance in sized((1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12), (1e-11,)):
        if len(passing) < 2 and error_km(flight := make(tolerance), start, exact) <= ACCURACY_KM:
            passing[tolerance] = flight
    times = fastest({str(k): partial(f, start, max(exact)) for k, f in passing.items()}, rounds=1)
    return min(passing.items(), key=lambda item: times[str(item[0])], default=None)


def compare(folder: Path) -> None:
    design = govern.load_study("barrier-transfer-ungoverned", ["law.reset_period_s=0"]).design
    patient = replace(design, solver=replace(design.solver, max_steps=10**7))
    start, finest = design.x0, our_flight(patient, "rodas4", 1e-13)
    end = sized(40.0, 0.1) * HOURS
    exact = {t: float(np.array(finest(start, t))[0]) for t in (end / 2, end)}
    makers: dict[str, Callable[[float], Flight]] = {"govern": partial(our_flight, design, "rodas4")}
    if not is_quick():
        makers["govern, rodas5p"] = partial(our_flight, design, "rodas5p")
    for method in ("BDF", "Radau", "LSODA"):
        makers[f"SciPy {method}"] = partial(scipy_flight, design, method)
    for plugin in ("cvodes", "rosenbrock"):
        makers[f"CasADi {plugin}"] = partial(casadi_flight, design, plugin, folder=folder)
    chosen = {}
    for name, make in makers.items():
        if found := accurate(make, start, exact):
            chosen[name] = found
        else:
            print(f"  {name}: no tolerance is accurate enough")
    chosen["govern, as it ships"] = (
        design.solver.tolerance,
        makers["govern"](design.solver.tolerance),
    )
    times = fastest({name: partial(f, start, end) for name, (_, f) in chosen.items()})

    mesh = [(a, e / 10) for a in range(7000, 25001, 1000) for e in range(1, 10)]
    starts = [start, *(np.array([a, e, *start[2:]]) for a, e in mesh if a * (1 - e) >= 6628)]
    starts = sized(starts, starts[:2])
    scipy = min((name for name in times if name.startswith("SciPy")), key=times.__getitem__)
    for name, (tolerance, flight) in chosen.items():
        counted = not name.startswith("SciPy") or name == scipy or "--scipy-mesh" in sys.argv
        failures = sum(flight(x, end) is None for x in starts) if counted else "uncounted"
        print(
            f"  {name:20} tolerance {tolerance:.0e}  {1e3 * times[name]:7.1f} ms  error "
            f"{1e3 * error_km(flight, start, exact):.2f} m  failures of {len(starts)}: {failures}",
            flush=True,
        )
    target(f"times faster than {scipy}", times[scipy] / times["govern"], least=50)
    target("time over that of CVODES", times["govern"] / times["CasADi cvodes"], most=1.5)


def governed() -> None:
    design = govern.load_study("barrier-transfer").design
    effort = min(
        (govern.simulate(design).effort for _ in range(sized(4, 1))), key=lambda e: e["total_s"]
    )
    print(f"  a warm governed run takes {effort['total_s']:.2f} s")
    target("its share in compiled code", effort["compiled_s"] / effort["total_s"], least=0.8)


def memory(folder: Path) -> None:
    """Run this before any other child process, since the peak is over all of them."""
    command = [sys.executable, "-m", "govern", "run", "barrier-transfer", "--out", str(folder)]
    subprocess.run([*command, *sized([], ["--no-report"])], check=True, capture_output=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    target("peak MB of govern run, with its report", megabytes_of(peak), most=400)


def main() -> None:
    heading("Barrier transfer")
    with tempfile.TemporaryDirectory() as folder:
        memory(Path(folder) / "run")
        governed()
        compare(Path(folder))


if __name__ == "__main__":
    main()
