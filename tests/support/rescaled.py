"""Two designs in any units. Each factor is how many of a unit make one SI unit."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

import govern
from govern import Constraint, Signals


@dataclass
class Units:
    """Of two states, a memory, two references, the command and three margins."""

    x: np.ndarray
    z: float
    r: np.ndarray
    u: float
    margin: np.ndarray

    @classmethod
    def drawn(cls, seed):
        """Seed 0 gives SI."""
        factors = 10 ** np.random.default_rng(seed).uniform(-6, 6, 9) if seed else np.ones(9)
        return cls(factors[:2], factors[2], factors[3:5], factors[5], factors[6:])


def boiler(k, governor, *, scaled=False, target=10.0, hold=0.2, drag=0.0, **more):
    """Both states move with the reference, it starts away from rest, and one limit is at 0."""

    def si(s):
        return s.power / k.x[0], s.pressure / k.x[1]

    def rate(s):
        power, pressure = si(s)
        change = 0.5 * power - 0.1 * pressure - drag * (power - pressure / 5) ** 3
        return [k.x[0] * (s.demand / k.u - power) / 2, k.x[1] * change]

    plant = govern.Plant(
        Signals(power="W", pressure="Pa"), Signals(demand="W"), rate, scale=k.x if scaled else None
    )
    law = govern.Law(
        Signals(goal="Pa"), lambda s: k.u * (s.goal / k.r[0] - 0.8 * si(s)[1]), hold=hold
    )
    limits = [
        Constraint("power", lambda s: k.margin[0] * (3 - si(s)[0])),
        Constraint("pressure", lambda s: k.margin[1] * (10.5 - si(s)[1])),
        Constraint("firing", lambda s: k.margin[2] * si(s)[0]),
    ]
    rest = (lambda s: k.x * ca.DM([0.2, 1]) * s.goal / k.r[0]) if drag else None
    return govern.Design(
        govern.ClosedLoop(plant, law, limits, equilibrium=rest),
        start=k.x * [0.7, 2],
        target=[target * k.r[0]],
        duration=60,
        arrival=lambda s: k.margin[0] * (0.1 - ca.fabs(si(s)[1] - s.target / k.r[0])),
        governor=governor,
        **more,
    )


def mixer(k, governor, *, scaled=False, target=(1.0, 2.0), **more):
    """A discrete loop with two references in different units, and an integrator."""

    def si(s):
        return s.level / k.x[0], s.heat / k.x[1]

    def step(s):
        level, heat = si(s)
        warmer = 0.7 * heat + 0.3 * s.flows[1] / k.u + 0.2 * (s.flows[0] / k.u - level)
        return [k.x[0] * (0.8 * level + 0.2 * s.flows[0] / k.u), k.x[1] * warmer]

    plant = govern.Plant(
        Signals(level="m", heat="K"),
        Signals(flows=("", 2)),
        step=step,
        period=1,
        scale=k.x if scaled else None,
    )
    law = govern.Law(
        Signals(depth="m", warmth="K"),
        lambda s: k.u * ca.vertcat(s.total / k.z + s.depth / k.r[0] - si(s)[0], s.warmth / k.r[1]),
        memory=Signals(total=""),
        update=lambda s: s.total + 0.3 * k.z * (s.depth / k.r[0] - si(s)[0]),
    )
    limits = [
        Constraint("pump", lambda s: k.margin[0] * (1.4 - ca.fabs(s.flows[0] / k.u))),
        Constraint("both", lambda s: k.margin[1] * (3.3 - si(s)[0] - si(s)[1])),
        Constraint("gap", lambda s: k.margin[2] * (0.5 - ca.fabs(s.flows[1] / k.u - si(s)[1]))),
    ]
    return govern.Design(
        govern.ClosedLoop(plant, law, limits),
        start=[0, 0],
        target=k.r * target,
        duration=80,
        arrival=lambda s: 0.02 - ca.fabs(s.x / k.x - s.target / k.r),
        governor=governor,
        **more,
    )
