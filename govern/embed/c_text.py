"""Put names, numbers and text into C so that they cannot be taken for anything else."""

import math
import re
import textwrap
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from ..engine.flight_source import single_literal
from ..errors import InputError

# The keywords of C and C++ that Python allows as names, and macros of the standard headers.
_RESERVED = frozenset(
    """alignas alignof and_eq asm auto bitand bitor bool case catch char char8_t char16_t char32_t
    co_await co_return co_yield compl complex concept const const_cast consteval constexpr
    constinit decltype default delete do double dynamic_cast enum errno explicit export extern
    false float friend goto inline int linux long math_errhandling mutable namespace new noexcept
    not_eq nullptr operator or_eq private protected public register reinterpret_cast requires
    restrict short signed sizeof static static_assert static_cast stderr stdin stdout struct switch
    template this thread_local throw true typedef typeid typename typeof union unix unsigned using
    virtual void volatile wchar_t xor xor_eq BUFSIZ EOF HUGE HUGE_VAL I INFINITY NAN NULL""".split()  # noqa: SIM905
)
_PREFIX = re.compile(r"[a-z][a-z0-9_]{0,39}")


def checked_prefix(prefix: str) -> str:
    if not _PREFIX.fullmatch(prefix):
        raise InputError(
            f"{prefix[:60]!r} cannot be a prefix. Use up to 40 lower-case ASCII letters, digits "
            "and underscores, with a letter first."
        )
    return prefix


def prefix_from(name: str) -> str:
    words = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")
    return (words if words[:1].isalpha() else f"study_{words}")[:40].rstrip("_")


def member(name: str) -> str:
    """A signal's name as a struct member. Names are ASCII identifiers already."""
    taken = name.rstrip("_") in _RESERVED or name.startswith(("M_", "FP_"))
    return f"{name}_" if taken else name


def comment(text: str) -> str:
    """One line with nothing that could end a comment, nest one, or splice the next line to it."""
    text = re.sub(r"[^ -~]|[\\]", " ", text)
    text = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)
    return " ".join(text.split())


def paragraph(text: str) -> str:
    return "\n".join(
        textwrap.wrap(comment(text), 96, initial_indent=" * ", subsequent_indent=" * ")
    )


def number(value: float) -> str:
    if math.isfinite(value):
        return repr(float(value))
    # Not HUGE_VAL, which avr-libc lacks.
    return "(double)NAN" if math.isnan(value) else f"{'-' * (value < 0)}(double)INFINITY"


def number_for_single(value: float) -> str:
    """A double that goes to a float. It is 0 if that will be, or a 32-bit double would warn."""
    return number(math.copysign(0, value) if abs(value) <= 2.0**-150 else value)


def single(value: float) -> str:
    """As a float, exactly as NumPy rounds it."""
    if abs(value) < 3e38:
        return single_literal(float(np.float32(value)))
    return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"


def array(values: ArrayLike, indent: int = 4, written: Callable[[float], str] = number) -> str:
    """An initialiser. C has no empty array, so an empty one holds a single 0."""
    entries: Iterable[float] = np.ravel(values).tolist() or [0.0]
    lines = textwrap.wrap(", ".join(map(written, entries)), 96 - indent, break_on_hyphens=False)
    return "{" + f"\n{' ' * indent}".join(lines) + "}"
