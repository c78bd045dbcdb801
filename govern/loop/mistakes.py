"""Report a mistake in the user's code with its line and its remedy.

One mistake makes no noise by itself. CasADi turns `DM(symbol)`, `float(symbol)` and so every
function of the math module into NaN, and a later min, max or `if` drops that NaN together with the
limit. So `casadi_hooks.py` reports those conversions. Inside `explained` that raises. Elsewhere it
changes nothing, and only notes the symbols, so that a Claim or a Function of them can be refused.
"""

import threading
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import casadi as ca

from ..errors import InputError, ModelError
from .signals import Expression

FLOAT_OF_SYMBOL = (
    "float() or the math module was applied to a symbol, or casadi.DM was, which gives NaN. Use "
    "CasADi's functions, such as casadi.sin, casadi.fabs and casadi.fmax, and build vectors with "
    "casadi.vertcat."
)
_MOST_NOTED = 1000
_noted: dict[int, tuple[Expression, str]] = {}  # each converted symbol, and the line that did it


class _Thread(threading.local):
    """Kept for each thread, since warning filters and the like are shared by all."""

    depth = 0  # of `explained`
    converted_at: str | None = None  # kept in case the user's code, or NumPy's, swallows the error


_thread = _Thread()


@contextmanager
def explained(what: str) -> Iterator[None]:
    """Report an error in the user's code as a ModelError, with its line and the likely remedy."""
    _thread.depth += 1
    try:
        yield
        if _thread.converted_at is not None:
            raise ModelError(FLOAT_OF_SYMBOL)
    except Exception as error:
        if _thread.converted_at is not None:
            raise ModelError(f"{what}{_thread.converted_at}: {FLOAT_OF_SYMBOL}") from error
        if isinstance(error, InputError) and (error.key or not isinstance(error, ModelError)):
            raise
        raise ModelError(f"{what}{_line_of(error)}: {_diagnosis(error)}") from error
    finally:
        _thread.depth -= 1
        _thread.converted_at = None


def require_never_converted(symbols: Expression, what: str) -> None:
    """Refuse symbols to which float() was applied outside `explained`, and forget that it was."""
    lines = [_noted.pop(k)[1] for s in ca.symvar(symbols) if (k := s.element_hash()) in _noted]
    if lines:
        raise ModelError(f"{what}{lines[0]}: {FLOAT_OF_SYMBOL}")


def calling_line() -> str:
    """The innermost line of the user's code that is running, as " (file.py, line 12)"."""
    return _users_line(traceback.extract_stack())


def defining_line(function: object) -> str:
    """Where a function of the user's begins, in the same form."""
    code = getattr(getattr(function, "func", function), "__code__", None)
    return _users_line(
        [traceback.FrameSummary(code.co_filename, code.co_firstlineno, "")] if code else []
    )


def _line_of(error: BaseException) -> str:
    if isinstance(error, SyntaxError):
        return f" ({Path(error.filename or '').name}, line {error.lineno})"
    return _users_line(traceback.extract_tb(error.__traceback__))


def _users_line(frames: Iterable[traceback.FrameSummary]) -> str:
    toolkit = Path(__file__).parent.parent
    for frame in reversed(list(frames)):
        path = Path(frame.filename)
        library = path.is_relative_to(toolkit) or {"site-packages", "lib"} & set(path.parts)
        generated = (frame.filename, frame.name) == ("<string>", "__init__")  # by dataclasses
        if not (library or generated):
            return f" ({path.name}, line {frame.lineno})"
    return ""


def _diagnosis(error: Exception) -> str:
    text = str(error).strip()
    if isinstance(error, ModelError):
        return text
    if "truth value" in text.lower() or "__nonzero__" in text:
        return (
            "a Python if, and, or, min or max was applied to a symbol. Use casadi.if_else, "
            "casadi.logic_and, casadi.fmin or casadi.fmax."
        )
    frames = traceback.extract_tb(error.__traceback__)
    if "numpy" in text.lower() or any("numpy" in Path(f.filename).parts for f in frames):
        return (
            "a NumPy function was applied to a symbol, or failed. On symbols use CasADi's own, "
            f"such as casadi.sin, casadi.norm_2 or casadi.vertcat ({text.splitlines()[0][:120]})."
        )
    last = text.splitlines()[-1] if text else ""
    last = last.split(": ", 1)[-1] if ".cpp:" in last or ".hpp:" in last else last
    if "dimension" in text.lower():
        return f"the dimensions do not match. {last}"
    return f"{type(error).__name__}: {last}"


def note_conversion(value: Expression) -> None:
    if not value.is_constant():
        line = calling_line()
        if _thread.depth:
            _thread.converted_at = line
            raise ModelError(FLOAT_OF_SYMBOL)
        _noted.update({symbol.element_hash(): (symbol, line) for symbol in ca.symvar(value)})
        while len(_noted) > _MOST_NOTED:
            del _noted[next(iter(_noted))]


def in_users_code() -> bool:
    return bool(_thread.depth)


def require_made_without_conversion(function: ca.Function) -> None:
    """A Function may have been made outside `explained`, from symbols that became NaN."""
    for made in (function, *function.find_functions(-1)) if _noted else ():
        symbols = ca.symvar(ca.veccat(*made.sx_in())) if made.class_name() == "SXFunction" else ()
        for symbol in symbols:
            if noted := _noted.get(symbol.element_hash()):
                raise ModelError(f"in the function {made.name()}{noted[1]}, {FLOAT_OF_SYMBOL}")
