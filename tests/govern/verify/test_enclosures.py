"""Enclosures against mpmath at 300 bits, for each operation and for random expressions."""

import operator

import casadi as ca
import mpmath
import numpy as np
import pytest

from govern.errors import InputError, ModelError
from govern.verify import box, enclose
from govern.verify.chart import Chart
from govern.verify.intervals.interval import ZERO, Interval
from govern.verify.intervals.operations import RULES, SELECT
from govern.verify.intervals.proof import Prover
from govern.verify.intervals.tape import Tape, seeded, stacked

mp = mpmath.mp.clone()
mp.prec = 300
X = ca.SX.sym("x", 3)


def fmod(x, y):
    return x - y * mp.sign(x / y) * mp.floor(abs(x / y))


UNARY = {
    **{
        getattr(ca, f"OP_{name.upper()}"): getattr(mp, name)
        for name in (
            *("sqrt", "exp", "expm1", "log", "log1p", "erf", "fabs", "floor", "ceil", "sign"),
            *("sin", "cos", "tan", "asin", "acos", "atan"),
            *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
        )
    },
    ca.OP_NEG: operator.neg,
    ca.OP_SQ: lambda x: x * x,
    ca.OP_TWICE: lambda x: 2 * x,
    ca.OP_INV: lambda x: 1 / x,
    ca.OP_NOT: lambda x: x == 0,
}
BINARY = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_HYPOT: mp.hypot,
    ca.OP_ATAN2: mp.atan2,
    ca.OP_FMIN: min,
    ca.OP_FMAX: max,
    ca.OP_FMOD: fmod,
    ca.OP_REMAINDER: lambda x, y: x - y * mp.nint(x / y),
    ca.OP_COPYSIGN: lambda x, y: abs(x) if y >= 0 else -abs(x),
    ca.OP_LT: operator.lt,
    ca.OP_LE: operator.le,
    ca.OP_EQ: operator.eq,
    ca.OP_NE: operator.ne,
    ca.OP_AND: lambda x, y: x != 0 and y != 0,
    ca.OP_OR: lambda x, y: x != 0 or y != 0,
}
LANDMARKS = np.array([0, 0, 1, -1, 2, -2, 3, 0.5, np.pi / 2, np.pi, -np.pi, 2 * np.pi])


def exact(node, point):
    """The value of an SX graph, walked without the product's tape. None where undefined."""
    if node.is_symbolic():
        return mp.mpf(point[int(node.name()[-1])])
    if node.is_constant():
        return mp.mpf(float(node))
    if node.op() == ca.OP_IF_ELSE_ZERO and exact(node.dep(0), point) == 0:
        return mp.zero
    arguments = [exact(node.dep(k), point) for k in range(node.n_dep())]
    if None in arguments:
        return None
    try:
        value = mp.convert((UNARY | BINARY).get(node.op(), lambda _, x: x)(*arguments))
    except ZeroDivisionError:
        return None
    return value if isinstance(value, mp.mpf) and mp.isfinite(value) else None


def random_expression(rng, depth):
    if depth == 0:
        return X[int(rng.integers(3))]
    kind = rng.random()
    a, b, c = (random_expression(rng, int(d)) for d in (depth - 1, *rng.integers(depth, size=2)))
    if kind < 0.35:
        return ca.SX.unary(int(rng.choice(list(UNARY))), a)
    if kind < 0.45:
        return ca.if_else(b < c, a, -c)
    b = ca.SX(rng.choice(LANDMARKS[2:])) if rng.random() < 0.3 else b
    return ca.SX.binary(int(rng.choice(list(BINARY)[: 4 if kind < 0.7 else None])), a, b)


def random_boxes(rng, count):
    """Wide, narrow and single points; many end on, or straddle, a pole, a kink or a wrap."""
    shape = (3, count)
    center = np.where(
        rng.random(shape) < 0.5, rng.choice(LANDMARKS, shape), rng.normal(0, 2, shape)
    )
    below, above = 10 ** rng.uniform(-16, 1, (2, *shape))
    wide = rng.random(count) < 0.5
    below, above = (np.where(wide, rng.random(shape), w) for w in (below, above))
    return center - below * (rng.random(shape) < 0.7), center + above * (rng.random(shape) < 0.7)


def points_in(rng, lower, upper):
    corners = [np.where(rng.random(3) < 0.5, lower, upper), lower, upper]
    others = [rng.uniform(lower, upper), rng.choice(LANDMARKS, 3), np.zeros(3)]
    return [np.clip(point, lower, upper) for point in corners + others]


def check_expression(expression, rng, count):
    """Values lie in the enclosure, and differences in the mean-value form. Counts the former."""
    lower, upper = random_boxes(rng, count)
    lo, hi = (bound[0] for bound in enclose(expression, X, lower, upper))
    with np.errstate(all="ignore"):
        (jet,) = Tape(X, expression)(seeded(Interval(lower, upper), [0, 1, 2]))
        slopes = stacked([jet.gradient or ZERO], (3, count))[0]
    checked = 0
    for k in np.flatnonzero(np.isfinite(lo) & np.isfinite(hi)):
        samples = points_in(rng, lower[:, k], upper[:, k])
        values = [exact(expression, point) for point in samples]
        for point, value in zip(samples, values, strict=True):
            assert value is not None, (expression, point)
            assert lo[k] <= value <= hi[k], (expression, point)
            checked += 1
            if np.isfinite(slopes.magnitude[:, k]).all():
                steps = [mp.mpf(a) - mp.mpf(b) for a, b in zip(point, samples[0], strict=True)]
                terms = [(s * slopes.lo[j, k], s * slopes.hi[j, k]) for j, s in enumerate(steps)]
                noise = 1e-80 * (1 + abs(value))  # of the reference itself
                least, most = sum(map(min, terms)) - noise, sum(map(max, terms)) + noise
                assert least <= value - values[0] <= most, (expression, point, samples[0])
    return checked


def test_every_rule_has_a_reference():
    assert set(RULES) - {ca.OP_ASSIGN, SELECT} == set(UNARY | BINARY)


@pytest.mark.parametrize("operation", [*UNARY, *BINARY])
def test_each_operation(operation):
    unary = operation in UNARY
    node = ca.SX.unary(operation, X[0]) if unary else ca.SX.binary(operation, X[0], X[1])
    assert check_expression(node, np.random.default_rng(operation), 60) >= 30


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 20))]
)
def test_random_expressions(seed):
    rng = np.random.default_rng(seed)
    checked = sum(check_expression(random_expression(rng, 3), rng, 8) for _ in range(100))
    assert checked > 2000  # most enclosures are finite, so the test has force


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))]
)
def test_the_prover_alone_never_proves_what_a_sample_breaks(seed):
    rng, proved = np.random.default_rng(seed), 0
    for _ in range(25):
        f, g = (random_expression(rng, depth) + X[0] * X[1] for depth in (2, 1))
        lower = rng.normal(size=3)
        samples = lower[:, None] + rng.integers(0, 9, (3, 500)) / 8
        values, sides = np.array(ca.Function("f", [X], [ca.vertcat(f, g)])(samples))
        if not np.isfinite([values, sides]).all():
            continue
        edge = np.median(sides) - 1e-9
        least, spread = values[sides >= edge + 1e-10].min(), np.ptp(values)
        region = box(X, lower, lower + 1).where(g >= edge)
        for shift in (-1e-9 * (1 + abs(least)), spread):
            margin = f - least + shift
            proof = Prover(margin, Chart(region, margin)).run(300, lambda point: False)
            assert proof.undecided or shift >= 0, (f, g, lower)
            proved += not proof.undecided
    assert proved >= 8


def test_sums_and_products_round_outward():
    for expression in (X[0] + X[1], X[0] * X[1], X[0] / X[1]):
        point = [0.1, 0.7, 0.0]
        lo, hi = enclose(expression, X, point, point)
        assert lo[0] < exact(expression, point) < hi[0] < lo[0] + 1e-15


@pytest.mark.parametrize(
    ("formula", "lower", "upper", "expected"),
    [
        (lambda x: 1 / x, -1, 1, None),
        (lambda x: ca.sin(1 / x), 0, 1, None),
        (lambda x: ca.fmax(ca.sqrt(x), 1), -1, 1, None),
        (ca.tan, 1.5, 1.6, None),
        (ca.log, 0, 1, None),
        (lambda x: ca.if_else(x < 0, 1, ca.sqrt(x)), -2, -1, (1, 1)),
        (lambda x: ca.if_else(x < 0, 1, 2), -1, 1, (1, 2)),
        (lambda x: ca.sqrt(x**2 + x**4), -1, 1, (0, 2**0.5)),
        (lambda x: ca.atan2(x, -1), -0.1, 0.1, (-np.pi, np.pi)),
        (lambda x: ca.remainder(x, 2 * np.pi), 3, 3.2, (-np.pi, np.pi)),
        (lambda x: ca.fmod(x, 2 * np.pi), 7, 8, (7 - 2 * np.pi, 8 - 2 * np.pi)),
        (ca.cos, 1e3, 1e3 + 7, (-1, 1)),
    ],
)
def test_poles_kinks_and_wraps_are_tight_or_undefined(formula, lower, upper, expected):
    bounds = np.ravel(enclose(formula(X[0]), X[0], lower, upper))
    np.testing.assert_allclose(bounds, expected or (np.nan, np.nan), rtol=1e-13)


def test_bad_input():
    with pytest.raises(InputError, match="no greater"):
        enclose(X[0], X[0], 1, 0)
    with pytest.raises(InputError, match="one row"):
        enclose(X[0], X, [0], [1])
    with pytest.raises(ModelError, match="x_1"):
        enclose(X[1], X[0], 0, 1)
