"""Decide by linear programs whether a horizon is long enough for a linear loop.

What passes the prediction is a polytope. If that also keeps the limits for one more period, each
period maps it into itself, so it keeps them for ever (Gilbert and Tan). A continuous plant's
margins are taken at a grid of times, which makes the polytope no smaller than what passes.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...governors.base import Situation
from ...governors.equilibrium import Equilibrium
from ...governors.sets.inequalities import REACH
from ...governors.sets.linear_model import linear_model
from ...loop.signals import Array
from ...loop.small_matrices import expm
from ...simulation.trajectory import Trajectory
from ..findings import Finding, Verdict
from ..pace import paced
from .limits import named_point, worst_of_limits
from .linear_sets import BOXES, BY_PROGRAMS, Period, through_period, tolerance_of
from .polytope import Polytope
from .replay import Flight, Replay

STATEMENT = "Whatever passes the governor's prediction keeps the limits for ever."
_TURN, _MOST_NODES = 0.1, 16  # rad of the fastest mode between two times of the grid; in a period
_REFINEMENTS = (1, 4, 16)
_MOST_ENTRIES = 4_000_000  # of a polytope's rows
_MODEST = 100.0  # scales, within which the worst margin of a horizon that holds is sought
_INWARD = (0.02, 1e-3, 1e-5, 0.2)  # how far a witness moves toward rest, to pass clearly


class LinearHorizon:
    """It raises a ModelError unless the loop and its limits are linear."""

    def __init__(self, replay: Replay, run: Trajectory, equilibrium: Equilibrium) -> None:
        design, loop, floor = replay.design, replay.design.loop, equilibrium.floor
        self.replay, self.loop, self.programs = replay, loop, 0
        period = replay.pilot.period
        self.model = model = linear_model(loop, period, floor, measured=tuple(design.measured))
        measured = [history(run.t) for history in design.measurements.values()]
        seen = np.hstack([run.x, run.z, run.r, *measured])
        self._seen = np.abs(seen).max(axis=0)
        self._sizes = np.maximum(model.scale, self._seen / 1e3)

        # The reference is admissible, and each measured parameter is in the range of its course.
        resting = model.margins_at(np.zeros(1))[0] @ model.rest
        resting[:, -1] -= floor[model.limits]
        resting = np.hstack([np.zeros((len(resting), model.states)), resting])
        unit, places = np.eye(len(model.step)), range(len(model.scale))[::-1][: len(model.measured)]
        ends = [
            sign * (unit[k] - extreme(seen[:, k]) * unit[-1])
            for k in places
            for sign, extreme in ((1, np.min), (-1, np.max))
        ]
        self._constant = np.vstack([resting, *ends])
        self._floors = np.append(floor[model.limits], np.zeros(len(ends)))
        fastest = np.abs(np.linalg.eigvals(model.motion.generator)).max()
        self._nodes = int(np.clip(math.ceil(model.period * fastest / _TURN), 1, _MOST_NODES))
        # Of the period after the horizon. One that is all but long enough fails just after its end.
        self._fractions = np.r_[0.02, np.linspace(0, 1, min(max(self._nodes, 4), 8) + 1)[1:]]

    def decide(self, span: float, most: int) -> Finding | None:
        """None if the programs would be too large, or the governor refuses all that they find.

        The proof between the times of their grid may take about `most` more.
        """
        for finer in _REFINEMENTS[: 1 if self.loop.discrete else None]:
            if (rows := self._passing(span, finer)) is None:
                break
            polytope = Polytope(rows, self._sizes, self._reach)
            if self._holds(polytope, span):
                period, before = Period(True), polytope.programs
                if not self.loop.discrete:
                    period = through_period(polytope, self.model, self._moved(span), most)
                self.programs += polytope.programs - before
                if period.dip is None:
                    return self._counted(self._upheld(rows, span, period.holds))
                self._fractions = np.append(self._fractions, period.dip / self.model.period)
            if flight := self._counterexample(rows, span):
                return self._counted(self.replay.finding("horizon", STATEMENT, flight))
        return None

    def holds(self, span: float, size: float | None = None) -> bool | None:
        """For states up to this many scales, or for all. None if the programs are too large."""
        if (rows := self._passing(span, 1)) is None:
            return None
        reach = self._reach if size is None else size * np.maximum(self._sizes, self._seen)
        return self._holds(Polytope(rows, self._sizes, reach), span)

    def _counted(self, finding: Finding) -> Finding:
        return replace(finding, effort={"linear programs": self.programs})

    @cached_property
    def _reach(self) -> Array:
        """A box that holds each response from the box of `REACH` scales, for the induction."""
        step, box = self.model.step[:-1, :-1], REACH * self._sizes
        reach, power, states = box, step, self.model.states
        for _ in range(100_000):
            reach = np.maximum(reach, np.abs(power) @ box)
            if np.all(np.abs(power[:states, :states]) @ box[:states] <= 1e-3 * box[:states]):
                break
            power = step @ power
        return np.array(2 * reach)

    def _moved(self, span: float) -> Array:
        """The matrix that takes w to the end of a prediction."""
        model = self.model
        whole = math.floor(self.replay.whole_samples(span) / model.period + 1e-6)
        moved = np.eye(len(model.step))
        for _ in range(whole):  # squaring would lose the accuracy of an ill-conditioned step
            moved = model.step @ moved
        if self.loop.sampled:
            return moved
        return np.array(expm((span - whole * model.period) * model.motion.generator) @ moved)

    def _passing(self, span: float, finer: int) -> Array | None:
        """Rows that are at least 0 for whatever passes."""
        model = self.model
        periods = self.replay.whole_samples(span) / model.period
        whole, each = math.floor(periods + 1e-6), len(model.limits) * len(model.step)
        nodes = min(self._nodes * finer, _MOST_ENTRIES // (each * (whole + 1)))
        if nodes < max(1, self._nodes * finer // 4):
            return None
        fractions = np.zeros(1) if self.loop.discrete else np.linspace(0, 1, nodes + 1)
        margins = model.margins_at(fractions * model.period)
        rows, ahead = [self._constant], margins.reshape(-1, len(model.step))
        for _ in range(whole):
            rows.append(ahead)
            ahead = ahead @ model.step
        rows.append(ahead[: len(model.limits) * max(1, int(np.sum(fractions < periods - whole)))])
        return np.vstack([*rows, margins[0] @ self._moved(span)])

    def _after(self, span: float, periods: int = 0) -> Array:
        """The margins in a period after the horizon, with the shape (times, margins, w)."""
        model = self.model
        rows = [model.margins_at(np.zeros(1)) @ model.step]
        if not self.loop.discrete:
            rows.append(model.margins_at(self._fractions * model.period))
        return np.array(np.concatenate(rows) @ self._moved(span + periods * model.period))

    def _holds(self, polytope: Polytope, span: float) -> bool:
        rows = np.vstack(list(self._after(span)))
        allowed = tolerance_of(rows, self.model.scale)
        for k in paced(range(len(rows)), 0.2):
            self.programs += 1
            if polytope.least(rows[k], -allowed[k]).bound < -allowed[k]:
                return False
        return True

    def _upheld(self, rows: Array, span: float, proved: bool) -> Finding:
        """With the least margin of each limit in the period after the horizon."""
        model, limits = self.model, self.replay.limits
        after, parts = self._after(span), []
        names = np.array([limits[k].name for k in model.limits])
        modest = Polytope(rows, self._sizes, _MODEST * np.maximum(self._sizes, self._seen))
        for limit in paced(dict.fromkeys(limits)):
            part = Finding(limit.name, Verdict.PROVED, f"It keeps {limit.name}.", unit=limit.unit)
            worst = np.inf
            for row in paced(np.vstack(list(after[:, names == limit.name]))):
                if (point := modest.least(row, worst).point) is not None and row @ point < worst:
                    worst, witness = float(row @ point), self._case(point)
                    named = named_point(self.replay.design, witness)
                    part = replace(part, worst_margin=max(worst, 0.0), witness=named)
            parts.append(replace(part, limit=limit.name))
        self.programs += modest.programs
        if not proved:
            parts = [replace(part, verdict=Verdict.TESTED) for part in parts]
        grid = "Linear programs show this at a grid of times, but not between them."
        finding = worst_of_limits("horizon", STATEMENT, parts, self.replay.ranges)
        return finding.noting(BY_PROGRAMS if proved else grid)

    def _counterexample(self, rows: Array, span: float) -> Flight | None:
        """The worst that the governor passes, from the smallest box that has one."""
        rows = rows.copy()
        rows[: len(self._floors), -1] -= 1e-3 * self._floors  # so that rounding cannot refuse it
        sizes = np.maximum(self._sizes, self._seen)
        for reach in paced([self._seen, *(size * sizes for size in BOXES)]):
            polytope = Polytope(rows, self._sizes, reach)
            flights = list(self._breaking(polytope, span))
            self.programs += polytope.programs
            if flights:
                return min(flights, key=self.replay.share)
        return None

    def _breaking(self, polytope: Polytope, span: float) -> Iterator[Flight]:
        """For each margin, from the point that breaks it most at one of some later times."""
        model, replay = self.model, self.replay
        later = np.unique(np.geomspace(1, 4 * span / model.period + 16, 10).astype(int)) - 1
        after = np.concatenate([self._after(span, k)[:: 2 if k else 1] for k in later])
        for margin in paced(range(after.shape[1])):
            worst, point = 0.0, None
            for row in paced(after[:, margin]):
                found = polytope.least(row, worst).point
                if found is not None and row @ found < worst:
                    worst, point = float(row @ found), found
            if point is None:
                continue
            rest = model.rest @ point[model.states :]
            for inward in _INWARD:
                if replay.passes(case := self._case(point + inward * (rest - point)), span):
                    flight = replay.flown(case, span, (later[-1] + 2) * model.period)
                    if flight.whole and not flight.safe:
                        yield flight
                        break

    def _case(self, w: Array) -> Situation:
        loop, p = self.loop, self.loop.p.copy()
        sizes = [loop.plant.state.size, loop._memory.size, loop.law.reference.size]
        x, z, r, p[self.model.measured] = np.split(w[:-1], np.cumsum(sizes))
        return Situation(0.0, x, z, r, r, p)
