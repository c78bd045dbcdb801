"""The tests that need no prediction: the margins at rest, and a Lyapunov function's level."""

from dataclasses import dataclass

import casadi as ca

from ...loop.equations import least
from ...loop.logic import all_of, any_of, negation
from ...loop.signals import Expression
from ..equilibrium import Equilibrium
from ..parts import SafetyTest
from ..update_program import UpdateProgram


@dataclass(frozen=True, eq=False, kw_only=True)
class Inequality(SafetyTest):
    when_held: bool  # if not, it judges only new references, and another test the one in force

    def _require(self, m: UpdateProgram, slacks: Expression, limit: Expression) -> Expression:
        waived = all_of(not self.when_held, m.trial.holding)
        m.require(any_of(waived, least(slacks) >= 0), limit)
        return slacks


@dataclass(frozen=True, eq=False, kw_only=True)
class SteadyState(Inequality):
    """Each margin at rest under the candidate must reach its steady margin."""

    margins: ca.Function
    reads_target: bool

    @classmethod
    def of(cls, equilibrium: Equilibrium, when_held: bool) -> "SteadyState":
        return cls(
            margins=equilibrium.anchored_margins,
            reads_target=equilibrium.dynamics.reads_target,
            when_held=when_held,
            settings={"steady_floor": equilibrium.floor},
        )

    def write(self, m: UpdateProgram) -> Expression:
        s = m.state("steady", floor=("the least margins at rest", self.margins.numel_out(0)))
        slacks = m.steady_margins(self.margins, self.reads_target) - s.floor
        slacks = ca.if_else(m.waived, ca.inf, slacks)
        return self._require(m, slacks, m.held.first(negation(slacks >= 0)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Level(Inequality):
    """The state must lie in the candidate's set lyapunov <= level. Each Function takes a Point."""

    lyapunov: ca.Function
    level: ca.Function
    limit: ca.Function  # that which the sublevel sets reach first

    def write(self, m: UpdateProgram) -> Expression:
        s = m.state("level", slack="the level, less the function", limit="that which sets it")
        at = m.under_candidate
        s.limit = self.limit(*at)
        m.v.set(level=self.level(*at), end_value=self.lyapunov(*at))  # which the self-test compares
        s.slack = m.v.level - m.v.end_value
        return self._require(m, ca.if_else(any_of(m.v.waiving), ca.inf, s.slack), s.limit)
