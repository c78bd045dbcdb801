"""Let any loop inside a check report its progress, with no callback passed down to it."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

_T = TypeVar("_T")


@dataclass
class _Meter:
    advance: Callable[[float], None]
    done: float
    end: float  # of the stretch that belongs to the item in hand


_meter: ContextVar[_Meter | None] = ContextVar("meter", default=None)


@contextmanager
def pacing(advance: Callable[[float], None], done: float = 0.0) -> Iterator[None]:
    """Inside this, `paced` tells `advance` the fraction done, from `done` up to 1."""
    token = _meter.set(_Meter(advance, done, 1.0))
    try:
        yield
    finally:
        _meter.reset(token)


def paced(items: Collection[_T], share: float = 0.5) -> Iterator[_T]:
    """The items, with a report after each. Such loops may nest, and may be left early.

    A loop takes this `share` of what is left of the item that encloses it, since more may follow.
    """
    if not (meter := _meter.get()):
        yield from items
        return
    start, end = meter.done, meter.end
    try:
        for count, item in enumerate(items, 1):
            meter.end = stop = end - (end - start) * (1 - share * count / len(items))
            yield item
            meter.done = max(meter.done, stop)
            meter.advance(meter.done)
    finally:
        meter.end = end


def report(share: float) -> None:
    """For a loop of unknown length: this share of what was left is now done."""
    if meter := _meter.get():
        meter.done = min(meter.done + share * (meter.end - meter.done), meter.end)
        meter.advance(meter.done)
