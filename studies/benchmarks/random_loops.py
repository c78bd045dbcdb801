"""Seeded nonlinear loops with saturation and uncertainty, each as a design and as a NumPy twin."""

from functools import partial

import casadi as ca
import numpy as np

import govern
from govern import Expression, Values

from .random_equations import HOLD, Structure
from .random_numbers import drawn
from .twin import Twin

# Few, since each is compiled. Seeds take them in turn.
STRUCTURES = (
    Structure(1, power=2),
    Structure(2, power=3),
    Structure(2, power=2, constants=1, integrator=True),
    Structure(3, power=2, constants=1, smooth=True, discrete=True),
    Structure(1, power=3, constants=1, smooth=True),
    Structure(4, power=2, references=2),
    Structure(2, power=2, constants=2, smooth=True),
    Structure(3, power=3),
    Structure(1, power=3, integrator=True, discrete=True),
    Structure(4, power=3, smooth=True, integrator=True),
    Structure(5, power=2, constants=1),
    Structure(6, power=3),
)
_STEADY_MARGIN = 1e-3  # the default follows the limits, and is compiled into each controller
_CONSTANTS = ("gain", "strength")
_VARYING = ("swing", "gust")


def random_loop(seed: int) -> tuple[govern.Design, Twin]:
    structure, random = STRUCTURES[seed % len(STRUCTURES)], np.random.default_rng(seed)
    equations, twin = drawn(structure, random)
    limits = [govern.Constraint("state", lambda s: s.most_state - ca.fabs(s.x))]
    if structure.smooth:
        limits.append(govern.Constraint("input", lambda s: s.most_input - ca.fabs(s.u)))
    nominal = dict.fromkeys(_CONSTANTS, 1.0) | dict.fromkeys(_VARYING, 0.0)
    loop = govern.ClosedLoop(
        _plant(structure),
        _law(structure),
        limits,
        parameters={**equations.numbers, **nominal},
        equilibrium=lambda s: ca.vertcat(s.G @ s.r, ca.SX.zeros(twin.memory)),
    )
    return govern.Design(
        loop,
        start=twin.start,
        target=twin.target,
        duration=twin.samples * HOLD,
        governor=govern.ReferenceGovernor(
            horizon=twin.settling * HOLD,
            period=3 * HOLD,
            bisections=5,
            steady_margin=_STEADY_MARGIN,
        ),
        uncertainty=govern.Uncertainty(
            constant=dict(zip(_CONSTANTS, map(tuple, twin.constants), strict=False)),
            varying=dict(zip(_VARYING, map(tuple, twin.varying), strict=True)),
            sensing={"state": twin.sensing},
        ),
    ), twin


def _plant(structure: Structure) -> govern.Plant:
    state = govern.Signals(state=("", structure.states))
    push, rate = govern.Signals(push=("", structure.references)), partial(_rate, structure)
    if structure.discrete:
        return govern.Plant(state, push, step=lambda s: s.x + s.period * rate(s), period=HOLD)
    return govern.Plant(state, push, rate)


def _rate(structure: Structure, s: Values) -> Expression:
    m = structure.references
    push = s.gain * s.u if structure.constants > 0 else s.u
    push = push + _curve(structure, s, s.x) * (s.strength if structure.constants > 1 else 1)
    rate = s.A @ s.x + s.B @ push + s.lever * (s.swing * ca.dot(s.mix, s.x)) + s.inlet * s.gust
    if structure.states > m:
        unrest = s.x[m] - s.G[m, :] @ s.x[:m]
        rate += s.twist * (s.x[0] * unrest) + s.bend * unrest**2
    return rate


def _curve(structure: Structure, s: Values, x: Expression) -> Expression:
    y = x[: structure.references]
    wave = s.sine * ca.sin(s.wave * y + s.phase)
    return wave + s.bulge * y**structure.power + s.cross * (y * x[-1])


def _law(structure: Structure) -> govern.Law:
    m = structure.references

    def command(s: Values) -> Expression:
        rest = s.G @ s.r
        feedforward = s.F @ s.r - _curve(structure, s, rest)
        feedback = s.K @ (rest - s.x) + (s.Ki @ s.z if structure.integrator else 0)
        if structure.smooth:
            return feedforward + s.level * ca.tanh(feedback / s.level)
        return ca.fmin(s.level, ca.fmax(-s.level, feedforward + feedback))

    goal, hold = govern.Signals(goal=("", m)), None if structure.discrete else HOLD
    if not structure.integrator:
        return govern.Law(goal, command, hold=hold)
    return govern.Law(
        goal,
        command,
        hold=hold,
        memory=govern.Signals(integral=("s", m)),
        update=lambda s: s.z + s.period * (s.r - s.x[:m]),
    )
