"""Evaluate a CasADi Function on numbers, without the cost of converting each argument."""

import threading
from collections.abc import Callable, Sequence
from functools import partial

import casadi as ca
import numpy as np

from .failing_calls import can_fail, despite_failures
from .signals import Array, Expression


def evaluated(function: ca.Function, arguments: Sequence[Expression]) -> Array:
    """Its one result, which must be dense, as a flat array: a matrix goes column by column.

    NumPy arguments may have a row for each of several cases. The result then has too.
    """
    for value in arguments:
        if isinstance(value, np.ndarray) and value.ndim == 2:
            return _for_rows(function, arguments, len(value))
    if (buffers := vars(function).get("buffers")) is None:
        buffers = vars(function)["buffers"] = _Buffers(function)
    with buffers.lock:
        for place, value in zip(buffers.arguments, arguments, strict=True):
            place[:] = value.nonzeros() if isinstance(value, ca.DM) else value
        buffers.run()
        return np.array(buffers.result)


def _for_rows(function: ca.Function, arguments: Sequence[Expression], count: int) -> Array:
    buffers = _Buffers(function.map(count))
    for k, (place, value) in enumerate(zip(buffers.arguments, arguments, strict=True)):
        place.reshape(count, function.nnz_in(k))[:] = value
    buffers.run()
    return buffers.result.reshape(count, function.nnz_out(0))


def evaluate_into(
    result: Array,
    run: Callable[[], None],
    function: ca.Function,
    arguments: Sequence[Array],
) -> None:
    """Run a Function's buffer, which is bound to these arrays. A call that fails gives NaN."""
    try:
        run()
    except RuntimeError:
        if not can_fail(function):
            raise
        result[: function.nnz_out(0)] = despite_failures(function, arguments)[0]


def square(entries: Array, size: int) -> Array:
    """The matrix, or the stack of them, that `evaluated` gave."""
    return entries.reshape(*entries.shape[:-1], size, size).swapaxes(-1, -2)


class _Buffers:
    def __init__(self, function: ca.Function) -> None:
        assert function.sparsity_out(0).is_dense()
        self.lock = threading.RLock()
        self.arguments = [np.zeros(function.nnz_in(k)) for k in range(function.n_in())]
        self.result: Array = np.zeros(function.nnz_out(0))
        self._buffer, run = function.buffer()
        self.run = partial(evaluate_into, self.result, run, function, self.arguments)
        for k, argument in enumerate(self.arguments):
            self._buffer.set_arg(k, argument.data)
        self._buffer.set_res(0, self.result.data)
