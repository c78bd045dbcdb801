"""An affine form: a centre, plus a weighted sum of unknown symbols.

The first few symbols lie together in a unit ball, and each other between -1 and 1.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import casadi as ca

from ...loop.signals import Expression
from ..ranges import Range

TINY = 1e-30  # keeps 0 / 0 away, and is still a number in single precision


@dataclass(frozen=True, eq=False)
class Form:
    centre: Expression
    terms: Mapping[int, Expression] = field(default_factory=dict)  # by symbol
    rounding: Expression = 0  # a running bound on its error, in units of the machine's epsilon
    within: Range | None = None  # where interval arithmetic knows more than the terms do
    clipped: tuple["Form", Expression, Expression] | None = None  # what it is, between two bounds
    monomial: "Monomial | None" = None  # what it is, so that x^3 or v |v| is bounded as one curve


class Monomial(NamedTuple):
    """scale |base|^degree, with the sign of the base if it is `odd`."""

    base: Form
    scale: Expression
    degree: int
    odd: bool

    @classmethod
    def of(cls, a: Form) -> "Monomial":
        return a.monomial or cls(a, ca.SX(1), 1, True)


def combination(*pairs: tuple[Expression, Form]) -> Form:
    """The sum of some forms, each times a number."""
    terms: dict[int, Expression] = {}
    for factor, form in pairs:
        for symbol, term in form.terms.items():
            terms[symbol] = terms[symbol] + factor * term if symbol in terms else factor * term
    centre = sum(factor * form.centre for factor, form in pairs)
    carried = sum(ca.fabs(ca.SX(factor)) * form.rounding for factor, form in pairs)
    return Form(centre, terms, carried + ca.fabs(centre))


def exact(value: Expression) -> Form:
    return Form(value, rounding=ca.fabs(value))


def total_size(terms: Iterable[Expression]) -> Expression:
    return sum(map(ca.fabs, terms), ca.SX(0))


def either(condition: Expression, a: Form, b: Form) -> Form:
    if condition.is_constant():
        return b if condition.is_zero() else a
    zero = ca.SX(0)
    terms = {
        symbol: ca.if_else(condition, a.terms.get(symbol, zero), b.terms.get(symbol, zero))
        for symbol in {**a.terms, **b.terms}
    }
    rounding = ca.if_else(condition, a.rounding, b.rounding)
    return Form(ca.if_else(condition, a.centre, b.centre), terms, rounding)
