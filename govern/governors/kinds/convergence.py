"""The convergence governor of Semeraro, Kolmanovsky and Garone."""

from dataclasses import dataclass, replace

import casadi as ca

from ...errors import InputError
from ...loop.parts import require_positive
from ..assembly import assemble
from ..recipe import equilibrium_for, known_equilibrium
from ..routine import Routine
from ..sets.terminal import TerminalSet
from ..specification import Specification
from .scalar import ScalarGovernor, holds_as_given


@dataclass(frozen=True, kw_only=True, eq=False)
class ConvergenceGovernor(ScalarGovernor):
    """A governor that takes a step only if the loop is predicted to converge to the new reference.

    The prediction must enter that reference's terminal set, which rules out deadlocks and limit
    cycles. This governor does not look at the constraints: the law must keep them itself, as one
    with barriers does. A `ReferenceGovernor` with a terminal set checks both. Under an
    `Uncertainty` this governor does too, since the law's own promise is for the nominal plant.

    Args:
        horizon: The time within which the prediction must enter the terminal set, in s.
        period: The time between updates, in s, as for a `ReferenceGovernor`.
        start: The first reference, shape (references,), or a formula of the state for it. It is
            required, and its terminal set must contain the starting state.
        method: How to search for the step, as for a `ReferenceGovernor`.
        bisections: How many times to halve the step. The least step is 2^-bisections of the way.
        scan_points: How many evenly spaced steps the method "scan" tries.
        delta: A step that stops short of the target is dropped if its `distance` is below this.
        distance: A formula of `s.r` and `s.target` that measures a step; by default the 2-norm.
        terminal: The set that the prediction must enter.

    Raises:
        InputError: There is no `start`, the method is unknown, or a number is out of range.
    """

    horizon: float
    terminal: TerminalSet

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self.horizon, "The governor's horizon")
        if self.start is None:
            raise InputError("A convergence governor needs a start: the reference at rest there.")

    def _routine(self, specification: Specification) -> Routine:
        equilibrium = known_equilibrium(specification)
        if not holds_as_given(self.terminal, specification):
            equilibrium = equilibrium or equilibrium_for(specification)  # which says why not
            return assemble(self._keeping_limits(specification, self.terminal, equilibrium))
        recipe = self._to_terminal_set(specification, self.terminal)
        follows_state = isinstance(recipe.start, ca.Function)  # so it serves after a reset too
        searches = () if follows_state else None
        return assemble(
            replace(
                recipe, equilibrium=equilibrium, start_searches=searches, must_start_safely=False
            )
        )

    def _require_bounded_work(self) -> None:
        self._require_fixed_effort(self.terminal)
