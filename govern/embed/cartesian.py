"""A design's Cartesian conversions, as a Program for export."""

import casadi as ca

from ..engine.program import Program
from ..loop.equations import finite
from ..loop.parts import Plant
from ..loop.signals import Signals
from ..simulation.design import Design

CARTESIAN_ENTRIES = ("to_state", "to_inertial")


def cartesian_program(design: Design) -> Program:
    """Each block leaves its result, and whether that is `finite`."""
    loop, given = design.loop, design.cartesian
    assert given
    navigation = Plant(given.navigation, loop.plant.input, lambda s: s.x)
    scope = loop.scope_for(navigation, loop.all_parameters, Signals())
    m, unread = Program(), ["z", "r", "target"]
    m.declare(
        t="the time",
        navigation=("what navigation gives", given.navigation.size),
        u=("the command", loop.plant.input.size),
        p=("the parameters", loop.p.size),
        state=("the plant's state, or what its sensors give", loop._sensors.size),
        inertial=("the command in inertial axes", given.inertial.size),
        finite="whether the result is a finite number",
    )
    at = scope.point._replace(t=m["t"], x=m["navigation"], u=m["u"], p=m["p"], z=0, r=0, target=0)
    state = scope.trace(
        given.state, "The state from navigation", loop._sensors.size, [*unread, "u"]
    )
    command = scope.trace(given.command, "The inertial command", given.inertial.size, unread)
    for entry, name, formula in zip(
        CARTESIAN_ENTRIES, ("state", "inertial"), (state, command), strict=True
    ):
        value = ca.SX(formula(*at))
        m.block(entry, {name: value, "finite": finite(value)}, m.STOP)
    return m
