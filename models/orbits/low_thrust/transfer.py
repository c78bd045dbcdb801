"""The plant, margins and sampling that the low-thrust transfers share.

A model chooses its coordinates and writes its law. The input is on the radial, transverse and
normal axes: a thrust in N if there is a [spacecraft], and otherwise an acceleration in km/s^2.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca

from govern import (
    Array,
    Ball,
    Boundary,
    ClosedLoop,
    Constraint,
    Expression,
    InfeasibleError,
    InputError,
    Law,
    Output,
    Parameter,
    Plant,
    Signals,
    Status,
    Values,
)

from ..collisions import least_radius
from ..flight.design import frame_rate
from ..flight.engine import SAMPLES_PER_ORBIT, Engine
from ..mechanics import equinoctial
from ..mechanics.elements import anomaly_rate
from ..mechanics.mean import mean_elements
from ..placement import j2_of, j2_parameters, osculating
from .coordinates import EQUINOCTIAL, Coordinates
from .tables import Sampling, Spacecraft, TransferScenario

DAY = 86400.0
_MOST_ORBITS, _MOST_SAMPLES, _MOST_ROWS = 1e5, 1e7, 200_000
_STRONGEST = 100


def full_acceleration(s: Values) -> Expression:
    """T/m in km/s^2."""
    return s.max_thrust / (1e3 * s.mass)


@dataclass(frozen=True)
class Transfer:
    """One spacecraft on its way from the scenario's start to an orbit of size `target_a`."""

    scenario: TransferScenario
    coordinates: Coordinates
    asked: Sampling
    target_a: float
    finest: float  # of the arrival tolerances, as `ArrivalInKm.finest` gives it
    spacecraft: Spacecraft | None = None
    max_acceleration: float = 0.0  # km/s^2, if there is no spacecraft
    mean: bool = False  # whether arrival is judged on mean elements

    def __post_init__(self) -> None:
        self.coordinates.require_regular(self.start, "start")
        least = self.scenario.limits.min_periapsis_km
        self.scenario.body.require_outside(least, "limits.min_periapsis_km")
        truth, craft = self.scenario.truth, self.spacecraft
        if truth and truth.mass_kg and craft and truth.mass_kg <= craft.dry_mass:
            message = f"It must be above the spacecraft's dry mass, {craft.dry_mass:g} kg."
            raise InputError(message, "truth.mass_kg")
        orbits = DAY * self.scenario.duration_d / self.shortest_period
        if orbits > _MOST_ORBITS:
            raise InputError(
                f"It could take {orbits:.3g} orbits, and the limit is {_MOST_ORBITS:,.0f}. Shorten "
                "it, or check the sizes of the start and the target.",
                "duration_d",
            )
        hold = self.sampling.hold_s
        each = self.shortest_period / hold if hold else self.sampling.samples_per_orbit
        if orbits * each > _MOST_SAMPLES:
            raise InputError(
                f"The run could take over {_MOST_SAMPLES:,.0f} samples. Sample less often, or "
                "shorten duration_d.",
                "law.hold_s" if hold else "law.samples_per_orbit",
            )
        if self.strength > _STRONGEST:
            raise InputError(
                f"The thrust is {self.strength:.3g} times gravity at the far end of the transfer, "
                f"and these laws take at most {_STRONGEST:g}. Check its unit, and the orbits.",
                "spacecraft.max_thrust_n" if self.spacecraft else "limits.max_acceleration_km_s2",
            )

    @cached_property
    def start(self) -> Array:
        """Its osculating classical elements."""
        return osculating(self.scenario, self.scenario.start, "start")

    @cached_property
    def engine(self) -> Engine:
        craft, mu = self.spacecraft, self.mu
        at_periapsis = float(anomaly_rate([*self.start[:5], 0], mu))
        return Engine(
            scenario=self.scenario,
            full=lambda s: s.max_thrust if craft else s.max_acceleration,
            per_axis=not craft,
            acceleration=craft.max_thrust_n / craft.mass_kg
            if craft
            else 1e3 * self.max_acceleration,
            largest_pulse=1e3 * math.sqrt(mu / self.target_a) * self.finest / 2,
            frame_rate=lambda s: frame_rate(self.inertial(s, s.x)),
            fastest_turn=max(at_periapsis, math.sqrt(mu / self.target_a**3)),
        )

    @cached_property
    def sampling(self) -> Sampling:
        """That which was asked for, unless the engine or the navigation needs another."""
        asked, (a, e) = self.asked, self.start[:2]
        if not (self.scenario.pulses if asked.sampled else self.scenario.needs_samples):
            return asked
        radian = min(a * (1 - e) * math.sqrt(a), self.target_a**1.5) / math.sqrt(self.mu)
        usual = asked.hold_s or math.tau / (asked.samples_per_orbit or SAMPLES_PER_ORBIT) * radian
        return Sampling(hold_s=self.engine.hold(float(usual)))

    def inertial(self, s: Any, x: Expression) -> Expression:
        return self.coordinates.to_cartesian(x[: self.coordinates.signals.size], s.mu)

    @property
    def mu(self) -> float:
        return self.scenario.body.mu_km3_s2

    @property
    def shortest_period(self) -> float:
        return self.scenario.body.period(min(self.start[0], self.target_a))

    @property
    def output_step(self) -> float:
        duration = DAY * self.scenario.duration_d
        step = min(max(self.shortest_period / 40, duration / _MOST_ROWS), duration / 100)
        return self.scenario.output.step_s or step

    @property
    def step_budget(self) -> int:
        """For one output step: enough unless the loop slides, and few enough to say so soon."""
        return round(min(1000 + 20_000 * self.output_step / self.shortest_period, 1e7))

    @property
    def strength(self) -> float:
        """Full thrust at the start's mass, over gravity at its apoapsis or at a farther target."""
        craft, far = self.spacecraft, max(self.start[0] * (1 + self.start[1]), self.target_a)
        most = craft.max_thrust_n / (1e3 * craft.mass_kg) if craft else self.max_acceleration
        return float(most * far**2 / self.mu)

    @property
    def floor(self) -> float:
        """The radius from which the periapsis margin counts."""
        return self.scenario.limits.min_periapsis_km or self.scenario.body.radius or 0.0

    def orbit(self, s: Values) -> Expression:
        """The state without the mass."""
        return s.x[: self.coordinates.signals.size]

    def shape(self, s: Values) -> Expression:
        """(a, e, i)."""
        return self.coordinates.shape(self.orbit(s), s.mu)

    def judged(self, s: Values) -> Expression:
        """(p, f, g, h, k) as the arrival test sees them."""
        x = self.orbit(s)
        if self.coordinates is not EQUINOCTIAL:
            x = equinoctial.from_cartesian(self.coordinates.to_cartesian(x, s.mu), s.mu)
        return mean_elements(x, *j2_of(s)) if self.mean else x[:5]

    def periapsis(self, s: Values) -> Expression:
        a, e, _ = ca.vertsplit(self.shape(s))
        return a * (1 - e)

    def _height(self, s: Values) -> Expression:
        return self.coordinates.radius(self.orbit(s)) - s.min_radius

    def acceleration(self, s: Values) -> Expression:
        """What the input gives, in km/s^2."""
        return s.u / (1e3 * s.mass) if self.spacecraft else s.u

    def _delta_v_rate(self, s: Values) -> Expression:
        return ca.norm_2(s.u) / (s.mass if self.spacecraft else 1e-3)

    def radian(self, s: Values) -> Expression:
        """The seconds in which the eccentric anomaly gains a radian, r sqrt(a/mu)."""
        return self.coordinates.radius(self.orbit(s)) * ca.sqrt(self.shape(s)[0] / s.mu)

    def rate(self, s: Values, x: Expression, acceleration: Expression) -> Expression:
        rates = self.coordinates.rates(x[: self.coordinates.signals.size], acceleration, s.mu)
        return ca.vertcat(rates, -ca.norm_2(s.u) / s.exhaust) if self.spacecraft else rates

    def closed_loop(
        self,
        law: Law,
        constraints: Sequence[Constraint] = (),
        outputs: Sequence[Output] = (),
        parameters: Mapping[str, Parameter] | None = None,
        perturbation: Callable[[Any], Expression] = lambda s: 0,
        target_periapsis: Callable[[Any], Expression] | None = lambda s: s.target_a,
    ) -> ClosedLoop:
        """The law, sampled as the scenario says, on the plant with the shared margins."""
        if target_periapsis:  # for a target that is set in flight
            clear = Boundary(
                Status.SINGULAR,
                lambda s: target_periapsis(s) - (1 - 1e-12) * s.min_periapsis,
                "The target is no orbit, or its periapsis is below the least allowed. Raise it.",
            )
            law = replace(law, domain=[*law.domain, clear])
        advisory = self.scenario.limits.min_periapsis_km is None
        limits = [
            Constraint(
                "periapsis", lambda s: self.periapsis(s) - s.min_periapsis, "km", advisory=advisory
            )
        ]
        if self.spacecraft:
            rounding = 1e-12 * self.spacecraft.max_thrust_n
            limits.append(
                Constraint(
                    "thrust", lambda s: Ball(s.max_thrust).margin(s.u), "N", tolerance=rounding
                )
            )
        numbers = {
            "min_periapsis": Parameter(self.floor, "km", within=(0, math.inf)),
            **(parameters or {}),
        }
        if self.mean:
            numbers |= j2_parameters(self.scenario)
        if surface := least_radius(self.scenario.body, self.scenario.limits.min_altitude_km):
            numbers["min_radius"] = Parameter(surface, "km")
            limits.append(Constraint("surface", self._height, "km", advisory=True))
        if self.sampling.hold_s:
            law = replace(law, hold=self.sampling.hold_s)
        elif count := self.sampling.samples_per_orbit:
            law = replace(law, hold=lambda s: 2 * math.pi / s.samples_per_orbit * self.radian(s))
            numbers["samples_per_orbit"] = Parameter(count, positive=True)
        recorded = [
            Output("a", lambda s: self.shape(s)[0], "km"),
            Output("e", lambda s: self.shape(s)[1]),
            Output("i", lambda s: self.shape(s)[2], "rad"),
            Output("periapsis", self.periapsis, "km"),
            Output("delta_v", self._delta_v_rate, "m/s", accumulated=True),
        ]
        return ClosedLoop(
            self._plant(perturbation),
            law,
            [*limits, *constraints],
            parameters=numbers,
            outputs=[*recorded, *outputs],
        )

    def _plant(self, perturbation: Callable[[Any], Expression]) -> Plant:
        state, given = self.coordinates.signals, Signals(acceleration=("km/s^2", 3))
        scale = self.coordinates.scale(min(self.start[0], self.target_a), self.mu)
        domain = list(self.coordinates.domain)
        parameters = {"mu": Parameter(self.mu, "km^3/s^2", positive=True)}
        if craft := self.spacecraft:
            state, given = state + Signals(mass="kg"), Signals(thrust=("N", 3))
            scale = [*scale, craft.mass_kg]
            message = "The propellant ran out. Raise spacecraft.isp_s, or lower the dry mass."
            domain.append(Boundary(Status.STALLED, lambda s: s.mass - s.dry_mass, message))
            parameters |= {
                "max_thrust": Parameter(craft.max_thrust_n, "N", positive=True),
                "exhaust": Parameter(craft.exhaust, "m/s", positive=True),
                "dry_mass": Parameter(craft.dry_mass, "kg", positive=True),
            }
        return Plant(
            state,
            given,
            lambda s: self.rate(s, s.x, self.acceleration(s) + perturbation(s)),
            domain=domain,
            scale=scale,
            parameters=parameters,
        )

    def require_clear_target(self, periapsis: float) -> None:
        if periapsis < self.floor:
            limited = self.scenario.limits.min_periapsis_km
            what = "limits.min_periapsis_km" if limited else "the body's radius"
            raise InfeasibleError(
                f"Its periapsis of {periapsis:.6g} km is below {what}, {self.floor:.6g} km. Raise "
                "it: a_km counts from the body's centre.",
                "target",
            )
