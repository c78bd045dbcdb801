"""The scenario tables that the low-thrust transfers share."""

from typing import Annotated, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from govern import InputError, Table

from ..flight.tables import ThrustingScenario, Turning
from ..tables import Altitude, Frame, Orbit
from ..truth import TruthTable
from ..truth.environment import DRY_FRACTION, STANDARD_GRAVITY

Tolerance = Annotated[float, Field(ge=1e-9, lt=1)]
AngleTolerance = Annotated[float, Field(ge=1e-7, le=180)]


class Spacecraft(Table):
    mass_kg: PositiveFloat
    """The mass at the start."""
    max_thrust_n: PositiveFloat
    """The engine's full thrust."""
    isp_s: Annotated[float, Field(ge=1, le=1e12)]
    """Its specific impulse."""
    g0_m_s2: Annotated[float, Field(ge=9, le=11)] = STANDARD_GRAVITY
    """The factor from specific impulse to exhaust speed."""
    dry_mass_kg: PositiveFloat | None = None
    """The run ends when the mass falls to this. The default is 1% of mass_kg."""

    @model_validator(mode="after")
    def _has_propellant(self) -> Self:
        if self.dry_mass >= self.mass_kg:
            raise InputError("It leaves no propellant. Put it below mass_kg.", "dry_mass_kg")
        return self

    @property
    def exhaust(self) -> float:
        """In m/s."""
        return self.g0_m_s2 * self.isp_s

    @property
    def dry_mass(self) -> float:
        return self.dry_mass_kg or DRY_FRACTION * self.mass_kg


class Limits(Turning):
    min_periapsis_km: PositiveFloat | None = None
    """The least radius of periapsis; a run that goes below it fails. Without it, the margin above
    the body's surface is reported and fails nothing."""
    min_altitude_km: Altitude = 0.0
    """The least height of the path itself above the body's radius; a run that goes below it fails
    as `surface`. It does not steer the law."""


class Sampling(Table):
    samples_per_orbit: Annotated[int, Field(ge=0, le=100_000)] = 0
    """With N here, each command is held for (2 pi/N) r sqrt(a/mu). 0 is continuous feedback."""
    hold_s: NonNegativeFloat = 0.0
    """Above 0, each command is held this long, whatever samples_per_orbit says."""

    @model_validator(mode="after")
    def _enough(self) -> Self:
        if 0 < self.samples_per_orbit < 8:
            raise InputError("So few cannot steer. Give at least 8, or 0.", "samples_per_orbit")
        return self

    @property
    def sampled(self) -> bool:
        return bool(self.samples_per_orbit or self.hold_s)


class TransferScenario(ThrustingScenario):
    duration_d: Annotated[float, Field(ge=1e-8)] = 365.0
    """The longest time to fly."""
    stop_on_arrival: bool = True
    """Whether the run ends on arrival."""
    start: Orbit
    limits: Limits = Limits()
    truth: TruthTable | None = None

    def flown_frame(self) -> Frame | None:
        frame: Frame | None = vars(self)["target"].frame
        return frame
