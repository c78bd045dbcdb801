"""What the plan governor and the safety filter share: a draft, and learning from its tests."""

import math

import casadi as ca
import numpy as np

from ...engine.plans import PlanShape
from ...engine.prediction_model import Ending
from ...errors import InputError
from ...loop.logic import all_of, any_of, negation
from ...loop.signals import Expression
from ..equilibrium import Equilibrium
from ..recipe import equilibrium_for
from ..specification import Specification
from ..steady_margin import DEFAULT_MARGIN
from ..update_program import UpdateProgram
from .costs import Cost
from .newton import Newton
from .rollout import BACK_OFF, Horizon, Rollout
from .stage import Stage

TOLERANCE = 0.3 * BACK_OFF  # of the back-off, a plan may use this much
CONVERGED = 0.3  # of any slack: after a step that takes less, no other is needed
_TURN, _MOST_IN_PERIOD = 0.4, 16  # in a stage under continuous feedback, in rad; and such stages
_MOST_STATES, _MOST_NUMBERS = 48, 200_000
_RESCUE_ROUNDS = 16
_WIDER_GAP, _FADING, _MOST_ADDED = 1.1, 0.9, 0.1  # the last is a share of the usual room


def horizon_for(
    specification: Specification,
    equilibrium: Equilibrium,
    cost: Cost,
    shape: PlanShape,
    period: float,
    tail: float,
    previews: bool = False,
) -> Horizon:
    """`tail` is how many seconds that lasts."""
    loop, start, stiff = specification.loop, specification.start, False
    assert start
    if hold := loop.sample_period:
        per_piece = round(period / hold)
    else:
        places = (
            loop.point(x=start.x, z=start.z, r=start.r, target=start.target, p=start.p),
            equilibrium.found.point(start.target, start),
        )
        slopes = np.nan_to_num(
            [equilibrium.dynamics.slopes(at) for at in places], posinf=0, neginf=0
        )
        wanted = math.ceil(period * np.abs(np.linalg.eigvals(slopes)).max() / _TURN)
        per_piece, stiff = int(np.clip(wanted, 1, _MOST_IN_PERIOD)), wanted > 4 * _MOST_IN_PERIOD
    # A filter's command is the more changed, the further it keeps from a limit. So it looks closer.
    closely = shape.inputs > 0
    stage = Stage.of(loop, specification.solver.substeps if hold else 1, stiff, closely)
    stages = shape.pieces * per_piece + math.ceil(tail / period * per_piece - 1e-6)
    _require_size(stage, stages)
    # Half of the steady margin leaves a barrier room at the nearest admissible reference.
    usual = np.minimum(equilibrium.floor, equilibrium_for(specification).floor) / (
        50 if closely else 2
    )
    return Horizon(
        stage=stage,
        cost=cost,
        shape=shape,
        per_piece=per_piece,
        stages=stages,
        rest=equilibrium.found.anchored,
        previewed=previews * (math.ceil(stages / per_piece) + 2),
        settings={
            **cost.settings,
            "planner_seconds": period / per_piece,
            "planner_units": usual / BACK_OFF,
            "planner_room": equilibrium_for(specification).floor / DEFAULT_MARGIN,
            "planner_back_off": usual + np.maximum(equilibrium.clearance, 0),
            "planner_at_rest": equilibrium.floor + usual,
        },
    )


def _require_size(stage: Stage, stages: int) -> None:
    n = stage.equations.sizes
    if (states := n["x"] + n["z"]) > _MOST_STATES:
        raise InputError(
            f"A Newton step takes up to {_MOST_STATES} states, with the law's memory and any "
            f"commands on their way, and this loop has {states}. Use a ReferenceGovernor."
        )
    if stages * (states * (1 + n["r"]) + 3 * len(stage.limits.margins)) > _MOST_NUMBERS:
        raise InputError(
            f"The plan would span {stages:,} samples, which is too many to keep. Shorten the "
            "horizon, or use a ReferenceGovernor."
        )


class Planner:
    def __init__(self, m: UpdateProgram, horizon: Horizon, kind: type[Newton] = Newton) -> None:
        self.m, self.horizon, self.rollout = m, horizon, Rollout(m, horizon)
        self.newton = kind(self.rollout)

    def draft_from_plan(self, cold: Expression, mu: Expression) -> None:
        """From what is left of the plan in force. `mu` is for multipliers that are `cold`."""
        m, shape, draft, held = self.m, self.horizon.shape, self.newton.draft, self.m.plan
        left = m.ticks_left
        first = ca.floor((shape.length - ca.fmax(left, 1)) / shape.ticks + 0.5)
        draft.set_left(m, shape.length)
        with m.repeat(shape.pieces + 1) as piece:
            m.load(planner_row=held.row(ca.fmin(first + piece, shape.pieces)))
            m.set(planner_row=ca.if_else(left > 0, self.rollout.s.row, m.v.r))
            m.store("draft_rows", piece, "planner_row")
        if shape.inputs:  # the law's own
            first = m.now._replace(r=draft.rows[: shape.references])
            z = ca.if_else(any_of(first.r != m.v.r), m.equations.retarget(*first), first.z)
            m.set(draft_command=m.equations.command(*first._replace(z=z)))
        self.newton.forget(cold, mu, ca.floor(self.elapsed / self.rollout.s.seconds + 0.5))

    @property
    def elapsed(self) -> Expression:
        """The seconds since the last update. After a fault that is not known, so it is a period."""
        known, period = self.m.v.elapsed, self.horizon.per_piece * self.rollout.s.seconds
        return ca.if_else(all_of(known >= 0, known < ca.inf), known, period)

    def write_testing(self) -> None:
        """Add "test_trial", and "rescue_plan", which looks for any plan that keeps the limits."""
        m, newton, rolled = self.m, self.newton, self.rollout.s
        with m.procedure("test_trial"):
            self._test_trial()
        with m.procedure("rescue_plan"):
            rolled.set(rescuing=1, mu=1)
            self.draft_from_plan(ca.SX(1), rolled.mu)
            m.run("roll_out_draft")
            with m.repeat(_RESCUE_ROUNDS):
                m.stop_loop_if(newton.s.worst > 0)
                newton.improve(ca.SX(1), math.inf)
                m.stop_loop_if(negation(newton.s.improved))
            rolled.rescuing = 0
            with m.when(newton.s.worst > -TOLERANCE):
                m.run("roll_out_draft")
                m.run("test_trial")

    def _test_trial(self) -> None:
        """Have the supervisor judge the plan that was last rolled out, and learn from a refusal."""
        m, v, s, trial = self.m, self.m.v, self.rollout.s, self.rollout.trial
        m.prefix.take(m, trial)
        m.set(candidate=trial.tail, ending=Ending.RUNNING)
        if self.rollout.tightens:
            m.set(piece_lows=ca.inf)
        m.run("try_plan")
        if self.rollout.tightens:
            with m.when(all_of(v.ending != int(Ending.RUNNING), trial.left > 0)):
                self._learn_gaps()
        # The planner's model, and the points at which it looks, have missed something.
        missed = all_of(v.ending == int(Ending.VIOLATED), s.worst > -TOLERANCE, trial.left > 0)
        more = ca.fmin(2 * s.added + BACK_OFF * s.units, _MOST_ADDED * s.room)
        added = ca.if_else(missed * (v.lowest < m["clearance"]), more, s.added)
        s.added = ca.if_else(m.trial.passed, _FADING * s.added, added)

    def _learn_gaps(self) -> None:
        """A tube is about as wide, so far ahead, as the last one was."""
        m, s = self.m, self.rollout.s
        with m.repeat(self.horizon.shape.pieces + 1) as piece:
            m.load(
                planner_gap=m.row("planner_gaps", piece, "planner_gap"),
                planner_low=m.row("planner_lows", piece, "planner_low"),
                piece_low=m.row("piece_lows", piece, "piece_low"),
            )
            seen = _WIDER_GAP * ca.fmax(s.low - m["piece_low"], 0)
            known = ca.fabs(s.low - m["piece_low"]) < ca.inf
            s.gap = ca.if_else(known, ca.fmax(seen, (seen + s.gap) / 2), s.gap)
            m.store("planner_gaps", piece, "planner_gap")
