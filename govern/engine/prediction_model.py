"""What a prediction is compiled from, the bounds on its work, and how it may end."""

from dataclasses import dataclass, replace
from enum import IntEnum

import casadi as ca

from ..errors import ModelError
from ..loop.assembly import constant
from ..loop.closed_loop import ClosedLoop
from ..loop.equations import Equations
from ..loop.parts import Formula
from ..loop.signals import Expression
from .integrators import MOST_SUBSTEPS, Method, Solver
from .plans import PlanShape
from .robustness import Robustness
from .sound_tube.model import TubeModel
from .strides import Strides
from .switches import MOST_SWITCHES


class Ending(IntEnum):
    """Why a prediction stopped.

    Attributes:
        RUNNING: It has not stopped yet.
        COMPLETED: It reached the horizon.
        ENTERED: It entered the terminal set.
        VIOLATED: It broke a constraint.
        LEFT_DOMAIN: It left the region in which the model holds.
        FAILED: It met a NaN, ran out of steps, or could not show that a margin holds.
    """

    RUNNING = 0
    COMPLETED = 1  # it reached the horizon
    ENTERED = 2  # it entered the terminal set, and may stop there
    VIOLATED = 3
    LEFT_DOMAIN = 4
    FAILED = 5  # a NaN, no steps left, or a margin that could not be shown to hold


@dataclass(frozen=True, eq=False)
class PredictionModel:
    """What a prediction is compiled from. Both Functions take a Point."""

    equations: Equations
    method: Method
    substeps: int
    margins: ca.Function  # each entry must stay at or above the variable `floor`
    tolerances: tuple[float, ...]  # those of the constraints, which the margins include
    lyapunov: ca.Function  # the terminal set is where this is at most the variable `level`
    measures: bool  # whether, unless `stop_on_violation` is set, it finds each margin's least value
    entries: tuple[int, ...] = ()  # for each of the loop's constraints, how many enforced margins
    soft: tuple[bool, ...] = ()  # for each margin, if any is
    robust: Robustness | None = None  # for a tube of first order
    sound: TubeModel | None = None  # for a sound tube, which is not a part of this prediction
    plan: PlanShape | None = None  # if a candidate may have a prefix
    strides: Strides | None = None
    safe_set: ca.Function | None = None  # of a Point, `safe_numbers` and `floor`: 0 inside, else 1

    @classmethod
    def of(
        cls,
        loop: ClosedLoop,
        solver: Solver,
        constrained: bool = False,
        lyapunov: Formula | None = None,
        measures: bool = False,
    ) -> "PredictionModel":
        if loop.law.trigger:
            raise ModelError("A law with a trigger cannot be predicted. Sample it instead.")
        if callable(loop.law.hold):
            raise ModelError("Only a law whose hold is constant can be predicted and governed.")
        soft = tuple(c.soft for c in loop.enforced_entries if constrained)
        return cls(
            loop.equations,
            solver.method,
            min(solver.substeps, MOST_SUBSTEPS + 1),
            loop.enforced if constrained else constant(loop.scope, ()),
            tuple(float(c.tolerance) for c in loop.enforced_entries if constrained),
            loop.trace(lyapunov, "The terminal set's function", 1, ["u"])
            if lyapunov
            else constant(loop.scope, (0.0,)),
            measures or any(soft),
            loop._enforced_counts,
            soft * any(soft),
        )

    @property
    def has_tube(self) -> bool:
        return bool(self.robust or self.sound)

    @property
    def stiff(self) -> bool:
        """Whether the plant is too fast for explicit steps in a hold."""
        return self.substeps > MOST_SUBSTEPS

    def most_steps(self, holds: Expression) -> Expression:
        """The bound on a sampled prediction's steps. Each jump in the rate takes a few dozen."""
        return 2000 + holds * (500 if self.stiff else 16 * self.substeps)

    def most_halvings(self, holds: Expression) -> Expression:
        """The bound on the halvings of each margin in a sampled prediction."""
        return 2000 + holds * (200 if self.measures else 16 * self.substeps)

    def most_blocks(self, holds: int) -> int:
        """The most blocks that a sampled prediction can run."""
        if self.plan:
            each = self.robust.plants * self.robust.legs if self.robust else 1
            return min(replace(self, plan=None).most_blocks(holds) + 2 * each * (holds + 1), 2**30)
        if self.robust:
            legs = holds * self.robust.legs
            each = replace(self, robust=None).most_blocks(legs) + legs * self.robust.blocks_in_leg
            return min(self.robust.plants * (each + 10), 2**30)
        if self.equations.discrete and not self.strides:
            return holds + 10
        quantities = self.margins.numel_out(0) + 1 + MOST_SWITCHES
        # A step has up to seven scans. A halving adds two pieces, and widths regrow in as many.
        blocks = (
            3 * holds + 30 * self.most_steps(holds) + 3 * quantities * self.most_halvings(holds)
        )
        return int(min(blocks, 2**30))
