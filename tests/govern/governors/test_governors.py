from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov
from support.loops import design, mass, move

import govern
from govern import (
    CommandGovernor,
    ConvergenceGovernor,
    ExplicitGovernor,
    LinearGovernor,
    ReferenceGovernor,
    TerminalSet,
    simulate,
)

GOVERNORS = {
    "reference": ReferenceGovernor(horizon=8.0),
    "linear": LinearGovernor(),
    "explicit": ExplicitGovernor(),
    "command-qp": CommandGovernor(),
}
every_governor = pytest.mark.parametrize("governor", GOVERNORS.values(), ids=GOVERNORS)


def random_design(seed, period):
    """Three states, two references and three outputs; discrete if there is a period."""
    random = np.random.default_rng(seed)
    A = random.normal(size=(3, 3))
    if period:
        A *= random.uniform(0.5, 0.85) / np.abs(np.linalg.eigvals(A)).max()
    else:
        A -= (np.linalg.eigvals(A).real.max() + random.uniform(0.8, 1.5)) * np.eye(3)
    B, C, D = random.normal(size=(3, 2)), random.normal(size=(3, 3)), random.normal(size=(3, 2))
    rest = np.linalg.solve(np.eye(3) * bool(period) - A, B)
    first, target = random.normal(size=(2, 2))
    first, target = (
        r * 0.97 / np.abs((C @ rest + D) @ r).max() for r in (first, -first + target / 3)
    )
    loop = govern.linear_loop((A, B, C, D), -1, 1, period=period)
    loop = replace(loop, parameters={**loop.parameters, "rest": rest})
    arrival = lambda s: 1e-3 - ca.norm_inf(s.x - s.rest @ s.target)  # noqa: E731
    return design(loop, rest @ first, target, 60.0, arrival), first


@pytest.mark.slow
@pytest.mark.parametrize(
    "period", [0.1, pytest.param(None, marks=pytest.mark.slow)], ids=["discrete", "continuous"]
)
@pytest.mark.parametrize("name", ["reference", "linear", "command-qp", "command-nlp", "explicit"])
def test_random_linear_loops_keep_their_limits_and_converge(name, period):
    governor = replace(GOVERNORS.get(name, CommandGovernor(horizon=8.0)), period=period or 0.25)
    designs = (random_design(seed, period)[0] for seed in range(100))
    unsafe = (base for base in designs if simulate(base).violations)
    for _ in range(4 if period else 2):
        base = next(unsafe)
        run = simulate(replace(base, governor=governor, duration=600 if name == "explicit" else 60))
        assert run.ok, (run.status, run.constraints)
        np.testing.assert_array_equal(run.r[-1], base.target)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ReferenceGovernor, ConvergenceGovernor])
def test_random_linear_loops_converge_through_terminal_sets(kind):
    """Only the reference governor keeps the limits on the way: the other leaves them to the law."""
    for seed in range(4):
        base, first = random_design(seed, 0.1)
        A, C = (np.asarray(base.loop.all_parameters[name].value) for name in "AC")
        P = solve_discrete_lyapunov(A.T, np.eye(3))
        level = 0.02**2 / np.diag(C @ np.linalg.solve(P, C.T)).max()  # rest leaves a margin of 0.03
        terminal = TerminalSet(lambda s, P=P: ca.bilin(P, *[s.x - s.rest @ s.r] * 2), level)
        run = simulate(replace(base, governor=kind(horizon=1.5, start=first, terminal=terminal)))
        assert run.status == "arrived" and (kind is ConvergenceGovernor or run.ok)
        np.testing.assert_array_equal(run.r[-1], base.target)


@pytest.mark.slow
def test_the_predictive_and_the_closed_form_steps_agree():
    compared = 0
    for seed in range(6):
        base, first = random_design(seed, 0.1)
        exact = LinearGovernor(start=first).pilot(base.loop, base.solver)
        searched = ReferenceGovernor(horizon=20.0, bisections=30, start=first).pilot(
            base.loop, base.solver
        )
        run = simulate(replace(base, governor=LinearGovernor(start=first)))
        start = govern.Situation(0.0, base.x0, np.empty(0), base.targets[0][1], base.targets[0][1])
        memories = [pilot.init(start).memory for pilot in (exact, searched)]
        for row in np.flatnonzero(run.decisions["kappa"][1:30] < 1) + 1:
            # A hair inside the set, since on its edge rounding decides between holding and a step.
            now = replace(start, t=run.t[row], x=0.999 * run.x[row], r=0.999 * run.r[row - 1])
            kappas = [
                p.step(now, m).record["kappa"]
                for p, m in zip((exact, searched), memories, strict=True)
            ]
            assert kappas[0] == pytest.approx(kappas[1], abs=1e-7)
            compared += 1
    assert compared > 20


@every_governor
def test_an_inadmissible_target_ends_blocked_and_a_later_one_is_reached(governor):
    run = simulate(move(governor, start=[5, 0], target=[9], duration=80))
    assert (run.status, run.violations) == ("blocked", []) and not run.ok
    assert run.r[-1, 0] == pytest.approx(6 * (1 - 1e-3), abs=1e-7)
    assert run.metrics["reference_reached_s"] is None
    changes = [(3.05, [5.5]), (9, [4])]
    run = simulate(
        move(governor, start=[5, 0], target=[9], target_changes=changes, stop_on_arrival=True)
    )
    assert run.ok and run.t[-1] > 9 and run.x[-1, 0] == pytest.approx(4, abs=0.011)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["reference", "linear", "command-qp"])
def test_a_vector_target_is_replaced_by_the_nearest_admissible_one(name):
    loop = govern.linear_loop((0.5 * np.eye(2), 0.5 * np.eye(2), np.eye(2), 0), -1, 1, period=0.1)
    arrival = lambda s: 1e-6 - ca.norm_inf(s.x - s.target)  # noqa: E731
    run = simulate(design(loop, [0, 0], [5, 0.7], 10.0, arrival, governor=GOVERNORS[name]))
    assert run.status == "blocked"
    np.testing.assert_allclose(run.r[-1], [0.999, 0.7], atol=1e-6)  # not (1, 0.14), on the line


@every_governor
def test_a_start_with_no_admissible_reference_is_explained(governor):
    run = simulate(move(governor, start=[5.95, 0.79]))
    assert run.status == "infeasible" and "No admissible reference" in run.message


@pytest.mark.parametrize("name", ["reference", "linear"])
def test_a_moving_start_and_one_on_a_limit_find_a_reference(name):
    for start in ([0, 0.75], [6, 0]):
        assert simulate(move(GOVERNORS[name], start=start)).ok


@every_governor
def test_an_unstable_loop_is_named(governor):
    with pytest.raises(govern.ModelError, match="not stable: its pole"):
        simulate(move(governor, mass(damping=-1)))


def test_a_wrong_or_missing_equilibrium_is_named():
    with pytest.raises(govern.ModelError, match="does not rest"):
        simulate(move(GOVERNORS["reference"], mass(equilibrium=lambda s: [2 * s.goal, 0])))
    pendulum = govern.load_study("pendulum").design
    varying = replace(pendulum.loop.plant, rate=lambda s: [s.x[1], s.u * ca.cos(s.t) - s.x[0]])
    with pytest.raises(
        govern.ModelError, match=r"varies with time.*Give ClosedLoop an equilibrium"
    ):
        simulate(replace(pendulum, loop=replace(pendulum.loop, plant=varying, equilibrium=None)))
    with pytest.raises(govern.InputError, match="whole number"):
        simulate(move(LinearGovernor(period=0.25)))


def test_a_disturbance_within_its_bound_breaks_nothing():
    A, B = np.array([[0.9, 0.3], [-0.3, 0.7]]), np.array([[0.1], [0.3]])
    loop = govern.linear_loop((A, B, np.eye(2), 0), -1, 1, period=1)
    noise = govern.Schedule(
        govern.Signals(w=("", 2)), 1, np.random.default_rng(0).choice([-0.02, 0.02], (300, 2))
    )
    truth = govern.Truth(
        replace(loop.plant, step=lambda s: s.A @ s.x + s.B @ s.u + s.w), [0, 0], noise=noise
    )
    base = design(loop, [0, 0], [5], 300.0, truth=truth, target_changes=[(150, [-5])])
    assert simulate(replace(base, governor=LinearGovernor())).violations
    for governor in (LinearGovernor(disturbance=0.02), CommandGovernor(disturbance=0.02)):
        run = simulate(replace(base, governor=governor))
        assert not run.violations and run.metrics["unsafe_updates"] == 0 and run.r.max() > 0.7


@pytest.mark.slow
def test_the_command_governor_frees_one_entry_from_a_slow_one_and_falls_back(monkeypatch):
    loop = govern.linear_loop(
        (0.5 * np.eye(2), 0.5 * np.eye(2), [[-1, 0]], [[1, 0]]), -0.1, 0.1, period=1
    )
    base = design(loop, [0, 0], [1, 1], 60.0, lambda s: 1e-3 - ca.norm_inf(s.x - s.target))
    along_a_line = simulate(replace(base, governor=LinearGovernor()))
    assert along_a_line.r[0, 1] < 0.1
    for governor in (CommandGovernor(), CommandGovernor(horizon=20.0, start=[0, 0])):
        run = simulate(replace(base, governor=governor))
        assert run.ok and run.metrics["fallbacks"] == 0
        np.testing.assert_allclose(run.r[0], [0.1, 1], atol=1e-3)
    for answer in (None, np.array([50.0, -50.0])):
        monkeypatch.setattr(
            "govern.governors.kinds.command.InAdmissibleSet.nearest_safe", lambda *_, a=answer: a
        )
        run = simulate(replace(base, governor=CommandGovernor()))
        assert run.ok and run.metrics["fallbacks"] > 10


P = solve_continuous_lyapunov(np.array([[0, 1], [-4, -2.8]]).T, -np.eye(2))


def lyapunov(s):
    error = ca.vertcat(s.position - s.goal, s.speed)
    return ca.dot(error, P @ error) / 2


def claims(design):
    return {
        name: c["verdict"] for name, c in govern.verify_design(design).summary["claims"].items()
    }


@pytest.mark.slow
def test_a_terminal_set_makes_a_short_horizon_safe_and_verify_tells_the_difference():
    loop = mass(None, damping=2.8)
    short = ReferenceGovernor(horizon=0.1, period=0.1)
    light = move(short, mass(None, damping=0.6), target=[5.9], start=[5, 0])
    found = govern.verify_design(light).summary["claims"]["horizon"]
    assert found["verdict"] == "refuted"
    assert (
        claims(replace(light, governor=replace(short, horizon=found["remedy"]["value"])))["horizon"]
        == "proved"
    )

    safe = move(
        replace(short, horizon=0.5, period=0.5, terminal=TerminalSet(lyapunov, 0.005)), loop
    )
    assert simulate(safe).ok
    verdicts = claims(safe)
    assert (verdicts["A1"], verdicts["A2"], verdicts["descent"]) == ("proved", "tested", "tested")
    too_large = ConvergenceGovernor(
        horizon=0.5, period=0.5, start=[0], terminal=TerminalSet(lyapunov, 0.5)
    )
    assert claims(move(too_large, loop))["A1"] == "refuted"


@pytest.mark.slow
def test_a_small_step_must_keep_the_limits_that_its_governor_keeps():
    P, K = solve_continuous_lyapunov(np.array([[0, -4], [1, -2.8]]), -np.eye(2)), np.array([4, 2.8])
    brimful = 0.999 / (2 * K @ np.linalg.solve(P, K))  # the force is at its limit on the edge
    terminal = TerminalSet(lambda s: ca.bilin(P, *[s.x - ca.vertcat(s.goal, 0)] * 2) / 2, brimful)
    for kind, verdict in ((ReferenceGovernor, "refuted"), (ConvergenceGovernor, "tested")):
        governor = kind(horizon=5, period=0.5, start=[0], terminal=terminal)
        assert claims(move(governor, mass(None)))["A2"] == verdict


@pytest.mark.slow
def test_the_explicit_governor_takes_a_tabulated_level_of_any_function(tmp_path):
    """With V = e^2 + e^4 and y <= 2, the level at r is V at e = 2 - r."""
    loop = govern.ClosedLoop(
        govern.Plant(
            govern.Signals(y=""), govern.Signals(push=""), step=lambda s: s.y + s.push, period=1
        ),
        govern.Law(govern.Signals(goal=""), lambda s: 1.5 * (s.goal - s.y)),
        [govern.Constraint("top", lambda s: s.top - s.y)],
        parameters={"top": 2.0},
    )

    def quartic(s):
        return (s.y - s.goal) ** 2 + (s.y - s.goal) ** 4

    solver = govern.LevelSolver(loop, quartic, lambda s: s.top - s.y, lambda s: s.goal)
    table = solver.tabulated([0], [1.8], cells=9)
    levels = [loop.evaluate(table, r=[r])[0] for r in (-0.1, 0.9, 1.7, 1.9)]
    assert levels == pytest.approx([0, 2, 0.2**2 + 0.2**4, 0], rel=1e-6)
    alone = design(loop, [0], [1.75], 60, lambda s: 1e-3 - ca.fabs(s.y - s.target))
    governed = replace(alone, governor=ExplicitGovernor(lyapunov=quartic, level=table))
    assert simulate(alone).violations and simulate(governed).ok
    assert "top" in govern.export_c(governed, out=tmp_path).summary["export"]["frozen_parameters"]


@pytest.mark.slow
def test_the_explicit_governor_finds_its_level_and_verify_catches_a_bad_function():
    good = move(ExplicitGovernor(lyapunov=lyapunov, period=0.1), mass(None))
    assert simulate(good).ok
    assert claims(good)["safe_sets"] == "proved"
    rising = ExplicitGovernor(
        lyapunov=lambda s: (s.position - s.goal) ** 2 + 9 * s.speed**2, period=0.1
    )
    assert claims(replace(good, governor=rising))["descent"] == "refuted"


@pytest.mark.slow
def test_a_way_through_inadmissible_references_is_refuted():
    assert (
        claims(govern.load_study("pendulum", ["max_torque_n_m=9"]).design)["admissible_way"]
        == "refuted"
    )
    assert set(claims(govern.load_study("double-integrator").design).values()) == {
        "proved",
        "tested",
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "study", ["double-integrator", "slew", "pendulum", "barrier-transfer-no-barriers"]
)
def test_each_example_breaks_a_limit_only_without_its_governor(study):
    example = govern.load_study(study).design
    assert simulate(example).ok
    assert simulate(replace(example, governor=None)).violations


@pytest.mark.slow
@pytest.mark.parametrize("name", ["linear", "explicit"])
def test_the_governors_without_a_prediction_export(name, check_export):
    export = check_export("double-integrator", [f"governor={name}"])
    assert export.manifest["worst_case_predictions"] == 0
    assert "max_force" in export.manifest["frozen_parameters"]


def test_the_command_governor_names_the_one_that_exports(tmp_path):
    with pytest.raises(govern.InputError, match="LinearGovernor"):
        govern.export_c("double-integrator", ["governor=command"], out=tmp_path)
    with pytest.raises(govern.InputError, match="ReferenceGovernor"):
        govern.export_c("slew", ["governor=command"], out=tmp_path)


def test_a_comparison_has_a_row_for_each_and_one_figure(tmp_path):
    result = govern.compare(move(None), {"none": None, "linear": LinearGovernor()}, out=tmp_path)
    _, none, linear = result.summary["table"].splitlines()
    assert result.ok and "VIOLATED" in none and linear.endswith(" ms") and " met " in linear
    assert [path.name for path in (tmp_path / "figures").iterdir()] == ["comparison.png"]
