"""What the stepper watches along a step: the margins, the events and the switches of the rate.

Each is a quantity that must stay at or above a threshold. `screen` bounds them all over the whole
step at once, which settles most steps. What it leaves `unsettled` goes to the scans of scan.py.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from ..loop.equations import Equations, least
from ..loop.logic import all_of, any_of, first_of, negation
from ..loop.signals import Expression
from ..loop.tracing import Point
from .enclosure import Enclosable
from .program import Program
from .range_rules import Enclosure
from .scan import Kind, Scan, nan_as_minus_infinity, running_minimum
from .switches import switches

ABOVE_ZERO = 1e-300  # the threshold of an event that happens at 0 already
_SHORT = 80  # operations: the plain bound of a longer quantity seldom settles a whole step
_LONG = 300  # and that of one longer still hardly ever does


class Event(NamedTuple):
    """Something that happens when `value`, a function of a Point, falls below `threshold`."""

    value: Callable[[Point], Expression]
    threshold: Expression = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class Watch:
    """What a caller of the stepper wants watched, and how much work that may take."""

    margins: ca.Function  # of a Point
    tolerances: Expression  # those of the margins' constraints
    measure: Expression  # whether to find each margin's least value, and not only its sign
    events: Sequence[Event]
    most_halvings: Expression  # for one quantity, counted in the variable `halvings`
    halvings_restored: int = 0  # by each accepted step
    bound_required: bool  # if False, a quantity that runs out of halvings is sampled from then on


class Screening(NamedTuple):
    """The first look at a step."""

    assign: dict[str, Expression]
    needs_review: Expression  # it ends in an event, or something is unsettled
    may_hide_pulse: Expression  # two switches changed sign, as `a < t` and `t < b` would


class Watcher:
    """A Watch on the steps that start from the point `at`. It declares its own variables."""

    def __init__(self, m: Program, watch: Watch, eq: Equations, at: Point) -> None:
        self._program, self._watch, self._equations, self._at = m, watch, eq, at
        self._t, self._y = ca.SX.sym("t"), ca.SX.sym("y", m["scale"].numel())  # anywhere in a step
        point = eq.moved(at, self._t, self._y)
        self._switches = ca.vertcat(ca.SX(0, 1), *switches(eq.rates(point), self._t, self._y))
        counts = (watch.margins.numel_out(0), len(watch.events), self._switches.numel())
        self._kinds = [kind for kind, count in zip(Kind, counts, strict=True) for _ in range(count)]
        m.declare(
            trial_lowest=("`lowest`, if the step that is being tried is accepted", counts[0]),
            trial_lowest_t=("`lowest_t` likewise", counts[0]),
            trial_event_t="a time in that step at which an event has happened, or infinity",
            sides=(
                "the sign of each switch, if it is the same at both ends of that step",
                counts[2],
            ),
            unsettled=("for each margin, event and switch: whether it needs a scan", sum(counts)),
            halvings=("how many halvings each has used since the caller reset them", sum(counts)),
            sampled=("whether each is checked by samples only, for want of a bound", sum(counts)),
            piece_start="where the piece that is being scanned begins, as a fraction of the step",
            piece_width="the length of that piece",
        )
        events = [event.value(point) for event in watch.events]
        values = ca.vertcat(watch.margins(*point), *events, m["sides"] * self._switches)
        self._quantities = Enclosable(ca.densify(values).nonzeros(), self._t, self._y)

    def screen(self, points: list[Expression], end_t: Expression) -> Screening:
        """For a step with these control points: sample its end, and bound the whole of it."""
        m, t, quantities = self._program, self._at.t, self._quantities
        at_end = quantities.at(end_t, points[-1])
        margins = ca.vertsplit(at_end, [0, m["floor"].numel(), at_end.numel()])[0]
        lowest, when = running_minimum(m["lowest"], m["lowest_t"], end_t, margins)
        thresholds = self._thresholds(lowest)
        events = [k for k, kind in enumerate(self._kinds) if kind is Kind.EVENT]
        event_at_end = any_of(*(at_end[k] < thresholds[k] for k in events))

        varying, unsettled = self._varying(*Kind), ca.SX.zeros(len(self._kinds))
        for k, found in zip(varying, self._enclosures(points, end_t), strict=True):
            below = nan_as_minus_infinity(found.value.lo) < thresholds[k]
            if k in events:
                unsettled[k] = all_of(below, negation(event_at_end))
            else:
                unsettled[k] = any_of(below, found.nan if self._kinds[k] is Kind.MARGIN else 0)

        # If a switch's sign differs at the two ends, the step's error estimate sees the change in
        # the rate. Its side is then 0, and it is not scanned.
        first, last = self._switches_at(t, points[0]), self._switches_at(end_t, points[-1])
        sides = ca.sign(first) * (first * last > 0)
        unsettled = ca.substitute(unsettled, m["sides"], sides)
        highest = ca.fmax(m["highest"], ca.if_else(margins < 1e300, margins, -ca.inf))
        assign = {
            "trial_lowest": lowest,
            "trial_lowest_t": when,
            "trial_event_t": ca.if_else(event_at_end, end_t, ca.inf),
            "highest": first_of((self._watch.measure, highest), otherwise=m["highest"]),
            "sides": sides,
            "unsettled": unsettled,
        }
        return Screening(assign, any_of(event_at_end, unsettled), ca.sum1(first * last < 0) > 1)

    def is_clear(self, points: list[Expression], end_t: Expression) -> Expression:
        """Whether `screen` would show that no margin breaks, and nothing happens, in a step."""
        m, thresholds = self._program, self._thresholds(None)
        clear = [
            all_of(found.value.lo >= thresholds[k], negation(found.nan))
            for k, found in zip(self._varying(*Kind), self._enclosures(points, end_t), strict=True)
        ]
        sides = ca.sign(self._switches_at(self._at.t, points[0]))
        return ca.substitute(all_of(*clear, sides), m["sides"], sides)

    @property
    def may_be_clear(self) -> bool:
        """If not, some quantity is scanned in every step."""
        quantities = self._quantities
        return all(
            quantities.has_enclosure(k) and (self._screened_whole(k) or quantities.is_saturated(k))
            for k in self._varying(*Kind)
        )

    @property
    def moving_margins(self) -> list[int]:
        return self._varying(Kind.MARGIN)

    def _enclosures(self, points: list[Expression], end_t: Expression) -> list[Enclosure]:
        """Of the quantities that vary, over a whole step."""
        varying = self._varying(*Kind)
        shallow = [k for k in varying if not self._screened_whole(k)]
        return self._quantities.over(varying, (self._at.t, end_t), points, shallow)

    def _switches_at(self, t: Expression, y: Expression) -> Expression:
        return ca.substitute([self._switches], [self._t, self._y], [t, y])[0]

    def _screened_whole(self, k: int) -> bool:
        """Whether the screen bounds all of a quantity's operations, and not just the last few.

        A long margin with no saturation would otherwise be scanned in every step, at twenty times
        the cost. A prediction accepts that, since its code may be exported and must stay small.
        """
        quantities, size = self._quantities, self._quantities.size(k)
        margin_of_run = self._kinds[k] is Kind.MARGIN and not self._watch.bound_required
        return size <= _SHORT or (
            margin_of_run and size <= _LONG and not quantities.is_saturated(k)
        )

    def write_scans(self, curve: list[Expression], then: str) -> list[tuple[Expression, str]]:
        """Add the scans, and return each with the condition on which it is needed.

        Switches and events come before margins, since they may shorten the step.
        """
        m, quantities, watch = self._program, self._quantities, self._watch
        scan = Scan(
            program=m,
            quantities=quantities,
            kinds=self._kinds,
            start_time=self._at.t,
            curve=curve,
            thresholds=self._thresholds,
            most_halvings=watch.most_halvings,
            saturation_bands=self._saturation_bands(),
            bound_required=watch.bound_required,
        )
        scans = []
        for kind in (Kind.SWITCH, Kind.EVENT, Kind.MARGIN):
            bounded = [k for k in self._varying(kind) if quantities.has_enclosure(k)]
            short = [k for k in bounded if quantities.size(k) <= _SHORT]
            # Long quantities have a scan of their own, so that the others do not pay for them.
            long = [k for k in bounded if k not in short]
            guessed = [k for k in self._varying(kind) if k not in short and scan.may_be_sampled(k)]
            for size, chosen in (("short", short), ("long", long), ("sampled", guessed)):
                if chosen:
                    name, needed = f"scan_{size}_{kind.name.lower()}", m["unsettled"][chosen]
                    if size == "long":  # the scan by samples, which is far cheaper, takes the rest
                        needed = ca.if_else(m["sampled"][chosen], 0, needed)
                    scan.write(name, chosen, then, by_samples=size == "sampled")
                    scans.append((any_of(needed), name))
        return scans

    def _varying(self, *kinds: Kind) -> list[int]:
        """The quantities of some kinds that vary within a step."""
        chosen = (k for k, kind in enumerate(self._kinds) if kind in kinds)
        return [k for k in chosen if self._quantities.varies(k)]

    def _thresholds(self, lowest: Expression | None) -> Expression:
        """The value above which each quantity must be shown to stay, given any lowest margins."""
        margins = self._program["floor"]
        if lowest is not None and lowest.numel():
            margins = self._margin_thresholds(lowest)
        events = (event.threshold for event in self._watch.events)
        return ca.vertcat(margins, *events, ca.SX.zeros(self._switches.numel()))

    def _margin_thresholds(self, lowest: Expression) -> Expression:
        m, floor = self._program, self._program["floor"]
        lowest = ca.fmin(lowest, 1e300)
        # A least value is wanted to 1% of its size, or 1e-6 of the margin's range if that is more.
        # Find it ten times better than that, unless the margin has already needed 32 halvings.
        accuracy = ca.if_else(m["halvings"][: floor.numel()] > 32, 9e-3, 1e-3)
        size = ca.fmax(ca.fabs(lowest), 1e-4 * (m["highest"] - lowest))
        rounding = ca.fmin(self._watch.tolerances, 1e-9)
        near = lowest - ca.fmax(accuracy * size, rounding)
        # Once a scan has given up on the value, the run's least is known no better than its bound.
        near = ca.fmin(near, m["loose_bound"])
        for_value = ca.if_else(lowest >= floor, ca.fmax(near, floor), near)
        for_sign = ca.if_else(least(lowest - floor) < 0, -ca.inf, floor)  # one broken one decides
        return first_of((self._watch.measure, for_value), otherwise=for_sign)

    def _saturation_bands(self) -> dict[int, Expression]:
        """For each margin of a continuous command: within this of its floor, it is saturated."""
        eq, own = self._equations, self._equations.symbols()
        margins = self._watch.margins(*own).nonzeros()
        commanded = (k for k, margin in enumerate(margins) if ca.depends_on(margin, own.u))
        return {} if eq.sampled else {k: 2 * self._watch.tolerances[k] for k in commanded}
