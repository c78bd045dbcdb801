"""What acts on one true spacecraft: the forces of its surroundings, and its imperfect thruster."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from govern import (
    Array,
    Boundary,
    Constraint,
    Expression,
    InputError,
    ModelError,
    Parameter,
    Schedule,
    Signals,
    Status,
)

from ..epochs import days_since_j2000
from ..mechanics import atmosphere, forces, frames
from ..mechanics.bodies import BODIES
from ..mechanics.moon import moon_position
from ..mechanics.sun import SUN_MU, sun_direction, sun_distance, sunlight
from ..tables import OrbitScenario
from .table import TruthTable

STANDARD_GRAVITY = 9.80665  # m/s^2
DRY_FRACTION = 0.01  # of the first mass, unless a dry mass is given
_MOST_ROWS = 2_000_000
_METRES = {"km/s^2": 1e3, "m/s^2": 1.0, "km/s": 1e3, "m/s": 1.0}


@dataclass(frozen=True)
class Environment:
    """A [truth] table as formulas. Their `s` must hold `parameters` and the signals of `schedule`.

    `mass_kg` and `exhaust_m_s` are the model's own values, if it has them.
    """

    scenario: OrbitScenario
    table: TruthTable
    mass_kg: float | None = None
    exhaust_m_s: float | None = None

    def __post_init__(self) -> None:
        table, body = self.table, self.scenario.body
        if body.radius is None:
            raise InputError("A true plant needs the body's size. Set body.radius_km.", "truth")
        for key in ("drag", "eclipse", "sun_gravity", "moon_gravity", "radiation_pressure"):
            if getattr(table, key) and not body.is_earth:
                raise InputError("It is modelled only for the Earth. Turn it off.", f"truth.{key}")
        for key in ("drag", "radiation_pressure", "isp_s", "dry_mass_kg"):
            if getattr(table, key) and not (table.mass_kg or self.mass_kg):
                raise InputError("It needs a mass. Set truth.mass_kg.", f"truth.{key}")
        if table.dry_mass_kg and not self.exhaust:
            raise InputError("No mass flows. Set truth.isp_s.", "truth.dry_mass_kg")
        if (table.dry_mass_kg or 0) >= self.mass:
            raise InputError(
                f"It must be below the mass at the start, {self.mass:g} kg.", "truth.dry_mass_kg"
            )

    @property
    def mass(self) -> float:
        """At the start. Where none is given, none matters."""
        return self.table.mass_kg or self.mass_kg or 1.0

    @property
    def exhaust(self) -> float | None:
        """The exhaust speed in m/s, if mass flows."""
        return STANDARD_GRAVITY * self.table.isp_s if self.table.isp_s else self.exhaust_m_s

    def parameters(self, start: Array) -> dict[str, Parameter]:
        """The numbers of the formulas, for an orbit through this inertial state."""
        table, body = self.table, self.scenario.body
        momentum = np.cross(start[:3], start[3:])
        tilt = math.atan2(math.hypot(*momentum[:2]), abs(momentum[2]))
        turn = _rotation(table.direction_error_axis, math.radians(table.direction_error_deg))
        lit_area = table.radiation_coefficient * (table.radiation_area_m2 or 0.0)
        return {
            "truth_mu": Parameter(body.mu_km3_s2, "km^3/s^2"),
            "truth_radius": Parameter(body.radius or 0.0, "km"),
            "truth_j2": Parameter(table.j2_of(body)),
            "truth_axes": Parameter(self.scenario.axes.at_epoch),
            "truth_equator": Parameter(self.scenario.equator),
            "truth_lit_area": Parameter(lit_area, "m^2"),
            "truth_epoch": Parameter(days_since_j2000(self.scenario.start_time), "d"),
            "truth_area": Parameter(table.drag_coefficient * (table.drag_area_m2 or 0.0), "m^2"),
            "truth_bulge": Parameter(table.bulge_exponent or 2 + 8 * tilt / math.pi),
            "truth_mass": Parameter(self.mass, "kg"),
            "truth_assumed_mass": Parameter(self.mass_kg or self.mass, "kg"),
            "truth_dry_mass": Parameter(table.dry_mass_kg or DRY_FRACTION * self.mass, "kg"),
            "truth_exhaust": Parameter(self.exhaust or 1.0, "m/s"),
            "truth_thruster": Parameter((1 + table.thrust_error) * turn),
        }

    def perturbation(
        self, s: Any, t: Expression, state: Expression, drag_mass: Expression, lit_mass: Expression
    ) -> Expression:
        """The acceleration from all but central gravity and thrust.

        The two masses differ only where they stand for other areas.
        """
        table, position, velocity, total = self.table, state[:3], state[3:], ca.SX.zeros(3)
        days, sun = s.truth_epoch + t / 86400, self._sun(s, t)
        if self.scenario.axes.turning:
            total += frames.apparent_acceleration(s.truth_epoch, t, state)
        if table.j2:
            pole = self._pole(s, t)
            total += forces.oblateness(position, s.truth_mu, s.truth_radius, s.truth_j2, pole)
        if table.drag:
            density = atmosphere.density(position, sun, s.truth_bulge)
            total += forces.drag(position, velocity, density, s.truth_area / drag_mass)
        if table.sun_gravity:
            total += forces.third_body(position, sun_distance(days) * sun, SUN_MU)
        if table.moon_gravity:
            moon = self._from_eme2000(s, t, moon_position(days))
            total += forces.third_body(position, moon, BODIES["MOON"].mu)
        if table.radiation_pressure:
            lightness = sunlight(position, sun, s.truth_radius) * s.truth_lit_area / lit_mass
            total += forces.radiation(position, sun_distance(days) * sun, lightness)
        return total

    def _from_eme2000(self, s: Any, t: Expression, vector: Expression) -> Expression:
        axes = self.scenario.axes
        vector = vector if axes.is_eme2000 else s.truth_axes.T @ vector
        if axes.turning:
            return frames.turned(-frames.equator_turn(s.truth_epoch, t), vector)
        return vector

    def _sun(self, s: Any, t: Expression) -> Expression:
        return self._from_eme2000(s, t, sun_direction(s.truth_epoch + t / 86400))

    def _pole(self, s: Any, t: Expression) -> Expression:
        scenario, pole = self.scenario, ca.DM([0, 0, 1])
        if self.table.pole == "z-axis" or scenario.axes.turning:
            return pole
        if scenario.body.is_earth and scenario.dated:
            pole = frames.turned(frames.equator_turn(s.truth_epoch, t), pole)
        elif not scenario.pole[:2].any():
            return pole
        return self._from_eme2000(s, t, s.truth_equator @ pole)

    def sunlight_at(self, t: Expression, position: Expression) -> Expression:
        """Outside any plant, so with the scenario's own numbers."""
        epoch, axes = days_since_j2000(self.scenario.start_time), self.scenario.axes.at_epoch
        s = SimpleNamespace(truth_epoch=epoch, truth_axes=ca.DM(axes))
        return sunlight(position, self._sun(s, t), self.scenario.body.radius)

    def delivered(self, s: Any, position: Expression, command: Expression) -> Expression:
        """What the thruster makes of a command, on the same axes and in the same unit."""
        thrust = s.truth_thruster @ command
        if self.table.eclipse:
            thrust *= sunlight(position, self._sun(s, s.t), s.truth_radius)
        return thrust * s.truth_available if self.table.thrust_period_s else thrust

    def clearance(self, s: Any, position: Expression) -> Expression:
        """In km above where the run ends: the surface, or with drag the floor of its table."""
        if self.table.drag:
            return atmosphere.height(position) - atmosphere.FLOOR_KM
        return ca.norm_2(position) - s.truth_radius

    def limits(self, clearances: Any, masses: Any) -> tuple[list[Boundary], Constraint]:
        """Where a run ends, and the margin to report, from formulas for every spacecraft."""
        event = "hit the central body"
        if self.table.drag:
            event = f"fell below {atmosphere.FLOOR_KM:g} km, so it re-enters and hits the Earth"
        advice = "Raise the periapsis, or change the start."
        domain = [Boundary(Status.IMPACT, clearances, f"A spacecraft {event}. {advice}")]
        if self.exhaust:
            message = "The propellant ran out. Raise the mass or the specific impulse."
            domain.append(Boundary(Status.STALLED, lambda s: masses(s) - s.truth_dry_mass, message))
        return domain, Constraint("clearance", clearances, "km", advisory=True)

    def schedule(self, noise: Schedule | None = None) -> Schedule | None:
        """When thrust is available, joined to a model's noise. Steps end on a schedule's rows."""
        if not (self.table.thrust_on_s and self.table.thrust_period_s):
            return noise
        spans = [self.table.thrust_on_s, self.table.thrust_period_s]
        on, period, *held = (round(1e3 * t) for t in spans + ([noise.period] if noise else []))
        tick = math.gcd(on, period, *held)
        rows = np.asarray(noise.rows, dtype=float) if noise else np.empty((1, 0))
        hold = max(held[0], 1) if held else period
        count = max(period, hold * len(rows)) // tick
        if count > _MOST_ROWS:
            raise InputError(
                f"The times of thrust and noise have no common step longer than {tick / 1e3:g} s. "
                "Round them.",
                "truth.thrust_on_s",
            )
        t = tick * np.arange(count)
        signals = Signals(truth_available="") + (noise.signals if noise else Signals())
        table = np.column_stack([t % period < on, rows[t // hold % len(rows)]])
        return Schedule(signals, tick / 1e3, table)


@dataclass(frozen=True)
class Thruster:
    """A design's input as a true force.

    An acceleration or an impulse is commanded for the mass that the design assumes at the start,
    so it grows as propellant is spent.
    """

    world: Environment
    input: Signals
    newtons: Callable[[Any], Expression] | None = None

    def __post_init__(self) -> None:
        units = set(self.input.units)
        if not self.newtons and (len(units) > 1 or not units <= {"N", *_METRES}):
            raise ModelError(f"A true spacecraft takes an input in N, {', '.join(_METRES)}.")

    @property
    def by_force(self) -> bool:
        return self.newtons is not None or self.input.units[0] == "N"

    def force(self, s: Any, position: Expression, command: Expression) -> Expression:
        """In N, or for an impulse in N s."""
        thrust = self.world.delivered(s, position, command)
        if self.by_force:
            return thrust * self.newtons(s) if self.newtons else thrust
        return thrust * (_METRES[self.input.units[0]] * s.truth_assumed_mass)

    def applied(self, s: Any, position: Expression, command: Expression, mass: Expression) -> Any:
        """What really acts, in the input's own unit."""
        thrust = self.world.delivered(s, position, command)
        return thrust if self.by_force else thrust * (s.truth_assumed_mass / mass)


def _rotation(axis: list[float], angle: float) -> Array:
    cross = np.cross(np.eye(3), np.divide(axis, math.hypot(*axis)))
    return np.asarray(np.eye(3) + math.sin(angle) * cross + (1 - math.cos(angle)) * cross @ cross)
