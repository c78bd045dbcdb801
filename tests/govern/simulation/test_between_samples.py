"""Nothing thin slips between the samples of a run or a prediction."""

import time
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from support import random_loops
from support.loops import design, mass, move, scalar

import govern
from govern import Boundary, Constraint, Predictor, Solver, Status, simulate

pytestmark = pytest.mark.xdist_group("between samples")  # they share compiled code


def cruise(*margins, rate=lambda s: 1, **more):
    """y = t, which any integrator takes in one step."""
    limits = [Constraint(f"limit_{k}", margin) for k, margin in enumerate(margins)]
    return replace(scalar(rate, parameters={"at": 61.8034}, **more), constraints=limits)


THIN = {
    lambda s: ca.fabs(s.y - s.at) - 1e-3: -1e-3,
    lambda s: 1 - 3 * ca.exp(-(((s.y - s.at) / 1e-3) ** 2)): -2,
    lambda s: ca.if_else(ca.fabs(s.t - s.at) < 1e-6, -0.5, 1): -0.5,
    lambda s: ca.if_else(ca.logic_and(s.y > s.at, s.y < s.at + 1e-4), 60 - s.y, ca.inf): -1.8035,
    lambda s: ca.if_else(ca.fmod(s.t + 5, 37) < 1e-3, 0.25, 1): 0.25,
    lambda s: 1e-9 * ((s.y - s.at) ** 2 + 1e-2): 1e-11,
}


@pytest.mark.parametrize("hold", [None, 50.0])
def test_runs_and_predictions_find_thin_dips(hold):
    loop, least = cruise(*THIN, hold=hold), np.array(list(THIN.values()))
    accuracy = np.maximum(0.01 * np.abs(least), 1e-6 * np.array([62, 3, 2, 0, 1, 4e-6]))
    found = [Predictor(loop, Solver(), constrained=True)([0], [0], 100).lowest]
    for duration, output_step in ((100, 100), (100, None), (120, 7)):
        run = simulate(design(loop, [0], duration=duration, output_step=output_step))
        assert not any(margin.sampled for margin in run.constraints.values())
        found.append([margin.worst_margin for margin in run.constraints.values()])
    assert np.all(np.abs(found - least) <= accuracy) and np.all(np.sign(found) == np.sign(least))


def test_arrival_and_the_domain_are_not_stepped_over():
    options = {"duration": 100, "output_step": 100, "stop_on_arrival": True}
    near = lambda s: 1e-4 - ca.fabs(s.y - s.at)  # noqa: E731
    run = simulate(design(cruise(), [0], arrival=near, **options))
    assert run.ok and run.t[-1] == pytest.approx(61.8033, abs=2e-6)

    options["stop_on_arrival"] = False
    run = simulate(design(cruise(), [0], arrival=lambda s: -near(s), **options))
    assert run.metrics["arrival_time_s"] == pytest.approx(61.8035, abs=2e-6)

    hole = Boundary(Status.IMPACT, lambda s: -near(s), "Hit.")
    assert simulate(design(cruise(domain=[hole]), [0], **options)).status == Status.IMPACT
    for law in ({}, {"hold": 50.0}, {"hold": 50.0, "guard": lambda s: -s.y}):
        ending = Predictor(cruise(domain=[hole], **law), Solver())([0], [0], 100).ending
        assert ending == govern.Ending.LEFT_DOMAIN


def test_a_short_pulse_in_the_plant_is_not_stepped_over():
    def rate(s):
        return ca.if_else(ca.fabs(s.t - s.at) < 1e-2, 50, 0) + ca.fmax(
            0, 10 - 100 * ca.fabs(s.t - 20)
        )

    run = simulate(design(cruise(rate=rate), [0], duration=100, output_step=100))
    assert run.x[-1, 0] == pytest.approx(2, abs=1e-5)  # each pulse has an area of 1
    assert Predictor(cruise(rate=rate, hold=50.0), Solver())([0], [0], 100).x == pytest.approx(
        2, abs=2e-3
    )


@pytest.mark.parametrize("tolerance", [1e-9, 1e-6])
def test_the_interpolant_of_a_stiff_loop_is_accurate(tolerance):
    loop = scalar(lambda s: 1e7 * (s.push - s.y), lambda s: ca.sin(s.t))
    loop, solver = (
        replace(loop, constraints=[Constraint("top", lambda s: 1.002 - s.y)]),
        Solver(tolerance=tolerance),
    )
    run = simulate(design(loop, [0], duration=20, output_step=5, solver=solver))
    predicted = Predictor(loop, solver, constrained=True)([0], [0], 20).lowest[0]
    assert [run.constraints["top"].worst_margin, predicted] == pytest.approx([0.002] * 2, rel=0.01)


def planar(saturate):
    plant = govern.Plant(govern.Signals(p=("m", 2)), govern.Signals(v=("m/s", 2)), lambda s: s.v)
    law = govern.Law(
        govern.Signals(goal=("m", 2)), lambda s: saturate(s, ca.DM([1, 3]) * (s.goal - s.p))
    )
    limit = Constraint("speed", lambda s: 1 - ca.norm_2(s.v), tolerance=1e-12)
    loop = govern.ClosedLoop(plant, law, [limit], equilibrium=lambda s: s.goal)
    governor = govern.ReferenceGovernor(horizon=30, period=5, start=[0, 0])
    arrival = lambda s: 0.01 - ca.norm_2(s.p - s.target)  # noqa: E731
    return design(loop, [0, 0], [10, 6], 30, arrival, governor=governor)


@pytest.mark.slow
def test_a_governor_rides_a_saturation_and_says_if_it_was_only_sampled():
    def by_cases(s, v):
        return ca.if_else(
            ca.sumsqr(v) > 1,
            v / ca.sqrt(ca.fmax(ca.sumsqr(v), 1e-9)) ** 0.5 / ca.sumsqr(v) ** 0.25,
            v,
        )

    for saturate, sampled in ((lambda s, v: govern.Ball(1).project(v), False), (by_cases, True)):
        result = govern.run(planar(saturate))
        assert result.ok and result.trajectory.decisions["kappa"][0] == 1
        assert result.summary["constraints"]["speed"].get("sampled", False) == sampled
        assert any("only sampled" in warning for warning in result.summary["warnings"]) == sampled


def test_a_spike_on_a_saturated_input_is_found():
    spiked = planar(
        lambda s, v: govern.Ball(1).project(v) * ca.if_else(ca.fabs(s.t - 3.3) < 1e-5, 2, 1)
    )
    run = simulate(replace(spiked, governor=None, output_step=30))
    assert run.constraints["speed"].worst_margin == pytest.approx(-1)


def test_a_margin_with_no_interval_form_is_reported_as_sampled(tmp_path):
    x = ca.SX.sym("x")
    table = ca.Function("table", [x], [ca.fmax(0.65 - 0.15 * x, 0.5)], {"never_inline": True})
    loop = mass()
    loop = replace(loop, constraints=[Constraint("zone", lambda s: table(s.position) - s.speed)])
    result = govern.export_c(
        move(govern.ReferenceGovernor(horizon=5), loop, duration=10), out=tmp_path
    )
    assert result.trajectory.ok and result.trajectory.constraints["zone"].sampled
    assert result.summary["export"]["sampled_margins"] == ["zone"]
    assert "only samples them" in (tmp_path / "include" / "loop_controller.h").read_text()


def test_a_prediction_that_cannot_show_its_margin_fails():
    """The margin is 1e-9 everywhere, which no bound of few pieces can tell."""
    hidden = cruise(lambda s: ca.sin(2 * s.y) - 2 * ca.sin(s.y) * ca.cos(s.y) + 1e-9, hold=50.0)
    assert (
        Predictor(hidden, Solver(), constrained=True)([0], [0], 100).ending == govern.Ending.FAILED
    )
    assert (
        simulate(design(hidden, [0], duration=100, output_step=100)).constraints["limit_0"].sampled
    )


def check_random_loops(seeds, seconds):
    deadline, flights = time.monotonic() + seconds, []
    for seed in seeds:
        assert time.monotonic() < deadline, "the work is not bounded"
        flights.append(flight := random_loops.fly(seed))
        if flight["status"] != "infeasible":
            accuracy = max(0.01 * abs(flight["replayed"]), 1e-6 * flight["range"])
            # The replay's own grid can miss the last of a jump, so it bounds the truth from above.
            assert -5e-3 < flight["reported"] - flight["replayed"] <= accuracy, flight
            assert not flight["sampled"], flight
    counts = random_loops.tally(flights)
    assert counts["false ok"] == counts["false alarms"] == counts["governed and broken"] == 0
    return counts


def test_random_loops_are_never_falsely_ok():
    counts = check_random_loops([*range(8), *range(12, 20)], seconds=300)
    assert counts["governed: arrived"] == 8  # standing still would be safe too


@pytest.mark.slow
def test_more_random_loops_are_never_falsely_ok():
    seeds = range(24, 144)
    cases = map(random_loops.draw, seeds)
    feasible = sum(case.governed and random_loops.starts_safely(case) for case in cases)
    assert check_random_loops(seeds, seconds=900)["governed: arrived"] == feasible == 59


@pytest.mark.parametrize("hold", [None, 50.0])
def test_a_pulse_between_two_comparisons_is_not_stepped_over(hold):
    def rate(s):
        return ca.if_else(ca.logic_and(s.t > s.at, s.t < s.at + 1e-3), 2000, 0)

    loop = cruise(lambda s: 1 - s.y, rate=rate, hold=hold)
    run = simulate(design(loop, [0], duration=100, output_step=100))
    predicted = Predictor(loop, Solver(), constrained=True)([0], [0], 100).lowest[0]
    assert [run.constraints["limit_0"].worst_margin, predicted] == pytest.approx([-1, -1], abs=2e-3)


def test_a_margin_that_is_briefly_not_a_number_is_broken():
    loop = cruise(lambda s: [5, 1 + ca.sqrt((s.y - s.at) ** 2 - 1e-8), 1], hold=50.0)
    assert simulate(design(loop, [0], duration=100, output_step=100)).violations
    assert (
        Predictor(loop, Solver(), constrained=True)([0], [0], 100).ending == govern.Ending.VIOLATED
    )
