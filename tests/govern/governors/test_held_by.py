"""`held_by`, `held_ahead` and `safe_references` against closed forms, under each governor."""

from dataclasses import replace
from itertools import groupby

import casadi as ca
import numpy as np
import pytest
from support import exported
from support.exported import OK, Export

import govern
from govern import Constraint, Signals

HOLD, GAINS, STEADY, STEPS = 0.1, np.array([0.917, 1.6821]), 1e-3, 100
WALL, SPEED, PUSH = 1, 2, 3  # after an advisory, so that a place among the margins is another
A = np.array([[1, HOLD], [0, 1]]) - np.outer([0, HOLD], GAINS)  # of the error from rest
ROWS = {WALL: ([1, 0], 1.0), SPEED: ([0, 1], 0.1), PUSH: (-GAINS, 0.1)}
P = np.array([[4.0, 2], [2, 4]])


def energy(s):
    error = ca.vertcat(s.position - s.goal, s.speed)
    return ca.dot(error, P @ error) / 2


LOOP = govern.ClosedLoop(
    govern.Plant(
        Signals(position="m", speed="m/s"),
        Signals(push="m/s^2"),
        step=lambda s: [s.position + HOLD * s.speed, s.speed + HOLD * s.push],
        period=HOLD,
    ),
    govern.Law(Signals(goal="m"), lambda s: GAINS[0] * (s.goal - s.position) - GAINS[1] * s.speed),
    [
        Constraint("half_way", lambda s: 0.5 - s.position, "m", advisory=True),
        Constraint("wall", lambda s: [1 - s.position, 1 + s.position], "m"),
        Constraint("speed", lambda s: 0.1 - ca.fabs(s.speed), "m/s"),
        Constraint("push", lambda s: 0.1 - ca.fabs(s.push), "m/s^2"),
    ],
)


class Halving(govern.Governor):
    def program(self, loop, solver):
        m = govern.GovernorProgram(loop, solver, horizon=10, start=[0], most_predictions=13)
        m.declare(low="passed", high="failed", tries="so far")
        kappa = ca.if_else(m["tries"] == 0, 1, (m["low"] + m["high"]) / 2)
        passed, way = m.prediction_passed, m["target"] - m["r"]
        m.block("update", {"low": 0, "high": 1, "tries": 0}, "try")
        m.block("try", {}, m.predict(m["r"] + kappa * way, "judge", 1e-5))
        halved = {"low": ca.if_else(passed, kappa, m["low"]), "tries": m["tries"] + 1}
        halved["high"] = ca.if_else(passed, m["high"], kappa)
        m.block("judge", halved, m.branch((m["tries"] < 12, "try"), otherwise="take"))
        m.block("take", {"r": m["r"] + m["low"] * way, "outcome": govern.Outcome.MOVED}, m.STOP)
        return m


def predicting(kind, **more):
    return kind(horizon=STEPS * HOLD, steady_margin=STEADY, **more)


def on_grid(**more):
    grids = [govern.Grid(-1.5, 0.01, 301)]
    return govern.ParameterGovernor(
        grids=grids, cost=lambda s: 1e-6 * s.push**2, horizon=STEPS, start="optimal", **more
    )


ALONG_LINE = {
    "linear": govern.LinearGovernor(steady_margin=STEADY),
    "reference": predicting(govern.ReferenceGovernor),
    "scan": predicting(govern.ReferenceGovernor, method="scan"),
    "nlp": predicting(govern.ReferenceGovernor, method="nlp"),
    "tracking": predicting(govern.ReferenceGovernor, method="tracking"),
    "tube": govern.ReferenceGovernor(steady_margin=STEADY, clearance={"wall": 1e-9}),
    "command": govern.CommandGovernor(steady_margin=STEADY),
    "newton": predicting(govern.CommandGovernor, method="newton"),
    "optimal": on_grid(update="optimal"),
    "program": Halving(),
}
OTHERS = {
    "plan": predicting(govern.PlanGovernor),
    "filter": predicting(govern.SafetyFilter),
    "rotate": on_grid(),
}
QUICK = ("linear", "reference", "tracking", "rotate")


def each_of(governors):
    marks = {name: [] if name in QUICK else [pytest.mark.slow] for name in governors}
    return pytest.mark.parametrize("name", [pytest.param(n, marks=m) for n, m in marks.items()])


def design_with(governor, **changes):
    given = {"start": [0, 0], "target": [0.9], "duration": 14, "governor": governor} | changes
    return govern.Design(LOOP, **given)


def intervals(x):
    """For each limit, the references that keep it at each step: two arrays of bounds."""
    powers, found = np.array([np.linalg.matrix_power(A, k) for k in range(STEPS + 1)]), {}
    for place, (row, bound) in ROWS.items():
        free = np.array(row) @ powers @ x
        gain = (place == WALL) - (np.array(row) @ powers)[:, 0]
        with np.errstate(divide="ignore"):
            ends = np.sort([(bound - free) / gain, (-bound - free) / gain], axis=0)
        found[place] = ends
    return found


@each_of(ALONG_LINE)
def test_the_limit_is_that_which_allows_the_least_step(name):
    run = govern.simulate(design_with(ALONG_LINE[name]))
    held, ahead, judged = run.decisions["held_by"], run.decisions["held_ahead"], []
    assert held.dtype.kind == "i"
    for k, x in enumerate(run.x[:-1]):
        highest = {place: ends[1] for place, ends in intervals(x).items()}
        (first, place), (second, _) = sorted((top.min(), p) for p, top in highest.items())[:2]
        if run.r[k] == 0.9:
            assert (held[k], ahead[k]) == (-1, -1)
        elif second - first > 0.02 and (k or name != "optimal"):  # as finely as any search looks
            assert held[k] == place, k
            assert highest[place][round(ahead[k] / HOLD)] < first + 0.02
            judged.append(place)
    assert judged.count(PUSH) >= 2 and judged.count(SPEED) > 30 and run.r[-1] == 0.9


@each_of(ALONG_LINE | OTHERS)
def test_the_safe_references_are_those_of_the_closed_form(name):
    design, references = design_with((ALONG_LINE | OTHERS)[name]), np.arange(-120, 121) / 100
    for x in ([0, 0], [0.3, 0.08], [0.93, 0.02], [-0.95, -0.04], [0.2, 0.11]):
        ends = np.hstack(list(intervals(np.array(x, float)).values()))
        low, high = max(ends[0].max(), -1), min(ends[1].min(), 1)
        clear = np.minimum(abs(references - low), abs(references - high)) > 2 * STEADY
        expected = (references >= low) & (references <= high)
        found = govern.safe_references(design, x, references)
        np.testing.assert_array_equal(found[clear], expected[clear])
        assert found.any() == (x[1] <= 0.1)


def test_an_explicit_governor_is_held_by_the_limit_that_sets_its_level():
    def levels(r):
        room = {place: bound - abs(r) * (place == WALL) for place, (_, bound) in ROWS.items()}
        room = {place: value - STEADY / 100 for place, value in room.items()}  # the clearance
        spread = {place: row @ np.linalg.solve(P, row) for place, (row, _) in ROWS.items()}
        return {place: max(room[place], 0) ** 2 / (2 * spread[place]) for place in ROWS}

    level = levels(0)[PUSH] * 0.9
    for given in (None, lambda s: ca.fmin(level, 1.4 * (1 - ca.fabs(s.goal)) ** 2)):
        governor = govern.ExplicitGovernor(lyapunov=energy, level=given, steady_margin=STEADY)
        design = design_with(governor, target=[0.98], duration=40)
        run = govern.simulate(design)
        moving = run.decisions["reference"][:, 0] < 0.98
        expected = [min(own := levels(r), key=own.get) for r in run.decisions["reference"][:, 0]]
        np.testing.assert_array_equal(run.decisions["held_by"], np.where(moving, expected, -1))
        assert {*run.decisions["held_by"]} == {PUSH, WALL, -1}
    design, x = design_with(replace(governor, level=None)), np.array([0.93, 0.01])
    references = np.linspace(0.8, 1.05, 60)
    errors = x - np.outer(references, [1, 0])
    expected = np.sum(errors @ P * errors, axis=1) / 2 <= [
        min(levels(r).values()) for r in references
    ]
    np.testing.assert_array_equal(govern.safe_references(design, x, references), expected)
    assert 5 < expected.sum() < 40


def test_a_convergence_governor_is_held_by_its_terminal_set_and_by_no_limit():
    terminal = govern.TerminalSet(energy, 1e-3)
    design = design_with(govern.ConvergenceGovernor(horizon=HOLD, terminal=terminal, start=[0]))
    run = govern.simulate(design)
    assert np.all(run.decisions["held_by"] == -1) and run.decisions["kappa"][0] < 0.1
    references = np.linspace(-0.05, 0.05, 40)
    errors = -np.outer(references, [1, 0])
    values = [np.sum(e @ P * e, axis=1) / 2 for e in (errors, errors @ A.T)]
    found = govern.safe_references(design, [0, 0], references)
    np.testing.assert_array_equal(found, np.minimum(*values) <= 1e-3)
    assert 0 < found.sum() < 40


def spells(run, least=3):
    """The limits that held for a few updates in a row, in their order."""
    long = (k for k, same in groupby(run.decisions["held_by"].tolist()) if len(list(same)) >= least)
    return [k for k, _ in groupby(long)]


@pytest.mark.slow
def test_a_plan_is_held_as_the_quickest_move_is():
    """Full push for 1 s, full speed for 8 s, and then full braking."""
    run = govern.simulate(
        design_with(OTHERS["plan"], arrival=lambda s: 2e-3 - ca.fabs(s.x - ca.vertcat(0.9, 0)))
    )
    t, held = run.decisions["t"], run.decisions["held_by"]
    assert spells(run)[-4:] == [PUSH, SPEED, PUSH, -1] and np.all(
        held[(t > 1.5) & (t < 8.5)] == SPEED
    )


@pytest.mark.slow
def test_a_filter_is_held_only_while_it_changes_the_request():
    run = govern.simulate(design_with(OTHERS["filter"], requested=[0.3]))
    assert spells(run) == [PUSH, SPEED, WALL]
    run = govern.simulate(design_with(OTHERS["filter"], requested=[0.05], duration=5))
    held = run.decisions["held_by"]
    assert spells(run) == [-1, SPEED] and np.argmax(held >= 0) in (19, 20)  # 0.1 m/s, at 0.05 m/s^2
    np.testing.assert_array_equal(held >= 0, run.decisions["command_changed"] > 0)


@pytest.mark.slow
def test_a_filter_that_rides_a_limit_of_a_continuous_plant_is_held_by_it():
    plant = govern.Plant(
        LOOP.plant.state, LOOP.plant.input, rate=lambda s: [s.speed, s.push - 0.1 * s.speed]
    )
    loop = govern.ClosedLoop(plant, replace(LOOP.law, hold=HOLD), LOOP.constraints[2:])
    design = replace(design_with(OTHERS["filter"], requested=[0.05]), loop=loop)
    decisions = govern.simulate(design).decisions
    changed = decisions["command_changed"] > 0
    assert changed.sum() > 100
    np.testing.assert_array_equal(decisions["held_by"], np.where(changed, 0, -1))


def test_a_rotation_is_held_where_the_next_point_of_the_grid_is_not_safe():
    run = govern.simulate(design_with(OTHERS["rotate"]))
    for k in range(1, len(run.t) - 1):
        highest = {place: ends[1].min() for place, ends in intervals(run.x[k]).items()}
        broken = [p for p, top in highest.items() if top < run.r[k - 1, 0] + 0.01 <= 0.9 + 1e-9]
        assert run.decisions["held_by"][k] in (broken or [-1])
    assert SPEED in run.decisions["held_by"]


@each_of({name: ALONG_LINE[name] for name in ("linear", "reference", "tube", "newton")})
def test_a_target_beyond_a_wall_is_held_by_it_and_kappa_is_of_the_way_there(name):
    run = govern.simulate(design_with(ALONG_LINE[name], target=[1.2], duration=20))
    decisions, after = run.decisions, run.decisions["reference"][:, 0]
    assert spells(run) == [PUSH, SPEED, WALL] and decisions["held_ahead"][-1] == -1
    if "kappa" in decisions:
        before = np.append(0, after[:-1])
        np.testing.assert_allclose(before + decisions["kappa"] * (1.2 - before), after, atol=1e-12)


@pytest.mark.parametrize(
    "governor",
    [
        govern.LinearGovernor(period=0.05),
        govern.ReferenceGovernor(horizon=10, period=0.05, bisections=30),
        pytest.param(
            govern.ReferenceGovernor(period=0.05, bisections=30, clearance={"top": 1e-9}),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_an_overshoot_is_foreseen_at_the_time_of_its_peak(governor):
    damping = 0.3
    loop = govern.ClosedLoop(
        govern.Plant(Signals(y="m", v="m/s"), Signals(f="N"), lambda s: [s.v, s.f]),
        govern.Law(Signals(goal="m"), lambda s: s.goal - s.y - 2 * damping * s.v),
        [Constraint("top", lambda s: 1 - s.y, "m")],
    )
    design = govern.Design(loop, start=[0, 0], target=[0.95], duration=2, governor=governor)
    decisions, peak = govern.simulate(design).decisions, np.pi / np.sqrt(1 - damping**2)
    assert decisions["reference"][0] == pytest.approx(1 / (1 + np.exp(-damping * peak)), abs=0.01)
    assert np.all(decisions["held_by"] == 0)
    np.testing.assert_allclose(decisions["t"] + decisions["held_ahead"], peak, atol=0.2)


def test_the_controller_and_the_c_give_what_the_run_recorded(tmp_path):
    design = design_with(ALONG_LINE["linear"], target=[1.2])
    run, python = govern.simulate(design), govern.Controller(design)
    c = exported.Controller(Export(design, (), tmp_path, optimise="-O0"))
    assert c.init(0, design.x0) == OK and c.held == (python.held_by, python.held_ahead) == (-1, -1)
    for k, (t, x) in enumerate(zip(run.t[:-1], run.x, strict=False)):
        c.fly(t, x), python.step(t, x)
        recorded = run.decisions["held_by"][k], run.decisions["held_ahead"][k]
        assert c.held == (python.held_by, python.held_ahead) == recorded


def test_safe_references_follow_the_time_and_the_memory():
    loop = govern.ClosedLoop(
        govern.Plant(Signals(y="m"), Signals(f="m"), step=lambda s: s.f, period=1),
        govern.Law(
            Signals(goal="m"),
            lambda s: s.lagged,
            memory=Signals(lagged="m"),
            initial=lambda s: s.y,
            update=lambda s: (s.lagged + s.goal) / 2,
        ),
        [Constraint("jump", lambda s: s.most - ca.fabs(s.goal - s.lagged), "m")],
        parameters={"most": 1.0},
    )
    governor, measured = govern.ReferenceGovernor(horizon=20), {"most": [[0, 1], [10, 2]]}
    design = govern.Design(
        loop, start=[0], target=[3], duration=20, governor=governor, measured=measured
    )

    def safe(**given):
        tried = np.arange(-3, 6) + 0.5
        return tried[govern.safe_references(design, {"y": 0}, tried, **given)].tolist()

    assert (safe(), safe(memory=[3])) == ([-0.5, 0.5], [2.5, 3.5])
    assert safe(t=10) == [-1.5, -0.5, 0.5, 1.5]
    assert govern.safe_references(design, [0], []).shape == (0,)


@pytest.mark.parametrize(
    ("changes", "arguments", "said"),
    [
        ({"governor": None}, ([0, 0], [0]), "has no governor"),
        ({}, ([0], [0]), "The state has 1 values"),
        ({}, ([0, 0], [[0, 1]]), "each needs a row of 1: goal"),
        ({}, ([0, 0], [np.nan]), "must be finite"),
    ],
)
def test_bad_input_to_safe_references_is_named(changes, arguments, said):
    design = replace(design_with(ALONG_LINE["linear"]), **changes)
    with pytest.raises(govern.InputError, match=said):
        govern.safe_references(design, *arguments)


def test_an_empty_admissible_set_names_its_limits():
    margins = {"wall": 0.01, "speed": 0.2, "push": 0.01}
    run = govern.simulate(design_with(govern.LinearGovernor(steady_margin=margins)))
    assert run.status == "infeasible" and "speed has less than its steady margin" in run.message
    with pytest.raises(govern.InfeasibleError, match=r"leaves speed the steady margin of 0\.2 m/s"):
        govern.admissible_set(LOOP, steady_margin=margins)
    floor = Constraint("floor", lambda s: s.position - 1.5, "m")
    with pytest.raises(govern.InfeasibleError, match="leaves wall and floor the steady"):
        govern.admissible_set(replace(LOOP, constraints=[*LOOP.constraints, floor]))
