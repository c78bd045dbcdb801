"""What the controller decides outside its governor: the command, and when an update counts.

These procedures are written into the law's own Program, which is exported and which a Controller
runs, and into the simulator. Each leaves `status`. One that leaves a `request` wants the update's
Program run, and its results put in `answer`.
"""

from dataclasses import dataclass
from enum import IntEnum

import casadi as ca

from ..engine.flow import Flow, State
from ..engine.integrators import MOST_SUBSTEPS, adaptive_step, runge_kutta
from ..engine.plans import PlanShape, StoredPlan
from ..engine.tightening import Tightening
from ..governors.base import CStatus
from ..governors.routine import Routine
from ..governors.specification import Specification
from ..loop.algebra import jacobian
from ..loop.equations import Equations, finite, least
from ..loop.logic import all_of, any_of, first_of, negation
from ..loop.signals import Expression
from ..loop.tracing import Point

_PENDING = 0x7E57E5  # a flag that is set. Memory that was never written is unlikely to hold it
_ROUNDING = 1e-6  # of a period, that the clock may be out by
_FEWEST_STEPS, _STIFF_STEPS = 4, 8  # in a hold that is bridged


class Request(IntEnum):
    """Which entry of the update's Program the law wants run."""

    NONE = 0
    START = 1
    CHECK = 2
    UPDATE = 3


@dataclass(frozen=True, eq=False)
class LawModel:
    """What the procedures are compiled from."""

    equations: Equations
    enforced: tuple[int, ...]  # the places of the constraints that are not advisory
    on_state: tuple[int, ...]  # and of those among them that read the state alone
    soft: tuple[int, ...]  # and of those that do, but are soft, and so are not among them
    bridging_steps: int  # of the integrator, in one hold; 0 if no lost sample is bridged
    stiff: bool
    unsure: tuple[int, ...]  # the places in x, followed by p, that have enforced bounds
    plan: PlanShape | None  # if the governor hands the law a plan to carry out
    feed: int  # how many numbers the caller may give that governor before an update

    @classmethod
    def of(cls, specification: Specification, routine: Routine | None) -> "LawModel":
        loop, substeps = specification.loop, specification.solver.substeps
        bridges = bool(specification.ride_through)
        stiff = bridges and substeps > MOST_SUBSTEPS
        return cls(
            loop.equations,
            tuple(k for k, c in enumerate(loop.constraints) if not c.advisory),
            tuple(k for k, c in enumerate(loop.constraints) if c in loop.state_limits),
            tuple(
                k for k, c in enumerate(loop.constraints) if c.soft and c in loop._limits_on_state
            ),
            bridges * (_STIFF_STEPS if stiff else max(substeps, _FEWEST_STEPS)),
            stiff,
            tuple(doubts(specification)),
            routine.prediction.plan if routine else None,
            routine.feed if routine else 0,
        )


def doubts(specification: Specification) -> dict[int, float]:
    """For each of `LawModel.unsure`, how far the truth may be from what the law sees."""
    loop, bounds, found = specification.loop, specification.bounds, dict[int, float]()
    for u in bounds.unknowns if bounds else ():
        size = max(u.high - u.nominal, u.nominal - u.low)
        if u.kind in ("constant", "varying"):
            found[loop.plant.state.size + u.place] = size
        elif not loop.equations.sensing:
            found[u.place] = size
    if bounds and loop.equations.sensing:
        found |= enumerate(specification.unseen.later_estimate.tolist())
    return found


@dataclass(frozen=True, eq=False, kw_only=True)
class Surroundings:
    """What the Program that takes the procedures gives them, as its variables or as numbers."""

    v: State  # t; x, as the sensors give it; z, in force; next_z, for the next sample; r; target; u
    p: Expression
    governed: Expression
    sample: Expression  # the seconds between samples, or any number above 0 if they vary
    update_period: Expression
    most_delay: Expression  # in samples
    ride_through: Expression
    safe_command: Expression
    allowed: Expression  # by how much each margin may be below 0
    doubts: Expression
    since_step: Expression  # the seconds since the last step that gave the law's command
    since_begun: Expression  # and since the last update began
    since_kept: Expression  # and since the last that was kept began, or since the start
    measures: Expression = 1  # whether a step works out the margins


class Law:
    def __init__(self, m: Flow, model: LawModel, given: Surroundings) -> None:
        self.m, self.model, self.given, self.v = m, model, given, given.v
        eq, n = model.equations, model.equations.sizes
        self.kept = m.state(  # with the controller, from call to call
            "kept",
            moved="whether the reference has moved since the last step",
            broken="whether a step has broken a limit since an update last said so",
            lost="how many samples in a row have been bridged",
            expected=("the model's state at the next sample", n["x"] * bool(model.bridging_steps)),
        )
        shape = model.plan
        self.plan = (
            StoredPlan.declared(m, shape, "kept_plan", "the plan, as the last kept update began")
            if shape
            else None
        )
        self.update = m.state(  # with the workspace, since a call that fails changes it too
            "update",
            pending="whether one has begun, and is still to be applied",
            delay="the seconds from its snapshot until then",
            stepped="whether a step has been made since",
            spoiled="whether one failed or was left out, or the route was replaced",
            began_broken="whether its snapshot broke a limit",
            retargets="how many times the target has changed since, up to 2",
            streaming="whether the target changed during the last update too",
            interrupted="whether the plant has left its predictions since an update was kept",
            feed=("a requested command, or the targets to come", model.feed),
            fed=("whether that has been given since the last step or update", int(model.feed > 0)),
        )
        if shape:
            self._answered = StoredPlan.declared(m, shape, "answer_plan", "the plan of an update")
            m.declare(
                call_row=("one reference of a plan", n["r"]),
                call_before=(
                    "the reference before this step, and whether that had moved",
                    n["r"] + 1,
                ),
                call_left="the ticks that are left of the plan now",
                call_fed="`update_fed`, for the update's Program",
            )
        self.answer = m.state(
            "answer",
            ready="whether the update's Program has finished",
            status="its CStatus",
            keep="whether its reference is to be taken",
            r=("that reference", n["r"]),
        )
        self.call = m.state(
            "call",
            asked=("a new target", n["r"]),
            samples="the delay of an update that is to begin",
            insist="whether it replaces one that is still waiting for its step",
            status="a CStatus",
            request="a Request",
            elapsed="for the update's Program",
            commit="whether the shell is to write the controller back",
            keep="whether it is to keep the memory of the update's Program too",
            over="whether the update under way has been applied or given up",
            hold="how long to hold the command",
            next_z=("the law's next memory, until it is known to be finite", n["z"]),
            next_hold="and likewise its hold",
            margins=("the least entry of each constraint", eq.margins.numel_out(0)),
            broken="whether one of those that are enforced is broken",
            state_broken="whether one of those on the state alone is",
            soft_broken=("and whether a soft one on the state is", int(bool(model.soft))),
            bridged="whether the state is the model's",
        )
        v = self.v
        self.at = self.believed = Point(v.t, v.x, v.z, v.r, v.target, v.u, given.p)
        """The first has what the sensors give, and the second the state that they stand for."""
        if eq.sensing:
            m.declare(estimate=("the state, as the law estimates it", n["x"]))
            self.believed = self.at._replace(x=m["estimate"])
        self._write_checks()
        self._write_step()
        self._write_start()
        self._write_update()

    def begin_call(self) -> None:
        self.call.set(status=CStatus.OK, request=0, commit=0, keep=0, over=0)

    def estimate(self) -> None:
        if self.model.equations.sensing:
            self.m.set(estimate=self.model.equations.estimated(self.at).x)

    def fail_if(self, condition: Expression, status: CStatus) -> None:
        self.call.status = first_of((condition, status), otherwise=CStatus.OK)
        self.m.return_if(self.call.status)

    def _write_checks(self) -> None:
        m, v, call, eq = self.m, self.v, self.call, self.model.equations.law
        with m.procedure("prepare"):  # leaves in z the memory that a sample now would use
            self.fail_if(negation(finite(ca.vertcat(v.t, v.x))), CStatus.BAD_INPUT)
            v.z = ca.if_else(self.kept.moved, eq.retarget(*self.at._replace(z=v.next_z)), v.next_z)
            self.estimate()
            known = ca.vertcat(v.z, v.r, *[self.believed.x] * bool(self.model.equations.sensing))
            call.status = status_of(without(v.u, eq.domain(*self.at)), known)
        with m.procedure("measure", rare=not ca.SX(self.given.measures).is_constant()):
            call.margins = self.model.equations.margins(*self.believed)
            below = ca.vertsplit(self._at_best(call.margins) + self.given.allowed < 0)
            call.set(
                broken=any_of(*(below[k] for k in self.model.enforced)),
                state_broken=any_of(*(below[k] for k in self.model.on_state)),
                soft_broken=any_of(*(below[k] for k in self.model.soft)),
            )
        with m.procedure("fresh_memory"):
            v.z = eq.fresh_memory(self.at)
            v.next_z, self.kept.moved = v.z, 0
            self.estimate()

    def _at_best(self, margins: Expression) -> Expression:
        """A limit that only a sensing error or an unknown parameter may break is not broken."""
        if not self.model.unsure:
            return margins
        at, doubts = self.model.equations.symbols(), ca.SX.sym("doubts", len(self.model.unsure))
        unsure = ca.vertcat(at.x, at.p)[list(self.model.unsure)]
        negated = Tightening(-self.model.equations.margins(*at), unsure)
        radii = ca.fabs(jacobian(negated.parts, unsure)) @ doubts
        best = -negated.least_margins(radii, where_defined=True)
        best = ca.Function("at_best", [*at, doubts], [best])(*self.believed, self.given.doubts)
        return ca.if_else(ca.logic_and(margins > -ca.inf, best < ca.inf), best, margins)

    def _write_step(self) -> None:
        m, v, given = self.m, self.v, self.given
        call, kept, update = self.call, self.kept, self.update
        eq, bridges = self.model.equations.law, bool(self.model.bridging_steps)
        with m.procedure("command"):
            v.u = eq.command(*self.at)
            if (plan := self.plan) and plan.shape.inputs:
                v.u = ca.if_else(plan.shape.commands(m["call_left"]), plan.command, v.u)
            call.next_z = eq.update(*self.at) if eq.sampled else v.z
            call.next_hold = eq.period(*self.at) if eq.sampled else 1
            hold = ca.if_else(call.next_hold > 0, call.next_hold, ca.inf)
            call.status = status_of(eq.domain(*self.at), ca.vertcat(v.u, call.next_z, hold))

        with m.procedure("sample_law"):
            call.bridged = 0
            if bridges:
                on_time = ca.fabs(given.since_step - call.hold) < call.hold / 2
                call.bridged = all_of(
                    negation(finite(v.x)), kept.lost < given.ride_through, on_time
                )
                expected = self.model.equations.sensed(self.at._replace(x=kept.expected))
                v.x = ca.if_else(call.bridged, expected.x, v.x)
            m.run("prepare")
            m.return_if(call.status)
            m.run("command")
            m.return_if(call.status)
            v.next_z, kept.moved, call.hold = call.next_z, 0, call.next_hold
            call.commit = 1
            with m.when(given.measures):
                m.run("measure")
                kept.broken = any_of(kept.broken, all_of(given.governed, call.broken))
            if bridges:
                self._predict_next_sample()
                kept.lost = ca.if_else(call.bridged, kept.lost + 1, 0)
                call.status = first_of((call.bridged, CStatus.BRIDGED), otherwise=CStatus.OK)

        with m.procedure("step_law"):
            if self.plan:
                m.set(call_before=ca.vertcat(v.r, kept.moved))
                self.follow_plan()
            m.run("sample_law")
            if self.plan:  # a step that fails leaves the controller as it was
                before = ca.if_else(call.commit, ca.vertcat(v.r, 0), m["call_before"])
                v.r, kept.moved = before[:-1], before[-1]
            update.fed = 0
            v.u = ca.if_else(call.commit, v.u, given.safe_command)
            if (
                eq.dead_time
            ):  # the safe command is on its way too, so a shell keeps even this memory
                v.next_z = ca.if_else(call.commit, v.next_z, eq.dead_time.pushed(v.next_z, v.u))
            with m.when(given.governed):
                # An update is worked out for the steps that follow it, so none may go missing.
                gap = ca.if_else(update.stepped, given.since_step, given.since_begun)
                missed = negation(ca.fabs(gap - given.sample / 2) <= given.sample)
                update.set(
                    spoiled=any_of(update.spoiled, call.status, missed),
                    interrupted=any_of(update.interrupted, call.status),
                    stepped=1,
                )

    def count_ticks(self, early: float = 0.5) -> None:
        """Set `call_left` by the clock. A tick may be `early` by this share of one."""
        if not (plan := self.plan):
            return
        left = plan.left - ca.floor(self.given.since_kept / self._tick + early)
        under_way = all_of(left >= 1, left <= plan.shape.length)
        # Once it is over, or if the time has gone back, all that is left is the move to its tail.
        last = all_of(plan.left > 0, any_of(self.v.r != plan.tail))
        self.m.set(call_left=ca.if_else(all_of(plan.left > 0, under_way), left, last))

    @property
    def _tick(self) -> Expression:
        return self.given.sample if self.model.equations.sampled else self.given.update_period

    def follow_plan(self) -> None:
        """Move the reference to where any plan has it now."""
        m, v, kept = self.m, self.v, self.kept
        if not (plan := self.plan):
            return
        self.count_ticks(0.5 if self.model.equations.sampled else _ROUNDING)
        with m.when(m["call_left"] > 0):
            m.load(call_row=plan.row(plan.shape.piece(m["call_left"])))
            kept.moved = any_of(kept.moved, m["call_row"] != v.r)
            v.r = m["call_row"]

    def _predict_next_sample(self) -> None:
        m, eq, kept, steps = self.m, self.model.equations, self.kept, self.model.bridging_steps
        if eq.discrete:
            kept.expected = eq.advance(*self.believed)
            return
        kept.expected, begun = self.believed.x, self.v.t
        for share, leg in eq.legs(self.believed):

            def rate(t: Expression, x: Expression, leg: Point = leg) -> Expression:
                return eq.advance(*leg._replace(t=t, x=x))

            h = share * self.call.hold / steps
            with m.repeat(steps) as k:
                given = (rate, begun + k * h, kept.expected, h)
                stiff = self.model.stiff
                step = adaptive_step("rodas4", *given, ca.SX(1)) if stiff else runge_kutta(*given)
                kept.expected = step.y
            begun += share * self.call.hold

    def _write_start(self) -> None:
        m, v, call, kept, answer = self.m, self.v, self.call, self.kept, self.answer
        with m.procedure("forget_updates"):
            self.update.set(
                pending=0, retargets=0, streaming=0, interrupted=0, fed=0, feed=ca.SX.nan()
            )
        with m.procedure("start_law"):
            self.fail_if(negation(finite(ca.vertcat(v.t, v.x))), CStatus.BAD_INPUT)
            edges = without(ca.vertcat(v.z, v.r, v.u), self.model.equations.law.domain(*self.at))
            self.fail_if(least(edges) <= 0, CStatus.OUTSIDE_DOMAIN)
            v.r = v.target
            m.run("fresh_memory")
            m.run("measure")
            self.fail_if(call.state_broken, CStatus.INFEASIBLE)
            m.run("forget_updates")
            answer.set(status=CStatus.OK, r=v.target)  # unless there is a governor to answer
            call.request = first_of((self.given.governed, Request.START), otherwise=Request.NONE)
        with m.procedure("started"):
            call.set(request=0, status=answer.status)
            m.return_if(call.status)
            v.r = answer.r
            if self.plan:
                self.plan.take(m, self._answered)
                m.set(call_left=0)
            m.run("fresh_memory")
            m.run("prepare")
            kept.set(broken=0, lost=self.given.ride_through)  # nothing to bridge from yet
            call.set(commit=negation(call.status), keep=negation(call.status))
        with m.procedure("take_target"):
            call.commit = 1
            changed, governed = any_of(call.asked != v.target), self.given.governed
            self.update.retargets = ca.fmin(self.update.retargets + changed, 2)
            kept.moved = any_of(kept.moved, all_of(changed, negation(governed)))
            v.set(target=call.asked, r=ca.if_else(governed, v.r, call.asked))

    def _write_update(self) -> None:
        m, v, call, update, given = self.m, self.v, self.call, self.update, self.given
        half, age = given.sample / 2, given.since_begun
        # If the time has gone back, one of the two times was wrong.
        awaited = all_of(
            self.is_pending, negation(update.spoiled), age > -half, age < update.delay - half
        )
        # One new target replaces an update. One that keeps moving must not keep all from ending.
        stale = all_of(update.retargets == 1, update.streaming != 1)

        with m.procedure("begin_update"):
            # To start again would keep any update from ending, if the delay outlasts the period.
            self.fail_if(all_of(negation(call.insist), awaited, negation(stale)), CStatus.BUSY)
            self.fail_if(
                any_of(call.samples < 0, call.samples > given.most_delay), CStatus.BAD_INPUT
            )
            m.run("prepare")
            m.return_if(call.status)
            m.run("measure")
            self.count_ticks()
            if self.model.feed:
                m.set(call_fed=update.fed == 1, update_fed=0)
            update.set(
                pending=_PENDING,
                delay=call.samples * given.sample,
                began_broken=any_of(call.state_broken, call.soft_broken),
                streaming=any_of(update.streaming == 1, all_of(self.is_pending, update.retargets)),
                stepped=0,
                spoiled=0,
                retargets=0,
            )
            call.set(
                request=Request.UPDATE,
                elapsed=ca.if_else(update.interrupted, ca.inf, given.since_kept),
                status=first_of((call.state_broken, CStatus.INFEASIBLE), otherwise=CStatus.OK),
            )

        with m.procedure("apply_update"):
            self.fail_if(negation(finite(v.t)), CStatus.BAD_INPUT)
            self.fail_if(negation(self.is_pending), CStatus.NOT_READY)
            self.fail_if(awaited, CStatus.BUSY)
            on_time = ca.fabs(age - update.delay) < half
            left_out = all_of(update.stepped, given.since_step > 3 * half)
            answer, kept = self.answer, self.kept
            answer.ready = all_of(
                answer.ready, on_time, negation(any_of(update.spoiled, stale, left_out))
            )
            call.keep = all_of(answer.ready, answer.keep)
            call.status = first_of(
                (any_of(kept.broken, update.began_broken), CStatus.INFEASIBLE),
                (answer.ready, answer.status),
                otherwise=CStatus.DISCARDED,
            )
            kept.set(moved=any_of(kept.moved, all_of(call.keep, any_of(answer.r != v.r))), broken=0)
            v.r = ca.if_else(call.keep, answer.r, v.r)
            if self.plan:
                with m.when(call.keep):
                    self.plan.take(m, self._answered)
                    delay = ca.floor(update.delay / self._tick + 0.5)
                    self.plan.set_left(m, ca.if_else(self.plan.left > 0, self.plan.left + delay, 0))
            update.set(
                pending=0,
                streaming=update.retargets > 0,
                interrupted=all_of(update.interrupted, negation(call.keep)),
            )
            call.set(commit=1, over=1)

    @property
    def is_pending(self) -> Expression:
        return self.update.pending == _PENDING


def status_of(edges: Expression, results: Expression) -> Expression:
    return first_of(
        (least(edges) <= 0, CStatus.OUTSIDE_DOMAIN),
        (negation(finite(results)), CStatus.NUMERIC_FAULT),
        otherwise=CStatus.OK,
    )


def without(symbols: Expression, values: Expression) -> Expression:
    """The entries that do not depend on the symbols."""
    entries = ca.vertsplit(ca.SX(values))
    return ca.vertcat(ca.SX(0, 1), *(v for v in entries if not ca.depends_on(v, symbols)))
