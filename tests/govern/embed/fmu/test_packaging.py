"""What the archive holds, how it builds, and the command that writes it."""

import inspect
import json
import math
import shutil
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.build import build_platform_binary
from support import exported as c
from support.exported import call
from support.fmu import Fmu, Instance
from support.fmu_loops import HOLD, puck_design, replay

import govern
from govern.cli import main
from govern.embed.fmu.units import base_unit

# One process builds each export once.
pytestmark = pytest.mark.xdist_group("fmu")


def test_its_variables_have_names_units_and_starts(puck, pendulum):
    variables, units = (
        puck.variables,
        {u.name: u.baseUnit for u in puck.description.unitDefinitions},
    )
    gain, damping = variables["parameters.gain[1,2]"], variables["parameters.errno"]
    assert (float(gain.start), gain.variability, gain.unit) == (0.5, "tunable", '1/s^2 <"& é')
    assert (float(damping.min), float(damping.max)) == (0, 5)
    assert float(variables["state.velocity[1]"].start) == 0.1
    assert float(variables["target.goal[2]"].start) == -2
    base = units[variables["command.double[2]"].unit]
    assert (base.m, base.s, base.kg, base.factor) == (1, -2, 0, 1000)
    assert units[gain.unit] is None
    assert all(variable.description for variable in variables.values())
    assert float(pendulum.description.defaultExperiment.stepSize) == HOLD
    unit = Instance(puck, values={"state": [0, 0, 0, 0], "parameters.gain[2,1]": 7})
    np.testing.assert_array_equal(unit["command"], [1, 5])


@pytest.mark.parametrize(
    ("unit", "expected"),
    [
        ("N m", {"kg": 1, "m": 2, "s": -2, "factor": 1}),
        ("km^3/s^2", {"m": 3, "s": -2, "factor": 1e9}),
        ("1/km^2", {"m": -2, "factor": 1e-6}),
        ("deg/h", {"rad": 1, "s": -1, "factor": math.pi / 648_000}),
        ("mN*ms", {"kg": 1, "m": 1, "s": -1, "factor": 1e-6}),
        *((doubtful, None) for doubtful in ("km^0.5", "J/kg K", "for km and rad", "g", "/s", "m/")),
    ],
)
def test_a_unit_is_converted_only_where_there_is_no_doubt(unit, expected):
    assert base_unit(unit) == (expected and pytest.approx(expected, rel=1e-14))


@pytest.mark.slow
def test_fmpy_rebuilds_it_from_its_sources(pendulum, flown, tmp_path):
    """Against the standard's own headers, and with fused multiply-add if this machine has it."""
    if not shutil.which("cmake"):
        pytest.skip("needs cmake")
    folder = Path(fmpy.extract(pendulum.path, tmp_path / "unit"))
    shutil.rmtree(folder / "binaries")
    assert not list(folder.rglob("fmi2*"))
    flags = {"CMAKE_C_FLAGS:STRING": "-Werror -march=native"}
    build_platform_binary(folder, all_warnings=True, cmake_options=flags)
    unit = Instance(pendulum, unpacked=folder)
    np.testing.assert_array_equal(replay(unit, flown, 0, 300), flown[1])


def test_the_binary_shows_only_the_fmi_functions(pendulum):
    binary = pendulum.result.summary["export"]["fmu_binary"]
    names = call("nm", "-D", "--defined-only", "-j", binary, cwd=pendulum.unpacked).split()
    assert len(names) == 44 and all(name.startswith("fmi2") for name in names)


@pytest.mark.filterwarnings("ignore::govern.PerformanceWarning")
@pytest.mark.parametrize(
    ("compiler", "cause"),
    [("no-such-compiler", "no working C compiler"), ("cc -Dfmi2OK=", "error")],
)
def test_with_no_binary_it_still_holds_its_sources(puck, compiler, cause, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    fmu = Fmu(puck_design(), (), tmp_path, prefix="puck")
    assert fmpy.supported_platforms(fmu.path) == ["c-code"]
    assert fmu.description.guid == puck.description.guid
    warning = fmu.result.summary["warnings"][-1]
    assert "only sources" in warning and cause in warning
    assert json.loads((fmu.result.folder / "manifest.json").read_text())["fmu_binary"] is None


def test_it_takes_the_arguments_of_export_c_and_refuses_what_that_does(tmp_path, capsys):
    arguments = dict(inspect.signature(govern.export_fmu).parameters)
    del arguments["platforms"]
    assert list(arguments.items()) == list(inspect.signature(govern.export_c).parameters.items())
    assert (
        main(["export", "barrier-transfer", "--format", "fmu", "--out", str(tmp_path / "u")]) == 2
    )
    assert "law.hold_s" in capsys.readouterr().err
    assert not (tmp_path / "u").exists()


@pytest.mark.slow
def test_the_command_writes_the_same_unit_beside_the_plain_c(pendulum, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["export", "pendulum", "--format", "fmu"]) == 0
    folder = tmp_path / "results" / "pendulum-fmu"
    assert (folder / "pendulum.fmu").read_bytes() == Path(pendulum.path).read_bytes()
    with zipfile.ZipFile(folder / "pendulum.fmu") as archive:
        for source in (folder / "src").iterdir():
            assert archive.read(f"sources/{source.name}").endswith(source.read_bytes())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["c", "fmu"])
def test_the_command_passes_the_precision_on(kind, tmp_path, capsys):
    options = ["--format", kind, "--precision", "single", "--out", str(tmp_path)]
    assert main(["export", "pendulum", *options]) == 0
    assert "typedef float" in (tmp_path / "include" / "pendulum_controller.h").read_text()
    printed = capsys.readouterr().out
    assert "room for rounding" in printed and "{" not in printed
    assert (tmp_path / "pendulum.fmu").exists() == (kind == "fmu")


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_its_wrapper_builds_strictly(pendulum, puck, compiler):
    if not shutil.which(compiler):
        pytest.skip(f"needs {compiler}")
    flags = [*c.STRICT, f"-I{Path(fmpy.__file__).parent / 'c-code'}"]
    for fmu in (pendulum, puck):
        for name in ("unit", "sampler", "log"):
            source = f"sources/{fmu.description.modelName}_{name}.c"
            assert not call(compiler, *flags, "-fsyntax-only", source, cwd=fmu.unpacked)
