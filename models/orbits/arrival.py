"""How near is near enough: default tolerances that scale with the manoeuvre."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np
from pydantic import PositiveFloat

from govern import Array, Expression, Parameter, Status, Trajectory, Values

from .flight.tables import Ending

FRACTION = 0.01  # of the whole manoeuvre
FLOOR = 1e-6  # of the orbit's size: 7 m in a low orbit
FLOOR_KM = 1e-5  # in Hill's frame
ALL = (True,) * 5


class ArrivalInKm(Ending):
    a_km: PositiveFloat | None = None
    """The tolerance on a. Every tolerance that is given applies."""
    periapsis_km: PositiveFloat | None = None
    """A tolerance on the periapsis."""
    apoapsis_km: PositiveFloat | None = None
    """One on the apoapsis. With both, a and e have no default of their own."""

    @property
    def given(self) -> bool:
        return any(isinstance(value, float) for value in self.model_dump().values())

    def implied(self, a: float) -> float | None:
        """A tolerance on a/a* - 1 and on e that leaves the verdict to those on the apsides."""
        if self.periapsis_km and self.apoapsis_km:
            return 2 * (self.periapsis_km + self.apoapsis_km) / a
        return None

    def relative(self, given: float | None, a: float) -> float | None:
        """The tightest tolerance on a/a* - 1 that was given, in either unit."""
        both = [given, self.a_km and self.a_km / a]
        return min(filter(None, both), default=self.implied(a))

    def apsis_parameters(self) -> dict[str, Parameter]:
        given = {"periapsis_tolerance": self.periapsis_km, "apoapsis_tolerance": self.apoapsis_km}
        return {name: Parameter(km, "km", positive=True) for name, km in given.items() if km}

    def _apsis_misses(
        self, s: Values, shape: Expression, target: Expression
    ) -> Iterator[tuple[Expression, Expression]]:
        """Each with its tolerance. Both orbits begin with (a, e)."""
        for name, side in (("periapsis_tolerance", -1), ("apoapsis_tolerance", 1)):
            if name in self.apsis_parameters():
                yield ca.fabs(apsis(shape, side) - apsis(target, side)), getattr(s, name)

    def apsis_margins(self, s: Values, shape: Expression, target: Expression) -> list[Expression]:
        """Relative to a."""
        return [(most - miss) / target[0] for miss, most in self._apsis_misses(s, shape, target)]

    def apsis_shares(self, s: Values, shape: Expression, target: Expression) -> list[Expression]:
        """The share of each tolerance that is used."""
        return [miss / most for miss, most in self._apsis_misses(s, shape, target)]

    def finest(
        self, goal: Array, tolerances: Sequence[float], judged: Sequence[bool] = ALL
    ) -> float:
        """The least that any tolerance allows, as the change in a/a* from the same impulse.

        `tolerances` are on a/a* - 1 and the goal's other classical elements, as far as they go.
        """
        a, e, i = goal[:3]
        each = zip(tolerances, (1, 1, 2, 2 * math.sin(i), e), judged, strict=False)
        allowed = [tolerance * lever for tolerance, lever, on in each if on]
        allowed += [km / (2 * a) for km in (self.periapsis_km, self.apoapsis_km) if km]
        return float(min(allowed, default=1.0) * math.sqrt((1 - e) / (1 + e)))


def apsis(elements: Expression, side: int) -> Expression:
    """The radius of the periapsis for a side of -1, or of the apoapsis for 1. For 0 it is a."""
    return elements[0] * (1 + side * elements[1])


def _normal(elements: Array) -> Array:
    i, node = elements[2:4]
    return np.array([math.sin(i) * math.sin(node), -math.sin(i) * math.cos(node), math.cos(i)])


def plane_change(start: Array, goal: Array) -> float:
    """The angle between two orbits' planes."""
    one, other = _normal(start), _normal(goal)
    return math.atan2(np.linalg.norm(np.cross(one, other)), one @ other)


def shape_change(start: Array, goal: Array, aim: Sequence[bool] = ALL) -> float:
    """The change of the eccentricity vector, beyond what turning the plane does to it."""
    if not aim[4]:
        return float(abs(goal[1] - start[1]))
    # The start's periapsis is carried into the goal's plane by the least turn that joins them.
    one, other = _normal(start), _normal(goal)
    vectors = []
    for elements, normal in ((start, one), (goal, other)):
        node = np.array([math.cos(elements[3]), math.sin(elements[3]), 0])
        across = math.sin(elements[4]) * np.cross(normal, node)
        vectors.append(elements[1] * (math.cos(elements[4]) * node + across))
    carried = vectors[0] - (vectors[0] @ other) / max(1 + one @ other, 1e-12) * (one + other)
    return float(np.linalg.norm(vectors[1] - carried))


def manoeuvre(start: Array, goal: Array, aim: Sequence[bool] = ALL) -> float:
    """The largest of the changes in a (over the goal's), in the eccentricity vector and in plane.

    Each moves the path by about that fraction of its size, so one number serves every element.
    Both orbits are classical elements. Those that `aim` leaves free must be the same in both.
    """
    size = abs(float(start[0] / goal[0]) - 1)
    return max(size, shape_change(start, goal, aim), plane_change(start, goal))


def default_tolerance(widest: float, size: float, lever: float = 1.0) -> float:
    """For a manoeuvre of that size. An angle's `lever` is how far a radian of it moves the path."""
    allowed = max(FRACTION * size, FLOOR)
    return widest if allowed >= widest * lever else allowed / lever


def default_distance(widest_km: float, size_km: float) -> float:
    """The same in Hill's frame."""
    return min(widest_km, max(FRACTION * size_km, FLOOR_KM))


def radians(degrees: float | None) -> float | None:
    return degrees and math.radians(degrees)


def met_at_start(met: bool, given: bool, size: float) -> Iterator[str]:
    """The warning for a start that is inside the tolerances. `size` is the manoeuvre's."""
    if met and (given or size > 1e-9):
        yield (
            "The start already meets the arrival tolerances, so arriving shows no manoeuvre. "
            f"Give tighter ones in [arrival]{', or leave them out' if given else ''}."
        )


def only_passing(run: Trajectory, message: str) -> Trajectory:
    """A run that ended inside its tolerance on the way out of it."""
    metrics = {**run.metrics, "arrival_time_s": None}
    return replace(run, status=Status.TIMEOUT, message=message, metrics=metrics)
