"""Charge a lithium-ion cell as fast as its limits allow, whatever its age.

The problem is that of Perez, Shahmohammadhamedani and Moura, "Enhanced Performance of Li-ion
Batteries via Modified Reference Governors & Electrochemical Models". Our model is much simpler: an
equivalent circuit with one temperature. All the numbers are our own, and describe no real cell.
"""

from typing import Any

from pydantic import Field, PositiveFloat

import govern


class Scenario(govern.Scenario):
    duration_s: PositiveFloat = 2400.0
    target_charge: float = Field(0.9, gt=0, le=1)
    """As a fraction of the capacity. The cell starts at 0.1."""
    ambient_degc: float = 25.0
    aged_resistance_ohm: float = Field(0.035, ge=0.025)
    """A new cell has 0.025. The governor allows for any value between; the run has this one."""
    governed: bool = True


def voltage(s: govern.Values) -> Any:
    open_circuit = 3.4 + 0.5 * s.charge + 0.28 * s.charge**3
    return open_circuit + s.polarisation + s.resistance * s.current


def rate(s: govern.Values) -> list[Any]:
    heat = s.resistance * s.current**2 + s.polarisation**2 / s.rc_resistance
    cooling = (s.temperature - s.ambient) / s.thermal_resistance
    return [
        s.current / s.capacity,
        (s.rc_resistance * s.current - s.polarisation) / s.rc_time,
        (heat - cooling) / s.heat_capacity,
    ]


def build(scenario: Scenario) -> govern.Design:
    plant = govern.Plant(
        state=govern.Signals(charge="", polarisation="V", temperature="degC"),
        input=govern.Signals(current="A"),
        rate=rate,
        parameters={
            "capacity": govern.Parameter(2.5 * 3600, "A s", positive=True),
            "resistance": govern.Parameter(0.025, "ohm", positive=True),
            "rc_resistance": govern.Parameter(0.015, "ohm", positive=True),
            "rc_time": govern.Parameter(30.0, "s", positive=True),
            "heat_capacity": govern.Parameter(50.0, "J/K", positive=True),
            "thermal_resistance": govern.Parameter(12.0, "K/W", positive=True),
            "ambient": govern.Parameter(scenario.ambient_degc, "degC"),
        },
    )
    loop = govern.ClosedLoop(
        plant,
        govern.Law(govern.Signals(goal=""), lambda s: 40 * (s.goal - s.charge), hold=5.0),
        [
            govern.Constraint("current", lambda s: 7.5 - s.current, "A"),
            govern.Constraint("voltage", lambda s: 4.2 - voltage(s), "V"),
            govern.Constraint("temperature", lambda s: 45 - s.temperature, "K"),
        ],
        outputs=[govern.Output("voltage", voltage, "V")],
        equilibrium=lambda s: [s.goal, 0, s.ambient],
    )
    start, aged = [0.1, 0.0, scenario.ambient_degc], scenario.aged_resistance_ohm
    return govern.Design(
        loop,
        start=start,
        target=[scenario.target_charge],
        duration=scenario.duration_s,
        arrival=lambda s: s.charge - (s.target - 0.01),
        governor=govern.ReferenceGovernor(horizon=600, period=10, steady_margin=1e-3)
        if scenario.governed
        else None,
        uncertainty=govern.Uncertainty(constant={"resistance": (0.025, aged)}),
        truth=govern.Truth(plant, start, actual={"resistance": lambda s: aged}),
        title="Fast charging of a cell",
    )
