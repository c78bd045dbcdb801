"""Affine arithmetic on SX expressions, after de Figueiredo and Stolfi, "Affine Arithmetic:
Concepts and Applications".

A sum of Forms is exact. Anything else becomes a linear part plus a remainder, which gets a new
symbol. Interval arithmetic runs alongside, since it knows that a square is never negative and that
a saturation never passes its limit.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import casadi as ca

from ...loop.graph import Graph
from ...loop.logic import all_of, negation
from ...loop.signals import Expression
from ...loop.tables import Table
from .. import ranges
from ..range_rules import Enclosure, apply, table_ranges
from ..ranges import ONE, ZERO, Range
from ..saturation import Saturations
from .curves import (
    CURVES,
    SATURATING,
    WAVES,
    Chord,
    Saturating,
    chord,
    chord_of_monomial,
    chord_of_power,
    chord_of_rounding,
    chord_of_saturating,
    clip,
    secants,
)
from .forms import TINY, Form, Monomial, combination, either, exact, total_size

_SECTOR_COST = 0.6  # what a remainder in a sector takes from a tube, beside a band of its size
_SUMS = {
    ca.OP_ASSIGN: (1,),
    ca.OP_ADD: (1, 1),
    ca.OP_SUB: (1, -1),
    ca.OP_NEG: (-1,),
    ca.OP_TWICE: (2,),
}


class Arithmetic:
    """Symbols from `ball` up to `shared` keep their meaning. Later ones may be joined into one."""

    def __init__(self, ball: int, shared: int, epsilon: Expression) -> None:
        self._ball, self._shared, self._symbols = ball, shared, count(shared)
        self._thinnest = epsilon**0.6
        self.sectors: dict[int, Expression] = {}
        """Some symbols are also no larger than the ball's along a unit vector, which this gives."""

    def between(self, lo: Expression, hi: Expression) -> Form:
        """Any number in a range, whatever the other symbols are."""
        return Form((lo + hi) / 2, {next(self._symbols): (hi - lo) / 2})

    def _remainder(self, band: Range) -> Form:
        return self.between(band.lo, band.hi)

    def radius(self, a: Form) -> Expression:
        in_ball = [term for symbol, term in a.terms.items() if symbol < self._ball]
        others = [term for symbol, term in a.terms.items() if symbol >= self._ball]
        length = ca.norm_2(ca.vertcat(*in_ball)) if len(in_ball) > 1 else total_size(in_ball)
        return length + total_size(others)

    def range(self, a: Form) -> Range:
        if not a.terms:
            return ranges.point(a.centre)
        radius = self.radius(a)
        lo, hi = a.centre - radius, a.centre + radius
        if not a.within:
            return Range(lo, hi)
        return Range(ca.fmax(lo, a.within.lo), ca.fmin(hi, a.within.hi))

    def evaluate(
        self, values: Expression, symbols: Expression, forms: Sequence[Form], ridden: bool = False
    ) -> list[Form]:
        """Some values, with a form for each of their symbols. A NaN anywhere shows in a centre.

        If a limit may be `ridden`, it looks for the norms that a saturation bounds.
        """
        graph = Graph(ca.densify(ca.cse(values)).nonzeros(), symbols)
        given = {s.element_hash(): f for s, f in zip(symbols.nonzeros(), forms, strict=True)}
        operands, saturations = _operands(graph), Saturations(graph) if ridden else None
        uses = Counter([*graph.outputs, *(k for below in operands.values() for k in below)])
        found = {
            node: given.get(graph.nodes[node].element_hash()) or exact(graph.nodes[node])
            for node in uses
            if node not in operands
        }
        holders = Counter(symbol for form in found.values() for symbol in form.terms)
        for node, below in sorted(operands.items()):
            arguments = [found[k] for k in below]
            if graph.branches(node):
                form = self._chosen(*arguments)
            elif node in graph.tables:
                form = self._looked_up(graph.tables[node], arguments)
            else:
                form = self._applied(graph.operations[node], *arguments)
            if saturations and (limit := saturations.limit(node)) is not None:
                form = replace(form, within=ranges.minimum(self.range(form), ranges.point(limit)))
            for k in below:
                uses[k] -= 1
                holders.subtract(() if uses[k] else found[k].terms.keys())
            found[node] = self._joined(form, [k for k in form.terms if not holders[k]])
            holders.update(found[node].terms.keys())
        return [found[node] for node in graph.outputs]

    def _joined(self, a: Form, own: list[int]) -> Form:
        """Symbols that no other form holds lose nothing by becoming one."""
        own = [symbol for symbol in own if symbol >= self._shared and symbol not in self.sectors]
        if len(own) < 2:
            return a
        terms = {symbol: term for symbol, term in a.terms.items() if symbol not in own}
        joined = {next(self._symbols): total_size(a.terms[symbol] for symbol in own)}
        return replace(a, terms=terms | joined)

    def _applied(self, operation: int, *arguments: Form) -> Form:
        a, b = arguments[0], arguments[-1]
        if operation == ca.OP_IF_ELSE_ZERO:
            return self._chosen(a, b, exact(ca.SX(0)))
        if operation == ca.OP_LE and not a.terms and a.centre.is_minus_inf():
            return Form(ca.SX(1))  # a test for NaN, which shows anyway
        if not (a.terms or b.terms):
            centres = (form.centre for form in arguments)
            return exact(
                (ca.SX.unary if len(arguments) == 1 else ca.SX.binary)(operation, *centres)
            )
        if operation in _SUMS:
            pairs = zip(_SUMS[operation], arguments, strict=True)
            return self._linear(operation, arguments, combination(*pairs))
        if operation in (ca.OP_MUL, ca.OP_DIV) and not b.terms:
            factor = b.centre if operation == ca.OP_MUL else 1 / b.centre
            scaled = (own := Monomial.of(a))._replace(scale=factor * own.scale)
            return self._linear(
                operation, arguments, replace(combination((factor, a)), monomial=scaled)
            )
        if operation == ca.OP_MUL and not a.terms:
            return self._applied(operation, b, a)
        if operation == ca.OP_DIV:
            return self._applied(ca.OP_MUL, a, self._applied(ca.OP_INV, b))
        if operation == ca.OP_TAN:
            return self._applied(ca.OP_DIV, *(self._applied(wave, a) for wave in WAVES))
        if operation == ca.OP_HYPOT:
            squares = (self._applied(ca.OP_SQ, form) for form in arguments)
            return self._applied(ca.OP_SQRT, self._applied(ca.OP_ADD, *squares))
        spans = [self.range(form) for form in arguments]
        within = apply(operation, *(Enclosure(span, ZERO) for span in spans)).value
        return replace(self._nonlinear(operation, arguments, spans), within=within)

    def _linear(self, operation: int, arguments: Sequence[Form], result: Form) -> Form:
        if not any(form.within for form in arguments):
            return result
        spans = (Enclosure(form.within or self.range(form), ZERO) for form in arguments)
        return replace(result, within=apply(operation, *spans).value)

    def _nonlinear(self, operation: int, arguments: Sequence[Form], spans: list[Range]) -> Form:
        a, b = arguments[0], arguments[-1]
        wider = self._widened(spans[0])
        if operation in SATURATING:
            return self._saturated(SATURATING[operation], a, wider)
        one, other = Monomial.of(a), Monomial.of(b)
        if operation in (ca.OP_MUL, ca.OP_SQ) and one.base is other.base:
            return self._power(
                Monomial(
                    one.base,
                    one.scale * other.scale,
                    one.degree + other.degree,
                    one.odd != other.odd,
                )
            )
        if operation == ca.OP_FABS:
            size = one._replace(scale=ca.fabs(one.scale), odd=False)
            return replace(self._along(chord(operation, wider), a), monomial=size)
        if operation in CURVES or operation in WAVES:
            return self._along(chord(operation, wider), a)
        if operation in (ca.OP_FLOOR, ca.OP_CEIL):
            return self._along(chord_of_rounding(operation, wider), a)
        if operation in (ca.OP_POW, ca.OP_CONSTPOW) and not b.terms:
            return self._along(chord_of_power(b.centre, wider), a)
        if operation == ca.OP_MUL:
            return self._product(a, b)
        if operation in (ca.OP_FMIN, ca.OP_FMAX):
            return self._extreme(a, b, 1 if operation == ca.OP_FMAX else -1)
        return self._by_mean_value(operation, arguments, spans)

    def _along(self, line: Chord, a: Form) -> Form:
        rounded = replace(a, rounding=a.rounding + ca.fabs(a.centre))
        return combination((line.slope, rounded), (1, self._remainder(line.band)))

    def _power(self, power: Monomial) -> Form:
        span = self._widened(self.range(power.base))
        form = self._along(chord_of_monomial(power.degree, power.odd, span), power.base)
        return replace(combination((power.scale, form)), monomial=power)

    def _product(self, a: Form, b: Form) -> Form:
        linear = (a.centre, b), (b.centre, replace(a, centre=ca.SX(0)))
        for gain, signal in ((a, b), (b, a)):
            if min(gain.terms) >= self._ball > min(signal.terms):
                return combination(*linear, (1, self._in_sector(self.radius(gain), signal)))
        size_a, size_b = self.radius(a) + TINY, self.radius(b) + TINY
        up = down = size_a * size_b
        if {max(k, self._ball - 1) for k in a.terms} & {max(k, self._ball - 1) for k in b.terms}:
            # 4ab = (a + b)^2 - (a - b)^2 sees how the two move together.
            sums = (combination((1 / size_a, a), (sign / size_b, b)) for sign in (1, -1))
            up, down = (up * self.radius(form) ** 2 / 4 for form in sums)
        return combination(*linear, (1, self._remainder(Range(-down, up))))

    def _in_sector(self, gain: Expression, a: Form) -> Form:
        """A remainder of at most `gain` times the deviation of a form from its centre."""
        along = ca.sparsify(ca.vertcat(*(a.terms.get(k, ca.SX(0)) for k in range(self._ball))))
        length = ca.norm_2(along)
        rest = total_size(term for symbol, term in a.terms.items() if symbol >= self._ball)
        inside, beside = (self._remainder(Range(-gain * r, gain * r)) for r in (length, rest))
        self.sectors |= dict.fromkeys(inside.terms, along / (length + TINY))
        return Form(ca.SX(0), {**inside.terms, **beside.terms})

    def _saturated(self, curve: Saturating, a: Form, span: Range) -> Form:
        """By a chord; or by the sector about the centre, where that leaves less of a remainder."""
        line, slopes = chord_of_saturating(curve, span), secants(curve, a.centre, span)
        if min(a.terms) >= self._ball:
            return self._along(line, a)
        gain, mean = (slopes.hi - slopes.lo) / 2, (slopes.hi + slopes.lo) / 2
        better = _SECTOR_COST * gain * self.radius(a) < (line.band.hi - line.band.lo) / 2
        through = ranges.point(curve.value(a.centre) - mean * a.centre)
        line = Chord(ca.if_else(better, mean, line.slope), ranges.pick(better, through, line.band))
        sector = self._in_sector(ca.if_else(better, gain, 0), a)
        return combination((1, self._along(line, a)), (1, sector))

    def _extreme(self, a: Form, b: Form, sign: int) -> Form:
        """The greater of two, or with a sign of -1 the lesser."""
        if a.terms and b.terms:
            apart = self._applied(ca.OP_FABS, self._applied(ca.OP_SUB, a, b))
            return combination((0.5, a), (0.5, b), (sign / 2, apart))
        free, bound = (a, b.centre) if a.terms else (b, a.centre)
        free, *ends = free.clipped or (free, ca.SX(-ca.inf), ca.SX(ca.inf))
        lo, hi = ((ca.fmax if sign > 0 else ca.fmin)(end, bound) for end in ends)
        form = self._saturated(clip(lo, hi), free, self._widened(self.range(free)))
        return replace(form, clipped=(free, lo, hi))

    def _widened(self, x: Range) -> Range:
        """Rounding would drown the slope of a shorter chord."""
        return Range(x.lo - self._thinnest * ca.fabs(x.lo), x.hi + self._thinnest * ca.fabs(x.hi))

    def _chosen(self, condition: Form, a: Form, b: Form) -> Form:
        """if_else."""
        if not condition.terms:
            within = ranges.pick(condition.centre != 0, self.range(a), self.range(b))
            return replace(either(condition.centre, a, b), within=within)
        span, gap = self.range(condition), self.range(combination((0.5, a), (-0.5, b)))
        yes, no, half = (
            ranges.surely(span),
            negation(ranges.possibly(span)),
            ranges.absolute(gap).hi,
        )
        both = combination((0.5, a), (0.5, b), (1, self._remainder(Range(-half, half))))
        form = either(yes, a, either(no, b, both))
        within = ranges.pick(no, self.range(b), ranges.hull(self.range(a), self.range(b)))
        within = ranges.pick(yes, self.range(a), within)
        return replace(self._unless_nan([condition], 0, form), within=within)

    def _by_mean_value(self, operation: int, arguments: Sequence[Form], spans: list[Range]) -> Form:
        """Any other operation. Where it may jump, only its range is known."""
        middles = [span.lo if span.is_point else (span.lo + span.hi) / 2 for span in spans]
        value = (ca.SX.unary if len(spans) == 1 else ca.SX.binary)(operation, *middles)
        pairs, doubt = [(ca.SX(1), exact(value))], ca.SX(0)
        for k, (form, span, middle) in enumerate(zip(arguments, spans, middles, strict=True)):
            if form.terms:
                seeded = (Enclosure(s, ONE if j == k else ZERO) for j, s in enumerate(spans))
                slope = (whole := apply(operation, *seeded)).slope
                pairs.append(
                    ((slope.lo + slope.hi) / 2, replace(form, centre=form.centre - middle))
                )
                doubt += (slope.hi - slope.lo) * (span.hi - span.lo) / 4
        smooth = 2 * doubt < whole.value.hi - whole.value.lo
        band = self._remainder(ranges.pick(smooth, Range(-doubt, doubt), whole.value))
        linear = either(smooth, combination(*pairs), Form(ca.SX(0)))
        return self._unless_nan(arguments, whole.nan, combination((1, linear), (1, band)))

    def _looked_up(self, table: Table, arguments: Sequence[Form]) -> Form:
        """From the centre, each argument moves the value by some slope that the box holds."""
        spans = [ranges.hull(self.range(form), ranges.point(form.centre)) for form in arguments]
        within, slopes = table_ranges(table, spans)
        pairs = [(ca.SX(1), exact(table.value(ca.vertcat(*(form.centre for form in arguments)))))]
        for form, slope in zip(arguments, slopes, strict=False):
            off = replace(form, centre=ca.SX(0), rounding=form.rounding + ca.fabs(form.centre))
            pairs.append(((slope.lo + slope.hi) / 2, off))
            if form.terms:
                pairs.append((ca.SX(1), self._in_sector((slope.hi - slope.lo) / 2, form)))
        return replace(self._unless_nan(arguments, 0, combination(*pairs)), within=within)

    def _unless_nan(self, arguments: Sequence[Form], nan: Expression, result: Form) -> Form:
        sizes = total_size(form.centre + self.radius(form) for form in arguments if form.terms)
        known = all_of(sizes < ca.inf, negation(nan))
        return replace(result, centre=ca.if_else(known, result.centre, math.nan))


def _operands(graph: Graph) -> dict[int, tuple[int, ...]]:
    """Of each operation that varies and is needed. An if_else counts as one."""
    operands, waiting = dict[int, tuple[int, ...]](), list(graph.outputs)
    while waiting:
        node = waiting.pop()
        if node in graph.varying and node not in operands and graph.operands[node]:
            operands[node] = graph.branches(node) or graph.operands[node]
            waiting += operands[node]
    return operands
