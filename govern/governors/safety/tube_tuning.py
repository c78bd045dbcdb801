"""Choose a sound tube's substeps, cells, round and metric. None of them can make it wrong.

It first refines the tube until one closes at rest near the start. It then makes one change at a
time, and keeps those that leave enough more of the margins to pay for their work. They are judged
at that rest, in the longest step from it, and at the furthest rest on the way to the target.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike

from ...engine.machine import Machine
from ...engine.prediction_program import Ending
from ...engine.sound_tube.model import NoCertificateError, TubeModel
from ...engine.sound_tube.program import SETTLING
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
from .tube_metric import Linearised, linearised

_ROUND, _ROUNDS = 1.5, 16  # time constants in a round, and the most rounds
_TURN = 0.4  # the most that the fastest mode turns or decays in a substep
_MOST_SUBSTEPS, _MOST_CELLS, _MOST_REFINED = 256, 64, 16
_MOST_STEPS = 4096, 200_000  # in a round of all the cells: by choice, and at all
_PRICE = 0.02  # of the limits' sizes, that a doubling of the work must win
_AT_THE_END = 6  # the weight of the margin that stops the reference for good
_LEAST_GAIN, _PASSES, _BISECTIONS = 1e-3, 4, 7
_ALARM = 1e-3  # of each state's size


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
    if start is None:
        start = restarted(
            loop,
            Situation(0, *(np.zeros(loop.equations.sizes[k]) for k in "xzrr")),
            np.zeros(loop.law.reference.size),
        )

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
        if self._fewest > _MOST_SUBSTEPS or self._fewest * self._round > _MOST_STEPS[1]:
            raise NoCertificateError("the loop's fastest mode is too fast beside its slowest")

    def settings(self) -> dict[str, ArrayLike]:
        choice = self._first_that_closes(self._bounds)
        if not choice:
            raise NoCertificateError(self._why_none_closes())
        for _ in range(_PASSES):
            before, score = choice, cache(partial(self._score, *self._probes(choice)))
            for change in self._changes():
                while (tried := change(choice)) and score(tried) > score(choice) + _LEAST_GAIN:
                    choice = tried
            if choice == before:
                break
        return self._settings(choice, self._bounds)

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
        places, poles = [], []
        for fraction in (0.5, 0, 1):
            now = self._at_rest(fraction)
            y = np.concatenate([now.x, now.z])[list(self._model.rows)]
            given = np.concatenate([now.z, now.r, self._p]), self._hold, self._sizes, self._room
            found = [linearised(self._model, y, np.array([*c, *middles]), *given) for c in plants]
            if (pole := max(each.pole for each in found)) < 1 - 1e-9:
                places, poles = [*places, found[0]], [*poles, pole]
            elif fraction == 0:
                names = ", ".join(c.label for c in bounds.of_kind("constant"))
                whose = f" for some values of {names}" * (found[0].pole < 1 - 1e-9)
                raise NoCertificateError(f"the linearised loop does not settle{whose}")
        return places, math.ceil(_ROUND / -math.log(max(*poles, 0.1)))

    def _settings(self, choice: _Choice, bounds: Bounds) -> dict[str, ArrayLike]:
        values = [*bounds.of_kind("constant"), *bounds.of_kind("varying")]
        errors = {unknown.place: unknown.high for unknown in bounds.of_kind("sensing")}
        place = self._places[choice.place]
        return place.metric(self._sizes, np.array(choice.emphasis), choice.decay) | {
            "tube_hold": self._hold,
            "tube_substeps": choice.substeps,
            "tube_round": self._round,
            "tube_rounds": _ROUNDS,
            "tube_cells": choice.cells,
            "tube_lows": [unknown.low for unknown in values],
            "tube_highs": [unknown.high for unknown in values],
            "tube_errors": [errors.get(row, 0.0) for row in self._model.rows],
            "tube_epsilon": self._epsilon,
        }

    def _least(self, begin: float, end: float, strict: bool) -> Array:
        """The least margins from one rest under the reference of another; -inf if no tube closes."""
        machine, now = self._machine, self._at_rest(begin)
        machine.set(origin_x=now.x, origin_z=now.z, origin_r=now.r, origin_delay=0, p=self._p)
        machine.set(origin_candidate=self._near + end * self._way, tube_settling=SETTLING)
        machine.run("probe_tube", floor=self._floor if strict else -np.inf, stop_on_violation=1)
        closed = machine.scalar("ending") == Ending.COMPLETED
        return machine["lowest"] if closed else np.full(self._floor.size, -np.inf)

    def _affordable(self, choice: _Choice) -> bool:
        most_work = max(_MOST_STEPS[0] / self._round, 4 * self._fewest)
        most_substeps = max(_MOST_REFINED, 4 * self._fewest) if self._model.flow else 1
        return (
            self._fewest <= choice.substeps <= most_substeps
            and 0 < math.prod(choice.cells) <= _MOST_CELLS
            and choice.work <= most_work
        )

    def _first_that_closes(self, bounds: Bounds) -> _Choice | None:
        """One that leaves the margins too, if there is one."""
        widths = [
            c.half_width / max(abs(c.low), abs(c.high), 1e-300) for c in bounds.of_kind("constant")
        ]
        choice, closing = _Choice(self._fewest, (1,) * len(widths), (1.0,) * self._sizes.size), None
        for turn in itertools.count():
            for decay in (0.5, 0.0, 0.9):
                self._machine.set(**self._settings(tried := replace(choice, decay=decay), bounds))
                if np.all((least := self._least(0, 0, strict=False)) >= self._floor):
                    return tried
                closing = tried if np.all(least > -np.inf) else closing
            finer = [replace(choice, substeps=2 * choice.substeps)]
            if any(widths):
                widest = int(np.argmax(np.divide(widths, choice.cells)))
                finer.insert(turn % 3 == 0, _with_cells(choice, widest, 2))
            if not (affordable := list(filter(self._affordable, finer))):
                break
            choice = affordable[0]
        return closing

    def _why_none_closes(self) -> str:
        def without(*unknowns: Unknown) -> Bounds:
            known = {u: u._replace(low=u.middle, high=u.middle) for u in unknowns}
            return Bounds(tuple(known.get(u, u) for u in self._bounds.unknowns))

        unknowns = self._bounds.unknowns
        if not (unknowns and self._first_that_closes(without(*unknowns))):
            return "no tube about the rest shrinks, as when the loop jumps or chatters there"
        alone = [u.label for u in unknowns if self._first_that_closes(without(u))]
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
        if not self._affordable(choice):
            return -np.inf
        self._machine.set(**self._settings(choice, self._bounds))
        least = [self._least(*ends, False) for ends in ((0, 0), (0, step), (furthest, furthest))]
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
        for decay in (0.0, 0.5, 0.75, 0.9):
            yield partial(replace, decay=decay)
        for place in range(len(self._places)):
            yield partial(replace, place=place)
        for k, factor in itertools.product(range(self._sizes.size), (10, 0.1)):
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
    """Under continuous feedback, any span will do that fits the law's updates and the governor's."""
    loop, period = recipe.specification.loop, recipe.period
    if loop.sample_period or not (own := loop.law.update_period):
        return loop.sample_period or period
    if abs(period / own - max(round(period / own), 1)) > 1e-9 * period / own:
        raise NoCertificateError("the governor's period is no multiple of the law's update_period")
    return float(own)
