import casadi as ca
import numpy as np
import pytest
from support.loops import oscillator

from govern import LevelSolver, quadratic_level


def energy(s):
    return 1 - ca.cos(s.position - s.goal) + s.speed**2 / 2 + (s.position - s.goal) ** 2 / 100


@pytest.mark.parametrize("method", ["nlp", "bisection"])
def test_a_level_is_exact_and_on_the_safe_side(method):
    margins = lambda s: [1 - s.position, 3 - ca.fabs(s.speed)]  # noqa: E731
    solver = LevelSolver(oscillator(), energy, margins, lambda s: [s.goal, 0], method=method)
    exact = 1 - np.cos(0.8) + 0.8**2 / 100
    assert exact * (1 - 1e-7) <= solver([0.2]) <= exact
    assert solver([1.5]) == 0


@pytest.mark.parametrize("method", ["nlp", "bisection"])
def test_the_nearer_of_two_obstacles_decides(method):
    def clear(s):  # of discs at distances 2 - 0.5 and 2.2 - 0.9
        return (ca.sumsqr(s.x - [2, 0]) - 0.25) * (
            ca.sumsqr(s.x - 2.2 * np.array([-0.6, 0.8])) - 0.81
        )

    solver = LevelSolver(
        oscillator(), lambda s: ca.sumsqr(s.x), clear, lambda s: [0, 0], method=method
    )
    assert 1.3**2 * (1 - 1e-7) <= solver([0]) <= 1.3**2


def test_the_closed_form_touches_the_nearest_face():
    random = np.random.default_rng(0)
    root, normals, slack = (
        random.normal(size=(3, 3)),
        random.normal(size=(5, 3)),
        random.uniform(1, 2, 5),
    )
    level = float(quadratic_level(ca.DM(np.linalg.inv(root.T @ root)), slack, normals))
    directions = random.normal(size=(3, 200_000))
    boundary = np.linalg.solve(root, directions / np.linalg.norm(directions, axis=0)) * np.sqrt(
        2 * level
    )
    assert 0 <= (slack[:, None] + normals @ boundary).min() < 1e-3
    assert float(quadratic_level(ca.DM.eye(3), -slack, normals)) == 0
