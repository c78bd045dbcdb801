"""Claims about governors that enforce constraints: their way, their horizon and their set."""

from dataclasses import replace

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..design import Design
from ..governors.admissible_set import AdmissibleSet, disturbance_matrix
from ..governors.base import Situation
from ..governors.linear_model import linear_model
from ..governors.steady import SteadyState
from ..loop.signals import Array
from ..predict import Ending, Predictor
from ..trajectory import Trajectory
from .claims import Claim, NumericClaim
from .findings import Budget, Finding, Remedy, Verdict, combine
from .level_sets import used_references
from .regions import box, points

_LONGER = 5  # horizons
_MOST_UPDATES = 40


def admissible_way(design: Design, run: Trajectory, steady: SteadyState, budget: Budget) -> Finding:
    """A governor that steps along a line stops for good where that line is not admissible."""
    statement = "At rest, every reference on the line to each goal keeps the limits."
    loop, fraction, parts = design.loop, ca.SX.sym("fraction"), []
    for number, (since, target) in enumerate(design.targets, 1):
        row = min(int(np.searchsorted(run.t, since)), len(run.t) - 1)
        now = Situation(run.t[row], run.x[row], run.z[row], run.r[row], target)
        goal = steady.nearest(now, np.eye(target.size))
        at = steady.under(now.r + fraction * (goal - now.r), now)
        for c in dict.fromkeys(steady.entries):
            margin = ca.SX(loop.trace(c.margin, c.name)(*at) + c.tolerance)
            name, text = f"{c.name}, target {number}", f"At rest on the way, {c.name} is kept."
            exact = steady.motion.time_invariant and not c.tolerance
            claim = Claim(
                name, margin, box(fraction, 0, 1), unit=c.unit, statement=text, prove=exact
            )
            parts.append(claim.check(budget))
    finding = combine("admissible_way", statement, parts)
    if not steady.motion.time_invariant:
        return finding.noting("The loop varies with time. This holds for when each target is set.")
    return finding


def long_enough(
    design: Design, run: Trajectory, steady: SteadyState, horizon: float, budget: Budget
) -> Finding:
    statement = f"What keeps the limits for the horizon keeps them {_LONGER} times as long."
    loop, predict = design.loop, Predictor(design.loop, design.solver, constrained=True)

    def lowest(span: float, t: float, x: Array, z: Array | None, r: Array) -> Array:
        end = predict(x, r, span, t=t, z=z)
        return end.lowest if end.ending <= Ending.VIOLATED else np.full(end.lowest.size, -np.inf)

    def margin(span: float, t: float, x: Array, z: Array | None, r: Array) -> float:
        """In steady margins. A pair that the governor would refuse cannot break the claim."""
        within = np.min((lowest(span, t, x, z, r) - steady.clearance / 2) / steady.floor)
        if not steady.admits(r, Situation(t, x, np.empty(0), r, r)):
            return 1e6
        if within < 0:
            return float(min(-within, 1e6))
        return float(np.clip(np.min(lowest(_LONGER * span, t, x, z, r) / steady.floor), -1e6, 1e6))

    def check(span: float) -> Finding:
        def flown(t: Array) -> float:
            row = int(np.searchsorted(run.t, t[0]))
            return margin(span, run.t[row], run.x[row], run.z[row], run.r[row])

        def nearby(x: Array, r: Array) -> float:
            return margin(span, 0.0, x, None, r)

        times = points(ca.SX.sym("time_s"), run.t[used_references(run, _MOST_UPDATES)])
        unit = "steady margins"
        claims = [
            NumericClaim("the run", flown, times, statement="At the run's updates.", unit=unit)
        ]
        if steady.motion.time_invariant:
            spans = [
                box(ca.SX.sym(name, v.shape[1]), v.min(axis=0), v.max(axis=0), signals.labels)
                for name, v, signals in (
                    ("x", run.x, loop.plant.state),
                    ("r", run.r, loop.law.reference),
                )
            ]
            text = "Over the box of the run's states and references."
            claims.append(
                NumericClaim("around it", nearby, spans[0] * spans[1], statement=text, unit=unit)
            )
        few = replace(budget, samples=min(budget.samples, _MOST_UPDATES), starts=0)
        parts = [claim.check(budget if k else few) for k, claim in enumerate(claims)]
        return combine("horizon", statement, parts)

    finding = check(horizon)
    if finding.verdict == Verdict.REFUTED:
        for longer in horizon * 2.0 ** np.arange(1, 7):
            if check(longer).passed:
                text = f"A horizon of {longer:g} s passed."
                return replace(finding, remedy=Remedy(text, "governor.horizon_s", float(longer)))
    return finding


def invariant_set(
    design: Design, safe: AdmissibleSet, period: float, disturbance: ArrayLike | None
) -> Finding:
    """By linear programs: the set keeps the limits, and one period maps it into itself."""
    from scipy.optimize import linprog

    model = linear_model(design.loop, period)
    E = disturbance_matrix(design.loop, disturbance, len(model.step))
    own = np.column_stack([-safe.normals, safe.offsets])
    lengths = np.linalg.norm(safe.normals, axis=1)
    reach = 1e3 * max(1.0, np.max(np.abs(safe.offsets) / lengths))

    def part(name: str, text: str, rows: Array, push: Array) -> Finding:
        worst, witness = np.inf, np.empty(0)
        for row, taken in zip(rows, push, strict=True):
            found = linprog(row[:-1], safe.normals, safe.offsets, bounds=(-reach, reach))
            if not found.success:
                return Finding(
                    name, Verdict.UNKNOWN, text, notes=[f"An LP failed: {found.message}"]
                )
            # The LP's own tolerance, since a facet may map exactly onto another.
            value = row[:-1] @ found.x + row[-1] - taken + 1e-7 * (1 + abs(row[-1]))
            worst, witness = min((worst, witness), (value, found.x), key=lambda pair: pair[0])
        loop = design.loop
        labels = (loop.plant.state + loop.law.memory + loop.law.reference).labels
        return Finding(
            name,
            Verdict.TESTED if worst >= 0 else Verdict.REFUTED,
            text,
            worst_margin=float(worst),
            witness=dict(zip(labels, witness.tolist(), strict=True)),
            effort={"linear programs": len(rows)},
        )

    parts = [
        part("limits", "The set keeps the limits.", model.rows, np.zeros(len(model.rows))),
        part("invariance", "The loop stays in it.", own @ model.step, np.abs(own @ E).sum(axis=1)),
    ]
    return combine("admissible_set", "The admissible set keeps the limits for all time.", parts)
