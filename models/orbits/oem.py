"""Ephemerides as CCSDS Orbit Ephemeris Messages (502.0-B, version 2.0, key-value form)."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from govern import Array, Design, Trajectory, simulate

from .mechanics import hermite
from .mechanics.elements import each_row
from .tables import OrbitScenario

Segment = tuple[Array, Array]  # times, and rows of km and km/s in the frame that is flown

NODES = 4  # of each polynomial, so its degree is 7
_GOAL_KM = 0.01  # for the estimate of the error, which leaves a factor of ten to 100 m
_TURN = 0.4  # rad at periapsis between two states, as a first try
_MOST_STATES, _MOST_VALUES = 2_000_000, 90_000_000
_SAME_FLIGHT = 1e-4  # of the radius
_TABLES = {"spacecraft": "start", "chaser": "start", "target": "target", "reference": "orbit"}


def oem_files(scenario: OrbitScenario, t: Array, **states: Array) -> dict[str, str]:
    """A file NAME.oem for each spacecraft, from rows of km and km/s at the times t."""
    return {f"{name}.oem": message(scenario, name, [(t, rows)]) for name, rows in states.items()}


def ephemerides(
    scenario: OrbitScenario,
    design: Design,
    run: Trajectory,
    states: Callable[[Trajectory], Mapping[str, Array]],
) -> dict[str, str]:
    """`oem_files` for a run. If its samples are too sparse, it is flown again with more."""
    t, rows = _spaced(run.t, states(run))
    end, last = float(t[-1]), {name: each[-1] for name, each in rows.items()}
    most = min(_MOST_STATES, _MOST_VALUES // run.signals.size)
    step = float(np.diff(t).max(initial=0))
    while end > 1e-3 and end / step < most / 2:
        if (error := max(_error(t, each) for each in rows.values())) <= _GOAL_KM:
            break
        rate = max(_fastest_turn(each, scenario.body.mu_km3_s2) for each in rows.values())
        finer = max(2, min(8, (error / _GOAL_KM) ** (1 / 5)), min(step * rate / _TURN, 1e9))
        step = max(step / math.ceil(finer), end / most)
        again = simulate(
            replace(
                design,
                duration=end,
                stop_on_arrival=False,
                output_step=step,
                solver=scenario.solver.over(design.solver),
                review=None,
                metrics=None,
            )
        )
        times, dense = _spaced(again.t, states(again))
        gap = max(np.linalg.norm((dense[name][-1] - last[name])[:3]) for name in last)
        if not gap <= _SAME_FLIGHT * min(np.linalg.norm(state[:3]) for state in last.values()):
            break  # a loop that chatters does not repeat, and the run's own samples are the record
        t, rows = times, dense
    return oem_files(scenario, t, **rows)


def _spaced(t: Array, states: Mapping[str, Array]) -> tuple[Array, dict[str, Array]]:
    """Without a sample that nearly repeats the next one, which would upset a polynomial."""
    finite = np.all([np.all(np.isfinite(rows), axis=1) for rows in states.values()], axis=0)
    kept = np.flatnonzero(finite)
    gaps = np.diff(t[kept])
    kept = kept[np.append(gaps > 0.05 * gaps.max(initial=0), True) | (kept == kept[0])]
    return t[kept], {name: rows[kept] for name, rows in states.items()}


def _fastest_turn(rows: Array, mu: float) -> float:
    """In rad/s, at the lowest periapsis of any of these states."""
    position, velocity = rows[:, :3], rows[:, 3:]
    h = np.linalg.norm(np.cross(position, velocity), axis=1)
    energy = np.sum(velocity**2, axis=1) / 2 - mu / np.linalg.norm(position, axis=1)
    e = np.sqrt(np.maximum(1 + 2 * energy * (h / mu) ** 2, 0))
    return float(np.max((mu * (1 + np.minimum(e, 1))) ** 2 / np.maximum(h, 1e-9) ** 3))


def _error(t: Array, rows: Array) -> float:
    """In km: the most that two more nodes would change the position between two states."""
    if len(t) < NODES + 2:
        return math.inf
    middles = (t[:-1] + t[1:]) / 2
    stated, better = (hermite.positions(t, rows, middles, n) for n in (NODES, NODES + 2))
    return float(np.linalg.norm(stated - better, axis=1).max())


def message(
    scenario: OrbitScenario, name: str, segments: Sequence[Segment], error_km: float | None = None
) -> str:
    """No reader interpolates across the end of a segment. `error_km` is estimated by default."""
    written = [_as_written(scenario, *segment) for segment in segments]
    error = max(_error(*segment) for segment in written) if error_km is None else error_km
    lines = ["CCSDS_OEM_VERS = 2.0"]
    if math.isfinite(error):
        lines.append(f"COMMENT Estimated error of interpolation: {1e3 * error:.3g} m")
    lines += [f"CREATION_DATE = {datetime.now(UTC):%Y-%m-%dT%H:%M:%S}", "ORIGINATOR = GOVERN"]
    for t, rows in written:
        lines += _segment(scenario, name, t, rows)
    return "\n".join(lines) + "\n"


def _as_written(scenario: OrbitScenario, t: Array, rows: Array) -> Segment:
    """In EME2000, at rising whole microseconds."""
    microseconds = np.round(t * 1e6)
    last = (datetime.max - scenario.start_time).days * 86400e6
    rising = np.append(np.diff(microseconds) > 0, True)
    kept = rising & np.all(np.isfinite(rows), axis=1) & (microseconds < last)
    t, rows, axes = microseconds[kept] / 1e6, rows[kept], scenario.axes
    if not axes.is_eme2000:
        rows = each_row(lambda row: axes.to_eme2000(row[0], row[1:]), np.column_stack([t, rows]))
    return t, rows


def _segment(scenario: OrbitScenario, name: str, t: Array, rows: Array) -> Iterator[str]:
    start, table = scenario.start_time, getattr(scenario, _TABLES.get(name, ""), None)
    times = [(start + timedelta(seconds=s)).isoformat(timespec="microseconds") for s in t.tolist()]
    yield from (
        "",
        "META_START",
        f"OBJECT_NAME = {getattr(table, 'name', None) or name.upper()}",
        f"OBJECT_ID = {getattr(table, 'object_id', None) or 'UNKNOWN'}",
        f"CENTER_NAME = {scenario.body.label}",
        "REF_FRAME = EME2000",
        "TIME_SYSTEM = TT",
        f"START_TIME = {times[0]}",
        f"STOP_TIME = {times[-1]}",
        "INTERPOLATION = HERMITE",
        f"INTERPOLATION_DEGREE = {2 * min(NODES, len(times)) - 1}",
        "META_STOP",
        "",
    )
    for time, row in zip(times, rows.tolist(), strict=True):
        yield " ".join([time, *(f"{value:.15e}" for value in row)])
