"""Find the operations of a model that CasADi cannot write as C."""

from collections.abc import Iterator

import casadi as ca

from ..loop.failing_calls import is_solver
from .program import Program

_NOT_IN_LIBM = {ca.OP_ERFINV: "erfinv"}
# By the class of the Function: those whose C would be an #error, or would not link.
_KINDS = {
    "CallbackInternal": "the Python Callback",
    "Newton": "the Newton rootfinder",
    "KinsolInterface": "the KINSOL rootfinder",
    "ImplicitToNlp": "the NLP rootfinder",
    "CvodesInterface": "the CVODES integrator",
    "IdasInterface": "the IDAS integrator",
    "IpoptInterface": "the IPOPT solver",
    "External": "the external function",
    "GenericExternal": "the external function",
}


def without_c_form(program: Program) -> str:
    """One such operation in words, as "the Newton rootfinder 'solve'"; or else ""."""
    functions = (block.function for block in program.blocks.values())
    # The shortest name is the user's own: CasADi names its derivatives by adding to it.
    return min((found for f in functions for found in _unsupported(f)), key=len, default="")


def unembeddable_solver(program: Program, single: bool) -> str:
    """One solver in words, whose C is fit for this machine only; or else "".

    A fast Newton rootfinder has bounded work and needs no library, but its tolerance is a double's.
    """
    inner = (f for block in program.blocks.values() for f in block.function.find_functions(-1))
    solvers = (f for f in inner if is_solver(f) and (single or f.class_name() != "FastNewton"))
    return min((f"the {f.class_name()} solver '{f.name()}'" for f in solvers), key=len, default="")


def _unsupported(outer: ca.Function) -> Iterator[str]:
    for function in (outer, *outer.find_functions(-1)):
        kind = function.class_name()
        if kind in ("SXFunction", "MXFunction"):
            operations = set(map(function.instruction_id, range(function.n_instructions())))
            yield from (f"the operation {_NOT_IN_LIBM[k]}" for k in operations & set(_NOT_IN_LIBM))
        elif kind in _KINDS:
            yield f"{_KINDS[kind]} '{function.name()}'"
        elif not _generates(function):
            yield f"the {kind} function '{function.name()}'"


def _generates(function: ca.Function) -> bool:
    generator = ca.CodeGenerator("code.c")
    try:
        generator.add(function)
    except RuntimeError:
        return False
    return "#error" not in generator.dump()
