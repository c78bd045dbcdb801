"""A Program's blocks and their driver as C99, for this machine and for an export alike.

Each block is CasADi's code, tidied: conditions become integers, an if_else becomes one `?:`, and
results go straight to the program's memory. A block that jumps to itself is a loop, so that the
compiler can keep its variables in registers. None of that changes how it rounds.
"""

import re
from collections.abc import Iterable, Iterator, Sequence

import casadi as ca

from .program import Block, Program

_VARIABLE = re.compile(r"\ba\d+\b")
# An assignment of an operator, a negation, a choice or anything else; or any other statement.
_STATEMENT = re.compile(
    r"(?m)^  (?:(a\d+) ?= ?(?:\((a\d+)([-+*/]|<=?|[=!]=|&&|\|\|)(a\d+)\)|\(!(a\d+)\)"
    r"|\((a\d+)\?(a\d+):0\)|(.*));|(?!casadi_real a)(.*))$"
)
_INPUT = re.compile(r"arg\[0\]\? arg\[0\]\[(\d+)\] : 0")
_OUTPUT = re.compile(r"  if \(res\[0\]!=0\) res\[0\]\[(\d+)\]=(.*);")


def generator_for(prefix: str) -> ca.CodeGenerator:
    return ca.CodeGenerator("code.c", {"prefix": prefix, "with_export": False, "casadi_int": "int"})


def work_size(program: Program) -> int:
    """Room for the longest result of a block, and then for CasADi's own scratch space."""
    return program.longest_result + program.most_scratch.reals


def tidied(body: str) -> list[str]:
    """CasADi's straight-line code, with a constant for each value, and none that is not used."""
    current: dict[str, str] = {}  # the constant that each of CasADi's variables now stands for
    conditions: dict[str, str] = {}  # the integers, each with what it is the negation of
    choices: dict[str, tuple[str, str]] = {}
    lines: list[tuple[str, str, Iterable[str]]] = []  # what each defines, its text, what it uses

    def real(name: str) -> str:
        return f"(casadi_real){name}" if name in conditions else name

    def truth(name: str) -> str:
        return name if name in conditions else f"({name} != 0)"

    for variable, a, operator, b, negated, test, chosen, *others in _STATEMENT.findall(body):
        name = f"v{len(lines)}" if variable else ""
        uses: Sequence[str]
        if operator:
            uses = a, b = current[a], current[b]
            if operator == "+" and (both := _branches(a, b, choices, conditions)):
                uses, value = both, f"{truth(both[0])} ? {real(both[1])} : {real(both[2])}"
            elif operator in ("&&", "||"):
                value = f"{truth(a)} {operator} {truth(b)}"
            else:
                value = f"{real(a)} {operator} {real(b)}"
            if operator not in "+-*/":
                conditions[name] = ""
        elif negated:
            conditions[name] = negated = current[negated]
            uses, value = (negated,), f"!{truth(negated)}"
        elif test:
            uses = choices[name] = current[test], current[chosen]
            value = f"{truth(uses[0])} ? {real(uses[1])} : 0"
        else:
            value = others[0] or others[1]
            uses = [current[used] for used in _VARIABLE.findall(value)]
            value = _VARIABLE.sub(lambda used: real(current[used[0]]), value) if uses else value
        if name:
            current[variable] = name
            value = f"const {'int' if name in conditions else 'casadi_real'} {name} = {value};"
        lines.append((name, f"  {value}", uses))
    kept, needed = [], {""}
    for name, text, used in reversed(lines):
        if name in needed:
            needed.update(used)
            kept.append(text)
    return kept[::-1]


def _branches(
    a: str, b: str, choices: dict[str, tuple[str, str]], conditions: dict[str, str]
) -> tuple[str, ...] | None:
    """(condition, if true, if false), if a + b is the sum by which CasADi holds an if_else."""
    if a in choices and b in choices:
        for (condition, yes), (opposite, no) in (choices[a], choices[b]), (choices[b], choices[a]):
            if conditions.get(opposite) == condition:
                return condition, yes, no
    return None


def block_function(number: int, block: Block, body: str) -> str:
    """`casadi_block_<number>`, from the statements of CasADi's function for that block.

    It returns what is left of its budget, less the rounds after the first.
    """
    lines = list(_into_memory(tidied(body), block))
    if block.loops:
        ending = f"  }} while (memory[0] == {number} && --budget > 0);"
        lines = ["  do {", *(f"  {line}" for line in lines), ending]
    return _function(number, block, lines)


def copying_function(number: int, block: Block, inner: str) -> str:
    """The same for a block that is too long to tidy. It calls CasADi's function."""
    lines, position = [f"  {inner}(arg, res, iw, w, 0);"], 1
    for span in block.assigned:
        length = span.stop - span.start
        lines.append(f"  casadi_move(memory + {span.start}, res[0] + {position}, {length});")
        position += length
    lines.append("  memory[0] = res[0][0];")
    lines.append(f"  casadi_move(res[0], res[0] + {position}, {len(block.in_memory)});")
    return _function(number, block, lines)


def _function(number: int, block: Block, lines: list[str]) -> str:
    label = re.sub(r"\W", " ", block.name, flags=re.ASCII)
    return "\n".join([f"/* {label} */", _BLOCK.format(number), *lines, "  return budget;", "}"])


def _into_memory(lines: list[str], block: Block) -> Iterator[str]:
    """Write each result to its variable, as soon as no later line reads the old value."""
    places = [0, *(k for span in block.assigned for k in range(span.start, span.stop))]
    last_read, lends = {}, False
    for number, line in enumerate(lines):
        if "arg[0]" not in line:
            continue
        if read := _INPUT.search(line):
            lines[number] = line.replace(read[0], f"memory[{read[1]}]")
            last_read[int(read[1])] = number
        else:  # a call is handed a stretch of the memory itself, which it reads later
            lends = True
    late = []
    for number, line in enumerate(lines):
        if not (output := _OUTPUT.match(line)):
            yield line.replace("return 1;", "return budget;")
        elif (index := int(output[1])) >= len(places):  # an address
            yield f"  res[0][{index - len(places)}] = {output[2]};"
        elif lends or last_read.get(places[index], -1) > number:
            late.append(f"  memory[{places[index]}] = {output[2]};")
        else:
            yield f"  memory[{places[index]}] = {output[2]};"
    yield from late


def driver(
    program: Program, prefix: str, blocks: dict[int, Block], left_out: Iterable[int] | None = None
) -> str:
    """`int <prefix>_run(memory, work, table, table_size, budget, pausing)`.

    It runs at most `budget` blocks. It returns 1 if an address was outside the table, 2 at a
    pause, and else 0. `work` needs `work_size` numbers.

    With `left_out`, the numbers of some blocks, it takes a first argument more: the address of
    each such block's code, by its number. It returns 3 where it needs one that is still null.
    """
    late, scratch = set(left_out or ()), program.most_scratch

    def case(number: int, block: Block) -> str:
        lines = _case(number, block, program.size, number in late)
        # One switch for all would mispredict. An export is kept free of gotos, and smaller.
        if left_out is not None:
            onward = sorted(
                {program.number(name) for name, _ in block.targets if name != program.STOP}
            )
            lines.insert(0, f"at_{number}:")
            lines += [_GOTO.format(k) for k in onward[:_MOST_GOTOS]]
        return f"    case {number}:\n" + "".join(f"      {line}\n" for line in [*lines, "break;"])

    writes = any(not all(block.in_memory[: len(block.stored)]) for block in blocks.values())
    return _DRIVER.format(
        prefix=prefix,
        late="" if left_out is None else _LATE,
        const="" if writes else "const ",
        arguments=scratch.arguments,
        results=scratch.results,
        integers=max(1, scratch.integers),
        longest=program.longest_result,
        cases="".join(case(number, block) for number, block in blocks.items()),
    )


def _case(number: int, block: Block, memory_size: int, late: bool) -> list[str]:
    lines = [f"if (!late[{number}]) return 3;"] * late
    function = f"late[{number}]" if late else f"casadi_block_{number}"
    lines.append(f"budget = {function}(memory, arg, res, iw, scratch, budget);")
    for index, span in enumerate(block.stored + block.loaded):
        length, stores = span.stop - span.start, index < len(block.stored)
        rows, size = ("memory", memory_size) if block.in_memory[index] else ("table", "table_size")
        ends = [f"{rows} + (long)work[{index}]", f"memory + {span.start}"]
        inside = f"work[{index}] >= 0 && work[{index}] <= (casadi_real)({size} - {length})"
        lines.append(f"if (!({inside})) return 1;")
        lines.append(f"casadi_move({', '.join(ends if stores else ends[::-1])}, {length});")
    return lines + ["if (pausing) return 2;"] * block.pause


MOVE = """\
static void casadi_move(casadi_real* to, const casadi_real* from, int count) {
  int i;
  for (i = 0; i < count; ++i) to[i] = from[i];
}"""
_BLOCK = """\
static long casadi_block_{}(casadi_real* memory, const casadi_real** arg, casadi_real** res,
    casadi_int* iw, casadi_real* w, long budget) {{"""
_GOTO, _MOST_GOTOS = "if (memory[0] == {0} && budget > 1) {{ --budget; goto at_{0}; }}", 3
_LATE = "long (**late)(double*, const double**, double**, int*, double*, long),\n    "
_DRIVER = """\
int {prefix}_run({late}casadi_real* memory, casadi_real* work, {const}casadi_real* table,
    long table_size, long budget, int pausing) {{
  const casadi_real* arg[{arguments}];
  casadi_real* res[{results}];
  int iw[{integers}];
  casadi_real* scratch = work + {longest};
  arg[0] = memory;
  res[0] = work;
  for (; budget > 0; --budget) {{
    switch ((int)memory[0]) {{
{cases}    default:
      return 0;
    }}
  }}
  return 0;
}}
"""
