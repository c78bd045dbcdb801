"""Lead a sound tube along the plan in force until the delay is over, and then along a prefix."""

from collections.abc import Callable

import casadi as ca

from ...loop.logic import any_of, negation
from ...loop.signals import Expression
from ..flow import Flow, State
from ..plans import PlanShape, StoredPlan
from ..program import Place

Follow = Callable[[Expression], None]  # for so many holds
PLAN_ORIGIN = ("left", "command", "rows", "held_left", "held_command", "held_rows")


class TubePlans:
    """`tube` is the tube's own state, and `hold` the seconds in one of its holds."""

    def __init__(self, m: Flow, shape: PlanShape, tube: State, hold: Expression) -> None:
        self._m, self.shape, self._tube = m, shape, tube
        self._holds_in_tick = ca.floor(m["tick"] / hold + 0.5)
        self.holds_in_piece = shape.ticks * self._holds_in_tick
        self.origin = m.state(
            "origin",
            left="the ticks in the prefix",
            command=("its first command", shape.inputs),
            rows="the address of its references",
            held_left="the same of the plan in force",
            held_command=("its first command", shape.inputs),
            held_rows="the address of its references",
        )
        self.s = m.state(
            "tube_plan",
            left="the ticks that are left of the plan that is being followed",
            piece="the row that is in force",
            row=("its reference", shape.references),
            holds="those that are left of the delay",
            override=(
                "whether a command is given in place of the law's, and that command",
                shape.inputs and 1 + shape.inputs,
            ),
        )

    @staticmethod
    def origin_of(prefix: StoredPlan, held: StoredPlan) -> dict[str, Expression]:
        values = [
            each for plan in (prefix, held) for each in (plan.left, plan.command, plan.address)
        ]
        return dict(zip(PLAN_ORIGIN, values, strict=True))

    @property
    def unjudged(self) -> Expression:
        """For each margin: whether the filter has judged it exactly in this piece."""
        return self.s.override[0] * ca.DM(self.shape.on_command) if self.shape.inputs else ca.SX(0)

    def _move(self, rows: Expression, command: Expression) -> None:
        m, s, shape = self._m, self.s, self.shape
        s.piece = shape.piece(s.left)
        if shape.inputs:
            s.override = ca.vertcat(shape.commands(s.left), command)
        m.load(tube_plan_row=Place(rows + s.piece * shape.references))
        self._tube.set(moved=any_of(self._tube.moved, s.row != self._tube.r), r=s.row)

    @property
    def _ticks(self) -> Expression:
        """Those that are left of the present piece."""
        left, shape = self.s.left, self.shape  # `piece` may be that of an earlier tube
        return left - 1 - (shape.pieces - shape.piece(left) - 1) * shape.ticks

    def through_delay(self, delay: Expression, follow: Follow) -> None:
        m, s, origin = self._m, self.s, self.origin
        s.set(left=origin.held_left, holds=delay, override=0)
        with m.repeat(self.shape.pieces + 1):
            with m.when(s.left * s.holds > 0):
                self._move(origin.held_rows, origin.held_command)
            follow(
                ca.if_else(s.left > 1, ca.fmin(self._ticks * self._holds_in_tick, s.holds), s.holds)
            )
            s.set(
                holds=s.holds - self._tube.holds,
                left=ca.if_else(s.left > 1, s.left - self._ticks, 0),
            )
            m.stop_loop_if(any_of(s.holds <= 0, self._tube.left <= 0, negation(self._tube.bounded)))

    def through_prefix(self, judge: Follow) -> None:
        """As far as its tail."""
        m, s, origin = self._m, self.s, self.origin
        s.left = origin.left
        with m.repeat(self.shape.pieces):
            m.stop_loop_if(s.left <= 1)
            self._move(origin.rows, origin.command)
            judge(self._ticks * self._holds_in_tick)
            s.left -= self._ticks
        s.set(piece=self.shape.pieces, override=0)

    def note_least(self) -> None:
        """After a piece, or a round of the tail, has been followed."""
        m, tube = self._m, self._tube
        tube.least = ca.if_else(self.unjudged, ca.inf, tube.least)
        m.load(piece_low=m.row("piece_lows", self.s.piece, "piece_low"))
        m.set(piece_low=ca.fmin(m["piece_low"], tube.least))
        m.store("piece_lows", self.s.piece, "piece_low")
