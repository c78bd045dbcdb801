"""The scalar reference governor of a linear loop, in closed form."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from ...engine.integrators import Solver
from ...errors import InputError
from ...loop.closed_loop import ClosedLoop
from ...loop.parts import Formula
from ..assembly import assemble
from ..base import Pilot
from ..governor import Governor
from ..recipe import Recipe, equilibrium_for, update_period
from ..routine import Routine
from ..sets.inequalities import EmptySetError
from ..sets.linear_model import ANY_LOOP, is_added, linear_model
from ..specification import Specification, specification_for
from ..steady_margin import DEFAULT_MARGIN, SteadyMargin
from .exact_set import exactly, exactly_if_possible, suits_set
from .reference import by_prediction


@dataclass(frozen=True, kw_only=True, eq=False)
class LinearGovernor(Governor):
    """The reference governor for a linear loop with linear limits. It has no horizon to choose.

    It works out the maximal admissible set once. Each update then takes the largest step toward the
    target that stays in the set, in one pass over its rows, and the limits hold for all time.

    It allows exactly for an `Uncertainty` that is added to the loop. For any other, such as an
    unknown mass, or one with a delay, it predicts each step as a `ReferenceGovernor` does. So it
    does with a soft limit, a rate divider, or an estimate that is not exact.

    Args:
        period: The time between updates, in s, as for a `ReferenceGovernor`.
        start: The first reference, as for a `ReferenceGovernor`.
        steady_margin: The least margin at equilibrium, as for a `ReferenceGovernor`.
        disturbance: A bound on a disturbance of a discrete plant, as for `admissible_set`.
    """

    period: float | None = None
    start: Formula | ArrayLike | None = None
    steady_margin: SteadyMargin = DEFAULT_MARGIN
    disturbance: ArrayLike | None = None

    def pilot(self, loop: ClosedLoop, solver: Solver, advice: str = ANY_LOOP) -> Pilot:
        """Set the governor to work on one loop, for a simulation.

        Args:
            loop: The loop to govern.
            solver: How to integrate a prediction, where one is needed.
            advice: The sentence that ends the error for a loop that is not linear.

        Returns:
            The object that makes each update.

        Raises:
            InputError: The loop is not linear or not stable, or both `disturbance` and the design's
                uncertainty are given.
        """
        return self._pilot(
            specification_for(loop, solver), lambda given: assemble(self._recipe(given, advice))
        )

    def _recipe(self, specification: Specification, advice: str = ANY_LOOP) -> Recipe:
        loop = specification.loop
        if specification.bounds and (exact := exactly_if_possible(specification, self)):
            return exact
        plain = is_added(loop, specification.measured) or self.disturbance is not None
        if plain and suits_set(specification) and not specification.bounds:
            try:
                return exactly(specification, self, self.disturbance, advice)
            except EmptySetError:  # by prediction, the run ends as infeasible and says why
                if self.disturbance is not None:
                    raise
        equilibrium = equilibrium_for(specification, self.steady_margin)
        if equilibrium.dynamics.linear or not equilibrium.dynamics.linear_in_each_phase:
            linear_model(
                loop, update_period(loop, self.period), equilibrium.floor, advice
            )  # or raise
        return by_prediction(specification, self, equilibrium)

    def _routine(self, specification: Specification) -> Routine:
        return assemble(self._recipe(specification))

    def _require_meaning(self, specification: Specification) -> None:
        if self.disturbance is not None and not suits_set(specification):
            raise InputError(
                "The governor's disturbance needs an admissible set, which takes no soft limit, "
                "counter, long dead time or inexact estimate. Make it a varying parameter of an "
                "uncertainty."
            )
        if specification.bounds and self.disturbance is not None:
            raise InputError(
                "Give the governor's disturbance or the design's uncertainty, not both. A "
                "disturbance can be a varying parameter of the uncertainty."
            )
