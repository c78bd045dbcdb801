"""Claims about a governor's sublevel sets, at the references that a run used."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from ...engine.integrators import Solver, next_sample
from ...engine.prediction import Predictor
from ...engine.prediction_model import Ending
from ...governors.base import Situation
from ...governors.dynamics import LoopDynamics
from ...governors.routine import RoutinePilot
from ...loop.affine import is_quadratic
from ...loop.shifts import idle_shifts
from ...loop.signals import Array, Expression
from ...loop.tracing import Point
from ...loop.uncertainty import with_entries
from ...simulation.design import Design
from ...simulation.trajectory import Trajectory
from ..claims import Checkable, Claim, CustomClaim, NumericClaim
from ..findings import Budget, Finding, Remedy, Verdict
from ..pace import paced
from ..regions import Region, ellipsoid, points
from .covers import Covers
from .limits import limit_ranges, worst_of_limits

_MOST_REFERENCES = 2000
_FEW_REFERENCES = 12  # for the claims that are only searched
_SMALL_STEP = 1e-3
_STATE_IT = "State this claim yourself, under the same name, in the design's claims."


def used_references(run: Trajectory, most: int) -> list[int]:
    """Rows of the run at which a reference came into force: the first, the last, some between."""
    rows = np.flatnonzero(np.append(True, np.any(run.r[1:] != run.r[:-1], axis=1)))
    return sorted({int(rows[round(k)]) for k in np.linspace(0, len(rows) - 1, most)})


def finer(solver: Solver) -> Solver:
    """For a prediction that can show the error of the governor's own."""
    return replace(solver, substeps=2 * solver.substeps + 2)


class LevelSets:
    """The sets lyapunov <= level that a run used, as one region in their keys and the state.

    A set's key is the time, the reference and the target at which the governor worked it out.
    `level` takes a Point of those. `formulas` holds the level as a Function, if it is one.
    """

    def __init__(
        self,
        design: Design,
        run: Trajectory,
        lyapunov: ca.Function,
        level: Callable[[Point], float],
        formulas: list[ca.Function],
        pilot: RoutinePilot,
    ) -> None:
        self.design, self.loop, self.dynamics = design, design.loop, LoopDynamics(design.loop)
        self.lyapunov, self.level, self.pilot, recipe = lyapunov, level, pilot, pilot.routine.recipe
        self.equilibrium = recipe.equilibrium if recipe.keeps_limits else None
        own, self.ranges = self.loop.scope.point, limit_ranges(design, run)
        self._sizes = np.array([self.ranges[c.name] for c in self.loop.enforced_entries])
        read = ca.vertcat(*(formula(*own) for formula in (lyapunov, *formulas)))
        self.reads_time, self.reads_target = (ca.depends_on(read, v) for v in (own.t, own.target))
        # What runs on is taken to be 0, unless the function reads it otherwise than the loop does.
        running, y = self.loop._running, ca.vertcat(own.x, own.z)
        kept, shifts = np.flatnonzero(running.resting).tolist(), running.directions.shape[1]
        moved = np.flatnonzero(running.directions.any(axis=1)).tolist()
        alike = idle_shifts(lyapunov(*own), y, moved, [None])
        same = (
            np.linalg.matrix_rank(np.hstack([alike, running.directions])) == alike.shape[1]
            if shifts
            else False
        )
        self._shift = running.projection if same else np.eye(y.numel())
        self._kept = kept if same and not running.counters.places else list(range(y.numel()))
        self.keys, self.states, self.complete = self._used(run)
        self.y, self.key = (
            ca.SX.sym("y", self.states.shape[1]),
            ca.SX.sym("key", self.keys.shape[1]),
        )
        self.at = self.point(self.y, self.key)
        self.value = lyapunov(*self.at)
        self.quadratic = is_quadratic(self.value, self.y) and not ca.depends_on(
            ca.hessian(self.value, self.y)[0], self.key
        )
        self.covers, self.flown_level = Covers(self.value, self.y, self.key), ca.SX.sym("level")

    def _used(self, run: Trajectory) -> tuple[Array, Array, bool]:
        """The keys, the state at which each came into force, and whether those are all of them."""
        design, keys, states = self.design, [], []
        changes = np.searchsorted(run.t, [since for since, _ in design.targets])
        every = used_references(run, len(run.t))
        rows = {*used_references(run, _MOST_REFERENCES), *np.minimum(changes, len(run.t) - 1)}
        if self.reads_time:
            rows |= set(np.linspace(0, len(run.t) - 1, 50).astype(int))
        for row in sorted(rows):
            t, r, target = run.t[row], run.r[row], run.r[row]
            if self.reads_target:
                # An update works its sets out for its goal, which may be short of the target.
                now = Situation(t, run.x[row], run.z[row], r, design.target_at(t))
                target = self.pilot.runner.goal(now)
            keys.append([t if self.reads_time else 0.0, *r, *target])
            states.append((self._shift @ np.append(run.x[row], run.z[row]))[self._kept])
        first = np.sort(np.unique(keys, axis=0, return_index=True)[1])
        return np.array(keys)[first], np.array(states)[first], len(every) <= _MOST_REFERENCES

    def _keyed(self, key: Expression, **given: Expression) -> Point:
        size = self.loop.law.reference.size
        t, r, target = key[0], key[1 : 1 + size], key[1 + size : 1 + 2 * size]
        return self.loop.point()._replace(t=t, r=r, target=target, **given)

    def _whole(self, y: Array) -> Array:
        return np.array(np.eye(len(self._shift))[:, self._kept] @ y)

    def point(self, y: ca.SX, key: ca.SX) -> Point:
        y = with_entries(ca.SX.zeros(len(self._shift)), self._kept, y)
        x, z = ca.vertsplit(y, [0, self.loop.plant.state.size, y.numel()])
        return self.loop.equations.sample(self._keyed(key, x=x, z=z))

    @cached_property
    def _levels(self) -> Array:
        return np.array([self.level(self._keyed(key)) for key in self.keys])

    def region(self, fraction: float = 1.0, most: int = _MOST_REFERENCES) -> Region | None:
        """None if the loop varies with time, or the function does not bound the whole state."""
        if not (self.dynamics.time_invariant and np.all(np.isfinite(self._levels))):
            return None
        chosen = sorted({round(k) for k in np.linspace(0, len(self.keys) - 1, most)})
        cases = [(self.states[k], self.keys[k], fraction * self._levels[k]) for k in chosen]
        if not self.quadratic:
            cases = [(self.covers.least_point(*case), *case[1:]) for case in cases]
        shapes = [self.covers.shape(y, key) for y, key, _ in cases[: 1 if self.quadratic else None]]
        if any(shape is None for shape in shapes):
            return None
        shape = np.mean(np.array(shapes), axis=0)
        cover = self.covers.of_quadratic if self.quadratic else self.covers.of_any
        rows = []
        for y, key, level in cases:
            if (found := cover(shape, y, key, level)) is None:
                return None
            if found.reach >= 0:
                rows.append([*key, level, found.reach, *found.centre])
        if not (rows and np.all(np.isfinite(rows))):
            return None

        labels = [(self.loop.plant.state + self.loop._memory).labels[k] for k in self._kept]
        references = self.loop.law.reference.labels
        names = ["time_s", *references, *(f"target {name}" for name in references), "level"]
        names += ["reach of its cover", *(f"centre {name}" for name in labels)]
        reach, centre = ca.SX.sym("reach"), ca.SX.sym("centre", self.y.numel())
        table = points(ca.vertcat(self.key, self.flown_level, reach, centre), rows, names)
        sets = table * ellipsoid(self.y, centre, shape, reach, labels)
        return sets if self.quadratic else sets.where(self.flown_level - self.value)

    def claims(self, name: str) -> Iterator[Checkable]:
        yield CustomClaim(name, lambda budget: self._as_flown(self._limits(budget)))
        yield CustomClaim("descent", lambda budget: self._as_flown(self._descent(budget)))

    def _as_flown(self, finding: Finding) -> Finding:
        """A finding claims no more than the sets that were checked."""
        if finding.passed and self.reads_time:
            why = "The function or its level varies with time, and only some times were checked."
            return replace(finding, verdict=Verdict.UNKNOWN, bound=None).noting(why, _STATE_IT)
        if finding.verdict == Verdict.PROVED and not self.complete:
            why = f"It was proved for {_MOST_REFERENCES:,} of the references, not for all."
            return replace(finding, verdict=Verdict.TESTED, bound=None).noting(why)
        return finding

    def _limits(self, budget: Budget) -> Finding:
        statement = f"The {len(self.keys)} sets that the run used keep the limits."
        # The budget is for a few sets, so that a long run is proved as readily as a short one.
        many = replace(budget, boxes=min(budget.boxes * (1 + len(self.keys) // 100), 10**12))

        def check(fraction: float) -> Finding:
            if (region := self.region(fraction)) is None:
                return _unknown(statement)
            parts = [
                replace(
                    Claim(
                        c.name,
                        self.loop._margin_of(c)(*self.at) + c.tolerance,
                        region,
                        unit=c.unit,
                        statement=f"The sets keep {c.name}.",
                        prove=self.quadratic and not c.tolerance,
                    ).check(many),
                    limit=c.name,
                )
                for c in paced(self.loop.constraints)
                if not c.advisory
            ]
            if self.dynamics.held and parts:
                parts.append(self._through_the_hold(region, budget))
            return worst_of_limits("limits", statement, parts, self.ranges)

        finding = check(1.0)
        if finding.verdict == Verdict.REFUTED:
            for fraction in 0.5 ** np.arange(1, 13):
                if check(fraction).passed:
                    text = f"The claim holds with the level multiplied by {fraction:.4g}."
                    return replace(finding, remedy=Remedy(text, "level", float(fraction)))
        return finding

    def _through_the_hold(self, region: Region, budget: Budget) -> Finding:
        """A state may leave its set between two samples, and come back."""
        predict = Predictor(self.loop, finer(self.design.solver), constrained=True)
        states, hold = self.at.x.numel(), self.loop.sample_period
        assert hold
        limits, sizes = self.loop.enforced_entries, self._sizes

        def shares(key: Array, y: Array) -> Array:
            y = self._whole(y)
            end = predict(y[:states], self._keyed(key).r, hold, z=y[states:])
            return np.where(end.ending <= Ending.VIOLATED, end.lowest / sizes, np.nan)

        text = "From those sets, the limits are kept until the next sample."
        claim = NumericClaim(
            "between samples", lambda *at: shares(*at).min(), region, statement=text
        )
        if (finding := claim.check(budget)).worst_margin is None or not finding.witness:
            return finding
        values = np.array(list(finding.witness.values()))
        worst = shares(values[: -self.y.numel()], values[-self.y.numel() :])
        limit = limits[entry := int(np.argmin(worst))]
        margin = float(worst[entry] * sizes[entry])
        return replace(finding, worst_margin=margin, unit=limit.unit, limit=limit.name)

    def _descent(self, budget: Budget) -> Finding:
        statement = "Inside those sets the Lyapunov function does not rise."
        if (region := self.region(most=_FEW_REFERENCES)) is None:
            return _unknown(statement)
        eq, at = self.loop.equations, self.at
        if eq.sampled:
            after = next_sample(eq, at, max(16, self.design.solver.substeps))
            falls = [self.value - self.lyapunov(*after)]
        else:
            rates = ca.vertcat(eq.rates(at), ca.SX.zeros(0 if eq.memory_rate else at.z.numel()))
            falls = [-ca.jtimes(self.value, self.y, (ca.DM(self._shift) @ rates)[self._kept])]
            if self.loop.law.update:
                falls.append(self.value - self.lyapunov(*at._replace(z=eq.update(*at))))
        # At rest the fall is 0 but for rounding.
        margin = ca.mmin(ca.vertcat(*falls)) + 1e-12 * ca.fabs(self.flown_level)
        return Claim("descent", margin, region, statement=statement, prove=False).check(budget)

    def small_steps(self, horizon: float, budget: Budget) -> Finding:
        """A2: from anywhere in a set, a small step toward the target passes the governor's test.

        That test includes the limits if the governor keeps them, each as a share of its range.
        """
        statement = f"From those sets, a step of {_SMALL_STEP:g} of the whole way is feasible."
        if (region := self.region(most=_FEW_REFERENCES)) is None:
            return _unknown(statement)
        loop, states, target = self.loop, self.at.x.numel(), self.design.targets[-1][1]
        equilibrium = self.equilibrium
        predict = Predictor(loop, self.design.solver, constrained=bool(equilibrium))
        length = _SMALL_STEP * np.linalg.norm(target - self._keyed(self.keys[0]).r)

        def margin(key: Array, y: Array) -> float:
            y, way = self._whole(y), target - self._keyed(key).r
            r = target - way * max(0, 1 - length / max(np.linalg.norm(way), 1e-300))
            at = self._keyed(key, x=y[:states], z=y[states:])._replace(r=r, target=target)
            level, z = self.level(at), loop.equations.retarget(*at).full().ravel()
            end = predict(at.x, r, horizon, t=at.t, z=z)
            if not (end.ending in (Ending.COMPLETED, Ending.VIOLATED) and level > 0):
                return -np.inf
            margins = [1 - float(self.lyapunov(*at._replace(t=end.t, x=end.x, z=end.z))) / level]
            if equilibrium:
                margins += [*(end.lowest - equilibrium.clearance) / self._sizes]
                now = Situation(0.0, y[:states], y[states:], r, r)
                margins += [
                    *equilibrium.slack(r, now).full().ravel() * equilibrium.floor / self._sizes
                ]
            return float(np.min(margins))

        finding = NumericClaim("A2", margin, region, statement=statement).check(budget)
        if finding.worst_margin == -np.inf:
            why = "From the witness the prediction fails, or the step leads to an empty set."
            finding = replace(finding, worst_margin=None).noting(why)
        more = ", or lower the level to leave room." if equilibrium else "."
        return (
            self._as_flown(finding)
            if finding.passed
            else finding.noting(f"Lengthen the horizon{more}")
        )


def _unknown(statement: str) -> Finding:
    why = "The loop varies with time, or the function does not bound the whole state."
    return Finding("sets", Verdict.UNKNOWN, statement, notes=[f"{why} {_STATE_IT}"])
