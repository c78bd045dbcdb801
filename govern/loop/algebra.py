"""Small operations on SX expressions that CasADi lacks."""

from collections.abc import Callable

import casadi as ca

from ..errors import ModelError
from .signals import Expression


def lu_factors(
    W: Expression, inverse: Callable[[Expression], Expression]
) -> list[list[Expression]]:
    """The rows of L and U together, with no pivoting. The diagonal holds the `inverse` of U's."""
    size = W.size1()
    rows = [ca.vertsplit(ca.densify(ca.SX(W)[i, :].T)) for i in range(size)]
    for j in range(size):
        rows[j][j] = inverse(rows[j][j])
        for row in rows[j + 1 :]:
            if not row[j].is_zero():
                row[j] = row[j] * rows[j][j]
                for i in range(j + 1, size):
                    row[i] = row[i] - row[j] * rows[j][i]
    return rows


def factorised(W: Expression) -> Callable[[Expression], Expression]:
    """A solver for W x = b by Gaussian elimination with no pivoting.

    It divides once for each row, however often it is used, and structural zeros cost nothing.
    """
    rows, size = lu_factors(W, lambda x: 1 / x), W.size1()

    def solve(b: Expression) -> Expression:
        x = ca.vertsplit(ca.densify(ca.SX(b)))
        for i in range(size):
            x[i] = x[i] - sum(rows[i][j] * x[j] for j in range(i))
        for i in reversed(range(size)):
            x[i] = (x[i] - sum(rows[i][j] * x[j] for j in range(i + 1, size))) * rows[i][i]
        return ca.vertcat(*x)

    return solve


def runge_kutta_slopes(
    rate: Callable[[Expression, Expression], Expression],
    t: Expression,
    y: Expression,
    h: Expression,
) -> tuple[Expression, Expression, Expression]:
    """Of one classical fourth-order step: its mean slope, and those at its start and its end."""
    k1 = rate(t, y)
    k2 = rate(t + h / 2, y + h / 2 * k1)
    k3 = rate(t + h / 2, y + h / 2 * k2)
    k4 = rate(t + h, y + h * k3)
    return (k1 + 2 * (k2 + k3) + k4) * (1 / 6), k1, k4


def unless(
    good: Expression, value: Expression, better: Callable[..., Expression], *known: Expression
) -> Expression:
    """`value` if `good`, or else `better(value, *known)`, which only then is evaluated.

    casadi.if_else evaluates both of its sides. Pass in `known` what should not be worked out again.
    """
    given = [ca.densify(ca.SX(v)) for v in (value, *known)]
    symbols = [ca.SX.sym("known", *v.shape) for v in given]
    result = ca.densify(better(*symbols))
    others = free_symbols(result, *symbols)
    packed = ca.veccat(*symbols, others)
    sides = (
        ca.Function(n, [packed], [v], {"cse": True})
        for n, v in (("keep", symbols[0]), ("redo", result))
    )
    choice = ca.Function.if_else("choice", *sides)
    inputs = choice.mx_in()
    called = ca.Function("unless", inputs, [choice(*inputs)], {"never_inline": True})
    return called(good, ca.veccat(*given, others))


def free_symbols(value: Expression, *bound: Expression) -> Expression:
    """The column of the symbols in a value that are not among those `bound`."""
    own = {symbol.element_hash() for symbol in ca.symvar(ca.veccat(*bound))}
    return ca.vertcat(ca.SX(0, 1), *(s for s in ca.symvar(value) if s.element_hash() not in own))


def jacobian(value: Expression, symbols: Expression) -> Expression:
    """casadi.jacobian, with an error in the user's terms if a model has no derivatives."""
    try:
        return ca.jacobian(value, symbols)
    except RuntimeError as error:
        raise ModelError(
            "The model calls a Function that has no derivatives, which governors and the default "
            'integrator need. Construct a Callback with {"enable_fd": True}.'
        ) from error


def least_squares(A: Expression, B: Expression) -> tuple[Expression, Expression]:
    """The X that makes A X - B least, and for a square A the sign of its determinant.

    It is by Givens rotations, which need no pivoting. Structural zeros cost nothing.
    """
    size, zero = A.size2(), ca.SX(0)
    rows = [ca.densify(row).nonzeros() for row in ca.vertsplit(ca.SX(ca.horzcat(A, B)))]
    for j in range(size):
        for i in (i for i in range(j + 1, len(rows)) if not rows[i][j].is_zero()):
            a, b = rows[j][j], rows[i][j]
            if a.is_zero():
                rows[j], rows[i] = rows[i], [-entry for entry in rows[j]]
                continue
            length = ca.sqrt(a * a + b * b)
            cos, sin = (
                ca.if_else(length == 0, 1, a / length),
                ca.if_else(length == 0, 0, b / length),
            )
            pairs = list(zip(rows[j][j + 1 :], rows[i][j + 1 :], strict=True))
            rows[j][j:] = [length, *(cos * one + sin * other for one, other in pairs)]
            rows[i][j:] = [zero, *(cos * other - sin * one for one, other in pairs)]
    found, sign = [ca.horzcat(*row[size:]) for row in rows[:size]], ca.SX(1)
    for i in reversed(range(size)):
        later = (rows[i][j] * found[j] for j in range(i + 1, size) if not rows[i][j].is_zero())
        found[i], sign = (found[i] - sum(later)) / rows[i][i], sign * ca.sign(rows[i][i])
    return ca.vertcat(*found), sign
