"""Ask the governor whether a case passes, and run that case on past the horizon."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...engine.prediction import Predictor
from ...engine.prediction_model import Ending
from ...governors.base import Outcome, Situation
from ...governors.routine import RoutinePilot
from ...loop.numeric import evaluated
from ...loop.signals import Array
from ...simulation.design import Design
from ...simulation.trajectory import Trajectory
from ..findings import Finding, Verdict
from ..pace import paced
from .level_sets import finer
from .limits import Ranges, named_point

LONGER = 5  # horizons


class Flight(NamedTuple):
    """The least value of each enforced margin. Unless it was `whole`, those are not margins."""

    case: Situation
    within: Array  # the horizon
    after: Array
    ending: Ending

    @property
    def whole(self) -> bool:
        return self.ending <= Ending.VIOLATED

    @property
    def margins(self) -> Array:
        """Those after the horizon, or within it where the governor's prediction was wrong."""
        return np.where(self.within < 0, np.minimum(self.within, self.after), self.after)

    @property
    def safe(self) -> bool:
        return self.whole and bool(np.all(self.margins >= 0))


class Replay:
    def __init__(self, design: Design, pilot: RoutinePilot, ranges: Ranges) -> None:
        self.design, self.pilot, self.ranges = design, pilot, ranges
        self.limits = design.loop.enforced_entries
        self._sizes = np.array([ranges[limit.name] for limit in self.limits])
        self._predictors: dict[tuple[bool, int], Predictor] = {}

    def whole_samples(self, span: float) -> float:
        """A sampled prediction goes on to the end of the hold in which its horizon ends."""
        hold = self.design.loop.sample_period
        return hold * max(math.ceil(span / hold - 1e-6), 1) if hold else span

    def _steps(self, span: float) -> int:
        hold = self.design.loop.sample_period
        return max(self.design.solver.max_steps, 2 * math.ceil(span / hold) + 1 if hold else 0)

    def _predictor(self, fine: bool, span: float) -> Predictor:
        steps = self._steps(span) * (LONGER if fine else 1)
        if (fine, steps) not in self._predictors:
            solver = replace(self.design.solver, max_steps=steps)
            predictor = Predictor(
                self.design.loop, finer(solver) if fine else solver, constrained=True
            )
            self._predictors[fine, steps] = predictor
        return self._predictors[fine, steps]

    def passes(self, case: Situation, span: float) -> bool:
        """By the Program that is exported, with this horizon in place of its own."""
        settings: dict[str, Any] = {"horizon": span, "max_steps": self._steps(span)}
        settings |= {"may_ease": 0} if self.design.specification.has_soft_limits else {}
        checked = self.pilot.runner.aside("check", case, **settings)
        return bool(checked.scalar("keep"))

    def predicted(self, case: Situation, span: float) -> Array:
        """The least margins within the horizon, as the model has them; -inf if that fails."""
        end = self._predictor(False, span)(case.x, case.r, span, t=case.t, z=case.z, p=case.p)
        return end.lowest if end.ending <= Ending.VIOLATED else np.full(len(self.limits), -np.inf)

    def flown(self, case: Situation, span: float, beyond: float = 0.0) -> Flight:
        """More accurately, for `LONGER` horizons, and for at least `beyond` after the first."""
        span, beyond = self.whole_samples(span), max(beyond, (LONGER - 1) * span)
        predict = self._predictor(True, beyond)
        first = predict(case.x, case.r, span, t=case.t, z=case.z, p=case.p)
        if first.ending > Ending.VIOLATED:
            return Flight(case, first.lowest, first.lowest, first.ending)
        rest = predict(first.x, case.r, beyond, t=first.t, z=first.z, p=case.p)
        return Flight(case, first.lowest, rest.lowest, rest.ending)

    def at_row(self, run: Trajectory, row: int) -> Situation:
        t, r = float(run.t[row]), run.r[row]
        return Situation(t, run.x[row], run.z[row], r, r, self.design.parameters_at(t))

    def after_plans(self, run: Trajectory, most: int) -> Iterator[tuple[Situation, Array]]:
        """For some of a run's plans, from the true state: where the tail begins, and the least
        margins until then.
        """
        routine, shape = self.pilot.routine, self.pilot.routine.prediction.plan
        assert shape
        rows = np.minimum(np.searchsorted(run.t, run.decisions["t"]), len(run.t) - 1)
        safe = (run.t[rows] == run.decisions["t"]) & (run.decisions["outcome"] < Outcome.UNSAFE)
        updates, entry = (
            np.flatnonzero(safe),
            "predict_nominal" if routine.prediction.robust else "predict",
        )
        for k in paced(updates[:: max(len(updates) // most, 1)].tolist(), 0.1):
            row, plan = rows[k], run.decisions["plan"][k]
            now = replace(self.at_row(run, row), target=(tail := plan[-shape.references :]))
            values = {
                "prefix_left": shape.length,
                "prefix_rows": plan,
                "prefix_command": run.u[row, : shape.inputs],
            }
            span = shape.pieces * routine.period
            end = self.pilot.runner.aside(
                entry, now, candidate=tail, span=span, floor=0, stop_on_violation=0, **values
            )
            if end.scalar("ending") <= Ending.VIOLATED:
                ended = replace(
                    now, t=end.scalar("end_t"), x=end["end_x"], z=end["end_z"], r=end["end_r"]
                )
                yield self._under(ended, tail), end["lowest"]

    def _under(self, now: Situation, r: Array) -> Situation:
        """Just after the reference has moved."""
        loop = self.design.loop
        at = loop.point(t=now.t, x=now.x, z=now.z, r=r, target=now.target, p=now.p)
        z = now.z if np.array_equal(r, now.r) else evaluated(loop.equations.retarget, at)
        return replace(now, z=z, r=r)

    def share(self, flight: Flight) -> float:
        """The least margin, as a share of its limit's range."""
        return float(np.min(self._shares(flight)))

    def _shares(self, flight: Flight) -> Array:
        return np.array(np.nan_to_num(flight.margins / self._sizes, nan=-np.inf))

    def finding(self, name: str, statement: str, flight: Flight) -> Finding:
        """Of a case that passes the governor's test."""
        shares = self._shares(flight)
        entry = min(range(len(shares)), key=lambda k: (shares[k], self.limits[k].name))
        limit, margin = self.limits[entry], float(flight.margins[entry])
        witness = named_point(self.design, flight.case)
        finding = Finding(name, Verdict.REFUTED, statement, witness=witness)
        of_limit = replace(finding, unit=limit.unit, limit=limit.name)
        if flight.safe:
            return replace(of_limit, verdict=Verdict.TESTED, worst_margin=margin)
        passes = "The governor passes the witness, but from there the loop"
        if flight.whole and np.isfinite(margin):
            return replace(of_limit, worst_margin=margin).noting(f"{passes} breaks {limit.name}.")
        if -np.inf < margin < 0:
            return of_limit.noting(f"{passes} breaks {limit.name}, and then cannot be predicted.")
        if flight.ending == Ending.LEFT_DOMAIN:
            return finding.noting(f"{passes} leaves the region in which its model holds.")
        return replace(finding, verdict=Verdict.UNKNOWN).noting(
            f"{passes} cannot be predicted past the horizon: it met a NaN, or ran out of steps."
        )
