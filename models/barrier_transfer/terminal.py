"""The terminal set that a scenario asks for."""

from govern import ClosedLoop, LevelSolver, TerminalSet

from . import law
from .level import FLOWN, inclination_margins, largest_level
from .scenario import Scenario


def terminal_set(scenario: Scenario, loop: ClosedLoop) -> TerminalSet:
    """Q, with the level that is flown at each reference."""
    options = scenario.governor
    if options.terminal_level:
        return TerminalSet(law.nominal_lyapunov, options.terminal_level)
    if options.level_method == "reduced":
        return TerminalSet(law.nominal_lyapunov, lambda s: FLOWN * largest_level(s))
    solver = LevelSolver(
        loop,
        law.nominal_lyapunov,
        lambda s: [law.barrier_arguments(s), inclination_margins(s.r[2], s.i)],
        lambda s: [s.r, 0],
        method=options.level_method,
        fraction=FLOWN,
    )
    return TerminalSet(law.nominal_lyapunov, solver)
