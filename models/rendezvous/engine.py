"""The chaser's engine, the sampling that a real one calls for, and its dead band."""

import math

import casadi as ca

from govern import Expression, InputError, Values

from ..orbits.flight.dead_band import DeadBand
from ..orbits.flight.design import frame_rate
from ..orbits.flight.engine import SAMPLES_PER_ORBIT, Engine, dividing
from .loop import settled
from .scenario import Scenario

_IN_A_TIME_CONSTANT = 10  # samples, for a continuous law that must be sampled


def law_pole(scenario: Scenario) -> float:
    """The fastest, in 1/s, leaving out the observer's."""
    return settled(scenario.model_copy(update={"observer": None}))[2]


def _slow(scenario: Scenario) -> float:
    """The speed that the law can stop within the arrival ball, if that counts as arrived."""
    arrival = scenario.arrival
    return min(arrival.radius_m * law_pole(scenario), arrival.speed_m_s or math.inf)


def engine_of(scenario: Scenario, fastest_turn: float) -> Engine:
    craft = scenario.spacecraft
    if scenario.pulses and not craft.max_thrust_n:
        raise InputError("A pulse needs a size. Set spacecraft.max_thrust_n.", "thruster.kind")
    if scenario.max_slew_deg_s and craft.thrust_axes != "all":
        message = 'A thrust that turns needs spacecraft.thrust_axes = "all".'
        raise InputError(message, "limits.max_slew_deg_s")
    return Engine(
        scenario=scenario,
        full=lambda s: s.max_thrust,
        acceleration=(craft.max_thrust_n or math.inf) / craft.mass_kg,
        largest_pulse=min(_slow(scenario), (scenario.limits.max_closing_speed_m_s or math.inf) / 4),
        frame_rate=lambda s: frame_rate(s.x[6:]),
        fastest_turn=fastest_turn,
        linear=True,
    )


def usual_hold(engine: Engine, scenario: Scenario) -> float:
    orbit = math.tau / engine.fastest_turn / SAMPLES_PER_ORBIT
    longest = min(orbit, 1 / (_IN_A_TIME_CONSTANT * settled(scenario)[2]))
    governed = scenario.governor.kind != "none"
    return dividing(scenario.governor.period_s, longest) if governed else longest


def sampled_for(engine: Engine, scenario: Scenario) -> Scenario:
    """The scenario with the hold that is flown."""
    if not scenario.needs_samples:
        return scenario
    hold = engine.hold(scenario.law.hold_s or usual_hold(engine, scenario))
    return scenario.model_copy(update={"law": scenario.law.model_copy(update={"hold_s": hold})})


def dead_band(scenario: Scenario) -> DeadBand | None:
    """A hold is about the aim, so that a chaser which is stopped short of its goal rests too."""
    coasts, pole = scenario.after_arrival() == "coast", law_pole(scenario)

    def shares(s: Values) -> Expression:
        error = s.position - (s.target if coasts else s.aim)
        speed = ca.norm_2(s.estimate[3:] if scenario.observer else s.velocity)
        slow = s.arrival_range * pole
        slow = ca.fmin(slow, s.arrival_speed) if scenario.arrival.speed_m_s else slow
        return ca.vertcat(ca.norm_2(error) / s.arrival_range, speed / slow)

    return DeadBand(errors=shares, rest=0.3, wake=0.6).for_scenario(scenario, False, 1 / pole)
