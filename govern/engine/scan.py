"""Show that some quantities stay at or above their goals all through a step, or find where not.

Samples cannot show that, since an obstacle or a short window of time fits between any two. So each
quantity is bounded by interval arithmetic on the step's interpolant. The stepper first bounds the
whole step in one go. For whatever is still `unsettled`, it then runs a scan, which stands for this:

    start, width = 0, 1                        # fractions of the step
    while start < 1:
        sample the quantities at start + width     # this may lower `trial_lowest`, or find an event
        if each one's bound over the piece reaches its goal:
            start, width = start + width, 2 * width
        else:
            width = width / 2

The halvings of each quantity are counted, and limited. One that runs out is given up for this step
and marked `sampled`. If not even its sign was shown, `unshown` is set too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import casadi as ca

from ..loop.logic import all_of, any_of, first_of, negation
from ..loop.signals import Expression
from .enclosure import Enclosable, lower_bound
from .interpolant import piece_of
from .program import Program

_NARROWEST = 2.0**-45  # of a step: rounding cannot tell the ends of a narrower piece apart
_RIDING_HALVINGS = 128  # enough to find a spike, before a margin on its limit is taken as riding it


class Kind(Enum):
    MARGIN = auto()  # its least value is followed
    EVENT = auto()  # the step must end where it falls below its goal
    SWITCH = auto()  # the rate may jump where it changes sign, which a step must not pass unseen


@dataclass(frozen=True, eq=False)
class Scan:
    """The blocks that scan some of the `quantities`. The margins come first among those."""

    program: Program
    quantities: Enclosable
    kinds: Sequence[Kind]
    start_time: Expression
    curve: list[Expression]  # the control points of the step
    goals: Callable[[Expression], Expression]  # of all the quantities, given the lowest margins
    most_halvings: Expression
    ride_below: Sequence[Expression]  # a margin that is this near its floor may be riding its limit

    def write(self, name: str, chosen: Sequence[int], then: str) -> None:
        """Add the block `name`, which settles the `chosen` quantities and goes on to `then`."""
        m, piece = self.program, f"{name}_piece"
        at_start = self.quantities.at(self.start_time, self.curve[0])
        m.declare(**{f"{name}_first": ("those quantities where the piece starts", len(chosen))})
        begin = {f"{name}_first": at_start[chosen], "piece_start": 0, "piece_width": 1}
        m.block(name, begin, piece)

        start, width = m["piece_start"], m["piece_width"]
        end = start + width
        points = piece_of(self.curve, start, end)
        times = self._time(start), self._time(end)
        last = self.quantities.at(times[1], points[-1])
        middle = self.quantities.at(
            self._time(start + width / 2), piece_of(self.curve, 0, start + width / 2)[-1]
        )
        lowest, when = ca.SX(m["trial_lowest"]), ca.SX(m["trial_lowest_t"])
        for k in (k for k in chosen if self.kinds[k] is Kind.MARGIN):
            lowest[k], when[k] = lower(lowest[k], when[k], times[1], last[k])
        goals = self.goals(lowest)

        state = {v: ca.SX(m[v]) for v in ("unsettled", "halvings", "sampled")}
        halve, unshown, crossed = [], [], {Kind.EVENT: [0], Kind.SWITCH: [0]}
        enclosures = self.quantities.over(chosen, times, points)
        for k, enclosure, first in zip(
            chosen, enclosures, ca.vertsplit(m[f"{name}_first"]), strict=True
        ):
            active, kind, guessed = m["unsettled"][k], self.kinds[k], ca.SX(0)
            bound = number_or_least(lower_bound(enclosure, first, last[k]))
            if not self.quantities.has_enclosure(k):
                guessed = all_of(active, bound < goals[k])
                bound = ca.fmax(bound, _guessed_bound(first, middle[k], last[k]))
            if kind is not Kind.MARGIN:
                crossed[kind].append(all_of(active, last[k] < goals[k]))
                active = all_of(active, negation(crossed[kind][-1]))
            may_dip = all_of(active, bound < goals[k], width > _NARROWEST)
            riding = self._riding(k, first, last[k])
            given_up = all_of(may_dip, m["halvings"][k] >= self._allowance(k, riding))
            halve.append(all_of(may_dip, negation(given_up)))
            state["unsettled"][k] = all_of(active, negation(given_up))
            state["halvings"][k] += halve[-1]
            if kind is not Kind.SWITCH:
                state["sampled"][k] = any_of(m["sampled"][k], given_up, guessed)
                in_doubt = bound < m["floor"][k] if kind is Kind.MARGIN else 1
                unshown.append(all_of(given_up, in_doubt, negation(riding)))

        halved = any_of(*halve)
        found = {kind: any_of(*flags) for kind, flags in crossed.items()}
        finished = any_of(
            all_of(negation(halved), end >= 1), negation(any_of(state["unsettled"][chosen]))
        )
        state["unsettled"][chosen] = ca.if_else(finished, 0, state["unsettled"][chosen])
        m.block(
            piece,
            state
            | {
                "piece_start": ca.if_else(halved, start, end),
                "piece_width": ca.if_else(halved, width / 2, ca.fmin(2 * width, 1 - end)),
                f"{name}_first": ca.if_else(halved, m[f"{name}_first"], last[chosen]),
                "trial_lowest": lowest,
                "trial_lowest_t": when,
                "event_at": ca.if_else(found[Kind.EVENT], times[1], m["event_at"]),
                "switch_at": ca.if_else(found[Kind.SWITCH], times[1], m["switch_at"]),
                "unshown": any_of(m["unshown"], *unshown),
            },
            m.branch((finished, then), otherwise=piece),
        )

    def _time(self, fraction: Expression) -> Expression:
        end = self.program["trial_t"]
        return ca.if_else(fraction >= 1, end, self.start_time + fraction * (end - self.start_time))

    def _riding(self, k: int, first: Expression, last: Expression) -> Expression:
        if self.kinds[k] is not Kind.MARGIN:
            return ca.SX(0)
        return ca.fmax(first, last) - self.program["floor"][k] < self.ride_below[k]

    def _allowance(self, k: int, riding: Expression) -> Expression:
        """A saturation that algebra did not recognise has no tight bound, so waste little on it."""
        return first_of(
            (all_of(riding, self.program["sampled"][k]), 0),
            (riding, _RIDING_HALVINGS),
            otherwise=self.most_halvings,
        )


def number_or_least(value: Expression) -> Expression:
    """The value, with minus infinity for NaN."""
    return ca.if_else(ca.fabs(value) >= 0, value, -ca.inf)


def lower(
    lowest: Expression, when: Expression, t: Expression, margins: Expression
) -> tuple[Expression, Expression]:
    """The least margins and their times, after one more sample. NaN counts as minus infinity."""
    margins = number_or_least(margins)
    return ca.fmin(lowest, margins), ca.if_else(margins < lowest, t, when)


def _guessed_bound(first: Expression, middle: Expression, last: Expression) -> Expression:
    """With no enclosure: four times the dip of a parabola through three samples. It is no bound."""
    return ca.fmin(ca.fmin(first, last), middle) - ca.fabs(first - 2 * middle + last) / 2
