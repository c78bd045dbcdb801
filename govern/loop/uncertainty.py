"""Bounds on how the real plant may differ from its model."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Literal, NamedTuple, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError, suggestion
from .closed_loop import ClosedLoop
from .requirements import requirements
from .signals import Array, Expression, Signals, finite_array
from .tracing import Point

Intervals: TypeAlias = Mapping[str, tuple[ArrayLike, ArrayLike]]
Kind: TypeAlias = Literal["constant", "varying", "sensing", "start"]
_LEVELS = {1: 5, 2: 3}  # values of each constant on the grid of plants; otherwise its two ends


@dataclass(frozen=True, eq=False, kw_only=True)
class Uncertainty:
    """Bounds on how the real plant may differ from its model.

    The plant and the limits see an uncertain parameter's true value. The law sees the nominal one.
    Each bound is in the unit of its parameter or state, and is one number, or one for each entry.

    Args:
        constant: (least, greatest) by name, for each parameter that is unknown but fixed.
        varying: (least, greatest) by name, for each parameter that may be any signal inside its
            bounds, such as a gust.
        sensing: The largest error in each sensed state or sensor, by name. It may vary at will too.
        enforce: If False, the governor ignores the bounds. `govern verify` and `govern sweep` still
            use them, which shows how a nominal design fares.
        start: For a plant with sensors, by how much each state may differ from the design's start,
            by name. The law's estimate begins wrong by as much, if no sensor measures that state.

    Raises:
        ModelError: Bounds are not given as a dict, or a parameter is both constant and varying.
    """

    constant: Intervals = field(default_factory=dict)
    varying: Intervals = field(default_factory=dict)
    sensing: Mapping[str, ArrayLike] = field(default_factory=dict)
    enforce: bool = True
    start: Mapping[str, ArrayLike] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for kind in ("constant", "varying", "sensing", "start"):
            if not isinstance(getattr(self, kind), Mapping):
                raise ModelError(f"Give the uncertainty's {kind} as a dict from names to bounds.")
        for name in sorted(set(self.constant) & set(self.varying)):
            raise ModelError(f"{name} is both constant and varying. Varying covers both.")


class Unknown(NamedTuple):
    """One uncertain number: an entry of p, or the error in a sensor or in the first state."""

    kind: Kind
    label: str
    place: int  # in p, among the sensors, or in x
    low: float
    high: float
    nominal: float

    @property
    def is_fixed(self) -> bool:
        """Whether it has one value for a whole run."""
        return self.kind in ("constant", "start")

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2


@dataclass(frozen=True)
class Bounds:
    """An Uncertainty, checked against a loop and laid out entry by entry."""

    unknowns: tuple[Unknown, ...]

    def of_kind(self, *kinds: Kind) -> list[Unknown]:
        return [unknown for unknown in self.unknowns if unknown.kind in kinds]

    def grid(self) -> Array:
        """A row for each plant that stands for the constants' box. The first is its middle."""
        constants = self.of_kind("constant")
        levels = _LEVELS.get(sum(c.high > c.low for c in constants), 2)
        axes = (np.unique(np.linspace(c.low, c.high, levels)) for c in constants)
        middle = np.array([c.middle for c in constants])
        others = (row for row in product(*axes) if not np.allclose(row, middle, 1e-12, 0))
        return np.array([middle, *others])

    def with_fewer_constants(self, most: int) -> "Bounds":
        """With the relatively narrowest constants taken as varying, which covers them too."""
        by_width = sorted(
            self.of_kind("constant"),
            key=lambda c: -c.half_width / max(abs(c.low), abs(c.high), 1e-300),
        )
        narrow = by_width[most:]
        return Bounds(
            tuple(u._replace(kind="varying") if u in narrow else u for u in self.unknowns)
        )


def bounds_of(uncertainty: Uncertainty, loop: ClosedLoop) -> Bounds:
    unknowns = [
        *(
            u
            for n, pair in uncertainty.constant.items()
            for u in _entries(loop, "constant", n, pair)
        ),
        *(u for n, pair in uncertainty.varying.items() for u in _entries(loop, "varying", n, pair)),
    ]
    if uncertainty.start and not loop.equations.sensing:
        raise ModelError("The law sees the whole state, so an uncertain start needs no bounds.")
    unknowns += _errors("sensing", uncertainty.sensing, loop._sensors, loop.plant.sensors is None)
    unknowns += _errors("start", uncertainty.start, loop.plant.state, True)
    return Bounds(tuple(u for u in unknowns if not u.low == u.high == u.nominal))


def _errors(
    kind: Kind, sizes: Mapping[str, ArrayLike], signals: Signals, of_state: bool
) -> Iterator[Unknown]:
    for name, given in sizes.items():
        what = f"The {kind} error of {name}"
        if name not in signals:
            advice = suggestion(name, signals.names)
            raise ModelError(f"{what} names no {'state' if of_state else 'sensor'}. {advice}")
        errors = _sized(given, (signals[name].size,), what)
        if np.any(errors < 0):
            raise ModelError(f"{what} is a size, so it must be at least 0.")
        for k, (label, error) in enumerate(zip(signals[name].labels, errors.tolist(), strict=True)):
            label += " error" if kind == "sensing" else " offset at the start"
            yield Unknown(kind, label, signals[name].offset + k, -error, error, 0)


def _entries(loop: ClosedLoop, kind: Kind, name: str, pair: object) -> list[Unknown]:
    places = loop.places_of(name, "The uncertain")
    parameter, what = loop.all_parameters[name], f"The bounds of {name}"
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise ModelError(f"{what} must be a pair: (least, greatest).")
    low, high = (_sized(end, np.shape(parameter.value), what) for end in pair)
    if np.any(low > high):
        raise ModelError(f"{what} are in the wrong order. Give (least, greatest).")
    for end in (low, high):
        for text, met in requirements(parameter, end):
            if not float(met):
                raise ModelError(f"{what} must be {text}, as the parameter must.")
    eq, at = loop.equations, loop.scope.point
    real = ca.vertcat(eq.advance(*at), eq.margins(*at), eq.sensed(at).x)
    if not ca.depends_on(real, at.p[places]):
        raise ModelError(
            f"Neither the plant nor a limit reads {name}, and the law sees only its nominal value. "
            "So its bounds would change nothing. Write it into the plant."
        )
    labels = [name] if len(places) == 1 else [f"{name}[{k}]" for k in range(len(places))]
    entries = zip(labels, places, low.ravel().tolist(), high.ravel().tolist(), strict=True)
    return [
        Unknown(kind if a < b else "constant", label, k, a, b, float(loop.p[k]))
        for label, k, a, b in entries
    ]


def _sized(given: ArrayLike, shape: tuple[int, ...], what: str) -> Array:
    values = finite_array(given, what)
    if values.size not in (1, np.prod(shape)):
        raise ModelError(f"{what} must be one number, or one for each of {np.prod(shape):.0f}.")
    return np.full(shape, values.item()) if values.size == 1 else values.reshape(shape)


def scaled(uncertainty: Uncertainty, loop: ClosedLoop, fraction: float) -> Uncertainty:
    """The bounds, drawn in toward the nominal values until `fraction` of each is left."""

    def intervals(given: Intervals) -> Intervals:
        drawn_in = {}
        for name, pair in given.items():
            nominal = np.asarray(loop.all_parameters[name].value)
            low, high = (_sized(end, nominal.shape, name) for end in pair)
            drawn_in[name] = (
                nominal + fraction * (low - nominal),
                nominal + fraction * (high - nominal),
            )
        return drawn_in

    return replace(
        uncertainty,
        constant=intervals(uncertainty.constant),
        varying=intervals(uncertainty.varying),
        sensing={name: fraction * np.asarray(size) for name, size in uncertainty.sensing.items()},
        start={name: fraction * np.asarray(size) for name, size in uncertainty.start.items()},
    )


def with_entries(vector: Expression, places: list[int], values: Expression) -> Expression:
    """A copy of a vector, with some entries replaced."""
    changed = ca.SX(vector)
    for place, value in zip(places, ca.vertsplit(ca.SX(values)), strict=False):
        changed[place] = value
    return changed


def as_sensed(at: Point, places: list[int], errors: Expression) -> Point:
    """The point that the law sees, with errors in some of its sensors."""
    return at._replace(x=at.x + with_entries(ca.SX.zeros(at.x.numel()), places, errors))
