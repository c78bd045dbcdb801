"""Margins that hold for every state near the predicted one.

A margin is split into its linear parts, such as `position - centre`, and what it does with them.
Each part is given a radius, and the rest is bounded by interval arithmetic. So a kink, a norm, a
jump or a union of regions is tightened rightly, where its slope alone would mislead.
"""

import casadi as ca

from ..loop.graph import Graph
from ..loop.signals import Expression
from .range_rules import Enclosure, constant, enclosed, has_rule
from .ranges import ZERO, Range

_SUMS = (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE)


class Tightening:
    """Some `margins`, as functions of the symbols in `uncertain`."""

    def __init__(self, margins: Expression, uncertain: Expression) -> None:
        self._graph = graph = Graph(ca.densify(ca.cse(margins)).nonzeros(), uncertain)
        linear = _linear_nodes(graph)
        self._bounded: set[int] = set()  # the nodes that interval arithmetic works out
        parts, waiting = set[int](), [k for k in graph.outputs if k in graph.varying]
        while waiting:
            if (node := waiting.pop()) in linear or not has_rule(graph, node):
                parts.add(node)  # an operation with no interval form is taken as linear too
            elif node not in self._bounded:
                self._bounded.add(node)
                waiting += [k for k in graph.operands[node] if k in graph.varying]

        # Parts that differ by a constant, as those of twenty obstacles do, share one radius.
        nodes = sorted(parts)
        values = ca.vertcat(ca.SX(0, 1), *(graph.nodes[k] for k in nodes))
        slopes = ca.cse(ca.densify(ca.jacobian(values, uncertain)))
        first: dict[tuple[int, ...], int] = {}
        self._radius_of, distinct = {}, list[int]()
        for row, node in enumerate(nodes):
            keys = [_identity(side * slopes[row, :]) for side in (1, -1)]
            if not (key := next((k for k in keys if k in first), None)):
                first[key := keys[0]] = len(distinct)
                distinct.append(graph.nodes[node])
            self._radius_of[node] = first[key]
        self.parts = ca.vertcat(ca.SX(0, 1), *distinct)
        """The expressions that need a radius."""

    def least_margins(self, radii: Expression, where_defined: bool = False) -> Expression:
        """The least of each margin, while each of `parts` is within its radius of its value.

        One that may be NaN there is minus infinity, unless it is to be judged `where_defined`.
        """
        graph, found = self._graph, dict[int, Enclosure]()

        def enclosure(node: int) -> Enclosure:
            return found.setdefault(node, constant(graph.nodes[node]))

        for node, k in self._radius_of.items():
            value = graph.nodes[node]
            found[node] = Enclosure(Range(value - radii[k], value + radii[k]), ZERO)
        for node in sorted(self._bounded):
            found[node] = enclosed(graph, node, enclosure)
        ends = map(enclosure, graph.outputs)
        return ca.vertcat(
            ca.SX(0, 1),
            *(ca.if_else(ca.SX(0 if where_defined else e.nan), -ca.inf, e.value.lo) for e in ends),
        )


def _identity(row: Expression) -> tuple[int, ...]:
    entries = ca.densify(row).nonzeros()
    return tuple(
        hash(repr(float(e) + 0.0)) if e.is_constant() else e.element_hash() for e in entries
    )


def _linear_nodes(graph: Graph) -> set[int]:
    linear: set[int] = set()
    for node in sorted(graph.varying):
        operation, operands = graph.operations[node], graph.operands[node]
        moving = [k for k in operands if k in graph.varying]
        scales = len(moving) == 1 and (
            operation == ca.OP_MUL or (operation == ca.OP_DIV and moving[0] == operands[0])
        )
        if linear.issuperset(moving) and (scales or operation in (*_SUMS, ca.OP_PARAMETER)):
            linear.add(node)
    return linear
