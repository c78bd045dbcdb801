"""From a scenario to a design: the checks of its orbits, the terminal set and the governor."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from govern import (
    Array,
    ConvergenceGovernor,
    Design,
    Expression,
    Governor,
    InfeasibleError,
    InputError,
    ReferenceGovernor,
    Solver,
    Status,
    TerminalSet,
    Trajectory,
    Values,
)

from ..orbits.flight.burns import Path
from ..orbits.flight.dead_band import DeadBand
from ..orbits.flight.design import FLIGHT_METRICS, flown
from ..orbits.flight.law import FlightLaw
from ..orbits.flight.mishaps import misread_orbit
from ..orbits.inertial import spacecraft_cartesian
from ..orbits.mechanics.elements import each_row, element_rates, from_cartesian, to_cartesian
from ..orbits.oem import ephemerides
from ..orbits.placement import frame_conventions, osculating, tilt_warnings
from ..orbits.planning.comparison import EVERY_ELEMENT, compared
from ..orbits.planning.request import PLAN_METRICS
from ..orbits.standing_metrics import (
    OF_GOVERNOR,
    OF_PREDICTIONS,
    OF_TRUE_PLANT,
    with_standing_metrics,
)
from ..orbits.truth import spacecraft_truth
from ..orbits.upgrade import Upgrade
from . import law
from .arrival import ArrivalTest
from .claims import claims
from .engine import engine_of, sampled_for
from .figures import figures
from .level import FLOWN, scenario_level
from .loop import SINGULAR, closed_loop
from .results import metrics, warnings, with_cause_told
from .scenario import Scenario
from .terminal import terminal_set

_CONVENTIONS = (
    "The acceleration is radial, transverse and normal, held in that turning frame. The anomaly is "
    "the true one. The state's angles may be wrapped. The law turns raan and argp through the "
    "difference from the target as it is given, so choose a new target's branch yourself."
)
_LOOKS = 20  # at the dead band in each orbit, under continuous feedback
_METRICS = (
    *OF_TRUE_PLANT,
    *FLIGHT_METRICS,
    *OF_GOVERNOR,
    *OF_PREDICTIONS,
    *("terminal_level", "largest_rise_of_V"),
    *("error_in_a_km", "error_in_e", "error_in_i_deg", "error_in_raan_deg", "error_in_argp_deg"),
    *("tolerance_a_km", "tolerance_e", "tolerance_i_deg"),
    *("tolerance_raan_deg", "tolerance_argp_deg"),
    *PLAN_METRICS,
)


def _arrival_test(scenario: Scenario) -> tuple[ArrivalTest, float]:
    """With c0 at the target."""
    scenario.body.require_outside(scenario.limits.min_periapsis_km, "limits.min_periapsis_km")
    start, target = orbits(scenario)
    largest = scenario_level(scenario)(target)
    if not largest > 0:
        raise InfeasibleError("The terminal set has no size: c0 = 0. Rescale the weights.", "law")
    level = scenario.governor.terminal_level or FLOWN * largest
    return ArrivalTest(scenario, start, target, level), largest


def build(asked: Scenario) -> Design:
    test, largest = _arrival_test(asked)
    start, target, engine = test.start, test.target, engine_of(test)
    scenario = sampled_for(engine, asked)
    loop = closed_loop(scenario, **test.parameters())
    if loop.evaluate(law.depth, x=start, u=np.zeros(3))[0] >= 1:
        raise InfeasibleError(
            "It lies on a limit, or so deep in both margins that no barrier can hold them. Move it "
            "away from the limits, or narrow the margins.",
            "start",
        )
    terminal = terminal_set(scenario, loop)
    period = scenario.body.period(min(start[0], target[0]))
    duration = 3600 * scenario.duration_h
    step = _round_down(min(max(period / 90, duration / 200_000), duration / 100))
    hold = scenario.law.hold_s
    plain = Design(
        loop,
        start=start,
        target=target,
        duration=duration,
        arrival=test.margins,
        governor=_governor(scenario, terminal),
        truth=spacecraft_truth(
            scenario,
            scenario.truth,
            loop,
            start,
            cartesian=_inertial,
            rate=lambda s, x, acceleration: element_rates(x, acceleration, s.mu),
        ),
        cartesian=spacecraft_cartesian(loop.plant, from_cartesian),
        stop_on_arrival=scenario.stop_on_arrival,
        solver=scenario.solver.over(Solver("dopri5" if hold else "rodas4", 1e-9)),
        output_step=hold * max(1, math.floor(step / hold)) if hold else step,
        title="Orbit transfer by a barrier law",
        warnings=list(warnings(test, loop, largest)),
        conventions=_CONVENTIONS + frame_conventions(scenario),
        review=partial(with_cause_told, test),
        metrics=partial(metrics, test),
        figures=partial(figures, scenario, target),
        claims=lambda run: claims(scenario, plain, run),
        files=lambda run: ephemerides(scenario, design, run, partial(_states, scenario)),
    )
    band = DeadBand(errors=test.shares).for_scenario(scenario, test.mean, period)
    design = flown(
        plain,
        FlightLaw(loop, engine, band, look=period / _LOOKS),
        misread_orbit(plain, _inertial),
        lambda run: Path(states := _states(scenario, run)["spacecraft"], states),
        test.finest / max(test.size, test.finest),
        engine.warnings(asked.law.hold_s, hold),
    )
    limits = scenario.limits
    power = None if limits.acceleration_directions else limits.max_acceleration_km_s2
    return with_standing_metrics(compared(design, scenario, target, EVERY_ELEMENT, power), _METRICS)


def _inertial(s: Values, x: Expression) -> Expression:
    return to_cartesian(x, s.mu)


def _states(scenario: Scenario, run: Trajectory) -> dict[str, Array]:
    return {"spacecraft": each_row(to_cartesian, run.x, scenario.body.mu_km3_s2)}


def _rejudges(scenario: Scenario, row: Mapping[str, Any]) -> bool:
    test = _arrival_test(scenario)[0]
    tilted = any(tilt_warnings(scenario, scenario.target, test.tolerances[2]))
    unexplained = bool(scenario.j2_area) and row["status"] != Status.ARRIVED
    return (test.wide and not test.box.given) or tilted or unexplained


def _stops_short_of_the_equator(scenario: Scenario) -> bool:
    """Whether that is what sets c0 somewhere on the segment."""
    (start, target), level = orbits(scenario), scenario_level(scenario)
    references = np.linspace(start[:3], target[:3], 33)
    return any(level(r) < level(np.append(r[:2], np.pi / 2)) for r in references)


upgrade = Upgrade({}, _rejudges, _stops_short_of_the_equator)


def _round_down(seconds: float) -> float:
    """A round step: 1, 2, 3 or 6 times a power of ten."""
    decade = 10.0 ** math.floor(math.log10(seconds))
    return max(n * decade for n in (1, 2, 3, 6) if n == 1 or n * decade <= seconds)


def orbits(scenario: Scenario) -> tuple[Array, Array]:
    """The start's six elements and the target's five, with its angles on the branch to fly."""
    limits, options = scenario.limits, scenario.law
    start = osculating(scenario, scenario.start, "start")
    target = scenario.target.as_written(scenario.body, "target")[:5]
    if scenario.target.position_km and scenario.target.element_type != "mean":
        target = osculating(scenario, scenario.target, "target")[:5]
    for key, (a, e, i) in (("start", start[:3]), ("target", target[:3])):
        if e <= SINGULAR or e >= 1 - SINGULAR:
            raise InputError(
                f"The classical elements are singular at e = {e:.0f}. Give an eccentricity between "
                "the barrier's margin and 1, or use the q-law model for a circular orbit.",
                f"{key}.e",
            )
        if min(i, math.pi - i) <= SINGULAR:
            raise InputError(
                "The classical elements are singular on an equatorial orbit. Give an inclination "
                "between 0 and 180 deg, or use the q-law model.",
                f"{key}.i_deg",
            )
        for name, value, limit, margin, unit in (
            ("periapsis", a * (1 - e), limits.min_periapsis_km, options.periapsis_margin_km, " km"),
            ("eccentricity", e, limits.min_eccentricity, options.eccentricity_margin, ""),
        ):
            if value < limit:
                raise InfeasibleError(
                    f"Its {name} of {value:.6g}{unit} breaks the limit of {limit:.6g}{unit}. Raise "
                    f"it, or lower limits.min_{name}{unit.replace(' ', '_')}.",
                    key,
                )
            if key == "target" and value <= limit + margin:
                raise InfeasibleError(
                    f"Its {name} of {value:.6g}{unit} is inside the barrier's margin, so c0 = 0. "
                    f"Raise it above {limit + margin:.6g}{unit}, or narrow "
                    f"law.{name}_margin{unit.replace(' ', '_')}.",
                    key,
                )
    if options.angles == "shortest":
        target[3:] -= 2 * np.pi * np.round((target[3:] - start[3:5]) / (2 * np.pi))
    return start, target


def _governor(scenario: Scenario, terminal: TerminalSet) -> Governor | None:
    options = scenario.governor
    if options.kind == "none":
        return None
    search: dict[str, Any] = {
        "terminal": terminal,
        "start": lambda s: s.x[:5],
        "horizon": 3600 * options.horizon_h,
        "period": 3600 * options.period_h,
        "method": options.method,
        "bisections": options.bisections,
        "scan_points": options.scan_points,
        "delta": options.delta,
        "distance": lambda s: ca.sqrt(2 * law.nominal_lyapunov(s, s.target)),
    }
    if options.kind == "convergence":
        return ConvergenceGovernor(**search)
    steady_margin = {
        "periapsis": scenario.law.periapsis_margin_km / 2,
        "eccentricity": scenario.law.eccentricity_margin / 2,
        "acceleration": np.min(scenario.limits.max_acceleration_km_s2) / 2,
    }
    return ReferenceGovernor(steady_margin=steady_margin, **search)
