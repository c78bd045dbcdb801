"""Positions between states, by the polynomial that matches their positions and velocities."""

import numpy as np

from govern import Array


def positions(t: Array, states: Array, times: Array, nodes: int) -> Array:
    """At each of `times`, from the `nodes` nearest of the rows of `states`, which are at t."""
    first = np.clip(np.searchsorted(t, times, "right") - nodes // 2, 0, len(t) - nodes)
    result = np.zeros((len(times), 3))
    for j in range(nodes):
        own = t[first + j]
        basis, slope = np.ones(len(times)), np.zeros(len(times))  # Lagrange's, and its slope there
        for other in (t[first + k] for k in range(nodes) if k != j):
            basis *= (times - other) / (own - other)
            slope += 1 / (own - other)
        since, state = (times - own)[:, None], states[first + j]
        line = (1 - 2 * slope[:, None] * since) * state[:, :3] + since * state[:, 3:]
        result += basis[:, None] ** 2 * line
    return result
