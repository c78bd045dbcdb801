"""The way to a circular equatorial target, which the KS and phasing laws share."""

import numpy as np

from govern import Array

from ..placement import averaged, osculating
from ..tables import Circle
from .tables import TransferScenario


def judged_mean(scenario: TransferScenario, target: Circle) -> bool:
    return target.element_type == "mean" and bool(scenario.j2_area)


def ends(scenario: TransferScenario, target: Circle) -> tuple[Array, Array]:
    """The classical elements of the start and the target, as arrival is judged on them."""
    start = osculating(scenario, scenario.start, "start")
    if judged_mean(scenario, target):
        start = averaged(scenario, start, "start")
    return start, np.array([target.radius(scenario.body), 0, 0, 0, 0])
