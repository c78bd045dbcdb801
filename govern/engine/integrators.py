"""One step of an integrator, as expressions for a Program's block.

CasADi's own integrators run to a fixed end. These steps let a Program check margins inside each
step, stop at an event, and report how far it came when it fails.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias, get_args

import casadi as ca

from ..errors import InputError, suggestion
from ..loop.algebra import factorised, free_symbols, runge_kutta_slopes
from ..loop.equations import finite
from ..loop.parts import require_positive
from ..loop.signals import Expression

Method: TypeAlias = Literal["rodas4", "dopri5", "dop853"]
StepMethod: TypeAlias = Method | Literal["rk4"]
Rate: TypeAlias = Callable[[Expression, Expression], Expression]
_INLINED_OPERATIONS = 6000  # above this, stages call the rate instead of repeating it


@dataclass(frozen=True)
class Solver:
    """How a continuous plant is integrated.

    `method` is "rodas4" (Rosenbrock, safe on stiff loops), or the explicit "dopri5" or "dop853".
    `max_steps` bounds one prediction, and the way from one output sample to the next. A sampled
    law is predicted by at least `substeps` classical Runge-Kutta steps in each hold; a governed
    Design takes more if its plant is fast.
    """

    method: Method = "rodas4"
    tolerance: float = 1e-9
    max_steps: int = 100_000
    substeps: int = 1

    def __post_init__(self) -> None:
        if self.method not in get_args(Method):
            raise InputError(f"Unknown method. {suggestion(self.method, get_args(Method))}")
        for name in ("tolerance", "max_steps", "substeps"):
            require_positive(getattr(self, name), f"The solver's {name}")


class Step(NamedTuple):
    y: Expression  # at the end of the step
    error: Expression  # at most 1 if the step may be accepted; never NaN
    order: int
    inside: Callable[[Expression], Expression]  # y at a fraction of the step

    def growth(self, after_rejection: Expression) -> Expression:
        """The factor for the next step's length. Just after a rejection it does not grow."""
        wish = 0.9 * ca.fmax(self.error, 1e-20) ** (-1 / self.order)
        return ca.fmin(ca.if_else(after_rejection, 1, 6), ca.fmax(0.2, wish))


def adaptive_step(
    method: StepMethod,
    rate: Rate,
    t: Expression,
    y: Expression,
    h: Expression,
    allowed: Expression,
) -> Step:
    """Try a step of length h. `allowed` is the error allowed in each of the first entries of y."""
    if method == "rk4":
        return runge_kutta(rate, t, y, h)
    stages = {"rodas4": 6, "dopri5": 7, "dop853": 16}[method]
    rate_of, jacobian_of = _shared(rate, y.numel(), stages, method == "rodas4")
    if method == "rodas4":
        end, error, inside = _rodas4(rate_of, jacobian_of, t, y, h, allowed)
    else:
        end, error, inside = _dormand_prince(method, rate_of, t, y, h, allowed)
    error = ca.if_else(finite(ca.vertcat(end, error)), error, 1e10)
    order = {"rodas4": 4, "dopri5": 5, "dop853": 8}[method]
    return Step(end, error, order, inside)


def runge_kutta(rate: Rate, t: Expression, y: Expression, h: Expression) -> Step:
    """One classical fourth-order step, with no estimate of its error."""
    slope, k1, k4 = runge_kutta_slopes(rate, t, y, h)
    change = h * slope
    terms = [change, h * k1 - change, 2 * change - h * (k1 + k4)]
    return Step(y + change, 0, 4, lambda s: y + _nested(terms, [s, 1 - s, s]))


def deepest_dip(
    start: Expression, middle: Expression, end: Expression, floor: Expression
) -> Expression:
    """The fraction of a step at which some margin may dip furthest below its floor.

    A parabola through each margin's three values only says where to look. Its own least value
    would be wrong at a kink, such as that of a saturated input.
    """
    where, deepest = ca.SX(0.5), ca.SX(0)
    for first, mid, last, low in zip(*map(ca.vertsplit, (start, middle, end, floor)), strict=True):
        curve, slope = 2 * (first - 2 * mid + last), 4 * mid - 3 * first - last
        vertex = -slope / (2 * curve)
        depth = (low - first - slope * vertex / 2) / curve + 0.25
        found = (curve > 0) * (vertex > 0) * (vertex < 1) * (depth > deepest)
        where, deepest = ca.if_else(found, vertex, where), ca.if_else(found, depth, deepest)
    return where


def _shared(rate: Rate, size: int, stages: int, stiff: bool) -> tuple[Rate, Rate]:
    """The rate and its Jacobian in (y, t), traced once."""
    t, y = ca.SX.sym("t"), ca.SX.sym("y", size)
    value = ca.densify(ca.cse(rate(t, y)))
    others = free_symbols(value, t, y)
    called = ca.n_nodes(value) * stages > _INLINED_OPERATIONS
    f = ca.Function("rate", [t, y, others], [value], {"never_inline": called})
    slopes = ca.jacobian(value, ca.vertcat(y, t)) if stiff else ca.SX()
    J = ca.Function("jacobian", [t, y, others], [slopes])
    return (lambda t, y: f(t, y, others)), (lambda t, y: J(t, y, others))


def _norm(error: Expression, allowed: Expression) -> Expression:
    size = allowed.numel()
    return ca.sqrt(ca.sumsqr(error[:size] / allowed) / size)


def _mix(weights: Sequence[float], stages: Sequence[Expression]) -> Expression:
    terms = (float(w) * k for w, k in zip(weights, stages, strict=False) if w)
    return sum(terms, ca.SX.zeros(stages[0].numel()))


_Attempt: TypeAlias = tuple[Expression, Expression, Callable[[Expression], Expression]]


def _dormand_prince(
    method: Method, f: Rate, t: Expression, y: Expression, h: Expression, allowed: Expression
) -> _Attempt:
    from scipy.integrate import DOP853, RK45  # for their coefficients

    scheme = RK45 if method == "dopri5" else DOP853
    k = [f(t, y)]
    for weights, node in zip(scheme.A[1:], scheme.C[1:], strict=True):
        k.append(f(t + float(node) * h, y + h * _mix(weights, k)))
    change = h * _mix(scheme.B, k)
    k.append(f(t + h, y + change))
    if method == "dopri5":
        powers = [h * _mix(column, k) for column in scheme.P.T]
        error = _norm(h * _mix(scheme.E, k), allowed)
        return y + change, error, lambda s: y + _nested(powers, [s] * 4)
    fifth, third = (_norm(h * _mix(weights, k), allowed) for weights in (scheme.E5, scheme.E3))
    error = fifth**2 / ca.sqrt(fifth**2 + 0.01 * third**2 + 1e-300)
    terms = [change, h * k[0] - change, 2 * change - h * (k[0] + k[-1])]
    for weights, node in zip(scheme.A_EXTRA, scheme.C_EXTRA, strict=True):
        k.append(f(t + float(node) * h, y + h * _mix(weights, k)))
    terms += [h * _mix(weights, k) for weights in scheme.D]
    return y + change, error, lambda s: y + _nested(terms, [s, 1 - s] * 3 + [s])


def _nested(terms: Sequence[Expression], factors: Sequence[Expression]) -> Expression:
    """factors[0] (terms[0] + factors[1] (terms[1] + ...))."""
    total = 0
    for term, factor in zip(reversed(terms), reversed(factors), strict=True):
        total = factor * (term + total)
    return total


# RODAS, from Hairer and Wanner, Solving Ordinary Differential Equations II, section VI.4.
_GAMMA = 0.25
_NODES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_TIME_WEIGHTS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_A = (
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
_C = (
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543136188,
     -6.058818238834054),
)  # fmt: skip
_DENSE = (
    (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823,
     1.025137723295662),
    (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386,
     -6.594389125716872),
)  # fmt: skip


def _rodas4(
    f: Rate, jacobian: Rate, t: Expression, y: Expression, h: Expression, allowed: Expression
) -> _Attempt:
    slopes = jacobian(t, y)
    # A norm has no slope at 0. Any value will do there: the error estimate judges the step.
    slopes = ca.SX(slopes.sparsity(), _finite_or_zero(slopes.nonzeros()))
    W = ca.SX.eye(y.numel()) / (_GAMMA * h) - slopes[:, :-1]
    drift, solve = h * slopes[:, -1], factorised(W)
    first = f(t, y) + _TIME_WEIGHTS[0] * drift
    k, stage = [solve(first)], y
    for a, c, node, weight in zip(_A, _C, _NODES[1:], _TIME_WEIGHTS[1:], strict=True):
        stage = y + _mix(a, k)
        k.append(solve(f(t + node * h, stage) + _mix(c, k) / h + weight * drift))
    # The factors have no pivoting, so their own error counts against the step too.
    error = _norm(k[-1], allowed) + _norm(solve(W @ k[0] - first), allowed)
    end = stage + k[-1]
    terms = [end - y, *(_mix(weights, k) for weights in _DENSE)]
    return end, error, lambda s: y + _nested(terms, [s, 1 - s, s])


def _finite_or_zero(entries: Sequence[Expression]) -> Expression:
    values = ca.vertcat(ca.SX(0, 1), *(ca.SX(entry) for entry in entries))
    return ca.if_else(ca.fabs(values) < 1e300, values, 0)
