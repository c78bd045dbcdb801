"""A model's runs all have the same metrics, so that a script which reads one never fails.

A name that a release has written is never taken from a model's list.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from govern import Design, Trajectory

OF_TRUE_PLANT = ("applied_delta_v_m_s", "propellant_kg")
OF_GOVERNOR = ("reference_reached_s", "unsafe_updates")
OF_PREDICTIONS = ("predictions", "failed_predictions")


@dataclass(frozen=True)
class _StandingMetrics:
    own: Callable[[Trajectory], Mapping[str, Any]]
    standing_names: tuple[str, ...]  # the summary reads them too, for a run that never began

    def __call__(self, run: Trajectory) -> dict[str, Any]:
        found = dict(self.own(run))
        given = found.keys() | run.metrics.keys()
        return found | dict.fromkeys(name for name in self.standing_names if name not in given)


def with_standing_metrics(design: Design, names: tuple[str, ...]) -> Design:
    """The design with each of those metrics in every run, as None where it does not apply."""
    assert design.metrics
    return replace(design, metrics=_StandingMetrics(design.metrics, names))
