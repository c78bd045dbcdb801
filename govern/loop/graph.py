"""Walk the graph of an SX expression."""

from collections.abc import Iterable

import casadi as ca

from .signals import Expression
from .tables import Table, table_of

COMPARISONS = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE)
LOGIC = (ca.OP_NOT, ca.OP_AND, ca.OP_OR)
CALL_RESULT = -1  # the operation of a node that holds one entry of a call's results
LOOKUP = -2  # that of a Table's value, whose operands are the arguments of its call


class Graph:
    """The nodes of some scalar expressions, by number, each after its operands.

    `varying` holds the nodes that depend on the given symbols.
    """

    def __init__(self, expressions: Iterable[Expression], symbols: Expression) -> None:
        self.nodes: list[Expression] = []
        self.operations: list[int] = []
        self.operands: list[tuple[int, ...]] = []
        self.varying: set[int] = set()
        self.tables: dict[int, Table] = {}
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
                whole = node.dep(0) if not leaf and _table_behind(node) else node
                operands = [] if leaf else [whole.dep(k) for k in range(whole.n_dep())]
                keys = [operand.element_hash() for operand in operands]
                waiting.append((node, key, keys))
                waiting += [(operand, k, None) for operand, k in zip(operands, keys, strict=True)]
                continue
            numbers[key] = number = len(self.nodes)
            self.nodes.append(node)
            if (operation := node.op()) == CALL_RESULT and (table := _table_behind(node)):
                operation, self.tables[number] = LOOKUP, table
            self.operations.append(operation)
            self.operands.append(tuple(numbers[k] for k in below))
            if key in self._symbols or not self.varying.isdisjoint(self.operands[-1]):
                self.varying.add(number)
        return numbers[root.element_hash()]

    def applied(self, number: int, operands: list[Expression]) -> Expression:
        """A node's operation on other operands. It must be no call."""
        if table := self.tables.get(number):
            return table.value(ca.vertcat(*operands))
        build = ca.SX.unary if len(operands) == 1 else ca.SX.binary
        return build(self.operations[number], *operands)

    def is_fixed_table(self, number: int) -> bool:
        """Whether it is a lookup whose values do not vary, which its bounds need."""
        table = self.tables.get(number)
        return bool(table and self.varying.isdisjoint(self.operands[number][len(table.axes) :]))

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


def _table_behind(node: Expression) -> Table | None:
    return table_of(node.dep(0).which_function()) if node.op() == CALL_RESULT else None
