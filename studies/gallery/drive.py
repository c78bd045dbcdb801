"""Bring a permanent-magnet motor up to speed, inside its circles of current and voltage.

The current loops run at 10 kHz, and a counter runs the speed loop at every tenth sample. The model
is that of Pillay and Krishnan, "Modeling, Simulation, and Analysis of Permanent-Magnet Motor
Drives, Part I". All the numbers are made up, and describe no real motor.
"""

from typing import Any

import casadi as ca
from pydantic import Field

import govern

HOLD, DIVIDER = 1e-4, 10  # s, and samples
RESISTANCE, INDUCTANCES, FLUX = 0.4, ca.DM([1.5e-3, 2e-3]), 0.06  # ohm, H on the d and q axes, Wb
POLE_PAIRS, INERTIA, FRICTION = 4, 4e-4, 2e-4  # in SI units
INVERTER = govern.Ball(55.0)  # V
BANDWIDTH = 3000.0  # rad/s, of the current loops


class Scenario(govern.Scenario):
    target_rad_s: float = Field(190.0, ge=-200, le=200)
    load_n_m: float = Field(0.5, ge=0, le=2)
    governed: bool = True


def induced(s: govern.Values) -> Any:
    """The voltage that the rotation induces on each axis."""
    linked = INDUCTANCES * s.current + ca.DM([FLUX, 0])
    return POLE_PAIRS * s.speed * ca.vertcat(-linked[1], linked[0])


def rate(s: govern.Values) -> list[Any]:
    saliency = (INDUCTANCES[0] - INDUCTANCES[1]) * s.current[0]
    torque = 1.5 * POLE_PAIRS * (FLUX + saliency) * s.current[1]
    return [
        (s.voltage - RESISTANCE * s.current - induced(s)) / INDUCTANCES,
        (torque - FRICTION * s.speed - s.load) / INERTIA,
        s.speed,
    ]


def at_speed_sample(s: govern.Values, then: Any, otherwise: Any) -> Any:
    return ca.if_else(s.tick == 0, then, otherwise)


def demand(s: govern.Values) -> Any:
    """The current on the q axis that the speed loop asks for."""
    return at_speed_sample(s, 0.25 * (s.goal - s.speed) + s.speed_integral, s.last_demand)


def current_error(s: govern.Values) -> Any:
    return ca.vertcat(0, demand(s)) - s.current


def wanted_voltage(s: govern.Values) -> Any:
    return BANDWIDTH * INDUCTANCES * current_error(s) + s.current_integral + induced(s)


def update(s: govern.Values) -> list[Any]:
    windup = wanted_voltage(s) - s.voltage
    return [
        s.current_integral + HOLD * (BANDWIDTH * RESISTANCE * current_error(s) - 300 * windup),
        s.speed_integral + at_speed_sample(s, 20 * DIVIDER * HOLD * (s.goal - s.speed), 0),
        demand(s),
        ca.fmod(s.tick + 1, DIVIDER),
    ]


def build(scenario: Scenario) -> govern.Design:
    plant = govern.Plant(
        govern.Signals(current=("A", 2), speed="rad/s", angle="rad"),
        govern.Signals(voltage=("V", 2)),
        rate,
        parameters={"load": govern.Parameter(scenario.load_n_m, "N m")},
        angles=["angle"],
    )
    law = govern.Law(
        govern.Signals(goal="rad/s"),
        lambda s: INVERTER.project(wanted_voltage(s)),
        hold=HOLD,
        memory=govern.Signals(
            current_integral=("V", 2), speed_integral="A", last_demand="A", tick=""
        ),
        update=update,
    )
    limits = [
        govern.Constraint("current", lambda s: 10 - ca.norm_2(s.current), "A"),
        govern.Constraint("voltage", lambda s: 52.5 - ca.norm_2(s.voltage), "V"),
    ]
    governor = govern.ReferenceGovernor(horizon=0.06, period=DIVIDER * HOLD)
    return govern.Design(
        govern.ClosedLoop(plant, law, limits),
        start=[0, 0, 0, 0],
        target=[scenario.target_rad_s],
        duration=0.15,
        arrival=lambda s: 0.5 - ca.fabs(s.speed - s.target),
        governor=governor if scenario.governed else None,
        title="A motor drive with two rates",
    )
