"""What the rows of a sweep add up to."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ...loop.signals import Array
from ...loop.status import SUCCESSES, Status
from ...output.results import csv_line
from .bands import Bands
from .cases import CRASHED, INVALID, NOT_FLOWN, UNKNOWN, Row, cells, margin_column
from .plan import Plan

CONFIDENCE = 0.95
ROUNDING = 1e-14  # of a margin that sits on its limit
VIOLATED = "violated a limit"
_NUMBERS = re.compile(r"\[[^\]]*\]|(?<![\w\[])-?\d[\d.,]*(e[-+]?\d+)?")
_MOST_REASONS = 10
_OF_EVERY_RUN = ("arrival_time_s", "delta_v_m_s", "reference_reached_s")


class Tally:
    """One pass over the rows. It keeps a number for each case and column, and no rows."""

    def __init__(self, plan: Plan, rows: Iterable[tuple[int, Row]]) -> None:
        self.plan = plan
        self.counts: Counter[str] = Counter()
        self.broken: Counter[str] = Counter()
        self.columns: dict[str, Array] = {}  # NaN where a case has no number
        self.margins: dict[str, str] = {}  # each constraint's column
        self.outcomes: list[str] = []
        self.outcome = np.zeros(len(plan), dtype=np.int8)  # each case's place in `outcomes`
        self.violated = np.zeros(len(plan), dtype=bool)
        self._names: dict[str, None] = {}
        self._null_metrics: dict[str, None] = {}
        self.bands = Bands()
        self._unknown = 0
        self._remarks: Counter[str] = Counter()
        self._examples: dict[str, str] = {}  # the first of each kind of remark
        self._infeasible: dict[str, dict[str, Any]] = {}  # by the reason, without its numbers
        for case, row in rows:
            self._note(case, row)
            if "band" in row:
                self.bands.add(row["band"])
            self.counts[row["status"]] += 1
            self.broken.update(row["violated"])
            self.violated[case] = bool(row["violated"])
            self._unknown += row["status"] in UNKNOWN and not row["violated"]
            outcome = (
                VIOLATED if row["violated"] and row["status"] not in NOT_FLOWN else row["status"]
            )
            if outcome not in self.outcomes:
                self.outcomes.append(outcome)
            self.outcome[case] = self.outcomes.index(outcome)
            self._null_metrics |= {n: None for n, value in row["metrics"].items() if value is None}
            self.margins |= {n: margin_column(n, unit) for n, (_, unit) in row["margins"].items()}
            for name, value in cells(case, plan.settings(case), row).items():
                self._names[name] = None
                if isinstance(value, int | float) and not isinstance(value, bool):
                    if name not in self.columns:
                        self.columns[name] = np.full(len(plan), np.nan)
                    self.columns[name][case] = value

    def _note(self, case: int, row: Row) -> None:
        remarks = {"gave warnings": " ".join(row.get("warnings", ()))}
        if row["status"] in (INVALID, CRASHED):
            remarks[f"ended as {row['status']}"] = row["reason"]
        if row["status"] == Status.INFEASIBLE:
            first = {"cases": 0, "first": case, "reason": row["reason"]}
            self._infeasible.setdefault(_NUMBERS.sub("", row["reason"]), first)["cases"] += 1
        for kind, text in remarks.items():
            if text:
                self._remarks[kind] += 1
                self._examples.setdefault(kind, f"Number {case}: {text}")

    def warnings(self) -> list[str]:
        return [
            f"{count} of the cases {kind}. {self._examples[kind]}"
            for kind, count in sorted(self._remarks.items())
        ]

    def endings(self) -> list[tuple[str, int]]:
        """How many cases had each outcome, as the figures mark them, with the commonest first."""
        counts = zip(self.outcomes, np.bincount(self.outcome).tolist(), strict=True)
        return sorted(counts, key=lambda count: -count[1])

    def why_infeasible(self) -> list[dict[str, Any]]:
        return sorted(self._infeasible.values(), key=lambda kind: -kind["cases"])[:_MOST_REASONS]

    def having(self, *outcomes: str) -> Any:
        return np.isin(self.outcome, [k for k, o in enumerate(self.outcomes) if o in outcomes])

    def csv(self, rows: Iterable[tuple[int, Row]]) -> Iterator[str]:
        header = sorted(self._names, key=lambda name: name in ("warnings", "reason"))
        yield csv_line(header)
        for case, row in rows:
            yield csv_line(map(cells(case, self.plan.settings(case), row).get, header))

    def violation_rate(self) -> dict[str, Any]:
        """With the one-sided Clopper-Pearson bound, in which a case with no answer fails."""
        from scipy.special import betaincinv

        flown = int(np.sum(~self.having(*NOT_FLOWN)))
        violations = int(np.sum(self.having(VIOLATED)))
        failures = violations + self._unknown
        bound = betaincinv(failures + 1, flown - failures, CONFIDENCE) if failures < flown else 1.0
        return {
            "cases": flown,
            "violations": violations,
            "unknown": self._unknown,
            "rate": violations / flown if flown else None,
            "upper_bound": float(bound),
            "confidence": CONFIDENCE,
            "by_constraint": dict(self.broken),
        }

    def worst(self) -> tuple[int, str] | None:
        """The case to look at first, and why."""
        if np.any(violating := self.having(VIOLATED)):
            name = self.broken.most_common(1)[0][0]
            margins = self.columns.get(self.margins[name], np.full(len(self.plan), np.nan))
            margins = np.where(violating, np.nan_to_num(margins, nan=-np.inf), np.inf)
            return int(np.argmin(margins)), f"it has the deepest violation of {name}"
        if np.any(lost := ~self.having(*SUCCESSES, *NOT_FLOWN)):
            case = int(np.argmax(lost))
            return case, f"it ended as {self.outcomes[self.outcome[case]]}"
        if self.counts[Status.ARRIVED]:
            return int(np.nanargmax(self.columns["arrival_time_s"])), "it was the last to arrive"
        for name, column in self.margins.items():
            if column in self.columns:
                return int(
                    np.nanargmin(self.columns[column])
                ), f"it came nearest to the limit {name}"
        return None

    def ranges(self) -> dict[str, dict[str, float | None]]:
        """Of each metric and margin, over the cases that have it. A model's null ones stay."""
        named = ((n, c) for n, c in self.columns.items() if n not in ("case", *self.plan.keys))
        reducers: dict[str, Any] = {
            "least": np.nanmin,
            "median": np.nanmedian,
            "greatest": np.nanmax,
        }
        found: dict[str, Any] = {
            name: {k: float(f(column)) for k, f in reducers.items()} for name, column in named
        }
        absent = (name for name in self._null_metrics if name not in (*found, *_OF_EVERY_RUN))
        return {**found, **{name: dict.fromkeys(reducers) for name in absent}}
