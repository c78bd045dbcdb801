"""Trace the parts of a loop, and put their Functions together once for each structure."""

from collections.abc import Sequence
from functools import partial

import casadi as ca

from .dead_time import DeadTime, with_acting_input
from .equations import least
from .guard import guarded
from .parts import Boundary, Constraint, Output, Plant
from .signals import Expression
from .structure import per_structure
from .tracing import Scope, column
from .values import Values

Functions = tuple[ca.Function, ...]


def trace_plant(scope: Scope, plant: Plant) -> ca.Function:
    formula, kind = (plant.rate, "rate") if plant.rate else (plant.step, "step")
    assert formula is not None
    return scope.trace(formula, f"The plant's {kind}", plant.state.size)


def trace_limits(
    scope: Scope, constraints: Sequence[Constraint], delay: DeadTime | None = None
) -> Functions:
    traced = (scope.trace(c.margin, f"The constraint {c.name}", margin=True) for c in constraints)
    return tuple(with_acting_input(scope, f, delay) if delay else f for f in traced)


def time_broken(constraints: Sequence[Constraint], period: float | None) -> list[Output]:
    """An output for each soft one. `period` is that of a discrete plant."""

    def broken(limit: Constraint, s: Values) -> Expression:
        return (least(column(limit.margin(s))) < -limit.tolerance) * (period or 1)

    soft = (limit for limit in constraints if limit.soft)
    return [Output(f"{c.name}_violated", partial(broken, c), "s", accumulated=True) for c in soft]


def trace_domain(scope: Scope, boundaries: Sequence[Boundary]) -> ca.Function:
    return least_of_each(
        scope, tuple(scope.trace(b.margin, "A boundary", margin=True) for b in boundaries)
    )


def trace_outputs(scope: Scope, outputs: Sequence[Output], accumulated: bool) -> ca.Function:
    chosen = [output for output in outputs if output.accumulated == accumulated]
    values = tuple(scope.trace(o.value, f"The output {o.name}", 1) for o in chosen)
    return stacked(scope, values, (0.0,) * len(values))


@per_structure
def least_of_each(scope: Scope, margins: Functions) -> ca.Function:
    return scope.function(ca.vertcat(ca.SX(0, 1), *(least(f(*scope.point)) for f in margins)))


@per_structure
def stacked(scope: Scope, formulas: Functions, offsets: tuple[float, ...]) -> ca.Function:
    """Every entry of each formula, with that formula's offset added."""
    values = (f(*scope.point) + offset for f, offset in zip(formulas, offsets, strict=True))
    return scope.function(ca.vertcat(ca.SX(0, 1), *values))


@per_structure
def with_guard(
    scope: Scope, command: ca.Function, period: ca.Function, guard: ca.Function, plant: ca.Function
) -> tuple[ca.Function, ca.Function]:
    """The guarded command; and the same, followed by the path that the guard predicted."""
    at = scope.point
    guarding = partial(guarded, command(*at), at, period(*at), guard, plant)
    return scope.function(guarding(with_path=False)), scope.function(guarding(with_path=True))


@per_structure
def unchanged(scope: Scope, field: str) -> ca.Function:
    """The Function that gives one field of its Point."""
    return scope.function(getattr(scope.point, field))


@per_structure
def constant(scope: Scope, values: tuple[float, ...]) -> ca.Function:
    return scope.function(ca.vertcat(ca.SX(0, 1), *values))
