"""Importing govern hooks the few places where CasADi would give a wrong number without a word.

Outside govern's own calls and the formulas that it traces, CasADi behaves as before.
"""

import traceback
from collections.abc import Iterator
from contextlib import suppress
from types import FrameType
from typing import Any

import casadi as ca
import numpy as np

from .failing_calls import asserts, call_despite_failures, can_fail
from .mistakes import in_users_code, note_conversion, require_made_without_conversion
from .signals import Expression

_call = ca.Function.call


def _symbolic_parts(value: Any) -> Iterator[Expression]:
    if isinstance(value, ca.SX):
        yield value
    elif isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        for entry in value.flat if isinstance(value, np.ndarray) else value:
            yield from _symbolic_parts(entry)


def _call_in_formula(function: ca.Function, arguments: Any, *options: Any) -> Any:
    """On symbols CasADi inlines an MX Function, which drops its assertions, and may not work."""
    given = list(arguments.values()) if isinstance(arguments, dict) else arguments
    if any(not part.is_constant() for part in _symbolic_parts(given)):
        require_made_without_conversion(function)
        if function.class_name() == "MXFunction":
            if not any(map(asserts, (function, *function.find_functions(-1)))):
                with suppress(RuntimeError):  # as for a linear solver, which has no scalar form
                    return _call(function, arguments, *options)
            function = _never_inlined(function)
    return _call(function, arguments, *options)


def _never_inlined(function: ca.Function) -> ca.Function:
    inputs, names = function.mx_in(), (function.name_in(), function.name_out())
    options = {
        "never_inline": True,
        "default_in": list(map(function.default_in, range(len(inputs)))),
    }
    return ca.Function(function.name(), inputs, _call(function, inputs), *names, options)


def _checked_call(function: ca.Function, arguments: Any, *options: Any) -> Any:
    try:
        return (_call_in_formula if in_users_code() else _call)(function, arguments, *options)
    except RuntimeError:
        caller = next(f for f, _ in traceback.walk_stack(None) if not _is_calling(f))
        ours = caller.f_globals.get("__name__", "").startswith("govern.")
        if not (ours and can_fail(function)) or any(True for _ in _symbolic_parts(arguments)):
            raise
    return call_despite_failures(function, arguments)


def _is_calling(frame: FrameType) -> bool:
    return frame.f_code in (_checked_call.__code__, ca.Function.__call__.__code__)


def hook_casadi() -> None:
    to_float, to_numbers = ca.SX.__float__, ca.DM.__init__

    def checked_float(value: Expression, *arguments: Any) -> float:
        note_conversion(value)
        return float(to_float(value, *arguments))

    def checked_numbers(matrix: Any, *arguments: Any) -> None:
        to_numbers(matrix, *arguments)
        if arguments and not matrix.is_regular():
            for part in _symbolic_parts(arguments):
                note_conversion(part)

    ca.SX.__float__, ca.DM.__init__ = checked_float, checked_numbers
    ca.Function.call = _checked_call
    # CasADi calls this where a NumPy function gives a result of doubtful shape or type.
    if warn := getattr(ca.casadi, "_warn_preserve_type", None):

        def checked_numpy() -> None:
            if in_users_code():
                raise TypeError("a NumPy function was called on a CasADi value")
            warn()

        ca.casadi._warn_preserve_type = checked_numpy
