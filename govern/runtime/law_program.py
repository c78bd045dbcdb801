"""The law's own Program: an entry for each call of the controller's interface."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np

from ..engine.flow import Flow, State
from ..engine.prediction_program import declare_point, present_point, scheduled_row
from ..engine.work import BLOCKS
from ..governors.base import CStatus
from ..governors.routine import Routine
from ..governors.specification import Specification
from ..loop.closed_loop import ClosedLoop
from ..loop.equations import finite, least
from ..loop.logic import all_of, any_of, first_of, negation
from ..loop.requirements import requirements
from ..loop.signals import Array, Expression
from ..loop.tracing import Point
from ..loop.values import Values
from .law import Law, LawModel, Request, Surroundings, doubts, status_of, without
from .stability import write_stability


class LawProgram(Flow):
    """A shell loads the controller, sets the call's inputs, and runs the entry of the call's name.

    If that leaves a `call_request`, it runs the update's Program, and unless that is an update, the
    entry "answered". It writes the controller back if `call_commit` is set.

    `routine` is the governor's, if it has one. `governed` is also true for a Pilot in Python.
    `leeway` is what rounding may take from each constraint's margin, beyond its tolerance.
    `arrival` is the test by which a step says that the loop has arrived, if there is one.
    """

    def __init__(
        self,
        specification: Specification,
        routine: Routine | None,
        governed: bool,
        leeway: Array,
        largest_target: float,
        arrival: ca.Function | None,
    ) -> None:
        super().__init__()
        self._specification, self._routine, self._arrival = specification, routine, arrival
        self._loop, eq = specification.loop, specification.loop.equations
        self.entries: list[str] = []
        declare_point(self, eq.law)
        self.declare(
            next_z=("the law's memory for its next sample", eq.sizes["z"]),
            u=("the command", eq.sizes["u"]),
            since_step="the seconds since the last step that gave the law's command",
            since_begun="and since the last update began",
            since_kept="and since the last that was kept began",
            unchanged="whether the parameters that are being set are those in force",
            goal_state=(
                "the sensors at rest under a new target, where that is known",
                eq.law.sizes["x"],
            ),
            entry="one entry of p",
            arrived="whether the arrival test held at the last step, for the present target",
        )
        self._v = v = State(self, {name: name for name in self.spans})
        most_delay = routine.work.most_delay if routine else specification.delay
        self._law = Law(
            self,
            LawModel.of(specification, routine),
            Surroundings(
                v=v,
                p=present_point(self, eq).p,
                governed=governed,
                sample=self._loop.sample_period or 1.0,
                update_period=routine.period if routine else 1.0,
                most_delay=most_delay,
                ride_through=specification.ride_through,
                safe_command=self._loop.safe_command,
                allowed=ca.DM([c.tolerance for c in self._loop.constraints] + leeway),
                doubts=ca.DM(list(doubts(specification).values())),
                since_step=v.since_step,
                since_begun=v.since_begun,
                since_kept=v.since_kept,
            ),
        )
        self._write_checks(largest_target)
        self._write_settings(governed)
        self._write_calls(governed)
        self.most_blocks = max(int(ca.evalf(self.most(name, BLOCKS))) for name in self.entries)
        self.finished()

    @contextmanager
    def _call(self, name: str, timed: bool = True) -> Iterator[None]:
        self.entries.append(name)
        with self.entry(name):
            self._law.begin_call()
            if timed:
                self.load(**scheduled_row(self, self._loop.equations, self._v.t))
            yield

    def _then(self, *procedures: str) -> None:
        """Run each, and leave as soon as one refuses."""
        for name in procedures:
            self.run(name)
            self.return_if(self._law.call.status)

    @property
    def state_name(self) -> str:
        """That of the variable from which the governor predicts."""
        return "estimate" if self._loop.equations.sensing else "x"

    def _write_checks(self, largest_target: float) -> None:
        loop, law, v, call = self._loop, self._law, self._v, self._law.call
        with self.procedure("check_parameters"):
            # These two go entry by entry, since a loop takes less code.
            self._require_each(range(loop.p.size), positive=False)
            for name, parameter in loop.all_parameters.items():
                if parameter.positive and name != "period":
                    self._require_each(loop.places_of(name, ""), positive=True)
            met = loop.trace(partial(_requirements_met, loop), "")(*law.believed)
            law.fail_if(negation(all_of(met)), CStatus.BAD_INPUT)
        with self.procedure("check_target"):
            law.fail_if(negation(finite(call.asked)), CStatus.BAD_INPUT)
            if np.isfinite(largest_target):
                law.fail_if(any_of(ca.fabs(call.asked) > largest_target), CStatus.OUTSIDE_DOMAIN)
            at = law.believed._replace(target=call.asked)
            call.status = target_status(loop, self._routine, law.given.governed, at)
            if loop.plant.angles:
                v.goal_state = _goal_state(loop, self._routine, at)
        self.declare(reachable="whether the governor could ever take the reference `call_asked`")
        with self.procedure("check_reach"):
            at = law.believed._replace(r=call.asked, target=call.asked)
            self.set(reachable=self._routine.goal.is_reachable(at) if self._routine else 1)
        with self.procedure("check_stability"):
            write_stability(self, law, loop, self._routine)

    def _require_each(self, places: range | list[int], positive: bool) -> None:
        with self.repeat(len(places)) as k:
            self.load(entry=self.row("p", (places[0] if places else 0) + k, "entry"))
            valid = self._v.entry > 0 if positive else ca.fabs(self._v.entry) < ca.inf
            self._law.fail_if(negation(valid), CStatus.BAD_INPUT)

    @property
    def _as_before(self) -> Expression:
        """Whether `set_parameters` leaves the loop on the path that was predicted for it."""
        return all_of(self._v.unchanged, not self._loop.law.retarget)

    def _write_settings(self, governed: bool) -> None:
        law, v, call, specification = self._law, self._v, self._law.call, self._specification
        with self._call("judge_target", timed=False):
            self._then("check_parameters", "check_target")
        with self._call("set_target", timed=False):
            v.arrived = all_of(v.arrived, call.asked == v.target)
            self._then("check_target", "take_target")
        with self._call("set_parameters"):
            # To give the same values again must not keep every update from ending.
            self.return_if(all_of(governed, v.unchanged, law.is_pending))
            law.kept.moved, call.asked = 1, v.target  # the law's memory may depend on them
            self._then("check_parameters", "prepare", "measure")
            law.fail_if(call.state_broken, CStatus.INFEASIBLE)
            self._then("check_target", "check_stability")
            v.next_z, law.kept.moved = v.z, 0
            law.update.pending = 0
            law.count_ticks()
            known = all_of(self._as_before, negation(law.update.interrupted))
            call.set(request=Request.CHECK * governed, commit=not governed)
            call.elapsed = ca.if_else(known, v.since_kept, ca.inf)
        if specification.measured:
            with self._call("set_measured", timed=False):
                self._then("check_parameters")
                call.commit = 1
        if specification.route:
            with self._call("judge_waypoint", timed=False):
                self._then("check_target", "check_reach")
                law.fail_if(negation(self["reachable"]), CStatus.INFEASIBLE)
            with self._call("set_route", timed=False):
                law.update.spoiled = 1

    def _write_calls(self, governed: bool) -> None:
        law, v, call = self._law, self._v, self._law.call
        with self.procedure("finish_start"):
            self._then("started")
            call.set(commit=0, keep=0)
            self._then("check_stability")
            self.run("command")  # for the margins alone
            self.run("measure")
            call.set(commit=1, keep=1, status=CStatus.OK, hold=self._loop.sample_period or 0)
        with self._call("init"):
            call.asked, v.arrived = v.target, 0
            self._then("check_parameters", "check_target", "start_law")
            with self.when(not governed):
                self.run("finish_start")
        with self._call("step"):
            self.run("step_law")
            if self._arrival:
                v.arrived = least(self._arrival(*law.believed)) >= 0
        if not governed:
            return
        with self.entry("answered"):
            with self.when(call.request == int(Request.START)):
                self.run("finish_start")
            with self.otherwise():
                call.set(status=law.answer.status, commit=negation(law.answer.status))
                changed = all_of(call.commit, negation(self._as_before))
                law.update.interrupted = any_of(law.update.interrupted, changed)
            call.request = 0
        self.entries.append("answered")
        with self._call("begin"):
            self.run("begin_update")
        with self._call("apply", timed=False):
            self.run("apply_update")
        with self._call("restore", timed=False):
            self.run("forget_updates")
            law.update.interrupted = 1  # the plant went on without this controller


def _said_state(loop: ClosedLoop) -> ca.Function | None:
    """That at rest, by the loop's formula. An entry that it leaves out stays as it is."""
    if not (given := loop._given_rest):
        return None
    at, states = loop.scope.point, loop.plant.state.size
    return loop.scope.function(
        ca.if_else(ca.DM(given.given[:states]), given.value(*at)[:states], at.x)
    )


def _goal_state(loop: ClosedLoop, routine: Routine | None, at: Point) -> Expression:
    """NaN where it is not known, or runs on."""
    unknown = ca.SX.sym("x", at.x.numel())
    rest = _said_state(loop) or (routine and routine.stable_at)
    if not rest:
        return ca.SX(np.nan)
    x = rest(*at._replace(x=unknown, r=at.target, z=0))[: at.x.numel()]
    entries = loop.equations.sensed(at._replace(x=x)).x.nonzeros()
    return ca.vertcat(*(np.nan if ca.depends_on(entry, unknown) else entry for entry in entries))


def target_status(
    loop: ClosedLoop, routine: Routine | None, governed: bool, at: Point
) -> Expression:
    """Whether to accept a target, by whatever can be judged with no state."""
    eq = loop.equations
    unknown = eq.symbols()
    goal = unknown._replace(r=at.target, target=at.target, p=at.p)
    if said := _said_state(loop):
        goal = goal._replace(x=said(*goal))
    known = partial(without, ca.vertcat(unknown.t, unknown.x, unknown.z, unknown.u))
    status = status_of(known(eq.domain(*goal)), known(goal.x))
    if routine.goal.takes_any_target if routine else governed:
        return status
    broken = least(known(loop.enforced(*goal))) < 0
    return first_of((status, status), (broken, CStatus.INFEASIBLE), otherwise=CStatus.OK)


def _requirements_met(loop: ClosedLoop, s: Values) -> list[Expression]:
    """All but "above 0"."""
    met = [1]
    for name, parameter in loop.all_parameters.items():
        checks = requirements(replace(parameter, positive=False), getattr(s, name))
        met += [holds for _, holds in checks]
    return met
