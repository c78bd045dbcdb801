"""What the supervisor does when no reference keeps the soft limits. In plain Python:

    waive the soft limits; if the reference in force still fails, recover one that passes
    for a bounded number of tries, each way along each entry of the reference:
        take the move if the soft limits then break less, or rest nearer to being kept
        double the move after a success, and halve it when no direction has one
    bisect for the longest step toward the aim that leaves the broken ones more room at rest

Each try must pass the governor's tests of the hard limits, and no soft limit may get worse. The
search is local, and is made again at each update.
"""

from dataclasses import dataclass

import casadi as ca

from ...engine.flow import State
from ...engine.work import PAUSES
from ...loop.logic import all_of, any_of, negation
from ...loop.signals import Expression
from ..parts import Goal, Part
from ..update_program import UpdateProgram
from .recovery import Recovery, most_tries

_MOVES, _BISECTIONS = 16, 8  # the first for each entry of the reference, and half as many more
_WORTH_IT = 0.01  # of a violation, that a move of a whole size must win
_UNSEEN = 1e-3  # of a violation, which is about how well a prediction finds it


@dataclass(frozen=True, eq=False, kw_only=True)
class Easing(Part):
    """Its settings are `easing_sizes` and `easing_floor`."""

    margins: ca.Function | None  # at rest, if that is known; or else those at the horizon serve
    reads_target: bool

    def write(self, m: UpdateProgram, goal: Goal, recovery: Recovery | None) -> None:
        """Add "ease", which starts from `r`. If it leaves `trial.passed`, `r` is its choice."""
        v, size, limits = m.v, m.v.r.numel(), m.v.floor.numel()
        s = m.state(
            "easing",
            sizes=("the first move in each entry of the reference", size),
            floor=("the margins that a rest should have", limits),
            worst=("by how much each soft limit breaks under the last try", limits),
            resting=("and its margin at rest", limits),
            best=("the best reference so far", size),
            best_worst=("its `worst`", limits),
            best_resting=("and its `resting`", limits),
            first=("the reference from which the steps toward the aim are taken", size),
            move="the length of the next, in sizes",
            direction="its number",
            misses="how many directions in a row have failed",
            low="the fraction of the way to the aim that passed",
            high="and the least that did not",
        )
        with m.procedure("note_violations"):
            self._note(m, s)
        with m.procedure("weigh"):  # the candidate
            m.trial.thorough = 1
            with m.when(m.trial.restarting):
                v.r = v.candidate
                m.run("test_start")
            with m.otherwise():
                m.run("test")
            m.trial.thorough = 0
            m.run("note_violations")

        tries = _MOVES * size + _MOVES // 2
        budget = m.most("test", PAUSES) * (1 + most_tries(m) * bool(recovery) + tries + _BISECTIONS)
        with m.procedure("ease"), m.allowing("predictions_left", budget):
            v.set(waiving=1, candidate=v.r)
            planned = m.plan.left if m.prediction.plan else 0  # then `r` has not passed by itself
            s.best, m.trial.holding = v.r, negation(any_of(m.trial.starting, planned))
            m.run("weigh")
            m.trial.holding = 0
            with m.when(negation(m.trial.passed)):
                if recovery:
                    recovery.from_reference(m, lenient=True)
                    m.run("note_violations")
            with m.when(m.trial.passed):
                s.set(best=v.candidate, best_worst=s.worst, best_resting=s.resting)
                _write_moves(m, s, goal, tries)
                _write_steps(m, s, goal)
                m.trial.passed = 1
            v.set(r=s.best, waiving=0)

    def _note(self, m: UpdateProgram, s: State) -> None:
        v, model = m.v, m.prediction
        if self.margins:
            resting = m.steady_margins(self.margins, self.reads_target)
        elif model.has_tube:
            resting = v.end_margins
        else:
            end = m.now._replace(t=v.end_t, x=v.end_x, z=v.end_z, r=v.candidate)
            resting = model.margins(*m.equations.sample(end))
        soft = ca.DM(model.soft)
        s.set(
            worst=ca.if_else(soft, ca.fmax(m["clearance"] - v.lowest, 0), 0),
            resting=ca.if_else(soft, resting, ca.inf),
        )


def _shortfall(s: State, resting: Expression) -> Expression:
    return ca.fmax(s.floor - resting, 0)


def _is_no_worse(m: UpdateProgram, s: State) -> Expression:
    at_rest = _shortfall(s, s.resting) <= _shortfall(s, s.best_resting)
    return all_of(m.trial.passed, s.worst <= (1 + _UNSEEN) * s.best_worst, at_rest)


def _keep_if(m: UpdateProgram, s: State, better: Expression) -> None:
    s.set(
        best=ca.if_else(better, m.v.candidate, s.best),
        best_worst=ca.if_else(better, ca.fmin(s.worst, s.best_worst), s.best_worst),
        best_resting=ca.if_else(better, s.resting, s.best_resting),
    )


def _write_moves(m: UpdateProgram, s: State, goal: Goal, tries: int) -> None:
    count = 2 * m.v.r.numel()
    way = ca.vertcat(*((s.direction == k) - (s.direction == k + 1) for k in range(0, count, 2)))
    share = 1 - _WORTH_IT * ca.fmin(s.move, 1)
    gains = any_of(
        s.worst < share * s.best_worst,
        _shortfall(s, s.resting) < share * _shortfall(s, s.best_resting),
    )
    s.set(move=1, direction=0, misses=0)
    with m.repeat(tries):
        m.stop_loop_if(negation(any_of(s.best_worst > 0)))
        m.v.candidate = goal.allowed(m, s.best + s.move * s.sizes * way)
        m.run("weigh")
        m.trial.passed = all_of(_is_no_worse(m, s), gains)
        better, exhausted = m.trial.passed, s.misses + 1 >= count
        _keep_if(m, s, better)
        # Once a move has been halved, the best is near, and a longer one would be wasted.
        longer = ca.if_else(s.move >= 1, 2 * s.move, s.move / 2)
        s.set(
            move=ca.if_else(better, longer, ca.if_else(exhausted, s.move / 2, s.move)),
            misses=ca.if_else(any_of(better, exhausted), 0, s.misses + 1),
            direction=ca.if_else(
                any_of(better, exhausted), s.direction, ca.fmod(s.direction + 1, count)
            ),
        )


def _write_steps(m: UpdateProgram, s: State, goal: Goal) -> None:
    """Another step would only keep a limit broken for longer, as it would a limit on the speed."""
    roomier = any_of(
        *(
            all_of(worst > 0, now > before + _UNSEEN * floor)
            for worst, now, before, floor in zip(
                *(
                    ca.vertsplit(each)
                    for each in (s.best_worst, s.resting, s.best_resting, s.floor)
                ),
                strict=True,
            )
        )
    )
    s.set(first=s.best, low=0, high=1)
    with m.repeat(_BISECTIONS) as done:
        m.stop_loop_if(any_of(s.low == 1, all_of(s.first == m.v.aim)))
        kappa = ca.if_else(done == 0, 1, (s.low + s.high) / 2)
        m.v.candidate = goal.allowed(m, s.first + kappa * (m.v.aim - s.first))
        m.run("weigh")
        m.trial.passed = all_of(_is_no_worse(m, s), roomier)
        _keep_if(m, s, m.trial.passed)
        s.set(
            low=ca.if_else(m.trial.passed, kappa, s.low),
            high=ca.if_else(m.trial.passed, s.high, kappa),
        )
