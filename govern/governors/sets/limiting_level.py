"""The level at which a Lyapunov function's sets first reach a limit, and which limit that is."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ...errors import ModelError
from ...loop.affine import is_quadratic
from ...loop.algebra import jacobian
from ...loop.closed_loop import ClosedLoop
from ...loop.equations import definite, least
from ...loop.signals import Expression
from ..equilibrium import Equilibrium
from ..held import NO_LIMIT, least_of
from ..planning.stage import limits_of
from .levels import each_level
from .linear_model import LinearModel, margin_pieces

_ADVICE = "Give the explicit governor its level: LevelSolver.tabulated finds it ahead of time."


class _AboutRest:
    """A function near the loop's rest, in the entries `y` of the state and memory that do rest."""

    def __init__(self, equilibrium: Equilibrium, value: Expression) -> None:
        at, resting = equilibrium.loop.scope.point, equilibrium.loop._running.resting
        self.whole, kept = ca.vertcat(at.x, at.z), np.flatnonzero(resting).tolist()
        self._others = self.whole[np.flatnonzero(~resting).tolist(), 0]
        self.y, self.rest = self.whole[kept], self.shifted(equilibrium.rest(*at))[kept]
        self.value = self.shifted(value)
        self.gradient = jacobian(self.value, self.y).T
        self.hessian = ca.densify(ca.substitute(jacobian(self.gradient, self.y), self.y, self.rest))

    def shifted(self, expression: Expression) -> Expression:
        """What runs on changes neither the function nor the limits, so it is taken to be 0."""
        return ca.substitute(expression, self._others, ca.SX.zeros(self._others.numel()))

    @property
    def covariance(self) -> Expression:
        return ca.ldl_solve(ca.densify(ca.SX.eye(self.y.numel())), *ca.ldl(self.hessian, False))


def closed_form_level(
    equilibrium: Equilibrium, value: Expression, model: LinearModel | None
) -> tuple[Expression, Expression]:
    """Of a quadratic function with linear limits: the level, and the limit that sets it."""
    loop, at, near = equilibrium.loop, equilibrium.loop.scope.point, _AboutRest(equilibrium, value)
    y, P = near.y, near.hessian
    if not is_quadratic(near.value, y) or ca.depends_on(near.rest, y):
        raise ModelError(f"The Lyapunov function is not quadratic about a point of rest. {_ADVICE}")
    if not float(definite(equilibrium.dynamics.value(P + P.T, loop.point()))):
        raise ModelError("The Lyapunov function is not positive definite in the whole state.")
    if model:
        w = ca.vertcat(near.whole, at.r, at.p[model.measured, 0], 1)
        entries = model.entries.tolist()
        margins = ca.DM(model.rows) @ w - (equilibrium.clearance[entries] + model.allowances)
        if len(model.errors):
            margins = ca.vertcat(margins, ca.DM(model.errors) @ w)
    else:
        pieces = margin_pieces(loop, loop.equations.sample(at), y, _ADVICE)
        entries = [k for k, own in enumerate(pieces) for _ in own]
        margins = ca.vertcat(*(piece for own in pieces for piece in own))
        margins -= equilibrium.clearance[entries]
    margins, covariance = near.shifted(margins), near.covariance
    # The set lies about the function's own least point, wherever the loop rests.
    centre = near.rest - covariance @ ca.substitute(near.gradient, y, near.rest)
    levels = each_level(covariance, ca.substitute(margins, y, centre), ca.jacobian(margins, y))
    level = ca.fmax(0, least(levels))
    level = ca.if_else(level > 0, level + ca.substitute(near.value, y, centre), 0)
    return level, _limit_with_least(loop, levels, entries)


def nearest_limit(equilibrium: Equilibrium, value: Expression) -> Expression:
    """For any function: the limit that its sets reach first, to second order about the rest."""
    loop, near = equilibrium.loop, _AboutRest(equilibrium, value)
    limits, at = limits_of(loop), loop.equations.sample(loop.scope.point)
    covariance = near.covariance

    def at_rest(expression: Expression) -> tuple[Expression, Expression]:
        own = near.shifted(expression)
        return tuple(ca.substitute([own, jacobian(own, near.y)], [near.y], [near.rest]))

    (rows, slopes), (roots, weights) = at_rest(limits.rows(*at)), limits.squares(*at)
    levels = each_level(covariance, rows, slopes)
    # A limit on a norm has no slope at its centre, so each of the squares in it is tried alone.
    owners = list(limits.owners)
    if owners:
        reach = ca.sqrt(ca.fmax(rows[owners] / at_rest(weights)[0], 0))
        levels = ca.vertcat(levels, each_level(covariance, reach, at_rest(roots)[1]))
    entries = [*limits.margins, *(limits.margins[row] for row in owners)]
    return ca.if_else(definite(near.hessian), _limit_with_least(loop, levels, entries), NO_LIMIT)


def _limit_with_least(loop: ClosedLoop, levels: Expression, entries: Sequence[int]) -> Expression:
    """`entries` holds the enforced margin behind each of the first levels."""
    places = np.repeat(np.arange(len(loop.constraints)), loop._enforced_counts)[list(entries)]
    rows = {place: np.flatnonzero(places == place).tolist() for place in sorted({*places.tolist()})}
    return least_of({place: ca.mmin(levels[own]) for place, own in rows.items()})[0]
