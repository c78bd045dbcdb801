"""Check an admissible set against the loop's own step responses, before anything relies on it.

The set comes from tests of which rows imply which, and in badly chosen coordinates rounding can
defeat those. The responses need only products of matrices.
"""

import numpy as np

from ...errors import ModelError
from ...loop.signals import Array
from .inequalities import REACH, highest
from .linear_model import LinearModel

_INSIDE_PERIOD = 5  # times at which a continuous plant's margins are looked at
_MOST_STEPS, _SETTLED = 20_000, 1e-5
_ROUNDING = 1e-7  # of the largest value of a margin's row


def require_true_to_responses(
    model: LinearModel, normals: Array, offsets: Array, reach: Array, steps: int
) -> None:
    """From inside the set, the longest steps that it allows must keep every limit."""
    starts = _longest_steps(model, normals, offsets, reach)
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


def _longest_steps(model: LinearModel, normals: Array, offsets: Array, reach: Array) -> Array:
    """Points w, as columns: each way along each reference, or with none along each state."""
    start = _inside(model, normals, offsets, reach)
    slack = np.maximum(offsets - normals @ start[:-1], 0)
    points = []
    for entry in [k for k in model.known if k >= model.states] or model.known:
        for sign in (1, -1):
            slopes = sign * normals[:, entry]
            length = (slack[slopes > 0] / slopes[slopes > 0]).min(initial=1e-3 * reach[entry])
            points.append(start + sign * length * np.eye(len(start))[entry])
    return np.array(points).T


def _inside(model: LinearModel, normals: Array, offsets: Array, reach: Array) -> Array:
    """A point w of the set: a rest if it holds one, which under a disturbance it need not."""
    scale, anywhere = reach / REACH, np.eye(len(model.step))
    for basis, sizes in ((model.rest, scale[model.states :]), (anywhere, scale)):
        rows = normals @ basis[:-1]
        rows, room = rows[:, :-1], offsets - rows[:, -1]
        if np.all(room >= 0):
            return np.array(basis[:, -1])
        # The centre of a ball, of at most one scale, that fits. Its radius is below 0 if none does.
        radius = np.eye(len(sizes) + 1)[-1]
        rows = np.vstack([np.column_stack([rows, np.linalg.norm(normals * scale, axis=1)]), radius])
        for part in (1e-4, 1):  # of the box: the solver is more accurate near the origin
            found = highest(radius, rows, np.append(room, 1), np.append(part * sizes, 1))
            if found is not None and found[-1] >= 0:
                return np.array(basis @ np.append(found[:-1], 1))
    raise ModelError(
        "The admissible set cannot be checked, since no point inside it was found. Relax the "
        "limits, or lower the disturbance or steady_margin."
    )
