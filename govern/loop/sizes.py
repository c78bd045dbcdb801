"""How large a loop's signals get, judged by its limits, in whatever units it is written.

A signal's size is the least change in it that can use up a limit. One that no limit reads takes its
size from those that it drives, or that drive it.
"""

import casadi as ca
import numpy as np

from .algebra import jacobian
from .equations import Equations
from .failing_calls import can_fail
from .numeric import evaluated
from .signals import Array
from .structure import per_structure
from .tracing import Point

_DECADES = 10.0 ** np.arange(-15, 16)
_REFINEMENTS, _POINTS = 3, 32
_NEAR_ONE = 2  # decades


def sizes_of(eq: Equations, enforced: ca.Function, p: Array, given: Array, exact: bool) -> Array:
    """Of the state, the memory and the reference, where `given` is NaN; NaN if nothing tells.

    Unless they must be `exact`, they are good to a factor of 10.
    """
    sizes, unknown = given.copy(), np.flatnonzero(np.isnan(given))
    if not unknown.size:
        return sizes
    margins, slopes = _functions(eq, enforced)
    with np.errstate(all="ignore"):
        if margins and margins.numel_out(0):
            sizes[unknown] = _using_up(margins, p, np.eye(given.size)[unknown], exact)
        if slopes and np.isnan(sizes).any():
            gains = evaluated(slopes, [np.zeros(given.size), p]).reshape(given.size, -1).T
            queued = eq.dead_time.size if eq.dead_time else 0
            sizes = _spread(sizes, np.where(np.isfinite(gains), gains, 0), queued)
            if eq.dead_time:  # the two ends of the queue may have been told different sizes
                queue = sizes[len(gains) - queued : len(gains)].reshape(-1, eq.dead_time.inputs)
                queue[:] = np.sqrt(queue[0] * queue[-1])
    return sizes


def input_sizes(eq: Equations, enforced: ca.Function, p: Array, sizes: Array) -> Array:
    """By the limits; or else the most that the law asks, for any signal of its own size."""
    own, count = eq.symbols(), eq.sizes["u"]
    origin = Point(0, 0, 0, 0, 0, own.u, own.p)
    with np.errstate(all="ignore"):
        margins = ca.Function("sizes", [own.u, own.p], [ca.densify(enforced(*origin))])
        found = _using_up(margins, p, np.eye(count), exact=True)
        signals = ca.vertcat(own.x, own.z, own.r)
        gains = ca.Function("gains", list(own), [jacobian(eq.command(*own), signals)])
        asked = np.fmax.reduce(np.abs(gains(0, 0, 0, 0, 0, 0, p).full()) * sizes, axis=1)
    return np.array(np.where(found > 0, found, np.where((asked > 0) & (asked < np.inf), asked, 1)))


def rounded_scale(sizes: Array) -> Array:
    """A power of ten for each. An integrator's tolerance needs no more, and most are left at 1."""
    decades = np.round(np.log10(np.nan_to_num(sizes, nan=1)))
    return np.array(10.0 ** np.where(np.abs(decades) > _NEAR_ONE, decades, 0))


@per_structure
def _functions(eq: Equations, enforced: ca.Function) -> tuple[ca.Function | None, ...]:
    """The margins and the Jacobian of the motion, if they can be tried anywhere without harm."""
    own = eq.symbols()
    signals = ca.vertcat(own.x, own.z, own.r)
    plain = Point(0, own.x, own.z, own.r, own.r, ca.SX.zeros(own.u.numel()), own.p)

    def harmless(value: ca.SX) -> ca.Function | None:
        function = ca.Function("sizes", [signals, own.p], [ca.densify(value)])
        foreign = (
            "Callback" in f.class_name() or "External" in f.class_name()
            for f in function.find_functions(-1)
        )
        return None if can_fail(function) or any(foreign) else function

    at = eq.sample(plain)
    memory = eq.memory_rate(*at) if eq.memory_rate else eq.update(*at) - at.z
    motion = ca.vertcat(eq.advance(*at) - at.x * eq.discrete, memory)
    margins = harmless(enforced(*at)) or harmless(enforced(*plain))
    try:
        return margins, harmless(motion) and harmless(jacobian(motion, signals))
    except RuntimeError:  # an operation with no derivative
        return margins, None


def _using_up(margins: ca.Function, p: Array, directions: Array, exact: bool) -> Array:
    """Twice the distance from the origin at which some margin has changed by half of itself."""
    directions = np.vstack([directions, -directions])
    at_origin = evaluated(margins, [0 * directions[0], p])
    halves = np.where(np.abs(at_origin) > 0, np.abs(at_origin) / 2, np.inf)
    distances, rows = np.tile(_DECADES, (len(directions), 1)), np.arange(len(directions))

    def share_used(distances: Array) -> Array:
        points = (distances[..., None] * directions[:, None]).reshape(-1, directions.shape[1])
        shares = np.abs(evaluated(margins, [points, p]) - at_origin) / halves
        return np.array(np.fmax.reduce(shares, axis=1, initial=0).reshape(distances.shape))

    for round_ in range(1 + _REFINEMENTS):
        used = share_used(distances)
        first = np.argmax(used >= 1, axis=1)
        if not round_:
            found = first > 0
        before, after = (distances[rows, k] for k in (first - 1, first))
        share_before, share_after = (used[rows, k] for k in (first - 1, first))
        crossing = before + (after - before) * (1 - share_before) / (share_after - share_before)
        # Linear limits are found in the first round.
        if not exact or np.all(np.abs(share_used(crossing[:, None])[found] - 1) < 1e-12):
            break
        distances = np.linspace(before, after, _POINTS, axis=1)
    return np.array(np.fmin(*np.split(np.where(found & (crossing > 0), 2 * crossing, np.nan), 2)))


def _spread(sizes: Array, gains: Array, queued: int) -> Array:
    """`gains` has a row for each entry of the state and memory, and a column for each signal.

    The last rows are `queued` commands, each a copy of another and so of the same size.
    """
    count = len(gains)
    rate = np.abs(np.linalg.eigvals(gains[:, :count])).max(initial=0) or np.nan
    copies = np.arange(count - queued, count)
    gains[copies] = rate * (gains + np.eye(*gains.shape))[copies]
    gains = np.where(gains != 0, np.abs(gains) / rate, np.nan)
    for _ in range(sizes.size):
        as_cause = np.fmin.reduce(sizes[:count, None] / gains, axis=0, initial=np.nan)
        as_effect = np.fmax.reduce(gains * sizes, axis=1, initial=np.nan)
        as_effect = np.append(as_effect, np.full(sizes.size - count, np.nan))
        guess = np.where(np.isnan(as_cause), as_effect, as_cause)
        if not np.any(new := np.isnan(sizes) & np.isfinite(guess)):
            break
        sizes = np.where(new, guess, sizes)
    return sizes
