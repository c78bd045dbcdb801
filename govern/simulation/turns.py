"""Let threads run side by side: they take turns in Python, and overlap only in compiled code.

CasADi's expressions, and govern's caches of them, are for one thread at a time.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_turn = threading.Lock()


class _Thread(threading.local):
    has_turn = False


_thread = _Thread()


@contextmanager
def own_turn() -> Iterator[None]:
    if _thread.has_turn:  # as when a model's own code runs a batch
        yield
        return
    with _turn:
        _thread.has_turn = True
        try:
            yield
        finally:
            _thread.has_turn = False


@contextmanager
def others_may_run() -> Iterator[None]:
    """Around compiled code that touches nothing but its own Machines."""
    if not _thread.has_turn:
        yield
        return
    _turn.release()
    try:
        yield
    finally:
        _turn.acquire()
