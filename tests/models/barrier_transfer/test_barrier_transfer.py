"""Reference values come from separate NumPy, SciPy and C implementations of the paper."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

import govern
from govern.models.barrier_transfer import law, level
from govern.models.barrier_transfer.level import scenario_level

MU, HOUR = 398600.4418, 3600.0
ALONE = "barrier-transfer-ungoverned", "law.reset_period_s=0"
SAMPLED = "barrier-transfer-flight", "governor.kind=none"
MESH = [
    (a, e / 10) for a in range(7000, 25001, 1000) for e in range(1, 10) if a * (10 - e) >= 66280
]


def fly(study, *settings):
    return govern.run(study, settings).trajectory


def hours(run):
    return run.metrics["arrival_time_s"] / HOUR


def km_s(run):
    return run.metrics["delta_v_m_s"] / 1e3


def periapsis(run):
    return run.constraints["periapsis"].worst_margin + 6628


def cartesian(x, mu):
    a, e, i, raan, argp, theta = x
    p, turn = a * (1 - e * e), Rotation.from_euler("ZXZ", [raan, i, argp])
    position = p / (1 + e * np.cos(theta)) * np.array([np.cos(theta), np.sin(theta), 0])
    velocity = np.sqrt(mu / p) * np.array([-np.sin(theta), e + np.cos(theta), 0])
    return np.concatenate([turn.apply(position), turn.apply(velocity)])


@pytest.mark.parametrize("mu", [MU, 42828.37])
def test_the_equations_match_a_cartesian_propagation(mu):
    thrust = np.array([4e-5, -3e-5, 5e-5]) * mu / MU
    design = govern.load_study(ALONE[0], [f"body.mu_km3_s2={mu}"]).design
    loop = govern.ClosedLoop(
        design.loop.plant, govern.Law(govern.Signals(push=("", 3)), lambda s: s.r)
    )
    solver = govern.Solver("dop853", 1e-13)
    end = govern.Predictor(loop, solver)(design.x0, thrust, 5 * HOUR).x

    def newton(_, state):
        r, v = state[:3], state[3:]
        radial, normal = r / np.linalg.norm(r), np.cross(r, v) / np.linalg.norm(np.cross(r, v))
        push = thrust @ [radial, np.cross(normal, radial), normal]
        return [*v, *(push - mu * radial / (r @ r))]

    exact = solve_ivp(
        newton, (0, 5 * HOUR), cartesian(design.x0, mu), "DOP853", rtol=1e-13, atol=1e-12
    )
    assert abs(end[0] - design.x0[0]) > 500
    np.testing.assert_allclose(cartesian(end, mu), exact.y[:, -1], rtol=0, atol=1e-6)


def test_the_continuous_law():
    run = fly(*ALONE)
    assert run.ok and run.metrics["largest_rise_of_V"] == 0
    np.testing.assert_allclose(run.z[0], [3.02283e-4, 7.55707e5], rtol=2e-6)
    assert hours(run) == pytest.approx(28.95752, abs=1e-3)
    assert km_s(run) == pytest.approx(26.66141, abs=2e-4)
    assert km_s(fly(*ALONE, "stop_on_arrival=true")) == pytest.approx(26.59978, abs=2e-4)
    assert periapsis(run) == pytest.approx(6652.9997, abs=0.01)
    assert run.constraints["eccentricity"].worst_margin + 1e-3 == pytest.approx(0.0015, abs=2e-6)
    for hour, expected in (
        (10, [11616.051, 0.0015000, 1.699925, 4.727223, 3.136848]),
        (20, [7275.632, 0.0258459, 1.586647, 4.713613, 3.148131]),
        (40, [6887.282, 0.0199319, 1.571477, 4.712437, 3.141521]),
    ):
        (x,) = run.x[run.t == hour * HOUR]
        assert np.all(np.abs(x[:5] - expected) <= [0.02, 1e-5, 1e-5, 1e-5, 1e-5])


@pytest.mark.parametrize("period", [1, 60, 3600])
def test_resetting_the_weights_lowers_them_and_barely_moves_the_entry(period):
    run = fly(ALONE[0], f"law.reset_period_s={period}")
    assert abs(hours(run) - hours(fly(*ALONE))) < 2e-5
    assert run.ok and np.all(np.diff(run["q2"]) <= 0) and run["q2"][-1] < 1e-6 * run["q2"][0]


def test_the_short_way_round():
    run = fly(*ALONE, "law.angles=shortest", "stop_on_arrival=true")
    assert (hours(run), km_s(run)) == pytest.approx((31.1347, 22.7251), abs=2e-4)
    assert run.r[0, 3] == pytest.approx(-np.pi / 2)


@pytest.mark.slow
def test_figure_7_ends_singular():
    run = fly("barrier-transfer-box")
    assert run.status == "singular" and run.violations == ["periapsis", "eccentricity"]
    assert run.t[-1] / HOUR == pytest.approx(10.420, abs=1e-3)
    assert periapsis(run) == pytest.approx(4769.6, abs=0.1)


@pytest.mark.slow
def test_a_polytope_that_is_a_box_flies_as_the_box():
    box = fly(*ALONE, "limits.max_acceleration_km_s2=[1e-3, 8e-4, 9e-4]")
    directions = np.vstack([np.eye(3), -2 * np.eye(3)]).tolist()
    limits = f"limits.max_acceleration_km_s2={[1e-3, 8e-4, 9e-4] * 2}"
    polytope = fly(*ALONE, limits, f"limits.acceleration_directions={directions}")
    assert box.ok and polytope.ok and polytope.metrics["largest_rise_of_V"] == 0
    assert hours(polytope) == pytest.approx(hours(box), abs=1e-3)


def test_a_full_matrix_and_a_start_inside_a_margin_keep_the_limits():
    root = np.sqrt([5e-11, 0.01, 0.005, 0.0075, 5e-4])
    P = np.outer(root, root) * (0.7 * np.eye(5) + 0.3)
    run = fly(*ALONE, f"law.weights={P.tolist()}", "start.a_km=18960", "duration_h=100")
    assert run["B"][0] > 0 and run.ok and run.metrics["largest_rise_of_V"] < 1e-15
    assert run["V"][0] == pytest.approx(run["q1"][0] * 25**2 / 2)  # V just reaches the limit


@pytest.mark.regression
def test_one_barrier_keeps_only_its_own_limit():
    assert fly(*ALONE, "law.barriers=eccentricity").violations == ["periapsis"]
    assert fly(*ALONE, "law.barriers=periapsis").violations == ["eccentricity"]


@pytest.mark.parametrize(("study", "slowest"), [(ALONE, (35.439, 35.441)), (SAMPLED, (35, 35.75))])
def test_every_feasible_start_of_the_mesh_arrives(study, slowest):
    base = govern.load_study(study[0], [study[1], "stop_on_arrival=true", "duration_h=40"]).design
    times = {}
    for a, e in MESH:
        run = govern.simulate(replace(base, start=[a, e, *base.x0[2:]], output_step=60.0))
        assert run.ok and run.effort["tolerance"] == base.solver.tolerance, (a, e)
        assert run.metrics["largest_rise_of_V"] == 0, (a, e)
        times[a, e] = hours(run)
    assert len(times) == 89 and slowest[0] < max(times.values()) < slowest[1]


LEVELS = [7.21522748e-6, 8.04823926e-5, 1.49071408e-4, 9.09265249e-5, 1.60353277e-7]


@pytest.mark.parametrize(
    "method", ["reduced", "nlp", pytest.param("bisection", marks=pytest.mark.slow)]
)
def test_c0_along_the_way(method):
    study = govern.load_study("barrier-transfer")
    start, target = study.design.x0[:5], study.design.targets[0][1]
    level = scenario_level(study.scenario)
    if method != "reduced":
        problem = (
            study.design.loop,
            law.nominal_lyapunov,
            law.barrier_arguments,
            lambda s: [s.r, 0],
        )
        level = govern.LevelSolver(*problem, method=method)
    found = [level(start + (target - start) * k / 4) for k in range(5)]
    np.testing.assert_allclose(found, LEVELS, rtol=1e-7)


def test_the_reduced_c0_is_the_global_minimum_for_any_weights():
    random, two_minima = np.random.default_rng(0), 0
    base = govern.load_study("barrier-transfer", ["limits.min_eccentricity=0"]).scenario
    w = np.geomspace(1e-4, 30, 40_001)
    for _ in range(400):
        root = random.normal(size=(5, 5)) * 10 ** random.uniform(
            [-6, -2, -2, -2, -2], [-4, 0, 0, 0, 0]
        )
        P, e = root.T @ root, random.uniform(0.05, 0.9)
        a = 6653 / (1 - e) * (1 + 10 ** random.uniform(-3, 1))
        covariance = np.linalg.inv(P)[:2, :2]

        def V0(w, a=a, e=e, S=np.linalg.inv(covariance)):  # noqa: B008
            d = np.array([6653 / w - a, 1 - w - e])
            return np.sum(d * (S @ d), axis=0) / 2

        values = V0(w)
        dips = np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
        two_minima += len(dips) > 1
        exact = min(minimize_scalar(V0, bracket=tuple(w[k : k + 3]), tol=1e-13).fun for k in dips)
        exact = min(exact, (e - 5e-4) ** 2 / (2 * covariance[1, 1]))
        exact = min(exact, (0.95 * 1.5) ** 2 / (2 * np.linalg.inv(P)[2, 2]))
        scenario = base.model_copy(
            update={"law": base.law.model_copy(update={"weights": P.tolist()})}
        )
        assert scenario_level(scenario)(np.array([a, e, 1.5])) == pytest.approx(exact, rel=1e-6)
    assert two_minima >= 3


@pytest.mark.parametrize(
    ("horizon", "reached", "entry", "delta_v", "predictions"),
    [(15, 15, 29.567, 26.195, 166), (4, 55, 58.046, 30.076, 606)],
)
def test_the_governor(horizon, reached, entry, delta_v, predictions):
    run = fly("barrier-transfer", f"governor.horizon_h={horizon}")
    assert run.ok and run.metrics["reference_reached_s"] == reached * HOUR
    assert hours(run) == pytest.approx(entry, abs=0.01)
    assert km_s(run) == pytest.approx(delta_v, abs=0.005)
    assert (run.metrics["predictions"], run.metrics["failed_predictions"]) == (predictions, 0)
    assert run.metrics["terminal_level"] == pytest.approx(LEVELS[-1] * (1 - 1e-6), rel=1e-8)
    if horizon == 15:
        np.testing.assert_allclose(
            run.decisions["kappa"][:4], [0.9111, 0.1553, 0.1748, 0.1904], atol=5e-5
        )


def first_step(*settings):
    return fly("barrier-transfer", "duration_h=0.1", *settings).decisions["kappa"][0]


def test_feasibility_is_not_monotone_and_each_method_finds_the_far_step():
    design = govern.load_study("barrier-transfer").design
    predict = govern.Predictor(design.loop, design.solver, lyapunov=law.nominal_lyapunov)

    def feasible(kappa):
        r = design.x0[:5] + kappa * (design.targets[0][1] - design.x0[:5])
        return predict(design.x0, r, 15 * HOUR).value <= design.governor.terminal.level_at(
            design.loop, r
        )

    assert [feasible(k) for k in (0.01, 0.1, 0.3, 0.9, 0.95)] == [True, False, True, True, False]
    for setting in ("governor.method=scan", "governor.method=nlp", "governor.level_method=nlp"):
        assert feasible(kappa := first_step(setting)) and kappa == pytest.approx(0.911, abs=1e-3)


@pytest.mark.regression
def test_a_scan_finds_a_step_that_bisection_misses():
    short = "governor.horizon_h=7.5"
    assert first_step(short) < 0.1 < 0.5 < first_step(short, "governor.method=scan")


def test_a_step_below_delta_is_rejected_unless_it_arrives():
    design = govern.load_study("barrier-transfer").design
    way = design.targets[0][1] - design.x0[:5]
    step = first_step() * np.sqrt(way @ design.loop.all_parameters["P"].value @ way)
    assert first_step(f"governor.delta={0.999 * step}") > 0
    assert first_step(f"governor.delta={1.001 * step}") == 0
    assert first_step("governor.delta=10", "governor.horizon_h=40") == 1


@pytest.mark.regression
def test_a_terminal_level_of_the_users_is_flown_with_a_warning():
    summary = govern.run(ALONE[0], [ALONE[1], "governor.terminal_level=3.97023e-7"]).summary
    assert summary["metrics"]["terminal_level"] == 3.97023e-7
    assert summary["metrics"]["arrival_time_s"] < 28 * HOUR and "above c0" in summary["warnings"][0]


@pytest.mark.slow
def test_the_slow_case(monkeypatch):
    keys = ("a_km", "e", "i_rad", "raan_rad", "argp_rad")
    settings = [f"start.{k}={v}" for k, v in zip(keys, [12000, 0.3, 0.9, 1, 3], strict=True)]
    settings += [f"target.{k}={v}" for k, v in zip(keys, [8000, 0.005, 0.3, 4, 1], strict=True)]
    settings += ["law.weights=[5e-11, 0.1, 5e-4, 7.5e-4, 5e-4]", "duration_h=600"]
    assert hours(fly("barrier-transfer", *settings, "governor.kind=none")) == pytest.approx(
        471, abs=0.5
    )
    settings += ["governor.period_h=2", "governor.bisections=8"]

    def governed():
        """The hours, and the most of the way to the equator that a terminal set reaches."""
        study = govern.load_study("barrier-transfer", settings)
        run, c0 = govern.simulate(study.design), scenario_level(study.scenario)
        assert run.ok
        return hours(run), max(np.sqrt(2 * c0(r) / 5e-4) / r[2] for r in np.unique(run.r, axis=0))

    assert governed()[1] == pytest.approx(0.95)
    # The reference time is for the paper's c0, which ignores the inclination.
    monkeypatch.setattr(level, "_TO_THE_EQUATOR", 1e3)
    monkeypatch.setattr(level, "_level", cache(level._level.__wrapped__))
    taken, reach = governed()
    assert taken == pytest.approx(252.8, abs=0.05) and reach > 1


@pytest.mark.parametrize(
    ("hold", "entry", "delta_v", "lowest"),
    [(1, 28.9625, 26.599, 6653.00), (10, 29.014, 26.590, 6653.00), (60, 29.55, 26.555, 6652.92)],
)
def test_the_sampled_law(hold, entry, delta_v, lowest):
    for sampling in ("one-step", "guarded"):
        run = fly(*SAMPLED, f"law.hold_s={hold}", f"law.sampling={sampling}")
        assert run.ok and (hours(run), km_s(run)) == pytest.approx((entry, delta_v), rel=0.01)
        assert periapsis(run) == pytest.approx(lowest, abs=0.5)
        assert (run.metrics["largest_rise_of_V"] > 0) == (hold == 60 and sampling == "one-step")


@pytest.mark.slow
def test_the_plain_hold_chatters_and_the_governed_sampled_law_does_not():
    assert km_s(fly(*SAMPLED, "law.sampling=plain", "law.hold_s=10")) == pytest.approx(
        33.92, rel=0.01
    )
    plain = fly(*SAMPLED, "law.sampling=plain")
    assert km_s(plain) == pytest.approx(44.22, rel=0.01) and "periapsis" in plain.violations
    assert periapsis(plain) == pytest.approx(6525.7, abs=0.5)
    governed = fly(SAMPLED[0], "law.sampling=one-step")
    assert (hours(governed), km_s(governed)) == pytest.approx((29.75, 26.14), rel=0.01)
    short = fly(SAMPLED[0], "law.sampling=one-step", "governor.horizon_h=4")
    assert (hours(short), km_s(short)) == pytest.approx((69, 34), rel=0.01)


@pytest.mark.parametrize(
    ("setting", "told"),
    [
        ("law.weights=[1, 1, 1, 1, -1]", "law.weights: P is not positive definite"),
        ("law.weights=[1, 1]", "five numbers"),
        (
            "law.weights=[[1,2,0,0,0],[0,1,0,0,0],[0,0,1,0,0],[0,0,0,1,0],[0,0,0,0,1]]",
            "not symmetric",
        ),
        ("start.e=1", "start.e: It must be less than 1"),
        ("start.e=nan", "NaN"),
        ("start.e=0", "singular at e = 0"),
        ("target.e=0", "singular at e = 0"),
        ("start.i_deg=0", "equatorial"),
        ("target.i_rad=0", "equatorial"),
        ("start.e=0.8", "breaks the limit of 6628 km. Raise it, or lower limits.min_periapsis_km"),
        ("target.a_km=6780", "inside the barrier's margin, so c0 = 0"),
        ("limits.max_acceleration_km_s2=[1, 2]", "a list of 3"),
        ("limits.acceleration_directions=[[1, 0, 0]]", "not bounded"),
        ("governor.horizn_h=4", "Did you mean horizon_h"),
        ("governor.kind=convergance", "Did you mean convergence"),
        ("law.hold_s=7", "whole number of the law's 7 s samples"),
    ],
)
def test_bad_input_is_told_in_a_line(setting, told):
    with pytest.raises(govern.InputError, match=told) as caught:
        fly("barrier-transfer", setting)
    assert str(caught.value).startswith("barrier-transfer") and "\n" not in str(caught.value)


@pytest.mark.slow
@pytest.mark.regression
def test_a_wide_terminal_set_is_warned_of_and_the_miss_is_reported(tmp_path):
    far = {"start": {"a_km": 24000, "e": 0.3, "i_deg": 45}, "stop_on_arrival": True}
    far["target"] = {"a_km": 26560, "e": 0.3, "i_deg": 55}
    summary = govern.run(ALONE[0], far).summary
    assert summary["metrics"]["arrival_time_s"] == 0 and "[arrival]" in summary["warnings"][0]
    errors = [summary["metrics"][f"error_in_{name}"] for name in ("a_km", "i_deg")]
    assert errors == pytest.approx([-2560, -10])
    swept = govern.sweep(
        ALONE[0], far, grid=["start.e=0.3,2"], workers=1, out=tmp_path, report=False
    )
    invalid, warned = swept.summary["warnings"]
    assert "Number 1: start.e" in invalid and summary["warnings"][0] in warned
    assert swept.rows[0]["warnings"] == summary["warnings"][0]
    tight = govern.run(ALONE[0], far | {"arrival": {"a_km": 50, "e": 0.005, "angles_deg": 1}})
    assert tight.ok and abs(tight.summary["metrics"]["error_in_a_km"]) <= 50.001
    assert tight.summary["warnings"] == govern.run(ALONE[0]).summary["warnings"] == []
