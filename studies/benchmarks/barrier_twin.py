"""The barrier transfer inside a terminal set, written without Gauss's equations or govern's code.

The elements' rates come from differentiating the map to Cartesian coordinates.
"""

from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from govern import Array

MU = 398600.4418


def _turn(angle: Any, axis: int) -> Any:
    matrix, (j, k) = ca.SX(np.eye(3)), ((axis + 1) % 3, (axis + 2) % 3)
    matrix[j, j] = matrix[k, k] = ca.cos(angle)
    matrix[k, j], matrix[j, k] = ca.sin(angle), -ca.sin(angle)
    return matrix


@cache
def rates() -> ca.Function:
    """(a, e, i, raan, argp, anomaly) -> their rates in a coast, and for each inertial thrust."""
    x = ca.SX.sym("x", 6)
    a, e, i, raan, argp, anomaly = ca.vertsplit(x)
    axes, p = _turn(raan, 2) @ _turn(i, 0) @ _turn(argp, 2), a * (1 - e**2)
    cos, sin = ca.cos(anomaly), ca.sin(anomaly)
    r = axes @ ca.vertcat(cos, sin, 0) * p / (1 + e * cos)
    v = axes @ ca.vertcat(-sin, e + cos, 0) * ca.sqrt(MU / p)
    sizes = ca.diag(ca.vertcat(a, 1, 1, 1, 1, 1))
    slopes = ca.jacobian(ca.vertcat(r / a, v), x) + ca.horzcat(
        ca.vertcat(r / a**2, 0, 0, 0), ca.SX(6, 5)
    )
    forced = sizes @ ca.solve(slopes @ sizes, ca.SX(np.eye(6)[:, 3:]))
    coast = ca.vertcat(ca.SX(5, 1), ca.sqrt(MU * p) / ca.sumsqr(r))
    return ca.Function("rates", [x], [coast, forced])


@cache
def _flight() -> ca.Function:
    x, p = ca.SX.sym("x", 6), ca.SX.sym("p", 12)
    reference, weights, limit, seconds = ca.vertsplit(p, [0, 5, 10, 11, 12])
    coast, forced = rates()(x)
    wish = -forced[:5, :].T @ (weights * (x[:5] - reference))
    thrust = wish * limit / ca.fmax(limit, ca.sqrt(ca.sumsqr(wish) + 1e-40))
    system = {"x": x, "p": p, "ode": seconds * (coast + forced @ thrust)}
    options = {"reltol": 1e-10, "abstol": 1e-12, "max_num_steps": 200_000}
    return ca.integrator("flight", "cvodes", system, 0, 1, options)


def flown(x: Array, reference: Array, weights: Array, limit: float, seconds: float) -> Array:
    """Where the law takes the state, with diagonal weights and with the barriers at 0."""
    return np.array(_flight()(x0=x, p=np.r_[reference, weights, limit, seconds])["xf"]).ravel()


def gains(states: Array, weights: Array) -> tuple[Array, Array]:
    """For rows of states: B = sqrt(P) G, and the anomaly's rate in a coast."""
    coast, forced = (part.full() for part in rates()(states.T))
    by_row = forced[:5].reshape(5, len(states), 3).swapaxes(0, 1)
    return np.sqrt(weights)[:, None] * by_row, coast[5]


def edge(
    reference: Array, weights: Array, level: float, count: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """States on the edge of a terminal set, first those at the ends of its axes; and sqrt(P) e."""
    ways = np.vstack([np.eye(5), -np.eye(5), random.normal(size=(count - 10, 5))])
    z = np.sqrt(2 * level) * ways / np.linalg.norm(ways, axis=1)[:, None]
    anomalies = random.uniform(0, 2 * np.pi, count)
    return np.column_stack([reference + z / np.sqrt(weights), anomalies]), z
