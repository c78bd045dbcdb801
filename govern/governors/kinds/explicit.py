"""The explicit reference governor.

Nicotra and Garone, "The Explicit Reference Governor: A General Framework for the Closed-Form
Control of Constrained Nonlinear Systems".
"""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...engine.prediction_model import PredictionModel
from ...errors import InputError, ModelError
from ...loop.affine import is_quadratic
from ...loop.closed_loop import ClosedLoop
from ...loop.equations import definite
from ...loop.parts import Formula, require_positive
from ...loop.signals import Expression
from ...loop.small_matrices import solve_discrete_lyapunov
from ..assembly import assemble
from ..equilibrium import Equilibrium
from ..governor import Governor
from ..recipe import Recipe, equilibrium_for, first_reference, update_period
from ..routine import Routine
from ..safety.steady_state import Level, SteadyState
from ..searches.formulas import ShareOfRoom
from ..sets.levels import LevelSolver, LevelTable, quadratic_level
from ..sets.linear_model import LinearModel, is_added, linear_model, margin_pieces
from ..specification import Specification
from ..steady_margin import DEFAULT_MARGIN, SteadyMargin
from .reference import by_prediction
from .scalar import unmeasured


@dataclass(frozen=True, kw_only=True, eq=False)
class ExplicitGovernor(Governor):
    """A governor that needs no prediction, and so the least computation. It is also the slowest.

    It keeps the state inside a sublevel set of a Lyapunov function that fits within the limits.
    Each update moves the reference in proportion to the room that is left in that set. Under an
    `Uncertainty` the sets are no longer invariant, so a step must then pass a prediction too. So
    it must with a soft limit or an inexact estimate. If the function leaves out the loop's dead
    time, observer or rate divider, the prediction alone decides.

    Args:
        lyapunov: A formula of the state and the reference that does not rise while the reference is
            constant. A linear loop needs none.
        level: The value of `lyapunov` up to which the limits hold: a number, a formula of the
            reference, or `LevelSolver.tabulated`. For a quadratic function and linear limits, leave
            it out and it is found in closed form.
        gain: The fraction of the room that each step takes, above 0 and at most 1.
        period: The time between updates, in s, as for a `ReferenceGovernor`.
        start: The first reference, as for a `ReferenceGovernor`.
        steady_margin: The least margin at equilibrium, as for a `ReferenceGovernor`.

    Raises:
        InputError: The gain or the level is out of range, the level is a `LevelSolver` that was not
            tabulated, or there is a level but no `lyapunov`.
    """

    lyapunov: Formula | None = None
    level: float | Formula | None = None
    gain: float = 0.9
    period: float | None = None
    start: Formula | ArrayLike | None = None
    steady_margin: SteadyMargin = DEFAULT_MARGIN

    def __post_init__(self) -> None:
        if not 0 < self.gain <= 1:
            raise InputError("The explicit governor's gain must be above 0 and at most 1.")
        if isinstance(self.level, LevelSolver):
            raise InputError(
                "This governor does not optimise in flight. Give it level.tabulated(...)."
            )
        if self.level is not None and self.lyapunov is None:
            raise InputError("A level needs the lyapunov function that it is a level of.")
        if self.level is not None and not callable(self.level):
            require_positive(self.level, "The explicit governor's level")

    def _routine(self, specification: Specification) -> Routine:
        loop, period = specification.loop, update_period(specification.loop, self.period)
        equilibrium = equilibrium_for(specification, self.steady_margin)
        counts = equilibrium.dynamics.linear_in_each_phase and loop._running.counters.places
        if specification.outgrows(self.lyapunov) if self.lyapunov else counts:
            return assemble(by_prediction(specification, self, equilibrium))
        # A held command's limits must hold through the hold, which a linear model can express.
        held = loop.sampled and not loop.discrete and self.level is None
        linear = equilibrium.dynamics.linear and (held or not self.lyapunov)
        follows = not linear or is_added(loop, specification.measured)
        measured = specification.measured if follows else ()
        model = linear_model(loop, period, equilibrium.floor, measured=measured) if linear else None
        lyapunov, level = self._sets(equilibrium, model)
        fixed = isinstance(self.level, float | int | LevelTable)
        frozen = unmeasured(specification) if fixed or model else ()
        tuned_to = frozenset({"parameters"})

        unfit = (
            specification.bounds or specification.has_soft_limits or not specification.unseen.exact
        )
        if unfit or (specification.measured and (fixed or not follows)):
            recipe = by_prediction(specification, self, equilibrium)
            at_rest, predicted = recipe.tests
            tests = at_rest, Level(lyapunov=lyapunov, level=level, when_held=False), predicted
            return assemble(
                replace(recipe, tests=tests, frozen=frozen, tuned_to=recipe.tuned_to | tuned_to)
            )
        search = ShareOfRoom(
            lyapunov=lyapunov,
            level=level,
            rest=equilibrium.found.anchored,
            settings={"room_gain": self.gain},
        )
        in_set = Level(lyapunov=lyapunov, level=level, when_held=True)
        return assemble(
            Recipe(
                specification=specification,
                period=period,
                start=first_reference(loop, self.start),
                search=search,
                tests=(SteadyState.of(equilibrium, when_held=True), in_set),
                prediction=PredictionModel.of(loop, specification.solver),
                equilibrium=equilibrium,
                record={"kappa": "kappa"},
                frozen=frozen,
                tuned_to=tuned_to,
            )
        )

    def _sets(
        self, equilibrium: Equilibrium, model: LinearModel | None
    ) -> tuple[ca.Function, ca.Function]:
        """The Lyapunov function and its level, as Functions of a Point."""
        loop, level = equilibrium.loop, self.level
        if self.lyapunov:
            value = loop.scope.evaluate(self.lyapunov, "The Lyapunov function", 1, ["u"])
        elif model:
            value = _linear_lyapunov(loop, model)
        else:
            raise ModelError("The loop is not linear, so give the explicit governor its lyapunov.")
        if level is None:
            level = _closed_form_level(equilibrium, value, model)
        elif callable(level):
            level = loop.scope.evaluate(level, "The level", 1, ["x", "z", "u"])
        return loop.scope.function(value), loop.scope.function(level)


def _linear_lyapunov(loop: ClosedLoop, model: LinearModel) -> Expression:
    at = loop.scope.point
    size, units = model.states, loop._sizes[: model.states]
    normals, step = model.rows[:, :size] * units, model.step[:size, :size] * units / units[:, None]
    # Weigh the limited outputs most, so that the sets lie along the limits.
    directions = normals / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)[:, None]
    weight = directions.T @ directions / len(directions) + 1e-2 * np.eye(size)
    P = solve_discrete_lyapunov(step.T, weight)
    rest = ca.DM(model.rest) @ ca.vertcat(at.r, at.p[model.measured, 0], 1)
    shifted = ca.sparsify(ca.DM(loop._running.projection)) @ ca.vertcat(at.x, at.z)
    error = (shifted - rest[:size]) / units
    return ca.dot(error, P @ error) / 2


def _closed_form_level(
    equilibrium: Equilibrium, value: Expression, model: LinearModel | None
) -> Expression:
    loop, at = equilibrium.loop, equilibrium.loop.scope.point
    whole, running = ca.vertcat(at.x, at.z), loop._running
    kept, others = (np.flatnonzero(flags).tolist() for flags in (running.resting, ~running.resting))

    def shifted(expression: Expression) -> Expression:
        """What runs on changes neither the function nor the limits, so it is taken to be 0."""
        return ca.substitute(expression, whole[others, 0], ca.SX.zeros(len(others)))

    y, rest, value = whole[kept], shifted(equilibrium.rest(*at))[kept], shifted(value)
    advice = "Give the explicit governor its level: LevelSolver.tabulated finds it ahead of time."
    gradient = ca.gradient(value, y)
    if not is_quadratic(value, y) or ca.depends_on(rest, y):
        raise ModelError(f"The Lyapunov function is not quadratic about a point of rest. {advice}")
    P = ca.densify(ca.jacobian(gradient, y))
    if not float(definite(equilibrium.dynamics.value(P + P.T, loop.point()))):
        raise ModelError("The Lyapunov function is not positive definite in the whole state.")
    if model:
        w, spare = (
            ca.vertcat(whole, at.r, at.p[model.measured, 0], 1),
            equilibrium.clearance[model.entries] + model.allowances,
        )
        margins = ca.DM(model.rows) @ w - spare
        if len(model.errors):
            margins = ca.vertcat(margins, ca.DM(model.errors) @ w)
    else:
        pieces = margin_pieces(loop, loop.equations.sample(at), y, advice)
        cleared = zip(pieces, equilibrium.clearance, strict=True)
        margins = ca.vertcat(*(piece - spare for entry, spare in cleared for piece in entry))
    margins = shifted(margins)
    # The set lies about the function's own least point, wherever the loop rests.
    covariance = ca.ldl_solve(ca.densify(ca.SX.eye(y.numel())), *ca.ldl(P, False))
    centre = rest - covariance @ ca.substitute(gradient, y, rest)
    level = quadratic_level(covariance, ca.substitute(margins, y, centre), ca.jacobian(margins, y))
    return ca.if_else(level > 0, level + ca.substitute(value, y, centre), 0)
