"""A sound tube's loop, linearised at rest: its poles, and a metric in which it contracts."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ...engine.sound_tube.model import TubeModel
from ...loop.signals import Array
from ...loop.small_matrices import expm, solve_discrete_lyapunov

FASTEST = 100  # how far a mode may turn or decay in one hold, in radians or time constants
_DIFFERENCES = 1e-5, 0.03, 0.3  # of each size
_OWN_WEIGHT = 0.01  # of each state, beside what the limits give it


@dataclass(frozen=True)
class Linearised:
    step: Array  # of y over one hold, or over the cycle of any counters
    midway: Array  # from y and what is held, to y half a hold later
    held: Array  # from y, to what is held
    normals: Array  # the weight on y that the margins give
    fastest: float  # the rate of the flow's fastest mode, in 1/s

    @property
    def pole(self) -> float:
        """The size of the slowest."""
        finite = np.isfinite(self.step).all()
        return float(np.abs(np.linalg.eigvals(self.step)).max()) if finite else math.inf

    @property
    def settles(self) -> bool:
        return self.pole < 1 - 1e-7

    def metric(self, sizes: Array, emphasis: Array, decay: float) -> dict[str, Array]:
        """The tube's settings. Its ball shrinks at least `decay` times as fast as the loop."""
        from scipy.linalg import LinAlgWarning

        step = self.step * sizes / sizes[:, None] / max(self.pole, 0.1) ** decay
        normals = self.normals * sizes * sizes[:, None]
        own = _OWN_WEIGHT * emphasis * (np.diag(normals) + _OWN_WEIGHT * (normals.max() or 1))
        with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
            weight = solve_discrete_lyapunov(step.T, normals + np.diag(own))
        levels, axes = np.linalg.eigh((weight + weight.T) / 2)
        levels = np.maximum(levels, 1e-10 * levels.max())
        # Its unit ball is about as large as the limits allow.
        levels *= np.trace((axes / levels) @ axes.T @ normals) or 1
        ball = np.linalg.cholesky((axes / levels) @ axes.T) * sizes[:, None]
        weight = (axes * levels) @ axes.T / sizes / sizes[:, None]
        whole = self.midway.T @ weight @ self.midway
        reach = np.concatenate([np.linalg.norm(ball, axis=1), np.abs(self.held) @ sizes])
        # What is held may have no first-order tie to y, and is then its own unit.
        reach = np.where(
            reach > 0, reach, 1 / np.sqrt(np.where(np.diag(whole) > 0, np.diag(whole), 1))
        )
        whole[: sizes.size, : sizes.size] = (whole[: sizes.size, : sizes.size] + weight) / 2
        whole += np.diag(1e-4 / reach**2)
        return {"tube_weight": whole.ravel(), "tube_ball": ball.ravel("F"), "tube_sizes": reach}


def linearised(
    model: TubeModel, y: Array, given: tuple[Array, Array], hold: float, sizes: Array, room: Array
) -> Linearised:
    """`given` are the model's `values` and `fixed`, and `room` is the size of each limit.

    It is by differences. Small ones see no feedback in a dead zone, and an endless gain at a jump.
    So it takes the smallest with which the loop settles, and is not too fast to follow.
    """
    with np.errstate(all="ignore"):
        tried = []
        for share in _DIFFERENCES:
            tried.append(found := _over_cycle(model, y, given, hold, share * sizes, room))
            if found.settles and hold * found.fastest <= FASTEST:
                return found
    return next((found for found in tried if found.settles), tried[0])


def _over_cycle(
    model: TubeModel, y: Array, given: tuple[Array, Array], hold: float, steps: Array, room: Array
) -> Linearised:
    (values, fixed), holds = given, []
    for _ in range(model.cycle):
        holds.append(_by_differences(model, y, (values, fixed), hold, steps, room))
        memory = model.count(fixed).full().ravel() if model.count else fixed[:0]
        fixed = np.append(memory, fixed[memory.size :])
    step = reduce(lambda before, after: after @ before, (each.step for each in holds))
    return replace(max(holds, key=lambda each: np.abs(each.held).sum()), step=step)


def _by_differences(
    model: TubeModel, y: Array, given: tuple[Array, Array], hold: float, steps: Array, room: Array
) -> Linearised:
    n, sensed = y.size, list(model.sensed)

    def sample(y: Array) -> list[Array]:
        """The next y with what is held, and the margins."""
        after, held, margins = (
            map(np.array, model.sample(y, y[sensed], *given, 0))
            if model.sample
            else (y, y[:0], np.inf)
        )
        whole = np.vstack([after, held])
        if model.flow:
            margins = np.minimum(margins, model.flow(y, held, y[sensed], *given)[1].full())
        return [whole, np.array(margins)[: model.limits]]

    def rate(whole: Array) -> Array:
        if not model.flow:
            return 0 * whole[:n]
        return np.array(model.flow(whole[:n], whole[n:], whole[sensed], *given)[0])

    def on_each_side(point: Array, steps: Array) -> Array:
        return np.array(point[:, None] + np.hstack([np.diag(steps), -np.diag(steps)]))

    def central(values: Array, steps: Array) -> Array:
        return np.nan_to_num(np.subtract(*np.hsplit(values, 2)) / (2 * steps))

    (middle, at_rest), (around, margins) = sample(y[:, None]), sample(on_each_side(y, steps))
    sampling, held = central(around, steps), middle[n:, 0]
    held_steps = np.abs(sampling[n:]) @ steps
    all_steps = np.append(steps, np.where(held_steps > 0, held_steps, 1e-6 * (1 + np.abs(held))))
    flow = central(rate(on_each_side(np.append(y, held), all_steps)), all_steps)
    midway = expm(hold / 2 * np.vstack([flow, np.zeros((model.held, n + model.held))]))
    # At a kink, such as that of a speed's size at rest, only a difference to one side tells.
    up, down = np.hsplit(np.nan_to_num((margins - at_rest) / room[:, None], posinf=0, neginf=0), 2)
    slopes, kinks = (up - down) / (2 * steps), (up + down) / (2 * steps)
    normals = slopes.T @ slopes + np.diag(np.sum(kinks**2, axis=0))
    fastest = float(np.abs(np.linalg.eigvals(flow[:, :n])).max())
    return Linearised((midway @ midway @ sampling)[:n], midway[:n], sampling[n:], normals, fastest)
