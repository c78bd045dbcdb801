"""A low-thrust transfer as a Design: its true plant, results, warnings and ephemeris."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from govern import Array, ClosedLoop, Design, Expression, Panel, Solver, Status, Trajectory

from ..figures import path_panel
from ..mechanics.elements import each_row
from ..oem import oem_files
from ..truth import spacecraft_truth, truth_panels
from .transfer import DAY, Transfer


def transfer_design(
    transfer: Transfer,
    loop: ClosedLoop,
    goal: Array | None,
    *,
    metrics: Callable[[Trajectory], Mapping[str, Any]],
    figures: Callable[[Trajectory], Iterable[Panel]],
    warnings: Sequence[str] = (),
    solver: Solver | None = None,
    **rest: Any,
) -> Design:
    """`goal` holds the target's five classical elements, if it is one orbit."""
    scenario, craft = transfer.scenario, transfer.spacecraft
    x0 = transfer.coordinates.from_classical(transfer.start, transfer.mu).full().ravel()
    x0 = np.append(x0, craft.mass_kg) if craft else x0
    orbits_drawn = {"start": transfer.start} | ({} if goal is None else {"target": goal})
    return Design(
        loop,
        start=x0,
        duration=DAY * scenario.duration_d,
        truth=spacecraft_truth(
            scenario,
            scenario.truth,
            loop,
            x0,
            cartesian=lambda s, x: _cartesian(transfer, x, s.mu),
            rate=transfer.rate,
            mass="mass" if craft else None,
            exhaust_m_s=craft.exhaust if craft else None,
        ),
        stop_on_arrival=scenario.stop_on_arrival,
        solver=solver
        or Solver("dopri5" if transfer.sampling.sampled else "dop853", 1e-10, transfer.step_budget),
        output_step=transfer.output_step,
        warnings=lambda run: [*_warnings(transfer, run), *warnings],
        metrics=lambda run: _metrics(transfer, run) | dict(metrics(run)),
        figures=lambda run: [
            path_panel(_states(transfer, run)[:, :3], scenario.body, **orbits_drawn),
            *figures(run),
            *truth_panels(run),
        ],
        files=lambda run: oem_files(scenario, run.t, spacecraft=_states(transfer, run)),
        **rest,
    )


def _states(transfer: Transfer, run: Trajectory) -> Array:
    """Rows of inertial position and velocity."""
    return each_row(partial(_cartesian, transfer), run.x, transfer.mu)


def _cartesian(transfer: Transfer, x: Expression, mu: Expression) -> Expression:
    return transfer.coordinates.to_cartesian(x[: transfer.coordinates.signals.size], mu)


def _warnings(transfer: Transfer, run: Trajectory) -> Iterator[str]:
    lowest = run.metrics.get("min_periapsis_km", math.inf)
    if lowest < (transfer.scenario.body.radius or 0):
        untested = "" if transfer.scenario.truth else " Impact is tested only with a [truth] table."
        yield f"The periapsis is as low as {lowest:.6g} km, inside the central body.{untested}"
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
        "min_periapsis_km": transfer.floor + margin,
        "final_a_km": float(run["a"][-1]),
        "final_e": float(run["e"][-1]),
        "final_i_deg": math.degrees(run["i"][-1]),
    }
