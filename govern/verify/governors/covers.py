"""An ellipsoid that covers a sublevel set V <= level. No solver's answer is taken on trust."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ...engine.nlp import Nlp
from ...loop.signals import Array

_WIDER, _WIDENINGS, _DIRECTIONS = 9.0, 8, 512


class Cover(NamedTuple):
    """The states y with (y - centre)' shape (y - centre) <= reach. Below 0, the set is empty."""

    centre: Array
    reach: float


class Covers:
    """Covers for a function `value` of the state `y`, and of the symbols `key` that pick a set."""

    def __init__(self, value: ca.SX, y: ca.SX, key: ca.SX) -> None:
        curvature, slope = ca.hessian(value, y)
        self._facts = ca.Function("facts", [y, key], [value, slope, curvature])
        self._value = ca.Function("value", [y, key], [value])
        self._size, self._key_size = y.numel(), key.numel()
        self._nlp: Nlp | None = None

    def shape(self, y: Array, key: Array) -> Array | None:
        """Half the function's curvature, or None if it is not curved upward in every direction."""
        shape = self._facts(y, key)[2].full() / 2
        if not (np.all(np.isfinite(shape)) and np.all(np.diag(shape) > 0)):
            return None
        sizes = np.sqrt(np.diag(shape))  # so that the units of the states do not matter
        return shape if np.linalg.eigvalsh(shape / np.outer(sizes, sizes))[0] > 1e-14 else None

    def of_quadratic(self, shape: Array, start: Array, key: Array, level: float) -> Cover:
        """Newton's method finds the centre. What it leaves of the slope there widens the cover."""
        sizes, centre = np.sqrt(np.diag(shape)), start
        for _ in range(3):
            value, slope, _ = (part.full().ravel() for part in self._facts(centre, key))
            step = np.linalg.solve(shape / np.outer(sizes, sizes), slope / sizes / 2) / sizes
            centre, checked = centre - step, centre
        miss = abs(step @ shape @ step)  # the true centre is this far off, and this much lower
        height = level - value[0] + miss
        if height < 0:
            return Cover(checked, -1.0)
        # A hair wider, for the rounding of the value and the shape.
        return Cover(
            checked, (np.sqrt(height) + np.sqrt(miss)) ** 2 * (1 + 1e-9) + 1e-15 * abs(level)
        )

    def least_point(self, start: Array, key: Array, level: float) -> Array:
        """By IPOPT, with the function and the state both scaled to be near 1 over the set."""
        if self._nlp is None:
            y, origin, sizes = (ca.SX.sym(name, self._size) for name in ("y", "origin", "sizes"))
            own, unit = ca.SX.sym("key", self._key_size), ca.SX.sym("unit")
            cost = self._value(origin + sizes * y, own) / unit
            self._nlp = Nlp({"x": y, "p": ca.vertcat(origin, sizes, own, unit), "f": cost})
        value, _, curvature = self._facts(start, key)
        unit = max(abs(level), abs(float(value))) or 1.0
        curved = np.abs(np.nan_to_num(np.diag(curvature.full())))
        sizes = np.sqrt(unit / np.where(curved > 0, curved, unit))
        found = start + sizes * self._nlp(x0=0, p=[*start, *sizes, *key, unit])[0]
        return found if float(self._value(found, key)) <= float(value) else start

    def of_any(self, shape: Array, centre: Array, key: Array, level: float) -> Cover | None:
        """Widen the ellipsoid until samples of its surface are all outside the set."""
        reach = level - float(self._value(centre, key))
        if not reach > 0:
            return Cover(centre, -1.0)
        rays = np.random.default_rng(0).normal(size=(self._size, _DIRECTIONS))
        rays = np.hstack(
            [np.eye(self._size), -np.eye(self._size), rays / np.linalg.norm(rays, axis=0)]
        )
        surface = np.linalg.solve(np.linalg.cholesky(shape).T, rays)
        for _ in range(_WIDENINGS):
            reach *= _WIDER
            if not np.any(
                self._value(centre[:, None] + np.sqrt(reach) * surface, key).full() <= level
            ):
                return Cover(centre, reach)
        return None
