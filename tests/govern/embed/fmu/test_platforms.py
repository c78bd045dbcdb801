"""Each binary lies where the importers of its own platform look, and no others."""

import json
import re
import shutil
import zipfile
from pathlib import Path

import fmpy
import lief
import pytest
from support.cross import WithoutRuntime
from support.fmu import Fmu, Instance

import govern
from govern import Signals
from govern.cli import main
from govern.embed.fmu import binary, platforms
from govern.engine import toolchain

pytestmark = [
    pytest.mark.xdist_group("zig"),
    pytest.mark.filterwarnings("ignore::govern.PerformanceWarning"),
]
ZIG = toolchain.packaged_zig()
HEADER = (Path(fmpy.__file__).parent / "c-code" / "fmi2Functions.h").read_text()
FMI_FUNCTIONS = set(re.findall(r"fmi2FullName\((fmi2\w+)\)", HEADER))


def lag():
    plant = govern.Plant(Signals(p="m"), Signals(v="m/s"), rate=lambda s: s.v)
    law = govern.Law(Signals(goal="m"), lambda s: 2 * (s.goal - s.p), hold=0.1)
    return govern.Design(govern.ClosedLoop(plant, law), start=[0], target=[1], duration=9)


def binaries(fmu):
    """The formats and processors in each, once it is known to export just the FMI functions."""
    found = {}
    for path in Path(fmu.unpacked).glob("binaries/*/*"):
        parsed = lief.MachO.parse(path) if path.suffix == ".dylib" else [lief.parse(path)]
        kinds = found[f"{path.parent.name}/{path.name}"] = set()
        for part in parsed:
            names = {f.name.removeprefix("_") for f in part.exported_functions}
            assert names - {"_mh_dylib_header", "__dso_handle"} == FMI_FUNCTIONS
            kinds.add(f"{part.format.name} {part.abstract.header.architecture.name}")
    return found


@pytest.mark.parametrize(
    ("target", "folder"),
    [
        ("x86_64-linux-gnu", "linux64"),
        ("i686-linux-gnu", "linux32"),
        ("aarch64-linux-gnu", "aarch64-linux"),
        ("arm-linux-gnueabihf", "aarch32-linux"),
        ("x86_64-pc-windows-msvc", "win64"),
        ("i686-w64-mingw32", "win32"),
        ("aarch64-w64-mingw32", "aarch64-windows"),
        ("x86_64-apple-macos", "darwin64"),
        ("arm64-apple-macos", "aarch64-darwin"),
        ("x86_64-linux-gnux32", None),
        ("x86_64-freebsd", None),
        ("x86_64-linux-android", None),
        ("arm64-apple-ios", None),
        ("arm-none-eabi", None),
    ],
)
def test_the_folder_follows_the_compiler(target, folder, tmp_path):
    if not shutil.which("clang"):
        pytest.skip("needs clang")
    found = platforms.platform_of(toolchain.Compiler(("clang", "-target", target), ""), tmp_path)
    assert (found.folder if found.known else None) == folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "path", "kind"),
    [
        ("aarch64-linux-gnu", "aarch64-linux/lag.so", "ELF ARM64"),
        ("aarch64-macos", "aarch64-darwin/lag.dylib", "MACHO ARM64"),
    ],
)
def test_a_cross_compiler_in_cc(target, path, kind, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", f'"{ZIG}" cc -target {target}')
    fmu = Fmu(lag(), (), tmp_path, prefix="lag")
    assert binaries(fmu) == {path: {kind}}
    facts, warned = fmu.result.summary["export"], " ".join(fmu.result.summary["warnings"])
    assert facts["fmu_binary"] == f"binaries/{path}"
    assert ("has not run the self-test" in warned) == (not facts["fmu_binaries_tested"])
    assert "no folder for this processor" in warned


@pytest.mark.slow
def test_on_an_arm_mac_the_default_binary_serves_both_processors(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", f'"{ZIG}" cc -target aarch64-macos')
    monkeypatch.setattr(binary, "_self_test", lambda _, built: "aarch64" in built.processors)
    found = binaries(Fmu(lag(), (), tmp_path, prefix="lag"))
    assert found == {"darwin64/lag.dylib": {"MACHO X86_64", "MACHO ARM64"}}


@pytest.mark.slow
def test_one_unit_holds_windows_macos_and_linux(tmp_path, monkeypatch):
    zig_for = platforms._zig_for
    monkeypatch.setattr(platforms, "_zig_for", lambda name: WithoutRuntime(**vars(zig_for(name))))
    fmu = Fmu(lag(), (), tmp_path, prefix="lag", platforms="all")
    assert binaries(fmu) == {
        "win64/lag.dll": {"PE X86_64"},
        "darwin64/lag.dylib": {"MACHO X86_64", "MACHO ARM64"},
        "linux64/lag.so": {"ELF X86_64"},
    }
    manifest = json.loads((fmu.result.folder / "manifest.json").read_text())
    assert (
        manifest["fmu_binaries_tested"] == [manifest["fmu_binary"]] == ["binaries/linux64/lag.so"]
    )
    assert len(manifest["fmu_binaries_only_built"]) == 2
    assert Instance(fmu, values={"state": [0.25]})["command.v"] == 1.5


@pytest.mark.slow
def test_the_command_builds_only_the_platforms_that_it_is_given(tmp_path, capsys):
    options = ["--set", "governed=false", "--format", "fmu", "--out", str(tmp_path)]
    assert main(["export", "pendulum", *options, "--platforms", "macos"]) == 0
    with zipfile.ZipFile(tmp_path / "pendulum.fmu") as archive:
        (path,) = (name for name in archive.namelist() if name.startswith("binaries/"))
    assert re.search(f"only built +{path}", capsys.readouterr().out) and "darwin64" in path


def test_a_platform_that_cannot_be_had_is_an_error_and_nothing_is_written(tmp_path, monkeypatch):
    def export(names):
        govern.export_fmu(lag(), out=tmp_path / "unit", platforms=names)

    with pytest.raises(govern.InputError, match="Did you mean windows"):
        export(["linux", "window"])
    with monkeypatch.context() as patch:
        patch.setattr(platforms, "_zig_for", lambda _: toolchain.Compiler(("false",), ""))
        with pytest.raises(govern.InputError, match="binary for windows cannot be made"):
            export("windows")
    monkeypatch.setattr(platforms, "packaged_zig", lambda: None)
    with pytest.raises(govern.InputError, match="`compiler` extra"):
        export("all")
    assert not (tmp_path / "unit").exists()


def test_the_plain_c_has_no_platforms(tmp_path, capsys):
    assert main(["export", "pendulum", "--platforms", "all", "--out", str(tmp_path)]) == 2
    assert "--format fmu" in capsys.readouterr().err


def test_a_build_for_this_machine_that_fails_its_self_test_is_refused(monkeypatch):
    monkeypatch.setenv("CC", "gcc")
    unit = binary.Unit("lag", {"lag.c": b"int lag;"}, b"int main(void) { return 1; }")
    with pytest.raises(binary.BuildError, match="did not pass the self-test"):
        binary.default_binary(unit)
