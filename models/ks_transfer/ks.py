"""The Kustaanheimo-Stiefel transformation. Equation numbers are the paper's.

A KS state is (u, u', alpha, s): four coordinates, their derivatives in the fictitious time s,
alpha = 1/a, and s itself, for which dt = r ds. Each function takes numbers or CasADi expressions,
in km and seconds.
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
    """The KS state, with s = 0, of an inertial position and velocity."""
    position, velocity = ca.vertsplit(ca.vertcat(cartesian), 3)
    x, y, z = ca.vertsplit(position)
    r = ca.norm_2(position)
    root = ca.sqrt((r + ca.fabs(x)) / 2)  # the branch that is never near 0
    y, z = y / (2 * root), z / (2 * root)
    u = ca.if_else(x >= 0, ca.vertcat(root, y, z, 0), ca.vertcat(y, root, 0, z))
    return ca.vertcat(u, _L(u).T @ velocity / 2, 2 / r - ca.sumsqr(velocity) / mu, 0)


def from_ks(state: Expression) -> Expression:
    """The inertial position and velocity of a KS state, by (5) and (9)."""
    u, du, _ = _parts(state)
    return ca.vertcat(_L(u) @ u, 2 / ca.sumsqr(u) * (_L(u) @ du))


def regularised_rates(state: Expression, f: Expression, mu: Expression) -> Expression:
    """(13): the derivatives in s of the state and then of time, under an inertial acceleration."""
    u, du, alpha = _parts(state)
    r, force = ca.sumsqr(u), _L(u).T @ f
    return ca.vertcat(du, r / 2 * force - mu * alpha / 4 * u, -4 / mu * ca.dot(du, force), 1, r)


def eccentricity_squared(state: Expression, mu: Expression) -> Expression:
    """(22)."""
    u, du, alpha = _parts(state)
    return (1 - ca.sumsqr(u) * alpha) ** 2 + 4 / mu * alpha * ca.dot(u, du) ** 2


def coast(state: Expression, ds: Expression, mu: Expression) -> tuple[Expression, Expression]:
    """(15): the KS state after coasting on an ellipse through ds, and the seconds that it takes.

    One orbit is ds = 2 pi sqrt(a/mu).
    """
    u, du, alpha = _parts(state)
    W = ca.sqrt(mu * alpha) / 2
    b, cos, sin = du / W, ca.cos(W * ds), ca.sin(W * ds)
    after = ca.vertcat(u * cos + b * sin, W * (b * cos - u * sin), alpha, state[9] + ds)
    mean, swing = (ca.sumsqr(u) + ca.sumsqr(b)) / 2, (ca.sumsqr(u) - ca.sumsqr(b)) / 2
    return after, mean * ds + (swing * cos + ca.dot(u, b) * sin) * sin / W
