"""The KS transformation and the paper's equations, against Cartesian motion."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import govern
from govern.models.ks_transfer import coast, from_ks, ks, to_ks
from govern.models.orbits.mechanics.elements import to_cartesian
from govern.models.orbits.mechanics.hill import hill_axes

MU = 398600.4418
ORBITS = np.random.default_rng(3).uniform([8e3, 0, 0, 0, 0, 0], [5e4, 0.8, 1.5, 6, 6, 6], (12, 6))
STATES = [to_cartesian(orbit, MU).full().ravel() for orbit in ORBITS]


def flat(value):
    return ca.DM(value).full().ravel()


def cartesian_flight(start, seconds, push=(0, 0, 0)):
    def rates(_, y):
        return [*y[3:], *(-MU * y[:3] / np.linalg.norm(y[:3]) ** 3 + push)]

    return solve_ivp(rates, (0, seconds), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]


@pytest.mark.parametrize("state", [*STATES, [-7e3, 0, 0, 0, -7, 1], [0, 0, 7e3, 7, 0, 0]])
def test_the_transformation_goes_both_ways(state):
    u1, u2, u3, u4, *du, _ = regular = flat(to_ks(state, MU))
    np.testing.assert_allclose(flat(from_ks(regular)), state, rtol=1e-12, atol=1e-11)
    assert abs(np.dot([u4, -u3, u2, -u1], du)) < 1e-9  # the bilinear relation


def test_the_eccentricity_of_equation_22():
    found = [float(ks.eccentricity_squared(to_ks(state, MU), MU)) for state in STATES]
    np.testing.assert_allclose(found, ORBITS[:, 1] ** 2, atol=1e-13)


@pytest.mark.parametrize("state", STATES[:3])
def test_regularised_and_cartesian_propagation_agree(state):
    push, y = np.array([2e-6, -3e-6, 4e-6]), ca.SX.sym("y", 10)
    rates = ca.Function("rates", [y], [ks.regularised_rates(y[:9], push, MU)])
    start = np.append(flat(to_ks(state, MU)), 0)
    span = 4 * np.pi / np.sqrt(MU * start[8])
    end = solve_ivp(lambda _, y: flat(rates(y)), (0, span), start, "DOP853", rtol=1e-13, atol=1e-20)
    twin = cartesian_flight(state, end.y[9, -1], push)
    assert np.linalg.norm(flat(from_ks(end.y[:9, -1]))[:3] - twin[:3]) * start[8] < 1e-9


@pytest.mark.parametrize(("orbit", "state"), list(zip(ORBITS[:4], STATES, strict=False)))
def test_a_coast_in_closed_form(orbit, state):
    turn = 2 * np.pi * np.sqrt(orbit[0] / MU)
    after, seconds = coast(to_ks(state, MU), 1.37 * turn, MU)
    twin = cartesian_flight(state, float(seconds))
    assert np.linalg.norm(flat(from_ks(after))[:3] - twin[:3]) < 1e-9 * orbit[0]
    assert float(coast(to_ks(state, MU), turn, MU)[1]) == pytest.approx(turn * orbit[0])


def as_printed(number, state, a0, target):
    """The thrust's direction from the paper's own matrices, or 0 for a coast."""
    regular = flat(to_ks(state, MU))
    (u1, u2, u3, u4), u, du, alpha = regular[:4], regular[:4], regular[4:8], regular[8]
    L = np.array([[u1, -u2, -u3, u4], [u2, u1, -u4, -u3], [u3, u4, u1, u2], [u4, -u3, u2, -u1]])
    a, b, c, d = u1**2 + u2**2, u1 * u4 - u2 * u3, u1 * u3 + u2 * u4, u3**2 + u4**2
    B = np.array([[0, a, -b, -c], [-a, 0, c, -b], [b, -c, 0, d], [c, b, -d, 0]])
    R, q, excess = state[:3], (L @ B @ u)[:3], 2 * u @ B @ du / (u @ u) - np.sqrt(MU * target)
    along, normal = (w / np.linalg.norm(w) for w in (state[3:], np.cross(R, state[3:])))
    out = np.cross(along, normal)
    beta = np.arcsin((alpha - 1 / target) / abs(1 / a0 - 1 / target))
    e = np.sqrt((1 - u @ u * alpha) ** 2 + 4 / MU * alpha * (u @ du) ** 2)
    if number == 2:
        delta = np.arcsin(e if (u @ du) * (R @ out) < 0 else -e)
        on = excess * q @ (normal * np.cos(delta) + out * np.sin(delta)) > 0
    else:
        delta = np.arctan2(q @ out, q @ normal) + np.pi * (excess < 0)
        on = number == 4 or (u @ du) * (R @ out) * np.sin(delta) < 0
    across = normal * np.cos(delta) + out * np.sin(delta)
    return on * (along * np.sin(beta) + across * np.cos(beta))


@pytest.mark.parametrize("number", [2, 3, 4])
def test_the_propositions_are_the_papers(number):
    settings = {"law.kind": f"proposition-{number}", "law.hold_s": 60, "target.a_km": 20000}
    design = govern.load_study("ks-transfer", settings).design
    loop, coasts = design.loop, 0
    memory = loop.equations.fresh_memory(loop.point(x=design.x0, r=[20000]))
    for state in STATES:
        thrust = loop.evaluate(lambda s: s.u, x=np.append(state, 300), r=[20000], z=memory)
        expected = as_printed(number, state, 6700, 20000)
        np.testing.assert_allclose(flat(hill_axes(state) @ thrust), expected, atol=1e-10)
        coasts += not expected.any()
    assert (0 < coasts < len(STATES)) == (number < 4)
