"""Build the unit's shared libraries."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from ...engine.toolchain import Compiler, call, compilers
from .platforms import Platform, platform_of, universal

_FLAGS = ("-O2", "-std=c99", "-fno-fast-math", "-fno-math-errno", "-ffp-contract=off")
_TYPES = Path(__file__).parent.parent / "templates" / "fmu" / "fmi_types.h"
_T = TypeVar("_T")


class BuildError(Exception):
    """Why there is no binary."""


@dataclass(frozen=True)
class Binary:
    platform: Platform
    name: str
    content: bytes
    tested: bool  # whether the self-test could run here. If it ran, it passed

    @property
    def path(self) -> str:
        return f"binaries/{self.platform.folder}/{self.name}"


@dataclass(frozen=True)
class Unit:
    prefix: str
    sources: Mapping[str, bytes]
    self_test: bytes


def default_binary(unit: Unit) -> Binary:
    """From the first of this machine's compilers that can build it."""
    failures = []
    for compiler in compilers():
        try:
            binary = _build(compiler, unit)
        except BuildError as error:
            failures.append(error)
            continue
        if binary.tested and binary.platform.folder == "aarch64-darwin":
            # Importers on this Mac look in darwin64, which must serve an Intel one too.
            intel = replace(compiler, command=(*compiler.command, "-target", "x86_64-macos"))
            with suppress(BuildError):
                if (twin := _build(intel, unit)).platform.folder == "darwin64":
                    return _joined([twin, binary])
        return binary
    raise failures[0] if failures else BuildError("no working C compiler was found")


def binary_from(cross: Sequence[Compiler], unit: Unit) -> Binary:
    """`cross` has a compiler for each processor of one system."""
    binaries = [_build(compiler, unit) for compiler in cross]
    return _joined(binaries) if len(binaries) > 1 else binaries[0]


def _joined(binaries: Sequence[Binary]) -> Binary:
    processors = frozenset(name for binary in binaries for name in binary.platform.processors)
    content = universal([binary.content for binary in binaries])
    tested = any(binary.tested for binary in binaries)
    return Binary(Platform("darwin", processors), binaries[0].name, content, tested)


def _build(compiler: Compiler, unit: Unit) -> Binary:
    with tempfile.TemporaryDirectory(prefix="govern-", ignore_cleanup_errors=True) as scratch:
        folder, name = Path(scratch), compiler.command[0]
        platform = _attempt(partial(platform_of, compiler, folder), f"the compiler {name} failed")
        if not platform.known:
            raise BuildError(f"FMI has no name for the platform that {name} builds for")
        compiler = replace(compiler, system=platform.system)
        library, program = compile_unit(compiler, unit.sources, unit.self_test, folder, unit.prefix)
        test = partial(_self_test, program, platform)
        tested = _attempt(test, "its build did not pass the self-test")
        return Binary(platform, library.name, library.read_bytes(), tested)


def _self_test(program: Path, platform: Platform) -> bool:
    """Whether it ran. It raises as `call` does if it failed."""
    if platform.system != sys.platform:
        return False
    try:
        call([str(program)], program.parent)
    except (OSError, subprocess.CalledProcessError) as error:
        # Another processor's program may run here, as a 32-bit one can, or may not even start.
        if platform.native or b"self-test FAILED" in getattr(error, "stdout", b""):
            raise
        return False
    return True


def compile_unit(
    compiler: Compiler,
    sources: Mapping[str, bytes],
    self_test: bytes,
    folder: Path,
    stem: str = "unit",
) -> tuple[Path, Path]:
    """Build the library and the self-test's program in a scratch folder, from the same objects."""
    # Hidden symbols keep two units with one prefix apart in an importer's process.
    flags = [*_FLAGS, *compiler.position_independent, "-fvisibility=hidden"]
    units = [name.removesuffix(".c") for name in sources if name.endswith(".c")]
    linked = [*(f"{name}.o" for name in units), *compiler.libm]
    library, program = folder / f"{stem}{compiler.library_suffix}", folder / "self_test.exe"
    files = {**sources, "self_test.c": self_test, "fmi2Functions.h": _TYPES.read_bytes()}
    for name, content in files.items():
        (folder / name).write_bytes(content)
    for arguments in (
        # Each is named, since Zig would choose ".obj" on Windows.
        *(["-c", "-x", "c", f"{name}.c", "-o", f"{name}.o"] for name in (*units, "self_test")),
        ["-shared", *linked, "-o", library.name],
        ["self_test.o", *linked, "-o", program.name],
    ):
        step = partial(compiler.run, [*flags, *arguments], folder)
        _attempt(step, f"the compiler {compiler.command[0]} failed")
    return library, program


def _attempt(step: Callable[[], _T], failure: str) -> _T:
    try:
        return step()
    except subprocess.CalledProcessError as error:
        lines = (error.stderr + error.stdout).decode(errors="replace").splitlines()
        cause = next((line for line in lines if "error" in line), lines[-1] if lines else "")
        raise BuildError(f"{failure} ({cause.strip()[:200] or error.returncode})") from error
    except OSError as error:
        raise BuildError(f"{failure} ({error.strerror or error})") from error
