"""The scenario keys of a real engine and real navigation. Each is off by default."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, model_validator

from govern import FaultsTable, InputError, OutputTable, Table

from ..tables import OrbitScenario

_Seconds = Annotated[float, Field(ge=0, le=1e7)]


class Thruster(Table):
    kind: Literal["throttled", "on-off"] = "throttled"
    """An on-off engine gives full thrust or none. With a limit on each axis, each has its own."""
    min_on_s: _Seconds = 0.0
    """The shortest pulse. A pulse lasts a whole number of the law's samples."""
    min_off_s: _Seconds = 0.0
    """The shortest pause between two pulses."""

    @model_validator(mode="after")
    def _times_are_of_pulses(self) -> Self:
        for key in ("min_on_s", "min_off_s"):
            if getattr(self, key) and self.kind != "on-off":
                raise InputError('It is a time of pulses. Set thruster.kind = "on-off".', key)
        return self


class Navigation(Table):
    """With this table the controller sees the state with Gaussian noise, fresh at each sample."""

    position_sigma_m: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    """The standard deviation on each axis of the position, which in Hill's frame is relative."""
    velocity_sigma_m_s: Annotated[float, Field(ge=0, le=1e3)] = 0.0
    """The same for the velocity."""
    seed: Annotated[int, Field(ge=0)] = 0
    """The seed of the noise."""


class FlightFaults(FaultsTable):
    """With this table the loop is flown under these faults. Only the last suits any law."""

    thrust_lost_at_s: NonNegativeFloat | None = None
    """The time at which the engine stops for good. The controller is not told."""


class FlightOutput(OutputTable):
    commands: bool = False
    """Whether to write every burn in commands.csv. The law must be sampled."""


class Ending(Table):
    then: Literal["hold", "coast"] | None = None
    """After arrival, stay within the tolerances by a dead band, or never thrust again. The default
    is hold under pulses, noise or mean elements, and otherwise the law goes on."""


class Turning(Table):
    max_slew_deg_s: Annotated[float, Field(ge=1e-6, le=1e4)] | None = None
    """How fast the thrust may turn in inertial space."""


class FlightScenario(OrbitScenario):
    output: FlightOutput = FlightOutput()
    faults: FlightFaults | None = None
    navigation: Navigation | None = None

    @property
    def noisy(self) -> bool:
        table = self.navigation
        return bool(table and (table.position_sigma_m or table.velocity_sigma_m_s))


class ThrustingScenario(FlightScenario):
    """Its `limits` are a Turning, and its `arrival` an Ending."""

    thruster: Thruster | None = None

    @property
    def pulses(self) -> Thruster | None:
        return self.thruster if self.thruster and self.thruster.kind == "on-off" else None

    @property
    def max_slew_deg_s(self) -> float | None:
        limits: Turning = vars(self)["limits"]
        return limits.max_slew_deg_s

    @property
    def needs_samples(self) -> bool:
        return bool(self.pulses or self.noisy or self.max_slew_deg_s)

    def after_arrival(self, mean: bool = False) -> str | None:
        """`mean` is whether arrival is judged on mean elements, whose ripple a law would chase."""
        arrival: Ending | None = vars(self)["arrival"]
        return (arrival and arrival.then) or ("hold" if mean or self.noisy or self.pulses else None)
