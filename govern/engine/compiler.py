"""Compile C source into a shared library, cache it for the user, and load it."""

import atexit
import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import warnings
from functools import cache
from pathlib import Path

from filelock import FileLock
from platformdirs import user_cache_path

# No contraction and no fast math, so that every machine and the exported code round alike.
_FLAGS = ("-fPIC", "-shared", "-fno-math-errno", "-ffp-contract=off")
_INLINING = "-fno-semantic-interposition"  # or CasADi's one-line helpers stay calls
_LEVELS = ((400_000, "-O2"), (1_500_000, "-O1"))  # by length of source: optimising is superlinear
# The same results as libm's, without a call that spills every register.
_PRELUDE = """\
#include <math.h>
static inline double least(double a, double b) { return a < b || b != b ? a : b; }
static inline double greatest(double a, double b) { return a > b || b != b ? a : b; }
#define fmin least
#define fmax greatest
"""


class PerformanceWarning(UserWarning):
    """Results are right, but slower than they could be."""


def load(source: str) -> ctypes.CDLL | None:
    """The compiled source, or None (after one warning) if no C compiler works."""
    compiler = _compiler(os.environ.get("CC", ""), os.environ.get("PATH", ""))
    if compiler is None:
        return None
    command, version = compiler
    level = next((flag for length, flag in _LEVELS if len(source) < length), "-O0")
    command, source = (*command, level, _INLINING, *_FLAGS), _PRELUDE + source
    key = _digest("\n".join([*command, version, platform.machine(), source]).encode())
    try:
        try:
            return _load_entry(_cache_folder(), key, command, source)
        except OSError as error:
            _warn_once(
                f"The compile cache at {_cache_folder()} cannot be used ({error.strerror or error})"
                ", so each process compiles again. Set GOVERN_CACHE to a writable folder."
            )
            return _load_entry(_private_folder(), key, command, source)
    except (OSError, subprocess.SubprocessError):
        _warn_once(_INTERPRETED.format(f"The compiler {command[0]} built no usable library"))
        return None


_INTERPRETED = "{}, so govern runs interpreted and much slower. Install gcc or clang, or set CC."


def _cache_folder() -> Path:
    return Path(os.environ.get("GOVERN_CACHE") or user_cache_path("govern")).absolute()


@cache
def _private_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="govern-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _load_entry(folder: Path, key: str, command: tuple[str, ...], source: str) -> ctypes.CDLL:
    if (library := _intact(folder, key)) is None:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        with FileLock(folder / f"{key}.lock"):  # others wait for this build instead of repeating it
            library = _intact(folder, key) or _build(folder, key, command, source)
    return ctypes.CDLL(str(library))


def _intact(folder: Path, key: str) -> Path | None:
    """An entry is named by its own checksum, since loading a damaged library can crash."""
    for library in folder.glob(f"{key}-*.so"):
        if library.is_file() and library.stem == f"{key}-{_digest(library.read_bytes())}":
            return library
    return None


def _build(folder: Path, key: str, command: tuple[str, ...], source: str) -> Path:
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        built = _compile(command, source, Path(scratch))
        return built.replace(folder / f"{key}-{_digest(built.read_bytes())}.so")


def _compile(command: tuple[str, ...], source: str, folder: Path) -> Path:
    (folder / "code.c").write_text(source, encoding="utf-8")
    _call([*command, "code.c", "-o", "code.so", "-lm"], folder)
    if not (folder / "code.so").is_file():
        raise subprocess.SubprocessError
    return folder / "code.so"


def _call(command: list[str], folder: Path) -> bytes:
    return subprocess.run(
        command, cwd=folder, check=True, capture_output=True, stdin=subprocess.DEVNULL
    ).stdout


@cache
def _compiler(chosen: str, path: str) -> tuple[tuple[str, ...], str] | None:
    """The command and version of the first compiler that answers: CC alone, if it is set."""
    for name in [chosen] if chosen.strip() else ["cc", "gcc", "clang"]:
        try:
            program, *options = shlex.split(name)
            command = (os.path.abspath(shutil.which(program, path=path) or program), *options)
            version = _call([*command, "--version"], Path(tempfile.gettempdir()))
            return command, version.decode(errors="replace")
        except (OSError, ValueError, subprocess.SubprocessError):
            continue
    cause = f"The compiler CC={chosen} does not work" if chosen else "No C compiler was found"
    _warn_once(_INTERPRETED.format(cause))
    return None


@cache
def _warn_once(message: str) -> None:
    warnings.warn(message, PerformanceWarning, stacklevel=2)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]
