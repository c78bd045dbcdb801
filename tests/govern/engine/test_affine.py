"""Affine forms and merged ellipsoids must hold every point that NumPy can find."""

import casadi as ca
import numpy as np
import pytest

import govern
from govern.engine.sound_tube.affine import Arithmetic
from govern.engine.sound_tube.ellipsoids import Error, Metric, Section
from govern.engine.sound_tube.forms import Form

EPSILON = np.finfo(float).eps
FORMULAS = {
    **{
        name: lambda a, b, w, name=name: getattr(ca, name)(a)
        for name in [
            "sin",
            "cos",
            "tan",
            "exp",
            "expm1",
            "log",
            "log1p",
            "sqrt",
            "tanh",
            "atan",
            "erf",
            "sinh",
            "cosh",
            "asin",
            "acos",
            "asinh",
            "acosh",
            "atanh",
            "fabs",
            "sign",
            "floor",
            "ceil",
        ]
    },
    **{
        name: lambda a, b, w, name=name: getattr(ca, name)(a, b)
        for name in ["fmin", "fmax", "atan2", "hypot", "fmod", "remainder", "copysign", "power"]
    },
    "product": lambda a, b, w: a * b,
    "quotient": lambda a, b, w: a / b,
    "gain": lambda a, b, w: w * (a - 2 * b),
    "cube": lambda a, b, w: -2 * a * a * a,
    "drag": lambda a, b, w: (-3 * a) * ca.fabs(2 * a),
    "fifth": lambda a, b, w: ca.fabs(a**3) * a**2,
    "fraction": lambda a, b, w: a**1.7 + b**-0.5,
    "clip": lambda a, b, w: ca.fmin(0.7, ca.fmax(-0.4, a)),
    "crossed clip": lambda a, b, w: ca.fmax(0.7, ca.fmin(-0.4, a)) + ca.fmin(b, ca.inf),
    "choice": lambda a, b, w: ca.if_else(a > b, a * w, b - 1),
    "guarded root": lambda a, b, w: ca.if_else(a > 0, ca.sqrt(a), 0),
    "logic": lambda a, b, w: govern.all_of(a > 0, govern.any_of(b <= 0, w == 1)),
    "union": lambda a, b, w: govern.union([a, 1 - b], [b - a]),
    "shared": lambda a, b, w: (s := ca.sin(a) * w + b**2) * ca.exp(s / 4) - s,
}


def enclosure(formula):
    """A Function of three forms' numbers: their centres, two ball terms, and one term in a box."""
    numbers, symbols = ca.SX.sym("numbers", 3, 4), ca.SX.sym("symbols", 3)
    forms = [Form(numbers[k, 0], {j: numbers[k, 1 + j] for j in range(3)}) for k in range(2)]
    arithmetic = Arithmetic(ball=2, shared=3, epsilon=EPSILON)
    forms.append(arithmetic.between(numbers[2, 0] - numbers[2, 3], numbers[2, 0] + numbers[2, 3]))
    value = formula(*ca.vertsplit(symbols))
    (form,) = arithmetic.evaluate(value, symbols, forms)
    ball = ca.SX.sym("ball", 2)
    slack = sum(
        ca.fabs(term * (arithmetic.sectors[k].T @ ball if k in arithmetic.sectors else 1))
        for k, term in form.terms.items()
        if k >= 3
    )
    linear = ca.vertcat(form.centre, *(form.terms.get(k, 0) for k in range(3)))
    span = arithmetic.range(form)
    bounds = ca.Function("bounds", [numbers, ball], [linear, ca.SX(slack), span.lo, span.hi])
    return bounds, ca.Function("value", [symbols], [value])


@pytest.mark.parametrize("name", FORMULAS)
def test_a_form_holds_its_formula_wherever_it_is_a_number(name):
    (bounds, value), random, judged = enclosure(FORMULAS[name]), np.random.default_rng(1), 0
    for _ in range(60):
        numbers = random.normal(size=(3, 4)) * random.choice([1e-3, 0.1, 0.4, 2])
        numbers[:, 0], numbers[2, 3] = random.uniform(-2, 3, 3), abs(numbers[2, 3])
        angles = random.uniform(0, 2 * np.pi, 50)
        ball = np.array([np.cos(angles), np.sin(angles)]) * random.choice([0, 0.3, 0.7, 1, 1], 50)
        box, gain = np.clip(random.normal(size=(2, 50)), -1, 1)
        symbols = np.vstack([np.ones(50), ball, box])
        exact = value(np.vstack([numbers[:2] @ symbols, numbers[2, 0] + numbers[2, 3] * gain]))
        linear, slack, lo, hi = (np.array(each) for each in bounds(numbers, ball))
        if np.isfinite(linear).all() and np.isfinite(slack).all():
            rounding, judged = 1e-11 * (1 + np.abs(exact.full())), judged + 1
            assert np.all(np.abs(exact.full() - linear[:, 0] @ symbols) <= slack + rounding)
            assert np.all((lo - rounding <= exact.full()) & (exact.full() <= hi + rounding))
    assert judged >= 5


@pytest.mark.parametrize("name", ["sin", "exp", "tanh", "cube", "drag", "product", "clip"])
def test_the_remainder_of_a_smooth_formula_is_of_second_order(name):
    bounds, _ = enclosure(FORMULAS[name])
    numbers = np.array([[0.3, 1, 0.5, 0], [0.2, -0.5, 1, 0], [1, 0, 0, 0]])
    assert float(bounds(numbers * [1, 1e-3, 1e-3, 1], [1, 0])[1]) < 1e-5


def in_ellipsoid(factor, points):
    return np.linalg.norm(np.linalg.solve(factor, points), axis=0)


def on_sphere(random, size):
    points = random.normal(size=(size, 4000))
    return points / np.linalg.norm(points, axis=0)


@pytest.mark.parametrize("seed", range(5))
def test_a_merged_section_holds_every_sum_and_little_more(seed):
    random = np.random.default_rng(seed)
    factor, root = random.normal(size=(2, 2, 2))
    disc, gain, box = 0.1 * random.normal(size=(2, 2)), 0.3 * random.normal(size=2), [0.02, 0.05]
    sector = on_sphere(random, 2)[:, 0]
    metric = Metric(ca.SX(root @ root.T + np.eye(2)), ca.SX.ones(2), EPSILON, constants=0)
    errors = [Error(ca.SX(disc)), Error(ca.SX(gain), ca.SX(sector))]
    merged = metric.merged(ca.SX(np.column_stack([[0, 0], factor])), errors, ca.SX(box))
    ball, signs = on_sphere(random, 2), random.choice([-1, 1], (3, 4000))
    points = factor @ ball + disc @ on_sphere(random, 2) + np.diag(box) @ signs[:2]
    points += np.outer(gain, signs[2] * (sector @ ball))
    assert 0.85 < in_ellipsoid(ca.evalf(merged.factor).full(), points).max() <= 1


def test_a_section_is_said_to_hold_another_only_if_it_does():
    random, verdicts = np.random.default_rng(0), []
    metric = Metric(ca.SX.eye(2), ca.SX.ones(2), EPSILON, constants=1)
    for _ in range(100):
        outer = np.tril(random.normal(size=(2, 2))) + 2 * np.eye(2)
        inner, (shift, tilt) = outer * random.uniform(0.5, 1), 0.2 * random.normal(size=(2, 2))
        sections = [(0 * shift, outer, 0 * tilt), (shift, inner, tilt)]
        verdicts.append(ca.evalf(metric.holds(*(Section(*map(ca.SX, s)) for s in sections))))
        points = inner @ on_sphere(random, 2) + np.outer(tilt, random.choice([-1, 1], 4000))
        assert not verdicts[-1] or in_ellipsoid(outer, points + shift[:, None]).max() <= 1
    assert 20 < np.sum(verdicts) < 80
