"""Ephemerides as CCSDS Orbit Ephemeris Messages (502.0-B, version 2.0, key-value form)."""

from datetime import UTC, datetime, timedelta

import numpy as np

from govern import Array

from .tables import OrbitScenario


def oem_files(scenario: OrbitScenario, t: Array, **states: Array) -> dict[str, str]:
    """A file NAME.oem for each spacecraft, from rows of inertial km and km/s at the times t."""
    return {f"{name}.oem": _message(scenario, name, t, rows) for name, rows in states.items()}


def _message(scenario: OrbitScenario, name: str, t: Array, rows: Array) -> str:
    microseconds = np.round(t * 1e6)
    last = (datetime.max - scenario.start_time).days * 86400e6
    rising = np.append(np.diff(microseconds) > 0, True)
    kept = rising & np.all(np.isfinite(rows), axis=1) & (microseconds < last)
    times = [
        (scenario.start_time + timedelta(microseconds=us)).isoformat(timespec="microseconds")
        for us in microseconds[kept].tolist()
    ]
    body = scenario.body
    lines = [
        "CCSDS_OEM_VERS = 2.0",
        f"CREATION_DATE = {datetime.now(UTC):%Y-%m-%dT%H:%M:%S}",
        "ORIGINATOR = GOVERN",
        "",
        "META_START",
        f"OBJECT_NAME = {name.upper()}",
        "OBJECT_ID = UNKNOWN",
        f"CENTER_NAME = {(body.name or ('EARTH' if body.is_earth else 'UNKNOWN')).upper()}",
        "REF_FRAME = EME2000",
        "TIME_SYSTEM = TT",
        f"START_TIME = {times[0]}",
        f"STOP_TIME = {times[-1]}",
        "META_STOP",
        "",
    ]
    for time, row in zip(times, rows[kept].tolist(), strict=True):
        lines.append(" ".join([time, *(f"{value:.15e}" for value in row)]))
    return "\n".join(lines) + "\n"
