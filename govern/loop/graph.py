"""Walk the graph of an SX expression."""

from collections.abc import Iterable

import casadi as ca

from .signals import Expression

COMPARISONS = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE)
LOGIC = (ca.OP_NOT, ca.OP_AND, ca.OP_OR)


class Graph:
    """The nodes of some scalar expressions, by number, each after its operands.

    `varying` holds the nodes that depend on the given symbols.
    """

    def __init__(self, expressions: Iterable[Expression], symbols: Expression) -> None:
        self.nodes: list[Expression] = []
        self.operations: list[int] = []
        self.operands: list[tuple[int, ...]] = []
        self.varying: set[int] = set()
        self._numbers: dict[int, int] = {}
        self._symbols = {symbol.element_hash() for symbol in ca.symvar(symbols)}
        self.outputs = [self._add(ca.SX(expression)) for expression in expressions]

    def _add(self, root: Expression) -> int:
        numbers = self._numbers
        # A stack in place of recursion, since a graph may be thousands of nodes deep.
        waiting: list[tuple[Expression, int, list[int] | None]] = [
            (root, root.element_hash(), None)
        ]
        while waiting:
            node, key, below = waiting.pop()
            if key in numbers:
                continue
            if below is None:
                leaf = node.is_symbolic() or node.is_constant()
                operands = [] if leaf else [node.dep(k) for k in range(node.n_dep())]
                keys = [operand.element_hash() for operand in operands]
                waiting.append((node, key, keys))
                waiting += [(operand, k, None) for operand, k in zip(operands, keys, strict=True)]
                continue
            numbers[key] = number = len(self.nodes)
            self.nodes.append(node)
            self.operations.append(node.op())
            self.operands.append(tuple(numbers[k] for k in below))
            if key in self._symbols or not self.varying.isdisjoint(self.operands[-1]):
                self.varying.add(number)
        return numbers[root.element_hash()]

    def below(self, root: int) -> list[int]:
        """The varying nodes that a node is made of, operands first."""
        found = level = self.varying & {root}
        while level:
            level = {k for n in level for k in self.operands[n] if k in self.varying} - found
            found = found | level
        return sorted(found)

    def branches(self, number: int) -> tuple[int, int, int] | None:
        """(condition, if true, if false) of an if_else, which CasADi holds as a sum."""
        terms = self.operands[number]
        if self.operations[number] != ca.OP_ADD or any(
            self.operations[term] != ca.OP_IF_ELSE_ZERO for term in terms
        ):
            return None
        for first, second in (terms, terms[::-1]):
            (condition, a), (opposite, b) = self.operands[first], self.operands[second]
            if self.operations[opposite] == ca.OP_NOT and self.operands[opposite] == (condition,):
                return condition, a, b
        return None
