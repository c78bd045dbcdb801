"""The default steady margin: a thousandth of each limit's size, so that units do not matter.

A limit's size is its margin where every signal is 0. That is lowered by powers of ten where the
design stays much nearer to the limit than that, as in a narrow band far from 0, and by up to
three more to admit a target. A limit that passes through 0 takes its size from the others.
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
_MOST_DECADES_AWAY = 6  # that a design may be from a limit, in that limit's sizes
_ROUNDING = 1e-12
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
        visited = np.where(np.isfinite(visited), visited, 0)
        span, room = (values.max(axis=0, initial=0) for values in (np.abs(visited), visited))
        size = np.where(size > _ROUNDING * room, size, np.nan)  # or it passes through the origin
        span = np.where(span > 1e3 * _ROUNDING * np.nan_to_num(size), span, np.nan)
        size = np.nan_to_num(np.where(np.isnan(size), np.where(room > 0, room, span), size), nan=1)
        nearer = np.nan_to_num(np.round(np.log10(span / size))).clip(max=0)
        # A limit that all but passes through the origin must still keep more than rounding.
        farther = (np.round(np.log10(room / size)) - _MOST_DECADES_AWAY).clip(min=0)
        floor = share * size * 10.0 ** (nearer + farther)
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
    # A slope may be 0 there, or endless, as that of a ratio of two signals is.
    slopes = np.where((slopes > _OFF_KINK**0.5) & (slopes < _OFF_KINK**-0.5), slopes, np.nan)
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
