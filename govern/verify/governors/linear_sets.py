"""Claims about the admissible set of a linear loop, by linear programs."""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...governors.safety.admissible_set import InAdmissibleSet
from ...governors.sets.inequalities import REACH
from ...governors.sets.linear_model import LinearModel
from ...loop.signals import Array
from ...loop.small_matrices import expm
from ..findings import Finding, Verdict
from ..pace import paced
from .limits import Ranges, point_labels, worst_of_limits
from .polytope import Polytope

BY_PROGRAMS = "Linear programs show this in floating point, for states up to a million scales."
BOXES = (3.0, 10.0, 1e2, 1e4, REACH)  # in scales: a witness comes from the smallest that has one
_MOST_PROGRAMS = 4000
_TOLERANCE = 1e-7  # of a row's size, since a face may map exactly onto another


def invariant_set(exact: InAdmissibleSet) -> Finding:
    """The set keeps the limits, and one period maps it into itself."""
    limits = exact.specification.loop.enforced_entries
    return judge_set(exact, {c.name: f for c, f in zip(limits, exact.found.floor, strict=True)})


def judge_set(exact: InAdmissibleSet, ranges: Ranges) -> Finding:
    check = _SetCheck(exact, ranges)
    parts = [check.limits(), check.invariance()]
    statement = "The admissible set keeps the limits for all time."
    finding = worst_of_limits("admissible_set", statement, parts, ranges)
    return finding.noting(BY_PROGRAMS) if finding.verdict == Verdict.PROVED else finding


def _faces(exact: InAdmissibleSet) -> Array:
    return np.column_stack([-exact.found.safe.normals, exact.found.safe.offsets])


def tolerance_of(rows: Array, scale: Array) -> Array:
    return np.array(_TOLERANCE * (np.abs(rows) @ np.append(scale, 1)))


class _SetCheck:
    def __init__(self, exact: InAdmissibleSet, ranges: Ranges) -> None:
        self.exact, self.model, self.ranges = exact, exact.model, ranges
        self.loop, self.scale = exact.specification.loop, exact.found.safe.reach / REACH
        self.boxes = [Polytope(_faces(exact), self.scale, size * self.scale) for size in BOXES]
        # The margins themselves, at times that the set was not fitted to. Fast modes act early.
        fractions = np.r_[np.linspace(0, 1, 41), np.geomspace(1e-7, 0.02, 12)]
        times = np.zeros(1) if self.loop.discrete else fractions * self.model.period
        margins = self.model.margins_at(times)
        names = np.array([self.loop.enforced_entries[k].name for k in self.model.limits])
        self.rows = {
            c: np.unique(np.vstack(list(margins[:, names == c.name])), axis=0)
            for c in dict.fromkeys(self.loop.enforced_entries)
        }

    def limits(self) -> Finding:
        parts = []
        for limit in paced(self.rows):
            text, rows = f"The set keeps {limit.name}.", self.rows[limit]
            part, _ = self._all_hold(limit.name, text, rows, measure=True)
            if part.passed and not self.loop.discrete:
                part = replace(part, verdict=Verdict.TESTED, bound=None)
            parts.append(replace(part, unit=limit.unit, limit=limit.name))
        return worst_of_limits("limits", "The set keeps the limits.", parts, self.ranges)

    def invariance(self) -> Finding:
        faces = _faces(self.exact)
        rows = faces @ self.model.step
        rows[:, -1] -= self.exact.found.disturbance.worst(faces)
        part, point = self._all_hold("invariance", "The loop stays in it.", rows, measure=False)
        part = replace(part, worst_margin=None, bound=None)  # a face has no unit
        if part.verdict != Verdict.REFUTED or point is None:
            return part
        path = [point]
        for _ in range(min(4 * self.exact.found.safe.steps + 1000, 20_000)):
            path.append(self.model.step @ path[-1])
        lowest = {c: float((rows @ np.array(path).T).min()) for c, rows in self.rows.items()}
        limit = min(lowest, key=lambda c: (lowest[c] / self.ranges[c.name], c.name))
        broken = lowest[limit] < 0
        then = "breaks" if broken else "with no disturbance comes nearest to"
        return replace(
            part,
            worst_margin=lowest[limit] if broken else None,
            unit=limit.unit,
            limit=limit.name,
        ).noting(f"From the witness the loop leaves the set, and {then} {limit.name}.")

    def _all_hold(
        self, name: str, text: str, rows: Array, measure: bool
    ) -> tuple[Finding, Array | None]:
        """With the point at which a row is least. To `measure` is to find it if all hold, too."""
        allowed = tolerance_of(rows, self.scale)
        effort = {"linear programs": len(rows)}
        found = []
        worst = np.inf if measure else -np.inf
        for k in paced(range(len(rows))):
            found.append(least := self.boxes[-1].least(rows[k], max(worst, -allowed[k])))
            worst = worst if least.point is None else min(worst, rows[k] @ least.point)
        doubtful = [k for k, least in enumerate(found) if least.bound < -allowed[k]]
        for box in self.boxes if doubtful else ():
            points = {k: box.least(rows[k], -allowed[k]).point for k in doubtful}
            values = {k: rows[k] @ point for k, point in points.items() if point is not None}
            if broken := [k for k, value in values.items() if value < -allowed[k]]:
                k = min(broken, key=lambda k: values[k] / (1 if measure else allowed[k]))
                finding = Finding(name, Verdict.REFUTED, text, worst_margin=float(values[k]))
                return replace(finding, witness=self._named(points[k]), effort=effort), points[k]
        if doubtful:
            notes = ["A linear program failed."]
            return Finding(name, Verdict.UNKNOWN, text, effort=effort, notes=notes), None
        finding = Finding(name, Verdict.PROVED, text, effort=effort)
        seen = [
            (r @ p, k)
            for k, (r, (_, p)) in enumerate(zip(rows, found, strict=True))
            if p is not None
        ]
        if not (measure and seen):
            return finding, None
        value, k = min(seen)
        point = found[k].point
        for box in self.boxes[:-1]:  # as bad a point may lie nearer
            near = box.least(rows[k], value + allowed[k]).point
            if near is not None:
                point = near
                break
        margin, bound = max(float(value), 0.0), max(min(least.bound for least in found), 0.0)
        witness = self._named(point)
        return replace(
            finding, worst_margin=margin, bound=min(bound, margin), witness=witness
        ), point

    def _named(self, point: Array | None) -> dict[str, float]:
        assert point is not None
        labels = point_labels(self.loop, self.exact.specification.measured)
        return dict(zip(labels, point[self.model.known].tolist(), strict=True))


def holds_between_samples(exact: InAdmissibleSet) -> bool:
    """Whether each margin, at its worst over the set and the bounds, is shown to stay above 0."""
    if exact.specification.loop.discrete:
        return True
    model, reach = exact.model, exact.found.safe.reach
    polytope = Polytope(_faces(exact), reach / REACH, reach)
    return through_period(polytope, model, np.eye(len(model.step)), _MOST_PROGRAMS).holds


class Period(NamedTuple):
    holds: bool
    dip: float | None = None  # a time in it at which a margin may be below 0


def through_period(polytope: Polytope, model: LinearModel, moved: Array, most: int) -> Period:
    """The margins from `moved` w, for each w of the polytope, by about so many linear programs.

    Between two times that are h apart, a function lies at most h^2 / 8 times its second derivative
    below its chord. So the period is halved until that is less than the margin at both ends.
    """
    _, generator, pushes, margins, _, _ = model.motion
    legs, pushed = model.motion.legs(model.period), np.abs(pushes).sum(axis=1)
    if (most := most - 2 * len(generator) * len(legs)) <= 0:  # those that bound the rates
        return Period(False)
    speeds = {
        begun: np.abs(
            [
                max(-polytope.least(row).bound, -polytope.least(-row).bound)
                for row in paced(generator @ sample @ moved)
            ]
        )
        for begun, _, sample in legs
    }
    # No entry of exp(generator t) grows faster than in this matrix, whose decay is left out.
    growth = np.abs(generator) + np.diag(np.minimum(np.diag(generator), 0))

    @cache
    def worst(k: int, t: float) -> float:
        row = model.margins_at(np.array([t]))[0, k] @ moved
        return polytope.least(row).bound + float(tolerance_of(row, model.scale))

    waiting = [(k, begun, end) for k in range(len(margins)) for begun, end, _ in legs]
    for _ in paced(range(2 * most)):
        if not waiting:
            break
        k, start, end = waiting.pop()
        ends = np.min([worst(k, start), worst(k, end)])
        if not ends >= 0:
            return Period(False, min(start, end, key=partial(worst, k)))
        with np.errstate(all="ignore"):
            begun, grown = max(t for t in speeds if t <= start), expm((end - start) * growth)
            bend = sum(
                np.abs(margins[k] @ generator @ expm(since * generator)) @ grown @ speed
                for since, speed in ((start - begun, speeds[begun]), (start, pushed))
            )
        if not ends >= (end - start) ** 2 / 8 * bend:
            waiting += [(k, start, (start + end) / 2), (k, (start + end) / 2, end)]
    return Period(not waiting)
