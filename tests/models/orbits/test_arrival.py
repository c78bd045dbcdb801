"""What `arrived` means: default tolerances, small angles, single apsides and J2's messages."""

import numpy as np
import pytest
from support import astro
from support.astro import MU, RADIUS

import govern
from govern import InputError

SMALL = {"mass_kg": 200, "max_thrust_n": 0.0151, "isp_s": 1016}
SSO = {"a_km": 6928.137, "e": 0.0009, "i_deg": 97.55, "argp_deg": 270}
WEIGHTS = [5e-11, 0.01, 0.005, 0.0075, 5e-4]


def q_law(start, target, **more):
    tables = {"start": start, "target": target, "spacecraft": SMALL, "duration_d": 30}
    return astro.study("q-law", **tables | more)


def barrier(start, target, acceleration=1e-6, **more):
    limits = {"min_periapsis_km": 6578, "max_acceleration_km_s2": acceleration}
    tables = {"start": start, "target": target, "limits": limits, "law": {"weights": WEIGHTS}}
    return astro.study("barrier-transfer", **tables | more)


def reached(source):
    """The summary of a run that arrived, and (a, e, i, raan, argp) from its ephemeris."""
    result, files = astro.flown(source)
    assert result.ok, result.summary["message"]
    return result.summary, astro.elements(
        astro.vectors(astro.states(files["spacecraft.oem"])[1][-1])
    )


def test_a_small_plane_change_is_flown_for_edelbaums_price():
    start = {"a_km": 6928.137, "e": 0.001, "i_deg": 97.5}
    summary, final = reached(q_law(start, start | {"i_deg": 97.59}))
    price = 1e3 * np.sqrt(MU / 6928.137) * np.pi / 2 * np.radians(0.09)
    assert final[2] == pytest.approx(97.59, abs=1.001 * 0.0009) and summary["warnings"] == []
    assert summary["metrics"]["delta_v_m_s"] == pytest.approx(price, rel=0.02)
    assert summary["metrics"]["edelbaum_delta_v_m_s"] == pytest.approx(price, rel=1e-4)


@pytest.mark.slow
def test_a_graveyard_orbit_is_reached_within_a_few_km():
    target = {"periapsis_altitude_km": 36086, "apoapsis_altitude_km": 36086}
    craft = {"mass_kg": 2000, "max_thrust_n": 0.08, "isp_s": 1500}
    summary, (a, e, *_) = reached(q_law({"a_km": 42164, "e": 0.0002}, target, spacecraft=craft))
    miss = a * (1 - e) - RADIUS - 36086
    assert abs(miss) < 6.01 and 11 < summary["metrics"]["delta_v_m_s"] < 13
    assert summary["metrics"]["error_in_periapsis_km"] == pytest.approx(miss, abs=1e-4)


@pytest.mark.parametrize("e", [9e-4, 1e-5])
@pytest.mark.slow
def test_the_apsides_of_a_frozen_orbit_are_turned(e):
    summary, final = reached(q_law(SSO | {"e": e}, {"a_km": 6928.137, "e": e, "argp_deg": 90}))
    assert final[4] == pytest.approx(90, abs=0.101)
    assert summary["metrics"]["error_in_argp_deg"] == pytest.approx(final[4] - 90, abs=1e-3)
    assert summary["metrics"]["delta_v_m_s"] > 1e3 * np.sqrt(MU / 6928.137) * 0.99 * e  # 2 e v/2
    assert summary["metrics"]["edelbaum_delta_v_m_s"] is None


@pytest.mark.slow
@pytest.mark.parametrize("i", [0.09, 0.001])
def test_the_node_of_a_nearly_equatorial_orbit_is_turned(i):
    start = {"a_km": 42164, "e": 0, "i_deg": i, "raan_deg": 270}
    final = reached(q_law(start, start | {"raan_deg": 90}))[1]
    assert final[2:4] == pytest.approx([i, 90], abs=0.101) and abs(final[2] - i) < 0.06 * i


@pytest.mark.slow
def test_an_angle_that_does_not_exist_has_no_error():
    target = {"a_km": 7000, "e": 0, "i_deg": 0, "raan_deg": 20, "argp_deg": 30}
    result = govern.run(q_law({"a_km": 6990, "i_deg": 0.01}, target))
    metrics = result.summary["metrics"]
    assert result.ok and metrics["error_in_raan_deg"] is metrics["error_in_argp_deg"] is None
    assert "argp_error" not in result.trajectory.signals
    assert all("is not judged" in text for text in result.summary["warnings"])
    assert len(result.summary["warnings"]) == 2


@pytest.mark.parametrize(
    ("apsis", "e", "height"),
    [
        ("periapsis", 0.02, 450),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("periapsis", 0, 500),
                ("periapsis", 0, 600),
                ("periapsis", 0.002, 600),
                ("apoapsis", 0, 600),
                ("apoapsis", 0, 500),
                ("apoapsis", 0.02, 650),
                ("apoapsis", 0.005, 450),
            ]
        ),
    ],
)
def test_one_apsis_can_be_the_target(apsis, e, height):
    side, start = (1 if apsis == "apoapsis" else -1), SSO | {"e": e}
    summary, final = reached(q_law(start, {f"{apsis}_altitude_km": height}))
    way = abs(6928.137 * (1 + side * e) - RADIUS - height)
    miss = final[0] * (1 + side * final[1]) - RADIUS - height
    assert abs(miss) <= 0.01001 * way
    assert summary["metrics"][f"error_in_{apsis}_km"] == pytest.approx(miss, abs=1e-4)
    # One impulse at the other apsis would take n way / 4, and thrust all around twice that or so.
    assert 0.97 < summary["metrics"]["delta_v_m_s"] / (250 * way * np.sqrt(MU / 6928**3)) < 2.5


@pytest.mark.slow
@pytest.mark.parametrize("km", [0.05, 20])
@pytest.mark.parametrize("model", ["q-law", "ks-transfer", "phasing-transfer", "barrier-transfer"])
def test_tolerances_in_km_decide(model, km):
    e = 0.05 * (model == "barrier-transfer")
    arrival = {"periapsis_km": km, "apoapsis_km": km}
    if model == "barrier-transfer":
        orbit = {"a_km": 42164, "e": e, "i_deg": 20}
        arrival["angles_deg"] = 5
        source = barrier(orbit | {"a_km": 42000}, orbit, 1e-5, arrival=arrival, duration_h=3000)
    else:
        target = {"a_km": 42164} | ({"e": 0} if model == "q-law" else {})
        tables = {"start": {"a_km": 42000}, "target": target, "arrival": arrival}
        source = govern.load_study(model, tables | {"stop_on_arrival": True, "duration_d": 300})
        if model == "phasing-transfer":
            source = source.changed({"arrival.along_track_km": 2000})
    a, final_e = reached(source)[1][:2]
    misses = [abs(a * (1 + side * final_e) - 42164 * (1 + side * e)) for side in (-1, 1)]
    assert max(misses) == pytest.approx(km, rel=2e-3)


def test_a_tolerance_that_is_given_is_kept_with_a_warning():
    source = q_law(SSO, {"a_km": 6930, "e": 0.0009})
    loose = govern.run(source, {"arrival.a_km": 5}).summary
    assert loose["metrics"]["arrival_time_s"] == 0 and "already meets" in loose["warnings"][0]
    assert loose["metrics"]["tolerance_a_km"] == pytest.approx(5)
    for study, settings in (
        ("rendezvous", {"start.position_m": [0, -500, 0]}),
        ("barrier-transfer", {"arrival": {"a_km": 2e4, "e": 1, "angles_deg": 300}}),
    ):
        assert "already meets" in govern.load_study(study, settings).design.warnings[-1]
    with pytest.raises(InputError, match="leaves the periapsis free"):
        govern.run(q_law(SSO, {"a_km": 7000}), {"arrival.periapsis_km": 5})


def test_the_papers_transfer_arrives_when_it_did_with_the_default_test():
    settings = {"arrival": {}, "law.reset_period_s": 0, "stop_on_arrival": True}
    metrics = govern.run("barrier-transfer-ungoverned", settings).summary["metrics"]
    assert metrics["arrival_time_s"] / 3600 == pytest.approx(28.95752, abs=1e-3)


def test_a_barrier_raise_of_100_km_ends_within_1_km():
    start = {"a_km": 7078.137, "e": 0.01, "i_deg": 98}
    source = barrier(start, start | {"a_km": 7178.137})
    summary, final = reached(source)
    assert final[0] == pytest.approx(7178.137, abs=1.001) and summary["metrics"]["delta_v_m_s"] > 52
    papers = govern.run(source, {"arrival.test": "terminal-set"}).summary
    assert papers["metrics"]["arrival_time_s"] == 0 and "allows errors" in papers["warnings"][0]


@pytest.mark.slow
def test_a_barrier_law_that_fails_under_j2_says_why():
    start = {"a_km": 6878.137, "e": 0.005, "i_deg": 53}
    source = barrier(start, start | {"a_km": 7078.137}, 2.3e-7, truth={"j2": True}, duration_h=30)
    drift = (
        -1.5 * astro.J2 * (RADIUS / (7078.137 * (1 - 0.005**2))) ** 2 * np.sqrt(MU / 7078.137**3)
    )
    daily = np.degrees(drift * np.cos(np.radians(53))) * 86400
    assert (
        f"drift of the node. J2 turns it by {daily:.3g} deg"
        in govern.run(source).summary["message"]
    )
    settings = {"start.e": 1e-4, "target.e": 1e-4, "limits.min_eccentricity": 1e-5}
    settings |= {"law.eccentricity_margin": 1e-5, "duration_h": 1000}
    summary = govern.run(source, settings).summary
    assert "more than its own size" in summary["message"] and "Switch" not in summary["message"]


@pytest.mark.slow
def test_a_rendezvous_from_500_m_must_come_within_5_m():
    tables = {"target": {"a_km": 6798.137}, "start": {"position_m": [0, -500, 0]}}
    source = astro.study("rendezvous", spacecraft={"mass_kg": 8000}, duration_orbits=2, **tables)
    assert govern.run(source).summary["status"] == "timeout"
    run = govern.run(source, {"law.input_weight": 1}).trajectory
    assert run.ok and np.interp(
        run.metrics["arrival_time_s"], run.t, run["range"]
    ) == pytest.approx(5, abs=0.05)


@pytest.mark.slow
def test_a_run_that_ends_while_passing_its_goal_has_not_arrived():
    n = np.sqrt(MU / 7000**3)
    swing = {"target": {"a_km": 7000}, "start": {"position_km": [0, 0, 1]}, "duration_orbits": 0.25}
    source = astro.study("rendezvous", spacecraft={"mass_kg": 100, "max_thrust_n": 1e-9}, **swing)
    summary = govern.run(source).summary
    assert summary["metrics"]["final_range_m"] < 0.01 and summary["status"] == "timeout"
    assert f"{1e3 * n:.3g} m/s" in summary["message"]
    craft = {"positions_km": [[1, 0, 1]], "velocities_m_s": [[0, -2e3 * n, 0]], "scales": [1]}
    tables = {"orbit": {"a_km": 7000, "steps_per_orbit": 8}, "spacecraft": craft, "steps": 2}
    tables |= {"law.input_weight": 1e13, "governor.kind": "none", "arrival": {}}
    summary = govern.run("formation", tables).summary
    assert summary["metrics"]["final_error_km"] < 0.01 and summary["status"] == "timeout"
