"""A certificate must hold the truth from its first moment, whatever the law senses or remembers.

Each plant is of first order, so its exact response to a held input is written out here.
"""

import casadi as ca
import numpy as np
import pytest
from support.delayed_plant import flown

import govern
from govern import ClosedLoop, Constraint, Design, Law, Output, Plant, Signals, Uncertainty

HOLD = 0.1
STATE, INPUT, GOAL = Signals(y=""), Signals(v=""), Signals(goal="")
KEPT = np.exp(-HOLD)  # of y, over a hold of y' = v - y


def path(design, y, sense, steps, target=None, pushed=0.0, change=lambda k, controller: None):
    controller, rows = govern.Controller(design), []
    controller.target = design.target if target is None else [target]
    for k in range(steps):
        change(k, controller)
        (v,) = controller.step(k * HOLD, sense(y))
        assert controller.status in ("ok", "blocked")
        rows.append((y, v))
        y = KEPT * y + (1 - KEPT) * (v + pushed)
    return np.array(rows).T


def tachometer(limit=1.0):
    """y is a motor's speed, and v - y its current."""
    meter = Output("meter", lambda s: s.gain * s.y)
    plant = Plant(STATE, INPUT, lambda s: s.v - s.y, parameters={"gain": 1.0}, sensors=[meter])
    law = Law(
        GOAL,
        lambda s: s.goal + s.kp * (s.goal - s.meter),
        hold=HOLD,
        estimate=lambda s: s.meter,
        parameters={"kp": 0.1},
    )
    loop = ClosedLoop(plant, law, [Constraint("current", lambda s: limit - ca.fabs(s.v - s.y))])
    bounds = Uncertainty(constant={"gain": (0.9, 1.1)})
    governor = govern.ReferenceGovernor(horizon=8)
    return Design(loop, start=[0], target=[1], duration=3, governor=governor, uncertainty=bounds)


@pytest.mark.parametrize("gain", [0.9, 1.1])
def test_a_sensors_gain_is_allowed_for_wherever_the_controller_starts(gain):
    y, v = path(tachometer(), 5, lambda y: [gain * y], 40, target=8)
    assert np.abs(v - y).max() <= 1 and y[-1] > 5.2


@pytest.mark.slow
def test_and_wherever_a_new_parameter_voids_its_certificate():
    def retune(k, controller):
        if k == 80:
            controller.parameters["kp"], controller.target = 0.1001, [13]

    y, v = path(tachometer(2.5), 0, lambda y: [1.1 * y], 160, target=9, change=retune)
    assert 2.4 < np.abs(v - y).max() <= 2.5 and y[-1] > 12


@pytest.mark.slow
@pytest.mark.parametrize("error", ["of a parameter", "of noise"])
def test_a_sensor_that_only_the_command_reads_is_allowed_for(error):
    meter = Output("meter", lambda s: s.load)
    plant = Plant(
        STATE, INPUT, lambda s: s.v - s.y + s.load, parameters={"load": 0.0}, sensors=["y", meter]
    )
    law = Law(GOAL, lambda s: 1.2 * s.goal - 0.2 * s.y - s.meter, hold=HOLD, estimate=lambda s: s.y)
    loop = ClosedLoop(plant, law, [Constraint("v", lambda s: 1 - ca.fabs(s.v))])
    bounds = {"varying": {"load": (-0.2, 0.2)}} if "par" in error else {"sensing": {"meter": 0.2}}
    design = Design(
        loop,
        start=[0],
        target=[0.9],
        duration=8,
        governor=govern.LinearGovernor(),
        uncertainty=Uncertainty(**bounds),
    )
    _, v = path(design, 0, lambda y: [y, -0.2], 80, pushed=-0.2 * ("par" in error))
    assert 0.9 < v.max() <= 1


@pytest.mark.slow
def test_the_first_memory_is_that_of_the_readings_and_not_of_the_estimate():
    twins = [Output(name, lambda s: s.y) for name in "ab"]
    law = Law(
        GOAL,
        lambda s: 2 * s.goal - s.smooth,
        hold=HOLD,
        memory=Signals(smooth=""),
        initial=lambda s: s.a,
        update=lambda s: s.smooth + 0.3 * (s.a - s.smooth),
        estimate=lambda s: (s.a + s.b) / 2,
    )
    plant = Plant(STATE, INPUT, lambda s: s.v - s.y, sensors=twins)
    design = Design(
        ClosedLoop(plant, law, [Constraint("v", lambda s: 1 - ca.fabs(s.v))]),
        start=[0],
        target=[0.5],
        duration=2,
        governor=govern.ReferenceGovernor(horizon=8),
        uncertainty=Uncertainty(sensing={"a": 0.02, "b": 0.02}),
    )
    assert path(design, 0, lambda y: [y - 0.02, y + 0.02], 20)[1].max() <= 1
    assert not any(govern.simulate(design.on_plant(k)).metrics["unsafe_updates"] for k in range(4))


@pytest.mark.slow
def test_a_start_outside_a_soft_limit_is_certified_with_the_memory_that_the_law_has():
    law = Law(
        GOAL,
        lambda s: 2 * (s.smooth - s.y),
        hold=HOLD,
        memory=Signals(smooth=""),
        initial=lambda s: s.goal,
        update=lambda s: s.smooth + 0.3 * (s.goal - s.smooth),
    )
    limits = [
        Constraint("v", lambda s: 1 - ca.fabs(s.v)),
        Constraint("wall", lambda s: 1 - s.y, soft=True),
    ]
    plant = Plant(STATE, INPUT, lambda s: s.v + s.gust, parameters={"gust": 0.0})
    run = govern.simulate(
        Design(
            ClosedLoop(plant, law, limits),
            start=[2],
            target=[0],
            duration=4,
            governor=govern.ReferenceGovernor(horizon=3),
            uncertainty=Uncertainty(varying={"gust": (-0.02, 0.02)}),
        )
    )
    assert run.violations == ["wall"] and run.metrics["unsafe_updates"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("gain", [1.8, 2.2])
def test_the_inputs_from_before_a_start_are_allowed_for_wherever_that_is(gain):
    plant = Plant(
        STATE, INPUT, lambda s: (s.k * s.v - s.y) / 4, input_delay=1.5, parameters={"k": 2}
    )
    law = Law(GOAL, lambda s: s.goal / 2 + 0.6 * (s.goal - s.y), hold=0.5)
    controller = govern.Controller(
        Design(
            ClosedLoop(plant, law, [Constraint("y", lambda s: 10 - s.y)]),
            start=[0],
            target=[9.5],
            duration=20,
            governor=govern.ReferenceGovernor(horizon=15),
            uncertainty=Uncertainty(constant={"k": (1.8, 2.2)}),
        )
    )

    def command(t, y):
        v = controller.step(t, y)
        assert controller.status == "ok"
        return v

    y = flown(lambda t, y, v: (gain * v - y) / 4, command, [8], [8 / gain], 0.5, 1.5, 20)[1]
    assert 9 < y.max() <= 10


@pytest.mark.slow
def test_a_tube_follows_a_counter_that_a_new_reference_sets_back():
    def command(s):
        return ca.if_else(s.due > 0.5, 2.4 * (s.goal - s.y), s.kept)

    law = Law(
        GOAL,
        command,
        hold=HOLD,
        memory=Signals(count="", due="", kept=""),
        update=lambda s: [ca.if_else(s.count > 2.5, 0, s.count + 1), s.count > 2.5, command(s)],
        retarget=lambda s: [0, s.due, s.kept],
    )
    plant = Plant(STATE, INPUT, lambda s: s.v + s.gust, parameters={"gust": 0.0})
    design = Design(
        ClosedLoop(plant, law, [Constraint("y", lambda s: 1 - ca.fabs(s.y))]),
        start=[0],
        target=[0.9],
        duration=4,
        governor=govern.ReferenceGovernor(),
        uncertainty=Uncertainty(varying={"gust": (-1e-3, 1e-3)}),
    )
    for when in (5, 6, 7):
        controller, y = govern.Controller(design), 0.0
        for k in range(40):
            controller.target = [0.95 if k >= when else 0.9]
            y += HOLD * controller.step(k * HOLD, [y])[0]
            assert y <= 1 and controller.status == "ok"
        assert y == pytest.approx(0.95, abs=1e-3)
