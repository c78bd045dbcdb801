"""Show that some quantities stay at or above their thresholds in a step, or find where not.

Samples cannot show that, since an obstacle or a short window of time fits between any two. So each
quantity is bounded by interval arithmetic on the step's interpolant. The stepper first bounds the
whole step in one go. For whatever is still `unsettled`, it then runs a scan, which stands for this:

    start, width = 0, 1                        # fractions of the step
    while start < 1:
        sample the quantities at start + width     # this may lower `trial_lowest`, or find an event
        if each one's bound over the piece reaches its threshold:
            start, width = start + width, 2 * width
        else:
            width = width / 2

Each quantity may use only so many halvings, and a margin the second half of them only for its sign.
If one runs out with its sign in doubt, `unproved` is set, and a prediction fails. A run goes on,
marks the quantity `sampled`, and from then on follows it by samples alone. So do both, for an
expression with no interval form, and for a saturation that saturation.py does not recognise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import casadi as ca

from ..loop.equations import is_number
from ..loop.logic import all_of, any_of, negation
from ..loop.signals import Expression
from .enclosure import Enclosable, lower_bound
from .interpolant import piece_of
from .program import Program
from .range_rules import UNKNOWN

_NARROWEST = 2.0**-45  # of a step: rounding cannot tell the ends of a narrower piece apart
_RIDING_HALVINGS = 128  # enough to find a spike, before a margin on its limit counts as saturated


class Kind(Enum):
    MARGIN = auto()  # its least value is followed
    EVENT = auto()  # the step must end where it falls below its threshold
    SWITCH = auto()  # the rate may jump where it changes sign, which a step must not pass unseen


class _Piece(NamedTuple):
    """What is known of one quantity on one piece of the step."""

    first: Expression
    middle: Expression
    last: Expression
    bound: Expression  # by interval arithmetic, or minus infinity
    nan: Expression  # whether it may be NaN somewhere
    threshold: Expression


class _Verdict(NamedTuple):
    """What follows for that quantity."""

    crossed: Expression  # an event or a switch is below its threshold at the piece's end
    halve: Expression
    settled: Expression  # nothing more is to be done for it in this step
    sampled: Expression
    unproved: Expression
    loose_bound: Expression  # a bound that showed only a margin's sign, or infinity


@dataclass(frozen=True, eq=False)
class Scan:
    """Writes the blocks that scan some of the `quantities`, among which the margins come first."""

    program: Program
    quantities: Enclosable
    kinds: Sequence[Kind]
    start_time: Expression
    curve: list[Expression]  # the control points of the step
    thresholds: Callable[
        [Expression], Expression
    ]  # of all the quantities, given the lowest margins
    most_halvings: Expression
    saturation_bands: dict[int, Expression]  # a margin this near its floor may be saturated
    bound_required: (
        bool  # whether a quantity that runs out of halvings is denied the use of samples
    )

    def may_be_sampled(self, k: int) -> bool:
        return (
            not self.bound_required
            or k in self.saturation_bands
            or not self.quantities.has_enclosure(k)
        )

    def write(self, name: str, chosen: list[int], then: str, by_samples: bool = False) -> None:
        """Add the block `name`, which settles the `chosen` quantities and goes on to `then`."""
        m, piece, first = self.program, f"{name}_piece", f"{name}_first"
        m.declare(**{first: ("the quantities of one scan, where its piece starts", len(chosen))})
        at_start = self.quantities.at(self.start_time, self.curve[0])[chosen]
        m.block(name, {first: at_start, "piece_start": 0, "piece_width": 1}, piece)

        start, width = m["piece_start"], m["piece_width"]
        end, half = start + width, start + width / 2
        times, points = (self._time(start), self._time(end)), piece_of(self.curve, start, end)
        last = self.quantities.at(times[1], points[-1])
        middle = self.quantities.at(self._time(half), piece_of(self.curve, 0, half)[-1])
        lowest, when = ca.SX(m["trial_lowest"]), ca.SX(m["trial_lowest_t"])
        for k in (k for k in chosen if self.kinds[k] is Kind.MARGIN):
            lowest[k], when[k] = running_minimum(lowest[k], when[k], times[1], last[k])
        thresholds = self.thresholds(lowest)

        enclosures = (
            [UNKNOWN] * len(chosen) if by_samples else self.quantities.over(chosen, times, points)
        )
        verdicts = {}
        for k, found, value in zip(chosen, enclosures, m[first].nonzeros(), strict=True):
            bound = (
                -ca.inf if by_samples else nan_as_minus_infinity(lower_bound(found, value, last[k]))
            )
            known = _Piece(value, middle[k], last[k], bound, found.nan, thresholds[k])
            verdicts[k] = self._judge(k, known, by_samples)

        def crossed(kind: Kind) -> Expression:
            return any_of(*(v.crossed for k, v in verdicts.items() if self.kinds[k] is kind))

        halved = any_of(*(verdict.halve for verdict in verdicts.values()))
        all_settled = all_of(*(verdict.settled for verdict in verdicts.values()))
        finished = any_of(all_settled, all_of(end >= 1, negation(halved)))
        unsettled, halvings, sampled = (ca.SX(m[v]) for v in ("unsettled", "halvings", "sampled"))
        loose = ca.SX(m["loose_bound"])
        for k, verdict in verdicts.items():
            if self.kinds[k] is Kind.MARGIN and not self.bound_required:
                loose[k] = ca.fmin(loose[k], verdict.loose_bound)
            unsettled[k] = negation(any_of(verdict.settled, finished))
            halvings[k], sampled[k] = halvings[k] + verdict.halve, verdict.sampled
        m.block(
            piece,
            {
                "piece_start": ca.if_else(halved, start, end),
                "piece_width": ca.if_else(halved, width / 2, ca.fmin(2 * width, 1 - end)),
                first: ca.if_else(halved, m[first], last[chosen]),
                "trial_lowest": lowest,
                "trial_lowest_t": when,
                "trial_event_t": ca.if_else(crossed(Kind.EVENT), times[1], m["trial_event_t"]),
                "switch_at": ca.if_else(crossed(Kind.SWITCH), times[1], m["switch_at"]),
                "unsettled": unsettled,
                "halvings": halvings,
                "sampled": sampled,
                "loose_bound": loose,
                "unproved": any_of(m["unproved"], *(v.unproved for v in verdicts.values())),
            },
            m.branch((finished, then), otherwise=piece),
            rare=True,
        )

    def _judge(self, k: int, piece: _Piece, by_samples: bool) -> _Verdict:
        m, kind, bound = self.program, self.kinds[k], piece.bound
        wanted = m["unsettled"][k]
        sampled = any_of(m["sampled"][k], all_of(by_samples, wanted))
        if self.may_be_sampled(k):
            # A governor's search can pick a reference whose violation falls between samples, so
            # a prediction takes at least eight pieces in a step.
            trusted = all_of(sampled, m["piece_width"] <= (1 / 8 if self.bound_required else 1))
            bound = ca.if_else(trusted, ca.fmax(bound, _guessed_bound(piece)), bound)
        crossed = all_of(kind is not Kind.MARGIN, wanted, piece.last < piece.threshold)
        threshold, may_be_nan, sign_only = piece.threshold, ca.SX(0), ca.SX(0)
        if kind is Kind.MARGIN:
            # The second half of the halvings is kept for the sign of the margin alone.
            spare = m["halvings"][k] < self.most_halvings / 2
            may_be_nan = all_of(spare, piece.nan, m["trial_lowest"][k] > -ca.inf)
            sign_only = all_of(wanted, negation(spare), bound < threshold, bound >= m["floor"][k])
            threshold = ca.if_else(sign_only, bound, threshold)
        unresolved = any_of(bound < threshold, may_be_nan)
        in_doubt = all_of(wanted, negation(crossed), unresolved, m["piece_width"] > _NARROWEST)

        riding = ca.SX(0)
        if k in self.saturation_bands:
            riding = ca.fmax(piece.first, piece.last) - m["floor"][k] < self.saturation_bands[k]
        allowed = ca.if_else(riding, _RIDING_HALVINGS, self.most_halvings)
        given_up = all_of(in_doubt, m["halvings"][k] >= allowed)
        sign_in_doubt = bound < m["floor"][k] if kind is Kind.MARGIN else kind is Kind.EVENT
        return _Verdict(
            crossed=crossed,
            loose_bound=ca.if_else(sign_only, bound, ca.inf),
            halve=all_of(in_doubt, negation(given_up)),
            settled=any_of(negation(wanted), crossed, given_up),
            sampled=any_of(sampled, all_of(given_up, any_of(riding, not self.bound_required))),
            unproved=all_of(given_up, sign_in_doubt, negation(riding)),
        )

    def _time(self, fraction: Expression) -> Expression:
        end = self.program["trial_t"]
        return ca.if_else(fraction >= 1, end, self.start_time + fraction * (end - self.start_time))


def nan_as_minus_infinity(value: Expression) -> Expression:
    """The value, with minus infinity for NaN."""
    return ca.if_else(is_number(value), value, -ca.inf)


def running_minimum(
    lowest: Expression, when: Expression, t: Expression, margins: Expression
) -> tuple[Expression, Expression]:
    """The least margins and their times, after one more sample. NaN counts as minus infinity."""
    margins = nan_as_minus_infinity(margins)
    return ca.fmin(lowest, margins), ca.if_else(margins < lowest, t, when)


def _guessed_bound(piece: _Piece) -> Expression:
    """The least of three samples, less four times what a parabola through them could hide."""
    bend = ca.fabs(piece.first - 2 * piece.middle + piece.last)
    return ca.mmin(ca.vertcat(piece.first, piece.middle, piece.last)) - bend / 2
