"""What a tuning may change, and how it ranks a run."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ...errors import InputError, suggestion
from ...loop.status import SUCCESSES, Status
from ...scenario.keys import LARGEST, split_unit
from ...scenario.schema import TuneTable
from ...scenario.study import Study
from .cases import Row
from .plan import distinct_paths

INFEASIBLE_COST = 1e3  # above asinh of any metric
_DECADES = 100  # bounds this many times apart are searched in the logarithm


@dataclass(frozen=True)
class Knob:
    key: str
    low: float
    high: float
    before: float | None
    whole: bool

    @property
    def _logarithmic(self) -> bool:
        return self.low > 0 and self.high >= _DECADES * self.low

    def value(self, fraction: float) -> float:
        if self._logarithmic:
            value = self.low * (self.high / self.low) ** fraction
        else:
            value = self.low + fraction * (self.high - self.low)
        value = float(min(max(value, self.low), self.high))
        return round(value) if self.whole else value

    @property
    def fraction_before(self) -> float:
        if self.before is None or not self.low <= self.before <= self.high:
            return 0.5
        if self._logarithmic:
            return math.log(self.before / self.low) / math.log(self.high / self.low)
        return (self.before - self.low) / (self.high - self.low)


def knobs_of(study: Study, table: TuneTable) -> list[Knob]:
    if not (table.minimise and table.vary):
        raise InputError(
            "A tuning needs --minimise METRIC and --vary KEY=LOW:HIGH, or a [tune] table."
        )
    knobs = []
    for text in table.vary:
        key, _, bounds = (part.strip() for part in text.partition("="))
        try:
            low, high = map(float, bounds.split(":"))
        except ValueError:
            low = high = math.nan
        if not -LARGEST <= low < high <= LARGEST:
            raise InputError(f"--vary {text[:80]}: Write KEY=LOW:HIGH, with LOW below HIGH.")
        before = study.value_of(key)
        if isinstance(before, bool) or not isinstance(before, int | float | None):
            raise InputError(f"--vary {key}: It is not one number. For a list, vary {key}[0].")
        whole = isinstance(before, int)
        if whole and not (low.is_integer() and high.is_integer()):
            raise InputError(f"--vary {key}: It is a whole number, so its bounds must be too.")
        knobs.append(Knob(key, low, high, before, whole))
    study.scenario.check_tuning(distinct_paths(study, [knob.key for knob in knobs]))
    return knobs


@dataclass(frozen=True)
class Goal:
    metric: str
    limits: Mapping[str, tuple[str, int, float]]  # as written: (metric, +1 if at most, bound)

    def _excesses(self, metrics: Mapping[str, Any]) -> dict[str, float]:
        excesses = {}
        for text, (name, sign, bound) in self.limits.items():
            value = metrics.get(name)
            excesses[text] = 1.0 if value is None else sign * (value - bound) / (abs(bound) or 1)
        return {text: excess for text, excess in excesses.items() if excess > 0}

    def missed(self, metrics: Mapping[str, Any]) -> list[str]:
        lacking = [f"a value of {self.metric}"] if metrics.get(self.metric) is None else []
        return [*self._excesses(metrics), *lacking]

    def cost(self, row: Row) -> float:
        """Only the order counts: acceptable runs by their metric, then the rest by how near."""
        metrics, arrived = row["metrics"], row["status"] in SUCCESSES
        if arrived and not row["violated"] and not self.missed(metrics):
            return math.asinh(metrics[self.metric])
        if not metrics:
            return 100 * INFEASIBLE_COST
        margins = [row["margins"][name][0] for name in row["violated"]]
        margins += [] if arrived else [row["arrival_margin"]]
        shortfalls = [
            *self._excesses(metrics).values(),
            *(1e9 if m is None else -m for m in margins),
        ]
        cut_short = row["status"] not in (*SUCCESSES, Status.TIMEOUT)
        return INFEASIBLE_COST * (1 + cut_short) + sum(math.log1p(max(s, 0)) for s in shortfalls)


def goal_of(table: TuneTable, untuned: Row) -> Goal:
    """`untuned` tells which metrics the model has."""
    if not untuned["metrics"]:
        raise InputError(f"The scenario must run before it can be tuned. {untuned['reason']}")
    known = [name for name, v in untuned["metrics"].items() if isinstance(v, int | float | None)]

    def metric(written: str) -> tuple[str, float]:
        stem, unit, dimension = split_unit(written.strip())
        for name in known:
            own_stem, own_unit, own_dimension = split_unit(name)
            if (own_stem, own_dimension) == (stem, dimension):
                if untuned["status"] in SUCCESSES and untuned["metrics"][name] is None:
                    raise InputError(f"The metric {name} does not apply to this scenario.")
                return name, dimension[unit] / dimension[own_unit] if unit else 1.0
        raise InputError(f"There is no metric {written[:80]}. {suggestion(written[:80], known)}")

    limits = {}
    for text in table.limit:
        found = re.fullmatch(
            r"\s*(\w+)\s*([<>])=?\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d\d?)?)\s*", text[:200]
        )
        if not found:
            raise InputError(
                f"--limit {text[:80]}: Write METRIC<=VALUE or METRIC>=VALUE, in quotes."
            )
        name, factor = metric(found[1])
        limits[text] = (name, 1 if found[2] == "<" else -1, factor * float(found[3]))
    return Goal(metric(table.minimise or "")[0], limits)
