"""Search any loop for a case that passes the governor's prediction, and breaks a limit later."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ...governors.base import Situation
from ...governors.equilibrium import Equilibrium
from ...governors.preparation import restarted
from ...loop.affine import has_jumps
from ...loop.numeric import evaluated
from ...loop.signals import Array
from ...simulation.trajectory import Trajectory
from ..findings import Budget, Finding, Verdict
from ..pace import paced
from .level_sets import used_references
from .replay import Flight, Replay

_MOST_UPDATES = 40
_ON_THE_EDGE = 4  # one sample in so many is drawn back to the edge of what passes
_EDGE_STEPS = 6


class _SpentError(Exception):
    """A local search has used its evaluations, or a prediction has failed."""


def along_the_run(replay: Replay, run: Trajectory, span: float) -> Finding:
    design = replay.design
    # A sampled prediction must begin at a sample.
    phase = run.t / (design.loop.sample_period or np.inf)
    sampled = np.flatnonzero(np.abs(phase - np.round(phase)) < 1e-6)
    spread = sampled[np.linspace(0, len(sampled) - 1, _MOST_UPDATES).astype(int)]
    rows = sorted({*used_references(run, _MOST_UPDATES), *spread.tolist()})
    # A reference in force has passed already, unless a true plant has moved the state.
    passed = span == replay.pilot.routine.recipe.horizon and not (design.truth or design.measured)
    passed &= not (design.specification.has_soft_limits or design.loop.equations.sensing)
    cases = (replay.at_row(run, row) for row in paced(rows, 0.1))
    if replay.pilot.routine.prediction.plan:  # whose references are not held, but for the last
        cases = (case for case, _ in replay.after_plans(run, 2 * _MOST_UPDATES))
    flights = [replay.flown(case, span) for case in cases if passed or replay.passes(case, span)]
    finding, worst = _worst(replay, "the run", "Along the run.", flights)
    if worst and finding.witness:
        finding = replace(finding, witness={**finding.witness, "time_s": worst.case.t})
    return replace(finding, effort={"samples": len(rows)})


def _worst(
    replay: Replay, name: str, statement: str, flights: list[Flight]
) -> tuple[Finding, Flight | None]:
    if not flights:
        why = "The governor passed none of the cases that were tried."
        return Finding(name, Verdict.UNKNOWN, statement, notes=[why]), None
    order = list(Verdict)
    ranked = [(replay.finding(name, statement, flight), flight) for flight in flights]
    return min(
        ranked,
        key=lambda pair: (-order.index(pair[0].verdict), not pair[1].whole, replay.share(pair[1])),
    )


class AroundTheRun:
    """In the box of the run's states and references, for a loop that does not vary with time.

    A horizon that is a little short fails only in a sliver at the edge of what passes. So samples
    are drawn back toward rest until they pass, and an optimiser then moves along that edge.
    """

    def __init__(
        self, replay: Replay, run: Trajectory, equilibrium: Equilibrium, span: float, wider: float
    ) -> None:
        self.replay, self.run, self.equilibrium, self.span = replay, run, equilibrium, span
        self.loop, dynamics = replay.design.loop, equilibrium.dynamics
        # A memory that jumps may be a mode, whose values in between mean nothing.
        signals = ca.vertcat(dynamics.y, dynamics.at.r)
        smooth = not has_jumps(dynamics.drift[run.x.shape[1] :, 0], signals)
        self.size = dynamics.size if smooth else run.x.shape[1]
        seen = np.hstack([np.hstack([run.x, run.z])[:, : self.size], run.r])
        more = wider * np.ptp(seen, axis=0) * (np.arange(seen.shape[1]) < self.size)
        self.lower, self.upper = seen.min(axis=0) - more, seen.max(axis=0) + more
        self.flights: list[Flight] = []
        self.evaluations = 0

    def search(self, budget: Budget) -> Finding:
        for case, to_edge in paced(list(self._samples(budget))):
            self._try(case, to_edge)
        starts = self._starts(budget.starts)
        for entry, start in paced(starts):
            self._try(self._descend(entry, start, budget.evaluations), True)
        text = "Over the box of the run's states and references."
        effort = {
            "samples": budget.samples,
            "local_searches": len(starts),
            "evaluations": self.evaluations,
        }
        return replace(_worst(self.replay, "around it", text, self.flights)[0], effort=effort)

    def _case(self, point: Array, p: Array | None) -> Situation:
        counters, point = self.loop._running.counters, point.copy()
        if counters.periodic and counters.places and max(counters.places) < self.size:
            # A count between two of its values would never come round.
            nearest = np.abs(counters.cycle - point[counters.places]).sum(axis=1).argmin()
            point[counters.places] = counters.cycle[nearest]
        x, z, r = np.split(point, [self.loop.plant.state.size, self.size])
        case = Situation(0.0, x, z, r, r, p)
        return case if z.size == self.loop._memory.size else restarted(self.loop, case, r)

    def _point(self, case: Situation) -> Array:
        return np.append(np.append(case.x, case.z)[: self.size], case.r)

    def _at_rest(self, function: ca.Function, case: Situation) -> Array:
        return evaluated(function, self.loop.point(x=case.x, r=case.r, target=case.r, p=case.p))

    def _rest(self, case: Situation) -> Array:
        return np.append(self._at_rest(self.equilibrium.rest, case)[: self.size], case.r)

    def _samples(self, budget: Budget) -> Iterator[tuple[Situation, bool]]:
        from scipy.stats import qmc

        run, count, rng = self.run, budget.samples, np.random.default_rng(budget.seed)
        unit = qmc.Sobol(self.lower.size, rng=budget.seed).random_base2((count - 1).bit_length())
        for k, point in enumerate(self.lower + unit[:count] * (self.upper - self.lower)):
            row = rng.integers(len(run.t))
            p = self.replay.design.parameters_at(run.t[row])
            if (to_edge := k * _ON_THE_EDGE < count) and rng.random() < 0.5:
                # The run dwells near its limits, where the edge is far nearer in some directions.
                point[self.size :] = run.r[row]
                rest = self._rest(self._case(point, p))
                point = rest + (point - rest) * 100 ** -rng.random(point.size)
            if np.isfinite(point).all():
                yield self._case(point, p), to_edge

    def _try(self, case: Situation, to_edge: bool) -> None:
        replay, span = self.replay, self.span
        if not self.equilibrium.admits(case.r, case):
            return
        self.evaluations += 1
        if (near := self._passing(case, _EDGE_STEPS * to_edge)) is None:
            return
        flight = replay.flown(near, span)
        if flight.safe or replay.passes(near, span):
            return self.flights.append(flight)
        # The governor may ask for more than the model's margins, as it does under an uncertainty.
        rest, point, low, high = self._rest(near), self._point(near), 0.0, 1.0
        for _ in range(_EDGE_STEPS * to_edge):
            middle = (low + high) / 2
            passed = replay.passes(self._case(rest + middle * (point - rest), case.p), span)
            low, high = (middle, high) if passed else (low, middle)
        if low:
            self.flights.append(replay.flown(self._case(rest + low * (point - rest), case.p), span))

    def _passing(self, case: Situation, steps: int) -> Situation | None:
        """The case; or else the furthest toward it from rest whose prediction keeps the limits."""
        clearance = np.maximum(self.equilibrium.clearance, 0)
        outside = self.replay.predicted(case, self.span) - clearance / 2
        if np.all(outside >= 0):
            return case
        inside = self._at_rest(self.equilibrium.margins, case) - clearance / 2
        rest, point, low, high, found = self._rest(case), self._point(case), 0.0, 1.0, None
        for step in range(steps):
            with np.errstate(all="ignore"):  # where the first margin would reach 0, were it linear
                share = np.min((inside / (inside - outside))[~(outside >= 0)])
            guess = low + (high - low) * (0.999 * share if 0 < share < 1 and step % 3 < 2 else 0.5)
            nearer = self._case(rest + guess * (point - rest), case.p)
            margins = self.replay.predicted(nearer, self.span) - clearance / 2
            if np.all(margins >= 0):
                low, inside, found = guess, margins, nearer
            else:
                high, outside = guess, margins
        return found

    def _left(self, flight: Flight) -> Array:
        """The share of each margin at rest that is left after the horizon."""
        return np.array(flight.after / self._at_rest(self.equilibrium.margins, flight.case))

    def _starts(self, most: int) -> list[tuple[int, Situation]]:
        """Margins and their worst cases: the worst of each margin, before the second of any."""
        if not (flights := [flight for flight in self.flights if flight.whole]):
            return []
        with np.errstate(all="ignore"):
            left = np.nan_to_num([self._left(flight) for flight in flights], nan=np.inf)
        ranks = np.argsort(left, axis=0)[:most]
        chosen = [(k, rank[k]) for rank in ranks for k in np.argsort(left[rank, range(len(rank))])]
        return [(int(entry), flights[row].case) for entry, row in chosen[:most]]

    def _descend(self, entry: int, start: Situation, evaluations: int) -> Situation:
        """SLSQP on what is left of one margin, among the cases that pass."""
        from scipy.optimize import minimize

        equilibrium, first = self.equilibrium, self._point(start)
        lower, upper = np.minimum(self.lower, first), np.maximum(self.upper, first)
        free, known = upper > lower, dict[bytes, Array]()
        sizes = np.array([self.replay.ranges[limit.name] for limit in equilibrium.entries])
        best, least = start, np.inf

        def values(unit: Array) -> Array:
            nonlocal best, least
            if (key := unit.tobytes()) in known:
                return known[key]
            if len(known) >= evaluations or not np.isfinite(unit).all():
                raise _SpentError
            point = first.copy()
            point[free] = lower[free] + np.clip(unit, 0, 1) * (upper - lower)[free]
            flight = self.replay.flown(case := self._case(point, start.p), self.span)
            self.evaluations += 1
            if not flight.whole:
                self._try(case, True)
                raise _SpentError
            resting = self._at_rest(equilibrium.margins, case)
            slacks = [flight.within - equilibrium.clearance, resting - equilibrium.floor]
            left = flight.after[entry] / max(resting[entry], equilibrium.floor[entry])
            known[key] = np.append(left, slacks / sizes)
            if left < least and np.all(slacks[0] / sizes > -1e-3) and np.all(slacks[1] >= 0):
                best, least = case, left
            return known[key]

        constraints: Any = {"type": "ineq", "fun": lambda unit: values(unit)[1:] - 1e-7}
        with suppress(_SpentError), np.errstate(all="ignore"):
            if free.any():
                minimize(
                    lambda unit: values(unit)[0],
                    (first - lower)[free] / (upper - lower)[free],
                    method="SLSQP",
                    bounds=[(0.0, 1.0)] * int(free.sum()),
                    constraints=constraints,
                    options={"ftol": 1e-6, "eps": 1e-5},
                )
        return best
