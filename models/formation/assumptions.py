"""The paper's Assumptions 1 to 6, for one scenario."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from govern import Array, Outcome, Predictor, Solver, Trajectory
from govern.verify import Budget, Finding, Remedy, Verdict, combine

from .formation import Formation
from .horizon import (
    ROUNDING,
    contracting_horizon,
    contraction,
    late_violations,
    sufficient_horizon,
)
from .settled import Settled

BOUND = f"By a bound that covers every case, computed in floating point with {ROUNDING:g} to spare."
THINNED = "The grid is too large to examine whole, and no counterexample was found in part of it."
_HORIZON = "governor.horizon_steps"


@dataclass(frozen=True, eq=False)
class Assumptions:
    formation: Formation
    run: Trajectory

    @cached_property
    def settled(self) -> Settled:
        return Settled(self.formation)

    @property
    def horizon(self) -> int:
        return self.formation.scenario.governor.horizon_steps

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self.formation.fleet.loop, Solver(), constrained=True)

    def _margins(self, t: float, x: Array, r: Array, steps: int) -> Array:
        """The least margin of each impulse and each pair, by the loop's own prediction."""
        return self._predictor(x, r, steps * self.formation.motion.step, t=t).lowest

    def feasible_start(self, budget: Budget) -> Finding:
        r, loop = self.run.decisions["reference"][0], self.formation.fleet.loop
        margin = float(self._margins(0, self.run.x[0], r, self.horizon).min())
        verdict = Verdict.PROVED if margin > ROUNDING else Verdict.TESTED
        return Finding(
            "",
            verdict if margin >= 0 else Verdict.UNKNOWN,
            "Some reference on the grid keeps the limits for the horizon, from the start.",
            witness=dict(zip(loop.law.reference.labels, r.tolist(), strict=True)),
            notes=["The first reference of the run does, by a prediction in floating point."],
        )

    def long_horizon(self, budget: Budget) -> Finding:
        formation, settled = self.formation, self.settled
        apart = formation.target_separations[1].min() if formation.separated else math.inf
        own = sufficient_horizon(formation, apart)
        every = sufficient_horizon(formation, settled.bound) if settled.complete else None
        named = {"sufficient_horizon_for_target": own, "sufficient_horizon": every}
        finding = Finding(
            "",
            Verdict.UNKNOWN,
            f"A reference that keeps the limits for {self.horizon} steps keeps them for ever.",
            values={name: value for name, value in named.items() if value is not None},
            notes=[f"T* = {own} steps is enough for the target formation."] if own else [],
        )
        if every is not None:
            finding = finding.noting(f"T* = {every} steps is enough for the whole grid.")
            if every <= self.horizon:
                return replace(finding, verdict=Verdict.PROVED).noting(BOUND)
            remedy = Remedy(f"Lengthen the horizon to {every} steps.", _HORIZON, every)
        elif formation.motion.whole_response is None:
            remedy = Remedy("The law settles too slowly for a bound. Lower law.input_weight.")
        else:
            remedy = Remedy("Use a grid that meets Assumption 4, and then a horizon of its T*.")
        finding = replace(finding, remedy=remedy)
        run, stuck = self.run, np.flatnonzero(self.run.decisions["outcome"] == Outcome.UNSAFE)
        flown = [(run.t[step - 1], run.x[step - 1], run.r[step - 1]) for step in stuck[:20]]
        for t, x, r in chain(flown, late_violations(settled, 2 * budget.samples, budget.seed)):
            kept, later = (self._margins(t, x, r, self.horizon + more) for more in (0, 1))
            if kept.min() >= 0 > later.min():
                loop, worst = formation.fleet.loop, int(later.argmin())
                limit, label = [(c, label) for c in loop.constraints for label in c.labels][worst]
                names = ["time_s", *loop.law.reference.labels, *loop.plant.state.labels]
                return replace(
                    finding,
                    verdict=Verdict.REFUTED,
                    worst_margin=float(later.min()),
                    unit=limit.unit,
                    witness=dict(zip(names, [t, *r.ravel(), *x.ravel()], strict=True)),
                ).noting(f"From the witness, the {limit.name} of {label} fails one step past T.")
        return finding.noting("It is not proved, and a random search found no counterexample.")

    def falling_cost(self, budget: Budget) -> Finding:
        fall, growth, row, error = contraction(self.formation, self.horizon)
        least = contracting_horizon(self.formation)
        finding = Finding(
            "",
            Verdict.PROVED,
            "While the reference is held, Omega shrinks by a factor q < 1 at each step.",
            worst_margin=fall,
            values={"q": 1 - fall} | ({"sufficient_horizon": least} if least else {}),
            notes=[f"It holds for every horizon from {least} steps on."] if least else [],
        )
        if growth < 1 - ROUNDING:
            return finding.noting(BOUND)
        names = [f"error_{axis}_{unit}" for unit in ("km", "km_s") for axis in "xyz"]
        return replace(
            finding,
            verdict=Verdict.REFUTED if growth > 1 + ROUNDING else Verdict.UNKNOWN,
            witness={"step": row} | dict(zip(names, (1e-6 * error).tolist(), strict=True)),
            remedy=Remedy(f"Lengthen the horizon to {least} steps.", _HORIZON, least)
            if least
            else Remedy("Lengthen the horizon, or lower law.input_weight."),
        ).noting(f"q = {1 - fall:.6g} for a spacecraft that is off its target by the witness.")

    def free_moves(self, budget: Budget) -> Finding:
        parts = [self._moves_keep_impulse()]
        parts += [self._moves_keep_separation()] if self.formation.separated else []
        statement = "Once settled on any reference, a step to any neighbour keeps the limits."
        return replace(combine("", statement, parts), values=parts[-1].values)

    def _moves_keep_impulse(self) -> Finding:
        (moves, complete), limit = (
            self.settled.moves,
            self.formation.scenario.limits.max_impulse_m_s,
        )
        finding = Finding("impulse", Verdict.PROVED, "Each such step keeps the impulse limit.")
        if not moves:
            return finding.noting("The grid has one point, so there is no step.")
        worst = max(moves, key=lambda move: move.impulse)
        named = self.settled.named
        witness = named(worst.craft, worst.option) | named(worst.craft, worst.neighbour, "new_")
        finding = replace(finding, worst_margin=limit - worst.impulse, unit="m/s", witness=witness)
        if worst.impulse < limit * (1 - ROUNDING):
            return _proved_if(complete, finding)
        verdict = Verdict.REFUTED if worst.impulse > limit * (1 + 1e-4) else Verdict.UNKNOWN
        return replace(finding, verdict=verdict, remedy=Remedy("Make the grid's steps finer."))

    def _moves_keep_separation(self) -> Finding:
        settled, limit = self.settled, self.formation.scenario.limits.min_separation_km
        couples, (moves, complete) = settled.closest(), settled.moves
        nearest, unsafe = couples[0], settled.unsafe_vectors()
        finding = Finding(
            "separation",
            Verdict.REFUTED,
            "Each such step keeps the separation.",
            unit="km",
            values={} if unsafe is None else {"unsafe_grid_points": unsafe},
            remedy=Remedy("Raise the least scale, or make the grid's steps finer."),
        )
        if nearest.distance < limit:
            first, second = map(settled.named, nearest.crafts, nearest.options)
            remedy = Remedy("No least scale mends this grid. Use orbits that never meet on it.")
            if scale := settled.least_safe_scale():
                text = f"Use no scale below {scale:g}, in the grid and in the target."
                remedy = Remedy(text, "governor.scales.first", scale)
            return replace(
                finding,
                worst_margin=nearest.distance - limit,
                witness=first | second,
                remedy=remedy,
            ).noting(f"{unsafe or 'Some'} of the grid's points break the separation once settled.")
        reach = max((move.excursion for move in moves), default=0) + ROUNDING * limit
        doubtful, complete = settled.nearer_than(limit + reach), complete and settled.complete
        if not doubtful:
            margin = settled.bound - reach - limit
            proved = replace(finding, verdict=Verdict.PROVED, bound=margin, remedy=None)
            return _proved_if(complete, replace(proved, worst_margin=nearest.distance - limit))
        tried = couples[: min(doubtful + 10, max(1, 10_000 // self.horizon))]
        least = math.inf
        for distance, witness in chain.from_iterable(map(settled.passing, tried)):
            if distance < least:
                least = distance
                finding = replace(finding, worst_margin=distance - limit, witness=witness)
            if distance < limit:
                return finding
        if complete and len(tried) >= doubtful:
            note = "The closest cases were flown from each phase, and a bound covers the rest."
            return replace(finding, verdict=Verdict.TESTED, remedy=None).noting(note)
        return replace(finding, verdict=Verdict.UNKNOWN).noting(THINNED)

    @cached_property
    def _constants(self) -> dict[str, float]:
        moves = self.settled.moves[0]
        return {name: max((getattr(m, name) for m in moves), default=0.0) for name in "MN"}

    def lipschitz(self, budget: Budget) -> Finding:
        statement = "Near a settled state, E and U change by at most M and N for each unit of W."
        notes = [
            "E and U are quadratic, and the grid is finite, so such constants exist. M and N are "
            "their least values, for a single step of the grid as the neighbourhood shrinks."
        ]
        verdict = Verdict.PROVED
        if not self.settled.moves[1]:
            verdict, notes = Verdict.TESTED, [*notes, "They were measured on part of the grid."]
        if not all(map(math.isfinite, self._constants.values())):
            verdict = Verdict.UNKNOWN
        return Finding("", verdict, statement, values=self._constants, notes=notes)

    def cheap_moves(self, budget: Budget) -> Finding:
        (moves, complete), terms = self.settled.moves, self.horizon + 1
        total = max((terms * (move.M + move.N) for move in moves), default=0.0)
        costs = [cost for move in moves for cost in move.costs] or [0.0]
        finding = Finding(
            "",
            Verdict.PROVED,
            "(T + 1)(M + N) < 1, so a step toward the target lowers J. The paper has T for T + 1.",
            worst_margin=1 - total,
            values={
                "product": total,
                "least_step_cost": min(costs),
                "largest_step_cost": max(costs),
            },
        )
        if total < 1 - ROUNDING:
            return _proved_if(complete, finding)
        options, factor = self.formation.scenario.governor, 0.9 / total
        weight = options.error_weight * factor
        text = (
            f"Lower governor.error_weight to {weight:.3g}, and governor.input_weight to "
            f"{options.input_weight * factor:.3g}."
        )
        note = f"A step from rest really adds up to {max(costs):.3g} of what it saves in W"
        harmless = max(costs) < 1 and complete
        return replace(
            finding,
            verdict=Verdict.REFUTED if total > 1 + 1e-4 else Verdict.UNKNOWN,
            witness={"T": self.horizon, **self._constants},
            remedy=Remedy(text, "governor.error_weight", weight),
        ).noting(note + (", so it is still worth taking." if harmless else ", so it may stall."))


def _proved_if(complete: bool, finding: Finding) -> Finding:
    if complete:
        return finding.noting(BOUND)
    return replace(finding, verdict=Verdict.UNKNOWN, bound=None).noting(THINNED)
