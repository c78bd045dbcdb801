"""The keys of a rendezvous scenario."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from govern import InputError, Table

from ..orbits.flight.tables import Ending, ThrustingScenario, Turning
from ..orbits.messages import Message
from ..orbits.tables import Altitude, Named, Orbit, Triple
from ..orbits.truth import RelativeTruthTable

_Weight = Annotated[float, Field(ge=1e-30)]
_Three = Annotated[list[_Weight], Field(min_length=3, max_length=3)]
_Six = Annotated[list[_Weight], Field(min_length=6, max_length=6)]
_Positive = Annotated[float, Field(ge=1e-9, le=1e12)]
WIDEST_KM = 1.0


class Start(Named):
    position_km: Triple | None = None
    """The chaser's radial, along-track and normal position from the target."""
    velocity_m_s: Triple = Field(default_factory=lambda: [0.0, 0.0, 0.0])
    """Its relative velocity on those axes."""
    velocity_frame: Literal["hill", "inertial"] = "hill"
    """Whether that is the rate seen in the turning frame, or the difference of inertial
    velocities. The paper's results need inertial."""
    inertial_position_km: Triple | None = None
    """With inertial_velocity_km_s, the chaser's own state in EME2000, in place of those keys."""
    inertial_velocity_km_s: Triple | None = None
    """Its velocity in EME2000."""

    @classmethod
    def keys_for(cls, message: Message) -> dict[str, Any]:
        position, velocity = message.state.reshape(2, 3).tolist()
        return {"inertial_position_km": position, "inertial_velocity_km_s": velocity}

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        inertial = [self.inertial_position_km, self.inertial_velocity_km_s]
        relative = self.position_km or any(self.velocity_m_s)
        if not ((self.position_km and not any(inertial)) or (all(inertial) and not relative)):
            raise ValueError(
                "Give the start one way: position_km and velocity_m_s; inertial_position_km and "
                "inertial_velocity_km_s; or a file."
            )
        return self


class Spacecraft(Table):
    mass_kg: _Positive
    """The chaser's mass, which the law takes as constant."""
    max_thrust_n: _Positive | None = None
    """The limit on the thrust's 2-norm. Without it there is none."""
    thrust_axes: Literal["all", "along-track"] = "all"
    """With along-track thrust alone, motion out of the orbit plane is not controlled, and its
    whole swing must fit in the arrival ball."""


class LawTable(Table):
    state_weight: _Weight | _Six = 1e-3
    """R1, for m and m/s: one number, or the diagonal."""
    input_weight: _Weight | _Three = 1e5
    """R2, for N: one number, or the diagonal. Raising it slows the approach."""
    initial_riccati: NonNegativeFloat = 1.0
    """P(0), as a multiple of the identity."""
    saturate: bool = True
    """Whether the command is scaled down to the thrust limit. If not, the limit is a constraint
    that only a governor keeps."""
    hold_s: NonNegativeFloat = 0.0
    """0 is continuous feedback. Above 0, the law is sampled this often and can be exported."""


class Observer(Table):
    """With this table the law measures only position, and estimates the velocity."""

    process_weight: _Weight | _Six = 1.0
    """V1, for m and m/s: one number, or the diagonal."""
    measurement_weight: _Weight | _Three = 1e15
    """V2, for m. The paper's value makes the observer slow on purpose; lower it for a fast one."""
    initial_covariance: NonNegativeFloat = 1.0
    """Q(0), as a multiple of the identity. The estimate starts at zero."""
    noise_m: Annotated[float, Field(ge=0, le=1e9)] = 0.0
    """The standard deviation of Gaussian noise on each axis of the measured position."""
    noise_period_s: PositiveFloat | None = None
    """How long each draw of noise lasts. The default is the law's hold, or else 10 s."""
    seed: Annotated[int, Field(ge=0)] = 0
    """The seed of the noise."""


class PassiveSafety(Table):
    """With this table the chaser's free drift must stay outside a sphere about the target."""

    radius_m: _Positive
    """The radius of the sphere."""
    horizon_orbits: Annotated[float, Field(ge=1e-3, le=20)]
    """How long the drift must stay outside it, in periods of the target's orbit."""
    until_range_m: _Positive | None = None
    """Within this range the limit is lifted, for the last of a docking."""

    @model_validator(mode="after")
    def _can_be_reached(self) -> Self:
        if self.until_range_m and self.until_range_m <= self.radius_m:
            message = (
                "The limit keeps the chaser from ever coming so near. Raise it above radius_m."
            )
            raise InputError(message, "until_range_m")
        return self


class Limits(Turning):
    cone_half_angle_deg: Annotated[float, Field(gt=0, le=90)] | None = None
    """The chaser must stay in a cone of this half-angle, whose apex is the target."""
    cone_axis: Triple = Field(default_factory=lambda: [0.0, -1.0, 0.0])
    """The direction in which the cone opens. The default is behind the target."""
    sphere_radius_m: _Positive | None = None
    """A keep-out sphere about the target, which a governor steers round. The cone is then the
    corridor into it, and holds only inside it."""
    max_closing_speed_m_s: _Positive | None = None
    """The fastest that the range may fall."""
    passive_safety: PassiveSafety | None = None
    min_range_m: Annotated[float, Field(ge=0, le=1e12)] | None = None
    """A run that comes nearer to the target fails as `keep_out`; 0 lifts this. It does not steer
    the law. The default is the least of 10 m, and half the range of the start or the hold point."""
    min_altitude_km: Altitude = 0.0
    """The least height of either spacecraft above the body's radius; a run that goes below it fails
    as `surface`."""
    lost_range_km: _Positive = 20_000.0
    """Beyond this range the run ends as diverged."""

    @model_validator(mode="after")
    def _has_direction(self) -> Self:
        if max(map(abs, self.cone_axis)) < 1e-100:
            raise InputError("It has no direction. Try [0, -1, 0].", "cone_axis")
        return self


class UncertaintyTable(Table):
    """With this table the governor keeps the limits for any errors inside these bounds, fixed or
    varying. govern verify attacks them, and govern sweep --samples draws from them."""

    thrust_error: Annotated[float, Field(ge=0, le=0.5)] = 0.0
    """The largest error in the thrust's size, as a fraction of it."""
    direction_error_deg: Annotated[float, Field(ge=0, le=45)] = 0.0
    """The largest error in its direction, about any axis."""
    position_error_m: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    """The largest navigation error in each axis of the relative position."""
    velocity_error_m_s: Annotated[float, Field(ge=0, le=1e3)] = 0.0
    """The same for the relative velocity."""
    enforce: bool = True
    """If false the governor ignores the bounds, so that a nominal design can be checked."""


class GovernorTable(Table):
    kind: Literal["reference", "none"] = "none"
    """A reference governor that moves the point at which the law aims, or the law alone."""
    horizon_s: PositiveFloat = 1500.0
    """How far each prediction looks. It must outlast the loop's transient."""
    period_s: PositiveFloat = 30.0
    """The time between updates. With a hold, a whole number of holds."""
    method: Literal["bisection", "scan", "nlp", "tracking"] = "bisection"
    """How the step is found. scan suits feasibility that is not monotone; nlp uses IPOPT; tracking
    tries only two steps in each update."""
    bisections: Annotated[int, Field(ge=0, le=50)] = 10
    """Halvings of the step."""
    cone_margin_m: PositiveFloat = 1.0
    """How far inside the cone, or outside the sphere, each aim point and its drift must lie.
    Predictions keep 1% of each margin."""
    closing_speed_margin_m_s: PositiveFloat | None = None
    """The margin on the closing speed at rest. The default is half the limit."""
    thrust_margin_n: PositiveFloat | None = None
    """The thrust to spare while holding an aim point. The default is half the limit."""


class Arrival(Ending):
    range_km: _Positive | None = None
    """The chaser must enter a ball of this radius about the hold point, and stay in it. The default
    is 1% of the manoeuvre, from 1 cm to 1 km."""
    position_m: Triple = Field(default_factory=lambda: [0.0, 0.0, 0.0])
    """The hold point, in Hill's frame. The default is the target itself."""
    speed_m_s: PositiveFloat | None = None
    """If given, the speed in Hill's frame must stay below this too."""

    @property
    def radius_m(self) -> float:
        """Of the ball, once the scenario has been completed."""
        assert self.range_km is not None
        return 1e3 * self.range_km


class Scenario(ThrustingScenario):
    duration_orbits: Annotated[float, Field(ge=1e-6, le=1000)] = 4.0
    """How long to fly, in periods of the target's orbit."""
    target: Orbit
    start: Start
    spacecraft: Spacecraft
    law: LawTable = LawTable()
    observer: Observer | None = None
    limits: Limits = Limits()
    governor: GovernorTable = GovernorTable()
    uncertainty: UncertaintyTable | None = None
    truth: RelativeTruthTable | None = None
    arrival: Arrival = Arrival()

    timeless: ClassVar[tuple[str, ...]] = ()
