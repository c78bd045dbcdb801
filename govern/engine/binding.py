"""The structs of machine.h, for C that runs Machines with no help from Python."""

import ctypes
from collections.abc import Iterable
from functools import cache
from importlib import resources
from typing import Any

from . import compiler
from .machine import Machine


def fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class CMachine(ctypes.Structure):
    _fields_ = [
        *fields(ctypes.c_void_p, "run late memory work table"),
        *fields(ctypes.c_long, "table_size size"),
    ]

    @classmethod
    def of(cls, machine: Machine) -> "CMachine":
        return cls(*machine.code.addresses, *machine.arguments, machine.code.layout.size)


class Copies(ctypes.Structure):
    _fields_ = [("places", ctypes.POINTER(ctypes.c_long)), ("count", ctypes.c_long)]

    @classmethod
    def of(cls, spans: Iterable[tuple[slice, slice]]) -> "Copies":
        """From the first of each pair to the second, as far as the shorter goes."""
        ranges = ([range(span.start, span.stop) for span in both] for both in spans)
        places = [place for both in ranges for pair in zip(*both, strict=False) for place in pair]
        return cls((ctypes.c_long * len(places))(*places), len(places) // 2)


class CUpdates(ctypes.Structure):
    _fields_ = [
        ("machine", CMachine),
        *fields(Copies, "given answered"),
        *fields(ctypes.c_long, "asking fault start_block update_block most_pauses most_blocks"),
        ("kept", ctypes.c_void_p),
    ]


@cache
def library(package: str, file: str, symbol: str) -> Any:
    """A C file of govern's own, compiled after machine.h; or None if there is no compiler."""
    files = resources.files(__package__) / "machine.h", resources.files(package) / file
    return compiler.load("".join(each.read_text(encoding="utf-8") for each in files), symbol)
