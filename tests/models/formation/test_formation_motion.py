"""The formation's linear model and gain, against integration and other libraries."""

import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import govern
from govern.models.formation.formation import Formation
from govern.models.formation.tightening import growth
from govern.models.orbits.mechanics.relative import transition


def formation(study="formation", settings=()):
    return Formation(govern.load_study(study, settings).scenario)


def integrated(f, span, e, n, state):
    """The Tschauner-Hempel equations in time, with the true anomaly as a seventh state."""

    def rate(t, y):
        rho, k = 1 + e * np.cos(y[6]), n / (1 - e**2) ** 1.5
        w, dw, pull = k * rho**2, -2 * k**2 * rho**3 * e * np.sin(y[6]), k**2 * rho**3
        radial = (2 * pull + w**2) * y[0] + dw * y[1] + 2 * w * y[4]
        along = (w**2 - pull) * y[1] - dw * y[0] - 2 * w * y[3]
        return [*y[3:6], radial, along, -pull * y[2], w]

    return solve_ivp(rate, (0, span), [*state, f], "DOP853", rtol=1e-12, atol=1e-15).y[:6, -1]


@pytest.mark.parametrize(
    ("e", "span", "expected"),
    [
        (0.1, 13260, [-2908.182251, 6.202753, 195.536435]),
        (0.7, 69060, [-10326.759185, 6.202434, 3260.691970]),
    ],
)
def test_the_yamanaka_ankersen_case_of_the_beyond_library(e, span, expected):
    n = np.sqrt(3.9860093683947e14 / (6878136.3 / (1 - e)) ** 3)
    axes = np.array([[0, 1, 0], [0, 0, -1], [-1, 0, 0]])  # along-track, against the normal, down
    start = np.concatenate([axes.T @ [100, 10, 10], axes.T @ [0.1, 0.1, 0.1]])
    end = transition(np.radians(45), span, e, n) @ start
    np.testing.assert_allclose(axes @ end[:3], expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("e", [0, 0.3, 0.95])
def test_the_transition_matrix_solves_the_equations(e):
    random = np.random.default_rng(0)
    for f, span in random.uniform([-7, 10], [7, 9000], (4, 2)):
        state = random.normal(size=6) * np.repeat([1, 1e-3], 3)
        end = integrated(f, span, e, 1e-3, state)
        np.testing.assert_allclose(transition(f, span, e, 1e-3) @ state, end, rtol=1e-6, atol=1e-9)


def test_the_papers_gain():
    motion = formation().motion
    first = [-3.599910e-4, 9.095269e-5, 0, -0.1666506, -0.0778922, 0]
    np.testing.assert_allclose(motion.K[0, 0], first, rtol=1e-6, atol=1e-12)
    assert motion.decay == pytest.approx(0.959338, abs=1e-6)
    A = motion.A[0]
    K, _, _ = control.dlqr(A, A[:, 3:], np.diag([1] * 3 + [1e-3] * 3), 1e8 * np.eye(3))
    np.testing.assert_allclose(motion.K[0], -K, rtol=1e-6, atol=1e-12)


def test_the_periodic_gain_is_optimal_at_every_step():
    """The cost of flying the gain for ever makes that same gain the best single step."""
    motion = formation("formation-elliptic").motion
    response, gains = motion.response(1500), motion.gains(1500)
    Q, R = np.diag([1] * 3 + [1e-3] * 3), 3e8 * np.eye(3)
    stage = Q + gains.swapaxes(2, 3) @ R @ gains
    P = np.roll(np.sum(response.swapaxes(2, 3) @ stage @ response, axis=1), -1, axis=0)
    B = motion.A[:, :, 3:]
    best = -np.linalg.solve(R + B.swapaxes(1, 2) @ P @ B, B.swapaxes(1, 2) @ P @ motion.A)
    np.testing.assert_allclose(motion.K, best, rtol=1e-6, atol=1e-11)
    assert np.ptp(motion.K[:, 0, 0]) > 0.3 * np.abs(motion.K[:, 0, 0]).max()


def test_an_elliptic_reference_is_closed_and_unforced_at_any_phase():
    made = formation("formation-elliptic", {"orbit.anomaly_deg": 70})
    motion, f = made.motion, np.radians(70)
    for constants in made.orbits:
        start, later = motion.orbits([0, 7 * motion.step]) @ constants
        for span, end in ((7 * motion.step, later), (50 * motion.step, start)):
            np.testing.assert_allclose(integrated(f, span, 0.3, motion.n, start), end, atol=1e-8)


def test_a_circular_phase_is_the_papers_shift_in_time():
    made = formation()
    motion, ellipse = made.motion, [1, 0, 0, 0, -2 * 1.144e-3, 0]
    expected = [integrated(0, k * motion.step, 0, motion.n, ellipse) for k in (17, 1e-12, 33)]
    np.testing.assert_allclose(made.orbits @ motion.orbits(0).T, expected, atol=1e-9)


def test_the_tightening_adds_up_each_disturbances_worst_effect():
    motion, steps, begin = formation("formation-elliptic").motion, 9, 46
    effects = []
    for entered in range(begin, begin + steps):
        effect = motion.A[entered % 50][:, 3:]
        for step in range(entered + 1, begin + steps):
            A, K = motion.A[step % 50], motion.K[step % 50]
            effect = A @ effect + A[:, 3:] @ K @ effect
        effects.append(effect)
    losses, end = growth(motion, motion.response(20)), (begin + steps) % 50
    pushed = 1 + sum(np.linalg.norm(motion.K[end] @ effect, 2) for effect in effects)
    moved = sum(np.linalg.norm(effect[:3], 2) for effect in effects)
    assert losses["impulse"][end, steps] == pytest.approx(pushed)
    assert losses["separation"][end, steps] == pytest.approx(2e-3 * moved)
