"""The law, one subsystem for each axis. Equation numbers are the paper's.

Everything is in units where p0 = mu = 1, so the slot moves at one radian in unit time. `k` holds
the gains by name.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca

from govern import Expression

from ..orbits.mechanics import equinoctial
from .functions import atan_slope, atanc, clip, forwarding, phase_potential


@dataclass(frozen=True)
class Radial:
    """Section 4: backstepping on (x2, x3), and forwarding to the phase x1."""

    u1: Expression  # removes the phase error
    u2: Expression  # follows the virtual control
    u3: Expression  # damps
    V23: Expression
    gamma_slope: Expression  # c1 + c2 V23
    psi: Expression


def radial(x2: Expression, x3: Expression, dV1: Expression, k: Any) -> Radial:
    """(44) to (46), given the slope of V1. x2 is 1/r - 1, and x3 is dr/dt."""
    v = k.lam * x2 / k.eps
    phi, dphi = k.eps * ca.atan(v), k.lam / (1 + v**2)  # (41)
    a, b = ca.sqrt(k.alpha) * x3, ca.sqrt(k.alpha) * phi
    R = (1 + a**2) / (1 + (a + b / 2) ** 2 + 0.75 * b**2)  # (x3 - phi)/psi
    psi, D = (x3 - phi) / R, atan_slope(a, b)
    V23 = x2**2 / 2 + (x3 - phi) * ((x3 + phi) / 2 - phi * (1 + b**2) * D)  # (38)
    slope = k.c1 + k.c2 * V23
    u1 = dV1 * (2 + x2) * R / (k.lam * atanc(v) * slope)
    u2 = -dphi * (1 + x2) ** 2 * (1 + 3 * b**2) * x3 * D * R
    return Radial(u1, u2, -clip(k.kap_l * psi, k.kap_b), V23, slope, psi)


def coupling(root_p: Expression, n: Expression, dV1: Expression, inner: Radial) -> Expression:
    """Section 5: rho times the first term of (56), which cancels what p does to V123."""
    return -root_p * n**3 * (dV1 + inner.gamma_slope * inner.psi * (root_p + 1) * n) / 2


def normal_slope(x: Expression, dV1: Expression, k: Any) -> Expression:
    """Section 6: the rate of W under a unit normal acceleration, as in (64)."""
    h, k_, L = ca.vertsplit(equinoctial.gauss_matrix(x, 1)[3:, 2])
    return dV1 * L + k.wh * (x[3] * h + x[4] * k_)


@dataclass(frozen=True)
class Feedback:
    """The three subsystems at one state."""

    k: Any
    x: Expression
    z: Expression  # the forwarded phase, x1 - M(x2)
    inner: Radial
    rho_C: Expression
    H: Expression

    @classmethod
    def at(cls, x: Expression, slot: Expression, k: Any) -> "Feedback":
        """From the equinoctial elements and the slot's longitude."""
        p, f, g, _, _, L = ca.vertsplit(x)
        n, root_p = 1 / equinoctial.radius(x), ca.sqrt(p)
        x2, x3 = n - 1, (f * ca.sin(L) - g * ca.cos(L)) / root_p
        z = L - slot - forwarding(x2, k.lam, k.eps)
        dV1 = clip(k.lam_bar * ca.sin(z), k.eps_bar)
        inner = radial(x2, x3, dV1, k)
        return cls(k, x, z, inner, coupling(root_p, n, dV1, inner), normal_slope(x, dV1, k))

    def acceleration(self, rho: Expression) -> Expression:
        """(43), (56) and (64), before the limits clip them."""
        return ca.vertcat(
            self.inner.u1 + self.inner.u2 + self.inner.u3,
            self.rho_C / rho - self.k.kp * (ca.sqrt(self.x[0]) - 1),
            -self.k.kh * self.H,
        )

    def lyapunov(self, rho: Expression) -> Expression:
        """W of (63), with a weight on the plane."""
        k, V23, excess = self.k, self.inner.V23, ca.sqrt(self.x[0]) - 1
        V123 = phase_potential(self.z, k.lam_bar, k.eps_bar) + k.c1 * V23 + k.c2 * V23**2 / 2
        return V123 + 2 * rho * (excess - ca.log1p(excess)) + k.wh * ca.sumsqr(self.x[3:5]) / 2
