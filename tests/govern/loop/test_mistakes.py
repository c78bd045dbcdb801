"""A mistake in a model is told in the user's terms."""

import math

import casadi as ca
import numpy as np
import pytest
from support.loops import design, oscillator, scalar

from govern import ClosedLoop, Law, ModelError, Parameter, Plant, Signals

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
