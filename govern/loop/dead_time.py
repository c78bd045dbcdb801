"""Dead time at a plant's input, as the commands that are still on their way.

They are the last entries of the law's memory, latest first. The plant reads the oldest. If the dead
time is not a whole number of samples, the next takes its place part way through each hold.
"""

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..errors import ModelError
from .algebra import least_squares
from .parts import Plant
from .signals import Expression
from .structure import per_structure
from .tracing import Scope

_MOST_SAMPLES = 1000
_WHOLE = 1e-9  # of a sample
_STEPS_IF_LINEAR, _STEPS, _SHORTENINGS = 4, 24, 12
_DAMPING, _SIDE_EFFECT = 1e-4, 1e-3


@dataclass(frozen=True)
class DeadTime:
    samples: int  # rounded up
    fraction: float  # of a hold, after which the next command arrives; 0 if that is at its end
    inputs: int

    @classmethod
    def of(cls, seconds: float, hold: float | None, inputs: int, discrete: bool) -> "DeadTime":
        if not hold:
            raise ModelError(
                "An input_delay needs a law that is sampled at a constant rate. Give it a hold."
            )
        samples = math.ceil(seconds / hold * (1 - _WHOLE) - _WHOLE)
        fraction = round(seconds / hold - (samples - 1), 9) % 1
        if samples > _MOST_SAMPLES:
            raise ModelError(
                f"The input_delay lasts {samples:,} samples, and the limit is {_MOST_SAMPLES:,}. "
                "Lengthen the hold."
            )
        if discrete and fraction:
            raise ModelError(
                f"A discrete plant has nothing between its steps, so its input_delay must be a "
                f"whole number of its {hold:g} s periods. Or give the plant a rate."
            )
        return cls(samples, fraction, inputs)

    @property
    def size(self) -> int:
        return self.samples * self.inputs

    def acting(self, z: Expression) -> Expression:
        return z[z.numel() - self.inputs :]

    def with_acting(self, z: Expression, value: Expression) -> Expression:
        return ca.vertcat(z[: z.numel() - self.inputs, 0], value)

    def pushed(self, z: Expression, u: Expression) -> Expression:
        """The memory once a command has been sent."""
        own = z.numel() - self.size
        return ca.vertcat(z[:own, 0], u, z[own : z.numel() - self.inputs, 0])

    def arrived(self, z: Expression, u: Expression) -> Expression:
        """The memory in force once the next command has arrived, in the hold of the command u."""
        return self.with_acting(z, self.acting(self.pushed(z, u)))


@per_structure
def with_acting_input(scope: Scope, formula: ca.Function, delay: DeadTime | None) -> ca.Function:
    """An entry that reads the state is about the plant, and so about the input that acts on it."""
    at = scope.point
    if not (delay and ca.depends_on(value := formula(*at), at.u)):
        return formula
    acted = formula(*at._replace(u=delay.acting(at.z))).nonzeros()
    entries = zip(value.nonzeros(), acted, ca.which_depends(value, at.x, 1, True), strict=True)
    return scope.function(ca.vertcat(*(b if of_state else a for a, b, of_state in entries)))


def scale_of(plant: Plant) -> tuple[float, ...]:
    given = np.ones(plant.state.size) if plant.scale is None else plant.scale
    return tuple(plant.state.pack(given, "The plant's scale").tolist())


@per_structure
def resting_input(
    scope: Scope,
    advance: ca.Function,
    discrete: bool,
    guess: tuple[float, ...],
    scale: tuple[float, ...],
) -> ca.Function:
    """Of a Point: the input that holds its state at rest, or comes nearest. By Gauss-Newton steps.

    A state that no rate reads, such as a count of the energy used, matters only as a last resort.
    """
    at = scope.point
    drift = ca.densify(advance(*at) - at.x * discrete)
    slopes, read = ca.jacobian(drift, at.u), ca.which_depends(drift, at.x, 1, False)
    rows = sorted(set(slopes.sparsity().row()))
    if not rows:
        return scope.function(ca.DM(guess))
    drift, slopes = drift[rows], slopes[rows, :]
    known = ca.if_else(ca.fabs(slopes) < ca.inf, slopes, 0)
    weights = ca.DM([(1 if read[k] else _SIDE_EFFECT) / scale[k] for k in rows])
    scaled = ca.diag(weights) @ known
    gains = ca.sqrt(ca.sum1(scaled**2)).T
    damping = ca.diag(ca.if_else(gains > 0, _DAMPING * gains, 1))
    step = least_squares(ca.vertcat(scaled, damping), ca.vertcat(-weights * drift, 0 * at.u))[0]
    best, linear = at.u + step, not ca.depends_on(slopes, at.u)
    if not linear:
        # An input may have no slope here, as a thrust that goes with its square has none at 0.
        step, best = ca.if_else(gains > 0, step, 4.0**7), at.u
        lowest = ca.fmin(ca.sumsqr(weights * drift), ca.inf)
        for k in reversed(range(_SHORTENINGS)):
            tried = at.u + step / 4**k
            miss = ca.sumsqr(weights * ca.substitute(drift, at.u, tried))
            best, lowest = ca.if_else(miss < lowest, tried, best), ca.fmin(miss, lowest)
    better = ca.Function("better_input", list(at), [best], {"never_inline": not linear})
    u = ca.SX(ca.DM(guess))
    for _ in range(_STEPS_IF_LINEAR if linear else _STEPS):
        u = better(*at._replace(u=u))
    return scope.function(u)
