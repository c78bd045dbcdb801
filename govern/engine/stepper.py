"""The stepper: integrate a loop, follow its margins, and stop at its events.

The simulator and the prediction both call its block "step". In plain Python that call is:

    while True:
        try a step, no longer than to `until`                            # "step"
        if its error, or its interpolant's, is too large:
            continue                                  # with a shorter step
        bound the margins and the events over all of it, and
        scan it for those that are left in doubt      # "review", and scan.py
        if it passed over a pulse in the rate, or an event that is not yet located:
            continue                                  # "shorten"
        move to its end, and keep its least margins   # "accept"
        if it reached `until` or an event, or the caller wants to stop:
            return

It also returns, with `stuck` set, if it runs out of steps. An event is located by steps that each
go half way to it, until one that holds it is no longer than the resolution.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import casadi as ca

from ..loop.equations import Equations, least
from ..loop.logic import all_of, any_of, first_of, negation
from ..loop.signals import Expression
from ..loop.tracing import Point
from .enclosure import Enclosable
from .integrators import Step, StepMethod, adaptive_step
from .program import Program
from .scan import Kind, Scan, lower, number_or_least
from .switches import switches

ABOVE_ZERO = 1e-300  # the goal of an event that happens at 0 already
_SHORT = 80  # operations: the plain bound of a longer quantity seldom settles a whole step


class Event(NamedTuple):
    """Something that happens when `value`, a function of a Point, falls below `goal`."""

    value: Callable[[Point], Expression]
    goal: Expression = 0


def declare_stepper(m: Program, eq: Equations, margins: int) -> None:
    """The variables that a caller sets or reads. Set `fresh_start` before the first call."""
    integrated = eq.sizes["x"] + eq.sizes["z"] * bool(eq.memory_rate)
    m.declare(
        scale=("the typical size of each integrated value", integrated),
        tolerance="the error allowed in a step, relative to that size",
        max_steps="the solver's limit on steps",
        steps="the steps tried since the caller last reset the count",
        all_steps="the steps tried in all",
        h="the step size to try next",
        rejected="whether the last step's error was too large",
        event_by="a time by which an event is known to have happened, or infinity",
        switch_at="a time inside a pulse of the rate, at which the next step ends; or infinity",
        coarsening="by how many resolutions the locating of an elusive event has been relaxed",
        landed="whether the last step ended at `until`",
        found_event="whether the last step held an event",
        stuck="whether the stepper ran out of steps",
        unshown="whether a scan has run out of work, with a margin's sign or an event in doubt",
        floor=("the value below which each margin is broken", margins),
        lowest=("the least value that each margin has taken", margins),
        lowest_t=("when each margin was least", margins),
        highest=("the greatest finite value that each margin has taken", margins),
    )


def fresh_start() -> dict[str, float]:
    """The values with which a run or a prediction begins."""
    cleared = dict.fromkeys(("steps", "rejected", "stuck", "found_event", "unshown"), 0.0)
    return (
        cleared | dict.fromkeys(("event_by", "switch_at", "lowest"), ca.inf) | {"highest": -ca.inf}
    )


def lowered(m: Program, t: Expression, margins: Expression) -> dict[str, Expression]:
    """`lowest` and `lowest_t` after a sample that the caller takes between steps."""
    return dict(
        zip(("lowest", "lowest_t"), lower(m["lowest"], m["lowest_t"], t, margins), strict=True)
    )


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
    most_steps: Expression  # that `steps` may count
    longest_step: Expression = ca.inf
    integrals: str | None = None  # the variable that sums the loop's accumulated outputs
    stop: Callable[[Point, Expression], Expression] = lambda at, lowest: 0

    margins: ca.Function  # of a Point
    margin_tolerances: Expression  # those of their constraints
    measure: Expression  # whether to find each margin's least value, and not only its sign
    events: Sequence[Event]
    resolution: Expression = ca.inf  # the seconds to which an event is located
    most_halvings: Expression  # for one quantity, counted in the variable `halvings`
    must_show: bool  # whether one that runs out of them stays in doubt, or is sampled from then on
    refund: int = 0  # how many of those each accepted step gives back

    def write(self) -> None:
        """Add the block "step", and those that follow it."""
        m, count, margins = self.program, len(self._kinds), self.margins.numel_out(0)
        h, lands = self._step_size()
        step = self._attempt(h)
        points = [point[: m["scale"].numel()] for point in step.inside.control_points()]
        m.declare(
            trial_t="when the step that is being tried ends",
            trial_curve=("the control points of its interpolant", len(points) * points[0].numel()),
            trial_totals=("the accumulated outputs at its end", step.y.numel() - points[0].numel()),
            trial_lowest=("`lowest`, if it is accepted", margins),
            trial_lowest_t=("`lowest_t`, if it is accepted", margins),
            event_at="a time in that step at which an event has happened, or infinity",
            sides=("the sign of each switch at both ends of that step, or 0", len(self._switches)),
            unsettled=("for each margin, event and switch: whether it needs a scan", count),
            halvings=("how many halvings each has used", count),
            sampled=("whether each has ever been sampled in place of being bounded", count),
            piece_start="where the piece that is being scanned begins, as a fraction of the step",
            piece_width="the length of that piece",
        )
        self._write_attempt(step, points, h, lands)
        self._write_review()
        self._write_acceptance()

    @cached_property
    def _symbols(self) -> tuple[Expression, Expression]:
        """Stand-ins for the time and the integrated values, anywhere in a step."""
        return ca.SX.sym("t"), ca.SX.sym("y", self.program["scale"].numel())

    @cached_property
    def _switches(self) -> list[Expression]:
        eq = self.equations
        return switches(eq.rates(eq.moved(self.at, *self._symbols)), *self._symbols)

    @cached_property
    def _kinds(self) -> list[Kind]:
        counts = (self.margins.numel_out(0), len(self.events), len(self._switches))
        return [kind for kind, count in zip(Kind, counts, strict=True) for _ in range(count)]

    @cached_property
    def _quantities(self) -> Enclosable:
        """The margins, the events and the switches, each signed so that it must not fall."""
        point = self.equations.moved(self.at, *self._symbols)
        sides = self.program["sides"].nonzeros()
        signed = [side * switch for side, switch in zip(sides, self._switches, strict=True)]
        values = [*self.margins(*point).nonzeros(), *(e.value(point) for e in self.events), *signed]
        return Enclosable(values, *self._symbols)

    @cached_property
    def _curve(self) -> list[Expression]:
        return list(ca.vertsplit(self.program["trial_curve"], self.program["scale"].numel()))

    @property
    def _resolution(self) -> Expression:
        return self.resolution * (1 + self.program["coarsening"])

    def _of_kind(self, *kinds: Kind) -> list[int]:
        """Those quantities that vary within a step."""
        return [
            k for k, kind in enumerate(self._kinds) if kind in kinds and self._quantities.varies(k)
        ]

    def _step_size(self) -> tuple[Expression, Expression]:
        """The next step's size, and whether it ends at `until`."""
        m, t = self.program, self.at.t
        to_event = ca.fmax((m["event_by"] - t) / 2, self._resolution / 2)
        wanted = ca.mmin(ca.vertcat(m["h"], self.longest_step, to_event, m["switch_at"] - t))
        lands = all_of(t + 1.01 * wanted >= self.until, m["switch_at"] >= self.until)
        return ca.if_else(lands, self.until - t, wanted), lands

    def _attempt(self, h: Expression) -> Step:
        m, eq, at = self.program, self.equations, self.at
        totals = m[self.integrals] if self.integrals else ca.SX(0, 1)

        def rate(t: Expression, y: Expression) -> Expression:
            point = eq.moved(at, t, y)
            summed = eq.accumulated(*point) if self.integrals else ca.SX(0, 1)
            return ca.vertcat(eq.rates(point), summed)

        y = ca.vertcat(eq.integrated(at), totals)
        scale = ca.vertcat(m["scale"], ca.SX.ones(totals.numel()))
        allowed = self.tolerance * ca.fmax(scale, ca.fabs(y))
        return adaptive_step(self.method, rate, at.t, y, h, allowed, m["scale"].numel())

    def _goals(self, lowest: Expression) -> Expression:
        """The value above which each quantity must be shown to stay."""
        m, floor = self.program, self.program["floor"]
        lowest = ca.fmin(lowest, 1e300)
        # A tenth of the promised accuracy is cheap on most steps. On the others, relax to it.
        accuracy = (
            ca.if_else(m["halvings"][: floor.numel()] > 32, 9e-3, 1e-3) if floor.numel() else 0
        )
        size = ca.fmax(ca.fabs(lowest), 1e-4 * (m["highest"] - lowest))
        near = lowest - ca.fmax(accuracy * size, ca.fmin(self.margin_tolerances, 1e-9))
        measured = ca.if_else(lowest >= floor, ca.fmax(near, floor), near)
        signed = ca.if_else(least(lowest - floor) < 0, -ca.inf, floor)  # one broken margin decides
        margins = first_of((self.measure, measured), otherwise=signed) if floor.numel() else floor
        return ca.vertcat(margins, *(e.goal for e in self.events), ca.SX.zeros(len(self._switches)))

    def _write_attempt(
        self, step: Step, points: list[Expression], h: Expression, lands: Expression
    ) -> None:
        m, t, quantities = self.program, self.at.t, self._quantities
        end_t = ca.if_else(lands, self.until, t + h)
        at_end = quantities.at(end_t, points[-1])
        margins = ca.vertsplit(at_end, [0, m["floor"].numel(), at_end.numel()])[0]
        lowest, when = lower(m["lowest"], m["lowest_t"], end_t, margins)
        goals = self._goals(lowest)
        events = [k for k, kind in enumerate(self._kinds) if kind is Kind.EVENT]
        event_at_end = any_of(*(at_end[k] < goals[k] for k in events))

        varying, unsettled = self._of_kind(*Kind), ca.SX.zeros(len(self._kinds))
        long = [k for k in varying if quantities.size(k) > _SHORT]
        for k, found in zip(
            varying, quantities.over(varying, (t, end_t), points, long), strict=True
        ):
            in_doubt = number_or_least(found.value.lo) < goals[k]
            unsettled[k] = all_of(in_doubt, negation(event_at_end) if k in events else 1)
        sides = self._sides(points, end_t)
        unsettled = ca.substitute(unsettled, m["sides"], sides)

        accurate = step.error <= 1
        stuck = any_of(m["steps"] >= self.most_steps, all_of(negation(accurate), t + h <= t))
        # A step that was cut short for another reason than its error says nothing against `h`.
        kept = ca.if_else(all_of(accurate, h < m["h"]), m["h"], 0)
        highest = ca.fmax(m["highest"], ca.if_else(margins < 1e300, margins, -ca.inf))
        m.block(
            "step",
            {
                "trial_t": end_t,
                "trial_curve": ca.vertcat(*points),
                "trial_totals": ca.vertsplit(step.y, [0, points[0].numel(), step.y.numel()])[1],
                "trial_lowest": lowest,
                "trial_lowest_t": when,
                "highest": first_of(
                    (all_of(accurate, self.measure), highest), otherwise=m["highest"]
                ),
                "event_at": ca.if_else(event_at_end, end_t, ca.inf),
                "switch_at": ca.if_else(accurate, ca.inf, m["switch_at"]),
                "sides": sides,
                "unsettled": unsettled,
                "h": ca.fmax(h * step.growth(m["rejected"]), kept),
                "rejected": negation(accurate),
                "steps": m["steps"] + 1,
                "all_steps": m["all_steps"] + 1,
                "landed": all_of(lands, negation(stuck)),
                "stuck": stuck,
            },
            m.branch(
                (stuck, m.RETURN),
                (negation(accurate), "step"),
                (any_of(event_at_end, unsettled), "review"),
                otherwise="accept",
            ),
        )

    def _sides(self, points: list[Expression], end_t: Expression) -> Expression:
        """A switch whose sign differs at the two ends shows in the step's error, and gets 0."""
        both = ca.vertcat(ca.SX(0, 1), *self._switches)
        first, last = (
            ca.substitute([both], list(self._symbols), [t, y])[0]
            for t, y in ((self.at.t, points[0]), (end_t, points[-1]))
        )
        return ca.if_else(first * last > 0, ca.sign(first), 0) if both.numel() else both

    def _ride_below(self) -> dict[int, Expression]:
        """The margins that continuous feedback may hold on their limits, and how near that is."""
        own, tolerances = self.equations.symbols(), ca.SX(self.margin_tolerances).nonzeros()
        return {
            k: 2 * tolerance
            for k, (margin, tolerance) in enumerate(
                zip(self.margins(*own).nonzeros(), tolerances, strict=True)
            )
            if not self.equations.sampled and ca.depends_on(margin, own.u)
        }

    def _write_scans(self) -> list[tuple[Expression, str]]:
        """Each scan, with the condition on which it is needed. Events come before margins."""
        m, quantities = self.program, self._quantities
        scan = Scan(
            m,
            quantities,
            self._kinds,
            self.at.t,
            self._curve,
            self._goals,
            self.most_halvings,
            self._ride_below(),
            self.must_show,
        )
        scans = []
        for kind in (Kind.SWITCH, Kind.EVENT, Kind.MARGIN):
            bounded = [k for k in self._of_kind(kind) if quantities.has_enclosure(k)]
            short = [k for k in bounded if quantities.size(k) <= _SHORT]
            # Long quantities have a scan of their own, so that the others do not pay for them.
            long = [k for k in bounded if k not in short]
            guessed = [k for k in self._of_kind(kind) if k not in short and scan.may_be_sampled(k)]
            for size, chosen in (("short", short), ("long", long), ("sampled", guessed)):
                if chosen:
                    name, needed = f"scan_{size}_{kind.name.lower()}", m["unsettled"][chosen]
                    if size == "long":  # the scan by samples, which is far cheaper, takes the rest
                        needed = ca.if_else(m["sampled"][chosen], 0, needed)
                    scan.write(name, chosen, then="review", by_samples=size == "sampled")
                    scans.append((any_of(needed), name))
        return scans

    def _write_review(self) -> None:
        m, t, scans = self.program, self.at.t, self._write_scans()
        overshot = all_of(m["event_at"] < ca.inf, m["trial_t"] - t > self._resolution)
        pulse = all_of(m["switch_at"] > t, m["switch_at"] < m["trial_t"])
        m.block(
            "review", {}, m.branch((any_of(pulse, overshot), "shorten"), *scans, otherwise="accept")
        )
        m.block("shorten", {"event_by": ca.if_else(pulse, m["event_by"], m["event_at"])}, "step")

    def _write_acceptance(self) -> None:
        m = self.program
        end = self.equations.moved(self.at, m["trial_t"], self._curve[-1])
        found_event, passed = m["event_at"] < ca.inf, end.t >= m["event_by"]
        # Very short steps may not change the state at all. So each time that they pass `event_by`
        # without meeting the event, it is located four times more coarsely.
        coarsening = first_of(
            (found_event, 0), (passed, 4 * m["coarsening"] + 3), otherwise=m["coarsening"]
        )
        done = any_of(m["landed"], found_event, self.stop(end, m["trial_lowest"]))
        m.block(
            "accept",
            dict(zip(self.names, end[:3], strict=True))
            | ({self.integrals: m["trial_totals"]} if self.integrals else {})
            | ({"halvings": ca.fmax(m["halvings"] - self.refund, 0)} if self.refund else {})
            | {
                "lowest": m["trial_lowest"],
                "lowest_t": m["trial_lowest_t"],
                "found_event": found_event,
                "event_by": ca.if_else(any_of(found_event, passed), ca.inf, m["event_by"]),
                "switch_at": ca.inf,
                "coarsening": coarsening,
            },
            m.branch((done, m.RETURN), otherwise="step"),
        )
