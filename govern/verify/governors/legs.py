"""The straight lines along which a governor is asked to move its reference."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...governors.base import Situation
from ...governors.routine import RoutinePilot
from ...loop.numeric import evaluated
from ...loop.signals import Array
from ...simulation.design import Design
from ...simulation.diagnosis import has_stalled
from ...simulation.events import measured_places
from ...simulation.trajectory import Trajectory
from ..pace import paced

_LOOKS = np.linspace(0, 1, 33)  # along a line, for whether a route must go round something


class Legs(NamedTuple):
    """Each array has a row for each line."""

    name: str
    t: Array
    x: Array  # for any state that runs on at rest
    p: Array  # with any schedule's row
    start: Array
    end: Array
    replanned: bool = False  # by a search for a route, after the start


def held_references(run: Trajectory) -> Array:
    """At each update, the reference that is then held for good: for a plan, its tail."""
    references = run.decisions["reference"]
    plans = run.decisions.get("plan", references)  # a user's own record of that name is a number
    return plans[:, -references.shape[1] :] if plans.ndim == 2 else references


def _one(name: str, design: Design, now: Situation, end: Array, replanned: bool) -> Legs:
    p = design.loop.point(t=now.t, p=design.loop.p if now.p is None else now.p).p
    return Legs(name, np.array([now.t]), now.x[None], p[None], now.r[None], end[None], replanned)


def to_each_target(design: Design, run: Trajectory, pilot: RoutinePilot) -> Iterator[Legs]:
    """From the reference in force as each target is set, by way of any route."""
    preparation, runner = pilot.routine.preparation, pilot.runner
    assert preparation
    for number, (since, target) in enumerate(design.targets, 1):
        row = min(int(np.searchsorted(run.t, since)), len(run.t) - 1)
        now = Situation(
            run.t[row], run.x[row], run.z[row], target, target, design.parameters_at(since)
        )
        # A row at the time of an update holds the reference after it.
        earlier = held_references(run)[run.decisions["t"] < since]
        first = preparation.first_reference(runner, now) if not len(earlier) else earlier[-1]
        goal, navigator = runner.goal(now := replace(now, r=first)), preparation.navigator
        anew = navigator and (navigator.searches or not since)  # given waypoints are passed once
        route = navigator.path(runner, replace(now, target=goal)) if navigator and anew else None
        for k, waypoint in enumerate([] if route is None else route, 1):
            yield _one(f"target {number}, waypoint {k}", design, now, waypoint, bool(since))
            now = replace(now, r=waypoint)
        yield _one(f"target {number}", design, now, goal, False)


class Course:
    """What the governor is asked for while its target or a parameter moves."""

    def __init__(self, design: Design, run: Trajectory, pilot: RoutinePilot) -> None:
        self.design, self.run, self.pilot = design, run, pilot
        equilibrium = pilot.routine.recipe.equilibrium
        assert equilibrium
        self.equilibrium = equilibrium
        updates = pilot.period * np.arange(np.ceil(design.duration / pilot.period))
        corners = design._corners[(design._corners > 0) & (design._corners < design.duration)]
        spread = np.linspace(0, design.duration, 2001)  # a formula may turn between updates
        # A table may jump at a corner, so take what comes just before it too.
        self.t = t = np.unique(np.r_[updates, spread, corners, corners * (1 - 1e-12)])
        self.rows = np.minimum(np.searchsorted(run.t, t), len(run.t) - 1)
        self.p = np.tile(design.loop.p, (len(t), 1))
        if design.measured:
            courses = [history(t) for history in design.measurements.values()]
            self.p[:, measured_places(design)] = np.hstack(courses)
        if design.loop.schedule:
            self.p = np.array(
                [design.loop.point(t=s, p=p).p for s, p in zip(t, self.p, strict=True)]
            )
        if design.target_history:
            self.targets = design.target_history(t)
        else:
            number = np.searchsorted([since for since, _ in design.targets], t, side="right") - 1
            self.targets = np.array([target for _, target in design.targets])[number]
        latest = np.searchsorted(run.decisions["t"], t * (1 + 1e-13), side="right") - 1
        self.in_force = held_references(run)[np.maximum(latest, 0)]
        self.at_update = np.isin(t, updates) & (t <= run.t[-1])
        self.blocked = ~self._admitted(self.targets, np.arange(len(t)))
        self.goals = self._goals()

    def _admitted(self, r: Array, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
        t, x, p = self.t[rows, None], self.run.x[self.rows[rows]], self.p[rows]
        at = self.design.loop.point()._replace(t=t, x=x, r=r, target=r, p=p)
        margins = evaluated(self.equilibrium.margins, at)
        return np.array((margins >= self.equilibrium.floor).all(axis=-1))

    def _situation(self, k: int, r: Array, target: Array) -> Situation:
        row, p = self.rows[k], self.p[k, : self.design.loop.p.size]
        return Situation(self.t[k], self.run.x[row], self.run.z[row], r, target, p)

    def _goals(self) -> Array:
        """The target, or the nearest admissible reference as the governor finds it."""
        goals, steady = self.targets.copy(), self.equilibrium.dynamics.time_invariant
        asked = np.hstack([self.targets, self.p])
        for k in paced(np.flatnonzero(self.blocked).tolist(), 0.2):
            if k and steady and np.array_equal(asked[k], asked[k - 1]):
                goals[k] = goals[k - 1]
                continue
            now = self._situation(k, self.in_force[k], self.targets[k])
            if k and self.equilibrium.admits(goals[k - 1], now):
                now = replace(now, r=goals[k - 1])
            goals[k] = self.pilot.runner.goal(now)
        return goals

    def legs(self) -> Iterator[Legs]:
        """From each goal to the next, and from the reference to the goal at each update."""
        later = np.arange(1, len(self.t))
        # A limit that has moved past a goal has not barred the way: the governor backs away.
        later = later[self._admitted(self.goals[:-1], later)]
        legs = self._legs("the course", later, self.goals[later - 1])
        preparation = self.pilot.routine.preparation
        if not (preparation and preparation.navigator):
            updates = np.flatnonzero(self.at_update)
            yield from filter(_any, [legs, self._legs("the run", updates, self.in_force[updates])])
            return
        # The log does not tell which waypoint was next. But if the route is clear, a reference
        # that has stopped has passed them all.
        last, references = np.flatnonzero(self.at_update)[-1:], held_references(self.run)
        stalled = has_stalled(self.run.decisions, self.goals[last[0]])
        if stalled and np.allclose(references[-2], references[-1], rtol=1e-9, atol=0):
            yield self._legs("the run", last, self.in_force[last])
        if not (navigator := preparation.navigator).searches:
            yield from filter(_any, [legs])
            return
        starts, ends = legs.start, legs.end
        looks = [self._admitted(starts + share * (ends - starts), later) for share in _LOOKS]
        clear = np.all(looks, axis=0)
        yield from filter(_any, [self._legs("the course", later[clear], starts[clear])])
        detours = []
        for k in paced(later[~clear], 0.2):
            now = self._situation(k, self.goals[k - 1], self.goals[k])
            points = [now.r, *navigator.path(self.pilot.runner, now), now.target]
            detours += [(k, *line) for line in pairwise(points)]
        if detours:
            rows, starts, ends = map(np.array, zip(*detours, strict=True))
            yield self._legs("detours", rows, starts)._replace(end=ends, replanned=True)

    def _legs(self, name: str, rows: NDArray[np.intp], starts: Array) -> Legs:
        x = self.run.x[self.rows[rows]]
        return Legs(name, self.t[rows], x, self.p[rows], starts, self.goals[rows])


def _any(legs: Legs) -> bool:
    return bool(len(legs.t))
