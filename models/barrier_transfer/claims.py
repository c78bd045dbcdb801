"""The assumptions behind the convergence governor's guarantee, as claims."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from govern import Design, Trajectory
from govern.verify import Budget, CustomClaim, Finding

from .assumptions.case import Case
from .assumptions.descent import no_rise
from .assumptions.existence import some_step_feasible
from .assumptions.figures import a1_panels, a3_panels
from .assumptions.gramian import excitation
from .assumptions.sets import barriers_inactive, level_remedy, proved_at_target, thrust_unsaturated
from .assumptions.steps import finest_step_feasible, small_steps_feasible
from .scenario import Scenario

_COVERS, _DOES_NOT = "Covers the sampled loop", "Does not cover the sampled loop"
_OF_STEPS = ("A2", "least_step")
_SAMPLED = {
    "A1": f"{_COVERS}: it is a property of the sets, whatever the law.",
    "A2": f"{_COVERS}: the predictions are of that loop.",
    "least_step": f"{_COVERS}: the predictions are of that loop.",
    "A3": f"{_DOES_NOT}: it is about the continuous law's command.",
    "excitation": f"{_DOES_NOT}: the integral assumes that the thrust can change at every instant.",
    "descent": f"{_COVERS} at its samples: each hold is flown with the command held.",
}


def claims(scenario: Scenario, design: Design, trajectory: Trajectory) -> list[CustomClaim]:
    """With no governor there are no steps, and so no claims about them."""
    case = Case(scenario, design, trajectory)
    sets, remedy = cache(partial(barriers_inactive, case)), cache(partial(level_remedy, case))
    search = cache(partial(small_steps_feasible, case))

    def a1(budget: Budget) -> Finding:
        finding = replace(sets(budget), panels=a1_panels(case, sets(budget)))
        return finding if finding.passed else replace(finding, remedy=remedy(budget))

    def a3(budget: Budget) -> Finding:
        # Once A1 is proved the barriers' terms are exactly 0, so A3 holds for any weights.
        weights = np.zeros(2) if proved_at_target(sets(budget)) else trajectory.z[-1]
        finding = thrust_unsaturated(case, case.target_level, weights, budget)
        finding = replace(finding, panels=a3_panels(case, finding, weights))
        if weights.any():
            finding = finding.noting(
                "A1 was not proved at the target, so the command includes the barriers' terms, "
                "with the weights that the run ended with."
            )
        return finding if finding.passed else replace(finding, remedy=remedy(budget))

    checks: dict[str, Callable[[Budget], Finding]] = {
        "A1": a1,
        "A2": lambda budget: some_step_feasible(case, sets(budget), search(budget), budget),
        "A3": a3,
        "excitation": partial(excitation, case),
        "descent": partial(no_rise, case),
        "least_step": lambda budget: finest_step_feasible(case, search(budget), budget),
    }

    def check(name: str, budget: Budget) -> Finding:
        finding = checks[name](budget)
        return finding.noting(_SAMPLED[name]) if scenario.law.hold_s else finding

    return [
        CustomClaim(n, partial(check, n)) for n in checks if case.governed or n not in _OF_STEPS
    ]
