"""The keys of a barrier-transfer scenario."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, field_validator, model_validator

from govern import Array, InputError, Table

from ..orbits.arrival import ArrivalInKm
from ..orbits.flight.tables import ThrustingScenario, Turning
from ..orbits.planning.request import Comparable
from ..orbits.tables import Frame, Orbit, Triple
from ..orbits.truth import TruthTable


class Limits(Turning):
    min_periapsis_km: PositiveFloat
    """The least radius of periapsis, from the body's centre."""
    min_eccentricity: Annotated[float, Field(ge=0, lt=1)] = 1e-3
    """The least eccentricity. It keeps the elements away from their singularity."""
    max_acceleration_km_s2: PositiveFloat | list[PositiveFloat]
    """One number limits the 2-norm. Three limit the radial, transverse and normal axes. With
    acceleration_directions, there is one for each direction."""
    acceleration_directions: list[Triple] | None = None
    """The outward normals of a convex polytope of accelerations, in those axes."""

    @model_validator(mode="after")
    def _one_limit_each(self) -> Self:
        limits, directions = self.max_acceleration_km_s2, self.acceleration_directions
        count = 3 if directions is None else len(directions)
        if isinstance(limits, list) and len(limits) != count:
            message = f"It has {len(limits)} entries. Give one number, or a list of {count}."
            raise InputError(message, "max_acceleration_km_s2")
        return self


class LawTable(Table):
    weights: list[float] | list[list[float]]
    """P for (a, e, i, raan, argp) in km and rad: five numbers for a diagonal, or a 5x5 matrix."""
    periapsis_margin_km: PositiveFloat = 25.0
    """How far above its limit the periapsis barrier begins."""
    eccentricity_margin: PositiveFloat = 5e-4
    """How far above its limit the eccentricity barrier begins."""
    barriers: Literal["both", "periapsis", "eccentricity", "none"] = "both"
    """The barriers that are on. A limit is still reported when its barrier is off."""
    reset_period_s: NonNegativeFloat = 0.0
    """How often the barriers' weights q are lowered; 0 keeps them constant."""
    angles: Literal["shortest", "as-given"] = "shortest"
    """Whether raan and argp turn the short way, or through the difference as it is written."""
    hold_s: NonNegativeFloat = 0.0
    """0 is continuous feedback. Above 0, the command is sampled and held this long."""
    sampling: Literal["guarded", "one-step", "plain"] = "guarded"
    """With a hold: minimise V one hold ahead and guard against its rise; the same with no guard;
    or hold the continuous law, which chatters and is there for comparison."""

    @field_validator("weights")
    @classmethod
    def _positive_definite(cls, weights: list[float] | list[list[float]]) -> object:
        if len(weights) != 5 or any(isinstance(row, list) and len(row) != 5 for row in weights):
            raise ValueError("Give five numbers for a diagonal, or five rows of five.")
        P = _matrix(weights)
        if np.all(np.diag(P) > 0):
            scaled = P / np.sqrt(np.outer(np.diag(P), np.diag(P)))
            if not np.allclose(scaled, scaled.T, rtol=0, atol=1e-12):
                raise ValueError("P is not symmetric. Make entry (i, j) equal to entry (j, i).")
            if np.linalg.eigvalsh(scaled)[0] > 1e-10:
                return weights
        raise ValueError(
            "P is not positive definite. Its diagonal must be above 0, and outweigh the rest."
        )

    @property
    def P(self) -> Array:
        return _matrix(self.weights)


def _matrix(weights: list[float] | list[list[float]]) -> Array:
    array = np.array(weights, dtype=float)
    return np.diag(array) if array.ndim == 1 else array


class GovernorTable(Table):
    kind: Literal["convergence", "reference", "none"] = "none"
    """The convergence governor; one that also enforces the limits, for a law whose barriers are
    off; or the law alone."""
    horizon_h: PositiveFloat = 15.0
    """How far each prediction looks."""
    period_h: PositiveFloat = 1.0
    """The time between updates. With a hold, a whole number of holds."""
    method: Literal["bisection", "scan", "nlp"] = "bisection"
    """How the step is found. scan suits feasibility that is not monotone; nlp uses IPOPT."""
    bisections: Annotated[int, Field(ge=0, le=50)] = 10
    """Halvings of the step."""
    scan_points: Annotated[int, Field(ge=1, le=1000)] = 20
    """Even steps that scan tries first."""
    delta: NonNegativeFloat = 0.0
    """A step short of the target is rejected if its P-norm is below this."""
    terminal_level: PositiveFloat | None = None
    """One level for every terminal set, in place of c0. Check it with govern verify."""
    level_method: Literal["reduced", "nlp", "bisection"] = "reduced"
    """How c0 is found: by this model's exact reduction, or by either general method."""


class Arrival(ArrivalInKm):
    test: Literal["scaled", "terminal-set"] = "scaled"
    """With no tolerance given: enter the terminal set and the default tolerances, or as in the
    paper the terminal set alone. Any tolerance that is given replaces both tests."""
    e: PositiveFloat | None = None
    """The tolerance on e."""
    angles_deg: PositiveFloat | None = None
    """The tolerance on each of i, raan and argp."""


class Scenario(ThrustingScenario, Comparable):
    duration_h: PositiveFloat = 120.0
    """The longest time to fly."""
    stop_on_arrival: bool = True
    """Whether the run ends on arrival."""
    start: Orbit
    target: Orbit
    limits: Limits
    law: LawTable
    governor: GovernorTable = GovernorTable()
    arrival: Arrival | None = None
    """A tolerance that is left out scales with the manoeuvre: see
    [Arrival](spacecraft/orbits.md#arrival)."""
    truth: TruthTable | None = None

    def flown_frame(self) -> Frame | None:
        return self.target.frame

    def check_tuning(self, keys: list[str]) -> None:
        shaping = (
            "law.weights",
            "law.periapsis",
            "law.eccentricity",
            "limits.min",
            "governor.term",
        )
        box = self.arrival or Arrival()
        fixed = box.angles_deg and ((box.a_km and box.e) or box.implied(1))
        if not fixed and (moved := [key for key in keys if key.startswith(shaping)]):
            raise InputError(
                f"The terminal set grows and shrinks with {moved[0]}, so it cannot judge arrival. "
                "Add an [arrival] table with a_km, e and angles_deg."
            )
