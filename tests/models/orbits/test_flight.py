"""Pulses, the dead band, noise, turning and failure, judged from the table of burns."""

import io
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from scipy import stats
from support import astro

import govern
from govern.cli import main
from govern.models.orbits.flight.mishaps import gaussian, noise_keys
from govern.studies.benchmarks import burn_replay, operations

slow = pytest.mark.slow
DAY = 86400
PULSES = {"thruster": {"kind": "on-off", "min_on_s": 100, "min_off_s": 250}}
NOISE = {"navigation": {"position_sigma_m": 10, "velocity_sigma_m_s": 0.05}}
TURNING = {"limits.max_slew_deg_s": 0.1}
DUTY = {"truth.thrust_on_s": 610, "truth.thrust_period_s": 1800}


def small_raise(settings=()):
    return astro.study(
        "q-law",
        duration_d=4,
        start={"a_km": 7000, "e": 0.002, "i_deg": 50},
        target={"a_km": 7040, "e": 0, "i_deg": 50.1},
        spacecraft={"mass_kg": 100, "max_thrust_n": 0.05, "isp_s": 1500},
        law={"hold_s": 50},
        arrival={"a_km": 1, "e": 2e-4, "i_deg": 0.01},
        output={"commands": True},
    ).changed(dict(settings))


def flown(study):
    run = govern.simulate(study.design)
    text = study.design.files(run)["commands.csv"]
    return run, np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1, usecols=[0, *range(2, 8)])


def burns(table):
    """When each begins and ends."""
    number, start, duration = table.T[:3]
    changes = np.diff(number) > 0
    return start[np.r_[True, changes]], (start + duration)[np.r_[changes, True]]


def fastest_turn(table):
    """In deg/s, between samples of the law: a row's direction is that at its middle."""
    _, start, duration = table.T[:3]
    sample = np.floor(start / 50 + 1e-6)
    first = np.r_[True, np.diff(sample) > 0]
    ways, times = table[first, 4:], (start + duration / 2)[first]
    angles = np.arccos(np.clip(np.sum(ways[1:] * ways[:-1], axis=1), -1, 1))
    return np.max(np.degrees(angles) / np.diff(times))


def test_pulses_are_full_keep_their_least_times_and_replay_from_the_table():
    study = small_raise(PULSES | {"law.relative_effectivity": 0.4})
    run, table = flown(study)
    begin, end = burns(table)
    assert run.ok and len(begin) == run.metrics["starts"] > 20
    np.testing.assert_allclose(table[:, 3], 0.05, rtol=1e-9)
    assert (end - begin).min() > 100 - 1e-6 and (begin[1:] - end[:-1]).min() > 250 - 1e-6
    assert table[:, 2].sum() == pytest.approx(run.metrics["on_time_s"], rel=1e-6)
    assert run.metrics["propellant_kg"] == pytest.approx(table[:, 2].sum() * 0.05 / 1500 / 9.80665)
    assert operations.replayed(study, run).max() < 1


@slow
def test_the_thrust_turns_no_faster_than_its_limit_with_or_without_pulses():
    assert fastest_turn(flown(small_raise())[1]) > 0.15
    for more in ({}, PULSES):
        run, table = flown(small_raise(TURNING | more))
        assert run.ok and 0.08 < fastest_turn(table) < 0.101


@slow
def test_a_thruster_on_an_axis_pauses_before_it_reverses():
    settings = {
        "thruster": {"kind": "on-off", "min_on_s": 10, "min_off_s": 10},
        "limits.max_acceleration_km_s2": [5e-4] * 3,
        "arrival": {"a_km": 500, "e": 0.05, "angles_deg": 5},
        "output.commands": True,
        "duration_h": 60,
    }
    run = govern.simulate(govern.load_study("barrier-transfer-ungoverned", settings).design)
    starts = 0
    for way in np.sign(run.u[:-1].T):
        switches = np.flatnonzero(np.diff(way, prepend=0))
        assert np.all(way[1:] * way[:-1] >= 0) and np.diff(run.t[switches]).min() > 10 - 1e-6
        starts += np.count_nonzero(way[switches])
    assert run.ok and run.metrics["starts"] == starts


@slow
def test_a_lost_sample_or_a_reset_that_breaks_the_engines_limits_fails_the_run():
    study = small_raise(PULSES | TURNING | {"law.relative_effectivity": 0.4})
    begin = burns(flown(study)[1])[0][3]
    lost = {"faults.lost_samples_s": [begin + 50]}
    run, table = flown(study.changed(lost))
    assert not run.ok and run.constraints["pulse_times"].worst_margin == pytest.approx(-200)
    assert run.metrics["starts"] == len(burns(table)[0])
    assert govern.simulate(study.changed(lost | {"faults.ride_through": 1}).design).ok

    plain = flown(small_raise(TURNING))[0]
    turning = plain.t[plain["slew_rate"] > 0.099]
    resets = {"faults.resets_s": turning[turning > 0][:40:4].tolist()}
    run, table = flown(small_raise(TURNING | resets))
    worst = run.constraints["commanded_slew"].worst_margin
    assert not run.ok and 0.101 - worst == pytest.approx(fastest_turn(table), rel=0.1)


@slow
def test_the_table_leaves_out_shadow_and_a_duty_cycle():
    study = small_raise(DUTY | {"truth.eclipse": True, "duration_d": 12})
    run, table = flown(study)
    assert run.ok and run.metrics["delta_v_m_s"] > 3 * run.metrics["applied_delta_v_m_s"]
    assert table[:, 2] @ table[:, 3] / 1500 / 9.80665 == pytest.approx(
        run.metrics["propellant_kg"], rel=1e-4
    )
    assert operations.replayed(study, run).max() < 1.05  # it stops as it enters its tolerances


@slow
def test_every_feature_together_until_the_engine_is_lost():
    every = PULSES | NOISE | TURNING | {"truth.j2": True, "arrival.then": "hold"}
    assert flown(small_raise(every))[0].ok
    run, table = flown(small_raise(every | {"faults.thrust_lost_at_s": 12_345}))
    assert run.status == "timeout" and "engine was lost at 12345 s" in run.message
    assert burns(table)[1].max() <= 12_345 + 1e-6
    assert run.metrics["applied_delta_v_m_s"] == pytest.approx(table[:, 2].sum() * 5e-4, rel=1e-3)


@slow
@pytest.mark.parametrize("more", [{"truth.j2": True}, NOISE, {"arrival.then": "coast"}])
def test_no_propellant_goes_on_ripple_or_noise_after_arrival(more):
    run, table = flown(small_raise(more | {"stop_on_arrival": False}))
    assert run.ok and burns(table)[1].max() < run.metrics["arrival_time_s"] + 0.2 * DAY < 3 * DAY


@slow
def test_under_drag_a_hold_puts_back_what_is_taken_and_a_coast_says_that_it_left():
    study = govern.load_study("planned-transfer-hold")
    run = govern.simulate(study.design)
    spent, taken = operations.holding_cost(study, run, since=10 * DAY)
    assert run.ok and 0.7 * taken < spent < 1.5 * taken
    coast = govern.simulate(study.changed({"arrival.then": "coast"}).design)
    assert coast.status == "timeout" and "coasted" in coast.message


@slow
def test_the_pulsed_raise_costs_little_more_and_replays():
    name = "planned-transfer-raise"
    study = govern.load_study(name, operations.PULSED)
    run, plain = govern.simulate(study.design), govern.simulate(govern.load_study(name).design)
    assert run.ok and run.metrics["propellant_kg"] <= 1.05 * plain.metrics["propellant_kg"]
    assert operations.replayed(study, run).max() < 1


@slow
def test_a_report_leads_with_what_was_applied_and_says_why_it_is_late(tmp_path, capsys):
    settings = [f"--set={key}={value}" for key, value in DUTY.items()]
    assert main(["run", "planned-transfer-raise", *settings, "--out", str(tmp_path)]) == 0
    said = capsys.readouterr()
    for text in (said.out + said.err, (tmp_path / "report.html").read_text()):
        text = " ".join(text.split())
        assert text.index("applied delta-v") < text.index("commanded delta-v")
        assert "times the plan" in text and "duty cycle" in text


def test_the_noise_is_white_normal_and_follows_its_seed():
    t, keys = ca.SX.sym("t"), ca.SX.sym("keys", 6, 4)
    draw = ca.Function("draw", [t, keys], [gaussian(t, keys)])
    times = 60.0 * np.arange(20_000)[None]
    one, other = (draw(times, noise_keys(seed, 6)).full() for seed in (0, 1))
    assert min(stats.kstest(row, "norm").pvalue for row in one) > 1e-3
    pairs = np.corrcoef(np.vstack([one[:, 1:], one[:, :-1], other[:, 1:]])) - np.eye(18)
    assert np.abs(pairs).max() < 4.5 / np.sqrt(20_000)


@slow
def test_the_law_sees_noise_of_the_size_that_is_asked_for():
    design, t, seen = small_raise(NOISE).design, ca.SX.sym("t"), []
    numbers = design.loop.all_parameters | design.truth.plant.parameters
    given = {name: ca.SX(ca.DM(number.value)) for name, number in numbers.items()}
    sensed = design.truth.sense(SimpleNamespace(t=t, x=ca.SX(ca.DM(design.x0)), **given))
    rows = ca.Function("sensed", [t], [sensed])(np.arange(2000.0)[None]).full().T
    for p, f, g, h, k, longitude, _ in rows:
        node, apsis = np.degrees([np.arctan2(k, h), np.arctan2(g, f)])
        e, i = np.hypot(f, g), 2 * np.degrees(np.arctan(np.hypot(h, k)))
        anomaly = np.degrees(longitude) - apsis
        seen.append(astro.state_of(p / (1 - e * e), e, i, node, apsis - node, anomaly))
    np.testing.assert_allclose(1e3 * np.std(seen, axis=0), [10] * 3 + [0.05] * 3, rtol=0.06)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"thruster": {"kind": "on-off", "min_on_s": 5000}}, r"thruster.min_on_s.*\[arrival\]"),
        ({"thruster.min_off_s": 10}, "thruster.min_off_s.*on-off"),
        ({"limits.max_slew_deg_s": 0.01}, "limits.max_slew_deg_s.*orbit itself"),
        ({"law": {"samples_per_orbit": 0}}, "output.commands.*law.hold_s"),
        ({"navigation.position_sigma_m": -1}, "navigation.position_sigma_m"),
        ({"arrival.then": "stop"}, "arrival.then"),
    ],
)
def test_what_cannot_work_is_refused_with_its_keys(settings, words):
    with pytest.raises(govern.InputError, match=words):
        small_raise(settings).design  # noqa: B018


@slow
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("ks-transfer-flight", {}),
        ("phasing-transfer-flight", {}),
        ("barrier-transfer-ungoverned", {"thruster": {"kind": "on-off", "min_on_s": 1}}),
    ],
)
def test_the_other_transfers_arrive_by_pulses_on_noisy_navigation(name, settings):
    noise = {"navigation": {"position_sigma_m": 10, "velocity_sigma_m_s": 0.01}}
    run = govern.simulate(govern.load_study(name, PULSES | noise | settings).design)
    assert run.ok and run.metrics["starts"] > 1


@slow
def test_the_modulator_and_the_dead_band_are_in_the_export(check_export):
    check_export(small_raise(PULSES | TURNING | {"law.relative_effectivity": 0.4}))


@slow
def test_a_formation_has_noise_a_failure_and_a_table_of_impulses():
    settings = {"orbit.i_deg": 30, "output.commands": True}
    plain, table = flown(govern.load_study("formation-safe", settings))
    each = [table[table[:, 0] == number, 3].sum() for number in (1, 2, 3)]
    np.testing.assert_allclose(each, plain.metrics["delta_v_each_m_s"], rtol=1e-9)
    np.testing.assert_allclose(np.linalg.norm(table[:, 4:], axis=1), 1)
    noise = {"navigation": {"position_sigma_m": 1, "velocity_sigma_m_s": 0.001}}
    noisy = govern.simulate(govern.load_study("formation-safe", noise).design)
    assert 1e-5 < np.abs(noisy.x - plain.x)[-20:].max() < 0.02
    lost, table = flown(
        govern.load_study("formation-safe", settings | {"faults.thrust_lost_at_s": 500})
    )
    assert not lost.ok and table[:, 1].max() < 500
    assert lost.metrics["applied_delta_v_m_s"] == pytest.approx(table[:, 3].sum())


def test_the_second_propagator_keeps_an_orbit_and_follows_the_rocket_equation():
    world, state = burn_replay.World(0.0, exhaust_m_s=1e4), astro.state_of(7000, 0, 0, 0, 0, 0)
    period = 2 * np.pi * np.sqrt(7000**3 / astro.MU)
    end = world.fly(np.append(state, 100), 0.0, np.array([period]), np.zeros((1, 3)))[-1]
    np.testing.assert_allclose(end[:6], state, atol=1e-3)
    far = np.r_[1e9, np.zeros(5), 100]
    end = world.fly(far, 0.0, np.array([1e4]), np.array([[0, 10.0, 0]]))[-1]
    assert end[[4, 6]] == pytest.approx([10 * np.log(100 / 90), 90])
