"""Third bodies and radiation pressure, against ERFA's ephemerides and brahe's forces."""

import brahe
import casadi as ca
import erfa
import numpy as np
import pytest
from support import astro
from support.astro import MU

import govern
from govern.models.orbits.mechanics.moon import moon_position
from govern.models.orbits.mechanics.sun import sun_direction, sun_distance

AU, PRESSURE = 149_597_870.7, 1361 / 299_792_458
EFFECTS = {
    "sun": {"sun_gravity": True},
    "moon": {"moon_gravity": True},
    "light": {"radiation_pressure": True, "radiation_area_m2": 40, "radiation_coefficient": 1.5},
}


def test_the_sun_and_the_moon_are_where_erfa_puts_them():
    for days in np.random.default_rng(0).uniform(-18262, 29220, 300):  # 1950 to 2080
        sun = (sun_distance(days) * sun_direction(days)).full().ravel()
        assert np.linalg.norm(sun + AU * erfa.epv00(2451545.0, days)[0]["p"]) < 4e-4 * AU
        moon = AU * erfa.moon98(2451545.0, days)["p"]
        assert np.linalg.norm(ca.DM(moon_position(days)).full().ravel() - moon) < 300


def pushed(effect, days, lightness=1.0):
    """Newton's law with that effect, for 1000 kg."""

    def rate(t, y):
        now, metres = (2451545.0, days + t / 86400), 1e3 * y[:3]
        sun = -1e3 * AU * erfa.epv00(*now)[0]["p"]
        if effect == "light":
            push = brahe.accel_solar_radiation_pressure(metres, sun, 1000.0, 1.5, 40.0, PRESSURE)
            push = lightness * brahe.eclipse_cylindrical(metres, sun) * push
        elif effect:
            moon = 1e3 * AU * erfa.moon98(*now)["p"]
            body, mu = (sun, brahe.GM_SUN) if effect == "sun" else (moon, brahe.GM_MOON)
            push = brahe.accel_point_mass_gravity(metres, body, mu)
        else:
            push = np.zeros(3)
        return np.r_[y[3:], push / 1e3 - MU * y[:3] / np.linalg.norm(y[:3]) ** 3]

    return rate


@pytest.mark.slow
@pytest.mark.parametrize(
    ("effect", "frame"), [("sun", "EME2000"), ("moon", "equator-of-date"), ("light", "EME2000")]
)
def test_a_day_at_geostationary_radius_matches_brahe(effect, frame):
    tables = {
        "start": {"a_km": 42164, "e": 0.1, "i_deg": 2},
        "target": {"a_km": 5e4, "frame": frame},
    }
    tables["spacecraft"] = {"mass_kg": 1000, "max_thrust_n": 1e-15, "isp_s": 2000}
    source = astro.study("q-law", epoch="2027-03-20", duration_d=1, truth=EFFECTS[effect], **tables)
    days, rows = astro.states(astro.flown(source)[1]["spacecraft.oem"])
    free, theirs = (
        astro.coast(pushed(e, days[0]), rows[0], [0, 86400])[-1] for e in (None, effect)
    )
    moved = np.linalg.norm(theirs[:3] - free[:3])
    assert moved > 0.1 and np.linalg.norm(rows[-1, :3] - theirs[:3]) < 2e-3 * moved


@pytest.mark.slow
def test_in_hills_frame_only_a_difference_in_radiation_pressure_matters():
    truth = EFFECTS["light"] | {"reference_radiation_ratio": 0.25, "thrust_error": -1}
    tables = {"target": {"a_km": 42164}, "start": {"position_km": [0, -1, 0]}, "truth": truth}
    source = astro.study("rendezvous", spacecraft={"mass_kg": 1000}, duration_orbits=0.5, **tables)
    files = astro.flown(source)[1]
    for name, lightness in (("target", 0.25), ("chaser", 1)):
        days, rows = astro.states(files[f"{name}.oem"])
        end = astro.coast(pushed("light", 0, lightness), rows[0], [0, 86400 * days[-1]])[-1]
        assert np.linalg.norm(end[:3] - rows[-1, :3]) < 1e-3  # of about 1 km


@pytest.mark.parametrize(
    ("study", "settings", "words"),
    [
        ("q-law", {"truth.radiation_pressure": True}, "Set truth.radiation_area_m2"),
        ("barrier-transfer", {"truth": EFFECTS["light"]}, "Set truth.mass_kg"),
        ("q-law", {"truth.sun_gravity": True, "body.name": "MARS"}, "only for the Earth"),
    ],
)
def test_an_incomplete_effect_is_explained(study, settings, words):
    with pytest.raises(govern.InputError, match=words):
        govern.run(study, settings)
