"""The scenario tables that orbit models share."""

import math
from datetime import datetime
from typing import Annotated, Self

import numpy as np
from pydantic import Field, PositiveFloat, field_validator, model_validator

from govern import Array, InputError, Scenario, Table

from .mechanics.elements import from_cartesian

Triple = Annotated[list[float], Field(min_length=3, max_length=3)]
ANGLES = {"i_deg", "raan_deg", "argp_deg", "anomaly_deg"}
EARTH_MU, EARTH_RADIUS = 398600.4418, 6378.137


class Body(Table):
    mu_km3_s2: PositiveFloat = EARTH_MU
    """The central body's gravitational parameter. The default is the Earth's."""
    radius_km: PositiveFloat | None = None
    """Its radius, from which altitudes count. For the Earth the default is 6378.137."""
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9 /_-]{0,39}$")] | None = None
    """Its name in an ephemeris, in letters and digits. For the Earth the default is EARTH."""

    @model_validator(mode="after")
    def _named_as_it_is(self) -> Self:
        if self.name and self.is_earth and self.name.upper() != "EARTH":
            raise InputError(
                "A name only labels the body, and its mu is the Earth's. Set body.mu_km3_s2 and "
                "body.radius_km too.",
                "name",
            )
        return self

    def period(self, a_km: float) -> float:
        """Of an orbit of that size, in s."""
        return 2 * math.pi * math.sqrt(a_km**3 / self.mu_km3_s2)

    def require_outside(self, radius_km: float | None, key: str) -> None:
        if radius_km is not None and radius_km < (self.radius or 0):
            raise InputError(
                f"{radius_km:g} km is inside the body. It counts from the centre, so add "
                f"{self.radius:.10g} km to an altitude.",
                key,
            )

    @property
    def is_earth(self) -> bool:
        return math.isclose(self.mu_km3_s2, EARTH_MU, rel_tol=1e-4)

    @property
    def radius(self) -> float | None:
        """In km, if it is known."""
        return self.radius_km or (EARTH_RADIUS if self.is_earth else None)


class Orbit(Table):
    """An orbit by its elements, by its apsides' altitudes and its angles, or by a state."""

    a_km: PositiveFloat | None = None
    """The semi-major axis."""
    e: Annotated[float, Field(ge=0, lt=1)] | None = None
    """The eccentricity of a closed orbit; 0 by default."""
    periapsis_altitude_km: float | None = None
    """With apoapsis_altitude_km, in place of a_km and e."""
    apoapsis_altitude_km: float | None = None
    """The greatest height above the body's radius."""
    i_deg: Annotated[float, Field(ge=0, le=180)] | None = None
    """The inclination; 0 by default, as are the other angles."""
    raan_deg: Annotated[float, Field(ge=-1e5, le=1e5)] | None = None
    """The right ascension of the ascending node."""
    argp_deg: Annotated[float, Field(ge=-1e5, le=1e5)] | None = None
    """The argument of periapsis."""
    anomaly_deg: Annotated[float, Field(ge=-1e5, le=1e5)] | None = None
    """The true anomaly."""
    position_km: Triple | None = None
    """With velocity_km_s, an inertial state in place of all the keys above."""
    velocity_km_s: Triple | None = None
    """The inertial velocity."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        self.require_one_form()
        return self

    @property
    def given(self) -> set[str]:
        return set(self.model_dump(exclude_none=True)) & set(Orbit.model_fields)

    def require_one_form(self) -> None:
        given, sizes = self.given, self.given - ANGLES
        by_size = ({"a_km"}, {"a_km", "e"}, {"periapsis_altitude_km", "apoapsis_altitude_km"})
        if sizes not in by_size and given != {"position_km", "velocity_km_s"}:
            raise ValueError(
                "Give the orbit one way: a_km and e; both apsides' altitudes; or position_km and "
                f"velocity_km_s with no angles. It has {', '.join(sorted(given)) or 'no key'}."
            )

    def elements(self, body: Body, key: str) -> Array:
        """(a, e, i, raan, argp, anomaly) in km and rad. `key` is this table's name, for errors."""
        if self.position_km and self.velocity_km_s:
            state = np.array(self.position_km + self.velocity_km_s)
            elements: Array = from_cartesian(state, body.mu_km3_s2).full().ravel()
            if not (np.all(np.isfinite(elements)) and elements[0] > 0 and elements[1] < 1):
                raise InputError(
                    "This state is not on an ellipse. Check that its units are km and km/s.", key
                )
            elements[3:] %= 2 * np.pi
            return elements
        a, e = self.a_km, self.e or 0.0
        if self.periapsis_altitude_km is not None and self.apoapsis_altitude_km is not None:
            if body.radius is None:
                raise InputError("Altitudes need the body's radius. Set body.radius_km.", key)
            low = body.radius + self.periapsis_altitude_km
            high = body.radius + self.apoapsis_altitude_km
            if not 0 < low <= high:
                raise InputError(
                    f"{self.periapsis_altitude_km:g} km must be above the body's centre, and at "
                    f"most the apoapsis's {self.apoapsis_altitude_km:g} km.",
                    f"{key}.periapsis_altitude_km",
                )
            a, e = (low + high) / 2, (high - low) / (high + low)
        angles = [self.i_deg, self.raan_deg, self.argp_deg, self.anomaly_deg]
        return np.array([a, e, *(math.radians(angle or 0.0) for angle in angles)])


class Circle(Table):
    a_km: PositiveFloat | None = None
    """The radius of the target, which is circular and equatorial."""
    altitude_km: PositiveFloat | None = None
    """Its height above the body's radius, in place of a_km."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.a_km is None) == (self.altitude_km is None):
            raise ValueError("Give exactly one of a_km and altitude_km.")
        return self

    def radius(self, body: Body) -> float:
        height = self.altitude_km
        orbit = Orbit(a_km=self.a_km, periapsis_altitude_km=height, apoapsis_altitude_km=height)
        return float(orbit.elements(body, "target")[0])


class OrbitScenario(Scenario):
    epoch: str = "2000-01-01T12:00:00"
    """The start, in Terrestrial Time. The inertial frame is EME2000."""
    body: Body = Body()

    @field_validator("epoch")
    @classmethod
    def _is_a_time(cls, text: str) -> str:
        try:
            epoch = datetime.fromisoformat(text.strip())
        except ValueError:
            raise ValueError("Write it as 2000-01-01T12:00:00.") from None
        if epoch.tzinfo or not 1900 <= epoch.year <= 2200:
            raise ValueError("It is Terrestrial Time from 1900 to 2200, so it takes no time zone.")
        return epoch.isoformat()

    @property
    def start_time(self) -> datetime:
        return datetime.fromisoformat(self.epoch)
