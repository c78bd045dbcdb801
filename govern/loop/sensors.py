"""A law that gets only what is measured, and estimates the rest."""

from collections.abc import Collection
from dataclasses import replace

import casadi as ca

from ..errors import ModelError
from .equations import OF_LAW, OF_PLANT, Equations, Sensing
from .parts import Formula, Output, Plant
from .signals import Signals, signals_of
from .structure import per_structure
from .tracing import Layout, Scope, shared_scope


def sensors_of(plant: Plant) -> Signals:
    if plant.sensors is None:
        return plant.state
    return signals_of(
        (own.name, own.unit, 1)
        if isinstance(own, Output)
        else (own, plant.state[own].unit, plant.state[own].size)
        for own in plant.sensors
    )


def readings(plant: Plant) -> Formula:
    """The formula for what the sensors give."""
    if (sensors := plant.sensors) is None:
        return lambda s: s.x
    return lambda s: [k.value(s) if isinstance(k, Output) else getattr(s, k) for k in sensors]


class SensorScope:
    """Traces a law's formulas as Functions of a Point whose x is what the sensors give."""

    def __init__(self, plant: Plant, layout: Layout) -> None:
        self._state, self._sensors = plant.state, sensors_of(plant)
        outputs = tuple((k.name, (1,)) for k in plant.sensors or () if isinstance(k, Output))
        self._names = (*plant.state.labels, *(name for name, _ in outputs))
        self._wide = shared_scope((*layout, ("x", outputs)))
        self.own = shared_scope((("x", (("x", (self._sensors.size,)),)), *layout[1:]))
        self._places = tuple(self._names.index(label) for label in self._sensors.labels)

    def trace(
        self,
        formula: Formula,
        what: str,
        size: int | None = None,
        without: Collection[str] = (),
        margin: bool = False,
    ) -> ca.Function:
        wide = self._wide.trace(formula, what, size, without, margin)
        found = _on_sensors(self._wide, self.own, wide, self._places)
        if isinstance(found, int):
            raise ModelError(
                f"{what} reads {self._names[found]}, which no sensor measures. Add it to the "
                "plant's sensors, or estimate it in the law's memory."
            )
        return found


@per_structure
def _on_sensors(
    wide: Scope, own: Scope, formula: ca.Function, places: tuple[int, ...]
) -> ca.Function | int:
    """Or else the place of a state that it should not read."""
    read = ca.which_depends(formula(*wide.point), wide.point.x, 1, False)
    for unmeasured in (k for k, used in enumerate(read) if used and k not in places):
        return unmeasured
    x = ca.SX.zeros(len(read))
    x[list(places)] = own.point.x
    return own.function(formula(*own.point._replace(x=x)))


@per_structure
def through_sensors(
    scope: Scope,
    own: Scope,
    mixed: Equations,
    measure: ca.Function,
    estimate: ca.Function,
    edges: ca.Function,
) -> Equations:
    """In `mixed` the law's formulas are of the sensors, as are the `edges` of its domain."""
    sensed = scope.point._replace(x=measure(*scope.point))
    believed = own.point._replace(x=estimate(*own.point))
    of_law = {name: scope.function(f(*sensed)) for name in OF_LAW if (f := getattr(mixed, name))}
    of_plant = {name: own.function(getattr(mixed, name)(*believed)) for name in OF_PLANT}
    of_law["domain"] = scope.function(ca.vertcat(mixed.domain(*scope.point), edges(*sensed)))
    of_plant["domain"] = own.function(ca.vertcat(mixed.domain(*believed), edges(*own.point)))
    return replace(mixed, **of_law, sensing=Sensing(measure, estimate, replace(mixed, **of_plant)))
