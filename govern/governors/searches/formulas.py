"""Steps that are worked out, and not searched for."""

from dataclasses import dataclass

import casadi as ca

from ...loop.logic import all_of, first_of
from ..held import NO_TIME
from ..parts import Search
from ..update_program import UpdateProgram

_HALVINGS = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class LargestStep(Search):
    """Take the step that the test offers, as an admissible set can."""

    def write(self, m: UpdateProgram) -> None:
        m.run("take_offer")


@dataclass(frozen=True, eq=False, kw_only=True)
class ShareOfRoom(Search):
    """Step by a share, `room_gain`, of the room that is left in a sublevel set.

    The square roots of the function and of its level are lengths, so room and way are both
    measured by them. With a quadratic function and linear limits that step is safe as it stands.
    Otherwise it is halved until it is.
    """

    lyapunov: ca.Function
    level: ca.Function
    rest: ca.Function

    def write(self, m: UpdateProgram) -> None:
        s = m.state("room", gain="the fraction of the room that a step takes")
        now, end = m.now, m.now._replace(r=m.line.end)
        x, z = ca.vertsplit(m.at_rest(self.rest, now), [0, now.x.numel(), self.rest.numel_out(0)])
        radius = ca.sqrt(self.level(*now))
        way = ca.sqrt(ca.fabs(self.lyapunov(*end._replace(x=x, z=z))))
        way += ca.fmax(0, radius - ca.sqrt(self.level(*end)))
        room = s.gain * (radius - ca.sqrt(ca.fabs(self.lyapunov(*now))))
        m.line.kappa = first_of((room >= way, 1), (room > 0, room / way), otherwise=0)
        with m.repeat(_HALVINGS + 1):
            m.try_step(m.line.kappa)
            m.stop_loop_if(m.trial.passed)
            m.line.kappa /= 2
        m.held.note(m["level_limit"], NO_TIME, all_of(m.line.longest < 1, m.held.s.by < 0))
