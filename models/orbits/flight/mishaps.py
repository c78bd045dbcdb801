"""What befalls the true spacecraft of any model: noise in its navigation, and a lost engine."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from govern import Design, Expression, Output, Parameter, Truth, Values

from .tables import FlightScenario
from .views import View, whole

Misread = Callable[[Values, Expression, Expression], Expression]
"""From `s`, a state and six errors for each spacecraft, in m and m/s, to the state that is seen."""

_PRIME = 2**26 - 5  # a double holds its square, and cubing permutes the numbers below it
_ROUNDS = 4


def with_mishaps(
    design: Design, scenario: FlightScenario, misread: Misread, spacecraft: int = 1
) -> Truth | None:
    """The design's true plant, with whatever the scenario asks for."""
    lost = scenario.faults.thrust_lost_at_s if scenario.faults else None
    if lost is None and not scenario.noisy:
        return design.truth
    truth = design.truth or Truth(replace(design.loop.plant, domain=(), parameters={}), design.x0)
    if scenario.noisy:
        truth = _with_noise(truth, scenario, misread, spacecraft)
    return truth if lost is None else _without_thrust(truth, design, lost)


def _with_parameters(truth: Truth, **numbers: Parameter) -> Truth:
    return replace(
        truth, plant=replace(truth.plant, parameters={**truth.plant.parameters, **numbers})
    )


def _with_noise(truth: Truth, scenario: FlightScenario, misread: Misread, count: int) -> Truth:
    table = scenario.navigation
    assert table
    sigmas = np.tile(np.repeat([table.position_sigma_m, table.velocity_sigma_m_s], 3), count)

    def sense(s: Values) -> Expression:
        errors = s.truth_sigmas * gaussian(s.t, s.truth_keys)
        return misread(s, (truth.sense or truth.observe)(s), errors)

    numbers = {"truth_sigmas": sigmas, "truth_keys": noise_keys(table.seed, sigmas.size)}
    noisy = _with_parameters(truth, **{name: Parameter(value) for name, value in numbers.items()})
    return replace(noisy, sense=sense)


def noise_keys(seed: int, count: int) -> Any:
    return np.random.default_rng(seed).integers(_PRIME, size=(count, _ROUNDS)).astype(float)


def gaussian(t: Expression, keys: Expression) -> Expression:
    """A standard normal number for each row of keys, which is new in each millisecond.

    A table of draws would need a constant hold. So the time is hashed instead, by the rounds of
    Albrecht and others, "MiMC: Efficient Encryption and Cryptographic Hashing with Minimal
    Multiplicative Complexity".
    """
    tick = ca.floor(1e3 * t + 0.5)
    digits, x = (ca.fmod(tick, _PRIME), ca.floor(tick / _PRIME), 0, 0), 0
    for k, digit in enumerate(digits):
        x = ca.fmod(x + keys[:, k] + digit, _PRIME)
        x = ca.fmod(ca.fmod(x * x, _PRIME) * x, _PRIME)
    first, second = ca.vertsplit((x + 0.5) / _PRIME, keys.size1() // 2)
    radius, angle = ca.sqrt(-2 * ca.log(first)), math.tau * second  # Box and Muller's transform
    return ca.vertcat(radius * ca.cos(angle), radius * ca.sin(angle))


def _without_thrust(truth: Truth, design: Design, since: float) -> Truth:
    plant = truth.plant

    def failing(formula: Any) -> Any:
        def value(s: Values) -> Expression:
            u = ca.if_else(s.t < s.truth_lost_at, s.u, 0)
            return formula(View(s, **whole("u", plant.input, u)))

        return formula and value

    outputs = list(truth.outputs)
    if not any(output.name == "applied_delta_v" for output in outputs):
        commanded = next(output for output in design.loop.outputs if output.name == "delta_v")
        outputs.append(Output("applied_delta_v", commanded.value, "m/s", accumulated=True))
    failed = replace(
        truth,
        plant=replace(plant, rate=failing(plant.rate), step=failing(plant.step)),
        applied=failing(truth.applied),
        outputs=[replace(output, value=failing(output.value)) for output in outputs],
        constraints=[replace(limit, margin=failing(limit.margin)) for limit in truth.constraints],
    )
    return _with_parameters(failed, truth_lost_at=Parameter(since, "s"))


def misread_orbit(design: Design, inertial: Callable[[Values, Expression], Expression]) -> Misread:
    """For one spacecraft. `inertial(s, x)` is its position and velocity, in km and km/s."""
    cartesian, state = design.cartesian, design.loop.plant.state
    assert cartesian
    angles = ca.DM([unit == "rad" for unit in state.units])

    def misread(s: Values, x: Expression, errors: Expression) -> Expression:
        mass = [x[state["mass"].span]] if "mass" in state else []
        given = ca.vertcat(inertial(s, x) + errors / 1e3, *mass)
        navigated: Any = View(s, **whole("x", cartesian.navigation, given))
        seen = cartesian.state(navigated)
        return ca.if_else(angles, x + ca.remainder(seen - x, math.tau), seen)

    return misread
