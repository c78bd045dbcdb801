"""The cases by which a sound tube is tuned: rests and steps on the way to the target."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...engine.machine import Machine
from ...engine.prediction_model import Ending
from ...engine.sound_tube.model import NoCertificateError, TubeModel
from ...engine.sound_tube.program import SETTLING
from ...loop.numeric import evaluated
from ...loop.signals import Array
from ..base import Situation
from ..preparation import restarted
from ..recipe import Recipe, known_equilibrium
from .robust import tube_bounds
from .tube_metric import FASTEST, Linearised, linearised

_ROUND = 1.5  # time constants
_TURN = 0.4  # the most that the fastest mode turns or decays in a substep
_MOST_STEPS = 200_000  # in one round
_BISECTIONS = 7


class Probes:
    """A fraction is one of the way from the first reference to the last that is admissible."""

    def __init__(
        self, recipe: Recipe, model: TubeModel, machine: Machine, start: Situation
    ) -> None:
        specification, loop = recipe.specification, recipe.specification.loop
        self.model, self.machine, self._loop, self._start = model, machine, loop, start
        self.bounds = tube_bounds(specification.bounds)
        self._equilibrium = recipe.equilibrium or known_equilibrium(specification)
        self.hold, self.unseen = _hold_of(recipe), specification.unseen
        estimated = list(model.rows[: model.states * bool(model.observe)])
        self.errors_of_estimate = {
            "beginning_first": self.unseen.first_estimate[estimated],
            "beginning_later": self.unseen.later_estimate[estimated],
            "beginning_told": self.unseen.told_input[: model.assumed],
        }
        self.sizes = loop._sizes[list(model.rows)]
        self.epsilon = float(np.finfo(np.float32 if specification.single else float).eps)
        self._p = loop.p if start.p is None else start.p
        given = recipe.start if isinstance(recipe.start, np.ndarray) else start.target
        self._near = self._equilibrium.resting_near(start) if self._equilibrium else given
        self._way = self._admissible_way()
        margins = [self._margins(fraction) for fraction in (0, 1)]
        room = np.nan_to_num(np.abs(margins).max(axis=0), nan=np.inf)
        self.floor = self._equilibrium.floor if self._equilibrium else 0 * room
        self.room = np.where(room > 0, np.maximum(room, self.floor), np.inf)
        self.places, self.round = self._linearised()
        turns = self.hold * max(place.fastest for place in self.places) / _TURN
        self.fewest_substeps = max(math.ceil(turns - 1e-6), 1)
        if turns > FASTEST / _TURN or self.fewest_substeps * self.round > _MOST_STEPS:
            raise NoCertificateError("the loop's fastest mode is too fast beside its slowest")

    def least(self, begin: float, end: float, strict: bool) -> Array:
        """The least margins from one rest under the reference of another, or -inf if it fails."""
        machine, now = self.machine, self._at_rest(begin)
        machine.set(origin_x=now.x, origin_z=now.z, origin_r=now.r, origin_delay=0, p=self._p)
        machine.set(origin_candidate=self._near + end * self._way, tube_settling=SETTLING)
        machine.run("probe_tube", floor=self.floor if strict else -np.inf, stop_on_violation=1)
        closed = machine.scalar("ending") == Ending.COMPLETED
        return machine["lowest"] if closed else np.full(self.floor.size, -np.inf)

    def reach(self) -> tuple[float, float]:
        """As fractions: the longest step from the first rest, and the furthest rest."""

        def largest(passes: Callable[[float], bool]) -> float:
            low, high = 0.0, 1.0
            for k in range(_BISECTIONS + 1):
                middle = 1.0 if k == 0 else (low + high) / 2 if low else high / 4
                low, high = (middle, high) if passes(middle) else (low, middle)
                if low == 1:
                    break
            return low

        step = largest(lambda way: self.least(0, way, True)[0] > -np.inf)
        furthest = largest(lambda way: self.least(way, way, True)[0] > -np.inf)
        return step, furthest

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
        at = self._equilibrium.found.point(r, start)
        return replace(start, x=at.x, z=at.z, r=r)

    def _margins(self, fraction: float) -> Array:
        now, loop = self._at_rest(fraction), self._loop
        at = loop.point(x=now.x, z=now.z, r=now.r, target=now.r, p=now.p)
        return evaluated(loop.enforced, at._replace(u=evaluated(loop.equations.command, at)))

    def _linearised(self) -> tuple[list[Linearised], int]:
        """The middle plant wherever it is stable on the way, and the holds in a round."""
        middles = [unknown.middle for unknown in self.bounds.of_kind("varying")]
        middles += [0.0] * (self.model.values - self.model.constants - len(middles))
        late = [1 - self.model.arrival] * bool(self.model.arrival)  # on average
        ends = [(c.low, c.high) for c in self.bounds.of_kind("constant")]
        plants = [[np.mean(end) for end in ends], *(itertools.product(*ends) if ends else ())]
        places, poles = list[Linearised](), list[float]()
        for fraction in (0.5, 0, 1):
            now = self._at_rest(fraction)
            y = np.concatenate([now.x, now.z])[list(self.model.rows)]
            fixed, more = (
                np.concatenate([now.z, now.r, self._p, late]),
                (self.hold, self.sizes, self.room),
            )
            fixed = np.pad(fixed, (0, self.model.retarget.numel_in(0) - fixed.size))
            found = [
                linearised(self.model, y, (np.array([*c, *middles]), fixed), *more) for c in plants
            ]
            if all(each.settles for each in found):
                places, poles = [*places, found[0]], [*poles, *(each.pole for each in found)]
            elif fraction == 0:
                names = ", ".join(c.label for c in self.bounds.of_kind("constant"))
                whose = f" for some values of {names}" * found[0].settles
                raise NoCertificateError(f"the linearised loop does not settle{whose}")
        # The metric suits one phase of a cycle, and a round may begin at any.
        span = _ROUND * (3 if self.model.cycle > 1 else 1)
        cycles = math.ceil(span / -math.log(max(*poles, 0.1)))
        return places, cycles * self.model.cycle


def _hold_of(recipe: Recipe) -> float:
    """Under continuous feedback, it is the time between updates: the law's, or the governor's."""
    loop, period = recipe.specification.loop, recipe.period
    if loop.sample_period or not (own := loop.law.update_period):
        return loop.sample_period or period
    if abs(period / own - max(round(period / own), 1)) > 1e-9 * period / own:
        raise NoCertificateError("the governor's period is no multiple of the law's update_period")
    return float(own)
