"""How far bounded errors of the impulses can move a spacecraft from its prediction."""

import numpy as np

from govern import Array

from .between import WAIVER, Chords
from .formation import Formation
from .motion import RelativeMotion


def norms(matrices: Array) -> Array:
    """The 2-norm of each of a stack of wide matrices."""
    squares = np.linalg.eigvalsh(matrices @ matrices.swapaxes(-1, -2))
    return np.array(np.sqrt(np.abs(squares[..., -1])))


def growth(
    motion: RelativeMotion, response: Array, chords: Chords | None = None
) -> dict[str, Array]:
    """What each limit can lose for each m/s of disturbance, in its own unit.

    An array is indexed by the row in force and the steps k flown so far. The applied impulse
    can lose 1 + sum_{j<k} |K Acl^j B|, and the separation 2 sum_{j<k} |S Acl^j B|.
    """
    steps = response.shape[1] - 1
    # An error j steps before the step of row `end` entered at row `end` - 1 - j.
    begins = np.subtract.outer(np.arange(motion.rows), np.arange(steps)) % motion.rows
    effects = response[begins, np.arange(steps)] @ motion.A[begins - 1][..., 3:]

    def summed(terms: Array) -> Array:
        return np.pad(np.cumsum(terms, axis=1), ((0, 0), (1, 0)))

    losses = {
        "impulse": 1 + summed(norms(motion.K[:, None] @ effects)),
        "separation": 2e-3 * summed(norms(effects[..., :3, :])),
    }
    if chords:  # the ends of the chords move, and so does the allowance for their bow
        moved = np.max(
            [norms(end[:, None] @ effects) for end in chords.ends.swapaxes(0, 1)], axis=0
        )
        bowed = chords.bow[:, None] * norms((motion.units[:, None] * effects).swapaxes(-1, -2))
        losses["collision"] = 2e-3 * summed(moved + bowed)
    return losses


def tightening(formation: Formation) -> dict[str, Array]:
    """The margins that a prediction must keep, for the scenario's bound."""
    options, motion = formation.scenario.governor, formation.motion
    margins = {}
    if bound := options.disturbance_bound_m_s:
        losses = growth(motion, motion.response(options.horizon_steps), formation.chords)
        margins = {
            n: bound * v for n, v in losses.items() if formation.separated or n != "separation"
        }
    if formation.chords:
        later = WAIVER * formation.least_between * (np.arange(options.horizon_steps + 1) > 0)
        margins["collision"] = margins.get("collision", 0) + later
    return margins


def lasting_losses(motion: RelativeMotion, chords: Chords | None = None) -> dict[str, Array] | None:
    """`growth` after any number of steps, for each row; None if the law settles too slowly."""
    if motion.whole_response is None:
        return None
    return {
        name: loss[:, -1] for name, loss in growth(motion, motion.whole_response, chords).items()
    }


def tolerated(formation: Formation) -> float | None:
    """The largest bound, in m/s, whose tightened limits the settled formation keeps."""
    limits, losses = formation.scenario.limits, lasting_losses(formation.motion, formation.chords)
    if losses is None:
        return None
    bound = limits.max_impulse_m_s / losses["impulse"].max()
    if formation.separated:
        apart = formation.target_separations[1].min()
        if formation.motion.rows > 1:
            squares = formation.squared_distances(formation.target_differences)
            apart = np.sqrt(np.maximum(squares.min(axis=0), 0))
        bound = min(bound, np.min((apart - limits.min_separation_km) / losses["separation"]))
    if formation.chords:
        spare = formation.target_gaps.min() - formation.least_between
        bound = min(bound, spare / losses["collision"].max())
    return max(0.0, float(bound))
