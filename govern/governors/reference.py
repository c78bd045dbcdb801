"""The scalar reference governor, which enforces constraints by prediction."""

from dataclasses import dataclass

from ..engine.integrators import Solver
from ..errors import InputError
from ..loop.closed_loop import ClosedLoop
from .admissible_target import AdmissiblePilot
from .base import Situation
from .equilibrium import Equilibrium, SteadyMargin
from .line_search.scalar import ScalarGovernor, SearchPilot, TerminalSet
from .routine import Routine, update_period


@dataclass(frozen=True, kw_only=True, eq=False)
class ReferenceGovernor(ScalarGovernor):
    """Takes a step only if the prediction keeps every constraint, and so does the loop at rest.

    At rest each margin must be at least `steady_margin`, in its constraint's own unit: one number,
    or one for each constraint by name. The horizon must outlast the transient, which `govern
    verify` tests; or give a `terminal` set for the prediction to end in, which adds the convergence
    governor's condition. With no `start`, one is searched for. The other choices are those of
    ScalarGovernor.
    """

    steady_margin: SteadyMargin = 1e-3
    terminal: TerminalSet | None = None

    def pilot(self, loop: ClosedLoop, solver: Solver) -> AdmissiblePilot:
        if self.terminal is None and self.horizon < update_period(loop, self.period):
            raise InputError(
                "The horizon is shorter than the period, so part of the flight is never predicted. "
                "Make it outlast the loop's transient."
            )
        equilibrium = Equilibrium(loop, self.steady_margin)
        floors = {"steady_margin": equilibrium.floor, "clearance": equilibrium.clearance}
        routine = self._search(loop, solver, self.terminal, equilibrium.margins, **floors)
        inner = SearchPilot(loop, routine, self.terminal, self.method)
        return AdmissiblePilot(inner, equilibrium, self.start is not None)

    def routine(self, loop: ClosedLoop, solver: Solver, start: Situation) -> Routine:
        self._require_fixed_effort(self.terminal)
        return self.pilot(loop, solver).exported(start)
