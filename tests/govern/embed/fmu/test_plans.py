"""An FMU of each governor that takes Newton steps gives the commands of its Controller."""

import casadi as ca
import numpy as np
import pytest
from support.exported import programs_of
from support.fmu import Fmu, Instance

import govern
from govern.embed.controller import controller_of
from govern.studies.benchmarks.filter_plants import WALLED_CART
from govern.studies.benchmarks.least_time import one_hold

pytestmark = pytest.mark.slow
GOVERNORS = {
    "preview": govern.PlanGovernor(horizon=3, preview=True),
    "filter": govern.SafetyFilter(horizon=3),
    "newton": govern.CommandGovernor(horizon=3, method="newton"),
}


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("kind", GOVERNORS)
def test_the_unit_is_the_controller(kind, precision, tmp_path):
    options = (
        {"requested": [1 / 3]} if kind == "filter" else {"target": lambda s: ca.floor(s.t) / 4}
    )
    design = WALLED_CART.design(GOVERNORS[kind], duration=3.5, arrival=None, **options)
    unit = Instance(Fmu(design, (), tmp_path, precision=precision))
    controller = controller_of(design, programs_of(design, precision))
    hold, x, furthest = one_hold(WALLED_CART, 4), design.x0, 0.0
    for k in range(35):
        unit["state"], unit["target"] = x, design.target_at(k / 10)
        if kind == "preview":
            ahead = 0.1 * (k + 1 + np.arange(len(unit.references("preview"))))
            unit["preview"] = np.floor(ahead) / 4 - design.target_at(k / 10)
        command = unit["command"]
        np.testing.assert_array_equal(command, controller.step(k * 0.1, x))
        assert unit["status"] == 0
        unit.step(k * 0.1, 0.1)
        x = hold(x, command)[0].full().ravel()
        furthest = max(furthest, x[0])
    assert 0.5 < furthest <= 1
    if kind == "filter":
        unit["state"], unit["requested"] = x, np.nan
        assert unit["status"] == 10 and np.abs(unit["command"]) <= 1
