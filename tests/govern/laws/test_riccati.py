"""The Riccati law and Floquet multipliers, on plants that are not spacecraft."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_are

import govern
from govern import (
    ClosedLoop,
    Design,
    Law,
    ModelError,
    Plant,
    RiccatiObserver,
    Signals,
    Solver,
    riccati_law,
)
from govern.verify import floquet_multipliers

B, C = np.array([[0.0], [1.0]]), np.array([[1.0, 0.0]])
R1, R2 = np.array([[2.0, 0.5], [0.5, 1.0]]), 0.5
V1, V2 = np.diag([0.3, 1.0]), 0.1
START, LIMIT = [1.0, -0.5], 1.5
SOLVER = Solver("dopri5", 1e-10)


def mathieu(s):
    """An inverted pendulum whose pivot is shaken."""
    return ca.blockcat([[0, 1], [1 + s.shake * ca.cos(2 * s.t), -0.1]])


def mathieu_numbers(t, shake):
    return np.array([[0, 1], [1 + shake * np.cos(2 * t), -0.1]])


def loop_for(shake=0.8, observed=False, **changes):
    observer = RiccatiObserver(
        lambda s: C, process_weight=V1, measurement_weight=V2, initial=[1, 1]
    )
    options = {"state_weight": R1, "input_weight": R2, "initial": [1, 1], **changes}
    law = riccati_law(
        Signals(goal=("", 2)),
        mathieu,
        lambda s: B,
        saturate=lambda s, u: govern.Box(LIMIT).project(u),
        observer=observer if observed else None,
        **options,
    )
    plant = Plant(
        Signals(x=("", 2)),
        Signals(u=""),
        lambda s: mathieu(s) @ s.x + B @ s.u,
        parameters={"shake": shake},
    )
    return ClosedLoop(plant, law)


def fly(loop, duration, start=START):
    return govern.simulate(
        Design(
            loop,
            start=start,
            target=[0, 0],
            duration=duration,
            arrival=lambda s: 1e-3 - ca.norm_2(s.x),
            solver=SOLVER,
            output_step=duration / 10,
        )
    )


def test_on_a_constant_plant_it_settles_to_lqr_and_the_kalman_filter():
    run, A = fly(loop_for(shake=0, observed=True), 40), mathieu_numbers(0, 0)
    upper = np.triu_indices(2)
    assert run.ok
    assert run["riccati"][-1] == pytest.approx(solve_continuous_are(A, B, R1, R2)[upper])
    assert run["covariance"][-1] == pytest.approx(solve_continuous_are(A.T, C.T, V1, V2)[upper])


def test_a_time_varying_run_matches_the_equations_in_numpy():
    def rate(t, y):
        x, estimate, P, Q = y[:2], y[2:4], y[4:8].reshape(2, 2), y[8:].reshape(2, 2)
        A, u = mathieu_numbers(t, 0.8), np.clip(-B.T @ P @ estimate / R2, -LIMIT, LIMIT)
        correction = Q @ C.T @ C @ (x - estimate) / V2
        dP = A.T @ P + P @ A - P @ B @ B.T @ P / R2 + R1
        dQ = A @ Q + Q @ A.T - Q @ C.T @ C @ Q / V2 + V1
        return np.r_[A @ x + B @ u, A @ estimate + B @ u + correction, dP.ravel(), dQ.ravel()]

    run = fly(loop_for(observed=True), 5)
    y0 = np.r_[START, 0, 0, 1, 0, 0, 1, 1, 0, 0, 1]
    twin = solve_ivp(rate, (0, 5), y0, t_eval=run.t, rtol=1e-11, atol=1e-12).y.T
    assert np.abs(run.u).max() == LIMIT, "the observer must be fed a saturated command"
    ours = np.hstack([run.x, run["estimate"], run["riccati"], run["covariance"]])
    np.testing.assert_allclose(ours, twin[:, [0, 1, 2, 3, 4, 5, 7, 8, 9, 11]], atol=1e-6)


def test_the_sampled_form_tends_to_the_continuous_one():
    def error(hold):
        run = fly(loop_for(observed=True, hold=hold), 2, [0.2, 0])
        return np.abs(np.hstack([run.x - exact.x, run.z - exact.z])[1:]).max()

    exact = fly(loop_for(observed=True), 2, [0.2, 0])
    assert error(0.001) < 0.01
    assert error(0.002) / error(0.001) == pytest.approx(2, rel=0.05)


def test_the_sampled_matrices_stay_positive_for_any_weights():
    rng = np.random.default_rng(0)
    for _ in range(20):
        weights = 10.0 ** rng.uniform(-6, 6, 5)
        loop = loop_for(
            hold=0.3, state_weight=weights[:2], input_weight=weights[2], initial=weights[3:]
        )
        z = loop.equations.fresh_memory(loop.point())
        for k in range(30):
            z = loop.equations.update(*loop.point(t=0.3 * k, z=z))
            a, b, c = z.elements()
            assert a > 0 and a * c > b * b


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"input_weight": 0}, "input weight must be symmetric and positive definite"),
        ({"state_weight": [[1, 2], [2, 1]]}, "positive semidefinite"),
        ({"state_weight": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"initial": [1, 1, 1]}, "must be a 2x2 matrix"),
        ({"input_weight": [1, 1]}, "B has the shape"),
        ({"state_weight": [1, np.nan]}, "must be finite"),
        ({"groups": [0, 1]}, "the groups interact"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ModelError, match=message):
        loop_for(**changes)


def test_multipliers_match_a_monodromy_matrix_from_scipy():
    def rate(t, y):
        P, A = y[:4].reshape(2, 2), mathieu_numbers(t, 0.8)
        dP = A.T @ P + P @ A - P @ B @ B.T @ P / R2 + R1
        return np.r_[dP.ravel(), ((A - B @ B.T @ P / R2) @ y[4:].reshape(2, 2)).ravel()]

    y = np.tile(np.eye(2).ravel(), 2)
    for _ in range(8):
        y = solve_ivp(rate, (0, np.pi), np.r_[y[:4], 1, 0, 0, 1], rtol=1e-10, atol=1e-12).y[:, -1]
    expected = np.sort_complex(np.linalg.eigvals(y[4:].reshape(2, 2)))
    found = floquet_multipliers(loop_for(), [0, 0], [0, 0], np.pi)
    np.testing.assert_allclose(np.sort_complex(found.round(12)), expected, rtol=1e-5)


def linear_loop(A, hold=None):
    plant = Plant(
        Signals(x=("", 2)), Signals(u=""), lambda s: s.A @ s.x + B @ s.u, parameters={"A": A}
    )
    return ClosedLoop(plant, Law(Signals(goal=""), lambda s: -s.x[0], hold=hold))


@pytest.mark.parametrize(
    "A",
    [
        [[0.5, 1], [1, -90]],  # 40 decades apart, which one product of matrices would lose
        [[-0.2, np.pi], [1 - np.pi, -0.2]],  # both on the negative axis
    ],
)
def test_multipliers_of_a_constant_loop_are_its_exponentials(A):
    expected = np.exp(np.linalg.eigvals(A - B @ C))
    found = floquet_multipliers(linear_loop(A), [0, 0], [0], 1.0)
    np.testing.assert_allclose(found, expected[np.argsort(-np.abs(expected))], rtol=1e-6)


@pytest.mark.parametrize("pole", [-1.001, 1.001])
def test_a_mode_that_dies_at_once_does_not_hide_an_unstable_one(pole):
    plant = Plant(
        Signals(x=("", 3)),
        Signals(u=""),
        step=lambda s: [s.x[1], 0, s.pole * s.x[2] + s.x[0]],
        period=1,
        parameters={"pole": pole},
    )
    loop = ClosedLoop(plant, Law(Signals(goal=""), lambda s: 0))
    found = floquet_multipliers(loop, [0, 0, 0], [0], 101)
    np.testing.assert_allclose(found, [pole**101, 0, 0], atol=1e-9)


def test_multipliers_of_a_sampled_loop_are_powers_of_its_poles():
    A = np.array([[0, 1], [-1, -3.0]])
    held = expm(0.02 * np.block([[A, B], [np.zeros((1, 3))]]))
    poles = np.sort(np.linalg.eigvals(held[:2, :2] - held[:2, 2:] @ C))[::-1]
    found = floquet_multipliers(linear_loop(A, hold=0.0201), [0, 0], [0], 1.0)
    np.testing.assert_allclose(found, poles**50, rtol=1e-6)


def test_multipliers_refuse_half_of_a_loop():
    with pytest.raises(ModelError, match=r"act on estimate\[0\], which acts back"):
        floquet_multipliers(loop_for(observed=True), [0, 0], [0, 0], np.pi)
    with pytest.raises(ModelError, match="no state speed"):
        floquet_multipliers(loop_for(), [0, 0], [0, 0], np.pi, states=["speed"])


def test_multipliers_are_nan_where_the_loop_cannot_be_flown():
    assert np.isnan(floquet_multipliers(linear_loop([[900, 0], [0, 0]]), [1, 0], [0], 1.0)).all()
