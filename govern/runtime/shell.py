"""The Python shell: the calls of the exported C interface, over the same two Programs.

Like the C shell it decides nothing. It keeps the clock, unwraps angles, and carries numbers.
"""

import ctypes
import math

import numpy as np
from numpy.typing import ArrayLike

from ..engine.binding import fields
from ..engine.machine import Machine
from ..governors.base import CStatus, Situation
from ..loop.signals import Array
from .law import Request
from .programs import Programs
from .updates import ProgramUpdates, updates_by

_CONTROLLER = ("r", "target", "next_z", "p", "call_hold", "call_margins", "arrived")
_ALL_BLOCKS = 2**30


class Clock(ctypes.Structure):
    """That of sample.c. `search` is BUSY while an update is unfinished, and then OK."""

    _fields_ = [
        *fields(ctypes.c_double, "stepped_at begun_at kept_at next_update last_t"),
        *fields(ctypes.c_long, "search status"),
    ]


class Shell:
    def __init__(self, programs: Programs) -> None:
        self.programs, loop = programs, programs.specification.loop
        if programs.routine:
            programs.routine.code.compile_ahead()
        self.law = Machine(programs.law, loop.schedule_rows, schedule_rows=len(loop.schedule_rows))
        self.updates = programs.pilot and updates_by(
            programs.pilot, bool(programs.specification.delay)
        )
        self.ready = False
        self.refusal = ""
        """Why the governor found no first reference, if that is why `init` failed."""
        spans = programs.law_program.spans
        self.kept_names = names = [*_CONTROLLER, *(n for n in spans if n.startswith("kept_"))]
        self._places = np.concatenate([np.arange(spans[n].start, spans[n].stop) for n in names])
        self.controller = self.law.memory.copy()
        """The law's memory, as the last call that succeeded left it."""
        self.angles = np.zeros(len(programs.angles))
        self.clock = Clock(0, 0, 0, -math.inf, math.nan, CStatus.NOT_READY, CStatus.NOT_READY)
        self._requested: Array | None = None

    def __getitem__(self, name: str) -> Array:
        """One of the controller's variables."""
        return self.controller[self.programs.law_program.spans[name]].astype(float)

    def __setitem__(self, name: str, value: ArrayLike) -> None:
        self.controller[self.programs.law_program.spans[name]] = value

    def init(self, p: Array, target: Array, t: float, x: Array) -> CStatus:
        x, self.refusal = np.array(x, dtype=float), ""
        if angles := self.programs.angles:
            self.judge_target(p, target)
            for angle, goal in zip(
                angles, self.law["goal_state"][[a.place for a in angles]], strict=True
            ):
                ends = (0.0, 0.0) if angle.periodic else (angle.start, goal)
                x[angle.place] = _unwrapped(x[angle.place], angle.turn, *ends)
        status = self._call("init", t, x, p=p, target=target)
        if self.law.scalar("call_commit"):
            self.ready, self.clock.stepped_at, self.clock.kept_at = True, t, t
        return status

    def step(self, t: float, x: Array) -> tuple[CStatus, Array]:
        """Its status, and the command."""
        safe = self.programs.specification.loop.safe_command
        if not self.ready:
            return CStatus.NOT_READY, safe
        status = self._call("step", t, self.continued(x))
        if not self.law.scalar("call_commit"):
            self["next_z"] = self.law["next_z"]  # which under a dead time holds the safe command
            return status, safe
        self.clock.stepped_at = t
        command = self.law["u"]
        if self._requested is not None and np.array_equal(self.law["update_feed"], command):
            command = self._requested.copy()  # which a float has rounded
        return status, command

    def set_feed(self, feed: Array) -> CStatus:
        """The C's `set_request` or `set_preview`."""
        if not self.ready:
            return CStatus.NOT_READY
        with np.errstate(over="ignore"):
            self.law.set(update_feed=feed, update_fed=1)
        self._requested = feed if self.programs.filters else None
        return CStatus.OK

    def judge_target(self, p: Array, target: Array) -> CStatus:
        """As `init` will."""
        return self._run("judge_target", p=p, call_asked=target)

    def set_target(self, target: Array) -> CStatus:
        return self._call("set_target", call_asked=target) if self.ready else CStatus.NOT_READY

    def set_measured(self, p: Array) -> CStatus:
        """`p` holds all the parameters."""
        return self._call("set_measured", p=p) if self.ready else CStatus.NOT_READY

    def set_parameters(self, p: Array, t: float, x: Array) -> CStatus:
        if not self.ready:
            return CStatus.NOT_READY
        unchanged = np.array_equal(p.astype(self.controller.dtype), self["p"])
        return self._call("set_parameters", t, self.continued(x), p=p, unchanged=unchanged)

    def set_route(self, waypoints: Array) -> CStatus:
        route = self.programs.specification.route
        assert route and isinstance(self.updates, ProgramUpdates)
        if not self.ready:
            return CStatus.NOT_READY
        if len(waypoints) > route.rows:
            return CStatus.BAD_INPUT
        for waypoint in waypoints:
            if status := self._run("judge_waypoint", call_asked=waypoint):
                return status
        memory, span = self.updates.memory, self.updates.pilot.routine.code.layout.span
        memory[span("route_table")][: waypoints.size] = waypoints.ravel()
        memory[span("route_origin")], memory[span("route_count")] = self["r"], len(waypoints)
        memory[span("route_index")] = 0
        return self._run("set_route")

    def update_begin(self, t: float, x: Array, delay: int, insist: bool = False) -> CStatus:
        if not self.ready:
            return CStatus.NOT_READY
        status = self._run("begin", t, self.continued(x), call_samples=delay, call_insist=insist)
        if self.updates and self.law.scalar("call_request"):
            self.clock.begun_at = t
            self._hand_over(Request.UPDATE, self.law.scalar("update_delay"))
            self.clock.search = (
                self.updates.finish() if insist else self.updates.advance(_ALL_BLOCKS)
            )
            if self.clock.search == CStatus.NUMERIC_FAULT:
                self.law.set(update_pending=0)
                self.clock.search, status = CStatus.NOT_READY, CStatus.NUMERIC_FAULT
        return status

    def update_continue(self, blocks: int = _ALL_BLOCKS) -> CStatus:
        if blocks < 1:
            return CStatus.BAD_INPUT
        if not (self.updates and self.clock.search == CStatus.BUSY):
            return CStatus(self.clock.search)
        status = self.updates.advance(blocks)
        self.clock.search = CStatus.NOT_READY if status == CStatus.NUMERIC_FAULT else status
        return status

    def update_apply(self, t: float) -> CStatus:
        if not (self.ready and self.updates):
            return CStatus.NOT_READY
        finished = self.clock.search == CStatus.OK
        answer = self.updates.answer_for(self.programs.law_program) if finished else {}
        status = self._call("apply", t, answer_ready=finished, **answer)
        if self.law.scalar("call_over"):
            self.clock.search = CStatus.NOT_READY
        if self.law.scalar("call_keep"):
            self.clock.kept_at = self.clock.begun_at
        return status

    def update(self, t: float, x: Array) -> CStatus:
        status = self.update_begin(t, x, 0, insist=True)
        begun = self.ready and self.law.scalar("call_request") and self.clock.search == CStatus.OK
        return self.update_apply(t) if begun else status

    def take_up(self, now: Situation, p: Array) -> None:
        """Put the controller in this situation with no check, as the C's self-test does.

        Its x is what the sensors give.
        """
        for name in self.programs.law_program.spans:
            if name.startswith("kept_"):
                self[name] = 0
        self["r"], self["next_z"], self["target"], self["p"] = now.r, now.z, now.target, p
        self.angles[:] = [float(now.x[angle.place]) for angle in self.programs.angles]
        self.clock.kept_at = now.t

    def continued(self, x: Array) -> Array:
        """With each angle on the turn that it last had."""
        if not self.angles.size:
            return x
        x = np.array(x, dtype=float)
        for angle, last in zip(self.programs.angles, self.angles, strict=True):
            near = 0.0 if angle.periodic else last
            x[angle.place] = _unwrapped(x[angle.place], angle.turn, near, near)
        return x

    def _run(self, entry: str, t: float = 0.0, x: ArrayLike = 0.0, **inputs: ArrayLike) -> CStatus:
        """One entry of the law's Program, on a copy of the controller."""
        law = self.law
        law.memory[self._places] = self.controller[self._places]
        with np.errstate(over="ignore"):  # to a float, a huge number is infinite
            law.start(
                entry,
                t=self.programs.program_time(t),
                x=x,
                since_step=t - self.clock.stepped_at,
                since_begun=t - self.clock.begun_at,
                since_kept=t - self.clock.kept_at,
                **inputs,
            )
        try:
            law.resume()
        except IndexError:  # the schedule has no row for this time
            return CStatus.BAD_INPUT
        return CStatus(int(law.scalar("call_status")))

    def _call(
        self, entry: str, t: float = 0.0, x: ArrayLike | None = None, **inputs: ArrayLike
    ) -> CStatus:
        """Run it, serve its request, and write back what it says."""
        law, updates = self.law, self.updates
        status = self._run(entry, t, 0.0 if x is None else x, **inputs)
        if updates and (request := law.scalar("call_request")):
            self._hand_over(Request(int(request)), 0.0)
            self.clock.search, fault = CStatus.NOT_READY, updates.finish()
            answer = updates.answer()
            self.refusal = updates.decision().reason if answer.answer_status else ""
            answered = updates.answer_for(self.programs.law_program)
            law.run("answered", **answered | {"answer_status": fault or answer.answer_status})
            status = CStatus(int(law.scalar("call_status")))
        if law.scalar("call_commit"):
            self.controller[:] = law.memory
            if x is not None and self.angles.size:
                self.angles[:] = [float(law["x"][angle.place]) for angle in self.programs.angles]
            if updates and law.scalar("call_keep"):
                updates.keep()
        return status

    def _hand_over(self, request: Request, delay: float) -> None:
        assert self.updates
        law = self.law
        x = law[self.programs.law_program.state_name]
        now = Situation(law.scalar("t"), x, law["z"], law["r"], law["target"], law["p"], delay)
        self.updates.begin(request, now, law.scalar("call_elapsed"))
        self.updates.take_from(law, "x")


def _unwrapped(angle: float, turn: float, a: float, b: float) -> float:
    """The angle, moved by whole turns to lie nearest to the interval between a and b."""
    near = np.clip(angle, np.fmin(a, b), np.fmax(a, b))  # a alone, if b is not a number
    return (
        float(angle + turn * np.floor((near - angle) / turn + 0.5))
        if math.isfinite(angle)
        else angle
    )
