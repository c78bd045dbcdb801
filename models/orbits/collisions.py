"""Limits that fail a run without changing its flight.

Each is flown as an advisory margin, so no governor acts on it and no start is refused for it.
"""

from dataclasses import replace

from govern import InputError, Trajectory

from .tables import Altitude, Body


def least_radius(body: Body, altitude: Altitude) -> float | None:
    """That of the constraint `surface`, in km, if there is one."""
    if altitude == "none":
        return None
    if body.radius is None and altitude:
        message = "An altitude needs the body's radius. Set body.radius_km."
        raise InputError(message, "limits.min_altitude_km")
    return body.radius and body.radius + altitude


def failing_on(run: Trajectory, *names: str) -> Trajectory:
    """The run with those of its advisory margins as constraints."""
    moved = {name: margin for name, margin in run.advisories.items() if name in names}
    left = {name: margin for name, margin in run.advisories.items() if name not in names}
    return replace(run, constraints={**run.constraints, **moved}, advisories=left)
