"""A Program as C99 to embed: only what is used, all of it static, in double or single precision.

It is CasADi's code for the blocks, as in c_source.py, and rounds exactly as that does. But it is
tidied for a small processor. Conditions become integers, an if_else becomes one `?:`, and a block
writes to the program's memory itself.
"""

import re
from collections.abc import Iterable, Iterator

from .c_failures import generated
from .c_source import generator_for, longest_result
from .program import Block, Program

_FUNCTIONS = (
    "sqrt|sin|cos|tan|asin|acos|atan|atan2|sinh|cosh|tanh|asinh|acosh|atanh|exp|expm1|log|log1p|"
    "pow|hypot|erf|floor|ceil|fmod|remainder|fabs|copysign"
)
_LARGEST_FLOAT, _SMALLEST_FLOAT = 1e37, 1e-37
_ASSIGNMENT = re.compile(r"\s*(a\d+) ?= ?(.*);")
_VARIABLE = re.compile(r"\ba\d+\b")
_CONDITION = re.compile(r"\((?:!(v\d+)|(v\d+)(<=?|[=!]=|&&|\|\|)(v\d+))\)")
_CHOICE = re.compile(r"\((v\d+)\?(v\d+):0\)")
_SUM = re.compile(r"\((v\d+)\+(v\d+)\)")
_TYPE = re.compile(r"struct (\w+) ?\{")  # as a rootfinder has
_OUTPUT = re.compile(r"\s*if \(res\[0\]!=0\) res\[0\]\[(\d+)\]=(.*);")
# The Cortex-M4 has no instruction for these, and libm's are slow. They too drop a NaN.
_SINGLE_LIMITS = {
    "casadi_fmin": "x < y || y != y ? x : y",
    "casadi_fmax": "x > y || y != y ? x : y",
}


def flight_source(program: Program, prefix: str, entries: Iterable[str], single: bool) -> str:
    """C99 for `int <prefix>_run`, as in `c_source`, with the blocks that `entries` reach."""
    program.require_complete()
    generator, blocks = generator_for(prefix), program.reachable(entries)
    for block in blocks.values():
        generator.add(block.function)
    functions = [block.function for block in blocks.values()]
    macros, definitions = _definitions(generated(generator, functions))
    cases = []
    for number, block in blocks.items():
        (inner,) = re.findall(r"casadi_f\d+", definitions[block.function.name()])
        label = re.sub(r"\W", " ", block.name, flags=re.ASCII)
        body = definitions[inner].splitlines()[1:-2]
        definitions[f"casadi_block_{number}"] = "\n".join(
            [f"/* {label} */", _BLOCK.format(number), *_into_memory(_tidied(body), block), "}"]
        )
        cases.append(_case(number, block, program.size))
    driver = _DRIVER.format(
        prefix=prefix,
        arguments=max(f.sz_arg() for f in functions),
        results=max(f.sz_res() for f in functions),
        integers=max(1, *(f.sz_iw() for f in functions)),
        longest=longest_result(program),
        cases="".join(cases),
    )
    for name, text in definitions.items():
        if re.fullmatch(r"casadi_f\d+", name) and "casadi_real a0" in text:
            head, *body = text.splitlines()
            definitions[name] = "\n".join([head, *_tidied(body)])
        elif single and name in _SINGLE_LIMITS:
            definitions[name] = _LIMIT.format(name, _SINGLE_LIMITS[name])
    text = "\n\n".join([*macros, *_used(definitions | {"casadi_move": _MOVE}, driver), driver])
    text = re.sub(r"\bcasadi_real\b", "float" if single else "double", text)
    text = re.sub(r"\bcasadi_int\b", "int", text)
    cast = "" if single else "(double)"  # both macros are floats
    text = re.sub(r"\bcasadi_inf\b", f"{cast}INFINITY", text)
    text = re.sub(r"\bcasadi_nan\b", f"{cast}NAN", text)
    text = re.sub(r"\bcasadi_(?=\w)", f"{prefix}_", _as_single(text) if single else text)
    declaration = driver[: driver.index(" {")].replace(
        "casadi_real", "float" if single else "double"
    )
    return f"#include <math.h>\n\n{declaration};\n\n{text}"


def _definitions(source: str) -> tuple[list[str], dict[str, str]]:
    """CasADi's macros that take arguments, and its functions and constants by name, all static."""
    source = re.sub(r"/\*.*?\*/", "", source, flags=re.DOTALL)
    source = re.sub(r"CASADI_PREFIX\((\w+)\)\(", r"casadi_\1(", source)  # as a B-spline is called
    source = re.sub(
        r"#if __STDC_VERSION__ < 199901L\n.*?#else\n(.*?)#endif\n", r"\1", source, flags=re.DOTALL
    )
    macros = re.findall(r"^#define casadi_\w+\(.*", source, re.MULTILINE)
    definitions, lines, depth = {}, list[str](), 0
    for line in source.splitlines():
        if not line.strip() or (
            not lines and (line.lstrip().startswith("#") or line == "}" or 'extern "C"' in line)
        ):
            continue
        lines.append(line.rstrip())
        depth += line.count("{") - line.count("}")
        if depth == 0 and lines[-1].endswith(("}", ";")):
            text, lines = "\n".join(lines), []
            if kind := _TYPE.match(text):
                definitions[kind[1]] = text
            elif name := re.search(r"(\w+) ?[(\[]", text):
                definitions[name[1]] = text if text.startswith("static") else f"static {text}"
    return macros, definitions


def _used(definitions: dict[str, str], root: str) -> list[str]:
    needed, waiting = set[str](), [root]
    while waiting:
        names = (set(re.findall(r"casadi_\w+", waiting.pop())) & set(definitions)) - needed
        needed |= names
        waiting += [definitions[name] for name in names]
    return [text for name, text in definitions.items() if name in needed]


def _tidied(body: list[str]) -> list[str]:
    """CasADi's straight-line code, with a constant for each value, and none that is not used."""
    current: dict[str, str] = {}
    conditions: dict[str, str] = {}  # the integers, each with what it is the negation of
    choices: dict[str, tuple[str, str]] = {}
    lines: list[tuple[str, str]] = []  # the name that each defines, and its text

    def real(text: str) -> str:
        return re.sub(
            r"v\d+", lambda f: f"(casadi_real){f[0]}" if f[0] in conditions else f[0], text
        )

    def truth(name: str) -> str:
        return name if name in conditions else f"({name} != 0)"

    for line in body:
        if line.lstrip().startswith("casadi_real a"):
            continue
        assignment = _ASSIGNMENT.fullmatch(line)
        value = _VARIABLE.sub(lambda f: current[f[0]], assignment[2] if assignment else line)
        if not assignment:
            lines.append(("", real(value)))
            continue
        name = current[assignment[1]] = f"v{len(lines)}"
        if test := _CONDITION.fullmatch(value):
            negated, a, operator, b = test.groups()
            if negated:
                value = f"!{truth(negated)}"
            else:
                value = (
                    f"{truth(a)} {operator} {truth(b)}"
                    if operator in "&&||"
                    else real(f"{a} {operator} {b}")
                )
            conditions[name] = negated or ""
        elif choice := _CHOICE.fullmatch(value):
            choices[name] = choice[1], choice[2]
            value = f"{truth(choice[1])} ? {real(choice[2])} : 0"
        elif (terms := _SUM.fullmatch(value)) and (
            both := _branches(terms.groups(), choices, conditions)
        ):
            value = f"{truth(both[0])} ? {real(both[1])} : {real(both[2])}"
        else:
            value = real(value)
        lines.append(
            (name, f"  const {'int' if name in conditions else 'casadi_real'} {name} = {value};")
        )
    kept, needed = [], set[str]()
    for name, text in reversed(lines):
        if not name or name in needed:
            needed.update(re.findall(r"v\d+", text))
            kept.append(text)
    return kept[::-1]


def _branches(
    terms: tuple[str, ...], choices: dict[str, tuple[str, str]], conditions: dict[str, str]
) -> tuple[str, str, str] | None:
    """(condition, if true, if false), if a sum is that of an if_else."""
    for first, second in (terms, terms[::-1]):
        if first in choices and second in choices:
            (condition, a), (opposite, b) = choices[first], choices[second]
            if conditions.get(opposite) == condition:
                return condition, a, b
    return None


def _into_memory(lines: list[str], block: Block) -> Iterator[str]:
    """Write each result to its variable, as soon as no later line reads the old value."""
    places = [0, *(k for span in block.assigned for k in range(span.start, span.stop))]
    lines = [re.sub(r"arg\[0\]\? arg\[0\]\[(\d+)\] : 0", r"memory[\1]", line) for line in lines]
    last_read = {
        int(k): n for n, line in enumerate(lines) for k in re.findall(r"memory\[(\d+)\]", line)
    }
    # A call may be handed a stretch of the memory itself, which it reads later.
    lends = any("arg[0]" in line for line in lines)
    late = []
    for number, line in enumerate(lines):
        if not (output := _OUTPUT.fullmatch(line)):
            yield line.replace("return 1;", "return;")
        elif (index := int(output[1])) >= len(places):  # an address
            yield f"  res[0][{index - len(places)}] = {output[2]};"
        elif lends or last_read.get(places[index], -1) > number:
            late.append(f"  memory[{places[index]}] = {output[2]};")
        else:
            yield f"  memory[{places[index]}] = {output[2]};"
    yield from late


def _case(number: int, block: Block, memory_size: int) -> str:
    lines = [f"casadi_block_{number}(memory, arg, res, iw, scratch);"]
    for index, span in enumerate(block.stored + block.loaded):
        length, stores = span.stop - span.start, index < len(block.stored)
        assert block.in_memory[index] or not stores, "an exported table is constant"
        rows, size = ("memory", memory_size) if block.in_memory[index] else ("table", "table_size")
        ends = [f"{rows} + (long)work[{index}]", f"memory + {span.start}"]
        inside = f"work[{index}] >= 0 && work[{index}] <= (casadi_real)({size} - {length})"
        lines.append(f"if (!({inside})) return 1;")
        lines.append(f"casadi_move({', '.join(ends if stores else ends[::-1])}, {length});")
    lines += ["if (pausing) return 2;"] * block.pause
    return f"    case {number}:\n" + "".join(f"      {line}\n" for line in [*lines, "break;"])


def single_literal(value: float) -> str:
    """A finite number as a float. One beyond its range stands for very large or very small."""
    size = min(max(abs(value), _SMALLEST_FLOAT), _LARGEST_FLOAT) if value else 0.0
    return f"{'-' * (value < 0)}{size:.9e}f"


def _as_single(text: str) -> str:
    text = re.sub(rf"\b({_FUNCTIONS})\(", r"\1f(", text)
    return re.sub(
        r"(?<![\w.])\d+(\.\d*(e[+-]?\d+)?|e[+-]?\d+)", lambda f: single_literal(float(f[0])), text
    )


_BLOCK = """\
static void casadi_block_{}(casadi_real* memory, const casadi_real** arg, casadi_real** res,
    casadi_int* iw, casadi_real* w) {{"""
_LIMIT = "static casadi_real {}(casadi_real x, casadi_real y) {{ return {}; }}"
_MOVE = """\
static void casadi_move(casadi_real* to, const casadi_real* from, int count) {
  int i;
  for (i = 0; i < count; ++i) to[i] = from[i];
}"""
_DRIVER = """\
int {prefix}_run(casadi_real* memory, casadi_real* work, const casadi_real* table,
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
