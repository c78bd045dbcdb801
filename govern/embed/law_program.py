"""The law as a Program for export, with the checks that its input needs in flight."""

from dataclasses import replace
from enum import IntEnum
from functools import partial
from typing import Any

import casadi as ca

from ..engine.prediction_program import scheduled_row, situation
from ..engine.program import STOP, Program
from ..governors.base import Routine
from ..loop.closed_loop import ClosedLoop
from ..loop.equations import finite, least
from ..loop.requirements import requirements
from ..loop.signals import Expression
from ..loop.tracing import Point


class CStatus(IntEnum):
    """The statuses of the C interface. Their numbers are part of it."""

    OK = 0
    BUSY = 1
    BAD_INPUT = 2
    OUTSIDE_DOMAIN = 3
    NOT_READY = 4
    INFEASIBLE = 5
    DISCARDED = 6
    NUMERIC_FAULT = 7
    BLOCKED = 8


def law_program(loop: ClosedLoop, routine: Routine | None) -> Program:
    """Run from "enter", which goes on to the block whose number is in `task`.

    "start" picks the first reference and memory. "prepare" checks the state, and retargets
    the memory if `moved`. After that, "admit" leaves whether the target is `blocked`, "limits"
    checks the limits on the state, and "step" gives the command. "aim" checks a target, and needs
    no state. Each leaves `status`.
    """
    eq, m = loop.equations, Program()
    n = eq.sizes
    m.declare(t=1, x=n["x"], z=n["z"], r=n["r"], target=n["r"], p=n["p"] - eq.scheduled)
    m.declare(scheduled=eq.scheduled, schedule_rows=1, u=n["u"], hold=1, moved=1, task=1, status=1)
    m.declare(blocked=1)
    at = situation(m, eq)

    m.block("enter", {}, m["task"], load=scheduled_row(m, eq, at.t))
    first = at._replace(r=routine.start(*at) if routine else at.target)
    m.block("start", {"r": first.r, "z": eq.fresh_memory(first)}, "limits")

    z = ca.if_else(m["moved"], eq.retarget(*at), at.z)
    command = ca.SX.sym("u", n["u"])
    edges = _without(command, eq.domain(*at._replace(z=z, u=command)))
    admitted = _status(edges, ca.vertcat(z, at.r))
    unsound = ca.mmin(loop.trace(partial(_requirements_met, loop), "")(*at)) == 0
    m.block(
        "limits",
        {"task": m.number("margins"), "status": unsound * int(CStatus.BAD_INPUT)},
        m.branch((unsound, STOP), otherwise="prepare"),
    )
    m.block("step", {"task": m.number("command")}, "prepare")
    m.block("admit", {"task": m.number("reach")}, "prepare")
    m.block(
        "prepare", {"z": z, "status": admitted}, m.branch((admitted, STOP), otherwise=m["task"])
    )

    margins = [loop.trace(c.margin, c.name)(*at) + c.tolerance for c in loop.state_limits]
    broken = least(ca.vertcat(ca.SX(0, 1), *margins)) < 0
    m.block("margins", {"status": broken * int(CStatus.INFEASIBLE)}, STOP)
    reachable = 1
    if routine and routine.reachable:
        reachable = routine.reachable(*at._replace(r=at.target))
    m.block("reach", {"blocked": 1 - reachable}, STOP)

    fresh = eq.sample(at)
    z, hold = eq.update(*fresh), eq.period(*fresh)
    results = ca.vertcat(fresh.u, z, ca.if_else(hold > 0, hold, ca.inf))
    commanded = _status(eq.domain(*fresh), results)
    m.block("command", {"u": fresh.u, "z": z, "hold": hold, "status": commanded}, STOP)

    m.block("aim", {"status": target_status(loop, routine, at)}, STOP)
    return m


def target_status(loop: ClosedLoop, routine: Routine | None, at: Point) -> Expression:
    """Whether to accept a target, by whatever can be judged with no state."""
    eq = loop.equations
    unknown = eq.symbols()
    goal = unknown._replace(r=at.target, target=at.target, p=at.p)
    if loop.equilibrium:
        rest = loop.trace(loop.equilibrium, "The equilibrium")(*goal)
        goal = goal._replace(x=rest[: eq.sizes["x"]])
    known = partial(_without, ca.vertcat(unknown.t, unknown.x, unknown.z, unknown.u))
    status = _status(known(eq.domain(*goal)), known(goal.x))
    if routine and routine.keeps_limits:
        return status
    broken = least(known(loop.enforced(*goal))) < 0
    return ca.if_else(status, status, broken * int(CStatus.INFEASIBLE))


def _requirements_met(loop: ClosedLoop, s: Any) -> list[Expression]:
    """The wrapper tests what must be above 0, in a loop, which takes less code."""
    met = [1]
    for name, parameter in loop.all_parameters.items():
        checks = requirements(replace(parameter, positive=False), getattr(s, name))
        met += [holds for _, holds in checks]
    return met


def _status(edges: Expression, results: Expression) -> Expression:
    fault = ca.if_else(finite(results), 0, int(CStatus.NUMERIC_FAULT))
    return ca.if_else(least(edges) <= 0, int(CStatus.OUTSIDE_DOMAIN), fault)


def _without(symbols: Expression, values: Expression) -> Expression:
    """The entries that do not depend on the symbols."""
    entries = ca.vertsplit(ca.SX(values))
    return ca.vertcat(ca.SX(0, 1), *(v for v in entries if not ca.depends_on(v, symbols)))
