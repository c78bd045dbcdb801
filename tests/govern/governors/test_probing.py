"""Bisection on a short span, against a plain bisection over the whole horizon in NumPy."""

import numpy as np
import pytest
from support import exported
from support.loops import mass, move

import govern
from govern import ClosedLoop, Constraint, Law, Plant, Signals
from govern.runtime.programs import Programs
from govern.runtime.shell import Shell

HOLDS, MARGIN = 120, 1e-3


def two_humps(random):
    """A step of the reference gives an early peak of the input, and a late overshoot of y."""
    turn, fade = random.uniform(0.03, 0.12), random.uniform(0.96, 0.985)
    A = fade * np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    return A, (np.eye(2) - A)[:, 0], random.uniform(0.3, 3), random.uniform(1.02, 1.3)


def design_of(A, B, most_error, most_y, **options):
    plant = Plant(
        Signals(y="", w=""),
        Signals(u=""),
        step=lambda s: s.A @ s.x + s.B * s.u,
        period=1.0,
        parameters={"A": A, "B": B},
    )
    limits = [
        Constraint("error", lambda s: s.most_error - (s.u - s.y)),
        Constraint("y", lambda s: s.most_y - s.y),
    ]
    loop = ClosedLoop(
        plant,
        Law(Signals(goal=""), lambda s: s.goal),
        limits,
        parameters={"most_error": most_error, "most_y": most_y},
        equilibrium=lambda s: [s.goal, 0],
    )
    governor = govern.ReferenceGovernor(horizon=HOLDS, start=[0], steady_margin=MARGIN, **options)
    return govern.Design(loop, start=[0, 0], target=[1], duration=200, governor=governor)


def is_safe(A, B, most_error, most_y, x, r, room):
    for _ in range(HOLDS + 1):
        if min(most_error - (r - x[0]), most_y - x[0]) < room:
            return False
        x = A @ x + B * r
    return True


def plain_bisection(numbers, x, r, points):
    def passes(kappa):
        return is_safe(*numbers, x, r + kappa * (1 - r), 0.01 * MARGIN)

    low, high = 0, 1
    for kappa in np.arange(points, 0, -1) / points:
        if passes(kappa):
            low = kappa
            break
        high = kappa
    for _ in range(10 * (low < 1)):
        kappa = np.sqrt(low * high) if low else max(high * min(high, 0.5), 2.0**-40)
        low, high = (kappa, high) if passes(kappa) else (low, kappa)
    return low


@pytest.mark.parametrize(("method", "points"), [("bisection", 1), ("scan", 4)])
def test_it_takes_the_steps_of_a_plain_bisection_and_spends_far_less(method, points):
    random, spent, searched = np.random.default_rng(1), 0, 0
    for _ in range(8):
        numbers = two_humps(random)
        run = govern.simulate(design_of(*numbers, method=method, scan_points=points))
        references = np.append(0, run.decisions["reference"])
        assert not run.violations and run.decisions["predictions"].max() <= points + 10
        for k in np.flatnonzero(references[:-1] < 1):
            assert is_safe(*numbers, run.x[k], references[k + 1], 0)
            expected = plain_bisection(numbers, run.x[k], references[k], points)
            assert run.decisions["kappa"][k] == pytest.approx(expected, rel=1e-12)
            spent, searched = spent + run.decisions["predictions"][k], searched + 1
    assert searched > 100 and spent < 0.6 * (points + 10) * searched


def test_no_slice_predicts_more_than_a_horizon_and_their_count_has_not_grown(tmp_path):
    design = design_of(*two_humps(np.random.default_rng(5)))
    manifest = exported.Export(design, (), tmp_path).manifest
    assert manifest["worst_case_predictions"] == 1 + 10 + 1  # the last is for the held reference
    run, shell = (
        govern.simulate(design),
        Shell(Programs.studied(design.specification, design.governor)),
    )
    machine, most = shell.updates.pilot.machine, 0
    hold = machine.code.layout.number("predict_sample")
    assert not shell.init(design.loop.p, np.ones(1), 0, run.x[0])
    for t, x in zip(run.t[:40], run.x, strict=False):
        shell.update_begin(t, x, 0)
        slices = [0]
        while not machine.stopped:
            slices[-1] += machine.memory[0] == hold
            slices += [0] * machine.resume(budget=1)
        assert len(slices) <= manifest["worst_case_predictions"] and max(slices) <= HOLDS + 2
        most = max(most, *slices)
        assert not (shell.update_continue() or shell.update_apply(t) or shell.step(t, x)[0])
    assert most >= HOLDS


def test_an_export_stops_in_a_safe_set_and_takes_the_steps_of_the_study():
    design = move(govern.ReferenceGovernor(horizon=8), mass(equilibrium=lambda s: [s.goal, 0]))
    shells = [
        Shell(make(design.specification, design.governor))
        for make in (Programs.studied, Programs.exported)
    ]
    x, steps = np.zeros(2), np.zeros(2)
    for shell in shells:
        assert not shell.init(design.loop.p, np.array([5.9]), 0, x)
    for t in 0.1 * np.arange(120):
        for k, shell in enumerate(shells):
            assert not shell.update(t, x)
            steps[k] = shell.updates.pilot.machine.scalar("all_steps")
        (force,), other = (shell.step(t, x)[1] for shell in shells)
        assert force == other
        assert len({shell.updates.pilot.machine.scalar("predictions") for shell in shells}) == 1
        x = x + 0.1 * np.array([x[1] + 0.05 * force, force])
    assert x[0] == pytest.approx(5.9, abs=0.01) and steps[1] < 0.6 * steps[0]
