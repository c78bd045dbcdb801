"""Flights with no Python at their updates, many cases in one call, and work that is done once."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from support.loops import mass, move
from support.real_plants import CART_BOUNDS, cart

import govern
from govern.runtime.updates import ProgramUpdates
from govern.simulation.batch_results import Summaries
from govern.simulation.driver import Driver

WALL = govern.Constraint("wall", lambda s: 3 - 0.2 * ca.fmax(s.t - 15, 0) - s.position, "m")
slow = pytest.mark.slow
DESIGNS = {
    "reference": lambda: cart(),
    "new targets": lambda: cart(target_changes=[(2.03, [-1]), (9, [2])], stop_on_arrival=True),
    "beyond a limit": lambda: move(govern.ReferenceGovernor(horizon=5, period=0.3), target=[9]),
    "linear": lambda: move(govern.LinearGovernor()),
    "moving target": lambda: cart(target=lambda s: 2 * ca.sin(s.t), arrival=None),
    "moving past a limit": lambda: move(
        govern.LinearGovernor(period=0.3), target=lambda s: s.t / 4
    ),
    "no governor": lambda: cart(target=[[0, 0], [9, 1]], governor=None),
    "measured": lambda: cart(measured={"max_speed": [[0, 0.8], [3, 0.8], [3.1, 0.3]]}),
    "resets": lambda: cart(faults=govern.Faults(resets=[2], lost_samples=[3, 3.1])),
    "delay": lambda: cart(faults=govern.Faults(delay=3), target_changes=[(2.1, [-1])]),
    "closing wall": lambda: cart(limits=[WALL], target=[2.5], duration=30),
    "explicit": lambda: move(govern.ExplicitGovernor()),
    "continuous": lambda: cart("continuous"),
    "drone": lambda: govern.load_study("drone", {"duration_s": 15}).design,
    "formation": lambda: govern.load_study("formation").design,
}
SLOW = ("closing wall", "explicit", "continuous", "drone", "formation")


def assert_same(a, b):
    np.testing.assert_array_equal(a.values, b.values)
    np.testing.assert_equal(dict(a.decisions), dict(b.decisions))
    assert (a.status, a.message, a.metrics, a.constraints) == (
        b.status,
        b.message,
        b.metrics,
        b.constraints,
    )


@pytest.mark.parametrize("name", [pytest.param(n, marks=[slow] * (n in SLOW)) for n in DESIGNS])
def test_the_compiled_flight_equals_one_with_python_at_each_update(name, monkeypatch):
    design, calls, begin = DESIGNS[name](), [], ProgramUpdates.begin
    monkeypatch.setattr(ProgramUpdates, "begin", lambda *a: calls.append(0) or begin(*a))
    compiled, few = govern.simulate(design), len(calls)
    monkeypatch.setattr(Driver, "of", lambda *arguments: None)
    assert_same(compiled, govern.simulate(design))
    assert few < 0.2 * (len(calls) - few) or not design.governor


def with_parameters(design, **values):
    return replace(design, loop=replace(design.loop, parameters=design.loop.parameters | values))


@pytest.mark.parametrize(
    "governor", [govern.ReferenceGovernor(horizon=5), govern.LinearGovernor(), None]
)
def test_each_case_of_a_batch_gives_the_numbers_that_it_gives_alone(governor):
    design, random = cart(drag=0, governor=governor), np.random.default_rng(1)
    starts, targets = random.uniform(-0.2, 0.2, (6, 2)), random.uniform(-4, 4, 6)
    speeds = np.tile([0.5, 0.9], 3)
    given = {"starts": starts, "targets": targets, "parameters": {"max_speed": speeds}}
    kept = govern.simulate_many(design, **given, keep=True, workers=3)
    brief = govern.simulate_many(design, **given, workers=1)
    assert brief.trajectories is None and len(brief) == 6
    for k, run in enumerate(kept.trajectories):
        own = replace(
            with_parameters(design, max_speed=speeds[k]), start=starts[k], target=[targets[k]]
        )
        assert_same(run, alone := govern.simulate(own))
        assert_summarised(brief, k, alone)


def assert_summarised(batch, k, run):
    assert (batch.status[k], batch.ok[k]) == (run.status, run.ok)
    assert {n: m[k] for n, m in batch.margins.items()} == {
        n: m.worst_margin for n, m in run.constraints.items()
    }
    metrics = {name: np.nan if value is None else value for name, value in run.metrics.items()}
    np.testing.assert_equal({name: column[k] for name, column in batch.metrics.items()}, metrics)
    np.testing.assert_array_equal(batch.final_state[k], run.x[-1])


@pytest.mark.parametrize(
    ("study", "settings", "parameter"),
    [
        ("pendulum", {}, "inertia"),
        ("pendulum", {"governed": False, "max_speed_rad_s": 9, "max_torque_n_m": 99}, "weight"),
        ("double-integrator", {}, None),
        pytest.param("double-integrator", {"governor": "explicit"}, None, marks=slow),
        pytest.param("slew", {}, "inertia", marks=slow),
    ],
)
@pytest.mark.parametrize("stop_on_arrival", [False, True])
def test_cases_flown_in_bulk_equal_those_flown_alone(
    study, settings, parameter, stop_on_arrival, monkeypatch
):
    design = replace(govern.load_study(study, settings).design, stop_on_arrival=stop_on_arrival)
    random, target = np.random.default_rng(2), design.targets[0][1]
    given = {
        "starts": random.uniform(-0.005, 0.005, (5, design.x0.size)),
        "targets": target * random.uniform(0.3, 1, (5, target.size)),
    }
    if parameter:
        nominal = design.loop.all_parameters[parameter].value
        given["parameters"] = {parameter: np.multiply.outer(random.uniform(0.9, 1.1, 5), nominal)}
    runs = govern.simulate_many(design, **given, keep=True).trajectories
    monkeypatch.delattr(govern.simulation.batch, "simulate")  # so none is left for it
    batch = govern.simulate_many(design, **given)
    for k, run in enumerate(runs):
        assert_summarised(batch, k, run)


def test_a_batch_on_drawn_plants_equals_each_plant_alone():
    design = cart(uncertainty=replace(CART_BOUNDS, enforce=False))
    starts = [[0, 0], [1, 0], [2, 0.1]]
    batch = govern.simulate_many(design, plants=[5, 6, 7], starts=starts, keep=True)
    for seed, start, run in zip([5, 6, 7], starts, batch.trajectories, strict=True):
        assert_same(run, govern.simulate(replace(design, start=start).on_plant(seed)))
    assert batch.violated.any()


def test_a_case_that_cannot_fly_is_reported_and_the_rest_are_flown():
    design, told = move(govern.ReferenceGovernor(horizon=5, period=0.3)), []
    batch = govern.simulate_many(
        design,
        starts=[[0, 0], [0, 2], [0, 0]],
        parameters={"c": [2.8, 2.8, -1]},
        progress=told.append,
    )
    assert batch.status.tolist() == ["arrived", "infeasible", "invalid"] and told[-1] == 1
    assert "speed" in batch.messages[1] and "not stable" in batch.messages[2]
    assert np.isnan(batch.margins["force"]).tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({}, "Nothing to vary"),
        ({"starts": [0, 0]}, "row of 2"),
        ({"starts": [[0, 0]], "targets": [1, 2]}, "1 of start, 2 of target"),
        ({"targets": [np.nan]}, "finite"),
        ({"parameters": {"inertai": [1]}}, "inertia"),
        ({"parameters": {"inertia": [1, -1]}}, "above 0"),
        ({"parameters": {"inertia": 1}}, "shape"),
        ({"plants": range(3)}, "no uncertainty"),
        ({"targets": [1], "workers": 0}, "workers"),
    ],
)
def test_a_bad_batch_is_refused(given, words):
    with pytest.raises(govern.InputError, match=words):
        govern.simulate_many(govern.load_study("pendulum").design, **given)


def test_loops_share_their_work_only_if_their_formulas_are_the_same():
    def least_speed_margin(limit):
        loop = mass()
        speed = govern.Constraint("speed", lambda s: limit - ca.fabs(s.speed))
        run = govern.simulate(move(govern.LinearGovernor(), replace(loop, constraints=[speed])))
        return limit - np.abs(run["speed"]).max()

    assert mass().equations.advance is mass(stiffness=9).equations.advance
    assert all(0 <= least_speed_margin(limit) < 0.01 for limit in (0.8, 0.3))


def test_a_formula_that_assigns_to_its_argument_spoils_no_other_loop():
    def meddling(s):
        s.x[0] = 7
        return s.x

    assert mass().evaluate(meddling, x=[1, 2]).tolist() == [7, 2]
    assert mass().evaluate(lambda s: s.x, x=[1, 2]).tolist() == [1, 2]


def test_a_set_is_worked_out_again_only_for_a_parameter_that_it_depends_on():
    def model_of(**values):
        loop = with_parameters(cart(drag=0), **{"unused": 1.0} | values).loop
        return govern.LinearGovernor().pilot(loop, govern.Solver()).routine.recipe.tests[0].model

    assert model_of() is model_of(unused=2.0)
    assert model_of() is not model_of(max_speed=0.5)


@pytest.mark.parametrize("keep", [False, True])
def test_ctrl_c_abandons_the_cases_in_flight(keep, monkeypatch):
    design = cart(duration=9e6, governor=None, arrival=None)  # 90 million samples
    finished, pressed = [], []
    for name in ("add", "add_flown"):
        monkeypatch.setattr(Summaries, name, lambda *case: finished.append(case))

    def press(fraction):
        pressed.append(fraction)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        govern.simulate_many(design, starts=[[0, 0]] * 8, keep=keep, workers=2, progress=press)
    assert pressed == [0] and not finished
