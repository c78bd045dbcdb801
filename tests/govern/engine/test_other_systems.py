"""Windows and macOS, as far as Linux can tell: what is built for them, and what they refuse."""

import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path, PureWindowsPath

import lief
import numpy as np
import pytest
from support.cross import WithoutRuntime
from support.loops import move

import govern
from govern.commands.batch.workers import wait_for_exit
from govern.embed.fmu.binary import compile_unit
from govern.engine import binding, compiler, toolchain
from govern.engine.code import Code
from govern.engine.machine import Machine
from govern.output import folder
from govern.output.shell import command_line

TARGETS = {"win32": "x86_64-windows-gnu", "darwin": "aarch64-macos"}
WINE = os.environ.get("GOVERN_WINE")  # a command: link in full for Windows, and run the result


@pytest.mark.parametrize(
    ("line", "system", "words"),
    [
        (r"C:\msys64\bin\gcc.exe -m64", "win32", [r"C:\msys64\bin\gcc.exe", "-m64"]),
        (r'"C:\Program Files\cc.exe" -I"a b"', "win32", [r"C:\Program Files\cc.exe", "-Ia b"]),
        (r"\\host\O'Neil\c#\cc", "win32", [r"\\host\O'Neil\c#\cc"]),
        (r"/my\ tools/cc '-Ia b'", "darwin", ["/my tools/cc", "-Ia b"]),
    ],
)
def test_cc_is_read_as_its_system_writes_it(line, system, words):
    assert toolchain.split_command(line, system) == words


def test_cc_may_hold_spaces_with_no_quotes(tmp_path, monkeypatch):
    program = tmp_path / "Program Files" / "cc"
    program.parent.mkdir()
    program.write_text("#!/bin/sh\necho mine\n")
    program.chmod(0o755)
    for line, options in ((str(program), ()), (f'"{program}" -g', ("-g",))):
        monkeypatch.setenv("CC", line)
        assert list(toolchain.compilers()) == [
            toolchain.Compiler((str(program), *options), "mine\n")
        ]


@pytest.mark.parametrize("word", ["C:\\my runs\\", 'name="a b"', 'a\\"b c', ""])
def test_a_command_for_windows_is_quoted_as_its_programs_read_it(word):
    assert command_line(["govern", word], "win32") == subprocess.list2cmdline(["govern", word])
    assert command_line(["a&b", "x=[1,2]"], "win32") == '"a&b" "x=[1,2]"'


def test_no_file_name_leads_out_of_its_folder_on_windows(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "PurePath", PureWindowsPath)
    for name in (r"..\a.txt", r"C:\a.txt", "C:a.txt", r"\a.txt"):
        with pytest.raises(govern.InputError, match="inside the output folder"):
            folder.write_folder(tmp_path, {name: ""})


@pytest.mark.parametrize("refusals", [2, 100])
def test_a_file_that_is_open_is_waited_for_or_else_nothing_is_replaced(
    refusals, tmp_path, monkeypatch
):
    names = ("a.csv", "open.csv", "summary.json")
    folder.write_folder(tmp_path, dict.fromkeys(names, "old"))
    left, replace = iter(range(refusals)), os.replace

    def as_on_windows(source, target):
        if Path(target).name == "open.csv" and next(left, None) is not None:
            error = PermissionError(13, "in use")
            error.winerror = 32
            raise error
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(os, "rename", as_on_windows)
    monkeypatch.setattr(folder.time, "sleep", lambda seconds: None)
    if refusals == 2:
        folder.write_folder(tmp_path, dict.fromkeys(names, "new"))
    else:
        with pytest.raises(govern.InputError, match=r"open\.csv: Another program has it open"):
            folder.write_folder(tmp_path, dict.fromkeys(names, "new"))
    assert {(tmp_path / n).read_text() for n in names} == {"new" if refusals == 2 else "old"}


def test_a_worker_on_windows_waits_for_the_process_itself(tmp_path):
    with subprocess.Popen(["sh", "-c", "sleep 0.2; touch ended"], cwd=tmp_path) as parent:
        wait_for_exit(parent.pid, "win32")
        assert (tmp_path / "ended").exists()
    wait_for_exit(parent.pid, "win32")  # it is gone already


def exported_symbols(library, system):
    binary = lief.parse(library)
    assert isinstance(binary, lief.PE.Binary if system == "win32" else lief.MachO.Binary)
    linkers_own = {"__mh_dylib_header", "___dso_handle"}
    return {
        f.name.removeprefix("_") for f in binary.exported_functions if f.name not in linkers_own
    }


def cross_compiler(system):
    zig = str(toolchain.packaged_zig())
    found = toolchain.answering((zig, "cc", "-target", TARGETS[system]), system)
    return found if WINE else WithoutRuntime(**vars(found))


@pytest.fixture(scope="module")
def governed():
    return move(govern.ReferenceGovernor(horizon=2, start=[0]), duration=2, output_step=0.5)


@pytest.fixture(scope="module")
def generated():
    """The source and symbol of the simulator's library, a block compiled late, and both drivers."""
    codes, found, begin = [], [], Machine.__init__
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            Machine, "__init__", lambda m, c, *a, **k: codes.append(c) or begin(m, c, *a, **k)
        )
        govern.simulate(move(None, duration=1))
        patch.setattr(compiler, "load", lambda source, symbol, **_: found.append((source, symbol)))
        code = Code(codes[-1].program)
        assert code.entry is None and not code.compile_block(min(code.program.blocks))
        binding.library.__wrapped__("govern.simulation", "driver.c", "drive")
        binding.library.__wrapped__("govern.runtime", "sample.c", "sample")
    return found


@pytest.fixture(scope="module")
def unit(governed, tmp_path_factory):
    """The sources of an FMU, which hold those of the C export; and the export's self-test."""
    out = govern.export_fmu(governed, out=tmp_path_factory.mktemp("unit"), prefix="cart").folder
    with zipfile.ZipFile(out / "cart.fmu") as archive:
        names = [name for name in archive.namelist() if name.startswith("sources/")]
        return out, {Path(name).name: archive.read(name) for name in names}


@pytest.mark.slow
@pytest.mark.xdist_group("zig")
@pytest.mark.parametrize(("system", "suffix"), [("win32", ".dll"), ("darwin", ".dylib")])
def test_the_simulator_cross_compiles_and_exports_its_entry(generated, system, suffix, tmp_path):
    assert len(generated) == 4
    for source, symbol in generated:
        _, build = compiler.library_recipe(cross_compiler(system), source, symbol, hurry=True)
        library = build(tmp_path)
        exported = exported_symbols(library, system)
        assert library.suffix == suffix and symbol in exported
        # A linker that finds no marked symbol exports them all, but only MinGW's does.
        assert system != "win32" or exported == {symbol, *["sample_target"] * (symbol == "sample")}


@pytest.mark.slow
@pytest.mark.xdist_group("zig")
@pytest.mark.parametrize("system", TARGETS)
def test_an_export_and_its_fmu_cross_compile(unit, system, tmp_path):
    out, sources = unit
    cross = cross_compiler(system)
    library, program = compile_unit(cross, sources, (out / "self_test.c").read_bytes(), tmp_path)
    fmi = exported_symbols(library, system)
    assert {"fmi2Instantiate", "fmi2DoStep", "fmi2GetReal", "fmi2FreeInstance"} <= fmi
    assert all(name.startswith("fmi2") for name in fmi)

    plain = tmp_path / f"plain{cross.library_suffix}"
    files = [str(path) for path in (out / "src").glob("*.c")]
    strict = ("-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", f"-I{out / 'include'}")
    cross.run([*strict, "-O1", "-shared", *files, "-o", plain.name], tmp_path)
    header = (out / "include" / "cart_controller.h").read_text()
    declared = set(re.findall(r"^\w[\w *]*?\b(cart_\w+)\(", header, re.MULTILINE))
    assert {"cart_init", "cart_step"} <= declared <= exported_symbols(plain, system)

    if system == "win32" and WINE:
        subprocess.run([WINE, program], check=True)


@pytest.mark.slow
@pytest.mark.xdist_group("zig")
def test_ziglang_serves_where_the_machine_has_no_compiler_that_works(governed, tmp_path):
    broken = tmp_path / "cc"  # as one with no C library does, it tells its version and no more
    broken.write_text('#!/bin/sh\n[ "$1" = --version ]\n')
    broken.chmod(0o755)
    script = (
        "import json, govern; from support.loops import move\n"
        "governor = govern.ReferenceGovernor(horizon=2, start=[0])\n"
        "run = govern.simulate(move(governor, duration=2, output_step=0.5))\n"
        "print(json.dumps([run.effort['compiled'], run.x.tolist()]))"
    )
    for path in ("", str(tmp_path)):
        done = subprocess.run(
            [sys.executable, "-W", "error::UserWarning", "-c", script],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"PATH": path, "CC": ""},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        compiled, x = json.loads(done.stdout)
        assert compiled
        np.testing.assert_allclose(x, govern.simulate(governed).x, rtol=0, atol=1e-12)
