"""A mistake in a model is told in the user's terms."""

import math
from contextlib import nullcontext

import casadi as ca
import numpy as np
import pytest
from support.loops import design, oscillator, scalar

from govern import ClosedLoop, Constraint, Law, ModelError, Parameter, Plant, Signals
from govern.verify import Claim, NumericClaim, box

STRAY = ca.SX.sym("stray")


@pytest.mark.parametrize(
    ("rate", "told"),
    [
        (lambda s: [s.y, s.y], "rate gives 2 values, but needs 1"),
        (lambda s: ca.vertcat(s.y, s.y) + np.ones(3), "dimensions do not match"),
        (lambda s: STRAY * s.y, "free symbol stray"),
        (lambda s: s.y if s.y > 0 else 0, r"test_mistakes.py, line \d+\): a Python if"),
        (lambda s: max(s.y, 0), "casadi.fmax"),
        (lambda s: np.sin(s.y), "a NumPy function"),
        (lambda s: np.clip(s.y, 0, 1), "a NumPy function"),
        (lambda s: math.sin(s.y), "math module"),
        (lambda s: s.psh, "no value named psh. Did you mean push"),
        (lambda s: None, "returned NoneType"),
        (3.0, "must be a function"),
    ],
)
def test_in_a_formula(rate, told):
    with pytest.raises(ModelError, match=told):
        scalar(rate)


@pytest.mark.parametrize(
    ("make", "told"),
    [
        (lambda: scalar(lambda s: 0, lambda s: s.push), "may not depend on the input"),
        (lambda: scalar(lambda s: 0, memory=Signals(y="")), "name y is taken"),
        (lambda: scalar(lambda s: 0, hold=-1), "above 0"),
        (lambda: scalar(lambda s: 0, parameters={"k": np.nan}), "must be finite"),
        (
            lambda: scalar(
                lambda s: 0, parameters={"k": Parameter([[1, 2], [2, 1]], definite=True)}
            ),
            "definite",
        ),
        (lambda: Signals(**{"a b": ""}), "cannot be a name"),
        (lambda: Plant(Signals(y=""), Signals(v="")), "either rate"),
        (
            lambda: design(oscillator(), [0, 1, 2]),
            "start has 3 values, but needs 2: position, speed",
        ),
        (lambda: design(oscillator(), {"position": 0}), "speed"),
    ],
)
def test_in_the_parts(make, told):
    with pytest.raises(ModelError, match=told):
        make()


def test_a_matrix_parameter_keeps_its_rows():
    plant = Plant(Signals(x=("", 2)), Signals(u=""), lambda s: s.x)
    loop = ClosedLoop(
        plant, Law(Signals(r=""), lambda s: 0), parameters={"M": [[1, 2], [3, 4], [5, 6]]}
    )
    np.testing.assert_array_equal(loop.evaluate(lambda s: s.M @ s.x, x=[1, 0]), [1, 3, 5])


def swallowed(s):
    try:
        return 1 - math.fabs(s.speed)
    except ValueError:
        return 1


@pytest.mark.parametrize(
    "margin",
    [
        lambda s: min(1.0, 0.8 - math.fabs(s.speed)),
        lambda s: ca.fmin(10 - s.position, 0.8 - math.hypot(s.speed, 1)),
        lambda s: 0.8 - max(0.0, float(s.speed)),
        lambda s: 1 if math.isnan(s.speed) else 2,
        lambda s: np.nanmin(np.array([1, s.speed], dtype=float)),
        swallowed,
    ],
)
def test_a_symbol_made_into_a_float_is_refused_even_if_the_nan_is_dropped(margin):
    with pytest.raises(ModelError, match=r"test_mistakes.py, line \d+\).*casadi"):
        oscillator([Constraint("speed", margin)])


def test_so_it_is_in_a_claim_that_is_built_outside_govern():
    x = ca.SX.sym("x")
    margin = ca.fmin(2 - x, 0.5 - math.fabs(x))
    with pytest.raises(ModelError, match=r"line \d+\): float"):
        Claim("small", margin, box(x, 0, 1))
    assert math.isnan(float(ca.SX.sym("other")))  # CasADi is as it was for other code
    assert Claim("small", 2 - x, box(x, 0, 1)).check().verdict == "proved"


TRUTH_VALUES = [
    lambda x, v: ca.if_else(x > 8, v <= 1, v <= 2),
    lambda x, v: ca.if_else(x > 8, v <= 1, True),
    lambda x, v: ca.if_else(x > 8, v <= 1, 2 - v),
    lambda x, v: ca.if_else(v < 1, 1, 0),
    lambda x, v: (x <= 8) + (v <= 1),
    lambda x, v: 1 - (v > 1),
    lambda x, v: 1 - (v > 1) - (v < -1),
    lambda x, v: (x < v) + (v < 1) - (x < v) * (v < 1),
    lambda x, v: 0.5 * (1 + ca.sign(1 - v)),
    lambda x, v: ca.fmin(8 - x, v <= 1),
    lambda x, v: ca.fabs((v > 1) - 1) / 3,
    lambda x, v: 1 - ca.mmax(ca.vertcat(*(x * k > v for k in range(1, 20)))),
]
MARGINS = [
    lambda x, v: ca.if_else(x > 8, 1, 2) - v,
    lambda x, v: ca.if_else(x > 8, 1 - v, 1),
    lambda x, v: ca.if_else(v < 1, 1, -1),
    lambda x, v: 2 * (v <= 1) - 1,
    lambda x, v: (x > 8) * (1 - v),
    lambda x, v: 2 - v - (x > 8),
    lambda x, v: 0.5 - ca.logic_and(x > 8, v > 1),
    lambda x, v: ca.sign(1 - v),
]


@pytest.mark.parametrize("margin", TRUTH_VALUES + MARGINS)
def test_a_truth_value_is_refused_however_it_is_built_and_a_margin_is_not(margin):
    x = ca.SX.sym("x", 2)
    for make in (
        lambda: oscillator([Constraint("c", lambda s: margin(s.position, s.speed))]),
        lambda: design(oscillator(), [0, 0], arrival=lambda s: margin(s.position, s.speed)),
        lambda: Claim("c", margin(x[0], x[1]), box(x, 0, 9)),
    ):
        refused = pytest.raises(ModelError, match=r"test_mistakes.py, line \d+.*margin")
        with refused if margin in TRUTH_VALUES else nullcontext():
            make()


def test_so_is_one_that_a_parameter_scales_or_that_python_made():
    for margin in (lambda s: s.size * (s.speed <= 1), lambda s: [1 - s.speed, s.speed is None]):
        with pytest.raises(ModelError, match="comparison"):
            oscillator([Constraint("c", margin)], parameters={"size": 2})
    with pytest.raises(ModelError, match="truth value"):
        NumericClaim("c", lambda x: float(x[0] < 0.5), box(ca.SX.sym("x"), 0, 1)).check()
