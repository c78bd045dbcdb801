"""Follow a root of F(w, q) as q moves along a line, with bounded work. In plain Python:

    for at most 216 rounds, until the end of the line is reached:
        take a Newton step at the point that is being tried
        if it has converged:      accept it, and try twice as far on along the tangent
        elif it is going astray:  try a quarter as far from the last that was accepted

A step goes astray if it does not contract, if the Jacobian's determinant has changed its sign, or
if the tangent is much unlike the last. So the root stays on its branch, and beyond a fold the
answer is NaN.
"""

import casadi as ca
import numpy as np

from ..loop.algebra import jacobian, least_squares
from ..loop.equations import finite
from ..loop.logic import all_of, any_of, first_of, negation
from ..loop.signals import Expression

_ROUNDS, _LEVELS = 6, 3  # each level repeats the one below
_SHORTEST = 1e-7  # of the way
_ON_THE_WAY, _AT_THE_END = 3e-3, 1e-4  # of each size. Two more steps then polish the root
_CONTRACTION = 0.6
_CALLED = {"never_inline": True, "cse": True}


def newton_step(residual: ca.Function, references: int) -> ca.Function:
    """(w, q, way, sizes) -> the step, the root's slope along `way` and in the first `references`
    entries of q, and the sign of the determinant. With more equations than unknowns that is 1."""
    (w, q), sizes = residual.sx_in(), ca.SX.sym("sizes", residual.numel_in(0))
    way, F = ca.SX.sym("way", q.numel()), residual(w, q)
    A = ca.sparsify(jacobian(F, w)) @ ca.diag(sizes)
    B = -ca.horzcat(F, ca.jtimes(F, q, way), jacobian(F, q[:references]))
    lengths = ca.densify(ca.sum2(ca.fabs(A)))
    rows = ca.diag(1 / ca.if_else(lengths > 0, lengths, 1))
    found, sign = least_squares(rows @ A, rows @ B)
    found = ca.densify(ca.diag(sizes) @ found)
    outputs = [found[:, 0], found[:, 1], found[:, 2:], sign if A.is_square() else ca.SX(1)]
    return ca.Function("newton_step", [w, q, way, sizes], outputs, _CALLED)


def continuation(newton: ca.Function) -> ca.Function:
    """(q, anchor) -> the root, its slopes in the references, and q again. It has no derivatives.

    The anchor is a root, its q, and the size of each of its entries.
    """
    n, m = newton.numel_in(0), newton.numel_in(1)
    q, anchor = ca.SX.sym("q", m), ca.SX.sym("anchor", 2 * n + m)
    first, origin, sizes = ca.vertsplit(anchor, [0, n, n + m, 2 * n + m])
    fixed = ca.vertcat(origin, q - origin, sizes)
    rounds = _round(newton)
    for _ in range(_LEVELS):
        rounds = _repeated(_unless_done(rounds))
    begun = ca.vertcat(0, 0, 0, 1, 0, ca.inf, first, 0 * first, first)
    carried = rounds(begun, fixed)
    w = ca.if_else(carried[0] > 0, carried[6 : 6 + n], np.nan)
    for _ in range(2):
        step, _, slopes, sign = newton(w, q, 0, sizes)
        w = w + step
    settled = all_of(ca.fabs(step) <= _AT_THE_END / 4 * ca.fmax(sizes, ca.fabs(w)))
    w = ca.if_else(all_of(settled, sign == carried[4]), w, np.nan)  # which at a fold it has not
    options = {"never_inline": True, "is_diff_in": [False, False]}
    return ca.Function("trim", [q, anchor], [w, slopes, q], options)


def _round(newton: ca.Function) -> ca.Function:
    """It carries six numbers, the first of which says how it ended, and then the accepted root,
    its tangent, and the root that is being tried.
    """
    n, m = newton.numel_in(0), newton.numel_in(1)
    carried, fixed = ca.SX.sym("carried", 6 + 3 * n), ca.SX.sym("fixed", 2 * m + n)
    _, accepted, tried, stride, sign, allowed = carried[:6].nonzeros()  # fractions of the way
    root, tangent, w = ca.vertsplit(carried[6:], n)
    origin, way, sizes = ca.vertsplit(fixed, [0, m, 2 * m, 2 * m + n])
    step, slope, _, own_sign = newton(w, origin + tried * way, way, sizes)

    def length(change: Expression) -> Expression:
        return ca.mmax(ca.fabs(change) / ca.fmax(sizes, ca.fabs(root)))

    turn = stride * length(slope - tangent)
    alike = turn <= _CONTRACTION * stride * ca.fmax(length(slope), length(tangent)) + _ON_THE_WAY
    same_side = any_of(sign == 0, all_of(own_sign == sign, alike))
    on_branch = all_of(finite(ca.vertcat(step, slope)), same_side)
    converged = all_of(on_branch, length(step) <= ca.if_else(tried < 1, _ON_THE_WAY, _AT_THE_END))
    astray = negation(all_of(on_branch, length(step) <= allowed))

    def onward(start: Expression, at: Expression, along: Expression, by: Expression) -> Expression:
        """Newton's method may then move the guess by a part of what the tangent did."""
        end = ca.fmin(start + by, 1)
        move = (end - start) * along
        most = _CONTRACTION / 2 * length(move) + _ON_THE_WAY
        known = ca.if_else(converged, own_sign, sign)
        done = first_of((start == 1, 1), (by < _SHORTEST, -1), otherwise=0)
        return ca.vertcat(done, start, end, end - start, known, most, at, along, at + move)

    further = ca.vertcat(carried[:5], _CONTRACTION * length(step), root, tangent, w + step)
    after = first_of(
        (converged, onward(tried, w + step, slope, 2 * stride)),
        (astray, onward(accepted, root, tangent, stride / 4)),
        otherwise=further,
    )
    return ca.Function("trim_round", [carried, fixed], [ca.densify(after)], _CALLED)


def _repeated(function: ca.Function) -> ca.Function:
    carried, fixed = (ca.SX.sym("given", function.numel_in(k)) for k in range(2))
    after = carried
    for _ in range(_ROUNDS):
        after = function(after, fixed)
    return ca.Function("trim_rounds", [carried, fixed], [after], {"never_inline": True})


def _unless_done(function: ca.Function) -> ca.Function:
    """Unlike casadi.if_else, it does not evaluate what it leaves out."""
    carried, fixed = (ca.MX.sym("given", function.numel_in(k)) for k in range(2))
    done = ca.Function("trim_done", [carried, fixed], [carried])
    after = ca.Function.if_else("trim_choice", done, function)(carried[0], carried, fixed)
    return ca.Function("trim_unless_done", [carried, fixed], [after], {"never_inline": True})
