"""The safety filter, against the closed form of a mass that must stop before a wall."""

import ctypes
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from support.delayed_plant import flown
from support.exported import OK, Controller, Export

import govern
from govern import Constraint, SafetyFilter, Signals
from govern.studies.benchmarks import filtering
from govern.studies.benchmarks.filter_plants import THREE

slow, HOLD, BAD_REQUEST = pytest.mark.slow, 0.1, 10


def mass(hold=HOLD, **options):
    plant = govern.Plant(
        Signals(position="m", speed="m/s"), Signals(force="N"), lambda s: [s.speed, s.force]
    )
    law = govern.Law(
        Signals(goal="m"), lambda s: 4 * (s.goal - s.position) - 3 * s.speed, hold=hold
    )
    limits = [
        Constraint("force", lambda s: 1 - ca.fabs(s.force), "N"),
        Constraint("wall", lambda s: 1 - s.position, "m"),
    ]
    given = {"start": [0, 0], "target": [0], "duration": 4, "governor": SafetyFilter(horizon=3)}
    return govern.Design(govern.ClosedLoop(plant, law, limits), **given | options)


def most_force(x):
    """The most after which full braking still stops it at the wall."""
    forces = np.linspace(-1, 1, 20_001)
    position, speed = x[0] + HOLD * x[1] + HOLD**2 / 2 * forces, x[1] + HOLD * forces
    return np.append(-1, forces[position + np.maximum(speed, 0) ** 2 / 2 <= 1]).max()


def fly(command, duration=4):
    return flown(lambda t, x, u: [x[1], u[0]], command, [0, 0], [0], HOLD, 0, duration, points=20)


def test_full_force_passes_bit_for_bit_until_it_must_brake():
    controller, allowed = govern.Controller(mass()), []

    def command(t, x):
        allowed.append(most_force(x))
        return controller.step(t, x, requested=[1.0])

    _, x, sent = fly(command)
    assert 0.999 < x[:, 0].max() <= 1 and np.abs(sent).max() <= 1 and controller.status == "ok"
    assert (sent[:9] == 1).all() and sent[10:18].max() < -0.9  # half way there at 1 s
    assert np.abs(sent[:18, 0] - allowed[:18]).max() < 0.05


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1e300, 1e9])
def test_a_request_that_is_no_command_gets_the_backups_and_says_so(bad):
    ours, unasked = govern.Controller(mass()), govern.Controller(mass())

    def command(t, x):
        given = ours.step(t, x, requested=[0.7 if t < 1 else bad])
        assert given == unasked.step(t, x, requested=[0.7] if t < 1 else None)
        assert (ours.status, unasked.status) == ("ok" if t < 1 else "bad_request", "ok")
        return given

    x = fly(command, 12)[1][:, 0]
    assert 0.5 < x.max() <= 1 and abs(x[-1]) < 0.01  # and it goes home


def test_a_study_records_what_was_asked_and_what_was_given(tmp_path):
    result = govern.run(mass(requested=lambda s: 0.8 * ca.cos(s.t), output_step=HOLD), out=tmp_path)
    run = result.trajectory
    np.testing.assert_allclose(run["requested_force"], 0.8 * np.cos(run.t), atol=1e-12)
    changed = run["force"][:-1] != run["requested_force"][:-1]
    np.testing.assert_array_equal(run.decisions["command_changed"], changed)
    assert result.ok and 0 < run.metrics["changed_commands"] == changed.sum() < 30
    assert "The governor changed the request for" in (tmp_path / "report.html").read_text()


def test_a_command_that_has_missed_its_sample_is_never_given():
    controller = govern.Controller(mass(), delay=1)
    controller.step(0, [0, 0], requested=[1])
    for k in range(1, 10):
        controller.step(k * HOLD, [np.nan, 0], requested=[-1])
    assert controller.step(1, [0, 0], requested=[-1]) < 0.9


def test_new_limits_are_refused_if_the_command_that_is_to_be_given_breaks_them():
    loop = mass().loop
    force = Constraint("force", lambda s: s.most - ca.fabs(s.force))
    loop = replace(loop, constraints=[force, loop.constraints[1]], parameters={"most": 1.0})
    controller = govern.Controller(replace(mass(), loop=loop))
    assert controller.step(0, [0, 0], requested=[1]) == 1
    with pytest.raises(govern.InfeasibleError):
        controller.parameters["most"] = 0.9


@slow
@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_c_passes_a_request_bit_for_bit(precision, tmp_path):
    design = mass(requested=[0.3])
    export = Export(design, (), tmp_path, precision=precision)
    (
        export.check_programs(),
        export.check_symbols(),
        export.check_from_cpp(),
        export.check_sanitized(),
    )
    c, statuses = Controller(export), []

    def command(t, x):
        assert t or c.init(t, x) == OK
        assert c.on("set_request", np.array([np.nan if 2.95 < t < 3.05 else 1 / 3])) == OK
        statuses.append(c.update(t, x))
        assert c.step(t, x) == OK
        return c.command.copy()

    _, x, sent = fly(command, 5)
    assert (sent[:18] == 1 / 3).all() and 0.99 < x[:, 0].max() <= 1
    assert statuses == [OK] * 30 + [BAD_REQUEST] + [OK] * 19
    assert c.on("set_request", ctypes.c_void_p()) != OK
    assert govern.verify_design(design).ok


@slow
@pytest.mark.parametrize("move", THREE, ids=lambda move: move.name)
def test_no_pilot_can_break_a_limit(move):
    flight = filtering.piloted(move, 1500 // move.inputs, seed=5)
    assert 0.999 < flight.most <= 1 and set(flight.statuses) <= {"ok", "bad_request"}


@slow
def test_a_random_agent_never_drops_the_pole_of_gymnasium():
    from govern.studies.examples import gymnasium_pendulum

    assert gymnasium_pendulum.largest_lean(filtered=False) > 3
    assert 0.2 < gymnasium_pendulum.largest_lean(filtered=True) <= gymnasium_pendulum.MOST_LEAN


def test_mistakes_are_refused_by_name():
    plain = mass(governor=govern.ReferenceGovernor(horizon=3))
    with pytest.raises(govern.InputError, match="needs a SafetyFilter"):
        replace(plain, requested=[0.5])
    with pytest.raises(govern.InputError, match="needs a SafetyFilter"):
        govern.Controller(plain).step(0, [0, 0], requested=[0.5])
    with pytest.raises(govern.InputError, match="at most one sample"):
        govern.Controller(mass(), delay=2)
    with pytest.raises(govern.InputError, match="constant hold"):
        mass(hold=None)
    with pytest.raises(govern.ModelError, match="request has 2 values"):
        govern.Controller(mass()).step(0, [0, 0], requested=[0.5, 1])
