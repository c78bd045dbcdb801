"""How a sweep that an earlier release began is taken up. See docs/spacecraft/upgrading.md."""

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
    """`former_tolerances` are the first defaults of [arrival], which a journal holds as numbers.

    `rejudges(scenario, row)` says whether a row of revision 0 would now be judged otherwise, and
    `flies_otherwise(scenario)` whether any earlier revision flew that scenario differently.
    """

    former_tolerances: Mapping[str, float]
    rejudges: Callable[[Any, Mapping[str, Any]], bool]
    flies_otherwise: Callable[[Any], bool] = lambda scenario: False
    revision: ClassVar[int] = 2

    def continues(self, revision: int, stored: OrbitScenario, scenario: OrbitScenario) -> bool:
        if revision:
            return stored.model_dump(exclude={"model"}) == scenario.model_dump(exclude={"model"})
        return self._as_recorded(stored) == self._as_recorded(scenario)

    def _as_recorded(self, scenario: OrbitScenario) -> dict[str, Any]:
        document = scenario.model_dump(exclude_none=True, exclude={"model"})
        document["arrival"] = {**self.former_tolerances, **document.get("arrival", {})}
        for table, keys in _RESTORING.items():
            for key in keys:
                document.get(table, {}).pop(key, None)
        return document

    def corrects(self, revision: int, scenario: OrbitScenario, row: Mapping[str, Any]) -> bool:
        truth = getattr(scenario, "truth", None)
        goes_on = not getattr(scenario, "stop_on_arrival", True)
        if (goes_on and scenario.j2_area) or self.flies_otherwise(scenario):
            return True  # under J2, a transfer now rests after arrival
        if revision:
            return False
        other_pole = bool(truth and truth.j2 and truth.pole == "of-date" and scenario.dated)
        unwarned = row["metrics"]["arrival_time_s"] == 0 or any(input_warnings(scenario))
        return other_pole or unwarned or self.rejudges(scenario, row)
