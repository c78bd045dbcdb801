"""Fly a planar quadrotor across a room, under its ceiling, on noisy sensors and late motors.

Only the position and the tilt are measured, and each command acts 40 ms late. An observer estimates
the rest, and an LQR acts on the state that it expects by then. All the numbers are made up, and
describe no real aircraft.
"""

from typing import Any

import casadi as ca
import numpy as np
from pydantic import Field
from scipy.linalg import solve_discrete_are

import govern

MASS, INERTIA, ARM, DRAG, GRAVITY = 1.2, 0.015, 0.2, 0.1, 9.81  # in SI units
HOVER = [MASS * GRAVITY / 2] * 2  # N
HOLD, DEAD_TIME = 0.02, 0.04  # s


class Scenario(govern.Scenario):
    target_m: tuple[float, float] = (6.0, 3.0)
    """Across, and up. The ceiling is at 3.1."""
    position_noise_m: float = Field(0.005, ge=0)
    tilt_noise_rad: float = Field(0.003, ge=0)
    governed: bool = True


def rate(x: Any, thrust: Any) -> Any:
    lift = (thrust[0] + thrust[1]) / MASS * ca.vertcat(-ca.sin(x[2]), ca.cos(x[2]))
    acceleration = lift - DRAG * x[3:5] - ca.DM([0, GRAVITY])
    return ca.vertcat(x[3:], acceleration, ARM * (thrust[1] - thrust[0]) / INERTIA)


def one_hold_on(x: Any, thrust: Any) -> Any:
    return x + HOLD * rate(x + HOLD / 2 * rate(x, thrust), thrust)


def optimal_gain(A: Any, B: Any, on_state: list[float], on_input: float) -> Any:
    R = on_input * np.eye(B.shape[1])
    P = solve_discrete_are(A, B, np.diag(on_state), R)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def observer_and_lqr() -> govern.Law:
    x, thrust = ca.SX.sym("x", 6), ca.SX.sym("thrust", 2)
    slopes = [ca.jacobian(one_hold_on(x, thrust), each) for each in (x, thrust)]
    A, B = (M.full() for M in ca.Function("at_hover", [x, thrust], slopes)(0, HOVER))
    K = optimal_gain(A, B, [10, 10, 5, 3, 3, 0.3], 2)
    L = optimal_gain(A.T, np.eye(6, 3), [1, 1, 1, 30, 30, 100], 10).T

    def command(s: govern.Values) -> Any:
        expected = one_hold_on(one_hold_on(s.guess, s.sent[1, :]), s.sent[0, :])
        return ca.DM(HOVER) - K @ (expected - ca.vertcat(s.goal, 0, 0, 0, 0))

    def update(s: govern.Values) -> Any:
        surprise = ca.vertcat(s.position, s.tilt) - s.guess[:3]
        return one_hold_on(s.guess, s.sent[1, :]) + L @ surprise

    return govern.Law(
        govern.Signals(goal=("m", 2)),
        command,
        hold=HOLD,
        memory=govern.Signals(guess=("", 6)),
        initial=lambda s: [s.position, s.tilt, 0, 0, 0],
        update=update,
        estimate=lambda s: [s.position, s.tilt, s.guess[3:]],
        safe_command=HOVER,
    )


def build(scenario: Scenario) -> govern.Design:
    plant = govern.Plant(
        govern.Signals(position=("m", 2), tilt="rad", velocity=("m/s", 2), spin="rad/s"),
        govern.Signals(thrust=("N", 2)),
        lambda s: rate(s.x, s.thrust),
        input_delay=DEAD_TIME,
        sensors=["position", "tilt"],
    )
    limits = [
        govern.Constraint("thrust", lambda s: [s.thrust - 1, 9 - s.thrust], "N"),
        govern.Constraint("tilt", lambda s: 0.35 - ca.fabs(s.tilt), "rad"),
        govern.Constraint("ceiling", lambda s: 3.1 - s.position[1], "m"),
    ]
    governor = govern.ReferenceGovernor(horizon=3, period=0.1, bisections=6)
    noise = {"position": scenario.position_noise_m, "tilt": scenario.tilt_noise_rad}
    return govern.Design(
        govern.ClosedLoop(plant, observer_and_lqr(), limits),
        start=[0, 1, 0, 0, 0, 0],
        target=scenario.target_m,
        duration=10,
        arrival=lambda s: 0.05 - ca.norm_2(s.position - s.target),
        governor=governor if scenario.governed else None,
        uncertainty=govern.Uncertainty(sensing=noise),
        title="A quadrotor with an observer",
    )
