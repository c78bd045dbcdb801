"""Carry a load over a stack of containers, with little sway.

The load is a point mass on a rope of varying length: the lumped-mass model of Abdel-Rahman, Nayfeh
and Masoud, "Dynamics and Control of Cranes: A Review". The drives give the acceleration that is
asked of them. The law and all the numbers are our own, and describe no real crane.
"""

from typing import Any

import casadi as ca
import numpy as np
from pydantic import PositiveFloat

import govern

GRAVITY = 9.81
RAIL_HEIGHT = 12.0  # m
STACK_LEFT, STACK_RIGHT, STACK_TOP = 8.0, 14.0, 6.0  # m, with room for the size of the load


class Scenario(govern.Scenario):
    duration_s: PositiveFloat = 50.0
    target_m: tuple[float, float] = (22.0, 10.0)
    """The trolley's position and the rope's length. They start at 0 and 10."""
    max_sway_deg: PositiveFloat = 3.0
    governed: bool = True


def rate(s: govern.Values) -> list[Any]:
    swing = s.drive * ca.cos(s.sway) + GRAVITY * ca.sin(s.sway) + 2 * s.rope_speed * s.sway_rate
    return [s.trolley_speed, s.drive, s.rope_speed, s.hoist, s.sway_rate, -swing / s.rope]


def accelerations(s: govern.Values) -> list[Any]:
    """Two PD loops. The trolley also runs after the load, which damps the sway."""
    return [
        0.7 * (s.trolley_goal - s.trolley) - 2.5 * s.trolley_speed + 16 * s.sway,
        (s.rope_goal - s.rope) - 2 * s.rope_speed,
    ]


def load_x(s: govern.Values) -> Any:
    return s.trolley + s.rope * ca.sin(s.sway)


def load_height(s: govern.Values) -> Any:
    return RAIL_HEIGHT - s.rope * ca.cos(s.sway)


def clear_of_stack(s: govern.Values) -> Any:
    return govern.union(STACK_LEFT - load_x(s), load_x(s) - STACK_RIGHT, load_height(s) - STACK_TOP)


def build(scenario: Scenario) -> govern.Design:
    state = govern.Signals(
        trolley="m", trolley_speed="m/s", rope="m", rope_speed="m/s", sway="rad", sway_rate="rad/s"
    )
    loop = govern.ClosedLoop(
        govern.Plant(state, govern.Signals(drive="m/s^2", hoist="m/s^2"), rate),
        govern.Law(govern.Signals(trolley_goal="m", rope_goal="m"), accelerations, hold=0.1),
        [
            govern.Constraint("stack", clear_of_stack, "m"),
            govern.Constraint("sway", lambda s: s.max_sway - ca.fabs(s.sway), "rad"),
            govern.Constraint("trolley_speed", lambda s: 2 - ca.fabs(s.trolley_speed), "m/s"),
            govern.Constraint("rope_speed", lambda s: 1 - ca.fabs(s.rope_speed), "m/s"),
            govern.Constraint("acceleration", lambda s: 1 - ca.fabs(s.u), "m/s^2"),
        ],
        parameters={"max_sway": govern.Parameter(np.radians(scenario.max_sway_deg), "rad")},
        outputs=[govern.Output("load_x", load_x, "m"), govern.Output("height", load_height, "m")],
        equilibrium=lambda s: [s.trolley_goal, 0, s.rope_goal, 0, 0, 0],
    )
    return govern.Design(
        loop,
        start=[0, 0, 10, 0, 0, 0],
        target=scenario.target_m,
        duration=scenario.duration_s,
        arrival=lambda s: 0.05 - ca.fabs(ca.vertcat(load_x(s), s.rope) - s.target),
        governor=govern.ReferenceGovernor(horizon=15, period=0.5, steady_margin=1e-3)
        if scenario.governed
        else None,
        route=govern.Route(lower=[-2, 3], upper=[25, 11]) if scenario.governed else None,
        title="A gantry crane",
    )
