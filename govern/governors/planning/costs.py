"""What a Newton step makes less, beside its barrier. Each gives terms for the sweep to sum."""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from ...engine.flow import State
from ...loop.algebra import jacobian
from ...loop.logic import any_of
from ...loop.signals import Expression
from ...loop.tracing import Point
from ..parts import Part
from ..update_program import UpdateProgram
from .errors import Errors

_ROUNDED = 1e-3  # of a size: a distance has its corner rounded off by this much
_TETHER = 0.01  # of the barrier's weight


class Term(NamedTuple):
    """A cost that depends on the norm of a residual, with the slope `weight` times that norm."""

    value: Expression
    residual: Expression
    weight: Expression

    def quadratic(self, symbols: Expression) -> tuple[Expression, Expression]:
        """Its gradient, and the Hessian of the quadratic that lies above it."""
        slopes = jacobian(self.residual, symbols)
        return self.weight * slopes.T @ self.residual, self.weight * slopes.T @ slopes


NOTHING = Term(ca.SX(0), ca.SX(0, 1), ca.SX(0))


def _distance(residual: Expression) -> Term:
    length = ca.sqrt(ca.sumsqr(residual) + _ROUNDED**2)
    return Term(length, residual, 1 / length)


class Cost(Part):
    def declare(self, m: UpdateProgram) -> State:
        raise NotImplementedError

    def of_stage(self, s: State, after: Point, wanted: Expression, mu: Expression) -> Term:
        """`wanted` is the reference that the loop should be following by the end of the stage."""
        return NOTHING

    def is_far(self, s: State, after: Point, wanted: Expression) -> Expression:
        """Whether the loop has yet to arrive."""
        return ca.SX(0)

    def of_tail(self, s: State, miss: Expression) -> Term:
        """`miss` is the tail less the aim."""
        return NOTHING

    def of_command(self, s: State, command: Expression) -> Term:
        return NOTHING


@dataclass(frozen=True, eq=False, kw_only=True)
class Delay(Cost):
    """Each stage costs the logarithm of its error. Unlike a square, that prices the last inch."""

    errors: Errors

    def declare(self, m: UpdateProgram) -> State:
        outputs, count, size = (
            self.errors.outputs.numel_out(0),
            len(self.errors.groups),
            m.v.r.numel(),
        )
        return m.state(
            "cost",
            goal=("the outputs at rest under the aim", outputs),
            weights=("from those to the errors", outputs * (count if self.errors.mixed else 1)),
            slopes=("the change of the errors at rest, with the reference", count * size),
            calm=("from the reference's distance to its own errors", size * size),
        )

    def _errors(self, s: State, after: Point, wanted: Expression) -> Expression:
        miss, count = self.errors.outputs(*after) - s.goal, len(self.errors.groups)
        errors = ca.reshape(s.weights, count, -1) @ miss if self.errors.mixed else s.weights * miss
        return errors - ca.reshape(s.slopes, count, -1) @ (wanted - after.target)

    def _calm(self, s: State, miss: Expression) -> Expression:
        return ca.triu(ca.reshape(s.calm, miss.numel(), -1)) @ miss

    def of_stage(self, s: State, after: Point, wanted: Expression, mu: Expression) -> Term:
        errors = ca.vertcat(self._errors(s, after, wanted), self._calm(s, after.r - wanted))
        return Term(ca.log(1 + ca.sumsqr(errors)) / 2, errors, 1 / (1 + ca.sumsqr(errors)))

    def is_far(self, s: State, after: Point, wanted: Expression) -> Expression:
        errors, groups = self._errors(s, after, wanted), self.errors.groups
        members = ([k for k, own in enumerate(groups) if own == group] for group in set(groups))
        return any_of(*(ca.sumsqr(errors[rows]) > 1 for rows in members))

    def way(self, s: State, miss: Expression) -> Expression:
        """From a reference to the aim, in tolerances."""
        return ca.norm_2(ca.reshape(s.slopes, len(self.errors.groups), -1) @ miss)


@dataclass(frozen=True, eq=False, kw_only=True)
class Nearness(Cost):
    """The tail's distance from the aim."""

    def declare(self, m: UpdateProgram) -> State:
        return m.state("cost", metric=("from a difference to its length", m.v.r.numel() ** 2))

    def of_tail(self, s: State, miss: Expression) -> Term:
        return _distance(ca.triu(ca.reshape(s.metric, miss.numel(), -1)) @ miss)


@dataclass(frozen=True, eq=False, kw_only=True)
class Change(Cost):
    """The first command's distance from the one that was requested."""

    def declare(self, m: UpdateProgram) -> State:
        size, inputs = m.v.r.numel(), m.equations.sizes["u"]
        return m.state(
            "cost",
            requested=("the command", inputs),
            input_sizes=("by which its change is measured", inputs),
            centre=("the reference that rests nearest to the state", size),
            reference_sizes=("by which a distance from that is measured", size),
        )

    def of_stage(self, s: State, after: Point, wanted: Expression, mu: Expression) -> Term:
        """A barrier alone would push the backup ever further from a limit that has one side."""
        away = (after.r - s.centre) / s.reference_sizes
        return Term(_TETHER * mu * ca.sumsqr(away) / 2, away, _TETHER * mu)

    def of_command(self, s: State, command: Expression) -> Term:
        return _distance((command - s.requested) / s.input_sizes)
