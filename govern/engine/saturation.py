"""Find by algebra the limit that a saturated input rides.

Interval arithmetic cannot see that u r / max(|u|, r) has a norm of at most r, since it takes the
two appearances of u as unrelated. So write the norm as a product of powers, |u| r max(|u|, r)^-1.
Putting |u| in place of the maximum can only raise it, and then u cancels.
"""

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cache

import casadi as ca

from ..loop.graph import Graph
from ..loop.logic import all_of
from ..loop.signals import Expression

_POWERS = {
    ca.OP_MUL: (1, 1),
    ca.OP_DIV: (1, -1),
    ca.OP_INV: (-1,),
    ca.OP_SQ: (2,),
    ca.OP_SQRT: (0.5,),
    ca.OP_NEG: (1,),
    ca.OP_FABS: (1,),
}
_NEVER_NEGATIVE = (ca.OP_SQ, ca.OP_SQRT, ca.OP_FABS, ca.OP_EXP, ca.OP_HYPOT)
_KEEP_SIGN = (ca.OP_ADD, ca.OP_MUL, ca.OP_DIV, ca.OP_INV, ca.OP_FMIN)  # if no operand is negative
_AT_MOST_ONE = (ca.OP_TANH, ca.OP_SIN, ca.OP_COS, ca.OP_SIGN)
_MOST_FACTORS, _MOST_REPLACEMENTS = 8, 3


@dataclass(frozen=True)
class _Product:
    """A size: `number` times the sizes of some factors, each to a power.

    A factor is a node's number, or for a sum of terms that are never negative, the set of them.
    """

    number: float = 1.0
    powers: frozenset[tuple[Hashable, float]] = frozenset()

    def times(self, other: "_Product", power: float = 1) -> "_Product":
        powers = Counter(dict(self.powers))
        powers.update({factor: p * power for factor, p in other.powers})
        kept = frozenset((factor, p) for factor, p in powers.items() if p)
        return _Product(self.number * other.number**power, kept)


def _alone(factor: Hashable) -> _Product:
    return _Product(1.0, frozenset({(factor, 1.0)}))


class Saturations:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._product = cache(self._factorised)
        self._sign_conditions = cache(self._needs_nonnegative)

    def limit(self, node: int) -> Expression | None:
        """A bound on the size of a norm, or of its square, that does not vary; or None."""
        operation = self._graph.operations[node]
        if operation not in (ca.OP_SQRT, ca.OP_FABS, ca.OP_ADD, ca.OP_SQ):
            return None
        try:
            if self._sign_conditions(node) != ():
                return None
            found = next(self._limits(self._product(node), (), _MOST_REPLACEMENTS), None)
        except (RecursionError, OverflowError, ZeroDivisionError):
            return None  # too deep or too extreme to be a saturation
        return found

    def _limits(self, size: _Product, signs: tuple[int, ...], tries: int) -> Iterator[Expression]:
        """`signs` are constant nodes that must not be negative, or the bound is infinite."""
        graph = self._graph
        varying = [(f, p) for f, p in size.powers if not isinstance(f, int) or f in graph.varying]
        if not varying:
            bound = ca.SX(size.number)
            for factor, power in sorted(size.powers):
                bound *= ca.fabs(graph.nodes[factor]) ** power  # type: ignore[call-overload]
            yield ca.if_else(all_of(*(graph.nodes[k] >= 0 for k in signs)), bound, ca.inf)
        elif tries and len(varying) <= _MOST_FACTORS:
            for factor, power in sorted(varying, key=repr):
                for other, needed in self._replacements(factor, power):
                    replaced = size.times(_alone(factor), -power).times(other, power)
                    yield from self._limits(replaced, signs + needed, tries - 1)

    def _replacements(
        self, factor: Hashable, power: float
    ) -> Iterator[tuple[_Product, tuple[int, ...]]]:
        """What may stand for a factor without lowering the product, and the signs that it needs."""
        graph = self._graph
        if isinstance(factor, frozenset):
            terms = [term for term in factor if self._varies(term)]
            if power < 0 and 0 < len(terms) < len(factor):  # as in u / sqrt(u'u + small)
                yield _sum(terms), ()
            return
        assert isinstance(factor, int)
        operation = graph.operations[factor]
        if power > 0 and operation in _AT_MOST_ONE:
            yield _Product(), ()
        if operation == (ca.OP_FMIN if power > 0 else ca.OP_FMAX):
            for operand in graph.operands[factor]:
                if (signs := self._sign_conditions(factor if power > 0 else operand)) is not None:
                    yield self._product(operand), signs

    def _varies(self, product: _Product) -> bool:
        return any(not isinstance(f, int) or f in self._graph.varying for f, _ in product.powers)

    def _factorised(self, node: int) -> _Product:
        graph = self._graph
        operation, operands = graph.operations[node], graph.operands[node]
        if operation == ca.OP_CONST and 0 < (size := abs(float(graph.nodes[node]))) < ca.inf:
            return _Product(size)
        if operation in _POWERS:
            product = _Product()
            for operand, power in zip(operands, _POWERS[operation], strict=True):
                product = product.times(self._product(operand), power)
            return product
        if operation == ca.OP_ADD and node in graph.varying and self._sign_conditions(node) == ():
            return _sum([self._product(term) for term in self._terms(node)])
        return _alone(node)

    def _terms(self, node: int) -> list[int]:
        if self._graph.operations[node] != ca.OP_ADD:
            return [node]
        return [term for operand in self._graph.operands[node] for term in self._terms(operand)]

    def _needs_nonnegative(self, node: int) -> tuple[int, ...] | None:
        """Constant nodes that make this one at least 0 if they are; None if there are none."""
        graph = self._graph
        operation, operands = graph.operations[node], graph.operands[node]
        if operation in _NEVER_NEGATIVE or (operation == ca.OP_MUL and len(set(operands)) == 1):
            return ()
        if operation == ca.OP_CONST:
            return () if float(graph.nodes[node]) >= 0 else None
        if node not in graph.varying:
            return None if operation == ca.OP_NEG else (node,)
        if operation not in (*_KEEP_SIGN, ca.OP_FMAX):
            return None
        known = [signs for signs in map(self._sign_conditions, operands) if signs is not None]
        if operation == ca.OP_FMAX:
            return min(known, key=len, default=None)
        return sum(known, ()) if len(known) == len(operands) else None


def _sum(terms: list[_Product]) -> _Product:
    """A sum with its common factor taken out, so that u'u and (k u)'(k u) share the rest."""
    powers = [dict(term.powers) for term in terms]
    shared = {f: min(p.get(f, 0) for p in powers) for p in powers for f in p}
    common = _Product(
        max(term.number for term in terms), frozenset(i for i in shared.items() if i[1])
    )
    merged: Counter[frozenset[tuple[Hashable, float]]] = Counter()
    for term in terms:
        rest = term.times(common, -1)
        merged[rest.powers] += rest.number  # type: ignore[assignment]
    if len(merged) == 1:
        return common.times(_Product(sum(merged.values())))
    # Rounded, so that the same sum is recognised however its numbers were multiplied.
    return common.times(
        _alone(frozenset(_Product(float(f"{n:.14g}"), p) for p, n in merged.items()))
    )
