"""True spacecraft near a reference one, flown in an inertial frame and seen in its Hill's frame.

The true state is the inertial position and velocity of the `origin`, which is the reference; each
other's `offset` from those, so that metres keep their digits; and with mass flow `masses`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from govern import (
    Array,
    ClosedLoop,
    Expression,
    InputError,
    Output,
    Parameter,
    Plant,
    Schedule,
    Signals,
    Truth,
    runge_kutta,
)

from ..mechanics.forces import gravity, gravity_difference
from ..mechanics.hill import from_hill, hill_axes, to_hill
from ..tables import OrbitScenario
from .environment import Environment, Thruster
from .table import RelativeTruthTable

_TURN_IN_A_STEP = 0.01  # rad at periapsis, which keeps Runge-Kutta's error near 1e-9 an orbit
_MOST_HALVINGS = 12


def relative_truth(
    scenario: OrbitScenario,
    table: RelativeTruthTable | None,
    loop: ClosedLoop,
    reference: ArrayLike,
    start: ArrayLike,
    *,
    mass_kg: float | None = None,
    observe: Callable[[Any, Expression, Expression], Expression] = lambda s, hill, origin: hill,
    error: Callable[[Any], Expression] | None = None,
    noise: Schedule | None = None,
    disturbance: Callable[[Any], Expression] | None = None,
    size_km: float = 1e-3,
) -> Truth | None:
    """Spacecraft that are commanded on the reference's Hill axes, three inputs for each.

    `reference` is its inertial state. `start` has a row for each other spacecraft: position in km
    and rate in km/s in the turning frame. A continuous design commands forces (with `mass_kg`) or
    accelerations. A discrete one commands impulses, which act at the start of each step.

    `observe(s, hill, origin)` gives the design's state from those rows, as one column, and the
    reference's inertial state. The formulas `error` (added to that state to give what is sensed)
    and `disturbance` (added to the command, in its unit) may read the signals of `noise`.
    Offsets below `size_km` are integrated to an absolute tolerance.
    """
    if table is None:
        return None
    origin, rows = np.ravel(np.array(reference, float)), np.reshape(np.array(start, float), (-1, 6))
    world, count, period = Environment(scenario, table, mass_kg), len(rows), loop.plant.period
    parameters = _parameters(world, table, origin)
    fleet = _Fleet(world, Thruster(world, loop.plant.input), count, disturbance)
    offsets = np.concatenate([from_hill(origin, row).full().ravel() for row in rows])
    radius, speed = np.linalg.norm(origin.reshape(2, 3), axis=1)
    bodies = ["origin", *(f"offset_{number + 1}" for number in range(count))]
    parts = {"position": ("km", 3), "velocity": ("km/s", 3)}
    state = Signals(**{f"{body}_{part}": kind for body in bodies for part, kind in parts.items()})
    x0, sizes = [origin, offsets], np.repeat([radius, speed], 3)
    scale = [sizes, np.tile(sizes * size_km / radius, count)]
    total = "applied_delta_v", lambda s: ca.sum1(fleet.speeds(s)), "m/s"
    outputs = [Output(*total, accumulated=True)]
    if world.exhaust:
        state += Signals(masses=("kg", count))
        x0.append(np.full(count, world.mass))
        scale.append(x0[-1])
        spent = "propellant", lambda s: ca.sum1(fleet.burnt(s, bool(period))), "kg"
        outputs.append(Output(*spent, accumulated=True))
    domain, clearance = world.limits(
        (lambda s: ca.vertcat(s.lowest, fleet.clearances(s))) if period else fleet.clearances,
        fleet.masses,
    )
    if period:
        state += Signals(lowest="km")  # the least clearance during the last step
        x0.append(np.array([radius]))
        halvings = _halvings(origin, scenario.body.mu_km3_s2, period)
        motion: dict[str, Any] = {"step": lambda s: fleet.step(s, halvings), "period": period}
    else:
        motion = {"rate": fleet.rate, "scale": np.concatenate(scale)}

    def observed(s: Any) -> Expression:
        hill = [to_hill(_origin(s), offset) for offset in fleet.offsets(s)]
        return observe(s, ca.vertcat(*hill), _origin(s))

    return Truth(
        Plant(state, loop.plant.input, domain=domain, parameters=parameters, **motion),
        np.concatenate(x0),
        observe=observed,
        sense=(lambda s: observed(s) + error(s)) if error else None,
        applied=fleet.applied,
        noise=world.schedule(noise),
        constraints=[clearance],
        outputs=outputs,
    )


def _parameters(
    world: Environment, table: RelativeTruthTable, origin: Array
) -> dict[str, Parameter]:
    ratios = [table.reference_drag_ratio, table.reference_radiation_ratio]
    return world.parameters(origin) | {"truth_ratios": Parameter(ratios)}


def free_flight(scenario: OrbitScenario, table: RelativeTruthTable, origin: Array) -> ca.Function:
    """A Runge-Kutta step on the true plant, from (state, t, h, mass) to the next inertial state.

    A mass of 0 stands for the reference, whose inertial state at the start is `origin`.
    """
    world = Environment(scenario, table)
    numbers = _parameters(world, table, origin)
    s = SimpleNamespace(**{name: ca.SX(ca.DM(p.value)) for name, p in numbers.items()})
    state, t, h, mass = inputs = [ca.SX.sym("x", n) for n in (6, 1, 1, 1)]
    masses = ca.if_else(mass > 0, ca.repmat(mass, 2), _reference_masses(s))
    end = runge_kutta(lambda t, x: _coast(world, s, t, x, masses), t, state, h).y
    return ca.Function("free_flight", inputs, [end])


def _reference_masses(s: Any) -> Expression:
    """Those that give the reference its own drag and its own radiation pressure."""
    return s.truth_mass / ca.fmax(s.truth_ratios, 1e-100)


def _coast(
    world: Environment, s: Any, t: Expression, state: Expression, masses: Expression
) -> Expression:
    others = world.perturbation(s, t, state, masses[0], masses[1])
    return ca.vertcat(state[3:], gravity(state[:3], s.truth_mu) + others)


def _origin(s: Any) -> Expression:
    return s.x[:6]


def _halvings(origin: Array, mu: float, period: float) -> int:
    momentum = float(np.linalg.norm(np.cross(origin[:3], origin[3:])))
    energy = origin[3:] @ origin[3:] / 2 - mu / np.linalg.norm(origin[:3])
    e = math.sqrt(max(0, 1 + 2 * energy * (momentum / mu) ** 2))
    steps = period * (mu * (1 + e)) ** 2 / momentum**3 / _TURN_IN_A_STEP
    if not steps <= 2**_MOST_HALVINGS:
        raise InputError(
            "The step is too long to fly accurately at periapsis. Shorten it.", "truth"
        )
    return math.ceil(math.log2(max(steps, 1)))


@dataclass(frozen=True)
class _Fleet:
    world: Environment
    thruster: Thruster
    count: int
    disturbance: Callable[[Any], Expression] | None

    def offsets(self, s: Any) -> list[Expression]:
        return list(ca.vertsplit(s.x[6 : 6 + 6 * self.count], 6))

    def masses(self, s: Any) -> Expression:
        return s.masses if self.world.exhaust else ca.repmat(s.truth_mass, self.count)

    def states(self, s: Any) -> list[Expression]:
        return [_origin(s) + offset for offset in self.offsets(s)]

    def clearances(self, s: Any) -> Expression:
        return ca.vertcat(*(self.world.clearance(s, x[:3]) for x in [_origin(s), *self.states(s)]))

    def _each(self, s: Any) -> list[tuple[Expression, Expression, Expression]]:
        """Each spacecraft's position, command and mass."""
        commands = ca.vertsplit(s.u + self.disturbance(s) if self.disturbance else s.u, 3)
        positions = [state[:3] for state in self.states(s)]
        return list(zip(positions, commands, ca.vertsplit(self.masses(s)), strict=True))

    def applied(self, s: Any) -> Expression:
        return ca.vertcat(*(self.thruster.applied(s, *one) for one in self._each(s)))

    def pushes(self, s: Any) -> list[Expression]:
        """Accelerations in m/s^2, or impulses in m/s, on Hill's axes."""
        return [self.thruster.force(s, at, u) / mass for at, u, mass in self._each(s)]

    def speeds(self, s: Any) -> Expression:
        return ca.vertcat(*map(ca.norm_2, self.pushes(s)))

    def burnt(self, s: Any, at_once: bool) -> Expression:
        """In kg/s, or by the rocket equation in kg."""
        ratio = self.speeds(s) / s.truth_exhaust
        return self.masses(s) * (-ca.expm1(-ratio) if at_once else ratio)

    def rate(self, s: Any) -> Expression:
        axes, own = hill_axes(_origin(s)), _reference_masses(s)
        rates = [_coast(self.world, s, s.t, _origin(s), own)]
        for offset, mass, push in zip(
            self.offsets(s), ca.vertsplit(self.masses(s)), self.pushes(s), strict=True
        ):
            pull = gravity_difference(s.origin_position, offset[:3], s.truth_mu)
            pull += self.world.perturbation(s, s.t, _origin(s) + offset, mass, mass)
            pull -= self.world.perturbation(s, s.t, _origin(s), own[0], own[1])
            rates += [offset[3:], pull + axes @ push / 1e3]
        return ca.cse(ca.vertcat(*rates, *([-self.burnt(s, False)] if self.world.exhaust else [])))

    def step(self, s: Any, halvings: int) -> Expression:
        axes, masses = hill_axes(_origin(s)), self.masses(s)
        if self.world.exhaust:
            masses = masses - self.burnt(s, True)
        kicked = [
            state + ca.vertcat(0, 0, 0, axes @ push / 1e3)
            for state, push in zip(self.states(s), self.pushes(s), strict=True)
        ]
        numbers = {k: v for k, v in vars(s).items() if k.startswith("truth_")}
        fly, values = self._flight(numbers, halvings), ca.veccat(*numbers.values())
        each = [_reference_masses(s), *(ca.repmat(mass, 2) for mass in ca.vertsplit(masses))]
        origin, *ends = (
            fly(ca.vertcat(state, ca.inf), s.t, s.period, mass, values)
            for state, mass in zip([_origin(s), *kicked], each, strict=True)
        )
        lowest = ca.mmin(ca.vertcat(*(end[6] for end in [origin, *ends])))
        offsets = [end[:6] - origin[:6] for end in ends]
        return ca.vertcat(origin[:6], *offsets, *([masses] if self.world.exhaust else []), lowest)

    def _flight(self, numbers: dict[str, Expression], halvings: int) -> ca.Function:
        """A coast of one spacecraft in 2^halvings steps, with its least clearance as a 7th entry.

        Each level calls the one below twice, so the code does not grow with the number of steps.
        """
        s = SimpleNamespace(**{name: ca.SX.sym(name, *v.shape) for name, v in numbers.items()})
        y, t, h, mass = (ca.SX.sym("x", n) for n in (7, 1, 1, 2))
        inputs = [y, t, h, mass, values := ca.veccat(*vars(s).values())]
        options = {"never_inline": True}
        coast = ca.Function("coast", inputs, [_coast(self.world, s, t, y[:6], mass)], options)
        end = runge_kutta(lambda t, x: coast(ca.vertcat(x, 0), t, 0, mass, values), t, y[:6], h).y
        value = ca.vertcat(end, ca.fmin(y[6], self.world.clearance(s, end[:3])))
        for level in range(halvings + 1):
            fly = ca.Function(f"fly_{level}", inputs, [value], options)
            value = fly(fly(y, t, h / 2, mass, values), t + h / 2, h / 2, mass, values)
        return fly
