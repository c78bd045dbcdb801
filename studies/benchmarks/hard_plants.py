"""Four plants on which a tube about a linearisation is wrong or nearly so, each with its twin."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

import govern
from govern import Constraint, Expression, Signals, Values

from .adversary import quiet
from .hard_twins import cart_twin, crane_twin, reactor_twin, tank_twin
from .twin import Twin
from .twin_flights import fly_steered


class HardPlant(NamedTuple):
    design: Callable[[], govern.Design]
    twin: Callable[[], Twin]
    output: int  # the state that follows the reference
    mark: float  # it has arrived when that state first reaches this
    best_safe: float  # an adjoint search from rest breaks a limit at any higher reference


def tank() -> govern.Design:
    """The outflow's coefficient varies by 30%, and multiplies the root of the level."""
    plant = govern.Plant(
        Signals(level="m"),
        Signals(inflow="m^3/s"),
        lambda s: (s.inflow - s.outlet * ca.sqrt(s.level)) / 2,
        parameters={"outlet": 0.1},
    )
    law = govern.Law(
        Signals(goal="m"), lambda s: 0.1 * ca.sqrt(s.goal) + 0.05 * (s.goal - s.level), hold=1
    )
    limits = [
        Constraint("level", lambda s: 2 - s.level, "m"),
        Constraint("inflow", lambda s: [s.inflow, 0.2 - s.inflow], "m^3/s"),
    ]
    return govern.Design(
        govern.ClosedLoop(plant, law, limits, equilibrium=lambda s: [s.goal]),
        start=[1],
        target=[1.9],
        duration=300,
        governor=govern.ReferenceGovernor(horizon=120),
        uncertainty=govern.Uncertainty(varying={"outlet": (0.07, 0.13)}),
    )


def cart() -> govern.Design:
    """Its law saturates at 1 N, against a gust of 0.3 N."""
    plant = govern.Plant(
        Signals(position="m", speed="m/s"),
        Signals(force="N"),
        lambda s: [s.speed, s.force + s.gust - 0.5 * s.speed],
        parameters={"gust": 0.0},
    )
    law = govern.Law(
        Signals(goal="m"),
        lambda s: ca.fmin(1, ca.fmax(-1, 9 * (s.goal - s.position) - 5 * s.speed)),
        hold=0.05,
    )
    limits = [
        Constraint("speed", lambda s: 1.5 - ca.fabs(s.speed), "m/s"),
        Constraint("position", lambda s: 2.1 - s.position, "m"),
    ]
    return govern.Design(
        govern.ClosedLoop(plant, law, limits, equilibrium=lambda s: [s.goal, 0]),
        start=[0, 0],
        target=[2],
        duration=20,
        governor=govern.ReferenceGovernor(horizon=5),
        uncertainty=govern.Uncertainty(varying={"gust": (-0.3, 0.3)}),
    )


def reactor() -> govern.Design:
    """A stirred tank whose reaction gives heat, with a catalyst whose activity varies by 20%."""

    def per_minute(temperature: Expression) -> Expression:
        return 7.2e10 * ca.exp(-8750 / temperature)

    def unreacted(temperature: Expression) -> Expression:
        return 1 / (1 + per_minute(temperature))

    def rate(s: Values) -> Expression:
        made = s.activity * per_minute(s.temperature) * s.concentration
        heat = 350 - s.temperature + 209.2 * made + 2.092 * (s.coolant - s.temperature)
        return [(1 - s.concentration - made) / 60, heat / 60]

    def command(s: Values) -> Expression:
        at_rest = s.goal - (350 - s.goal + 209.2 * (1 - unreacted(s.goal))) / 2.092
        return at_rest + 4 * (s.goal - s.temperature)

    state = Signals(concentration="mol/L", temperature="K")
    loop = govern.ClosedLoop(
        govern.Plant(state, Signals(coolant="K"), rate, parameters={"activity": 1.0}),
        govern.Law(Signals(goal="K"), command, hold=3),
        [
            Constraint("temperature", lambda s: 355 - s.temperature, "K"),
            Constraint("coolant", lambda s: [s.coolant - 270, 340 - s.coolant], "K"),
        ],
        equilibrium=lambda s: [unreacted(s.goal), s.goal],
    )
    return govern.Design(
        loop,
        start=[float(unreacted(325)), 325],
        target=[352],
        duration=450,
        governor=govern.ReferenceGovernor(horizon=180),
        uncertainty=govern.Uncertainty(varying={"activity": (0.8, 1.2)}),
    )


def crane() -> govern.Design:
    """A trolley of 2 kg, with a load of unknown mass on a rope of 1 m, and wind on the load."""

    def rate(s: Values) -> Expression:
        sin, cos = ca.sin(s.angle), ca.cos(s.angle)
        pull = s.wind * sin**2 + s.load * sin * (s.swing**2 + 9.81 * cos)
        gain = (s.force - 0.5 * s.speed + pull) / (2 + s.load * sin**2)
        return [s.speed, gain, s.swing, (s.wind / s.load - gain) * cos - 9.81 * sin]

    state = Signals(position="m", speed="m/s", angle="rad", swing="rad/s")
    loop = govern.ClosedLoop(
        govern.Plant(state, Signals(force="N"), rate, parameters={"load": 1.0, "wind": 0.0}),
        govern.Law(
            Signals(goal="m"),
            lambda s: 6 * (s.goal - s.position) - 7 * s.speed + 12 * s.angle,
            hold=0.1,
        ),
        [
            Constraint("position", lambda s: 3.1 - s.position, "m"),
            Constraint("angle", lambda s: 0.35 - ca.fabs(s.angle), "rad"),
            Constraint("force", lambda s: 10 - ca.fabs(s.force), "N"),
        ],
        equilibrium=lambda s: [s.goal, 0, 0, 0],
    )
    return govern.Design(
        loop,
        start=[0, 0, 0, 0],
        target=[3.09],
        duration=15,
        governor=govern.ReferenceGovernor(horizon=8),
        uncertainty=govern.Uncertainty(
            constant={"load": (0.8, 1.2)}, varying={"wind": (-0.2, 0.2)}
        ),
    )


HARD_PLANTS = {
    "tank": HardPlant(tank, tank_twin, output=0, mark=1.4, best_safe=1.517),
    "cart": HardPlant(cart, cart_twin, output=0, mark=1.9, best_safe=2.067),
    "reactor": HardPlant(reactor, reactor_twin, output=1, mark=334, best_safe=347.9),
    "crane": HardPlant(crane, crane_twin, output=0, mark=2.8, best_safe=3.010),
}


def nominal_run(plant: HardPlant) -> tuple[float, float]:
    """The last reference and the seconds to the mark, with the governor on the nominal plant."""
    twin = plant.twin()
    signals = quiet(twin, twin.constants.mean(axis=1, keepdims=True), twin.samples)
    flight, _ = fly_steered(twin, govern.Controller(plant.design()), signals)
    output = np.append(twin.start[plant.output], flight.x[:, 1:, plant.output])
    k = int(np.argmax(output >= plant.mark))
    steps = k - (output[k] - plant.mark) / (output[k] - output[k - 1]) if k else np.inf
    return float(flight.r[-1, 0, 0]), float(steps * twin.hold / twin.substeps)
