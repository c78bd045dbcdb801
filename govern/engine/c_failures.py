"""In CasADi's C, make a call that fails give NaN, as `loop/failing_calls.py` has it."""

import re
from collections.abc import Iterable

import casadi as ca

from ..loop.failing_calls import can_fail, reports_failure

# In an expression, a failed call would end the whole function, and leave its results as they were.
_CALL = re.compile(r"(?m)^(  if \(.*\)) return 1;\n((?:  a\d+ = w\[\d+\];\n)+)")
_NEWTON = re.compile(
    r"(?m)^/\* (\w+):.*\n.*\n  casadi_int iter;\n(?:  .*\n)*?"
    r"  for \(iter=0; iter<(\d+); \+\+iter\) \{\n(?:    .*\n)*  \}\n"
)


def generated(generator: ca.CodeGenerator, functions: Iterable[ca.Function]) -> str:
    """The generator's C, to which these functions have been added."""
    source: str = generator.dump()
    if not (fallible := list(filter(can_fail, functions))):
        return source
    solvers = (inner for function in fallible for inner in function.find_functions(-1))
    strict = {s.name() for s in solvers if s.class_name() == "FastNewton" and reports_failure(s)}

    def giving_nan(call: re.Match[str]) -> str:
        results = " = ".join(re.findall(r"w\[\d+\]", call[2]))
        return f"{call[1]} {results} = (casadi_real) NAN;\n{call[2]}"

    def counting(loop: re.Match[str]) -> str:  # CasADi's C does not mind running out of iterations
        return loop[0] + f"  if (iter == {loop[2]}) return 1;\n" * (loop[1] in strict)

    return _CALL.sub(giving_nan, _NEWTON.sub(counting, source))
