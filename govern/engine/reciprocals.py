"""Divide once where a rate divides by the same thing many times.

A division takes four times as long as a product, and each stage of a step waits for the last. A
product with a reciprocal may differ from the quotient in its last bit, which is far below a step's
tolerance. That is not so where the bit decides a test, or whether a root exists: x / x is exactly
1, but x * (1 / x) may be less. Such quotients are left alone.
"""

from collections import Counter

import casadi as ca

from ..loop.graph import COMPARISONS, LOGIC, Graph
from ..loop.signals import Expression

_MOST_OPERATIONS = 5000
_JUMPING = (
    *(*COMPARISONS, *LOGIC, ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_ATAN2),
    *(ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER),
)
_PARTIAL = (
    *(ca.OP_POW, ca.OP_CONSTPOW, ca.OP_LOG, ca.OP_LOG1P),
    *(ca.OP_ASIN, ca.OP_ACOS, ca.OP_ACOSH, ca.OP_ATANH),
)


def reciprocal(x: Expression) -> Expression:
    """1 / x, in a form whose products CasADi does not turn back into quotients."""
    return -(-1 / x)


def with_shared_reciprocals(rate: Expression, symbols: Expression) -> Expression:
    """The same dense column. What does not depend on `symbols` is shared by all of the stages."""
    if ca.n_nodes(rate) > _MOST_OPERATIONS:
        return rate
    graph = Graph(rate.nonzeros(), symbols)
    if ca.OP_CALL in graph.operations:
        return rate
    loose = graph.varying - _exact_nodes(graph)
    quotients = {k for k in loose if graph.operations[k] == ca.OP_DIV}
    uses = Counter(graph.operands[k][1] for k in quotients)
    shared = {k: reciprocal(graph.nodes[k]) for k in uses if k not in graph.varying}
    changed: dict[int, Expression] = {}
    for k, operands in enumerate(graph.operands):
        given = [changed.get(operand, graph.nodes[operand]) for operand in operands]
        if k in quotients and (operands[1] in shared or uses[operands[1]] > 1):
            changed[k] = given[0] * shared.setdefault(operands[1], reciprocal(given[1]))
        elif not changed.keys().isdisjoint(operands):
            changed[k] = graph.applied(k, given)
    return ca.vertcat(ca.SX(0, 1), *(changed.get(k, graph.nodes[k]) for k in graph.outputs))


def _exact_nodes(graph: Graph) -> set[int]:
    """Those that feed a jump, or a function whose domain they might leave."""
    never_negative, exact = _never_negative(graph), set[int]()
    for k in reversed(range(len(graph.nodes))):
        operation, operands = graph.operations[k], graph.operands[k]
        risky_root = operation == ca.OP_SQRT and operands[0] not in never_negative
        if k in exact or risky_root or operation in (*_JUMPING, *_PARTIAL):
            exact.update(operands)
        elif operation == ca.OP_IF_ELSE_ZERO:
            exact.add(operands[0])
    return exact


def _never_negative(graph: Graph) -> set[int]:
    found: set[int] = set()
    for k, (operation, operands) in enumerate(zip(graph.operations, graph.operands, strict=True)):
        if (
            operation in (ca.OP_SQ, ca.OP_FABS, ca.OP_SQRT, ca.OP_EXP)
            or (operation == ca.OP_CONST and float(graph.nodes[k]) >= 0)
            or (operation in (ca.OP_ADD, ca.OP_MUL, ca.OP_DIV) and found.issuperset(operands))
            or (operation == ca.OP_FMAX and not found.isdisjoint(operands))
        ):
            found.add(k)
    return found
