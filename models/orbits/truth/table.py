"""The keys of [truth]: what the flown spacecraft meets and its design ignores."""

from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from govern import InputError, Table

from ..mechanics.bodies import BODIES
from ..tables import Body, Triple

_Seconds = Annotated[float, Field(ge=1e-3, le=1e9)]


class TruthTable(Table):
    """With this table the run flies a nonlinear true plant. Every effect is off by default."""

    j2: bool = False
    """Whether the body's oblateness acts."""
    j2_coefficient: Annotated[float, Field(ge=-0.1, le=0.1)] | None = None
    """The value of J2. The default is that of the Earth (1.08262668e-3), the Moon or Mars."""
    pole: Literal["of-date", "z-axis"] = "of-date"
    """What J2 acts about: the body's true pole, or the z axis of the frame that is flown."""
    sun_gravity: bool = False
    """Whether the Sun's gravity acts."""
    moon_gravity: bool = False
    """Whether the Moon's gravity acts."""
    radiation_pressure: bool = False
    """Whether sunlight pushes, outside the Earth's shadow. It needs radiation_area_m2 and a
    mass."""
    radiation_area_m2: Annotated[float, Field(gt=0, le=1e6)] | None = None
    """The area that each spacecraft shows to the Sun."""
    radiation_coefficient: Annotated[float, Field(gt=0, le=2)] = 1.3
    """Cr for that area: 1 absorbs all light, and 2 is a mirror that faces the Sun."""
    drag: bool = False
    """Whether Harris-Priester drag acts. It needs drag_area_m2 and a mass."""
    drag_area_m2: Annotated[float, Field(gt=0, le=1e6)] | None = None
    """The area that each spacecraft shows to the air."""
    drag_coefficient: Annotated[float, Field(gt=0, le=100)] = 2.2
    """The drag coefficient for that area."""
    bulge_exponent: Annotated[float, Field(ge=2, le=6)] | None = None
    """The exponent of the daytime bulge. By default it goes from 2 for an equatorial start to 6
    for a polar one."""
    mass_kg: Annotated[float, Field(ge=1e-6, le=1e12)] | None = None
    """Each spacecraft's true mass at the start. The default is the model's own, if it has one."""
    isp_s: Annotated[float, Field(ge=1, le=1e7)] | None = None
    """The true specific impulse, which switches mass flow on. A model that burns propellant itself
    has its own by default."""
    dry_mass_kg: PositiveFloat | None = None
    """With mass flow, the run ends at this mass. The default is 1% of the mass at the start."""
    eclipse: bool = False
    """Whether thrust is off in the Earth's shadow."""
    thrust_error: Annotated[float, Field(ge=-1, le=10)] = 0.0
    """The relative error of the thrust's size: -0.05 gives 95% of what is commanded."""
    direction_error_deg: Annotated[float, Field(ge=-180, le=180)] = 0.0
    """The angle through which the thrust is turned about direction_error_axis."""
    direction_error_axis: Triple = Field(default_factory=lambda: [1.0, 1.0, 1.0])
    """That axis, on the radial, along-track and normal axes."""
    thrust_on_s: _Seconds | None = None
    """With thrust_period_s, thrust is available only this long at the start of each period."""
    thrust_period_s: _Seconds | None = None
    """The period of intermittent thrust."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.drag and self.drag_area_m2 is None:
            raise InputError("Drag needs an area. Set truth.drag_area_m2.", "drag")
        if self.radiation_pressure and self.radiation_area_m2 is None:
            message = "It needs an area. Set truth.radiation_area_m2."
            raise InputError(message, "radiation_pressure")
        if max(map(abs, self.direction_error_axis)) < 1e-100:
            raise InputError("It has no direction. Try [1, 1, 1].", "direction_error_axis")
        on, period = self.thrust_on_s, self.thrust_period_s
        if (on is None) != (period is None):
            raise ValueError("Intermittent thrust needs both thrust_on_s and thrust_period_s.")
        if on and period and on > period:
            raise InputError("It is longer than truth.thrust_period_s. Shorten it.", "thrust_on_s")
        return self

    def j2_of(self, body: Body) -> float:
        if self.j2_coefficient is not None:
            return self.j2_coefficient
        if body.known is None and self.j2:
            message = "This body is not the Earth, the Moon or Mars. Set truth.j2_coefficient."
            raise InputError(message, "truth.j2")
        return BODIES[body.known].j2 if body.known else 0.0


class RelativeTruthTable(TruthTable):
    """With this table the run flies a nonlinear true plant. Every effect is off by default."""

    reference_drag_ratio: Annotated[float, Field(ge=0, le=1e3)] = 1.0
    """Cd A/m of the spacecraft at the origin of Hill's frame, over that of the others at the start.
    0 makes the origin free of drag."""
    reference_radiation_ratio: Annotated[float, Field(ge=0, le=1e3)] = 1.0
    """Its Cr A/m over that of the others at the start."""
