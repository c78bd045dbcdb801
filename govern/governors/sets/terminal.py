"""The terminal set that a user gives."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from ...loop.closed_loop import ClosedLoop
from ...loop.parts import Formula, require_positive
from .levels import LevelSolver


@dataclass(frozen=True)
class TerminalSet:
    """The states near an equilibrium from which the loop is known to stay safe and to converge.

    It is the sublevel set `lyapunov <= level`. The loop must never leave it while the reference is
    constant, and must keep its constraints inside it. `govern verify` checks both.

    Args:
        lyapunov: A formula of the state and the reference that gives one number.
        level: A number above 0, a formula of the reference, or a `LevelSolver`.

    Raises:
        ModelError: The level is a number that is not above 0.
    """

    lyapunov: Formula
    level: float | Formula | LevelSolver

    def __post_init__(self) -> None:
        if not callable(self.level):
            require_positive(self.level, "The terminal level")

    def level_at(self, loop: ClosedLoop, reference: ArrayLike) -> float:
        """The set's level at one reference.

        Args:
            loop: The loop whose parameters the level may read.
            reference: The reference, shape (references,).

        Returns:
            The level, in the unit of the Lyapunov function.
        """
        if isinstance(self.level, LevelSolver):
            return self.level(reference)
        if callable(self.level):
            return float(loop.evaluate(self.level, r=reference, target=reference)[0])
        return self.level
