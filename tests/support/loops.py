"""Small loops whose responses are known in closed form."""

import casadi as ca

import govern
from govern import ClosedLoop, Constraint, Law, Plant, Signals


def oscillator(constraints=(), **law):
    """From (0, 1) under reference 0, the position is sin t."""
    plant = Plant(
        Signals(position="m", speed="m/s"), Signals(force="N"), lambda s: [s.speed, s.force]
    )
    return ClosedLoop(
        plant, Law(Signals(goal="m"), lambda s: s.goal - s.position, **law), constraints
    )


def scalar(rate, command=lambda s: s.goal - s.y, /, domain=(), outputs=(), **law):
    plant = Plant(Signals(y=""), Signals(push=""), rate, domain=domain)
    return ClosedLoop(plant, Law(Signals(goal=""), command, **law), outputs=outputs)


def design(loop, start, target=(0,), duration=5.0, arrival=lambda s: -1, **options):
    return govern.Design(
        loop, start=start, target=target, duration=duration, arrival=arrival, **options
    )


def mass(hold=0.1, stiffness=4.0, damping=2.8, **options):
    """A unit mass with |force| <= 1, |speed| <= 0.8 and position <= 6."""
    plant = Plant(
        Signals(position="m", speed="m/s"), Signals(force="N"), lambda s: [s.speed, s.force]
    )
    law = Law(Signals(goal="m"), lambda s: s.k * (s.goal - s.position) - s.c * s.speed, hold=hold)
    limits = [
        Constraint("force", lambda s: 1 - ca.fabs(s.force), "N"),
        Constraint("speed", lambda s: 0.8 - ca.fabs(s.speed), "m/s"),
        Constraint("wall", lambda s: 6 - s.position, "m"),
    ]
    return ClosedLoop(plant, law, limits, parameters={"k": stiffness, "c": damping}, **options)


def move(governor, loop=None, start=(0, 0), target=(2,), duration=30.0, **options):
    return design(
        loop or mass(),
        start,
        target,
        duration,
        lambda s: 0.01 - ca.fabs(s.position - s.target),
        governor=governor,
        **options,
    )
