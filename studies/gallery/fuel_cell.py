"""Feed a fuel cell with air through a drive cycle, with neither starvation nor surge.

The problem is that of Vahidi, Kolmanovsky and Stefanopoulou, "Constraint Handling in a Fuel Cell
System: A Fast Reference Governor Approach". The four states follow Suh, "Modeling, Analysis and
Control of Fuel Cell Hybrid Power Systems". All the numbers are made up, and describe no real stack.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from pydantic import Field

import govern

HOLD = 0.02  # s
AMBIENT, VAPOUR = 101_325.0, 15_000.0  # Pa
INLET_K, STACK_K = 298.0, 353.0
OXYGEN_SHARE = 0.233  # of the mass of air
CYCLE = [[0, 120], [1, 120], [1.1, 260], [5, 260], [5.1, 110], [9, 110], [10, 220], [14, 220]]

SPEEDS = np.array([2000, 3500, 4500, 5500, 6250, 7000, 7750, 8500, 9500, 10_500, 12_000.0])  # rad/s
RATIOS = np.array([1, 1.2, 1.35, 1.5, 1.7, 1.9, 2.1, 2.3, 2.6, 3, 3.5])
_HEAD = 1004 * INLET_K * (RATIOS**0.286 - 1) / (0.0065 * SPEEDS[:, None] ** 2)
FLOWS = 1.2e-5 * SPEEDS[:, None] * np.tanh(2 - 8 * _HEAD)  # kg/s, as a test rig would give them


class Scenario(govern.Scenario):
    least_excess: float = Field(1.9, gt=1, lt=2.2)
    """The oxygen that is supplied, over that which is used. The law aims at 2.2."""
    governed: bool = True


def used_oxygen(current: Any) -> Any:
    """In kg/s, by 381 cells."""
    return 381 * 0.032 * current / (4 * 96_485)


def into_cathode(s: govern.Values) -> Any:
    return 3.6e-6 * (s.manifold - s.oxygen - s.nitrogen - VAPOUR)


def closed_loop(compressor: Callable[[Any, Any], Any], least_excess: float) -> govern.ClosedLoop:
    """`compressor` gives the flow of air from the speed and the pressure ratio."""

    def air(s: govern.Values) -> Any:
        return compressor(s.speed, s.manifold / AMBIENT)

    def rate(s: govern.Values) -> list[Any]:
        pressure = s.oxygen + s.nitrogen + VAPOUR
        molar_masses = 0.032 * s.oxygen + 0.028 * s.nitrogen + 0.018 * VAPOUR
        vented = 2e-4 * ca.sqrt(pressure - AMBIENT) / molar_masses
        heating = INLET_K * ((s.manifold / AMBIENT) ** 0.286 - 1) / 0.8
        per_mole = 8.314 * STACK_K / 0.01
        oxygen = OXYGEN_SHARE * into_cathode(s) - used_oxygen(s.current)
        torque = 0.0183 * (s.voltage - 0.0153 * s.speed) - 1004 * heating * air(s) / s.speed
        return [
            per_mole * (oxygen / 0.032 - vented * s.oxygen),
            per_mole * ((1 - OXYGEN_SHARE) * into_cathode(s) / 0.028 - vented * s.nitrogen),
            torque / 5e-5,
            287 * (INLET_K + heating) * (air(s) - into_cathode(s)) / 0.02,
        ]

    def air_lacking(s: govern.Values) -> Any:
        return 2.2 * used_oxygen(s.demand) / OXYGEN_SHARE - air(s)

    def excess(s: govern.Values) -> Any:
        return OXYGEN_SHARE * into_cathode(s) / used_oxygen(s.current)

    plant = govern.Plant(
        govern.Signals(oxygen="Pa", nitrogen="Pa", speed="rad/s", manifold="Pa"),
        govern.Signals(voltage="V", current="A"),
        rate,
        scale=[1e4, 1e5, 1e4, 1e5],
    )
    law = govern.Law(
        govern.Signals(demand="A"),
        lambda s: [36 + 0.6 * s.demand + 1000 * air_lacking(s) + s.integral, s.demand],
        hold=HOLD,
        memory=govern.Signals(integral="V"),
        update=lambda s: s.integral + HOLD * 4000 * air_lacking(s),
    )
    limits = [
        govern.Constraint("starvation", lambda s: excess(s) - least_excess),
        govern.Constraint("surge", lambda s: 0.55 + 30 * air(s) - s.manifold / AMBIENT),
        govern.Constraint("voltage", lambda s: 250 - s.voltage, "V"),
    ]
    return govern.ClosedLoop(plant, law, limits, outputs=[govern.Output("excess", excess)])


def build(scenario: Scenario) -> govern.Design:
    return govern.Design(
        closed_loop(govern.Map([SPEEDS, RATIOS], FLOWS), scenario.least_excess),
        start=[14_600, 100_000, 5_400, 140_000],
        target=np.array(CYCLE),
        duration=14,
        governor=govern.ReferenceGovernor(horizon=2, period=0.1) if scenario.governed else None,
        title="The air path of a fuel cell",
    )
