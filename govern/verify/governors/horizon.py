"""The claim `horizon`: what passes a governor's prediction keeps the limits after it too."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...errors import ModelError
from ...governors.equilibrium import Equilibrium
from ...governors.routine import RoutinePilot
from ...simulation.design import Design
from ...simulation.trajectory import Trajectory
from ..findings import Budget, Finding, Remedy, Verdict
from ..pace import paced
from .horizon_search import AroundTheRun, along_the_run
from .limits import limit_ranges, worst_of_limits
from .linear_horizon import LinearHorizon
from .replay import LONGER, Replay

_SEARCHED = (
    f"What passes the governor's prediction keeps the limits {LONGER} times as long, when run "
    "more accurately. The margin is the least after the horizon."
)
_WIDER = 0.1  # of the box of states, for a remedy: with another horizon the run is another
_LARGE = 100.0  # scales: how far the programs must hold, if no witness from beyond can be replayed


def long_enough(design: Design, run: Trajectory, pilot: RoutinePilot, budget: Budget) -> Finding:
    recipe, replay = pilot.routine.recipe, Replay(design, pilot, limit_ranges(design, run))
    equilibrium, horizon = recipe.equilibrium, recipe.horizon
    assert equilibrium
    linear = None
    with suppress(ModelError):  # it is not linear
        linear = LinearHorizon(replay, run, equilibrium)
    if linear and (finding := _decided(linear, run, horizon, budget)) is not None:
        longer = None if finding.passed else _shortest_that_holds(linear, horizon)
        if finding.passed and design.plants:
            return finding.noting("This is for the nominal plant. The claim robust covers others.")
        return _with_remedy(finding, longer)

    finding = _searched(replay, run, equilibrium, horizon, budget)
    # A tube passes less than the model alone does, so there the programs' doubt may be idle.
    if linear and finding.passed and not recipe.specification.bounds:
        if linear.holds(horizon, _LARGE) is False:
            finding = replace(finding, verdict=Verdict.UNKNOWN).noting(
                "Linear programs find the horizon a little too short, but the governor refused "
                "each of their witnesses."
            )
        else:
            finding = finding.noting("The loop is linear, but linear programs could not decide.")
    if finding.passed:
        return finding
    if not equilibrium.dynamics.time_invariant and finding.verdict == Verdict.REFUTED:
        return finding.noting(
            "The loop varies with time, so a reference that passed once can become unsafe. Use a "
            "horizon that spans the variation, or limits that hold at all times."
        )
    if linear and (longer := _shortest_that_holds(linear, horizon)):
        return _with_remedy(finding, longer)
    for span in paced(horizon * 2.0 ** np.arange(1, 7), 1):
        if _searched(replay, run, equilibrium, span, budget).passed:
            return _with_remedy(finding, float(span))
    return _with_remedy(finding, None)


def _decided(
    linear: LinearHorizon, run: Trajectory, horizon: float, budget: Budget
) -> Finding | None:
    finding = linear.decide(horizon, 2 * budget.evaluations)
    if finding is None or not finding.passed:
        return finding
    # The programs take the prediction to be exact. The run shows whether the real one is.
    flown = along_the_run(linear.replay, run, horizon)
    if flown.verdict == Verdict.REFUTED:
        return replace(flown, statement=finding.statement)
    return finding


def _searched(
    replay: Replay, run: Trajectory, equilibrium: Equilibrium, span: float, budget: Budget
) -> Finding:
    parts = [along_the_run(replay, run, span)]
    own = span == replay.pilot.routine.recipe.horizon
    if not (own or parts[0].witness):  # a longer horizon need not pass any case of this run
        parts = []
    if equilibrium.dynamics.time_invariant and (own or all(parts)):
        wider = 0.0 if own else _WIDER
        parts.append(AroundTheRun(replay, run, equilibrium, span, wider).search(budget))
    return worst_of_limits("horizon", _SEARCHED, parts, replay.ranges)


def _shortest_that_holds(linear: LinearHorizon, horizon: float) -> float | None:
    """Nearly, and exactly as it is written in the remedy."""

    def written(span: float) -> float:
        return float(f"{linear.replay.whole_samples(float(f'{span:.2g}')):.6g}")

    if linear.holds(horizon):  # so its length is not what is wrong
        return None
    short = horizon
    for _ in paced(range(20)):
        if holds := linear.holds(long := written(2 * short)):
            break
        if holds is None:
            return None
        short = long
    else:
        return None
    for _ in paced(range(4)):
        if short < (middle := written((short + long) / 2)) < long:
            short, long = (short, middle) if linear.holds(middle) else (middle, long)
    # Between the times of their grid, the programs need some room for a proof.
    roomy = written(1.15 * long)
    return roomy if not linear.loop.discrete and linear.holds(roomy) else long


def _with_remedy(finding: Finding, horizon: float | None) -> Finding:
    if finding.passed:
        return finding
    if horizon is None:
        return finding.noting("No longer horizon passed. For a sampled law, raise solver.substeps.")
    text = f"A horizon of {horizon:g} s passed."
    return replace(finding, remedy=Remedy(text, "governor.horizon_s", horizon))
