"""Dead time against closed forms, and governors against a plant with a real delay line."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from support.delayed_plant import flown

import govern
from govern import Constraint, Signals

HOLD = 0.5


def lag(delay, rate=lambda s: (2 * s.heat - s.rise) / 4, gain=0.6, limits=(), **options):
    plant = govern.Plant(Signals(rise="K"), Signals(heat="W"), rate, input_delay=delay, **options)
    law = govern.Law(Signals(goal="K"), lambda s: s.goal / 2 + gain * (s.goal - s.rise), hold=HOLD)
    return govern.ClosedLoop(plant, law, limits)


@pytest.mark.parametrize("delay", [0.2, 0.5, 1.3, 1.5])
def test_a_step_arrives_exactly_late_and_the_plant_rests_until_then(delay):
    power = Constraint("power", lambda s: 100 - s.heat * s.rise)
    loop = lag(delay, gain=0, limits=[power, Constraint("heat", lambda s: 9 - s.heat)])
    run = govern.simulate(govern.Design(loop, start=[1], target=[5], duration=4, output_step=0.07))
    expected = 5 - 4 * np.exp(-np.maximum(run.t - delay, 0) / 4)
    np.testing.assert_allclose(run["rise"], expected, atol=1e-8)
    np.testing.assert_allclose(run["applied_heat"], np.where(run.t < delay, 0.5, 2.5), atol=1e-9)
    np.testing.assert_allclose(run["power_margin"], 100 - run["applied_heat"] * run["rise"])
    np.testing.assert_allclose(run["heat_margin"], 6.5)
    end = govern.Predictor(loop, govern.Solver(), constrained=True)([1], [5], 4)
    assert end.x[0] == pytest.approx(expected[-1], abs=1e-5)
    assert end.lowest[0] == pytest.approx(100 - 2.5 * expected[-1], abs=1e-4)


@pytest.mark.parametrize(
    ("thrust", "holding"), [(lambda u: 1e-5 * u**2, 500), (ca.sqrt, 6.25), (ca.exp, np.log(2.5))]
)
def test_the_input_before_the_start_is_found_where_it_is_not_linear(thrust, holding):
    loop = lag(1, lambda s: thrust(s.heat) - s.rise)
    run = govern.simulate(govern.Design(loop, start=[2.5], target=[2.5], duration=0.9))
    np.testing.assert_allclose(run["applied_heat"], holding, rtol=1e-9)


def test_the_true_plant_has_its_own_delay():
    for modelled, real in ((0, 0.7), (1, 0), (0.5, 1.2)):
        truth = govern.Truth(lag(real).plant, [1])
        design = govern.Design(
            lag(modelled, gain=0), start=[1], target=[5], duration=3, truth=truth
        )
        assert govern.simulate(design).x[-1, 0] == pytest.approx(5 - 4 * np.exp((real - 3) / 4))


def test_stability_is_that_of_the_delayed_loop():
    """An integrator, held for 1 s and delayed by 0.25 s, is stable up to a gain of 4."""
    for gain in (3.9, 4.1):
        plant = govern.Plant(
            Signals(y=""),
            Signals(v=""),
            lambda s: s.k * s.v,
            input_delay=0.25,
            parameters={"k": gain},
        )
        law = govern.Law(Signals(goal=""), lambda s: s.goal - s.y, hold=1)
        loop = govern.ClosedLoop(plant, law, [Constraint("y", lambda s: 9 - ca.fabs(s.y))])
        governor = govern.ReferenceGovernor(horizon=5)
        design = govern.Design(loop, start=[0], target=[0], duration=1, governor=governor)
        if gain > 4:
            with pytest.raises(govern.ModelError, match="not stable"):
                govern.simulate(design)
        else:
            (controller := govern.Controller(design)).step(0, [0])
    controller.parameters["k"] = 3.95
    with pytest.raises(govern.InfeasibleError, match="not stable"):
        controller.parameters["k"] = 4.05


LIMITS = [
    Constraint("rise", lambda s: 10.2 - s.rise, "K"),
    Constraint("heat", lambda s: 12 - ca.fabs(s.heat), "W"),
]
DRAUGHT = {"rate": lambda s: (2 * s.heat - s.rise + s.draught) / 4, "parameters": {"draught": 0}}


@pytest.mark.parametrize(
    ("governor", "bound", "guarantee"),
    [
        (govern.LinearGovernor(), 0, "admissible set"),
        (govern.LinearGovernor(), 0.1, "admissible set"),
        (govern.ReferenceGovernor(horizon=15), 0, None),
        pytest.param(govern.ExplicitGovernor(), 0.05, "certificate", marks=pytest.mark.slow),
    ],
)
def test_a_governor_keeps_the_limits_of_a_plant_with_a_real_delay(governor, bound, guarantee):
    design = govern.Design(
        lag(1.8, gain=0.9, limits=LIMITS, **DRAUGHT),
        start=[2],
        target=[10],
        duration=60,
        uncertainty=govern.Uncertainty(varying={"draught": (-bound, bound)}),
    )
    assert govern.simulate(design).violations
    design = replace(design, governor=governor)
    assert govern.simulate(design).effort.get("guarantee") == guarantee
    assert govern.verify_design(design, budget=govern.verify.Budget(evaluations=40)).ok
    controller = govern.Controller(design)
    for draught in (bound, -bound):
        controller = govern.Controller(design)
        _, x, u = flown(
            lambda t, x, u, d=draught: (2 * u - x + d) / 4,
            controller.step,
            [2],
            [1 - draught / 2],
            HOLD,
            1.8,
            60,
        )
        assert (
            9.8 < x[-1, 0] <= x.max() <= 10.2
            and np.abs(u).max() <= 12
            and controller.status == "ok"
        )


def test_a_controller_does_not_delay_its_command_and_remembers_a_safe_one():
    design = govern.Design(lag(1.5), start=[1], target=[5], duration=4)
    controller = govern.Controller(design)
    commands = [controller.step(HOLD * k, [x])[0] for k, x in enumerate([1, np.nan, 2])]
    assert commands == pytest.approx([4.9, 0, 4.3])
    np.testing.assert_allclose(controller._shell["next_z"], commands[::-1])


def test_a_bad_delay_is_refused_by_name():
    for delay in (-1, np.nan, [1, 2]):
        with pytest.raises(govern.ModelError, match="input_delay must be one finite number"):
            lag(delay)
    loop = lag(0.7, limits=LIMITS)
    with pytest.raises(govern.ModelError, match="input_delay needs a law that is sampled"):
        replace(loop, law=replace(loop.law, hold=None))
    stepped = replace(loop.plant, rate=None, step=lambda s: s.heat, period=HOLD)
    with pytest.raises(govern.ModelError, match="input_delay must be a whole number"):
        replace(loop, plant=stepped, law=replace(loop.law, hold=None))
    governor = govern.ReferenceGovernor(horizon=0.5)
    with pytest.raises(govern.InputError, match="no longer than the plant's input_delay"):
        govern.simulate(govern.Design(loop, start=[0], target=[1], duration=1, governor=governor))


def test_every_command_on_its_way_has_one_size():
    sizes = lag(25, gain=0.01, limits=[Constraint("rise", lambda s: 10 - s.rise)])._sizes
    assert np.ptp(sizes[1:-1]) == 0 and 0.1 < sizes[1] < 100


@pytest.mark.slow
def test_a_linear_governor_predicts_where_its_set_would_be_too_large():
    loop = lag(25, gain=0.01, limits=[Constraint("heat", lambda s: 2.52 - s.heat)])
    design = govern.Design(
        loop, start=[0], target=[5], duration=150, governor=govern.LinearGovernor()
    )
    run = govern.simulate(design)
    assert run.ok and run.r[-1] == 5 and run.metrics["predictions"] > 0
