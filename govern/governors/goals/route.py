"""The route that a user asks for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...loop.signals import Array, Signals

_MOST_WAYPOINTS = 1000


@dataclass(frozen=True, eq=False, kw_only=True)
class Route:
    """The way that the reference takes round obstacles. Give `waypoints`, or `lower` and `upper`.

    Args:
        waypoints: The references to pass through in order, shape (waypoints, references).
        lower: The lower corner of a box of references, shape (references,). govern searches the box
            for a path of admissible references, and searches again when the target changes.
        upper: The upper corner of that box.
        capacity: How many waypoints the table holds, here and in exported code, at most 1,000. It
            grows to fit those that are given.

    Raises:
        InputError: Both or neither of the waypoints and the box are given, or the capacity is out
            of range.
    """

    waypoints: Sequence[ArrayLike | Mapping[str, ArrayLike]] | Array | None = None
    lower: ArrayLike | Mapping[str, ArrayLike] | None = None
    upper: ArrayLike | Mapping[str, ArrayLike] | None = None
    capacity: int = 32

    def __post_init__(self) -> None:
        corners = sum(corner is not None for corner in (self.lower, self.upper))
        if corners != (2 if self.waypoints is None else 0):
            raise InputError("Give a Route either waypoints, or both lower and upper.")
        if not isinstance(self.waypoints, Sequence | np.ndarray | None):
            raise InputError("Give a Route's waypoints as a list of references.")
        if not (isinstance(self.capacity, int) and self.capacity >= 1):
            raise InputError("A Route's capacity must be a whole number of at least 1.")
        if self.rows > _MOST_WAYPOINTS:
            raise InputError(f"A Route holds at most {_MOST_WAYPOINTS:,} waypoints.")

    @property
    def rows(self) -> int:
        return max(self.capacity, 0 if self.waypoints is None else len(self.waypoints))

    def given(self, reference: Signals) -> Array:
        """The waypoints that were given, as numbers.

        Args:
            reference: The signals of the loop's reference.

        Returns:
            An array of shape (waypoints, references). It has no rows if the route is searched for.

        Raises:
            ModelError: A waypoint has the wrong length, or is not finite.
        """
        given = enumerate([] if self.waypoints is None else self.waypoints, 1)
        rows = [reference.pack(point, f"Waypoint {number}") for number, point in given]
        return np.reshape(rows, (-1, reference.size))

    def box(self, reference: Signals) -> tuple[Array, Array] | None:
        """The box to search, as numbers.

        Args:
            reference: The signals of the loop's reference.

        Returns:
            Its lower and upper corners, each of shape (references,), or None if there is no box.

        Raises:
            InputError: A corner has the wrong length, or the box is empty or a single point.
        """
        if self.lower is None or self.upper is None:
            return None
        lower = reference.pack(self.lower, "The route's lower corner")
        upper = reference.pack(self.upper, "The route's upper corner")
        if np.any(lower > upper) or np.all(lower == upper):
            raise InputError("A Route needs lower <= upper, with room between them in some entry.")
        return lower, upper
