"""Warm a stream of water, and keep the heating element cool enough though nothing measures it.

The power acts 7 s late, which is three and a half samples. A PI law holds the water's temperature,
and an observer estimates the element's. All the numbers are made up, and describe no real heater.
"""

from typing import Any

import casadi as ca
from pydantic import Field

import govern

HOLD, DEAD_TIME = 2.0, 7.0  # s


class Scenario(govern.Scenario):
    start_k: float = Field(0.0, ge=0, le=50)
    """The water's rise above the inlet. Over 45 it breaks its soft limit."""
    target_k: float = Field(34.0, ge=0, le=60)
    draught_k: float = Field(0.3, ge=0)
    """By how much the inlet may stray from its nominal temperature."""
    governed: bool = True


def rate(element: Any, water: Any, power: Any, inlet: Any) -> Any:
    """Both temperatures are rises above the nominal inlet. Hot water loses a little more heat."""
    to_water = element - water
    return ca.vertcat(
        (0.6 * power - to_water) / 8, (to_water - (water - inlet) - 1e-3 * water**2) / 30
    )


def update(s: govern.Values) -> list[Any]:
    acting = (s.sent[2] + s.sent[3]) / 2  # each for half of this hold
    expected = s.guess + HOLD * rate(s.guess[0], s.guess[1], acting, 0)
    return [
        s.integral + HOLD * (s.goal - s.water) / 12,
        expected + 0.5 * (s.water - s.guess[1]),
    ]


def build(scenario: Scenario) -> govern.Design:
    plant = govern.Plant(
        govern.Signals(element="K", water="K"),
        govern.Signals(power="%"),
        lambda s: rate(s.element, s.water, s.power, s.inlet),
        parameters={"inlet": govern.Parameter(0.0, "K")},
        input_delay=DEAD_TIME,
        sensors=["water"],
    )
    law = govern.Law(
        govern.Signals(goal="K"),
        lambda s: 2.5 * (s.goal - s.water) + s.integral,
        hold=HOLD,
        memory=govern.Signals(integral="%", guess=("K", 2)),
        initial=lambda s: [s.water / 0.6, 2 * s.water, s.water],
        update=update,
        estimate=lambda s: [s.guess[0], s.water],
    )
    limits = [
        govern.Constraint("power", lambda s: 100 - s.power, "%"),
        govern.Constraint("element", lambda s: 76 - s.element, "K"),
        govern.Constraint("water", lambda s: 45 - s.water, "K", soft=True),
    ]
    draught, water = scenario.draught_k, scenario.start_k
    return govern.Design(
        govern.ClosedLoop(plant, law, limits),
        start=[2 * water, water],
        target=[scenario.target_k],
        duration=400,
        arrival=lambda s: 0.5 - ca.fabs(s.water - s.target),
        governor=govern.ReferenceGovernor() if scenario.governed else None,
        uncertainty=govern.Uncertainty(
            varying={"inlet": (-draught, draught)}, sensing={"water": 0.02}
        ),
        title="A heater with dead time",
    )
