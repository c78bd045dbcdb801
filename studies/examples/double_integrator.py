"""A linear example: move a unit mass under limits on its force and speed."""

from typing import Literal

import casadi as ca
from pydantic import PositiveFloat

import govern

GOVERNORS = {
    "none": None,
    "linear": govern.LinearGovernor(steady_margin=1e-3),
    "reference": govern.ReferenceGovernor(horizon=8.0, steady_margin=1e-3),
    "plan": govern.PlanGovernor(horizon=8.0, steady_margin=1e-3),
    "command": govern.CommandGovernor(steady_margin=1e-3),
    "explicit": govern.ExplicitGovernor(steady_margin=1e-3),
}


class Scenario(govern.Scenario):
    duration_s: PositiveFloat = 80.0
    target_m: float = 10.0
    max_force_n: PositiveFloat = 1.0
    max_speed_m_s: PositiveFloat = 0.8
    governor: Literal["none", "linear", "reference", "plan", "command", "explicit"] = "linear"


def build(scenario: Scenario) -> govern.Design:
    plant = govern.Plant(
        state=govern.Signals(position="m", speed="m/s"),
        input=govern.Signals(force="N"),
        rate=lambda s: [s.speed, s.force],
        scale=[1, 1],
    )
    law = govern.Law(
        govern.Signals(goal="m"), lambda s: 4 * (s.goal - s.position) - 2.8 * s.speed, hold=0.1
    )
    limits = [
        govern.Constraint("force", lambda s: s.max_force - ca.fabs(s.force), "N"),
        govern.Constraint("speed", lambda s: s.max_speed - ca.fabs(s.speed), "m/s"),
    ]
    sizes = {
        "max_force": govern.Parameter(scenario.max_force_n, "N", positive=True),
        "max_speed": govern.Parameter(scenario.max_speed_m_s, "m/s", positive=True),
    }
    return govern.Design(
        govern.ClosedLoop(plant, law, limits, parameters=sizes),
        start=[0, 0],
        target=[scenario.target_m],
        duration=scenario.duration_s,
        arrival=lambda s: 0.01 - ca.fabs(s.position - s.target),
        governor=GOVERNORS[scenario.governor],
        title="A double integrator",
    )
