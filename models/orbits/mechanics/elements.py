"""Classical elements (a, e, i, raan, argp, true anomaly), in km and rad.

Each function takes numbers or CasADi expressions.
"""

from typing import Any

import casadi as ca
import numpy as np

from govern import Array, Expression


def gauss_matrix(elements: Expression, mu: Expression) -> Expression:
    """The 6x3 matrix of the elements' rates under a radial, transverse and normal acceleration."""
    a, e, i, _, argp, theta = ca.vertsplit(ca.vertcat(elements))
    sin, cos = ca.sin(theta), ca.cos(theta)
    p = a * (1 - e**2)
    r_over_p = 1 / (1 + e * cos)
    r = p * r_over_p
    cos_psi = (e + cos) * r_over_p  # of the eccentric anomaly
    node = r * ca.sin(theta + argp) / ca.sin(i)
    apse = [-p * cos * (1 / e), (r + p) * sin * (1 / e)]
    rows = [
        [2 * a**2 * e * sin, 2 * a**2 * (1 + e * cos), 0],
        [p * sin, p * (cos_psi + cos), 0],
        [0, 0, r * ca.cos(theta + argp)],
        [0, 0, node],
        [*apse, -node * ca.cos(i)],
        [-apse[0], -apse[1], 0],
    ]
    return ca.blockcat(rows) * (1 / ca.sqrt(mu * p))


def anomaly_rate(elements: Expression, mu: Expression) -> Expression:
    """The true anomaly's rate in free flight."""
    a, e, theta = elements[0], elements[1], elements[5]
    p = a * (1 - e**2)
    return ca.sqrt(mu * p) * ((1 + e * ca.cos(theta)) / p) ** 2


def element_rates(elements: Expression, acceleration: Expression, mu: Expression) -> Expression:
    """Gauss's variational equations. They are singular at e = 0 and sin i = 0."""
    drift = ca.vertcat(0, 0, 0, 0, 0, anomaly_rate(elements, mu))
    return drift + gauss_matrix(elements, mu) @ acceleration


def to_cartesian(elements: Expression, mu: Expression) -> Expression:
    """Inertial position and velocity, as one column."""
    a, e, i, raan, argp, theta = ca.vertsplit(ca.vertcat(elements))
    p, latitude = a * (1 - e**2), argp + theta
    node = ca.vertcat(ca.cos(raan), ca.sin(raan), 0)
    across = ca.vertcat(-ca.sin(raan) * ca.cos(i), ca.cos(raan) * ca.cos(i), ca.sin(i))
    radial = ca.cos(latitude) * node + ca.sin(latitude) * across
    transverse = ca.cos(latitude) * across - ca.sin(latitude) * node
    z = 1 + e * ca.cos(theta)
    velocity = ca.sqrt(mu / p) * (e * ca.sin(theta) * radial + z * transverse)
    return ca.vertcat(p / z * radial, velocity)


def from_cartesian(state: Expression, mu: Expression) -> Expression:
    """Elements with angles in (-pi, pi].

    An equatorial orbit gets raan = 0. On a circular one, only argp + anomaly has a meaning.
    """
    position, velocity = ca.vertsplit(ca.vertcat(state), 3)
    r, h = ca.norm_2(position), ca.cross(position, velocity)
    tilt, momentum = ca.hypot(h[0], h[1]), ca.norm_2(h)
    raan = ca.if_else(tilt > 1e-14 * momentum, ca.atan2(h[0], -h[1]), 0)
    node = ca.vertcat(ca.cos(raan), ca.sin(raan), 0)
    latitude = ca.atan2(ca.dot(position, ca.cross(h, node)) / momentum, ca.dot(position, node))
    e_cos, e_sin = momentum**2 / (mu * r) - 1, momentum * ca.dot(position, velocity) / (mu * r)
    theta = ca.atan2(e_sin, e_cos)
    a = 1 / (2 / r - ca.sumsqr(velocity) / mu)
    argp = ca.remainder(latitude - theta, 2 * np.pi)
    return ca.vertcat(a, ca.hypot(e_cos, e_sin), ca.atan2(tilt, h[2]), raan, argp, theta)


def each_row(formula: Any, rows: Array, *constants: Any) -> Array:
    """A formula such as `to_cartesian` at every row of an array."""
    row = ca.SX.sym("row", rows.shape[1])
    function = ca.Function("row", [row], [formula(row, *constants)])
    return np.array(function(rows.T).full().T, dtype=float)
