"""Get ready to draw while a run is under way, where govern has the process to itself."""

import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from ..simulation.design import Panel
from .drawing import render


@contextmanager
def warming_up(progress: Callable[[float], None]) -> Iterator[Callable[[float], None]]:
    """For a command that simulates and then draws. Give the run the `progress` that this yields.

    Once the run is in compiled code, a thread loads Matplotlib, its fonts and its parser of
    maths. A library call must not do this, since it changes global settings meanwhile.
    """

    def load() -> None:
        with suppress(Exception):  # the report meets the same error, and says so
            render(Panel("", "", lambda axes: axes.set_ylabel("$x^2$")))

    def advance(fraction: float) -> None:
        if thread.ident is None:
            thread.start()
        progress(fraction)

    thread, thresholds = threading.Thread(target=load), gc.get_threshold()
    gc.set_threshold(200_000)  # figures make so many objects that collecting takes a tenth
    try:
        yield advance
    finally:
        if thread.is_alive():
            thread.join()
        # This makes those objects old. Otherwise the usual threshold would collect them at once.
        gc.freeze()
        gc.unfreeze()
        gc.set_threshold(*thresholds)
