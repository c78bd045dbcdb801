"""The metrics of a transfer, and the warnings that go with them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from govern import Array, Trajectory

from .scenario import Scenario

# A terminal set wider than this in a (relative), e or an angle is a poor test of arrival.
_WIDE = np.array([0.05, 0.02, *np.radians([3, 3, 3])])


def metrics(target: Array, level: float, run: Trajectory) -> dict[str, Any]:
    same_function = np.all(run.r[1:] == run.r[:-1], axis=1)
    rises = np.diff(run["V"])[same_function]
    error = run.x[-1, :5] - target
    error[2:] = np.degrees(error[2:])
    names = ("a_km", "e", "i_deg", "raan_deg", "argp_deg")
    return {
        "terminal_level": level,
        "largest_rise_of_V": float(rises.max(initial=0)),
        **{f"error_in_{name}": value for name, value in zip(names, error.tolist(), strict=True)},
    }


def warnings(scenario: Scenario, target: Array, level: float, c0: float) -> Iterator[str]:
    if level > c0:
        yield (
            f"governor.terminal_level is above c0 = {c0:.6g}, so the terminal set reaches into a "
            "margin and the governor's guarantee is void. Run govern verify."
        )
    reach = np.sqrt(2 * level * np.diag(np.linalg.inv(scenario.law.P)))
    if scenario.arrival is None and np.any(reach > _WIDE * [target[0], 1, 1, 1, 1]):
        yield (
            f"Arrival is entering the terminal set, which here allows errors of {reach[0]:.0f} km "
            f"in a, {reach[1]:.2g} in e and {np.degrees(reach[2:].max()):.3g} deg in an angle. "
            "Give your own tolerances in an [arrival] table."
        )
