"""The plant, margins, sampling and results that the low-thrust transfers share.

A model chooses its coordinates and writes its law. The input is on the radial, transverse and
normal axes: a thrust in N if there is a [spacecraft], and otherwise an acceleration in km/s^2.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from govern import (
    Array,
    Ball,
    Boundary,
    ClosedLoop,
    Constraint,
    Design,
    Expression,
    InfeasibleError,
    InputError,
    Law,
    Output,
    Panel,
    Parameter,
    Plant,
    Signals,
    Solver,
    Status,
    Trajectory,
)

from .elements import each_row
from .figures import path_panel
from .low_thrust_motion import Motion
from .low_thrust_tables import Sampling, Spacecraft, TransferScenario
from .oem import oem_files
from .truth import spacecraft_truth, truth_panels

DAY = 86400.0
_MOST_ORBITS, _MOST_SAMPLES, _MOST_ROWS = 1e5, 2e7, 200_000


def full_acceleration(s: Any) -> Expression:
    """T/m in km/s^2."""
    return s.max_thrust / (1e3 * s.mass)


@dataclass(frozen=True)
class Transfer:
    """One spacecraft on its way from the scenario's start to an orbit of size `target_a`."""

    scenario: TransferScenario
    motion: Motion
    sampling: Sampling
    target_a: float
    spacecraft: Spacecraft | None = None

    def __post_init__(self) -> None:
        self.motion.require_regular(self.start, "start")
        orbits = DAY * self.scenario.duration_d / self.shortest_period
        if orbits > _MOST_ORBITS:
            raise InputError(
                f"It could take {orbits:.3g} orbits, and the limit is {_MOST_ORBITS:,.0f}. Shorten "
                "it, or check the sizes of the start and the target.",
                "duration_d",
            )
        if not self.sampling.hold_s and orbits * self.sampling.samples_per_orbit > _MOST_SAMPLES:
            raise InputError(
                f"The run could take over {_MOST_SAMPLES:,.0f} samples. Lower this, or duration_d.",
                "law.samples_per_orbit",
            )

    @cached_property
    def start(self) -> Array:
        """Its classical elements."""
        return self.scenario.start.elements(self.scenario.body, "start")

    @property
    def mu(self) -> float:
        return self.scenario.body.mu_km3_s2

    @property
    def shortest_period(self) -> float:
        return 2 * math.pi * math.sqrt(min(self.start[0], self.target_a) ** 3 / self.mu)

    @property
    def floor(self) -> float:
        """The radius from which the periapsis margin counts."""
        return self.scenario.limits.min_periapsis_km or self.scenario.body.radius or 0.0

    def orbit(self, s: Any) -> Expression:
        """The state without the mass."""
        return s.x[: self.motion.signals.size]

    def shape(self, s: Any) -> Expression:
        """(a, e, i)."""
        return self.motion.shape(self.orbit(s), s.mu)

    def periapsis(self, s: Any) -> Expression:
        a, e, _ = ca.vertsplit(self.shape(s))
        return a * (1 - e)

    def acceleration(self, s: Any) -> Expression:
        """What the input gives, in km/s^2."""
        return s.u / (1e3 * s.mass) if self.spacecraft else s.u

    def _delta_v_rate(self, s: Any) -> Expression:
        return ca.norm_2(s.u) / (s.mass if self.spacecraft else 1e-3)

    def radian(self, s: Any) -> Expression:
        """The seconds in which the eccentric anomaly gains a radian, r sqrt(a/mu)."""
        return self.motion.radius(self.orbit(s)) * ca.sqrt(self.shape(s)[0] / s.mu)

    def rate(self, s: Any, x: Expression, acceleration: Expression) -> Expression:
        rates = self.motion.rates(x[: self.motion.signals.size], acceleration, s.mu)
        return ca.vertcat(rates, -ca.norm_2(s.u) / s.exhaust) if self.spacecraft else rates

    def closed_loop(
        self,
        law: Law,
        constraints: Sequence[Constraint] = (),
        outputs: Sequence[Output] = (),
        parameters: Mapping[str, Parameter] | None = None,
        perturbation: Callable[[Any], Expression] = lambda s: 0,
    ) -> ClosedLoop:
        """The law, sampled as the scenario says, on the plant with the shared margins."""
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
        numbers = {"min_periapsis": Parameter(self.floor, "km"), **(parameters or {})}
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
        state, given = self.motion.signals, Signals(acceleration=("km/s^2", 3))
        scale = self.motion.scale(min(self.start[0], self.target_a), self.mu)
        domain = list(self.motion.domain)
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

    def design(
        self,
        loop: ClosedLoop,
        goal: Array | None,
        *,
        metrics: Callable[[Trajectory], Mapping[str, Any]],
        figures: Callable[[Trajectory], Iterable[Panel]],
        warnings: Sequence[str] = (),
        solver: Solver | None = None,
        **rest: Any,
    ) -> Design:
        """`goal` holds the target's five classical elements, if it is one orbit."""
        scenario, craft = self.scenario, self.spacecraft
        x0 = self.motion.from_classical(self.start, self.mu).full().ravel()
        x0 = np.append(x0, craft.mass_kg) if craft else x0
        duration = DAY * scenario.duration_d
        step = min(max(self.shortest_period / 40, duration / _MOST_ROWS), duration / 100)
        # Enough for any loop that does not slide, and few enough to say so soon if one does.
        orbits = (scenario.output.step_s or step) / self.shortest_period
        steps = round(min(5000 + 20_000 * orbits, 1e7))
        orbits_drawn = {"start": self.start} | ({} if goal is None else {"target": goal})
        return Design(
            loop,
            start=x0,
            duration=duration,
            truth=spacecraft_truth(
                scenario,
                scenario.truth,
                loop,
                x0,
                cartesian=lambda s, x: self._cartesian(x, s.mu),
                rate=self.rate,
                mass="mass" if craft else None,
                exhaust_m_s=craft.exhaust if craft else None,
            ),
            stop_on_arrival=scenario.stop_on_arrival,
            solver=solver or Solver("dopri5" if self.sampling.sampled else "dop853", 1e-10, steps),
            output_step=step,
            warnings=lambda run: [*self._warnings(run), *warnings],
            metrics=lambda run: self._metrics(run) | dict(metrics(run)),
            figures=lambda run: [
                path_panel(self.states(run)[:, :3], scenario.body, **orbits_drawn),
                *figures(run),
                *truth_panels(run),
            ],
            files=lambda run: oem_files(scenario, run.t, spacecraft=self.states(run)),
            **rest,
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

    def states(self, run: Trajectory) -> Array:
        """Rows of inertial position and velocity."""
        return each_row(self._cartesian, run.x, self.mu)

    def _cartesian(self, x: Expression, mu: Expression) -> Expression:
        return self.motion.to_cartesian(x[: self.motion.signals.size], mu)

    def _warnings(self, run: Trajectory) -> list[str]:
        lowest, radius = run.metrics.get("min_periapsis_km"), self.scenario.body.radius
        if radius is None or lowest is None or lowest >= radius:
            return []
        return [
            f"The periapsis is as low as {lowest:.6g} km, which is inside the central body. Impact "
            "is tested only with a [truth] table."
        ]

    def _metrics(self, run: Trajectory) -> dict[str, Any]:
        margin = {**run.constraints, **run.advisories}["periapsis"].worst_margin
        spent = (
            {"propellant_kg": float(run["mass"][0] - run["mass"][-1])} if self.spacecraft else {}
        )
        return spent | {
            "min_periapsis_km": self.floor + margin,
            "final_a_km": float(run["a"][-1]),
            "final_e": float(run["e"][-1]),
            "final_i_deg": math.degrees(run["i"][-1]),
        }
