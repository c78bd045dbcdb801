"""A plan: some references that each hold for one of the governor's periods, and then a tail.

Time is counted in ticks, which are the law's samples, or the governor's periods under continuous
feedback. A plan counts down the ticks that are `left`. At the last it moves to its tail, and from
then on it is over, and the reference is constant. A safety filter's plan also begins with one
`command`, which is given in place of the law's.
"""

from dataclasses import dataclass

import casadi as ca

from ..loop.logic import all_of, any_of, negation
from ..loop.signals import Expression
from ..loop.tracing import Point
from .flow import Flow
from .program import Place, Program

_ON_TIME = 1e-6  # of a tick


@dataclass(frozen=True)
class PlanShape:
    references: int
    pieces: int  # before the tail
    ticks: int  # in each piece
    inputs: int = 0  # if it begins with a command
    on_command: tuple[bool, ...] = ()  # then, for each margin, whether it reads nothing else

    @property
    def length(self) -> int:
        """The ticks that are left of a new plan."""
        return self.pieces * self.ticks + 1

    def piece(self, left: Expression) -> Expression:
        """The row that is in force. That of the tail is `pieces`."""
        return ca.floor((self.length - ca.fmax(left, 1) + 0.5) / self.ticks)

    def commands(self, left: Expression) -> Expression:
        """Whether the plan's own command is given at this tick."""
        return all_of(self.inputs > 0, left == self.length)

    def variables(self, name: str, what: str) -> dict[str, str | tuple[str, int]]:
        return {
            f"{name}_left": f"the ticks that are left of {what}",
            f"{name}_command": ("its first command", self.inputs),
            f"{name}_rows": ("its references", (self.pieces + 1) * self.references),
        }


class StoredPlan:
    """The variables that `PlanShape.variables` has named."""

    def __init__(self, m: Program, shape: PlanShape, name: str) -> None:
        self.name, self.shape = name, shape
        self.left, self.command = m[f"{name}_left"], m[f"{name}_command"]
        self.rows, self.address = m[f"{name}_rows"], m.span(f"{name}_rows").start

    @classmethod
    def declared(cls, m: Program, shape: PlanShape, name: str, what: str) -> "StoredPlan":
        m.declare(**shape.variables(name, what))
        return cls(m, shape, name)

    @property
    def tail(self) -> Expression:
        return self.rows[-self.shape.references :]

    def row(self, piece: Expression) -> Place:
        return Place(self.address + piece * self.shape.references)

    def set_left(self, m: Flow, left: Expression) -> None:
        m.set(**{f"{self.name}_left": left})

    def take(self, m: Flow, other: "StoredPlan") -> None:
        m.set(**{f"{self.name}_left": other.left, f"{self.name}_command": other.command})
        m.load(**{f"{self.name}_rows": Place(other.address)})


def declare_plans(m: Program, shape: PlanShape, limits: int) -> None:
    """`limits` is 0 unless a tube is to tell how much room each piece leaves."""
    m.declare(
        **shape.variables("plan", "the plan in force"),
        **shape.variables("prefix", "the plan whose tail is the candidate"),
        tick="the seconds in one",
        piece_lows=(
            "the least margins in each piece of that, in its tail, and before it",
            limits * (shape.pieces + 2),
        ),
        piece_low=("one row of those", limits),
    )


class Following:
    """Moves a prediction's reference along the `prefix`, and then to the candidate.

    A prediction that spans the delay follows the plan in force until then.
    """

    def __init__(self, m: Program, shape: PlanShape, sampled: bool, spans_delay: bool) -> None:
        self._m, self._shape, self._sampled, self._spans_delay = m, shape, sampled, spans_delay
        m.declare(
            following_left="the ticks that are left of the plan that is being predicted",
            following_prefix="whether that is the prefix",
            following_next="when the next tick is",
            following_row=("the reference that the plan has for it", shape.references),
            following_piece="the row of `piece_lows` for the present one",
            following_floor=("`floor`, as the caller gave it", len(shape.on_command)),
            overriding=("whether the plan's own command is being held", int(shape.inputs > 0)),
        )
        self._held, self._prefix = (StoredPlan(m, shape, name) for name in ("plan", "prefix"))

    @property
    def entry_values(self) -> dict[str, Expression]:
        return {"following_floor": self._m["floor"]} if self._shape.inputs else {}

    @property
    def first_values(self) -> dict[str, Expression]:
        m = self._m
        return {
            "end_r": m["r"],
            "end_z": m["z"],
            "following_left": self._held.left,
            "following_prefix": 0,
            "following_next": m["t"],
            "following_piece": self._shape.pieces + 1,
            "overriding": 0,
        }

    @property
    def is_under_way(self) -> Expression:
        return any_of(self._m["following_left"] > 0, negation(self._m["following_prefix"]))

    def command(self, of_law: Expression) -> Expression:
        if not self._shape.inputs:
            return of_law
        m = self._m
        given = ca.if_else(m["following_prefix"], self._prefix.command, self._held.command)
        return ca.if_else(m["overriding"], given, of_law)

    def until(self, stop: Expression) -> Expression:
        """Under continuous feedback, when the integrator is to stop next."""
        m = self._m
        return ca.if_else(m["following_left"] > 0, ca.fmin(stop, m["following_next"]), stop)

    def write(
        self, at: Point, retarget: ca.Function, then: str, tightened: Expression | None
    ) -> None:
        """Add the block "plan_sample". `tightened` are the margins that a tube has left."""
        m, shape, tick = self._m, self._shape, self._m["tick"]
        waiting = all_of(self._spans_delay, at.t < m["t"] + m["delay"] * (1 - _ON_TIME))
        begins = all_of(negation(m["following_prefix"]), negation(waiting))
        on_prefix = any_of(m["following_prefix"], begins)
        left = ca.if_else(begins, self._prefix.left, m["following_left"])
        rows = (plan.row(shape.piece(left)).address for plan in (self._prefix, self._held))
        values = {"following_prefix": on_prefix, "following_left": left}
        load, store = {"following_row": Place(ca.if_else(on_prefix, *rows))}, {}
        if tightened is not None:
            piece = ca.if_else(on_prefix, shape.piece(left), shape.pieces + 1)
            values |= {"piece_low": ca.fmin(m["piece_low"], tightened), "following_piece": piece}
            store["piece_low"] = m.row("piece_lows", m["following_piece"], "piece_low")
            load["piece_low"] = m.row("piece_lows", piece, "piece_low")
        m.block("plan_sample", values, "plan_move", load=load, store=store)

        left, on_prefix = m["following_left"], m["following_prefix"]
        # The last point of a prediction is not held, and so takes no new reference.
        goes_on = any_of(at.t == m["t"], at.t < m["t"] + m["span"] - tick / 2)
        due = goes_on if self._sampled else at.t >= m["following_next"] - _ON_TIME * tick
        r = ca.if_else(left > 0, m["following_row"], at.r)
        r = ca.if_else(due, ca.if_else(all_of(on_prefix, left <= 1), m["candidate"], r), at.r)
        values = {
            "end_r": r,
            "end_z": ca.if_else(any_of(r != at.r), retarget(*at._replace(r=r)), at.z),
            "following_left": ca.fmax(left - due, 0),
            "following_next": m["following_next"] + due * tick,
        }
        if shape.inputs:  # the filter judges its own command exactly, against a limit on that alone
            commands, own = all_of(due, shape.commands(left)), ca.DM(shape.on_command)
            values |= {"overriding": commands}
            if own.numel():
                values["floor"] = ca.if_else(commands * own, -ca.inf, m["following_floor"])
                values["lowest"] = ca.if_else(m["overriding"] * own, ca.inf, m["lowest"])
        m.block("plan_move", values, then)
