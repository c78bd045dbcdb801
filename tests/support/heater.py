"""A heated block under a PI law of each kind, and the same in NumPy alone."""

import casadi as ca
import numpy as np

import govern
from govern import Constraint, Signals

from .real_plants import runge_kutta, wild_signal

KINDS = ("sampled", "bumpless", "discrete", "continuous", "periodic")
HOLD, WALL, MOST = 0.2, 2.2, 4.0
BOUNDS = govern.Uncertainty(
    constant={"gain": (0.9, 1.1), "lag": (0.45, 0.55)},
    varying={"loss": (0.35, 0.45)},
    sensing={"block": 0.005},
)


def rate(block, coil, power, gain, lag, loss):
    return [coil - loss * block * (1 + 0.2 * block), (gain * power - coil) / lag]


def at_rest(goal):
    return 0.4 * goal * (1 + 0.2 * goal)


def command(block, integral, goal, lib):
    return at_rest(goal) + 2 * lib.tanh((goal - block + integral) / 2)


def heater(kind, **options):
    def motion(s):
        return ca.vertcat(*rate(s.block, s.coil, s.power, s.gain, s.lag, s.loss))

    form = {"rate": motion}
    if kind == "discrete":
        form = {"step": lambda s: s.x + HOLD * motion(s), "period": HOLD}
    memory = {"update": lambda s: s.z + 0.3 * HOLD * (s.goal - s.block), "hold": HOLD}
    memory = {
        "discrete": memory | {"hold": None},
        "periodic": memory | {"hold": None, "update_period": HOLD},
        "continuous": {"rate": lambda s: 0.3 * (s.goal - s.block)},
        "bumpless": {
            "hold": HOLD,
            "memory": Signals(integral="", last=""),
            "update": lambda s: [s.integral + 0.3 * HOLD * (s.goal - s.block), s.last],
            "retarget": lambda s: [s.integral - 0.5 * (s.goal - s.last), s.goal],
        },
    }.get(kind, memory)
    loop = govern.ClosedLoop(
        govern.Plant(Signals(block="K", coil="K/s"), Signals(power="K/s"), **form),
        govern.Law(
            Signals(goal="K"),
            lambda s: command(s.block, s.integral, s.goal, ca),
            **{"memory": Signals(integral="")} | memory,
        ),
        [
            Constraint("wall", lambda s: WALL - s.block, "K"),
            Constraint("coil", lambda s: MOST - s.coil * s.gain, "K/s"),
        ],
        parameters={"gain": 1.0, "lag": 0.5, "loss": 0.4},
        equilibrium=lambda s: [s.goal, at_rest(s.goal), 0, *[s.goal] * (kind == "bumpless")],
    )
    defaults = {
        "start": [0, 0],
        "target": [2.1],
        "duration": 30,
        "governor": govern.ReferenceGovernor(period=2 * HOLD),
        "uncertainty": BOUNDS,
    }
    return govern.Design(loop, **defaults | options)


def fly_heater(controller, kind, seed, stretch=1.0):
    """Yield the hottest block in each hold, with the loss's bounds stretched by some factor."""
    random, count = np.random.default_rng(seed), 150
    constants = [random.choice(ends) for ends in BOUNDS.constant.values()]
    losses = 0.4 + 0.05 * stretch * wild_signal(random, 4 * count).reshape(count, 4)
    x = np.zeros(2)
    for k, error in enumerate(0.005 * wild_signal(random, count)):
        power, hottest = controller.step(HOLD * k, x + np.array([error, 0]))[0], x[0]
        for loss in losses[k, : 1 if kind == "discrete" else 4]:

            def motion(x, power=power, loss=loss):
                return np.array(rate(*x, power, *constants, loss))

            x = (
                x + HOLD * motion(x)
                if kind == "discrete"
                else runge_kutta(motion, x, HOLD / 4, 1)[0]
            )
            hottest = max(hottest, x[0])
        yield hottest
