"""A Program as C99: CasADi's code for each block, and a `switch` in a bounded loop."""

import re
from collections.abc import Collection

import casadi as ca

from .c_failures import generated
from .c_tables import with_tables
from .program import Block, Program

_BLOCK_BODY = re.compile(r"(?m)^/\* block_\d+:.*\n.*\{\n(?: .*\n)*")
_NULL_TEST = re.compile(r"arg\[0\]\? (arg\[0\]\[\d+\]) : 0|if \(res\[0\]!=0\) ")
_ACCESSOR = re.compile(r"(?m)^\w[\w *]* block_\d+_\w+\(.*\{(?: .*\}|(?:\n .*)*\n\})\n")


def c_source(program: Program, prefix: str, left_out: Collection[int] | None = None) -> str:
    """C99 for `int <prefix>_run(memory, work, table, table_size, budget, pausing)`.

    It runs at most `budget` blocks. It returns 1 if an address was outside the table, 2 at a
    pause, and else 0. `work` needs `work_size` doubles.

    With `left_out`, the numbers of some blocks, it takes a first argument more: the address of
    each such block's code, by its number. It returns 3 where it needs one that is still null.
    """
    program.require_complete()
    generator = generator_for(prefix)
    cases = []
    for number, block in sorted(program.blocks.items()):
        call = f"{block.function.name()}(arg, res, iw, scratch, 0);"
        if left_out and number in left_out:
            call = f"if (!late[{number}]) return 3; late[{number}](arg, res, iw, scratch, 0);"
        else:
            generator.add(block.function)
        cases.append(_c_case(number, block, call, program.size))
    functions = [block.function for block in program.blocks.values()]
    driver = _DRIVER.format(
        prefix=prefix,
        late=""
        if left_out is None
        else "int (**late)(const double**, double**, int*, double*, int), ",
        const="" if any(map(_writes_table, program.blocks.values())) else "const ",
        arguments=max(f.sz_arg() for f in functions),
        results=max(f.sz_res() for f in functions),
        integers=max(1, *(f.sz_iw() for f in functions)),
        longest=longest_result(program),
        cases="".join(cases),
    )
    # CasADi prefixes only its internal names.
    blocks = re.sub(r"(?m)^(?=int block_\d+\()", "static ", _host_code(generator, functions))
    return re.sub(r"\b(?=block_\d)", f"{prefix}_", blocks + driver)


def block_source(block: Block) -> str:
    """C99 for one block that was left out, under its Function's own name."""
    generator = generator_for("late")
    generator.add(block.function)
    return _host_code(generator, [block.function])


def _host_code(generator: ca.CodeGenerator, functions: list[ca.Function]) -> str:
    # Its one-line helpers, such as fmin, are marked so that even -O1 inlines them.
    helper = r"(?m)^(?=casadi_real casadi_\w+\(casadi_real x)"
    source = with_tables(re.sub(helper, "static inline ", generated(generator, functions)))
    # Half of the compiler's time would go on each block's accessors, which nothing calls, and on
    # its tests for a null argument, which it is never given.
    source = _BLOCK_BODY.sub(lambda body: _NULL_TEST.sub(r"\1", body[0]), source)
    return _ACCESSOR.sub("", source)


def generator_for(prefix: str) -> ca.CodeGenerator:
    return ca.CodeGenerator("code.c", {"prefix": prefix, "with_export": False, "casadi_int": "int"})


def work_size(program: Program) -> int:
    """Room for the longest result of a block, and then for CasADi's own scratch space."""
    return longest_result(program) + int(max(b.function.sz_w() for b in program.blocks.values()))


def longest_result(program: Program) -> int:
    return int(max(block.function.numel_out(0) for block in program.blocks.values()))


def _writes_table(block: Block) -> bool:
    return not all(block.in_memory[: len(block.stored)])


def _c_case(number: int, block: Block, call: str, memory_size: int) -> str:
    lines = [call]
    position = 1
    for span in block.assigned:
        length = span.stop - span.start
        if length:
            lines.append(f"move(memory + {span.start}, work + {position}, {length});")
        position += length
    for index, span in enumerate(block.stored + block.loaded):
        length, address = span.stop - span.start, f"work[{position + index}]"
        rows, size = ("memory", memory_size) if block.in_memory[index] else ("table", "table_size")
        ends = [f"{rows} + (long) {address}", f"memory + {span.start}"]
        to, source = ends if index < len(block.stored) else ends[::-1]
        lines.append(f"if (!({address} >= 0 && {address} + {length} <= {size})) return 1;")
        lines.append(f"move({to}, {source}, {length});")
    lines.append("memory[0] = work[0];")
    if block.pause:
        lines.append("if (pausing) return 2;")
    lines.append("break;")
    label = re.sub(r"\W", " ", block.name, flags=re.ASCII)
    return f"    case {number}: /* {label} */\n" + "".join(f"      {line}\n" for line in lines)


_DRIVER = """
static void move(double* to, const double* from, int count) {{
  int i;
  for (i = 0; i < count; ++i) to[i] = from[i];
}}

int {prefix}_run({late}double* memory, double* work, {const}double* table, long table_size,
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
