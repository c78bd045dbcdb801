"""Which limit held an update back, and how far ahead it was predicted to break.

Each test notes why it refused. A search closes in on the edge of what is safe, so the last refusal
of an update is the nearest to what it applied, and that one stands. Nothing is decided by it.
"""

from collections.abc import Sequence
from itertools import accumulate

import casadi as ca

from ..engine.flow import Flow
from ..loop.logic import any_of, first_of
from ..loop.signals import Expression

NO_LIMIT = -1
NO_TIME = -1  # at steady state, or by a level set


class Held:
    def __init__(self, m: Flow, entries: Sequence[int]) -> None:
        """`entries` counts the enforced margins of each of the loop's constraints."""
        self._spans = margin_spans(entries)
        self.s = m.state(
            "held",
            by="the place among the loop's constraints of the limit that did, or NO_LIMIT",
            ahead="the seconds from the snapshot until that limit binds, or NO_TIME",
        )

    def clear(self, when: Expression = 1) -> None:
        self.note(NO_LIMIT, NO_TIME, when)

    def note(self, limit: Expression, ahead: Expression, when: Expression = 1) -> None:
        s, ahead = self.s, ca.if_else(ca.SX(limit) < 0, NO_TIME, ahead)
        s.set(by=ca.if_else(when, limit, s.by), ahead=ca.if_else(when, ahead, s.ahead))

    def first(self, broken: Expression) -> Expression:
        """The first limit that has one of these margins."""
        cases = ((any_of(broken[span]), place) for place, span in self._spans.items())
        return first_of(*cases, otherwise=NO_LIMIT)

    def least(self, values: Expression) -> tuple[Expression, Expression]:
        """The limit whose margins have the least of these values, and that value."""
        return least_of({k: ca.mmin(values[span]) for k, span in self._spans.items()})


def margin_spans(entries: Sequence[int]) -> dict[int, slice]:
    """By the place of each enforced limit, where its margins lie."""
    ends = zip(entries, accumulate(entries), strict=True)
    return {place: slice(end - count, end) for place, (count, end) in enumerate(ends) if count}


def least_of(values: dict[int, Expression]) -> tuple[Expression, Expression]:
    """The limit with the least value, and that value. If none is below infinity, it is NO_LIMIT."""
    limit, lowest = ca.SX(NO_LIMIT), ca.SX(ca.inf)
    for place, value in values.items():
        lower = value < lowest
        limit, lowest = ca.if_else(lower, place, limit), ca.if_else(lower, value, lowest)
    return limit, lowest
