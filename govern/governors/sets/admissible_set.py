"""The maximal admissible set of a linear loop.

Gilbert and Tan, "Linear Systems with State and Control Constraints: The Theory and Application of
Maximal Output Admissible Sets". With disturbances it follows Kolmanovsky and Gilbert, "Theory and
Computation of Disturbance Invariant Sets for Discrete-Time Linear Systems".
"""

import hashlib
from collections.abc import Container
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...errors import ModelError
from ...loop.closed_loop import ClosedLoop
from ...loop.signals import Array, finite_array
from ...loop.structure import Recent
from ..base import Situation
from ..equilibrium import Equilibrium
from ..steady_margin import DEFAULT_MARGIN, SteadyMargin
from .disturbance import Disturbance
from .inequalities import AT_REST, REACH, EmptySetError, Inequalities, Origin, highest
from .linear_model import LinearModel, linear_model
from .step_check import require_true_to_responses

_MOST_STEPS, _MOST_ROWS = 5000, 3000
_WORTH_PRUNING = 300  # rows
_recent = Recent(32)  # the cases of a sweep often share a set
_TOO_SLOW = (
    f"The admissible set needs more than {_MOST_STEPS} steps or {_MOST_ROWS} rows. Lengthen the "
    "period, raise steady_margin, or use a ReferenceGovernor."
)


@dataclass(frozen=True, eq=False)
class AdmissibleSet:
    """The states and constant references from which a loop keeps its limits for ever.

    With w = (state, memory, reference), it is the polytope `normals @ w <= offsets`. Make one with
    `admissible_set`. No row is redundant, unless the plant is continuous and there are over 300.

    Attributes:
        normals: Shape (rows, states + memory + references).
        offsets: Shape (rows,).
        steps: The number of periods after which the response adds no more rows.
        reach: The largest size of each entry of w for which the set was worked out: a million times
            what can use up a limit, or more if the plant has a larger `scale`.
    """

    normals: Array
    offsets: Array
    steps: int
    reach: Array

    def contains(self, state: ArrayLike, reference: ArrayLike = ()) -> bool:
        """Test whether it is safe to hold a reference from a state.

        Args:
            state: The state and then the law's memory, shape (states + memory,).
            reference: The reference, shape (references,).

        Returns:
            Whether that point is in the set.

        Raises:
            ModelError: A value is not finite, or there are too many or too few.
        """
        point = np.append(
            finite_array(state, "The state"), finite_array(reference, "The reference")
        )
        if point.size != self.normals.shape[1]:
            raise ModelError(f"The state and reference need {self.normals.shape[1]} values in all.")
        return bool(
            np.all(self.normals @ point <= self.offsets) and np.all(np.abs(point) <= self.reach)
        )


def admissible_set(
    loop: ClosedLoop,
    *,
    steady_margin: SteadyMargin = DEFAULT_MARGIN,
    disturbance: ArrayLike | None = None,
    period: float | None = None,
) -> AdmissibleSet:
    """Compute the maximal admissible set of a linear loop: all the safe states and references.

    Args:
        loop: A stable linear loop with linear limits, such as one from `linear_loop`.
        steady_margin: The least margin that each constraint must have at equilibrium, in its own
            unit: one number above 0, or a dict by name. It makes the number of rows finite. By
            default it is a thousandth of each limit's size.
        disturbance: A bound on what is added to a discrete plant's state at each step, in the
            state's units. Give one number, shape (states,), or a matrix E of shape (states, k) for
            a disturbance E w with every entry of w between -1 and 1.
        period: The time step of the computation, in s. Only continuous feedback needs it.

    Returns:
        The set. For a continuous plant, it keeps the limits between samples too.

    Raises:
        InputError: The loop is not linear or not stable, the set is empty, it would need more
            than 5,000 steps or 3,000 rows, or rounding has spoilt it.
    """
    equilibrium = Equilibrium(loop, steady_margin)
    floor = equilibrium.floor
    if equilibrium.share and (middle := _middle(loop, linear_model(loop, period, floor), floor)):
        floor = equilibrium.floor_for(middle)
    return maximal_set(loop, linear_model(loop, period, floor), floor, 0 * floor, disturbance).safe


def _middle(loop: ClosedLoop, model: LinearModel, floor: Array) -> Situation | None:
    """At rest well inside every limit, which stands for a design's start and target."""
    rows = model.rows @ model.rest * (DEFAULT_MARGIN / floor[model.entries, None])
    normals = np.column_stack([-rows[:, :-1], np.ones(len(rows))])  # of the reference and a margin
    normals, offsets = np.vstack([normals, np.eye(normals.shape[1])[-1]]), np.append(rows[:, -1], 1)
    found = highest(normals[-1], normals, offsets, np.append(model.scale[model.states :], 1))
    if found is None or found[-1] >= 1:
        return None
    state = (model.rest @ np.append(found[:-1], 1))[: loop.plant.state.size]
    return Situation(0.0, state, np.empty(0), found[:-1], found[:-1])


@dataclass(frozen=True, eq=False)
class MaximalSet:
    safe: AdmissibleSet  # in all the entries of the model's w
    clearance: Array  # that each of its rows holds back
    floor: Array  # the steady margins, raised by what the disturbance can take
    at_rest: Array  # the model's rows at rest, less what it can take from each
    disturbance: Disturbance  # of one period
    origins: list[Origin]  # of its rows


def maximal_set(
    loop: ClosedLoop,
    model: LinearModel,
    floor: Array,
    clearance: Array,
    disturbance: ArrayLike | None,
) -> MaximalSet:
    pushes = model.disturbance + Disturbance.at_steps(
        _disturbance_matrix(loop, disturbance, len(model.step))
    )
    numbers = (model.step, model.rows, model.errors, model.hidden, floor, clearance, pushes.columns)
    key = hashlib.sha256(repr([np.shape(part) for part in numbers]).encode())
    for part in (*numbers, model.scale, model.allowances, model.entries):
        key.update(part.tobytes())
    return _recent.get(key.digest(), lambda: _maximal_set(loop, model, floor, clearance, pushes))


def _maximal_set(
    loop: ClosedLoop, model: LinearModel, floor: Array, clearance: Array, pushes: Disturbance
) -> MaximalSet:
    raised, taken = floor.copy(), _worst_disturbance_effect(model, pushes)
    np.maximum.at(raised, model.entries, floor[model.entries] + taken)
    kept = Inequalities(model.scale)
    for unknown in np.delete(np.eye(len(model.scale)), model.known, axis=0):
        kept.add(unknown, 1.0, 0.0)
        kept.add(-unknown, 1.0, 0.0)
    at_rest = np.hstack([np.zeros((len(model.rows), model.states)), model.rows @ model.rest])
    at_rest[:, -1] -= taken
    _add_at_rest(kept, loop, model, at_rest, floor, bool(taken.any()))
    spare = clearance[model.entries] + model.allowances
    steps = _add_for_all_time(kept, model.rows, spare, model.entries, model.step, pushes)
    # These come last, when the set is bounded and nearly always implies them.
    none = np.zeros(len(model.errors), np.intp)
    spare, entries = np.zeros(none.size), none - 1
    steps = max(steps, _add_for_all_time(kept, model.errors, spare, entries, model.step, pushes))
    kept.require_nonempty()
    # Between samples few rows are redundant, and finding them costs more than all the rest.
    if loop.discrete or len(kept.rows) <= _WORTH_PRUNING:
        kept.prune()
    safe = AdmissibleSet(kept.normals, kept.offsets, steps, REACH * kept.scale)
    require_true_to_responses(model, safe.normals, safe.offsets, safe.reach, steps)
    return MaximalSet(safe, kept.rows[:, -1], raised, at_rest, pushes, kept.origins)


def _add_at_rest(
    kept: Inequalities,
    loop: ClosedLoop,
    model: LinearModel,
    rows: Array,
    floor: Array,
    disturbed: bool,
) -> None:
    """If these leave no reference, the error names the fewest limits that do so."""

    def add(to: Inequalities, names: Container[str]) -> bool:
        try:
            for row, entry in zip(rows, model.entries.tolist(), strict=True):
                if limits[entry].name in names:
                    to.add(-row[:-1], row[-1] - floor[entry], 0.0, (entry, AT_REST))
            to.require_nonempty()
        except EmptySetError:
            return False
        return True

    limits, before = loop.enforced_entries, deepcopy(kept)
    names = list(dict.fromkeys(limit.name for limit in limits))
    if add(kept, names):
        return
    for name in list(names):
        if not add(deepcopy(before), fewer := [other for other in names if other != name]):
            names = fewer
    asked = {c.name: f"{f:.3g} {c.unit}".strip() for c, f in zip(limits, floor, strict=True)}
    those = "that limit" if len(names) == 1 else "one of those limits"
    raise EmptySetError(
        f"The admissible set is empty: no reference leaves {' and '.join(names)} the steady margin "
        f"of {' and '.join(asked[name] for name in names)}{', once disturbed' * disturbed}. Lower "
        f"{'the disturbance or ' * disturbed}the governor's steady_margin, or relax {those}."
    )


def _add_for_all_time(
    kept: Inequalities,
    rows: Array,
    spare: Array,
    entries: NDArray[np.intp],
    step: Array,
    pushes: Disturbance,
) -> int:
    """Require rows w >= spare at every step. Return the step from which that adds nothing."""
    push = np.zeros(len(rows))
    for steps in range(_MOST_STEPS):
        # A row that is implied at one step is implied at every later one.
        offsets, origins = rows[:, -1] - push - spare, ((k, steps) for k in entries.tolist())
        new = np.array(list(map(kept.add, -rows[:, :-1], offsets, spare, origins)), bool)
        rows, push, spare, entries = rows[new], push[new], spare[new], entries[new]
        if not new.any():
            return steps
        if len(kept.rows) > _MOST_ROWS:
            break
        rows, push = rows @ step, push + pushes.worst(rows)
    raise ModelError(_TOO_SLOW)


def _disturbance_matrix(loop: ClosedLoop, disturbance: ArrayLike | None, size: int) -> Array:
    states = loop.plant.state.size
    if disturbance is None:
        return np.zeros((size, 0))
    if not loop.discrete:
        raise ModelError(
            "A disturbance bound needs a discrete plant. For a continuous one, make it a varying "
            "parameter of the design's uncertainty."
        )
    E = finite_array(disturbance, "The disturbance")
    if E.ndim > 2 or (E.ndim and len(E) != states) or (E.ndim < 2 and np.any(E < 0)):
        raise ModelError(
            f"Give the disturbance as 1 or {states} bounds, or a matrix of {states} rows."
        )
    E = E if E.ndim == 2 else np.diag(E * np.ones(states))
    return np.vstack([E, np.zeros((size - states, E.shape[1]))])


def _worst_disturbance_effect(model: LinearModel, pushes: Disturbance) -> Array:
    """The most that the disturbance can ever take from each row."""
    total, response = np.zeros(len(model.rows)), pushes
    for _ in range(100 * _MOST_STEPS):
        if response.size <= 1e-15 * pushes.size:
            return total
        total, response = total + response.worst(model.rows), response.moved(model.step)
    raise ModelError(_TOO_SLOW)
