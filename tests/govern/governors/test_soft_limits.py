"""Soft limits, against the least violation that the hard limits allow."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from support.delayed_plant import flown

import govern
from govern import Constraint, Signals

HOLD, slow = 0.1, pytest.mark.slow


def cart(start, target=0.0, governor=None, **options):
    plant = govern.Plant(
        Signals(place="m", speed="m/s"),
        Signals(force="N"),
        lambda s: [s.speed, s.force + s.gust],
        parameters={"gust": 0.0},
    )
    law = govern.Law(Signals(goal="m"), lambda s: 4 * (s.goal - s.place) - 3 * s.speed, hold=HOLD)
    limits = [
        Constraint("force", lambda s: 1 - ca.fabs(s.force), "N"),
        Constraint("wall", lambda s: 1 - s.place, "m", soft=True),
        Constraint("speed", lambda s: 1.01 - ca.fabs(s.speed), "m/s", soft=True),
    ]
    return govern.Design(
        govern.ClosedLoop(plant, law, limits),
        start=start,
        target=[target],
        governor=governor or govern.ReferenceGovernor(horizon=5),
        **{"duration": 12} | options,
    )


GOVERNORS = [
    govern.ReferenceGovernor(horizon=5),
    pytest.param(govern.ReferenceGovernor(), marks=slow),
    pytest.param(govern.LinearGovernor(), marks=slow),
    pytest.param(govern.ExplicitGovernor(), marks=slow),
]


@pytest.mark.parametrize("governor", GOVERNORS)
@pytest.mark.parametrize("target", [0, 0.99])
def test_a_start_far_outside_comes_back_and_is_reported_with_how_long(governor, target):
    run = govern.simulate(cart([2, 0], target, governor))
    assert run.violations == ["wall"] and not run.ok and not run.metrics["unsafe_updates"]
    assert run["place"].max() <= 2 and run["place"][-1] == pytest.approx(target, abs=0.01)
    outside = run.t[run["place"] > 1].max()
    assert run.metrics["wall_violated_s"] == pytest.approx(outside, abs=0.01)
    assert 2**0.5 <= outside < 4 and run.metrics["speed_violated_s"] == 0
    assert f"for {run.metrics['wall_violated_s']:.3g} s" in run.message


def hardest_braking(place, speed):
    """How far it goes, if each sample takes the lowest reference that keeps the force for ever."""
    while speed > 0:
        goals = place + np.linspace(-1, 2, 30_001)
        x, v, fits = place, speed, True
        for _ in range(60):
            force = 4 * (goals - x) - 3 * v
            x, v, fits = (
                x + HOLD * v + HOLD**2 / 2 * force,
                v + HOLD * force,
                fits & (abs(force) <= 1),
            )
        force = 4 * (goals[fits].min() - place) - 3 * speed
        span = min(HOLD, -speed / force)
        place, speed = place + span * speed + span**2 / 2 * force, speed + HOLD * force
    return place


@pytest.mark.parametrize("governor", GOVERNORS)
def test_after_a_kick_it_gets_no_worse_than_full_braking_allows(governor):
    controller, statuses = govern.Controller(cart([0.9, 0], 0.9, governor)), []

    def command(t, x):
        x += [0, round(t / HOLD) == 10]  # to 1 m/s
        statuses.append(controller.status)
        return controller.step(t, x)

    _, x, u = flown(lambda t, x, u: [x[1], u[0]], command, [0.9, 0], [0], HOLD, 0, 12, points=20)
    assert (
        x[:, 0].max() == pytest.approx(hardest_braking(0.9, 1), abs=0.005) and np.abs(u).max() <= 1
    )
    assert x[-1] == pytest.approx([0.9, 0], abs=0.01)
    assert "infeasible" in statuses and statuses[-1] == "ok"


def test_a_speed_that_starts_too_high_is_not_kept_so_on_the_way_to_a_far_target():
    run = govern.simulate(cart([-40, 1.04], 0, duration=10))
    assert run.violations == ["speed"] and run.metrics["speed_violated_s"] < 1
    assert run["speed"].max() <= 1.04 and run["speed"][-1] > 0.95


def test_a_soft_limit_that_can_be_kept_is_kept_as_a_hard_one_is():
    soft = cart([0, 0], 3)
    limits = [replace(limit, soft=False) for limit in soft.loop.constraints]
    hard = replace(soft, loop=replace(soft.loop, constraints=limits))
    np.testing.assert_allclose(govern.simulate(soft).r, govern.simulate(hard).r, atol=1e-9)
    with pytest.raises(govern.InfeasibleError, match="start breaks the limit wall"):
        govern.simulate(replace(hard, start=[2, 0]))
    with pytest.raises(govern.ModelError, match="advisory"):
        Constraint("wall", lambda s: 1 - s.place, soft=True, advisory=True)


@slow
def test_under_uncertainty_the_hard_limits_keep_their_certificate():
    bounds = govern.Uncertainty(varying={"gust": (-0.05, 0.05)}, sensing={"place": 0.005})
    design = cart([1.2, 0.4], uncertainty=bounds)
    for seed in range(10):
        run = govern.simulate(design.on_plant(seed))
        assert run.effort["guarantee"] == "certificate" and not run.metrics["unsafe_updates"]
        assert run.violations == ["wall"] and run["place"].max() < 1.33
        assert abs(run["place"][-1]) < 0.05
