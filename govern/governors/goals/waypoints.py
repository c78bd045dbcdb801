"""The next waypoint of a route, which an update aims at until the reference is there."""

from dataclasses import dataclass

import casadi as ca

from ...engine.flow import State
from ...loop.logic import all_of, any_of, negation
from ...loop.signals import Expression
from ..parts import Part
from ..update_program import UpdateProgram

_PATIENCE = 20  # updates with no step, after which a leg is checked again


@dataclass(frozen=True, eq=False, kw_only=True)
class Waypoints(Part):
    """It asks Python for a "route" if one is `searched` for, and the goal moved or it is stuck."""

    capacity: int
    searched: bool

    def write(self, m: UpdateProgram) -> None:
        v, size = m.v, m.v.r.numel()
        route = m.state(
            "route",
            table=("the waypoints, row by row", self.capacity * size),
            origin=("the reference at which the route begins", size),
            count="how many waypoints there are",
            index="how many of them have been reached",
            waypoint=("one row of the table", size),
            found="0 if a search for a route failed, and else 1",
        )
        if self.searched:
            _ask_for_route(m)
        with m.repeat(self.capacity):
            m.stop_loop_if(route.index >= route.count)
            self._load(m, route.index)
            there = any_of(all_of(v.r == route.waypoint), all_of(v.attained == route.waypoint))
            v.aim = ca.if_else(there, v.target, route.waypoint)
            m.stop_loop_if(negation(there))
            route.index += 1

    def join(self, m: UpdateProgram) -> None:
        """After a start, go on along the leg that is nearest to the reference."""
        v = m.v
        route = State(m, {k: f"route_{k}" for k in ("origin", "count", "index", "waypoint")})
        leg = m.state(
            "join",
            start=("where the leg that is being measured begins", v.r.numel()),
            nearest="the squared distance to the nearest leg so far",
        )
        leg.set(start=route.origin, nearest=ca.inf)
        with m.repeat(self.capacity + 1) as number:
            self._load(m, ca.fmin(number, self.capacity - 1))
            end = ca.if_else(number < route.count, route.waypoint, v.target)
            way = end - leg.start
            fraction = ca.dot(v.r - leg.start, way) / (ca.sumsqr(way) + 1e-30)
            distance = ca.sumsqr(leg.start + ca.fmin(ca.fmax(fraction, 0), 1) * way - v.r)
            # A later leg must be clearly nearer, so that a route that returns is followed whole.
            nearer = distance + 1e-6 * ca.sumsqr(way) < leg.nearest
            route.index = ca.if_else(nearer, number, route.index)
            leg.set(nearest=ca.if_else(nearer, distance, leg.nearest), start=end)
            m.stop_loop_if(number >= route.count)

    def _load(self, m: UpdateProgram, index: Expression) -> None:
        m.load(route_waypoint=m.row("route_table", index, "route_waypoint"))


def _ask_for_route(m: UpdateProgram) -> None:
    v, size = m.v, m.v.r.numel()
    s = m.state(
        "replan",
        possible="whether there is a Python to ask",
        goal=("the goal that the table was made for", size),
        checked=("the last goal for which it was looked at", size),
        last=("the reference at the last update", size),
        waited="for how many updates that has not moved",
        stuck="whether that is long enough to look at the leg again",
    )
    s.set(waited=(s.waited + 1) * all_of(v.r == s.last), last=v.r)
    s.stuck = all_of(ca.fmod(s.waited, _PATIENCE) == _PATIENCE - 1, any_of(v.r != v.target))
    with m.when(all_of(s.possible, any_of(s.stuck, v.target != s.checked))):
        s.checked = v.target
        m.ask("route")
