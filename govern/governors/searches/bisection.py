"""Try the whole way, or evenly spaced steps down from it, and then bisect.

Where a small step can fail although a larger one passes, it may miss the largest.

Where it can, it tries the steps on a short span, as probing.py tells, and then checks the winner
over the whole horizon. If that fails, it goes through the same steps again with a longer span.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import casadi as ca

from ...engine.flow import State
from ...loop.logic import all_of, any_of
from ...loop.signals import Expression
from ..parts import Search
from ..probing import Probing
from ..update_program import TRIALS, UpdateProgram

_SMALLEST_KAPPA = 2.0**-40
_SHORT_ROUNDS = 3  # before one over the whole horizon


@dataclass(frozen=True, eq=False, kw_only=True)
class Bisection(Search):
    """Its settings are `bisection_points`, `bisection_halvings` and `bisection_top`."""

    logarithmic: bool  # the convergence governor's paper bisects kappa itself
    probes: ClassVar[bool] = True

    def write(self, m: UpdateProgram) -> None:
        s = m.state(
            "bisection",
            top="the largest kappa to try",
            points="how many even steps down from there to try",
            halvings="how many bisections follow",
            low="the largest kappa that has passed its trial, or 0",
            high="the least kappa that has failed, or else `top`",
        )
        if m.probing:
            self._by_probes(m, s, m.probing)
        else:
            self._bisect(m, s, m.try_step)

    def _bisect(self, m: UpdateProgram, s: State, judge: Callable[[Expression], None]) -> None:
        def attempt(kappa: Expression) -> None:
            judge(kappa)
            passed, kappa = m.trial.passed, m.line.kappa
            s.set(low=ca.if_else(passed, kappa, s.low), high=ca.if_else(passed, s.high, kappa))

        s.set(low=0, high=s.top)
        with m.repeat(s.points) as tried:
            attempt(ca.if_else(tried == 0, s.top, s.top * (s.points - tried) / s.points))
            m.stop_loop_if(m.trial.passed)
        with m.repeat(s.halvings):
            m.stop_loop_if(s.low >= s.high)
            attempt(self._between(s.low, s.high))

    def _by_probes(self, m: UpdateProgram, s: State, probing: Probing) -> None:
        m.declare(bisection_refused="the least winner that has failed its check, or infinity")
        line, refused = m.line, m["bisection_refused"]
        unchecked = s.low > line.longest
        m.tally(TRIALS, s.points + s.halvings)
        m.set(bisection_refused=ca.inf)
        with m.repeat(_SHORT_ROUNDS + 1) as rounds:

            def judge(kappa: Expression) -> None:
                line.kappa = kappa
                m.trial.passed = line.kappa <= line.longest
                unknown = all_of(line.kappa > line.longest, line.kappa < refused)
                whole = any_of(line.kappa == s.top, rounds == _SHORT_ROUNDS, probing.spare < 2)
                with m.when(all_of(unknown, probing.spare >= 1 + unchecked)):
                    probing.try_step(line.kappa, ca.if_else(whole, probing.whole, probing.short))

            self._bisect(m, s, judge)
            m.stop_loop_if(s.low <= line.longest)
            probing.try_step(s.low, probing.whole)
            m.stop_loop_if(m.trial.passed)
            m.set(bisection_refused=s.low, probing_hopeful=-1)

    def _between(self, low: Expression, high: Expression) -> Expression:
        if not self.logarithmic:
            return (low + high) / 2
        # Ten halvings reach only a thousandth of the way, which is too far if the target is
        # distant. So square kappa (1/2, 1/4, 1/16, ...) until one passes, and bisect its logarithm.
        smaller = ca.fmax(high * ca.fmin(high, 0.5), _SMALLEST_KAPPA)
        return ca.if_else(low > 0, ca.sqrt(low * high), smaller)
