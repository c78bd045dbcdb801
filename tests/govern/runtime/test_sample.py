"""A Controller's one compiled call, against the calls that Python makes in its place."""

import sys
from collections import Counter

import numpy as np
import pytest
from support import gantry
from support.gantry import HOLD
from support.loops import mass, move

import govern


def in_python(design, delay):
    controller = govern.Controller(design, delay=delay)
    controller._sampler.compile = lambda: None
    return controller


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("governor", "features", "delay"),
    [
        ("reference", ("route", "measured", "ride-through"), 0),
        ("reference", ("route", "measured", "ride-through"), 2),
        slow("reference", ("running", "dead time", "sensors", "soft"), 1),
        slow("reference", ("uncertainty",), 0),
        slow("plan", (), 2),
        slow("filter", (), 0),
        slow("nlp", (), 0),  # which asks Python at each update
        slow("nlp", (), 2),
        slow("program", (), 1),
    ],
)
def test_both_answer_every_sample_alike_bad_ones_too(governor, features, delay):
    design, seen = gantry.design_with("nonlinear", governor, features), Counter()
    run, random = govern.simulate(design), np.random.default_rng(0)
    both = govern.Controller(design, delay=delay), in_python(design, delay)
    for k, x in enumerate(gantry.sensed(run.x, features).copy()):
        t, luck = k * HOLD, random.random() if k else 1
        if luck < 0.06:
            x[0] = random.choice([np.nan, np.inf, 1.3])
        elif luck < 0.12:
            t = random.choice([np.nan, t - 7 * HOLD, t + 1e6])
        elif luck < 0.2:
            for controller in both:
                controller.target = [luck * 9, 0.4]
        compiled, python = ((c.step(t, x), c.reference, c.margins, c.status) for c in both)
        np.testing.assert_equal(compiled, python)
        seen[both[0].status] += 1
    assert both[0]._sampler._library and not both[1]._sampler._library
    assert seen["ok"] and seen["bad_input"] and seen["infeasible"]


def test_an_angle_is_unwrapped_as_in_python():
    plant = govern.Plant(
        govern.Signals(angle="rad", speed="rad/s"),
        govern.Signals(torque=""),
        lambda s: [s.speed, s.torque],
        angles=["angle"],
    )
    law = govern.Law(govern.Signals(goal="rad"), lambda s: s.goal - s.angle - s.speed, hold=0.1)
    design = govern.Design(govern.ClosedLoop(plant, law), start=[0, 0], target=[1], duration=20)
    both, hold = (govern.Controller(design), in_python(design, 0)), design.loop.sample_period
    for k, angle in enumerate(np.linspace(0, 7, 200)):
        wrapped = [(angle + np.pi) % (2 * np.pi) - np.pi, 0.1]
        np.testing.assert_array_equal(*(c.step(k * hold, wrapped) for c in both))
    assert both[0]._sampler.last_x[0] == pytest.approx(7)


def test_a_step_with_an_update_runs_next_to_no_python():
    controller, calls = govern.Controller(move(govern.ReferenceGovernor(horizon=5), mass())), []
    controller.step(0, [0, 0])
    before = controller.reference
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code.co_name))
    try:
        controller.step(0.1, [0.005, 0.1])
    finally:
        sys.setprofile(None)
    assert calls == ["step", "pack", "_numbers", "sample"] and controller.reference > before
