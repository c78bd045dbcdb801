"""Claims about a governor's sublevel sets, at the references that a run used."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np

from ...engine.integrators import Solver
from ...engine.nlp import Nlp
from ...engine.prediction import Predictor
from ...engine.prediction_program import Ending
from ...governors.base import Situation
from ...governors.dynamics import LoopDynamics
from ...governors.equilibrium import Equilibrium
from ...loop.affine import is_affine
from ...loop.signals import Array
from ...loop.tracing import Point
from ...simulation.design import Design
from ...simulation.trajectory import Trajectory
from ..claims import Checkable, Claim, CustomClaim, NumericClaim
from ..findings import Budget, Finding, Remedy, Verdict, combine
from ..regions import Region, ellipsoid, points

_MOST_REFERENCES = 12
_WIDER = 9  # the level of the ellipsoid that is searched for a set that is not one
_SMALL_STEP = 1e-3


def used_references(run: Trajectory, most: int) -> list[int]:
    """Rows of the run at which a reference came into force: the first, the last, some between."""
    rows = np.flatnonzero(np.append(True, np.any(run.r[1:] != run.r[:-1], axis=1)))
    return sorted({int(rows[round(k)]) for k in np.linspace(0, len(rows) - 1, most)})


def finer(solver: Solver) -> Solver:
    """For a prediction that can show the error of the governor's own."""
    return replace(solver, substeps=2 * solver.substeps + 2)


class LevelSets:
    """The sets lyapunov <= level(r), as one region in the reference and the state."""

    def __init__(
        self,
        design: Design,
        run: Trajectory,
        lyapunov: ca.Function,
        level: Callable[[Array], float],
    ) -> None:
        self.design, self.loop, self.dynamics = design, design.loop, LoopDynamics(design.loop)
        self.lyapunov, self.level = lyapunov, level
        self.rows = used_references(run, _MOST_REFERENCES)
        self.references, self.states = run.r[self.rows], np.hstack([run.x, run.z])[self.rows]
        self.y = ca.SX.sym("y", self.states.shape[1])
        self.key = ca.SX.sym("set", run.r.shape[1] + 1 + self.y.numel())  # r, level, centre
        self.r = self.key[: run.r.shape[1]]
        self.at = self.point(self.y, self.r)
        self.value = lyapunov(*self.at)
        self.quadratic = is_affine(ca.gradient(self.value, self.y), self.y) and not ca.depends_on(
            ca.hessian(self.value, self.y)[0], self.r
        )

    def point(self, y: ca.SX, r: ca.SX) -> Point:
        states = self.loop.plant.state.size
        x, z = ca.vertsplit(y, [0, states, y.numel()])
        return self.loop.equations.sample(self.loop.point(x=x, z=z, r=r, target=r))

    def region(self, fraction: float = 1.0) -> Region | None:
        """None if the loop varies with time, or the function is not curved in every direction."""
        if not self.dynamics.time_invariant:
            return None
        r = ca.SX.sym("r", self.r.numel())
        value = self.lyapunov(*self.point(self.y, r))
        lowest = Nlp({"x": self.y, "p": r, "f": value})
        facts = ca.Function("facts", [self.y, r], [value, ca.hessian(value, self.y)[0]])
        rows, curvatures = [], []
        for reference, state in zip(self.references, self.states, strict=True):
            centre, _ = lowest(x0=state, p=reference)
            least, curvature = facts(centre, reference)
            rows.append([*reference, fraction * self.level(reference) - float(least), *centre])
            curvatures.append(curvature.full())
        shape, table = np.mean(curvatures, axis=0) / 2, np.array(rows)
        if not (np.all(np.isfinite(table)) and np.all(np.linalg.eigvalsh(shape) > 0)):
            return None
        size = self.r.numel()
        table[:, size] = np.maximum(table[:, size], 0)
        labels = (self.loop.plant.state + self.loop.law.memory).labels
        names = [*self.loop.law.reference.labels, "level", *(f"centre {n}" for n in labels)]
        level, centre = self.key[size], self.key[size + 1 :]
        # A hair wider, so that it covers the set whatever the rounding of its centre and shape.
        reach = level * (1 + 1e-9 if self.quadratic else _WIDER)
        sets = points(self.key, table, names) * ellipsoid(self.y, centre, shape, reach, labels)
        above = self.value - self.lyapunov(*self.point(centre, self.r))
        return sets if self.quadratic else sets.where(level - above)

    def claims(self, name: str) -> Iterator[Checkable]:
        yield CustomClaim(name, self._limits)
        yield CustomClaim("descent", self._descent)

    def _limits(self, budget: Budget) -> Finding:
        statement = f"The sets of {len(self.references)} of the run's references keep the limits."

        def check(fraction: float) -> Finding:
            if (region := self.region(fraction)) is None:
                return _unknown(statement)
            parts = [
                Claim(
                    c.name,
                    self.loop.trace(c.margin, c.name)(*self.at) + c.tolerance,
                    region,
                    unit=c.unit,
                    statement=f"The sets keep {c.name}.",
                    prove=self.quadratic and not c.tolerance,
                ).check(budget)
                for c in self.loop.constraints
                if not c.advisory
            ]
            if self.loop.sampled and not self.loop.discrete:
                parts.append(self._through_the_hold(region, budget))
            return combine("limits", statement, parts)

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

        def margin(key: Array, y: Array) -> float:
            end = predict(y[:states], key[: self.r.numel()], hold, z=y[states:])
            return float(end.lowest.min(initial=1e30)) if end.ending <= Ending.VIOLATED else np.nan

        text = "From those sets, the limits are kept until the next sample."
        return NumericClaim("between samples", margin, region, statement=text).check(budget)

    def _descent(self, budget: Budget) -> Finding:
        statement = "Inside those sets the Lyapunov function does not rise."
        if (region := self.region()) is None:
            return _unknown(statement)
        change = self.loop.scope.function(self.dynamics.change)(*self.at)
        change = ca.vertcat(change, ca.SX.zeros(self.y.numel() - change.numel()))
        if self.loop.sampled:
            fall = self.value - self.lyapunov(*self.point(self.y + change, self.r))
        else:
            fall = -ca.jtimes(self.value, self.y, change)
        # At rest the fall is 0 but for rounding.
        rounding = 1e-12 * self.key[self.r.numel()]
        return Claim("descent", fall + rounding, region, statement=statement, prove=False).check(
            budget
        )

    def small_steps(
        self, lyapunov: Callable[..., ca.SX], horizon: float, equilibrium: Equilibrium | None
    ) -> Checkable:
        """A2: from anywhere in a set, a small step toward the target passes the governor's test.

        With `equilibrium`, that test includes the limits.
        """
        return CustomClaim("A2", partial(self._small_steps, lyapunov, horizon, equilibrium))

    def _small_steps(
        self,
        lyapunov: Callable[..., ca.SX],
        horizon: float,
        equilibrium: Equilibrium | None,
        budget: Budget,
    ) -> Finding:
        statement = f"From those sets, a step of {_SMALL_STEP:g} of the whole way is feasible."
        if (region := self.region()) is None:
            return _unknown(statement)
        loop, states, target = self.loop, self.at.x.numel(), self.design.targets[-1][1]
        predict = Predictor(
            loop, self.design.solver, constrained=bool(equilibrium), lyapunov=lyapunov
        )
        length = _SMALL_STEP * np.linalg.norm(target - self.references[0])

        def margin(key: Array, y: Array) -> float:
            way = target - key[: target.size]
            r = target - way * max(0, 1 - length / max(np.linalg.norm(way), 1e-300))
            level, at = self.level(r), loop.point(x=y[:states], z=y[states:], r=r, target=r)
            end = predict(y[:states], r, horizon, z=loop.equations.retarget(*at).full().ravel())
            if not (end.ending == Ending.COMPLETED and level > 0):
                return -1.0
            margins = [1 - end.value / level]
            if equilibrium:
                margins += [*(end.lowest - equilibrium.clearance) / equilibrium.floor]
                now = Situation(0.0, y[:states], y[states:], r, r)
                margins += [*equilibrium.slack(r, now).full().ravel()]
            return float(np.min(margins))

        finding = NumericClaim("A2", margin, region, statement=statement).check(budget)
        advice = "Lengthen the horizon" + (
            ", or lower the level to leave room." if equilibrium else "."
        )
        return finding if finding.passed else finding.noting(advice)


def _unknown(statement: str) -> Finding:
    why = (
        "The loop varies with time, or the function does not bound the whole state. State this "
        "claim yourself, under the same name, in the design's claims."
    )
    return Finding("sets", Verdict.UNKNOWN, statement, notes=[why])
