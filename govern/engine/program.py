"""CasADi Functions joined by jumps, so that compiled code can loop, branch and stop early.

An SX Function is straight-line code. A Program is a set of them, its blocks, over one vector of
named variables. Each block assigns some variables and picks the block to run next. The simulator,
the predictions and the governors are all Programs, and an export is the same C that a study runs.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import casadi as ca

from ..loop.signals import Expression

STOP = "stop"
Jump: TypeAlias = str | Expression  # a block's name, or the result of Program.branch


@dataclass(frozen=True)
class Block:
    """`function` maps memory to the next block's number, the assigned values and the addresses."""

    name: str
    function: ca.Function
    assigned: tuple[slice, ...]
    loaded: tuple[slice, ...]
    stored: tuple[slice, ...]
    pause: bool


class Program:
    """Variables and blocks. Entry 0 of memory is the number of the next block; 0 means stop."""

    def __init__(self) -> None:
        self.spans: dict[str, slice] = {}
        self.blocks: dict[int, Block] = {}
        self.size = 0
        self._symbols: dict[str, Expression] = {}
        self._numbers = {STOP: 0}
        self.declare(next=1)

    def declare(self, **sizes: int) -> None:
        """Add variables, each a column of the given length. They start at zero."""
        for name, size in sizes.items():
            assert name not in self.spans, f"{name} is declared twice"
            self.spans[name] = slice(self.size, self.size + size)
            self._symbols[name] = ca.SX.sym(name, size)
            self.size += size

    def __getitem__(self, name: str) -> Expression:
        """A variable's value as a block begins."""
        return self._symbols[name]

    def number(self, jump: Jump) -> Expression:
        if isinstance(jump, str):
            return self._numbers.setdefault(jump, len(self._numbers))
        return jump

    def branch(self, *cases: tuple[Expression, Jump], otherwise: Jump) -> Jump:
        """The jump of the first case whose condition holds."""
        chosen = self.number(otherwise)
        for condition, jump in reversed(cases):
            chosen = ca.if_else(condition, self.number(jump), chosen)
        return chosen

    def block(
        self,
        name: str,
        assign: Mapping[str, Expression],
        then: Jump,
        *,
        load: Mapping[str, Expression] | None = None,
        store: Mapping[str, Expression] | None = None,
        pause: bool = False,
    ) -> None:
        """Add a block. All its expressions read the values from before it ran.

        After the assignments, the variables in `store` are copied to the caller's table, and those
        in `load` from it, each at the address given. `pause` marks where a caller that wants
        bounded slices of work gets control back.
        """
        load, store = load or {}, store or {}
        values = []
        for variable, value in assign.items():
            value, size = ca.vec(ca.SX(value)), self[variable].numel()
            assert value.numel() in (1, size), f"{name} gives {variable} the wrong length"
            values.append(ca.repmat(value, size) if value.numel() != size else value)
        result = ca.vertcat(ca.SX(self.number(then)), *values, *store.values(), *load.values())
        memory = ca.vertcat(*self._symbols.values())
        self.blocks[self.number(name)] = Block(
            name,
            ca.Function(f"block_{name}", [memory], [ca.densify(result)], {"cse": True}),
            tuple(self.spans[variable] for variable in assign),
            tuple(self.spans[variable] for variable in load),
            tuple(self.spans[variable] for variable in store),
            pause,
        )

    def c_source(self, prefix: str) -> str:
        """C99 for `int <prefix>_run(memory, work, table, table_size, budget, pausing)`.

        It runs at most `budget` blocks. It returns 1 if an address was outside the table, 2 at a
        pause, and else 0. `work` needs `work_size` doubles.
        """
        missing = [name for name, n in self._numbers.items() if n and n not in self.blocks]
        assert not missing, f"jumps lead to blocks that do not exist: {missing}"
        generator = ca.CodeGenerator(
            "code.c", {"prefix": prefix, "with_export": False, "casadi_int": "int"}
        )
        cases = []
        for number, block in sorted(self.blocks.items()):
            generator.add(block.function)
            cases.append(_c_case(number, block))
        functions = [block.function for block in self.blocks.values()]
        driver = _DRIVER.format(
            prefix=prefix,
            const="" if any(block.stored for block in self.blocks.values()) else "const ",
            arguments=max(f.sz_arg() for f in functions),
            results=max(f.sz_res() for f in functions),
            integers=max(1, *(f.sz_iw() for f in functions)),
            longest=self._longest_result,
            cases="".join(cases),
        )
        # CasADi prefixes only its internal names.
        names = "|".join(f.name() for f in functions)
        return re.sub(rf"\b(?={names})", f"{prefix}_", generator.dump() + driver)

    def reads(self, name: str) -> list[bool]:
        """For each entry of a variable, whether any block reads it."""
        read: set[int] = set()
        for block in self.blocks.values():
            f = block.function
            steps = (k for k in range(f.n_instructions()) if f.instruction_id(k) == ca.OP_INPUT)
            read |= {f.instruction_input(k)[1] for k in steps}
        return [index in read for index in range(self.size)[self.spans[name]]]

    @property
    def _longest_result(self) -> int:
        return int(max(block.function.numel_out(0) for block in self.blocks.values()))

    @property
    def work_size(self) -> int:
        return self._longest_result + int(max(b.function.sz_w() for b in self.blocks.values()))


def _c_case(number: int, block: Block) -> str:
    lines = [f"{block.function.name()}(arg, res, iw, scratch, 0);"]
    position = 1
    for span in block.assigned:
        length = span.stop - span.start
        if length:
            lines.append(f"move(memory + {span.start}, work + {position}, {length});")
        position += length
    for index, span in enumerate(block.stored + block.loaded):
        length, address = span.stop - span.start, f"work[{position + index}]"
        ends = [f"table + (long) {address}", f"memory + {span.start}"]
        to, source = ends if index < len(block.stored) else ends[::-1]
        lines.append(f"if (!({address} >= 0 && {address} + {length} <= table_size)) return 1;")
        lines.append(f"move({to}, {source}, {length});")
    lines.append("memory[0] = work[0];")
    if block.pause:
        lines.append("if (pausing) return 2;")
    lines.append("break;")
    return f"    case {number}:\n" + "".join(f"      {line}\n" for line in lines)


_DRIVER = """
static void move(double* to, const double* from, int count) {{
  int i;
  for (i = 0; i < count; ++i) to[i] = from[i];
}}

int {prefix}_run(double* memory, double* work, {const}double* table, long table_size,
    long budget, int pausing) {{
  const double* arg[{arguments}];
  double* res[{results}];
  int iw[{integers}];
  double* scratch = work + {longest};
  (void) table;
  (void) table_size;
  (void) pausing;
  for (; budget > 0; --budget) {{
    arg[0] = memory;
    res[0] = work;
    switch ((int) memory[0]) {{
{cases}    default:
      return 0;
    }}
  }}
  return 0;
}}
"""
