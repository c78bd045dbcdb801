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
from ...engine.sound_tube.model import NoCertificateError, TubeModel
from ...engine.sound_tube.program import settings_for
from ...loop.closed_loop import once
from ...loop.signals import Array
from ...loop.structure import fingerprint
from ...loop.uncertainty import Bounds, Unknown
from ..recipe import Recipe
from .tube_probes import Probes

_ROUNDS, _MOST_CELLS = 16, 64
_PRICE = 0.02  # of the limits' sizes, that a doubling of the work must win
_AT_THE_END = 6  # the weight of the margin that stops the reference for good
_LEAST_GAIN, _PASSES = 1e-3, 4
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
            return _Tuning(Probes(recipe, model, machine, start)).settings()
        except np.linalg.LinAlgError:
            return "the linearised loop is too badly scaled to have a metric"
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
    def __init__(self, probes: Probes) -> None:
        self._probes = probes

    def settings(self) -> dict[str, ArrayLike]:
        choice = first = self._first_that_closes()
        for _ in range(_PASSES):
            self._probes.machine.set(**self._settings(choice, self._probes.bounds))
            before, score = choice, cache(partial(self._score, *self._probes.reach()))
            for change in self._changes():
                while (tried := change(choice)) and self._is_allowed(tried, first):
                    if not score(tried) > score(choice) + _LEAST_GAIN:
                        break
                    choice = tried
            if choice == before:
                break
        return self._settings(choice, self._probes.bounds)

    def _is_allowed(self, choice: _Choice, first: _Choice) -> bool:
        return self._affordable(choice, _TO_CLOSE if choice.work <= first.work else _TO_GAIN_ROOM)

    def _settings(self, choice: _Choice, bounds: Bounds) -> dict[str, ArrayLike]:
        place = self._probes.places[choice.place]
        return place.metric(self._probes.sizes, np.array(choice.emphasis), choice.decay) | {
            "tube_hold": self._probes.hold,
            "tube_substeps": choice.substeps,
            "tube_round": self._probes.round,
            "tube_rounds": _ROUNDS,
            "tube_cells": choice.cells,
            **settings_for(self._probes.model, bounds, self._probes.unseen.first_input),
            **self._probes.errors_of_estimate,
            "tube_epsilon": self._probes.epsilon,
        }

    def _affordable(self, choice: _Choice, effort: _Effort) -> bool:
        most_work = max(effort.steps / self._probes.round, 4 * self._probes.fewest_substeps)
        most_substeps = (
            max(effort.substeps, 4 * self._probes.fewest_substeps) if self._probes.model.flow else 1
        )
        return (
            self._probes.fewest_substeps <= choice.substeps <= most_substeps
            and 0 < math.prod(choice.cells) <= (1 if self._probes.model.observe else _MOST_CELLS)
            and choice.work <= most_work
        )

    def _ever_finer(self) -> Iterator[_Choice]:
        constants = self._probes.bounds.of_kind("constant")
        widths = [c.half_width / max(abs(c.low), abs(c.high), 1e-300) for c in constants]
        choice = _Choice(
            self._probes.fewest_substeps, (1,) * len(widths), (1.0,) * self._probes.sizes.size
        )
        for turn in itertools.count():
            yield choice
            finer = [_with_substeps(choice, 2)]
            if any(widths):
                widest = int(np.argmax(np.divide(widths, choice.cells)))
                finer.insert(turn % 2 == 0, _with_cells(choice, widest, 2))
            if not (affordable := [each for each in finer if self._affordable(each, _TO_CLOSE)]):
                return
            choice = affordable[0]

    def _at_start(self, choice: _Choice, bounds: Bounds) -> Array:
        self._probes.machine.set(**self._settings(choice, bounds))
        return self._probes.least(0, 0, strict=False)

    def _first_that_closes(self) -> _Choice:
        """One that leaves the margins too, if there is one."""
        ladder, closing = list(self._ever_finer()), None
        metrics = (change(ladder[-1]) for change in self._changes_of_metric(100))
        for choice in (*ladder, *filter(None, metrics)):
            if np.all((least := self._at_start(choice, self._probes.bounds)) >= self._probes.floor):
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

        unknowns = self._probes.bounds.unknowns
        if not (unknowns and closes_without(*unknowns)):
            return "no tube about the rest shrinks, as when the loop jumps or chatters there"
        alone = [u.label for u in unknowns if closes_without(u)]
        names = " or ".join(alone) or " and ".join(u.label for u in unknowns)
        return f"no tube stays bounded with the bounds of {names} as wide as they are"

    def _score(self, step: float, furthest: float, choice: _Choice) -> float:
        """What is left of the margins, less the price of the work."""
        self._probes.machine.set(**self._settings(choice, self._probes.bounds))
        least = [
            self._probes.least(a, b, False) for a, b in ((0, 0), (0, step), (furthest, furthest))
        ]
        if not np.all(np.greater(least, -np.inf)):
            return -np.inf
        near, stepping, far = (np.minimum(least, 1e300) - self._probes.floor) / self._probes.room
        left = near.sum() / 2 + stepping.sum() + _AT_THE_END * (furthest < 1) * far.min()
        return float(left - _PRICE * math.log2(choice.work))

    def _changes(self) -> Iterator[Callable[[_Choice], _Choice | None]]:
        for factor in (2, 0.5):
            yield partial(_with_substeps, factor=factor)
            for k in range(self._probes.model.constants):
                yield partial(_with_cells, constant=k, factor=factor)
        yield from self._changes_of_metric(10)

    def _changes_of_metric(self, step: float) -> Iterator[Callable[[_Choice], _Choice | None]]:
        for decay in (0.0, 0.25, 0.5, 0.75, 0.9):
            yield partial(replace, decay=decay)
        for place in range(len(self._probes.places)):
            yield partial(replace, place=place)
        for k, factor in itertools.product(range(self._probes.sizes.size), (step, 1 / step)):
            yield partial(_with_emphasis, state=k, factor=factor)


def _with_substeps(choice: _Choice, factor: float) -> _Choice:
    return replace(choice, substeps=int(choice.substeps * factor))


def _with_cells(choice: _Choice, constant: int, factor: float) -> _Choice:
    cells = [
        int(count * factor) if k == constant else count for k, count in enumerate(choice.cells)
    ]
    return replace(choice, cells=tuple(cells))


def _with_emphasis(choice: _Choice, state: int, factor: float) -> _Choice | None:
    emphasis = [each * factor if k == state else each for k, each in enumerate(choice.emphasis)]
    return replace(choice, emphasis=tuple(emphasis)) if 1e-4 < emphasis[state] < 1e5 else None
