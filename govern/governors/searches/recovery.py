"""Look for any safe reference, when the one in force or the first guess is not. In plain Python:

    base, spread = that reference, and a short step in each of its entries
    while tries are left, and none has passed:
        for each entry: try base + spread in that entry           # the Jacobian of the slacks
        try the nearest reference at which that says that no slack is below 0
        correct the Jacobian by what was found, and make it the base          # Broyden's method
        if the Jacobian points nowhere: widen the spread, and reverse it

Each try is judged by the governor's own tests, so the search may go backward or sideways. It is
local: one that fails does not show that no reference is safe.
"""

from dataclasses import dataclass

import casadi as ca

from ...engine.flow import State
from ...engine.work import PAUSES
from ...loop.logic import all_of, any_of, negation
from ...loop.signals import Expression
from ..parts import Part, StartSearch
from ..rest import resting_step
from ..update_program import UpdateProgram

_BEYOND = 0.1  # of each violation: how far past it the next try aims
_PROJECTIONS, _NEWTON_STEPS = 16, 4
_HUGE = 1e15  # a slack beyond this tells nothing of its slope
_BUDGET = "recovery_tries_left"


def most_tries(m: UpdateProgram) -> int:
    return int(12 * (m.v.r.numel() + 1))


@dataclass(frozen=True, eq=False, kw_only=True)
class Recovery(Part):
    rest: ca.Function | None  # of a Point: the state at rest, if that is known

    def write(self, m: UpdateProgram, slacks: Expression) -> None:
        """Add "recover". It begins at `r`, whose test has just left these `slacks`."""
        size, count = m.v.r.numel(), slacks.numel()
        s = m.state(
            "recovery",
            tries_left="the budget of tries",
            slacks=("by how much the last try passed each test", count),
            resting=("the reference whose state at rest is nearest to the present one", size),
            base=("the reference from which the next is looked for", size),
            base_slacks=("its slacks", count),
            spread=("the unit of a move, in each entry of the reference", size),
            jacobian=("the change of each slack with each unit", count * size),
            move=("from the base to the next reference, in those units", size),
            stale="whether the Jacobian is to be measured again",
        )
        with m.procedure("find_resting"):
            s.resting = m.v.r
            with m.repeat(_NEWTON_STEPS * bool(self.rest)):
                if self.rest:
                    at = m.now._replace(r=s.resting)
                    s.resting += resting_step(m.at_rest(self.rest, at), at, m.v.scale)
        with m.procedure("note_slacks"):
            s.slacks = ca.fmin(slacks, _HUGE)
        with m.procedure("probe"):
            m.v.candidate, m.trial.passed = s.base + s.spread * s.move, 0
            with m.spending(_BUDGET):
                m.trial.thorough = 1
                with m.when(m.trial.restarting):
                    m.v.r = m.v.candidate
                    m.run("test_start")
                with m.otherwise():
                    m.run("test")
                m.trial.thorough = 0
                m.run("note_slacks")
        with m.procedure("recover"):
            _write_search(m, s)

    def from_reference(self, m: UpdateProgram, lenient: bool) -> None:
        """In an update. If a recheck is more `lenient` than a try, its slacks are no base."""
        each = m.most("test", PAUSES)
        left = ca.if_else(each > 0, ca.floor(m.v.predictions_left / each), ca.inf)
        with m.allowing(_BUDGET, most_tries(m), left):
            if lenient:
                m.set(recovery_base=m.v.r, recovery_move=0)
            m.run("probe" if lenient else "note_slacks")
            with m.when(negation(m.trial.passed)):
                m.run("recover")


@dataclass(frozen=True, eq=False, kw_only=True)
class FromRest(StartSearch):
    """Try the reference that rests nearest to the state, and then recover from there."""

    def write(self, m: UpdateProgram) -> None:
        with m.allowing(_BUDGET, most_tries(m)):
            m.v.r = m["first_guess"]
            m.run("find_resting")
            m.set(recovery_base=m["recovery_resting"], recovery_move=0)
            m.run("probe")
            with m.when(negation(m.trial.passed)):
                m.run("recover")


@dataclass(frozen=True, eq=False, kw_only=True)
class AtTarget(StartSearch):
    def write(self, m: UpdateProgram) -> None:
        m.v.r = m.v.target
        m.run("test_start")


def _known(slacks: Expression) -> Expression:
    return all_of(slacks > -_HUGE)


def _write_search(m: UpdateProgram, s: State) -> None:
    v, size = m.v, m.v.r.numel()
    jacobian = ca.reshape(s.jacobian, -1, size)

    def probe(move: Expression) -> None:
        s.move = move
        m.run("probe")
        m.return_if(any_of(m.trial.passed, s.tries_left <= 0))

    s.set(base=v.r, base_slacks=s.slacks, stale=1)
    m.run("find_resting")
    back = s.resting - s.base
    length = ca.fmax(ca.fabs(back) / 8, 1e-3 * ca.fmax(ca.fabs(s.base), ca.fabs(v.aim)))
    length = ca.fmax(length, ca.if_else(ca.mmax(length) > 0, 1e-2 * ca.mmax(length), 1e-3))
    s.spread = ca.if_else(back > 0, length, -length)
    with m.when(negation(_known(s.base_slacks))):  # a prediction that broke down has no slopes
        s.base = s.resting
        probe(0)
        s.base_slacks = s.slacks

    with m.repeat(2 * most_tries(m)):  # at least every other round makes a try
        with m.when(s.stale), m.repeat(size) as entry:
            unit = ca.vertcat(*(entry == k for k in range(size)))
            probe(unit)
            both = all_of(_known(s.slacks), _known(s.base_slacks))
            change = ca.if_else(both, s.slacks - s.base_slacks, 0)
            s.jacobian = jacobian @ ca.diag(1 - unit) + change @ unit.T
        _write_move(m, s, jacobian)
        with m.when(any_of(s.move)):
            with m.repeat(most_tries(m)):
                probe(s.move)
                m.stop_loop_if(_known(s.slacks))
                s.move /= 4
            surprise = s.slacks - s.base_slacks - jacobian @ s.move
            s.set(
                jacobian=jacobian + surprise @ (s.move / ca.sumsqr(s.move)).T,
                base=v.candidate,
                base_slacks=s.slacks,
                stale=all_of(size > 1, s.tries_left >= 2 * (size + 1)),
            )
        with m.otherwise():
            s.set(spread=-6 * s.spread, stale=1)


def _write_move(m: UpdateProgram, s: State, jacobian: Expression) -> None:
    """Project on the half space that is furthest away. A slack that hardly moves is left alone."""
    wanted = -s.base_slacks - _BEYOND * ca.fmin(s.base_slacks, 0) - jacobian @ s.move
    squares = ca.sum2(jacobian**2)
    distances = ca.if_else(squares > 1e-12 * wanted**2, wanted / ca.sqrt(squares), 0)
    furthest = (distances >= ca.mmax(distances)) * (distances > 0)
    step = jacobian.T @ ca.if_else(furthest, wanted / squares, 0) / ca.fmax(ca.sum1(furthest), 1)
    m.declare(recovery_moved="whether the last projection moved")
    s.move = 0
    with m.repeat(_PROJECTIONS):
        m.set(recovery_move=s.move + step, recovery_moved=any_of(furthest))
        m.stop_loop_if(negation(m["recovery_moved"]))
