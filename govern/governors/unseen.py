"""How far the plant may be from what a controller believes: its estimate, and its first inputs.

Those at the start follow from the design's own start and its bounds, and sound_tube/beginning.py
adds what depends on where the loop is. A sound tube works the later errors out for itself. Where
there is no tube to go on from, they are taken from the loop's responses to each source of error,
which is right to first order.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..engine.integrators import next_sample, runge_kutta
from ..errors import InputError
from ..loop.closed_loop import ClosedLoop, once
from ..loop.numeric import evaluated
from ..loop.signals import Array, Expression
from ..loop.tracing import Point
from ..loop.uncertainty import Bounds, as_sensed, with_entries
from .base import Situation
from .dynamics import LoopDynamics
from .rest import rest_of

_CURVATURE = 1.05  # for what the effects of two errors may do together
_SETTLING, _FEWEST_STEPS, _MOST_STEPS = 8, 50, 3000  # time constants
_STEPS_IN_A_ROW = 2  # of the reference, whose effects on the estimate may add up
_EXACT = 1e-7  # of each state's size


@dataclass(frozen=True, eq=False)
class Unseen:
    first_estimate: Array  # for each state, with sensors, if those and the parameters had no error
    later_estimate: Array
    first_input: Array  # for each input, with a dead time
    told_input: Array  # the same, if the parameters had no error
    exact: bool  # whether there is no error in the estimate to speak of


def unseen_in(
    loop: ClosedLoop, bounds: Bounds | None, start: Situation | None, substeps: int
) -> Unseen:
    eq, bounds = loop.equations, bounds or Bounds(())
    if not (start and (eq.sensing or eq.dead_time)):
        states, inputs = np.zeros(loop.plant.state.size), np.zeros(loop.plant.input.size)
        return Unseen(states, states, inputs, inputs, not eq.sensing)
    p = loop.p if start.p is None else start.p
    key = ("unseen", bounds, substeps, np.concatenate([start.x, start.target, p]).tobytes())
    return once(loop, key, lambda: _Errors(loop, bounds, start, substeps).found())


class _Errors:
    def __init__(self, loop: ClosedLoop, bounds: Bounds, start: Situation, substeps: int) -> None:
        self.loop, self.eq, self.start, self.substeps = loop, loop.equations, start, substeps
        self.unknowns, self.values = bounds.unknowns, ca.SX.sym("values", len(bounds.unknowns))
        self.nominal = np.array([unknown.nominal for unknown in bounds.unknowns], dtype=float)

    def _of(self, *kinds: str) -> tuple[list[int], Expression]:
        chosen = [k for k, unknown in enumerate(self.unknowns) if unknown.kind in kinds]
        return [self.unknowns[k].place for k in chosen], self.values[chosen, 0]

    def _true(self, at: Point) -> Point:
        return at._replace(p=with_entries(at.p, *self._of("constant", "varying")))

    def _sensed(self, at: Point) -> Point:
        return as_sensed(self.eq.sensed(self._true(at))._replace(p=at.p), *self._of("sensing"))

    def _ends(self, k: int) -> list[Array]:
        """The values with one unknown at each of its bounds."""
        own = np.arange(self.nominal.size) == k
        return [np.where(own, end, self.nominal) for end in self.unknowns[k][3:5]]

    def found(self) -> Unseen:
        loop, eq, start, states = self.loop, self.eq, self.start, self.start.x.size
        at = loop.point(x=start.x, r=start.target, target=start.target, p=start.p)
        at = as_sensed(Point(*(ca.SX(ca.DM(entry)) for entry in at)), *self._of("start"))
        sensed = self._sensed(at)
        sensed = sensed._replace(z=eq.law.fresh_memory(sensed))
        missed = ca.SX.zeros(at.u.numel())
        if eq.dead_time and eq.resting_input:
            missed = eq.resting_input(*self._true(at)) - eq.dead_time.acting(sensed.z)
        errors = ca.Function(
            "errors", [self.values], [ca.vertcat(at.x - eq.estimated(sensed).x, missed)]
        )
        own = evaluated(errors, [self.nominal])

        def most(*kinds: str) -> Array:
            effects = (
                np.max([np.abs(evaluated(errors, [ends]) - own) for ends in self._ends(k)], axis=0)
                for k, unknown in enumerate(self.unknowns)
                if unknown.kind in kinds
            )
            found = np.array(np.abs(own) + _CURVATURE * sum(effects))
            found[[k for k in loop._running.unread if k < states]] = 0
            return found

        first, first_input = np.split(most("start", "sensing", "constant", "varying"), [states])
        later = np.maximum(first, self._later(first)) if eq.sensing else first
        exact = not eq.sensing or bool(np.all(later <= _EXACT * loop._sizes[:states]))
        told = most("start", "sensing")[states:]
        return Unseen(most("start")[:states], later, first_input, told, exact)

    def _later(self, first: Array) -> Array:
        loop, start, dynamics = self.loop, self.start, LoopDynamics(self.loop)
        try:
            rest = rest_of(loop, start)
            at = rest.point(rest.nearest(start.target, start), start)
        except InputError:
            at = loop.point(x=start.x, z=start.z, r=start.r, target=start.r, p=start.p)
        fastest = np.abs(np.linalg.eigvals(np.nan_to_num(dynamics.slopes(at)))).max()
        hold, decay = loop.sample_period or 0.5 / (fastest or 1), dynamics.slowest_decay(at)
        steps = math.ceil(_SETTLING / (decay * hold)) if decay > 0 else _MOST_STEPS
        steps = int(np.clip(steps + at.z.size, _FEWEST_STEPS, _MOST_STEPS))
        response, y = self._response(at, hold, steps), np.append(at.x, at.z)
        still = np.tile(self.nominal[:, None], steps)
        way = start.target - at.r
        stride = np.sign(way + (way == 0)) * loop._sizes[-way.size :]
        resting, stepping = (response(y, r, still) for r in (at.r, at.r + stride))

        def most(errors: Array) -> Array:
            return np.array(np.abs(errors).max(axis=1))

        total = most(resting) + _STEPS_IN_A_ROW * most(stepping - resting)
        for offset in np.diag(first)[first > 0]:
            total += most(response(y + np.pad(offset, (0, at.z.size)), at.r, still) - resting)
        for k, unknown in enumerate(self.unknowns):
            effects = []
            for values in self._ends(k) if unknown.kind != "start" else ():
                if unknown.kind == "constant":
                    other = response(y, at.r + stride, np.tile(values[:, None], steps))
                    effects.append(_STEPS_IN_A_ROW * most(other - stepping))
                else:  # a pulse, whose responses at all times add up
                    pulse = np.arange(steps) < len(loop._running.counters.cycle)
                    other = response(y, at.r, np.where(pulse, values[:, None], still))
                    effects.append(np.abs(other - resting).sum(axis=1) / pulse.sum())
            total += np.max(effects, axis=0) if effects else 0
        total[[k for k in loop._running.unread if k < total.size]] = 0
        return np.array(np.nan_to_num(total, nan=np.inf))

    def _response(
        self, at: Point, hold: float, steps: int
    ) -> Callable[[Array, Array, Array], Array]:
        """From the state and the memory, a reference and the unknowns at each step: the errors."""
        eq, own = self.eq, self.loop.scope.point
        y = ca.vertcat(own.x, own.z)
        now = own._replace(t=at.t, target=own.r, p=ca.SX(ca.DM(at.p)), u=ca.SX.zeros(own.u.numel()))
        sensed = eq.law.sample(self._sensed(now))
        true = self._true(now)._replace(u=sensed.u)
        if eq.sampled:
            after = ca.vertcat(next_sample(eq, true, self.substeps).x, eq.law.update(*sensed))
        else:
            memory = eq.law.memory_rate(*sensed) if eq.law.memory_rate else 0 * own.z
            rate = ca.vertcat(eq.advance(*true), memory)
            after = runge_kutta(lambda _, moved: ca.substitute(rate, y, moved), 0, y, hold).y
        outputs = [ca.densify(after), own.x - eq.estimated(sensed).x]
        run = ca.Function("step", [y, own.r, self.values], outputs).mapaccum(steps)
        return lambda *given: np.array(run(*given)[1].full())
