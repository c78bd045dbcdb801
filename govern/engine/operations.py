"""Count the operations of a Program's blocks.

One operation is a sum, a product, a comparison, a call of libm, or the move of one number.
"""

import math
from collections import Counter

import casadi as ca

from .program import Block

# The operations of an MX Function whose work is not in proportion to the numbers that they touch.
_LOOPING = (
    ca.OP_BSPLINE,
    ca.OP_MTIMES,
    ca.OP_SOLVE,
    ca.OP_INVERSE,
    ca.OP_DETERMINANT,
    ca.OP_EINSTEIN,
)


def operations_of(block: Block) -> float:
    copied = sum(span.stop - span.start for span in (*block.loaded, *block.stored))
    return operations_in(block.function) + copied


def operations_in(function: ca.Function) -> float:
    """The most in one call; or infinity, if it holds a solver or something else that loops."""
    if "operations" not in (known := vars(function)):
        known["operations"] = _counted(function, {})
    return float(known["operations"])


def _counted(f: ca.Function, known: dict[str, float]) -> float:
    def of(inner: ca.Function) -> float:
        if (key := f"{inner.name()} {inner.__hash__()}") not in known:
            known[key] = _counted(inner, known)
        return float(known[key] + inner.nnz_in() + inner.nnz_out())

    kind = f.class_name()
    if kind == "Switch":
        return max(map(of, f.find_functions(0)))
    if kind == "SXFunction":
        return float(f.n_instructions()) + sum(n * of(inner) for inner, n in _calls(f))
    if kind != "MXFunction":
        return math.inf
    total = 0.0
    for node in map(f.instruction_MX, range(f.n_instructions())):
        if node.is_call():
            total += of(node.which_function())
        elif node.op() in _LOOPING:
            return math.inf
        elif node.op() in (ca.OP_GETNONZEROS_PARAM, ca.OP_GETNONZEROS):
            total += 4 * node.nnz()  # a place is worked out, and tested at both ends
        elif not node.is_constant():
            operands = sum(node.dep(k).nnz() for k in range(node.n_dep()))
            total += operands + (0 if node.op() == ca.OP_OUTPUT else max(node.nnz(), operands))
    return total


def _calls(f: ca.Function) -> list[tuple[ca.Function, int]]:
    """The Functions that an SX Function calls, each with how often."""
    if not f.find_functions(0):
        return []
    nodes = ca.vertsplit(f.instructions_sx())
    steps = (k for k in range(f.n_instructions()) if f.instruction_id(k) == ca.OP_CALL)
    called = [nodes[k].which_function() for k in steps]
    counts = Counter(inner.__hash__() for inner in called)
    return [(inner, counts[key]) for key, inner in {g.__hash__(): g for g in called}.items()]
