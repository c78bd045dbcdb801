"""The law as a Program for export, with the checks that its input needs in flight."""

from dataclasses import replace
from enum import IntEnum
from functools import partial
from typing import Any

import casadi as ca

from ..engine.prediction_program import declare_point, present_point, scheduled_row
from ..engine.program import Jump, Program
from ..governors.routine import Routine
from ..loop.closed_loop import ClosedLoop
from ..loop.equations import finite, least
from ..loop.logic import all_of, first_of, negation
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
    """The C wrapper enters at one of these blocks. Each leaves `status`.

    - "start" picks the first reference and memory, and goes on as "limits" does;
    - "limits" checks the parameters, and the limits on the state;
    - "admit" leaves whether the target is `blocked`;
    - "step" gives the command;
    - "aim" checks a target, and needs no state.
    """
    eq, m = loop.equations, Program()
    declare_point(m, eq)
    m.declare(
        u=("the command", eq.sizes["u"]),
        hold="how long to hold it",
        moved="whether the reference has moved since the last step",
        status="a CStatus",
        blocked="whether the governor can never reach the target",
    )
    at = present_point(m, eq)
    entries: dict[str, str | Jump] = {
        "start": "first_reference",
        "limits": "check_parameters",
        "admit": m.call("prepare", then="check_reachable"),
        "step": m.call("prepare", then="command"),
        "aim": "check_target",
    }
    for entry, then in entries.items():
        m.block(entry, {}, then, load=scheduled_row(m, eq, at.t))

    # "prepare" retargets the memory if the reference has moved, and stops outside the domain.
    z = ca.if_else(m["moved"], eq.retarget(*at), at.z)
    command = ca.SX.sym("u", eq.sizes["u"])
    edges = _without(command, eq.domain(*at._replace(z=z, u=command)))
    status = _status(edges, ca.vertcat(z, at.r))
    m.block("prepare", {"z": z, "status": status}, m.branch((status, m.STOP), otherwise=m.RETURN))

    first = at._replace(r=routine.start(*at) if routine else at.target)
    m.block("first_reference", {"r": first.r, "z": eq.fresh_memory(first)}, "check_parameters")
    valid = all_of(loop.trace(partial(_requirements_met, loop), "")(*at))
    m.block(
        "check_parameters",
        {"status": first_of((valid, CStatus.OK), otherwise=CStatus.BAD_INPUT)},
        m.branch((valid, m.call("prepare", then="check_margins")), otherwise=m.STOP),
    )
    margins = [loop.trace(c.margin, c.name)(*at) + c.tolerance for c in loop.state_limits]
    m.block("check_margins", {"status": _limits_status(ca.vertcat(ca.SX(0, 1), *margins))}, m.STOP)

    reachable = 1
    if routine and routine.reachable:
        reachable = routine.reachable(*at._replace(r=at.target))
    m.block("check_reachable", {"blocked": negation(reachable)}, m.STOP)

    fresh = eq.sample(at)
    z, hold = eq.update(*fresh), eq.period(*fresh)
    results = ca.vertcat(fresh.u, z, ca.if_else(hold > 0, hold, ca.inf))
    status = _status(eq.domain(*fresh), results)
    m.block("command", {"u": fresh.u, "z": z, "hold": hold, "status": status}, m.STOP)

    m.block("check_target", {"status": target_status(loop, routine, at)}, m.STOP)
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
    return ca.if_else(status, status, _limits_status(known(loop.enforced(*goal))))


def _limits_status(margins: Expression) -> Expression:
    return first_of((least(margins) < 0, CStatus.INFEASIBLE), otherwise=CStatus.OK)


def _requirements_met(loop: ClosedLoop, s: Any) -> list[Expression]:
    """All but "above 0", which the C wrapper checks in a loop, since that takes less code."""
    met = [1]
    for name, parameter in loop.all_parameters.items():
        checks = requirements(replace(parameter, positive=False), getattr(s, name))
        met += [holds for _, holds in checks]
    return met


def _status(edges: Expression, results: Expression) -> Expression:
    return first_of(
        (least(edges) <= 0, CStatus.OUTSIDE_DOMAIN),
        (negation(finite(results)), CStatus.NUMERIC_FAULT),
        otherwise=CStatus.OK,
    )


def _without(symbols: Expression, values: Expression) -> Expression:
    """The entries that do not depend on the symbols."""
    entries = ca.vertsplit(ca.SX(values))
    return ca.vertcat(ca.SX(0, 1), *(v for v in entries if not ca.depends_on(v, symbols)))
