"""What govern verify checks. The paper proves no stability for this plant, so it is computed."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from govern import Design, Panel, Solver, Status, Trajectory
from govern.verify import (
    Budget,
    Checkable,
    Claim,
    CustomClaim,
    Finding,
    Remedy,
    Verdict,
    box,
    floquet_multipliers,
)

from ..orbits.mechanics.elements import to_cartesian
from ..orbits.placement import osculating
from .loop import closed_loop, holding_thrust
from .scenario import Scenario

_RESOLUTION = 1e-3  # a multiplier this near the unit circle cannot be placed on either side
_LEFT_OF_TRANSIENT = 0.01  # at the end of the horizon


def claims(scenario: Scenario, design: Design, run: Trajectory) -> Iterator[Checkable]:
    values = multipliers(scenario, design)
    yield _stable(scenario, values)
    yield _converges(run)
    if scenario.spacecraft.max_thrust_n and any(scenario.arrival.position_m):
        yield CustomClaim("hold_thrust", partial(_hold_thrust, scenario, design))
    if design.governor:
        yield _horizon(scenario, design, float(np.abs(values[0])))


def _period(scenario: Scenario, design: Design) -> float:
    return design.duration / scenario.duration_orbits


def multipliers(scenario: Scenario, design: Design) -> NDArray[np.complex128]:
    """Those of the design's loop at rest on the target, largest first."""
    entries = [0, 1, 2] if scenario.spacecraft.thrust_axes == "all" else [0, 1]
    states = [f"{name}[{k}]" for name in ("position", "velocity") for k in entries]
    if scenario.observer:
        states += [f"estimate[{k + offset}]" for offset in (0, 3) for k in entries]
    start = np.append(np.zeros(6), design.x0[6:])
    period = _period(scenario, design)
    # Saturation does not act at rest, but its formula would tie the axes together.
    law = scenario.law.model_copy(update={"saturate": False})
    loop = closed_loop(scenario.model_copy(update={"law": law}), design.x0[6:])
    solver = Solver("dopri5", 1e-10, substeps=design.solver.substeps)
    return floquet_multipliers(loop, start, np.zeros(3), period, states=states, solver=solver)


def _stable(scenario: Scenario, values: NDArray[np.complex128]) -> Finding:
    planar = scenario.spacecraft.thrust_axes != "all"
    statement = (
        f"Once the Riccati matrix is periodic, every Floquet multiplier of the closed loop"
        f"{' in the orbit plane' if planar else ''} lies inside the unit circle."
    )
    sizes = np.abs(values)
    if not np.all(np.isfinite(sizes)):
        why = "The multipliers did not settle in 60 orbits, or overflowed. Retune the weights."
        return Finding("floquet", Verdict.UNKNOWN, statement, notes=[why])
    margin = float(1 - sizes[0])
    verdict = Verdict.TESTED if margin > 0 else Verdict.REFUTED
    notes = [
        "This is stability near the target, of the design's own model. It says nothing of a far "
        "start, saturation, or the errors of [truth]."
    ]
    if abs(margin) < _RESOLUTION:
        verdict = Verdict.UNKNOWN
        notes.insert(0, "The largest multiplier is on the unit circle, to within its error.")
    if planar:
        notes.append("Motion out of the plane is not controlled: its two multipliers are 1.")
    remedy = "Shorten law.hold_s, or retune" if scenario.law.hold_s else "Retune"
    numbers = {"largest_multiplier": float(sizes[0])}
    for k, value in enumerate(values, 1):
        numbers[f"multiplier_{k}_size"] = float(abs(value))
        numbers[f"multiplier_{k}_angle_deg"] = round(math.degrees(np.angle(value)), 3) + 0.0
    return Finding(
        "floquet",
        verdict,
        statement,
        worst_margin=margin,
        witness=None if verdict.passed else {"largest_multiplier": float(sizes[0])},
        values=numbers,
        notes=notes,
        remedy=None if verdict.passed else Remedy(f"{remedy} law.input_weight."),
        panels=[Panel("multipliers", "Floquet multipliers", partial(_draw, values))],
    )


def _draw(values: NDArray[np.complex128], axes: Any) -> None:
    exponents = np.log10(np.maximum(np.abs(values), 1e-300))
    axes.plot(np.degrees(np.angle(values)), exponents, "x", markersize=8, label="multipliers")
    axes.axhline(0, color="C3", linestyle="--", linewidth=1, label="unit circle")
    axes.set(xlabel="angle (deg)", ylabel="log$_{10}$ of the size", xlim=(-190, 190))
    axes.set_xticks(range(-180, 181, 90))
    axes.legend()


def _converges(run: Trajectory) -> Finding:
    verdicts = {Status.ARRIVED: Verdict.TESTED}
    verdicts |= dict.fromkeys([Status.DIVERGED, Status.IMPACT], Verdict.REFUTED)
    arrived = run.status == Status.ARRIVED
    return Finding(
        "converges",
        verdicts.get(run.status, Verdict.UNKNOWN),
        "From this start the chaser arrives, on the plant that is flown.",
        witness=None if arrived else {"time_s": run.t[-1], "range_m": run["range"][-1]},
        notes=[] if arrived else [run.message],
    )


def _hold_thrust(scenario: Scenario, design: Design, budget: Budget) -> Finding:
    """The governor checks the thrust at rest only where the target is now. This checks an orbit."""
    anomaly, mu = ca.SX.sym("anomaly"), scenario.body.mu_km3_s2
    a, e = osculating(scenario, scenario.target, "target")[:2]
    target = 1e3 * to_cartesian(ca.vertcat(a, e, 0, 0, 0, anomaly), mu)
    x, aim = ca.vertcat(ca.SX.zeros(6), target), design.targets[0][1]
    thrust = ca.norm_2(design.loop.evaluate(holding_thrust, x=x, r=aim, u=np.zeros(3)))
    return Claim(
        "hold_thrust",
        thrust <= scenario.spacecraft.max_thrust_n,
        box(anomaly, -math.pi, math.pi),
        statement="The thrust that holds the hold point is within the limit all around the orbit.",
        unit="N",
    ).check(budget)


def _horizon(scenario: Scenario, design: Design, largest: float) -> Finding:
    statement = (
        "At the mean rate of decay that the largest multiplier gives, under 1% of a transient is "
        "left at the end of the governor's horizon."
    )
    if not largest < 1:
        return Finding("horizon", Verdict.UNKNOWN, statement, notes=["The loop is not stable."])
    rate = -math.log(max(largest, 1e-300)) / _period(scenario, design)
    needed = -math.log(_LEFT_OF_TRANSIENT) / rate
    margin = scenario.governor.horizon_s - needed
    enough = float(math.ceil(needed))
    remedy = Remedy(f"Set governor.horizon_s to {enough:g}.", "governor.horizon_s", enough)
    return Finding(
        "horizon",
        Verdict.TESTED if margin >= 0 else Verdict.REFUTED,
        statement,
        worst_margin=margin,
        unit="s",
        witness=None if margin >= 0 else {"needed_horizon_s": needed},
        values={"needed_horizon_s": needed},
        remedy=None if margin >= 0 else remedy,
    )
