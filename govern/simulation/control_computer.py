"""The calls that a control computer makes to its controller, inside the simulator.

They are those of the manual's C, in their order: the new values, a start if one is needed, apply,
begin, and the step. What each call decides is in runtime/law.py.
"""

import math
from enum import IntEnum
from typing import Any

import casadi as ca

from ..engine.flow import Flow, State
from ..governors.base import CStatus
from ..loop.logic import all_of, any_of, negation
from ..loop.signals import Expression
from ..loop.tracing import Point
from ..loop.true_loop import TrueEquations
from ..loop.uncertainty import with_entries
from ..runtime.law import Law, LawModel, Request, Surroundings

EVENT_FLAGS = ("lost", "reset", "anew", "may_stop")
"""An event is its time, these flags, the target, and the measured parameters."""


class Service(IntEnum):
    """What the simulator has paused for. START and UPDATE are the law's own Requests."""

    NONE = 0
    START = 1
    UPDATE = 3
    KEEP = 4  # the memory of the update's Program, if `call_keep` is set
    LOG = 5  # the same, and then the decision
    COMMAND = 6  # of a controller outside the simulator


def is_due(now: Any, when: Any) -> Any:
    return now >= when * (1 - 1e-13)


class ControlComputer:
    def __init__(
        self, m: Flow, true: TrueEquations, model: LawModel, measured: tuple[int, ...], at: Point
    ) -> None:
        self.m, self._true, self._at, self._measured = m, true, at, list(measured)
        eq, n = model.equations, model.equations.sizes
        self.s = s = m.state(
            "",
            service="a Service",
            governed="whether there is a governor",
            outside="whether a controller outside the simulator gives the commands",
            sample_period="the seconds between samples, or 1 if they vary",
            update_period="and between updates",
            delay="the samples from an update's snapshot until its reference acts",
            ride_through="how many lost samples in a row are bridged",
            safe_command=("what is held when the law gives no command", n["u"]),
            allowed=("by how much each margin may be below 0", eq.margins.numel_out(0)),
            doubts=("how far the truth may be from what the law sees", len(model.unsure)),
            event=("the next one", 1 + len(EVENT_FLAGS) + n["r"] + len(measured)),
            event_at="where it is in the table",
            lost="whether this sample is",
            running="whether the controller has started, and has not been reset since",
            periods="how many of the governor's have begun",
            stepped_at="when the law last gave its command",
            begun_at="when the last update began",
            kept_at="and the last that was kept",
            bridged="how many samples have been",
            feed_at="where the requests or the targets to come begin in the table, or 0",
            feed_width="how many of those numbers belong to one period",
            r_before=("the reference before these calls", n["r"]),
        )
        # A continuous law's memory is integrated, so it has only the present one.
        names = {name: name for name in ("t", "z", "r", "target", "u")}
        names |= {"x": "sensed", "next_z": "next_z" if eq.sampled else "z"}
        given = Surroundings(
            v=State(m, names),
            p=ca.vertcat(m["p"][: n["p"] - eq.scheduled, 0], m["scheduled"]),
            governed=s.governed,
            measures=s.governed,
            sample=s.sample_period,
            update_period=s.update_period,
            most_delay=s.delay,
            ride_through=s.ride_through,
            safe_command=s.safe_command,
            allowed=s.allowed,
            doubts=s.doubts,
            since_step=at.t - s.stepped_at,
            since_begun=at.t - s.begun_at,
            since_kept=at.t - s.kept_at,
        )
        self.law = Law(m, model, given)
        with m.procedure("read_sensors"):
            m.set(sensed=ca.if_else(s.lost, math.nan, true.sense(*at)))
        with m.procedure("conclude"):
            self._conclude()

    def _pause_for(self, service: Expression) -> None:
        self.s.service = service
        self.m.pause()

    def act(self, over: int, no_start: int) -> None:
        """All but the step. The arguments are the two StopReasons that it can give."""
        m, s, law, t = self.m, self.s, self.law, self._at.t
        s.set(lost=0, r_before=law.v.r)
        ending = is_due(t, m["duration"])
        m.load(event=s.event_at)
        with m.when(is_due(t, s.event[0])):
            self._take_event(ending)
        m.set(stop_reason=ca.if_else(ending, int(over), 0))
        m.return_if(ending)

        due = all_of(s.governed, is_due(t, s.periods * s.update_period))
        with m.when(any_of(due, negation(s.running))):
            m.run("read_sensors")
        with m.when(negation(s.running)):
            self._start()
            with m.when(all_of(negation(s.running), t == 0)):
                m.set(stop_reason=no_start)
                m.return_if(True)
        with m.when(all_of(s.running, law.is_pending)):
            m.run("conclude")
        with m.when(due):
            s.periods += 1
            with m.when(s.running):
                self._begin_update()

        if not law.model.equations.sampled:  # which has no steps to do it
            law.follow_plan()
        moved = any_of(law.v.r != s.r_before)
        m.set(row_wanted=any_of(m["row_wanted"], moved))
        if not law.model.equations.sampled:  # there is no next sample to wait for
            with m.when(law.kept.moved):
                m.run("read_sensors")
                m.run("prepare")
                law.kept.moved = 0
        # While something is amiss or under way, the computer looks again at each sample.
        watching = any_of(s.lost, negation(s.running), law.is_pending)
        sample = (ca.floor(t / s.sample_period + 1e-6) + 1) * s.sample_period
        times = [m["duration"], s.event[0], ca.if_else(watching, sample, ca.inf)]
        times.append(ca.if_else(s.governed, s.periods * s.update_period, ca.inf))
        m.set(stop_time=ca.mmin(ca.vertcat(*times)))

    def _take_event(self, ending: Expression) -> None:
        m, s, law, flags = self.m, self.s, self.law, 1 + len(EVENT_FLAGS)
        lost, reset, anew, may_stop = ca.vertsplit(s.event[1:flags])
        target, values = ca.vertsplit(
            s.event[flags:], [0, law.v.r.numel(), s.event.numel() - flags]
        )
        m.set(p=with_entries(m["p"], self._measured, values))
        with m.when(ending):  # only for the last row
            law.v.target = ca.if_else(anew, law.v.target, target)
        with m.otherwise():
            s.set(lost=lost, running=all_of(s.running, negation(reset)))
            m.set(arrived=all_of(m["arrived"], negation(anew)), stop_on_arrival=may_stop)
            law.call.asked = target
            m.run("take_target")
        s.event_at += s.event.numel()
        m.load(event=s.event_at)

    def _start(self) -> None:
        m, s, law, t = self.m, self.s, self.law, self._at.t
        law.begin_call()
        # A run with no governor begins whatever its state, since it may be meant to break a limit.
        with m.when(all_of(t == 0, negation(s.governed))):
            law.answer.set(status=CStatus.OK, r=law.v.target)
        with m.otherwise():
            m.run("start_law")
            with m.when(law.call.request):
                self._pause_for(Request.START)
        with m.when(negation(law.call.status)):
            m.run("started")
            s.running = any_of(law.call.commit, all_of(t == 0, negation(law.answer.status)))
        with m.when(s.running):
            s.set(stepped_at=t, kept_at=t)
            m.set(row_wanted=1)
            with m.when(s.governed):
                law.call.keep = 1
                self._pause_for(Service.KEEP)
        with m.otherwise():
            law.v.r = s.r_before

    def _begin_update(self) -> None:
        m, s, law = self.m, self.s, self.law
        law.begin_call()
        law.call.set(samples=s.delay, insist=0)
        with m.when(all_of(law.model.feed > 0, s.feed_at > 0)):
            law.update.fed = 1
            m.load(update_feed=s.feed_at + (s.periods - 1) * s.feed_width)
        m.run("begin_update")
        with m.when(law.call.request):
            s.begun_at = self._at.t
            self._pause_for(Request.UPDATE)
            with m.when(s.delay == 0):
                m.run("conclude")

    def _conclude(self) -> None:
        m, s, law = self.m, self.s, self.law
        law.begin_call()
        law.answer.ready = 1
        m.run("apply_update")
        s.kept_at = ca.if_else(law.call.keep, s.begun_at, s.kept_at)
        with m.when(all_of(law.call.over, law.answer.ready)):
            self._pause_for(Service.LOG)

    def sample(self) -> None:
        """The step of a sampled law."""
        m, s, law, t, eq = self.m, self.s, self.law, self._at.t, self.law.model.equations.law
        m.run("read_sensors")
        law.begin_call()
        with m.when(s.outside):
            self._pause_for(Service.COMMAND)
        with m.otherwise():
            with m.when(s.running):
                m.run("step_law")
            with m.otherwise():
                law.v.u = s.safe_command
        s.stepped_at = ca.if_else(law.call.commit, t, s.stepped_at)
        s.bridged += law.call.status == int(CStatus.BRIDGED)
        after = eq.next_sample(law.at) if eq.constant_period else t + law.call.hold
        m.set(next_sample=after, faulty_law=law.call.status == int(CStatus.NUMERIC_FAULT))
