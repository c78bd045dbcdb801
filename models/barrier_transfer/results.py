"""The metrics of a transfer, and the warnings that go with them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from govern import ClosedLoop, Status, Trajectory

from ..orbits.arrival import met_at_start
from ..orbits.drift import eccentricity_swing, with_drift_told
from ..orbits.placement import input_warnings, tilt_warnings
from .arrival import ArrivalTest
from .loop import SINGULAR

_Q_LAW = "Use the q-law model, which steers mean elements and can leave the angles free."


def metrics(test: ArrivalTest, run: Trajectory) -> dict[str, Any]:
    same_function = np.all(run.r[1:] == run.r[:-1], axis=1)
    rises = np.diff(run["V"])[same_function]
    found = {"terminal_level": test.level, "largest_rise_of_V": float(rises.max(initial=0))}
    return found | dict(test.metrics(run.x[-1]))


def warnings(test: ArrivalTest, loop: ClosedLoop, c0: float) -> Iterator[str]:
    scenario, target = test.scenario, test.target
    if test.level > c0:
        yield (
            f"governor.terminal_level is above c0 = {c0:.6g}, so the terminal set reaches into a "
            "margin and the governor's guarantee is void. Run govern verify."
        )
    yield from test.warnings()
    yield from input_warnings(scenario)
    finer = np.sin(target[2]) * test.tolerances[3:]
    yield from tilt_warnings(scenario, scenario.target, test.tolerances[2], *finer)
    margins = loop.evaluate(test.margins, x=test.start, r=target, target=target, u=np.zeros(3))
    if not (test.papers and test.wide):  # which has its own warning
        yield from met_at_start(bool(np.all(margins >= 0)), test.box.given, test.size)


def with_cause_told(test: ArrivalTest, run: Trajectory) -> Trajectory:
    """The run, with J2 named in its message where that is why it failed."""
    scenario, law = test.scenario, test.scenario.law
    circular = run.status == Status.SINGULAR and run["e"][-1] < 2 * SINGULAR
    if not (circular or run.status == Status.TIMEOUT):
        return run
    swing, e = eccentricity_swing(scenario, run.x[-1]), min(test.start[1], test.target[1])
    cause = f"J2 swings e by about {swing:.2g} within each orbit, which is more than"
    if swing > e:
        cause += f" its own size of {e:.2g}, so the law can steer neither e nor argp. {_Q_LAW}"
    elif circular and swing > (
        height := scenario.limits.min_eccentricity + law.eccentricity_margin
    ):
        cause += f" the {height:.2g} at which its barrier begins. Raise limits.min_eccentricity."
    else:
        return with_drift_told(scenario, run, test.target, (True, True), _Q_LAW)
    event = "The eccentricity reached 0" if circular else "The run ended before arrival"
    run = replace(run, message=f"{event}. {cause}")
    return with_drift_told(scenario, run, test.target, (True, True), cause)
