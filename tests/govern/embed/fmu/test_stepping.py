"""How the unit answers an importer that steps it."""

import math
from dataclasses import replace
from itertools import pairwise

import casadi as ca
import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import FMU2Model, fmi2Error, fmi2OK, fmi2Warning
from support import exported as c
from support.exported import Controller, Export
from support.fmu import Fmu, Instance, advance, fly
from support.fmu_loops import HOLD, arm, puck_design, puck_rate, replay, samples

import govern

# One process builds each export once.
pytestmark = pytest.mark.xdist_group("fmu")
GOAL = math.radians(150)


def test_it_flies_the_study_with_no_lag(flown):
    states, commands = flown
    design = govern.load_study("pendulum").design
    study = govern.simulate(replace(design, duration=300 * HOLD, output_step=HOLD))
    np.testing.assert_allclose(states, study.x, rtol=0, atol=1e-7)
    np.testing.assert_allclose(commands, study.u[:-1], rtol=0, atol=1e-6)
    assert states[-1] == pytest.approx([GOAL, 0], abs=0.01)
    assert np.abs(commands).max() <= 12 and np.abs(states[:, 1]).max() <= 1.5


def test_it_equals_the_plain_c_through_a_new_target_and_limit(pendulum, tmp_path):
    plain, unit, x = Controller(Export("pendulum", (), tmp_path)), Instance(pendulum), np.zeros(2)
    assert plain.init(0.0, x) == c.OK
    for k, t in enumerate(samples(450)):
        if k == 252:
            unit["target"], unit["parameters.max_speed"] = 0.5, 0.9
            plain.parameter("max_speed")[0] = 0.9
            assert plain.on("set_target", np.array([0.5])) == c.OK
            assert plain.on("set_parameters", plain.parameters, t, x) == c.OK
        command = unit.exchange(t, HOLD, x)
        np.testing.assert_array_equal(command, plain.fly(t, x))
        np.testing.assert_array_equal(unit["reference"], plain.reference)
        assert (unit["held_by"], unit["held_ahead"]) == plain.held
        assert plain.held[0] == {0: 0, 30: 1, 200: -1}.get(k, plain.held[0])  # torque, speed, none
        limits = [12, 1.5 if k < 252 else 0.9]
        np.testing.assert_array_equal(unit["margins"], limits - np.abs([command[0], x[1]]))
        x = advance(arm, t, t + HOLD, x, command)[:, -1]
        assert k < 252 or abs(x[1]) <= 0.9
    assert (unit["reference.goal"], unit.log) == (0.5, [])


def test_an_importer_that_reads_after_the_step_gets_the_same_commands(pendulum, flown):
    _, commands = fly(Instance(pendulum), arm, [0, 0], samples(40), read_first=False)
    np.testing.assert_array_equal(commands, flown[1][:40])


def test_trying_inputs_changes_nothing(pendulum, flown):
    unit = Instance(pendulum)
    for k in range(12):
        unit["state"], unit["target"] = [0.3, (0.2, math.nan, 5)[k % 3]], 1.0
        assert unit.step(k * HOLD, 0.0) == fmi2OK
        assert unit["command.torque"] != flown[1][k]
        unit["target"] = GOAL
        assert replay(unit, flown, k, k + 1)[0] == flown[1][k]
    assert unit.log == []


@pytest.mark.parametrize("read_first", [True, False])
def test_shorter_steps_that_meet_each_sample_fly_the_same_loop(pendulum, flown, read_first):
    """Uneven ones, with a point just before each sample, and the error of a running sum."""
    unit, shares = Instance(pendulum), [0.1, 0.3, 0.59, 0.01]
    times = np.cumsum([0, *(HOLD * np.tile(shares, 30))])
    _, commands = fly(unit, arm, [0, 0], times, read_first)
    np.testing.assert_allclose(commands, np.repeat(flown[1][:30], 4, axis=0), rtol=0, atol=1e-9)
    assert unit.log == []


def test_longer_steps_are_counted_and_logged(pendulum):
    unit = Instance(pendulum)
    assert unit.step(0, 3 * HOLD) == fmi2Warning
    assert unit.logged("2 samples were missed", "divides the hold of 0.02 s")
    states, _ = fly(unit, arm, [0, 0], samples(120, 3 * HOLD)[1:])
    assert (unit["missed_samples"], unit["off_time_samples"]) == (240, 0)
    assert len(unit.logged("missed")) == 3  # at 2, 10 and 100
    assert states[-1, 0] == pytest.approx(GOAL, abs=0.01)  # so the governor was still updated
    unit.fmi.terminate()
    assert "240 samples were missed" in unit.log[-1][1]


@pytest.mark.parametrize("read_first", [True, False])
def test_jittered_steps_are_each_sampled_at_their_own_time(pendulum, read_first):
    unit, times = Instance(pendulum), samples(100)
    times[1:] += 0.2 * HOLD * np.sin(np.arange(1, 101) ** 2)
    x = np.zeros(2)
    for t, end in pairwise(times):
        command = unit.exchange(t, end - t, x, read_first)
        spring = 16 * (unit["reference.goal"] - x[0]) - 8 * x[1]
        assert command[0] == pytest.approx(9.81 * math.sin(x[0]) + spring, abs=1e-12)
        assert unit["sample_time"] == pytest.approx(t, abs=1e-15)
        x = advance(arm, t, end, x, command)[:, -1]
    assert (unit["missed_samples"], unit["off_time_samples"]) == (0, 99)
    assert unit.logged("off their time")


def test_a_step_that_does_not_divide_the_hold_does_not_drift(pendulum):
    unit, taken = Instance(pendulum, start=1000.0), set()
    for t in 1000 + samples(333, 0.3 * HOLD):
        unit.exchange(t, 0.3 * HOLD, [0, 0])
        taken.add(unit["sample_time"])
    errors = np.abs(sorted(taken) - (1000 + samples(100)))
    assert errors[2:].max() < 0.15 * HOLD
    assert unit["missed_samples"] == 0 and unit.logged("off their time")


def test_a_variable_hold_follows_the_study(puck):
    unit, t, x, holds = Instance(puck), 0.0, puck_design().x0, []
    for _ in range(30):
        unit["state"] = x
        command, end = unit["command"], unit["next_sample_time"]
        unit.step(t, end - t)
        holds.append(end - t)
        t, x = end, advance(puck_rate, t, end, x, command)[:, -1]
    study = govern.simulate(puck_design(duration=t, output_step=t))
    np.testing.assert_allclose(x, study.x[-1], rtol=0, atol=1e-8)
    assert max(holds) > 1.5 * min(holds) and unit.log == []
    assert unit.step(t, 1.0) == fmi2Warning
    assert unit.logged("missed", "next_sample_time")


def test_in_model_exchange_it_asks_for_each_sample_and_flies_the_same(pendulum, puck, flown):
    unit, t = Instance(pendulum, kind=FMU2Model), 0.0
    for k in range(40):
        command, end = unit.event(t, flown[0][k])
        assert (command, end) == (flown[1][k], (k + 1) * HOLD)
        for probe in (end, t + 0.3 * HOLD, end):  # a solver's trial points
            unit.fmi.setTime(probe)
            unit["state"] = [1, 1]
            assert unit["command"] == command
        assert unit.fmi.completedIntegratorStep() == (True, False)
        t = end
    assert unit.log == []
    unit.fmi.setTime(t + 2.1 * HOLD)  # a solver that ignores the time event
    assert unit.fmi.completedIntegratorStep()[0] and unit.logged("2 samples were missed")
    for wrong in (lambda: unit.fmi.setTime(0.0), unit.fmi.newDiscreteStates):
        with pytest.raises(FMICallException):
            wrong()

    unit, t, x = Instance(puck, kind=FMU2Model), 0.0, puck_design().x0
    for _ in range(30):
        command, end = unit.event(t, x)
        t, x = end, advance(puck_rate, t, end, x, command)[:, -1]
    study = govern.simulate(puck_design(duration=t, output_step=t))
    np.testing.assert_allclose(x, study.x[-1], rtol=0, atol=1e-8)


def test_a_first_step_that_fails_leaves_a_variable_hold_able_to_go_on(puck):
    unit = Instance(puck, values={"state": [-9, 0, 0, 0], "parameters.gain[1,1]": 1e308})
    assert unit.step(0, 0.05) == fmi2Warning
    assert (unit["status"], *unit["command"]) == (c.NUMERIC_FAULT, 0.25, -0.5)
    unit["state"], unit["target"], unit["parameters.gain[1,1]"] = [0, 0, 0, 0], [1, 0], 2
    assert unit.step(0.05, 0.05) == fmi2OK
    assert (unit["status"], *unit["command"], unit["next_sample_time"]) == (c.OK, 2, 0, 0.25)


def test_a_bad_sample_is_logged_once_and_gives_the_safe_command(pendulum, flown):
    unit = Instance(pendulum)
    replay(unit, flown, 0, 2)
    for k, expected in ((2, fmi2Warning), (3, fmi2OK)):
        unit["state.speed"] = math.nan
        assert unit.step(k * HOLD, HOLD) == expected
        assert (unit["status"], unit["command.torque"]) == (c.BAD_INPUT, 0)
    assert len(unit.log) == 1 and unit.logged("At 0.04 s", "safe command", "BAD_INPUT")
    assert replay(unit, flown, 4, 5)[0] == flown[1][4] and unit["status"] == c.OK
    unit["state.speed"] = math.inf
    assert unit["status"] == c.BAD_INPUT
    unit.fmi.terminate()
    assert unit.logged("At 0.1 s", "safe command")


@pytest.mark.parametrize(
    ("name", "value", "status", "words"),
    [
        ("target.goal", math.nan, c.BAD_INPUT, "target was refused"),
        ("parameters.inertia", -1.0, c.BAD_INPUT, "parameters were refused"),
        ("parameters.max_speed", 0.01, c.INFEASIBLE, "parameters were refused"),
    ],
)
def test_what_is_refused_is_told_until_it_is_withdrawn(pendulum, flown, name, value, status, words):
    unit = Instance(pendulum)
    replay(unit, flown, 0, 20)
    before, unit[name] = unit[name], value
    np.testing.assert_array_equal(replay(unit, flown, 20, 32), flown[1][20:32])
    assert unit["status"] == status and len(unit.logged(words)) == 1
    unit[name] = before
    replay(unit, flown, 32, 33)
    assert unit["status"] == c.OK


def test_a_broken_limit_is_named_at_once_with_or_without_a_governor(pendulum, puck, flown):
    unit = Instance(pendulum)
    replay(unit, flown, 0, 22)
    unit.exchange(22 * HOLD, HOLD, [flown[0][22, 0], 1.6])
    assert (unit["status"], unit["margins.speed"]) == (c.INFEASIBLE, 1.5 - 1.6)
    assert unit.logged("At 0.44 s the limit speed is broken", "-0.1")
    replay(unit, flown, 23, 26)  # reading the update's command first must not use up its report
    assert unit["status"] == c.INFEASIBLE and unit.logged("At 0.5 s the governor's update")

    unit = Instance(puck)
    end = unit["next_sample_time"]
    unit.step(0, end)
    unit["state"] = [0, 0, 0, 4]
    assert unit.step(end, 1e-3) == fmi2Warning
    assert (unit["status"], unit["margins.speed"]) == (c.INFEASIBLE, -1)
    assert unit.logged("the limit speed is broken")


@pytest.mark.slow
def test_a_measured_parameter_and_a_moving_target_are_inputs_that_fly_the_study(tmp_path):
    design = replace(
        govern.load_study("pendulum").design,
        target=lambda s: 1 + 0.5 * ca.sin(s.t),
        measured={"inertia": lambda s: 1.2 + 0.05 * s.t},
        duration=3,
        output_step=HOLD,
    )
    fmu, study = Fmu(design, (), tmp_path), govern.simulate(design)
    inertia, unit = fmu.variables["measured.inertia"], Instance(fmu)
    assert (inertia.causality, float(inertia.start)) == ("input", 1.2)
    assert "parameters.inertia" not in fmu.variables
    for t, x, u in zip(study.t[:-1], study.x, study.u, strict=False):
        unit["target"], unit["measured"] = 1 + 0.5 * math.sin(t), 1.2 + 0.05 * t
        np.testing.assert_allclose(unit.exchange(t, HOLD, x), u, rtol=0, atol=1e-8)
    assert unit.log == []
    unit["measured"], unit["parameters.max_torque"] = -1, 20
    command = unit.exchange(3, HOLD, study.x[-1])
    assert unit["status"] == c.BAD_INPUT and unit.logged("measured values were refused")
    assert unit["margins.torque"] == 20 - abs(command[0])


def test_a_start_that_breaks_a_limit_stops_the_simulation(pendulum, flown):
    unit = Instance(pendulum, values={"state.speed": 5})
    assert (unit["status"], unit["command.torque"]) == (c.INFEASIBLE, 0)
    with pytest.raises(FMICallException):
        unit.step(0, HOLD)
    assert [status for status, _ in unit.log] == [fmi2Warning, fmi2Error]
    assert len(unit.logged("cannot start", "INFEASIBLE")) == 2
    late = Instance(pendulum, values={"state.speed": 5})  # the true state comes afterwards
    np.testing.assert_array_equal(replay(late, flown, 0, 6), flown[1][:6])


def test_a_wrong_call_is_an_error_that_names_its_cause(pendulum, flown):
    unit = Instance(pendulum)
    replay(unit, flown, 0, 3)
    both = unit.references("target") + unit.references("command")
    for wrong, words in (
        (lambda: unit.step(2 * HOLD, HOLD), "To go back"),
        (lambda: unit.step(3 * HOLD, -HOLD), "at least 0"),
        (lambda: unit.step(math.nan, HOLD), "finite"),
        (lambda: unit.fmi.setReal(both, [0.0, 0.0]), "fmi2SetReal does not apply"),
        (lambda: unit.fmi.getReal([9999]), "9999"),
        (lambda: unit.fmi.getInteger([0]), "fmi2GetInteger does not apply"),
        (lambda: unit.fmi.setBoolean([0], [True]), "fmi2SetBoolean does not apply"),
        (unit.fmi.enterInitializationMode, "cannot be called in co-simulation"),
    ):
        with pytest.raises(FMICallException):
            wrong()
        assert unit.log[-1][0] == fmi2Error and words in unit.log[-1][1]
    np.testing.assert_array_equal(replay(unit, flown, 3, 12), flown[1][3:12])
    with pytest.raises(Exception, match="instantiate"):
        Instance(pendulum, guid="{0}")


def test_instances_do_not_mix_and_a_reset_starts_afresh(pendulum, flown):
    first, second = Instance(pendulum), Instance(pendulum, values={"parameters.max_torque": 5})
    for k in range(12):
        assert 0 < replay(second, flown, k, k + 1)[0] < flown[1][0] or k
        assert replay(first, flown, k, k + 1)[0] == flown[1][k]
    assert second["reference.goal"] != first["reference.goal"]
    second.fmi.reset()
    second.initialize()
    assert second["parameters.max_torque"] == 12
    np.testing.assert_array_equal(replay(second, flown, 0, 12), flown[1][:12])


def test_a_saved_state_goes_back_and_moves_to_another_instance(pendulum, puck, flown):
    unit, other = Instance(pendulum), Instance(pendulum)
    replay(unit, flown, 0, 13)
    saved = unit.fmi.getFMUstate()
    unit["target"], unit["parameters.max_torque"] = -1, 11
    fly(unit, arm, flown[0][13], samples(30)[13:])
    stored = bytes(unit.fmi.serializeFMUstate(saved))
    unit.fmi.setFMUstate(saved)
    unit.fmi.freeFMUstate(saved)
    other.fmi.setFMUstate(other.fmi.deSerializeFMUstate(stored))
    for restored in (unit, other):
        np.testing.assert_array_equal(replay(restored, flown, 13, 40), flown[1][13:40])
    damaged = stored[:40] + bytes([stored[40] ^ 1]) + stored[41:]
    for taker, data in ((other, damaged), (other, stored[:-1]), (Instance(puck), stored)):
        with pytest.raises(FMICallException):
            taker.fmi.deSerializeFMUstate(data)
        assert "damaged, or is that of another export" in taker.log[-1][1]


def test_fmpys_own_simulation_runs_it(pendulum, flown):
    columns = [("time", float), ("state.angle", float), ("state.speed", float)]
    signals = np.array([(k * HOLD, *x) for k, x in enumerate(flown[0])], dtype=columns)
    result = fmpy.simulate_fmu(pendulum.path, stop_time=2, output_interval=HOLD, input=signals)
    # It records after each step, and so labels each command with the end of its hold.
    np.testing.assert_allclose(result["command.torque"][1:], flown[1][:100, 0], rtol=0, atol=1e-9)
    np.testing.assert_allclose(result["sample_time"][1:], samples(99), rtol=0, atol=1e-12)
    result = fmpy.simulate_fmu(
        pendulum.path, stop_time=2, output_interval=0.5, input=signals, fmi_type="ModelExchange"
    )
    after_events = [np.flatnonzero(np.isclose(result["time"], t))[-1] for t in samples(99)]
    commands = result["command.torque"][after_events]
    np.testing.assert_allclose(commands, flown[1][:100, 0], rtol=0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "precision"),
    [
        ("barrier-transfer-flight", "double"),
        ("barrier-transfer-flight", "single"),
        ("double-integrator", "double"),
        ("formation", "double"),
        ("ks-transfer-flight", "double"),
        ("pendulum", "single"),
        ("rendezvous-flight", "double"),
    ],
)
def test_each_bundled_export_equals_its_plain_c_in_the_loop(study, precision, tmp_path):
    export = Export(study, (), tmp_path / "c", precision=precision)
    unit = Instance(Fmu(study, (), tmp_path, precision=precision))
    plain, loop, t, x = Controller(export), export.design.loop, 0.0, export.design.x0
    motion, at = loop.trace(loop.plant.rate or loop.plant.step, "The plant"), loop.point()
    assert plain.init(t, x) == c.OK
    for _ in range(200):
        unit["state"] = x
        command, end = unit["command"], unit["next_sample_time"]
        np.testing.assert_array_equal(command, plain.fly(t, x))
        np.testing.assert_array_equal(unit["reference"], plain.reference)
        assert end == pytest.approx(t + plain.hold, rel=1e-14)
        assert unit.step(t, end - t) == fmi2OK

        def rate(x, u, t=t):
            return motion(*at._replace(t=t, x=x, u=u)).full().ravel()

        t, x = end, rate(x, command) if loop.discrete else advance(rate, t, end, x, command)[:, -1]
    assert unit.log == []
