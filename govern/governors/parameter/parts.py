"""The goal, the updates, the test and the search for a start of a parameter governor."""

import math
from dataclasses import dataclass, field
from itertools import cycle
from typing import ClassVar

import casadi as ca

from ...loop.logic import all_of, any_of, first_of, negation
from ...loop.signals import Expression
from ...loop.tracing import Point
from ..base import Outcome
from ..held import NO_LIMIT
from ..parts import Goal, OwnUpdate, SafetyTest, StartSearch
from ..update_program import UpdateProgram
from .problem import Axis
from .rotation import WATCHED, RotationModel, axes_of, write_turn


def _on_grid(axes: list[Axis], vector: Expression) -> Expression:
    return all_of(*(axis.holds(v) for axis, v in zip(cycle(axes), ca.vertsplit(vector))))


@dataclass(frozen=True, eq=False, kw_only=True)
class NearestOnGrid(Goal):
    axes: list[Axis] = field(compare=False)
    margins: ca.Function | None  # at rest, of a Point, if they are known

    def is_reachable(self, at: Point) -> Expression:
        return _on_grid(self.axes, at.r)

    def allowed(self, m: UpdateProgram, reference: Expression) -> Expression:
        entries = zip(cycle(axes_of(m)), ca.vertsplit(reference))
        return ca.vertcat(*(axis.nearest(value) for axis, value in entries))

    def limit(self, m: UpdateProgram) -> Expression:
        return m.held.first(self._at_rest(m) < 0) if self.margins else NO_LIMIT

    def _at_rest(self, m: UpdateProgram) -> Expression:
        assert self.margins
        return m.at_rest(self.margins, m.now._replace(r=m.v.target))

    def write(self, m: UpdateProgram) -> None:
        m.v.target = self.allowed(m, m.v.target)
        m.v.blocked = any_of(m.v.target != m.v.asked)
        if self.margins:  # the cost then stops the reference short of the target
            m.v.blocked = any_of(m.v.blocked, self._at_rest(m) < 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class FeasibleOnGrid(SafetyTest):
    """Every member and every pair keeps its limits, with the candidate held over the horizon."""

    model: RotationModel

    def write(self, m: UpdateProgram) -> Expression:
        write_turn(m, self.model)
        v, trial, axes = m.v, m.trial, axes_of(m)
        known_target = any_of(trial.restarting, _on_grid(axes, v.target))
        trial.passed = all_of(trial.passed, _on_grid(axes, v.candidate), known_target)
        m.set(free=0, seeking=0)
        with m.repeat(max(math.ceil((len(self.model.own) - 1) / WATCHED), 1)) as number:
            # The test by prediction, which then comes next, can waive a soft limit.
            m.stop_loop_if(any_of(negation(trial.passed), v.waiving))
            m.set(turn=number * WATCHED)
            m.run("turn")
            trial.passed = m["found"]
        return ca.SX(0, 1)


def _is_under_way(m: UpdateProgram) -> Expression:
    """At the very first step nobody moves. In single precision the time may always be 0."""
    step = ca.floor(m.v.t / m.equations.period(*m.now) + 1e-6)
    return any_of(step >= 1, m["updated"])


def _take_candidate_if(m: UpdateProgram, feasible: Expression) -> None:
    v = m.v
    v.outcome = first_of(
        (negation(feasible), Outcome.UNSAFE),
        (all_of(v.candidate == v.aim), Outcome.REACHED),
        (any_of(v.candidate != v.r), Outcome.MOVED),
        otherwise=Outcome.HELD,
    )
    m.set(r=ca.if_else(feasible, v.candidate, v.r), updated=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Rotation(OwnUpdate):
    members: int

    goes_on_when_unsafe: ClassVar[bool] = True  # the next member may be the one that must move

    def write(self, m: UpdateProgram) -> None:
        self._declare(m)
        self._rotate(m)

    def _declare(self, m: UpdateProgram) -> None:
        m.declare(due="the member that moves next", updated="whether there has been an update")

    def _rotate(self, m: UpdateProgram) -> None:
        # Turns are counted, not read from the time, so that none is lost if updates are skipped.
        m.set(free=_is_under_way(m), seeking=0, turn=m["due"], candidate=m.v.r)
        m.set(due=ca.fmod(m["due"] + m["free"], self.members))
        m.pause()
        m.run("turn")
        _take_candidate_if(m, m["found"])


@dataclass(frozen=True, eq=False, kw_only=True)
class Optimum(Rotation):
    """Python answers the question "optimum" in `candidate`, which is then tested."""

    def write(self, m: UpdateProgram) -> None:
        self._declare(m)
        m.declare(proposed="whether Python found one", quality="its gap, or if its NLP converged")
        m.set(candidate=m.v.r, proposed=1, quality=math.nan, trial_passed=0)
        m.declare(moving="whether any member may move in this update")
        m.set(moving=_is_under_way(m))
        with m.when(m["moving"]):
            m.ask("optimum")
        with m.when(m["proposed"]):
            m.run("test")
        # The optimum of the nominal plant may never pass with a tube, where a single step does.
        with m.when(all_of(m.prediction.has_tube, negation(m.trial.passed))):
            self._rotate(m)
        with m.otherwise():
            _take_candidate_if(m, m.trial.passed)
            with m.when(m["moving"]):
                self._look_for_limit(m)

    def _look_for_limit(self, m: UpdateProgram) -> None:
        """One that refuses some member a cheaper neighbour of the optimum."""
        m.declare(recorded=("the cost and the count of predictions, meanwhile", 2))
        m.set(recorded=ca.vertcat(m["cost"], m.v.predictions))
        with m.repeat(self.members) as turn:
            m.stop_loop_if(any_of(m.held.s.by >= 0, all_of(m.v.r == m.v.aim)))
            m.set(free=1, turn=turn, candidate=m.v.r)
            m.run("turn")
        m.set(cost=m["recorded"][0], predictions=m["recorded"][1])


@dataclass(frozen=True, eq=False, kw_only=True)
class Seeking(StartSearch):
    """The members move in turn, until none wants to. Its setting is `seeking_turns`.

    In the first stage each seeks the least Omega, which is about where it is now. In the second it
    seeks the fewest broken limits. The search is local, so its result is tested.
    """

    members: int

    def write(self, m: UpdateProgram) -> None:
        v = m.v
        s = m.state(
            "seeking",
            turns="the most in all",
            left="the budget of those",
            still="how many in a row have moved nobody",
        )
        with m.allowing("seeking_left", s.turns), m.repeat(2) as stage:
            s.still = 0
            with m.repeat(s.turns) as turn:
                m.stop_loop_if(any_of(s.still >= self.members, s.left < 1))
                with m.spending("seeking_left"):
                    m.set(
                        free=1, seeking=stage + 1, turn=ca.fmod(turn, self.members), candidate=v.r
                    )
                    m.pause()
                    m.run("turn")
                    s.still = ca.if_else(all_of(v.candidate == v.r), s.still + 1, 0)
                    v.r = v.candidate
            m.run("test_start")
            m.stop_loop_if(m.trial.passed)
