"""What held a governor back: each limit's share of the time, when that was, and what would help."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...governors.base import CStatus, Outcome
from ...governors.held import NO_LIMIT
from ...governors.safety.prediction import Prediction
from ...governors.safety.steady_state import Level
from ...simulation.design import Design
from ...simulation.trajectory import Trajectory, time_unit
from ...verify.governors.limits import limit_ranges
from ..drawing import Sheet
from ..panels import kappa_panels, plan_cells
from ..report import Section
from ..wording import HELD_HEADER, held_rows, seconds_text
from .view import RunView, spells_of, under_way

_ON_LIMIT = 0.1  # of a limit's range: with less to spare, the signal is using all of it
_SOON = 0.2  # of the time for which a limit holds: if it binds later, the governor is waiting


@dataclass(frozen=True)
class Holding:
    """One row of a summary's `held_back`."""

    limit: str | None  # None where the reference was short of the target, but no limit was why
    blocks_target: bool  # the reference had got as near to the target as the limit allows
    seconds: float
    share: float  # of all the time for which the governor was held back
    spells_s: list[list[float]]  # when each began and ended
    ahead_s: float | None  # the median time from an update until the limit would bind


def holdings(design: Design, run: Trajectory) -> list[Holding]:
    """The longest first."""
    groups = _groups(design, run)
    spells = {key: spells_of(run, chosen) for key, chosen in groups.items()}
    seconds = {key: float(np.diff(own).sum()) for key, own in spells.items()}
    found = []
    for key in sorted(groups, key=lambda key: -seconds[key]):
        ahead = run.decisions["held_ahead"][groups[key]]
        median = float(np.median(ahead[ahead >= 0])) if np.mean(ahead >= 0) >= 0.5 else None
        share = seconds[key] / (sum(seconds.values()) or 1)
        found.append(Holding(*key, seconds[key], share, spells[key].tolist(), median))
    return found


def _groups(design: Design, run: Trajectory) -> dict[tuple[str | None, bool], NDArray[np.bool_]]:
    """The updates of each Holding."""
    if not (decisions := run.decisions) or len(run.t) < 2:
        return {}
    held, outcome = decisions["held_by"], decisions["outcome"]
    stopped = (decisions["status"] == CStatus.BLOCKED) & (outcome == Outcome.HELD)
    stopped &= (decisions["held_ahead"] < 0) & ("requested" not in run.groups)
    short = outcome < Outcome.REACHED
    if "requested" in run.groups:
        short = decisions.get("command_changed", 0 * held) > 0
    groups: dict[tuple[str | None, bool], NDArray[np.bool_]] = {
        (limit.name, blocks): (held == place) & (stopped == blocks)
        for place, limit in enumerate(design.loop.constraints)
        for blocks in (False, True)
    }
    groups[None, False] = (held == NO_LIMIT) & short
    groups = {key: chosen & under_way(run) for key, chosen in groups.items()}
    return {key: chosen for key, chosen in groups.items() if chosen.any()}


def holding_section(view: RunView) -> Section:
    design, run = view.design, view.run
    if not (design.governor and run.decisions):
        return Section("")
    found = holdings(design, run)
    rows = held_rows(map(asdict, found))
    rows = [[*row, _remedy(view, holding)] for row, holding in zip(rows, found, strict=True)]
    timed = np.any(run.decisions["held_ahead"] >= 0)
    cells: list[Callable[[Any], None]] = [partial(_draw_ahead, view)] if timed else []
    cells += [partial(_shaded, view, panel.draw) for panel in kappa_panels(run)]
    cells += (plans := list(plan_cells(run)))
    captions = ["How long after each update its limit would have bound. " * bool(timed)]
    captions += [f"Kappa: {panel.caption.lower()}" for panel in kappa_panels(run)]
    captions += [" On a route, the next waypoint stands for the target."] * bool(
        design.route and kappa_panels(run)
    )
    captions += ["Each plan ends with the reference that it would then hold."] * bool(plans)
    sheets = [Sheet("updates", "The updates", cells, "".join(captions))] if found and cells else []
    header = (*HELD_HEADER, "What would help")
    return Section(
        "What held the governor back", _account(view, found), header, rows, panels=sheets
    )


def _account(view: RunView, found: list[Holding]) -> str:
    design, metrics = view.design, view.run.metrics
    if not found:
        return "Nothing did: every update gave all that was asked for."
    what = "changed the request" if design._requests else "kept the reference short of the target"
    total = seconds_text(sum(holding.seconds for holding in found))
    sentences = [f"The governor {what} for {total} of the run's {seconds_text(view.run.t[-1])}."]
    if (first := found[0]).limit:
        sentences.append(
            f"The limit that held it longest was {first.limit}: {first.share:.0%} of that. "
            "Relaxing a limit saves less than its share if another then takes its place."
        )
    reached, arrived = metrics.get("reference_reached_s"), metrics.get("arrival_time_s")
    if reached is not None and arrived and arrived > reached and not design._requests:
        sentences.append(
            f"The reference reached the target at {seconds_text(reached)}, and the loop arrived "
            f"{seconds_text(arrived - reached)} later. That part is the feedback law's own "
            "settling, which a faster law would shorten"
            + (", or a PlanGovernor." if "plan" not in view.run.decisions else ".")
        )
    if design.route:
        sentences.append(
            "The reference goes by way of a route's waypoints, so a shorter route may help too."
        )
    return " ".join(sentences)


def _remedy(view: RunView, holding: Holding) -> str:
    design, routine = view.design, view.routine
    tests = routine.recipe.tests if routine else ()
    if holding.limit is None:
        if any(isinstance(test, Prediction) and test.terminal for test in tests):
            return "It must reach the terminal set. Lengthen the horizon, or enlarge that set."
        return "No limit refused a step. The governor's own search, cost or route set the pace."
    limit, uncertain = holding.limit, bool(design.specification.bounds)
    narrow = ", narrow the bounds of the uncertainty" * uncertain
    if holding.blocks_target:
        return f"The target is beyond what {limit} allows. Move it{narrow}, or relax that limit."
    relax, spare = f"Relax this limit{' or narrow the bounds' * uncertain}", _spare(view, holding)
    if spare < _ON_LIMIT and (holding.ahead_s or 0) <= _SOON * holding.seconds:
        return f"{relax}. The loop runs along it, so it uses all that the limit allows."
    unused = f"between steps its margin averaged {spare:.0%} of the limit"
    if any(isinstance(test, Level) for test in tests):
        return f"{relax}, or use a ReferenceGovernor: {unused}, since a level set is cautious."
    if not routine or routine.prediction.plan:
        return f"{relax}."
    if not holding.ahead_s:
        return f"{relax}, or update more often: each step reaches it at once, but {unused}."
    return (
        f"{relax}, or try a PlanGovernor. This governor moves the reference only if it could stay "
        "there for ever, where a plan can move on now and correct later."
    )


def _spare(view: RunView, holding: Holding) -> float:
    """The share of the limit's range that the run had left, on average, while it was held."""
    run, name = view.run, holding.limit
    assert name
    during = np.searchsorted(np.ravel(holding.spells_s), run.t[:-1], side="right") % 2 == 1
    margins, seconds = run[f"{name}_margin"][:-1][during], np.diff(run.t)[during]
    mean = np.nansum(margins * seconds) / (seconds.sum() or 1)
    return float(np.clip(mean / limit_ranges(view.design, run)[name], 0, 1))


def _shaded(view: RunView, draw: Any, axes: Any) -> None:
    view.shade(axes)
    draw(axes)


def _draw_ahead(view: RunView, axes: Any) -> None:
    decisions, seconds = view.run.decisions, view.shade(axes)
    ahead = decisions["held_ahead"]
    unit, size = time_unit(ahead.max())
    for place, limit in enumerate(view.design.loop.constraints):
        if (chosen := (decisions["held_by"] == place) & (ahead >= 0)).any():
            t = decisions["t"][chosen] / seconds
            axes.plot(t, ahead[chosen] / size, ".", color=view.colour(limit.name), markersize=4)
    top = ahead.max() / size or 1
    axes.set(ylabel=f"it would bind in ({unit})", ylim=(-0.05 * top, 1.1 * top))
