"""A nonlinear example: slew a rigid body under limits on its torque and its rate."""

from typing import Any, Literal

import casadi as ca
import numpy as np
from pydantic import PositiveFloat

import govern


class Scenario(govern.Scenario):
    duration_s: PositiveFloat = 300.0
    turn_deg: tuple[float, float, float] = (60.0, -30.0, 80.0)
    """The target attitude, as a rotation vector of less than a full turn."""
    max_torque_n_m: PositiveFloat = 0.1
    """On each axis."""
    max_rate_deg_s: PositiveFloat = 2.0
    governor: Literal["none", "reference", "command"] = "reference"


def attitude_error(s: govern.Values) -> Any:
    """From the goal to the body, in modified Rodrigues parameters like both of them."""
    a, b = s.attitude, s.goal
    top = (1 - ca.sumsqr(b)) * a - (1 - ca.sumsqr(a)) * b + 2 * ca.cross(a, b)
    return top / (1 + ca.sumsqr(a) * ca.sumsqr(b) + 2 * ca.dot(a, b))


def rigid_body(s: govern.Values) -> Any:
    a, w = s.attitude, s.rate
    turning = ((1 - ca.sumsqr(a)) * w + 2 * ca.cross(a, w) + 2 * ca.dot(a, w) * a) / 4
    return [turning, (s.torque - ca.cross(w, s.inertia * w)) / s.inertia]


def build(scenario: Scenario) -> govern.Design:
    loop = govern.ClosedLoop(
        govern.Plant(
            govern.Signals(attitude=("", 3), rate=("rad/s", 3)),
            govern.Signals(torque=("N m", 3)),
            rigid_body,
        ),
        govern.Law(
            govern.Signals(goal=("", 3)), lambda s: -4 * attitude_error(s) - 8 * s.rate, hold=0.5
        ),
        [
            govern.Constraint("torque", lambda s: s.max_torque - ca.fabs(s.torque), "N m"),
            govern.Constraint("rate", lambda s: s.max_rate - ca.norm_2(s.rate), "rad/s"),
        ],
        parameters={
            "inertia": govern.Parameter([20, 15, 10], "kg m^2", positive=True),
            "max_torque": govern.Parameter(scenario.max_torque_n_m, "N m", positive=True),
            "max_rate": govern.Parameter(
                np.radians(scenario.max_rate_deg_s), "rad/s", positive=True
            ),
        },
        equilibrium=lambda s: [s.goal, 0, 0, 0],
    )
    turn = np.radians(scenario.turn_deg)
    angle = np.linalg.norm(turn)
    governors = {
        "none": None,
        "reference": govern.ReferenceGovernor(
            horizon=30.0, period=1.0, start=lambda s: s.attitude, steady_margin=1e-3
        ),
        "command": govern.CommandGovernor(
            horizon=30.0, period=1.0, start=lambda s: s.attitude, steady_margin=1e-3
        ),
    }
    return govern.Design(
        loop,
        start=np.zeros(6),
        target=turn * np.tan(angle / 4) / (angle or 1),
        duration=scenario.duration_s,
        arrival=lambda s: 1e-3 - ca.norm_2(s.attitude - s.target),
        governor=governors[scenario.governor],
        title="A slew with torque and rate limits",
    )
