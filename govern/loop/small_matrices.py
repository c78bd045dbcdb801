"""SciPy's functions of small matrices, on one thread.

Its BLAS would wake a thread for each core, which costs many times the work when cores are busy.
"""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any

from .signals import Array

_lock = threading.Lock()  # the count of threads belongs to the whole process


@cache
def _scipy() -> tuple[Any, Any]:
    """The controller knows only the libraries that are loaded before it is made."""
    from scipy import linalg
    from threadpoolctl import ThreadpoolController

    return linalg, ThreadpoolController().select(user_api="blas")


def _on_one_thread(name: str) -> Callable[..., Array]:
    def call(*matrices: Array) -> Array:
        linalg, pools = _scipy()
        with _lock, pools.limit(limits=1):
            result: Array = getattr(linalg, name)(*matrices)
        return result

    return call


expm = _on_one_thread("expm")
solve_discrete_lyapunov = _on_one_thread("solve_discrete_lyapunov")
