"""What is settled before the flight: the goal, the limits, the plan and the sampling."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from govern import InfeasibleError, InputError

from ..orbits.low_thrust.coordinates import EQUINOCTIAL
from ..orbits.low_thrust.goal import Goal
from ..orbits.low_thrust.tables import Sampling
from ..orbits.low_thrust.transfer import DAY, Transfer
from ..orbits.planning import request
from ..orbits.planning.problem import Plan, Problem
from ..orbits.planning.store import plan_for
from .barriers import Barriers
from .scenario import Scenario

_SAMPLES, _UPDATES = 40, 8  # at least, in the fastest orbit
_UNIT_PERIOD = 600.0  # s; the governor's is this times a power of 2, so few need compiling
_SKIMMING = 1.03  # times the least periapsis: 200 km above the Earth
_RESERVE = 0.005  # of the time allowed, which a coasting flight keeps for its last approach


class Timing(NamedTuple):
    hold: float
    period: float  # of the governor


@dataclass(frozen=True, eq=False)
class Mission:
    scenario: Scenario

    @cached_property
    def goal(self) -> Goal:
        return Goal(self.scenario, mean=bool(self.scenario.truth and self.scenario.truth.j2))

    @cached_property
    def _unsampled(self) -> Transfer:
        """It refuses bad input before any time is spent on a plan."""
        scenario, goal = self.scenario, self.goal
        transfer = Transfer(
            scenario,
            EQUINOCTIAL,
            Sampling(),
            goal.final_a,
            goal.finest,
            scenario.spacecraft,
            mean=goal.mean,
        )
        if goal.aim.a:
            transfer.require_clear_target(goal.elements[0] * (1 - goal.aim.e * goal.elements[1]))
        return transfer

    @cached_property
    def transfer(self) -> Transfer:
        return replace(self._unsampled, asked=Sampling(hold_s=self.timing.hold))

    @cached_property
    def barriers(self) -> Barriers:
        return Barriers(self.scenario, self.goal)

    @cached_property
    def problem(self) -> Problem:
        scenario, goal, craft = self.scenario, self.goal, self.scenario.spacecraft
        options, truth = scenario.plan, scenario.truth
        if options.j2 and not goal.mean:
            raise InputError("The flight has no J2. Set truth.j2 = true, or remove it.", "plan.j2")
        if options.j2 and not request.pole_is_z(scenario):
            raise InputError(f"{request.TILTED_POLE} Or remove it.", "plan.j2")
        if options.eclipse and not scenario.body.is_earth:
            raise InputError("It is modelled only for the Earth. Turn it off.", "plan.eclipse")
        problem = request.plain_problem(
            scenario,
            np.r_[goal.start[0] / (1 + goal.side * goal.start[1]), goal.start[1:]],
            goal.elements,
            goal.aim,
            goal.side,
            request.engine_of(craft),
            self.barriers.plan_bounds,
        )
        j2 = goal.mean and options.j2 is not False and request.pole_is_z(scenario)
        eclipse = bool(truth and truth.eclipse) if options.eclipse is None else options.eclipse
        problem = request.with_effects(problem, scenario, j2, eclipse and scenario.body.is_earth)
        return replace(problem, time_allowed=options.transfer_d and DAY * options.transfer_d)

    @cached_property
    def plan(self) -> Plan:
        plan, craft = plan_for(self.problem), self.scenario.spacecraft
        advice = " Lower the thrust, use the q-law model, or lower plan.min_orbits."
        fewest = self.scenario.plan.min_orbits
        request.require_enough_orbits(plan, fewest, advice, "spacecraft.max_thrust_n")
        if (needed := self._propellant(plan)) >= craft.mass_kg - craft.dry_mass:
            raise InfeasibleError(
                f"The plan needs {needed:.5g} kg of propellant, and there are "
                f"{craft.mass_kg - craft.dry_mass:.5g} kg. Carry more, raise isp_s, or allow more "
                'time with plan.minimise = "propellant".',
                "spacecraft.dry_mass_kg",
            )
        return plan

    def _propellant(self, plan: Plan) -> float:
        craft = self.scenario.spacecraft
        return -craft.mass_kg * math.expm1(-1e3 * plan.delta_v[-1] / craft.exhaust)

    @property
    def propellant(self) -> float:
        """The plan's, in kg."""
        return self._propellant(self.plan)

    @property
    def due_time(self) -> float:
        """When a flight that coasts means to arrive."""
        return (1 - _RESERVE) * float(self.plan.time[-1])

    @cached_property
    def timing(self) -> Timing:
        body, longest = self.scenario.body, self._longest_hold()
        fastest = body.period(self.plan.elements()[:, 0].min())
        rungs = math.floor(math.log2(fastest / _UPDATES / _UNIT_PERIOD))
        period, hold = _UNIT_PERIOD * 2.0**rungs, self.scenario.law.hold_s
        if hold is None:
            return Timing(period / math.ceil(period / longest), period)
        if hold > longest:
            raise InputError(
                "A command that is held so long could carry an apsis through its barrier. Give "
                f"at most {0.999 * longest:.4g} s, or remove it.",
                "law.hold_s",
            )
        return Timing(hold, hold * max(1, math.floor(period / hold)))

    def _longest_hold(self) -> float:
        """One that suits every orbit within the limits, since the plan may be replaced.

        The guard judges the end of a hold, and leaves half the margin for the way there. Thrust
        bends the periapsis by at most about 4 times its acceleration, and the apoapsis by
        4 (1 + e) (a / periapsis)^2 times it.
        """
        craft, (low, high) = self.scenario.spacecraft, self.barriers.limits
        lightest = max(craft.dry_mass, (craft.mass_kg - self.propellant) / 4)
        if not self.scenario.limits.max_apoapsis_km:
            high = low  # that barrier stands for no limit
        bends = 4 * np.array([1, high * (high + low) / (2 * low**2)])
        bends *= craft.max_thrust_n / (1e3 * lightest)
        safe = np.sqrt(4 * self.barriers.margins / bends).min()
        return min(float(safe), self.scenario.body.period(low) / _SAMPLES)

    def warnings(self) -> Iterator[str]:
        scenario, (a, e) = self.scenario, self.plan.elements().T[:2]
        yield from request.plan_warnings(self.plan)
        if self.goal.mean and scenario.plan.j2 is None and not self.problem.j2_area:
            yield f"The plan leaves J2 out. {request.TILTED_POLE}"
        periapses = a * (1 - e)
        lowest, ends = periapses.min(), min(periapses[0], periapses[-1])
        if not scenario.limits.min_periapsis_km and lowest < min(
            0.999 * ends, _SKIMMING * self.problem.min_periapsis
        ):
            yield (
                f"The plan dips to a periapsis of {lowest:,.0f} km from the centre, and knows of "
                "no atmosphere. Set limits.min_periapsis_km to what the mission allows."
            )
        highest = np.max(a * (1 + e))
        if not scenario.limits.max_apoapsis_km and highest > 0.98 * self.problem.max_apoapsis:
            yield (
                f"The plan climbs to {highest:,.0f} km, and would go higher if it could. Set "
                "limits.max_apoapsis_km to what the mission allows."
            )
