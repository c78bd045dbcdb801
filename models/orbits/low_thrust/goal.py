"""What a scenario aims at, and how near it must come."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from govern import Array, InputError

from ..arrival import FLOOR, apsis, default_tolerance, manoeuvre, radians
from ..placement import averaged, osculating, tilt_warnings
from .aim import Aim
from .coordinates import EQUINOCTIAL
from .target import AimedScenario

WIDEST = {"relative_a": 1e-3, "e": 1e-3, "i_deg": 0.1, "raan_deg": 0.1, "argp_deg": 0.1}


@dataclass(frozen=True, eq=False)
class Goal:
    scenario: AimedScenario
    mean: bool  # whether mean elements are steered and judged

    def __post_init__(self) -> None:
        aim, box, target = self.aim, self.scenario.arrival, self.scenario.target
        if aim.i:
            EQUINOCTIAL.require_regular(np.append(self.elements, 0), "target")
        circular, equatorial = self.elements[1:3] <= FLOOR
        for refused, message, key in (
            (
                aim.raan and not aim.i and equatorial,
                "The start is equatorial and has no node. Give i_deg too.",
                "target.raan_deg",
            ),
            (
                aim.argp and not aim.e and circular,
                "The start is circular and has no periapsis. Give e too.",
                "target.argp_deg",
            ),
            (
                aim.argp and not aim.raan and equatorial,
                "An equatorial orbit has no node to count it from. Give i_deg and raan_deg too.",
                "target.argp_deg",
            ),
            (
                target.element_type == "mean" and self.scenario.j2_area and not self.mean,
                "The law is set to steer osculating elements. Remove law.mean_elements.",
                "target.element_type",
            ),
        ):
            if refused:
                raise InputError(message, key)
        for name, side in (("a", 0), ("periapsis", -1), ("apoapsis", 1)):
            if getattr(box, f"{name}_km") and not (aim.a and (aim.e or side == self.side)):
                message = f"The target leaves the {name} free, so it cannot be judged. Remove it."
                raise InputError(message.replace("the a ", "a "), f"arrival.{name}_km")

    @property
    def side(self) -> int:
        """As for `apsis`: -1 or 1 if one apsis stands in the place of a, and otherwise 0."""
        target = self.scenario.target
        return (target.apoapsis_altitude_km is not None) - (
            target.periapsis_altitude_km is not None
        )

    @property
    def names(self) -> tuple[str, ...]:
        return ("periapsis", "a", "apoapsis")[self.side + 1], *Aim._fields[1:]

    @cached_property
    def start(self) -> Array:
        """Its five elements, as the law sees them."""
        start = osculating(self.scenario, self.scenario.start, "start")
        EQUINOCTIAL.require_regular(start, "start")
        start = averaged(self.scenario, start, "start") if self.mean else start
        return np.append(apsis(start, self.side), start[1:5])

    @cached_property
    def _given(self) -> list[float | None]:
        scenario, target = self.scenario, self.scenario.target
        given = target.aimed(scenario.body)
        if target.element_type == "mean" or not (target.position_km or target.element_type):
            return given
        if self.mean and None in given:
            raise InputError(
                "Only a whole orbit can be turned into mean elements. Give all five, or remove "
                "this key. The Q-law can also steer osculating ones: law.mean_elements = false.",
                "target.element_type",
            )
        if None in given:
            return given
        elements = osculating(scenario, target, "target")
        return list((averaged(scenario, elements, "target") if self.mean else elements)[:5])

    @cached_property
    def aim(self) -> Aim:
        return Aim(*(value is not None for value in self._given))

    @cached_property
    def elements(self) -> Array:
        """All five, with the start's for those that are free."""
        return np.array([self.start[j] if v is None else v for j, v in enumerate(self._given)])

    @property
    def judged(self) -> Aim:
        """A circle has no periapsis to judge, and an equatorial orbit no node."""
        eccentric, tilted = (self.elements[1:3] > FLOOR).tolist()
        return self.aim._replace(raan=self.aim.raan and tilted, argp=self.aim.argp and eccentric)

    @property
    def final_a(self) -> float:
        """Roughly, if only one apsis is a target."""
        if not self.side:
            return float(self.elements[0])
        e, radius = self.start[1], self.elements[0]
        other = self.start[0] * (1 - self.side * e) / (1 + self.side * e)
        return float((radius + (min if self.side > 0 else max)(radius, other)) / 2)

    @cached_property
    def size(self) -> float:
        return manoeuvre(self.start, self.elements, self.aim)

    @cached_property
    def tolerances(self) -> Array:
        """On the errors of `aim.errors`."""
        box, (a, e, i) = self.scenario.arrival, self.elements[:3]
        own_km = (box.periapsis_km, None, box.apoapsis_km)[self.side + 1]
        given = [
            (own_km and own_km / a) if self.side else box.relative(box.relative_a, a),
            box.e or box.implied(a),
            *map(radians, (box.i_deg, box.raan_deg, box.argp_deg)),
        ]
        levers = 1, 1, 1, max(math.sin(i), e * self.aim.argp), e  # the node carries the periapsis
        return np.array(
            [
                value or default_tolerance(widest, self.size, lever)
                for value, widest, lever in zip(given, widest_tolerances(), levers, strict=True)
            ]
        )

    @property
    def finest(self) -> float:
        return self.scenario.arrival.finest(self.elements, [*self.tolerances], self.judged)

    def warnings(self) -> Iterator[str]:
        target, judged = self.scenario.target, self.judged
        if target.raan_deg is not None and not judged.raan and not judged.argp:
            yield "target.raan_deg is not judged, since an equatorial target has no node."
        if target.argp_deg is not None and not judged.argp:
            yield "target.argp_deg is not judged, since a circular target has no periapsis."
        finer = math.sin(self.elements[2]) * self.tolerances[3:][list(judged[3:])]
        tolerance = self.tolerances[2] if self.aim.i else math.inf
        yield from tilt_warnings(self.scenario, target, tolerance, *finer)

    @property
    def whole(self) -> bool:
        """Whether the target is one orbit, near enough to be drawn."""
        aim, (e, i) = self.aim, self.elements[1:3]
        return bool(aim.a and aim.e and aim.i and (aim.raan or i < 1e-2) and (aim.argp or e < 1e-2))


def widest_tolerances() -> Array:
    return np.array([math.radians(v) if "deg" in key else v for key, v in WIDEST.items()])
