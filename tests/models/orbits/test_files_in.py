"""Starts and targets from OPM, OEM and TLE files."""

import shutil
from datetime import datetime, timedelta
from pathlib import Path

import ccsds_ndm
import numpy as np
import pytest
from support import astro

import govern
from govern import InputError

STATES = Path(__file__).parent / "states"
OPM, TLE = ((STATES / name).read_text() for name in ("probe.opm", "vanguard.tle"))
OPM_XML = ccsds_ndm.from_str(OPM).to_str("xml")
# Vallado's example in each frame, by the 1976 precession and the 1980 nutation.
J2000 = [5102.5096, 6123.01152, 6378.1363, -4.7432196, 0.7905366, 5.53375619]
TOD = [5094.5147804, 6127.3664612, 6380.3445328, -4.746088567, 0.786077222, 5.531931288]
MOD = [5094.0290167, 6127.8709363, 6380.2478885, -4.746262495, 0.786014149, 5.531791025]
TEME = [5094.18016210, 6127.64465950, 6380.34453270, -4.746131487, 0.785818041, 5.531931288]


@pytest.fixture
def read(tmp_path):
    def scenario(text, key="start", study="q-law", **settings):
        (path := tmp_path / "given").write_bytes(text if isinstance(text, bytes) else text.encode())
        return govern.load_study(study, {key: {"file": path}} | settings).scenario

    return scenario


def state(orbit):
    return np.array(orbit.position_km + orbit.velocity_km_s)


def opm(frame="TOD", numbers=TOD):
    text = OPM.replace("= TOD", f"= {frame}")
    for old, new in zip(TOD, numbers, strict=True):
        text = text.replace(str(old), repr(float(new)))
    return text


@pytest.mark.parametrize(
    ("frame", "numbers"), [("EME2000", J2000), ("TOD", TOD), ("MOD", MOD), ("TEME", TEME)]
)
def test_each_frame_gives_vallados_state(read, frame, numbers):
    scenario = read(opm(frame, numbers))
    assert np.all(np.abs(state(scenario.start) - J2000) < np.repeat([1e-4, 1e-7], 3))
    assert scenario.epoch == "2004-04-06T07:52:32.570009"  # 32 leap seconds, and 32.184 s
    assert (scenario.start.name, scenario.start.object_id) == ("PROBE 7", "2004-900A")


def test_gcrf_differs_by_the_frame_bias(read):
    equinox, xi, eta = np.radians([-14.6, -16.617, -6.8192]) / 3.6e6  # the IERS's offsets, in mas
    bias = np.array([[1, equinox, -xi], [-equinox, 1, -eta], [xi, eta, 1]])
    expected = np.ravel(np.reshape(J2000, (2, 3)) @ bias.T)
    np.testing.assert_allclose(state(read(opm("GCRF", J2000)).start), expected, atol=1e-6, rtol=0)


def test_a_frame_may_have_its_own_epoch(read):
    text = opm("MOD\nREF_FRAME_EPOCH = 2000-01-01T11:58:55.816", J2000)
    np.testing.assert_allclose(state(read(text).start), J2000, rtol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        OPM_XML,
        f"<ndm>{OPM_XML.partition('?>')[2]}</ndm>",
        OPM.replace("\n", "\r\n").encode("utf-8-sig"),
        OPM.encode("utf-16"),
        OPM.replace("The state", "L'état").encode("cp1252"),
        OPM.replace("UTC", "GPS").replace(":28.386", ":41.386"),
    ],
    ids=["xml", "ndm", "windows", "utf-16", "code-page", "gps"],
)
def test_other_spellings_give_the_same_scenario(read, text):
    assert read(text) == read(OPM)


@pytest.mark.parametrize("form", ["kvn", "xml"])
@pytest.mark.parametrize("day", ["2004-04-06", "2004-097"])
@pytest.mark.parametrize(
    ("scale", "tt_ahead"), [("UTC", 64.184), ("GPS", 51.184), ("TAI", 32.184), ("TT", 0)]
)
def test_a_z_leaves_the_scale_to_the_time_system(read, form, day, scale, tt_ahead):
    one = OPM.replace("UTC", scale).replace("2004-097T07:51:28.386009", f"{day}T07:51:00Z")
    about = one[: one.index("\nEPOCH")].replace("OPM", "OEM")
    about = about.replace("OBJECT_NAME", "META_START\nOBJECT_NAME")
    several = f"{about}START_TIME = {day}T07:50:50Z\nUSEABLE_START_TIME = {day}T07:50:50\n"
    several += f"USEABLE_STOP_TIME = {day}T07:51:05\nSTOP_TIME = {day}T07:51:10Z\nMETA_STOP\n"
    for clock in ("50:50Z", "51:00Z", "51:10"):
        several += f"{day}T07:{clock} {' '.join(map(str, TOD))}\n"
    for text in (one, several):
        start = read(ccsds_ndm.from_str(text).to_str(form) if form == "xml" else text).start_time
        assert start == datetime(2004, 4, 6, 7, 51) + timedelta(seconds=tt_ahead)


def test_a_tle_gives_the_published_state_three_days_on(read):
    """Vallado and others, "Revisiting Spacetrack Report #3", in TEME and then in J2000."""
    own = read(TLE)
    assert (own.start.name, own.start.object_id) == ("VANGUARD 1", "1958-002B")
    assert own.start_time == datetime(2000, 6, 27, 18, 50, 19, 733568) + timedelta(seconds=64.184)
    later = read(TLE, epoch="2000-06-30T18:50:19.733568Z").start
    assert later.position_km == pytest.approx([-9059.9413786, 4659.6972000, 813.9588875], abs=2e-3)
    assert later.velocity_km_s == pytest.approx(
        [-2.233348094, -4.110136162, -3.157394074], abs=1e-6
    )
    assert later.notes is None and "SGP4" in read(TLE, epoch="2000-08-01").start.notes[0]


def test_a_run_repeats_without_its_file_and_its_ephemeris_starts_the_next(tmp_path):
    folder = shutil.copytree(STATES, tmp_path / "in")
    (folder / "s.toml").write_text(
        'model = "q-law"\nduration_d = 0.1\nstart.file = "vanguard.tle"\n'
        "target = {a_km = 30000, e = 0.2}\n"
        "spacecraft = {mass_kg = 300, max_thrust_n = 1, isp_s = 3100}\n"
    )
    first = govern.run(folder / "s.toml", out=tmp_path / "out", report=False)
    shutil.rmtree(folder)
    again = govern.run(first.folder / "scenario.toml")
    np.testing.assert_array_equal(again.trajectory.values, first.trajectory.values)
    text = (first.folder / "spacecraft.oem").read_text()
    assert "OBJECT_NAME = VANGUARD 1\nOBJECT_ID = 1958-002B" in text
    after = govern.load_study(
        "q-law", {"start": {"file": first.folder / "spacecraft.oem"}}
    ).scenario
    assert after.start.name == "VANGUARD 1"
    assert after.start_time == govern.load_study(
        first.folder / "scenario.toml"
    ).scenario.start_time + timedelta(days=0.1)
    np.testing.assert_array_equal(state(after.start), astro.states(text)[1][-1])
    (tmp_path / "cut.oem").write_text("".join(text.splitlines(True)[:-3]))
    with pytest.raises(InputError, match="before its STOP_TIME"):
        govern.run("q-law", {"start": {"file": tmp_path / "cut.oem"}})


def test_a_rendezvous_takes_both_spacecraft_from_files(tmp_path):
    chaser = np.add(J2000, [0.3, -0.2, 0.1, 1e-4, 0, 0])
    for name, numbers in (("target", J2000), ("start", chaser)):
        (tmp_path / name).write_text(opm("EME2000", numbers))
    files = {name: {"file": tmp_path / name} for name in ("target", "start")}
    x0 = govern.load_study("rendezvous", files).design.x0
    np.testing.assert_allclose(x0[:3], 1e3 * astro.hill(np.array(J2000), chaser), atol=1e-6)
    np.testing.assert_allclose(x0[6:] / 1e3, J2000, rtol=1e-12)
    (tmp_path / "start").write_text(opm("EME2000", chaser).replace(":28.386", ":29.386"))
    with pytest.raises(InputError, match="every state at one time"):
        govern.run("rendezvous", files)


def test_what_a_file_leaves_out_is_warned_of(tmp_path):
    burn = "MASS = 300\nMAN_EPOCH_IGNITION = 2004-098T00:00:00\nMAN_DURATION = 0\n"
    burn += (
        "MAN_DELTA_MASS = -1\nMAN_REF_FRAME = RTN\nMAN_DV_1 = 0\nMAN_DV_2 = 0.01\nMAN_DV_3 = 0\n"
    )
    (tmp_path / "t.opm").write_text(OPM + burn)
    files = {"start": {"file": STATES / "vanguard.tle"}, "target": {"file": tmp_path / "t.opm"}}
    design = govern.load_study("barrier-transfer", files | {"arrival": {}}).design
    assert "manoeuvres (1) are not flown" in design.warnings[0]
    assert "as it stood then" in design.warnings[1]


@pytest.mark.parametrize(
    ("text", "settings", "words"),
    [
        (opm("ITRF2000"), {}, "REF_FRAME ITRF2000 cannot be converted"),
        (OPM.replace("UTC", "UT1"), {}, "UT1 cannot be converted"),
        (OPM.replace("UTC", "UT1").replace("386009", "3Z"), {}, "TIME_SYSTEM UT1"),
        (OPM.replace("UTC", "TAI").replace("386009", "3+02:00"), {}, "TIME_SYSTEM is TAI"),
        (f"<ndm>{OPM_XML.partition('?>')[2] * 2}</ndm>", {}, "2 CCSDS messages"),
        (opm("ICRF").replace("EARTH", "MOON"), {}, "CENTER_NAME is MOON"),
        (OPM.replace("EARTH", "MARS"), {"body.name": "MARS"}, "TOD is ambiguous"),
        (OPM.replace("[km]", "[m]"), {}, "Invalid value 'm'"),
        (OPM.replace("5094.5", "5094,5"), {}, "X = 5094,5147804 is not a number"),
        (OPM + "X = 7000\n", {}, "X twice"),
        (OPM, {"epoch": "2004-04-07"}, "Leave epoch out"),
        (OPM, {"start.frame": "equator-of-date"}, "The file gives this too"),
        (OPM, {"start.a_km": 7000}, "one way"),
        (OPM, {"study": "ks-transfer", "key": "target"}, "circular equatorial"),
        (TLE + TLE, {}, "2 element sets"),
        (TLE.replace("34.2682", "34.2683"), {}, "checksum"),
        (TLE.replace("  ", " "), {}, "columns"),
        ("", {}, "0 element sets"),
        (OPM, {"start.file": "nowhere.opm"}, "Check the path"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_what_cannot_be_converted_is_refused_by_name(read, text, settings, words):
    with pytest.raises(InputError, match=words):
        read(text, **settings)
