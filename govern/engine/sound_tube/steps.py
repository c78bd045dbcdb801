"""Move a tube's section over one sample, and over one substep of the flow between samples.

Each step evaluates the loop in affine arithmetic, so that what is nonlinear becomes a remainder.
It merges the remainders, the disturbances and an allowance for rounding into the ellipsoid.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import casadi as ca

from ...loop.algebra import jacobian
from ...loop.equations import finite, is_number
from ...loop.logic import all_of
from ...loop.signals import Expression
from ...loop.structure import per_structure
from .affine import Arithmetic
from .ellipsoids import Error, Metric, Section, forms_of
from .forms import Form, combination
from .model import TubeModel

ROUNDING = 4  # times the running bound on each formula's rounding error
_FIRST_MOMENT = 1 / math.sqrt(12)  # the root mean square of s - 1/2, for s from 0 to 1
_SECOND_MOMENT = 1 / (18 * math.sqrt(3))  # the mean size of what a line leaves of s^2 / 2


class Given(NamedTuple):
    """What both steps take."""

    section: Expression
    fixed: Expression
    middles: Expression  # of the `values`, in this cell
    halves: Expression
    errors: Expression  # the largest in sensing each entry of y
    weight: Expression
    sizes: Expression
    epsilon: Expression


def _symbols(model: TubeModel) -> Given:
    rows, held = len(model.rows), len(model.rows) + model.held
    sizes = Section.size(held, model.constants), model.retarget.numel_in(0), model.values
    lengths = (*sizes, model.values, rows, held * held, held, 1)
    return Given(*map(ca.SX.sym, Given._fields, lengths))


class Step:
    """The symbols are those of the ball, then one for each constant, and then `more`."""

    def __init__(self, model: TubeModel, ball: int, more: int) -> None:
        self.model, self.ball, self.old = model, ball, ball + model.constants
        self.given = given = _symbols(model)
        self.rows = len(model.rows) + model.held
        self.section = Section.unpacked(given.section, self.rows).leading(ball)
        self.metric = Metric(
            ca.reshape(given.weight, self.rows, -1), given.sizes, given.epsilon, model.constants
        )
        self.arithmetic = Arithmetic(ball, self.old + more, given.epsilon)
        self.shared = self.old + more

    def unknowns(self, y: Sequence[Form], errs: Expression = 1) -> list[Form]:
        """`seen` and `values`, with new symbols for all that may vary."""
        given, between = self.given, self.arithmetic.between
        seen = []
        for k in self.model.sensed:
            error = between(-given.errors[k], given.errors[k])
            off = combination((errs, y[k]), (errs, error)).terms
            seen.append(replace(y[k], terms=off))
        values = [
            Form(middle, {self.ball + k: half})
            if k < self.model.constants
            else between(middle - half, middle + half)
            for k, (middle, half) in enumerate(
                zip(given.middles.nonzeros(), given.halves.nonzeros(), strict=True)
            )
        ]
        return [*seen, *values]

    def allowance(self, forms: Sequence[Form]) -> Expression:
        errors = ca.vertcat(ca.SX(0, 1), *(form.rounding for form in forms))
        return ROUNDING * self.given.epsilon * ca.fmin(errors, 1e30)  # a margin may be infinite

    def split(self, forms: Sequence[Form]) -> tuple[Expression, Expression, list[Error]]:
        """The columns of the centre and the old symbols, of the next `more`, and of each other."""
        new = sorted({k for form in forms for k in form.terms if k >= self.shared})
        place = {k: self.shared + j for j, k in enumerate(new)}
        matrix = ca.SX(len(forms), 1 + self.shared + len(new))
        for row, form in enumerate(forms):
            matrix[row, 0] = form.centre
            for symbol, term in form.terms.items():
                matrix[row, 1 + place.get(symbol, symbol)] = term
        matrix, sectors = ca.sparsify(matrix), self.arithmetic.sectors
        errors = [Error(matrix[:, 1 + place[k]], sectors.get(k)) for k in new]
        return matrix[:, : 1 + self.old], matrix[:, 1 + self.old : 1 + self.shared], errors

    def radius(self, old: Expression) -> Expression:
        ball = ca.sqrt(ca.sum2(old[:, 1 : 1 + self.ball] ** 2))
        return ca.densify(ball + _row_sizes(old[:, 1 + self.ball :]))

    def most(self, old: Expression) -> Expression:
        return ca.fabs(old[:, 0]) + self.radius(old)

    def least(self, margins: Sequence[Form], bounds: Expression) -> Expression:
        """Of each margin: the better of some lower bounds and its interval's, less rounding."""
        lows = [
            ca.if_else(is_number(bound), ca.fmax(bound, form.within.lo), -ca.inf)
            if form.within
            else ca.if_else(is_number(bound), bound, -ca.inf)
            for form, bound in zip(margins, ca.densify(bounds).nonzeros(), strict=True)
        ]
        return ca.vertcat(ca.SX(0, 1), *lows) - self.allowance(margins)


def _row_sizes(matrix: Expression) -> Expression:
    return ca.fabs(matrix) @ ca.SX.ones(matrix.size2(), 1)


def by_reach(errors: list[Error], rows: int) -> tuple[list[Error], Expression]:
    """A plain error that reaches only one row goes into a box. It returns the others, and that."""
    alone = [error.sector is None and error.columns.nnz() <= 1 for error in errors]
    box = sum((ca.fabs(e.columns) for e in compress(errors, alone)), ca.SX(rows, 1))
    return [error for error, boxed in zip(errors, alone, strict=True) if not boxed], box


def _matrix(errors: list[Error], rows: int) -> Expression:
    return ca.horzcat(ca.SX(rows, 0), *(error.columns for error in errors))


def step_function(name: str, inputs: list[Expression], outputs: list[Expression]) -> ca.Function:
    return ca.Function(name, inputs, list(map(ca.densify, outputs)), {"cse": True})


@per_structure
def sample_step(model: TubeModel) -> ca.Function:
    """(*Given, moved, first) -> the section, the least margins, and whether all is finite.

    The `first` command of a tube is worked out from the very state that was sensed.
    """
    assert model.sample
    step, moved, first = Step(model, len(model.rows), 0), ca.SX.sym("moved"), ca.SX.sym("first")
    inputs, y = model.sample.sx_in()[:3], forms_of(step.section.columns)
    values = ca.vertcat(*model.sample(*inputs, step.given.fixed, moved))
    forms = step.arithmetic.evaluate(
        values, ca.vertcat(*inputs), [*y, *step.unknowns(y, 1 - first)], model.ridden
    )
    after, margins = forms[: step.rows], forms[step.rows :]
    old, _, new = step.split(after)
    errors, box = by_reach(new, step.rows)
    section = step.metric.merged(old, errors, box + step.allowance(after))
    bounds = ca.vertcat(*(form.centre - step.arithmetic.radius(form) for form in margins))
    packed = section.packed(step.rows)
    outputs = [packed, step.least(margins, bounds), finite(packed)]
    return step_function("sample_step", [*step.given, moved, first], outputs)


@per_structure
def flow_step(model: TubeModel) -> ca.Function:
    """(*Given, h, guess) -> the section after h seconds, the least margins on the way, whether all
    is finite, and `excess`. The first two hold only if `excess` is below `guess`.

    Let each path move by d from where it starts. Suppose that d stays in a box about half of the
    step that the linearised loop would take, and wider than that by `guess`. Then for some signal
    |v| <= 1, d' = g + A d + E v(t). That bounds d in turn. If the bound lies strictly inside the
    box, no path can have left it.
    """
    assert model.flow
    n, h, guess = len(model.rows), ca.SX.sym("h"), ca.SX.sym("guess", len(model.rows))
    step = Step(model, n + model.held, n)
    given, inputs = step.given, model.flow.sx_in()[:4]
    rate, margins = model.flow(*inputs, given.fixed)
    moves = [k for k in range(n) if not rate[k].is_zero()]
    # Like each matrix of columns here, this is an affine function of where the path starts.
    half = h / 2 * _linearised_rate(model, step, ca.vertcat(*inputs), rate)
    box = step.most(half) + guess
    swept = forms_of(step.section.columns + ca.vertcat(half, ca.SX(model.held, half.size2())))
    for k in moves:
        swept[k] = replace(swept[k], terms={**swept[k].terms, step.old + k: box[k]})

    def over_the_box(values: Expression) -> tuple[list[Form], Expression, Expression, list[Error]]:
        """The forms; their values where d is 0, their Jacobian in d, and their remainders."""
        forms = [*swept, *step.unknowns(swept)]
        forms = step.arithmetic.evaluate(values, ca.vertcat(*inputs), forms, model.ridden)
        middle, by_box, remainders = step.split(forms)
        slopes = by_box @ ca.diag(1 / box)
        return forms, middle - slopes @ half, slopes, remainders

    rates, g, A, errors = over_the_box(rate)
    errors, alone = by_reach(errors, n)
    alone = ca.diag(alone + step.allowance(rates))
    errors += [Error(alone[:, k]) for k in moves]
    E, mean = _matrix(errors, n), g + A @ half
    unsure = ca.fabs(A) @ box + _row_sizes(E)  # the part of the rate that may change in the step
    fastest = step.most(mean) + unsure
    # At time t, d = t g + (the integral of E v) + (that of A d), and |d| is at most t `fastest`.
    excess = step.most(h * g - 2 * half) + h * _row_sizes(E) + h**2 / 2 * ca.fabs(A) @ fastest

    # In time each margin stays above a parabola, which stays above its least control point.
    limits, initial, by_d, remainders = over_the_box(margins)
    slope, doubt, bend = h * by_d @ g, h * _row_sizes(by_d @ E), h**2 / 2 * by_d @ A
    points = [
        (initial, 0),
        (initial + slope / 2, doubt / 2),
        (initial + slope + bend @ mean, doubt + ca.fabs(bend) @ unsure),
    ]
    lows = [ca.densify(point[:, 0] - step.radius(point) - less) for point, less in points]
    bounds = ca.fmin(ca.fmin(lows[0], lows[1]), lows[2]) - _row_sizes(
        _matrix(remainders, len(limits))
    )
    bounds = ca.if_else(is_number(lows[2]), bounds, math.nan)

    # Three terms of the series for d. What is left is A^3 times the triple integral of d. Whatever
    # v(t) is, its mean and its first moment lie in a disc, so each column of E adds an ellipse.
    AE, below = A @ E, ca.SX(model.held, 2)
    AAE = A @ AE
    means = ca.horzsplit(h * (E + h / 2 * AE + h**2 / 6 * AAE))
    moments = ca.horzsplit(_FIRST_MOMENT * h**2 * (AE + h / 2 * AAE))
    errors = [
        error._replace(columns=ca.vertcat(ca.horzcat(*disc), below))
        for error, *disc in zip(errors, means, moments, strict=True)
    ]
    rest = h**4 / 24 * ca.fabs(A) @ (ca.fabs(A) @ (ca.fabs(A) @ fastest))
    rest += _SECOND_MOMENT * h**3 * _row_sizes(AAE) + step.allowance(swept[:n])
    moved = h * (g + h / 2 * A @ (g + h / 3 * A @ g))
    columns = step.section.columns + ca.vertcat(moved, ca.SX(model.held, moved.size2()))
    section = step.metric.merged(columns, errors, ca.vertcat(rest, below[:, 0]))
    packed = section.packed(step.rows)
    outputs = [packed, step.least(limits, bounds), all_of(finite(packed), finite(excess)), excess]
    return step_function("flow_step", [*given, h, guess], outputs)


def _linearised_rate(
    model: TubeModel, step: Step, symbols: Expression, rate: Expression
) -> Expression:
    """In the section's columns. It is only a guess, so where there is no slope, 0 will do."""
    given, columns = step.given, step.section.columns
    values = ca.horzcat(given.middles, ca.SX(model.values, step.old))
    for k in range(model.constants):
        values[k, 1 + step.ball + k] = given.halves[k]
    columns = ca.vertcat(columns, columns[list(model.sensed), :], values)
    rate, slopes = ca.substitute(
        [rate, jacobian(rate, symbols)], [symbols], [ca.densify(columns[:, 0])]
    )
    known = [
        s if s.is_constant() else ca.if_else(ca.fabs(s) < ca.inf, s, 0) for s in slopes.nonzeros()
    ]
    slopes = ca.SX(slopes.sparsity(), ca.vertcat(ca.SX(0, 1), *known))
    return ca.horzcat(rate, slopes @ columns[:, 1:])
