"""Check an admissible set against the loop's own step responses, before anything relies on it.

The set comes from tests of which rows imply which, and in badly chosen coordinates rounding can
defeat those. The responses need only products of matrices.
"""

from contextlib import suppress

import numpy as np

from ...errors import InfeasibleError, ModelError
from ...loop.signals import Array
from .inequalities import REACH, highest
from .linear_model import LinearModel

_INSIDE_PERIOD = 5  # times at which a continuous plant's margins are looked at
_MOST_STEPS, _SETTLED = 20_000, 1e-5
_ROUNDING = 1e-7  # of the largest value of a margin's row


def require_true_to_responses(
    model: LinearModel, normals: Array, offsets: Array, reach: Array, steps: int
) -> None:
    """From rest, the longest steps of the reference that the set allows must keep every limit."""
    if (starts := _longest_steps(model, normals, offsets, reach)) is None:
        return
    rows = np.vstack(list(model.margins_at(np.linspace(0, model.period, _INSIDE_PERIOD))))
    w, rests = starts, model.rest @ starts[model.states :]
    lowest, largest = rows @ w, np.abs(rows @ w)
    far = np.abs(w - rests)
    for step in range(_MOST_STEPS):
        w = model.step @ w
        lowest, largest = np.minimum(lowest, rows @ w), np.maximum(largest, np.abs(rows @ w))
        far = np.maximum(far, left := np.abs(w - rests))
        if step > steps and np.all(left <= _SETTLED * far + 1e-13 * np.abs(rests)):
            break
    if not np.all(lowest >= -_ROUNDING * largest.max(axis=1, keepdims=True)):
        raise ModelError(
            "Rounding has spoilt the admissible set: a step that it allows breaks a limit. The "
            "loop's state is ill conditioned, as a companion form is under fast sampling. Give "
            "physical states, a balanced realisation, or the transfer function itself."
        )


def _longest_steps(
    model: LinearModel, normals: Array, offsets: Array, reach: Array
) -> Array | None:
    """Points w, as columns: from a rest inside the set, each way along each reference."""
    states, count = model.states, len(model.scale) - model.states
    rest, at_rest = np.zeros(count), normals @ model.rest[:-1]
    if np.any(at_rest[:, -1] > offsets):  # then take one between the ends of the first reference
        rests = at_rest[:, :-1], offsets - at_rest[:, -1], reach[states:] / REACH
        with suppress(InfeasibleError):  # under a disturbance, the set need hold no rest
            ends = (highest(sign * np.eye(count)[0], *rests) for sign in (1, -1) if count)
            rest = np.mean([end for end in ends if end is not None] or [rest], axis=0)
    start = model.rest @ np.append(rest, 1)
    slack = offsets - normals @ start[:-1]
    if np.any(slack < 0):
        return None
    points = []
    for entry in (k for k in model.known if k >= states):
        for sign in (1, -1):
            slopes = sign * normals[:, entry]
            length = (slack[slopes > 0] / slopes[slopes > 0]).min(initial=1e-3 * reach[entry])
            points.append(start + sign * length * np.eye(len(start))[entry])
    return np.array(points).T if points else None
