"""Plants for a pilot to fly into their limits: a cart, a cart-pole and a quadrotor of 12 states."""

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import solve_continuous_are

from .quick_plants import CART, Move

_GRAVITY = 9.81


def _lqr(rate: Any, on_state: list[float], inputs: int) -> ca.DM:
    x, u = ca.SX.sym("x", len(on_state)), ca.SX.sym("u", inputs)
    slopes = [ca.jacobian(rate(x, u, ()), each) for each in (x, u)]
    A, B = (M.full() for M in ca.Function("slopes", [x, u], slopes)(0, 0))
    return ca.DM(B.T @ solve_continuous_are(A, B, np.diag(on_state), np.eye(inputs)))


WALLED_CART = replace(CART, limits=lambda x, p: [x[1] / 0.8, x[0]], target=(0,))


def _balancing(x: Any, u: Any, p: Any) -> Any:
    """A cart of 1 kg with 0.2 kg on a pole of 0.6 m. The input is in tens of newtons."""
    sin, cos = ca.sin(x[2]), ca.cos(x[2])
    cart = (10 * u + 0.2 * sin * (0.6 * x[3] ** 2 - _GRAVITY * cos)) / (1 + 0.2 * sin**2)
    return ca.vertcat(x[1], cart, x[3], (_GRAVITY * sin - cart * cos) / 0.6)


_POLE_GAIN = _lqr(_balancing, [1, 0.2, 4, 0.1], 1)
CART_POLE = Move(
    "cart-pole",
    rate=_balancing,
    law=lambda x, r, p: -_POLE_GAIN @ (x - ca.vertcat(r, 0, 0, 0)),
    rest=lambda r, p: ca.vertcat(r, 0, 0, 0),
    limits=lambda x, p: [x[0] / 1.5, x[2] / 0.3],
    errors=lambda x, target, p: [(x[0] - target) / 0.01],
    most_input=1,
    hold=0.05,
    horizon=3,
    target=(0,),
    duration=10,
)

# From each rotor's thrust beyond that of a hover, to the lift and the angular accelerations.
_MIXER = ca.DM([[1, 1, 1, 1], [0, 12, 0, -12], [-12, 0, 12, 0], [2, -2, 2, -2]])


def _flying(x: Any, u: Any, p: Any) -> Any:
    """The position, the roll, pitch and yaw, the velocity, and the body rates."""
    (roll, pitch, yaw), spin, push = ca.vertsplit(x[3:6]), x[9:], _MIXER @ u
    sin, cos = ca.sin, ca.cos
    up = ca.vertcat(
        cos(yaw) * sin(pitch) * cos(roll) + sin(yaw) * sin(roll),
        sin(yaw) * sin(pitch) * cos(roll) - cos(yaw) * sin(roll),
        cos(pitch) * cos(roll),
    )
    turning = (spin[1] * sin(roll) + spin[2] * cos(roll)) / cos(pitch)
    angles = spin[0] + turning * sin(pitch), spin[1] * cos(roll) - spin[2] * sin(roll), turning
    gyroscopic = 0.8 * spin[2] * ca.vertcat(-spin[1], spin[0], 0)
    acceleration = (_GRAVITY + push[0]) * up - ca.DM([0, 0, _GRAVITY]) - 0.1 * x[6:9]
    return ca.vertcat(x[6:9], *angles, acceleration, push[1:] + gyroscopic)


def _hovering(r: Any, p: Any) -> Any:
    return ca.vertcat(r[:3], 0, 0, r[3], ca.DM(6, 1))


_ROTOR_GAIN = _lqr(_flying, [4, 4, 8, 4, 4, 4, 1, 1, 1, 0.1, 0.1, 0.3], 4)
QUADROTOR = Move(
    "quadrotor",
    rate=_flying,
    law=lambda x, r, p: -_ROTOR_GAIN @ (x - _hovering(r, p)),
    rest=_hovering,
    limits=lambda x, p: [x[0] / 2, x[1] / 2, x[2], x[3:5] / 0.5, x[5] / 0.6, x[6:9] / 2],
    errors=lambda x, target, p: [(x[:3] - target[:3]) / 0.02],
    most_input=2,
    hold=0.05,
    horizon=2.5,
    target=(0, 0, 0, 0),
    duration=10,
)

THREE = (WALLED_CART, CART_POLE, QUADROTOR)
