"""A low-thrust transfer as a Design: its true plant, results, warnings and ephemeris."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from govern import Array, ClosedLoop, Design, Panel, Solver, Status, Trajectory

from ..arrival import met_at_start
from ..collisions import failing_on, least_radius
from ..figures import path_panel
from ..flight.burns import Path
from ..flight.dead_band import DeadBand
from ..flight.design import FLIGHT_METRICS, flown
from ..flight.law import FlightLaw
from ..flight.mishaps import misread_orbit
from ..inertial import spacecraft_cartesian
from ..mechanics.elements import each_row
from ..oem import ephemerides
from ..placement import frame_conventions, input_warnings
from ..standing_metrics import OF_TRUE_PLANT
from ..truth import spacecraft_truth, truth_panels
from .tables import TransferScenario
from .transfer import DAY, Transfer

TRANSFER_METRICS = (
    *OF_TRUE_PLANT,
    *FLIGHT_METRICS,
    *("min_periapsis_km", "final_a_km", "final_e", "final_i_deg"),
)


def transfer_design(
    transfer: Transfer,
    loop: ClosedLoop,
    goal: Array | None,
    *,
    metrics: Callable[[Trajectory], Mapping[str, Any]],
    figures: Callable[[Trajectory], Iterable[Panel]],
    size: float,
    band: DeadBand,
    conventions: str,
    warnings: Sequence[str] = (),
    review: Callable[[Trajectory], Trajectory] = lambda run: run,
    solver: Solver | None = None,
    **rest: Any,
) -> Design:
    """`goal` holds the target's five classical elements, if it is one orbit.

    `size` is that of the whole manoeuvre, and `band` is used if the scenario calls for one.
    """
    scenario, craft = transfer.scenario, transfer.spacecraft
    x0 = transfer.coordinates.from_classical(transfer.start, transfer.mu).full().ravel()
    x0 = np.append(x0, craft.mass_kg) if craft else x0
    orbits_drawn = {"start": transfer.start} | ({} if goal is None else {"target": goal})

    def all_warnings(run: Trajectory) -> Iterator[str]:
        yield from (*_warnings(transfer, run), *warnings, *input_warnings(scenario))
        target = plain.targets[0][1]
        at = {"x": x0, "r": target, "target": target, "u": np.zeros(3)}
        assert plain.arrival
        met = bool(np.all(loop.evaluate(plain.arrival, **at) >= 0))
        yield from met_at_start(met, vars(scenario)["arrival"].given, size)

    plain = Design(
        loop,
        start=x0,
        duration=DAY * scenario.duration_d,
        truth=spacecraft_truth(
            scenario,
            scenario.truth,
            loop,
            x0,
            cartesian=transfer.inertial,
            rate=transfer.rate,
            mass="mass" if craft else None,
            exhaust_m_s=craft.exhaust if craft else None,
        ),
        cartesian=spacecraft_cartesian(loop.plant, transfer.coordinates.from_cartesian),
        stop_on_arrival=scenario.stop_on_arrival,
        solver=solver
        or Solver("dopri5" if transfer.sampling.sampled else "dop853", 1e-10, transfer.step_budget),
        output_step=transfer.output_step,
        warnings=all_warnings,
        conventions=conventions + frame_conventions(scenario),
        review=lambda run: review(failing_on(run, "surface")),
        metrics=lambda run: _metrics(transfer, run) | dict(metrics(run)),
        figures=lambda run: [
            path_panel(_states(transfer, run)[:, :3], scenario.body, **orbits_drawn),
            *figures(run),
            *truth_panels(run),
        ],
        files=lambda run: ephemerides(
            scenario, design, run, lambda again: {"spacecraft": _states(transfer, again)}
        ),
        **rest,
    )
    band_used = band.for_scenario(scenario, transfer.mean, scenario.body.period(transfer.target_a))
    asked = transfer.asked.hold_s or (None if transfer.asked.sampled else 0.0)
    design = flown(
        plain,
        FlightLaw(loop, transfer.engine, band_used),
        misread_orbit(plain, transfer.inertial),
        lambda run: Path(states := _states(transfer, run), states),
        transfer.finest / max(size, transfer.finest),
        transfer.engine.warnings(asked, transfer.sampling.hold_s),
    )
    return design


def may_have_hit(scenario: TransferScenario, row: Mapping[str, Any]) -> bool:
    """Whether a sweep's row from the first release, which did not test it, may break `surface`."""
    surface = least_radius(scenario.body, scenario.limits.min_altitude_km)
    return bool(surface and not (row["metrics"]["min_periapsis_km"] or 0) >= surface)


def _states(transfer: Transfer, run: Trajectory) -> Array:
    """Rows of inertial position and velocity."""
    body = SimpleNamespace(mu=transfer.mu)
    return each_row(lambda x: transfer.inertial(body, x), run.x)


def _warnings(transfer: Transfer, run: Trajectory) -> Iterator[str]:
    lowest = run.metrics.get("min_periapsis_km")
    if lowest is not None and lowest < (transfer.scenario.body.radius or 0):
        yield f"The periapsis is as low as {lowest:.6g} km, inside the central body."
    if transfer.strength > 1 and run.status != Status.ARRIVED:
        yield (
            "The thrust exceeds gravity on part of the way, where the law may stop or reverse "
            "the spacecraft. Lower it."
        )


def _metrics(transfer: Transfer, run: Trajectory) -> dict[str, Any]:
    margin = {**run.constraints, **run.advisories}["periapsis"].worst_margin
    spent = (
        {"propellant_kg": float(run["mass"][0] - run["mass"][-1])} if transfer.spacecraft else {}
    )
    return spent | {
        # The sum can round to just above the least sample.
        "min_periapsis_km": min(transfer.floor + margin, float(run["periapsis"].min())),
        "final_a_km": float(run["a"][-1]),
        "final_e": float(run["e"][-1]),
        "final_i_deg": math.degrees(run["i"][-1]),
    }
