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

from ..mechanics.forces import gravity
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
    parameters = world.parameters(origin) | {"truth_ratio": Parameter(table.reference_drag_ratio)}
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

    def _reference_mass(self, s: Any) -> Expression:
        return s.truth_mass / ca.fmax(s.truth_ratio, 1e-100)  # which gives it its own drag

    def _coast(self, s: Any, t: Expression, state: Expression, mass: Expression) -> Expression:
        others = self.world.perturbation(s, t, state, mass)
        return ca.vertcat(state[3:], gravity(state[:3], s.truth_mu) + others)

    def rate(self, s: Any) -> Expression:
        axes = hill_axes(_origin(s))
        rates = [self._coast(s, s.t, _origin(s), self._reference_mass(s))]
        for offset, mass, push in zip(
            self.offsets(s), ca.vertsplit(self.masses(s)), self.pushes(s), strict=True
        ):
            pull = _gravity_difference(s.origin_position, offset[:3], s.truth_mu)
            pull += self.world.perturbation(s, s.t, _origin(s) + offset, mass)
            pull -= self.world.perturbation(s, s.t, _origin(s), self._reference_mass(s))
            rates += [offset[3:], pull + axes @ push / 1e3]
        return ca.vertcat(*rates, *([-self.burnt(s, False)] if self.world.exhaust else []))

    def step(self, s: Any, halvings: int) -> Expression:
        axes, masses = hill_axes(_origin(s)), self.masses(s)
        if self.world.exhaust:
            masses = masses - self.burnt(s, True)
        kicked = [
            state + ca.vertcat(0, 0, 0, axes @ push / 1e3)
            for state, push in zip(self.states(s), self.pushes(s), strict=True)
        ]
        numbers = {k: v for k, v in vars(s).items() if k.startswith("truth_") and v.is_scalar()}
        fly, values = self._flight(list(numbers), halvings), ca.vertcat(*numbers.values())
        origin, *ends = (
            fly(ca.vertcat(state, ca.inf), s.t, s.period, mass, values)
            for state, mass in zip(
                [_origin(s), *kicked], [self._reference_mass(s), *ca.vertsplit(masses)], strict=True
            )
        )
        lowest = ca.mmin(ca.vertcat(*(end[6] for end in [origin, *ends])))
        offsets = [end[:6] - origin[:6] for end in ends]
        return ca.vertcat(origin[:6], *offsets, *([masses] if self.world.exhaust else []), lowest)

    def _flight(self, names: list[str], halvings: int) -> ca.Function:
        """A coast of one spacecraft in 2^halvings steps, with its least clearance as a 7th entry.

        Each level calls the one below twice, so the code does not grow with the number of steps.
        """
        y, t, h, mass, values = inputs = [ca.SX.sym("x", n) for n in (7, 1, 1, 1, len(names))]
        s = SimpleNamespace(**dict(zip(names, ca.vertsplit(values), strict=True)))
        options = {"never_inline": True}
        coast = ca.Function("coast", inputs, [self._coast(s, t, y[:6], mass)], options)
        end = runge_kutta(lambda t, x: coast(ca.vertcat(x, 0), t, 0, mass, values), t, y[:6], h).y
        value = ca.vertcat(end, ca.fmin(y[6], self.world.clearance(s, end[:3])))
        for level in range(halvings + 1):
            fly = ca.Function(f"fly_{level}", inputs, [value], options)
            value = fly(fly(y, t, h / 2, mass, values), t + h / 2, h / 2, mass, values)
        return fly


def _gravity_difference(position: Expression, offset: Expression, mu: Expression) -> Expression:
    """Gravity at position + offset less that at position, with no cancellation."""
    square = ca.sumsqr(position)
    q = ca.dot(offset, offset + 2 * position) / square
    cube = (1 + q) * ca.sqrt(1 + q)  # of the ratio of the radii
    growth = q * (3 + q * (3 + q)) / (1 + cube)  # that cube, less 1
    return mu / (square * ca.sqrt(square) * cube) * (growth * position - offset)
