"""Exported C when things go wrong in flight, and on a small board."""

import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from support.exported import (
    BAD_INPUT,
    BUSY,
    DISCARDED,
    INFEASIBLE,
    NOT_READY,
    OK,
    STRICT,
    Controller,
    Export,
    call,
)
from support.orbit_rigs import Approach
from support.real_plants import cart, runge_kutta
from support.rigs import Pendulum

import govern
from govern.studies.benchmarks import boards, cortex_m7

pytestmark = pytest.mark.xdist_group("flight")
HOLD, GOAL = 0.02, np.radians(150)
INTERRUPTS = Path(__file__).parents[2] / "support" / "interrupts.c"


@pytest.fixture(scope="module")
def arm(tmp_path_factory):
    return Export("pendulum", (), tmp_path_factory.mktemp("arm"))


def fly_spread(export, samples, sensed=lambda k, x: x, time=lambda k: k * HOLD, each=None):
    """The manual's spread update. The least margin, the last state, and what `apply` said."""
    c, rig, x, lowest, said = Controller(export), Pendulum(export.design), np.zeros(2), 1, {}
    assert c.init(0, x) == OK
    for k in range(samples):
        if each:
            each(c, k)
        said[k] = c.on("update_apply", time(k))
        if k % 5 == 0:
            c.on("update_begin", time(k), sensed(k, x), export.define("MAX_PREDICTIONS") + 1)
        c.step(time(k), sensed(k, x))
        c.call("update_continue", c.workspace)
        x = rig.hold(x, c.command, HOLD)[-1]
        lowest = min(lowest, rig.margin(x, c.command))
    return lowest, x, said


def test_a_state_that_breaks_a_limit_is_flagged_and_its_margins_can_be_read(arm):
    c = Controller(arm)
    assert (c.init(0, [0, 0]), c.update(0, [0, 5]), c.step(0, [0, 5])) == (OK, INFEASIBLE, OK)
    np.testing.assert_allclose(c.margins, [12 - abs(c.command[0]), 1.5 - 5])
    assert (c.update(0.1, [0, 0]), c.update(0.2, [0, 0])) == (INFEASIBLE, OK)


def test_a_broken_limit_that_no_update_has_reported_survives_a_restore(arm):
    c, other = Controller(arm), Controller(arm)
    assert c.init(0, [0, 0]) == c.step(0, [0, 5]) == other.restore(c.saved()) == OK
    assert (other.update(0.1, [0, 0]), other.update(0.2, [0, 0])) == (INFEASIBLE, OK)


@pytest.mark.parametrize("lost", [{57}, {69, 70, 71}])
def test_an_update_is_discarded_if_a_sample_was_lost_meanwhile(arm, lost):
    _, x, said = fly_spread(arm, 600, sensed=lambda k, x: x * (np.nan if k in lost else 1))
    after = [said[k] for k in range(min(lost) + 1, 600) if said[k] not in (BUSY, NOT_READY)]
    assert after[0] == DISCARDED and abs(x[0] - GOAL) < 0.01


def test_one_time_that_is_far_too_late_costs_one_update(arm):
    lowest, x, said = fly_spread(arm, 600, time=lambda k: k * HOLD + 1e6 * (k == 15))
    assert lowest >= 0 and abs(x[0] - GOAL) < 0.01 and list(said.values()).count(DISCARDED) == 1


def test_a_target_that_moves_at_every_sample_is_followed(arm):
    lowest, x, _ = fly_spread(arm, 600, each=lambda c, k: c.on("set_target", c.target + 1e-6 * k))
    assert lowest >= 0 and abs(x[0] - GOAL) < 0.01


def test_init_finds_a_reference_wherever_the_arm_is_safe(arm):
    for state in ([GOAL, 0], [1.0, 1.2], [-2.0, -0.5]):
        c, rig, x = Controller(arm), Pendulum(arm.design), np.array(state)
        assert c.init(0, x) == OK
        for k in range(400):
            x = rig.hold(x, c.fly(k * HOLD, x), HOLD)[-1]
            assert rig.margin(x, c.command) >= 0
        assert rig.arrived(x)


@pytest.mark.slow
def test_init_in_the_middle_of_the_approach_finds_a_reference(tmp_path):
    export = Export("rendezvous-approach", (), tmp_path)
    c, rig = Controller(export), Approach(export.design)
    y = rig.start
    for k in range(900):
        x = rig.sense(c, 5.0 * k, y)
        assert k not in (0, 450) or c.init(5.0 * k, x) == OK
        y = rig.hold(y, c.fly(5.0 * k, x), 5)[-1]
        assert rig.margin(y, c.command) >= 0
    assert rig.arrived(y)


def test_gains_that_make_the_sampled_loop_unstable_are_refused(arm):
    c = Controller(arm)
    c.parameter("bandwidth")[:] = 60
    assert c.init(0, [0, 0]) != OK and c.step(0, [0, 0]) == NOT_READY


def test_a_restored_controller_goes_on_as_it_would_have_and_damage_is_refused(arm, tmp_path):
    c, twin, x = Controller(arm), Controller(arm), np.array([0.1, 0.2])
    assert c.init(0, x) == c.update(0, x) == OK
    saved = c.saved()
    assert twin.restore(saved) == OK
    np.testing.assert_array_equal(twin.fly(0.1, x), c.fly(0.1, x))
    before = twin.memory.tobytes()
    for place in range(0, saved.size, 7):
        damaged = saved.copy()
        damaged[place] ^= 1 << place % 8
        assert twin.restore(damaged) == BAD_INPUT
    assert twin.restore(saved[:-1]) == BAD_INPUT and twin.memory.tobytes() == before


@pytest.mark.slow
def test_another_exports_data_is_refused(arm, tmp_path):
    c = Controller(Export("pendulum", ["hold_s=0.01"], tmp_path))
    assert c.init(0, [0, 0]) == OK and c.saved().size == arm.manifest["saved_bytes"]
    assert Controller(arm).restore(c.saved()) == BAD_INPUT


def test_an_update_in_small_budgets_gives_the_same_reference(arm):
    whole, c, x, calls = Controller(arm), Controller(arm), np.zeros(2), 0
    assert whole.init(0, x) == whole.update(0, x) == c.init(0, x) == OK
    assert c.on("update_begin", 0.0, x, 0) == OK
    while c.call("update_continue_for", c.workspace, 3) == BUSY:
        calls += 1
    assert c.on("update_apply", 0.0) == OK and calls > 50
    assert c.reference == whole.reference > 0


@pytest.mark.slow
def test_an_idle_task_that_is_interrupted_anywhere_needs_no_lock(arm):
    arm.cc("-O1", INTERRUPTS, *arm.objects, "-lm", "-pthread", "-o", "interrupts")
    counts = call("./interrupts", "signals", "150", cwd=arm.scratch).split()
    broken, applied, discarded, arrived = map(int, counts)
    assert broken == 0 and min(applied, discarded, arrived) > 0


@pytest.mark.slow
def test_threadsanitizer_finds_no_race_with_the_idle_task(arm):
    flags = ["-O1", "-g", "-fsanitize=thread", "-pthread"]
    arm.cc(*flags, INTERRUPTS, *arm.sources, "-lm", "-o", "threads")
    broken, applied, _, _ = map(int, arm.run_sanitized("./threads", "threads", "6").split())
    assert broken == 0 and applied > 0


def test_only_the_interface_is_public_and_the_stack_is_bounded(arm):
    public = re.findall(r" T (\S+)", call("nm", *arm.objects, cwd=arm.scratch))
    header = (arm.folder / "include" / "pendulum_controller.h").read_text()
    assert {name for name in public if name not in header} == {
        "pendulum_law_run",
        "pendulum_governor_run",
    }
    assert arm.manifest["stack"]


def test_an_angle_may_arrive_wrapped_in_any_model():
    design = govern.load_study("pendulum", {"target_deg": 500}).design
    loop = replace(design.loop, plant=replace(design.loop.plant, angles=["angle"]))
    controller, rig, x = (
        govern.Controller(replace(design, loop=loop)),
        Pendulum(design),
        np.zeros(2),
    )
    for k in range(600):
        u = controller.step(k * HOLD, [np.arctan2(np.sin(x[0]), np.cos(x[0])), x[1]])
        x = rig.hold(x, u, HOLD)[-1]
        assert rig.margin(x, u) >= 0
    assert x[0] == pytest.approx(np.radians(500), abs=0.01)


@pytest.fixture(scope="module")
def small_cart(tmp_path_factory):
    design = boards.cart(0.01, "tracking")
    return Export(design, (), tmp_path_factory.mktemp("cart"), "cart", precision="single")


@pytest.mark.slow
def test_single_precision_flies_the_cart_alike_at_any_time(small_cart):
    small_cart.check_programs()
    paths = []
    for start in (0.0, 10 * 365 * 86400.0):
        c, x, path = Controller(small_cart), np.zeros(2), []
        assert c.init(start, x) == OK
        for k in range(1000):
            assert c.update(start + 0.01 * k, x) == c.step(start + 0.01 * k, x) == OK
            steps = runge_kutta(
                lambda x, c=c: np.array([x[1], c.command[0] - 0.2 * x[1] ** 3]), x, 0.01, 2
            )
            assert abs(c.command[0]) <= 1 and np.abs(steps[:, 1]).max() <= 0.8
            path.append(x := steps[-1])
        paths.append(path)
    np.testing.assert_allclose(*paths, atol=1e-3)
    arrival = 0.01 * (np.flatnonzero(np.abs(np.array(path)[:, 0] - 5) > 0.01)[-1] + 2)
    searched = govern.simulate(boards.cart(0.01, "bisection")).metrics["arrival_time_s"]
    assert arrival == pytest.approx(searched, rel=0.05)


@pytest.mark.slow
def test_the_single_precision_cart_fits_a_cortex_m4f(small_cart, tmp_path):
    if cortex_m7.missing_tools() and not os.environ.get("GOVERN_REQUIRE_BOARD"):
        pytest.skip("The ARM tools are not installed.")
    board = cortex_m7.Board(small_cart.folder, "cart", tmp_path, "M4F")
    flight = board.fly(boards.CART_RATE, [0, 0], 1000)
    assert flight.errors == 0 and flight.instructions <= 150_000  # a count, not a time
    target = ["-mcpu=cortex-m4", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-Os", "-S", "-o", "-"]
    code = call(
        "arm-none-eabi-gcc", *target, small_cart.folder / "src" / "cart_governor.c", cwd=tmp_path
    )
    assert "vmul.f32" in code and not re.search("__aeabi_(d|.2d)", code)


@pytest.mark.slow
def test_clang_builds_both_precisions_with_no_warning(arm, small_cart):
    if not shutil.which("clang") and not os.environ.get("GOVERN_REQUIRE_BOARD"):
        pytest.skip("clang is not installed.")
    for export in (arm, small_cart):
        files = [export.folder / "self_test.c", *export.sources]
        call("clang", *STRICT, export.include, *files, "-lm", "-o", "clang", cwd=export.scratch)
        call("./clang", cwd=export.scratch)


@pytest.mark.slow
def test_a_design_that_single_precision_cannot_carry_is_refused(tmp_path):
    far = cart(start=[1e6, 0], target=[1e6 + 5])
    timed = cart(limits=[govern.Constraint("wall", lambda s: 9 + ca.sin(s.t) - s.position)])
    for design, words in ((far, "can move the margin"), (timed, "reads the time")):
        with pytest.raises(govern.InputError, match=words):
            govern.export_c(design, out=tmp_path / "c", precision="single")
        assert not (tmp_path / "c").exists()


def test_the_controller_equals_the_c(arm):
    c, python, rig, x = (
        Controller(arm),
        govern.Controller(arm.design),
        Pendulum(arm.design),
        np.zeros(2),
    )
    sensed = x
    assert c.init(0, x) == OK
    for k in range(200):
        if k == 62:
            python.target, python.parameters["max_torque"] = [-1], 13
            c.parameter("max_torque")[:] = 13
            assert c.on("set_target", np.array([-1.0])) == OK
            assert c.on("set_parameters", c.parameters, (k - 1) * HOLD, sensed) == OK
        sensed = x
        np.testing.assert_allclose(python.step(k * HOLD, x), c.fly(k * HOLD, x), rtol=0, atol=1e-12)
        np.testing.assert_allclose(list(python.margins.values()), c.margins, atol=1e-12)
        x = rig.hold(x, c.command, HOLD)[-1]
    assert python.reference == c.reference == -1 and python.status == "ok"
    assert not python.step(4, [np.nan, 0]).any() and python.status == "bad_input"


def test_a_study_with_a_delay_flies_as_the_c_does(arm):
    lowest, x, _ = fly_spread(arm, 150)
    delay = arm.define("MAX_PREDICTIONS") + 1
    run = govern.simulate(replace(arm.design, duration=3, faults=govern.Faults(delay=delay)))
    np.testing.assert_allclose(run.x[-1], x, atol=1e-6)
    assert not run.violations and lowest >= 0


def test_a_study_meets_lost_samples_and_resets():
    settings = {"faults.lost_samples_s": [1.0, 1.02], "faults.resets_s": [1.5]}
    design = govern.load_study("pendulum", settings).design
    run = govern.simulate(replace(design, output_step=HOLD))
    assert run.status == "arrived"
    assert np.flatnonzero(run["torque"] == 0).tolist() == [50, 51]
