"""A finished Program with its compiled library, and what is kept of it from process to process."""

import ctypes
from collections.abc import Callable
from functools import cached_property, partial, wraps
from threading import Thread
from typing import Any, ParamSpec

import numpy as np

from ..errors import InputError
from ..loop.structure import fingerprint, per_structure
from . import compiler, library_cache
from .authors import loaded_writers, version_of
from .c_blocks import work_size
from .c_source import block_source, c_source
from .c_support import without_c_form
from .flight_source import flight_source
from .layout import Layout
from .program import Program
from .toolchain import ADVICE

_WORTH_PUTTING_OFF = 600  # operations
_P = ParamSpec("_P")


class Code:
    """Its library is built when it is first run. To run it takes only its `layout`."""

    dtype: Any = np.float64

    def __init__(self, program: Program) -> None:
        self.program = _finished(program)
        self._take(program)

    def _take(self, layout: Layout) -> None:
        self.layout = layout
        self._late = (ctypes.c_void_p * (max(layout.block_numbers.values()) + 1))()
        self._ahead: Thread | None = None

    def _text(self, name: str, write: Callable[[], str]) -> str:
        return write()

    def compile_ahead(self) -> None:
        """Have the compiler begin, while Python goes on with something else."""
        if not ("entry" in vars(self) or self._ahead or self.layout.notes["without_c_form"]):
            self._ahead = compiler.build_ahead(self._source, "govern_run")

    @cached_property
    def _source(self) -> str:
        def write() -> str:
            # Long blocks take seconds to compile, and most runs never need the rare ones.
            rare = {n: block.function for n, block in self.program.blocks.items() if block.rare}
            late = {n for n, f in rare.items() if f.n_instructions() > _WORTH_PUTTING_OFF}
            return c_source(self.program, "govern", late)

        return self._text("source", write)

    @cached_property
    def entry(self) -> Callable[..., int] | None:
        if operation := self.layout.notes["without_c_form"]:
            compiler.warn_once(
                f"The model holds {operation}, which has no C form. So govern runs it interpreted "
                "and much slower, and cannot export it."
            )
            return None
        if self._ahead:
            self._ahead.join()
        library = compiler.load(self._source, "govern_run")
        vars(self).pop("_source", None)  # which another thread may have done
        if library is None:
            return None
        run, pointer, count = library.govern_run, ctypes.c_void_p, ctypes.c_long
        run.argtypes = [pointer, pointer, pointer, pointer, count, count, ctypes.c_int]
        return partial(run, self._late)

    @cached_property
    def addresses(self) -> tuple[int | None, int]:
        """For other C code: that of the compiled entry, and of its table of late blocks."""
        assert isinstance(self.entry, partial)
        function: Any = self.entry.func
        return ctypes.cast(function, ctypes.c_void_p).value, ctypes.addressof(self._late)

    def compile_block(self, number: int) -> bool:
        """Compile a block that `entry` left out. Return whether that worked."""
        source = self._text(str(number), lambda: block_source(number, self.program.blocks[number]))
        if library := compiler.load(source, "late_block", hurry=True):
            self._late[number] = ctypes.cast(library.late_block, ctypes.c_void_p)
        return library is not None


class _KeptCode(Code):
    """Its layout and its C are in the cache, so its Program is built only if that is asked for."""

    def __init__(self, build: Callable[[], Program], key: str) -> None:
        self._build, self._key, self._writers = build, key, loaded_writers()
        self._version = version_of(self._writers)
        self._take(Layout.from_text(self._text("layout", lambda: self.program.as_text())))

    @cached_property
    def program(self) -> Program:  # type: ignore[override]
        return _finished(self._build())

    def _text(self, name: str, write: Callable[[], str]) -> str:
        key = library_cache.digest(f"{self._version} {self._key} {name}".encode())
        return library_cache.text(key, write, lambda: version_of(self._writers) == self._version)


class SingleCode(Code):
    """The same Program in single precision, as it is exported. It needs a C compiler."""

    dtype = np.float32

    def compile_ahead(self) -> None:
        pass

    @cached_property
    def entry(self) -> Callable[..., int] | None:
        source = flight_source(self.program, "govern", self.layout.block_numbers, True)
        library = compiler.load(source, "govern_run", hurry=True)
        if library is None:
            raise InputError(f"Single precision needs a C compiler, to measure its cost. {ADVICE}")
        run, pointer, count = library.govern_run, ctypes.c_void_p, ctypes.c_long
        run.argtypes = [pointer, pointer, pointer, count, count, ctypes.c_int]
        return run


def _finished(program: Program) -> Program:
    program.require_complete()
    program.notes |= {"work_size": work_size(program), "without_c_form": without_c_form(program)}
    return program


def compiled(build: Callable[_P, Program]) -> Callable[_P, Code]:
    """Build a Program once for each structure of the arguments, however the numbers differ.

    The arguments must be all that the builder reads: Functions, plain values, and dataclasses or
    tuples of those. With govern's own source they are the key to what the cache keeps of it.
    """

    @wraps(build)
    def code(*args: _P.args, **kwargs: _P.kwargs) -> Code:
        given = fingerprint((build.__module__, build.__qualname__, args, tuple(kwargs.items())))
        return _KeptCode(partial(build, *args, **kwargs), given)

    return per_structure(code)
