"""Try a step as long as the last, and then twice that if it passed, or else a quarter of it.

What a short step leaves unused is still there at the next update. So when updates are frequent
beside the loop's own motion, this keeps up with a full search.
"""

from dataclasses import dataclass

import casadi as ca

from ...loop.logic import first_of
from ..parts import Search
from ..update_program import UpdateProgram

_LONGER, _SHORTER = 2, 1 / 4
_SMALLEST_KAPPA = 2.0**-20


@dataclass(frozen=True, eq=False, kw_only=True)
class Tracking(Search):
    def write(self, m: UpdateProgram) -> None:
        s = m.state(
            "tracking",
            stride="the length of step to try first, or 0 before any",
            refusal=("the last, by which that was set", 2),
        )
        m.held.note(s.refusal[0], s.refusal[1], s.stride > 0)
        line, passed = m.line, m.trial.passed
        way = ca.norm_2(line.end - m.v.r)
        following = ca.if_else(passed, ca.fmin(_LONGER * line.kappa, 1), _SHORTER * line.kappa)
        line.kappa = ca.if_else(s.stride > 0, ca.fmin(s.stride / way, 1), 1)
        with m.repeat(2):
            m.try_step(line.kappa)
            s.stride = first_of(
                (line.longest == 1, ca.fmax(s.stride, way)),
                (line.longest == 0, ca.fmax(following, _SMALLEST_KAPPA) * way),
                (passed, following * way),
                otherwise=line.longest * way,
            )
            line.kappa = following
            m.stop_loop_if(line.longest == 1)
        m.held.clear(line.longest == 1)
        s.refusal = ca.vertcat(m.held.s.by, m.held.s.ahead)

    def kept_for_recovery(self, references: int) -> int:
        return references + 1  # it is chosen for its small bound on work
