"""Where a rate may jump: the comparisons inside it."""

import casadi as ca
import numpy as np

from ..loop.equations import Equations
from ..loop.graph import Graph
from ..loop.signals import Array, Expression
from ..loop.tracing import Point

MOST_SWITCHES, _MOST_OPERATIONS = 24, 40  # the larger ones belong to a law's inner workings
_ON_SWITCH = 1e-4  # of the state's size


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


def sliding(eq: Equations, at: Point, labels: list[str], scale: Array) -> str:
    """If the loop sits on one of its switches at this point, a message that says so; or else "".

    That is why an integrator runs out of steps under dry friction or a relay. `labels` and `scale`
    are those of the integrated values.
    """
    if eq.discrete:
        return ""
    t, y, now = ca.SX.sym("t"), ca.SX.sym("y", scale.size), np.ravel(eq.integrated(at))
    symbolic = Point(*(ca.SX(ca.DM(value)) for value in at))
    for switch in switches(eq.rates(eq.moved(symbolic, t, y)), t, y):
        value, slopes = ca.Function("switch", [t, y], [switch, ca.gradient(switch, y)])(at.t, now)
        reach = np.abs(slopes.full().ravel()) * np.maximum(scale, np.abs(now))
        if abs(float(value)) <= _ON_SWITCH * reach.sum():
            names = " and ".join(label for label, size in zip(labels, reach, strict=True) if size)
            return (
                f"The rate jumps at a switch on {names}, and the state chatters on that switch, as "
                "under Coulomb friction or a relay. Smooth the jump: write tanh(v / small) for "
                "sign(v), with a small value in the units of v."
            )
    return ""
