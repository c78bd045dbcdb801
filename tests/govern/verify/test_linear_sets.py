"""The claim `admissible_set`, and the linear programs that decide it."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import linprog
from support.loops import mass, move

import govern
from govern import Constraint, LinearGovernor, Signals
from govern.governors.governor import pilot_for
from govern.governors.sets.step_check import require_true_to_responses
from govern.verify.governors.linear_sets import invariant_set
from govern.verify.governors.polytope import Polytope

HOLD = 0.05


def chain_matrices(masses):
    K = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    K[-1, -1] = 1
    A = np.block([[0 * K, np.eye(masses)], [-(masses**2) * K, -masses * K - np.eye(masses)]])
    return A, masses * np.eye(2 * masses)[:, -1]


def chain(masses, units=1.0):
    A, B = map(ca.DM, chain_matrices(masses))
    units = ca.DM(units * np.ones(2 * masses))
    state = Signals(q=("m", masses), v=("m/s", masses))
    plant = govern.Plant(state, Signals(force="N"), lambda s: units * (A @ (s.x / units) + B * s.u))
    last = masses - 1
    law = govern.Law(
        Signals(goal="m"), lambda s: 1.5 * s.goal - 0.5 * s.q[last] / units[last], hold=HOLD
    )
    limits = [
        Constraint("force", lambda s: 1.3 - ca.fabs(s.force), "N"),
        Constraint("speed", lambda s: 0.3 - ca.fabs(s.v[last] / units[-1]), "m/s"),
    ]
    loop, governor = govern.ClosedLoop(plant, law, limits), LinearGovernor(period=0.25)
    return govern.Design(loop, start=[0] * 2 * masses, target=[1], duration=2, governor=governor)


def exact_set(design):
    return pilot_for(design.governor, design.specification).routine.recipe.tests[0]


def with_rows(exact, normals, offsets):
    safe = replace(exact.found.safe, normals=normals, offsets=offsets)
    return replace(exact, found=replace(exact.found, safe=safe))


@pytest.mark.parametrize("seed", range(20))
def test_the_programs_agree_with_another_solver(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 9))
    normals, offsets = rng.normal(size=(4 * size, size)), rng.uniform(-0.3, 2, 4 * size)
    cost, units = rng.normal(size=size), 10.0 ** rng.integers(-6, 7, size)
    rows = np.column_stack([normals / units, offsets])
    least = Polytope(rows, units, 50 * units).least(np.append(cost / units, 2))
    other = linprog(cost, -normals, offsets, bounds=(-50, 50))
    if other.status == 2:
        assert least == (np.inf, None)
    else:
        assert least.bound == pytest.approx(other.fun + 2, abs=1e-9)
        assert cost @ (least.point[:-1] / units) == pytest.approx(other.fun, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("masses", "spread"), [(10, 0), (10, 5), (20, 0)])
def test_the_set_of_a_long_chain_is_upheld_and_a_wider_one_is_not(masses, spread):
    units = 10.0 ** np.random.default_rng(0).integers(-spread, spread + 1, 2 * masses)
    exact = exact_set(chain(masses, units))
    assert invariant_set(exact).verdict == "tested"

    safe = exact.found.safe
    found = invariant_set(with_rows(exact, safe.normals, 1.001 * safe.offsets))
    *x, goal = found.witness.values()
    assert found.verdict == "refuted" and np.all(safe.normals @ [*x, goal] <= 1.0011 * safe.offsets)
    x = x / units
    start = np.append(x, 1.5 * goal - 0.5 * x[masses - 1])
    held = np.vstack([np.column_stack(chain_matrices(masses)), np.zeros(2 * masses + 1)])
    peaks = np.abs([expm(held * t) @ start for t in np.linspace(0, HOLD, 41)]).max(axis=0)
    margin = {"speed": 0.3 - peaks[-2], "force": 1.3 - peaks[-1]}[found.limit]
    assert margin < 0 and found.worst_margin == pytest.approx(margin, rel=0.01)
    assert np.all(np.abs(x * units) < 1e-3 * safe.reach[:-1])  # not a corner of the whole box


def test_a_set_that_the_loop_leaves_is_refuted_at_the_limit_that_it_then_breaks():
    A, B = np.array([[0.9, 0.3], [-0.3, 0.9]]), np.array([[0.1], [0.3]])
    loop = govern.linear_loop((A, B, [[1, 0]], 0), -1, 1, period=1)
    design = govern.Design(loop, start=[0, 0], target=[0.5], duration=5, governor=LinearGovernor())
    exact = exact_set(design)
    assert invariant_set(exact).verdict == "proved"
    box = np.vstack([np.eye(3), -np.eye(3)])  # inside the limits now, but not for long
    found = invariant_set(with_rows(exact, box, np.full(6, 0.99)))
    assert (found.verdict, found.limit) == ("refuted", "y0")
    x, outputs = np.array([found.witness["x[0]"], found.witness["x[1]"]]), []
    for _ in range(200):
        x = A @ x + B[:, 0] * found.witness["r"]
        outputs.append(abs(x[0]))
    assert found.worst_margin == pytest.approx(1 - max(outputs)) and max(outputs) > 1


def test_a_set_that_holds_no_rest_is_checked_all_the_same():
    exact = exact_set(move(LinearGovernor(), mass()))
    safe, model = exact.found.safe, exact.model
    normals = np.vstack([safe.normals, [0, -1, 0]])  # and a speed of at least 0.1

    def check(wider):
        offsets = np.append(wider * safe.offsets, -0.1)
        require_true_to_responses(model, normals, offsets, safe.reach, safe.steps)

    check(1.0)
    with pytest.raises(govern.ModelError, match="Rounding has spoilt"):
        check(1.5)
