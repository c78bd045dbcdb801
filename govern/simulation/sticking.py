"""Tell a reference that has stuck for good from one that is still on its way."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..governors.base import CStatus, Outcome, Pilot, Situation
from ..governors.routine import RoutinePilot
from ..governors.runner import Runner
from ..loop.numeric import evaluated
from ..loop.signals import Array
from .diagnosis import LAST_PART, STILL, has_stalled

_THERE = 1e-3  # of the way that was asked for
_SETTLED = 1e-3  # of each state's range
_TRIES = 30  # updates from rest, twice over


def on_its_way(before: Array, r: Array, goal: Array) -> NDArray[np.bool_]:
    """Whether the last step reached the goal, or did much to. Cases may be rows."""
    step, left = (np.linalg.norm(r - other, axis=-1) for other in (before, goal))
    return np.array(step >= STILL * left)


def is_stuck(
    pilot: Pilot, now: Situation, goal: Array, decisions: Mapping[str, Array], t: Array, x: Array
) -> bool:
    """`now` is the end of a run, with the states `x` at the times `t`, and `goal` its last goal."""
    references = decisions["reference"]
    if decisions["outcome"][-1] == Outcome.REACHED or len(references) < 2:
        return False
    asked = max(np.linalg.norm(now.target - r) for r in (references[0], goal))
    if on_its_way(references[-2], now.r, goal) or np.linalg.norm(goal - now.r) <= _THERE * asked:
        return False
    if _all_has_settled(decisions, t, x):
        return True
    if not isinstance(pilot, RoutinePilot) or pilot.routine.handwritten:
        return False  # what it waits for is not known
    if not (equilibrium := pilot.routine.recipe.equilibrium):
        return False
    # A way that changes may be about to open, unless the reference has waited long.
    changing = now.p is not None or not equilibrium.dynamics.time_invariant
    if changing and not (has_stalled(decisions, goal) or _barred_at_start(pilot, now, goal)):
        return False
    return _stays_at_rest(pilot, now, goal)


def _all_has_settled(decisions: Mapping[str, Array], t: Array, x: Array) -> bool:
    """Through the last part of the run nothing has moved, though the target is admissible."""
    since = (1 - LAST_PART) * t[-1]
    first = min(int(np.searchsorted(decisions["t"], since)), len(decisions["t"]) - 2)
    late = {name: decisions[name][first:] for name in ("reference", "outcome", "status")}
    return bool(
        np.all(late["reference"] == late["reference"][-1])
        and np.all((late["outcome"] != Outcome.REACHED) & (late["status"] != CStatus.BLOCKED))
        and np.all(np.ptp(x[t >= decisions["t"][first]], axis=0) <= _SETTLED * np.ptp(x, axis=0))
    )


def _barred_at_start(pilot: RoutinePilot, now: Situation, goal: Array) -> bool:
    """Whether the reference would stick there under the measured parameters of the start too."""
    recipe = pilot.routine.recipe
    start, equilibrium = recipe.specification.start, recipe.equilibrium
    steady = equilibrium and equilibrium.dynamics.time_invariant
    return bool(start and steady and _stays_at_rest(pilot, replace(now, p=start.p), goal))


def _stays_at_rest(pilot: RoutinePilot, now: Situation, goal: Array) -> bool:
    """Whether the governor's steps die away, even if the loop comes to rest after each."""
    equilibrium, runner, path = pilot.routine.recipe.equilibrium, pilot.runner, [now.r]
    assert equilibrium
    for _ in range(2 * _TRIES):
        at = pilot.loop.point(t=now.t, x=now.x, r=path[-1], target=path[-1], p=now.p)
        x, z = np.split(evaluated(equilibrium.rest, at), [now.x.size])
        machine = runner.aside("update", replace(now, x=x, z=z, r=path[-1]), elapsed=pilot.period)
        runner = Runner(machine, runner.answers)
        path.append(machine["r"])
        if on_its_way(now.r, path[-1], goal):
            return False
    early, late = np.linalg.norm(np.diff(path[::_TRIES], axis=0), axis=1)
    return bool(late <= STILL * early)
