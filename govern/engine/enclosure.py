"""Lower bounds on expressions of the time and the state, over a piece of an integrator's step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise

import casadi as ca

from ..loop.graph import Graph
from ..loop.logic import first_of
from ..loop.signals import Expression
from . import ranges
from .range_rules import UNKNOWN, Enclosure, constant, enclosed, has_rule
from .saturation import Saturations

_MOST_OPERATIONS = 2000  # in one expression; its interval form is some thirty times as long
_SHALLOW = 4  # arithmetic operations below the result
_SELECTING = (ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS, ca.OP_NEG, ca.OP_IF_ELSE_ZERO)


class Enclosable:
    """Scalar `expressions` of the symbols `t` and `y`. Any others are constant within a step."""

    def __init__(self, expressions: Sequence[Expression], t: Expression, y: Expression) -> None:
        self._t, self._y = t, y
        self.expressions = ca.cse(ca.vertcat(ca.SX(0, 1), *expressions))
        self._graph = graph = Graph(ca.vertsplit(self.expressions), ca.vertcat(t, y))
        self._limit = cache(Saturations(graph).limit)
        self._parts = [graph.below(output) for output in graph.outputs]

    def varies(self, k: int) -> bool:
        return bool(self._parts[k])

    def size(self, k: int) -> int:
        """How many operations of an expression vary within a step."""
        return len(self._parts[k])

    def has_enclosure(self, k: int) -> bool:
        """False if it holds an operation with no interval form, or is too long."""
        known = all(has_rule(self._graph, node) for node in self._parts[k])
        return self.size(k) <= _MOST_OPERATIONS and known

    def is_saturated(self, k: int) -> bool:
        """Whether its last few operations hold a saturation, which bounds it without the rest."""
        outermost = self._outermost_operations(self._graph.outputs[k], _SHALLOW)
        return any(self._limit(node) is not None for node in outermost)

    def _outermost_operations(self, root: int, depth: int) -> set[int]:
        """The last few operations of an expression, down to any saturation."""
        graph, waiting = self._graph, [(root, depth)]
        seen: set[tuple[int, int]] = set()
        while waiting:
            node, left = entry = waiting.pop()
            if entry in seen or node not in graph.varying:
                continue
            seen.add(entry)
            selects = graph.operations[node] in _SELECTING or graph.branches(node)
            if selects or (left and self._limit(node) is None):
                waiting += [(k, left if selects else left - 1) for k in graph.operands[node]]
        return {node for node, _ in seen}

    def at(self, t: Expression, y: Expression) -> Expression:
        return ca.substitute([self.expressions], [self._t, self._y], [ca.SX(t), ca.SX(y)])[0]

    def over(
        self,
        chosen: Sequence[int],
        times: tuple[Expression, Expression],
        points: list[Expression],
        shallow: Sequence[int] = (),
    ) -> list[Enclosure]:
        """Some of the expressions, while y follows the Bezier curve with these control points.

        Slopes are for the whole piece as the unit of time. Of those that are `shallow`, only the
        last few operations are bounded, which is cheap, and is enough to see a saturation.
        """
        graph = self._graph
        given = {
            self._t.element_hash(): Enclosure(
                ranges.Range(*times), ranges.point(times[1] - times[0])
            )
        }
        for symbol, *path in zip(*map(ca.vertsplit, (self._y, *points)), strict=True):
            slopes = ((len(path) - 1) * (b - a) for a, b in pairwise(path))
            given[symbol.element_hash()] = Enclosure(
                ranges.spanning(*path), ranges.spanning(*slopes)
            )
        needed: set[int] = set()
        for k in chosen:
            whole = k not in shallow and self.size(k) <= _MOST_OPERATIONS
            needed.update(
                self._parts[k] if whole else self._outermost_operations(graph.outputs[k], _SHALLOW)
            )

        found: dict[int, Enclosure] = {}

        def enclosure(node: int) -> Enclosure:
            if node not in graph.varying and node not in found:
                found[node] = constant(graph.nodes[node])
            return found.get(node, UNKNOWN)

        for node in sorted(needed):
            if graph.operations[node] == ca.OP_PARAMETER:
                result = given[graph.nodes[node].element_hash()]
            else:
                result = enclosed(graph, node, enclosure)
            if (limit := self._limit(node)) is not None:
                size = ranges.absolute(result.value)
                result = Enclosure(replace(size, hi=ca.fmin(size.hi, limit)), result.slope)
            found[node] = result
        return [enclosure(graph.outputs[k]) for k in chosen]


def lower_bound(enclosure: Enclosure, first: Expression, last: Expression) -> Expression:
    """A bound under a function that has this enclosure, and these values at the piece's ends.

    Its range alone errs in proportion to the piece's length. Its slopes give a bound that is exact
    if it only rises or falls, and otherwise errs by the square of the length: the point where the
    steepest fall from one end meets the steepest rise to the other.
    """
    fall, rise = enclosure.slope.lo, enclosure.slope.hi
    meeting = first + fall * (first - last + rise) / (rise - fall)
    ends = ca.fmin(first, last)
    by_slope = first_of((fall >= 0, ends), (rise <= 0, ends), otherwise=meeting)
    return ca.fmax(enclosure.value.lo, by_slope)  # unbounded slopes give NaN, which fmax drops
