"""Try the whole way, or evenly spaced steps down from it, and then bisect.

Where a small step can fail although a larger one passes, it may miss the largest.
"""

from dataclasses import dataclass

import casadi as ca

from ...loop.signals import Expression
from ..parts import Search
from ..update_program import UpdateProgram

_SMALLEST_KAPPA = 2.0**-40


@dataclass(frozen=True, eq=False, kw_only=True)
class Bisection(Search):
    """Its settings are `bisection_points`, `bisection_halvings` and `bisection_top`."""

    logarithmic: bool  # the convergence governor's paper bisects kappa itself

    def write(self, m: UpdateProgram) -> None:
        s = m.state(
            "bisection",
            top="the largest kappa to try",
            points="how many even steps down from there to try",
            halvings="how many bisections follow",
            high="the least kappa that has failed, or else `top`",
        )
        low = m.line.longest

        def attempt(kappa: Expression) -> None:
            m.try_step(kappa)
            s.high = ca.if_else(m.trial.passed, s.high, m.line.kappa)

        s.high = s.top
        with m.repeat(s.points) as tried:
            attempt(ca.if_else(tried == 0, s.top, s.top * (s.points - tried) / s.points))
            m.stop_loop_if(m.trial.passed)
        with m.repeat(s.halvings):
            m.stop_loop_if(low >= s.high)
            attempt(self._between(low, s.high))

    def _between(self, low: Expression, high: Expression) -> Expression:
        if not self.logarithmic:
            return (low + high) / 2
        # Ten halvings reach only a thousandth of the way, which is too far if the target is
        # distant. So square kappa (1/2, 1/4, 1/16, ...) until one passes, and bisect its logarithm.
        smaller = ca.fmax(high * ca.fmin(high, 0.5), _SMALLEST_KAPPA)
        return ca.if_else(low > 0, ca.sqrt(low * high), smaller)
