"""The end of a manoeuvre: the engine rests once the loop is well inside its tolerances."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import casadi as ca

from govern import Expression, Signals, Values, all_of, any_of

from .tables import ThrustingScenario


@dataclass(frozen=True, kw_only=True)
class DeadBand:
    """Its memory is `resting`, and whatever else `signals` lists.

    A narrow band between `rest` and `wake` puts back only what drift has taken, and does so where
    the error is largest beside any noise.
    """

    errors: Callable[[Values], Expression]  # each as a share of its tolerance
    rest: float = 0.8
    wake: float = 0.9
    coasts: bool = False  # for good, unless the target changes
    smoothing: float = 0.0  # the time constant, in s, over which noise is averaged while at rest

    def for_scenario(
        self, scenario: ThrustingScenario, mean: bool, slow: float
    ) -> "DeadBand | None":
        """If it calls for one. In `slow` seconds, drift takes little of the band."""
        then = scenario.after_arrival(mean)
        smoothing = slow / 2 * scenario.noisy
        return replace(self, coasts=then == "coast", smoothing=smoothing) if then else None

    def signals(self, errors: int, references: int) -> Signals:
        signals = Signals(resting="")
        if self.coasts:
            return signals + Signals(reached=("", references))
        return signals + Signals(mean_errors=("", errors)) if self.smoothing else signals

    def _stays(self, s: Values, errors: Expression) -> Expression:
        """Above 0 while a rest goes on."""
        if self.coasts:
            return all_of(s.reached == s.target) - 0.5
        return self.wake - ca.mmax(errors)

    def trigger(self, s: Values) -> Expression:
        """Under continuous feedback, it falls below 0 when a rest is to begin or end."""
        errors = ca.fabs(self.errors(s))
        return ca.if_else(s.resting, self._stays(s, errors), ca.mmax(errors) - self.rest)

    def next_memory(self, s: Values, hold: Expression) -> dict[str, Expression]:
        errors = mean = ca.fabs(self.errors(s))
        if self.smoothing and not self.coasts:
            gain = hold / (hold + self.smoothing)
            mean = ca.if_else(s.resting, s.mean_errors + gain * (errors - s.mean_errors), errors)
        stays = all_of(s.resting, self._stays(s, mean) >= 0)
        resting = any_of(stays, all_of(ca.logic_or(self.coasts, 1 - s.resting), errors < self.rest))
        return {"resting": resting, "reached": s.target, "mean_errors": mean}
