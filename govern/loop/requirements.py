"""What a parameter's value must meet, checked alike in a model and in exported code."""

import math
from collections.abc import Iterator

import casadi as ca

from .equations import definite
from .logic import all_of
from .signals import Expression, Parameter


def requirements(parameter: Parameter, value: Expression) -> Iterator[tuple[str, Expression]]:
    """Each requirement in words, and 1 if the value, which is finite, meets it."""
    if parameter.positive:
        yield "above 0", ca.mmin(value) > 0
    if parameter.within:
        low, high = parameter.within
        text = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        yield text, all_of(ca.mmin(value) >= low, ca.mmax(value) <= high)
    if parameter.definite:
        yield "symmetric and positive definite", definite(value)
    if parameter.semidefinite:
        value = ca.SX(value)
        lift = ca.diag(1e-10 * ca.diag(value) + 1e-300) if value.is_square() else 0
        yield "symmetric and positive semidefinite", definite(value + lift)
