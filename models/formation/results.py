"""What a run of a formation did: between its steps too."""

import math
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from govern import Array, Trajectory

from ..orbits.mechanics.elements import each_row, to_cartesian
from ..orbits.mechanics.hill import from_hill
from ..orbits.mechanics.relative import transition
from ..orbits.oem import oem_files
from .formation import Formation
from .tightening import tolerated

_TURN_IN_A_CHORD = 0.002  # rad, so that a chord is within about 1e-6 of the formation's size


def states(run: Trajectory) -> Array:
    """By step, spacecraft and entry, as are `impulses`."""
    return run.x.reshape(len(run.t), -1, 6)


def impulses(run: Trajectory, applied: bool = False) -> Array:
    """In km/s. The last row was commanded as the run ended, and never flown."""
    group = "applied" if applied and "applied" in run.groups else "input"
    return run.group(group).reshape(len(run.t), -1, 3)


def sizes(run: Trajectory, applied: bool = False) -> Array:
    """The impulses that were flown, in m/s."""
    return np.array(1e3 * np.linalg.norm(impulses(run, applied)[:-1], axis=2))


def errors(formation: Formation, run: Trajectory) -> Array:
    """Each state less its place in the desired formation."""
    desired = formation.motion.orbits(run.t) @ formation.target_constants.T
    return np.array(states(run) - desired.swapaxes(1, 2))


def arcs(formation: Formation, run: Trajectory, index: NDArray[np.int_], chords: int) -> Array:
    """Positions along the coast after each of some steps: by step, spacecraft, point and axis."""
    motion, x = formation.motion, states(run)
    fractions = np.linspace(0, 1, chords + 1)
    rows, which = np.unique(index % motion.rows, return_inverse=True)
    f = motion.anomaly(motion.step * rows)[:, None]
    coasts = transition(f, motion.step * fractions, motion.e, motion.n)[:, :, :3]
    kicked = x[index] + np.pad(impulses(run, applied=True)[index], ((0, 0), (0, 0), (3, 0)))
    paths = (coasts[which] @ kicked[:, None].swapaxes(2, 3)).transpose(0, 3, 1, 2)
    # On a true plant, the forces that the linear model lacks act as a constant acceleration.
    missed = x[index + 1, :, :3] - paths[:, :, -1]
    return np.array(paths + missed[:, :, None] * fractions[:, None] ** 2)


def separations(formation: Formation, run: Trajectory) -> tuple[Array, Array]:
    """The least distance between any two: at each step, and during the coast that follows it."""
    motion, positions = formation.motion, states(run)[:, :, :3]
    first, second = np.triu_indices(formation.count, 1)
    turn = np.diff(motion.anomaly(motion.step * np.arange(motion.rows + 1))).max()
    chords = min(max(8, math.ceil(turn / _TURN_IN_A_CHORD)), 1000)
    at, between = np.empty(len(positions)), np.empty(len(positions))
    batches = 1 + len(positions) * (len(first) + formation.count) * chords // 2_000_000
    for steps in np.array_split(np.arange(len(positions)), min(batches, len(positions))):
        gaps = np.linalg.norm(positions[steps][:, first] - positions[steps][:, second], axis=2)
        at[steps] = between[steps] = gaps.min(axis=1)
        if not (flown := steps[steps < len(positions) - 1]).size:
            continue
        paths = arcs(formation, run, flown, chords)
        reach = np.linalg.norm(paths - paths[:, :, :1], axis=3).max(axis=2)
        near = gaps[: flown.size] - reach[:, first] - reach[:, second] <= at[flown, None]
        step, pair = np.nonzero(near)
        relative = paths[step, first[pair]] - paths[step, second[pair]]
        begin, chord = relative[:, :-1], np.diff(relative, axis=1)
        along = -np.sum(begin * chord, axis=2) / np.maximum(np.sum(chord**2, axis=2), 1e-300)
        nearest = np.linalg.norm(begin + np.clip(along, 0, 1)[..., None] * chord, axis=2)
        np.minimum.at(between, flown[step], nearest.min(axis=1))
    return at, between


def metrics(formation: Formation, run: Trajectory) -> dict[str, Any]:
    found: dict[str, Any] = {
        "delta_v_each_m_s": sizes(run).sum(axis=0).tolist(),
        "max_impulse_m_s": float(sizes(run).max(initial=0)),
    }
    if "applied" in run.groups:
        found["applied_delta_v_each_m_s"] = sizes(run, True).sum(axis=0).tolist()
        found["max_applied_impulse_m_s"] = float(sizes(run, True).max(initial=0))
    if formation.count > 1:
        at, between = separations(formation, run)
        found["min_separation_km"] = float(at.min())
        found["min_separation_between_samples_km"] = float(between.min())
        found["target_separation_km"] = float(formation.target_separations[0].min())
    found["final_error_km"] = float(np.linalg.norm(errors(formation, run)[-1, :, :3], axis=1).max())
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


def ephemerides(formation: Formation, run: Trajectory) -> dict[str, str]:
    """The reference's inertial states and each spacecraft's, just before each impulse."""
    scenario, motion = formation.scenario, formation.motion
    if scenario.truth:
        origin = np.hstack([run["true_origin_position"], run["true_origin_velocity"]])
    else:
        elements = np.tile(motion.elements, (len(run.t), 1))
        elements[:, 5] = motion.anomaly(run.t)
        origin = each_row(to_cartesian, elements, scenario.body.mu_km3_s2)
    inertial = {
        f"spacecraft-{index + 1}": origin
        + each_row(lambda row: from_hill(*ca.vertsplit(row, 6)), np.hstack([origin, hill]))
        for index, hill in enumerate(states(run).swapaxes(0, 1))
    }
    return oem_files(scenario, run.t, reference=origin, **inertial)
