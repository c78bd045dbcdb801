"""One primal-dual Gauss-Newton step on a plan's cost and barrier, by a Riccati sweep.

    for each stage, backward:    add its terms to a quadratic in its state and its reference
        if a piece begins there: solve for that reference, as a gain on the state
    for each stage, forward:     follow the gains, move the multipliers, and see how far it can go

The work grows in proportion to the stages. The tail is just the last piece, and a long one. The
method is that of Rao, Wright and Rawlings, "Application of Interior-Point Methods to Model
Predictive Control". A row that is below 0 is pushed back up, but never holds the step back.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import casadi as ca

from ...engine.plans import StoredPlan
from ...engine.reciprocals import reciprocal
from ...loop.algebra import factorised, jacobian
from ...loop.logic import all_of, any_of, negation
from ...loop.signals import Expression
from .costs import Term
from .rollout import THINNEST, Rollout, Staged

_BOUNDARY = 0.95  # a step may use up this share of any slack or multiplier
_STRAY = 100  # times, that a multiplier may be from its place on the central path
_ALARM = 100  # times the barrier's weight, for a row that is below 0
_DAMPING = 1e-6  # of each diagonal entry
_LARGE = 6  # states and references
LENGTHS = (1.0, 0.3)  # of the step, tried in turn


class _Barrier(NamedTuple):
    """Of some rows, with their multipliers."""

    short: Expression  # how far each slack is below its room, which is above 0
    per_room: Expression
    duals: Expression
    mu: Expression

    @classmethod
    def of(cls, slacks: Expression, duals: Expression, mu: Expression) -> "_Barrier":
        """A multiplier below 0 stands for that on the central path of a barrier so heavy."""
        room, inside = ca.fmin(ca.fmax(ca.fabs(slacks), THINNEST), 1e6), slacks > 0
        mu, per_room = ca.if_else(inside, mu, _ALARM * mu), reciprocal(room)
        central = mu * per_room
        near = ca.fmin(ca.fmax(duals, central * (1 / _STRAY)), central * _STRAY)
        near = ca.if_else(duals < 0, -duals * per_room, near)
        return cls(room - ca.fmin(slacks, room), per_room, ca.if_else(inside, near, central), mu)

    def quadratic(self, slopes: Expression) -> tuple[Expression, Expression]:
        push = (self.mu + self.duals * self.short) * self.per_room
        return -slopes.T @ push, slopes.T @ ca.diag(self.duals * self.per_room) @ slopes

    def moved(self, change: Expression) -> tuple[Expression, Expression]:
        """The next multipliers, and the largest share of its room that any row loses."""
        duals = (self.mu - self.duals * (change - self.short)) * self.per_room
        return ca.fmax(duals, (1 - _BOUNDARY) * self.duals), ca.mmax(-change * self.per_room)


class Newton:
    """It improves the plan `draft`, which must be the last that was rolled out."""

    def __init__(self, rollout: Rollout) -> None:
        self.rollout, m, horizon = rollout, rollout.m, rollout.horizon
        self.m, self.shape = m, horizon.shape
        n, size, pieces = rollout.s.y.numel(), rollout.s.r.numel(), horizon.shape.pieces + 1
        rows = rollout.staged(0, rollout.s.point, 0).slacks.numel()
        self.draft = StoredPlan.declared(m, self.shape, "draft", "the plan that is being improved")
        self._upper = ca.Sparsity.upper(n + size)
        self.s = m.state(
            "newton",
            all_duals=("the multipliers of each stage", horizon.stages * rows),
            duals=("those of one", rows),
            rest_duals=("and those at rest", rollout.s.rest_slacks.numel()),
            hessian=("of the cost to go, in the state and the reference", self._upper.nnz()),
            gradient=("of the same", n + size),
            gains=("for each piece, its `gain`", pieces * size * (n + 1)),
            gain=("its step, from that of the state and 1", size * (n + 1)),
            steps=("of each piece's reference", pieces * size),
            step=("that of one", size),
            command_step=("that of the first command", self.shape.inputs),
            state_step=("that of the state and the memory", n),
            used="the largest share of its slack that the whole step takes from a row",
            length="the share of the step that is being tried",
            merit="that of the draft",
            worst="its least slack",
            arrival="its arrival",
            active=("and the first limit that it comes up against", 2),
            improved="whether the last step was taken",
        )
        with m.procedure("roll_out_draft"):
            rollout.trial.take(m, self.draft)
            rollout.s.set(give_up=-ca.inf, exact=0)
            m.run("roll_out")
            self._note()
        # Compiled with the rest, a large sweep would make all of it too long to optimise.
        with m.procedure("sweep", rare=n + size > _LARGE):
            self._write_backward()
            self._write_forward()
            m.load_schedule()

    def forget(self, when: Expression, mu: Expression, stages: Expression) -> None:
        """Move the multipliers on by some stages. Or, `when` they mean nothing, start afresh."""
        m, s, count = self.m, self.s, self.rollout.horizon.stages
        with m.repeat(count) as k:
            m.load(
                newton_duals=m.row(
                    "newton_all_duals",
                    ca.if_else(when, k, ca.fmin(k + stages, count - 1)),
                    "newton_duals",
                )
            )
            s.duals = ca.if_else(any_of(when, negation(ca.sum1(s.duals) < ca.inf)), -mu, s.duals)
            m.store("newton_all_duals", k, "newton_duals")
        s.rest_duals = ca.if_else(
            any_of(when, negation(ca.sum1(s.rest_duals) < ca.inf)), -mu, s.rest_duals
        )

    def improve(self, allowed: Expression, tolerance: float) -> None:
        """Take one step, if it lowers the merit and its rollout is `allowed`."""
        m, s, rolled = self.m, self.s, self.rollout.s
        m.pause()
        s.set(merit=self.rollout.merit, improved=0)
        m.run("sweep")
        with m.repeat(len(LENGTHS)) as tried:
            share = _BOUNDARY / ca.fmax(s.used, _BOUNDARY)
            s.length = share * ca.if_else(tried == 0, *LENGTHS)
            self._step_to_trial()
            rolled.set(give_up=ca.fmin(s.worst, -tolerance) * (1 + 1e-6), exact=0)
            m.run("roll_out")
            s.improved = all_of(
                rolled.worst > rolled.give_up, self.rollout.merit < s.merit, allowed
            )
            m.stop_loop_if(s.improved)
        with m.when(s.improved):
            self.draft.take(m, self.rollout.trial)
            self._note()

    def _note(self) -> None:
        rolled = self.rollout.s
        self.s.set(worst=rolled.worst, arrival=rolled.arrival, active=rolled.active)

    def _step_to_trial(self) -> None:
        m, s, draft, row = self.m, self.s, self.draft, self.rollout.s.row
        m.set(
            trial_plan_left=draft.left, trial_plan_command=draft.command + s.length * s.command_step
        )
        with m.repeat(self.shape.pieces + 1) as piece:
            m.load(
                planner_row=draft.row(piece),
                newton_step=m.row("newton_steps", piece, "newton_step"),
            )
            m.set(planner_row=row + s.length * s.step)
            m.store("trial_plan_rows", piece, "planner_row")

    def _barrier(self, slacks: Expression, duals: Expression) -> _Barrier:
        return _Barrier.of(slacks, duals, self.rollout.s.mu)

    @property
    def _at_rest(self) -> tuple[_Barrier, Expression]:
        rolled = self.rollout.s
        slopes = ca.reshape(rolled.rest_slopes, -1, rolled.r.numel())
        return self._barrier(rolled.rest_slacks, self.s.rest_duals), slopes

    def _load(self, k: Expression) -> None:
        m = self.m
        m.load(
            planner_point=m.row("planner_path", k, "planner_point"),
            newton_duals=m.row("newton_all_duals", k, "newton_duals"),
        )
        self.rollout.load_stage(k)

    def _begins(self, k: Expression) -> Expression:
        """Whether a piece begins with this stage."""
        horizon = self.rollout.horizon
        return all_of(
            k <= horizon.free_stages, horizon.per_piece == 1 or ca.fmod(k, horizon.per_piece) == 0
        )

    @property
    def _hessian(self) -> Expression:
        return ca.triu2symm(ca.SX(self._upper, self.s.hessian))

    def _take(self, gradient: Expression, hessian: Expression) -> None:
        upper = ca.project(ca.densify(hessian), self._upper).nonzeros()
        self.s.set(gradient=ca.densify(gradient), hessian=ca.vertcat(*upper))

    def _quadratic(self, stage: Staged, symbols: Expression, *terms: Term) -> list[Expression]:
        """The gradient and the Hessian of the cost to go, from the start of a stage.

        Most terms read only the command or the last state, and are sparse in those. So they are
        summed first, and then carried back through the plant and the law together.
        """
        s, barrier = self.s, self._barrier(stage.slacks, self.s.duals)
        symbols = ca.vertcat(symbols, *(symbol for symbol, _ in stage.names))
        moves = jacobian(ca.vertcat(stage.after, stage.r), symbols)
        parts = [
            (moves.T @ s.gradient, moves.T @ (self._hessian @ moves)),
            barrier.quadratic(jacobian(stage.slacks, symbols)),
            (ca.SX(symbols.numel(), 1), stage.rows.curvature(barrier.duals, symbols)),
            *(self._priced(term).quadratic(symbols) for term in (stage.cost, *terms)),
        ]
        gradient, hessian = (reduce(ca.plus, each) for each in zip(*parts, strict=True))
        for symbol, value in reversed(stage.names):
            symbols = symbols[: -symbol.numel()]
            chain = ca.vertcat(ca.SX.eye(symbols.numel()), _shortest_jacobian(value, symbols))
            gradient, hessian = chain.T @ gradient, chain.T @ (_symmetric(hessian) @ chain)
        return self.rollout.at_point(stage, self.rollout.s.point, gradient, hessian)

    def _priced(self, term: Term) -> Term:
        return term._replace(weight=ca.if_else(self.rollout.s.rescuing, 0, term.weight))

    def _write_backward(self) -> None:
        m, s, rollout, horizon = self.m, self.s, self.rollout, self.rollout.horizon
        n, filters = rollout.s.y.numel(), self.shape.inputs > 0
        barrier, slopes = self._at_rest
        tail = ca.SX.sym("tail", rollout.s.r.numel())
        parts = horizon.cost.of_tail(rollout.costing, tail - m.v.aim).quadratic(tail)
        parts = ca.substitute(list(parts), [tail], [self.draft.tail])
        gradient, hessian = map(sum, zip(parts, barrier.quadratic(slopes), strict=True))
        self._take(ca.vertcat(ca.SX(n, 1), gradient), ca.diagcat(ca.SX(n, n), hessian))

        with m.repeat(horizon.stages - filters) as done:
            self._load(k := horizon.stages - 1 - done)
            stage = rollout.staged(k, rollout.s.point, 0)
            self._take(*self._quadratic(stage, ca.vertcat(stage.y, stage.r)))
            with m.when(self._begins(k)):
                both = ca.horzcat(self._hessian[:, :n], s.gradient)
                s.gain = -_solved(self._hessian[n:, n:], both[n:, :])
                left = both[:n, :] + both[n:, :n].T @ ca.reshape(s.gain, -1, n + 1)
                nothing = ca.SX(tail.numel(), tail.numel())
                self._take(ca.vertcat(left[:, n], nothing[:, 0]), ca.diagcat(left[:, :n], nothing))
                m.store("newton_gains", rollout.piece_of(k), "newton_gain")
        if filters:  # the first piece's reference stays, since the law is not asked then
            self._load(0)
            stage = rollout.staged(0, rollout.s.point, 1)
            change = horizon.cost.of_command(rollout.costing, stage.command)
            gradient, hessian = self._quadratic(stage, stage.command, change)
            s.command_step = -_solved(hessian, gradient)

    def _write_forward(self) -> None:
        m, s, rollout = self.m, self.s, self.rollout
        s.set(state_step=0, used=0)
        with m.repeat(rollout.horizon.stages) as k:
            self._load(k)
            with m.when(self._begins(k)):
                m.load(newton_gain=m.row("newton_gains", rollout.piece_of(k), "newton_gain"))
                s.step = ca.reshape(s.gain, s.step.numel(), -1) @ ca.vertcat(s.state_step, 1)
                m.store("newton_steps", rollout.piece_of(k), "newton_step")
            stage = rollout.staged(k, rollout.s.point, all_of(self.shape.inputs > 0, k == 0))
            change = ca.jtimes(
                *stage.written_out(ca.vertcat(stage.after, stage.slacks)),
                ca.vertcat(stage.y, stage.r, stage.command),
                ca.vertcat(s.state_step, s.step, s.command_step),
            )
            change, slacks = rollout.at_point(
                stage, rollout.s.point, ca.densify(change), stage.slacks
            )
            duals, used = self._barrier(slacks, s.duals).moved(change[s.state_step.numel() :])
            s.set(
                state_step=change[: s.state_step.numel()], duals=duals, used=ca.fmax(s.used, used)
            )
            m.store("newton_all_duals", k, "newton_duals")
        barrier, slopes = self._at_rest
        duals, used = barrier.moved(slopes @ s.step)
        s.set(rest_duals=duals, used=ca.fmax(s.used, used))


def _shortest_jacobian(value: Expression, symbols: Expression) -> Expression:
    """Backward differentiation may take far fewer operations, where a plant is a chain of parts.

    It would let in a NaN from the unused side of an if_else, and a call may not offer it.
    """
    usual = jacobian(value, symbols)
    f = ca.Function("value", [], [value], {"allow_free": True})
    if {ca.OP_IF_ELSE_ZERO, ca.OP_CALL} & set(map(f.instruction_id, range(f.n_instructions()))):
        return usual
    backward = ca.jacobian(value, symbols, {"allow_forward": False})
    return min(map(ca.cse, (usual, backward)), key=ca.n_nodes)


def _symmetric(matrix: Expression) -> Expression:
    """So that each entry below the diagonal is not worked out again."""
    return ca.triu2symm(ca.triu(matrix))


def _solved(matrix: Expression, right: Expression) -> Expression:
    """The matrix is positive definite, or nearly."""
    solve: Callable[[Expression], Expression] = factorised(
        matrix + ca.diag(_DAMPING * ca.diag(matrix) + 1e-30)
    )
    return ca.horzcat(*map(solve, ca.horzsplit(ca.densify(right))))
