"""The paper's relative motion under the Riccati law, with its limits. All units are SI.

The state ends with the target's inertial position R0 and velocity v0, which make A(t).
"""

import math
from functools import partial

import casadi as ca
import numpy as np

from govern import (
    Array,
    Ball,
    Boundary,
    ClosedLoop,
    Constraint,
    Expression,
    Law,
    Output,
    Parameter,
    Plant,
    RiccatiObserver,
    Signals,
    Status,
    Values,
    riccati_law,
    union,
)

from ..orbits.collisions import least_radius
from ..orbits.mechanics.forces import gravity
from ..orbits.placement import osculating
from . import drift
from .scenario import Scenario

_STATE = Signals(
    position=("m", 3), velocity=("m/s", 3), target_position=("m", 3), target_velocity=("m/s", 3)
)
_DRIFT_ORBITS = 2.0  # over which the least range is reported, where no limit says
_LOST = Boundary(
    Status.DIVERGED,
    lambda s: s.lost_range - ca.norm_2(s.position),
    "The chaser is lost: its range passed limits.lost_range_km. The law is linear and is at best "
    "locally stable, so start nearer, or allow more thrust.",
)


def state_matrix(s: Values) -> Expression:
    """A(t) of (1)."""
    R0, v0 = s.target_position, s.target_velocity
    square = ca.sumsqr(R0)
    turn = ca.norm_2(ca.cross(R0, v0)) / square  # h/R0^2
    slowing, tide = 2 * ca.dot(v0, R0) / square * turn, s.mu / (square * ca.sqrt(square))
    lower = [
        [2 * tide + turn**2, -slowing, 0, 0, 2 * turn, 0],
        [slowing, turn**2 - tide, 0, -2 * turn, 0, 0],
        [0, 0, -tide, 0, 0, 0],
    ]
    return ca.sparsify(ca.vertcat(ca.SX(np.eye(3, 6, 3)), ca.blockcat(lower)))


def input_matrix(s: Values) -> Expression:
    """B. A column of zeros, for an axis with no thruster, acts as if it were left out."""
    return ca.vertcat(ca.SX(3, 3), ca.diag(s.thrust_axes / s.mass))


def holding_thrust(s: Values) -> Expression:
    """The thrust that keeps the chaser at rest at its aim point."""
    return -s.mass * s.thrust_axes * (state_matrix(s)[3:, :3] @ s.aim)


def normal_swing(s: Values) -> Expression:
    """The greatest distance from the orbit plane that free motion will reach.

    z/R0 is a sinusoid in the true anomaly, so z = a (c1 (cos E - e) + c2 sqrt(1 - e^2) sin E).
    """
    R0, v0, z, rate = s.target_position, s.target_velocity, s.position[2], s.velocity[2]
    r, h = ca.norm_2(R0), ca.norm_2(ca.cross(R0, v0))
    climb = ca.dot(R0, v0) / r
    value, slope = z / r, (rate * r - z * climb) / h
    e_cos, e_sin = h**2 / (s.mu * r) - 1, h * climb / s.mu
    e_c1, p_over_a = value * e_cos - slope * e_sin, 1 - e_cos**2 - e_sin**2
    reach = ca.sqrt((value**2 + slope**2) * p_over_a + e_c1**2) + ca.fabs(e_c1)
    return h**2 / (s.mu * p_over_a) * reach


def _rate(s: Values, uncertain: bool) -> Expression:
    thrust = s.thrust
    if uncertain:
        thrust = (1 + s.thrust_error) * thrust + ca.cross(s.thrust_turn, thrust)
    relative = state_matrix(s) @ s.x[:6] + input_matrix(s) @ thrust
    return ca.vertcat(relative, s.target_velocity, gravity(s.target_position, s.mu))


def _cone_margin(s: Values) -> Expression:
    """The distance to the cone's wall, from inside."""
    along = ca.dot(s.position, s.cone_axis)
    across = ca.sqrt(ca.sumsqr(s.position - along * s.cone_axis) + 1e-18)  # has a slope on the axis
    return along * ca.sin(s.cone_half_angle) - across * ca.cos(s.cone_half_angle)


def _sphere_margin(s: Values, corridor: bool) -> Expression:
    outside = ca.norm_2(s.position) - s.sphere_radius
    return union(outside, _cone_margin(s)) if corridor else outside


def drift_horizon(scenario: Scenario) -> drift.Horizon:
    table = scenario.limits.passive_safety
    e = osculating(scenario, scenario.target, "target")[1]
    return drift.Horizon(table.horizon_orbits if table else _DRIFT_ORBITS, e)


def _drift_margin(s: Values, horizon: drift.Horizon, lifted: bool) -> Expression:
    outside = drift.least_ranges(s, horizon) - s.drift_radius
    return ca.fmax(outside, s.drift_until - ca.norm_2(s.position)) if lifted else outside


def _closing_speed(s: Values) -> Expression:
    return -ca.dot(s.position, s.velocity) / ca.sqrt(ca.sumsqr(s.position) + 1e-18)


def _heights(s: Values) -> Expression:
    """Of the target and of the chaser, in km."""
    radius = ca.norm_2(s.target_position)
    chaser = ca.norm_2(s.position + ca.vertcat(radius, 0, 0))
    return ca.vertcat(radius, chaser) / 1e3 - s.min_radius


def accuracy_length(scenario: Scenario) -> float:
    """In m. Shorter lengths are integrated to an absolute tolerance."""
    return min(1e3, 100 * scenario.arrival.radius_m)


def closed_loop(scenario: Scenario, target: Array) -> ClosedLoop:
    """The loop about a target whose inertial state is given in m and m/s."""
    craft, arrival = scenario.spacecraft, scenario.arrival
    radius, speed = np.linalg.norm(target.reshape(2, 3), axis=1)
    sizes = np.repeat([radius, speed], 3)
    relative = sizes * accuracy_length(scenario) / radius
    plant = Plant(
        _STATE,
        Signals(thrust=("N", 3)),
        partial(_rate, uncertain=bool(scenario.uncertainty)),
        domain=[_LOST],
        scale=np.append(relative, sizes),
        parameters={
            "mu": Parameter(1e9 * scenario.body.mu_km3_s2, "m^3/s^2", positive=True),
            "mass": Parameter(craft.mass_kg, "kg", positive=True),
            "thrust_axes": Parameter(
                [1, 1, 1] if craft.thrust_axes == "all" else [0, 1, 0], within=(0, 1)
            ),
            "lost_range": Parameter(1e3 * scenario.limits.lost_range_km, "m", positive=True),
        },
    )
    constraints, parameters = _limits(scenario)
    parameters["arrival_range"] = Parameter(arrival.radius_m, "m", positive=True)
    if scenario.uncertainty:
        parameters |= {"thrust_error": Parameter(0.0), "thrust_turn": Parameter(np.zeros(3), "rad")}
    if arrival.speed_m_s:
        parameters["arrival_speed"] = Parameter(arrival.speed_m_s, "m/s", positive=True)
    outputs = [
        Output("range", lambda s: ca.norm_2(s.position), "m"),
        Output("closing_speed", _closing_speed, "m/s"),
        Output("delta_v", lambda s: ca.norm_2(s.thrust) / s.mass, "m/s", accumulated=True),
    ]
    if scenario.observer:
        outputs += [
            Output("position_error", lambda s: ca.norm_2(s.estimate[:3] - s.position), "m"),
            Output("velocity_error", lambda s: ca.norm_2(s.estimate[3:] - s.velocity), "m/s"),
        ]
    return ClosedLoop(
        plant,
        _law(scenario, relative, speed / radius),
        constraints,
        parameters=parameters,
        outputs=outputs,
        equilibrium=lambda s: [s.aim, 0, 0, 0, s.target_position, s.target_velocity],
    )


def _limits(scenario: Scenario) -> tuple[list[Constraint], dict[str, Parameter]]:
    limits, constraints, parameters = scenario.limits, [], {}
    if limit := scenario.spacecraft.max_thrust_n:
        parameters["max_thrust"] = Parameter(limit, "N", positive=True)
        rounding = 1e-12 * limit * bool(scenario.law.saturate or scenario.pulses)
        constraints.append(
            Constraint("thrust", lambda s: Ball(s.max_thrust).margin(s.u), "N", tolerance=rounding)
        )
    if angle := limits.cone_half_angle_deg:
        axis = np.divide(limits.cone_axis, math.hypot(*limits.cone_axis))
        parameters["cone_axis"] = Parameter(axis, "unit vector")
        parameters["cone_half_angle"] = Parameter(math.radians(angle), "rad", positive=True)
    if radius := limits.sphere_radius_m:
        parameters["sphere_radius"] = Parameter(radius, "m", positive=True)
        constraints.append(Constraint("sphere", partial(_sphere_margin, corridor=bool(angle)), "m"))
    elif angle:
        constraints.append(Constraint("cone", _cone_margin, "m"))
    if limit := limits.max_closing_speed_m_s:
        parameters["max_closing_speed"] = Parameter(limit, "m/s", positive=True)
        constraints.append(
            Constraint("closing_speed", lambda s: s.max_closing_speed - _closing_speed(s), "m/s")
        )
    if table := limits.passive_safety:
        parameters["drift_radius"] = Parameter(table.radius_m, "m", positive=True)
        if table.until_range_m:
            parameters["drift_until"] = Parameter(table.until_range_m, "m", positive=True)
        margin = partial(
            _drift_margin, horizon=drift_horizon(scenario), lifted=bool(table.until_range_m)
        )
        constraints.append(Constraint("passive_safety", margin, "m"))
    # A worst margin is found to a fraction of its own size, so the least range needs its own.
    constraints.append(Constraint("range", lambda s: ca.norm_2(s.position), "m", advisory=True))
    if limit := limits.min_range_m:
        parameters["min_range"] = Parameter(limit, "m", positive=True)
        constraints.append(
            Constraint(
                "keep_out", lambda s: ca.norm_2(s.position) - s.min_range, "m", advisory=True
            )
        )
    if radius := least_radius(scenario.body, limits.min_altitude_km):
        parameters["min_radius"] = Parameter(radius, "km")
        constraints.append(Constraint("surface", _heights, "km", advisory=True))
    return constraints, parameters


def _diagonal(weight: float | list[float], size: int) -> Array:
    return np.broadcast_to(np.array(weight, dtype=float), size)


def _settled(near: Array, far: Array, price: Array, floor: float) -> tuple[Array, float]:
    """For a double integrator on each axis, its Riccati diagonal and its fastest pole.

    `far` weighs the state that is two integrations from the input, and `near` the other. The
    diagonal has `far` first. The orbit's own rate, `floor`, keeps a weak law's values realistic.
    """
    stiffness = np.maximum(np.sqrt(far / price), floor**2)
    damping = np.sqrt(near / price + 2 * stiffness)
    return np.append(price * damping * stiffness, price * damping), float(damping.max())


def settled(scenario: Scenario, orbit_rate: float = 0.0) -> tuple[Array, Array, float]:
    """The typical diagonals of P and of Q, and the loop's fastest pole in 1/s."""
    law, observer = scenario.law, scenario.observer
    R1, R2 = _diagonal(law.state_weight, 6), _diagonal(law.input_weight, 3)
    P, pole = _settled(R1[3:], R1[:3], R2 * scenario.spacecraft.mass_kg**2, orbit_rate)
    if not observer:
        return P, P, pole
    V1, V2 = _diagonal(observer.process_weight, 6), _diagonal(observer.measurement_weight, 3)
    Q, other = _settled(V1[:3], V1[3:], V2, orbit_rate)
    return P, np.roll(Q, 3), max(pole, other)


def _law(scenario: Scenario, state_scale: Array, orbit_rate: float) -> Law:
    law, observer = scenario.law, scenario.observer
    P, Q, _ = settled(scenario, orbit_rate / 10)
    saturated = law.saturate and scenario.spacecraft.max_thrust_n
    return riccati_law(
        Signals(aim=("m", 3)),
        state_matrix,
        input_matrix,
        state_weight=_diagonal(law.state_weight, 6),
        input_weight=_diagonal(law.input_weight, 3),
        initial=np.full(6, law.initial_riccati),
        state=lambda s: s.x[:6],
        goal=lambda s: ca.vertcat(s.aim, 0, 0, 0),
        feedforward=holding_thrust,
        saturate=lambda s, u: Ball(s.max_thrust).project(u) if saturated else u,
        observer=None
        if observer is None
        else RiccatiObserver(
            lambda s: np.eye(3, 6),
            process_weight=_diagonal(observer.process_weight, 6),
            measurement_weight=_diagonal(observer.measurement_weight, 3),
            initial=np.full(6, observer.initial_covariance),
            scale=Q,
        ),
        hold=law.hold_s or None,
        scale=P,
        state_scale=state_scale,
        groups=[0, 0, 1, 0, 0, 1],  # in the orbit plane, and out of it
    )
