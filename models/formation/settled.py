"""The settled formation under every reference of the grid, and under each move from one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from govern import Array

from .formation import Formation
from .motion import PHASES

_MOST_DISTANCES = 1e9  # beyond this the grid is thinned, which can refute but not prove
_MOST_STATES = 2e8  # likewise, in the responses to moves
_KEPT = 200  # of the closest couples


class Couple(NamedTuple):
    """Two spacecraft, each settled on one of its options, and the least distance between them."""

    distance: float
    bound: float
    crafts: tuple[int, int]
    options: tuple[int, int]


class Move(NamedTuple):
    """The worst that follows one step of one spacecraft's reference, from rest."""

    craft: int
    option: int
    neighbour: int
    impulse: float  # m/s
    excursion: float  # km
    M: float  # the largest E, over the change of W
    N: float  # likewise U
    costs: tuple[float, float]  # the least and the largest Omega, over the change of W


@dataclass(frozen=True, eq=False)
class Settled:
    formation: Formation

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(grid.count for grid in self.formation.grids)

    @cached_property
    def references(self) -> Array:
        """One spacecraft's options, as rows."""
        return np.array(list(product(*(grid.values for grid in self.formation.grids))))

    @cached_property
    def constants(self) -> Array:
        """By spacecraft and option."""
        formation = self.formation
        return np.array([formation.constants(i, self.references) for i in range(formation.count)])

    def named(self, craft: int, option: int, prefix: str = "") -> dict[str, float]:
        values = zip(self.formation.shifts, self.references[option].tolist(), strict=True)
        return {f"{prefix}{name}_{craft + 1}": value for name, value in values}

    def neighbours(self, option: int) -> Iterator[tuple[int, int]]:
        """Each option one step away, with the entry that differs."""
        index = np.unravel_index(option, self.shape)
        for (entry, grid), step in product(enumerate(self.formation.grids), (-1, 1)):
            moved = [int(i) + step * (j == entry) for j, i in enumerate(index)]
            if grid.cyclic or 0 <= moved[entry] < grid.count:
                yield int(np.ravel_multi_index(moved, self.shape, mode="wrap")), entry

    @cached_property
    def examined(self) -> NDArray[np.int_]:
        """The options whose couples are examined: all, if the work allows."""
        pairs = math.comb(self.formation.count, 2) * len(self.formation.motion.phases)
        most = max(2, math.isqrt(int(_MOST_DISTANCES / max(pairs, 1))))
        count = len(self.references)
        if count <= most:
            return np.arange(count)
        return np.sort(np.random.default_rng(0).choice(count, most, replace=False))

    @property
    def complete(self) -> bool:
        return not self.formation.separated or len(self.examined) == len(self.references)

    @cached_property
    def _distances(self) -> dict[tuple[int, int], Array]:
        """For each pair, the distance and its bound by the examined options of the two."""
        chosen, size = self.constants[:, self.examined], len(self.examined)
        return {
            (i, j): np.reshape(
                self.formation.settled((chosen[i][:, None] - chosen[j]).reshape(-1, 5)),
                (2, size, size),
            )
            for i, j in combinations(
                range(self.formation.count if self.formation.separated else 0), 2
            )
        }

    def closest(self, to: float = 0.0) -> list[Couple]:
        """The couples whose distance is nearest to a given one, nearest first."""
        couples = []
        for crafts, (distance, bound) in self._distances.items():
            for flat in np.argsort(np.abs(distance - to), axis=None)[:_KEPT]:
                a, b = np.unravel_index(flat, distance.shape)
                options = int(self.examined[a]), int(self.examined[b])
                couples.append(Couple(float(distance[a, b]), float(bound[a, b]), crafts, options))
        return sorted(couples, key=lambda couple: abs(couple.distance - to))[:_KEPT]

    @cached_property
    def bound(self) -> float:
        """No two settled spacecraft come nearer than this, in km, on the examined options."""
        return min((float(both[1].min()) for both in self._distances.values()), default=math.inf)

    def nearer_than(self, distance: float) -> int:
        """How many couples may come that near."""
        return sum(int(np.sum(both[1] < distance)) for both in self._distances.values())

    @cached_property
    def _unsafe(self) -> dict[tuple[int, int], Array]:
        limit = self.formation.scenario.limits.min_separation_km
        return {crafts: both[0] < limit for crafts, both in self._distances.items()}

    def unsafe_vectors(self) -> int | None:
        """How many vectors break the separation once settled, if they can be counted."""
        count, size = self.formation.count, len(self.references)
        if not self.complete or count > 20 or size**count > 10_000_000:
            return None
        unsafe = np.zeros((size,) * count, dtype=bool)
        for crafts, table in self._unsafe.items():
            unsafe |= table.reshape([size if k in crafts else 1 for k in range(count)])
        return int(unsafe.sum())

    def least_safe_scale(self) -> float | None:
        """The least scale from which on the grid has no unsafe couple, if there is one."""
        if self.formation.shifts != ("scale",) or not self.complete:
            return None
        tops = (np.argwhere(table).min(axis=1).max(initial=-1) for table in self._unsafe.values())
        index = max(tops, default=-1) + 1
        return float(self.references[index, 0]) if index < len(self.references) else None

    @cached_property
    def _response(self) -> tuple[Array, Array, Array]:
        motion, horizon = self.formation.motion, self.formation.scenario.governor.horizon_steps
        return motion.orbits(motion.phases), motion.response(horizon), motion.gains(horizon)

    def errors(self, craft: int, option: int, neighbour: int) -> Array:
        """The error after a move from rest, by the phase of the move, step and entry."""
        orbits, response, _ = self._response
        first = orbits @ (self.constants[craft, option] - self.constants[craft, neighbour])
        if len(response) == 1:
            return np.array(np.tensordot(first, response[0], (1, 2)))
        return np.array(np.einsum("mkij,mj->mki", response, first))

    @cached_property
    def moves(self) -> tuple[list[Move], bool]:
        """Moves among which is the worst, and whether the work allowed for them all.

        Errors are linear in the orbit, so the largest scale stands for the others, and a move up
        for the same move down.
        """
        formation, options = self.formation, self.formation.scenario.governor
        top = self.references[:, 0] >= (
            self.references[-1, 0] if "scale" in formation.shifts else 0
        )
        steps = [(int(a), b, j) for a in np.flatnonzero(top) for b, j in self.neighbours(int(a))]
        steps = [(a, b, j) for a, b, j in steps if b < a]
        every = list(product(range(formation.count), steps))
        size = 6 * len(formation.motion.phases) * (options.horizon_steps + 1)
        stride = 1 + int(len(every) * size / _MOST_STATES)
        # Between two phases, a trigonometric polynomial of degree 1 is at most this much larger.
        cover = 1 if formation.motion.repeats else 1 / math.cos(math.pi / PHASES)
        moves = []
        for craft, (a, b, entry) in every[::stride]:
            errors = cover * self.errors(craft, a, b)
            pushes = np.sum(np.einsum("...ij,...j->...i", self._response[2], errors) ** 2, axis=2)
            change = formation.grids[entry].weight * formation.grids[entry].step
            E = options.error_weight * np.sum(errors**2, axis=2) / change
            U = options.input_weight * pushes / change
            costs = np.sum(E + U, axis=1)
            reach = np.sum(errors[..., :3] ** 2, axis=2).max()
            worst = 1e3 * math.sqrt(pushes.max()), math.sqrt(reach), E.max(), U.max()
            moves.append(Move(craft, a, b, *worst, (costs.min(), costs.max())))
        return moves, stride == 1

    @cached_property
    def _ahead(self) -> Array:
        motion, horizon = self.formation.motion, self.formation.scenario.governor.horizon_steps
        times = np.add.outer(motion.phases, motion.step * np.arange(horizon + 1))
        return np.array(motion.orbits(times)[..., :3, :])

    def passing(self, couple: Couple) -> Iterator[tuple[float, dict[str, float]]]:
        """For each move by which one of a couple gets there: their least distance, and where."""
        for mover, other in ((0, 1), (1, 0)):
            craft, option = couple.crafts[mover], couple.options[mover]
            still = couple.crafts[other], couple.options[other]
            apart = np.tensordot(
                self._ahead, self.constants[craft, option] - self.constants[still], 1
            )
            for before, _ in self.neighbours(option):
                gaps = np.linalg.norm(apart + self.errors(craft, before, option)[..., :3], axis=2)
                phase, k = np.unravel_index(gaps.argmin(), gaps.shape)
                place = (
                    self.named(craft, before)
                    | self.named(craft, option, "new_")
                    | self.named(*still)
                )
                when = {
                    "time_in_orbit_s": float(self.formation.motion.phases[phase]),
                    "k": float(k),
                }
                yield float(gaps.min()), place | when
