"""The stepper: integrate a loop, follow its margins, and stop at its events.

The simulator and the prediction both call its block "step". In plain Python that call is:

    while True:
        try a step, no longer than to `until`
        if its error is too large:
            continue                  # with a shorter step
        if an event lies in it, and it is longer than the resolution of events:
            continue                  # with a step that goes half way to the event
        lower `lowest` to the least that each margin takes in the step
        accept the step
        if it reached `until` or an event, or the caller wants to stop:
            return

It also returns, with `stuck` set, if it runs out of steps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca

from ..loop.equations import Equations
from ..loop.logic import all_of, any_of, negation
from ..loop.signals import Expression
from ..loop.tracing import Point
from .integrators import Step, StepMethod, adaptive_step, deepest_dip
from .program import Program


def declare_stepper(m: Program, eq: Equations, margins: int) -> None:
    """The variables that a caller sets or reads. Start `event_by` and `lowest` at infinity."""
    integrated = eq.sizes["x"] + eq.sizes["z"] * bool(eq.memory_rate)
    m.declare(
        scale=("the typical size of each integrated value", integrated),
        tolerance="the error allowed in a step, relative to that size",
        max_steps="the most steps that may be counted in `steps`",
        steps="the steps tried since the caller last reset the count",
        all_steps="the steps tried in all",
        h="the step size to try next",
        rejected="whether the last step's error was too large",
        event_by="a time by which an event is known to have happened, or infinity",
        coarsening="how many resolutions of slack an event has gained by eluding the steps",
        landed="whether the last step ended at `until`",
        found_event="whether the last step held an event",
        stuck="whether the stepper gave up",
        margins=("each margin at the present point", margins),
        lowest=("the least value that each margin has taken", margins),
        lowest_t=("when each margin was least", margins),
    )


def lowered(m: Program, *samples: tuple[Expression, Expression]) -> dict[str, Expression]:
    """`lowest` and `lowest_t` after some (time, margins) samples. NaN counts as minus infinity."""
    lowest, when = m["lowest"], m["lowest_t"]
    for t, margins in samples:
        margins = ca.if_else(ca.fabs(margins) >= 0, margins, -ca.inf)
        lowest, when = ca.fmin(lowest, margins), ca.if_else(margins < lowest, t, when)
    return {"lowest": lowest, "lowest_t": when}


@dataclass(frozen=True, eq=False, kw_only=True)
class Stepper:
    """What to integrate, and what to look out for. Expressions are in the Program's variables."""

    program: Program
    equations: Equations
    method: StepMethod
    at: Point  # the point that moves
    names: tuple[str, str, str]  # of the variables that hold its t, x and z
    until: Expression  # no step goes past this time
    tolerance: Expression
    margins: ca.Function  # of a Point
    floor: Expression  # a margin matters where it may fall below this
    event: Callable[[Point], Expression]  # whether an event has happened at a point
    resolution: Expression = ca.inf  # the seconds to which an event is located
    longest_step: Expression = ca.inf
    integrals: str | None = None  # the variable that sums the loop's accumulated outputs
    stop: Callable[[Point, Expression], Expression] = lambda at, lowest: 0

    def write(self) -> None:
        """Add the block "step"."""
        m, eq, at = self.program, self.equations, self.at
        # Very short steps may not change the state at all, so each time that the steps pass
        # `event_by` without meeting the event, it is located four times more coarsely.
        resolution = self.resolution * (1 + m["coarsening"])
        to_event = ca.fmax((m["event_by"] - at.t) / 2, resolution / 2)
        wanted = ca.fmin(ca.fmin(m["h"], self.longest_step), to_event)
        lands = at.t + 1.01 * wanted >= self.until
        h = ca.if_else(lands, self.until - at.t, wanted)
        step = self._attempt(h)
        end = eq.moved(at, ca.if_else(lands, self.until, at.t + h), step.y)
        middle = eq.moved(at, at.t + h / 2, step.inside(0.5))
        samples = [(point.t, self.margins(*point)) for point in (middle, end)]
        s = deepest_dip(m["margins"], samples[0][1], samples[1][1], self.floor)
        dip = eq.moved(at, at.t + s * h, step.inside(s))

        accurate, early = step.error <= 1, self.event(middle)
        found_event = all_of(accurate, any_of(early, self.event(end)))
        overshot = all_of(found_event, h > resolution)
        accepted = all_of(accurate, negation(overshot))
        passed = all_of(accepted, end.t >= m["event_by"])
        eluded = all_of(passed, negation(found_event))
        event_by = ca.if_else(any_of(passed, all_of(accepted, found_event)), ca.inf, m["event_by"])
        coarsening = ca.if_else(eluded, 4 * m["coarsening"] + 3, m["coarsening"])
        stuck = any_of(m["steps"] >= m["max_steps"], all_of(negation(accurate), at.t + h <= at.t))
        taken = dict(zip(self.names, end[:3], strict=True)) | {"margins": samples[1][1]}
        taken |= lowered(m, *samples, (dip.t, self.margins(*dip)))
        if self.integrals:
            taken[self.integrals] = ca.vertsplit(step.y, [0, m["scale"].numel(), step.y.numel()])[1]
        # A step that was cut short for another reason than its error says nothing against `h`.
        kept = ca.if_else(all_of(accurate, h < m["h"]), m["h"], 0)
        done = any_of(lands, found_event, self.stop(end, taken["lowest"]))
        m.block(
            "step",
            {name: ca.if_else(accepted, value, m[name]) for name, value in taken.items()}
            | {
                "event_by": ca.if_else(overshot, ca.if_else(early, middle.t, end.t), event_by),
                "h": ca.fmax(h * step.growth(m["rejected"]), kept),
                "coarsening": ca.if_else(all_of(accepted, found_event), 0, coarsening),
                "rejected": negation(accurate),
                "steps": m["steps"] + 1,
                "all_steps": m["all_steps"] + 1,
                "landed": all_of(accepted, lands),
                "found_event": found_event,
                "stuck": stuck,
            },
            m.branch((any_of(stuck, all_of(accepted, done)), m.RETURN), otherwise="step"),
        )

    def _attempt(self, h: Expression) -> Step:
        m, eq, at = self.program, self.equations, self.at
        totals = m[self.integrals] if self.integrals else ca.SX(0, 1)

        def rate(t: Expression, y: Expression) -> Expression:
            point = eq.moved(at, t, y)
            return ca.vertcat(
                eq.rates(point), *([eq.accumulated(*point)] if self.integrals else [])
            )

        y = ca.vertcat(eq.integrated(at), totals)
        scale = ca.vertcat(m["scale"], ca.SX.ones(totals.numel()))
        allowed = self.tolerance * ca.fmax(scale, ca.fabs(y))
        return adaptive_step(self.method, rate, at.t, y, h, allowed)
