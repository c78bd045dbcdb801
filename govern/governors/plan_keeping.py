"""How the supervisor keeps a plan. In plain Python, an update that has one is:

    let the governor's part propose plans, until one passes every test            # planning/
    if one did:                        apply it
    elif the plan in force is over:    step along the line to the aim, as any governor does
    elif it still passes:              let it go on
    else:                              look nearby for any safe constant reference
    if nothing has passed:             look for any safe plan, or say UNSAFE

The law carries a plan out by itself, by the clock. So one that has passed stays safe
though later updates are late, or are never made. What an update leaves in the `prefix` becomes the
plan in force: if that has no ticks left, the reference is constant.
"""

from collections.abc import Callable

import casadi as ca

from ..engine.work import PAUSES
from ..loop.equations import finite
from ..loop.logic import all_of, any_of, negation
from ..loop.signals import Expression
from .parts import PlanSearch
from .update_program import UpdateProgram

_ON_TIME = 1e-6  # of a tick


class PlanKeeper:
    def __init__(self, m: UpdateProgram, search: PlanSearch) -> None:
        self.m, self._search = m, search
        m.declare(
            feed=("the requested command, or the target at each period from now", search.feed),
            fed="whether the caller has given that",
            feed_bound=("the largest that each entry may be", search.feed and search.feed_width),
            feed_refused="whether it was not a number, or larger",
            plan_ahead=(
                "for the record: the reference in each period from now",
                m.plan.rows.numel(),
            ),
            planned="whether a new plan has passed",
            plan_goes_on="whether the plan in force has",
            plan_reference=("the reference in force once the delay is over", m.v.r.numel()),
        )

    def begin(self) -> None:
        """As an entry does."""
        m, usable = self.m, ca.SX(1)
        if size := self._search.feed:
            bounds = ca.repmat(m["feed_bound"], size // self._search.feed_width)
            usable = all_of(finite(m["feed"]), ca.fabs(m["feed"]) <= bounds)
        given = all_of(m["fed"], negation(m.trial.starting))  # only an update is given any
        m.set(fed=all_of(given, usable), feed_refused=all_of(given, negation(usable)))
        m.set(prefix_left=0, planned=0, plan_goes_on=0, plan_reference=m.v.r)
        if not m.equations.sampled:  # an update between two ticks would shift those that are left
            on_time = ca.fabs(ca.remainder(m.v.elapsed, m["tick"])) < _ON_TIME * m["tick"]
            m.snapshot.known = all_of(m.snapshot.known, any_of(on_time, m.plan.left == 0))

    def follow(self, left: Expression) -> None:
        """Make the plan in force the candidate, with so many of its ticks left."""
        m = self.m
        m.prefix.take(m, m.plan)
        m.set(prefix_left=left, candidate=ca.if_else(m.plan.left > 0, m.plan.tail, m.v.r))

    def let_go_on(self) -> None:
        self.follow(self.m.ticks_left)
        self._take_first_reference()
        self.m.set(plan_goes_on=1)

    def _take_first_reference(self) -> None:
        m = self.m
        with m.when(m.prefix.left > 0):
            m.load(r=m.prefix.row(m.prefix.shape.piece(m.prefix.left)))
        with m.otherwise():
            m.v.r = m.v.candidate

    def write(self) -> None:
        m, trial = self.m, self.m.trial
        with m.procedure("try_plan"):
            trial.thorough = m.prediction.has_tube  # so that the planner learns its whole width
            m.run("test")
            trial.thorough = 0
            m.set(planned=trial.passed, prefix_left=ca.if_else(trial.passed, m.prefix.left, 0))
        with m.procedure("propose_plans"):
            self._search.write(m)

    def choose(self, along_line: Callable[[], None], recover: Callable[[], None]) -> None:
        """It leaves `trial.passed`, and the first reference in `r`."""
        m, trial = self.m, self.m.trial
        m.run("propose_plans")
        with m.when(negation(m["planned"])):
            with m.when(m.plan.left == 0):
                along_line()
            with m.otherwise():
                self.follow(m.ticks_left)
                trial.holding = 1
                m.run("test")
                trial.holding = 0
                with m.when(trial.passed):
                    self.let_go_on()
                with m.otherwise():
                    m.set(prefix_left=0)
                    self._void()
                    recover()
            self.rescue()
        with m.when(m["planned"]):
            self._take_first_reference()
            self._void()

    def rescue(self) -> None:
        """If nothing has passed. A loop that was hurried may have no safe constant reference."""
        m = self.m
        with (
            m.when(negation(m.trial.passed)),
            m.allowing("predictions_left", m.most("test", PAUSES)),
        ):
            m.run("rescue_plan")
            m.trial.passed = m["planned"]

    def check(self) -> None:
        """Test what is in force."""
        self.follow(self.m.plan.left)
        self.m.run("test")
        self.m.set(plan_goes_on=1)

    def _void(self) -> None:
        """Whatever vouched for the plan in force says nothing of any other candidate."""
        self.m.snapshot.known = 0
        if self.m.tube:
            self.m.v.certified = 0

    def adopt(self) -> None:
        """As an entry ends."""
        m = self.m
        m.plan.take(m, m.prefix)
        m.set(prefix_left=0, plan_left=ca.if_else(m.v.keep, m.plan.left, 0))
        shape = m.plan.shape
        with m.repeat(shape.pieces + 1) as piece:
            m.load(
                plan_reference=m.plan.row(ca.fmin(shape.piece(m.plan.left) + piece, shape.pieces))
            )
            m.set(plan_reference=ca.if_else(m.plan.left > 0, m["plan_reference"], m.v.r))
            m.store("plan_ahead", piece, "plan_reference")
