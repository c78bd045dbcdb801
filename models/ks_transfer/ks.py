"""The Kustaanheimo-Stiefel transformation. Equation numbers are the paper's.

A KS state is (u, u', alpha): four coordinates, their derivatives in the fictitious time s, for
which dt = r ds, and alpha = 1/a. Each function takes numbers or CasADi expressions, in km and
seconds.
"""

import casadi as ca

from govern import Expression


def _parts(state: Expression) -> tuple[Expression, Expression, Expression]:
    state = ca.vertcat(state)
    return state[:4], state[4:8], state[8]


def _L(u: Expression) -> Expression:
    """The first three rows of (4). The fourth gives only zeros."""
    u1, u2, u3, u4 = ca.vertsplit(u)
    return ca.blockcat([[u1, -u2, -u3, u4], [u2, u1, -u4, -u3], [u3, u4, u1, u2]])


def to_ks(cartesian: Expression, mu: Expression) -> Expression:
    """The KS state of an inertial position and velocity."""
    position, velocity = ca.vertsplit(ca.vertcat(cartesian), 3)
    x, y, z = ca.vertsplit(position)
    r = ca.norm_2(position)
    root = ca.sqrt((r + ca.fabs(x)) / 2)  # the branch that is never near 0
    y, z = y / (2 * root), z / (2 * root)
    u = ca.if_else(x >= 0, ca.vertcat(root, y, z, 0), ca.vertcat(y, root, 0, z))
    return ca.vertcat(u, _L(u).T @ velocity / 2, 2 / r - ca.sumsqr(velocity) / mu)


def from_ks(state: Expression) -> Expression:
    """The inertial position and velocity of a KS state, by (5) and (9)."""
    u, du, _ = _parts(state)
    return ca.vertcat(_L(u) @ u, 2 / ca.sumsqr(u) * (_L(u) @ du))


def eccentricity_squared(state: Expression, mu: Expression) -> Expression:
    """(22)."""
    u, du, alpha = _parts(state)
    return (1 - ca.sumsqr(u) * alpha) ** 2 + 4 / mu * alpha * ca.dot(u, du) ** 2


def regularised_rates(state: Expression, f: Expression, mu: Expression) -> Expression:
    """(13): the derivatives in s of the state and then of time, under an inertial acceleration."""
    u, du, alpha = _parts(state)
    r, force = ca.sumsqr(u), _L(u).T @ f
    return ca.vertcat(du, r / 2 * force - mu * alpha / 4 * u, -4 / mu * ca.dot(du, force), r)


def _frequency(alpha: Expression, mu: Expression) -> Expression:
    return ca.sqrt(mu * alpha / 4)


def to_oscillator(state: Expression, mu: Expression) -> Expression:
    """(A, B, alpha, phase) for u = A cos(phase) + B sin(phase), which is (15), at phase 0."""
    u, du, alpha = _parts(state)
    return ca.vertcat(u, du / _frequency(alpha, mu), alpha, 0)


def from_oscillator(x: Expression, mu: Expression) -> Expression:
    A, B, alpha = _parts(x)
    cos, sin = ca.cos(x[9]), ca.sin(x[9])
    return ca.vertcat(A * cos + B * sin, _frequency(alpha, mu) * (B * cos - A * sin), alpha)


def oscillator_rates(x: Expression, f: Expression, mu: Expression) -> Expression:
    """(13) in time, by varying the constants of (15). In a coast only the phase moves."""
    state = from_oscillator(x, mu)
    u, du, alpha = _parts(state)
    _, ddu, dalpha, r = ca.vertsplit(regularised_rates(state, f, mu), [0, 4, 8, 9, 10])
    W = _frequency(alpha, mu)
    change = (ddu + mu * alpha / 4 * u - dalpha / (2 * alpha) * du) / (W * r)
    return ca.vertcat(-ca.sin(x[9]) * change, ca.cos(x[9]) * change, dalpha / r, W / r)


def coast(state: Expression, ds: Expression, mu: Expression) -> tuple[Expression, Expression]:
    """The KS state after coasting on an ellipse through ds, and the seconds that it takes.

    One orbit is ds = 2 pi sqrt(a/mu).
    """
    A, B, alpha = _parts(to_oscillator(state, mu))
    W = _frequency(alpha, mu)
    cos, sin = ca.cos(W * ds), ca.sin(W * ds)
    mean, swing = (ca.sumsqr(A) + ca.sumsqr(B)) / 2, (ca.sumsqr(A) - ca.sumsqr(B)) / 2
    seconds = mean * ds + (swing * cos + ca.dot(A, B) * sin) * sin / W
    return from_oscillator(ca.vertcat(A, B, alpha, W * ds), mu), seconds
