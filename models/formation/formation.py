"""A scenario's formation in numbers: its orbits, and how far apart they keep once settled."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from govern import Array, Fleet, Grid

from ..orbits.arrival import default_distance
from .between import Chords
from .loop import SHIFTS, fleet_of
from .motion import PHASES, RelativeMotion, motion_of, reference_orbits, shifted
from .scenario import Scenario

WIDEST_KM = 0.01  # of the default arrival.error_km


@dataclass(frozen=True, eq=False)
class Formation:
    scenario: Scenario

    @property
    def count(self) -> int:
        return len(self.scenario.spacecraft.scales)

    @property
    def shifts(self) -> tuple[str, ...]:
        return SHIFTS[self.scenario.governor.kind]

    @cached_property
    def motion(self) -> RelativeMotion:
        return motion_of(self.scenario)

    @cached_property
    def orbits(self) -> Array:
        return reference_orbits(self.scenario, self.motion)

    @cached_property
    def fleet(self) -> Fleet:
        between = (self.chords, self.least_between) if self.chords else None
        return fleet_of(self.scenario, self.motion, self.orbits, self.arrival_error, between)

    @property
    def least_between(self) -> float:
        """The limit on the separation between steps in km, which is 0 if there is none."""
        limits, kept = self.scenario.limits, self.scenario.governor.between_steps
        given = limits.min_separation_between_steps_km
        return limits.min_separation_km * (1 if kept else 0.5) if given is None else given

    @cached_property
    def chords(self) -> Chords | None:
        """If the governor keeps that limit."""
        kept = self.scenario.governor.between_steps and self.least_between and self.count > 1
        return Chords(self.motion) if kept else None

    @cached_property
    def start_errors(self) -> Array:
        """For each spacecraft: in position, and in how far its velocity carries it in a radian."""
        errors = (self.start - self.target_constants @ self.motion.orbits(0).T) * self.motion.units
        return np.array(np.linalg.norm(errors.reshape(-1, 2, 3), axis=2))

    @property
    def arrival_error(self) -> float:
        size = float(self.start_errors.max())
        return self.scenario.arrival.error_km or default_distance(WIDEST_KM, size)

    @property
    def extent(self) -> float:
        """Roughly how far from the origin it starts or ends, in km."""
        return float(max(np.abs(self.start[:, :3]).max(), 2 * np.abs(self.target_constants).max()))

    @cached_property
    def start(self) -> Array:
        """A row for each spacecraft, as are `target` and `orbits`."""
        craft = self.scenario.spacecraft
        velocities = np.array(craft.velocities_m_s or np.zeros((self.count, 3))) / 1e3
        return np.hstack([craft.positions_km, velocities])

    @cached_property
    def target(self) -> Array:
        values = {"scale": np.array(self.scenario.spacecraft.scales), "shift": np.zeros(self.count)}
        return np.column_stack([values[name] for name in self.shifts]).astype(float)

    @cached_property
    def grids(self) -> list[Grid]:
        options = self.scenario.governor
        grids = {
            "scale": Grid(**options.scales.model_dump()),
            "shift": Grid(
                0, 1, self.motion.steps_per_orbit, weight=options.shift_weight, cyclic=True
            ),
        }
        return [grids[name] for name in self.shifts]

    def constants(self, craft: int, references: Array) -> Array:
        """Those of the closed orbit that one spacecraft follows under each row of references."""
        given = dict(zip(self.shifts, np.atleast_2d(references).T, strict=True))
        scales = given.get("scale", np.array([self.scenario.spacecraft.scales[craft]]))
        steps, which = np.unique(given.get("shift", 0.0), return_inverse=True)
        angles = steps * self.motion.n * self.motion.step
        turned = np.array([shifted(self.orbits[craft], angle) for angle in angles])
        return np.array(scales[:, None] * turned[np.ravel(which)])

    @cached_property
    def target_constants(self) -> Array:
        return np.array(self.orbits * np.array(self.scenario.spacecraft.scales)[:, None])

    @cached_property
    def _metric(self) -> Array:
        positions = self.motion.orbits(self.motion.phases)[:, :3]
        return np.array((positions.swapaxes(1, 2) @ positions).reshape(-1, 25).T)

    def squared_distances(self, differences: Array) -> Array:
        """Between orbits whose constants differ by each row, at each of the motion's phases."""
        products = differences[:, :, None] * differences[:, None, :]
        return np.array(products.reshape(-1, 25) @ self._metric)

    def settled(self, differences: Array) -> tuple[Array, Array]:
        """The least of those distances, and a bound below which they never fall at any step.

        Where the steps drift through all phases, a squared distance is a trigonometric polynomial
        of degree 2, so Bernstein's inequality limits its dip between two of the phases.
        """
        found = []
        for part in np.array_split(differences, 1 + len(differences) // 2000):
            squares = self.squared_distances(part)
            near = (squares.argmin(axis=1) + np.c_[[-1, 0, 1]]) % squares.shape[1]
            before, low, after = squares[np.arange(len(part)), near]
            high = squares.max(axis=1)
            bound = low - 1e-14 * high
            if not self.motion.repeats:
                bound -= 1.01 * (np.pi / PHASES) ** 2 * (high - low)
                bend = np.maximum(before + after - 2 * low, 1e-300)
                low = low - (after - before) ** 2 / (8 * bend)  # the parabola's vertex
            found.append([low, bound])
        least, bound = np.sqrt(np.maximum(np.hstack(found), 0))
        return least, bound

    @cached_property
    def target_differences(self) -> Array:
        """A row for each pair, in the order of `numpy.triu_indices`."""
        first, second = np.triu_indices(self.count, 1)
        return np.array(self.target_constants[first] - self.target_constants[second])

    @cached_property
    def target_separations(self) -> tuple[Array, Array]:
        return self.settled(self.target_differences)

    @cached_property
    def target_gaps(self) -> Array:
        """What each settled pair keeps between the steps, as the governor bounds it."""
        assert self.chords is not None
        return self.chords.settled(self.target_differences)

    @property
    def separated(self) -> bool:
        """Whether there is a limit on separation."""
        return self.count > 1 and self.scenario.limits.min_separation_km > 0
