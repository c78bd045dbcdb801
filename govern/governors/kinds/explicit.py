"""The explicit reference governor.

Nicotra and Garone, "The Explicit Reference Governor: A General Framework for the Closed-Form
Control of Constrained Nonlinear Systems".
"""

from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...engine.prediction_model import PredictionModel
from ...errors import InputError, ModelError
from ...loop.closed_loop import ClosedLoop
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
from ..sets.levels import LevelSolver, LevelTable
from ..sets.limiting_level import closed_form_level, nearest_limit
from ..sets.linear_model import LinearModel, is_added, linear_model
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
                "This governor does not optimise on line. Give it level.tabulated(...)."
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
        lyapunov, level, limit = self._sets(equilibrium, model)
        in_set = partial(Level, lyapunov=lyapunov, level=level, limit=limit)
        fixed = isinstance(self.level, float | int | LevelTable)
        frozen = unmeasured(specification) if fixed or model else ()
        tuned_to = frozenset({"parameters"})

        unfit = (
            specification.bounds or specification.has_soft_limits or not specification.unseen.exact
        )
        if unfit or (specification.measured and (fixed or not follows)):
            recipe = by_prediction(specification, self, equilibrium)
            at_rest, predicted = recipe.tests
            tests = at_rest, in_set(when_held=False), predicted
            return assemble(
                replace(recipe, tests=tests, frozen=frozen, tuned_to=recipe.tuned_to | tuned_to)
            )
        search = ShareOfRoom(
            lyapunov=lyapunov,
            level=level,
            rest=equilibrium.found.anchored,
            settings={"room_gain": self.gain},
        )
        return assemble(
            Recipe(
                specification=specification,
                period=period,
                start=first_reference(loop, self.start),
                search=search,
                tests=(SteadyState.of(equilibrium, when_held=True), in_set(when_held=True)),
                prediction=PredictionModel.of(loop, specification.solver),
                equilibrium=equilibrium,
                record={"kappa": "kappa"},
                frozen=frozen,
                tuned_to=tuned_to,
            )
        )

    def _sets(self, equilibrium: Equilibrium, model: LinearModel | None) -> tuple[ca.Function, ...]:
        """Functions of a Point: the Lyapunov function, its level, and the limit that sets it."""
        loop, level = equilibrium.loop, self.level
        if self.lyapunov:
            value = loop.scope.evaluate(self.lyapunov, "The Lyapunov function", 1, ["u"])
        elif model:
            value = _linear_lyapunov(loop, model)
        else:
            raise ModelError("The loop is not linear, so give the explicit governor its lyapunov.")
        if level is None:
            level, limit = closed_form_level(equilibrium, value, model)
        else:
            limit = nearest_limit(equilibrium, value)
        if callable(level):
            level = loop.scope.evaluate(level, "The level", 1, ["x", "z", "u"])
        return tuple(map(loop.scope.function, (value, level, limit)))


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
