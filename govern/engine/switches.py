"""Where a rate may jump: the comparisons inside it."""

import casadi as ca

from ..loop.graph import Graph
from ..loop.signals import Expression

MOST_SWITCHES, _MOST_OPERATIONS = 24, 40  # the larger ones belong to a law's inner workings


def switches(rate: Expression, t: Expression, y: Expression) -> list[Expression]:
    """Short expressions at whose change of sign the rate may jump, or kink with the time alone.

    A pulse between two of a step's stages would not show in its error. The stepper finds it as a
    switch that changes sign and changes back.
    """
    graph = Graph(ca.cse(ca.densify(rate)).nonzeros(), ca.vertcat(t, y))
    found: dict[frozenset[int], Expression] = {}
    kinks = (ca.OP_FMIN, ca.OP_FMAX)
    # The comparison of a kink's own operands comes from its derivative, as in a barrier's gradient.
    kinked = {frozenset(graph.operands[k]) for k in graph.varying if graph.operations[k] in kinks}
    for node in sorted(graph.varying):
        operation, operands = graph.operations[node], graph.operands[node]
        kink = frozenset(operands) in kinked
        if operation not in (*kinks, ca.OP_LT, ca.OP_LE, ca.OP_SIGN):
            continue
        sides = [graph.nodes[operand] for operand in operands]
        difference = sides[0] - sides[1] if len(sides) == 2 else sides[0]
        if len(graph.below(node)) <= _MOST_OPERATIONS and not (
            kink and ca.depends_on(difference, y)
        ):
            found.setdefault(frozenset(operands), difference)
    return list(found.values())[:MOST_SWITCHES]
