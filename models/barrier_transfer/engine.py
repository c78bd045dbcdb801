"""The transfer's engine, and the sampling that a real one calls for."""

import math

import numpy as np

from govern import InputError

from ..orbits.flight.design import frame_rate
from ..orbits.flight.engine import SAMPLES_PER_ORBIT, Engine, dividing
from ..orbits.mechanics.elements import anomaly_rate, to_cartesian
from .arrival import ArrivalTest
from .scenario import Scenario


def engine_of(test: ArrivalTest) -> Engine:
    scenario, mu = test.scenario, test.scenario.body.mu_km3_s2
    limit = scenario.limits.max_acceleration_km_s2
    if scenario.limits.acceleration_directions and (scenario.pulses or scenario.max_slew_deg_s):
        raise InputError(
            "Pulses and a limit on turning need one engine, or one for each axis. Remove "
            "limits.acceleration_directions.",
            "thruster.kind" if scenario.pulses else "limits.max_slew_deg_s",
        )
    return Engine(
        scenario=scenario,
        full=lambda s: s.max_acceleration,
        per_axis=isinstance(limit, list),
        acceleration=1e3 * float(np.max(limit)),
        largest_pulse=1e3 * math.sqrt(mu / test.target[0]) * test.finest / 2,
        frame_rate=lambda s: frame_rate(to_cartesian(s.x, s.mu)),
        fastest_turn=max(float(anomaly_rate([*x[:5], 0], mu)) for x in (test.start, test.target)),
    )


def sampled_for(engine: Engine, scenario: Scenario) -> Scenario:
    """The scenario with the hold that is flown."""
    if not scenario.needs_samples:
        return scenario
    usual = math.tau / engine.fastest_turn / SAMPLES_PER_ORBIT
    if scenario.governor.kind != "none":
        usual = dividing(3600 * scenario.governor.period_h, usual)
    law = scenario.law.model_copy(update={"hold_s": engine.hold(scenario.law.hold_s or usual)})
    return scenario.model_copy(update={"law": law})
