"""The parameter governor on carts, against plain simulation of every vector."""

from dataclasses import replace
from functools import cache
from itertools import combinations, product

import casadi as ca
import numpy as np
import pytest

import govern
from govern import Fleet, Grid, Outcome, ParameterGovernor, Situation, Status
from govern.governors.parameter import search as parameter_search

HORIZON, GRID = 12, Grid(-1.5, 0.5, 7)
PLACES = -1.5 + 0.5 * np.arange(7)


def cart(force=1.5, gap=0.4):
    """A cart on its own lane, with a softening spring, so that nothing is affine in its place."""
    return govern.ClosedLoop(
        govern.Plant(
            govern.Signals(position="m", speed="m/s"),
            govern.Signals(push="m/s"),
            step=lambda s: [s.position + 0.5 * s.speed, s.speed + s.push],
            period=0.5,
        ),
        govern.Law(
            govern.Signals(place="m"),
            lambda s: -s.stiffness * ca.atan(s.position - s.place) - 0.7 * s.speed,
        ),
        [govern.Constraint("push", lambda s: [s.most - s.push, s.most + s.push], "m/s")],
        parameters={"stiffness": 0.5, "most": force, "gap": gap},
    )


APART = govern.Constraint("apart", lambda s: ca.fabs(s.position - s.other[0]) - s.gap, "m")


def stiffnesses(count):
    return np.linspace(0.3, 0.6, count)


@cache
def carts(count, force=0.6, gap=0.4):
    return Fleet(
        cart(force, gap), count, own={"stiffness": stiffnesses(count)}, pairs=[APART], name="cart"
    )


def governor(fleet, **options):
    options = {"grids": [GRID], "horizon": HORIZON} | options
    return ParameterGovernor(
        fleet=fleet, cost=lambda s: 0.02 * s.push**2 + 0.01 * s.speed**2, **options
    )


def costs(x, target, vectors, force=0.6, gap=0.4, floors=0.0):
    """J of each row of vectors, or infinity."""
    position, speed = (np.broadcast_to(v, vectors.shape) for v in x.T)
    J = np.abs(vectors - target).sum(axis=1)
    for floor in np.broadcast_to(floors, HORIZON + 1):
        push = -stiffnesses(len(x)) * np.arctan(position - vectors) - 0.7 * speed
        J = J + np.sum(0.02 * push**2 + 0.01 * speed**2, axis=1)
        J[np.abs(push).max(axis=1) > force] = np.inf
        for i, j in combinations(range(len(x)), 2):
            J[np.abs(position[:, i] - position[:, j]) < gap + floor] = np.inf
        position, speed = position + 0.5 * speed, speed + push
    return J


def case(seed, count):
    random = np.random.default_rng(seed)
    x = np.column_stack([np.linspace(-2, 2, count), np.zeros(count)])
    return x + random.uniform(-0.35, 0.35, x.shape), random.choice(PLACES, count)


def situation(x, target, r=None, step=0):
    return Situation(0.5 * step, x.ravel(), np.empty(0), target if r is None else r, target)


def pilot(fleet, **options):
    return governor(fleet, **options).pilot(fleet.loop, govern.Solver())


@pytest.mark.parametrize("nodes", [parameter_search.NODES, 0], ids=["branching", "milp"])
@pytest.mark.parametrize("count", [2, 4])
def test_the_optimum_is_that_of_brute_force(count, nodes, monkeypatch):
    monkeypatch.setattr(parameter_search, "NODES", nodes)
    floors = np.linspace(0, 0.15, HORIZON + 1)
    search = pilot(carts(count), start="optimal", tightening={"apart": floors})
    vectors, feasible = np.array(list(product(PLACES, repeat=count))), []
    for seed in range(25):
        x, target = case(seed, count)
        J, found = costs(x, target, vectors, floors=floors), search.init(situation(x, target))
        feasible.append(np.isfinite(J.min()))
        if feasible[-1]:
            np.testing.assert_array_equal(found.reference, vectors[J.argmin()])
            assert found.record["cost"] == pytest.approx(J.min(), rel=1e-12)
            assert found.record["gap"] == 0
        else:
            assert found.outcome == Outcome.INFEASIBLE
    assert sum(feasible) >= 15


def test_the_first_feasible_vector_has_the_first_member_outermost():
    search, vectors = pilot(carts(4)), np.array(list(product(PLACES, repeat=4)))
    for seed in range(10):
        x, target = case(seed, 4)
        first = np.flatnonzero(np.isfinite(costs(x, target, vectors)))[0]
        np.testing.assert_array_equal(search.init(situation(x, target)).reference, vectors[first])


def test_one_member_in_turn_takes_its_cheapest_feasible_neighbour():
    rotating, outcomes = pilot(carts(4)), set()
    memory = rotating.routine.machine().memory
    for step in range(1, 120):
        x, target = case(step, 4)
        r = np.sort(np.random.default_rng(step).choice(PLACES, 4, replace=False))
        tried = r + np.outer([0, -0.5, 0.5], np.eye(4)[(step - 1) % 4])
        tried = tried[np.abs(tried).max(axis=1) <= 1.5]
        J, decision = costs(x, target, tried), rotating.step(situation(x, target, r, step), memory)
        np.testing.assert_array_equal(decision.reference, tried[J.argmin()])
        assert (decision.outcome == Outcome.UNSAFE) == np.isinf(J.min())
        outcomes.add(decision.outcome)
        memory = decision.memory
    assert outcomes >= {Outcome.HELD, Outcome.MOVED, Outcome.UNSAFE}


@pytest.mark.slow
def test_a_check_covers_every_pair_of_a_large_fleet_and_an_update_the_movers():
    count, places = 21, np.arange(21.0)
    rotating = pilot(carts(count), grids=[Grid(0, 1, count)])
    memory, still = rotating.routine.machine().memory, np.column_stack([places, 0 * places])
    assert rotating.run("check", situation(still, places), memory).outcome == Outcome.HELD
    for i, j in combinations(range(count), 2):
        x = still.copy()
        x[j] = x[i]
        now = situation(x, x[:, 0], step=1)
        assert rotating.run("check", now, memory).outcome == Outcome.INFEASIBLE
        assert rotating.run("update", now, memory, due=j).outcome == Outcome.UNSAFE


@pytest.mark.parametrize("update", ["rotate", "optimal", "nlp"])
def test_every_update_arrives_within_the_limits(update):
    fleet = carts(2, force=0.3)
    design = govern.Design(
        fleet.loop,
        start=[-2, 0, -1, 0],
        target=[0.5, 1.5],
        duration=60,
        arrival=fleet.each(lambda s: 0.01 - ca.fabs(s.position - s.target)),
        governor=governor(fleet, update=update, horizon=25),
    )
    assert govern.simulate(replace(design, governor=None)).violations == ["push"]
    run = govern.simulate(design)
    assert run.ok and run.metrics["unsafe_updates"] == 0
    assert np.all(np.diff(run.decisions["cost"]) <= 1e-9)


def alone(**options):
    loop = cart(force=0.3)
    return govern.Design(
        loop,
        start=[-1.5, 0],
        target=[1.5],
        duration=40,
        arrival=lambda s: 0.01 - ca.fabs(s.position - s.target),
        governor=governor(None, **options),
    )


def test_a_single_loop_needs_no_fleet_and_follows_a_new_target():
    run = govern.simulate(replace(alone(), target_changes=[(15, [-0.5])]))
    assert run.ok and run.r.max() == 1.5 and run.r[-1] == -0.5


@pytest.mark.slow
def test_a_single_loop_exports(check_export):
    assert "most" in check_export(alone()).manifest["parameters"]


def test_a_cyclic_grid_is_crossed_the_short_way():
    dial = govern.ClosedLoop(
        govern.Plant(govern.Signals(q=""), govern.Signals(v=""), step=lambda s: s.q, period=0.5),
        govern.Law(govern.Signals(mark=""), lambda s: 0),
    )
    options = ParameterGovernor(grids=[Grid(0, 1, 10, cyclic=True)], cost=lambda s: 0, horizon=1)
    design = govern.Design(
        dial, start=[0], target=[7], duration=3, arrival=lambda s: 1, governor=options
    )
    assert govern.simulate(design).decisions["reference"].ravel().tolist() == [0, 9, 8, 7, 7, 7]


@pytest.mark.parametrize(
    ("x", "grid", "words"),
    [
        ([[-1, 0], [0, 0], [1, 0], [2, 5]], GRID, "cart 4 keep the limit push; the best misses"),
        ([[-2, 0], [0, 0.3], [0.5, -0.3], [2, 0]], GRID, "cart 2 and 3 keep the limit apart"),
        ([[-0.6, 0], [0, 0], [0.6, 0], [1.2, 0]], Grid(0, 0.6, 2), "cart 2, 3 and 4 all keep"),
    ],
)
def test_an_infeasible_start_names_its_cause(x, grid, words):
    decision = pilot(carts(4), grids=[grid]).init(situation(np.array(x, float), np.zeros(4)))
    assert decision.outcome == Outcome.INFEASIBLE and words in decision.reason


def test_a_search_that_runs_out_of_time_claims_nothing():
    x, target = case(0, 4)
    vectors, hurried = np.array(list(product(PLACES, repeat=4))), {"time_limit": 1e-9}
    decision = pilot(carts(4), **hurried).init(situation(x, target))
    assert decision.outcome == Outcome.INFEASIBLE and "may exist" in decision.reason

    J, updating = costs(x, target, vectors), pilot(carts(4), update="optimal", **hurried)
    poor = np.where(np.isfinite(J), J, 0).argmax()
    decision = updating.step(situation(x, target, vectors[poor], 1), np.empty(0))
    np.testing.assert_array_equal(decision.reference, vectors[poor])
    assert 0 < 1 - J.min() / J[poor] <= decision.record["gap"] < 1


def test_a_state_that_is_not_a_number_never_passes():
    x, target = case(0, 2)
    rotating = pilot(carts(2))
    first = rotating.init(situation(x, target))
    x[1, 1] = np.nan
    decision = rotating.step(situation(x, target, first.reference, 1), first.memory)
    assert decision.outcome == Outcome.UNSAFE
    np.testing.assert_array_equal(decision.reference, first.reference)
    assert rotating.init(situation(x, target)).outcome == Outcome.INFEASIBLE


def test_an_infeasible_start_ends_the_run():
    assert govern.simulate(replace(alone(), start=[0, 9])).status == Status.INFEASIBLE


def test_grid_values_are_the_decimals_that_were_meant():
    assert Grid(0.5, 0.1, 50).values.tolist() == [k / 10 for k in range(5, 55)]


LOPSIDED = govern.Constraint("ahead", lambda s: s.position - s.other[0])
PRIVATE = govern.Constraint("near", lambda s: s.stiffness)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: Fleet(cart(), 2, pairs=[LOPSIDED]), "swapped"),
        (lambda: Fleet(cart(), 2, own={"stiffness": [1, 2]}, pairs=[PRIVATE]), "shared"),
        (lambda: Fleet(cart(), 2, own={"stifness": [1, 2]}), "Did you mean stiffness"),
        (lambda: Fleet(cart(), 2, own={"stiffness": [1]}), "2 rows"),
        (lambda: Fleet(cart(), 10**9), "1 to 200"),
        (lambda: Grid(0, 0, 3), "step"),
        (lambda: governor(None, horizon=10**9), "horizon"),
        (lambda: governor(None, grids=[Grid(0, 1, 10**9)]), "Coarsen"),
        (lambda: govern.simulate(alone(grids=[GRID, GRID])), "one grid for each"),
        (lambda: govern.simulate(alone(tightening={"push": [1]})), "13 amounts"),
        (lambda: govern.simulate(replace(alone(), target=[0.2])), "not on the governor's grid"),
        (lambda: govern.simulate(replace(alone(), governor=governor(carts(2)))), "fleet.loop"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(govern.InputError, match=words):
        mistake()
