"""The paper's results beside ours, for govern reproduce."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from govern import (
    Design,
    Panel,
    Reproduced,
    Situation,
    Status,
    Study,
    Trajectory,
    load_study,
    simulate,
    verify_design,
)

from .formation import Formation
from .loop import disturbances
from .results import sizes

CITATION = (
    "Frey, Petersen, Leve, Garone, Kolmanovsky and Girard, "
    '"Parameter Governors for Coordinated Control of n-Spacecraft Formations"'
)
_SEEDS = 200


def reproduce() -> Iterator[Reproduced]:
    motion = Formation(load_study("formation").scenario).motion
    yield Reproduced(
        "The update period, a fiftieth of the orbit",
        "109.84 s",
        f"{2 * np.pi / motion.n / 50:.3f} s",
        abs(2 * np.pi / motion.n / 50 - 109.84) < 0.01,
    )
    yield from _figures()
    yield from _assumptions()
    yield from _times()


def _listed(values: Iterable[float], digits: int = 3) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def _flown(study: str, settings: dict[str, Any]) -> Trajectory:
    return simulate(load_study(study, settings).design)


def _seeded(study: Study) -> Iterator[Trajectory]:
    """A run for each seed. Only the noise is made anew, which halves the time."""
    design = study.design
    assert design.truth and design.loop.sample_period
    for seed in range(_SEEDS):
        scenario = study.changed({"disturbance.seed": seed}).scenario
        truth = replace(design.truth, noise=disturbances(scenario, design.loop.sample_period))
        yield simulate(replace(design, truth=truth, metrics=None))


def _extremes(run: Trajectory) -> str:
    return (
        f"largest commanded impulse {run.metrics['max_impulse_m_s']:.3f} m/s, least separation "
        f"{run.metrics['min_separation_km']:.3f} km"
    )


def _figures() -> Iterator[Reproduced]:
    study = load_study("formation-disturbed")
    design = study.design
    run = simulate(design)
    assert design.figures
    drawn = {panel.name: panel for panel in design.figures(run)}

    def panels(*names: str) -> list[Panel]:
        return [drawn[name] for name in names]

    alone, calm = _flown("formation-disturbed", {"governor.kind": "none"}), _flown("formation", {})
    yield Reproduced(
        "Figure 2a: the limits with no governor",
        "both are broken",
        f"{_extremes(alone)}; broken: {', '.join(alone.violations) or 'none'}",
        {"impulse", "separation"} <= set(alone.violations),
        panels=panels("impulse-ungoverned", "separation-ungoverned"),
    )
    runs = list(_seeded(study))
    closest = min(one.constraints["separation"].worst_margin for one in runs)
    closest += study.scenario.limits.min_separation_km
    broken = {name: sum(name in one.violations for one in runs) for name in run.constraints}
    yield Reproduced(
        "Figure 2b: the limits with the governor",
        "strictly enforced, under a disturbance of 0.1 m/s",
        f"undisturbed: {_extremes(calm)}. Of {_SEEDS} disturbed runs, {broken['separation']} break "
        f"the separation (down to {closest:.3f} km) "
        f"and {broken['applied_impulse']} the limit on the applied impulse",
        calm.ok and not any(broken.values()),
        "The paper shows one run. Its predictions leave no room for the disturbance, and this "
        f"formation tolerates {calm.metrics['tolerated_disturbance_m_s']:.4f} m/s if the limits "
        "are tightened.",
        panels("impulse-governed", "separation-governed"),
    )
    yield Reproduced(
        "Figure 2c: the scales",
        "W = 0 for large t",
        f"from ({_listed(run.metrics['first_scales'], 1)}); W = 0 from step "
        f"{run.metrics['scales_reached_step']}, or {calm.metrics['scales_reached_step']} with no "
        "disturbance",
        run.metrics["scales_reached_step"] is not None,
        panels=panels("scales"),
    )
    yield Reproduced(
        "Figure 3: the paths and the errors",
        "three concentric ellipses; the errors decay to a small value",
        f"within {run.metrics['final_error_km']:.3f} km of the ellipses after {len(run.t) - 1} "
        f"steps; undisturbed, {1e3 * calm.metrics['final_error_km']:.3f} m after {len(calm.t) - 1}",
        run.status == calm.status == Status.ARRIVED,
        panels=panels("path-governed", "error-governed"),
    )
    spent = {
        steps: np.array([sizes(one)[:steps].sum(axis=0) for one in runs]) for steps in (75, 100)
    }
    yield Reproduced(
        "Delta-v of each spacecraft",
        "5.255, 4.630, 8.545 m/s",
        f"commanded, the mean of {_SEEDS} disturbed runs: {_listed(spent[75].mean(axis=0), 2)} m/s "
        f"after 75 steps and {_listed(spent[100].mean(axis=0), 2)} after 100 (sigma "
        f"{_listed(spent[100].std(axis=0), 2)}); undisturbed: "
        f"{_listed(calm.metrics['delta_v_each_m_s'])}",
        np.allclose(spent[100].mean(axis=0), [5.255, 4.630, 8.545], rtol=0.01),
        "The paper gives neither its random draws, its phases nor the length of its run, and the "
        "total keeps growing under the disturbance.",
    )


def _hold(claims: Iterable[dict[str, Any]]) -> bool:
    return all(claim["verdict"] in ("proved", "tested") for claim in claims)


def _assumptions() -> Iterator[Reproduced]:
    claims = verify_design("formation").summary["claims"]
    second, third = claims["assumption_2"], claims["assumption_3"]
    yield Reproduced(
        "Assumptions 2 and 3, with a horizon of one orbit",
        "simulations suggest that both hold",
        f"2 is {second['verdict']}; 3 is {third['verdict']}, with q = {third['values']['q']:.5f}",
        _hold([second, third]),
        f"One orbit is too short. {second['values']['sufficient_horizon_for_target']:.0f} steps "
        "are enough for 2 at the target, and 3 holds from "
        f"{third['values']['sufficient_horizon']:.0f}.",
    )
    fourth = claims["assumption_4"]
    yield Reproduced(
        "Assumption 4, with the separation",
        "may not hold",
        f"{fourth['verdict']}: {fourth['values']['unsafe_grid_points']:.0f} points of the grid "
        "break the separation once settled",
        not _hold([fourth]),
    )
    claims = verify_design("formation", {"limits.min_separation_km": 0}).summary["claims"]
    verdicts = (f"{k} {claims[f'assumption_{k}']['verdict']}" for k in range(1, 7))
    yield Reproduced(
        "Assumptions 1 to 6, with the impulse limit alone",
        "all may be verified",
        ", ".join(verdicts),
        _hold(claims[f"assumption_{k}"] for k in range(1, 7)),
        "3 and 6 do not depend on the limits. For 6, (T + 1)(M + N) = "
        f"{claims['assumption_6']['values']['product']:.2f}. The study formation-safe meets "
        "all six.",
    )


def _timed(design: Design) -> tuple[float, float]:
    """Processor milliseconds for the first decision, and for one update."""
    assert design.governor
    pilot, target = design.governor.pilot(design.loop, design.solver), design.targets[0][1]
    now = Situation(0.0, design.x0, np.empty(0), target, target)
    pilot.init(now)  # which loads the compiled code
    began = time.process_time()
    first = pilot.init(now)
    started = time.process_time()
    memory = first.memory
    for step in range(1, 301):
        now = Situation(step * pilot.period, design.x0, now.z, first.reference, target)
        memory = pilot.step(now, memory).memory
    return 1e3 * (started - began), 1e3 * (time.process_time() - started) / 300


def _times() -> Iterator[Reproduced]:
    first, update = _timed(load_study("formation").design)
    optimum, _ = _timed(load_study("formation", {"governor.start": "optimal"}).design)
    yield Reproduced(
        "Remark 3: the time to find the first scales, and to update them",
        "up to 1 min, and 5 ms",
        f"{first:.1f} ms ({optimum:.1f} ms for the exact optimum), and {update:.3f} ms",
        2.5 < update < 10,
        "Compiled code on another machine, and 150 predictions in place of up to 125,000.",
    )
    _, many = _timed(load_study("formation-30", {"governor.horizon_steps": 50}).design)
    yield Reproduced(
        "The time of an update as spacecraft are added",
        "remains fixed",
        f"{update:.3f} ms for 3, and {many:.3f} ms for 30",
        many < 1.2 * update,
        "The spacecraft that moves must be checked against each of the others.",
    )
