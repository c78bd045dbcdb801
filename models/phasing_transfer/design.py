"""From a scenario to a design."""

import math
from functools import partial
from typing import Any

import numpy as np

from govern import Array, Design, InputError, Panel, Solver, Trajectory

from ..orbits.figures import LIMIT
from ..orbits.low_thrust.claims import largest_rise
from ..orbits.low_thrust.coordinates import EQUINOCTIAL, EQUINOCTIAL_CONVENTIONS
from ..orbits.low_thrust.design import transfer_design
from ..orbits.low_thrust.edelbaum import edelbaum
from ..orbits.low_thrust.figures import element_panels, log_panel, periapsis_panel
from ..orbits.low_thrust.transfer import Transfer
from .claims import ROUNDING, claims, record_of_W
from .functions import forwarding
from .gains import Gains, design_gains
from .loop import closed_loop, errors
from .scenario import Scenario

_DESIGNED = ("eps", "alpha", "c2", "lam_bar", "eps_bar", "kap_b", "rho")
_CONVENTIONS = EQUINOCTIAL_CONVENTIONS + " The slot is at target_longitude when the time is 0."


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
    transfer = Transfer(scenario, EQUINOCTIAL, options, a, max_acceleration=max(limits))
    transfer.require_clear_target(a)
    gains = design_gains(options, limits[0] / gravity, limits[1] / gravity)
    tolerances = [box.relative_p, box.e, math.radians(box.i_deg), math.radians(box.phase_deg)]
    loop = closed_loop(transfer, gains, options.ratchet, limits, tolerances)
    bound, warnings = gravity * gains.radial_bound(), []
    if bound > limits[0] * (1 + ROUNDING):
        warnings.append(
            f"These gains bound u1 + u2 only by {bound / limits[0]:.4g} times the radial limit, so "
            "W may rise while the radial axis is clipped. Run govern verify."
        )
    goal = np.array([a, 0, 0, 0, 0])
    fixed = edelbaum(transfer.start, goal, transfer.mu) | {"radial_bound_km_s2": bound}
    fixed |= {f"gain_{name}": getattr(gains, name) for name in _DESIGNED}
    return transfer_design(
        transfer,
        loop,
        goal,
        target=[a, math.radians(scenario.target.longitude_deg)],
        arrival=lambda s: s.tolerances - errors(s),
        title="Transfer to a slot by the bounded phasing law",
        warnings=warnings,
        solver=_solver(transfer, gains),
        conventions=_CONVENTIONS,
        metrics=lambda run: _metrics(a, tolerances, run) | fixed,
        figures=partial(_figures, transfer, limits),
        claims=partial(claims, transfer, loop, gains, limits[0] / gravity),
    )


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


def _metrics(a: float, tolerances: list[float], run: Trajectory) -> dict[str, Any]:
    records = {"p": run["p"] / a - 1, "e": run["e"], "i": run["i"], "phase": run["phase"]}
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
