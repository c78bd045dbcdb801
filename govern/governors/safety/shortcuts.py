"""What makes the predictions of a tracking search cheap: long strides, and an early stop."""

from dataclasses import replace

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...engine.enclosure import Enclosable
from ...engine.integrators import Solver
from ...engine.prediction_model import PredictionModel
from ...engine.strides import RIPPLE_GAINS, strides_of
from ...engine.switches import switches
from ...loop.affine import has_jumps
from ..base import Situation
from ..equilibrium import Equilibrium
from ..sets.safe_set import safe_numbers, safe_set

_MOST_TURN = 0.1  # rad of the closed loop's fastest mode in one hold, for strides to pay
_FIRST_TURN = 0.12  # in the first stride


def shortened(
    prediction: PredictionModel, equilibrium: Equilibrium, solver: Solver, start: Situation | None
) -> tuple[PredictionModel, dict[str, ArrayLike]]:
    """The prediction with whichever of the two suit the loop, and the values of its variables."""
    loop, settings = equilibrium.loop, dict[str, ArrayLike]()
    if start is None or not (hold := loop.sample_period):
        return prediction, settings
    found = safe_set(equilibrium, solver)
    if found and (numbers := safe_numbers(equilibrium, solver, start)) is not None:
        prediction, settings["safe_numbers"] = replace(prediction, safe_set=found), numbers
    slopes = equilibrium.dynamics.slopes(equilibrium.under(start.target, start))
    # A row of the slopes is a rate for a continuous state, and otherwise the change in one hold.
    slopes[: start.x.size * (not loop.discrete)] *= hold
    turn = np.abs(np.linalg.eigvals(np.nan_to_num(slopes, nan=1, posinf=1, neginf=1))).max()
    if 0 < turn <= _MOST_TURN and solver.substeps == 1 and _is_smooth(equilibrium):
        settings |= {
            "scale": equilibrium.sizes,
            "first_stride": hold * _FIRST_TURN / turn,
            "ripple_gain": RIPPLE_GAINS[1],
        }
        prediction = replace(prediction, strides=strides_of(loop))
    return prediction, settings


def _is_smooth(equilibrium: Equilibrium) -> bool:
    """A stride could pass over a jump in the loop, or a limit that the law itself rides."""
    loop, eq = equilibrium.loop, equilibrium.loop.equations
    at = eq.sample(loop.scope.point)
    y = ca.vertcat(at.x, at.z)
    margins = Enclosable(loop.enforced(*at).nonzeros(), at.t, y)
    return not (
        loop.schedule
        or loop.law.guard
        or eq.dead_time
        or any(limit.tolerance for limit in equilibrium.entries)
        or has_jumps(ca.vertcat(eq.advance(*at), eq.update(*at)), ca.vertcat(at.t, y))
        or switches(eq.advance(*at), at.t, y)
        or not all(map(margins.has_enclosure, range(len(equilibrium.entries))))
    )
