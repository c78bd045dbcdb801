"""The class that every governor extends."""

from collections.abc import Iterable
from typing import Any

from ..engine.integrators import Solver
from ..errors import InputError, ModelError
from ..loop.closed_loop import ClosedLoop
from ..loop.mistakes import explained
from .base import Pilot, Situation
from .governor_program import BudgetedPilot, GovernorProgram, routine_of
from .routine import Routine


class Governor:
    """Moves a loop's reference toward the target no faster than is safe.

    To write your own, subclass this and:

    1. Write `program`. The governor can then be simulated and exported. If it needs Python at each
       update, write `pilot` instead; it can then be simulated, but not exported.
    2. Write `claims`, for what `govern verify` should check about it.
    """

    def program(self, loop: ClosedLoop, solver: Solver) -> GovernorProgram:
        """The governor's update for this loop, as a GovernorProgram with a block "update"."""
        raise ModelError(f"{type(self).__name__} needs a method `program`, or else a `pilot`.")

    def claims(self, design: Any, trajectory: Any) -> Iterable[Any]:
        """Claims from `govern.verify` on what this governor assumes, given a Design and its run."""
        return ()

    def pilot(self, loop: ClosedLoop, solver: Solver) -> Pilot:
        """Bind to a loop, for a simulation."""
        return BudgetedPilot(loop, self._written(loop, solver))

    def routine(self, loop: ClosedLoop, solver: Solver, start: Situation) -> Routine:
        """The form to export, or an InputError that names what to change."""
        if type(self).program is Governor.program:
            raise InputError(
                f"{type(self).__name__} has no form with bounded work, so it cannot be exported. "
                "Give it a method `program`, or use a ReferenceGovernor."
            )
        return self._written(loop, solver)

    def _written(self, loop: ClosedLoop, solver: Solver) -> Routine:
        with explained(f"{type(self).__name__}.program"):
            program = self.program(loop, solver)
            if not isinstance(program, GovernorProgram):
                raise ModelError("it must return a govern.GovernorProgram.")
            return routine_of(program)
