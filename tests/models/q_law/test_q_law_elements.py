"""Equinoctial and mean elements, against Cartesian motion."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from govern.models.orbits.low_thrust.edelbaum import edelbaum
from govern.models.orbits.mechanics import elements, equinoctial
from govern.models.orbits.mechanics.hill import hill_axes
from govern.models.orbits.mechanics.mean import mean_elements

MU, J2_AREA = 398600.4418, 1.08262668e-3 * 6378.137**2
ORBITS = np.random.default_rng(5).uniform([8e3, 0, 0, 0, 0, 0], [5e4, 0.9, 3, 6, 6, 6], (10, 6))


@pytest.mark.parametrize("orbit", [*ORBITS, np.array([7e3, 0, 0, 0, 0, 1])])
def test_the_rates_are_newtons_law(orbit):
    x, push = ca.SX.sym("x", 6), np.array([1e-4, -2e-4, 3e-4])
    state = equinoctial.to_cartesian(x, MU)
    rate = ca.jtimes(state, x, equinoctial.rates(x, push, MU))
    both = ca.Function("both", [x], [state, rate, equinoctial.shape(x)])
    state, rate, shape = (v.full().ravel() for v in both(equinoctial.from_classical(orbit)))
    np.testing.assert_allclose(state, elements.to_cartesian(orbit, MU).full().ravel(), atol=1e-8)
    np.testing.assert_allclose(shape, orbit[:3], rtol=1e-13)
    pull = -MU * state[:3] / np.linalg.norm(state[:3]) ** 3 + hill_axes(state).full() @ push
    np.testing.assert_allclose(rate, [*state[3:], *pull], atol=1e-13)


@pytest.mark.parametrize(
    "orbit", [(7000, 1e-9, 0.9, 1, 2, 3), (7000, 0.01, 1e-9, 1, 2, 3), (24000, 0.7, 0.5, 1, 2, 3)]
)
def test_mean_elements_are_the_average_and_do_not_oscillate(orbit):
    def rates(_, y):
        r = np.linalg.norm(y[:3])
        bulge = 1.5 * J2_AREA / r**2 * (5 * (y[2] / r) ** 2 - np.array([1, 1, 3]))
        return [*y[3:], *(MU / r**3 * y[:3] * (bulge - 1))]

    def osculating(state):
        return equinoctial.from_classical(elements.from_cartesian(state, MU))

    t = np.linspace(0, 2 * np.pi * np.sqrt(orbit[0] ** 3 / MU), 600, endpoint=False)
    start = elements.to_cartesian(np.array(orbit), MU).full().ravel()
    states = solve_ivp(rates, t[[0, -1]], start, "DOP853", t, rtol=1e-12, atol=1e-12).y.T
    x = elements.each_row(osculating, states)
    sizes = np.array([orbit[0], 1, 1, 1, 1])
    mean, x = elements.each_row(mean_elements, x, MU, J2_AREA) / sizes, x[:, :5] / sizes

    def ripple(values):
        return np.abs(values - np.vander(t, 3) @ np.polyfit(t, values, 2)).max()

    assert ripple(mean) < 0.01 * ripple(x)
    assert np.abs((mean - x).mean(axis=0)).max() < 0.01 * ripple(x)


def test_edelbaum_turns_through_the_angle_between_the_planes():
    polar, crossed = np.array([42000, 0, np.pi / 2, 0]), np.array([42000, 0, np.pi / 2, 0.5])
    speed = 1e3 * np.sqrt(MU / 42000)
    expected = 2 * speed * np.sin(np.pi / 4 * 0.5)
    assert edelbaum(polar, crossed, MU) == {"edelbaum_delta_v_m_s": pytest.approx(expected)}
    assert edelbaum(polar, np.array([42000, 0, np.pi / 2, 2.5]), MU) == {}
