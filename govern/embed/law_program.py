"""The law as a Program for export, with the checks that its input needs in flight."""

from enum import IntEnum

import casadi as ca

from ..loop.closed_loop import ClosedLoop
from ..loop.equations import definite, finite, least
from ..loop.signals import Expression
from ..loop.tracing import Point
from ..predict import scheduled_row, situation
from ..program import STOP, Program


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


def law_program(loop: ClosedLoop, start: ca.Function | None) -> Program:
    """Run from "enter", which goes on to the block whose number is in `task`.

    "start" picks the first reference and memory. "admit" checks the state, and retargets the
    memory if `moved`. "limits" does that and checks the limits on the state. "step" does it and
    gives the command. "aim" checks a target. Each leaves `status`.
    """
    eq, m = loop.equations, Program()
    n = eq.sizes
    m.declare(t=1, x=n["x"], z=n["z"], r=n["r"], target=n["r"], p=n["p"] - eq.scheduled)
    m.declare(scheduled=eq.scheduled, schedule_rows=1, u=n["u"], hold=1, moved=1, task=1, status=1)
    at = situation(m, eq)

    def status(point: Point, results: Expression, fixed: str) -> Expression:
        """`fixed` names the fields of the point that hold real values."""
        symbols = eq.symbols()
        unknown = ca.vertcat(*(v for k, v in symbols._asdict().items() if k not in fixed.split()))
        pairs = zip(*(ca.vertsplit(eq.domain(*p)) for p in (symbols, point)), strict=True)
        edges = [value for formula, value in pairs if not ca.depends_on(formula, unknown)]
        fault = ca.if_else(finite(results), 0, int(CStatus.NUMERIC_FAULT))
        outside = least(ca.vertcat(ca.SX(0, 1), *edges)) <= 0
        return ca.if_else(outside, int(CStatus.OUTSIDE_DOMAIN), fault)

    m.block("enter", {}, m["task"], load=scheduled_row(m, eq, at.t))
    first = at._replace(r=start(*at) if start else at.target)
    m.block("start", {"r": first.r, "z": eq.fresh_memory(first)}, "limits")

    z = ca.if_else(m["moved"], eq.retarget(*at), at.z)
    admitted = status(at._replace(z=z), ca.vertcat(z, at.r), "t x z r target p")
    matrices = [name for name, parameter in loop.all_parameters.items() if parameter.definite]
    sound = loop.trace(lambda s: [1, *(definite(getattr(s, name)) for name in matrices)], "")(*at)
    unsound = ca.mmin(sound) == 0
    m.block(
        "limits",
        {"task": m.number("margins"), "status": unsound * int(CStatus.BAD_INPUT)},
        m.branch((unsound, STOP), otherwise="prepare"),
    )
    m.block("step", {"task": m.number("command")}, "prepare")
    m.block("admit", {"task": m.number(STOP)}, "prepare")
    m.block(
        "prepare", {"z": z, "status": admitted}, m.branch((admitted, STOP), otherwise=m["task"])
    )

    margins = [loop.trace(c.margin, c.name)(*at) + c.tolerance for c in loop.state_limits]
    broken = least(ca.vertcat(ca.SX(0, 1), *margins)) < 0
    m.block("margins", {"status": broken * int(CStatus.INFEASIBLE)}, STOP)

    fresh = eq.sample(at)
    z, hold = eq.update(*fresh), eq.period(*fresh)
    results = ca.vertcat(fresh.u, z, ca.if_else(hold > 0, hold, ca.inf))
    commanded = status(fresh, results, " ".join(Point._fields))
    m.block("command", {"u": fresh.u, "z": z, "hold": hold, "status": commanded}, STOP)

    aimed = ca.SX(0)
    if loop.equilibrium:
        goal = at._replace(r=at.target)
        rest = loop.trace(loop.equilibrium, "The equilibrium")(*goal)[: n["x"]]
        aimed = status(goal._replace(x=rest), rest, "x r target p")
    m.block("aim", {"status": aimed}, STOP)
    return m
