"""A Program as C99 to embed: only what is used, all of it static, in double or single precision."""

import re
from collections.abc import Iterable

from .c_blocks import MOVE, block_function, driver, generator_for, tidied
from .c_failures import generated
from .program import Program

_FUNCTIONS = (
    "sqrt|sin|cos|tan|asin|acos|atan|atan2|sinh|cosh|tanh|asinh|acosh|atanh|exp|expm1|log|log1p|"
    "pow|hypot|erf|floor|ceil|fmod|remainder|fabs|copysign"
)
_LARGEST_FLOAT, _SMALLEST_FLOAT = 1e37, 1e-37
_TYPE = re.compile(r"struct (\w+) ?\{")  # as a rootfinder has
# These drop a NaN, as libm's do. A call is slow, but 64-bit ARM and a Cortex-M7 need none.
_LIMITS = {"fmin": "<", "fmax": ">"}
_LIMIT = """\
static inline casadi_real casadi_{0}(casadi_real x, casadi_real y) {{
#if defined(__aarch64__) || (defined(__ARM_ARCH_7EM__) && defined(__ARM_FP) && __ARM_FP & 8)
  return {0}{2}(x, y);
#elif defined(__GNUC__)
  return __builtin_expect(y != y, 0) ? x : x {1} y ? x : y;
#else
  return y != y || x {1} y ? x : y;
#endif
}}"""


def flight_source(program: Program, prefix: str, entries: Iterable[str], single: bool) -> str:
    """With the `driver` of c_blocks.py, and the blocks that `entries` reach."""
    program.require_complete()
    generator, blocks = generator_for(prefix), program.reachable(entries)
    functions = [block.function for block in blocks.values()]
    for function in functions:
        generator.add(function)
    macros, definitions = _definitions(generated(generator, functions))
    for number, block in blocks.items():
        (inner,) = re.findall(r"casadi_f\d+", definitions[block.function.name()])
        body = "\n".join(definitions.pop(inner).splitlines()[1:-2])
        definitions[f"casadi_block_{number}"] = block_function(number, block, body)
    for name, text in definitions.items():
        if re.fullmatch(r"casadi_f\d+", name) and "casadi_real a0" in text:
            definitions[name] = "\n".join([text.splitlines()[0], *tidied(text), "}"])
        elif (limit := name.removeprefix("casadi_")) in _LIMITS:
            definitions[name] = _LIMIT.format(limit, _LIMITS[limit], "f" * single)
    run = driver(program, prefix, blocks)
    text = "\n\n".join([*macros, *_used(definitions | {"casadi_move": MOVE}, run), run])
    text = f"{run[: run.index(' {')]};\n\n{text}"
    text = re.sub(r"\bcasadi_real\b", "float" if single else "double", text)
    text = re.sub(r"\bcasadi_int\b", "int", text)
    cast = "" if single else "(double)"  # both macros are floats
    text = re.sub(r"\bcasadi_inf\b", f"{cast}INFINITY", text)
    text = re.sub(r"\bcasadi_nan\b", f"{cast}NAN", text)
    text = re.sub(r"\bcasadi_(?=\w)", f"{prefix}_", _as_single(text) if single else text)
    return f"#include <math.h>\n\n{text}"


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


def single_literal(value: float) -> str:
    """A finite number as a float. One beyond its range stands for very large or very small."""
    size = min(max(abs(value), _SMALLEST_FLOAT), _LARGEST_FLOAT) if value else 0.0
    return f"{'-' * (value < 0)}{size:.9e}f"


def _as_single(text: str) -> str:
    text = re.sub(rf"\b({_FUNCTIONS})\(", r"\1f(", text)
    return re.sub(
        r"(?<![\w.])\d+(\.\d*(e[+-]?\d+)?|e[+-]?\d+)", lambda f: single_literal(float(f[0])), text
    )
