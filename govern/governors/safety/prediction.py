"""The test by prediction: of the limits over the horizon, of a terminal set, or of both."""

from dataclasses import dataclass, field
from functools import partial

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...engine.prediction_model import Ending
from ...engine.strides import RIPPLE_GAINS
from ...loop.closed_loop import ClosedLoop
from ...loop.equations import least
from ...loop.logic import all_of, any_of, negation
from ...loop.signals import Expression
from ..equilibrium import Equilibrium
from ..parts import Part, SafetyTest
from ..runner import Runner
from ..sets.levels import LevelSolver
from ..sets.terminal import TerminalSet
from ..specification import Specification
from ..update_program import UpdateProgram

_ON_LIMIT = 1e-9  # of the steady margin


@dataclass(frozen=True, eq=False, kw_only=True)
class Terminal(Part):
    """A TerminalSet's level: a Function of a Point, an answer from Python, or else the setting."""

    level: ca.Function | None
    solved: bool
    given: TerminalSet = field(compare=False)
    relied_on: bool = field(default=True, compare=False)  # to keep the limits after the horizon

    @classmethod
    def of(cls, given: TerminalSet, loop: ClosedLoop) -> "Terminal":
        level = given.level
        if isinstance(level, LevelSolver):
            answers = {"level": partial(_solve_level, level)}
            return cls(level=None, solved=True, given=given, answers=answers)
        if callable(level):
            traced = loop.trace(level, "The terminal level", 1, ["x", "z", "u"])
            return cls(level=traced, solved=False, given=given)
        settings: dict[str, ArrayLike] = {"level": level}
        return cls(level=None, solved=False, given=given, settings=settings)


def _solve_level(solver: LevelSolver, runner: Runner) -> None:
    runner.machine.set(level=solver(runner.machine["candidate"]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Prediction(SafetyTest):
    robust: bool  # whether it is made with a tube
    terminal: Terminal | None = None
    tight_recheck: bool = True  # so that the prediction's own error raises no alarm
    settles: bool = True  # whether the horizon is meant to outlast the transient

    @classmethod
    def of(
        cls,
        specification: Specification,
        equilibrium: Equilibrium | None = None,
        terminal: Terminal | None = None,
        tight_recheck: bool = True,
        for_ever: bool = False,
    ) -> "Prediction":
        """Of the limits. Any equilibrium gives the clearance, from its steady margins.

        To hold `for_ever` it takes a tube, even with no uncertainty.
        """
        robust = bool(specification.bounds) or for_ever
        clearance = equilibrium.clearance if equilibrium else specification.backoff
        settings = {"clearance": clearance, "leeway": np.maximum(-clearance, 0)}
        if robust and equilibrium:
            settings["room_at_rest"] = equilibrium.floor / 2
            # A sound tube is never quite a point, and a start may lie on a limit.
            settings["leeway"] = np.maximum(-clearance, _ON_LIMIT * equilibrium.floor)
        return cls(
            robust=robust,
            terminal=terminal,
            tight_recheck=tight_recheck,
            settles=bool(equilibrium),
            settings=settings,
        )

    @property
    def trusts(self) -> bool:
        return self.robust

    @property
    def takes_probes(self) -> bool:
        return not self.terminal

    def write(self, m: UpdateProgram) -> Expression:
        v, trial, model, limits = m.v, m.trial, m.prediction, m.v.floor.numel()
        s = m.state(
            "",
            clearance=("what each margin keeps for the prediction's own error", limits),
            leeway=("what rounding may take from a limit that the law rides", limits),
            room_at_rest=(
                "what the tube must leave of each margin at the end",
                limits * self.robust,
            ),
            terminal_value="the terminal set's function where the nominal prediction ended",
        )
        may_stop = negation(trial.thorough)
        completed = any_of(*(v.ending == int(e) for e in (Ending.COMPLETED, Ending.ENTERED)))
        slacks = [ca.if_else(m.waived, ca.inf, v.lowest - s.clearance)]
        floor = ca.if_else(any_of(trial.holding, trial.starting), -s.leeway, s.clearance)

        def predict(nominal: bool) -> None:
            v.span = m.span_of_candidate
            if m.probing:
                m.probing.predict()
            else:
                m.predict(nominal)
            v.predictions += all_of(negation(trial.holding), m.probing.s.spent if m.probing else 1)
            v.failures += v.ending == int(Ending.FAILED)
            with m.when(negation(completed)):
                m.require(0, *m.predicted_violation)

        def require_terminal() -> None:
            s.terminal_value = v.end_value
            m.require(all_of(v.level > 0, v.end_value <= v.level))
            slacks.append(v.level - s.terminal_value)

        with m.when(any_of(trial.passed, trial.thorough)):
            # A prediction that stops in the terminal set leaves the limits to that set. One that
            # must keep them itself goes on to the horizon, or to its safe set.
            stops_early = bool(self.terminal and not limits)
            if model.safe_set:
                stops_early = v.safe_numbers[0] > 0  # which it is, if a set was found
            v.set(
                floor=ca.if_else(m.waived, -ca.inf, floor),
                stop_in_terminal_set=all_of(stops_early, may_stop),
                # If the reference in force fails, a recovery starts from its whole violation.
                stop_on_violation=all_of(may_stop, negation(all_of(limits > 0, trial.holding))),
                start_tight=all_of(trial.holding, self.tight_recheck),
            )
            if model.strides:
                v.ripple_gain = ca.if_else(trial.holding, *RIPPLE_GAINS)
            if self.terminal and self.terminal.solved:
                m.ask("level")
            elif self.terminal and self.terminal.level:
                v.level = self.terminal.level(*m.now._replace(r=v.candidate))
            if self.terminal and self.robust:  # the set is that of the nominal plant
                with m.when(negation(trial.holding)):
                    predict(nominal=True)
                    require_terminal()
            predict(nominal=False)
            if self.terminal and not self.robust:
                require_terminal()
            if model.robust and self.settles:  # or else the next check could fail
                slacks.append(ca.if_else(m.waived, ca.inf, v.end_margins - s.room_at_rest))
                settled = any_of(trial.holding, least(slacks[-1]) >= 0)
                m.require(settled, m.held.first(slacks[-1] < 0))
        return ca.if_else(v.ending <= int(Ending.VIOLATED), ca.vertcat(*slacks), -ca.inf)
