"""The default steady margin: a thousandth of each limit's size, so that units do not matter.

A limit's size is its margin where every signal is 0. That is lowered by powers of ten where the
design stays much nearer to the limit than that, as in a narrow band far from 0.
"""

from collections.abc import Mapping
from typing import TypeAlias

import casadi as ca
import numpy as np

from ..loop.algebra import jacobian
from ..loop.closed_loop import ClosedLoop, derived
from ..loop.numeric import evaluated
from ..loop.signals import Array, Expression
from ..loop.tracing import Point

SteadyMargin: TypeAlias = float | Mapping[str, float]
_MOST_DECADES = 3  # by which a margin gives way to a target that is close to its limit
_ROOM = 2**-0.5  # of a target's margin, that the steady margin may take
_OFF_KINK = 1e-100  # from the origin, where fabs has no slope


class ShareOfEachLimit(float):
    """As a `steady_margin`, a fraction of each limit's size, and not an amount in its unit."""

    def __repr__(self) -> str:
        return f"{float(self)} of each limit's size"


DEFAULT_MARGIN = ShareOfEachLimit(1e-3)


def shares_of_limits(
    share: float, loop: ClosedLoop, p: Array, visited: Array, resting: Array
) -> Array:
    """For each enforced margin. There may be rows of cases.

    `visited` stacks the margins at the start and the targets, and `resting` those at the targets.
    """
    with np.errstate(all="ignore"):
        size = _sizes_of_limits(loop, p)
        span = np.fmax.reduce(np.where(np.isfinite(visited), np.abs(visited), np.nan), initial=0.0)
        span = np.where(span > 1e-9 * np.nan_to_num(size), span, np.nan)  # or all lie on the limit
        size = np.nan_to_num(np.where(np.isnan(size), span, size), nan=1)
        decades = np.nan_to_num(np.round(np.log10(span / size)))
        # A start that is far off must not push a limit in, unless that all but passes through 0.
        floor = (
            share * size * 10.0 ** np.where(decades > _MOST_DECADES, decades, decades.clip(max=0))
        )
        lower = np.floor(np.log10(_ROOM * resting / floor))
        lower = np.where(lower >= -_MOST_DECADES, lower, 0).min(axis=0, initial=0)
    return np.array(floor * 10.0**lower)


def _sizes_of_limits(loop: ClosedLoop, p: Array) -> Array:
    """One through the origin takes its size from the others, or the plant's scale; or is NaN."""
    origin = loop.point(p=p)
    sizes = np.abs(evaluated(loop.enforced, origin))
    sizes = np.where((sizes > 0) & np.isfinite(sizes), sizes, np.nan)
    if not np.isnan(sizes).any():
        return sizes
    slopes = np.abs(evaluated(derived(loop, "limit slopes", lambda at: _slopes(loop, at)), origin))
    slopes = slopes.reshape(*sizes.shape[:-1], -1, sizes.shape[-1])  # by signal, and then by limit
    slopes = np.where((slopes > _OFF_KINK**0.5) & np.isfinite(slopes), slopes, np.nan)
    signals = np.fmin.reduce(sizes[..., None, :] / slopes, axis=-1)
    if loop.plant.scale is not None:
        states = signals[..., : loop.plant.state.size]
        states[...] = np.where(np.isnan(states), loop.scale()[: states.shape[-1]], states)
    borrowed = np.fmax.reduce(slopes * signals[..., None], axis=-2)
    return np.array(np.where(np.isnan(sizes), borrowed, sizes))


def _slopes(loop: ClosedLoop, at: Point) -> Expression:
    signals = ca.vertcat(at.x, at.z, at.r, at.u)
    beside = _OFF_KINK * np.sqrt(np.arange(2, 2 + signals.numel()))
    return ca.substitute(jacobian(loop.enforced(*at), signals), signals, ca.SX(beside))
