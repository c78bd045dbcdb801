"""Limits that fail a run without changing its flight.

Each is flown as an advisory margin, or judged afterwards. So no governor acts on it, and no start
is refused for it.
"""

from dataclasses import replace

import numpy as np

from govern import Array, InputError, Margin, Signals, Trajectory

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


def with_limit(run: Trajectory, name: str, unit: str, margins: Array, times: Array) -> Trajectory:
    """The run with a constraint, given its margin at each row and the time of that margin."""
    column, worst = f"{name}_margin", int(margins.argmin())
    if column not in run.signals:
        run = replace(
            run,
            signals=run.signals + Signals(**{column: unit}),
            groups={**run.groups, "margin": [*run.groups["margin"], column]},
            values=np.column_stack([run.values, margins]),
        )
    values = run.values.copy()
    values[:, run.signals[column].offset] = margins
    margin = Margin(float(margins[worst]), unit, float(times[worst]), not margins[worst] >= 0)
    return replace(run, values=values, constraints={**run.constraints, name: margin})
