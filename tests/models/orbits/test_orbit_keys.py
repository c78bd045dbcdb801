"""The ways of giving an orbit, and the slips that are made with them, in every model."""

import numpy as np
import pytest

import govern

MU, RADIUS = 398600.4418, 6378.137
SPEED = np.sqrt(MU * 1.2 / 8000)  # at the periapsis of a = 10,000 km and e = 0.2
FORMS = [
    {"a_km": 10_000, "e": 0.2, "i_deg": 30, "raan_deg": 90, "argp_deg": 0},
    {
        "periapsis_altitude_km": 8000 - RADIUS,
        "apoapsis_altitude_km": 12_000 - RADIUS,
        "i_deg": 30,
        "raan_deg": 90,
        "argp_deg": 0,
    },
    {"position_km": [0, 8000, 0], "velocity_km_s": [-SPEED * 0.75**0.5, 0, SPEED / 2]},
]


def design(study, settings):
    return govern.load_study(study, settings).design


@pytest.mark.parametrize("form", FORMS)
def test_a_q_law_target_takes_each_form(form):
    a, e, *angles = design("q-law", {"target": form}).targets[0][1]
    assert (a, e) == pytest.approx((10_000, 0.2))
    np.testing.assert_allclose(np.exp(1j * np.array(angles)), np.exp(1j * np.radians([30, 90, 0])))


@pytest.mark.parametrize("form", FORMS[1:])
def test_a_formation_takes_each_form(form):
    given, plain = (
        design("formation-elliptic", {"orbit": f | {"steps_per_orbit": 50}})
        for f in (form, FORMS[0])
    )
    assert given.duration == pytest.approx(plain.duration) and given.files
    np.testing.assert_allclose(
        given.loop.schedule_rows, plain.loop.schedule_rows, rtol=1e-6, atol=1e-10
    )


@pytest.mark.parametrize("study", ["ks-transfer", "phasing-transfer"])
def test_a_circular_target_takes_an_altitude(study):
    assert design(study, {"target": {"altitude_km": 35_786}}).targets[0][1][0] == 35_786 + RADIUS


@pytest.mark.parametrize(
    ("study", "settings", "message"),
    [
        ("barrier-transfer", {"limits.min_periapsis_km": 250}, "inside the body"),
        ("q-law", {"limits.min_periapsis_km": 250}, "inside the body"),
        ("q-law", {"body.name": "VENUS"}, "its mu is the Earth's"),
        ("q-law", {"target.anomaly_deg": 5}, "cannot steer it"),
        ("q-law", {"target.periapsis_altitude_km": 500}, "one way"),
        ("q-law", {"truth.mass_kg": 100, "spacecraft.dry_mass_kg": 150}, "dry mass"),
        ("ks-transfer", {"target.altitude_km": 500}, "exactly one"),
        ("formation", {"orbit.a_km": 7000}, "exactly one"),
        ("barrier-transfer", {"limits.min_periapsis_altitude_km": 300}, "not an altitude"),
        ("barrier-transfer", {"limits.max_aceleration_m_s2": 1}, r"max_acceleration_m_s2\?$"),
        ("barrier-transfer", {"target.raam_rad": 1}, r"raan_rad\?$"),
        ("q-law", {"spacecraft.max_thrust_mN": 1}, "Its value is in n"),
        ("rendezvous", {"start.velocity_mm_s": 1}, "Its value is in m/s"),
        ("rendezvous", {"law.input_weight": -1}, "equal to 1e-30,"),
    ],
)
@pytest.mark.regression
def test_a_slip_is_refused_with_a_hint_that_keeps_the_meaning(study, settings, message):
    with pytest.raises(govern.InputError, match=message):
        design(study, settings)


def test_a_key_at_fault_that_was_left_at_its_default_is_named_with_its_unit():
    settings = {"governor.kind": "convergence", "law.hold_s": 7}
    with pytest.raises(govern.InputError, match=r"governor\.period_h: "):
        govern.run("barrier-transfer-ungoverned", settings)
