"""A sound tube's loop, linearised at rest: its time constant, and a metric in which it contracts."""

import itertools
import math
import warnings
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ...engine.sound_tube.model import TubeModel
from ...loop.algebra import jacobian
from ...loop.signals import Array
from ...loop.structure import per_structure

_BESIDE = 1e-7  # of each size: at a kink, a Jacobian tells nothing
_OWN_WEIGHT = 0.01  # of each state, beside what the limits give it


@dataclass(frozen=True)
class Linearised:
    step: Array  # of y over one hold
    midway: Array  # from y and what is held, to y half a hold later
    held: Array  # from y, to what is held
    normals: Array  # the weight on y that the margins give
    fastest: float  # the rate of the flow's fastest mode, in 1/s

    @property
    def pole(self) -> float:
        """The size of the slowest."""
        finite = np.isfinite(self.step).all()
        return float(np.abs(np.linalg.eigvals(self.step)).max()) if finite else math.inf

    def metric(self, sizes: Array, emphasis: Array, decay: float) -> dict[str, Array]:
        """The tube's settings. Its ball shrinks at `decay` times the slowest mode's rate, or more."""
        from scipy.linalg import LinAlgWarning, solve_discrete_lyapunov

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
    model: TubeModel, y: Array, values: Array, fixed: Array, hold: float, sizes: Array, room: Array
) -> Linearised:
    """`room` is the size of each limit. Its normals are averaged over points on every side of y."""
    from scipy.linalg import expm

    n, function, normals = y.size, _jacobians(model), np.zeros((y.size, y.size))
    for way, sign in itertools.product(np.eye(n), (1, -1)):
        beside = y + sign * _BESIDE * sizes * (way + 1e-3 * np.sqrt(np.arange(2, 2 + n)))
        sample, flow, margins = (np.nan_to_num(m.full()) for m in function(beside, values, fixed))
        scaled = margins[: model.limits] / room[:, None]
        normals += scaled.T @ scaled / (2 * n)
    with np.errstate(all="ignore"):
        midway = expm(hold / 2 * np.vstack([flow, np.zeros((model.held, n + model.held))]))
        step = (midway @ midway @ sample)[:n]
    fastest = np.abs(np.linalg.eigvals(flow[:, :n])).max()
    return Linearised(step, midway[:n], sample[n:], normals, float(fastest))


@per_structure
def _jacobians(model: TubeModel) -> ca.Function:
    """Of the sample in y; of the rate in y and what is held; and of the margins in y."""
    y, held = ca.SX.sym("y", len(model.rows)), ca.SX.sym("held", model.held)
    values, fixed = (
        ca.SX.sym("values", model.values),
        ca.SX.sym("fixed", model.retarget.numel_in(0)),
    )
    given = y[list(model.sensed), 0], values, fixed
    after, sampled, at_sample = model.sample(y, *given, 0) if model.sample else (y, held, 0)
    rate, between = model.flow(y, held, *given) if model.flow else (0 * y, 0)
    flow = ca.substitute(jacobian(rate, ca.vertcat(y, held)), held, sampled)
    margins = jacobian(at_sample + ca.substitute(ca.SX(between), held, sampled), y)
    outputs = [jacobian(ca.vertcat(after, sampled), y), flow, margins]
    return ca.Function("jacobians", [y, values, fixed], list(map(ca.densify, outputs)))
