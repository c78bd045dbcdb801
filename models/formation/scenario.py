"""The keys of a formation scenario."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from govern import Array, InputError, Table

from ..orbits.flight.tables import FlightScenario
from ..orbits.tables import ANGLES, Altitude, Body, Orbit
from ..orbits.truth import RelativeTruthTable

MOST_SPACECRAFT, MOST_ECCENTRIC = 200, 0.95
_MOST_SPACECRAFT_STEPS = 1_000_000

Moderate = Annotated[float, Field(ge=-1e6, le=1e6)]
Size = Annotated[float, Field(ge=1e-9, le=1e6)]
Amount = Annotated[float, Field(ge=0, le=1e6)]
Weight = Annotated[float, Field(ge=1e-20, le=1e20)]
Vectors = Annotated[
    list[Annotated[list[Moderate], Field(min_length=3, max_length=3)]],
    Field(min_length=1, max_length=MOST_SPACECRAFT),
]


class ReferenceOrbit(Orbit):
    """The orbit that Hill's frame follows."""

    mean_motion_rad_s: Annotated[float, Field(ge=1e-12, le=1)] | None = None
    """Its mean motion, in place of a_km. Ephemerides are then written only if i_deg is given."""
    a_km: Annotated[float, Field(ge=1e-3, le=1e12)] | None = None
    """Its semi-major axis."""
    e: Annotated[float, Field(ge=0, le=MOST_ECCENTRIC)] | None = None
    """Its eccentricity: 0, the default, gives Clohessy-Wiltshire dynamics, and more gives
    Tschauner-Hempel."""
    step_s: Annotated[float, Field(ge=1e-6)] | None = None
    """The time between impulses, on a circular orbit. Give this or steps_per_orbit."""
    steps_per_orbit: Annotated[int, Field(ge=3, le=1000)] | None = None
    """The impulses in one orbit, evenly spaced in time. An elliptic orbit needs this form."""

    def require_one_form(self) -> None:
        if (self.step_s is None) == (self.steps_per_orbit is None):
            raise ValueError("Give exactly one of step_s and steps_per_orbit.")
        if self.mean_motion_rad_s is None:
            super().require_one_form()
        elif others := self.given - ANGLES - {"e"}:
            raise ValueError(f"Give exactly one of mean_motion_rad_s and {min(others)}.")

    def as_written(self, body: Body, key: str) -> Array:
        sized = self
        if n := self.mean_motion_rad_s:
            sized = self.model_copy(update={"a_km": (body.mu_km3_s2 / n**2) ** (1 / 3)})
        elements = Orbit.as_written(sized, body, key)
        if elements[1] > MOST_ECCENTRIC:
            raise InputError(f"Its e of {elements[1]:.4g} is above {MOST_ECCENTRIC:g}.", key)
        elements[1] *= elements[1] > 1e-12  # the rounding of a circular state
        return elements


class Spacecraft(Table):
    positions_km: Vectors
    """Where each spacecraft starts: radial, along-track and normal. There may be up to 200."""
    velocities_m_s: Vectors | None = None
    """Their velocities in Hill's frame. By default they start at rest in it."""
    scales: list[Size]
    """The scale of its reference orbit that each should end on."""
    phase_steps: list[Moderate] | None = None
    """How many steps each is ahead on its reference orbit; 0 by default."""
    reference_positions_km: Vectors | None = None
    """Where each one's reference orbit is at the start, at scale 1 and phase 0. By default all
    share the 2x1 km ellipse that starts 1 km above the origin."""
    reference_velocities_m_s: Vectors | None = None
    """The velocities there. Each must close its orbit."""

    @model_validator(mode="after")
    def _one_entry_each(self) -> Self:
        count = len(self.positions_km)
        for key, entries in self.model_dump(exclude_none=True).items():
            if len(entries) != count:
                raise InputError(
                    f"It has {len(entries)} entries, and positions_km has {count}. Give one for "
                    "each spacecraft.",
                    key,
                )
        if (self.reference_positions_km is None) != (self.reference_velocities_m_s is None):
            raise ValueError("Give reference_positions_km and reference_velocities_m_s together.")
        return self


class Limits(Table):
    max_impulse_m_s: Size
    """The largest impulse of one spacecraft at one step."""
    min_separation_km: Amount
    """The least distance between any two at the steps. 0 leaves this limit out."""
    min_separation_between_steps_km: Amount | None = None
    """A run in which two come nearer at any time fails as `collision`; 0 lifts this. The default is
    half of min_separation_km, or with governor.between_steps all of it."""
    min_altitude_km: Altitude = 0.0
    """The least height of any spacecraft above the body's radius; a run that goes below it fails as
    `surface`."""


class LawTable(Table):
    state_weights: Annotated[list[Weight], Field(min_length=6, max_length=6)]
    """The diagonal of the LQR's Q, for position in km and velocity in km/s."""
    input_weight: Weight
    """Its R, for an impulse in km/s."""


class ScaleGrid(Table):
    first: Size = 0.5
    """The least scale."""
    step: Annotated[float, Field(ge=1e-9, le=1e6)] = 0.1
    """The difference between neighbouring scales."""
    count: Annotated[int, Field(ge=1, le=10_000)] = 50
    """How many scales there are."""

    @model_validator(mode="after")
    def _resolved(self) -> Self:
        if self.first > 1e6 * self.step:
            raise InputError("Make it at least a millionth of the first scale.", "step")
        return self


class GovernorTable(Table):
    kind: Literal["scale-shift", "time-shift", "both", "none"] = "none"
    """What the governor may shift: each orbit's scale, each spacecraft's phase on it, or both."""
    horizon_steps: Annotated[int, Field(ge=1, le=2000)] = 50
    """T, how far each prediction looks. govern verify gives one that is long enough."""
    scales: ScaleGrid = ScaleGrid()
    """The scales to choose from. The desired ones must be among them."""
    shift_weight: Annotated[float, Field(ge=1e-9, le=1e9)] = 1.0
    """The cost of each step of time shift. A unit of scale costs 1."""
    error_weight: Weight = 0.1
    """The paper's Theta: the cost of the squared state error, in km and km/s."""
    input_weight: Weight = 1.0
    """The paper's Phi: the cost of the squared impulse, in km/s."""
    start: Literal["first", "optimal"] = "first"
    """The first feasible shifts in ascending order, or the cheapest."""
    update: Literal["rotate", "optimal", "nlp"] = "rotate"
    """One spacecraft in turn tries its neighbouring values; the exact optimum; or a continuous
    optimum, rounded and checked. Only rotate can be exported."""
    time_limit_s: Annotated[float, Field(ge=0.01, le=3600)] = 10.0
    """The time allowed for one search. If that cuts it short, optimality_gap is above 0."""
    disturbance_bound_m_s: Amount = 0.0
    """The limits are tightened so that they hold for every disturbance up to this size."""
    between_steps: bool = False
    """Whether the governor also keeps limits.min_separation_between_steps_km along every coast."""


class Arrival(Table):
    error_km: Size | None = None
    """How near its target every position must stay, with no shift left. The default is 1% of the
    manoeuvre, from 1 cm to 10 m."""


class Disturbance(Table):
    radius_m_s: Amount = 0.0
    """At each step, each impulse has an error drawn evenly from a ball of this radius."""
    seed: Annotated[int, Field(ge=0)] = 0
    """The seed of those draws."""


class Scenario(FlightScenario):
    steps: Annotated[int, Field(ge=1, le=100_000)] = 200
    """How many steps to fly."""
    orbit: ReferenceOrbit
    """The orbit that the formation flies around, and the time between impulses."""
    spacecraft: Spacecraft
    """The start and the desired formation, with one entry for each spacecraft in every key."""
    limits: Limits
    """The constraints."""
    law: LawTable
    """The LQR that each spacecraft tracks its reference with."""
    governor: GovernorTable = GovernorTable()
    """The parameter governor."""
    arrival: Arrival = Arrival()
    """When the formation counts as formed."""
    disturbance: Disturbance = Disturbance()
    """Random errors of the impulses."""
    truth: RelativeTruthTable | None = None
    """A nonlinear true plant to fly in place of the linear one."""

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if self.steps * len(self.spacecraft.scales) > _MOST_SPACECRAFT_STEPS:
            raise InputError(
                f"Steps times spacecraft may be {_MOST_SPACECRAFT_STEPS:,} at most. Fly fewer.",
                "steps",
            )
        e = self.orbit.as_written(self.body, "orbit")[1]
        if e and self.orbit.step_s:
            raise InputError(
                "An elliptic orbit needs a whole number of steps in each turn. Give "
                "steps_per_orbit in place of step_s, as the study formation-elliptic does.",
                "orbit.step_s",
            )
        if e and (self.orbit.steps_per_orbit or 1) * self.governor.horizon_steps > 400_000:
            raise InputError(
                "On an elliptic orbit, the horizon times steps_per_orbit may be 400,000 at most.",
                "governor.horizon_steps",
            )
        if self.governor.between_steps and self.governor.kind == "none":
            raise InputError("It needs a governor. Set governor.kind.", "governor.between_steps")
        if self.output.step_s:
            raise InputError("A formation is recorded at every step. Remove it.", "output.step_s")
        return self
