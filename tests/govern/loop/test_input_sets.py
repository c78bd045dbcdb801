import casadi as ca
import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize, nnls
from support.loops import scalar

import govern
from govern import Ball, Box, Polytope

U = ca.SX.sym("u", 3)
OCTAHEDRON = np.array([[a, b, c] for a in (1, -1) for b in (1, -1) for c in (1, -1)], dtype=float)


@pytest.mark.parametrize("seed", range(4))
def test_the_polytope_projection_meets_the_optimality_conditions(seed):
    random = np.random.default_rng(seed)
    A = OCTAHEDRON if seed == 0 else np.vstack([OCTAHEDRON, random.normal(size=(3, 3))])
    b = np.ones(8) if seed == 0 else random.uniform(0.5, 2, len(A))
    project = ca.Function("project", [U], [Polytope(A, b).scaled(1e-3).project(U)])
    for u in random.normal(size=(200, 3)) * 10 ** random.uniform(-4, 3, (200, 1)):
        v = project(u).full().ravel()
        slack = 1e-3 * b - A @ v
        assert slack.min() >= -1e-17
        active = np.vstack([A[slack < 1e-9], np.zeros(3)])
        assert nnls(active.T, u - v)[1] <= 1e-8 * np.linalg.norm(u)  # u - v is in the normal cone


def test_the_ball_and_the_box_project_and_have_a_slope_at_zero():
    both = ca.vertcat(Ball(5).project(U), Box(ca.DM([1, 2, 3])).project(U))
    f = ca.Function("f", [U], [both, ca.jacobian(both, U)])
    np.testing.assert_allclose(f([6, -8, 0])[0].full().ravel(), [3, -4, 0, 1, -2, 0])
    np.testing.assert_array_equal(f([0, 0, 0])[1].full(), np.vstack([np.eye(3)] * 2))


@pytest.mark.parametrize(
    ("normals", "offsets", "cause"),
    [
        (np.eye(3), [1, 1, 1], "not bounded"),
        (OCTAHEDRON, [0] * 8, "above 0"),
        (OCTAHEDRON, [1], "one offset"),
    ],
)
def test_a_bad_polytope_is_refused(normals, offsets, cause):
    with pytest.raises(govern.InputError, match=cause):
        Polytope(normals, offsets)


def test_the_box_minimiser_matches_a_qp_solver_when_ill_conditioned():
    H, b, limits = ca.SX.sym("H", 3, 3), ca.SX.sym("b", 3), np.array([1.0, 0.5, 2.0])
    minimise = ca.Function("minimise", [H, b], [Box(ca.DM(limits)).minimise(H, b)])
    random = np.random.default_rng(1)
    for _ in range(200):
        root = np.vstack([np.eye(3), random.normal(size=(2, 3)) * 10 ** random.uniform(0, 4)])
        goal = root @ random.normal(size=3) * 10 ** random.uniform(-1, 1)
        exact = lsq_linear(root, goal, (-limits, limits), method="bvls", tol=1e-15).x
        np.testing.assert_allclose(
            minimise(root.T @ root, -root.T @ goal).full().ravel(), exact, atol=1e-6
        )


@pytest.mark.parametrize("inputs", [Ball(1.0), Box(ca.DM([1, 1, 1]))])
def test_the_one_step_input_minimises_the_cost_with_its_barriers(inputs):
    random = np.random.default_rng(2)
    for _ in range(15):
        G, slopes = random.normal(size=(5, 3)), random.normal(size=(2, 5))
        error, arguments = random.normal(size=5) * 2, random.normal(size=2) / 3
        weights, hold = 10 ** random.uniform(0, 2, 2), 0.3

        def cost(
            u, G=G, error=error, weights=weights, arguments=arguments, slopes=slopes, hold=hold
        ):
            move = hold * G @ u
            depth = np.minimum(0, arguments + slopes @ move)
            return (np.sum((error + move) ** 2) + weights @ depth**2 + hold * u @ u) / 2

        given = [ca.SX(ca.DM(v)) for v in (hold, G, np.eye(5), error, weights, arguments, slopes)]
        u = ca.Function("u", [], [govern.one_step_input(inputs, *given)])()["o0"].full().ravel()
        ball = [{"type": "ineq", "fun": lambda u: 1 - u @ u}] if isinstance(inputs, Ball) else []
        best = minimize(
            cost, np.zeros(3), bounds=[(-1, 1)] * 3, constraints=ball, method="SLSQP", tol=1e-12
        )
        assert float(inputs.margin(ca.DM(u))) >= -1e-15
        assert cost(u) <= best.fun * (1 + 1e-6)


def test_the_guard_halves_and_then_gives_up():
    # Under y' = u for 1 s from y = -1, y^2 does not rise while u is from 0 to 2.
    loop = scalar(lambda s: s.push, lambda s: s.goal, hold=1.0, guard=lambda s: s.y**2)
    asked = (1.5, 3, 7, 500, 600, -1)
    assert [loop.evaluate(lambda s: s.u, x=-1, r=u)[0] for u in asked] == [
        1.5,
        1.5,
        1.75,
        500 / 256,
        0,
        0,
    ]
    assert govern.Predictor(loop, govern.Solver())([-1], [7], 1.0).x == pytest.approx(0.75)
