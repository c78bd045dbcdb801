"""Governors under `Design(uncertainty=...)`, flown on plants that share no code with govern."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm
from support.exported import OK, Controller
from support.real_plants import ADDED_BOUNDS, CART_BOUNDS, cart, fly_cart

import govern

GOVERNORS = {
    "reference": govern.ReferenceGovernor(horizon=5, period=0.1),
    "command": govern.CommandGovernor(horizon=5, period=0.1),
    "linear": govern.LinearGovernor(period=0.1),
    "explicit": govern.ExplicitGovernor(period=0.1),
}


def commands_of(design):
    controller = govern.Controller(design)

    def command(t, x):
        force = controller.step(t, x)
        return force if design.loop.sampled else controller.reference

    return command


@pytest.mark.slow
def test_the_cart_keeps_its_limits_on_plants_where_the_nominal_design_does_not(check_export):
    export, nominal = check_export(cart(uncertainty=CART_BOUNDS)), cart()
    for seed in range(40):
        flight = Controller(export)
        assert flight.init(0, [0, 0]) == OK
        force, speed, end = fly_cart(flight.fly, seed)
        assert force <= 1 and speed <= 0.8 and abs(end - 5) < 0.05
    assert max(fly_cart(commands_of(nominal), seed)[1] for seed in range(5)) > 0.8


@pytest.mark.slow
def test_allowing_for_the_bounds_costs_the_cart_little_time():
    robust, nominal = (govern.simulate(cart(uncertainty=u)) for u in (CART_BOUNDS, None))
    assert robust.ok
    assert 1 < robust.metrics["arrival_time_s"] / nominal.metrics["arrival_time_s"] <= 1.4


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sampled", "continuous", "discrete"])
@pytest.mark.parametrize("name", GOVERNORS)
@pytest.mark.parametrize("bounds", [ADDED_BOUNDS, CART_BOUNDS], ids=["added", "mass"])
def test_each_governor_keeps_the_limits_on_each_kind_of_loop(name, kind, bounds):
    design = cart(kind, drag=0, governor=GOVERNORS[name], uncertainty=bounds, target=[2])
    masses = bounds.constant.get("mass", (1, 1))
    for seed in range(3):
        force, speed, end = fly_cart(commands_of(design), seed, kind, 0, masses, duration=6)
        assert force <= 1 and speed <= 0.8 and end > 0.5


def random_loop(seed, period):
    """x' or x+ = A x + B r + E w with |w| <= 1, and the limit |C x| <= 1. At rest C x = r."""
    random = np.random.default_rng(seed)
    rate, damping = random.uniform(1, 2), random.uniform(0.15, 0.6)
    modes = np.diag([-damping * rate, -damping * rate, -random.uniform(1, 3)])
    modes[0, 1], modes[1, 0] = rate, -rate
    turn = np.linalg.qr(random.normal(size=(3, 3)))[0]
    A = turn @ modes @ turn.T
    B, C, E = random.normal(size=3), random.normal(size=3), 0.02 * random.normal(size=(3, 2))
    A = expm(period * A) if period else A
    B /= C @ np.linalg.solve(np.eye(3) - A if period else -A, B)
    E *= period or 1

    def motion(s):
        return s.A @ s.x + s.B * s.u + s.E @ s.w

    signals = govern.Signals(x=("", 3)), govern.Signals(u="")
    plant = govern.Plant(
        *signals, **{"step": motion, "period": period} if period else {"rate": motion}
    )
    loop = govern.ClosedLoop(
        plant,
        govern.Law(govern.Signals(r=""), lambda s: s.r),
        [govern.Constraint("y", lambda s: 1 - ca.fabs(ca.dot(s.C, s.x)))],
        parameters={"A": A, "B": B, "C": C, "E": E, "w": np.zeros(2)},
    )
    return loop, A, B, C, E


@pytest.mark.slow
@pytest.mark.parametrize("period", [0.25, None])
@pytest.mark.parametrize("seed", range(6))
def test_the_first_step_on_a_linear_loop_is_the_largest_that_support_functions_allow(seed, period):
    loop, A, B, C, E = random_loop(seed, period)
    tick = period or 1e-3
    step, impulse = (A if period else expm(tick * A)), [C]
    for _ in range(round(80 / tick)):
        impulse.append(impulse[-1] @ step)

    def summed(values):  # exactly for a discrete loop, and by trapezoids for a continuous one
        return np.cumsum(values if period else tick * (values[1:] + values[:-1]) / 2)

    response, support = summed(impulse @ B), summed(np.abs(impulse @ E).sum(axis=1))
    largest = np.min((1 - support) / np.abs(response))

    design = govern.Design(
        loop,
        start=np.zeros(3),
        target=[5],
        duration=0.5,
        governor=govern.LinearGovernor(period=0.25, start=[0], steady_margin=1e-4),
        uncertainty=govern.Uncertainty(varying={"w": (-1, 1)}),
    )
    first = govern.simulate(design).decisions["reference"][0, 0]
    assert largest * (1 - (2e-4 if period else 2e-3)) <= first <= largest, (first, largest)


@pytest.mark.slow
def test_bounds_that_leave_no_reference_name_the_limit_that_they_use_up():
    run = govern.simulate(cart(uncertainty=replace(CART_BOUNDS, varying={"gust": (-1, 1)})))
    assert run.status == "infeasible" and "use up the margin of force" in run.message


@pytest.mark.slow
@pytest.mark.parametrize(("enforce", "advice"), [(True, "bounds are wrong"), (False, "enforce")])
def test_a_design_with_bounds_is_not_advised_to_get_some(enforce, advice):
    design = cart(uncertainty=replace(CART_BOUNDS, enforce=enforce))
    storm = govern.Truth(design.loop.plant, [0, 0], actual={"gust": lambda s: 3 * (s.t > 1)})
    warnings = govern.run(replace(design, truth=storm)).summary["warnings"]
    (warning,) = (text for text in warnings if " updates " in text)
    assert advice in warning and "give the design" not in warning


def test_bounds_that_are_not_enforced_change_no_run():
    ignored = replace(CART_BOUNDS, enforce=False)
    runs = [govern.simulate(cart(uncertainty=bounds)) for bounds in (None, ignored)]
    np.testing.assert_array_equal(runs[0].values, runs[1].values)


def test_the_law_sees_the_nominal_value_and_the_plant_the_true_one():
    design = cart(drag=0, governor=None, uncertainty=CART_BOUNDS, target=[0])
    law = replace(design.loop.law, command=lambda s: -4 * s.position - 3 * s.speed - s.gust)
    design = replace(design, loop=replace(design.loop, law=law))
    run = govern.simulate(design.on_plant({"gust": 0.1}))
    assert run["position"][-1] == pytest.approx(0.1 / 4)


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        ({"constant": {"mas": (1, 2)}}, "mass"),
        ({"constant": {"mass": (2, 1)}}, "wrong order"),
        ({"constant": {"mass": 2}}, "pair"),
        ({"varying": {"gust": (0, np.nan)}}, "finite"),
        ({"sensing": {"place": 1}}, "names no state"),
        ({"sensing": {"position": -1}}, "at least 0"),
    ],
)
def test_bad_bounds_are_refused(bounds, words):
    with pytest.raises(govern.InputError, match=words):
        cart(uncertainty=govern.Uncertainty(**bounds))
