"""What a compiler builds for, and where in the archive an importer looks for that."""

import platform
import re
import struct
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ...engine.toolchain import Compiler, answering, packaged_zig
from ...errors import InputError, suggestion

# The versions are old, so that the binaries load on old systems too.
_ZIG_TARGETS = {
    "windows": ("x86_64-windows-gnu",),
    "macos": ("x86_64-macos.11.0", "aarch64-macos.11.0"),
    "linux": ("x86_64-linux-gnu.2.17",),
}
_PROBE = Path(__file__).parent.parent / "templates" / "fmu" / "target.c"
_MARK = re.compile(rb"govern builds for <(\w+) (\w+)>")
_X86_BITS = {"x86": 32, "x86_64": 64}
_HOST_PROCESSORS = {  # where Python has another name
    "amd64": "x86_64",
    "i686": "x86",
    "arm64": "aarch64",
    "armv7l": "aarch32",
    "ppc64le": "ppc64",
}
_SLICE_ALIGNMENT = 14  # as a power of 2: the page of an ARM Mac


@dataclass(frozen=True)
class Platform:
    system: str  # as sys.platform names it
    processors: frozenset[str]  # only a binary for macOS can have several

    @property
    def known(self) -> bool:
        return self.system != "unknown" and "unknown" not in self.processors

    @property
    def standard(self) -> bool:
        """Whether FMI 2.0 has a folder for it. Those are older than ARM desktops, and mean x86."""
        return not self.processors.isdisjoint(_X86_BITS)

    @property
    def folder(self) -> str:
        if self.standard:
            bits = max(_X86_BITS.get(processor, 0) for processor in self.processors)
            return f"{self.system.removesuffix('32')}{bits}"
        return f"{min(self.processors)}-{'windows' if self.system == 'win32' else self.system}"

    @property
    def native(self) -> bool:
        """Whether this machine is of its kind."""
        machine = platform.machine().lower()
        processor = _HOST_PROCESSORS.get(machine, machine)
        return self.system == sys.platform and processor in self.processors


def platform_of(compiler: Compiler, folder: Path) -> Platform:
    """Read from an object that it compiles, since CC may name a cross compiler or add options."""
    (folder / "target.c").write_bytes(_PROBE.read_bytes())
    compiler.run(["-fno-lto", "-c", "-x", "c", "target.c", "-o", "target.o"], folder)
    marks = _MARK.findall((folder / "target.o").read_bytes()) or [(b"unknown", b"unknown")]
    return Platform(marks[0][0].decode(), frozenset(processor.decode() for _, processor in marks))


def cross_compilers(platforms: str | Iterable[str]) -> dict[str, list[Compiler]]:
    """For each platform that is named, Zig's compiler for each of its processors."""
    names = [platforms] if isinstance(platforms, str) else list(platforms)
    for name in names:
        if name not in (known := (*_ZIG_TARGETS, "all")):
            raise InputError(f"Unknown platform {name!r}. {suggestion(str(name), known)}")
    return {
        name: [_zig_for(target) for target in targets]
        for name, targets in _ZIG_TARGETS.items()
        if name in names or "all" in names
    }


def _zig_for(target: str) -> Compiler:
    if not (zig := packaged_zig()):
        raise InputError(
            "To choose an FMU's platforms, install govern-toolkit's `compiler` extra "
            "(pip install ziglang). Without it, the FMU has a binary only for this machine."
        )
    # Unless it is stripped, a DLL differs at each build.
    stripped = ("-s",) if "windows" in target else ()
    if not (compiler := answering((str(zig), "cc", "-target", target, *stripped))):
        raise InputError(f"The compiler {zig} does not work. Install the package ziglang again.")
    return compiler


def universal(libraries: list[bytes]) -> bytes:
    """One file for macOS from a library for each processor. The system loads the one that fits."""
    head, body, page = struct.pack(">II", 0xCAFEBABE, len(libraries)), b"", 2**_SLICE_ALIGNMENT
    for library in libraries:
        body += bytes(-len(body) % page)
        processor = struct.unpack_from("<II", library, 4)
        head += struct.pack(">5I", *processor, page + len(body), len(library), _SLICE_ALIGNMENT)
        body += library
    return head.ljust(page, b"\0") + body
