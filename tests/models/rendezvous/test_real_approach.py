"""Passive safety and pulses in a governed approach, against free flight by SciPy."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import astro
from support.fmu import Fmu, Instance

import govern
from govern.studies.benchmarks.operations import APPROACHES, least_range_after_failure

slow = pytest.mark.slow
PULSES = {"thruster": {"kind": "on-off", "min_on_s": 0.5, "min_off_s": 2}}


def period(a_km):
    return 2 * np.pi * np.sqrt(a_km**3 / astro.MU)


@pytest.mark.parametrize(
    ("a", "e", "orbits"), [(6790, 0, 2), (26559, 0.7, 2), (26559, 0.7, 0.01), (70000, 0.9, 0.3)]
)
def test_the_limit_never_claims_more_range_than_a_free_drift_keeps(a, e, orbits):
    settings = {"target": {"a_km": a, "e": e, "i_deg": 60}, "governor": {"kind": "none"}}
    settings["limits.passive_safety.horizon_orbits"] = orbits
    loop = govern.load_study("rendezvous-passive", settings).design.loop
    limit = next(c for c in loop.constraints if c.name == "passive_safety")
    random, shares = np.random.default_rng(0), []
    for _ in range(8):
        target = 1e3 * astro.state_of(a, e, 60, 0, 0, random.uniform(0, 360))
        x = np.r_[random.normal(size=6) * [30, 400, 30, 0.01, 0.01, 0.01], target]
        at = SimpleNamespace(t=np.zeros(1), x=x[None])
        bound = 50 + loop.evaluate(limit.margin, x=x, u=np.zeros(3)).min()
        shares.append(bound / least_range_after_failure(at, at.t, orbits * period(a)))
    assert max(shares) <= 1 and np.median(shares) > 0.95


@slow
@pytest.mark.parametrize("orbit", APPROACHES)
def test_with_the_engine_cut_at_any_update_the_chaser_stays_outside_the_sphere(orbit):
    study = govern.load_study("rendezvous-passive", APPROACHES[orbit])
    run, scenario = govern.simulate(study.design), study.scenario
    horizon = scenario.limits.passive_safety.horizon_orbits * period(scenario.target.a_km)
    least = least_range_after_failure(run, run.decisions["t"], horizon)
    assert run.ok and not run.metrics["unsafe_updates"] and 50 <= least < 55
    assert 50 <= run.metrics["min_drift_range_m"] <= least + 0.05


@slow
@pytest.mark.parametrize("anomaly", [-60, 180])
def test_a_part_of_an_eccentric_orbit_is_a_part_of_its_period(anomaly):
    target = {"a_km": 26559, "e": 0.7, "i_deg": 60, "anomaly_deg": anomaly}
    settings = {"target": target, "limits.passive_safety.horizon_orbits": 0.01}
    study = govern.load_study("rendezvous-passive", settings | {"duration_orbits": 0.05})
    run = govern.simulate(study.design)
    least = least_range_after_failure(run, run.t, 0.01 * period(26559))
    assert not run.violations and least >= 50
    assert run.metrics["min_drift_range_m"] == pytest.approx(least, rel=0.01)


@slow
def test_without_the_limit_the_report_tells_of_the_danger_and_a_failure_shows_it():
    study = govern.load_study("rendezvous-passive", {"limits": {"max_closing_speed_m_s": 0.3}})
    run = govern.simulate(study.design)
    assert run.ok and run.metrics["min_range_m"] > 95
    ranges = [least_range_after_failure(run, t[None], 2 * period(6790)) for t in run.t[::8]]
    assert run.metrics["min_drift_range_m"] <= min(ranges) < 50
    failure = {"faults.thrust_lost_at_s": run.t[::8][np.argmin(ranges)], "duration_orbits": 3}
    lost = govern.simulate(study.changed(failure | {"limits.min_range_m": 0}).design)
    assert not lost.ok and lost.metrics["min_range_m"] == pytest.approx(min(ranges), abs=1)


@slow
def test_a_pulsed_approach_keeps_its_limits_in_the_study_and_in_its_export(check_export):
    study = govern.load_study("rendezvous-approach", PULSES)
    run = govern.simulate(study.design)
    thrust = np.linalg.norm(run.u, axis=1)
    assert run.ok and not run.metrics["unsafe_updates"] and run.metrics["starts"] > 10
    assert np.all(np.isclose(thrust, 1) | (thrust == 0))
    check_export(study.changed({"duration_orbits": 0.01}))


@slow
def test_pulses_noise_turning_and_passive_safety_together(check_export):
    more = {
        "navigation": {"position_sigma_m": 0.01, "velocity_sigma_m_s": 1e-5},
        "limits.max_slew_deg_s": 10,
        "limits.passive_safety.horizon_orbits": 0.25,
        "start.position_m": [0, -300, 0],
        "arrival.position_m": [0, -160, 0],  # one pulse moves the drift by tens of metres
        "arrival.range_m": 2,
        "governor.horizon_s": 600,
        "duration_orbits": 0.6,
    }
    study = govern.load_study("rendezvous-passive", PULSES | more)
    run = govern.simulate(study.design)
    assert run.ok and least_range_after_failure(run, run.t, period(6790) / 4) >= 50
    check_export(study.changed({"duration_orbits": 0.01}))


@slow
@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_fmu_says_when_it_has_arrived(tmp_path, precision):
    settings = {"start.position_m": [0, -110, 0], "duration_orbits": 0.15, "output.step_s": 15}
    study = govern.load_study("rendezvous-passive", settings | {"arrival.then": "hold"})
    study = study.changed({"limits": {}})
    run, said = govern.simulate(study.design), []
    unit = Instance(Fmu(study, (), tmp_path, precision=precision))
    for t, x in zip(run.t[:-1], run.x, strict=False):
        unit.exchange(t, 15, x)
        said.append(unit["arrived"])
    inside = np.linalg.norm(run["position"][:-1] - [0, -100, 0], axis=1) <= 0.5
    assert said == inside.tolist() and said[-1] and not said[0]


@slow
def test_a_blocked_chaser_stops_at_the_nearest_point_of_its_cone():
    settings = {"arrival.position_m": [0, 0, 0], "truth": {}, "duration_orbits": 0.2}
    run = govern.simulate(govern.load_study("rendezvous-approach", settings).design)
    assert run.status == "blocked" and "nearest" not in run.message
    assert run.metrics["final_range_m"] == pytest.approx(2 / np.sin(np.radians(10)), rel=0.02)


def test_a_limit_that_is_lifted_only_inside_its_own_sphere_is_refused():
    study = govern.load_study("rendezvous-passive", {"limits.passive_safety.until_range_m": 40})
    with pytest.raises(govern.InputError, match=r"until_range_m.*radius_m"):
        govern.simulate(study.design)
