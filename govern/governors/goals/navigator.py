"""Keeps a governor's table of waypoints: those that were given, or a path to the present goal."""

from collections.abc import Callable

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...errors import InfeasibleError, ModelError
from ...loop.closed_loop import ClosedLoop
from ...loop.signals import Array
from ..base import Situation
from ..equilibrium import Equilibrium
from ..runner import Runner
from .roadmap import Roadmap
from .route import Route

_MOVED = 0.02  # of the box: a goal that has moved less keeps its path, if its last leg is clear


class Navigator:
    def __init__(self, route: Route, loop: ClosedLoop, equilibrium: Equilibrium | None) -> None:
        reference = loop.law.reference
        self.given, self._box, self._rows = route.given(reference), route.box(reference), route.rows
        if self._box and not equilibrium:
            raise ModelError(
                "A route is searched for among the references at which the loop can rest within "
                "its limits. Give the loop an equilibrium, or the route its waypoints."
            )
        self._equilibrium, self._mapped_for = equilibrium, np.empty(0)
        self._map: Roadmap | None = None
        self.trouble = ""
        """Why there is no route, if none was found."""

    @property
    def searches(self) -> bool:
        return self._box is not None

    def path(self, runner: Runner, now: Situation) -> Array:
        """The waypoints from `now.r` to `now.target`, as rows."""
        if not self._box:
            return self.given
        roadmap = self._roadmap(runner, now)
        path = roadmap.path(now.r, now.target)
        self.trouble = self._why_not(path, roadmap, now)
        return self.given if path is None or self.trouble else path

    def first_route(self, runner: Runner, now: Situation) -> dict[str, ArrayLike]:
        """The settings for a route from `now.r` to `now.target`."""
        waypoints, table = self.path(runner, now), np.zeros(self._rows * now.r.size)
        table[: waypoints.size] = waypoints.ravel()
        settings: dict[str, ArrayLike] = {
            "route_table": table,
            "route_origin": now.r,
            "route_count": len(waypoints),
            "route_index": 0,
            "route_found": not self.trouble,
        }
        if self._box:
            settings |= {"replan_goal": now.target, "replan_checked": now.target}
        return settings

    def ahead(self, runner: Runner) -> Array:
        """The waypoints that the reference has still to pass, as rows."""
        machine = runner.machine
        left = slice(int(machine.scalar("route_index")), int(machine.scalar("route_count")))
        return machine["route_table"].reshape(self._rows, -1)[left]

    def answer(self, runner: Runner) -> None:
        """The goal has moved, or the reference is stuck. Keep the table if it will still do."""
        machine, now = runner.machine, runner.now
        if self._is_near(now.target, machine["replan_goal"]):
            points = [now.r, *self.ahead(runner), now.target]
            leg = points[:2] if machine.scalar("replan_stuck") else points[-2:]
            if machine.scalar("route_found"):
                if self._roadmap(runner, now).is_clear(*leg):
                    return
            elif not self._is_stale(now):
                return
        machine.set(**self.first_route(runner, now))

    def _is_stale(self, now: Situation) -> bool:
        """Whether the obstacles may have moved since the roadmap was made."""
        return not np.array_equal(self._conditions(now), self._mapped_for)

    def _conditions(self, now: Situation) -> Array:
        assert self._equilibrium
        p = self._equilibrium.loop.p if now.p is None else now.p
        return p if self._equilibrium.dynamics.time_invariant else np.append(p, now.t)

    def _roadmap(self, runner: Runner, now: Situation) -> Roadmap:
        assert self._box and self._equilibrium
        if not self._map or self._is_stale(now):
            equilibrium, (lower, upper) = self._equilibrium, self._box
            spread = lower + np.random.default_rng(0).random((6, lower.size)) * (upper - lower)
            reserves = np.array([runner.reserve(r, now) for r in (now.r, *spread)])
            reserve = np.max(reserves, axis=0, initial=0, where=np.isfinite(reserves))
            r = ca.SX.sym("r", lower.size)
            margins = ca.SX(equilibrium.margins_under(r, now))
            self._map = Roadmap(margins, r, 1.05 * (equilibrium.floor + reserve), lower, upper)
            self._mapped_for = self._conditions(now)
        return self._map

    def _is_near(self, a: Array, b: Array) -> bool:
        assert self._box
        return bool(np.all(np.abs(a - b) <= _MOVED * (self._box[1] - self._box[0])))

    def _why_not(self, path: Array | None, roadmap: Roadmap, now: Situation) -> str:
        if path is None:
            ends = (np.array2string(r, precision=4) for r in (now.r, now.target))
            return (
                f"No route was found from {' to '.join(ends)}, among {roadmap.points_tried:,} "
                "references in the route's box. If there is a way round, widen the box; if there "
                "is a narrow gap, give waypoints through it."
            )
        if len(path) > self._rows:
            return f"The route has {len(path)} waypoints. Raise its capacity from {self._rows}."
        return ""

    def require_admissible(self, why_not: Callable[[Array], str]) -> None:
        """A given waypoint that the reference can never reach would stop it for good."""
        for number, waypoint in enumerate(self.given, 1):
            if cause := why_not(waypoint):
                raise InfeasibleError(f"Waypoint {number} is not admissible: {cause}")
