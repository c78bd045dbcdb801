"""Solve for where a loop rests: for the entries that its formula leaves out, or for all of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import wraps
from typing import TypeVar

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..loop.algebra import jacobian
from ..loop.closed_loop import ClosedLoop, once
from ..loop.numeric import evaluated
from ..loop.signals import Array, Expression
from ..loop.tracing import Point
from .base import Situation
from .continuation import continuation, newton_step
from .dynamics import LoopDynamics

_SOLVED = 1e-7  # of each size: the Newton step that may be left
_WELL_CONDITIONED = 1e-11


_T = TypeVar("_T")


def _structural(method: Callable[["Trim"], _T]) -> Callable[["Trim"], _T]:
    return wraps(method)(lambda self: once(self.loop, (method, self.unknown), lambda: method(self)))


def whole_rest(loop: ClosedLoop, y: Expression, known: NDArray[np.bool_]) -> Expression:
    """With the memory that is not `known` as it starts there, and what runs on as it is now."""
    at, running, states = loop.scope.point, loop._running, loop.plant.state.size
    whole = ca.SX(y)
    if fresh := np.flatnonzero(~known[states:]).tolist():
        whole[[states + k for k in fresh]] = loop.equations.fresh_memory(at._replace(x=y[:states]))[
            fresh
        ]
    for place, value in zip(running.counters.places, running.counters.cycle[0], strict=True):
        whole[place] = value if running.counters.periodic else ca.vertcat(at.x, at.z)[place]
    if not running.directions.size:
        return whole
    kept = ca.sparsify(ca.DM(running.projection))
    shifted = ca.sparsify(ca.DM(np.eye(known.size) - running.projection))
    return ca.densify(kept @ whole + shifted @ ca.vertcat(at.x, at.z))


@dataclass(frozen=True, eq=False)
class Trim:
    """The equations of rest, F(w, q) = 0. q is the reference, and the parameters that F reads.

    w holds the entries that are `unknown`, but of the commands on their way only one, since at rest
    they are all the same.
    """

    loop: ClosedLoop
    unknown: tuple[bool, ...]  # for each entry of the state and the memory

    @classmethod
    def of(cls, loop: ClosedLoop, trusting: bool) -> "Trim":
        """If `trusting`, what the loop's formula gives is taken to be exact."""
        unknown, given = LoopDynamics(loop).settling.copy(), loop._given_rest
        if trusting and given:
            unknown &= ~np.array(given.given) | np.isin(
                range(unknown.size), loop._running.differenced
            )
        return cls(loop, tuple(unknown.tolist()))

    @property
    def places(self) -> list[int]:
        """Of w, in the state followed by the memory."""
        return [k for k, unknown in enumerate(self.unknown[: self._distinct]) if unknown]

    @property
    def _distinct(self) -> int:
        delay = self.loop.equations.dead_time
        return len(self.unknown) - (delay.size - delay.inputs if delay else 0)

    def _rest(self, w: Expression) -> Expression:
        """The state and the memory, in the symbols of the loop's scope."""
        loop, given, delay = self.loop, self.loop._given_rest, self.loop.equations.dead_time
        y = given.value(*loop.scope.point) if given else ca.SX.zeros(len(self.unknown))
        y[np.flatnonzero(~loop._running.resting).tolist(), 0] = 0
        y[self.places] = w
        if delay:
            last = y[self._distinct - delay.inputs : self._distinct]
            y[y.numel() - delay.size :] = ca.repmat(last, delay.samples)
        known = np.array(self.unknown) | (given.given if given else False)
        return whole_rest(loop, y, known | ~loop._running.resting)

    @property
    @_structural
    def _traced(self) -> tuple[ca.Function, list[int]]:
        at, dynamics = self.loop.scope.point, LoopDynamics(self.loop)
        w, y = ca.SX.sym("w", len(self.places)), ca.vertcat(at.x, at.z)
        rest = ca.substitute(self._rest(w), y, ca.SX.zeros(y.numel()))
        rows = np.flatnonzero(dynamics.settling[: self._distinct]).tolist()
        F = ca.substitute(dynamics.drift[rows], y, rest)
        F = ca.densify(ca.substitute(F, ca.vertcat(at.t, at.target), ca.vertcat(0, at.r)))
        read = np.flatnonzero(ca.which_depends(F, at.p, 1, False)).tolist()
        return ca.Function("residual", [w, ca.vertcat(at.r, at.p[read, 0])], [F]), read

    @property
    def residual(self) -> ca.Function:
        return self._traced[0]

    def q(self, r: Array, now: Situation) -> Array:
        return np.append(r, (self.loop.p if now.p is None else now.p)[self._traced[1]])

    @property
    @_structural
    def _newton(self) -> ca.Function:
        return newton_step(self.residual, self.loop.law.reference.size)

    @property
    @_structural
    def solver(self) -> ca.Function:
        return continuation(self._newton)

    @property
    @_structural
    def anchored(self) -> ca.Function:
        """The state and the memory at rest, of a Point whose p ends with an anchor."""
        at, anchor = self.loop.scope.point, ca.SX.sym("anchor", self.solver.numel_in(1))
        q, size = ca.vertcat(at.r, at.p[self._traced[1], 0]), at.r.numel()
        w, slopes, same = self.solver(q, anchor)
        # Both terms are 0. They give CasADi the slopes in r, and tell it that p is read.
        w += slopes @ (q - same)[:size] + ca.sum1(ca.floor((q - same)[size:, 0]))
        inputs = list(at._replace(p=ca.vertcat(at.p, anchor)))
        return ca.Function("formula", inputs, [self._rest(w)])

    def linear(self) -> ca.Function:
        """For a loop that is linear and stable: the same of a plain Point, in closed form."""
        loop, at = self.loop, self.loop.scope.point
        w, q = self.residual.sx_in()[0], ca.vertcat(at.r, at.p[self._traced[1], 0])
        slopes, offset = jacobian(self.residual(w, q), w), self.residual(0, q)
        nominal = np.array(loop.scope.function(slopes)(*loop.point()))

        def solved() -> ca.Function:
            # Dividing by the nominal slopes first keeps the symbolic solve well conditioned.
            inverse = ca.DM(np.linalg.inv(nominal))
            return loop.scope.function(
                self._rest(-ca.solve(ca.densify(inverse @ slopes), inverse @ offset))
            )

        return once(loop, ("rest", nominal.tobytes()), solved)

    @property
    @_structural
    def _with_slopes(self) -> ca.Function:
        w, q = self.residual.sx_in()
        F = self.residual(w, q)
        by = jacobian(F, ca.vertcat(w, q[: self.loop.law.reference.size]))
        return ca.Function("with_slopes", [w, q], [ca.densify(ca.horzcat(F, by))])

    def _linearised(self, w: Array, q: Array) -> Array:
        """F as a column, and then its Jacobian in w and the reference."""
        return evaluated(self._with_slopes, [w, q]).reshape(-1, self.residual.numel_out(0)).T

    def anchors(self, sizes: Array, guess: Array, r: Array, now: Situation) -> Iterator[Array]:
        """From a guess at the state and the memory: a rest near it, and then one under r itself.

        `sizes` are the loop's, of the state, the memory and the reference.
        """
        from scipy.optimize import least_squares

        count, w = len(self.places), guess[self.places]
        units = np.append(sizes[self.places], np.maximum(sizes[-r.size :], np.abs(r)))
        first, parameters = np.append(w, r) / units, self.q(r, now)[r.size :]
        near = np.eye(units.size)[:count][np.array(self.places) < now.x.size]

        def linearised(v: Array) -> Array:
            found = self._linearised(*np.split(np.append(v * units, parameters), [count]))
            return np.asarray(found * np.append(1, units))

        with np.errstate(all="ignore"):
            for nudge in (0, 1e-3, -1e-3):  # off an edge of the model, such as an empty tank
                if np.isfinite(found := linearised(start := first + nudge)).all():
                    break
            else:
                return
        lengths = np.abs(found[:, 1:]).sum(axis=1, keepdims=True)
        lengths[lengths == 0] = 1

        def fitted(start: Array, held: Array) -> Array:
            """As nearly at rest as can be, with the entries that are `held` near their starts."""

            def rows(v: Array) -> Array:
                own = np.column_stack([held @ (v - start), held])
                return np.vstack([linearised(v) / lengths, own])

            def slopes(v: Array) -> Array:
                return np.nan_to_num(rows(v)[:, 1:], posinf=0, neginf=0)

            close = {"xtol": 1e-12, "ftol": 1e-12, "gtol": 1e-14, "max_nfev": 100}
            with np.errstate(all="ignore"):
                return np.array(least_squares(lambda v: rows(v)[:, 0], start, slopes, **close).x)

        for moved in (fitted(start, near), start) if near.size else (start,):
            root, r = np.split(fitted(moved, np.eye(units.size)[count:]) * units, [count])
            if (anchor := self.anchor_at(root, self.q(r, now), units[:count])) is not None:
                yield anchor

    def anchor_at(self, w: Array, q: Array, sizes: Array) -> Array | None:
        """If w is all but a root, and one that is isolated."""
        root = np.array(self.solver(q, np.concatenate([w, q, sizes]))[0]).ravel()
        if not np.isfinite(found := self._linearised(root, q)).all():
            return None
        slopes = found[:, 1 : 1 + w.size] * np.maximum(sizes, np.abs(root))
        lengths = np.abs(
            found[:, 1:]
            * np.append(np.maximum(sizes, np.abs(root)), q[: found.shape[1] - 1 - w.size])
        ).sum(axis=1)
        singular = np.linalg.svd(slopes / np.maximum(lengths, 1e-300)[:, None], compute_uv=False)
        square = slopes.shape[0] == slopes.shape[1]
        solved = not square or np.all(np.abs(found[:, 0]) <= _SOLVED * lengths)
        isolated = singular[-1] > _WELL_CONDITIONED * singular[0]
        return np.concatenate([root, q, sizes]) if solved and isolated else None

    def moved(self, anchor: Array, r: Array, now: Situation) -> Array:
        """The anchor, followed to another reference. Its root is NaN if the branch ends first."""
        q, count = self.q(r, now), len(self.places)
        root = np.array(self.solver(q, anchor)[0]).ravel()
        return np.concatenate([root, q, anchor[-count:]])

    def reference_of(self, anchor: Array) -> Array:
        return anchor[len(self.places) :][: self.loop.law.reference.size]


def with_anchor(at: Point, anchor: Expression) -> Point:
    return at._replace(p=ca.vertcat(at.p, anchor))
