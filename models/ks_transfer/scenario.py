"""The keys of a ks-transfer scenario."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from govern import InputError

from ..orbits.arrival import ArrivalInKm
from ..orbits.low_thrust.tables import (
    AngleTolerance,
    Sampling,
    Spacecraft,
    Tolerance,
    TransferScenario,
)
from ..orbits.planning.request import Comparable
from ..orbits.tables import Circle

Gain = Annotated[float, Field(ge=1e-3, le=1e3)]
Kind = Literal["smooth", "proposition-1", "proposition-2", "proposition-3", "proposition-4"]


class LawTable(Sampling):
    kind: Kind = "smooth"
    """The law that converges, or one of the paper's as printed."""
    gain: Gain = 3.0
    """The smooth law's K: how long the thrust stays along the velocity as a nears its target."""
    damping: Annotated[float, Field(ge=1e-2, le=1e2)] = 1.0
    """The smooth law's zeta. Higher values keep full thrust closer to the target."""
    engine: Literal["throttled", "on-off"] = "throttled"
    """Whether the smooth law throttles, or pulses full thrust. Pulsing needs about 1000 samples an
    orbit."""
    beta_gain: Gain | None = None
    """For a proposition, sin(beta) = clip(beta_gain (a*/a - 1)) in place of the printed gain."""
    delta_deg: Annotated[float, Field(ge=-360, le=360)] = 0.0
    """The angle delta of Proposition 1, which leaves it free. 0 is along the orbit's normal."""

    @model_validator(mode="after")
    def _pulses_are_sampled(self) -> Self:
        if self.kind == "smooth" and self.engine == "on-off" and not self.sampled:
            raise InputError("Pulses need samples. Set law.samples_per_orbit = 1000.", "engine")
        return self


class Arrival(ArrivalInKm):
    relative_a: Tolerance | None = None
    """The tolerance on a/a* - 1, by default at most 0.001. It is also where Proposition 4 begins
    its second step."""
    e: Tolerance | None = None
    """The tolerance on the eccentricity, by default at most 0.001. Proposition 1 has none."""
    i_deg: AngleTolerance | None = None
    """The tolerance on the inclination, by default at most 0.1. Proposition 1 has none."""


class Scenario(TransferScenario, Comparable):
    coordinates: Literal["ks", "cartesian"] | None = None
    """The state that is integrated and that the law reads. The default is ks for continuous
    feedback, and cartesian for a sampled law, so that exported code takes position and velocity."""
    target: Circle
    spacecraft: Spacecraft
    law: LawTable = LawTable()
    arrival: Arrival = Arrival()
    """A tolerance that is left out scales with the manoeuvre: see
    [Arrival](spacecraft/orbits.md#arrival)."""
