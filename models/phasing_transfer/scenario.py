"""The keys of a phasing-transfer scenario."""

from typing import Annotated, Literal

from pydantic import Field, PositiveFloat, field_validator

from ..orbits.arrival import ArrivalInKm
from ..orbits.low_thrust.tables import AngleTolerance, Limits, Sampling, Tolerance, TransferScenario
from ..orbits.planning.request import Comparable
from ..orbits.tables import Circle

Moderate = Annotated[float, Field(ge=1e-6, le=1e3)]


class Target(Circle):
    longitude_deg: Annotated[float, Field(ge=-1e5, le=1e5)] = 0.0
    """The slot's true longitude at the start. It then moves with the target orbit."""


class AxisLimits(Limits):
    max_acceleration_km_s2: PositiveFloat | list[PositiveFloat]
    """The limits on the radial, transverse and normal axes, or one number for each of them."""

    @field_validator("max_acceleration_km_s2")
    @classmethod
    def _three(cls, limits: float | list[float]) -> object:
        if isinstance(limits, list) and len(limits) != 3:
            raise ValueError(f"It has {len(limits)} entries. Give one number, or a list of 3.")
        return limits


class LawTable(Sampling):
    """Gains are in units where the target's radius and mu are 1. The preset supplies the rest."""

    preset: Literal["geo-sum", "geo-clip", "gto-sum", "gto-clip"] = "geo-clip"
    """geo suits a start near the target, and gto an eccentric one. A sum preset keeps the radial
    limit by its gains alone; a clip preset lets the damping saturate, and is faster."""
    ratchet: bool = False
    """Whether rho rises as needed to keep the coupling term within the transverse limit."""
    shares: Annotated[list[Moderate], Field(min_length=3, max_length=3)] | None = None
    """The parts of the radial limit for u1, u2 and u3. The first two may add up to 1."""
    bend: Moderate | None = None
    """The bound on sqrt(alpha) phi, from which eps and alpha are designed."""
    over: Annotated[float, Field(ge=1.000001, le=1e3)] | None = None
    """The bound on u1 over its greatest value on the target orbit, from which c2 is designed."""
    z_sat: Moderate | None = None
    """The sine of the phase error at which u1 saturates. Tune this first, and then lam."""
    lam: Moderate | None = None
    """The slope of the virtual control phi at the target."""
    eps: PositiveFloat | None = None
    """The size of phi, in place of the designed one."""
    alpha: PositiveFloat | None = None
    """The curvature of psi, in place of the designed one."""
    c1: Moderate | None = None
    """The weight of V23 in W."""
    c2: PositiveFloat | None = None
    """The weight of V23^2/2 in W, in place of the designed one."""
    lam_bar: PositiveFloat | None = None
    """The gain on the phase error, in place of the designed one."""
    eps_bar: PositiveFloat | None = None
    """The level at which that gain saturates, in place of the designed one."""
    kap_l: Moderate | None = None
    """The radial damping."""
    kap_b: PositiveFloat | None = None
    """The level at which it saturates, in place of the designed one."""
    rho: PositiveFloat | None = None
    """The weight of p in W. With the ratchet, its value at the start."""
    kp: Moderate | None = None
    """The transverse gain on sqrt(p) - 1."""
    wh: PositiveFloat | None = None
    """The weight of the orbit's plane in W."""
    kh: PositiveFloat | None = None
    """The normal gain."""


class Arrival(ArrivalInKm):
    relative_p: Tolerance | None = None
    """The tolerance on p/p0 - 1, by default at most 0.001."""
    a_km: PositiveFloat | None = None
    """That on p and on a, as a length. Every tolerance that is given applies."""
    e: Tolerance | None = None
    """The tolerance on the eccentricity, by default at most 0.001."""
    i_deg: AngleTolerance | None = None
    """The tolerance on the inclination, by default at most 0.05."""
    phase_deg: AngleTolerance | None = None
    """The tolerance on the true longitude, from the slot's; by default at most 0.5."""
    along_track_km: PositiveFloat | None = None
    """That tolerance as a length along the target orbit."""


class Scenario(TransferScenario, Comparable):
    stop_on_arrival: bool = False
    """Whether the run ends on first entering the tolerances, which it may leave again. Otherwise
    arrival is the last entry."""
    target: Target
    limits: AxisLimits
    law: LawTable = LawTable()
    arrival: Arrival = Arrival()
    """A tolerance that is left out scales with the manoeuvre: see
    [Arrival](spacecraft/orbits.md#arrival)."""
