"""From a scenario to a design: its checks, the start, the true plant and the governor."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from govern import (
    Array,
    Cartesian,
    ClosedLoop,
    Design,
    Expression,
    Governor,
    InputError,
    ReferenceGovernor,
    Route,
    Schedule,
    Signals,
    Solver,
    Trajectory,
    Truth,
    Uncertainty,
    Values,
)

from ..orbits.arrival import met_at_start
from ..orbits.flight.burns import Path
from ..orbits.flight.design import FLIGHT_METRICS, flown
from ..orbits.flight.engine import Engine
from ..orbits.flight.law import FlightLaw
from ..orbits.mechanics.elements import anomaly_rate, each_row
from ..orbits.mechanics.hill import from_hill, hill_axes, to_hill
from ..orbits.oem import ephemerides
from ..orbits.placement import frame_conventions, input_warnings, osculating
from ..orbits.standing_metrics import (
    OF_GOVERNOR,
    OF_PREDICTIONS,
    OF_TRUE_PLANT,
    with_standing_metrics,
)
from ..orbits.truth import relative_truth
from ..orbits.upgrade import Upgrade
from .drift import least_drift_range
from .engine import dead_band, engine_of, law_pole, sampled_for, usual_hold
from .figures import figures
from .loop import accuracy_length, closed_loop, drift_horizon, normal_swing, settled
from .scenario import WIDEST_KM, Scenario
from .verdict import closest_approach, completed, manoeuvre_km, rejudges, reviewed, start_of

_LINEAR_RANGE = 50e3  # m; the paper's bound for its linear model
_MOST_TURN = 0.25  # rad of the orbit in one hold
_SUBSTEP_TURN = 0.03  # rad; any more, and a predicted orbit drifts from its period
_MOST_TIME_CONSTANTS = 2e6  # in a run
_MOST_PREDICTED = 3e7  # steps, in all the governor's predictions
_MOST_DRAWS = 2_000_000
_CONVENTIONS = (
    "Position, velocity, aim and thrust are on the target's radial, along-track and normal axes; "
    "the velocity is the rate seen in that turning frame, and the thrust is held in it. "
    "target_position and target_velocity are inertial. Call the law once in every hold, since each "
    "call advances the Riccati state by one hold."
)
_CARTESIAN = Cartesian(
    Signals(
        position=("m", 3), velocity=("m/s", 3), target_position=("m", 3), target_velocity=("m/s", 3)
    ),
    lambda s: [to_hill(s.x[6:], s.x[:6] - s.x[6:]), s.x[6:]],
    Signals(thrust=("N", 3)),
    lambda s: hill_axes(s.x[6:]) @ s.u,
)
_METRICS = (
    *OF_TRUE_PLANT,
    *OF_GOVERNOR,
    *OF_PREDICTIONS,
    *("updates_without_route", "arrival_orbits", "final_range_m", "final_error_m", "tolerance_m"),
    *("final_position_error_m", "final_velocity_error_m_s"),
    *("min_range_m", "speed_at_min_range_m_s", "min_drift_range_m"),
    *FLIGHT_METRICS,
)


def build(scenario: Scenario) -> Design:
    mu = scenario.body.mu_km3_s2
    elements = osculating(scenario, scenario.target, "target")
    if not (1e-3 <= elements[0] <= 1e11 and 1e-15 <= mu <= 1e15 and elements[1] <= 0.999):
        raise InputError(
            "The orbit needs a from 1 m to 1e11 km, e up to 0.999, and mu from 1e-15 to 1e15 "
            "km^3/s^2. Check the units.",
            "target",
        )
    period = scenario.body.period(elements[0])
    duration = scenario.duration_orbits * period
    fastest_turn = float(anomaly_rate(np.append(elements[:5], 0), mu))
    start, ball_given = start_of(scenario), scenario.arrival.range_km is not None
    _require_flyable(scenario, start, duration, fastest_turn)
    asked = completed(scenario, start)
    engine = engine_of(asked, fastest_turn)
    scenario = sampled_for(engine, asked)
    if scenario.law.hold_s != asked.law.hold_s:
        _require_flyable(scenario, start, duration, fastest_turn)
    loop = closed_loop(scenario, start[6:])
    hold, pole = scenario.law.hold_s, settled(scenario)[2]
    step = min(period / 200, duration / 500, max(0.25 / pole, duration / 5000))
    substeps = max(1, math.ceil(hold * fastest_turn / _SUBSTEP_TURN))
    plain = Design(
        loop,
        start=start,
        target=scenario.arrival.position_m,
        duration=duration,
        arrival=partial(_arrived, scenario),
        governor=_governor(scenario, loop, duration, engine),
        uncertainty=_uncertainty(scenario),
        route=_route(scenario),
        cartesian=_CARTESIAN,
        truth=_truth(scenario, loop, start, duration),
        solver=scenario.solver.over(
            Solver("dopri5" if hold else "dop853", 1e-10, substeps=substeps)
        ),
        output_step=hold * max(1, math.floor(step / hold)) if hold else step,
        title="Rendezvous by forward-integrating Riccati feedback",
        warnings=list(_warnings(scenario, elements, start, ball_given)),
        conventions=_CONVENTIONS
        + frame_conventions(scenario)
        + (" The velocity input is not used." if scenario.observer else ""),
        review=partial(reviewed, scenario, ball_given),
        metrics=lambda run: (
            _metrics(scenario, period, run) | closest_approach(scenario, design, run)
        ),
        figures=partial(figures, scenario),
        claims=lambda run: _claims(scenario, plain, run),
        files=lambda run: ephemerides(scenario, design, run, _states),
    )
    look, bounded = usual_hold(engine, scenario), bool(scenario.uncertainty)
    design = flown(
        plain,
        FlightLaw(loop, engine, dead_band(scenario), look, smooth_slopes=bounded),
        lambda _, x, errors: x + ca.vertcat(errors, ca.SX.zeros(6)),
        lambda run: Path(*_states(run).values()),
        scenario.arrival.radius_m / max(1e3 * manoeuvre_km(scenario, start), 1e-9),
        engine.warnings(asked.law.hold_s, hold),
    )
    return with_standing_metrics(design, _METRICS)


def _claims(scenario: Scenario, design: Design, run: Trajectory) -> Any:
    from .claims import claims

    return claims(scenario, design, run)


def _require_flyable(
    scenario: Scenario, start: Array, duration: float, fastest_turn: float
) -> None:
    hold, pole = scenario.law.hold_s, settled(scenario)[2]
    if hold * fastest_turn > _MOST_TURN:
        raise InputError(
            "The sampled law takes the orbit as fixed over a hold, which fails at periapsis. Keep "
            f"it below {_MOST_TURN / fastest_turn:.3g} s.",
            "law.hold_s",
        )
    if hold and duration / hold > 5 * _MOST_TIME_CONSTANTS:
        raise InputError(
            f"The run has {duration / hold:.3g} holds. Lengthen them, or shorten it.", "law.hold_s"
        )
    if not hold and pole * duration > _MOST_TIME_CONSTANTS:
        raise InputError(
            f"These weights give a time constant of {1 / pole:.3g} s, too short to follow for "
            f"{duration:.3g} s. Raise law.input_weight or observer.measurement_weight, or shorten "
            "the run. Weights are for SI units.",
            "law",
        )
    if scenario.spacecraft.thrust_axes != "all" and any(scenario.arrival.position_m):
        raise InputError(
            "Along-track thrust cannot hold a point away from the target. Set it to [0, 0, 0].",
            "arrival.position_m",
        )
    for key, km in (
        ("start.position_km", math.hypot(*start[:3]) / 1e3),
        ("arrival.position_m", math.hypot(*scenario.arrival.position_m) / 1e3),
    ):
        if km >= scenario.limits.lost_range_km:
            raise InputError("It is beyond limits.lost_range_km. Check its unit.", key)


def _arrived(scenario: Scenario, s: Values) -> list[Expression]:
    margins = [s.arrival_range - ca.norm_2(s.position - s.target)]
    if scenario.arrival.speed_m_s:
        margins.append(s.arrival_speed - ca.norm_2(s.velocity))
    if scenario.spacecraft.thrust_axes != "all":
        # Nothing damps this swing, so a run that ends as it crosses the plane has not arrived.
        margins.append(s.arrival_range - normal_swing(s))
    return margins


def _noise(scenario: Scenario, duration: float) -> Schedule | None:
    observer = scenario.observer
    if not (observer and observer.noise_m):
        return None
    period = observer.noise_period_s or scenario.law.hold_s or 10.0
    if duration / period > _MOST_DRAWS:
        raise InputError(
            f"The run needs over {_MOST_DRAWS:,} draws. Lengthen it.", "observer.noise_period_s"
        )
    draws = np.random.default_rng(observer.seed).normal(size=(int(duration / period) + 2, 3))
    return Schedule(Signals(noise=("m", 3)), period, observer.noise_m * draws)


def _truth(scenario: Scenario, loop: ClosedLoop, start: Array, duration: float) -> Truth | None:
    def error(s: Values) -> Expression:
        return ca.vertcat(s.noise, ca.SX.zeros(9))

    noise = _noise(scenario, duration)
    if noise and scenario.truth is None:
        return Truth(loop.plant, start, sense=lambda s: s.x + error(s), noise=noise)
    return relative_truth(
        scenario,
        scenario.truth,
        loop,
        start[6:] / 1e3,
        start[:6] / 1e3,
        mass_kg=scenario.spacecraft.mass_kg,
        observe=lambda s, hill, origin: 1e3 * ca.vertcat(hill, origin),
        error=error if noise else None,
        noise=noise,
        size_km=accuracy_length(scenario) / 1e3,
    )


def _uncertainty(scenario: Scenario) -> Uncertainty | None:
    """Bounds on the parts of a scaled and turned thrust, along the command and across it."""
    if not (table := scenario.uncertainty):
        return None
    size, angle = table.thrust_error, math.radians(table.direction_error_deg)
    across = (1 + size) * math.sin(angle)
    return Uncertainty(
        varying={
            "thrust_error": ((1 - size) * math.cos(angle) - 1, size),
            "thrust_turn": (-across, across),
        },
        sensing={"position": table.position_error_m, "velocity": table.velocity_error_m_s},
        enforce=table.enforce,
    )


def _route(scenario: Scenario) -> Route | None:
    if not (radius := scenario.limits.sphere_radius_m) or scenario.governor.kind == "none":
        return None
    return Route(lower=np.full(3, -2 * radius), upper=np.full(3, 2 * radius))


def _governor(
    scenario: Scenario, loop: ClosedLoop, duration: float, engine: Engine
) -> Governor | None:
    options, limits, craft = scenario.governor, scenario.limits, scenario.spacecraft
    if options.kind == "none":
        return None
    kept = [limit.name for limit in loop.constraints if not limit.advisory]
    for refused, reason in (
        (not kept, "It has no limit to keep. Set one in [limits]."),
        (craft.thrust_axes != "all", 'It needs spacecraft.thrust_axes = "all" to hold a point.'),
        (scenario.observer, "It predicts from the measured velocity. Remove [observer]."),
    ):
        if refused:
            raise InputError(reason, "governor.kind")
    step = scenario.law.hold_s or 1 / max(settled(scenario)[2], engine.fastest_turn)
    updates = max(1, duration / options.period_s)
    if updates * (options.horizon_s / step + 10) > _MOST_PREDICTED / (options.bisections + 1):
        raise InputError(
            "Its predictions would take too long. Shorten governor.horizon_s or duration_orbits, "
            "or lengthen governor.period_s.",
            "governor",
        )
    margins = {
        "cone": options.cone_margin_m,
        "sphere": options.cone_margin_m,
        "passive_safety": options.cone_margin_m,
        "thrust": options.thrust_margin_n or (craft.max_thrust_n or 0) / 2,
        "closing_speed": options.closing_speed_margin_m_s
        or (limits.max_closing_speed_m_s or 0) / 2,
    }
    return ReferenceGovernor(
        horizon=options.horizon_s,
        period=options.period_s,
        start=lambda s: s.position,
        method=options.method,
        bisections=options.bisections,
        steady_margin={name: margins[name] for name in kept},
        clearance=_room_for_a_pulse(scenario, engine, kept),
    )


def _room_for_a_pulse(scenario: Scenario, engine: Engine, kept: list[str]) -> dict[str, float]:
    """The least difference in the state can make a pulse come sooner or later than predicted."""
    if not (pulse := engine.pulse(scenario.law.hold_s)):
        return {}
    shift, table = pulse / law_pole(scenario), scenario.limits.passive_safety
    room = {"cone": shift, "sphere": shift, "closing_speed": pulse}
    if table:  # along the track, a change of speed drifts three times as fast
        period = scenario.body.period(osculating(scenario, scenario.target, "target")[0])
        room["passive_safety"] = pulse * period * (3 * table.horizon_orbits + 4 / math.tau)
    return {name: room[name] for name in kept if name in room}


def _warnings(scenario: Scenario, elements: Array, start: Array, given: bool) -> Iterator[str]:
    if scenario.truth is None and np.linalg.norm(start[:3]) > _LINEAR_RANGE:
        yield (
            "This run flies the linear model, which does not hold beyond about 50 km: the real "
            "chaser may be lost where this one arrives. Add a [truth] table."
        )
    if scenario.truth is None and elements[0] * (1 - elements[1]) < (scenario.body.radius or 0):
        yield "The target's periapsis is inside the body."
    truth = scenario.truth
    forces = truth and (
        truth.j2,
        truth.drag,
        truth.radiation_pressure,
        truth.sun_gravity,
        truth.moon_gravity,
    )
    if scenario.limits.passive_safety and forces and any(forces):
        yield (
            "Passive safety is judged under two-body gravity. Widen its radius by what the forces "
            "of [truth] add to the drift, which faults.thrust_lost_at_s shows."
        )
    if scenario.noisy and scenario.governor.kind != "none" and not scenario.uncertainty:
        yield "The governor leaves out the noise of [navigation]. Bound it in [uncertainty]."
    pole = law_pole(scenario)
    if pole * scenario.law.hold_s > 1:
        yield (
            f"law.hold_s is longer than the law's time constant of {1 / pole:.3g} s, so the loop "
            "may chatter or be unstable. Run govern verify."
        )
    if scenario.spacecraft.thrust_axes != "all" and (start[2] or start[5]):
        yield "Along-track thrust cannot remove the start's motion out of the orbit plane."
    yield from input_warnings(scenario)
    arrival = scenario.arrival
    near = math.dist(start[:3], arrival.position_m) <= arrival.radius_m
    slow = math.hypot(*start[3:6]) <= (arrival.speed_m_s or math.inf)
    yield from met_at_start(near and slow, given, manoeuvre_km(scenario, start))


def _metrics(scenario: Scenario, period: float, run: Trajectory) -> dict[str, Any]:
    arrival = run.metrics["arrival_time_s"]
    metrics = {
        "arrival_orbits": None if arrival is None else arrival / period,
        "final_range_m": float(run["range"][-1]),
        "final_error_m": math.dist(run["position"][-1], scenario.arrival.position_m),
        "tolerance_m": scenario.arrival.radius_m,
    }
    table, mu = scenario.limits.passive_safety, 1e9 * scenario.body.mu_km3_s2
    until = (table and table.until_range_m) or 0.0
    metrics["min_drift_range_m"] = least_drift_range(run, mu, drift_horizon(scenario), until)
    if "estimate" in run.signals:
        metrics["final_position_error_m"] = float(run["position_error"][-1])
        metrics["final_velocity_error_m_s"] = float(run["velocity_error"][-1])
    return metrics


def _states(run: Trajectory) -> dict[str, Array]:
    chaser = each_row(lambda x: x[6:] + from_hill(x[6:], x[:6]), run.x)
    return {"target": run.x[:, 6:] / 1e3, "chaser": chaser / 1e3}


upgrade = Upgrade({"range_km": WIDEST_KM}, rejudges)
