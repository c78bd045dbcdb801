"""Rests that are solved for, against SciPy's roots and closed forms."""

import re
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq
from support.exported import Export

import govern
from govern import Constraint, ReferenceGovernor, Signals
from govern.governors.recipe import equilibrium_for


def tanks(equilibrium=None, start=(0.5, 0.25), target=1.2, unit=1.0, **options):
    """Two in a row under a PI law. At rest the first is twice as full as the second."""

    def rate(s):
        first, second = (ca.sqrt(level / unit) for level in (s.upper, s.lower))
        between = s.valve * first
        return [unit * (s.pump - between), unit * (between - 0.2 * 2**0.5 * second)]

    plant = govern.Plant(
        Signals(upper="m", lower="m"), Signals(pump="m/s"), rate, parameters={"valve": 0.2}
    )
    law = govern.Law(
        Signals(goal="m"),
        lambda s: 0.3 * (s.goal - s.lower) / unit + s.integral,
        hold=0.5,
        memory=Signals(integral="m/s"),
        initial=lambda s: 0.14,
        update=lambda s: s.integral + 0.01 * (s.goal - s.lower) / unit,
    )
    limits = [
        Constraint("pump", lambda s: [s.pump + 0.1, 0.36 - s.pump], "m/s"),
        Constraint("spill", lambda s: 3 * unit - s.upper, "m"),
    ]
    return govern.Design(
        govern.ClosedLoop(plant, law, limits, equilibrium=equilibrium),
        start=unit * np.array(start),
        target=[unit * target],
        **{"duration": 250, "governor": ReferenceGovernor(horizon=80, period=2)} | options,
    )


FORMULAS = {
    "none": None,
    "the state": lambda s: [2 * s.goal, s.goal],
    "one entry": lambda s: [None, s.goal],
    "by name": lambda s: {"lower": s.goal},
    "a fit": lambda s: [2.03 * s.goal - 0.01, 0.99 * s.goal, 0.1 + 0.18 * s.goal],
}


@pytest.mark.parametrize("given", FORMULAS)
def test_whatever_is_given_the_rest_is_the_true_one(given):
    design = tanks(FORMULAS[given], target=1.0)
    rest = equilibrium_for(design.specification).found
    for goal, valve in ((0.01, 0.2), (0.7, 0.2), (40, 0.2)):
        now = replace(design.situation, p=np.array([valve, 0.5]))
        at = rest.point(np.array([goal]), now)
        pump = 0.2 * np.sqrt(2 * goal)
        np.testing.assert_allclose([*at.x, *at.z], [(pump / valve) ** 2, goal, pump], rtol=1e-8)


def test_the_rest_follows_a_parameter_and_does_not_depend_on_units():
    for unit in (1e-6, 1, 1e6):
        design = tanks(unit=unit)
        now = replace(design.situation, p=np.array([0.05, 0.5]))
        at = equilibrium_for(design.specification).found.point(np.array([unit]), now)
        np.testing.assert_allclose(at.x / unit, [0.08 / 0.05**2, 1], rtol=1e-8)


def test_a_target_beyond_a_limit_stops_where_the_solved_rest_meets_it():
    run = govern.simulate(tanks(target=2, duration=600))
    assert not run.violations and run.r[-1, 0] == pytest.approx(1.5, abs=0.005)


def test_a_formula_that_is_far_off_is_refused_with_both_sizes():
    with pytest.raises(
        govern.ModelError, match=r"does not rest.* by [\d.e-]+ .*where [\d.e-]+ is allowed"
    ):
        govern.simulate(tanks(lambda s: [3 * s.goal, s.goal]))
    with pytest.raises(govern.ModelError, match=r"level is no state.*"):
        govern.simulate(tanks(lambda s: {"level": s.goal}))


def scalar(rate, target, limit=9.0, states=1, **options):
    loop = govern.ClosedLoop(
        govern.Plant(Signals(y=("", states)), Signals(v=""), rate),
        govern.Law(Signals(goal=""), lambda s: s.goal, hold=0.05),
        [Constraint("top", lambda s: limit - s.y[0])],
        **options,
    )
    governor = ReferenceGovernor(horizon=10, period=0.5)
    return govern.Design(loop, start=[0] * states, target=target, duration=20, governor=governor)


def reference_in(message):
    return float(re.search(r"goal = ([\d.]+)", str(message))[1])


def s_curve(s):
    """Its lower branch ends at y = 1, under 5/6. There is an upper one beyond."""
    return s.v - (s.y**3 / 3 - 1.5 * s.y**2 + 2 * s.y)


@pytest.mark.parametrize("target", [[0.9], [3], [[0, 0], [5, 3], [9, 0]]])
def test_a_fold_is_reported_at_its_reference(target):
    with pytest.raises(govern.ModelError, match="folds") as error:
        govern.simulate(scalar(s_curve, target))
    assert reference_in(error.value) == pytest.approx(5 / 6, abs=2e-4)


def test_a_fold_behind_a_limit_does_no_harm_and_a_controller_never_crosses_one():
    design = scalar(s_curve, [3], limit=0.7)
    edge = brentq(lambda v: v - (0.7**3 / 3 - 1.5 * 0.49 + 1.4), 0, 1)
    assert govern.simulate(design).r[-1, 0] == pytest.approx(edge, abs=1e-3)
    for target in np.geomspace(0.84, 100, 12):
        controller = govern.Controller(scalar(s_curve, [0.5]))
        controller.step(0, [0])
        controller.target = [target]
        controller.step(0.5, [0.2])
        assert controller.status == "blocked" and controller.reference[0] < 5 / 6 + 1e-6


def test_the_solver_never_jumps_to_another_branch():
    design = scalar(s_curve, [0.5])
    rest = equilibrium_for(design.specification).found
    for r in np.geomspace(0.8334, 1000, 400):
        assert np.isnan(rest.point(np.array([r]), design.situation).x).all()
    for r in 0.83 - np.geomspace(1e-3, 1e4, 50):
        y = min(np.roots([1 / 3, -1.5, 2, -r]), key=lambda root: root.real + 1e9 * abs(root.imag))
        assert rest.point(np.array([r]), design.situation).x == pytest.approx(y.real, abs=1e-8)


def test_it_passes_many_sharp_corners_of_a_map():
    levels, flows = np.arange(13), np.cumsum([0, *[0.1, 1] * 6])
    outflow = govern.Map([levels], flows)
    design = scalar(lambda s: s.v - outflow(s.y), [0.05], limit=12)
    rest = equilibrium_for(design.specification).found
    for r in np.linspace(0.01, 6.5, 60):
        assert rest.point(np.array([r]), design.situation).x == pytest.approx(
            np.interp(r, flows, levels)
        )


def undamped_between_1_and_2(s):
    return [s.y[1], s.v - s.y[0] - (s.y[0] - 1) * (s.y[0] - 2) * s.y[1]]


def test_a_loss_of_stability_between_two_stable_ends_is_reported():
    with pytest.raises(govern.ModelError, match="not stable") as error:
        govern.simulate(scalar(undamped_between_1_and_2, [3], states=2))
    assert reference_in(error.value) == pytest.approx(1, abs=1e-3)
    given = scalar(undamped_between_1_and_2, [3], states=2, equilibrium=lambda s: [s.goal, 0])
    budget = govern.verify.Budget(samples=4, starts=0)
    claim = govern.verify_design(given, budget=budget).summary["claims"]["admissible_way"]
    assert claim["verdict"] == "refuted" and claim["witness"]["goal"] == pytest.approx(1, abs=1e-3)


def test_a_loop_with_no_rest_is_named():
    with pytest.raises(govern.ModelError, match="no such point was found"):
        govern.simulate(scalar(lambda s: 1 + s.v**2 + s.y**2, [1]))


def test_an_empty_tank_can_start():
    run = govern.simulate(scalar(lambda s: s.v - ca.sqrt(ca.fmax(s.y, 0)), [1], limit=0.5))
    assert not run.violations and run.r[-1, 0] == pytest.approx(0.5**0.5, abs=1e-3)


def test_other_starts_compile_nothing_new():
    codes = {
        govern.Controller(tanks(start=start))._shell.programs.routine.code
        for start in ((0.5, 0.25), (0.9, 0.4))
    }
    assert len(codes) == 1


@pytest.mark.slow
def test_a_solved_rest_exports_in_both_precisions(tmp_path):
    for precision in ("double", "single"):
        export = Export(tanks(), (), tmp_path / precision, precision=precision)
        export.check_programs()
        export.check_symbols()
