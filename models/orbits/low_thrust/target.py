"""The keys of a transfer to any subset of an orbit's elements."""

import math
from typing import Annotated

from pydantic import Field

from govern import InputError

from ..arrival import ArrivalInKm
from ..tables import ANGLES, Body, Orbit
from .coordinates import STEEPEST_DEG
from .tables import AngleTolerance, Spacecraft, Tolerance, TransferScenario

Angle = Annotated[float, Field(ge=-1e5, le=1e5)]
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


class AimedScenario(TransferScenario):
    target: Target
    """An element that is left out is free. Altitudes stand for a_km and e, and a state for all."""
    spacecraft: Spacecraft
    arrival: Arrival = Arrival()
    """A tolerance that is left out scales with the manoeuvre: see
    [Arrival](spacecraft/orbits.md#arrival)."""
