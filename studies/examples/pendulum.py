"""A model of your own: lift a pendulum arm with a weak motor, and keep it under a speed limit."""

from typing import Any

import casadi as ca
import numpy as np
from pydantic import PositiveFloat

import govern
from govern.verify import Claim, box


class Scenario(govern.Scenario):
    duration_s: PositiveFloat = 20.0
    target_deg: float = 150.0
    """The angle to hold, from hanging straight down."""
    max_torque_n_m: PositiveFloat = 12.0
    max_speed_rad_s: PositiveFloat = 1.5
    hold_s: PositiveFloat = 0.02
    governed: bool = True


def torque(s: govern.Values) -> Any:
    """Cancel the weight, and close a critically damped loop."""
    spring = s.bandwidth**2 * (s.goal - s.angle) - 2 * s.bandwidth * s.speed
    return s.weight * ca.sin(s.angle) + s.inertia * spring


def energy(s: govern.Values) -> Any:
    """A Lyapunov function of the loop, around the goal in force."""
    return (s.speed**2 + s.bandwidth**2 * (s.angle - s.goal) ** 2) / 2


def claims(loop: govern.ClosedLoop, goal: float) -> list[Claim]:
    """What `govern verify` proves: near the goal, the motor can give all that the law asks."""
    x = ca.SX.sym("x", 2)
    near = box(x, [goal - 0.1, -0.3], [goal + 0.1, 0.3], names=["angle", "speed"])
    spare = loop.evaluate(lambda s: s.max_torque - ca.fabs(s.torque), x=x, r=goal)
    statement = "Within 0.1 rad and 0.3 rad/s of the goal, the command keeps the torque limit."
    return [Claim("torque_near_goal", spare, near, statement=statement, unit="N m")]


def build(scenario: Scenario) -> govern.Design:
    plant = govern.Plant(
        state=govern.Signals(angle="rad", speed="rad/s"),
        input=govern.Signals(torque="N m"),
        rate=lambda s: [s.speed, (s.torque - s.weight * ca.sin(s.angle)) / s.inertia],
    )
    loop = govern.ClosedLoop(
        plant,
        govern.Law(govern.Signals(goal="rad"), torque, hold=scenario.hold_s),
        [
            govern.Constraint("torque", lambda s: s.max_torque - ca.fabs(s.torque), "N m"),
            govern.Constraint("speed", lambda s: s.max_speed - ca.fabs(s.speed), "rad/s"),
        ],
        parameters={
            "inertia": govern.Parameter(1.0, "kg m^2", positive=True),
            "weight": govern.Parameter(9.81, "N m"),
            "bandwidth": govern.Parameter(4.0, "rad/s", positive=True),
            "max_torque": govern.Parameter(scenario.max_torque_n_m, "N m", positive=True),
            "max_speed": govern.Parameter(scenario.max_speed_rad_s, "rad/s", positive=True),
        },
        equilibrium=lambda s: [s.goal, 0],
    )
    governor = govern.ReferenceGovernor(horizon=2.0, period=5 * scenario.hold_s, steady_margin=1e-3)
    return govern.Design(
        loop,
        start=[0, 0],
        target=[np.radians(scenario.target_deg)],
        duration=scenario.duration_s,
        arrival=lambda s: [0.01 - ca.fabs(s.angle - s.target), 0.01 - ca.fabs(s.speed)],
        governor=governor if scenario.governed else None,
        title="A pendulum arm with a weak motor",
        claims=lambda run: claims(loop, np.radians(scenario.target_deg)),
    )
