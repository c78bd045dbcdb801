"""Follow a loop's rest as its reference moves, and find where that ends or becomes unstable."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..loop.numeric import evaluated
from ..loop.signals import Array
from .base import Situation
from .dynamics import LoopDynamics
from .rest import Rest

_POINTS, _BISECTIONS = 100, 20
_SAME = 1e-4  # of each size


class Trouble(NamedTuple):
    reference: Array
    message: str


def trouble_on_way(rest: Rest, now: Situation, end: Array, floor: Array) -> Trouble | None:
    """The first on the line from `now.r`, before any margin at rest falls below its floor."""
    loop, trim, dynamics = rest.loop, rest.trim, LoopDynamics(rest.loop)

    def reference(fraction: float) -> Array:
        return np.array(now.r + fraction * (end - now.r))

    def followed(rest: Rest, fraction: float) -> Rest:
        """In short steps a fold cannot be jumped, as it might be in one."""
        return (
            replace(rest, anchor=trim.moved(rest.anchor, reference(fraction), now))
            if trim
            else rest
        )

    def folds(near: Rest, fraction: float) -> bool:
        if not trim:
            return False
        x, own = (np.append(*each.point(reference(fraction), now)[1:3]) for each in (near, rest))
        return not np.all(np.abs(x - own) <= _SAME * np.maximum(np.abs(x), loop._sizes[: x.size]))

    def is_unstable(near: Rest, fraction: float) -> bool:
        return dynamics.is_unstable(near.point(reference(fraction), now))

    def located(is_bad: Callable[[Rest, float], bool], near: Rest, a: float, b: float) -> str:
        nonlocal found
        for _ in range(_BISECTIONS):
            if is_bad(near, middle := (a + b) / 2):
                b = middle
            else:
                a, near = middle, followed(near, middle)
        found = reference(b)
        named = zip(loop.law.reference.labels, found, loop.law.reference.units, strict=True)
        return ", ".join(f"{name} = {value:.5g} {unit}".strip() for name, value, unit in named)

    near, last, found, was_inside = followed(rest, 0), 0.0, now.r, False
    for fraction in np.linspace(0, 1, _POINTS + 1):
        if folds(near, fraction):
            where = located(folds, near, last, fraction)
            text = f"The loop's equilibrium folds at the reference {where}: beyond it, that rest"
            message = f"{text} no longer exists, and the loop would jump or run away."
        elif is_unstable(near, fraction):
            where = located(is_unstable, near, last, fraction)
            message = f"The loop's rest is not stable from the reference {where} on."
        else:
            near, last = followed(near, fraction), fraction
            inside = np.all(evaluated(loop.enforced, near.point(reference(fraction), now)) >= floor)
            if was_inside and not inside:
                return None
            was_inside = bool(inside)
            continue
        there = rest.point(found - (end - now.r) * 1e-3 / _POINTS, now)
        if np.any(evaluated(loop.enforced, there) < floor):
            return None
        return Trouble(found, f"{message} Retune the law, or keep the reference short by a limit.")
    return None
