"""Search the bounds of an uncertainty for the plant on which a design does worst.

It runs corners and random switching signals first. Then it improves the worst plant for each
limit. Along that run the loop is linearised, and its adjoint, run backward from a moment when the
margin is low, tells which sign each signal should have had. The governor reacts to the new signals,
so each proposal is run, and kept only if the margin fell.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...engine.deviation import deviation_of
from ...loop.signals import Array
from ...loop.small_matrices import expm
from ...loop.status import Status
from ...simulation.design import Design
from ...simulation.simulator import simulate
from ...simulation.trajectory import Trajectory
from ..pace import report
from .limits import limit_ranges

_MOST_LIMITS = 4  # that are attacked: those with the least margin to spare
_FORGOTTEN = 1e-4  # of a signal's greatest influence: earlier values are left as they were
_MORE_AFTER_BREAK = 8  # runs, to make a witness worse


@dataclass(frozen=True, eq=False)
class Flight:
    fractions: Array  # of the bounds, as `Plants.table` takes them
    run: Trajectory

    @property
    def unsafe_updates(self) -> int:
        return int(self.run.metrics.get("unsafe_updates") or 0)


class Attack:
    def __init__(self, design: Design, seed: int) -> None:
        assert design.plants
        self._plants, self._random = design.plants, np.random.default_rng(seed)
        unreported = {"review": None, "metrics": None, "stop_on_arrival": False}
        self._design = replace(design, output_step=self._plants.period, **unreported)  # type: ignore[arg-type]
        bounds = self._plants.bounds
        self._deviation = deviation_of(design.loop, bounds)
        kinds = np.array([unknown.kind for unknown in bounds.unknowns])
        self._constants, self._varying, self._sensing = (
            np.flatnonzero(kinds == kind) for kind in ("constant", "varying", "sensing")
        )
        self._fixed = np.flatnonzero([unknown.is_fixed for unknown in bounds.unknowns])
        self.worst: dict[str, Flight] = {}
        """For each limit, the flight on which its margin was least."""
        self.runs, self.refused = 0, 0
        self.eased = 0  # the runs in which the governor let a soft limit go
        self.cut_short: Flight | None = None  # one that ended early, with no limit broken
        self.unsafe: Flight | None = None  # that with the most unsafe updates, if any had one

    @property
    def broken(self) -> list[str]:
        return [
            name for name, flight in self.worst.items() if flight.run.constraints[name].violated
        ]

    def search(self, runs: int, thorough: bool = True) -> None:
        """Unless `thorough`, it stops at the first broken limit or unsafe update."""
        random, corners = self._random, 2 ** len(self._fixed)
        order = random.permutation(min(corners, 2**20))
        while self.runs < runs:
            if (self.runs < max(runs // 3, 1) and not self.broken) or not self.worst:
                fractions = self._plants.drawn(random)
                if self.runs < corners:
                    bits = order[self.runs] >> np.arange(len(self._fixed)) & 1
                    fractions[:, self._fixed] = 2 * bits - 1
            else:
                limits = self.broken or self.tightest()[:_MOST_LIMITS]
                fractions = self._improved(limits[self.runs % len(limits)])
            self._fly(fractions)
            report(1 / (2 * runs - self.runs))
            if self.broken or (self.unsafe and not thorough):
                runs = min(runs, self.runs + _MORE_AFTER_BREAK * thorough)

    def tightest(self, among: Sequence[str] = ()) -> list[str]:
        """All the limits, or some, from that which had the least share of its range left."""

        def left(name: str) -> float:
            run = self.worst[name].run
            return run.constraints[name].worst_margin / limit_ranges(self._design, run)[name]

        return sorted(among or self.worst, key=left)

    def _fly(self, fractions: Array) -> None:
        design = self._design
        truth = self._plants.truth(self._plants.table(fractions), design.x0)
        flight = Flight(fractions, run := simulate(replace(design, truth=truth)))
        self.runs += 1
        self.eased += bool(np.any(run.decisions.get("eased", 0)))
        if run.status == Status.INFEASIBLE:
            self.refused += 1
            return
        if run.t[-1] < design.duration * (1 - 1e-9) and not run.violations:
            self.cut_short = flight
        if flight.unsafe_updates > (self.unsafe.unsafe_updates if self.unsafe else 0):
            self.unsafe = flight
        for name, margin in run.constraints.items():
            known = self.worst.get(name)
            if not known or margin.worst_margin <= known.run.constraints[name].worst_margin:
                self.worst[name] = flight

    def _improved(self, limit: str) -> Array:
        random, flight = self._random, self.worst[limit]
        fractions, has_signals = flight.fractions.copy(), len(self._varying) + len(self._sensing)
        if len(self._fixed) and (not has_signals or random.random() < 0.3):
            step = random.normal(size=len(self._fixed)) * random.choice([0.1, 0.4, 1.5])
            fractions[:, self._fixed] = np.clip(fractions[0, self._fixed] + step, -1, 1)
            return fractions
        run, period = flight.run, self._plants.period
        rows = np.minimum(
            np.searchsorted(run.t, self._plants.times - 1e-6 * period), len(run.t) - 1
        )
        rows = rows[: np.searchsorted(rows, len(run.t) - 1) + 1]
        lowest = np.argsort(np.nan_to_num(run[f"{limit}_margin"][rows], nan=-np.inf))
        last = lowest[0 if random.random() < 0.4 else random.integers(len(rows) // 4 + 1)]
        with np.errstate(all="ignore"):
            influence = np.nan_to_num(self._influence(flight, limit, rows[: last + 1]))
        acts = np.abs(influence) > _FORGOTTEN * np.abs(influence).max(axis=0)
        sources = np.append(self._varying, self._sensing)
        early = fractions[: last + 1, sources]
        fractions[: last + 1, sources] = np.where(acts, -np.sign(influence), early)
        if random.random() < 0.5:  # lull the governor first, so that it uses up its room
            lull = random.integers(last + 1)
            fractions[:lull, sources] = -fractions[lull, sources]
        return fractions

    def _influence(self, flight: Flight, limit: str, rows: NDArray[np.intp]) -> Array:
        """The slope of the limit's margin at the last row, in each source at each row."""
        loop, deviation, run, count = self._design.loop, self._deviation, flight.run, len(rows)
        table = self._plants.table(flight.fractions)[:count]
        values = table[:, np.append(self._constants, self._varying)]
        known = [loop.point(t=t, p=self._design.parameters_at(t)).p for t in run.t[rows]]
        p = np.hstack([known, values, np.zeros((count, deviation.radii + 1))])
        unknowns = self._plants.bounds.unknowns
        widths = [unknowns[k].half_width for k in (*self._varying, *self._sensing)]
        signals, widths = len(widths), widths + [0.0] * (len(deviation.first) - len(widths))
        at = (run.t[None, rows], *(v[rows].T for v in (run.x, run.z, run.r, run.r, run.u)), p.T)

        def along_run(matrices: list[Array]) -> list[Array]:
            return [np.nan_to_num(np.split(np.array(m), count, axis=1)) for m in matrices]

        jump, kick = along_run(deviation.at_sample(*at, widths))
        flow, push = along_run(deviation.between(*at, widths)[:2])
        n, last = deviation.size, [v[:, -1] for v in at]
        if not loop.discrete:
            joined = np.concatenate([flow, push], axis=2)
            joined = np.concatenate(
                [joined, np.zeros((count, len(widths), n + len(widths)))], axis=1
            )
            moved = expm(self._plants.period * joined)
            flow, push = moved[:, :n, :n], moved[:, :n, n:]
        margins = deviation.margins(*last).full().ravel()
        own = [k for k, c in enumerate(loop.enforced_entries) if c.name == limit]
        entry = own[int(np.argmin(margins[own]))]
        adjoint, direct = (m.full()[entry] for m in deviation.sensitivity(*last, widths))
        influence = np.zeros((count, len(widths)))
        influence[-1] = direct
        for k in reversed(range(count)):
            if k < count - 1:
                influence[k] += adjoint @ push[k]
                adjoint = adjoint @ flow[k]
            if loop.sampled:
                influence[k] += adjoint @ kick[k]
                adjoint = adjoint @ jump[k]
        return influence[:, :signals]
