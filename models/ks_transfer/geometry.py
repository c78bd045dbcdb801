"""What every law here reads from the state.

The paper steers on three axes: v along the velocity, d along the orbit's normal, and e = v x d.
With k the pole, g is the part of k x r/|r| across the velocity. It is the direction that raises
h_k fastest at constant energy, and it is opposite to the paper's q.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca

from govern import Expression

from ..orbits.hill import hill_axes
from ..orbits.low_thrust import Transfer


@dataclass(frozen=True)
class Geometry:
    r: Expression
    speed: Expression
    a: Expression
    e: Expression
    h_k: Expression  # the angular momentum about the pole
    pole: Expression  # k on the radial, transverse and normal axes
    sin_path: Expression  # of the flight path angle
    cos_path: Expression

    @classmethod
    def of(cls, transfer: Transfer, s: Any) -> "Geometry":
        orbit = transfer.orbit(s)
        state = transfer.motion.to_cartesian(orbit, s.mu)
        axes, velocity = hill_axes(state), state[3:]
        speed, shape = ca.norm_2(velocity), transfer.shape(s)
        path = axes.T @ velocity / speed
        h_k = state[0] * state[4] - state[1] * state[3]
        r = transfer.motion.radius(orbit)
        return cls(r, speed, shape[0], shape[1], h_k, axes[2, :].T, path[0], path[1])

    @property
    def g(self) -> Expression:
        """On d and e. As products, its signs are exact however small it is."""
        return -ca.vertcat(self.pole[1], self.pole[2] * self.sin_path)

    def hill(self, along: Expression, across: Expression) -> Expression:
        """A vector on the radial, transverse and normal axes, from its parts on v and on (d, e)."""
        return ca.vertcat(
            along * self.sin_path + across[1] * self.cos_path,
            along * self.cos_path - across[1] * self.sin_path,
            across[0],
        )
