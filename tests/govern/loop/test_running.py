"""States that never rest, against the same loops written without them."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import govern
from govern import Constraint, Signals

HOLD, slow = 0.1, pytest.mark.slow
TORQUE = [Constraint("torque", lambda s: 3 - ca.fabs(s.torque), "N m")]


def motor(more=None, rates=lambda s: [], limits=TORQUE, **law):
    plant = govern.Plant(
        Signals(speed="rad/s", **more or {}),
        Signals(torque="N m"),
        lambda s: [s.torque - 0.1 * s.speed + s.load, *rates(s)],
        parameters={"load": 0.0},
        sensors=law.pop("sensors", None),
    )
    law = {"command": lambda s: 2 * (s.goal - s.speed) + 0.1 * s.goal} | law
    return govern.ClosedLoop(plant, govern.Law(Signals(goal="rad/s"), hold=HOLD, **law), limits)


def run_of(loop, governor, **options):
    start = np.zeros(loop.plant.state.size)
    design = govern.Design(
        loop, start=start, target=[20], duration=30, output_step=HOLD, governor=governor, **options
    )
    return design, govern.simulate(design)


UNREAD = motor(
    {"angle": "rad", "east": "m", "energy": "J"},
    lambda s: [s.speed, ca.cos(s.angle), s.torque**2],
    memory=Signals(phase="rad", count=""),
    update=lambda s: [ca.fmod(s.phase + HOLD * s.speed, 2 * np.pi), s.count + 1],
)


@pytest.mark.parametrize(
    "governor",
    [
        govern.LinearGovernor(),
        govern.ExplicitGovernor(),
        pytest.param(
            govern.ExplicitGovernor(lyapunov=lambda s: (s.speed - s.goal) ** 2), marks=slow
        ),
        pytest.param(govern.ReferenceGovernor(horizon=5), marks=slow),
        pytest.param(govern.CommandGovernor(), marks=slow),
    ],
)
def test_what_nothing_reads_changes_nothing(governor):
    design, run = run_of(UNREAD, governor)
    np.testing.assert_allclose(run.r, run_of(motor(), governor)[1].r, atol=1e-6)
    assert run.ok and run["angle"][-1] > 400 and run["count"][-1] >= 299
    assert govern.verify_design(design, budget=govern.verify.Budget(samples=16, starts=1)).ok


def encoder_speed(s):
    return (s.angle - s.last) / HOLD


ENCODER = motor(
    {"angle": "rad"},
    lambda s: [s.speed],
    command=lambda s: 2 * (s.goal - encoder_speed(s)) + 0.1 * s.goal,
    memory=Signals(last="rad"),
    initial=lambda s: s.angle,
    update=lambda s: s.angle,
)
LOAD = govern.Uncertainty(varying={"load": (-0.05, 0.05)}, sensing={"angle": 1e-3})


def test_an_angle_that_is_read_by_its_differences_runs_on_under_the_exact_set():
    design, run = run_of(ENCODER, govern.LinearGovernor(), uncertainty=LOAD)
    assert run.ok and run["speed"][-1] == pytest.approx(20) and run["angle"][-1] > 400
    assert run.effort["guarantee"] == "admissible set" and 2.7 < np.abs(run.u).max() <= 3
    assert govern.verify_design(design, budget=govern.verify.Budget(evaluations=16)).ok


@slow
@pytest.mark.parametrize("sensors", [None, ["angle"]])
def test_it_does_so_under_a_tube_too(sensors):
    plant = replace(
        ENCODER.plant,
        rate=lambda s: [s.torque - 0.1 * s.speed - 0.1 * ca.tanh(s.speed / 5) + s.load, s.speed],
        sensors=sensors,
    )
    law = replace(ENCODER.law, estimate=sensors and (lambda s: [encoder_speed(s), s.angle]))
    loop = replace(ENCODER, plant=plant, law=law)
    design, run = run_of(loop, govern.ReferenceGovernor(), uncertainty=LOAD)
    assert run.effort["guarantee"] == "certificate" and run.r[-1, 0] == 20
    for seed in range(8):
        run = govern.simulate(design.on_plant(seed))
        assert run.ok and not run.metrics["unsafe_updates"] and run.r[-1, 0] == 20


def test_a_state_that_a_limit_reads_or_that_grows_by_itself_does_not_run_on():
    end = Constraint("end", lambda s: 1e3 - s.angle)
    for loop in (
        motor({"angle": "rad"}, lambda s: [s.speed], [*TORQUE, end]),
        motor({"other": ""}, lambda s: [s.speed + 0.1 * s.other]),
    ):
        with pytest.raises(govern.ModelError, match="not stable"):
            run_of(loop, govern.LinearGovernor())


def divided(gain, count=lambda s: ca.fmod(s.tick + 1, 5), due=lambda s: s.tick == 0):
    """Its command changes at every fifth sample, as that of a law with a hold of 0.5 s does."""

    def command(s):
        return ca.if_else(due(s), s.gain * (s.goal - s.speed) + 0.1 * s.goal, s.last)

    return motor(
        command=command,
        memory=Signals(last="N m", tick=""),
        update=lambda s: [command(s), count(s)],
        parameters={"gain": gain},
    )


@pytest.mark.parametrize(
    "governor",
    [
        govern.ReferenceGovernor(horizon=5, period=0.5),
        pytest.param(govern.ReferenceGovernor(period=0.5), marks=slow),
        pytest.param(govern.LinearGovernor(period=0.5), marks=slow),
        pytest.param(govern.ExplicitGovernor(period=0.5), marks=slow),
    ],
)
def test_a_rate_divider_is_governed_as_a_longer_hold_is(governor):
    slower = replace(motor(), law=replace(motor().law, hold=0.5))
    run = run_of(divided(2), governor)[1]
    np.testing.assert_allclose(run.x, run_of(slower, govern.LinearGovernor())[1].x, atol=0.1)
    assert run.ok and np.abs(run.u).max() <= 3


def test_stability_is_that_of_the_whole_cycle():
    """With a hold of 0.5 s the loop is stable up to a gain of 0.1 / tanh(0.025), or 4.001."""
    governor = govern.ReferenceGovernor(horizon=5, period=0.5)
    with pytest.raises(govern.ModelError, match="not stable"):
        run_of(divided(4.05), governor)
    controller = govern.Controller(run_of(divided(2), governor)[0])
    controller.target = [0]
    controller.step(0, [0])
    controller.parameters["gain"] = 3.95
    with pytest.raises(govern.InfeasibleError, match="not stable"):
        controller.parameters["gain"] = 4.05


@slow
def test_a_counter_that_does_not_wrap_runs_but_is_refused_in_single_precision(tmp_path):
    loop = divided(2, lambda s: s.tick + 1, lambda s: ca.fmod(s.tick, 5) == 0)
    design, run = run_of(loop, govern.ReferenceGovernor(horizon=5, period=0.5))
    np.testing.assert_allclose(run.x, run_of(divided(2), design.governor)[1].x, atol=1e-9)
    with pytest.raises(govern.InputError, match="counter that grows for ever"):
        govern.export_c(design, out=tmp_path, precision="single")


@slow
def test_two_angles_that_turn_together_are_governed_as_their_twist_is():
    def speeds(twist, s):
        shaft = 50 * twist(s) + 0.2 * (s.motor - s.load)
        return [(s.torque - shaft) / 0.1, (shaft - s.friction * s.load) / 0.2]

    def references(angles, twist, turning):
        plant = govern.Plant(
            Signals(motor="rad/s", load="rad/s", **dict.fromkeys(angles, "rad")),
            Signals(torque="N m"),
            lambda s: speeds(twist, s) + turning(s),
            parameters={"friction": 0.02},
        )
        law = govern.Law(
            Signals(goal="rad/s"),
            lambda s: 2 * (s.goal - s.motor) + s.integral,
            hold=0.01,
            memory=Signals(integral="N m"),
            update=lambda s: s.integral + 0.05 * (s.goal - s.motor),
        )
        design = govern.Design(
            govern.ClosedLoop(plant, law, [Constraint("shaft", lambda s: 4 - abs(50 * twist(s)))]),
            start=[0] * plant.state.size,
            target=[30],
            duration=3,
            governor=govern.ReferenceGovernor(horizon=2),
            uncertainty=govern.Uncertainty(constant={"friction": (0.01, 0.03)}),
        )
        run = govern.simulate(design)
        assert run.ok and run.effort["guarantee"] == "certificate"
        return run.decisions["reference"]

    plain = references(["twist"], lambda s: s.twist, lambda s: [s.motor - s.load])
    turning = references("ab", lambda s: s.a - s.b, lambda s: [s.motor, s.load])
    assert turning[-1] == 30
    np.testing.assert_allclose(turning, plain, atol=1)


def test_a_divider_is_found_after_one_whose_parameter_made_it_none():
    def command(s):
        return ca.if_else(s.count < 0.5, 6 * (s.goal - s.y), s.kept)

    for samples in (1, 2):
        law = govern.Law(
            Signals(goal=""),
            command,
            hold=HOLD,
            memory=Signals(count="", kept=""),
            update=lambda s: [ca.if_else(s.count + 1.5 >= s.samples, 0, s.count + 1), command(s)],
            parameters={"samples": samples},
        )
        plant = govern.Plant(Signals(y=""), Signals(v=""), lambda s: s.v)
        loop = govern.ClosedLoop(plant, law, [Constraint("y", lambda s: 1 - ca.fabs(s.y))])
        assert len(loop._running.counters.cycle) == samples
