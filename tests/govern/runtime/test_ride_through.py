"""Bridging lost samples with the controller's own model."""

from dataclasses import replace

import numpy as np
import pytest
from support import loops
from support.real_plants import cart, runge_kutta

import govern

LOST = np.full(2, np.nan)


def next_state(x, force):
    return runge_kutta(lambda x: np.array([x[1], force[0] - 0.2 * x[1] ** 3]), x, 0.1)[-1]


@pytest.mark.parametrize("governed", [True, False])
def test_the_law_gets_the_state_that_was_lost_until_the_count_runs_out(governed):
    design = cart(ride_through=3) if governed else cart(ride_through=3, governor=None, target=[0.2])
    controller, x = govern.Controller(design), np.zeros(2)
    for k in range(4):
        x = next_state(x, controller.step(0.1 * k, x))
    goal = controller.reference[0]
    for k in range(4, 7):
        force = controller.step(0.1 * k, LOST)
        assert (controller.status, controller.reference[0]) == ("bridged", goal)
        assert force[0] == pytest.approx(4 * (goal - x[0]) - 3 * x[1], abs=1e-7)
        x = next_state(x, force)
    assert (controller.step(0.7, LOST)[0], controller.status) == (0, "bad_input")
    x = next_state(x, [0])
    x = next_state(x, controller.step(0.8, x))
    controller.step(0.9, LOST)
    assert controller.status == "bridged"


def test_a_sample_that_is_not_the_next_one_is_not_bridged():
    controller = govern.Controller(cart(ride_through=3))
    controller.step(0, [0, 0])
    assert (controller.step(0.3, LOST)[0], controller.status) == (0, "bad_input")


def test_it_keeps_a_limit_that_the_safe_command_breaks():
    faults = govern.Faults(lost_samples=np.arange(7.0, 8.5, 0.1))  # while it should be braking
    design = loops.move(govern.ReferenceGovernor(horizon=5), target=(5.9,), faults=faults)
    assert "wall" in govern.simulate(design).violations
    run = govern.simulate(replace(design, ride_through=20))
    assert run.ok and run.metrics["bridged_samples"] == 15


@pytest.mark.parametrize("count", [-1, 1.5, True, "2"])
def test_the_count_is_a_whole_number(count):
    with pytest.raises(govern.InputError, match="whole number of samples"):
        cart(ride_through=count)


def test_continuous_feedback_has_nothing_to_bridge():
    with pytest.raises(govern.InputError, match="no samples to bridge"):
        cart("continuous", ride_through=1)
