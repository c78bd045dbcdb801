"""Warm a stream of water with a PI loop whose heater acts 20 s late.

The gains follow the rule of Skogestad, "Simple Analytic Rules for Model Reduction and PID
Controller Tuning". The process is a first-order lag with a delay, and its numbers are our own.
"""

from typing import Any

import casadi as ca
import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

import govern

GAIN, LAG, DELAY = 0.6, 60.0, 20.0  # K for each % of the heater's power, s and s
PERIOD = 4.0  # s
LATE = round(DELAY / PERIOD)  # the samples that a command is under way
INLET, START = 20.0, 30.0  # degC

# The rule, with the closed loop's time constant equal to the delay.
PROPORTIONAL, INTEGRAL_TIME = LAG / (GAIN * 2 * DELAY), min(LAG, 8 * DELAY)


class Scenario(govern.Scenario):
    duration_s: PositiveFloat = 600.0
    target_degc: float = 70.0
    max_temperature_degc: float = 72.0
    inlet_swing_k: NonNegativeFloat = 1.0
    """The governor allows for any inlet temperature this near to 20 degC; the run meets a sine."""
    governed: bool = True


def step(s: govern.Values) -> list[Any]:
    """The delay is a queue of commands, newest first."""
    settled = s.inlet + GAIN * s.queue[LATE - 1]
    temperature = settled + np.exp(-PERIOD / LAG) * (s.temperature - settled)
    return [temperature, s.power, s.queue[: LATE - 1]]


def build(scenario: Scenario) -> govern.Design:
    plant = govern.Plant(
        state=govern.Signals(temperature="degC", queue=("%", LATE)),
        input=govern.Signals(power="%"),
        step=step,
        period=PERIOD,
        parameters={"inlet": govern.Parameter(INLET, "degC")},
    )
    resting_power, swing = (START - INLET) / GAIN, scenario.inlet_swing_k
    law = govern.Law(
        govern.Signals(setpoint="degC"),
        lambda s: PROPORTIONAL * (s.setpoint - s.temperature) + s.integral,
        memory=govern.Signals(integral="%"),
        initial=lambda s: resting_power,
        update=lambda s: s.integral + PERIOD / INTEGRAL_TIME * (s.power - s.integral),
    )
    limits = [
        govern.Constraint("power", lambda s: [s.power, 100 - s.power], "%"),
        govern.Constraint("temperature", lambda s: s.max_temperature - s.temperature, "K"),
    ]
    hottest = govern.Parameter(scenario.max_temperature_degc, "degC")
    start = [START, *[resting_power] * LATE]
    return govern.Design(
        govern.ClosedLoop(plant, law, limits, parameters={"max_temperature": hottest}),
        start=start,
        target=[scenario.target_degc],
        duration=scenario.duration_s,
        arrival=lambda s: 1 - ca.fabs(s.temperature - s.target),
        governor=govern.LinearGovernor(steady_margin=1e-3) if scenario.governed else None,
        uncertainty=govern.Uncertainty(varying={"inlet": (INLET - swing, INLET + swing)}),
        truth=govern.Truth(
            plant, start, actual={"inlet": lambda s: INLET + swing * ca.sin(s.t / 25)}
        ),
        title="A PI loop with a delay",
    )
