"""The test of a filter's own command, against the limits that read nothing else.

It is exact, so it keeps no clearance, and a request may lie right on such a limit. A prediction
leaves those limits out while that command is held.
"""

from dataclasses import dataclass

import casadi as ca

from ...loop.equations import least
from ...loop.logic import any_of, negation
from ...loop.signals import Expression
from ..parts import SafetyTest
from ..update_program import UpdateProgram


@dataclass(frozen=True, eq=False, kw_only=True)
class OwnCommand(SafetyTest):
    def write(self, m: UpdateProgram) -> Expression:
        m.declare(command_rounding=("what each margin keeps for that", m.v.floor.numel()))
        given = m.prefix.shape.commands(m.prefix.left)
        kept = any_of(negation(given), keeps_own_limits(m, m.prefix.command))
        m.require(kept, m.held.first(_own_margins(m, m.prefix.command) < 0), m.snapshot.delay)
        return ca.SX(0, 1)


def keeps_own_limits(m: UpdateProgram, command: Expression) -> Expression:
    return least(_own_margins(m, command)) >= 0


def _own_margins(m: UpdateProgram, command: Expression) -> Expression:
    margins = m.prediction.margins(*m.now._replace(u=command)) - m["command_rounding"]
    return ca.if_else(ca.DM(m.prefix.shape.on_command), margins, 0)
