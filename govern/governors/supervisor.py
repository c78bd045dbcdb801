"""The supervisor: what an update applies, and what it reports. Every governor has this one.

Read `_update` first. It is written in the statements of a Flow, which become C: `with m.when(...)`
is an `if`, and `m.run("name")` calls a procedure. In plain Python it is:

    under uncertainty, see whether the state is in the certificate's tube       # safety/
    predict the loop over the delay, under the reference in force; if that cannot be done, UNSAFE
    goal = the target; or the nearest admissible reference, and then BLOCKED     # goals/
    aim = the next waypoint, or else the goal
    for each step along the line to the aim that the search proposes:            # searches/
        if every safety test passes it: remember it                              # safety/
    if a step that is worth taking passed:     apply the best
    elif the reference in force still passes:  keep it
    elif any step passed:                      apply the best
    else:                                      look nearby for any safe reference, or say UNSAFE
    if that is UNSAFE:                         let soft limits break, as little as can be

Nothing is applied that the tests did not pass. A governor that keeps a plan tries that before the
line, as plan_keeping.py tells. One with an update of its own takes the place of the search and the
choice. Its word is taken, except under uncertainty.

The variables are declared, each with its meaning, in update_program.py:

    v         t, x, z (the law's memory), p (the parameters) and r (the reference in force). `asked`
              is the target as it was given, and the goal is written over `target`
    snapshot  those as the update found them, before the delay
    trial     the verdict on `v.candidate`, and how strictly to judge it
    line      the line along which the search steps, and the fraction kappa of it

A Python name for an expression is a formula: it reads the variables anew wherever it is used. The
Program pauses before each prediction, so `m.most(name, PAUSES)` is the most predictions in `name`.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import partial

import casadi as ca

from ..engine.code import compiled
from ..engine.prediction_model import Ending, PredictionModel
from ..engine.program import Program
from ..engine.work import PAUSES
from ..loop.equations import finite
from ..loop.logic import all_of, any_of, first_of, negation
from ..loop.signals import Expression
from .base import CStatus, Outcome
from .goals.waypoints import Waypoints
from .held import NO_TIME
from .parts import Goal, OwnUpdate, PlanSearch, SafetyTest, Search, StartSearch
from .plan_keeping import PlanKeeper
from .probing import Probing
from .safety.certificate import Certificate
from .searches.easing import Easing
from .searches.recovery import Recovery
from .update_program import TRIALS, UpdateProgram

_DOUBT = 5  # trials left, beyond one for each entry of the reference, at which to recheck early


class Fault(IntEnum):
    """What a governor's own update did wrong."""

    NONE = 0
    PREDICTIONS = 1  # it made more than it declared
    NOT_FINITE = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class Parts:
    """What an update is compiled from. Each Function takes a Point."""

    prediction: PredictionModel
    goal: Goal
    waypoints: Waypoints | None
    search: Search | OwnUpdate
    plan_search: PlanSearch | None
    tests: tuple[SafetyTest, ...]  # a candidate must pass them all
    recovery: Recovery | None
    easing: Easing | None  # if there are soft limits
    recovers_in_update: bool  # or else only at a start
    first_guess: ca.Function | None  # the reference to start from, if it is not the setting
    start_searches: tuple[StartSearch, ...]
    must_start_safely: bool  # if not, the law keeps the limits, so any reference will do
    distance: ca.Function | None  # from r to target: a step below the setting `delta` is dropped


@compiled
def update_program(parts: Parts) -> Program:
    return Supervisor(UpdateProgram(parts.prediction), parts).write()


class Supervisor:
    """Writes the entries "update", "start" (find a first reference) and "check" (is `r` safe?).

    Each is given `t`, `x`, `z`, `r`, `target`, `p`, `delay` and `elapsed`. It leaves `r`,
    `outcome`, `status` and `keep`. Unless `keep` is set, the caller undoes every change.
    """

    def __init__(self, m: UpdateProgram, parts: Parts) -> None:
        self.m, self.parts, size = m, parts, m.v.r.numel()
        # Whether a test goes easier on a reference that has passed before, which is then noted.
        self.trusts = any(test.trusts for test in parts.tests)
        self.s = m.state(
            "",
            first_guess=("the reference to start from", size),
            start_searched="whether that was not safe",
            last_passed=("the last candidate that passed in this update", size),
            any_passed="whether there is one",
            rechecked="whether this update has tested the reference in force",
            still_safe="whether it passed",
        )
        if m.tube or isinstance(parts.search, Search):
            m.declare(weight=("the matrix by which nearness of references is measured", size**2))
        self.plans = PlanKeeper(m, parts.plan_search) if parts.plan_search else None
        self.certificate = Certificate(m) if m.tube else None
        probes = isinstance(parts.search, Search) and parts.search.probes
        if probes and Probing.suits(m.prediction) and any(t.takes_probes for t in parts.tests):
            m.probing = Probing(m)

    def write(self) -> Program:
        m = self.m
        self._test()
        with m.procedure("goal"):
            self.parts.goal.write(m)
        if easing := self.parts.easing:
            m.declare(
                may_ease="whether a check may let the soft limits break",
                hard_certified="whether a certificate vouches for the hard limits",
            )
            easing.write(m, self.parts.goal, self.parts.recovery)
        self._update()
        self._start()
        self._judge()
        m.note_work()
        return m.finished()

    def _update(self) -> None:
        m, v, search = self.m, self.m.v, self.parts.search
        with m.procedure("decide"):
            if isinstance(search, Search):
                budget = self._write_search(search)
                if self.plans:
                    self.plans.write()
                    budget += m.most("test", PAUSES) * m.most("propose_plans", "try_plan")
                with m.allowing("predictions_left", budget):
                    self._pick_aim()
                    if self.plans:
                        self.plans.choose(self._choose, partial(self._recover, lenient=True))
                    else:
                        self._choose()
                    v.outcome = ca.if_else(m.trial.passed, self._progress(), int(Outcome.UNSAFE))
                    v.attained = v.r  # by which a route tells that a waypoint is passed
            else:
                self._pick_aim()
                self._own_update(search)
            if self.parts.easing:
                self._ease_update()
            at_goal = all_of(v.blocked, v.attained == v.target, v.outcome != int(Outcome.UNSAFE))
            if not (self.plans and m.plan.shape.inputs):  # a filter does not steer to the goal
                m.held.note(self.parts.goal.limit(m), NO_TIME, all_of(at_goal, m.held.s.by < 0))
        with m.entry("update"):
            self._take_snapshot(starting=False)
            self._consult()
            with m.when(v.delay > 0):
                self._predict_over_delay()
            with m.when(v.outcome != int(Outcome.UNSAFE)):
                m.run("decide")
            if self.certificate:  # whatever else has failed, that reference is known to be safe
                certified = m["hard_certified"] if self.parts.easing else v.certified
                with m.when(all_of(certified, v.outcome == int(Outcome.UNSAFE))):
                    v.set(r=m.snapshot.r, outcome=Outcome.HELD, certified=1)
                    if self.plans:
                        self.plans.let_go_on()
            self._report()

    def _consult(self) -> None:
        m, v = self.m, self.m.v
        if self.certificate:
            self.certificate.consult()
        if self.certificate and self.parts.easing:
            m.set(hard_certified=v.certified, certified=all_of(v.certified, negation(v.eased)))

    def _ease_update(self) -> None:
        m, v = self.m, self.m.v
        with m.when(all_of(v.outcome == int(Outcome.UNSAFE), negation(v.fault))):
            v.r = m["plan_reference"] if self.plans else m.snapshot.r
            m.run("ease")
            v.eased = any_of(v.eased, m.trial.passed)
            v.outcome = ca.if_else(m.trial.passed, self._progress(), int(Outcome.UNSAFE))
        with m.otherwise():
            v.eased = 0

    def _take_snapshot(self, starting: bool) -> None:
        m, v = self.m, self.m.v
        m.snapshot.set(t=v.t, x=v.x, z=v.z, r=v.r, delay=0 if starting else v.delay)
        v.set(asked=v.target, outcome=Outcome.HELD, blocked=0, fault=0, predictions_left=ca.inf)
        m.trial.set(holding=0, starting=starting, restarting=0, thorough=0)
        self.s.set(any_passed=0, rechecked=0, still_safe=0)
        v.set(predictions=0, failures=0, fallbacks=0)
        m.held.clear()
        if self.trusts:
            m.snapshot.set(
                known=all_of(v.p == m["checked_p"], v.elapsed >= 0, v.elapsed < ca.inf),
                known_for=m["checked_for"] - v.elapsed,
            )
        if self.certificate:
            m.set(certified=0, certificate_refuted=0, tube_followed=0)
        if self.plans:
            self.plans.begin()
        if not starting and v.assumed.numel():
            passed = ca.floor(v.elapsed / m.equations.period(*m.now) + 0.5)
            v.assumed = ca.if_else(v.elapsed < ca.inf, ca.fmax(v.assumed - passed, 0), v.assumed)
        m.load_schedule()

    def _predict_over_delay(self) -> None:
        """From here on, the present is when the new reference will begin to act."""
        m, v = self.m, self.m.v
        v.set(candidate=v.r, span=v.delay, floor=-ca.inf, stop_in_terminal_set=0)
        if self.plans:
            self.plans.follow(m.plan.left)
        m.predict_model()
        # No reference can mend a limit that breaks meanwhile, so only a breakdown ends the update.
        with m.when(v.ending <= int(Ending.VIOLATED)):
            v.set(t=v.end_t, x=v.end_x, z=v.end_z)
            if self.plans:
                m.set(r=v.end_r, plan_reference=v.end_r)
            m.load_schedule()
        with m.otherwise():
            v.outcome = Outcome.UNSAFE
        if self.plans:
            m.prefix.set_left(m, 0)

    def _pick_aim(self) -> None:
        m = self.m
        m.run("goal")
        m.v.aim = m.v.target
        if self.parts.waypoints:
            self.parts.waypoints.write(m)

    def _test(self) -> None:
        """Write "test", which judges `candidate`, and "recheck", which judges `r`."""
        m, v, s, trial = self.m, self.m.v, self.s, self.m.trial
        if self.trusts:
            m.declare(
                checked_p=("the parameters under which `r` was last found safe", v.p.numel()),
                checked_for="the seconds from that update's snapshot that its tests covered",
            )
        with m.procedure("test"):
            trial.passed = 1
            slacks = ca.vertcat(*(test.write(m) for test in self.parts.tests))
            s.last_passed = ca.if_else(trial.passed, v.candidate, s.last_passed)
            s.any_passed = any_of(s.any_passed, trial.passed)
        with m.procedure("recheck"):
            v.candidate, trial.holding = v.r, 1
            m.run("test")
            s.rechecked, s.still_safe, trial.holding = 1, trial.passed, 0
        if self.parts.recovery:
            self.parts.recovery.write(m, slacks)

    def _write_search(self, search: Search) -> Expression:
        """Write "search" and what it calls. It returns the budget of predictions for an update."""
        m, v, s, line, size = self.m, self.m.v, self.s, self.m.line, self.m.v.r.numel()
        self.best = best = m.state(
            "best",
            found="whether any step has passed",
            reference=("the one of those that is nearest to the aim", size),
            kappa="its fraction of the way",
            trials="how many steps have been tried",
            origin=("the reference from which they are taken", size),
        )
        m.declare(kappa="the fraction of the way to the target that the update took")
        each = m.most("test", PAUSES)
        along = ca.if_else(line.kappa == 1, line.end, v.r + line.kappa * (line.end - v.r))

        with m.procedure("try_step"):
            # When step after step fails, the reference in force may be unsafe too. Find that out
            # while there are still predictions left to recover with.
            running_out = all_of(each > 0, v.predictions_left <= each * (size + _DOUBT + 1))
            hopeful = any_of(best.found, m.probing.s.hopeful > 0 if m.probing else 0)
            in_doubt = all_of(best.trials > 0, negation(any_of(hopeful, s.rechecked)))
            with m.when(all_of(self.parts.recovers_in_update, running_out, in_doubt)):
                m.run("recheck")
                m.return_if(negation(s.still_safe), "search")
            v.candidate, best.trials = along, best.trials + 1
            if m.probing:
                m.probing.test()
                self._remember_if(all_of(m.trial.passed, negation(m.probing.s.partial)))
            else:
                m.run("test")
                self._remember_if(m.trial.passed)
        # An admissible set is convex, so in passing `r` it vouches for every step up to its offer.
        with m.procedure("take_offer"):
            m.run("recheck")
            line.kappa = line.offer
            v.candidate = along
            self._remember_if(s.still_safe)
        with m.procedure("search"):
            if m.probing:
                m.probing.begin_search()
            search.write(m)

        trials = m.most("search", TRIALS) + 1  # and that of the reference in force
        if self.parts.recovers_in_update:
            # A search with few trials of its own still leaves some, after one step and a recheck.
            trials = ca.fmax(trials, search.kept_for_recovery(size) + 2)
        return each * trials + m.most("goal", PAUSES)

    def _from_aim(self, reference: Expression) -> Expression:
        miss = reference - self.m.v.aim
        return ca.dot(miss, ca.reshape(self.m["weight"], miss.numel(), -1) @ miss)

    def _remember_if(self, passed: Expression) -> None:
        m, v, best = self.m, self.m.v, self.best
        nearer = self._from_aim(v.candidate) <= self._from_aim(best.reference)
        better = all_of(passed, any_of(nearer, negation(best.found)))
        m.line.longest = ca.fmax(m.line.longest, ca.if_else(passed, m.line.kappa, 0))
        best.set(
            found=any_of(best.found, passed),
            reference=ca.if_else(better, v.candidate, best.reference),
            kappa=ca.if_else(better, m.line.kappa, best.kappa),
        )

    def _choose(self) -> None:
        m, v, s, best, parts = self.m, self.m.v, self.s, self.best, self.parts
        at_aim = all_of(v.r == v.aim)
        best.set(found=0, trials=0, origin=v.r)
        m.line.set(end=v.aim, longest=0)
        with m.when(negation(at_aim)):
            m.run("search")

        worth_taking = all_of(best.found, self._from_aim(best.reference) <= self._from_aim(v.r))
        if parts.distance:
            m.declare(delta="the least distance that is worth a step")
            length = parts.distance(*m.now._replace(target=best.reference))
            worth_taking = all_of(
                worth_taking, any_of(negation(length < m["delta"]), best.kappa == 1)
            )
        m.declare(stepping="whether the best step is taken")
        m.set(stepping=worth_taking)
        with m.when(negation(any_of(m["stepping"], s.rechecked))):
            m.run("recheck")
        # A step that is not worth taking is still better than a reference that is not safe.
        m.set(stepping=all_of(best.found, any_of(m["stepping"], negation(s.still_safe))))
        m.set(kappa=first_of((m["stepping"], best.kappa), otherwise=all_of(at_aim, s.still_safe)))
        v.r = ca.if_else(m["stepping"], best.reference, v.r)
        m.trial.passed = any_of(m["stepping"], s.still_safe)
        with m.when(negation(m.trial.passed)):
            self._recover(lenient=parts.prediction.has_tube)
        self._measure_step()

    def _measure_step(self) -> None:
        """`kappa` is of the way to the target, also when that is blocked, or to a waypoint."""
        m, v, before = self.m, self.m.v, self.best.origin
        way = ca.if_else(all_of(v.aim == v.target), v.asked, v.aim) - before
        along = ca.reshape(m["weight"], way.numel(), -1) @ way
        as_searched = all_of(m["stepping"], v.target == v.asked)
        with m.when(all_of(any_of(way), negation(as_searched))):
            m.set(kappa=ca.dot(v.r - before, along) / ca.dot(way, along))

    def _recover(self, lenient: bool) -> None:
        m, v, parts = self.m, self.m.v, self.parts
        if parts.recovery and parts.recovers_in_update:
            parts.recovery.from_reference(m, lenient)
            v.r = ca.if_else(m.trial.passed, v.candidate, v.r)

    def _progress(self) -> Expression:
        v = self.m.v
        return first_of(
            (all_of(v.r == v.asked, v.aim == v.asked), Outcome.REACHED),
            (any_of(v.r != self.m.snapshot.r), Outcome.MOVED),
            otherwise=Outcome.HELD,
        )

    def _own_update(self, update: OwnUpdate) -> None:
        m, v, s, before = self.m, self.m.v, self.s, self.m.snapshot.r
        update.write(m)
        # It was given its aim as the target, and may believe that it is there.
        reached = v.outcome == int(Outcome.REACHED)
        v.attained = ca.if_else(reached, v.aim, v.r)
        short = all_of(reached, any_of(v.aim != v.asked))
        v.outcome = ca.if_else(short, self._progress(), v.outcome)
        m.held.clear(any_of(reached, all_of(v.r == v.aim, v.outcome < int(Outcome.UNSAFE))))
        if not self.parts.prediction.has_tube:
            return
        # It may have chosen by the nominal plant, so its choice must pass with the tube too.
        chose = all_of(v.outcome < int(Outcome.UNSAFE), negation(v.fault))
        with m.when(all_of(chose, negation(all_of(s.any_passed, s.last_passed == v.r)))):
            v.set(candidate=v.r, r=before)
            m.trial.passed = 0
            with m.when(any_of(v.candidate != v.r)):
                m.run("test")
            with m.when(m.trial.passed):
                v.r = v.candidate
            with m.otherwise():
                m.run("recheck")
                v.outcome = ca.if_else(s.still_safe, self._progress(), int(Outcome.UNSAFE))
                v.attained = v.r

    def _report(self) -> None:
        m, v = self.m, self.m.v
        safe = v.outcome < int(Outcome.UNSAFE)
        v.fault = first_of(
            (v.fault, v.fault), (all_of(safe, negation(finite(v.r))), Fault.NOT_FINITE), otherwise=0
        )
        v.status = first_of(
            (v.fault, CStatus.NUMERIC_FAULT),
            (negation(safe), CStatus.INFEASIBLE),
            (m["feed_refused"] if self.plans else 0, CStatus.BAD_REQUEST),
            (v.blocked, CStatus.BLOCKED),
            otherwise=CStatus.OK,
        )
        goes_on = isinstance(search := self.parts.search, OwnUpdate) and search.goes_on_when_unsafe
        kept = any_of(safe, all_of(goes_on, v.outcome == int(Outcome.UNSAFE)))
        v.keep = all_of(kept, negation(v.fault))
        v.r = ca.if_else(all_of(safe, v.keep), v.r, m.snapshot.r)
        if self.trusts:
            m.set(checked_p=ca.if_else(safe, v.p, math.nan))
            covered = m.snapshot.delay + m.span_of_candidate
            m.set(checked_for=ca.if_else(any_of(v.eased), 0, covered))
        if self.certificate:
            self.certificate.renew(safe)
            # Wrong bounds void the guarantee, even if the update has found a new reference.
            with m.when(
                all_of(self.certificate.s.refuted, safe, v.keep, negation(m.trial.starting))
            ):
                v.set(outcome=Outcome.UNSAFE, status=CStatus.INFEASIBLE)
        if self.plans:
            self.plans.adopt()

    def _judge(self) -> None:
        """For Python: test `candidate` as a new reference, with nothing known from before."""
        m, v = self.m, self.m.v
        with m.entry("judge"):
            self._take_snapshot(starting=False)
            v.aim = m.line.end = v.candidate
            if m.tube:
                m.tube.assume_estimate(first=v.t == 0)
                with m.when(any_of(v.assumed)):
                    m.tube.beginning.bound_first_input()
            m.run("test")

    def _start(self) -> None:
        m, v, s, trial, parts = self.m, self.m.v, self.s, self.m.trial, self.parts
        fresh = m.equations.law.fresh_memory(m.as_sensed)
        with m.procedure("test_start"):  # whether a run could start under `r`
            v.set(candidate=v.r, z=ca.if_else(trial.restarting, fresh, v.z))
            m.run("test")

        def report() -> None:
            safe = any_of(trial.passed, not parts.must_start_safely)
            v.outcome = first_of((safe, Outcome.HELD), otherwise=Outcome.INFEASIBLE)
            m.held.clear()
            self._report()

        with m.procedure("find_start"):
            m.run("test_start")
            s.start_searched = negation(trial.passed)
            for search in parts.start_searches:
                with m.when(negation(trial.passed)):
                    search.write(m)
            v.r = ca.if_else(trial.passed, v.r, s.first_guess)

        with m.entry("check"):
            self._take_snapshot(starting=True)
            self._consult()
            if self.certificate:
                trial.holding = v.certified
            with m.when(parts.must_start_safely):
                v.waiving = m["may_ease"] if parts.easing else 0
                if self.plans:
                    self.plans.check()
                else:
                    m.run("test_start")
                v.waiving = 0
            report()
        with m.entry("start"):
            if self.plans:
                m.plan.set_left(m, 0)
            self._take_snapshot(starting=True)
            trial.restarting, v.aim = 1, v.target
            if m.tube:
                m.tube.assume_estimate(first=1)
                m.tube.beginning.bound_first_input()
            if parts.first_guess:
                s.first_guess = parts.first_guess(*m.now._replace(z=0, r=0))
            v.r, s.start_searched = s.first_guess, 0
            with m.when(parts.must_start_safely or bool(parts.start_searches)):
                m.run("find_start")
                if self.plans:
                    with m.when(negation(trial.passed)):
                        m.run("find_resting")
                        v.r = m["recovery_resting"]
                        v.z = fresh
                    self.plans.rescue()
                if parts.easing:
                    with m.when(negation(trial.passed)):
                        v.waiving = 1
                        m.run("find_start")
                        m.run("ease")
                        v.set(eased=1, z=fresh)
            v.attained = v.r
            if parts.waypoints:
                parts.waypoints.join(m)
            report()
