"""The equations of the random loops in NumPy. `random_loops` writes them again for govern."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .twin import Array

HOLD = 0.1  # s


class Structure(NamedTuple):
    """All that govern compiles. Loops of one structure differ only in their parameters."""

    states: int
    power: int  # of the plant's polynomial term
    references: int = 1  # the first states follow them, and there are as many inputs
    constants: int = 0  # unknown: the input's gain, and then the strength of the curve
    smooth: bool = False  # the feedback saturates by tanh, and the input has a limit
    integrator: bool = False
    discrete: bool = False


@dataclass(frozen=True, eq=False)
class Equations:
    """`numbers` holds matrices by name. A vector is a column."""

    structure: Structure
    numbers: dict[str, Array]

    def curve(self, x: Array) -> Array:
        """The nonlinear terms that act where the input does, and that feedforward can cancel."""
        p, y = self.numbers, x[: self.structure.references]
        power = y * y if self.structure.power == 2 else y * y * y
        wave = p["sine"] * np.sin(p["wave"] * y + p["phase"])
        return np.asarray(wave + p["bulge"] * power + p["cross"] * y * x[-1])

    def rate(self, x: Array, u: Array, constants: Array, varying: Array) -> Array:
        p, m, curve = self.numbers, self.structure.references, self.curve(x)
        if len(constants) > 0:
            u = constants[0] * u
        if len(constants) > 1:
            curve = constants[1] * curve
        rate = p["A"] @ x + p["B"] @ (u + curve)
        rate += p["lever"] * (varying[0] * (p["mix"].T @ x)) + p["inlet"] * varying[1]
        if len(x) > m:
            unrest = x[m] - p["G"][m] @ x[:m]  # 0 at every equilibrium
            rate += (p["twist"] * x[0] + p["bend"] * unrest) * unrest
        return rate

    def motion(self, x: Array, u: Array, constants: Array, varying: Array) -> Array:
        rate = self.rate(x, u, constants, varying)
        return x + HOLD * rate if self.structure.discrete else rate

    def rest(self, r: Array) -> Array:
        return self.numbers["G"] @ r

    def feedforward(self, r: Array) -> Array:
        return self.numbers["F"] @ r - self.curve(self.rest(r))

    def law(self, x: Array, z: Array, r: Array) -> Array:
        p, level = self.numbers, self.numbers["level"]
        feedback = p["K"] @ (self.rest(r) - x)
        if self.structure.integrator:
            feedback, z = feedback + p["Ki"] @ z, z + HOLD * (r - x[: len(r)])
        if self.structure.smooth:
            return np.concatenate([self.feedforward(r) + level * np.tanh(feedback / level), z])
        return np.concatenate([np.clip(self.feedforward(r) + feedback, -level, level), z])

    def margins(self, x: Array, u: Array) -> Array:
        used = x / self.numbers["most_state"]
        if self.structure.smooth:
            used = np.concatenate([used, u / self.numbers["most_input"]])
        return np.concatenate([1 - used, 1 + used])
