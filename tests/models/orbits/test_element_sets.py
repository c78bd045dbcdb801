"""Starts and targets from an OMM, and the decay of an OMM or a TLE."""

import json
import random
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from sgp4.api import Satrec
from sgp4.io import fix_checksum

import govern
from govern import InputError
from govern.models.orbits.messages import read_message

STATES = Path(__file__).parent / "states"
ABOUT = {
    "CENTER_NAME": "EARTH",
    "REF_FRAME": "TEME",
    "TIME_SYSTEM": "UTC",
    "MEAN_ELEMENT_THEORY": "SGP4",
}
# Those of vanguard.tle, in CelesTrak's spelling.
VANGUARD = {
    "OBJECT_NAME": "VANGUARD 1",
    "OBJECT_ID": "1958-002B",
    "EPOCH": "2000-06-27T18:50:19.733568",
    "MEAN_MOTION": "10.82419157",
    "ECCENTRICITY": ".1859667",
    "INCLINATION": "34.2682",
    "RA_OF_ASC_NODE": "348.7242",
    "ARG_OF_PERICENTER": "331.7664",
    "MEAN_ANOMALY": "19.3264",
    "EPHEMERIS_TYPE": "0",
    "NORAD_CAT_ID": "5",
    "BSTAR": ".28098E-4",
    "MEAN_MOTION_DOT": ".23E-6",
}
SPACE_TRACK = {"CCSDS_OMM_VERS": "3.0", "COMMENT": "BY API, <omm> 1", **ABOUT, **VANGUARD}
SPACE_TRACK |= {"SEMIMAJOR_AXIS": "8632.5", "DECAY_DATE": None, "TLE_LINE0": "0 VANGUARD 1"}


def kvn(fields):
    lines = {"CCSDS_OMM_VERS": "2.0", "CREATION_DATE": "", "ORIGINATOR": ""} | ABOUT | fields
    return "".join(f"{key:<19} = {value}\n" for key, value in lines.items())


def xml(*records):
    def omm(fields):
        tags = "".join(f"<{key}>{value}</{key}>" for key, value in (ABOUT | fields).items())
        header = "<header><CREATION_DATE/><ORIGINATOR/></header>"
        body = f"<body><segment><data>{tags}</data></segment></body>"
        return f'<omm id="CCSDS_OMM_VERS" version="2.0">\n{header}{body}</omm>\n'

    return f'<?xml version="1.0" encoding="UTF-8"?>\n<ndm>\n{"".join(map(omm, records))}</ndm>'


def as_json(*records):
    return json.dumps(records)


def csv(*records):
    rows = (",".join(f'"{value or ""}"' for value in fields.values()) for fields in records)
    return "\n".join([",".join(records[0]), *rows])


every_form = pytest.mark.parametrize("form", [kvn, xml, as_json, csv])


@pytest.fixture
def file(tmp_path):
    def written(text):
        (path := tmp_path / "given").write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return written


def loaded(path, study="q-law", key="start", **settings):
    return govern.load_study(study, {key: {"file": path}} | settings).scenario


def require_vanguard(path):
    """Vallado and others, "Revisiting Spacetrack Report #3", three days on in J2000."""
    assert loaded(path).epoch == "2000-06-27T18:51:23.917568"
    later = loaded(path, epoch="2000-06-30T18:50:19.733568Z").start
    assert later.position_km == pytest.approx([-9059.9413786, 4659.6972000, 813.9588875], abs=2e-3)
    assert later.velocity_km_s == pytest.approx(
        [-2.233348094, -4.110136162, -3.157394074], abs=1e-6
    )
    assert (later.name, later.object_id) == ("VANGUARD 1", "1958-002B")


@every_form
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"EPOCH": "2000-179T18:50:19.733568Z"},
        {"EPOCH": "2000-06-27T18:50:51.733568Z", "TIME_SYSTEM": "TAI"},  # 32 leap seconds
        {"EPOCH": "2000-179T18:50:32.733568", "TIME_SYSTEM": "GPS"},
        {"NORAD_CAT_ID": "799500005", "MEAN_ELEMENT_THEORY": "SGP/SGP4"},
        {"MEAN_MOTION": "10.82419157 [rev/day]", "BSTAR": "2.8098e-5[1/ER]"},
    ],
    ids=["plain", "day-of-year", "tai", "gps", "nine-digits", "units"],
)
def test_an_omm_gives_the_published_state(file, form, changes):
    require_vanguard(file(form(VANGUARD | changes)))


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(SPACE_TRACK, indent=1),
        as_json(VANGUARD | {"MEAN_MOTION": 10.82419157, "BSTAR": 2.8098e-5, "EPHEMERIS_TYPE": 0}),
        (csv(SPACE_TRACK) + "\n\n").replace("\n", "\r\n").encode("utf-8-sig"),
        csv(VANGUARD).replace('"', "").replace(",", ";").replace("NODE", "NODE [deg]"),
        kvn(VANGUARD).replace("\nEPOCH", "\nCOMMENT BSTAR = 1\nEPOCH").encode("utf-16"),
        xml(VANGUARD).replace("<ndm>", '<ndm xmlns="urn:ccsds"><!-- <opm> -->'),
        xml(VANGUARD).replace("<ndm>\n", "").replace("</ndm>", ""),
        xml(VANGUARD).replace("<INCLINATION>", '<INCLINATION units="deg">'),
    ],
    ids=["object", "numbers", "windows", "semicolons", "comment", "namespace", "bare", "units"],
)
def test_other_spellings_give_it_too(file, text):
    require_vanguard(file(text))


def test_a_deep_space_omm_is_its_tle(file):
    """The Sun and the Moon act on such an orbit, so SGP4 must be told the right date."""
    changes = {"MEAN_MOTION": "2.00562768", "ECCENTRICITY": ".7000000"}
    lines = (STATES / "vanguard.tle").read_text().replace("1859667", "7000000").splitlines()
    lines[2] = fix_checksum(lines[2].replace("10.82419157", " 2.00562768"))
    tle, omm = (
        loaded(file(text), epoch="2000-09-01").start.position_km
        for text in ("\n".join(lines), kvn(VANGUARD | changes))
    )
    assert omm == pytest.approx(tle, abs=1e-5)


@every_form
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"MEAN_ELEMENT_THEORY": "DSST"}, "MEAN_ELEMENT_THEORY is DSST"),
        ({"MEAN_ELEMENT_THEORY": "SGP4-XP"}, "MEAN_ELEMENT_THEORY is SGP4-XP"),
        ({"EPHEMERIS_TYPE": "4"}, "EPHEMERIS_TYPE is 4 .SGP4-XP"),
        ({"BTERM": "0.02"}, "BTERM, which belongs to SGP4-XP"),
        ({"REF_FRAME": "EME2000"}, "REF_FRAME is EME2000"),
        ({"REF_FRAME_EPOCH": "2000-01-01T12:00:00"}, "REF_FRAME_EPOCH is not its EPOCH"),
        ({"CENTER_NAME": "MOON"}, "CENTER_NAME is MOON"),
        ({"TIME_SYSTEM": "UT1", "EPOCH": "2000-179T18:50:19Z"}, "TIME_SYSTEM UT1"),
        ({"EPOCH": "2000-179T18:50:19 TAI"}, "marked TAI, and its TIME_SYSTEM is UTC"),
        ({"EPOCH": "2000-06-27 18:50"}, "EPOCH = 2000-06-27 18:50 is not a time"),
        ({"MEAN_MOTION": "", "SEMI_MAJOR_AXIS": "8632.5"}, "SEMI_MAJOR_AXIS"),
        ({"BSTAR": ""}, "no BSTAR"),
        ({"BSTAR": "28098-4"}, "BSTAR = 28098-4 is not a number"),
        ({"MEAN_ANOMALY": "19,3264"}, "MEAN_ANOMALY = 19,3264 is not a number"),
        ({"MEAN_ANOMALY": "NaN"}, "MEAN_ANOMALY = NaN is not a number"),
        ({"INCLINATION": "0.598 [rad]"}, "INCLINATION .* unit deg"),
        ({"ECCENTRICITY": "1859667"}, "ECCENTRICITY = 1859667 must be from 0"),
        ({"MEAN_MOTION": "-10.8"}, "MEAN_MOTION = -10.8 must be from"),
        ({"MEAN_MOTION": "20"}, "under the surface at its own epoch"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_sgp4_would_misread_is_refused_by_name(file, form, changes, words):
    with pytest.raises(InputError, match=words):
        loaded(file(form(VANGUARD | changes)))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (kvn(VANGUARD) * 2, "2 element sets"),
        *((form(VANGUARD, VANGUARD), "2 element sets") for form in (xml, as_json, csv)),
        ("[]", "0 element sets"),
        (kvn(VANGUARD) + "BSTAR = 0\n", "BSTAR twice"),
        (as_json(VANGUARD).replace("}", ', "BSTAR": 0}'), "BSTAR twice"),
        (kvn(VANGUARD | {"MEAN_ELEMENT_THEORY": ""}), "no MEAN_ELEMENT_THEORY"),
        (xml(VANGUARD).replace("<INCLINATION>", '<INCLINATION units="rad">'), "unit deg"),
        (csv(VANGUARD).replace("NODE", "NODE [rad]"), "unit deg"),
        (csv(VANGUARD).replace('"VANGUARD 1"', "VANGUARD, 1"), "13 columns, and a row has 14"),
        (xml(VANGUARD)[:-20], "not valid XML"),
        (as_json(VANGUARD)[:-20], "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        ("[[1, 2]]", "not an OMM"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_a_file_that_is_not_one_whole_omm_is_refused(file, text, words):
    with pytest.raises(InputError, match=words):
        loaded(file(text))


def test_damage_gives_a_state_or_a_refusal_and_no_other_error(file):
    draw = random.Random(0)
    texts = [form(VANGUARD).encode() for form in (kvn, xml, as_json, csv)]
    texts += [path.read_bytes() for path in sorted(STATES.iterdir())]
    for text in texts * 100:
        data = bytearray(text)
        for _ in range(draw.randint(1, 3)):
            at, size = draw.randrange(len(data)), draw.choice([1, 1, 2, 40])
            data[at : at + size] = draw.choice([b"", b"9", b"e9", b"-", draw.randbytes(size)])
        with suppress(ValueError):  # which is told as an InputError
            assert np.all(np.isfinite(read_message(file(bytes(data))).state))
    for size in range(50):
        with pytest.raises(InputError):
            loaded(file(draw.randbytes(size**2)))


OWN_EPOCH = datetime(2027, 3, 1, 12)


def low_orbit(motion, e, bstar, node=100):
    """As a TLE and as an OMM, at apogee. `bstar` is in the TLE's notation."""
    lines = [
        fix_checksum(f"1 99001U 27900A   27060.50000000  .00000000  00000-0 {bstar:>8} 0  999"),
        fix_checksum(
            f"2 99001  51.6000 {node:8.4f} {round(1e7 * e):07}  90.0000 180.0000 "
            f"{motion:11.8f}    1"
        ),
    ]
    fields = {"EPOCH": OWN_EPOCH.isoformat(), "MEAN_MOTION": motion, "ECCENTRICITY": e}
    fields |= {"INCLINATION": 51.6, "RA_OF_ASC_NODE": node, "ARG_OF_PERICENTER": 90}
    fields |= {"MEAN_ANOMALY": 180, "BSTAR": f"{bstar[:-7]}.{bstar[-7:-2]}e{bstar[-2:]}"}
    return lines, as_json(fields)


def on_day(days):
    return f"{(OWN_EPOCH + timedelta(days=float(days))).isoformat()}Z"


@pytest.mark.parametrize(
    ("orbit", "span"),
    [
        ((15.9, 0.0001, "10000-2"), 400),
        ((15.9, 0.0001, "-10000-2"), -400),
        ((15.9, 0.0001, "10000-2"), -400),
        ((16.0, 0.0001, "50000-0"), 2),
        ((12.0, 0.25, "00000-0"), 2),
        ((12.0, 0.25, "00000-0"), -2),
        pytest.param((2.0, 0.7545, "00000-0", 120), 200, marks=pytest.mark.slow),
    ],
    ids=["drag", "back", "rising-back", "in-hours", "perigee", "perigee-back", "sun-and-moon"],
)
def test_elements_hold_until_sgp4_first_fails_and_never_again(file, orbit, span):
    lines, omm = low_orbit(*orbit)
    satellite, days = Satrec.twoline2rv(*lines), np.linspace(0, span, 400_001)
    codes = satellite.sgp4_array(np.full(days.size, satellite.jdsatepoch), days + 0.5)[0]
    first = np.flatnonzero(codes)[0]
    revived = first + np.flatnonzero(codes[first:] == 0)  # where SGP4 alone does not object
    for text in ("\n".join(lines), omm):
        path = file(text)
        assert loaded(path, epoch=on_day(0.98 * days[first])).start.position_km
        for day in days[revived[[0, len(revived) // 2, -1]]]:
            with pytest.raises(InputError, match="decayed"):
                loaded(path, epoch=on_day(day))


@pytest.mark.parametrize(
    ("study", "key"),
    [
        ("q-law", "target"),
        ("barrier-transfer", "start"),
        ("rendezvous", "target"),
        ("rendezvous", "start"),
        ("formation", "orbit"),
    ],
)
def test_every_table_takes_an_omm_until_it_decays(file, study, key):
    path = file(low_orbit(15.9, 0.0001, "10000-2")[1])
    more = {"orbit.steps_per_orbit": 50} if study == "formation" else {}
    table = getattr(loaded(path, study, key, epoch=on_day(5), **more), key)
    position = getattr(table, "inertial_position_km", None) or table.position_km
    kepler = (398600.8 * (86400 / 15.9 / 2 / np.pi) ** 2) ** (1 / 3)
    assert np.linalg.norm(position) == pytest.approx(kepler, abs=25)  # J2, and five days of drag
    for days in (200, 60_000):
        with pytest.raises(InputError, match=rf"(?s){key}\.file.*under the surface 4\d\.\d+ days"):
            loaded(path, study, key, epoch=on_day(days), **more)


def test_a_perigee_that_skims_the_surface_for_months_has_decayed(file):
    path = file(low_orbit(15.0, 0.0765, "00000-0")[1])  # a (1 - e) is 36 km up, with no drag
    with pytest.raises(InputError, match="under 50 km for months"):
        loaded(path, epoch=on_day(3000))


def test_an_orbit_that_stays_up_is_read_a_century_on():
    assert "far off" in loaded(STATES / "vanguard.tle", epoch="2100-01-01").start.notes[0]


@pytest.mark.parametrize(
    "text",
    [
        as_json(SPACE_TRACK | {"DECAY_DATE": "2000-06-29"}),
        kvn(VANGUARD | {"USER_DEFINED_DECAY_DATE": "2000-06-29"}),
        xml(VANGUARD).replace(
            "</data>", '<USER_DEFINED parameter="DECAY_DATE">2000-06-29</USER_DEFINED></data>'
        ),
    ],
    ids=["json", "kvn", "xml"],
)
def test_a_catalogues_date_of_decay_is_believed(file, text):
    assert loaded(file(text), epoch="2000-06-28").start.position_km
    with pytest.raises(InputError, match="DECAY_DATE"):
        loaded(file(text), epoch="2000-07-01")
