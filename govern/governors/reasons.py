"""Why a governor that enforces constraints refuses a reference, and what would help."""

from dataclasses import replace

import numpy as np

from ..engine.machine import Machine
from ..engine.prediction_model import Ending
from ..engine.switches import sliding
from ..loop.closed_loop import ClosedLoop
from ..loop.signals import Array
from .base import Situation
from .equilibrium import Equilibrium
from .runner import Runner


def why_inadmissible(
    runner: Runner,
    equilibrium: Equilibrium,
    now: Situation,
    r: Array,
    alternative: str = "go by way of another target",
) -> str:
    """What is wrong with the rest under a reference; or "" if nothing is."""
    floor, robust = equilibrium.floor, equilibrium.margins_under(r, now).full().ravel()
    nominal = equilibrium.loop.enforced(*equilibrium.under(r, now)).full().ravel()
    if np.all(nominal >= floor):
        robust = robust - runner.reserve(r, now)
    if np.all(robust >= floor):
        return ""
    entry = int(np.argmin(robust / floor))
    limit = equilibrium.entries[entry]
    margin, asked, taken = (
        f"{value:.3g} {limit.unit}".strip()
        for value in (nominal[entry], floor[entry], nominal[entry] - robust[entry])
    )
    if np.isnan(nominal[entry]):
        return (
            f"the margin of {limit.name} is NaN at rest. Look for a division by zero, or a root or "
            f"logarithm of a negative number, or {alternative}."
        )
    if robust[entry] == -np.inf and nominal[entry] >= floor[entry]:
        return (
            "the loop cannot be shown to come to rest on every plant inside the bounds of the "
            "uncertainty. Narrow them, or retune the law."
        )
    if nominal[entry] >= floor[entry] and robust[entry] < nominal[entry]:
        return (
            f"the bounds of the uncertainty use up the margin of {limit.name}: at rest it is "
            f"{margin}, and they can take {taken}. Narrow them, retune the law, or relax the limit."
        )
    remedy = "Lower the governor's steady_margin" if nominal[entry] > 0 else "Relax that limit"
    return (
        f"{limit.name} has less than its steady margin at rest: {margin}, where "
        f"steady_margin asks for {asked}. {remedy}, or {alternative}."
    )


def why_unsafe(
    runner: Runner, equilibrium: Equilibrium, now: Situation, r: Array, checked: Machine
) -> str:
    """For a reference whose check has just failed, on the Machine `checked`."""
    if cause := why_inadmissible(runner, equilibrium, now, r):
        return cause
    spans = checked.code.layout.spans
    sound = "tube_errors" in spans
    uncertain = "all_values" in spans or (
        sound and any(checked["tube_errors"]) | any(checked["tube_halves"])
    )
    if np.any(broken := checked["lowest"] < 0):
        whose = " for some plant inside the bounds" * uncertain
        return (
            f"the prediction breaks {equilibrium.entries[int(np.argmax(broken))].name}{whose}. "
            "Relax that limit, soften the law, or raise steady_margin to keep further from it."
        )
    if sound and checked.scalar("ending") == Ending.LEFT_DOMAIN:
        remedy = "Narrow the bounds" if uncertain else "Give the governor a horizon"
        return f"the prediction cannot be shown to settle. {remedy}, or retune the law."
    if checked.scalar("ending") == Ending.FAILED:
        return f"the prediction cannot be completed. {_why_failed(checked, equilibrium.loop)}"
    return "the state is outside the governor's safe set."


def _why_failed(machine: Machine, loop: ClosedLoop) -> str:
    if machine.scalar("unproved"):
        return (
            "A margin could not be bounded between samples within the work allowed. Write it "
            "more simply, with each signal appearing once, or raise steady_margin."
        )
    ends = {name: machine[f"end_{name}"] for name in "xzu"}
    at = loop.point(t=machine.scalar("end_t"), r=machine["candidate"], **ends)
    return sliding(loop.equations, at, loop.integrated_labels(), loop.scale()) or (
        "It met a NaN, or ran out of steps. Raise solver.max_steps, or for a sampled law "
        "solver.substeps."
    )


def why_stalled(
    runner: Runner, equilibrium: Equilibrium, now: Situation, goal: Array, waypoint: Array | None
) -> str:
    """Why the reference gets no nearer to the next waypoint, or else to the goal."""
    if np.allclose(now.r, goal, rtol=0, atol=1e-3 * np.abs(now.target - goal).max()):
        cause = why_inadmissible(runner, equilibrium, now, now.target, "choose another target")
        return cause and f"Under the target, {cause}"
    aim, name = (goal, "the target") if waypoint is None else (waypoint, "the next waypoint")
    line = [now.r + fraction * (aim - now.r) for fraction in np.geomspace(1e-6, 1, 200)]
    margins = np.hstack([equilibrium.margins_under(r, now).full() for r in line])
    for _, entry in np.argwhere(margins.T < 0)[:1]:  # the first on the way
        return (
            f"The line to {name} breaks {equilibrium.entries[entry].name} "
            "at rest, so no steady_margin lets the reference pass. Give the design a route round "
            "it, go by way of another target with target_changes, or relax that limit."
        )
    for fraction in np.geomspace(1e-6, 1, 13):
        checked = runner.aside("check", replace(now, r=(r := now.r + fraction * (aim - now.r))))
        if not checked.scalar("keep"):
            return f"Under a step toward {name}, {why_unsafe(runner, equilibrium, now, r, checked)}"
    return ""
