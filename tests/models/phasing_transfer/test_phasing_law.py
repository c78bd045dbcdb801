"""The phasing law's formulas, against quadrature, differences and separately computed values."""

import casadi as ca
import mpmath
import numpy as np
import pytest
from scipy.integrate import quad

from govern.models.orbits.mechanics import equinoctial
from govern.models.phasing_transfer import functions
from govern.models.phasing_transfer.gains import PRESETS, Gains, design_gains
from govern.models.phasing_transfer.law import Feedback, radial
from govern.models.phasing_transfer.scenario import LawTable

K = Gains(0.5, 0.1, 30, 1, 5, 0.02, 0.01, 0.7, 0.03, 3, 0.05, 2, 0.3)
LIMIT = 4.4601e-3


@pytest.fixture(scope="module")
def law():
    """The acceleration, W, and dW/dt by differentiation, at a state and a time."""
    x, t = ca.SX.sym("x", 6), ca.SX.sym("t")
    now = Feedback.at(x, t, K)
    u, W = now.acceleration(K.rho), now.lyapunov(K.rho)
    rate = ca.jtimes(W, x, equinoctial.rates(x, u, 1)) + ca.gradient(W, t)
    function = ca.Function("law", [x, t], [u, W, rate])
    return lambda *at: [value.full().squeeze() for value in function(*at)]


def test_values_from_a_separate_implementation(law):
    u, W, rate = law([0.9, 0.1, -0.05, 0.02, -0.03, 1], 0.2)
    assert u == pytest.approx([-0.0386710297, -0.0380025486, 0.00397295987], rel=1e-7)
    assert (W, rate) == pytest.approx((0.0299136972, -0.0102400492), rel=1e-7)
    found = [float(functions.forwarding(x, K.lam, K.eps)) for x in (-0.9, 0.1, 5)]
    assert found == pytest.approx([62.7179281106, -0.382058453263, -29.1802598916], rel=1e-7)


def test_both_removable_points_at_once(law):
    u, _, rate = law([1, 0, 0, 0, 0, 0.5], 0.2)
    assert u == pytest.approx([0.0236416165, -0.000985067356, 0], rel=1e-7)
    assert abs(rate) < 1e-15
    assert not law([1, 0, 0, 0, 0, 0.2], 0.2)[0].any()


def test_the_rate_of_W_matches_its_formula(law):
    low, high = [0.3, -0.5, -0.5, -0.4, -0.4, -9, 0], [2, 0.5, 0.5, 0.4, 0.4, 9, 9]
    for *x, t in np.random.default_rng(8).uniform(low, high, (200, 7)):
        (_, _, normal), _, rate = law(x, t)
        p, ex, ey, _, _, L = x
        n, x3 = (
            (1 + ex * np.cos(L) + ey * np.sin(L)) / p,
            (ex * np.sin(L) - ey * np.cos(L)) / p**0.5,
        )
        phi = K.eps * np.arctan(K.lam * (n - 1) / K.eps)
        upsilon = phi * (1 + K.alpha * phi**2) / (1 + K.alpha * x3**2)
        turn = np.arctan(K.alpha**0.5 * x3) - np.arctan(K.alpha**0.5 * phi)
        V23 = ((n - 1) ** 2 + x3**2 - phi**2) / 2 - phi * (
            1 + K.alpha * phi**2
        ) * turn / K.alpha**0.5
        g, psi = K.c1 + K.c2 * V23, x3 - upsilon
        expected = -g * n**2 * (n - 1) * upsilon - g * psi * np.clip(
            K.kap_l * psi, -K.kap_b, K.kap_b
        )
        expected -= 2 * K.rho * K.kp * (p**0.5 - 1) ** 2 / (p**0.5 * n) + normal**2 / K.kh
        assert expected < 0 and rate == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("d", [1e-9, 1e-6, 1e-4, 0.2, 10, 1e3])
def test_the_forwarding_integral(d):
    def integrand(u):
        return (2 + u) / (1 + u) ** 2 * (u / d) / mpmath.atan(u / d)

    for x in (-0.99, -0.3, 1e-5, 0.5, 10):
        exact = -mpmath.quad(integrand, [0, *(x * 10.0 ** np.arange(-12, 1))])
        assert float(functions.forwarding(x, 1, d)) == pytest.approx(float(exact), rel=1e-7)


def test_the_quotients_are_smooth_through_their_zeros():
    for v in (1e-300, 1e-9, 0.00999, 0.01, -3, 1e200):
        assert float(functions.atanc(v)) == pytest.approx(np.arctan(v) / v, rel=1e-15)
    for a, b in ((2, 2), (0, 0), (1, -1), (1, -0.5), (-3, 0.4), (5, 5 + 1e-9), (-1e3, 0.1)):
        exact = quad(lambda w, a=a, b=b: 1 / (1 + (b + w * (a - b)) ** 2), 0, 1, epsabs=1e-13)[0]
        assert float(functions.atan_slope(a, b)) == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("eps_bar", [0.01, 0.05])
def test_the_phase_potential_is_the_integral_of_its_slope(eps_bar):
    for z in (0.2, -1.5, 3, 4.5, -8):
        grid = np.linspace(0, z, 200_001)
        slope = np.clip(0.02 * np.sin(grid), -eps_bar, eps_bar)
        exact = np.sum(slope[1:] + slope[:-1]) / 2 * grid[1]
        assert float(functions.phase_potential(z, 0.02, eps_bar)) == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize(("limit", "c1"), [(LIMIT, 1), (LIMIT / 100, 1), (0.3, 7)])
def test_designed_gains_spend_their_shares_and_keep_the_bound(preset, limit, c1):
    gains, shares = (
        design_gains(LawTable(preset=preset, c1=c1), limit, limit),
        PRESETS[preset].shares,
    )
    assert gains.radial_bound() == pytest.approx((shares[0] + shares[1]) * limit, rel=1e-12)
    assert gains.kap_b == pytest.approx(shares[2] * limit)
    random = np.random.default_rng(1)
    x2, x3 = random.choice([-1, 1], (2, 20_000)) * 10 ** random.uniform(-9, 3, (2, 20_000))
    inner = radial(ca.DM(np.maximum(x2, -1)), ca.DM(x3), gains.eps_bar, gains)
    assert 0.3 < np.abs(inner.u1.full()).max() / (shares[0] * limit) <= 1
    assert 0.3 < np.abs(inner.u2.full()).max() / (shares[1] * limit) <= 1


def test_a_gain_that_is_given_is_kept():
    gains = design_gains(LawTable(eps_bar=1e-5, kap_b=2e-3, rho=7), LIMIT, LIMIT)
    assert (gains.eps_bar, gains.kap_b, gains.rho) == (1e-5, 2e-3, 7)
    assert gains.lam_bar == pytest.approx(1e-5 / 0.02)
