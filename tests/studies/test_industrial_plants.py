"""The industrial plants' C, in single precision, flies equations that are written a second time."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from support.delayed_plant import flown
from support.exported import OK, Controller, Export

import govern
from govern.studies.gallery import fuel_cell
from govern.verify import Budget

pytestmark = pytest.mark.slow


def flight_software(name, folder, sense, target=None):
    """The command for a time and a true state, from the C of a study that has passed its checks."""
    assert govern.run(name, {"governed": False}).trajectory.violations
    run = govern.run(name).trajectory
    assert run.ok and run.metrics["unsafe_updates"] == 0
    assert govern.verify_design(name, budget=Budget(samples=64, starts=1, evaluations=16)).ok
    c = Controller(Export(name, (), folder, precision="single"))

    def command(t, x):
        sensed = sense(x)
        if target:
            c.target[:] = target(t)
        assert (c.on("set_target", c.target) if t else c.init(t, sensed)) == OK
        if c.update_due(t):
            assert c.update(t, sensed) == OK
        assert c.step(t, sensed) == OK
        return c.command.copy()

    return command


def at_bounds(*bounds):
    random = np.random.default_rng(0)
    return lambda x: x + np.array(bounds) * random.choice([-1, 1], len(bounds))


def test_the_fuel_cell_neither_starves_nor_surges(tmp_path):
    air = RegularGridInterpolator((fuel_cell.SPEEDS, fuel_cell.RATIOS), fuel_cell.FLOWS)

    def flows(x, amperes):
        """In kg/s: from the compressor, into the cathode, and of oxygen into the reaction."""
        return air((x[2], x[3] / 101325)), 3.6e-6 * (x[3] - x[0] - x[1] - 15e3), 3.159e-5 * amperes

    def rate(t, x, u):
        blown, fed, burnt = flows(x, u[1])
        partial, molar = np.array([x[0], x[1], 15e3]), np.array([0.032, 0.028, 0.018])
        vented = 2e-4 * np.sqrt(partial.sum() - 101325) * molar * partial / (molar @ partial)
        gained = np.array([0.233 * fed - burnt, 0.767 * fed]) - vented[:2]
        outlet = 298 + 298 * ((x[3] / 101325) ** 0.286 - 1) / 0.8
        watts = 0.0183 * (u[0] - 0.0153 * x[2]) * x[2] - 1004 * (outlet - 298) * blown
        filling = 287 * outlet * (blown - fed) / 0.02
        return [*(8.314 * 353 / 0.01 * gained / molar[:2]), watts / x[2] / 5e-5, filling]

    cycle = np.array(fuel_cell.CYCLE).T
    command = flight_software("fuel-cell", tmp_path, lambda x: x, lambda t: np.interp(t, *cycle))
    _, x, sent = flown(rate, command, [14_600, 100_000, 5_400, 140_000], None, 0.02, 0, 14)
    held = np.repeat(sent, 3, axis=0)
    for end in (x[:-1], x[1:]):  # of each third of a hold
        blown, fed, burnt = flows(end.T, held[:, 1])
        assert 1.9 <= (0.233 * fed / burnt).min() < 1.92
        assert (end[:, 3] / 101325 - 30 * blown).max() <= 0.55
    assert sent[:, 0].max() <= 250
    np.testing.assert_allclose(sent[[249, 449, -1], 1], [260, 110, 220], rtol=1e-6)


def test_the_drive_keeps_inside_both_circles(tmp_path):
    def rate(t, x, u):  # with the flux linkages, and no formula for the saliency
        linked = complex(1.5e-3 * x[0] + 0.06, 2e-3 * x[1])
        current = complex(x[0], x[1])
        linking = complex(*u) - 0.4 * current - 4j * x[2] * linked
        torque = 6 * (linked.conjugate() * current).imag
        return [linking.real / 1.5e-3, linking.imag / 2e-3, (torque - 0.5) / 4e-4 - x[2] / 2, x[2]]

    command = flight_software("drive", tmp_path, lambda x: np.append(x[:3], x[3] % (2 * np.pi)))
    _, x, sent = flown(rate, command, np.zeros(4), None, 1e-4, 0, 0.15)
    assert 9.9 < np.hypot(x[:, 0], x[:, 1]).max() <= 10
    assert 52 < np.hypot(*sent.T).max() <= 52.5
    assert x[-1, 2] == pytest.approx(190, abs=0.05) and x[-1, 3] > 6 * np.pi


def test_the_quadrotor_keeps_its_limits_on_three_noisy_sensors(tmp_path):
    def rate(t, x, u):
        lift = 1j * np.exp(1j * x[2]) * u.sum() / 1.2
        acceleration = [lift.real - 0.1 * x[3], lift.imag - 0.1 * x[4] - 9.81]
        return [*x[3:], *acceleration, 0.2 * (u[1] - u[0]) / 0.015]

    noisy = at_bounds(0.005, 0.005, 0.003)
    command = flight_software("quadrotor", tmp_path, lambda x: noisy(x[:3]))
    _, x, sent = flown(rate, command, [0, 1, 0, 0, 0, 0], [0.6 * 9.81] * 2, 0.02, 0.04, 8)
    assert sent.min() >= 1 and sent.max() <= 9
    assert 0.25 < np.abs(x[:, 2]).max() <= 0.35 and x[:, 1].max() <= 3.1
    np.testing.assert_allclose(x[-1, :2], [6, 3], atol=0.05)


def test_the_heater_keeps_an_element_cool_that_it_cannot_measure(tmp_path):
    def rate(t, x, u):
        lost = x[1] - 0.3 * np.sign(np.sin(t / 9)) + x[1] ** 2 / 1000
        return [(0.6 * u[0] - x[0] + x[1]) / 8, (x[0] - x[1] - lost) / 30]

    noisy = at_bounds(0.02)
    command = flight_software("heater", tmp_path, lambda x: noisy(x[1:]))
    _, x, sent = flown(rate, command, [0, 0], [0], 2, 7, 400)
    assert 74 < x[:, 0].max() <= 76 and x[:, 1].max() <= 45 and sent.max() <= 100
    assert x[-1, 1] == pytest.approx(34, abs=0.5)
