"""Pairs of features on plants other than the gantry, where the right answer is known."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
import pytest
from support import gantry
from support.real_plants import cart, runge_kutta

import govern
from govern import Constraint, Outcome, Signals


def tank(pump, **options):
    plant = govern.Plant(
        Signals(level="m"),
        Signals(inflow="m3/s"),
        lambda s: [(s.inflow - s.outlet * ca.sqrt(s.level)) / 2],
        parameters={"outlet": 0.1},
    )
    law = govern.Law(
        Signals(goal="m"), lambda s: 0.1 * ca.sqrt(s.goal) + 0.05 * (s.goal - s.level), hold=1.0
    )
    limits = [
        Constraint("brim", lambda s: 2 - s.level, "m"),
        Constraint("pump", lambda s: [s.inflow, pump - s.inflow], "m3/s"),
    ]
    loop = govern.ClosedLoop(plant, law, limits, equilibrium=lambda s: [s.goal])
    return govern.Design(loop, target=[1.9], duration=300, **options)


def fill(design, outlet):
    controller, levels, inflows = govern.Controller(design), [design.x0], []
    for t in range(300):
        inflows.append(controller.step(t, levels[-1]))
        path = runge_kutta(lambda h: (inflows[-1] - outlet * np.sqrt(h)) / 2, levels[-1], 1.0, 2)
        levels.append(path[-1])
    return controller, np.array(levels), np.array(inflows)


def test_a_controller_leaves_the_room_for_uncertainty_that_the_study_leaves():
    design = tank(
        0.2,
        start=[1],
        governor=govern.ReferenceGovernor(horizon=120),
        uncertainty=govern.Uncertainty(varying={"outlet": (0.07, 0.13)}),
    )
    controller, levels, _ = fill(design, outlet=0.07)
    assert levels.max() <= 2 and controller.status == "blocked"
    assert controller.reference == pytest.approx(govern.simulate(design).r[-1])
    assert controller.reference > 1.3


def test_tracking_takes_strides_where_it_has_no_ellipsoid_to_stop_in():
    governor = govern.ReferenceGovernor(horizon=120, method="tracking")
    _, levels, inflows = fill(tank(0.16, start=[0.3], governor=governor), outlet=0.1)
    assert inflows.max() <= 0.16 and levels[-1] == pytest.approx(1.9, abs=0.01)


@dataclass(frozen=True)
class OnePrediction(govern.Governor):
    def program(self, loop, solver):
        m = govern.GovernorProgram(loop, solver, horizon=5, start=[0], most_predictions=1)
        m.block("update", {}, m.predict(ca.fmin(m["r"] + 0.1, m["target"]), "judge", 1e-5))
        r = ca.if_else(m.prediction_passed, m["candidate"], m["r"])
        m.block("judge", {"r": r, "outcome": Outcome.MOVED}, m.STOP)
        return m


def test_the_prediction_over_a_delay_is_not_charged_to_a_program_of_your_own():
    design = cart(governor=OnePrediction(), faults=govern.Faults(delay=3), duration=30)
    assert govern.simulate(design).ok


def test_a_long_delay_does_not_mislead_the_optimal_parameter_governor():
    design = gantry.design_with("linear", "optimal", ())
    run = govern.simulate(replace(design, faults=govern.Faults(delay=8)))
    assert run.ok and run["position"][-1] == pytest.approx(1, abs=0.01)


def test_a_subclass_that_wraps_the_pilot_of_a_bundled_governor_is_flown():
    class Halfway(govern.ReferenceGovernor):
        def pilot(self, loop, solver):
            return Wrapped(super().pilot(loop, solver))

    class Wrapped(govern.Pilot):
        def __init__(self, inner):
            self.inner, self.period = inner, inner.period

        def init(self, now):
            return self.inner.init(now)

        def step(self, now, memory):
            return self.inner.step(replace(now, target=now.target / 2), memory)

    design = cart(governor=Halfway(horizon=5))
    run = govern.simulate(design)
    assert run.r[-1] == 2.5 and not run.violations
    with pytest.raises(govern.InputError, match="makes its updates in Python"):
        design.governor.routine(design.loop, design.solver, design.situation)
