"""Laws that get only their sensors, against a SciPy plant that gives them nothing else."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from support.delayed_plant import flown
from support.exported import Export

import govern
from govern import Constraint, Output, Signals

HOLD, NOISE, GUST = 0.1, 0.002, 0.02


def cart(sensor="position", reading=lambda s: s.position, **options):
    """A dirty derivative estimates its speed, which is limited. That estimate always lags."""

    def speed(s):
        return 5 * (reading(s) - s.smoothed)

    plant = govern.Plant(
        Signals(position="m", speed="m/s"),
        Signals(force="N"),
        lambda s: [s.speed, s.force + s.gust - 0.2 * s.speed**3],
        parameters={"gust": 0.0},
        sensors=[sensor],
    )
    law = govern.Law(
        Signals(goal="m"),
        lambda s: s.goal - reading(s) - 1.6 * speed(s),
        hold=HOLD,
        memory=Signals(smoothed="m"),
        initial=reading,
        update=lambda s: s.smoothed + HOLD * speed(s),
        estimate=lambda s: [reading(s), speed(s)],
    )
    limits = [
        Constraint("force", lambda s: 1 - ca.fabs(s.force), "N"),
        Constraint("speed", lambda s: 0.5 - ca.fabs(s.speed), "m/s"),
    ]
    given = {"governor": govern.ReferenceGovernor(horizon=6), "start": [0, 0]} | options
    return govern.Design(govern.ClosedLoop(plant, law, limits), target=[4], duration=20, **given)


def attacked(design, seed, start=(0, 0)):
    random, controller, statuses = np.random.default_rng(seed), govern.Controller(design), set()
    signs = np.repeat(random.choice([-1, 1], (2, 201)), random.integers(1, 15), axis=1)

    def command(t, x):
        u = controller.step(t, [x[0] + NOISE * signs[0, round(t / HOLD)]])
        statuses.add(controller.status)
        return u

    def rate(t, x, u):
        return [x[1], u[0] + GUST * signs[1, int(t / HOLD)] - 0.2 * x[1] ** 3]

    return *flown(rate, command, start, [0], HOLD, 0, 20)[1:], statuses


BOUNDS = govern.Uncertainty(
    varying={"gust": (-GUST, GUST)}, sensing={"position": NOISE}, start={"speed": 0.1}
)


def test_the_error_of_an_estimate_that_lags_is_inside_the_tube():
    design = cart(uncertainty=BOUNDS)
    assert govern.simulate(design).effort["guarantee"] == "certificate"
    for seed in range(4):
        x, u, statuses = attacked(design, seed, (0, 0.1 * (-1) ** seed))
        assert 0.4 < x[:, 1].max() <= 0.5 and np.abs(u).max() <= 1 and statuses == {"ok"}
        assert x[-1, 0] == pytest.approx(4, abs=0.05)
    for seed in range(10):
        run = govern.simulate(design.on_plant(seed))
        assert run.ok and not run.metrics["unsafe_updates"]
        assert 0 < abs(run["speed"][0]) <= 0.1


def test_with_no_uncertainty_verify_finds_that_a_lagging_estimate_breaks_a_limit():
    budget = govern.verify.Budget(samples=8, starts=0)
    claims = govern.verify_design(cart(), budget=budget).summary["claims"]
    assert claims["estimate"]["verdict"] == "refuted"
    endless = govern.simulate(cart(governor=govern.ReferenceGovernor()))
    assert endless.ok and endless.effort["guarantee"] == "certificate"


def test_a_start_beyond_its_bounds_raises_the_alarm():
    assert "infeasible" in attacked(cart(uncertainty=BOUNDS), 0, (0, -0.4))[2]


def test_a_sensor_may_be_any_formula_of_the_state():
    volts = Output("volts", lambda s: 2 * s.position + 1, "V")
    plain, scaled = cart(), cart(volts, lambda s: (s.volts - 1) / 2)
    run = govern.simulate(replace(scaled, output_step=HOLD))
    np.testing.assert_allclose(run.x[-1], govern.simulate(plain).x[-1], atol=1e-6)
    controller = govern.Controller(scaled)
    for t, x, u in zip(run.t[:30], run.x, run.u, strict=False):
        assert controller.step(t, {"volts": 2 * x[0] + 1}) == pytest.approx(u, abs=1e-9)
    with pytest.raises(govern.ModelError, match="has 2 values, but needs 1: volts"):
        controller.step(3, [0, 0])


def test_a_continuous_observer_is_integrated_by_a_controller():
    loop = cart().loop
    law = replace(loop.law, hold=None, update=None, rate=lambda s: 5 * (s.position - s.smoothed))
    design = replace(cart(governor=None), loop=replace(loop, law=law), duration=2, output_step=0.01)
    run, controller = govern.simulate(design), govern.Controller(design)
    commands = [controller.step(t, x[:1]) for t, x in zip(run.t, run.x, strict=True)]
    np.testing.assert_allclose(commands, run.u, atol=1e-3)


def test_mistakes_about_sensors_are_refused_by_name():
    loop = cart().loop
    with pytest.raises(govern.ModelError, match=r"sensor postion is no state.*position"):
        cart("postion")
    with pytest.raises(govern.ModelError, match="command reads speed, which no sensor measures"):
        replace(loop, law=replace(loop.law, command=lambda s: s.goal - s.x[1]))
    with pytest.raises(govern.ModelError, match="Give the sensors as a list"):
        replace(loop.plant, sensors=Signals(position="m"))
    with pytest.raises(govern.ModelError, match="the law needs an estimate"):
        replace(loop, law=replace(loop.law, estimate=None))
    with pytest.raises(govern.ModelError, match="estimate gives 1 values, but needs 2"):
        replace(loop, law=replace(loop.law, estimate=lambda s: s.position))
    with pytest.raises(govern.ModelError, match="sensing error of speed names no sensor"):
        cart(uncertainty=govern.Uncertainty(sensing={"speed": 0.1}))


@pytest.mark.slow
def test_the_c_and_the_fmu_take_only_the_sensors(tmp_path):
    export = Export(cart(uncertainty=BOUNDS), (), tmp_path)
    export.check_programs()
    export.check_from_cpp()
    header = (export.folder / "include" / "loop_controller.h").read_text()
    assert "speed" not in header.split("} loop_state;")[0].rsplit("typedef struct", 1)[1]
    govern.export_fmu(cart(), out=tmp_path / "unit")


def test_a_soft_limit_that_starts_broken_is_not_blamed_on_the_estimate():
    loop = cart().loop
    wall = Constraint("wall", lambda s: s.position - 0.5, "m", soft=True)
    design = replace(cart(), loop=replace(loop, constraints=[loop.constraints[0], wall]))
    claims = govern.verify_design(design, budget=govern.verify.Budget(samples=8, starts=0))
    assert claims.summary["claims"]["run_constraints"]["verdict"] == "refuted"
    assert claims.summary["claims"]["estimate"]["limit"] == "force"
