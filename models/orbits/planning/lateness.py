"""Why a flight took far longer than its plan."""

from collections.abc import Iterator
from typing import Any

from govern import Status, Trajectory

from .problem import Plan

_LATE = 1.25  # times the plan's duration
_DAY = 86400.0


def lateness(scenario: Any, plan: Plan, run: Trajectory, otherwise: str) -> Iterator[str]:
    """`otherwise` is the cause to give if the scenario shows none."""
    arrival, planned = run.metrics["arrival_time_s"], float(plan.time[-1])
    if arrival is None and run.status != Status.TIMEOUT:
        return
    taken = run.t[-1] if arrival is None else arrival
    if taken > _LATE * planned:
        event = "It had not arrived after" if arrival is None else "It took"
        causes = "; ".join(_left_out(scenario))
        why = f"The plan leaves out {causes}." if causes else otherwise
        yield f"{event} {taken / planned:.3g} times the plan's {planned / _DAY:.4g} days. {why}"


def _left_out(scenario: Any) -> Iterator[str]:
    if scenario.faults and (lost := scenario.faults.thrust_lost_at_s) is not None:
        yield f"the loss of the engine at {lost:g} s"
    if truth := scenario.truth:
        if truth.thrust_on_s and truth.thrust_on_s < truth.thrust_period_s:
            share = truth.thrust_on_s / truth.thrust_period_s
            yield f"the duty cycle, which lets the engine run {share:.0%} of the time"
        if truth.thrust_error < 0:
            yield f"that the thrust is {-100 * truth.thrust_error:.3g}% too weak"
        if truth.direction_error_deg:
            yield f"that the thrust is {abs(truth.direction_error_deg):g} deg out of line"
        for force in ("drag", "radiation_pressure", "sun_gravity", "moon_gravity"):
            if getattr(truth, force):
                yield force.replace("_", " ")
    if scenario.max_slew_deg_s:
        yield "the limit on turning"
    if scenario.pulses:
        yield "the pulses"
    if scenario.noisy:
        yield "the noise of navigation"
