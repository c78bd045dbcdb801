"""From a scenario to a design."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from govern import Array, Design, InputError, Panel, Parameter, Solver, Trajectory, Values

from ..orbits.arrival import default_tolerance, manoeuvre, radians
from ..orbits.figures import LIMIT
from ..orbits.flight.dead_band import DeadBand
from ..orbits.low_thrust.circle import ends, judged_mean
from ..orbits.low_thrust.claims import largest_rise
from ..orbits.low_thrust.coordinates import EQUINOCTIAL, EQUINOCTIAL_CONVENTIONS
from ..orbits.low_thrust.design import TRANSFER_METRICS, may_have_hit, transfer_design
from ..orbits.low_thrust.figures import element_panels, log_panel, periapsis_panel
from ..orbits.low_thrust.transfer import Transfer
from ..orbits.mechanics import equinoctial
from ..orbits.mechanics.elements import each_row
from ..orbits.mechanics.mean import mean_elements
from ..orbits.placement import tilt_warnings
from ..orbits.planning.comparison import SHAPE_AND_TILT, compared
from ..orbits.planning.request import PLAN_METRICS
from ..orbits.standing_metrics import with_standing_metrics
from ..orbits.upgrade import Upgrade
from .claims import ROUNDING, claims, record_of_W
from .functions import forwarding
from .gains import Gains, design_gains
from .loop import closed_loop, errors
from .scenario import Arrival, Scenario

_DESIGNED = ("eps", "alpha", "c2", "lam_bar", "eps_bar", "kap_b", "rho")
_CONVENTIONS = EQUINOCTIAL_CONVENTIONS + " The slot is at target_longitude when the time is 0."
_WIDEST = {"relative_p": 1e-3, "e": 1e-3, "i_deg": 0.05, "phase_deg": 0.5}
_METRICS = (
    *TRANSFER_METRICS,
    *("p_settled_s", "e_settled_s", "i_settled_s", "phase_settled_s", "delta_v_to_arrival_m_s"),
    *("final_phase_deg", "relative_rise_of_W", "final_rho", "radial_bound_km_s2"),
    *("tolerance_p_km", "tolerance_e", "tolerance_i_deg", "tolerance_phase_deg"),
    *(f"gain_{name}" for name in _DESIGNED),
    "edelbaum_delta_v_m_s",  # always None, since that estimate ignores the phase
    *PLAN_METRICS,
)


def _tolerances(scenario: Scenario) -> tuple[float, list[float]]:
    """The size of the manoeuvre, and the tolerances on p/p0 - 1, e, i and phase."""
    box, (start, goal) = scenario.arrival, ends(scenario, scenario.target)
    ahead = math.remainder(start[3:].sum() - math.radians(scenario.target.longitude_deg), math.tau)
    size, a = max(manoeuvre(start, goal), abs(ahead)), goal[0]
    phases = [radians(box.phase_deg), box.along_track_km and box.along_track_km / a]
    given = [box.relative(box.relative_p, a), box.e or box.implied(a), radians(box.i_deg)]
    given.append(min(filter(None, phases), default=None))
    widest = (math.radians(value) if "deg" in key else value for key, value in _WIDEST.items())
    return size, [v or default_tolerance(w, size) for v, w in zip(given, widest, strict=True)]


def build(scenario: Scenario) -> Design:
    options, box, a = scenario.law, scenario.arrival, scenario.target.radius(scenario.body)
    limits = np.broadcast_to(scenario.limits.max_acceleration_km_s2, 3).tolist()
    gravity = scenario.body.mu_km3_s2 / a**2
    if not 1e-7 <= min(limits) / gravity <= max(limits) / gravity <= 10:
        raise InputError(
            f"Each limit must be from 1e-7 to 10 times gravity at the target, {gravity:.4g} km/s^2."
            " Check the unit.",
            "limits.max_acceleration_km_s2",
        )
    mean = judged_mean(scenario, scenario.target)
    size, tolerances = _tolerances(scenario)
    goal = np.array([a, 0, 0, 0, 0])
    # An error in a moves the phase by 3 pi times as much in each orbit.
    finest = min(box.finest(goal, tolerances[:3]), tolerances[3] / (3 * math.pi))
    transfer = Transfer(
        scenario, EQUINOCTIAL, options, a, finest, max_acceleration=max(limits), mean=mean
    )
    transfer.require_clear_target(a)
    gains = design_gains(options, limits[0] / gravity, limits[1] / gravity)
    numbers = {"tolerances": Parameter(tolerances, positive=True)} | box.apsis_parameters()
    loop = closed_loop(transfer, gains, options.ratchet, limits, **numbers)

    def arrival(s: Values) -> list[Any]:
        x = transfer.judged(s)
        shape, margins = equinoctial.shape(x), [s.tolerances - errors(s, x)]
        if box.a_km:
            margins.append(s.tolerances[0] - ca.fabs(shape[0] / s.target_a - 1))
        return margins + box.apsis_margins(s, shape, [s.target_a, 0])

    def shares(s: Values) -> Any:
        x = transfer.judged(s)
        shape = equinoctial.shape(x)
        of_a = [(shape[0] / s.target_a - 1) / s.tolerances[0]] * bool(box.a_km)
        apsides = box.apsis_shares(s, shape, [s.target_a, 0])
        return ca.vertcat(errors(s, x) / s.tolerances, *of_a, *apsides)

    bound = gravity * gains.radial_bound()
    warnings = list(tilt_warnings(scenario, scenario.target, tolerances[2]))
    if bound > limits[0] * (1 + ROUNDING):
        warnings.append(
            f"These gains bound u1 + u2 only by {bound / limits[0]:.4g} times the radial limit, so "
            "W may rise while the radial axis is clipped. Run govern verify."
        )
    fixed = {"radial_bound_km_s2": bound, "tolerance_p_km": a * tolerances[0]}
    fixed |= {"tolerance_e": tolerances[1], "tolerance_i_deg": math.degrees(tolerances[2])}
    fixed["tolerance_phase_deg"] = math.degrees(tolerances[3])
    fixed |= {f"gain_{name}": getattr(gains, name) for name in _DESIGNED}
    design = transfer_design(
        transfer,
        loop,
        goal,
        target=[a, math.radians(scenario.target.longitude_deg)],
        arrival=arrival,
        size=size,
        band=DeadBand(errors=shares, rest=0.2, wake=0.6),  # the phase drifts on as the law wakes
        title="Transfer to a slot by the bounded phasing law",
        warnings=warnings,
        solver=_solver(transfer, gains),
        conventions=_CONVENTIONS,
        metrics=lambda run: _metrics(transfer, tolerances, run) | fixed,
        figures=partial(_figures, transfer, limits),
        claims=partial(claims, transfer, loop, gains, limits[0] / gravity),
    )
    return with_standing_metrics(compared(design, scenario, goal, SHAPE_AND_TILT, limits), _METRICS)


def _rejudges(scenario: Scenario, row: Mapping[str, Any]) -> bool:
    tolerances = _tolerances(scenario)[1]
    given = scenario.arrival.model_dump(exclude_none=True)
    former = scenario.model_copy(update={"arrival": Arrival.model_validate(_WIDEST | given)})
    return (
        tolerances != _tolerances(former)[1]
        or row["metrics"].get("edelbaum_delta_v_m_s") is not None
        or any(tilt_warnings(scenario, scenario.target, tolerances[2]))
        or may_have_hit(scenario, row)
    )


upgrade = Upgrade(_WIDEST, _rejudges)


def _solver(transfer: Transfer, gains: Gains) -> Solver:
    """Fifth order, as a higher one gains nothing at the law's many corners.

    On an eccentric orbit M(x2) swings through many turns, and each reverses u1. The budget allows
    for those, and otherwise ends a loop that chatters before it has taken minutes.
    """
    a, e = transfer.start[0] / transfer.target_a, transfer.start[1]
    swing = sum(
        abs(float(forwarding(1 / r - 1, gains.lam, gains.eps))) for r in (a * (1 - e), a * (1 + e))
    )
    return Solver("dopri5", 1e-9, transfer.step_budget + round(min(swing, 200_000)))


def _settled(t: Array, error: Array, tolerance: float) -> float | None:
    """When an error last came within its tolerance, between two samples."""
    outside = np.flatnonzero(~(np.abs(error) <= tolerance))
    if not outside.size:
        return 0.0
    last = slice(outside[-1], outside[-1] + 2)
    if len(t[last]) < 2:
        return None
    return float(np.interp(-tolerance, -np.abs(error[last]), t[last]))


def _metrics(transfer: Transfer, tolerances: list[float], run: Trajectory) -> dict[str, Any]:
    scenario, x = transfer.scenario, run.x
    if transfer.mean:
        x = each_row(mean_elements, x, transfer.mu, scenario.j2_area, scenario.pole)
    _, e, i = each_row(equinoctial.shape, x).T
    records = {"p": x[:, 0] / transfer.target_a - 1, "e": e, "i": i, "phase": run["phase"]}
    metrics = {
        f"{name}_settled_s": _settled(run.t, error, tolerance)
        for (name, error), tolerance in zip(records.items(), tolerances, strict=True)
    }
    if (arrival := run.metrics["arrival_time_s"]) is not None:
        metrics["delta_v_to_arrival_m_s"] = float(np.interp(arrival, run.t, run["delta_v"]))
    metrics["final_phase_deg"] = math.degrees(run["phase"][-1])
    metrics["relative_rise_of_W"] = largest_rise(record_of_W(run))
    return metrics | ({"final_rho": float(run.z[-1, 0])} if run.z.size else {})


def _figures(transfer: Transfer, limits: list[float], run: Trajectory) -> list[Panel]:
    def axis(index: int, axes: Any) -> None:
        run.curve(axes, 1e6 * run.u[:, index], linewidth=0.8)
        axes.axhline(1e6 * limits[index], label="limit", **LIMIT)
        axes.axhline(-1e6 * limits[index], **LIMIT)
        axes.set_ylabel("mm/s$^2$")

    names = ("radial", "transverse", "normal")
    panels = [
        *element_panels(run, {"phase": 0.0, "a": transfer.target_a, "e": 0.0, "i": 0.0}),
        periapsis_panel(transfer, run),
        *(
            Panel(name, f"{name.capitalize()} acceleration", partial(axis, index))
            for index, name in enumerate(names)
        ),
        log_panel(run, "lyapunov", "Lyapunov function", {"W": run["W"]}),
    ]
    if run.z.size:
        caption = "W is drawn divided by the factor by which rho has risen."
        panels.append(log_panel(run, "rho", "The ratchet", {r"$\rho$": run.z[:, 0]}, caption))
    return panels
