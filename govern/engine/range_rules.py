"""For each CasADi operation, the range of its value and of its slope over a piece of a step.

A slope's range is valid across a kink. It is unbounded where the value may jump.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca

from ..loop.graph import COMPARISONS, LOGIC, Graph
from ..loop.logic import all_of, any_of, negation
from ..loop.signals import Expression
from ..loop.tables import Table
from . import ranges as r
from .ranges import ONE, TWO, UNBOUNDED, ZERO, Range


class Enclosure(NamedTuple):
    value: Range
    slope: Range
    nan: Expression = 0  # whether it may be NaN somewhere; the ranges are of where it is not


Rule = Callable[..., Enclosure]
UNKNOWN = Enclosure(UNBOUNDED, UNBOUNDED)


def constant(value: Expression) -> Enclosure:
    return Enclosure(r.point(value), ZERO)


def _smooth(value: Callable[[Range], Range], derivative: Callable[[Range, Range], Range]) -> Rule:
    """A function of one argument. Its `derivative` is given the argument and the value."""

    def rule(x: Enclosure) -> Enclosure:
        result = value(x.value)
        return Enclosure(result, derivative(x.value, result) * x.slope)

    return rule


def _rising(function: Expression, *domain: float, bounded: bool) -> Callable[[Range], Range]:
    least, most = domain or (-math.inf, math.inf)
    return lambda x: r.rising(function, x, (least, most), bounded=bounded)


def _flat(value: Callable[..., Range]) -> Rule:
    """An operation that is constant between its jumps."""

    def rule(*arguments: Enclosure) -> Enclosure:
        result = value(*(argument.value for argument in arguments))
        return Enclosure(result, r.pick(result.lo == result.hi, ZERO, UNBOUNDED))

    return rule


def _add(a: Enclosure, b: Enclosure) -> Enclosure:
    return Enclosure(a.value + b.value, a.slope + b.slope)


def _negate(x: Enclosure) -> Enclosure:
    return Enclosure(-x.value, -x.slope)


def _multiply(a: Enclosure, b: Enclosure) -> Enclosure:
    if a is b:
        return _square(a)
    return Enclosure(a.value * b.value, a.slope * b.value + a.value * b.slope)


def _divide(a: Enclosure, b: Enclosure) -> Enclosure:
    quotient = a.value / b.value
    return Enclosure(quotient, (a.slope - quotient * b.slope) / b.value)


def _either(surely_a: Expression, surely_b: Expression, a: Range, b: Range) -> Range:
    return r.pick(surely_a, a, r.pick(surely_b, b, r.hull(a, b)))


def _absolute(x: Enclosure) -> Enclosure:
    slope = _either(x.value.lo >= 0, x.value.hi <= 0, x.slope, -x.slope)
    return Enclosure(r.absolute(x.value), slope)


def _minimum(a: Enclosure, b: Enclosure) -> Enclosure:
    slope = _either(a.value.hi <= b.value.lo, b.value.hi <= a.value.lo, a.slope, b.slope)
    return Enclosure(r.minimum(a.value, b.value), slope)


def _maximum(a: Enclosure, b: Enclosure) -> Enclosure:
    slope = _either(a.value.lo >= b.value.hi, b.value.lo >= a.value.hi, a.slope, b.slope)
    return Enclosure(r.maximum(a.value, b.value), slope)


def _unknown_if_nan(x: Enclosure) -> Enclosure:
    return Enclosure(r.pick(x.nan, UNBOUNDED, x.value), r.pick(x.nan, UNBOUNDED, x.slope))


def select(condition: Enclosure, a: Enclosure, b: Enclosure) -> Enclosure:
    """if_else."""
    if (
        condition.value.is_point and not ca.SX(condition.nan).is_zero()
    ):  # the test for NaN passes it on
        chosen = select(constant(condition.value.lo), a, b)
        return chosen._replace(nan=any_of(chosen.nan, condition.nan))
    condition = _unknown_if_nan(condition)
    yes, no = r.surely(condition.value), negation(r.possibly(condition.value))
    slope = r.pick(yes, a.slope, r.pick(no, b.slope, UNBOUNDED))
    nan = any_of(all_of(negation(no), a.nan), all_of(negation(yes), b.nan))
    return Enclosure(_either(yes, no, a.value, b.value), slope, nan)


def _atan2(y: Enclosure, x: Enclosure) -> Enclosure:
    slope = (x.value * y.slope - y.value * x.slope) / (r.square(x.value) + r.square(y.value))
    jumps = r.meets_cut(y.value, x.value)
    return Enclosure(r.atan2(y.value, x.value), r.pick(jumps, UNBOUNDED, slope))


def _power(x: Enclosure, y: Enclosure) -> Enclosure:
    value = r.power(x.value, y.value)
    by_base = y.value * r.power(x.value, y.value - ONE) * x.slope
    return Enclosure(value, by_base + value * r.log(x.value) * y.slope)


def _copysign(x: Enclosure, y: Enclosure) -> Enclosure:
    size, up, down = _absolute(x), y.value.lo > 0, y.value.hi < 0
    slope = r.pick(up, size.slope, r.pick(down, -size.slope, UNBOUNDED))
    return Enclosure(_either(up, down, size.value, -size.value), slope)


def _wrapped(whole: Callable[[Range], Range], reach: Callable[[Range, Expression], Range]) -> Rule:
    """x - k y, where k is x / y made `whole`. It never leaves the range `reach` of x and |y|."""

    def rule(x: Enclosure, y: Enclosure) -> Enclosure:
        turns = whole(x.value / y.value)
        k, one_turn = r.point(turns.lo), turns.lo == turns.hi
        value = r.pick(one_turn, x.value - k * y.value, reach(x.value, r.absolute(y.value).hi))
        return Enclosure(value, r.pick(one_turn, x.slope - k * y.slope, UNBOUNDED))

    return rule


def _equal(a: Range, b: Range) -> Range:
    return r.truth(all_of(a.lo == b.hi, a.hi == b.lo), all_of(a.lo <= b.hi, b.lo <= a.hi))


def _not(x: Range) -> Range:
    return r.truth(negation(r.possibly(x)), negation(r.surely(x)))


def _logic(join: Callable[..., Expression]) -> Rule:
    return _flat(lambda *xs: r.truth(join(*map(r.surely, xs)), join(*map(r.possibly, xs))))


def _asin_slope(x: Range, _: Range) -> Range:
    return ONE / r.sqrt(ONE - r.square(x))


_square = _smooth(r.square, lambda x, _: TWO * x)
_sqrt = _smooth(r.sqrt, lambda _, y: r.point(0.5) / y)
_sinh = _rising(ca.sinh, bounded=False)
_negated_acos = _rising(lambda x: -ca.acos(x), -1, 1, bounded=True)

RULES: dict[int, Rule] = {
    ca.OP_ASSIGN: lambda x: x,
    ca.OP_ADD: _add,
    ca.OP_SUB: lambda a, b: _add(a, _negate(b)),
    ca.OP_NEG: _negate,
    ca.OP_TWICE: lambda x: _add(x, x),
    ca.OP_MUL: _multiply,
    ca.OP_DIV: _divide,
    ca.OP_INV: lambda x: _divide(constant(1), x),
    ca.OP_SQ: _square,
    ca.OP_SQRT: _sqrt,
    ca.OP_HYPOT: lambda a, b: _sqrt(_add(_square(a), _square(b))),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_EXP: _smooth(r.exp, lambda _, y: y),
    ca.OP_EXPM1: _smooth(_rising(ca.expm1, bounded=False), lambda _, y: y + ONE),
    ca.OP_LOG: _smooth(r.log, lambda x, _: ONE / x),
    ca.OP_LOG1P: _smooth(
        _rising(ca.log1p, -1, math.inf, bounded=False), lambda x, _: ONE / (ONE + x)
    ),
    ca.OP_SIN: _smooth(r.sin, lambda x, _: r.cos(x)),
    ca.OP_COS: _smooth(r.cos, lambda x, _: -r.sin(x)),
    ca.OP_TAN: _smooth(r.tan, lambda _, y: r.pick(y.hi < ca.inf, ONE + r.square(y), UNBOUNDED)),
    ca.OP_ASIN: _smooth(_rising(ca.asin, -1, 1, bounded=True), _asin_slope),
    ca.OP_ACOS: _smooth(lambda x: -_negated_acos(x), lambda x, y: -_asin_slope(x, y)),
    ca.OP_ATAN: _smooth(_rising(ca.atan, bounded=True), lambda x, _: ONE / (ONE + r.square(x))),
    ca.OP_ATAN2: _atan2,
    ca.OP_SINH: _smooth(_sinh, lambda x, _: r.cosh(x)),
    ca.OP_COSH: _smooth(r.cosh, lambda x, _: _sinh(x)),
    ca.OP_TANH: _smooth(_rising(ca.tanh, bounded=True), lambda _, y: ONE - r.square(y)),
    ca.OP_ASINH: _smooth(
        _rising(ca.asinh, bounded=False), lambda x, _: ONE / r.sqrt(ONE + r.square(x))
    ),
    ca.OP_ACOSH: _smooth(
        _rising(ca.acosh, 1, math.inf, bounded=False), lambda x, _: ONE / r.sqrt(r.square(x) - ONE)
    ),
    ca.OP_ATANH: _smooth(
        _rising(ca.atanh, -1, 1, bounded=False), lambda x, _: ONE / (ONE - r.square(x))
    ),
    ca.OP_ERF: _smooth(
        _rising(ca.erf, bounded=True),
        lambda x, _: r.point(2 / math.sqrt(math.pi)) * r.exp(-r.square(x)),
    ),
    ca.OP_FABS: _absolute,
    ca.OP_FMIN: _minimum,
    ca.OP_FMAX: _maximum,
    ca.OP_COPYSIGN: _copysign,
    ca.OP_FMOD: _wrapped(
        lambda q: r.rising(lambda v: ca.sign(v) * ca.floor(ca.fabs(v)), q),
        lambda x, y: Range(ca.if_else(x.lo < 0, -y, 0), ca.if_else(x.hi > 0, y, 0), False),
    ),
    ca.OP_REMAINDER: _wrapped(
        lambda q: Range(ca.ceil(q.lo - 0.5), ca.floor(q.hi + 0.5)),  # a tie may go either way
        lambda _, y: Range(-y / 2, y / 2, False),
    ),
    ca.OP_FLOOR: _flat(lambda x: r.rising(ca.floor, x)),
    ca.OP_CEIL: _flat(lambda x: r.rising(ca.ceil, x)),
    ca.OP_SIGN: _flat(_rising(ca.sign, bounded=True)),
    ca.OP_LT: _flat(lambda a, b: r.truth(a.hi < b.lo, a.lo < b.hi)),
    ca.OP_LE: _flat(lambda a, b: r.truth(a.hi <= b.lo, a.lo <= b.hi)),
    ca.OP_EQ: _flat(_equal),
    ca.OP_NE: _flat(lambda a, b: _not(_equal(a, b))),
    ca.OP_NOT: _flat(_not),
    ca.OP_AND: _logic(all_of),
    ca.OP_OR: _logic(any_of),
    ca.OP_IF_ELSE_ZERO: lambda condition, a: select(condition, a, constant(0)),
}


_DOMAINS = {
    ca.OP_SQRT: (0, math.inf),
    ca.OP_LOG: (0, math.inf),
    ca.OP_LOG1P: (-1, math.inf),
    ca.OP_ACOSH: (1, math.inf),
    ca.OP_ASIN: (-1, 1),
    ca.OP_ACOS: (-1, 1),
    ca.OP_ATANH: (-1, 1),
}


def has_rule(graph: Graph, node: int) -> bool:
    return graph.operations[node] in (*RULES, ca.OP_PARAMETER) or graph.is_fixed_table(node)


def enclosed(graph: Graph, node: int, operand: Callable[[int], Enclosure]) -> Enclosure:
    """The enclosure of a node, from those of the nodes below it."""
    if branches := graph.branches(node):
        return select(*map(operand, branches))
    arguments = [operand(k) for k in graph.operands[node]]
    if not graph.is_fixed_table(node):
        return apply(graph.operations[node], *arguments)
    value, slopes = table_ranges(graph.tables[node], [argument.value for argument in arguments])
    terms = (slope * argument.slope for slope, argument in zip(slopes, arguments, strict=False))
    return Enclosure(value, sum(terms, ZERO), any_of(*(argument.nan for argument in arguments)))


def table_ranges(table: Table, arguments: Sequence[Range]) -> tuple[Range, list[Range]]:
    """Those of its value, and of its slope along each axis."""
    lo, hi = (ca.vertcat(*(getattr(a, end) for a in arguments)) for end in ("lo", "hi"))
    count = len(table.axes)
    bounds = table.bounds(lo[:count], hi[:count], lo[count:, 0]).nonzeros()
    value, *slopes = (Range(*pair, False) for pair in zip(bounds[::2], bounds[1::2], strict=True))
    return value, slopes


def apply(operation: int, *arguments: Enclosure) -> Enclosure:
    """The enclosure of an operation, with care for an argument that may be NaN.

    Most operations pass a NaN on, and a sample then shows it. A test, an fmin or an fmax turns it
    into a number, which the enclosure must hold too.
    """
    if operation not in RULES:
        return UNKNOWN
    if operation == ca.OP_IF_ELSE_ZERO:
        return RULES[operation](*arguments)
    if _tests_for_nan(operation, *arguments):
        return constant(1)._replace(nan=arguments[1].nan)
    if operation in (*COMPARISONS, *LOGIC, ca.OP_COPYSIGN, ca.OP_SIGN):
        return RULES[operation](*map(_unknown_if_nan, arguments))
    result = RULES[operation](*arguments)
    if operation in (ca.OP_FMIN, ca.OP_FMAX):
        for one, other in (arguments, arguments[::-1]):
            value = r.pick(one.nan, r.hull(result.value, other.value), result.value)
            result = Enclosure(value, r.pick(one.nan, UNBOUNDED, result.slope))
        return result._replace(nan=all_of(*(argument.nan for argument in arguments)))
    nan = any_of(
        _leaves_domain(operation, *(a.value for a in arguments)), *(a.nan for a in arguments)
    )
    return result._replace(nan=nan)


def _tests_for_nan(operation: int, *arguments: Enclosure) -> bool:
    """Whether this is `is_number`, which is true of any number."""
    bound = arguments[0].value.lo
    return operation == ca.OP_LE and arguments[0].value.is_point and bool(bound.is_minus_inf())


def _leaves_domain(operation: int, x: Range, y: Range = ONE) -> Expression:
    if operation in (ca.OP_POW, ca.OP_CONSTPOW):
        return all_of(x.lo < 0, any_of(y.lo < y.hi, y.lo != ca.floor(y.lo)))
    if operation in (ca.OP_FMOD, ca.OP_REMAINDER):
        return negation(r.surely(y))
    least, most = _DOMAINS.get(operation, (-math.inf, math.inf))
    below = least > (0 if x.nonnegative else -math.inf) and x.lo < least
    return any_of(below, most < math.inf and x.hi > most)
