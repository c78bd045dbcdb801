"""The scenario tables that orbit models share."""

import math
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, get_args

import numpy as np
from pydantic import Field, PositiveFloat, field_validator, model_validator

from govern import Array, InputError, Scenario, Table

from .epochs import J2000, days_since_j2000, read_epoch
from .mechanics import frames
from .mechanics.bodies import BODIES, EARTH_MU
from .mechanics.elements import from_cartesian
from .messages import Message
from .sources import names_a_file, with_files_read

Triple = Annotated[list[float], Field(min_length=3, max_length=3)]
Frame = Literal["EME2000", "equator-of-date", "equator-of-epoch"]
ElementType = Literal["osculating", "mean"]
Altitude = float | Literal["none"]
Label = Annotated[str, Field(pattern=r"^[!-~][ -~]{0,79}$")]
ANGLES = {"i_deg", "raan_deg", "argp_deg", "anomaly_deg"}
_FORMS = {"a_km", "e", "periapsis_altitude_km", "apoapsis_altitude_km", *ANGLES}
_STATE = {"position_km", "velocity_km_s"}


class Body(Table):
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9 /_-]{0,39}$")] | None = None
    """EARTH, MOON and MARS bring their constants and poles. Any other name, in letters and digits,
    only labels the ephemeris."""
    mu_km3_s2: PositiveFloat = EARTH_MU
    """The central body's gravitational parameter. The default is the named body's, or the
    Earth's."""
    radius_km: PositiveFloat | None = None
    """Its radius, from which altitudes count. The default is 6378.137 for the Earth, 1737.4 for
    the Moon and 3396.19 for Mars."""

    @model_validator(mode="before")
    @classmethod
    def _with_its_mu(cls, keys: Any) -> Any:
        if isinstance(keys, Mapping) and (known := BODIES.get(str(keys.get("name")).upper())):
            return {"mu_km3_s2": known.mu, **keys}
        return keys

    @model_validator(mode="after")
    def _named_as_it_is(self) -> Self:
        if self.name and self.is_earth and self.name.upper() != "EARTH":
            raise InputError(
                "It names another body, and its mu is the Earth's. For MOON or MARS leave "
                "body.mu_km3_s2 out; for any other, set it and body.radius_km.",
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
    def label(self) -> str:
        """Its CENTER_NAME in a message."""
        return (self.name or ("EARTH" if self.is_earth else "UNKNOWN")).upper()

    @property
    def known(self) -> str | None:
        """Its name among BODIES, if its mu agrees."""
        constants = BODIES.get(self.label)
        agrees = constants and math.isclose(self.mu_km3_s2, constants.mu, rel_tol=0.01)
        return self.label if agrees and (self.is_earth or self.label != "EARTH") else None

    @property
    def radius(self) -> float | None:
        """In km, if it is known."""
        return self.radius_km or (BODIES[self.known].radius if self.known else None)

    @property
    def default_frame(self) -> Frame:
        return "EME2000" if self.known in ("EARTH", None) else "equator-of-epoch"


class Named(Table):
    """An object whose state may come from a file."""

    file: Path | None = None
    """A CCSDS OPM, an OEM (its last state), an OMM or a TLE, in place of the numbers. The path
    counts from the scenario's folder, or in --set from the working one."""
    name: Label | None = None
    """The object's name in its ephemeris, in ASCII as CCSDS asks. The default is the file's."""
    object_id: Label | None = None
    """Its international designator, likewise."""
    notes: list[str] | None = None
    """Warnings to give with each result. Reading a file adds what it had to leave out."""

    @classmethod
    def keys_for(cls, message: Message) -> dict[str, Any]:
        """The keys that stand for a file's state."""
        raise NotImplementedError


class Orbit(Named):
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
    frame: Frame | None = None
    """The axes of these numbers. The default is EME2000, but about the Moon or Mars it is that
    body's equator at the epoch. Only the Earth has an equator of date, which moves during a run."""
    element_type: ElementType | None = None
    """Whether J2's swing within each orbit has been averaged out, which matters with truth.j2. The
    default is osculating, except for the elements of a q-law target."""

    @classmethod
    def keys_for(cls, message: Message) -> dict[str, Any]:
        position, velocity = message.state.reshape(2, 3).tolist()
        state = {"position_km": position, "velocity_km_s": velocity}
        return state | {"frame": "EME2000", "element_type": "osculating"}

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        self.require_one_form()
        return self

    @property
    def given(self) -> set[str]:
        return set(self.model_dump(exclude_none=True)) & (_FORMS | _STATE)

    def require_one_form(self) -> None:
        given, sizes = self.given, self.given - ANGLES
        by_size = ({"a_km"}, {"a_km", "e"}, {"periapsis_altitude_km", "apoapsis_altitude_km"})
        if sizes not in by_size and given != _STATE:
            raise ValueError(
                "Give the orbit one way: a_km and e; both apsides' altitudes; or with no angles, "
                "position_km and velocity_km_s, or a file that gives them. "
                f"It has {', '.join(sorted(given)) or 'no key'}."
            )

    def elements(self, body: Body, key: str) -> Array:
        """`as_written`, for a model that converts nothing. `placement.osculating` converts."""
        if self.frame not in (None, body.default_frame) or self.element_type == "mean":
            raise InputError(f"This model takes osculating elements in {body.default_frame}.", key)
        return self.as_written(body, key)

    def as_written(self, body: Body, key: str) -> Array:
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
    frame: Frame | None = None
    """Whose equator that is, as for any orbit. A geostationary target is on the equator of date."""
    element_type: ElementType | None = None
    """With truth.j2, the elements that arrival is judged on. The default is osculating, and the
    law steers those in either case."""
    file: Path | None = None
    """Not allowed, since a real orbit is neither circular nor equatorial. Use the q-law model."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.file:
            raise InputError(
                "This law flies only to a circular equatorial orbit, and a file's is not one. "
                "Give a_km, or use the q-law model.",
                "file",
            )
        if (self.a_km is None) == (self.altitude_km is None):
            raise ValueError("Give exactly one of a_km and altitude_km.")
        return self

    def radius(self, body: Body) -> float:
        height = self.altitude_km
        orbit = Orbit(a_km=self.a_km, periapsis_altitude_km=height, apoapsis_altitude_km=height)
        return float(orbit.elements(body, "target")[0])


class OrbitScenario(Scenario):
    epoch: str = J2000.isoformat()
    """The start, such as 2027-03-01T12:00:00Z, 2027-060T12:00 UTC or 1 Mar 2027 14:00+02:00. With
    no scale or zone it is Terrestrial Time. If an orbit comes from a file, the default is the
    file's."""
    body: Body = Body()

    timeless: ClassVar[tuple[str, ...]] = ("target",)  # orbits on which the place does not matter

    @model_validator(mode="before")
    @classmethod
    def _read_files(cls, document: Any) -> Any:
        forms = {
            key: kind.keys_for
            for key, field in cls.model_fields.items()
            for kind in (field.annotation, *get_args(field.annotation))
            if isinstance(kind, type) and issubclass(kind, Named)
            if isinstance(document, Mapping) and names_a_file(document.get(key))
        }
        if not forms:
            return document
        try:
            centre = Body.model_validate(document.get("body", {})).label
        except ValueError:
            return document  # the body's own fault is told next
        return with_files_read(document, centre, forms, cls.timeless)

    @field_validator("epoch")
    @classmethod
    def _in_terrestrial_time(cls, text: str) -> str:
        return read_epoch(text).isoformat()

    @property
    def start_time(self) -> datetime:
        return datetime.fromisoformat(self.epoch)

    def flown_frame(self) -> Frame | None:
        """That of the model's state, if it is not the body's default."""
        return None

    @property
    def axes(self) -> frames.Axes:
        """Those of the model's state."""
        return self.axes_of(self.flown_frame(), "target")

    def axes_of(self, frame: Frame | None, key: str) -> frames.Axes:
        frame, days = frame or self.body.default_frame, days_since_j2000(self.start_time)
        if frame == "equator-of-date" and not self.body.is_earth:
            message = 'Only the Earth\'s equator is followed in time. Use "equator-of-epoch".'
            raise InputError(message, f"{key}.frame")
        matrix = np.eye(3) if frame == "EME2000" else self.equator
        return frames.Axes(days, matrix, turning=frame == "equator-of-date")

    @property
    def dated(self) -> bool:
        """Whether the date matters. A study with no date takes EME2000 for the Earth's equator."""
        given = (getattr(table, "frame", None) for table in vars(self).values())
        return self.start_time != J2000 or any(frame not in (None, "EME2000") for frame in given)

    @property
    def equator(self) -> Array:
        """The body's equatorial axes at the epoch, as columns in EME2000."""
        if self.body.known is None or (self.body.is_earth and not self.dated):
            return np.eye(3)
        return frames.equator(self.body.known, days_since_j2000(self.start_time))

    @property
    def pole(self) -> Array:
        """J2's axis at the epoch, in the frame that is flown."""
        axes, truth = self.axes.at_epoch, getattr(self, "truth", None)
        if np.array_equal(axes, self.equator) or (truth and truth.pole == "z-axis"):
            return np.array([0.0, 0.0, 1.0])
        return np.array(axes.T @ self.equator[:, 2])

    @property
    def j2_area(self) -> float:
        """J2 times the radius squared, in km^2. It is 0 unless the true plant has J2."""
        truth = getattr(self, "truth", None)
        return truth.j2_of(self.body) * (self.body.radius or 0) ** 2 if truth and truth.j2 else 0.0
