"""Manoeuvres as an operator would fly them, each judged by a propagator that is not govern's.

python -m govern.studies.benchmarks.operations
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import govern
from govern import Array

from . import burn_replay
from .burn_replay import DAY, MU, World
from .timing import heading, is_quick, sized, target

PULSED = {
    "thruster": {"kind": "on-off", "min_on_s": 60, "min_off_s": 60},
    "output.commands": True,
}
TRANSFERS = ("planned-transfer-raise", "planned-transfer-gto")
APPROACHES: dict[str, dict[str, Any]] = {
    "a circular orbit": {},
    "a Molniya orbit": {
        "target": {"a_km": 26559, "e": 0.704482, "i_deg": 63.17, "anomaly_deg": 60},
        "duration_orbits": 0.15,
        "limits.passive_safety.horizon_orbits": 1,
    },
}


def world_of(scenario: Any, epoch_days: float) -> World:
    truth, craft = scenario.truth, scenario.spacecraft
    return World(
        epoch_days,
        exhaust_m_s=9.80665 * craft.isp_s,
        j2=bool(truth and truth.j2),
        dated=scenario.dated,
        drag_area_m2=truth.drag_coefficient * truth.drag_area_m2 if truth and truth.drag else 0.0,
        bulge_exponent=2 + 8 * scenario.start.i_deg / 180,
    )


def replayed(study: govern.Study, run: govern.Trajectory) -> Array:
    """The errors in a, e and i that the table of burns leaves, in arrival tolerances."""
    scenario: Any = study.scenario
    assert study.design.files
    files, end, aim = study.design.files(run), float(run.t[-1]), scenario.target
    epoch, _, states = burn_replay.states_of(files["spacecraft.oem"])
    world, start = world_of(scenario, epoch), np.append(states[0], scenario.spacecraft.mass_kg)
    last = burn_replay.replay(world, files["commands.csv"], start, end)
    errors = burn_replay.shape(world, last, end, world.j2) - [aim.a_km, aim.e, aim.i_deg]
    tolerances = [run.metrics[f"tolerance_{name}"] for name in ("a_km", "e", "i_deg")]
    return np.array(np.abs(errors) / tolerances)


def pulsed_transfer(name: str, settings: dict[str, Any]) -> None:
    heading(f"{name}, by pulses of at least a minute")
    throttled = govern.simulate(govern.load_study(name, settings).design)
    study = govern.load_study(name, settings | PULSED)
    run = govern.simulate(study.design)
    print(f"  {run.status} after {run.t[-1] / DAY:.2f} days and {run.metrics['starts']:,} starts")
    target("runs that arrive within their limits", run.ok + throttled.ok, least=2)
    used = run.metrics["propellant_kg"] / throttled.metrics["propellant_kg"]
    target("propellant, over that of the throttled run", used, most=1.05)
    target("the replay's worst error, in tolerances", float(replayed(study, run).max()), most=1)


def least_range_after_failure(run: govern.Trajectory, times: Array, horizon: float) -> float:
    """In m, under two-body gravity, if the engine is cut at each of those times in turn."""
    x = run.x[np.minimum(np.searchsorted(run.t, times - 1e-6), len(run.t) - 1)]
    R, V = x[:, 6:9], x[:, 9:]
    spin = np.cross(R, V) / np.sum(R * R, axis=1)[:, None]
    axes = np.stack([R, np.cross(spin, R), spin], axis=2)
    axes /= np.linalg.norm(axes, axis=1)[:, None]
    offset, drift = (np.einsum("nij,nj->ni", axes, part) for part in (x[:, :3], x[:, 3:6]))
    start = np.stack([R, offset, V, drift + np.cross(spin, offset)])

    def gravity(r: Array) -> Array:
        return np.array(-1e9 * MU * r / np.linalg.norm(r, axis=1)[:, None] ** 3)

    def rate(_: float, y: Array) -> Array:
        R, offset, V, drift = y.reshape(start.shape)
        return np.ravel([V, drift, gravity(R), gravity(R + offset) - gravity(R)])

    span, samples = (0, horizon), np.linspace(0, horizon, 8000)
    y = solve_ivp(rate, span, start.ravel(), "DOP853", samples, rtol=1e-11, atol=1e-9).y
    return float(np.linalg.norm(y.reshape(*start.shape, -1)[1], axis=1).min())


def passively_safe(name: str, settings: dict[str, Any]) -> None:
    heading(f"A passively safe approach on {name}")
    study = govern.load_study("rendezvous-passive", settings)
    scenario: Any = study.scenario
    run, limit = govern.simulate(study.design), scenario.limits.passive_safety
    horizon = limit.horizon_orbits * 2 * np.pi * np.sqrt(scenario.target.a_km**3 / MU)
    least = least_range_after_failure(run, run.decisions["t"], horizon)
    others = {"max_closing_speed_m_s": scenario.limits.max_closing_speed_m_s}
    free = govern.simulate(study.changed({"limits": others}).design)
    print(f"  {run.status}, and cut at each of {len(run.decisions['t'])} updates")
    print(f"  without the limit it could drift to {free.metrics['min_drift_range_m']:.3g} m")
    target("runs that arrive within their limits", int(run.ok), least=1)
    target("the least range, over the sphere's radius", least / limit.radius_m, least=0.99)


def holding_cost(study: govern.Study, run: govern.Trajectory, since: float) -> tuple[float, float]:
    """In m/s from that time on: what was spent, and what drag takes on that path's altitude."""
    assert study.design.files
    epoch, t, states = burn_replay.states_of(study.design.files(run)["spacecraft.oem"])
    world, mass, taken = world_of(study.scenario, epoch), np.interp(t, run.t, run["mass"]), 0.0
    rows = np.searchsorted(t, np.linspace(since, t[-1] - 1, 1 + round((t[-1] - since) / DAY)))
    for one, two in pairwise(rows):  # a day's coast at a time, so that it hardly falls
        start = np.append(states[one], mass[one])
        end = world.fly(start, t[one], t[[two]] - t[one], np.zeros((1, 3)))[-1]
        free = replace(world, drag_area_m2=0).fly(
            start, t[one], t[[two]] - t[one], np.zeros((1, 3))
        )
        a, fallen = (burn_replay.shape(world, y, t[two], mean=True)[0] for y in (free[-1], end))
        taken += 1e3 * (np.sqrt(MU / fallen) - np.sqrt(MU / a))
    return float(np.ptp(np.interp(t[rows], run.t, run["applied_delta_v"]))), taken


def holding(days: float) -> None:
    heading(f"Holding at 550 km until day {days:g}, with noise of 10 m and 5 cm/s")
    study = govern.load_study("planned-transfer-hold", {"duration_d": days})
    run = govern.simulate(study.design)
    spent, drag = holding_cost(study, run, since=3 * DAY)
    print(f"  {run.status}: from day 3 it spent {spent:.3f} m/s, and drag took {drag:.3f}")
    target("runs that end within their tolerances", int(run.ok), least=1)
    target("the cost, over what drag takes", spent / drag, most=1.5)


def main() -> None:
    if is_quick():
        pulsed_transfer(TRANSFERS[0], {"start.a_km": 6898})
    else:
        for name in TRANSFERS:
            pulsed_transfer(name, {})
    for name, settings in list(APPROACHES.items())[: sized(2, 1)]:
        passively_safe(name, settings)
    holding(sized(60, 5))


if __name__ == "__main__":
    main()
