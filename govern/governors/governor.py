"""The class that every governor extends, and the Program in which a user writes one."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..engine.integrators import Solver
from ..engine.machine import Code
from ..engine.prediction_program import (
    Ending,
    PredictionModel,
    prediction_settings,
    present_point,
)
from ..engine.program import Jump, Program
from ..errors import InputError, ModelError
from ..loop.closed_loop import ClosedLoop
from ..loop.logic import first_of
from ..loop.mistakes import explained
from ..loop.parts import Formula, require_positive
from ..loop.signals import Array, Expression, Signals
from .base import Decision, Outcome, Pilot, Situation
from .routine import Routine, RoutinePilot, start_function, update_period, write_governor_basics


class Governor:
    """Moves a loop's reference toward the target no faster than is safe.

    To write your own, subclass this and:

    1. Write `program`. The governor can then be simulated and exported. If it needs Python at each
       update, write `pilot` instead; it can then be simulated, but not exported.
    2. Write `claims`, for what `govern verify` should check about it.
    """

    def program(self, loop: ClosedLoop, solver: Solver) -> "GovernorProgram":
        """The governor's update for this loop, as a GovernorProgram with a block "update"."""
        raise ModelError(f"{type(self).__name__} needs a method `program`, or else a `pilot`.")

    def claims(self, design: Any, trajectory: Any) -> Iterable[Any]:
        """Claims from `govern.verify` on what this governor assumes, given a Design and its run."""
        return ()

    def pilot(self, loop: ClosedLoop, solver: Solver) -> Pilot:
        """Bind to a loop, for a simulation."""
        return _BudgetedPilot(loop, self._written(loop, solver))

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
            return program._routine()


class GovernorProgram(Program):
    """A Program for a governor of `loop`. Add the block "update", which runs at each update.

    That block finds the variables `t`, `x` (the sensed state), `z` (the law's memory), `r` (the
    reference in force) and `target`. It must lead to STOP with `r` set to the new reference, and
    `outcome` to an Outcome: UNSAFE if no reference is safe, not even the one in force. Variables
    that you declare keep their values from one update to the next.

    Args:
        loop, solver: Those that were given to `Governor.program`.
        horizon: The seconds that each prediction lasts.
        most_predictions: The most predictions in one update.
        most_blocks: The most of your own blocks that run in one update. A simulation stops with an
            error if either bound is passed, since exported code relies on both.
        period: The seconds between updates; by default the law's sample period.
        start: The first reference, as numbers or a formula of the state; by default the target. A
            run starts only if its prediction keeps the constraints.
        record: Your scalar variables to log at each update, in `Trajectory.decisions`.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        solver: Solver,
        *,
        horizon: float,
        most_predictions: int,
        most_blocks: int = 1000,
        period: float | None = None,
        start: Formula | ArrayLike | None = None,
        record: Sequence[str] = (),
    ) -> None:
        super().__init__()
        require_positive(horizon, "The governor's horizon")
        if not all(isinstance(n, int) and 0 <= n <= 10**6 for n in (most_predictions, most_blocks)):
            raise ModelError("most_predictions and most_blocks are whole numbers, 0 to 1,000,000.")
        self._loop, self._solver, self._horizon, self._record = loop, solver, horizon, record
        self._most_predictions, self._most_blocks = most_predictions, most_blocks
        self._period, self._start = update_period(loop, period), start_function(loop, start)
        self._prediction = PredictionModel.of(loop, solver, constrained=True)
        write_governor_basics(self, self._prediction)
        self.block("check", {}, self.predict(self["r"], then="checked"))
        outcome = first_of((self.prediction_passed, Outcome.HELD), otherwise=Outcome.INFEASIBLE)
        self.block("checked", {"outcome": outcome}, self.STOP)

    def predict(self, reference: Expression, then: str, clearance: Expression = 0.0) -> Jump:
        """The jump that predicts the loop under `reference`, and goes on at the block `then`.

        `clearance` is what each margin must keep beyond its limit, for the prediction's own error.
        """
        settings = {"span": self._horizon, "stop_inside": 0, "stop_outside": 1}
        return self.call("predict", then, candidate=reference, floor=clearance, **settings)

    @property
    def prediction_passed(self) -> Expression:
        """Whether the last prediction kept every constraint. Its reference is in `candidate`."""
        return self["ending"] == int(Ending.COMPLETED)

    def evaluate(self, formula: Formula, **given: Expression) -> Expression:
        """A formula of the loop at this update, or at the `t`, `x`, `z` or `r` that are given."""
        eq = self._loop.equations
        at = present_point(self, eq)._replace(**{k: ca.SX(v) for k, v in given.items()})
        return self._loop.trace(formula, "The formula")(*(at if "u" in given else eq.sample(at)))

    def _routine(self) -> Routine:
        loop = self._loop
        if wide := [name for name in self._record if self[name].numel() != 1]:
            raise ModelError(f"Only a scalar variable can be recorded, and {wide[0]} is not one.")
        holds = math.ceil(self._horizon / (loop.sample_period or self._horizon))
        return Routine(
            Code(self),
            self._period,
            prediction_settings(loop, self._solver)
            | {"max_steps": max(self._solver.max_steps, holds + 1)},
            loop.schedule_rows,
            self._start,
            Signals(**dict.fromkeys(self._record, "")),
            self._most_predictions,
            self._most_blocks,
            self._prediction,
            self._horizon,
        )


class _BudgetedPilot(RoutinePilot):
    """Holds a user's Program to its bounds on work, and to the rules of an update."""

    def finish(self) -> None:
        routine, machine = self.routine, self.machine
        for _ in range(max(routine.most_predictions, 1) + 1):
            paused = machine.resume(budget=routine.slice_blocks(self.loop.sample_period))
            if machine.stopped:
                return
            if not paused:
                raise ModelError(
                    "The governor's update did not reach STOP within its bound on work. End its "
                    "loop sooner, or raise most_blocks."
                )
        raise ModelError(
            f"The governor's update made more than {routine.most_predictions} predictions. End its "
            "loop sooner, or raise most_predictions."
        )

    def step(self, now: Situation, memory: Array) -> Decision:
        decision = super().step(now, memory)
        if decision.outcome == Outcome.UNSAFE:  # as in exported code, the reference then stays
            return replace(decision, reference=now.r, memory=memory)
        if not np.all(np.isfinite(decision.reference)):
            raise ModelError(f"The governor's update at {now.t:g} s gave a reference of NaN.")
        return decision
