"""Elements, frames, scenario tables, ephemerides, the Sun and the air, against outside sources."""

from datetime import datetime

import casadi as ca
import numpy as np
import pytest
from pydantic import ValidationError
from scipy.integrate import solve_ivp

from govern import InputError
from govern.models.orbits.mechanics import atmosphere, forces
from govern.models.orbits.mechanics.elements import element_rates, from_cartesian, to_cartesian
from govern.models.orbits.mechanics.hill import from_hill, hill_axes, to_hill
from govern.models.orbits.mechanics.sun import days_since_j2000, sun_direction, sunlight
from govern.models.orbits.oem import oem_files
from govern.models.orbits.tables import Body, Orbit, OrbitScenario

MU, RADIUS = 398600.4418, 6378.137
CURTIS = [-6045, -3490, 2500, -3.457, 6.618, 2.533]  # Orbital Mechanics, example 4.3


def numbers(value):
    return np.array(ca.DM(value)).squeeze()


def random_orbits(count):
    low, high = [7000, 0.01, 0.05, -3, -3, -3], [50000, 0.9, 3.1, 3, 3, 3]
    return np.random.default_rng(1).uniform(low, high, (count, 6))


def coast(state, seconds):
    def rate(t, y):
        return np.r_[y[3:], -MU * y[:3] / np.linalg.norm(y[:3]) ** 3]

    return solve_ivp(rate, (0, seconds), state, rtol=1e-13, atol=1e-13, method="DOP853").y[:, -1]


def test_curtis_example_4_3():
    a, e, *angles = numbers(from_cartesian(CURTIS, MU))
    assert a * (1 - e**2) == pytest.approx(8530.474364, abs=1e-6)
    assert e == pytest.approx(0.171211182, abs=1e-9)
    expected = [153.249229, 255.279285, 20.068140, 28.445805]
    assert np.degrees(angles) % 360 == pytest.approx(expected, abs=1e-6)


def test_elements_survive_a_round_trip():
    for elements in random_orbits(30):
        back = numbers(from_cartesian(to_cartesian(elements, MU), MU))
        assert back == pytest.approx(elements, rel=1e-10, abs=1e-10)


@pytest.mark.parametrize(("e", "i"), [(0, 0), (0, 1), (0.3, 0), (0.3, np.pi)])
def test_singular_orbits_keep_their_state(e, i):
    state = numbers(to_cartesian([9000, e, i, 0.4, 1.1, 2.0], MU))
    assert numbers(to_cartesian(from_cartesian(state, MU), MU)) == pytest.approx(state, abs=1e-8)


def test_gauss_equations_are_newtons_law():
    x, push = ca.SX.sym("x", 6), np.array([1e-4, -2e-4, 3e-4])
    motion = ca.Function("f", [x], [ca.jtimes(to_cartesian(x, MU), x, element_rates(x, push, MU))])
    for elements in random_orbits(30):
        r, v = numbers(to_cartesian(elements, MU)).reshape(2, 3)
        radial, normal = r / np.linalg.norm(r), np.cross(r, v) / np.linalg.norm(np.cross(r, v))
        thrust = push @ [radial, np.cross(normal, radial), normal]
        expected = np.r_[v, thrust - MU * r / np.linalg.norm(r) ** 3]
        assert numbers(motion(elements)) == pytest.approx(expected, rel=1e-8, abs=1e-11)


def test_hills_rate_is_the_derivative_of_its_position():
    reference, relative = np.array(CURTIS, dtype=float), np.array([3, -8, 2, 1e-3, 4e-3, -2e-3])
    offset = numbers(from_hill(reference, relative))
    assert numbers(to_hill(reference, offset)) == pytest.approx(relative)

    def position(t):
        origin = coast(reference, t)
        return numbers(hill_axes(origin)).T @ (coast(reference + offset, t) - origin)[:3]

    assert (position(0.1) - position(-0.1)) / 0.2 == pytest.approx(relative[3:], rel=1e-6)


def test_the_three_forms_of_an_orbit_agree():
    angles = {"i_deg": 50, "raan_deg": 200, "argp_deg": 300, "anomaly_deg": 100}
    elements = Orbit(a_km=RADIUS + 2000, e=1500 / (RADIUS + 2000), **angles).elements(Body(), "k")
    state = numbers(to_cartesian(elements, MU)).tolist()
    assert elements[2:] == pytest.approx(np.radians([50, 200, 300, 100]))
    for orbit in (
        Orbit(periapsis_altitude_km=500, apoapsis_altitude_km=3500, **angles),
        Orbit(position_km=state[:3], velocity_km_s=state[3:]),
    ):
        assert orbit.elements(Body(), "k") == pytest.approx(elements)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"e": 0.1},
        {"a_km": 7000, "periapsis_altitude_km": 300},
        {"position_km": [7000, 0, 0]},
        {"position_km": [7000, 0, 0], "velocity_km_s": [0, 7.5, 0], "i_deg": 3},
    ],
)
def test_an_orbit_is_given_one_way(keys):
    with pytest.raises(ValidationError, match="one way"):
        Orbit(**keys)


@pytest.mark.parametrize(
    ("keys", "mu", "message"),
    [
        ({"position_km": [7000, 0, 0], "velocity_km_s": [0, 7500, 0]}, MU, "not on an ellipse"),
        ({"position_km": [0, 0, 0], "velocity_km_s": [0, 7, 0]}, MU, "not on an ellipse"),
        ({"periapsis_altitude_km": 900, "apoapsis_altitude_km": 300}, MU, "at most the apoapsis"),
        ({"periapsis_altitude_km": 300, "apoapsis_altitude_km": 900}, 4902.8, "body.radius_km"),
    ],
)
def test_an_impossible_orbit_is_explained(keys, mu, message):
    with pytest.raises(InputError, match=message):
        Orbit(**keys).elements(Body(mu_km3_s2=mu), "start")


def test_an_ephemeris_is_read_back_by_the_oem_library(tmp_path):
    oem = pytest.importorskip("oem")
    t = np.array([0, 60.5, 60.5, 86400.25, 86500])  # a repeated time and a NaN are left out
    rows = np.array([numbers(to_cartesian(elements, MU)) for elements in random_orbits(5)])
    rows[4, 0] = np.nan
    scenario = OrbitScenario(model="any", epoch="2024-02-28T23:59:30")
    (tmp_path / "probe.oem").write_text(oem_files(scenario, t, probe=rows)["probe.oem"])
    (segment,) = oem.OrbitEphemerisMessage.open(tmp_path / "probe.oem").segments
    states = list(segment.states)
    assert [segment.metadata[key] for key in ("CENTER_NAME", "REF_FRAME")] == ["EARTH", "EME2000"]
    assert (states[0].epoch.scale, states[0].epoch.datetime) == ("tt", scenario.start_time)
    assert [(s.epoch - states[0].epoch).sec for s in states] == pytest.approx(t[[0, 2, 3]])
    read = [np.r_[s.position, s.velocity] for s in states]
    np.testing.assert_allclose(read, rows[[0, 2, 3]], rtol=1e-14)


@pytest.mark.parametrize("year", [1950, 2000, 2026, 2080])
def test_the_sun_is_where_erfa_puts_it(year):
    erfa = pytest.importorskip("erfa")
    for month in range(1, 13):
        days = days_since_j2000(datetime(year, month, 7))
        earth = erfa.epv00(2451545.0, days)[0]["p"]
        cosine = -earth @ numbers(sun_direction(days)) / np.linalg.norm(earth)
        assert np.degrees(np.arccos(cosine)) < 0.03


@pytest.mark.parametrize(
    ("position", "lit"),
    [([7000, 0, 0], 1), ([-7000, 0, 0], 0), ([-4e4, 0, 6378], 0), ([-4e4, 6379, 0], 1)],
)
def test_the_shadow_is_a_cylinder(position, lit):
    assert float(sunlight(ca.DM(position), ca.DM([1, 0, 0]), RADIUS)) == lit


def test_j2_is_the_gradient_of_its_potential():
    r = ca.SX.sym("r", 3)
    size, j2 = ca.norm_2(r), forces.EARTH_J2
    potential = -MU * j2 * RADIUS**2 / size**3 * (3 * (r[2] / size) ** 2 - 1) / 2
    expected = ca.Function("f", [r], [ca.gradient(potential, r)])(CURTIS[:3])
    found = forces.oblateness(ca.DM(CURTIS[:3]), MU, RADIUS, j2)
    np.testing.assert_allclose(numbers(found), numbers(expected), rtol=1e-12)


@pytest.mark.parametrize(
    ("height", "degrees_east_of_the_sun", "expected"),
    [
        (100, 0, 4.974e-7),
        (400, 30, 7.492e-12),
        (400, 210, 2.249e-12),
        (400, 120, 2.249e-12 + (7.492e-12 - 2.249e-12) / 4),  # cos(45 deg)^4
        (410, 210, np.sqrt(2.249e-12 * 1.558e-12)),
        (999.9999999, 30, 1.810e-14),
        (1000.1, 30, 0),
    ],
)
def test_harris_priester_density(height, degrees_east_of_the_sun, expected):
    angle = np.radians(degrees_east_of_the_sun)
    position = (RADIUS + height) * ca.DM([np.cos(angle), np.sin(angle), 0])
    found = float(atmosphere.density(position, ca.DM([1, 0, 0]), 4))
    assert found == pytest.approx(expected, rel=1e-8, abs=0)


def test_heights_are_above_the_ellipsoid():
    erfa = pytest.importorskip("erfa")
    for latitude in np.radians([0, 30, 45, 70, 90]):
        position = erfa.gd2gc(1, 0.3, latitude, 400e3) / 1e3
        assert float(atmosphere.height(ca.DM(position))) == pytest.approx(400, abs=0.04)
