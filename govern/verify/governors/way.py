"""The claim `admissible_way`. A governor that steps along a line stops where that is not."""

from collections.abc import Iterator
from dataclasses import replace

import casadi as ca
import numpy as np

from ...governors.base import Situation
from ...governors.equilibrium import Equilibrium
from ...governors.routine import RoutinePilot
from ...simulation.design import Design
from ...simulation.events import measured_places
from ...simulation.trajectory import Trajectory
from ..claims import Claim
from ..findings import Budget, Finding, Verdict
from ..pace import paced
from ..regions import box, points
from .legs import Course, Legs, to_each_target
from .limits import limit_ranges, point_labels, worst_of_limits

_STATEMENT = "At rest, every reference on the line to each goal keeps the limits."
_NEARLY = 0.99  # of the steady margin, which a goal beside a limit has and no more
_MOST_DRIFTS = 50  # lines at which the allowed drift is worked out


def admissible_way(design: Design, run: Trajectory, pilot: RoutinePilot, budget: Budget) -> Finding:
    equilibrium = pilot.routine.recipe.equilibrium
    assert equilibrium
    ways, notes = list(to_each_target(design, run, pilot)), []
    if design.moving:
        course = Course(design, run, pilot)
        ways += course.legs()
        if course.blocked.any():
            notes.append(
                f"The target is not admissible at {course.t[course.blocked][0]:g} s. Where it is "
                "not, the goal is the nearest reference that is."
            )
    elif not equilibrium.dynamics.time_invariant:
        notes.append("The loop varies with time. This holds for when each target is set.")
    if any(legs.replanned for legs in ways):
        notes.append(
            "The way needs a new route later on. Exported code does not search for one: give it "
            "the waypoints with set_route."
        )
    parts = [
        part for legs in paced(ways, 1) for part in _Lines(design, equilibrium, legs).check(budget)
    ]
    finding = worst_of_limits("admissible_way", _STATEMENT, parts, limit_ranges(design, run))
    sampled = design.measured or callable(design.target) or (design.moving and design.route)
    if sampled and finding.verdict == Verdict.PROVED:
        finding = replace(finding, verdict=Verdict.TESTED, bound=None)
        notes.append("The course was read at each update, and at 2,001 other times.")
    return finding.noting(*notes)


class _Lines:
    """Some legs as one region, in their numbers and the fraction of the way along them."""

    def __init__(self, design: Design, equilibrium: Equilibrium, legs: Legs) -> None:
        self.design, self.equilibrium, self.legs = design, equilibrium, legs
        loop, places = design.loop, measured_places(design)
        read = [*places, *range(loop.p.size, legs.p.shape[1])]  # then those of a schedule
        self.steady = steady = equilibrium.dynamics.time_invariant
        running = legs.x[:, : 0 if steady else None]
        table = np.column_stack([legs.start, legs.end, legs.p[:, read], running, legs.t])
        distinct = np.unique(table[:, : -1 if steady else None], axis=0, return_index=True)[1]
        table, self.count = table[np.sort(distinct)], len(distinct)

        row, fraction = ca.SX.sym("leg", table.shape[1]), ca.SX.sym("fraction")
        sizes = [0, legs.start.shape[1], legs.end.shape[1], len(read), running.shape[1], 1]
        start, end, changing, x, t = ca.vertsplit(row, np.cumsum(sizes).tolist())
        p, r = ca.SX(ca.DM(legs.p[0])), start + fraction * (end - start)
        for k, place in enumerate(read):
            p[place] = changing[k]
        at = loop.point(t=legs.t[0], x=legs.x[0])._replace(r=r, target=r, p=p)
        self.at = at = equilibrium.at_rest(at if steady else at._replace(t=t, x=x))
        self.region = points(row, table) * box(fraction, 0, 1)
        values = ca.vertsplit(ca.SX(ca.vertcat(at.x, at.z, r, p[places, 0])))
        self.show = dict(zip(point_labels(loop, design.measured), values, strict=True))
        self.show = {"fraction": fraction, "time_s": t} | self.show

    def check(self, budget: Budget) -> Iterator[Finding]:
        if self.count > 1:  # the budget is for one line
            boxes, samples = budget.boxes * (1 + self.count // 10_000), 4 * self.count
            samples = min(budget.samples + samples, 10**6)
            budget = replace(budget, boxes=min(boxes, 10**12), samples=samples)
        equilibrium, loop = self.equilibrium, self.design.loop
        for c in paced(dict.fromkeys(equilibrium.entries), 0.8):
            margin = ca.SX(loop._margin_of(c)(*self.at) + c.tolerance)
            text = f"At rest on the way, {c.name} is kept."
            exact = self.steady and not (c.tolerance or equilibrium.found.trim)
            finding = self._checked(c.name, text, margin, c.unit, exact, budget)
            floor = min(
                f for e, f in zip(equilibrium.entries, equilibrium.floor, strict=True) if e is c
            )
            room = np.inf if finding.worst_margin is None else finding.worst_margin
            if self.steady and not self.design.measured and 0 <= room < _NEARLY * floor:
                finding = replace(finding, verdict=Verdict.REFUTED, bound=None, notes=()).noting(
                    f"At the witness {c.name} has less than its steady margin, so the governor "
                    "refuses that reference. Lower steady_margin, or go another way."
                )
            yield replace(finding, limit=c.name)
        if self.steady:
            yield self._rests_there(budget)
            yield from self._unstable_rests()

    def _unstable_rests(self) -> Iterator[Finding]:
        """Where the rest folds, or loses its stability. A linear loop's is the same everywhere."""
        equilibrium, legs = self.equilibrium, self.legs
        ends = np.hstack([legs.start, legs.end, legs.p])
        # A course is continuous, so lines from its start to its extremes cover most of it.
        extremes = {*ends.argmin(axis=0), *ends.argmax(axis=0)}
        for k in () if equilibrium.dynamics.linear else sorted(extremes):
            now = Situation(
                legs.t[k], legs.x[k], np.empty(0), legs.start[0], legs.end[k], legs.p[k]
            )
            if trouble := equilibrium.trouble_on_way(now, legs.end[k]):
                text, labels = (
                    "On the way, the loop has a stable rest.",
                    equilibrium.loop.law.reference.labels,
                )
                witness = dict(zip(labels, trouble.reference.tolist(), strict=True))
                yield Finding(
                    "stable", Verdict.REFUTED, text, witness=witness, notes=[trouble.message]
                )
                return

    def _checked(
        self, name: str, text: str, margin: ca.SX, unit: str, prove: bool, budget: Budget
    ) -> Finding:
        show = {f"shown {label}": value for label, value in self.show.items()}
        name = f"{name}, {self.legs.name}"
        claim = Claim(name, margin, self.region, unit=unit, statement=text, prove=prove, show=show)
        return self._named(claim.check(budget))

    def _named(self, finding: Finding) -> Finding:
        """With the point of the loop as its witness, and not the numbers of the leg."""
        shown = finding.witness
        witness = {label: shown[f"shown {label}"] for label in self.show} if shown else None
        return replace(finding, witness=witness, parts=[self._named(p) for p in finding.parts])

    def _rests_there(self, budget: Budget) -> Finding:
        """The loop's formula for its equilibrium is right all along, not only at the ends."""
        equilibrium, legs = self.equilibrium, self.legs
        drift = ca.SX(equilibrium.loop.scope.function(equilibrium.dynamics.drift)(*self.at))
        spread = np.linspace(0, len(legs.t) - 1, _MOST_DRIFTS).astype(int)
        drifts = []
        for k in {*spread, *legs.end.argmin(axis=0), *legs.end.argmax(axis=0)}:
            start, end = legs.start[k], legs.end[k]
            now = Situation(legs.t[k], legs.x[k], np.empty(0), start, end, legs.p[k])
            drifts += [
                equilibrium.dynamics.allowed_drift(equilibrium.found.point(r, now), now)
                for r in (start, (start + end) / 2, end)
            ]
        text = "On the way, the loop rests at the steady state that was given or solved for."
        margin = 1 - ca.mmax(ca.vertcat(drift, -drift) / np.tile(np.max(drifts, axis=0), 2))
        for prove in (False,) if equilibrium.found.trim else (True, False):
            finding = self._checked(
                "rest", text, margin, "(the share of the allowed drift that is left)", prove, budget
            )
            if finding.verdict != Verdict.UNKNOWN:
                break
        wrong = "Correct the loop's equilibrium formula."
        return finding if finding.passed else finding.noting(wrong)
