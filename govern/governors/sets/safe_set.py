"""Ellipsoids about the rest, inside which a prediction may stop: the limits hold from then on.

With d the state and the law's memory less their rest, the sets are |L d| <= s, where L comes from
the Lyapunov equation of the linearised loop. Two things are shown, both by interval arithmetic:

- ahead of time, that one hold never lengthens L d, for s up to some radius and a range of
  references. So the loop stays in the set;
- on line, that the margins hold all over the set through the present point, widened by as much
  as the state can bulge during a hold. So the limits may change on line.

If a parameter of the dynamics changes, or the reference leaves that range, the sets are not used.
"""

from bisect import bisect_left
from itertools import product

import casadi as ca
import numpy as np

from ...engine.integrators import Solver, runge_kutta
from ...engine.range_rules import has_rule
from ...engine.tightening import Tightening
from ...errors import ModelError
from ...loop.affine import has_jumps
from ...loop.algebra import jacobian
from ...loop.closed_loop import once
from ...loop.graph import Graph
from ...loop.logic import all_of, negation
from ...loop.signals import Array, Expression
from ...loop.small_matrices import solve_discrete_lyapunov
from ...loop.structure import fingerprint
from ..base import Situation
from ..equilibrium import Equilibrium

_MOST_STATES, _MOST_SUBSTEPS, _MOST_CELLS = 12, 4, 256
_RADII = 2.0 ** np.arange(4, -14, -0.5)  # in units of the radius at which a limit is reached
_ANYWHERE = 1e6  # times the size of the references in the study


def safe_set(equilibrium: Equilibrium, solver: Solver) -> ca.Function | None:
    """A `PredictionModel.safe_set`, if the loop is of a kind that may have one."""
    loop, dynamics = equilibrium.loop, equilibrium.dynamics
    size = loop.scope.point.x.numel() + loop.scope.point.z.numel()
    plain = dynamics.time_invariant and not dynamics.reads_target and size == dynamics.y.numel()
    plain = plain and not (loop._running or loop.equations.arrival or equilibrium.found.trim)
    if not (plain and loop.sample_period) or size > _MOST_STATES:
        return None
    if solver.substeps > _MOST_SUBSTEPS:
        return None
    key = "safe set", fingerprint((equilibrium.rest, loop.enforced))
    return once(loop, key, lambda: _test(equilibrium))


def safe_numbers(equilibrium: Equilibrium, solver: Solver, start: Situation) -> Array | None:
    """Those of `safe_set`; or None if no set could be shown to be safe."""
    loop, dynamics = equilibrium.loop, equilibrium.dynamics
    y, path = dynamics.y, _path(equilibrium, solver.substeps)
    if has_jumps(ca.vertcat(*path), y) or not _has_interval_form(ca.vertcat(*path)):
        return None
    rest = equilibrium.under(start.target, start)
    if (metric := _metric(equilibrium, dynamics.value(jacobian(path[-1], y), rest), start)) is None:
        return None
    lengthening = _Lengthening(equilibrium, path, metric, start)
    ends = np.array([equilibrium.resting_near(start), start.target])
    middle, size = ends.mean(axis=0), np.ptp(ends, axis=0) + 0.1 * (np.abs(ends).max() or 1)
    try:
        for r in (middle + k * size for k in (-1, -0.5, 0, 0.5, 1)):
            equilibrium.check(r, start)
    except ModelError:
        return None
    cuts = int(_MOST_CELLS ** (1 / size.size))
    cells = middle + size * np.array(
        list(product((2 * np.arange(cuts) + 1) / cuts - 1, repeat=size.size))
    )
    anywhere = lengthening.largest_radius(middle[None], _ANYWHERE * size)
    nearby = lengthening.largest_radius(cells, size / cuts)
    (radius, bulge), reach = (
        (anywhere, _ANYWHERE * size) if 2 * anywhere[0] >= nearby[0] else (nearby, size)
    )
    if not radius:
        return None
    p = loop.p if start.p is None else start.p
    parts = (
        metric.ravel("F"),
        np.linalg.inv(metric).ravel("F"),
        [radius, bulge],
        middle,
        reach,
        p[_fixed(equilibrium)],
    )
    return np.concatenate(parts)


def _fixed(equilibrium: Equilibrium) -> list[int]:
    """The places of the parameters that the dynamics read."""
    eq = equilibrium.loop.equations
    at = eq.sample(equilibrium.loop.scope.point)
    read = ca.vertcat(eq.advance(*at), eq.update(*at), eq.period(*at))
    return list(map(int, np.flatnonzero(ca.which_depends(read, at.p, 1, False))))


def _path(equilibrium: Equilibrium, substeps: int) -> list[Expression]:
    """The control points of the state through one hold, with the memory. The last is the next y."""
    eq = equilibrium.loop.equations
    at = eq.sample(equilibrium.loop.scope.point)
    states = [eq.advance(*at)] if eq.discrete else [at.x]
    for _ in range(0 if eq.discrete else substeps):
        step = runge_kutta(
            lambda _, x: eq.advance(*at._replace(x=x)), at.t, states[-1], eq.period(*at) / substeps
        )
        states += step.inside.control_points()[1:]
    return [*(ca.vertcat(x, at.z) for x in states), ca.vertcat(states[-1], eq.update(*at))]


def _has_interval_form(values: Expression) -> bool:
    graph = Graph(ca.densify(values).nonzeros(), ca.veccat(*ca.symvar(values)))
    return all(has_rule(graph, node) for node in graph.varying)


def _metric(equilibrium: Equilibrium, step: Array, start: Situation) -> Array | None:
    """L, weighted so that the sets lie along the limits, and reach the nearest at about s = 1."""
    loop, dynamics = equilibrium.loop, equilibrium.dynamics
    if not (np.all(np.isfinite(step)) and np.abs(np.linalg.eigvals(step)).max() < 1):
        return None
    margins = loop.enforced(*loop.equations.sample(loop.scope.point))
    rest = equilibrium.under(start.target, start)
    units = equilibrium.sizes
    beside = rest._replace(
        x=rest.x + 1e-6 * units[: start.x.size] * np.sqrt(np.arange(2, 2 + start.x.size))
    )
    normals = np.nan_to_num(dynamics.value(jacobian(margins, dynamics.y), beside))  # off any kink
    limits = equilibrium.floor[:, None] / equilibrium.floor.max()  # which takes their units out
    room = np.abs(dynamics.value(margins, rest)) / limits
    normals *= units / limits / np.maximum(room, np.median(room) or 1)
    step = step * units / units[:, None]
    weight = normals.T @ normals
    sizes = np.where(np.diag(weight) > 0, np.diag(weight), 1e-2 * np.diag(weight).max() or 1)
    P = solve_discrete_lyapunov(step.T, weight + 0.05 * np.diag(sizes))
    try:
        L = np.linalg.cholesky(P).T
    except np.linalg.LinAlgError:
        return None
    return np.array(L * (np.linalg.norm(normals @ np.linalg.inv(L), axis=1).max() or 1) / units)


class _Lengthening:
    """Bounds on how much L d can lengthen on the way through a hold, and by its end."""

    def __init__(
        self, equilibrium: Equilibrium, path: list[Expression], L: Array, start: Situation
    ) -> None:
        loop, at, self._size = equilibrium.loop, equilibrium.loop.scope.point, len(L)
        y, d, inverse = equilibrium.dynamics.y, ca.SX.sym("d", len(L)), np.linalg.inv(L)
        slopes = ca.vertcat(
            *(ca.vec(ca.densify(L @ jacobian(point, y) @ inverse)) for point in path)
        )
        p = loop.p if start.p is None else start.p
        slopes = ca.substitute(slopes, y, equilibrium.rest(*at) + inverse @ d)
        slopes = ca.substitute(slopes, at.p, ca.SX(p))
        tightening = Tightening(ca.vertcat(slopes, -slopes), ca.vertcat(d, at.r))
        radius, half = ca.SX.sym("radius"), ca.SX.sym("half", at.r.numel())
        by_d, by_r = (ca.densify(jacobian(tightening.parts, v)) for v in (d, at.r))
        bounds = tightening.least_margins(radius * ca.sqrt(ca.sum2(by_d**2)) + ca.fabs(by_r) @ half)
        self._bounds = ca.Function(
            "bounds", [at.r, half, radius], [ca.substitute(bounds, d, 0 * d)]
        )

    def largest_radius(self, cells: Array, half: Array) -> tuple[float, float]:
        """For references within `half` of any of the cells: it, and the bulge; or zeros."""

        # A set that is safe holds only safe ones, so bisect. One cell is enough to refuse most.
        def holds(radius: float) -> bool:
            return all(self._bulge(some, half, radius) for some in (cells[:1], cells))

        if (k := bisect_left(_RADII, True, key=holds)) == len(_RADII):
            return 0.0, 0.0
        return float(_RADII[k]), self._bulge(cells, half, _RADII[k])

    def _bulge(self, cells: Array, half: Array, radius: float) -> float:
        """The most that a hold lengthens L d on its way; or 0 if it may by its end."""
        bounds = self._bounds(cells.T, half, radius).full().T
        if not np.all(np.isfinite(bounds)):
            return 0.0
        lo, negated_hi = bounds.reshape(len(cells), 2, -1, self._size, self._size).swapaxes(0, 1)
        matrices = (lo - negated_hi) / 2, (lo + negated_hi) / 2
        norms = np.sum([np.linalg.norm(M, 2, axis=(2, 3)) for M in matrices], axis=0)
        return float(max(norms.max(), 1)) if norms[:, -1].max() <= 1 else 0.0


def _test(equilibrium: Equilibrium) -> ca.Function | None:
    loop, at, y = equilibrium.loop, equilibrium.loop.scope.point, equilibrium.dynamics.y
    margins, fixed = ca.vertcat(loop.enforced(*at), loop.equations.domain(*at)), _fixed(equilibrium)
    if not _has_interval_form(margins):
        return None
    n, size, rest = y.numel(), at.r.numel(), equilibrium.rest(*at)
    numbers = ca.SX.sym("numbers", 2 * n * n + 2 + 2 * size + len(fixed))
    cuts = np.cumsum([0, n * n, n * n, 1, 1, size, size, len(fixed)]).tolist()
    L, inverse, radius, bulge, middle, reach, p = ca.vertsplit(numbers, cuts)
    L, inverse = (ca.triu(ca.reshape(matrix, n, n)) for matrix in (L, inverse))

    # Through a hold the command is that of one point of the set, and the state is at another.
    sampled, moved = ca.SX.sym("sampled", n), ca.SX.sym("moved", n)
    command = ca.substitute(loop.equations.command(*at), y, rest + sampled)
    margins = ca.substitute(margins, ca.vertcat(y, at.u), ca.vertcat(rest + moved, command))
    both = ca.vertcat(sampled, moved)
    tightening = Tightening(margins, both)
    by_sampled, by_moved = (
        ca.sqrt(ca.sum2(ca.densify(jacobian(tightening.parts, d) @ inverse) ** 2))
        for d in (sampled, moved)
    )
    s, floor = ca.norm_2(L @ (y - rest)), ca.SX.sym("floor", equilibrium.floor.size)
    least = ca.substitute(
        tightening.least_margins(s * (by_sampled + bulge * by_moved)), both, 0 * both
    )
    limits, edges = ca.vertsplit(least, [0, floor.numel(), least.numel()])
    inside = all_of(
        s <= radius,
        ca.fabs(at.r - middle) <= reach,
        at.p[fixed, 0] == p,
        limits >= floor,
        edges > 0,
    )
    return ca.Function("safe_set", [*at, numbers, floor], [negation(inside)], {"cse": True})
