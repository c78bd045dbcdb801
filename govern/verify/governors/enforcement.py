"""Claims about governors that enforce constraints: their way, their horizon and their set."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ...engine.prediction import Predictor
from ...engine.prediction_program import Ending
from ...governors.base import Situation
from ...governors.equilibrium import Equilibrium
from ...governors.routine import RoutinePilot
from ...loop.signals import Array
from ...simulation.design import Design
from ...simulation.trajectory import Trajectory
from ..claims import Claim, NumericClaim
from ..findings import Budget, Finding, Remedy, Verdict, combine
from ..regions import box, points
from .level_sets import finer, used_references

_LONGER = 5  # horizons
_MOST_UPDATES = 40


def admissible_way(design: Design, run: Trajectory, pilot: RoutinePilot, budget: Budget) -> Finding:
    """A governor that steps along a line stops for good where that line is not admissible."""
    statement = "At rest, every reference on the line to each goal keeps the limits."
    if design.moving:
        statement = "As the run starts, every reference on the line to its goal keeps the limits."
    loop, fraction, parts = design.loop, ca.SX.sym("fraction"), []
    equilibrium = pilot.routine.recipe.equilibrium
    assert equilibrium
    for label, now, goal in _legs(design, run, pilot):
        at = equilibrium.under(now.r + fraction * (goal - now.r), now)
        for c in dict.fromkeys(equilibrium.entries):
            margin = ca.SX(loop.trace(c.margin, c.name)(*at) + c.tolerance)
            name, text = f"{c.name}, {label}", f"At rest on the way, {c.name} is kept."
            exact = equilibrium.dynamics.time_invariant and not c.tolerance
            claim = Claim(
                name, margin, box(fraction, 0, 1), unit=c.unit, statement=text, prove=exact
            )
            parts.append(claim.check(budget))
        if equilibrium.dynamics.time_invariant:
            parts.append(_rests_there(equilibrium, now, goal, f"rest, {label}", budget))
    finding = combine("admissible_way", statement, parts)
    if design.moving:
        return finding.noting("The target or a parameter then moves. Later lines are not checked.")
    if not equilibrium.dynamics.time_invariant:
        return finding.noting("The loop varies with time. This holds for when each target is set.")
    return finding


def _legs(
    design: Design, run: Trajectory, pilot: RoutinePilot
) -> Iterator[tuple[str, Situation, Array]]:
    """Each line of the reference: its name, the situation as it begins, and its end."""
    preparation, runner = pilot.routine.preparation, pilot.runner
    assert preparation
    for number, (since, target) in enumerate(design.targets, 1):
        row = min(int(np.searchsorted(run.t, since)), len(run.t) - 1)
        now = Situation(
            run.t[row], run.x[row], run.z[row], target, target, design.parameters_at(since)
        )
        # A row at the time of an update holds the reference after it.
        earlier = run.decisions["reference"][run.decisions["t"] < since]
        first = preparation.first_reference(runner, now) if not len(earlier) else earlier[-1]
        goal, navigator = runner.goal(now := replace(now, r=first)), preparation.navigator
        anew = navigator and (navigator.searches or not since)  # given waypoints are passed once
        route = navigator.path(runner, replace(now, target=goal)) if navigator and anew else None
        for k, waypoint in enumerate([] if route is None else route, 1):
            yield f"target {number}, waypoint {k}", now, waypoint
            now = replace(now, r=waypoint)
        yield f"target {number}", now, goal


def _rests_there(
    equilibrium: Equilibrium, now: Situation, goal: Array, name: str, budget: Budget
) -> Finding:
    """The loop's formula for its equilibrium is right on the whole line, not only at its ends."""
    fraction, way = ca.SX.sym("fraction"), goal - now.r
    at = equilibrium.under(now.r + fraction * way, now)
    drift = ca.SX(equilibrium.loop.scope.function(equilibrium.dynamics.drift)(*at))
    allowed = np.max([equilibrium.allowed_drift(now.r + k * way, now) for k in (0, 0.5, 1)], axis=0)
    text = "On the way, the loop rests at the state that its equilibrium formula gives."
    margin = 1 - ca.mmax(ca.vertcat(drift, -drift) / np.tile(allowed, 2))
    claim = Claim(name, margin, box(fraction, 0, 1), statement=text, unit="of the allowed drift")
    finding = claim.check(budget)
    if finding.verdict == Verdict.UNKNOWN:
        finding = replace(claim, prove=False).check(budget)
    return finding if finding.passed else finding.noting("Correct the loop's equilibrium formula.")


def long_enough(
    design: Design, run: Trajectory, equilibrium: Equilibrium, horizon: float, budget: Budget
) -> Finding:
    statement = (
        f"What passes the governor's prediction keeps the limits {_LONGER} times as long, when "
        "flown more accurately."
    )
    loop = design.loop
    own, fine = (
        Predictor(loop, s, constrained=True) for s in (design.solver, finer(design.solver))
    )

    def lowest(
        predict: Predictor, span: float, t: float, x: Array, z: Array | None, r: Array
    ) -> Array:
        end = predict(x, r, span, t=t, z=z, p=design.parameters_at(t))
        return end.lowest if end.ending <= Ending.VIOLATED else np.full(end.lowest.size, -np.inf)

    def long_margin(span: float, *case: Any) -> float:
        """The least margin over the longer horizon, in units of the steady margin."""
        return float(
            np.clip(np.min(lowest(fine, _LONGER * span, *case) / equilibrium.floor), -1e6, 1e6)
        )

    def margin(span: float, t: float, x: Array, z: Array | None, r: Array) -> float:
        """A pair that the governor would refuse cannot break the claim."""
        if not equilibrium.admits(r, Situation(t, x, np.empty(0), r, r, design.parameters_at(t))):
            return 1e6
        within = np.min(
            (lowest(own, span, t, x, z, r) - equilibrium.clearance / 2) / equilibrium.floor
        )
        return float(min(-within, 1e6)) if within < 0 else long_margin(span, t, x, z, r)

    # A sampled prediction must begin at a sample.
    phase = run.t / (loop.sample_period or np.inf)
    sampled = np.flatnonzero(np.abs(phase - np.round(phase)) < 1e-6)
    spread = sampled[np.linspace(0, len(sampled) - 1, _MOST_UPDATES).astype(int)]
    rows = sorted({*used_references(run, _MOST_UPDATES), *spread.tolist()})

    def check(span: float) -> Finding:
        def flown(t: Array) -> float:
            row = int(np.searchsorted(run.t, t[0]))
            # A reference in force has passed already, unless a true plant has moved the state.
            judge = (
                long_margin
                if span == horizon and design.truth is None and not design.measured
                else margin
            )
            return judge(span, run.t[row], run.x[row], run.z[row], run.r[row])

        def nearby(x: Array, r: Array) -> float:
            return margin(span, 0.0, x, None, r)

        times = points(ca.SX.sym("time_s"), run.t[rows])
        unit = "steady margins"
        claims = [NumericClaim("the run", flown, times, statement="Along the run.", unit=unit)]
        if equilibrium.dynamics.time_invariant:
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
        few = replace(budget, samples=4 * len(rows), starts=0)
        parts = [claim.check(budget if k else few) for k, claim in enumerate(claims)]
        return combine("horizon", statement, parts)

    finding = check(horizon)
    if finding.verdict == Verdict.REFUTED and not equilibrium.dynamics.time_invariant:
        return finding.noting(
            "The loop varies with time, so a reference that passed once can become unsafe. Use a "
            "horizon that spans the variation, or limits that hold at all times."
        )
    if finding.verdict == Verdict.REFUTED:
        for longer in horizon * 2.0 ** np.arange(1, 7):
            if check(longer).passed:
                text = f"A horizon of {longer:g} s passed."
                return replace(finding, remedy=Remedy(text, "governor.horizon_s", float(longer)))
        return finding.noting("No longer horizon passed. For a sampled law, raise solver.substeps.")
    return finding
