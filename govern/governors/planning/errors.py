"""What a plan is to make small: the errors of some outputs, each in its tolerance.

They are those of the design's arrival test; or of what it `tracked`, if it has none or its target
moves; or else that of the reference whose state at rest is nearest. Each is measured from its
value at rest under the aim, so a waypoint or a blocked goal serves as well as the target.
"""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...loop.numeric import evaluated
from ...loop.signals import Array
from ...loop.tracing import Point
from ..equilibrium import Equilibrium
from ..specification import Specification
from .stage import smoother_for

_TOLERANCE = 0.01  # of a reference's size, where no arrival test gives one
_CALM = 0.03  # the weight on the reference's own error. With none, a weak drive rings for long
_UNTESTED = 0.1  # of its size: the tolerance of a reference that the arrival test leaves out
_NUDGE = 1e-4  # of its size


@dataclass(frozen=True, eq=False)
class Errors:
    outputs: ca.Function  # of a Point
    groups: tuple[int, ...]  # for each error. The loop has arrived if no group's norm is over 1
    mixed: bool  # whether an error is a weighted sum of all the outputs, and not a multiple of one


def errors_for(
    specification: Specification, equilibrium: Equilibrium
) -> tuple[Errors, dict[str, ArrayLike]]:
    """With their settings, which are worked out at rest under the first target."""
    loop, sizes = specification.loop, equilibrium.reference_sizes(specification.start)
    rest = _rest_near_target(specification, equilibrium)
    found = None if specification.moving_target else _of_arrival(specification, rest(0 * sizes))
    if found:
        errors, weights = found
    elif specification.tracked:
        outputs = loop.trace(specification.tracked, "The tracked output", sizes.size)
        errors, weights = Errors(outputs, (0,) * sizes.size, False), 1 / (_TOLERANCE * sizes)
    else:
        errors = Errors(loop.scope.function(loop.scope.point.x), (0,) * sizes.size, True)
        weights = nearest_reference(specification, equilibrium) / (_TOLERANCE * sizes[:, None])
    slopes = _slopes(errors.outputs, rest, sizes)
    slopes = weights @ slopes if errors.mixed else weights[:, None] * slopes
    own = np.vstack([slopes, np.diag(1 / (_UNTESTED * sizes))])
    return errors, {
        "cost_weights": weights.ravel(order="F"),
        "quickest_stride": np.linalg.norm(slopes * sizes, axis=0).max(),
        "cost_slopes": slopes.ravel(order="F"),
        "cost_calm": _CALM * np.linalg.cholesky(own.T @ own).T.ravel(order="F"),
    }


def nearest_reference(specification: Specification, equilibrium: Equilibrium) -> Array:
    """The matrix from a change of the state to that of the reference which rests nearest to it."""
    loop, sizes = specification.loop, equilibrium.reference_sizes(specification.start)
    state, scale = loop.scope.function(loop.scope.point.x), loop._sizes[: loop.plant.state.size]
    slopes = _slopes(state, _rest_near_target(specification, equilibrium), sizes)
    return np.array(sizes[:, None] * np.linalg.pinv(slopes * sizes / scale[:, None]) / scale)


def _rest_near_target(
    specification: Specification, equilibrium: Equilibrium
) -> Callable[[Array], Point]:
    """Of an offset from the target; or from the start's reference, if that has no rest."""
    start = specification.start
    assert start
    found, r = equilibrium.found, start.target
    if not np.isfinite(found.point(r, start).x).all():
        r = equilibrium.resting_near(start)
    return lambda offset: found.point(r + offset, start)._replace(target=r)


def _slopes(outputs: ca.Function, rest: Callable[[Array], Point], sizes: Array) -> Array:
    here = evaluated(outputs, rest(0 * sizes))
    moved = np.array([evaluated(outputs, rest(offset)) for offset in np.diag(_NUDGE * sizes)])
    return np.array(np.nan_to_num((moved - here).T / (_NUDGE * sizes), posinf=0, neginf=0))


def _of_arrival(specification: Specification, rest: Point) -> tuple[Errors, Array] | None:
    """A test such as `tolerance - fabs(e)` gives e. Any other entry is an output itself."""
    loop, outputs, groups, weights = specification.loop, [], list[int](), []
    if not specification.arrival:
        return None
    at, smoother = loop.scope.point, smoother_for(loop)
    test = ca.densify(loop.trace(specification.arrival, "The arrival test")(*at))
    rows = [row for entry in test.nonzeros() for row in smoother.rows(entry, splits=False)]
    for group, row in enumerate(rows):
        own = [(row.value, 1 / ca.fabs(row.value))]
        if row.ceiling is not None:
            own = [(root, ca.sqrt(coefficient / row.ceiling)) for coefficient, root in row.squares]
        for output, weight in own:
            if 0 < (number := evaluated(loop.scope.function(weight), rest).item()) < np.inf:
                outputs.append(output)
                groups.append(group)
                weights.append(number)
    if not outputs:
        return None
    return Errors(loop.scope.function(ca.vertcat(*outputs)), tuple(groups), False), np.array(
        weights
    )
