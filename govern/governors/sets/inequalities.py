"""A growing list of linear inequalities, with none that the others imply."""

from contextlib import suppress
from typing import TypeAlias

import numpy as np

from ...errors import InfeasibleError
from ...loop.signals import Array

# An unbounded set need not be finitely determined, and rounding alone can tilt a row off a
# direction in which the limits do not change. So rows are judged within a box of this many scales.
REACH = 1e6
_ROUNDING, _CLEARLY_OUTSIDE = 1e-14, 1e-11  # distances of a unit row from the sums of the others
_AT_A_TIME = 24
Origin: TypeAlias = tuple[int, int]
NOWHERE = (-1, -1)  # the origin of a row that keeps no limit
AT_REST = -1  # in place of a step


def highest(direction: Array, normals: Array, offsets: Array, scale: Array) -> Array | None:
    """The v in the box with normals @ v <= offsets that lies furthest along a direction.

    None if the linear program fails, and InfeasibleError if there is no such v.
    """
    from scipy.optimize import linprog

    A, c = normals * scale, direction * scale
    lengths = np.linalg.norm(A, axis=1)
    lengths[lengths == 0] = 1
    found = linprog(
        -c / (np.linalg.norm(c) or 1),
        A / lengths[:, None],
        offsets / lengths,
        bounds=(-REACH, REACH),
        options={"presolve": False, "dual_feasibility_tolerance": 1e-10},
    )
    if found.status == 2:
        raise _empty()
    return np.array(found.x * scale) if found.success else None


class EmptySetError(InfeasibleError):
    """No point keeps all the rows."""


def _empty() -> EmptySetError:
    return EmptySetError(
        "The admissible set is empty: no reference leaves each limit its steady margin. Relax the "
        "limits, or lower the disturbance or steady_margin."
    )


class Inequalities:
    """Rows normal @ v <= offset, each with the clearance that its offset holds back.

    Each has an origin too: the entry of the enforced margins that it keeps, and at which step.
    """

    def __init__(self, scale: Array) -> None:
        self.scale = scale
        self.rows, self.origins = np.empty((0, scale.size + 2)), list[Origin]()
        # As unit vectors (normal, offset) in scaled coordinates: 0 <= 1, the box, then the rows.
        faces = np.vstack([np.zeros(scale.size), np.eye(scale.size), -np.eye(scale.size)])
        self._cone = np.column_stack([faces / REACH, np.ones(len(faces))])
        self._fixed = len(faces)
        self._last_used = np.arange(len(faces))

    @property
    def normals(self) -> Array:
        return self.rows[:, :-2]

    @property
    def offsets(self) -> Array:
        return self.rows[:, -2]

    def add(self, normal: Array, offset: float, clearance: float, origin: Origin = NOWHERE) -> bool:
        """Return True if the row was added, and False if the others already imply it."""
        if np.abs(normal) @ self.scale * REACH <= abs(offset):
            if offset < 0:
                raise _empty()
            return False
        unit = np.append(normal * self.scale, offset)
        unit /= np.linalg.norm(unit)
        if self._implied(normal, offset, unit):
            return False
        self.rows = np.vstack([self.rows, [*normal + 0.0, offset, clearance]])
        self._cone = np.vstack([self._cone, unit])
        self.origins.append(origin)
        return True

    def require_nonempty(self) -> None:
        if np.any(self.offsets < 0):  # or else it holds the origin
            highest(0 * self.scale, self.normals, self.offsets, self.scale)

    def prune(self) -> None:
        """Drop the rows that later ones have made redundant."""
        for _ in range(len(self.rows)):
            first, self.rows = self.rows[0], self.rows[1:]
            self._cone = np.delete(self._cone, self._fixed, axis=0)
            self.add(first[:-2], first[-2], first[-1], self.origins.pop(0))

    def _implied(self, normal: Array, offset: float, unit: Array) -> bool:
        """By Farkas's lemma, a row is implied if it is a sum of the others with weights >= 0.

        Least squares finds that sum far sooner than a linear program, which decides close calls.
        """
        with suppress(RuntimeError):  # it did not converge
            distance = self._distance_to_cone(unit)
            if not _ROUNDING < distance < _CLEARLY_OUTSIDE:
                return distance <= _ROUNDING
        # A failed linear program keeps the row, which is the safe side.
        top = highest(normal, self.normals, self.offsets, self.scale)
        return top is not None and bool(normal @ top <= offset + 1e-9 * abs(offset))

    def _distance_to_cone(self, unit: Array) -> float:
        """Few rows take part in the sum. So start from the last sum's, and add those that help."""
        from scipy.optimize import nnls

        cone, count = self._cone, len(self._cone)
        likely = np.argsort(cone @ unit)[-_AT_A_TIME:]
        chosen = np.union1d(likely, self._last_used[self._last_used < count])
        for _ in range(count):
            weights, distance = nnls(cone[chosen].T, unit)
            left, self._last_used = unit - weights @ cone[chosen], chosen[weights > 0]
            gains = cone @ left
            gains[chosen] = 0
            helpful = np.flatnonzero(gains > max(1e-4 * distance**2, 1e-16))
            if distance <= _ROUNDING or not helpful.size:
                break
            # Neighbouring rows are nearly alike, so take the best one and a spread of the others.
            spread = helpful[:: max(1, helpful.size // _AT_A_TIME)]
            chosen = np.concatenate([self._last_used, spread, [np.argmax(gains)]])
        return float(distance)
