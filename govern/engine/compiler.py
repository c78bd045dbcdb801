"""Compile C source into a shared library, and load it."""

import ctypes
import os
import platform
import re
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from itertools import islice
from pathlib import Path
from threading import Thread

from ..errors import InputError
from . import library_cache
from .toolchain import ADVICE, Compiler, compilers

# No contraction and no fast math, so that every machine and the exported code round alike, and
# NaN is seen. These come after any options in CC, and so overrule them.
_FLAGS = (
    "-fno-fast-math",
    "-fno-unsafe-math-optimizations",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-ffp-contract=off",
)
_INLINING = "-fno-semantic-interposition"  # or, in an ELF library, CasADi's helpers stay calls
_LEVELS = ((20_000, "-O2"), (90_000, "-O1"))  # by statements, since optimising is superlinear
# The same results as libm's, without a call that spills every register, or a branch
# that the processor cannot predict.
_PRELUDE = """\
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || __FINITE_MATH_ONLY__
#error "it forces fast math, which would hide NaN"
#endif
#include <math.h>
#define IS_NAN(x) __builtin_expect((x) != (x), 0)
static inline double least(double a, double b) { return IS_NAN(b) ? a : a < b ? a : b; }
static inline double greatest(double a, double b) { return IS_NAN(b) ? a : a > b ? a : b; }
#define fmin least
#define fmax greatest
"""


class PerformanceWarning(UserWarning):
    """Results are right, but slower than they could be."""


def load(source: str, symbol: str, hurry: bool = False) -> ctypes.CDLL | None:
    """The compiled source, which defines `symbol`; or None (after one warning) if that fails.

    In a `hurry` it is optimised less, which compiles twice as fast and runs a quarter slower.
    """
    failures = []
    for compiler in compilers():
        key, build = library_recipe(compiler, source, symbol, hurry)
        cause = ""
        try:
            library = _cached_or_private(key, build)
            if hasattr(library, symbol):
                return library
        except subprocess.CalledProcessError as error:
            lines = error.stderr.decode(errors="replace").splitlines()
            cause = next((f" ({line.strip()[:200]})" for line in lines if "error" in line), "")
        except OSError as error:
            cause = f" ({error.strerror})" if error.strerror else ""
        except subprocess.SubprocessError:
            pass
        failures.append(f"The compiler {compiler.command[0]} built no usable library{cause}")
    chosen = os.environ.get("CC", "").strip()
    failures.append(
        f"The compiler CC={chosen} does not work" if chosen else "No C compiler was found"
    )
    warn_once(f"{failures[0]}, so govern runs interpreted and much slower. {ADVICE}")
    return None


def build_ahead(source: str, symbol: str) -> Thread:
    """Put a library in the cache from another thread. `load` reports whatever goes wrong."""
    recipes = [library_recipe(compiler, source, symbol) for compiler in islice(compilers(), 1)]

    def build() -> None:
        with suppress(OSError, subprocess.SubprocessError, InputError):
            for recipe in recipes:
                library_cache.entry(*recipe)

    (thread := Thread(target=build, name="govern-compiler")).start()
    return thread


def library_recipe(
    compiler: Compiler, source: str, symbol: str, hurry: bool = False
) -> tuple[str, Callable[[Path], Path]]:
    """The library's key in the cache, and a function that builds it in a scratch folder."""
    size = source.count(";")
    level = next((flag for length, flag in _LEVELS[hurry:] if size < length), "-O0")
    tuning = [] if compiler.system in ("win32", "darwin") else [_INLINING]
    tuning += ["-mavx"] if compiler.system == "linux" and _has_avx() else []
    options = (level, *tuning, *_FLAGS, *compiler.position_independent, "-shared")
    if compiler.system == "win32":  # a DLL exports only what is marked: it, and any `<symbol>_...`
        source = re.sub(rf"(?m)^(?=(int|long) {symbol}(_\w+)?\()", "__declspec(dllexport) ", source)
    source = _PRELUDE + source
    machine = (compiler.system, platform.machine())
    identity = [*compiler.command, *options, compiler.version, *machine, source]
    key = library_cache.digest("\n".join(identity).encode(errors="replace"))
    return key, partial(_compile, compiler, options, source)


@cache
def _has_avx() -> bool:
    """Its instructions round as the older ones do, and fewer are needed.

    The option is part of a library's key, so a processor without them never loads that library.
    """
    try:
        with open("/proc/cpuinfo", encoding="utf-8", errors="replace") as lines:
            return "avx" in next((line for line in lines if line.startswith("flags")), "").split()
    except OSError:
        return False


def _compile(compiler: Compiler, options: tuple[str, ...], source: str, folder: Path) -> Path:
    (folder / "code.c").write_text(source, encoding="utf-8")
    library = folder / f"code{compiler.library_suffix}"
    # "-x c" is for CC=g++.
    compiler.run([*options, "-x", "c", "code.c", "-o", library.name, *compiler.libm], folder)
    if not library.is_file():
        raise subprocess.SubprocessError
    return library


def _cached_or_private(key: str, build: Callable[[Path], Path]) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(str(library_cache.entry(key, build)))
    except OSError as error:
        cause = error.strerror or error
    # A library that is loaded needs its file no more. Only Windows refuses to delete it.
    with tempfile.TemporaryDirectory(prefix="govern-", ignore_cleanup_errors=True) as scratch:
        built = build(Path(scratch))
        library = ctypes.CDLL(str(built.rename(built.with_stem(key))))
    # Only now is it known that the cache was at fault, and not the compiler.
    warn_once(
        f"The compile cache at {library_cache.folder()} cannot be used ({cause}), so each process "
        "compiles again. Set GOVERN_CACHE to a writable folder."
    )
    return library


@cache
def warn_once(message: str) -> None:
    warnings.warn(message, PerformanceWarning, stacklevel=2)
