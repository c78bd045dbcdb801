"""From a scenario to a design: the checks of its target, and the governor."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np

from govern import (
    Cartesian,
    ClosedLoop,
    Design,
    Expression,
    InfeasibleError,
    InputError,
    ParameterGovernor,
    Signals,
    Status,
    Trajectory,
    Values,
)

from ..orbits.arrival import met_at_start
from ..orbits.flight.mishaps import with_mishaps
from ..orbits.mechanics.hill import hill_axes, to_hill
from ..orbits.placement import input_warnings
from ..orbits.standing_metrics import OF_GOVERNOR, OF_TRUE_PLANT, with_standing_metrics
from ..orbits.upgrade import Upgrade
from . import loop
from .claims import claims
from .figures import figures
from .formation import WIDEST_KM, Formation
from .results import files, metrics
from .scenario import Scenario
from .tightening import tightening, tolerated
from .verdict import rejudges, reviewed

_CONVENTIONS = (
    "States are in Hill's frame of the reference orbit: radial, along-track and normal. A command "
    "is an impulse on those axes, to apply at once. Time counts from the scenario's start and must "
    "be a whole number of steps, since it sets the phase of every orbit. A "
    "shift is in steps, from 0 to one less than an orbit. Targets must lie on the governor's grid. "
    "Each row of the parameter orbit holds the radial cosine and sine amplitudes, the normal ones, "
    "and the along-track offset. In inertial axes, the origin is the reference orbit's own state."
)
_LINEAR = 0.01  # of the periapsis radius
_METRICS = (
    *OF_TRUE_PLANT,
    *OF_GOVERNOR,
    *("predictions", "optimality_gap", "unconverged_nlps"),
    *("min_separation_km", "min_separation_between_samples_km", "speed_at_min_separation_m_s"),
    *("delta_v_each_m_s", "max_impulse_m_s", "applied_delta_v_each_m_s", "max_applied_impulse_m_s"),
    *("target_separation_km", "final_error_km", "tolerance_km", "tolerated_disturbance_m_s"),
    *("scales_reached_step", "first_scales", "first_shifts", "first_cost"),
)


def build(scenario: Scenario) -> Design:
    formation = Formation(scenario)
    _require_safe_target(formation)
    governor, fleet, orbit = _governor(formation), formation.fleet, scenario.orbit
    placed = orbit.mean_motion_rad_s is None or orbit.i_deg is not None
    if scenario.output.commands and not placed:
        message = "An inertial direction needs the orbit's plane. Give orbit.i_deg."
        raise InputError(message, "output.commands")
    design = Design(
        fleet.loop,
        start=formation.start,
        target=formation.target,
        duration=scenario.steps * formation.motion.step,
        arrival=fleet.each(loop.formed),
        governor=governor,
        truth=loop.truth_of(scenario, formation.motion, fleet, formation.start),
        cartesian=_cartesian(fleet.loop),
        title=f"Formation of {formation.count} spacecraft",
        warnings=lambda run: [*_design_warnings(formation), *_run_warnings(formation, run)],
        conventions=_CONVENTIONS,
        review=partial(reviewed, formation),
        metrics=partial(metrics, formation),
        figures=lambda run: figures(formation, design, run),
        claims=partial(claims, formation),
        files=partial(files, formation, placed),
    )
    truth = with_mishaps(design, scenario, lambda _, x, errors: x + errors / 1e3, formation.count)
    design = replace(design, truth=truth)
    return with_standing_metrics(design, _METRICS)


def _cartesian(members: ClosedLoop) -> Cartesian:
    """Each member's inertial state and impulse have the names of its relative ones."""

    def relative(s: Values) -> Expression:
        return [to_hill(s.x[:6], state - s.x[:6]) for state in ca.vertsplit(s.x[6:], 6)]

    return Cartesian(
        Signals(origin_position=("km", 3), origin_velocity=("km/s", 3)) + members.plant.state,
        relative,
        members.plant.input,
        lambda s: [hill_axes(s.x[:6]) @ impulse for impulse in ca.vertsplit(s.u, 3)],
    )


def _require_safe_target(formation: Formation) -> None:
    limit = formation.scenario.limits.min_separation_km
    if formation.separated and (apart := formation.target_separations[0]).min() < limit:
        pair = (int(ends[apart.argmin()]) for ends in np.triu_indices(formation.count, 1))
        raise InfeasibleError(
            f"The target formation breaks the limit separation: {formation.fleet.label(*pair)} "
            f"come within {apart.min():.6g} km, and the limit is {limit:g} km. Change their scales "
            "or phases, or lower limits.min_separation_km.",
            "spacecraft.scales",
        )
    if formation.chords and (gaps := formation.target_gaps).min() < formation.least_between:
        pair = (int(ends[gaps.argmin()]) for ends in np.triu_indices(formation.count, 1))
        raise InfeasibleError(
            f"The target formation breaks the limit collision: {formation.fleet.label(*pair)} may "
            f"come within {gaps.min():.6g} km between steps, and the limit is "
            f"{formation.least_between:g} km. Change their orbits, or lower "
            "limits.min_separation_between_steps_km.",
            "governor.between_steps",
        )


def _governor(formation: Formation) -> ParameterGovernor | None:
    options = formation.scenario.governor
    if options.kind == "none":
        return None
    if "scale" in formation.shifts:
        values = formation.grids[0].values
        for index, scale in enumerate(formation.scenario.spacecraft.scales):
            if np.abs(values - scale).min() > 1e-6 * options.scales.step:
                raise InputError(
                    f"The scale {scale:g} of spacecraft {index + 1} is not among governor.scales, "
                    f"so it could never be reached. The nearest is "
                    f"{values[np.abs(values - scale).argmin()]:g}: use that, or change the grid.",
                    "spacecraft.scales",
                )
    return ParameterGovernor(
        fleet=formation.fleet,
        grids=formation.grids,
        cost=loop.cost,
        horizon=options.horizon_steps,
        start=options.start,
        update=options.update,
        tightening=tightening(formation),
        time_limit=options.time_limit_s,
    )


def _design_warnings(formation: Formation) -> Iterator[str]:
    scenario, (a, e) = formation.scenario, formation.motion.elements[:2]
    bound, radius = scenario.governor.disturbance_bound_m_s, scenario.disturbance.radius_m_s
    if scenario.governor.kind != "none":
        if radius > bound:
            yield (
                f"The disturbance of {radius:g} m/s is above governor.disturbance_bound_m_s = "
                f"{bound:g}, so other seeds may break a limit."
            )
        if scenario.noisy:
            yield "The governor leaves out the noise of [navigation], so it may break a limit."
        if bound and (most := tolerated(formation)) is not None and bound > most:
            yield (
                f"The settled formation tolerates {most:.4g} m/s, less than "
                "governor.disturbance_bound_m_s. It may never be reached: spread it out."
            )
    yield from input_warnings(scenario)
    met = formation.start_errors[:, 0].max() <= formation.arrival_error
    given = scenario.arrival.error_km is not None
    yield from met_at_start(met, given, formation.start_errors.max())
    if (size := formation.extent) > _LINEAR * a * (1 - e) and not scenario.truth:
        yield (
            f"The formation reaches {size:.3g} km from the origin, where the linear model is poor. "
            "Add a [truth] table to fly the nonlinear one."
        )


def _run_warnings(formation: Formation, run: Trajectory) -> Iterator[str]:
    found, limit = run.metrics, formation.scenario.limits.min_separation_km
    between = found.get("min_separation_between_samples_km")
    if between is not None and between < limit <= found["min_separation_km"]:
        yield (
            f"The separation is kept at the steps, but falls to {between:.6g} km between them. Set "
            "governor.between_steps = true, or shorten the step."
        )
    if gap := found.get("optimality_gap"):
        yield (
            f"A search was cut short, and the optimum may cost up to {100 * gap:.3g}% less. "
            "Raise governor.time_limit_s."
        )
    scenario = formation.scenario
    perturbed = scenario.truth or scenario.disturbance.radius_m_s or scenario.noisy
    if perturbed and run.status == Status.ARRIVED:
        held = round((run.t[-1] - found["arrival_time_s"]) / formation.motion.step)
        if held < formation.motion.steps_per_orbit:
            yield (
                f"It has been within arrival.error_km for only {held} steps, less than an orbit, "
                "and may leave again. Fly more steps."
            )
    still = max(2 * formation.count, formation.motion.steps_per_orbit)
    if run.status == Status.TIMEOUT and run.decisions and len(run.t) > still:
        waiting = np.any(run.r[-1].reshape(formation.count, -1) != formation.target, axis=1)
        if waiting.any() and np.all(run.r[-still:] == run.r[-1]):
            yield (
                f"The governor has held {formation.fleet.label(*np.flatnonzero(waiting)[:10])} "
                f"short of the target for the last {still} steps, so a longer run may not help. "
                "Run govern verify, and see Assumptions 4 and 6."
            )


upgrade = Upgrade({"error_km": WIDEST_KM}, rejudges)
