"""The shared true plant, against textbooks, closed forms and Cartesian flights in SciPy."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import govern
from govern import ClosedLoop, Design, InputError, Law, Plant, Signals, Solver, Status
from govern.models.orbits.mechanics.elements import (
    each_row,
    element_rates,
    from_cartesian,
    to_cartesian,
)
from govern.models.orbits.mechanics.hill import hill_axes
from govern.models.orbits.mechanics.sun import sun_direction
from govern.models.orbits.tables import OrbitScenario
from govern.models.orbits.truth import (
    RelativeTruthTable,
    TruthTable,
    relative_truth,
    spacecraft_truth,
)

MU, RADIUS, J2, G0 = 398600.4418, 6378.137, 1.08262668e-3, 9.80665
EARTH = OrbitScenario(model="any")
LOW = np.array([7000, 0.02, 0.9, 0.5, 1.0, 0.3])
ERRORS = {"thrust_error": -0.1, "direction_error_deg": 20, "direction_error_axis": [1, 2, 2]}
THRUSTER = 0.9 * Rotation.from_rotvec(20 * np.array([1, 2, 2]) / 3, degrees=True).as_matrix()


def state_of(elements):
    return to_cartesian(elements, MU).full().ravel()


def fly(loop, start, command, duration, truth, samples=200):
    """A run whose law commands its reference."""
    return govern.simulate(
        Design(
            loop,
            start=start,
            target=command,
            duration=duration,
            arrival=lambda s: 1,
            truth=truth,
            solver=Solver("dopri5", 1e-11),
            output_step=loop.plant.period or duration / samples,
        )
    )


def open_loop(state, inputs, **plant):
    law = Law(Signals(wish=("", inputs.size)), lambda s: s.r)
    return ClosedLoop(Plant(state, inputs, **plant), law)


def in_elements(start, duration, command=(0, 0, 0), samples=200, scenario=EARTH, **table):
    inputs = Signals(acceleration=("km/s^2", 3))
    loop = open_loop(Signals(elements=("", 6)), inputs, rate=lambda s: element_rates(s.x, s.u, MU))
    truth = spacecraft_truth(
        scenario,
        TruthTable(**table),
        loop,
        start,
        cartesian=lambda s, x: to_cartesian(x, MU),
        rate=lambda s, x, acceleration: element_rates(x, acceleration, MU),
    )
    return fly(loop, start, command, duration, truth, samples)


def in_cartesian(start, duration, throttle=(0, 0, 0), **table):
    """A design that keeps its own mass, and commands a throttle of a 2 N engine."""

    def rate(s, x, acceleration):
        pull = -MU * x[:3] / ca.norm_2(x[:3]) ** 3 + hill_axes(x[:6]) @ acceleration
        return ca.vertcat(x[3:6], pull, 0)

    signals, start = Signals(motion=("", 6), mass="kg"), np.append(start, 100)
    loop = open_loop(signals, Signals(throttle=("", 3)), rate=lambda s: rate(s, s.x, s.u))
    truth = spacecraft_truth(
        EARTH,
        TruthTable(**table),
        loop,
        start,
        cartesian=lambda s, x: x[:6],
        rate=rate,
        mass="mass",
        exhaust_m_s=3000,
        newtons=lambda s: 2,
    )
    return fly(loop, start, throttle, duration, truth)


def axes_of(state):
    normal = np.cross(state[:3], state[3:6])
    rows = np.array([state[:3], np.cross(normal, state[:3]), normal])
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).T


def free_rate(y):
    r = np.linalg.norm(y[:3])
    oblate = 1.5 * J2 * (RADIUS / r) ** 2 * (np.array([1, 1, 3]) - 5 * (y[2] / r) ** 2)
    return np.r_[y[3:6], -MU * y[:3] / r**3 * (1 + oblate)]


def integrate(rate, start, duration):
    return solve_ivp(rate, (0, duration), start, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]


def in_hill(origin, end):
    axes, offset = axes_of(origin), end[:6] - origin[:6]
    spin = np.cross(origin[:3], origin[3:6]) / (origin[:3] @ origin[:3])
    return np.r_[offset[:3] @ axes, (offset[3:] - np.cross(spin, offset[:3])) @ axes]


def from_rest_in_hill(origin, position):
    offset = axes_of(origin) @ position
    spin = np.cross(origin[:3], origin[3:]) / (origin[:3] @ origin[:3])
    return origin + np.r_[offset, np.cross(spin, offset)]


def test_vallado_example_2_4():
    start = [1131.340, -2282.343, 6672.423, -5.64305, 4.30333, 2.42879]
    by_elements = in_elements(from_cartesian(start, MU).full().ravel(), 2400)
    for end in (state_of(by_elements.x[-1]), in_cartesian(start, 2400).x[-1]):
        assert end[:3] == pytest.approx([-4219.7527, 4363.0292, -3958.7666], abs=1e-4)
        assert end[3:6] == pytest.approx([3.689866, -1.916735, -6.112511], abs=1e-6)


def test_curtis_example_12_2_with_angles_that_never_wrap():
    start = from_cartesian([-2384.46, 5729.01, 3050.46, -7.36138, -2.98997, 1.64354], MU)
    run = in_elements(start.full().ravel(), 48 * 3600, samples=4000, j2=True)
    drifts = np.polyfit(run.t / 3600, np.degrees(run.x[:, 3:5]), 1)[0]
    assert drifts == pytest.approx([-0.172, 0.282], rel=0.01)
    assert np.abs(np.diff(run.x[:, 3:], axis=0)).max() < 0.1
    assert run.x[-1, 5] > 20 * 2 * np.pi


def test_drag_on_a_low_orbit_matches_the_analytic_decay_rate():
    a, ballistic = RADIUS + 400, 2.2 * 0.5 / 100
    speed = np.sqrt(MU / a)
    period = 2 * np.pi * a / speed
    run = in_cartesian([a, 0, 0, 0, speed, 0], period, drag=True, drag_area_m2=0.5)
    # With the exponent 2, the bulge's mean around the equator is half its height.
    density, wind = (2.249e-12 + 7.492e-12) / 2, 1 - 7.292115e-5 * a / speed
    expected = -1e3 * density * ballistic * np.sqrt(MU * a) * wind**2
    decay = (each_row(from_cartesian, run.x[:, :6], MU)[-1, 0] - a) / period
    assert decay == pytest.approx(expected, rel=2e-3)


def test_elements_under_thrust_errors_and_mass_flow_match_a_cartesian_flight():
    command = np.array([2e-5, 1e-4, -5e-5])
    force = THRUSTER @ command * 1e3 * 200

    def rate(t, y):
        push = np.r_[0, 0, 0, axes_of(y) @ force / (1e3 * y[6])]
        return np.r_[free_rate(y) + push, -np.linalg.norm(force) / (G0 * 300)]

    run = in_elements(LOW, 6000, command, j2=True, mass_kg=200, isp_s=300, **ERRORS)
    end = integrate(rate, np.append(state_of(LOW), 200), 6000)
    assert state_of(run.x[-1]) == pytest.approx(end[:6], abs=1e-4)
    assert run.metrics["propellant_kg"] == pytest.approx(200 - end[6])
    assert run.metrics["applied_delta_v_m_s"] == pytest.approx(G0 * 300 * np.log(200 / end[6]))
    assert run.u[-1] == pytest.approx(command)
    assert run["applied_acceleration"][-1] == pytest.approx(force / (1e3 * end[6]))


def test_a_designs_own_mass_takes_the_true_values():
    run = in_cartesian(state_of(LOW), 1000, [0, 0.5, 0], mass_kg=120, isp_s=200, **ERRORS)
    assert run["mass"][[0, -1]] == pytest.approx([120, 120 - 0.9 * 1000 / (G0 * 200)])
    assert run["applied_throttle"][-1] == pytest.approx(THRUSTER @ [0, 0.5, 0])


def test_running_out_of_propellant_ends_the_run():
    run = in_cartesian(state_of(LOW), 5000, [0, 1, 0], dry_mass_kg=99)
    assert (run.status, run.t[-1]) == (Status.STALLED, pytest.approx(1500))
    assert "propellant" in run.message


def test_there_is_no_thrust_in_eclipse():
    sun, a = sun_direction(0).full().ravel(), 9000
    across = np.cross([0, 0, 1], sun)
    start = np.r_[a * sun, np.sqrt(MU / a) * across / np.linalg.norm(across)]
    period = 2 * np.pi * np.sqrt(a**3 / MU)
    run = in_cartesian(start, period, [0, 0, 1e-4], eclipse=True)
    lit = run.metrics["applied_delta_v_m_s"] / (2e-6 * period)
    assert lit == pytest.approx(1 - np.arcsin(RADIUS / a) / np.pi, abs=1e-3)
    assert not run["applied_throttle"][100].any()


def test_a_short_window_of_thrust_is_never_stepped_over():
    table = {"thrust_on_s": 2, "thrust_period_s": 1000}
    run = in_elements(LOW, 9500, [0, 1e-6, 0], samples=1, **table)
    assert run.metrics["applied_delta_v_m_s"] == pytest.approx(10 * 2 * 1e-3)


def test_impact_ends_the_run_at_the_time_that_kepler_gives():
    a, e = 7000, 0.2
    run = in_elements([a, e, 1, 0, 0, np.pi], 6000)
    anomaly = 2 * np.pi - np.arccos((1 - RADIUS / a) / e)
    assert run.status == Status.IMPACT
    assert "hit the central body" in run.message
    assert run.t[-1] == pytest.approx((anomaly - e * np.sin(anomaly) - np.pi) * np.sqrt(a**3 / MU))


def test_with_drag_the_run_ends_at_the_floor_of_the_atmosphere():
    run = in_cartesian([RADIUS + 130, 0, 0, 0, 7.826, 0], 1e5, drag=True, drag_area_m2=5)
    assert run.status == Status.IMPACT
    assert np.linalg.norm(run.x[-1, :3]) - RADIUS == pytest.approx(100, abs=0.1)


POSITIONS = np.array([[1.0, -6, 0.5], [-2, 9, 0]])


def fleet(unit, command, duration, period=None, origin=LOW, **table):
    plant = {"step": lambda s: s.x, "period": period} if period else {"rate": lambda s: s.x}
    loop = open_loop(Signals(hill=("", 12)), Signals(push=(unit, 6)), **plant)
    rows = np.hstack([POSITIONS, np.zeros((2, 3))])
    table = RelativeTruthTable(**table)
    truth = relative_truth(EARTH, table, loop, state_of(origin), rows, mass_kg=50)
    return fly(loop, rows, np.ravel(command), duration, truth)


@pytest.mark.slow
def test_forces_in_hills_frame_match_inertial_flights():
    forces = np.array([[0.02, 0, 0.01], [0, -0.03, 0]])
    run = fleet("N", forces, 3000, j2=True, isp_s=100, **ERRORS)
    for ours, position, force in zip(run.x[-1].reshape(2, 6), POSITIONS, forces, strict=True):

        def rate(t, y, force=THRUSTER @ force):
            push = np.r_[0, 0, 0, axes_of(y) @ force / (1e3 * y[12])]
            return np.r_[free_rate(y), free_rate(y[6:]) + push, -np.linalg.norm(force) / (G0 * 100)]

        origin = state_of(LOW)
        end = integrate(rate, np.r_[origin, from_rest_in_hill(origin, position), 50], 3000)
        assert ours == pytest.approx(in_hill(end[:6], end[6:]), rel=1e-6, abs=1e-9)


def test_impulses_in_hills_frame_match_inertial_flights():
    impulses = np.array([[1e-3, 0, 2e-3], [0, -1e-3, 0]])
    run = fleet("km/s", impulses, 3000, period=300, j2=True, isp_s=100, **ERRORS)
    spent = 0
    for ours, position, impulse in zip(run.x[-1].reshape(2, 6), POSITIONS, impulses, strict=True):
        origin, mass = state_of(LOW), 50
        state = from_rest_in_hill(origin, position)
        for _ in range(10):
            kick = THRUSTER @ impulse * 50 / mass
            mass *= np.exp(-1e3 * np.linalg.norm(kick) / (G0 * 100))
            state[3:] += axes_of(origin) @ kick
            origin, state = (integrate(lambda t, y: free_rate(y), y, 300) for y in (origin, state))
        assert ours == pytest.approx(in_hill(origin, state), rel=1e-6, abs=1e-9)
        spent += 50 - mass
    assert run.metrics["propellant_kg"] == pytest.approx(spent)


@pytest.mark.slow
def test_an_impact_between_two_impulses_is_seen():
    grazing = [7000, 1 - (RADIUS - 30) / 7000, 1, 0, 0, -0.8]
    run = fleet("km/s", np.zeros(6), 2600, period=1300, origin=grazing)
    assert (run.status, run.t[-1]) == (Status.IMPACT, 1300)
    assert np.linalg.norm(run["true_origin_position"][-1]) > RADIUS + 100
    assert run.advisories["clearance"].worst_margin == pytest.approx(-30, abs=15)


@pytest.mark.slow
def test_a_reference_free_of_drag_leaves_the_others_to_sink_alike_in_both_forms():
    table = {"drag": True, "drag_area_m2": 1, "origin": [RADIUS + 400, 0, 0.9, 0, 0, 0]}
    ends = [
        fleet(unit, np.zeros(6), 5500, period, reference_drag_ratio=ratio, **table).x[-1]
        for unit, period, ratio in (("N", None, 0), ("km/s", 110, 0), ("N", None, 1))
    ]
    assert ends[0] == pytest.approx(ends[1], rel=1e-5, abs=1e-8)
    assert ends[0][1] - ends[2][1] > 0.1, "a spacecraft that sinks runs ahead"


@pytest.mark.parametrize(
    ("body", "table", "message"),
    [
        ({}, {"drag": True, "drag_area_m2": 1}, "Set truth.mass_kg"),
        ({}, {"isp_s": 300}, "Set truth.mass_kg"),
        ({}, {"drag": True}, "Set truth.drag_area_m2"),
        ({}, {"mass_kg": 5, "isp_s": 300, "dry_mass_kg": 5}, "below the mass at the start"),
        ({}, {"mass_kg": 5, "dry_mass_kg": 4}, "Set truth.isp_s"),
        ({}, {"thrust_on_s": 5}, "needs both"),
        ({}, {"thrust_on_s": 5, "thrust_period_s": 4}, "longer than"),
        ({}, {"thrust_on_s": 0.001, "thrust_period_s": 1e6}, "no common step"),
        ({}, {"direction_error_axis": [0, 0, 0]}, "no direction"),
        ({"mu_km3_s2": 4902.8}, {}, "Set body.radius_km"),
        ({"mu_km3_s2": 4902.8, "radius_km": 1737}, {"j2": True}, "Set truth.j2_coefficient"),
        ({"mu_km3_s2": 4902.8, "radius_km": 1737}, {"eclipse": True}, "only for the Earth"),
    ],
)
def test_an_incomplete_table_is_explained(body, table, message):
    with pytest.raises(ValueError, match=message):
        in_elements(LOW, 1, scenario=OrbitScenario(model="any", body=body), **table)


def test_a_step_too_long_for_periapsis_is_refused():
    with pytest.raises(InputError, match="too long"):
        fleet("km/s", np.zeros(6), 1e6, period=1e6)


@pytest.mark.slow
def test_an_empty_table_leaves_the_barrier_transfer_as_designed():
    designed = govern.run("barrier-transfer-ungoverned").trajectory
    flown = govern.run("barrier-transfer-ungoverned", {"truth.j2": False}).trajectory
    assert flown.status == designed.status
    assert flown.t[-1] == pytest.approx(designed.t[-1], rel=1e-5)
    assert flown.metrics["applied_delta_v_m_s"] == pytest.approx(designed.metrics["delta_v_m_s"])


@pytest.mark.slow
def test_the_barrier_transfer_arrives_on_its_bundled_true_plant():
    run = govern.run("barrier-transfer-truth").trajectory
    assert run.ok
    left = 500 - run.metrics["propellant_kg"]
    assert run.metrics["applied_delta_v_m_s"] == pytest.approx(G0 * 3000 * np.log(500 / left))
    assert np.abs(np.diff(run.x[:, 3])).max() < 1 < np.pi < run["raan"][-1]
