"""The keys of a q-law scenario."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from govern import InputError, Table

from ..orbits.arrival import ArrivalInKm
from ..orbits.low_thrust.coordinates import STEEPEST_DEG
from ..orbits.low_thrust.tables import (
    AngleTolerance,
    Sampling,
    Spacecraft,
    Tolerance,
    TransferScenario,
)
from ..orbits.tables import ANGLES, Body, Orbit

Angle = Annotated[float, Field(ge=-1e5, le=1e5)]
Weight = Annotated[float, Field(ge=1e-6, le=1e6)]
Fraction = Annotated[float, Field(ge=0, le=0.99)]
_ONE_APSIS = ({"periapsis_altitude_km"}, {"apoapsis_altitude_km"})


class Target(Orbit):
    e: Annotated[float, Field(ge=0, le=0.999)] | None = None
    """The eccentricity."""
    periapsis_altitude_km: float | None = None
    """In place of a_km and e. Alone, it leaves the apoapsis free."""
    apoapsis_altitude_km: float | None = None
    """Likewise."""
    i_deg: Annotated[float, Field(ge=0, le=STEEPEST_DEG)] | None = None
    """The inclination."""
    raan_deg: Angle | None = None
    """The right ascension of the node. On an equatorial target it only says where argp counts
    from."""
    argp_deg: Angle | None = None
    """The argument of periapsis. It is not judged on a circular target."""
    anomaly_deg: Angle | None = None
    """Only for osculating elements, to say where on the orbit they hold."""

    def require_one_form(self) -> None:
        if self.anomaly_deg is not None and self.element_type != "osculating":
            raise InputError("The law cannot steer it. Remove it.", "anomaly_deg")
        if not self.given - {"anomaly_deg"}:
            raise ValueError(
                "Give at least one of a_km, e, an apsis, i_deg, raan_deg and argp_deg."
            )
        sizes = self.given - ANGLES
        if sizes - {"a_km", "e"} and sizes not in _ONE_APSIS:
            super().require_one_form()

    def aimed(self, body: Body) -> list[float | None]:
        """(a, e, i, raan, argp) in km and rad, with None for those that are free.

        The radius of an apsis that is given alone takes the place of a.
        """
        angles = (self.i_deg, self.raan_deg, self.argp_deg)
        aimed = [self.a_km, self.e, *(None if v is None else math.radians(v) for v in angles)]
        if self.position_km:
            return list(self.as_written(body, "target")[:5].tolist())
        heights = [
            h for h in (self.periapsis_altitude_km, self.apoapsis_altitude_km) if h is not None
        ]
        if heights:
            orbit = Orbit(periapsis_altitude_km=heights[0], apoapsis_altitude_km=heights[-1])
            aimed[: len(heights)] = orbit.as_written(body, "target")[: len(heights)].tolist()
        return aimed


class Weights(Table):
    a: Weight = 1.0
    """The weight of the semi-major axis in Q, if it is a target."""
    e: Weight = 1.0
    """That of the eccentricity."""
    i: Weight = 1.0
    """That of the inclination."""
    raan: Weight = 1.0
    """That of the node."""
    argp: Weight = 1.0
    """That of the argument of periapsis."""


class LawTable(Sampling):
    samples_per_orbit: Annotated[int, Field(ge=0, le=100_000)] = 100
    """With N here, each command is held for (2 pi/N) r sqrt(a/mu). 0 is continuous feedback."""
    weights: Weights = Weights()
    gradient: Literal["held", "differentiated"] = "held"
    """Whether the elements' greatest rates are held fixed in the gradient of Q, or differentiated
    too. Neither is always faster, but only the second makes Q itself fall at every instant."""
    periapsis_weight: Annotated[float, Field(ge=0, le=1e6)] = 1.0
    """The weight of the periapsis penalty; 0 switches it off."""
    periapsis_km: PositiveFloat | None = None
    """The radius at which the penalty equals its weight. The default is limits.min_periapsis_km,
    or else 3.13% above the body's radius, which is 6578 km for the Earth."""
    periapsis_steepness: Annotated[float, Field(ge=1, le=300)] = 100.0
    """The factor in the penalty's exponent."""
    absolute_effectivity: Fraction = 0.0
    """Coast where thrust lowers Q more slowly than this fraction of the best on the orbit."""
    relative_effectivity: Fraction = 0.0
    """Coast below this fraction of the way from the worst on the orbit to the best."""
    mean_elements: bool = True
    """With truth.j2, whether the law steers mean elements and arrival is judged on them. Without
    this it chases the short-period terms."""

    @property
    def coasts(self) -> bool:
        return bool(self.absolute_effectivity or self.relative_effectivity)

    @model_validator(mode="after")
    def _coasts_are_sampled(self) -> Self:
        if self.coasts and not self.sampled:
            raise InputError(
                "Continuous feedback can slide along the edge of a coast. Set it to 100, or set "
                "both effectivities to 0.",
                "samples_per_orbit",
            )
        return self


class Arrival(ArrivalInKm):
    relative_a: Tolerance | None = None
    """The tolerance on a/a* - 1, by default at most 0.001. Each tolerance applies only if its
    element is a target."""
    e: Tolerance | None = None
    """The tolerance on the eccentricity, by default at most 0.001."""
    i_deg: AngleTolerance | None = None
    """The tolerance on the inclination, by default at most 0.1."""
    raan_deg: AngleTolerance | None = None
    """The tolerance on the node, likewise."""
    argp_deg: AngleTolerance | None = None
    """The tolerance on the argument of periapsis, likewise."""


class Scenario(TransferScenario):
    target: Target
    """An element that is left out is free. Altitudes stand for a_km and e, and a state for all."""
    spacecraft: Spacecraft
    law: LawTable = LawTable()
    arrival: Arrival = Arrival()
    """A tolerance that is left out scales with the manoeuvre: see [Arrival](arrival.md)."""
