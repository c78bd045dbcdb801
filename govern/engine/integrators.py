"""One step of an integrator, as expressions for a Program's block.

CasADi's own integrators run to a fixed end. These steps let a Program check margins inside each
step, stop at an event, and report how far it came when it fails.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias, get_args

import casadi as ca

from ..errors import InputError, suggestion
from ..loop.algebra import free_symbols, jacobian, runge_kutta_slopes
from ..loop.equations import Equations, finite
from ..loop.parts import require_positive
from ..loop.signals import Expression
from ..loop.tracing import Point
from .interpolant import Interpolant, weighted_sum
from .reciprocals import reciprocal, with_shared_reciprocals
from .rosenbrock import ROSENBROCK, Rosenbrock, stage_solver

Method: TypeAlias = Literal["rodas4", "rodas5p", "dopri5", "dop853"]
StepMethod: TypeAlias = Method | Literal["rk4"]
Rate: TypeAlias = Callable[[Expression, Expression], Expression]
Carry: TypeAlias = Callable[[str, Expression], Expression]
CARRIED = {
    "first_rate": "the rate where the step that is being tried begins",
    "trial_error": "the error at its end",
    "trial_stages": "its change, and the stages that its interpolant needs",
    "last_rate": "the rate at its end",
}
# How often a step evaluates the rate, and the method's order.
_RATES_AND_ORDER = {
    "rk4": (5, 4),
    "rodas4": (7, 4),
    "rodas5p": (9, 5),
    "dopri5": (8, 5),
    "dop853": (17, 8),
}
_PROBE = 0.25  # of a step: where its interpolant is checked, near the steepest of its error
_INTERPOLANT_SLACK = 30  # times the tolerance; unlike a step's error, this one does not build up
_INLINED_OPERATIONS = 6000  # above this, stages call the rate instead of repeating it
_INLINED_IN_EXPORT = 300  # the same for the steps of a hold, which are exported
_INLINED_IN_HOLD = 500  # and for their short path, where most of the time goes

MOST_SUBSTEPS = 32  # a plant that needs more in one hold is stiff
_STIFF_SUBSTEPS = 8


@dataclass(frozen=True)
class Solver:
    """How a continuous plant is integrated, in a run and in a prediction.

    Args:
        method: "rodas4" is a Rosenbrock method, which is safe on stiff loops. "rodas5p" is one of
            higher order, which takes a third of the steps on a smooth loop, but gains nothing at
            kinks. "dopri5" and "dop853" are explicit Runge-Kutta methods.
        tolerance: The error allowed in each step, relative to the size of each state or to the
            plant's `scale`, whichever is larger.
        max_steps: The most steps in one prediction, or from one output sample to the next.
        substeps: The fewest classical Runge-Kutta steps in each hold, when a sampled law is
            predicted. More are taken where their error asks for it, and a governed `Design` raises
            this number if its plant is fast. Above 32, Rosenbrock steps are used instead.

    Raises:
        InputError: The method is unknown, or a number is not above 0.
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
    inside: Interpolant  # called, it gives y at a fraction of the step

    def growth(self, after_rejection: Expression) -> Expression:
        """The factor for the next step's length. Just after a rejection it does not grow."""
        error = ca.fmax(self.error, 1e-20)
        # Square roots where they will do: pow is slow, and adds 8 kB to exported code.
        if self.order == 4:
            root = ca.sqrt(ca.sqrt(error))
        elif self.order == 8:
            root = ca.sqrt(ca.sqrt(ca.sqrt(error)))
        else:
            root = error ** (1 / self.order)
        return ca.fmin(ca.if_else(after_rejection, 1, 6), ca.fmax(0.2, 0.9 / root))


def adaptive_step(
    method: StepMethod,
    rate: Rate,
    t: Expression,
    y: Expression,
    h: Expression,
    allowed: Expression,
    followed: int | None = None,
    carry: Carry = lambda name, value: value,
) -> Step:
    """Try a step of length h. `allowed` is the error allowed in each entry of y.

    Margins are judged on the interpolant, so its error counts too, in the first `followed` entries.
    That is estimated from its defect: how far its slope is from the rate, inside the step. "rk4",
    the classical method, has no other estimate.

    A caller can spread a "dop853" step over several blocks. `carry` is shown the values in CARRIED,
    and returns what stands for each from there on.
    """
    stages, order = _RATES_AND_ORDER[method]
    rate_of, jacobian_of = shared_rate(rate, y.numel(), method, stages)
    if method == "rk4":
        attempt = _Attempt(runge_kutta(rate_of, t, y, h).inside, ca.SX(0), lambda slope: h * slope)
    elif method in ROSENBROCK:
        attempt = _rosenbrock(ROSENBROCK[method], rate_of, jacobian_of, t, y, h, allowed)
    else:
        attempt = _dormand_prince(method, rate_of, t, y, h, allowed, carry)
    inside = attempt.inside
    defect = inside.slope(_PROBE) / h - rate_of(t + _PROBE * h, inside(_PROBE))
    between = error_norm(attempt.response(defect), allowed[:followed])
    errors = ca.vertcat(attempt.error, between if method == "rk4" else between / _INTERPOLANT_SLACK)
    error = ca.if_else(finite(ca.vertcat(inside.end, errors)), ca.mmax(errors), 1e10)
    return Step(inside.end, error, order, inside)


def runge_kutta(rate: Rate, t: Expression, y: Expression, h: Expression) -> Step:
    """Take one classical fourth-order Runge-Kutta step, with no estimate of its error.

    Args:
        rate: A function of (t, y) that gives dy/dt, shape (n,).
        t: The time at the start, in s.
        y: The value there, shape (n,).
        h: The step size, in s.

    Returns:
        The step. Its `y` is the value at t + h, and `inside(f)` the value at t + f h.
    """
    slope, k1, k4 = runge_kutta_slopes(rate, t, y, h)
    change = h * slope
    inside = Interpolant(y, y + change, [change, h * k1 - change, 2 * change - h * (k1 + k4)])
    return Step(inside.end, 0, 4, inside)


def checked_runge_kutta(
    rate: Rate, t: Expression, y: Expression, h: Expression, allowed: Expression
) -> tuple[Interpolant, Expression]:
    """A classical step, and whether `adaptive_step` would accept it. That is not so of a NaN."""
    rate_of, _ = shared_rate(rate, y.numel(), "rk4", 5, _INLINED_IN_HOLD)
    inside = runge_kutta(rate_of, t, y, h).inside
    defect = inside.slope(_PROBE) - h * rate_of(t + _PROBE * h, inside(_PROBE))
    return inside, ca.sumsqr(defect / allowed) <= y.numel()


def next_sample(eq: Equations, at: Point, substeps: int) -> Point:
    """A sampled loop one period on, from a point that holds its command, as one expression.

    Its steps are fixed and unchecked, so use it only where a prediction has the last word.
    """
    stiff, period, x = substeps > MOST_SUBSTEPS, eq.period(*at), at.x
    count = _STIFF_SUBSTEPS if stiff else substeps
    t = at.t
    for share, leg in [] if eq.discrete else eq.legs(at):
        h = share * period / count

        def rate(t: Expression, x: Expression, leg: Point = leg) -> Expression:
            return eq.advance(*leg._replace(t=t, x=x))

        for k in range(count):
            given = (rate, t + k * h, x, h)
            x = (adaptive_step("rodas4", *given, ca.SX(1)) if stiff else runge_kutta(*given)).y
        t += share * period
    return at._replace(t=at.t + period, x=eq.advance(*at) if eq.discrete else x, z=eq.update(*at))


def shared_rate(
    rate: Rate, size: int, method: StepMethod, stages: int, inlined: int | None = None
) -> tuple[Rate, Rate]:
    """The rate and its Jacobian in (y, t), traced once. Stages may repeat `inlined` operations."""
    t, y = ca.SX.sym("t"), ca.SX.sym("y", size)
    value = ca.densify(ca.cse(rate(t, y)))
    if method != "rk4":
        value = with_shared_reciprocals(value, ca.vertcat(t, y))
    others = free_symbols(value, t, y)
    inlined = inlined or (_INLINED_IN_EXPORT if method == "rk4" else _INLINED_OPERATIONS)
    called = ca.n_nodes(value) * stages > inlined
    f = ca.Function("rate", [t, y, others], [value], {"never_inline": called})
    slopes = jacobian(value, ca.vertcat(y, t)) if method in ROSENBROCK else ca.SX()
    J = ca.Function("jacobian", [t, y, others], [slopes])
    return (lambda t, y: f(t, y, others)), (lambda t, y: J(t, y, others))


def error_norm(error: Expression, allowed: Expression) -> Expression:
    size = allowed.numel()
    return ca.sqrt(ca.sumsqr(error[:size] / allowed) / size)


class _Attempt(NamedTuple):
    inside: Interpolant
    error: Expression  # at the end of the step
    response: Callable[[Expression], Expression]  # the error in y that an error in its rate causes


def _dormand_prince(
    method: Method,
    f: Rate,
    t: Expression,
    y: Expression,
    h: Expression,
    allowed: Expression,
    carry: Carry,
) -> _Attempt:
    from scipy.integrate import DOP853, RK45  # for their coefficients

    scheme = RK45 if method == "dopri5" else DOP853
    k = [carry("first_rate", f(t, y))]
    for weights, node in zip(scheme.A[1:], scheme.C[1:], strict=True):
        k.append(f(t + float(node) * h, y + h * weighted_sum(weights, k)))
    change = h * weighted_sum(scheme.B, k)
    if method == "dopri5":
        k.append(f(t + h, y + change))
        powers = [h * weighted_sum(column, k) for column in scheme.P.T]
        error = error_norm(h * weighted_sum(scheme.E, k), allowed)
        return _Attempt(Interpolant(y, y + change, powers, False), error, lambda slope: h * slope)
    fifth, third = (
        error_norm(h * weighted_sum(weights, k), allowed) for weights in (scheme.E5, scheme.E3)
    )
    error = carry("trial_error", fifth**2 / ca.sqrt(fifth**2 + 0.01 * third**2 + 1e-300))
    # The interpolant has no use for the second to the fifth stage.
    change, *k[5:] = ca.vertsplit(carry("trial_stages", ca.vertcat(change, *k[5:])), y.numel())
    k.append(f(t + h, y + change))
    carry("last_rate", k[-1])
    terms = [change, h * k[0] - change, 2 * change - h * (k[0] + k[-1])]
    for weights, node in zip(scheme.A_EXTRA, scheme.C_EXTRA, strict=True):
        k.append(f(t + float(node) * h, y + h * weighted_sum(weights, k)))
    terms += [h * weighted_sum(weights, k) for weights in scheme.D]
    return _Attempt(Interpolant(y, y + change, terms), error, lambda slope: h * slope)


def _rosenbrock(
    scheme: Rosenbrock,
    f: Rate,
    jacobian_of: Rate,
    t: Expression,
    y: Expression,
    h: Expression,
    allowed: Expression,
) -> _Attempt:
    slopes = jacobian_of(t, y)
    # A norm has no slope at 0. Any value will do there: the error estimate judges the step.
    slopes = ca.SX(slopes.sparsity(), _finite_or_zero(slopes.nonzeros()))
    W = ca.SX.eye(y.numel()) / (scheme.gamma * h) - slopes[:, :-1]
    drift, solve = h * slopes[:, -1], stage_solver(W)
    first = f(t, y) + scheme.time_weights[0] * drift
    k, stage, per_step = [solve(first)], y, reciprocal(h)
    rows = zip(scheme.a, scheme.c, scheme.nodes[1:], scheme.time_weights[1:], strict=True)
    for a, c, node, weight in rows:
        stage = y + weighted_sum(a, k)
        k.append(solve(f(t + node * h, stage) + weighted_sum(c, k) * per_step + weight * drift))
    # The factors have no pivoting, so their own error counts against the step too.
    error = error_norm(k[-1], allowed) + error_norm(solve(W @ k[0] - first), allowed)
    end = stage + k[-1]
    terms = [end - y, *(weighted_sum(weights, k) for weights in scheme.dense)]
    if len(terms) == 4:  # an Interpolant's fourth factor is 1 - s, where the method's is s
        terms[2:] = terms[2] + terms[3], -terms[3]
    # A stiff mode forgets an error in its rate long before the step is over, and W allows for that.
    return _Attempt(Interpolant(y, end, terms), error, solve)


def _finite_or_zero(entries: Sequence[Expression]) -> Expression:
    values = ca.vertcat(ca.SX(0, 1), *(ca.SX(entry) for entry in entries))
    return ca.if_else(ca.fabs(values) < 1e300, values, 0)
