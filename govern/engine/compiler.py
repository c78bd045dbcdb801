"""Compile C source into a shared library, and load it."""

import ctypes
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

from . import library_cache

# No contraction and no fast math, so that every machine and the exported code round alike, and
# NaN is seen. These come after any options in CC, and so overrule them. "-x c" is for CC=g++.
_FLAGS = (
    *("-fno-fast-math", "-fno-unsafe-math-optimizations", "-fno-math-errno", "-ffp-contract=off"),
    *("-fPIC", "-shared", "-x", "c"),
)
_INLINING = "-fno-semantic-interposition"  # or CasADi's one-line helpers stay calls
_LEVELS = ((400_000, "-O2"), (1_500_000, "-O1"))  # by length of source: optimising is superlinear
# The same results as libm's, without a call that spills every register.
_PRELUDE = """\
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || __FINITE_MATH_ONLY__
#error "it forces fast math, which would hide NaN"
#endif
#include <math.h>
static inline double least(double a, double b) { return a < b || b != b ? a : b; }
static inline double greatest(double a, double b) { return a > b || b != b ? a : b; }
#define fmin least
#define fmax greatest
"""


class PerformanceWarning(UserWarning):
    """Results are right, but slower than they could be."""


def load(source: str, symbol: str, hurry: bool = False) -> ctypes.CDLL | None:
    """The compiled source, which defines `symbol`; or None (after one warning) if that fails.

    In a `hurry` it is optimised less, which compiles twice as fast and runs a quarter slower.
    """
    compiler = _compiler(os.environ.get("CC", ""), os.environ.get("PATH", ""))
    if compiler is None:
        return None
    command, version = compiler
    level = next((flag for length, flag in _LEVELS[hurry:] if len(source) < length), "-O0")
    command, source = (*command, level, _INLINING, *_FLAGS), _PRELUDE + source
    key = library_cache.digest("\n".join([*command, version, platform.machine(), source]).encode())
    build, cause = partial(_compile, command, source), ""
    try:
        library = _cached_or_private(key, build)
        if hasattr(library, symbol):
            return library
    except subprocess.CalledProcessError as error:
        lines = error.stderr.decode(errors="replace").splitlines()
        cause = next((f" ({line.strip()[:200]})" for line in lines if "error" in line), "")
    except (OSError, subprocess.SubprocessError):
        pass
    warn_once(_INTERPRETED.format(f"The compiler {command[0]} built no usable library{cause}"))
    return None


_INTERPRETED = "{}, so govern runs interpreted and much slower. Install gcc or clang, or set CC."


def _cached_or_private(key: str, build: Callable[[Path], Path]) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(str(library_cache.entry(key, build)))
    except OSError as error:
        warn_once(
            f"The compile cache at {library_cache.folder()} cannot be used "
            f"({error.strerror or error}), so each process compiles again. Set GOVERN_CACHE to a "
            "writable folder."
        )
    # A library that is loaded needs its file no more.
    with tempfile.TemporaryDirectory(prefix="govern-", ignore_cleanup_errors=True) as scratch:
        built = build(Path(scratch))
        return ctypes.CDLL(str(built.rename(built.with_name(f"{key}.so"))))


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
    warn_once(_INTERPRETED.format(cause))
    return None


@cache
def warn_once(message: str) -> None:
    warnings.warn(message, PerformanceWarning, stacklevel=2)
