"""The special functions of the law, with their 0/0 points removed.

CasADi evaluates both branches of an if_else, so each branch is given an argument that is safe.
"""

from functools import cache

import casadi as ca
import numpy as np

from govern import Expression

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def clip(value: Expression, limit: Expression) -> Expression:
    return ca.fmin(ca.fmax(value, -limit), limit)


def atanc(v: Expression) -> Expression:
    """atan(v)/v."""
    size = ca.fabs(v)
    far, square = ca.fmax(size, 0.01), ca.fmin(size, 0.01) ** 2
    series = 1 - square * (1 / 3 - square * (1 / 5 - square / 7))
    return ca.if_else(size < 0.01, series, ca.atan(far) / far)


def atan_slope(a: Expression, b: Expression) -> Expression:
    """(atan a - atan b)/(a - b)."""
    near = 1 + ca.fmax(a * b, -0.5)
    apart = ca.fmax(ca.fabs(a - b), 1)  # it is above sqrt(2) wherever it is used
    quotient = ca.fabs(ca.atan(a) - ca.atan(b)) / apart
    return ca.if_else(a * b > -0.5, atanc((a - b) / near) / near, quotient)


def forwarding(x: Expression, lam: Expression, eps: Expression) -> Expression:
    """M(x) of (35) and (41): -(1/lam) times the integral of (2 + u) q(u)/(1 + u)^2 from 0 to x.

    Here q(u) = 1/atanc(u/d) with d = eps/lam. The pole at u = -1 is integrated exactly. The rest
    is by Gauss's rule in u = d sinh(tau), which spreads out the corner that q has at 0.
    """
    return _integral()(x, eps / lam) / lam


@cache
def _integral() -> ca.Function:
    """lam M. It is called and not inlined, which keeps the generated C short."""
    x, d = ca.SX.sym("x"), ca.SX.sym("d")
    q0 = 1 / atanc(1 / d)  # q and its slope at the pole
    q1 = q0 * (q0 * d**2 / (1 + d**2) - 1)
    half, rest = ca.asinh(x / d) / 2, 0
    for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
        v = ca.sinh(half * (node + 1))
        w = 1 + d * v
        regular = ((1 + w) / atanc(v) - q0 - (q0 + q1) * w) / w**2
        rest += weight * regular * ca.sqrt(1 + v**2)
    total = q0 * x / (1 + x) + (q0 + q1) * ca.log1p(x) + half * d * rest
    return ca.Function("forwarding", [x, d], [-total], {"never_inline": True})


def phase_potential(z: Expression, lam_bar: Expression, eps_bar: Expression) -> Expression:
    """V1 of (37), the integral of clip(lam_bar sin z, eps_bar)."""
    w, knee = ca.fabs(ca.atan2(ca.sin(z), ca.cos(z))), ca.asin(ca.fmin(1, eps_bar / lam_bar))

    def sine_part(angle: Expression) -> Expression:
        return 2 * lam_bar * ca.sin(ca.fmin(angle, knee) / 2) ** 2

    flat = ca.fmin(ca.fmax(w, knee), np.pi - knee) - knee
    return sine_part(w) + eps_bar * flat + (sine_part(knee) - sine_part(np.pi - w))
