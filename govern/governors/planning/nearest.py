"""The command governor's search: Newton steps toward the safe reference that is nearest the aim."""

from dataclasses import dataclass

import casadi as ca

from ...loop.logic import any_of, negation
from ..searches.proposal import Proposer
from ..update_program import UpdateProgram
from .planner import TOLERANCE, Planner
from .rollout import Horizon

_ROUNDS, _FIRST_BARRIER, _COOLING = 6, 0.01, 2


@dataclass(frozen=True, eq=False, kw_only=True)
class ByNewton(Proposer):
    horizon: Horizon

    def write(self, m: UpdateProgram) -> None:
        planner = Planner(m, self.horizon)
        newton, rolled = planner.newton, planner.rollout.s
        m.set(draft_rows=m.v.r, proposed=0)
        newton.forget(ca.SX(1), _FIRST_BARRIER, 0)
        m.run("roll_out_draft")
        with m.repeat(_ROUNDS) as done:
            rolled.mu = _FIRST_BARRIER / _COOLING**done
            newton.improve(ca.SX(1), TOLERANCE)
            m.set(proposed=any_of(m["proposed"], newton.s.improved))
            with m.when(negation(newton.s.improved)):  # a lighter barrier may yet move it
                m.run("roll_out_draft")
        m.line.end = newton.draft.tail
