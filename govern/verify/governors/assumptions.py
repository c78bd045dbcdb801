"""The claims that come with a design's governor, whatever its model."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, singledispatch

import casadi as ca
import numpy as np

from ...embed.render import as_sampled
from ...errors import InputError
from ...governors.base import Outcome
from ...governors.governor import Governor, export_for, pilot_for
from ...governors.parts import SafetyTest, Search
from ...governors.routine import RoutinePilot
from ...governors.safety.admissible_set import InAdmissibleSet
from ...governors.safety.prediction import Prediction
from ...governors.safety.steady_state import Level
from ...loop.status import SUCCESSES, Status
from ...loop.tracing import Point
from ...simulation.design import Design
from ...simulation.trajectory import Trajectory
from ..claims import Checkable, CustomClaim
from ..findings import Budget, Finding, Verdict
from .estimate import good_enough
from .horizon import long_enough
from .level_sets import LevelSets
from .limits import Ranges, limit_ranges, worst_of_limits
from .linear_sets import judge_set
from .robustness import robust
from .way import admissible_way

# These look at one run. They can fail a design, but are never enough to verify it.
RUN_CLAIMS = ("run_constraints", "run_updates", "run_progress")
_FLOWN_TO_THE_END = (*SUCCESSES, Status.TIMEOUT, Status.STALLED, Status.BLOCKED)


def governor_claims(design: Design, trajectory: Trajectory) -> Iterator[Checkable]:
    yield _constraints_kept(trajectory, limit_ranges(design, trajectory))
    pilot = _routine_pilot(design)
    if design.governor is not None and trajectory.decisions:
        yield _updates_feasible(trajectory)
        if design.arrival is None and trajectory.status in (Status.STALLED, Status.BLOCKED):
            yield _stuck(trajectory)
        if pilot and trajectory.status != Status.INFEASIBLE:
            yield from _assumptions(_Case(design, trajectory, pilot))
    if design.plants:
        yield CustomClaim("robust", partial(robust, design, trajectory))


def export_warnings(design: Design) -> list[str]:
    """Where `govern export` would write another governor than the one that is judged."""
    kind = type(design.governor) if design.governor else Governor
    if kind.program is Governor.program or _routine_pilot(design):
        return []
    return [
        f"This verified the `pilot` of {kind.__name__}, but an export is made from its `program`. "
        "Take the pilot out to verify that."
    ]


def _routine_pilot(design: Design) -> RoutinePilot | None:
    """That of the run. Of a Pilot of the user's, nothing is known."""
    pilot = design.governor and pilot_for(design.governor, design.specification)
    return pilot if isinstance(pilot, RoutinePilot) else None


@dataclass(frozen=True, eq=False)
class _Case:
    design: Design
    run: Trajectory
    pilot: RoutinePilot


def _assumptions(case: _Case) -> Iterator[Checkable]:
    recipe = case.pilot.routine.recipe
    if recipe.keeps_limits and isinstance(recipe.search, Search) and recipe.search.follows_line:
        yield CustomClaim(
            "admissible_way", partial(admissible_way, case.design, case.run, case.pilot)
        )
    if case.design.loop.equations.sensing and not case.pilot.routine.prediction.has_tube:
        yield CustomClaim("estimate", partial(good_enough, case.design, case.run, case.pilot))
    for test in recipe.tests:
        yield from _claims_of(test, case)


@singledispatch
def _claims_of(test: SafetyTest, case: _Case) -> Iterator[Checkable]:
    """What must be so for a safety test to mean what it says."""
    yield from ()


@_claims_of.register
def _of_set(test: InAdmissibleSet, case: _Case) -> Iterator[Checkable]:
    def check(_: Budget) -> Finding:
        ranges = limit_ranges(case.design, case.run)
        finding = judge_set(test, ranges)
        for other in _exported_sets(case.design) if finding.passed else ():
            if not np.array_equal(other.rows, test.rows):
                exported = judge_set(other, ranges).noting("This is the set that is exported.")
                finding = finding if exported.passed else exported
        return finding

    yield CustomClaim("admissible_set", check)


def _exported_sets(design: Design) -> list[InAdmissibleSet]:
    """A continuous law is exported with a hold, and the set is worked out anew for that."""
    with suppress(InputError):  # it cannot be exported
        if (sampled := as_sampled(design)) is not design and sampled.governor:
            tests = export_for(sampled.governor, sampled.specification).recipe.tests
            return [test for test in tests if isinstance(test, InAdmissibleSet)]
    return []


@_claims_of.register
def _of_level(test: Level, case: _Case) -> Iterator[Checkable]:
    if case.design.measured:
        yield _unjudged("safe_sets")
        return
    level = partial(_level_at, test.level)
    sets = LevelSets(case.design, case.run, test.lyapunov, level, [test.level], case.pilot)
    yield from sets.claims("safe_sets")


@_claims_of.register
def _of_prediction(test: Prediction, case: _Case) -> Iterator[Checkable]:
    design, run, recipe = case.design, case.run, case.pilot.routine.recipe
    terminal = test.terminal
    relied_on = terminal and terminal.relied_on
    for_ever = relied_on or case.pilot.routine.prediction.sound
    if test.settles and recipe.equilibrium and not for_ever:
        yield CustomClaim("horizon", partial(long_enough, design, run, case.pilot))
    if not (terminal and relied_on):
        return
    if design.measured:
        yield _unjudged("A1")
        return
    level: Callable[[Point], float] = lambda at: terminal.given.level_at(design.loop, at.r)  # noqa: E731
    if terminal.level:
        level = partial(_level_at, terminal.level)
    formulas = [terminal.level] if terminal.level else []
    sets = LevelSets(design, run, recipe.prediction.lyapunov, level, formulas, case.pilot)
    yield from sets.claims("A1")
    yield CustomClaim("A2", partial(sets.small_steps, recipe.horizon))


def _unjudged(name: str) -> Finding:
    why = "A measured parameter moves the sets. Verify the design at each of its extreme values."
    return Finding(name, Verdict.UNKNOWN, "The governor's sets keep the limits.", notes=[why])


def _level_at(level: ca.Function, at: Point) -> float:
    return float(level(*at))


def _constraints_kept(run: Trajectory, ranges: Ranges) -> Finding:
    parts = [
        Finding(
            name,
            Verdict.REFUTED if margin.violated else Verdict.TESTED,
            f"The run keeps the constraint {name}.",
            worst_margin=margin.worst_margin if np.isfinite(margin.worst_margin) else None,
            unit=margin.unit,
            limit=name,
            witness={"time_s": margin.time_s},
            notes=[f"The run breaks the constraint {name}."] * margin.violated
            + [f"The margin of {name} was only sampled, not bounded."] * margin.sampled,
        )
        for name, margin in run.constraints.items()
    ]
    statement = "The run of this scenario keeps every constraint."
    if run.status not in _FLOWN_TO_THE_END:
        why = f"The run ended as {run.status}. {run.message}"
        parts.append(Finding("whole run", Verdict.UNKNOWN, "The run is complete.", notes=[why]))
    if not parts:
        return Finding("run_constraints", Verdict.TESTED, statement, notes=["There are none."])
    return worst_of_limits("run_constraints", statement, parts, ranges)


def _stuck(run: Trajectory) -> Finding:
    statement = "The run does not stick for good on its way."
    witness = {"time_s": float(run.t[-1])}
    return Finding("run_progress", Verdict.REFUTED, statement, witness=witness, notes=[run.message])


def _updates_feasible(run: Trajectory) -> Finding:
    outcomes = run.decisions["outcome"]
    failed = np.flatnonzero(np.isin(outcomes, [Outcome.UNSAFE, Outcome.INFEASIBLE]))
    return Finding(
        "run_updates",
        Verdict.REFUTED if len(failed) else Verdict.TESTED,
        "At every update of the run, the governor has a reference that passes its prediction.",
        witness={"time_s": float(run.decisions["t"][failed[0]])} if len(failed) else None,
        effort={"updates": len(outcomes)},
        notes=[f"None passed in {len(failed)} updates."] if len(failed) else [],
    )
