"""Run a Program: compiled if there is a C compiler, and interpreted if not."""

import ctypes
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial, wraps
from threading import Thread
from typing import Any, ParamSpec

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..loop.numeric import evaluate_into
from ..loop.signals import Array
from ..loop.structure import per_structure
from . import compiler
from .c_blocks import work_size
from .c_source import block_source, kept_source
from .c_support import without_c_form
from .flight_source import flight_source
from .program import Program
from .toolchain import ADVICE

_BLOCKS_AT_A_TIME = 200_000  # then Python gets a turn, so that Ctrl-C is heard
_WORTH_PUTTING_OFF = 600  # operations
_P = ParamSpec("_P")


class Code:
    """A finished Program with its library, which is built when first run."""

    dtype: Any = np.float64

    def __init__(self, program: Program) -> None:
        program.require_complete()
        self.program = program
        self._ahead: Thread | None = None
        self._late = (ctypes.c_void_p * (max(program.blocks) + 1))()

    def compile_ahead(self) -> None:
        """Have the compiler begin, while Python goes on with something else."""
        if not ("entry" in vars(self) or self._ahead or self._without_c_form):
            self._ahead = compiler.build_ahead(self._source, "govern_run")

    @cached_property
    def _without_c_form(self) -> str:
        return without_c_form(self.program)

    @cached_property
    def _source(self) -> str:
        # Long blocks take seconds to compile, and most runs never need the rare ones.
        blocks = self.program.blocks.items()
        late = {n for n, b in blocks if b.rare and b.function.n_instructions() > _WORTH_PUTTING_OFF}
        return kept_source(self.program, late)

    @cached_property
    def entry(self) -> Callable[..., int] | None:
        if operation := self._without_c_form:
            compiler.warn_once(
                f"The model holds {operation}, which has no C form. So govern runs it interpreted "
                "and much slower, and cannot export it."
            )
            return None
        if self._ahead:
            self._ahead.join()
        library = compiler.load(self._source, "govern_run")
        del self._source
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
        block = self.program.blocks[number]
        if library := compiler.load(block_source(number, block), "late_block", hurry=True):
            self._late[number] = ctypes.cast(library.late_block, ctypes.c_void_p)
        return library is not None

    @cached_property
    def work_size(self) -> int:
        return work_size(self.program)


class SingleCode(Code):
    """The same Program in single precision, as it is exported. It needs a C compiler."""

    dtype = np.float32

    def compile_ahead(self) -> None:
        pass

    @cached_property
    def entry(self) -> Callable[..., int] | None:
        names = [block.name for block in self.program.blocks.values()]
        library = compiler.load(
            flight_source(self.program, "govern", names, True), "govern_run", hurry=True
        )
        if library is None:
            raise InputError(f"Single precision needs a C compiler, to measure its cost. {ADVICE}")
        run, pointer, count = library.govern_run, ctypes.c_void_p, ctypes.c_long
        run.argtypes = [pointer, pointer, pointer, count, count, ctypes.c_int]
        return run


class Machine:
    """One instance of some Code: its memory, and the table that blocks load from and store to."""

    def __init__(self, code: Code, table: ArrayLike = (), /, **values: ArrayLike) -> None:
        self.code = code
        self.memory: Array = np.zeros(code.program.size, code.dtype)
        self.table: Array = np.array(table, dtype=code.dtype).ravel()
        self.seconds = 0.0  # spent inside blocks
        self._span = code.program.span
        self._work = np.zeros(code.work_size, code.dtype)
        self.arguments = (  # of the compiled entry
            *(array.ctypes.data for array in (self.memory, self._work, self.table)),
            self.table.size,
        )
        self.set(**values)

    def twin(self) -> "Machine":
        """Another with a copy of the memory and the table."""
        twin = Machine(self.code, self.table)
        twin.memory[:] = self.memory
        return twin

    @property
    def compiled(self) -> bool:
        return self.code.entry is not None

    @property
    def stopped(self) -> bool:
        return bool(self.memory[0] == 0)

    def __getitem__(self, name: str) -> Array:
        """A copy of a variable."""
        return self.memory[self._span(name)].astype(float)

    def scalar(self, name: str) -> float:
        return float(self.memory[self._span(name).start])

    def set(self, **values: ArrayLike) -> None:
        memory, span = self.memory, self._span
        for name, value in values.items():
            memory[span(name)] = value

    def run(self, block: str, /, **values: ArrayLike) -> None:
        """Set some variables, and run from a block until the program stops."""
        self.start(block, **values)
        while not self.stopped:
            self.resume(pausing=False)

    def start(self, block: str, /, **values: ArrayLike) -> None:
        self.set(next=self.code.program.number(block), returns=0, **values)

    def resume(
        self,
        pausing: bool = True,
        budget: int = _BLOCKS_AT_A_TIME,
        around: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> bool:
        """Run until the program stops or pauses, for at most `budget` blocks. True at a pause.

        Compiled code runs inside the context that `around` gives.
        """
        entry = self.code.entry
        run = partial(entry, *self.arguments) if entry else self._interpret
        with around() if entry else nullcontext():
            began = time.perf_counter()
            outcome = run(budget, pausing)
            self.seconds += time.perf_counter() - began
        if outcome == 3:
            if not self.code.compile_block(int(self.memory[0])):
                self.code.entry = None  # so all of it is interpreted
            return self.resume(pausing, budget, around)
        if outcome == 1:
            raise IndexError("A block addressed a row outside its table.")
        return outcome == 2

    @cached_property
    def _evaluators(self) -> dict[int, tuple[Any, Callable[[], None]]]:
        evaluators = {n: block.function.buffer() for n, block in self.code.program.blocks.items()}
        for buffer, _ in evaluators.values():
            buffer.set_arg(0, memoryview(self.memory))  # type: ignore[arg-type]
            buffer.set_res(0, memoryview(self._work))  # type: ignore[arg-type]
        return evaluators

    def _interpret(self, budget: int, pausing: bool) -> int:
        """The driver that c_blocks.py writes, in Python."""
        memory, work, table = self.memory, self._work, self.table
        for _ in range(budget):
            if not (number := int(memory[0])):
                break
            block = self.code.program.blocks[number]
            evaluate_into(work, self._evaluators[number][1], block.function, [memory])
            position = 1
            for span in block.assigned:
                memory[span] = work[position : (position := position + span.stop - span.start)]
            for index, span in enumerate(block.stored + block.loaded):
                address, length = work[position + index], span.stop - span.start
                rows = memory if block.in_memory[index] else table
                if not 0 <= address <= rows.size - length:
                    return 1
                row = slice(int(address), int(address) + length)
                if index < len(block.stored):
                    rows[row] = memory[span]
                else:
                    memory[span] = rows[row]
            memory[0] = work[0]
            if pausing and block.pause:
                return 2
        return 0


def compiled(build: Callable[_P, Program]) -> Callable[_P, Code]:
    """Build a Program once for each structure of the arguments, however the numbers differ.

    The arguments must be all that the builder reads: Functions, plain values, and dataclasses or
    tuples of those.
    """

    @wraps(build)
    def code(*args: _P.args, **kwargs: _P.kwargs) -> Code:
        return Code(build(*args, **kwargs))

    return per_structure(code)
