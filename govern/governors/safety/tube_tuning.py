"""Choose a sound tube's substeps, cells, round and metric. None of these can make it wrong.

It first refines the tube until one closes at rest near the start. It then makes one change at a
time, and keeps those that leave enough more of the margins to pay for their work. They are judged
at that rest, in the longest step from it, and at the furthest rest on the way to the target.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...engine.machine import Machine
from ...engine.prediction_program import Ending
from ...engine.sound_tube.model import NoCertificateError, TubeModel
from ...engine.sound_tube.program import SETTLING, settings_for
from ...loop.closed_loop import once
from ...loop.numeric import evaluated
from ...loop.signals import Array
from ...loop.structure import fingerprint
from ...loop.uncertainty import Bounds, Unknown
from ..base import Situation
from ..equilibrium import Equilibrium
from ..preparation import restarted
from ..recipe import Recipe, known_equilibrium
from .robust import tube_bounds
from .tube_metric import FASTEST, Linearised, linearised

_ROUND, _ROUNDS = 1.5, 16  # time constants in a round, and the most rounds
_TURN = 0.4  # the most that the fastest mode turns or decays in a substep
_MOST_CELLS, _MOST_STEPS = 64, 200_000  # the last in one round
_PRICE = 0.02  # of the limits' sizes, that a doubling of the work must win
_AT_THE_END = 6  # the weight of the margin that stops the reference for good
_LEAST_GAIN, _PASSES, _BISECTIONS = 1e-3, 4, 7
_ALARM = 1e-3  # of each state's size


class _Effort(NamedTuple):
    """The most that a tube may take, unless the plant's fastest mode asks for more."""

    substeps: int
    steps: int  # in a round of all the cells


_TO_GAIN_ROOM, _TO_CLOSE = _Effort(8, 1024), _Effort(32, 8192)


@dataclass(frozen=True)
class _Choice:
    substeps: int
    cells: tuple[int, ...]
    emphasis: tuple[float, ...]  # on each state in the metric
    decay: float = 0.5
    place: int = 0  # of those at which the loop is linearised

    @property
    def work(self) -> int:
        return self.substeps * math.prod(self.cells)


def tuned_tube(recipe: Recipe, model: TubeModel, machine: Machine) -> dict[str, ArrayLike]:
    """The tube's settings. It raises NoCertificateError if none closes near the start."""
    specification, start = recipe.specification, recipe.specification.start
    loop = specification.loop
    assert start

    def tuned() -> dict[str, ArrayLike] | str:
        try:
            return _Tuning(recipe, model, machine, start).settings()
        except NoCertificateError as error:
            return str(error)

    floor = recipe.equilibrium.floor if recipe.equilibrium else ()
    numbers = (start.x, start.target, loop.p if start.p is None else start.p, floor, loop._sizes)
    given = recipe.start if isinstance(recipe.start, np.ndarray) else ()
    key = np.concatenate([*numbers, given, specification.backoff, [recipe.period]]).tobytes()
    alarms = bool(specification.bounds and not specification.measured)
    found = once(loop, (fingerprint(model), specification.bounds, specification.single, key), tuned)
    if isinstance(found, str):
        raise NoCertificateError(found)
    # A measured parameter may stray and come back between two updates.
    return found | {"certificate_alarm": _ALARM if alarms else np.inf}


class _Tuning:
    def __init__(
        self, recipe: Recipe, model: TubeModel, machine: Machine, start: Situation
    ) -> None:
        specification, loop = recipe.specification, recipe.specification.loop
        self._model, self._machine, self._loop, self._start = model, machine, loop, start
        self._bounds = tube_bounds(specification.bounds)
        self._equilibrium: Equilibrium | None = recipe.equilibrium or known_equilibrium(
            specification
        )
        self._hold = tube_hold(recipe)
        self._sizes = loop._sizes[list(model.rows)]
        self._epsilon = float(np.finfo(np.float32 if specification.single else float).eps)
        self._p = loop.p if start.p is None else start.p
        given = recipe.start if isinstance(recipe.start, np.ndarray) else start.target
        self._near = self._equilibrium.resting_near(start) if self._equilibrium else given
        self._way = self._admissible_way()
        margins = [self._margins(fraction) for fraction in (0, 1)]
        room = np.nan_to_num(np.abs(margins).max(axis=0), nan=np.inf)
        self._floor = self._equilibrium.floor if self._equilibrium else 0 * room
        self._room = np.where(room > 0, np.maximum(room, self._floor), np.inf)
        self._places, self._round = self._linearised(self._bounds)
        turns = self._hold * max(place.fastest for place in self._places) / _TURN
        self._fewest = max(math.ceil(turns - 1e-6), 1)
        if turns > FASTEST / _TURN or self._fewest * self._round > _MOST_STEPS:
            raise NoCertificateError("the loop's fastest mode is too fast beside its slowest")

    def settings(self) -> dict[str, ArrayLike]:
        choice = first = self._first_that_closes()
        for _ in range(_PASSES):
            before, score = choice, cache(partial(self._score, *self._probes(choice)))
            for change in self._changes():
                while (tried := change(choice)) and self._is_allowed(tried, first):
                    if not score(tried) > score(choice) + _LEAST_GAIN:
                        break
                    choice = tried
            if choice == before:
                break
        return self._settings(choice, self._bounds)

    def _is_allowed(self, choice: _Choice, first: _Choice) -> bool:
        return self._affordable(choice, _TO_CLOSE if choice.work <= first.work else _TO_GAIN_ROOM)

    def _admissible_way(self) -> Array:
        """From the first reference toward the target, as far as the nominal loop can rest."""
        way, equilibrium = self._start.target - self._near, self._equilibrium
        for k in range(1, 33) if equilibrium else ():
            if equilibrium and not equilibrium.admits(self._near + k / 32 * way, self._start):
                return np.array((k - 1) / 32 * way)
        return np.array(way)

    def _at_rest(self, fraction: float) -> Situation:
        """Where it is not known how the loop rests, the start stands for that."""
        r, start = self._near + fraction * self._way, self._start
        if not self._equilibrium:
            return restarted(self._loop, start, r)
        at = self._equilibrium._resting_point(r, start)
        return replace(start, x=at.x, z=at.z, r=r)

    def _margins(self, fraction: float) -> Array:
        now, loop = self._at_rest(fraction), self._loop
        at = loop.point(x=now.x, z=now.z, r=now.r, target=now.r, p=now.p)
        return evaluated(loop.enforced, at._replace(u=evaluated(loop.equations.command, at)))

    def _linearised(self, bounds: Bounds) -> tuple[list[Linearised], int]:
        """The middle plant wherever it is stable on the way, and the holds in a round."""
        middles = [unknown.middle for unknown in bounds.of_kind("varying")]
        ends = [(c.low, c.high) for c in bounds.of_kind("constant")]
        plants = [[np.mean(end) for end in ends], *(itertools.product(*ends) if ends else ())]
        places, poles = list[Linearised](), list[float]()
        for fraction in (0.5, 0, 1):
            now = self._at_rest(fraction)
            y = np.concatenate([now.x, now.z])[list(self._model.rows)]
            fixed, more = (
                np.concatenate([now.z, now.r, self._p]),
                (self._hold, self._sizes, self._room),
            )
            found = [
                linearised(self._model, y, (np.array([*c, *middles]), fixed), *more) for c in plants
            ]
            if all(each.settles for each in found):
                places, poles = [*places, found[0]], [*poles, *(each.pole for each in found)]
            elif fraction == 0:
                names = ", ".join(c.label for c in bounds.of_kind("constant"))
                whose = f" for some values of {names}" * found[0].settles
                raise NoCertificateError(f"the linearised loop does not settle{whose}")
        return places, math.ceil(_ROUND / -math.log(max(*poles, 0.1)))

    def _settings(self, choice: _Choice, bounds: Bounds) -> dict[str, ArrayLike]:
        place = self._places[choice.place]
        return place.metric(self._sizes, np.array(choice.emphasis), choice.decay) | {
            "tube_hold": self._hold,
            "tube_substeps": choice.substeps,
            "tube_round": self._round,
            "tube_rounds": _ROUNDS,
            "tube_cells": choice.cells,
            **settings_for(self._model, bounds),
            "tube_epsilon": self._epsilon,
        }

    def _least(self, begin: float, end: float, strict: bool) -> Array:
        """The least margins from one rest under the reference of another, or -inf if it fails."""
        machine, now = self._machine, self._at_rest(begin)
        machine.set(origin_x=now.x, origin_z=now.z, origin_r=now.r, origin_delay=0, p=self._p)
        machine.set(origin_candidate=self._near + end * self._way, tube_settling=SETTLING)
        machine.run("probe_tube", floor=self._floor if strict else -np.inf, stop_on_violation=1)
        closed = machine.scalar("ending") == Ending.COMPLETED
        return machine["lowest"] if closed else np.full(self._floor.size, -np.inf)

    def _affordable(self, choice: _Choice, effort: _Effort) -> bool:
        most_work = max(effort.steps / self._round, 4 * self._fewest)
        most_substeps = max(effort.substeps, 4 * self._fewest) if self._model.flow else 1
        return (
            self._fewest <= choice.substeps <= most_substeps
            and 0 < math.prod(choice.cells) <= _MOST_CELLS
            and choice.work <= most_work
        )

    def _ever_finer(self) -> Iterator[_Choice]:
        constants = self._bounds.of_kind("constant")
        widths = [c.half_width / max(abs(c.low), abs(c.high), 1e-300) for c in constants]
        choice = _Choice(self._fewest, (1,) * len(widths), (1.0,) * self._sizes.size)
        for turn in itertools.count():
            yield choice
            finer = [replace(choice, substeps=2 * choice.substeps)]
            if any(widths):
                widest = int(np.argmax(np.divide(widths, choice.cells)))
                finer.insert(turn % 2 == 0, _with_cells(choice, widest, 2))
            if not (affordable := [each for each in finer if self._affordable(each, _TO_CLOSE)]):
                return
            choice = affordable[0]

    def _at_start(self, choice: _Choice, bounds: Bounds) -> Array:
        self._machine.set(**self._settings(choice, bounds))
        return self._least(0, 0, strict=False)

    def _first_that_closes(self) -> _Choice:
        """One that leaves the margins too, if there is one."""
        ladder, closing = list(self._ever_finer()), None
        metrics = (change(ladder[-1]) for change in self._changes_of_metric(100))
        for choice in (*ladder, *filter(None, metrics)):
            if np.all((least := self._at_start(choice, self._bounds)) >= self._floor):
                return choice
            closing = closing or (choice if np.all(least > -np.inf) else None)
        if not closing:
            raise NoCertificateError(self._why_none_closes(ladder[len(ladder) // 2]))
        return closing

    def _why_none_closes(self, choice: _Choice) -> str:
        def closes_without(*known: Unknown) -> bool:
            exact = {u: u._replace(low=u.middle, high=u.middle) for u in known}
            bounds = Bounds(tuple(exact.get(u, u) for u in unknowns))
            return bool(np.all(self._at_start(choice, bounds) > -np.inf))

        unknowns = self._bounds.unknowns
        if not (unknowns and closes_without(*unknowns)):
            return "no tube about the rest shrinks, as when the loop jumps or chatters there"
        alone = [u.label for u in unknowns if closes_without(u)]
        names = " or ".join(alone) or " and ".join(u.label for u in unknowns)
        return f"no tube stays bounded with the bounds of {names} as wide as they are"

    def _probes(self, choice: _Choice) -> tuple[float, float]:
        """As fractions of the way: the longest step from the first rest, and the furthest rest."""
        self._machine.set(**self._settings(choice, self._bounds))

        def largest(passes: Callable[[float], bool]) -> float:
            low, high = 0.0, 1.0
            for k in range(_BISECTIONS + 1):
                middle = 1.0 if k == 0 else (low + high) / 2 if low else high / 4
                low, high = (middle, high) if passes(middle) else (low, middle)
                if low == 1:
                    break
            return low

        step = largest(lambda way: self._least(0, way, True)[0] > -np.inf)
        furthest = largest(lambda way: self._least(way, way, True)[0] > -np.inf)
        return step, furthest

    def _score(self, step: float, furthest: float, choice: _Choice) -> float:
        """What is left of the margins, less the price of the work."""
        self._machine.set(**self._settings(choice, self._bounds))
        least = [self._least(a, b, False) for a, b in ((0, 0), (0, step), (furthest, furthest))]
        if not np.all(np.greater(least, -np.inf)):
            return -np.inf
        near, stepping, far = (np.minimum(least, 1e300) - self._floor) / self._room
        left = near.sum() / 2 + stepping.sum() + _AT_THE_END * (furthest < 1) * far.min()
        return float(left - _PRICE * math.log2(choice.work))

    def _changes(self) -> Iterator[Callable[[_Choice], _Choice | None]]:
        for factor in (2, 0.5):
            yield lambda c, factor=factor: replace(c, substeps=int(c.substeps * factor))  # type: ignore[misc]
            for k in range(self._model.constants):
                yield partial(_with_cells, constant=k, factor=factor)
        yield from self._changes_of_metric(10)

    def _changes_of_metric(self, step: float) -> Iterator[Callable[[_Choice], _Choice | None]]:
        for decay in (0.0, 0.25, 0.5, 0.75, 0.9):
            yield partial(replace, decay=decay)
        for place in range(len(self._places)):
            yield partial(replace, place=place)
        for k, factor in itertools.product(range(self._sizes.size), (step, 1 / step)):
            yield partial(_with_emphasis, state=k, factor=factor)


def _with_cells(choice: _Choice, constant: int, factor: float) -> _Choice:
    cells = [
        int(count * factor) if k == constant else count for k, count in enumerate(choice.cells)
    ]
    return replace(choice, cells=tuple(cells))


def _with_emphasis(choice: _Choice, state: int, factor: float) -> _Choice | None:
    emphasis = [each * factor if k == state else each for k, each in enumerate(choice.emphasis)]
    return replace(choice, emphasis=tuple(emphasis)) if 1e-4 < emphasis[state] < 1e5 else None


def tube_hold(recipe: Recipe) -> float:
    """Under continuous feedback, it is the time between updates: the law's, or the governor's."""
    loop, period = recipe.specification.loop, recipe.period
    if loop.sample_period or not (own := loop.law.update_period):
        return loop.sample_period or period
    if abs(period / own - max(round(period / own), 1)) > 1e-9 * period / own:
        raise NoCertificateError("the governor's period is no multiple of the law's update_period")
    return float(own)
