import ctypes
import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from support import exported as c
from support.exported import Controller, Export, call, cortex_m7

import govern

# One process builds each export once.
pytestmark = pytest.mark.xdist_group("export")


@pytest.fixture(scope="module")
def transfer(tmp_path_factory):
    return Export("barrier-transfer-flight", (), tmp_path_factory.mktemp("transfer"))


@pytest.fixture(scope="module")
def pendulum(tmp_path_factory):
    return Export("pendulum", (), tmp_path_factory.mktemp("pendulum"))


@pytest.fixture(params=[pytest.param("transfer", marks=pytest.mark.slow), "pendulum"])
def export(request):
    return request.getfixturevalue(request.param)


def started(export):
    flight = Controller(export)
    assert flight.init(0.0, export.design.x0) == c.OK
    return flight


def test_it_builds_strictly_and_passes_its_self_test(export):
    export.check_programs()
    export.check_symbols()
    export.check_from_cpp()


def test_it_is_clean_under_the_sanitizers(export):
    export.check_sanitized()


def test_it_passes_on_a_cortex_m7_and_fits(export):
    if (missing := cortex_m7.missing_tools()) and not os.environ.get("GOVERN_REQUIRE_BOARD"):
        pytest.skip(f"needs {', '.join(missing)}")
    board = export.run_on_board()
    assert (board.failed_checks, board.static_bytes) == (0, 0)
    assert board.code_bytes < 80_000
    ram = export.manifest["controller_bytes"] + export.manifest["workspace_bytes"]
    assert ram + board.stack_bytes < 32_000


def test_the_c_in_the_loop_flies_the_study(export):
    export.check_in_the_loop()


def test_the_loop_of_the_manual_arrives_whatever_the_update_period(export, tmp_path):
    """The pendulum's delay is longer than its period, and the transfer's is shorter."""
    page = (Path(__file__).parents[3] / "docs" / "embedding.md").read_text()
    source = re.search(r"```c\n(.*?)```", page, re.S)[1]
    source = source.replace("arm_", f"{export.prefix}_")
    (tmp_path / "fly.c").write_text(source.replace("ARM_", f"{export.prefix.upper()}_"))
    export.cc("-shared", "-fPIC", tmp_path / "fly.c", *export.objects, "-lm", "-o", "fly.so")
    each_sample = ctypes.CDLL(str(export.scratch / "fly.so")).each_sample
    flight, hold = started(export), export.manifest["hold_s"]

    def pilot(t, x):
        arrays = (flight.memory, flight.workspace, np.array(x), flight.command)
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays]
        assert each_sample(*pointers[:2], ctypes.c_long(round(t / hold)), *pointers[2:]) == c.OK
        return flight.command.copy()

    assert not export.fly_in_the_loop(pilot)(min(export.design.duration, 2100 * hold)).violations
    np.testing.assert_array_equal(flight.reference, flight.target)


def test_an_update_spread_over_steps_is_safe_and_arrives(export):
    flight, hold, delay = started(export), export.manifest["hold_s"], 13
    calls, applied = [], []

    def pilot(t, x):
        status = flight.on("update_apply", t)
        assert status in (c.OK, c.BUSY, c.NOT_READY)
        if status == c.OK:
            applied.append(t)
        if status != c.BUSY:
            assert flight.on("update_begin", t, x, delay) == c.OK
            calls.append(0)
        assert flight.step(t, x) == c.OK
        calls[-1] += flight.call("update_continue", flight.workspace) == c.BUSY
        return flight.command.copy()

    flown = export.fly_in_the_loop(pilot)(min(export.design.duration, 2100 * hold))
    assert not flown.violations
    np.testing.assert_allclose(np.diff(applied), delay * hold)
    # All but the last of its slices, the delay's included, return BUSY.
    assert 1 < max(calls) <= export.manifest["worst_case_predictions"]
    np.testing.assert_array_equal(flight.reference, flight.target)
    at = {"x": flown.x[-1], "r": flight.target, "target": flight.target}
    assert np.all(export.design.loop.evaluate(export.design.arrival, **at) >= 0)


def test_a_late_or_stale_update_is_discarded(export):
    flight, x, hold = started(export), export.design.x0, export.manifest["hold_s"]
    before = flight.memory.copy()
    assert flight.on("update_begin", 0.0, x, 2) == c.OK
    assert flight.on("update_apply", hold) == c.BUSY
    assert flight.on("update_apply", 2 * hold) == c.DISCARDED  # unfinished
    assert flight.memory.tobytes() == before.tobytes()
    for lateness, new_target in ((hold, flight.target), (0.0, 1.01 * flight.target)):
        assert flight.on("update_begin", 0.0, x, 0) == c.OK
        while flight.call("update_continue", flight.workspace) == c.BUSY:
            pass
        assert flight.on("set_target", new_target) == c.OK
        assert flight.on("update_apply", lateness) == c.DISCARDED
        np.testing.assert_array_equal(flight.reference, before[: flight.target.size])


@pytest.mark.slow
def test_bad_input_gives_a_safe_command_and_changes_nothing(transfer):
    flight, x = started(transfer), transfer.design.x0
    flight.fly(0.0, x)
    before = flight.memory.tobytes()
    cases = [(k, v, c.BAD_INPUT) for k in range(6) for v in (np.nan, np.inf)]
    cases += [(k, v, c.OUTSIDE_DOMAIN) for k, v in ((0, -7e3), (1, 0), (1, 1.2), (2, 0), (2, 4))]
    for index, value, status in cases:
        bad = x.copy()
        bad[index] = value
        flight.command[:] = 1
        assert (flight.step(60, bad), flight.update(60, bad), flight.init(60, bad)) == (status,) * 3
        assert not flight.command.any()
        if index < 5:
            assert flight.on("set_target", bad[:5].copy()) == status
    assert flight.step(np.nan, x) == c.BAD_INPUT
    assert flight.on("step", 0.0, None, flight.command) == c.BAD_INPUT
    assert flight.on("update_begin", 0.0, x, -1) == c.BAD_INPUT
    for name, value, status in (
        ("max_acceleration", -1.0, c.BAD_INPUT),
        ("P", -1.0, c.BAD_INPUT),
        ("mu", np.nan, c.BAD_INPUT),
        ("min_periapsis", 9000.0, c.INFEASIBLE),
    ):
        flight.call("default_parameters", flight.parameters)
        flight.parameter(name)[0] = value
        assert flight.on("set_parameters", flight.parameters, 60.0, x) == status
    assert flight.memory.tobytes() == before
    assert Controller(transfer).step(0, x) == c.NOT_READY


@pytest.mark.slow
def test_two_instances_with_their_own_limits_do_not_mix(transfer):
    x = transfer.design.x0
    first, second, alone = started(transfer), started(transfer), started(transfer)
    second.parameter("max_acceleration")[0] = 4e-4
    assert second.on("set_parameters", second.parameters, 0.0, x) == c.OK
    commands = [flight.fly(0.0, x) for flight in (first, second, alone)]
    np.testing.assert_allclose(np.linalg.norm(commands, axis=1), [1e-3, 4e-4, 1e-3], rtol=1e-12)
    assert first.memory.tobytes() == alone.memory.tobytes() != second.memory.tobytes()


def test_a_new_target_and_limit_are_kept_in_flight(pendulum):
    flight = started(pendulum)

    def pilot(t, x):
        if abs(t - 5) < 1e-9:
            flight.parameter("max_speed")[0] = 0.9
            assert flight.on("set_parameters", flight.parameters, t, x) == c.OK
            assert flight.on("set_target", np.array([0.5])) == c.OK
        return flight.fly(t, x)

    flown = pendulum.fly_in_the_loop(pilot)(12.0)
    assert 0.85 < np.abs(flown["speed"][flown.t > 5]).max() <= 0.9
    assert flown["angle"][-1] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("law", r"\(2\.\*", "(2.00001*"),
        ("governor", r"9\.99998999\d*e-01", "0.9999"),
        ("controller", r"6628\.0", "6628.001"),
        ("controller", r"54000\.0", "54060.0"),
    ],
)
@pytest.mark.slow
def test_the_self_test_fails_when_a_constant_is_altered(transfer, file, old, new):
    assert transfer.self_test_fails_with(file, old, new)


def test_the_users_model_refuses_bad_input_and_an_altered_constant(pendulum):
    pendulum.check_bad_input()
    assert pendulum.self_test_fails_with("controller", r"9\.81", "9.8101")
    assert pendulum.self_test_fails_with("law", r"\(2\.\*", "(2.00001*")


@pytest.mark.slow
def test_a_target_that_breaks_a_limit_is_refused_and_one_with_no_terminal_set_is_blocked(transfer):
    flight, x = started(transfer), transfer.design.x0
    before, target = flight.memory.tobytes(), flight.target
    assert flight.on("set_target", np.r_[5000.0, target[1:]]) == c.INFEASIBLE
    flight.parameter("min_periapsis")[0] = target[0]  # below the state's periapsis
    assert flight.on("set_parameters", flight.parameters, 0.0, x) == c.INFEASIBLE
    assert flight.memory.tobytes() == before
    assert flight.update(0, x) == c.OK
    in_the_margin = np.r_[6640 / (1 - target[1]), target[1:]]
    assert flight.on("set_target", in_the_margin) == c.OK
    assert flight.update(0, x) == c.BLOCKED


@pytest.mark.slow
@pytest.mark.parametrize("governor", ["reference", "linear", "explicit"])
def test_a_governor_stops_short_of_an_inadmissible_target_and_says_so(governor, tmp_path):
    loop = govern.linear_loop(([[0.5]], [[0.5]], [[1]], 0), lower=-1, upper=1, period=1)
    governor = {
        "reference": govern.ReferenceGovernor(horizon=20),
        "linear": govern.LinearGovernor(),
        "explicit": govern.ExplicitGovernor(),
    }[governor]
    design = govern.Design(
        loop, start=[0], target=[3], duration=40, arrival=lambda s: -1, governor=governor
    )
    export = Export(design, (), tmp_path)
    export.check_programs()
    flight, x = started(export), np.zeros(1)
    for t in range(40):
        assert (flight.update(t, x), flight.step(t, x)) == (c.BLOCKED, c.OK)
        x = (x + flight.command) / 2
    assert 0.99 < x[0] < 1
    assert flight.on("set_target", np.array([0.5])) == flight.update(40, x) == c.OK


def test_a_target_that_the_c_would_refuse_is_not_exported(tmp_path):
    loop = govern.linear_loop(([[0.5]], [[0.5]], [[1]], 0), lower=-1, upper=1, period=1)
    loop = replace(loop, equilibrium=lambda s: s.r)
    design = govern.Design(loop, start=[0], target=[3], duration=40, arrival=lambda s: -1)
    with pytest.raises(govern.InfeasibleError, match="would refuse"):
        govern.export_c(design, out=tmp_path / "c")


def test_make_and_cmake_build_and_test_it(pendulum, tmp_path):
    folder = shutil.copytree(pendulum.folder, tmp_path / "with spaces")
    assert "self-test passed" in call("make", "all", "test", cwd=folder)
    if not shutil.which("cmake"):
        pytest.skip("needs cmake")
    call("cmake", "-S", ".", "-B", "other", cwd=folder)
    call("cmake", "--build", "other", cwd=folder)
    assert "100% tests passed" in call("ctest", cwd=folder / "other")


@pytest.mark.parametrize(
    ("study", "settings", "named"),
    [
        ("barrier-transfer", [], "law.hold_s"),
        ("barrier-transfer-flight", ["governor.method=nlp"], "governor.method"),
        ("barrier-transfer-flight", ["governor.level_method=nlp"], "governor.level_method"),
    ],
)
def test_unbounded_work_is_refused_with_the_setting(study, settings, named, tmp_path):
    with pytest.raises(govern.InputError, match=named):
        govern.export_c(study, settings, out=tmp_path / "c")
    assert not (tmp_path / "c").exists()


def test_names_and_text_cannot_break_out(tmp_path):
    hostile = "*/ #error out\n/* ??/\n \\\n $(error x) {{ 1/0 }} \u00e9 */*/"
    loop = govern.ClosedLoop(
        govern.Plant(
            govern.Signals(double=hostile, NAN=""),
            govern.Signals(template=hostile),
            step=lambda s: [s.double + s.template, s.NAN],
            period=1.0,
        ),
        govern.Law(
            govern.Signals(int=hostile),
            lambda s: s.errno * (s.int - s.double),
            safe_command=[0.25],
        ),
        parameters={"errno": govern.Parameter(0.5, hostile)},
    )
    design = govern.Design(
        loop,
        start=[0, 0],
        target=[1],
        duration=20,
        arrival=lambda s: 0.01 - ca.fabs(s.double - s.target),
        title=hostile,
        conventions=hostile * 9,
    )
    export = Export(design, (), tmp_path, prefix="math")
    export.check_programs()
    export.check_from_cpp()
    flight = started(export)
    assert (flight.step(0, [np.nan, 0]), flight.command[0]) == (c.BAD_INPUT, 0.25)
    for prefix in ("a-b", "x;rm", "9x", "", "a\n"):
        with pytest.raises(govern.InputError, match="prefix"):
            govern.export_c(design, out=tmp_path / "no", prefix=prefix)


def test_a_file_name_becomes_a_harmless_prefix(tmp_path):
    path = govern.new_study("pendulum", tmp_path / "9 $(error é);.toml")
    result = govern.export_c(path, ["governed=false"], out=tmp_path / "c")
    assert result.summary["export"]["prefix"] == "study_9_error"
    assert "violated" in result.summary["warnings"][-1]
    assert "self-test passed" in call("make", "test", cwd=tmp_path / "c")


@pytest.mark.slow
@pytest.mark.regression
def test_the_box_law_exports(check_export):
    settings = ["limits.max_acceleration_km_s2=[1e-3, 8e-4, 9e-4]", "law.reset_period_s=600"]
    export = check_export("barrier-transfer-flight", settings)
    assert export.manifest["worst_case_predictions"] == 12
    if not cortex_m7.missing_tools():
        assert export.run_on_board().code_bytes < 80_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "settings"),
    [
        ("slew", []),
        ("double-integrator", ["governor=linear"]),
        ("double-integrator", ["governor=explicit"]),
    ],
)
def test_each_governor_of_the_examples_exports_and_flies(check_export, study, settings):
    check_export(study, settings).check_in_the_loop()
