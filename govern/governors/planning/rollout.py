"""Simulate a plan on the planner's own model, and weigh it: its cost, its barrier and its arrival.

Each row of a margin, less its back-off, is measured in a unit in which the usual back-off is
`BACK_OFF`. The states of the last rollout are kept, for a sweep to linearise about.
"""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...engine.plans import PlanShape, StoredPlan
from ...engine.prediction_program import scheduled_row
from ...engine.reciprocals import reciprocal, with_shared_reciprocals
from ...loop.algebra import jacobian
from ...loop.logic import all_of, any_of, negation
from ...loop.signals import Expression
from ...loop.tracing import Point
from ..held import NO_LIMIT, NO_TIME
from ..parts import Part
from ..update_program import UpdateProgram
from .costs import Cost, Term
from .stage import Rows, Stage

BACK_OFF = 5e-4
THINNEST = 2e-5  # slack, below which the barrier goes on as a straight line
_WIDEST = 1e6
ACTIVE = 0.02  # of the room that a margin usually has: with less, a plan is on the limit
_RECEDING = 1.05  # times its last slack, beyond which a plan is leaving a limit
_IN_A_PRODUCT = 6  # rows, which even a float can hold


@dataclass(frozen=True, eq=False, kw_only=True)
class Horizon(Part):
    """What is planned over. Its settings begin with `planner`."""

    stage: Stage
    cost: Cost
    shape: PlanShape
    per_piece: int  # stages
    stages: int
    rest: ca.Function  # anchored, as `Rest` has it
    previewed: int = 0  # periods for which the target is known

    @property
    def free_stages(self) -> int:
        return self.shape.pieces * self.per_piece


class Staged(NamedTuple):
    """One stage, in symbols that it can be differentiated by."""

    y: Expression  # the state and the memory
    r: Expression
    command: Expression
    after: Expression
    rows: Rows
    slacks: Expression
    cost: Term
    far: Expression
    names: list[tuple[Expression, Expression]]  # more symbols, each with what it stands for

    def written_out(self, *values: Expression) -> list[Expression]:
        """With none of those."""
        found = [ca.SX(value) for value in values]
        for symbol, value in reversed(self.names):
            found = ca.substitute(found, [symbol], [value])
        return found


class Rollout:
    """Its procedure "roll_out" takes the plan `trial`, and "rest" the reference `s.r`."""

    def __init__(self, m: UpdateProgram, horizon: Horizon) -> None:
        self.m, self.horizon, shape = m, horizon, horizon.shape
        limits, n = horizon.stage.limits, m.equations.sizes
        size, margins, rows = n["x"] + n["z"], max(limits.margins) + 1, len(limits.margins)
        self.tightens = m.prediction.has_tube and shape.pieces > 0
        self.previews = horizon.previewed > 0
        self.point_size = size + n["r"] * (1 + self.previews) + 1
        self.trial = StoredPlan.declared(m, shape, "trial_plan", "the plan that is rolled out")
        self.costing = horizon.cost.declare(m)
        self.s = m.state(
            "planner",
            seconds="in a stage",
            units=("of each margin", margins),
            room=("that each usually has", margins),
            back_off=("what each keeps along the way", margins),
            added=("what refusals have added to that", margins),
            at_rest=("and what each keeps at rest", margins),
            gaps=(
                "what a tube takes from each, in each piece",
                margins * (shape.pieces + 1) * self.tightens,
            ),
            gap=("one row of those", margins * self.tightens),
            lows=(
                "the least that each has been, in each piece",
                margins * (shape.pieces + 1) * self.tightens,
            ),
            low=("one row of those", margins * self.tightens),
            path=("a `point` for each stage", horizon.stages * self.point_size),
            point=(
                "its state, memory and reference, whether that has moved, and what is wanted",
                self.point_size,
            ),
            y=("the state and the memory", size),
            r=("the reference", n["r"]),
            row=("one of the plan", n["r"]),
            ahead=("the target as a period begins, and as it ends", 2 * n["r"] * self.previews),
            previewing=("whether the target is known to be going to move", int(self.previews)),
            resting=("the state and the memory at rest under `r`", size),
            rest_slacks=("the rows there", rows),
            rest_slopes=("and their Jacobian", rows * n["r"]),
            mu="the weight of the barrier",
            rescuing="whether only the barrier counts, and not the cost",
            exact="whether the first command is judged elsewhere, against limits on it alone",
            give_up="the slack below which a rollout stops",
            cost="that of the last rollout",
            barrier="and its barrier",
            worst="its least slack",
            arrival="the stages until it has arrived for good, or infinity",
            dearest="the most that a stage cost",
            cheapest="and the least",
            slacks=("the least of each margin in the last stage", margins),
            earlier=("and in the stage before", margins),
            active=("the first limit that it comes up against, and the seconds until then", 2),
        )
        self._write_rest()
        self._write_rollout()

    @property
    def merit(self) -> Expression:
        return ca.if_else(self.s.rescuing, 0, self.s.cost) + self.s.mu * self.s.barrier

    def piece_of(self, stage: Expression) -> Expression:
        return ca.fmin(ca.floor((stage + 0.5) / self.horizon.per_piece), self.horizon.shape.pieces)

    def load_stage(self, k: Expression) -> None:
        """The row of any schedule, and what a tube takes."""
        m = self.m
        m.load(**scheduled_row(m, m.equations, m.v.t + k * self.s.seconds))
        if self.tightens:
            m.load(planner_gap=m.row("planner_gaps", self.piece_of(k), "planner_gap"))

    def staged(self, k: Expression, point: Expression, commands: Expression) -> Staged:
        """Where `commands` is true, the symbols `command` are given in place of the law's."""
        m, s, eq, cost = self.m, self.s, self.m.equations, self.horizon.cost
        y, r, command = (
            ca.SX.sym(n, v.numel()) for n, v in (("y", s.y), ("r", s.r), ("u", self.trial.command))
        )
        moved, wanted = point[y.numel() + r.numel()], point[y.numel() + r.numel() + 1 :, 0]
        at = self._at(y, r)._replace(t=m.v.t + k * s.seconds)
        at = eq.sample(
            at._replace(z=ca.if_else(moved, eq.retarget(*at), at.z)) if _retargets(m) else at
        )
        if command.numel():
            at = at._replace(u=ca.if_else(commands, command, at.u))
        names: list[tuple[Expression, Expression]] = []

        def named(value: Expression) -> Expression:
            varying = ca.vertcat(y, r, command, *(symbol for symbol, _ in names))
            value = with_shared_reciprocals(ca.densify(value), varying)
            names.append((ca.SX.sym("named", value.numel()), value))
            return names[-1][0]

        after, rows = self.horizon.stage.flown(at, s.seconds, named)
        back_off = s.back_off + s.added + (s.gap if self.tightens else 0)
        per_unit = reciprocal(s.units)[rows.margins]
        rows = rows._replace(coefficients=rows.coefficients * per_unit[rows.owners, 0])
        slacks = (rows.values - back_off[rows.margins]) * per_unit
        seen, wanted = after._replace(target=m.v.aim), wanted if self.previews else m.v.aim
        term, far = (
            cost.of_stage(self.costing, seen, wanted, s.mu),
            cost.is_far(self.costing, seen, wanted),
        )
        return Staged(
            y, r, command, ca.densify(ca.vertcat(after.x, after.z)), rows, slacks, term, far, names
        )

    def at_point(self, stage: Staged, point: Expression, *values: Expression) -> list[Expression]:
        """Some expressions of a stage's symbols, where it begins at a `point`."""
        symbols = ca.vertcat(stage.y, stage.r, stage.command)
        given = ca.vertcat(point[: stage.y.numel() + stage.r.numel()], self.trial.command)
        return list(ca.substitute(stage.written_out(*values), [symbols], [given]))

    def _at(self, y: Expression, r: Expression) -> Point:
        x, z = ca.vertsplit(y, [0, self.m.v.x.numel(), y.numel()])
        return self.m.now._replace(x=x, z=z, r=r)

    @property
    def at_rest(self) -> Point:
        """After "rest"."""
        return self.m.equations.sample(self._at(self.s.resting, self.s.r))._replace(
            target=self.m.v.aim
        )

    def _write_rest(self) -> None:
        m, s, limits = self.m, self.s, self.horizon.stage.limits
        y = m.at_rest(self.horizon.rest, m.now._replace(r=s.r, z=0))
        rows, margins = limits.rows(*m.equations.sample(self._at(y, s.r))), list(limits.margins)
        slacks = (rows - s.at_rest[margins]) / s.units[margins]
        with m.procedure("rest"):
            s.set(
                resting=y,
                rest_slacks=ca.fmin(slacks, _WIDEST),
                rest_slopes=ca.densify(jacobian(slacks, s.r)),
            )

    def _write_rollout(self) -> None:
        m, s, horizon, trial = self.m, self.s, self.horizon, self.trial
        with m.procedure("roll_out"):
            s.r = trial.tail
            m.run("rest")
            first = horizon.cost.of_tail(self.costing, s.r - m.v.aim).value
            first += horizon.cost.of_command(self.costing, trial.command).value
            s.set(cost=first, barrier=barrier_of(s.rest_slacks), worst=ca.mmin(s.rest_slacks))
            s.set(y=ca.vertcat(m.v.x, m.v.z), r=m.v.r, arrival=0, dearest=0, cheapest=ca.inf)
            # At first a plan of references can reach only a limit on the command or the reference.
            limits = horizon.stage.limits
            steered = np.bincount(limits.margins, limits.jumps) + horizon.shape.inputs > 0
            s.set(earlier=np.where(steered, np.inf, -np.inf), active=np.array([NO_LIMIT, NO_TIME]))
            with m.repeat(horizon.stages) as k:
                self._write_stage(k)
                m.stop_loop_if(negation(s.worst > s.give_up))
            lost = negation(ca.fabs(self.merit + ca.sum1(s.y)) < ca.inf)
            never = any_of(lost, s.worst <= s.give_up, s.arrival >= horizon.stages)
            s.set(
                worst=ca.if_else(lost, -ca.inf, s.worst),
                arrival=ca.if_else(never, ca.inf, s.arrival),
            )
            m.load_schedule()

    def _write_stage(self, k: Expression) -> None:
        m, s, trial, shape = self.m, self.s, self.trial, self.horizon.shape
        m.load(planner_row=trial.row(ca.if_else(trial.left > 0, self.piece_of(k), shape.pieces)))
        self.load_stage(k)
        point = ca.vertcat(s.y, s.row, any_of(s.row != s.r), self._wanted(k))
        commands = all_of(shape.inputs > 0, k == 0)
        stage = self.staged(k, point, commands)
        given = stage.after, stage.slacks, stage.cost.value, stage.far, stage.rows.values
        after, slacks, cost, far, values = self.at_point(stage, point, *given)
        if shape.inputs:
            own = ca.DM(shape.on_command)[stage.rows.margins]
            slacks = ca.if_else(all_of(commands, s.exact) * own, 1, slacks)
        chosen = [np.flatnonzero(np.equal(stage.rows.margins, j)) for j in range(s.slacks.numel())]
        least, each = (
            ca.vertcat(*(ca.mmin(own[k.tolist()]) for k in chosen)) for own in (values, slacks)
        )
        if self.tightens:
            begins = any_of(k == 0, self.piece_of(k) != self.piece_of(k - 1))
            s.low = ca.if_else(begins, least, ca.fmin(s.low, least))
        s.set(
            point=point,
            y=after,
            r=s.row,
            cost=s.cost + cost,
            barrier=s.barrier + barrier_of(slacks),
            worst=ca.fmin(s.worst, ca.mmin(each)),
            slacks=each,
            arrival=ca.if_else(far, k + 1, s.arrival),
            dearest=ca.fmax(s.dearest, cost),
            cheapest=ca.fmin(s.cheapest, cost),
        )
        m.store("planner_path", k, "planner_point")
        if self.tightens:
            m.store("planner_lows", self.piece_of(k), "planner_low")
        with m.when(s.active[0] < 0):
            self._note_active(k)

    def _note_active(self, k: Expression) -> None:
        m, s = self.m, self.s
        # A filter's backup may brake as hard as it can, but it does so for another limit's sake.
        counted = ca.DM(np.logical_not(self.horizon.shape.on_command or False).astype(float))
        nearing = (s.earlier > -ca.inf) * (s.slacks <= _RECEDING * ca.fabs(s.earlier))
        shares = s.slacks * s.units / s.room
        limit, share = m.held.least(ca.if_else(counted * nearing, shares, ca.inf))
        found = ca.vertcat(limit, m.snapshot.delay + k * s.seconds)
        s.set(active=ca.if_else(share < ACTIVE, found, s.active), earlier=s.slacks)

    def _wanted(self, k: Expression) -> Expression:
        """By the end of a stage. It is empty with no preview."""
        m, s, size = self.m, self.s, self.s.r.numel()
        if not self.previews:
            return ca.SX(0, 1)
        periods = (m.snapshot.delay / s.seconds + k + 1) / self.horizon.per_piece
        row = ca.fmin(ca.floor(periods), self.horizon.previewed - 2)
        m.load(planner_ahead=m.row("feed", row, "planner_row"))
        first, last = s.ahead[:size], s.ahead[size:]
        return ca.if_else(s.previewing, first + ca.fmin(periods - row, 1) * (last - first), m.v.aim)


def barrier_of(slacks: Expression) -> Expression:
    """A NaN shows in it."""
    kept = ca.fmin(ca.fmax(slacks, THINNEST), _WIDEST).nonzeros()
    groups = (kept[k : k + _IN_A_PRODUCT] for k in range(0, len(kept), _IN_A_PRODUCT))
    below = ca.if_else(slacks >= THINNEST, 0, 1 - slacks * (1 / THINNEST))
    return ca.sum1(below) - sum(ca.log(np.prod(np.array(group, object))) for group in groups)


def _retargets(m: UpdateProgram) -> bool:
    at = m.equations.symbols()
    return bool(at.z.numel() and not ca.is_equal(m.equations.retarget(*at), at.z))
