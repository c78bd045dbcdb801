"""A model's Design, with the real engine and navigation that its scenario asks for."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from govern import Design, Expression, InputError, Status, Trajectory, Values
from govern.verify import Budget, Checkable, CustomClaim, Finding

from ..collisions import failing_on
from .burns import Path, burn_table
from .lapses import count_starts, has_lapses, with_engine_limits
from .law import FlightLaw
from .mishaps import Misread, with_mishaps
from .tables import FlightScenario

FLIGHT_METRICS = ("starts", "on_time_s")
_OFTEN = 0.1  # of a run's rows
_NOT_COVERED = "This is about the law's own command, before any dead band, pulses or turning."


def flown(
    design: Design,
    law: FlightLaw,
    misread: Misread,
    path: Callable[[Trajectory], Path],
    precision: float,
    warnings: Iterable[str] = (),
) -> Design:
    """The design's own functions of a run go on seeing only the memory of its own law.

    `path` and `precision` are as for `burn_table`.
    """
    scenario, names = law.engine.scenario, design.loop.law.memory.names
    if scenario.output.commands and not design.loop.sampled:
        message = "Continuous feedback has no burns to list. Set law.hold_s."
        raise InputError(message, "output.commands")
    notes, lapses = [*warnings, *_interruptions(law)], has_lapses(scenario)

    def own(run: Trajectory) -> Trajectory:
        return replace(run, groups={**run.groups, "memory": names})

    def of_own(function: Any) -> Any:
        return lambda run: function(own(run))

    def arrival(s: Values) -> list[Expression]:
        assert design.arrival
        margins = design.arrival(law.own(s))
        # A run must not end in the middle of a pulse.
        settled = [s.settled - 0.5] if scenario.pulses and design.stop_on_arrival else []
        return [*(margins if isinstance(margins, list) else [margins]), *settled]

    def review(run: Trajectory) -> Trajectory:
        reviewed = design.review(own(run)) if design.review else run
        run = failing_on(replace(reviewed, groups=run.groups), "slew")
        if lapses:
            run = with_engine_limits(law.engine, run, path(run).frames)
        return _with_drift_told(law, run)

    def metrics(run: Trajectory) -> dict[str, Any]:
        assert design.metrics
        found = dict(design.metrics(own(run)))
        if scenario.pulses:  # a reset clears the law's own count
            found["starts"] = count_starts(law.engine, run) if lapses else int(run["starts"][-1])
        return found

    def all_warnings(run: Trajectory) -> list[str]:
        assert callable(design.warnings)
        return [*design.warnings(own(run)), *notes]

    def files(run: Trajectory) -> dict[str, str]:
        found = dict(design.files(own(run))) if design.files else {}
        if scenario.output.commands:
            unit = design.loop.plant.input.units[0]
            found["commands.csv"] = burn_table(scenario, run, path(run), unit, precision)
        return found

    def claims(run: Trajectory) -> Iterable[Checkable]:
        given = design.claims(own(run)) if design.claims else []
        return [_noted(claim) for claim in given] if law.band or scenario.needs_samples else given

    return replace(
        design,
        loop=law.closed_loop(),
        arrival=arrival,
        truth=with_mishaps(design, scenario, misread),
        record_samples=scenario.output.commands or (lapses and scenario.needs_samples),
        review=review,
        metrics=metrics,
        warnings=all_warnings if callable(design.warnings) else [*design.warnings, *notes],
        figures=design.figures and of_own(design.figures),
        files=files,
        claims=claims,
    )


def _noted(claim: Checkable) -> Checkable:
    def check(budget: Budget) -> Finding:
        return claim.check(budget).noting(_NOT_COVERED)

    return CustomClaim(claim.name, check)


def _with_drift_told(law: FlightLaw, run: Trajectory) -> Trajectory:
    """A run that was sent to coast, or lost its engine, did not just run out of time."""
    if told := with_loss_told(law.engine.scenario, run):
        return told
    if run.status != Status.TIMEOUT:
        return run
    if law.band and law.band.coasts and run["resting"][-1]:
        since = run.t[np.flatnonzero(np.diff(run["resting"], prepend=0))[-1]]
        message = (
            f"It arrived, coasted from {since:.6g} s on, and drifted out of its tolerances. Set "
            'arrival.then = "hold" to stay within them.'
        )
        return replace(run, message=message)
    slew = law.engine.scenario.max_slew_deg_s
    if slew and np.mean(run["slew_rate"] > 0.99 * slew) > _OFTEN:
        advice = "The thrust was often turning as fast as it may. Raise limits.max_slew_deg_s."
        return replace(run, message=f"{run.message} {advice}")
    return run


def with_loss_told(scenario: FlightScenario, run: Trajectory) -> Trajectory | None:
    """None, unless the run lost its engine and then did not arrive, or broke a limit."""
    when = scenario.faults.thrust_lost_at_s if scenario.faults else None
    if when is None or when >= run.t[-1]:
        return None
    if run.status == Status.TIMEOUT:
        message = f"The run ended before arrival, since the engine was lost at {when:g} s."
        return replace(run, message=message)
    if any(m.violated and m.time_s > when for m in run.constraints.values()):
        return replace(run, message=f"The engine was lost at {when:g} s. {run.message}")
    return None


def _interruptions(law: FlightLaw) -> Iterator[str]:
    scenario = law.engine.scenario
    if law.band and law.band.coasts and scenario.faults and scenario.faults.resets_s:
        yield "A reset ends a coast: the controller forgets its arrival, and may fire again."
    truth, pulses = getattr(scenario, "truth", None), scenario.pulses
    if truth and pulses and (truth.eclipse or truth.thrust_on_s):
        yield (
            "The least times on and off hold for the command. The controller is not told of shadow "
            "or a duty cycle, which can cut a pulse or a pause shorter."
        )


def frame_rate(state: Expression) -> Expression:
    """Of the radial, transverse and normal axes at an inertial state."""
    return ca.norm_2(ca.cross(state[:3], state[3:6])) / ca.sumsqr(state[:3])
