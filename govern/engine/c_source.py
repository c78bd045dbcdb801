"""A Program as C99 for this machine, which takes whatever CasADi can write."""

import re
from collections.abc import Collection

from .c_blocks import MOVE, block_function, copying_function, driver, generator_for, tidied
from .c_failures import generated
from .c_sines import SINES, with_own_sines
from .c_tables import UNOPTIMISED, with_tables
from .program import Block, Program

_PLAIN = re.compile(
    r"(?m)^(static int (casadi_f\d+)\(.*\{)\n(  casadi_real a\d.*\n(?:  .*\n)*?)  return 0;\n\}"
)
_PUBLIC = re.compile(r"(?m)^int block_(\d+)\(.*\{\n  return (casadi_f\d+)\(.*\n\}")
_ACCESSOR = re.compile(r"(?m)^\w[\w *]* block_\d+_\w+\(.*\{(?: .*\}|(?:\n .*)*\n\})\n")
_HELPER = re.compile(r"(?m)^(?=casadi_real casadi_\w+\(casadi_real x)")


def c_source(program: Program, prefix: str, left_out: Collection[int] | None = None) -> str:
    """With the `driver` of c_blocks.py."""
    program.require_complete()
    blocks = dict(sorted(program.blocks.items()))
    written = {n: block for n, block in blocks.items() if n not in (left_out or ())}
    return _functions(written, prefix) + driver(program, prefix, blocks, left_out)


def block_source(number: int, block: Block) -> str:
    """One block that was left out, as the function `late_block`."""
    source = _functions({number: block}, "late")
    return source.replace(f"static long casadi_block_{number}(", "long late_block(")


def _functions(blocks: dict[int, Block], prefix: str) -> str:
    generator, functions = generator_for(prefix), [block.function for block in blocks.values()]
    for function in functions:
        generator.add(function)
    # Its one-line helpers, such as fmin, are marked so that even -O1 inlines them. Nothing calls
    # the accessors, on which half of the compiler's time would go.
    source = with_tables(_HELPER.sub("static inline ", generated(generator, functions)))
    source = _ACCESSOR.sub("", source)
    inner = {int(number): name for number, name in _PUBLIC.findall(source)}
    outermost, bodies = set(inner.values()), dict[str, str]()

    def tidy(function: re.Match[str]) -> str:
        head, name, body = function.groups()
        if name not in outermost:
            return "\n".join([head, *tidied(body), "  return 0;", "}"])
        bodies[name] = body
        return ""

    if len(source) < UNOPTIMISED:
        source = _PLAIN.sub(tidy, source)
    written = []
    for number, block in blocks.items():
        if (name := inner[number]) not in bodies:
            written.append(copying_function(number, block, name))
        else:
            function = block_function(number, block, bodies[name])
            written.append(with_own_sines(function) if block.stages else function)
    return "\n\n".join([SINES, _PUBLIC.sub("", source), MOVE, *written, ""])
