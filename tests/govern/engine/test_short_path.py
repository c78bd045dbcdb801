"""The short path must give what the stepper alone gives, whatever happens in a hold."""

from collections import Counter

import casadi as ca
import numpy as np
import pytest

import govern
from govern import Boundary, ClosedLoop, Constraint, Ending, Law, Plant, Signals, Solver
from govern.engine import short_path
from govern.engine.code import Code
from govern.engine.machine import Machine
from govern.engine.prediction_model import PredictionModel
from govern.engine.prediction_program import prediction_settings, write_prediction
from govern.engine.program import Program

HOLD = 0.05


def puck(**options):
    """With a patch of drag, a post that fits between two samples, and an edge to its model."""

    def rate(s):
        drag = ca.if_else(ca.fabs(s.place[0] - 0.5) < 0.01, 3, 0.1)
        return [s.speed, s.push - drag * s.speed]

    plant = Plant(
        Signals(place=("m", 2), speed=("m/s", 2)),
        Signals(push=("N", 2)),
        rate,
        domain=[Boundary("table", lambda s: 2.2 - s.place[1], "It has left the table.")],
        **options,
    )
    law = Law(Signals(goal=("m", 2)), lambda s: 2 * (s.goal - s.place) - s.speed, hold=HOLD)
    limits = [
        Constraint("post", lambda s: ca.sumsqr((s.place - 0.2) / ca.DM([0.002, 0.3])) - 1),
        Constraint("power", lambda s: 4 - ca.dot(s.push, s.speed)),
        Constraint("root", lambda s: ca.sqrt(s.place[0] + 1.5)),
    ]
    return ClosedLoop(plant, law, limits)


def predictor(loop, solver):
    program = Program()
    write_prediction(program, PredictionModel.of(loop, solver, constrained=True))
    return Machine(Code(program), **prediction_settings(loop, solver))


@pytest.mark.parametrize(
    ("substeps", "options", "block"),
    [
        (1, {}, "predict_hold"),
        (3, {}, "predict_step"),
        pytest.param(1, {"input_delay": 1.4 * HOLD}, "predict_step", marks=pytest.mark.slow),
    ],
)
def test_it_predicts_what_the_stepper_alone_does(monkeypatch, substeps, options, block):
    loop, solver = puck(**options), Solver(substeps=substeps)
    short = predictor(loop, solver)
    monkeypatch.setattr(short_path, "_MOST_OPERATIONS", 0)
    general = predictor(loop, solver)
    assert short.code.layout.has_block(block) and not general.code.layout.has_block(block)
    random, endings = np.random.default_rng(0), Counter()
    for _ in range(400):
        given = {
            "x": random.uniform(-1, 1, 4),
            "candidate": random.uniform(-1.5, 2, 2),
            "span": HOLD * random.integers(1, 80),
            "stop_on_violation": random.integers(2),
        }
        for machine in (short, general):
            machine.run("predict", **given)
        endings[Ending(int(short.scalar("ending")))] += 1
        for name in ("ending", "holds", "end_t", "end_x", "lowest"):
            np.testing.assert_allclose(short[name], general[name], rtol=1e-5, atol=1e-5)
    assert min(endings[e] for e in (Ending.COMPLETED, Ending.VIOLATED, Ending.LEFT_DOMAIN)) > 5


def test_a_limit_that_is_broken_only_between_two_samples_is_seen():
    """Under no force a unit speed crosses a wall of 1 mm, half way through the tenth hold."""
    plant = Plant(Signals(place="m"), Signals(speed="m/s"), lambda s: s.speed)
    wall = Constraint("wall", lambda s: ca.fabs(s.place - 9.5 * HOLD) - 5e-4)
    loop = ClosedLoop(plant, govern.Law(Signals(goal="m/s"), lambda s: s.goal, hold=HOLD), [wall])
    machine = predictor(loop, Solver())
    machine.run("predict", candidate=1, span=1, stop_on_violation=1)
    assert machine.scalar("ending") == Ending.VIOLATED
    assert machine.scalar("end_t") == pytest.approx(10 * HOLD)
    assert machine.scalar("steps") == 1 < machine.scalar("all_steps") == 10  # nine were short
