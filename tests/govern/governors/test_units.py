"""No default, verdict or arrival time depends on the units in which a plant is written."""

import json
import shutil
import tomllib
from dataclasses import replace
from functools import partial
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from support.rescaled import Units, boiler, mixer

import govern
from govern import Constraint, Signals

GOVERNORS = {
    "reference": govern.ReferenceGovernor(horizon=30, period=1),
    "tracking": govern.ReferenceGovernor(horizon=30, period=1, method="tracking"),
    "by NLP": govern.ReferenceGovernor(horizon=30, period=1, method="nlp"),
    "linear": govern.LinearGovernor(period=1),
    "explicit": govern.ExplicitGovernor(period=1),
    "command": govern.CommandGovernor(period=1),
    "command by NLP": govern.CommandGovernor(horizon=20, period=1),
}
DESIGNS = {
    "boiler": boiler,
    "blocked boiler": partial(boiler, target=12.0),
    "continuous boiler": partial(boiler, hold=None),
    "nonlinear boiler": partial(boiler, drag=0.01),
    "mixer": mixer,
    "blocked mixer": partial(mixer, target=(1.2, 3.0)),
    "blocked mixer with a scale": partial(mixer, target=(1.2, 3.0), scaled=True),
}
QUICK = [("boiler", "reference"), ("boiler", "explicit"), ("blocked mixer", "linear")]
PAIRS = [
    pytest.param(design, name, marks=() if (design, name) in QUICK else pytest.mark.slow)
    for design in DESIGNS
    for name, governor in GOVERNORS.items()
    if "nonlinear" not in design or getattr(governor, "horizon", None)
]


@pytest.mark.parametrize(("design", "governor"), PAIRS)
def test_a_design_in_random_units_gives_the_same_run(design, governor):
    units = [Units.drawn(seed) for seed in range(3)]
    right, *others = (govern.simulate(DESIGNS[design](k, GOVERNORS[governor])) for k in units)
    assert right.status == ("blocked" if "blocked" in design else "arrived")
    # IPOPT stops at a tolerance, and a continuous law's steps depend on a rounded scale.
    accuracy = 1e-4 if "NLP" in governor else 1e-6
    for k, run in zip(units[1:], others, strict=True):
        assert (run.status, run.violations) == (right.status, [])
        assert run.metrics["unsafe_updates"] == 0
        assert run.metrics["arrival_time_s"] == pytest.approx(
            right.metrics["arrival_time_s"], abs=1e-3
        )
        states = np.column_stack([np.interp(right.t, run.t, x) for x in run.x.T])
        np.testing.assert_allclose(states / k.x, right.x, atol=accuracy)


@pytest.mark.slow
@pytest.mark.parametrize(("governor", "drag"), [("linear", 0), ("reference", 0.01)])
def test_so_does_one_under_an_uncertainty(governor, drag):
    def states(k):
        errors = govern.Uncertainty(sensing={"power": 0.01 * k.x[0], "pressure": 0.01 * k.x[1]})
        run = govern.simulate(boiler(k, GOVERNORS[governor], drag=drag, uncertainty=errors))
        assert run.ok
        return run.x / k.x

    np.testing.assert_allclose(states(Units.drawn(1)), states(Units.drawn(0)), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("governor", ["reference", "linear", "explicit", "command"])
@pytest.mark.parametrize("design", ["boiler", "mixer"])
def test_a_design_in_random_units_gets_the_same_verdicts(design, governor):
    def verdicts(seed):
        claims = govern.verify_design(DESIGNS[design](Units.drawn(seed), GOVERNORS[governor]))
        return {name: claim["verdict"] for name, claim in claims.summary["claims"].items()}

    right = verdicts(0)
    assert right and set(right.values()) <= {"tested", "proved"}
    assert verdicts(1) == verdicts(2) == right


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_a_controller_in_random_units_takes_new_parameters_and_targets(seed, check_export):
    k = Units.drawn(seed)
    design = boiler(k, GOVERNORS["reference"], drag=0.01)
    check_export(design)
    controller = govern.Controller(design)
    controller.step(0, design.x0)
    controller.target = 5 * k.r[:1]
    controller.step(0.2, design.x0)
    assert controller.status == "ok"


def stage(wall=3.0, target=9.0, start=0.0, lower=None, governor=None):
    plant = govern.Plant(Signals(p="m"), Signals(v="m/s"), lambda s: s.v)
    law = govern.Law(Signals(goal="m"), lambda s: s.goal - s.p, hold=0.5)
    limits = [Constraint("wall", lambda s: s.wall - s.p)]
    limits += [Constraint("floor", lambda s: s.p - lower)] * (lower is not None)
    return govern.Design(
        govern.ClosedLoop(plant, law, limits, parameters={"wall": wall}),
        start=[start],
        target=[target],
        duration=40,
        governor=governor or govern.ReferenceGovernor(horizon=5),
    )


@pytest.mark.parametrize(
    ("design", "last"),
    [
        ({}, 2.997),
        ({"wall": 5e-5, "target": 9e-5}, 4.995e-5),
        ({"wall": 3e5, "target": 9e5}, 2.997e5),
        ({"target": 1e9}, 2.997),
        ({"start": -5e4}, 2.997),  # a start that is far off does not push the limit in
        ({"wall": 100.0, "target": 99.99}, 99.99),  # nor is a target beside the limit blocked
        ({"wall": 350.1, "lower": 349.9, "start": 350.0, "target": 350.2}, 350.1 - 3.501e-5),
        ({"lower": 0.0, "start": 1.0, "target": -1.0}, 0.003),  # the wall tells this one's size
        ({"governor": govern.ReferenceGovernor(horizon=5, steady_margin=1e-3)}, 2.999),
    ],
)
def test_the_default_steady_margin_is_a_thousandth_of_the_limit(design, last):
    assert govern.simulate(stage(**design))["goal"][-1] == pytest.approx(last, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize(("lower", "upper"), [(-1, 1), (0, 1e-6), (349.9, 350.1)])
def test_the_default_of_an_admissible_set_leaves_nearly_all_of_a_band(lower, upper):
    safe = govern.admissible_set(govern.linear_loop(([0.5], [1, -0.5]), lower, upper, period=1))
    inside = [safe.contains([y], [y]) for y in lower + (upper - lower) * np.array([0.004, 0.996])]
    assert inside == [True, True] and not safe.contains([upper], [upper])


def test_each_case_of_a_batch_has_the_default_that_it_has_alone():
    walls, speed = [2.1, 3.0, 50.0], Constraint("speed", lambda s: s.wall / 3 - ca.fabs(s.v))

    def design(wall):
        plain = stage(wall, target=2.0)
        limits = [*plain.loop.constraints, speed]
        return replace(
            plain, loop=replace(plain.loop, constraints=limits, equilibrium=lambda s: s.r)
        )

    batch = govern.simulate_many(design(3.0), parameters={"wall": walls}, workers=1)
    for k, wall in enumerate(walls):
        alone = govern.simulate(design(wall))
        assert batch.margins["speed"][k] == alone.constraints["speed"].worst_margin


MODEL = """
import govern
from govern import Signals

class Scenario(govern.Scenario):
    wall_m: float = 3.0

def build(scenario):
    plant = govern.Plant(Signals(p="m"), Signals(v="m/s"), lambda s: s.v)
    law = govern.Law(Signals(goal="m"), lambda s: s.goal - s.p, hold=0.5)
    wall = govern.Constraint("wall", lambda s: scenario.wall_m - s.p)
    loop = govern.ClosedLoop(plant, law, [wall])
    return govern.Design(loop, start=[0], target=[9], duration=40, governor=govern.LinearGovernor())
"""


def test_a_stored_result_is_repeated_with_the_defaults_that_it_was_made_with(tmp_path):
    def last(scenario, out=None):
        return govern.run(scenario, out=out, report=False).trajectory["goal"][-1]

    (tmp_path / "model.py").write_text(MODEL)
    assert last(tmp_path / "model.py", tmp_path / "new") == pytest.approx(2.997)
    assert last(tmp_path / "new" / "scenario.toml") == pytest.approx(2.997)
    old = Path(shutil.copytree(tmp_path / "new", tmp_path / "old")) / "scenario.toml"
    old.write_text(old.read_text().replace("defaults_revision = 2\n", ""))
    assert last(old, tmp_path / "again") == pytest.approx(2.999)
    assert last(tmp_path / "again" / "scenario.toml") == pytest.approx(2.999)


def test_an_unfinished_sweep_of_a_release_goes_on_with_its_defaults(tmp_path):
    release = Path(__file__).parents[2] / "releases" / "2"
    out = Path(shutil.copytree(release / "sweep", tmp_path / "sweep"))
    govern.sweep(release / "lag.py", grid=["level_m=1:4:1"], out=out, report=False, workers=1)
    assert tomllib.loads((out / "scenario.toml").read_text())["defaults_revision"] == 1
    assert json.loads((out / "summary.json").read_text())["resumed"] == 2
