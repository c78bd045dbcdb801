"""The log of what a run's governor decided."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..governors.base import Decision, Outcome
from ..governors.held import NO_LIMIT, NO_TIME
from ..loop.signals import Array

# The records that are summed over a run, and the metric that each gives.
COUNTED = {"predictions": "predictions", "failures": "failed_predictions", "fallbacks": "fallbacks"}
COUNTED |= {"command_changed": "changed_commands"}


class DecisionLog:
    def __init__(self) -> None:
        self.seconds: list[float] = []  # that each update took, while it had work to do
        self._parts: list[Mapping[str, Any]] = []  # each holds the columns of some updates

    def add(self, t: float, decision: Decision, status: float, target: Array) -> None:
        row = {"t": t, "outcome": decision.outcome, "reference": decision.reference}
        row |= {**decision.record, "status": status, "target": target}
        self.extend({name: [value] for name, value in row.items()})

    def extend(self, columns: Mapping[str, Any]) -> None:
        self._parts.append(columns)

    def table(self, first_record: Mapping[str, float]) -> tuple[dict[str, Array], dict[str, Any]]:
        """The columns of `Trajectory.decisions`, and the metrics that follow from them."""

        def column(name: str) -> Array:
            parts = [part.get(name, [np.nan] * len(part["t"])) for part in self._parts]
            return np.concatenate(parts, dtype=float)

        if not self._parts:
            return {}, {}
        names = dict.fromkeys([*(name for part in self._parts for name in part), *first_record])
        columns = {name: column(name) for name in names}
        for name, value in first_record.items():
            columns[name][0] = value
        for name, none in (("held_by", NO_LIMIT), ("held_ahead", NO_TIME)):  # a Pilot may not say
            given = columns.get(name, np.full(len(columns["t"]), np.nan))
            columns[name] = np.where(np.isnan(given), none, given)
        columns["held_by"] = as_places(columns["held_by"])
        columns["status"], targets = columns.pop("status"), columns.pop("target")  # so it is last
        return columns, _metrics(columns, targets)


def as_places(column: Array) -> Any:
    """As integers, with which to index `loop.constraints`."""
    return column.astype(int) if np.all(column == np.round(column)) else column


def _metrics(decisions: dict[str, Array], targets: Array) -> dict[str, Any]:
    outcomes = decisions["outcome"]
    stayed = (outcomes == Outcome.UNSAFE) & (decisions["reference"] == targets).all(axis=1)
    waiting = np.flatnonzero(~(stayed | (outcomes == Outcome.REACHED)))
    reached = waiting[-1] + 1 if waiting.size else 0
    metrics = {
        "reference_reached_s": float(decisions["t"][reached]) if reached < outcomes.size else None,
        "unsafe_updates": int(np.sum(outcomes == Outcome.UNSAFE)),
    }
    if "route_found" in decisions:
        metrics["updates_without_route"] = int(np.sum(decisions["route_found"] == 0))
    for column, name in COUNTED.items():
        if column in decisions:
            metrics[name] = int(np.nansum(decisions[column]))
    return metrics
