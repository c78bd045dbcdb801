"""The claim `estimate`. With no tube, a governor takes the law's estimate for the state."""

import math
from dataclasses import replace

import numpy as np

from ...governors.routine import RoutinePilot
from ...simulation.design import Design
from ...simulation.trajectory import Trajectory
from ..findings import Budget, Finding, Verdict
from ..pace import paced
from .level_sets import used_references
from .limits import limit_ranges
from .replay import Flight, Replay

_STATEMENT = (
    "Each reference that passed from the estimate keeps the limits from the true state too."
)
_MOST_UPDATES = 100


def good_enough(design: Design, run: Trajectory, pilot: RoutinePilot, _: Budget) -> Finding:
    replay, hold = Replay(design, pilot, limit_ranges(design, run)), design.loop.sample_period
    span, flights = pilot.routine.recipe.horizon or design.duration, []
    if pilot.routine.prediction.plan:
        for case, before in replay.after_plans(run, _MOST_UPDATES):
            flight = replay.flown(case, span)
            began = case.t - pilot.routine.recipe.longest_span + span + 1e-6 * pilot.period
            flight = flight._replace(within=np.minimum(flight.within, before))
            flights.append(_without_eased(flight, began, design, run))
    for row in () if flights else paced(used_references(run, _MOST_UPDATES)):
        case = replay.at_row(run, row)
        if not hold or abs(math.remainder(case.t, hold)) < 1e-6 * hold:
            flights.append(_without_eased(replay.flown(case, span), case.t, design, run))
    if not (flights and design.loop.enforced_entries):
        return Finding("estimate", Verdict.UNKNOWN, _STATEMENT, notes=["No case was tried."])
    worst = min(flights, key=lambda flight: (flight.safe, replay.share(flight)))
    least = np.minimum(worst.within, worst.after)
    finding = replay.finding("estimate", _STATEMENT, worst._replace(after=least))
    finding = replace(finding, effort={"samples": len(flights)})
    if finding.passed:
        return finding
    return finding.noting(
        "Improve the estimate, or give the design an uncertainty, whose tube holds its error."
    )


def _without_eased(flight: Flight, t: float, design: Design, run: Trajectory) -> Flight:
    """An update that let the soft limits break made no promise about them."""
    update = int(np.searchsorted(run.decisions["t"], t, side="right")) - 1
    if "eased" not in run.decisions or not run.decisions["eased"][max(update, 0)]:
        return flight
    soft = [limit.soft for limit in design.loop.enforced_entries]
    within, after = (np.where(soft, np.inf, margins) for margins in (flight.within, flight.after))
    return flight._replace(within=within, after=after)
