"""Follow a loop's rest as its reference moves, and find where that ends or becomes unstable."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..loop.closed_loop import once
from ..loop.numeric import evaluated
from ..loop.signals import Array
from ..loop.structure import fingerprint
from .base import Situation
from .dynamics import LoopDynamics
from .rest import Rest

_POINTS, _BISECTIONS = 100, 20
_ADVICE = "Retune the law, or add a limit that keeps the reference short of it."


class Trouble(NamedTuple):
    reference: Array
    message: str


def trouble_on_way(rest: Rest, now: Situation, end: Array, floor: Array) -> Trouble | None:
    """The first on the line from `now.r`, unless a limit has stopped the reference by then."""
    p = rest.loop.p if now.p is None else now.p
    numbers = np.concatenate([now.r, end, p, rest.anchor, floor]).tobytes()
    key = ("trouble", fingerprint(rest.anchored), numbers)
    return once(rest.loop, key, lambda: _Line(now, end, floor).walk(rest))


@dataclass(frozen=True, eq=False)
class _Line:
    now: Situation
    end: Array
    floor: Array

    def _reference(self, fraction: float) -> Array:
        return np.array(self.now.r + fraction * (self.end - self.now.r))

    def _step(self, rest: Rest, fraction: float) -> tuple[Rest, str, bool]:
        """The rest, anchored there; what is wrong with it; and whether it keeps the limits."""
        r, loop = self._reference(fraction), rest.loop
        if rest.trim:  # in short steps a fold cannot be jumped, as it might be in one
            rest = replace(rest, anchor=rest.trim.moved(rest.anchor, r, self.now))
        at = rest.point(r, self.now)
        inside = bool(np.all(evaluated(loop.enforced, at) >= self.floor))
        if rest.trim and not np.isfinite(np.append(at.x, at.z)).all():
            return rest, "folds, or ends, at the reference {}, and the loop would jump", inside
        unstable = LoopDynamics(loop).is_unstable(at)
        return rest, "is not stable from the reference {} on" * unstable, inside

    def walk(self, rest: Rest) -> Trouble | None:
        last, was_inside, first = 0.0, False, rest
        for fraction in np.linspace(0, 1, _POINTS + 1).tolist():
            moved, wrong, inside = self._step(rest, fraction)
            if wrong and rest.trim and not last:  # the line may begin where the branch does
                moved, wrong, inside = self._step(first, fraction)
            if wrong:
                return self._located(rest, last, fraction, wrong) if was_inside else None
            if was_inside and not inside:
                break
            rest, last, was_inside = moved, fraction, inside
        return None

    def _located(self, rest: Rest, good: float, bad: float, wrong: str) -> Trouble | None:
        for _ in range(_BISECTIONS):
            moved, found, inside = self._step(rest, middle := (good + bad) / 2)
            if not (found or inside):
                return None
            rest, good, bad = (rest, good, middle) if found else (moved, middle, bad)
        r, signals = self._reference(bad), rest.loop.law.reference
        named = zip(signals.labels, r, signals.units, strict=True)
        where = ", ".join(f"{name} = {value:.5g} {unit}".strip() for name, value, unit in named)
        return Trouble(r, f"The loop's equilibrium {wrong.format(where)}. {_ADVICE}")
