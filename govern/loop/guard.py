"""Keep a sampled law from raising a function of the state."""

import casadi as ca

from .algebra import free_symbols, runge_kutta_slopes, unless
from .signals import Expression
from .tracing import Point

_HALVINGS = 8


def guarded(
    command: Expression,
    at: Point,
    period: Expression,
    guard: ca.Function,
    advance: ca.Function,
    *,
    with_path: bool,
) -> Expression:
    """The command to apply, followed `with_path` by the path that it is predicted to take.

    It is the first of u, u/2, ..., u/256 that does not raise `guard` over one hold, or else 0.
    The path is the last three control points of a cubic Bezier curve, so it ends with the state.
    """
    size = at.u.numel()
    slope, first_slope, last_slope = runge_kutta_slopes(
        lambda t, x: advance(*at._replace(t=t, x=x)), at.t, at.x, period
    )
    after = at._replace(t=at.t + period, x=at.x + period * slope)
    path = at.x + period / 3 * first_slope, after.x - period / 3 * last_slope, after.x
    result = ca.vertcat(guard(*after) <= guard(*at), *(path if with_path else ()))
    others = free_symbols(result, at.u)
    # One subroutine for all the trials keeps the exported code small.
    trial = ca.Function("trial", [at.u, others], [result], {"never_inline": True, "cse": True})

    def halved(first: Expression, others: Expression) -> Expression:
        u = ca.SX.zeros(size)
        for halvings in range(_HALVINGS, 0, -1):
            smaller = first[:size] * 0.5**halvings
            u = ca.if_else(trial(smaller, others)[0], smaller, u)
        return ca.vertcat(u, _path(trial(u, others)))

    first = trial(command, others)
    return unless(first[0], ca.vertcat(command, _path(first)), halved, others)


def _path(trial: Expression) -> Expression:
    return ca.vertsplit(trial, [0, 1, trial.numel()])[1]
