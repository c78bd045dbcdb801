"""Keep a tall van's wheels on the road, while following the driver's steering as far as is safe.

The problem is that of Bencatel, Girard and Kolmanovsky, "Reference Governor Strategies for Vehicle
Rollover Avoidance". The model is the linear single-track one with roll, whose tyres never slide.
All the numbers are our own, and describe no real vehicle.
"""

from typing import Any

import casadi as ca
import numpy as np
from pydantic import PositiveFloat

import govern

GRAVITY = 9.81
MASS, YAW_INERTIA, ROLL_INERTIA = 2000.0, 3500.0, 700.0  # kg, and kg m^2 about the centre of mass
FRONT, REAR, HEIGHT, TRACK = 1.3, 1.5, 0.85, 1.55  # m; the first three from the centre of mass
FRONT_GRIP, REAR_GRIP = 110e3, 120e3  # N/rad, of each axle
ROLL_STIFFNESS, ROLL_DAMPING = 130e3, 6e3  # N m/rad and N m s/rad


class Scenario(govern.Scenario):
    duration_s: PositiveFloat = 6.0
    speed_m_s: PositiveFloat = 25.0
    swerve_deg: float = 4.0
    """How far the driver turns the front wheels, to one side and then to the other."""
    max_load_transfer: PositiveFloat = 0.8
    """At 1 the wheels of one side carry nothing."""
    governed: bool = True


def suspension_torque(s: govern.Values) -> Any:
    return ROLL_STIFFNESS * s.roll + ROLL_DAMPING * s.roll_rate


def load_transfer(s: govern.Values) -> Any:
    """The difference between the loads on the right and the left wheels, over the weight."""
    return 2 * suspension_torque(s) / (MASS * GRAVITY * TRACK)


def rate(s: govern.Values) -> list[Any]:
    front = FRONT_GRIP * (s.steering - (s.side_speed + FRONT * s.yaw_rate) / s.speed)
    rear = -REAR_GRIP * (s.side_speed - REAR * s.yaw_rate) / s.speed
    tipping = HEIGHT * (front + rear + MASS * GRAVITY * s.roll)
    roll_acceleration = (tipping - suspension_torque(s)) / ROLL_INERTIA
    return [
        (front + rear) / MASS + HEIGHT * roll_acceleration - s.speed * s.yaw_rate,
        (FRONT * front - REAR * rear) / YAW_INERTIA,
        s.roll_rate,
        roll_acceleration,
    ]


def build(scenario: Scenario) -> govern.Design:
    def driver(s: govern.Values) -> Any:
        """One period of a sine, from 0.5 s to 3.5 s."""
        phase = ca.fmin(ca.fmax((s.t - 0.5) / 3, 0), 1)
        return np.radians(scenario.swerve_deg) * ca.sin(2 * np.pi * phase)

    plant = govern.Plant(
        state=govern.Signals(side_speed="m/s", yaw_rate="rad/s", roll="rad", roll_rate="rad/s"),
        input=govern.Signals(steering="rad"),
        rate=rate,
        parameters={"speed": govern.Parameter(scenario.speed_m_s, "m/s", positive=True)},
    )
    loop = govern.ClosedLoop(
        plant,
        govern.Law(govern.Signals(request="rad"), lambda s: s.request, hold=0.02),
        [govern.Constraint("load_transfer", lambda s: s.limit - ca.fabs(load_transfer(s)))],
        parameters={"limit": govern.Parameter(scenario.max_load_transfer, "", positive=True)},
        outputs=[govern.Output("load_transfer", load_transfer)],
    )
    return govern.Design(
        loop,
        start=[0, 0, 0, 0],
        target=driver,
        tracked=lambda s: s.steering,
        duration=scenario.duration_s,
        governor=govern.LinearGovernor(steady_margin=1e-3) if scenario.governed else None,
        title="A van in a sudden swerve",
    )
