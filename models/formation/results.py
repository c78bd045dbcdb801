"""What a run of a formation did."""

from typing import Any

import numpy as np

from govern import Array, Trajectory

from ..orbits.flight.burns import impulse_table
from ..orbits.mechanics import hermite
from ..orbits.oem import NODES, message
from .coasts import Coasts, impulses, inertial, states
from .formation import Formation
from .tightening import tolerated

_GOAL_KM, _GOAL = 0.05, 0.05  # for an ephemeris's interpolation: in km, and in least separations


def sizes(run: Trajectory, applied: bool = False) -> Array:
    """The impulses that were flown, in m/s."""
    return np.array(1e3 * np.linalg.norm(impulses(run, applied)[:-1], axis=2))


def errors(formation: Formation, run: Trajectory) -> Array:
    """Each state less its place in the desired formation."""
    desired = formation.motion.orbits(run.t) @ formation.target_constants.T
    return np.array(states(run) - desired.swapaxes(1, 2))


def metrics(formation: Formation, run: Trajectory) -> dict[str, Any]:
    found: dict[str, Any] = {
        "delta_v_each_m_s": sizes(run).sum(axis=0).tolist(),
        "max_impulse_m_s": float(sizes(run).max(initial=0)),
    }
    if "applied" in run.groups:
        found["applied_delta_v_each_m_s"] = sizes(run, True).sum(axis=0).tolist()
        found["max_applied_impulse_m_s"] = float(sizes(run, True).max(initial=0))
    if formation.count > 1:
        found["target_separation_km"] = float(formation.target_separations[0].min())
    found["final_error_km"] = float(np.linalg.norm(errors(formation, run)[-1, :, :3], axis=1).max())
    found["tolerance_km"] = formation.arrival_error
    found["tolerated_disturbance_m_s"] = tolerated(formation)
    found["scales_reached_step"] = None
    if decisions := run.decisions:
        references = decisions["reference"]
        away = np.flatnonzero(np.any(references != formation.target.ravel(), axis=1))
        reached = int(away[-1]) + 1 if away.size else 0
        found["scales_reached_step"] = reached if reached < len(references) else None
        for name, values in zip(
            formation.shifts, references[0].reshape(formation.count, -1).T, strict=True
        ):
            found[f"first_{name}s"] = values.tolist()
        found["first_cost"] = float(decisions["cost"][0])
        if "gap" in decisions:
            found["optimality_gap"] = float(np.nanmax(decisions["gap"]))
        if "nlp_solved" in decisions:
            found["unconverged_nlps"] = int(np.sum(decisions["nlp_solved"] == 0))
    return found


def files(formation: Formation, placed: bool, run: Trajectory) -> dict[str, str]:
    """`placed` is whether the scenario says where the orbit is in inertial space."""
    found, scenario = ephemerides(formation, run) if placed else {}, formation.scenario
    if scenario.output.commands:
        origin = Coasts(formation, run).origin
        given = impulses(run) * impulses(run, applied=True).any(axis=2, keepdims=True)
        found["commands.csv"] = impulse_table(scenario, run.t, origin, given[:-1])
    return found


def ephemerides(formation: Formation, run: Trajectory) -> dict[str, str]:
    """The reference's inertial states and each spacecraft's, just before each impulse.

    If a reader could not interpolate those well, each coast is a segment of its own instead.
    """
    scenario, coasts, steps = formation.scenario, Coasts(formation, run), np.arange(len(run.t) - 1)
    names = ["reference", *(f"spacecraft-{index + 1}" for index in range(formation.count))]

    def bodies(origin: Array, hill: Array) -> Array:
        return np.array([origin, *np.moveaxis(inertial(origin, hill), -2, 0)])

    sparse, error = bodies(coasts.origin, states(run)), 0.0
    segments = [[(run.t, each)] for each in sparse]
    if steps.size:
        t, origin, hill = coasts.nodes(steps)
        dense, nodes = bodies(origin, hill), min(NODES, len(run.t))
        read = np.array([hermite.positions(run.t, each, t.ravel(), nodes) for each in sparse])
        error = float(np.linalg.norm(read - dense[..., :3].reshape(read.shape), axis=2).max())
        if error > min(_GOAL_KM, _GOAL * scenario.limits.min_separation_km or np.inf):
            segments, error = [list(zip(t, each, strict=True)) for each in dense], np.inf
    return {
        f"{name}.oem": message(scenario, name, each, error)
        for name, each in zip(names, segments, strict=True)
    }
