"""Run a Program: compiled if there is a C compiler, and interpreted if not."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..loop.numeric import evaluate_into
from ..loop.signals import Array
from .code import Code

_BLOCKS_AT_A_TIME = 200_000  # then Python gets a turn, so that Ctrl-C is heard


class Machine:
    """One instance of some Code: its memory, and the table that blocks load from and store to."""

    def __init__(self, code: Code, table: ArrayLike = (), /, **values: ArrayLike) -> None:
        self.code = code
        self.memory: Array = np.zeros(code.layout.size, code.dtype)
        self.table: Array = np.array(table, dtype=code.dtype).ravel()
        self.seconds = 0.0  # spent inside blocks
        self._span = code.layout.span
        self._work = np.zeros(code.layout.notes["work_size"], code.dtype)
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
        self.set(next=self.code.layout.number(block), returns=0, **values)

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
