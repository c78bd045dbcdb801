"""The convergence governor of Semeraro, Kolmanovsky and Garone."""

from dataclasses import dataclass

from ..engine.integrators import Solver
from ..errors import InputError
from ..loop.closed_loop import ClosedLoop
from .base import Pilot, Situation
from .line_search.scalar import ScalarGovernor, SearchPilot, TerminalSet
from .routine import Routine


@dataclass(frozen=True, kw_only=True, eq=False)
class ConvergenceGovernor(ScalarGovernor):
    """Takes a step only if the prediction enters the terminal set of the new reference.

    That rules out deadlocks and limit cycles. It does not look at the constraints, which are the
    law's to keep; a ReferenceGovernor with a terminal set checks both. `start` must be a reference
    whose terminal set holds the start. The other choices are those of ScalarGovernor.
    """

    terminal: TerminalSet

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.start is None:
            raise InputError("A convergence governor needs a start: the reference at rest there.")

    def pilot(self, loop: ClosedLoop, solver: Solver) -> Pilot:
        routine = self._search(loop, solver, self.terminal)
        return SearchPilot(loop, routine, self.terminal, self.method)

    def routine(self, loop: ClosedLoop, solver: Solver, start: Situation) -> Routine:
        self._require_fixed_effort(self.terminal)
        return self._search(loop, solver, self.terminal)
