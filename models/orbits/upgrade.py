"""How a sweep that the first release began is taken up. docs/upgrading.md lists what changed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from .placement import input_warnings
from .tables import OrbitScenario

# Keys that the first release lacked and that only bring back its behaviour.
_RESTORING = {
    "arrival": ["test"],
    "limits": ["min_altitude_km", "min_range_m", "min_separation_between_steps_km"],
    "truth": ["pole"],
}


@dataclass(frozen=True)
class Upgrade:
    """`former_tolerances` are the old defaults of [arrival], which a journal holds as numbers.

    `rejudges(scenario, row)` says whether the model would now judge that flown row otherwise.
    """

    former_tolerances: Mapping[str, float]
    rejudges: Callable[[Any, Mapping[str, Any]], bool]
    revision: ClassVar[int] = 1

    def continues(self, stored: OrbitScenario, scenario: OrbitScenario) -> bool:
        return self._as_recorded(stored) == self._as_recorded(scenario)

    def _as_recorded(self, scenario: OrbitScenario) -> dict[str, Any]:
        document = scenario.model_dump(exclude_none=True, exclude={"model"})
        document["arrival"] = {**self.former_tolerances, **document.get("arrival", {})}
        for table, keys in _RESTORING.items():
            for key in keys:
                document.get(table, {}).pop(key, None)
        return document

    def corrects(self, scenario: OrbitScenario, row: Mapping[str, Any]) -> bool:
        truth = getattr(scenario, "truth", None)
        other_pole = bool(truth and truth.j2 and truth.pole == "of-date" and scenario.dated)
        unwarned = row["metrics"]["arrival_time_s"] == 0 or any(input_warnings(scenario))
        return other_pole or unwarned or self.rejudges(scenario, row)
