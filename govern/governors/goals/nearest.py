"""The goal of a governor: the target if it is admissible, or else the nearest reference that is."""

from dataclasses import dataclass, field
from typing import ClassVar

import casadi as ca

from ...engine.flow import State
from ...engine.prediction_model import Ending
from ...engine.sound_tube.program import SETTLING
from ...loop.equations import least
from ...loop.logic import all_of, any_of, negation
from ...loop.signals import Array, Expression
from ...loop.tracing import Point
from ..equilibrium import INSIDE
from ..held import NO_LIMIT
from ..parts import Goal
from ..trim import with_anchor
from ..update_program import UpdateProgram
from .projection import write_projection

_BISECTIONS = 50
_RESERVE_ROUNDS = 4  # the reserve depends on the goal, and the goal on the reserve
_SOUND_ROUNDS = 12
_NEAR_FLOOR = 0.5  # of it: a goal that has no more to spare is near enough


@dataclass(frozen=True, eq=False, kw_only=True)
class TheTarget(Goal):
    """For a governor that cannot tell where its loop rests."""

    reachable: ca.Function | None = None  # of a Point: 1 if its r could ever be taken, or else 0
    takes_any_target: ClassVar[bool] = False

    def is_reachable(self, at: Point) -> Expression:
        return self.reachable(*at) if self.reachable else ca.SX(1)

    def write(self, m: UpdateProgram) -> None:
        if self.reachable:
            m.v.blocked = negation(self.reachable(*m.now._replace(r=m.v.target)))


@dataclass(frozen=True, eq=False, kw_only=True)
class NearestAdmissible(TheTarget):
    """A reference is admissible if each margin at rest, less its reserve, reaches its floor.

    The reserve is what an uncertainty can take from it there. Finding that takes a prediction, so
    an update makes only one round of it, and the next goes on from there.
    """

    margins: ca.Function  # at rest, of a Point
    rest: ca.Function
    anchor: Array = field(compare=False)  # with which the p of both ends
    time_invariant: bool
    reads_target: bool  # the goal is then the target: under another, the loop is another loop
    takes_any_target: ClassVar[bool] = True

    def is_reachable(self, at: Point) -> Expression:
        floor, needed = (ca.DM(self.settings[name]) for name in ("goal_floor", "goal_needed"))
        slack = self.margins(*with_anchor(at, self.anchor)) - floor * (1 + needed)
        return all_of(least(slack) >= 0, super().is_reachable(at))

    def limit(self, m: UpdateProgram) -> Expression:
        return m["goal_limit"]

    def write(self, m: UpdateProgram) -> None:
        v, size, limits = m.v, m.v.r.numel(), self.margins.numel_out(0)
        robust = m.prediction.has_tube
        read = ca.which_depends(m.at_rest(self.margins, m.now), v.p, 1, False)
        p = v.p if robust else v.p[[k for k, used in enumerate(read) if used], 0]
        s = m.state(
            "goal",
            floor=("the least margins at rest", limits),
            needed="the least slack with which a target is taken as it is",
            reserve=("what an uncertainty takes from each margin at rest", limits * robust),
            slack=("by how many times its floor each margin is above it, at rest", limits),
            limit="that which last kept a reference from being admissible",
            reference=("the goal", size),
            outside=("a reference near the goal that is not admissible", size),
            known="whether a goal has been found",
            target=("the target for which it was", size),
            p=("the parameters for which it was", p.numel()),
            rounds_left="of finding the reserve",
        )
        with m.procedure("admit"):
            margins = m.steady_margins(self.margins, self.reads_target)
            s.slack = (margins - (s.reserve if robust else 0)) / s.floor - 1
            # A tube that does not close takes all of every margin, which singles out none.
            limit, lowest = m.held.least(ca.if_else(s.slack > -ca.inf, s.slack, ca.inf))
            s.limit = ca.if_else(lowest < INSIDE, limit, s.limit)
        if robust:
            self._write_reserve(m, s)
        super().write(m)
        if self.reads_target:
            v.candidate, s.limit = v.target, NO_LIMIT
            m.run("admit")
            v.blocked = any_of(v.blocked, negation(least(s.slack) >= s.needed))
            return

        self._write_nearest(m, s)
        same = all_of(self.time_invariant, s.known, v.target == s.target, p == s.p)
        rounds = _SOUND_ROUNDS if m.tube else _RESERVE_ROUNDS
        with m.when(negation(same)):
            s.set(known=1, target=v.target, p=p, reserve=0, rounds_left=rounds, limit=NO_LIMIT)
            m.run("nearest")
            if m.tube:
                m.declare(goal_fits=("the furthest reference whose tube at rest fits", size))
                m.declare(goal_fails=("the nearest whose tube does not", size))
                m.declare(goal_next=("the one to try next", size))
                m.set(goal_fits=v.r, goal_fails=s.reference, goal_next=s.reference)
        with m.when(all_of(robust, s.rounds_left > 0)):
            v.candidate = m["goal_next"] if m.tube else s.reference
            if robust:
                m.run("find_reserve")
            m.run("admit")
            enough = ca.if_else(all_of(v.candidate == v.target), s.needed, 0)
            if m.tube:
                self._close_in(m, s, least(s.slack) >= enough)
            else:
                s.rounds_left = ca.if_else(least(s.slack) >= enough, 0, s.rounds_left - 1)
                with m.when(negation(least(s.slack) >= enough)):
                    m.run("nearest")
        short = any_of(s.reference != v.target, all_of(bool(m.tube), s.rounds_left > 0))
        v.set(target=s.reference, blocked=any_of(v.blocked, short))

        with m.entry("find_goal"):  # for Python, which wants it with every round made
            v.set(asked=v.target, predictions_left=ca.inf)
            s.known = 0
            m.load_schedule()
            with m.repeat(rounds if robust else 1):
                v.target = v.asked
                m.run("goal")

    def _close_in(self, m: UpdateProgram, s: State, fits: Expression) -> None:
        """A sound tube's reserve can grow steeply, and without bound. So bracket the goal."""
        inside, outside, tried = m["goal_fits"], m["goal_fails"], m["goal_next"]
        nothing_left = any_of(least(s.slack) < _NEAR_FLOOR, all_of(tried == outside))
        m.set(
            goal_fits=ca.if_else(fits, tried, inside),
            goal_fails=ca.if_else(fits, outside, tried),
            goal_rounds_left=ca.if_else(all_of(fits, nothing_left), 0, s.rounds_left - 1),
        )
        with m.when(s.rounds_left > 0):
            m.run("nearest")
            way, middle = outside - inside, (inside + outside) / 2
            along = ca.reshape(m["weight"], way.numel(), -1) @ way
            fraction = ca.dot(s.reference - inside, along) / ca.dot(way, along)
            likely = all_of(fraction > 0.05, fraction < 0.999)
            # Every step is tested, so meanwhile it does no harm to head too far along a line.
            m.set(
                goal_next=ca.if_else(likely, s.reference, middle),
                goal_reference=ca.if_else(all_of(likely, way.numel() > 1), s.reference, outside),
            )
        with m.otherwise():
            s.reference = inside

    def _write_nearest(self, m: UpdateProgram, s: State) -> None:
        v = m.v
        with m.procedure("nearest"):
            v.candidate, s.reference = v.target, v.target
            m.run("admit")
            m.return_if(least(s.slack) >= s.needed)
            s.set(reference=v.r, outside=v.target)
            with m.repeat(_BISECTIONS):
                v.candidate = (s.reference + s.outside) / 2
                m.run("admit")
                inside = least(s.slack) >= INSIDE
                s.set(
                    reference=ca.if_else(inside, v.candidate, s.reference),
                    outside=ca.if_else(inside, s.outside, v.candidate),
                )
            if v.r.numel() > 1:
                write_projection(m, s, self.margins)

    def _write_reserve(self, m: UpdateProgram, s: State) -> None:
        """Predict with the tube from rest under the candidate. Python may call "reserve" too."""
        v = m.v
        with m.procedure("find_reserve"):
            at = m.now._replace(r=v.candidate, target=v.candidate, z=0)
            x, z = ca.vertsplit(m.at_rest(self.rest, at), [0, v.x.numel(), self.rest.numel_out(0)])
            v.set(span=v.horizon, floor=-ca.inf, delay=0, ending=Ending.FAILED)
            if not m.tube:
                v.trusted_until = v.t
            v.set(stop_on_violation=0, stop_in_terminal_set=0, start_tight=0)
            with m.spending("predictions_left"):
                if m.tube:
                    m.pause()
                    origin = {"x": x, "z": z, "r": at.r, "candidate": at.r, "delay": 0, "lead": 0}
                    m.enclose(origin, SETTLING)
                else:
                    m.predict_from({"x": x, "z": z, "r": at.r, "target": at.r}, "moving")
            taken = ca.fmax(m.steady_margins(self.margins, self.reads_target) - v.end_margins, 0)
            s.reserve = ca.if_else(v.ending <= int(Ending.VIOLATED), taken, ca.inf)
        with m.entry("reserve"):
            v.predictions_left = 1
            m.load_schedule()
            m.run("find_reserve")
