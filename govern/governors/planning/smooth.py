"""Write a margin as the least of some smooth rows, which is what a Newton step needs.

`limit - fabs(y)` and an `fmin` are split in two, and a norm is squared. Whatever is not recognised
is left as it is, which can only make a step worse: no row is ever relied on to keep a limit.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca

from ...loop.signals import Expression

_MOST_ROWS, _DEEPEST = 32, 64
Term = tuple[Expression, Expression]  # a coefficient that does not vary, and what it multiplies


class Row(NamedTuple):
    value: Expression
    squares: list[Term]  # each (c, e) takes c e^2 from it, and so makes it curve
    ceiling: Expression | None  # its value where those are 0, if nothing else in it varies


class Smoother:
    """`number` gives a typical value of an expression that does not hold the `varying` symbols."""

    def __init__(self, varying: Expression, number: Callable[[Expression], float]) -> None:
        self._varying, self._number = varying, number
        self.squares_norms = True

    def offset(self, row: Expression) -> tuple[Expression, bool]:
        """What does not vary in a row, and whether the first thing that does is subtracted."""
        constant, terms = self._terms(ca.SX(row), ca.SX(1), _DEEPEST)
        return constant, bool(terms) and self._number(terms[0][0]) < 0

    def rows(self, margin: Expression, splits: bool = True, most: int = _MOST_ROWS) -> list[Row]:
        """Unless it `splits`, the absolute value of a lone term is squared, as a norm is."""
        constant, terms = self._terms(ca.SX(margin), ca.SX(1), _DEEPEST)
        for k, (factor, node) in enumerate(terms):
            others = constant + sum(c * term for c, term in terms[:k] + terms[k + 1 :])
            falls, operation = self._number(factor) < 0, node.op()
            square = _square_of(node, splits) if falls and len(terms) == 1 else None
            if square is not None and self.squares_norms and self._number(constant) > 0:
                return self.rows((others**2 - factor**2 * square) / (2 * others), splits, most)
            if operation == ca.OP_FABS and falls:
                sides = node.dep(0), -node.dep(0)
            elif operation == (ca.OP_FMAX if falls else ca.OP_FMIN):
                sides = node.dep(0), node.dep(1)
            else:
                continue
            if most > 1:
                first = self.rows(others + factor * sides[0], splits, most - 1)
                return first + self.rows(others + factor * sides[1], splits, most - len(first))
        squares = [
            (-c, e) for c, n in terms if (e := _root_of(n)) is not None and self._number(c) < 0
        ]
        return [Row(margin, squares, constant if len(squares) == len(terms) else None)]

    def _varies(self, node: Expression) -> bool:
        return bool(ca.depends_on(node, self._varying))

    def _terms(
        self, node: Expression, factor: Expression, depth: int
    ) -> tuple[Expression, list[Term]]:
        """`factor` times a node, as a constant and a sum of terms."""
        if not self._varies(node):
            return factor * node, []
        operation, parts = node.op() if depth else None, list[Term]()
        if operation in (ca.OP_ADD, ca.OP_SUB):
            parts = [
                (factor, node.dep(0)),
                (factor if operation == ca.OP_ADD else -factor, node.dep(1)),
            ]
        elif operation in (ca.OP_NEG, ca.OP_TWICE):
            parts = [(factor * (-1 if operation == ca.OP_NEG else 2), node.dep(0))]
        elif operation in (ca.OP_MUL, ca.OP_DIV) and not self._varies(by := node.dep(1)):
            parts = [(factor * by if operation == ca.OP_MUL else factor / by, node.dep(0))]
        elif operation == ca.OP_MUL and not self._varies(node.dep(0)):
            parts = [(factor * node.dep(0), node.dep(1))]
        if not parts:
            return ca.SX(0), [(factor, node)]
        found = [self._terms(part, own, depth - 1) for own, part in parts]
        return sum(constant for constant, _ in found), [t for _, terms in found for t in terms]


def _square_of(node: Expression, splits: bool) -> Expression | None:
    """Of a norm."""
    if node.op() == ca.OP_SQRT:
        return node.dep(0)
    if node.op() == ca.OP_HYPOT:
        return node.dep(0) ** 2 + node.dep(1) ** 2
    return node.dep(0) ** 2 if node.op() == ca.OP_FABS and not splits else None


def _root_of(node: Expression) -> Expression | None:
    return node.dep(0) if node.op() == ca.OP_SQ else None
