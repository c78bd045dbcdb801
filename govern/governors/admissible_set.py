"""The maximal admissible set of a linear loop.

Gilbert and Tan, "Linear Systems with State and Control Constraints: The Theory and Application of
Maximal Output Admissible Sets". With disturbances it follows Kolmanovsky and Gilbert, "Theory and
Computation of Disturbance Invariant Sets for Discrete-Time Linear Systems".
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InfeasibleError, ModelError
from ..loop.closed_loop import ClosedLoop
from ..loop.signals import Array, finite_array
from .linear_model import LinearModel, linear_model
from .steady import SteadyMargin, SteadyState

_MOST_STEPS, _MOST_ROWS = 5000, 3000
_REACH = 1e6
_TOO_SLOW = (
    f"The admissible set needs more than {_MOST_STEPS} steps or {_MOST_ROWS} rows. Lengthen the "
    "period, raise steady_margin, or use a ReferenceGovernor."
)


@dataclass(frozen=True, eq=False)
class AdmissibleSet:
    """The pairs from which holding the reference keeps every limit for ever.

    They are those with `normals` @ (state, memory, reference) <= `offsets`. No row is redundant.
    The response after `steps` periods adds no row. It is exact out to a million times the distance
    of the furthest limit from the origin, or of the plant's scale.
    """

    normals: Array
    offsets: Array
    steps: int

    def contains(self, state: ArrayLike, reference: ArrayLike = ()) -> bool:
        point = np.append(
            finite_array(state, "The state"), finite_array(reference, "The reference")
        )
        if point.size != self.normals.shape[1]:
            raise ModelError(f"The state and reference need {self.normals.shape[1]} values in all.")
        return bool(np.all(self.normals @ point <= self.offsets))


def admissible_set(
    loop: ClosedLoop,
    *,
    steady_margin: SteadyMargin = 1e-3,
    disturbance: ArrayLike | None = None,
    period: float | None = None,
) -> AdmissibleSet:
    """The maximal admissible set of a linear loop, such as one from `linear_loop`.

    At rest each constraint keeps `steady_margin`, which makes the set finitely determined.
    `disturbance` bounds what is added to a discrete plant's state at each step: one bound on all
    entries, one on each, or a matrix E for E w with every |w_i| <= 1. A loop under continuous
    feedback needs a `period`, which is the step of the computation.
    """
    steady, model = SteadyState(loop, steady_margin), linear_model(loop, period)
    return maximal_set(loop, model, steady.floor, 0 * steady.floor, disturbance)[0]


def maximal_set(
    loop: ClosedLoop,
    model: LinearModel,
    floor: Array,
    clearance: Array,
    disturbance: ArrayLike | None,
) -> tuple[AdmissibleSet, Array, Array]:
    """The set; each of its rows' clearance; and `floor` raised by what the disturbance can take."""
    E = disturbance_matrix(loop, disturbance, len(model.step))
    raised = floor.copy()
    np.maximum.at(raised, model.entries, floor[model.entries] + _worst_push(model, E))
    scale = np.ones(len(model.step) - 1)
    scale[: loop.plant.state.size] = loop.scale()[: loop.plant.state.size]
    kept = _Rows(scale, model.rows)
    at_rest = np.hstack([np.zeros((len(model.rows), model.states)), model.rows @ model.rest])
    for row, entry in zip(at_rest, model.entries, strict=True):
        kept.add(row, raised[entry], 0.0)
    rows, push, spare = model.rows, np.zeros(len(model.rows)), clearance[model.entries]
    for steps in range(_MOST_STEPS):
        # A row that is implied at one step is implied at every later one.
        new = np.array(list(map(kept.add, rows, push + spare, spare)))
        rows, push, spare = rows[new], push[new], spare[new]
        if not new.any():
            return kept.minimal(steps), np.array(kept.spare), raised
        if len(kept.offsets) > _MOST_ROWS:
            break
        rows, push = rows @ model.step, push + np.abs(rows @ E).sum(axis=1)
    raise ModelError(_TOO_SLOW)


def disturbance_matrix(loop: ClosedLoop, disturbance: ArrayLike | None, size: int) -> Array:
    states = loop.plant.state.size
    if disturbance is None:
        return np.zeros((size, 0))
    if not loop.discrete:
        raise ModelError("A disturbance bound needs a discrete plant. Discretise the loop first.")
    E = finite_array(disturbance, "The disturbance")
    if E.ndim > 2 or (E.ndim and len(E) != states) or (E.ndim < 2 and np.any(E < 0)):
        raise ModelError(
            f"Give the disturbance as 1 or {states} bounds, or a matrix of {states} rows."
        )
    E = E if E.ndim == 2 else np.diag(E * np.ones(states))
    return np.vstack([E, np.zeros((size - states, E.shape[1]))])


def _worst_push(model: LinearModel, E: Array) -> Array:
    """The most that the disturbance can ever take from each row."""
    total, response = np.zeros(len(model.rows)), E
    for _ in range(100 * _MOST_STEPS):
        if np.abs(response).sum() <= 1e-15 * np.abs(E).sum():
            return total
        total, response = total + np.abs(model.rows @ response).sum(axis=1), model.step @ response
    raise ModelError(_TOO_SLOW)


class _Rows:
    """A growing list of inequalities normal @ v <= offset."""

    def __init__(self, scale: Array, limits: Array) -> None:
        # An unbounded set need not be finitely determined, and rounding alone can tilt a row off a
        # direction in which the limits do not change. So rows are judged within a large box.
        lengths = np.linalg.norm(limits[:, :-1] * scale, axis=1)
        distances = np.abs(limits[lengths > 0, -1]) / lengths[lengths > 0]
        self._scale, self._reach = scale, _REACH * distances.max(initial=1)
        self.normals: list[Array] = []
        self.offsets: list[float] = []
        self.spare: list[float] = []

    def add(self, row: Array, least: float, spare: float) -> bool:
        """Require row @ (v, 1) >= least. Return whether that is news."""
        normal, offset = -row[:-1], row[-1] - least
        if self._implied(normal, offset):
            return False
        self.normals.append(normal)
        self.offsets.append(offset)
        self.spare.append(spare)
        return True

    def minimal(self, steps: int) -> AdmissibleSet:
        for _ in range(len(self.offsets)):
            normal, offset, spare = self.normals.pop(0), self.offsets.pop(0), self.spare.pop(0)
            self.add(np.append(-normal, offset), 0.0, spare)
        normals = np.reshape(self.normals, (-1, self._scale.size)) + 0.0
        return AdmissibleSet(normals, np.array(self.offsets), steps)

    def _implied(self, normal: Array, offset: float) -> bool:
        from scipy.optimize import linprog

        scaled = normal * self._scale
        length = np.linalg.norm(scaled)
        if length * self._reach * np.sqrt(scaled.size) <= abs(offset):
            feasible, highest = offset >= 0, 0.0
        else:
            A = np.reshape(self.normals, (-1, scaled.size)) * self._scale
            lengths = np.linalg.norm(A, axis=1)
            found = linprog(
                -scaled / length,
                A / lengths[:, None],
                self.offsets / lengths,
                bounds=(-self._reach, self._reach),
                options={"presolve": False, "dual_feasibility_tolerance": 1e-10},
            )
            # A failed LP keeps the row, which is the safe side.
            feasible, highest = found.status != 2, -found.fun * length if found.success else np.inf
        if not feasible:
            raise InfeasibleError(
                "The admissible set is empty: no reference keeps the limits at rest. Relax them, "
                "or lower the disturbance or steady_margin."
            )
        return bool(highest <= offset + 1e-9 * abs(offset))
