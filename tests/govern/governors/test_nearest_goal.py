"""The bounded search for the nearest admissible reference, against SciPy and closed forms."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize

import govern

FLOOR = 1e-3


def lags(size, margins, parameters):
    return govern.ClosedLoop(
        govern.Plant(
            govern.Signals(y=("m", size)),
            govern.Signals(push=("m", size)),
            step=lambda s: (s.y + s.push) / 2,
            period=1.0,
        ),
        govern.Law(govern.Signals(goal=("m", size)), lambda s: s.goal),
        [govern.Constraint("region", margins, "m")],
        parameters=parameters,
        equilibrium=lambda s: s.goal,
    )


def resting_place(loop, start, target):
    governor = govern.ReferenceGovernor(horizon=20, steady_margin=FLOOR)
    design = govern.Design(loop, start=start, target=target, duration=60, governor=governor)
    controller, y = govern.Controller(design), np.array(start, dtype=float)
    for t in range(60):
        y = (y + controller.step(t, y)) / 2
    assert controller.status == "blocked"
    return y


@pytest.mark.parametrize("seed", range(8))
def test_it_is_the_projection_on_a_polytope(seed):
    random = np.random.default_rng(seed)
    normals, offsets = random.normal(size=(12, 4)), random.uniform(0.2, 2, 12)
    target = 10 * random.normal(size=4)
    loop = lags(4, lambda s: s.b - s.A @ s.y, {"A": normals, "b": offsets})
    inside = {
        "type": "ineq",
        "fun": lambda r: offsets - normals @ r - FLOOR,
        "jac": lambda r: -normals,
    }
    best = minimize(
        lambda r: np.sum((r - target) ** 2) / 2,
        np.zeros(4),
        jac=lambda r: r - target,
        constraints=inside,
        options={"ftol": 1e-12},
    )
    np.testing.assert_allclose(resting_place(loop, np.zeros(4), target), best.x, atol=1e-4)


@pytest.mark.parametrize(
    ("side", "start", "target"),
    [(1, [-0.5, 0.7], [3, 4]), (1, [0, -0.9], [-200, 1]), (-1, [3, 3], [0.1, 0.5])],
)
def test_it_is_on_the_radius_of_a_disc_from_inside_or_outside(side, start, target):
    loop = lags(2, lambda s: s.side * (1 - ca.norm_2(s.y)), {"side": side})
    nearest = (1 - side * FLOOR) * np.array(target) / np.linalg.norm(target)
    np.testing.assert_allclose(resting_place(loop, start, target), nearest, atol=2e-3)
