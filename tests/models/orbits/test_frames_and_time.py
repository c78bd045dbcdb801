"""Epochs, equators, poles and mean elements, against ERFA, brahe and flights in SciPy."""

from datetime import datetime

import brahe
import casadi as ca
import erfa
import numpy as np
import pytest
from support import astro
from support.astro import MU

import govern
from govern import InputError
from govern.models.orbits.epochs import read_epoch
from govern.models.orbits.mechanics import frames
from govern.models.orbits.mechanics.bodies import BODIES

DAYS_2027 = 9861.5
GEO = {"a_km": 42164, "e": 0, "i_deg": 0}
CRAFT = {"mass_kg": 2000, "max_thrust_n": 0.35, "isp_s": 2000}
STILL = {"mass_kg": 1e6, "max_thrust_n": 1e-12, "isp_s": 2000}


@pytest.mark.parametrize(
    "text",
    [
        "2027-03-01T12:01:09.184",
        "2027-03-01 12:01:09.184 TT",
        "20270301T120109.184",
        "2027-03-01T12:00:00Z",
        "2027-03-01t12:00 utc",
        "2027-03-01T14:00:00+02:00",
        "2027-03-01T06:30-0530",
        "2027-02-28 23:00 UTC-13",
        "2027-060T12:00:00Z",
        "2027/060 12:00 GMT",
        "1 Mar 2027 12:00:00.000 UTC",
        "01-MAR-2027 12:00Z",
        "March 1, 2027 12:00 PM UTC",
        "Mar 1, 2027 1:00 PM +01:00",
        "2027 Mar 01 12:00:37 TAI",
        "2027-03-01T12:00:18 GPS",
    ],
)
def test_one_instant_in_many_forms(text):
    assert read_epoch(text) == datetime(2027, 3, 1, 12, 1, 9, 184000)


def test_a_leap_second_and_barycentric_time():
    times = ["2016-12-31T23:59:59Z", "2016-12-31T23:59:60Z", "2017-01-01T00:59:60.5+01:00"]
    after = read_epoch("2017-01-01 UTC")
    assert [(after - read_epoch(text)).total_seconds() for text in times] == [2, 1, 0.5]
    # TDB is ahead by 1.657 ms times the sine of the Earth's mean anomaly.
    lag = read_epoch("2027-04-04") - read_epoch("2027-04-04 TDB")
    assert lag.total_seconds() == pytest.approx(1.657e-3, abs=4e-5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("01/03/2027", "ambiguous"),
        ("2027-03-01T12:00 CET", "CET cannot be converted"),
        ("2027-03-01T12:00 UT1", "UT1 cannot be converted"),
        ("2027-03-01T12:00+02:00 TT", "not a time"),
        ("2027-03-01+02:00", "not a time"),
        ("2027-366", "not a time"),
        ("2027-06-30T23:59:60Z", "no second 60"),
        ("1950-01-01 UTC", "began in 1960"),
        ("1 Mar 27", "not a time"),
        ("1850-01-01", "between 1900"),
    ],
)
def test_a_bad_epoch_is_explained(text, words):
    with pytest.raises(InputError, match=f"epoch: .*{words}"):
        govern.run("q-law", {"epoch": text})


@pytest.mark.parametrize("days", [-15000, 0, DAYS_2027, 30000])
def test_the_turning_equator_follows_erfa(days):
    axes = frames.Axes(days, frames.equator("EARTH", days), turning=True)
    for later in (1, 10, 100, 365, 3650):
        for axis in np.eye(3):
            ours = axes.to_eme2000(86400.0 * later, ca.DM([*axis, 0, 0, 0])).full().ravel()[:3]
            assert np.linalg.norm(ours - axis @ erfa.pnm80(2451545.0, days + later)) < 2e-6


@pytest.mark.parametrize(("body", "code"), [("MARS", 499), ("MOON", 301)])
def test_the_poles_are_the_iaus(body, code):
    for days in np.linspace(-5000, 20000, 12):
        pole = frames.equator(body, days)[:, 2]
        if body == "MARS":
            epoch = brahe.Epoch.from_jd(2451545.0 + days, brahe.TimeSystem.TT)
            other = brahe.rotation_icrf_to_body_fixed_iau(code, epoch)[2]
            assert np.degrees(np.linalg.norm(pole - other)) < 0.005
        else:  # by Cassini's laws it leans 1.54 deg from the ecliptic's, away from its orbit's
            ecliptic = erfa.ecm06(2451545.0, days)[2]
            moon = erfa.moon98(2451545.0, days + np.linspace(-86.6, 86.6, 200))
            lean = np.cross(moon["p"], moon["v"]).mean(axis=0)
            lean -= (lean @ ecliptic) * ecliptic
            other = ecliptic - np.radians(1.543) * lean / np.linalg.norm(lean)
            assert np.degrees(np.linalg.norm(pole - other)) < 0.07


def test_the_bodies_constants_agree_with_brahes():
    assert BODIES["MOON"].mu == pytest.approx(brahe.GM_MOON / 1e9, rel=1e-6)
    assert BODIES["MARS"][:2] == pytest.approx([brahe.GM_MARS / 1e9, brahe.R_MARS / 1e3], rel=1e-6)


@pytest.mark.parametrize("body", ["Moon", "Mars"])
def test_a_polar_orbit_of_another_body_is_polar_in_its_ephemeris(body):
    start = {"periapsis_altitude_km": 300, "apoapsis_altitude_km": 900, "i_deg": 90, "raan_deg": 70}
    tables = {"start": start, "target": {"a_km": 9000, "e": 0}, "spacecraft": STILL}
    source = astro.study("q-law", body={"name": body}, epoch="2027-01-01", duration_d=0.1, **tables)
    result, files = astro.flown(source)
    rows, known = astro.states(files["spacecraft.oem"])[1], BODIES[body.upper()]
    assert f"CENTER_NAME = {body.upper()}" in files["spacecraft.oem"]
    assert np.linalg.norm(rows[0, :3]) == pytest.approx(known.radius + 300)
    pole = frames.equator(body.upper(), DAYS_2027)[:, 2]
    assert abs(astro.vectors(rows[-1], known.mu)[4:] @ pole) < 1e-9
    assert result.summary["warnings"] == []
    # The same state in EME2000 is the same orbit.
    state = {"position_km": rows[0, :3], "velocity_km_s": rows[0, 3:], "frame": "EME2000"}
    np.testing.assert_allclose(
        source.changed({"start": state}).design.x0, source.design.x0, atol=1e-8
    )


def test_a_body_whose_pole_is_unknown_says_so():
    venus = {"name": "VENUS", "mu_km3_s2": 324859, "radius_km": 6051.8}
    assert (
        "pole is not known"
        in govern.load_study("rendezvous", {"body": venus, "truth": {}}).design.warnings[0]
    )
    with pytest.raises(InputError, match="equator-of-epoch"):
        govern.run("q-law", {"body.name": "MARS", "target.frame": "equator-of-date"})


def test_a_tilt_above_the_tolerance_is_warned_of():
    def warnings(**settings):
        target = {"target.i_deg": 1, "epoch": "2027-01-01", "duration_d": 0.01}
        return govern.run("q-law-inclined", target | settings).summary["warnings"][1:]

    assert "0.151 deg from the equator of date" in warnings()[0]
    for quiet in ({"arrival.i_deg": 0.2}, {"target.frame": "EME2000"}, {"epoch": "2005-01-01"}):
        assert warnings(**quiet) == []
    assert (
        "followed only to"
        in govern.load_study(
            "barrier-transfer", {"target.frame": "equator-of-date", "arrival.angles_deg": 1e-5}
        ).design.warnings[0]
    )


@pytest.mark.slow
def test_a_geostationary_target_is_reached_on_the_equator_of_its_arrival():
    tables = {"start": {"a_km": 24505.9, "e": 0.725, "i_deg": 7.05}, "spacecraft": CRAFT}
    tables |= {"target": GEO | {"frame": "equator-of-date"}, "arrival": {"i_deg": 0.001}}
    tables |= {"law": {"gradient": "differentiated"}, "truth": {"j2": True}}
    result, files = astro.flown(astro.study("q-law", epoch="2027-01-01", **tables))
    days, rows = astro.states(files["spacecraft.oem"])
    assert result.ok and result.summary["warnings"] == []
    np.testing.assert_allclose(rows[0], astro.state_of(24505.9, 0.725, 7.05, 0, 0, 0), atol=1e-8)
    # The series for the equator is good to 0.0001 deg.
    assert astro.elements(astro.vectors(astro.of_date(days[-1], rows[-1])))[2] < 0.0011


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frame", "truth"),
    [
        ("EME2000", {"j2": True}),
        ("equator-of-date", {"j2": True}),
        ("equator-of-date", None),
        ("EME2000", {"j2": True, "pole": "z-axis"}),
    ],
)
def test_a_coast_in_any_frame_is_newtons_about_the_true_pole(frame, truth):
    start = {"a_km": 7000, "e": 0.02, "i_deg": 50, "raan_deg": 40, "frame": "equator-of-date"}
    tables = {"start": start, "target": {"a_km": 9000, "frame": frame}, "spacecraft": STILL}
    tables |= {"law": {"mean_elements": False}} | ({"truth": truth} if truth else {})
    files = astro.flown(astro.study("q-law", epoch="2027-01-01", duration_d=0.5, **tables))[1]
    days, rows = astro.states(files["spacecraft.oem"])
    given = astro.state_of(7000, 0.02, 50, 40, 0, 0)
    np.testing.assert_allclose(astro.of_date(days[0], rows[0]), given, rtol=0, atol=1e-9)

    def rate(t, y):
        if truth is None:
            return np.r_[y[3:], -MU * y[:3] / np.linalg.norm(y[:3]) ** 3]
        pole = erfa.pnm80(2451545.0, DAYS_2027 + t / 86400)[2]
        return astro.j2_rate(np.eye(3)[2] if "pole" in truth else pole)(t, y)

    # The wrong pole would leave 2 km, and a turning frame taken as still 3 m.
    assert np.linalg.norm(astro.coast(rate, rows[0], [0, 43200])[-1, :3] - rows[-1, :3]) < 2e-4


@pytest.mark.parametrize("orbit", [(7078, 0.001, 98, 30, 90, 20), (24000, 0.7, 30, 30, 60, 10)])
def test_a_mean_start_has_those_averages(orbit):
    keys = ("a_km", "e", "i_deg", "raan_deg", "argp_deg", "anomaly_deg")
    target = dict(zip(keys, orbit, strict=True)) | {"element_type": "mean"}
    x0 = govern.load_study("rendezvous", {"target": target}).design.x0[6:] / 1e3
    wanted, sizes = astro.vectors(astro.state_of(*orbit)), [orbit[0], *[1] * 6]
    swing = np.abs((astro.vectors(x0) - wanted) / sizes).max()
    assert np.abs((astro.averaged(x0) - wanted) / sizes).max() < 0.01 * swing


STATE = {"position_km": [7078.137, 0, 0], "velocity_km_s": [0, -1.069, 7.4277]}
ELEMENTS = {"a_km": 7078, "e": 0.002, "i_deg": 98, "raan_deg": 10, "argp_deg": 80}


def there_already(study, settings):
    design = govern.load_study(study, settings).design
    target = design.targets[0][1]
    return design.loop.evaluate(design.arrival, x=design.x0, r=target, target=target).min() >= 0


@pytest.mark.parametrize("model", ["q-law", "barrier-transfer"])
@pytest.mark.parametrize(
    ("start", "target"),
    [
        (STATE, STATE),
        (STATE | {"frame": "equator-of-date"},) * 2,
        (
            ELEMENTS | {"element_type": "mean", "anomaly_deg": 50},
            ELEMENTS | {"element_type": "mean"},
        ),
        (ELEMENTS | {"element_type": "osculating", "anomaly_deg": 50},) * 2,
    ],
)
def test_the_same_orbit_as_start_and_target_costs_nothing(model, start, target):
    tables = {"start": start, "target": target, "truth": {"j2": True}, "arrival": {}}
    if model == "barrier-transfer":
        tables |= {"limits.min_eccentricity": 1e-6, "law.eccentricity_margin": 1e-6}
    assert there_already(model, tables | {"epoch": "2027-01-01"})


@pytest.mark.slow
def test_such_a_run_arrives_at_once_with_no_warning():
    summary = govern.run(
        "q-law", {"start": STATE, "target": STATE, "truth.j2": True, "arrival": {}}
    ).summary
    assert summary["ok"] and summary["metrics"]["end_time_s"] == 0 and summary["warnings"] == []


@pytest.mark.parametrize("model", ["ks-transfer-flight", "phasing-transfer"])
def test_a_circle_can_be_judged_on_mean_elements(model):
    start, circle = {"a_km": 8000, "element_type": "mean"}, {"a_km": 8000}
    tables = {"start": start, "truth": {"j2": True}, "arrival": {"e": 1e-4}}
    mean, osculating = (
        there_already(model, tables | {"target": circle | {"element_type": kind}})
        for kind in ("mean", "osculating")
    )
    assert mean and not osculating  # J2 gives a circular path an e of 0.001
