"""The true plant that every orbit model shares.

Give the model's Scenario `truth: TruthTable | None = None` (for motion in Hill's frame,
`RelativeTruthTable`), and give its Design `truth=` one of these calls. Both return None for None,
unless the frame itself turns.

One spacecraft flies in the design's own coordinates, so its angles stay continuous:

    spacecraft_truth(
        scenario, scenario.truth, loop, start,
        cartesian=lambda s, x: to_cartesian(x, s.mu),
        rate=lambda s, x, acceleration: element_rates(x, acceleration, s.mu),
    )

If the design's state holds the mass, and its input is a throttle, add `mass="mass"`,
`exhaust_m_s=...` and `newtons=lambda s: s.max_thrust`.

Any number of spacecraft fly in Hill's frame of a reference, under forces or impulses:

    relative_truth(scenario, scenario.truth, loop, to_cartesian(elements, mu), rows_of_six)

The run then records `applied_<input>` beside each input and `true_<state>` for the true state, the
advisory margin `clearance`, and the metrics `applied_delta_v_m_s` and (with mass flow, unless the
design keeps the mass) `propellant_kg`. `truth_panels(run)` draws commanded beside applied thrust.
An impact ends the run. Names that begin with `truth_` are taken.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from govern import ClosedLoop, Expression, Output, Parameter, Plant, Signals, Truth

from ..figures import truth_panels
from ..mechanics.frames import apparent_acceleration
from ..mechanics.hill import hill_axes
from ..tables import OrbitScenario
from .environment import Environment, Thruster
from .relative import relative_truth
from .table import RelativeTruthTable, TruthTable

__all__ = ["RelativeTruthTable", "TruthTable", "relative_truth", "spacecraft_truth", "truth_panels"]


def spacecraft_truth(
    scenario: OrbitScenario,
    table: TruthTable | None,
    loop: ClosedLoop,
    start: ArrayLike,
    *,
    cartesian: Callable[[Any, Expression], Expression],
    rate: Callable[[Any, Expression, Expression], Expression],
    mass: str | None = None,
    exhaust_m_s: float | None = None,
    newtons: Callable[[Any], Expression] | None = None,
) -> Truth | None:
    """One spacecraft, commanded on its own radial, transverse and normal axes.

    `cartesian(s, x)` is the inertial state in km and km/s at the design's state x.
    `rate(s, x, acceleration)` is the exact dx/dt under that acceleration, in km/s^2 on those axes.
    `mass` names the design's state for the mass in kg, if it has one; whatever `rate` gives for it
    is replaced by the true flow, at `exhaust_m_s` unless the table has a specific impulse.

    The input is an acceleration or a force, as its unit says, or else `newtons(s)` is the force for
    an input of size 1.
    """
    if table is None:
        return _on_turning_axes(scenario, loop, start, cartesian, rate)
    design = loop.plant
    size, x0 = design.state.size, design.state.pack(start, "The start")
    at = design.state[mass].offset if mass else size
    world = Environment(scenario, table, float(x0[at]) if mass else None, exhaust_m_s)
    thruster = Thruster(world, design.input, newtons)

    def inertial(s: Any) -> Expression:
        return cartesian(s, s.x[:size])

    def masses(s: Any) -> Expression:
        return s.x[at] if mass or world.exhaust else s.truth_mass

    def force(s: Any) -> Expression:
        return thruster.force(s, inertial(s)[:3], s.u)

    def flow(s: Any) -> Expression:
        return ca.norm_2(force(s)) / s.truth_exhaust if world.exhaust else 0

    def true_rate(s: Any) -> Expression:
        state = inertial(s)
        others = hill_axes(state).T @ world.perturbation(s, s.t, state, masses(s), masses(s))
        rates = ca.vertsplit(rate(s, s.x[:size], force(s) / (1e3 * masses(s)) + others))
        if mass or world.exhaust:
            rates[at : at + 1] = [-flow(s)]
        return ca.cse(ca.vertcat(*rates))

    state, true_start, scale = design.state, x0.copy(), loop.scale()[:size]
    outputs = [
        Output(
            "applied_delta_v", lambda s: ca.norm_2(force(s)) / masses(s), "m/s", accumulated=True
        )
    ]
    if mass:
        true_start[at] = world.mass
    elif world.exhaust:
        state += Signals(mass="kg")
        true_start, scale = np.append(x0, world.mass), np.append(scale, world.mass)
        outputs.append(Output("propellant", flow, "kg", accumulated=True))
    domain, clearance = world.limits(lambda s: world.clearance(s, inertial(s)[:3]), masses)
    parameters = world.parameters(loop.evaluate(inertial, x=x0, u=np.zeros(design.input.size)))
    return Truth(
        Plant(state, design.input, true_rate, domain=domain, scale=scale, parameters=parameters),
        true_start,
        observe=lambda s: s.x[:size],
        applied=lambda s: thruster.applied(s, inertial(s)[:3], s.u, masses(s)),
        noise=world.schedule(),
        constraints=[clearance],
        outputs=outputs,
    )


def _on_turning_axes(
    scenario: OrbitScenario,
    loop: ClosedLoop,
    start: ArrayLike,
    cartesian: Callable[[Any, Expression], Expression],
    rate: Callable[[Any, Expression, Expression], Expression],
) -> Truth | None:
    """The design's own plant, but for the turning of the equator, which no law knows of."""
    axes, design = scenario.axes, loop.plant
    if not axes.turning:
        return None

    def true_rate(s: Any) -> Expression:
        assert design.rate is not None
        state = cartesian(s, s.x)
        apparent = hill_axes(state).T @ apparent_acceleration(s.truth_epoch, s.t, state)
        return ca.cse(design.rate(s) + (rate(s, s.x, apparent) - rate(s, s.x, ca.SX.zeros(3))))

    epoch = {"truth_epoch": Parameter(axes.days, "d")}
    return Truth(replace(design, rate=true_rate, domain=(), parameters=epoch), start)
