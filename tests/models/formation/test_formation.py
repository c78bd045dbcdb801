"""Runs of the formation model."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
from oem import OrbitEphemerisMessage
from scipy.linalg import expm
from scipy.spatial.distance import pdist

import govern
from govern.governors.parameter import search as parameter_search
from govern.models.formation import paper
from govern.models.formation.formation import Formation
from govern.studies.benchmarks.formation import numpy_cost

N, STEP = 1.144e-3, 109.84
RATES = np.eye(6, k=3)
RATES[3, 0], RATES[3, 4], RATES[4, 3], RATES[5, 2] = 3 * N**2, 2 * N, -2 * N, -(N**2)
OPTIMAL = {"governor.start": "optimal"}


def fly(settings=(), study="formation"):
    return govern.run(study, settings).trajectory


@pytest.mark.parametrize(
    ("settings", "first", "reached", "delta_v", "separation", "impulse"),
    [
        ({}, [0.5, 2.2, 0.7], 86, [4.530868, 4.040203, 7.895273], 1.065029, 0.974713),
        (OPTIMAL, [2.7, 3.9, 0.5], 143, [7.496611, 4.876562, 7.858263], 1.331395, 0.955777),
        (
            OPTIMAL | {"governor.update": "optimal"},
            *([2.7, 3.9, 0.5], 116, [4.793365, 4.592870, 7.862275], 1.086454, 0.955777),
        ),
        ({"governor.kind": "none"}, None, None, [4.370597, 4.203682, 8.442763], 0.364915, 1.052673),
    ],
)
def test_the_papers_case(settings, first, reached, delta_v, separation, impulse):
    run = fly(settings)
    metrics = run.metrics
    assert (metrics.get("first_scales"), metrics["scales_reached_step"]) == (first, reached)
    assert metrics["delta_v_each_m_s"] == pytest.approx(delta_v, abs=1e-5)
    assert metrics["delta_v_m_s"] == pytest.approx(sum(delta_v), abs=1e-5)
    assert metrics["min_separation_km"] == pytest.approx(separation, abs=1e-5)
    assert metrics["max_impulse_m_s"] == pytest.approx(impulse, abs=1e-5)
    assert metrics["target_separation_km"] == pytest.approx(1.336312, abs=1e-6)
    assert run.status == "arrived"
    assert run.violations == ([] if first else ["impulse", "separation", "collision"])


def test_the_feasible_vectors_at_the_start():
    design = govern.load_study("formation", OPTIMAL).design
    pilot, target = design.governor.pilot(design.loop, design.solver), design.targets[0][1]
    best = pilot.init(govern.Situation(0, design.x0, np.empty(0), target, target))
    assert best.record["cost"] == pytest.approx(197.704766, abs=1e-5)
    tables, count = pilot.routine.preparation.tables, 0
    for a in np.flatnonzero(tables.alive[0]):
        left = np.vstack([tables.alive[:1], tables.compatible(0, a, tables.alive)])
        count += sum(tables.compatible(1, b, left).sum() for b in np.flatnonzero(left[1]))
    assert count == 5743


def test_the_exact_search_equals_brute_force():
    vectors, feasible = np.array(list(product([0.5, 1, 1.5, 2, 2.5, 3], repeat=3))), 0
    for seed in range(12):
        random = np.random.default_rng(seed)
        positions = np.add([[0, -5, 0], [0, 4, 0], [0, 0, 2]], random.uniform(-1.5, 1.5, (3, 3)))
        settings = {"spacecraft.positions_km": positions, "steps": 1, "limits.max_impulse_m_s": 1.2}
        settings["governor.scales"] = {"first": 0.5, "step": 0.5, "count": 6}
        study = govern.load_study("formation", OPTIMAL | settings)
        J, run = np.array(list(map(numpy_cost(study.scenario), vectors))), fly(study=study)
        assert (run.status == "infeasible") == np.isinf(J.min())
        if np.isfinite(J.min()):
            feasible += 1
            assert run.metrics["first_scales"] == vectors[J.argmin()].tolist()
            assert run.metrics["first_cost"] == pytest.approx(J.min(), rel=1e-7)
    assert 4 <= feasible < 12


@pytest.mark.parametrize(
    "study",
    [
        "formation-elliptic",
        "formation-safe",
        pytest.param("formation-30", marks=pytest.mark.slow),
        pytest.param("formation-time-shift", marks=pytest.mark.slow),
    ],
)
@pytest.mark.regression
def test_a_bundled_study_arrives_only_thanks_to_its_governor(study):
    design = govern.load_study(study).design
    run = govern.simulate(design)
    assert run.ok and run.metrics["unsafe_updates"] == 0
    assert run.metrics["min_separation_between_samples_km"] >= 1
    assert govern.simulate(replace(design, governor=None)).violations


@pytest.mark.slow
def test_for_30_spacecraft_the_milp_alone_finds_the_same_optimum(monkeypatch):
    found = []
    for nodes in (0, parameter_search.NODES):
        monkeypatch.setattr(parameter_search, "NODES", nodes)
        settings = {"steps": 1, "governor.time_limit_s": 300}
        found.append(fly(OPTIMAL | settings, "formation-30").metrics)
    assert [metrics["optimality_gap"] for metrics in found] == [0, 0]
    assert found[0]["first_scales"] == found[1]["first_scales"]
    assert found[0]["first_cost"] < fly({"steps": 1}, "formation-30").metrics["first_cost"]


def test_time_shifts_track_the_reference_later_and_move_one_step_at_a_time():
    run = fly({"governor.kind": "both"})
    assert run.ok
    K = Formation(govern.load_study("formation").scenario).motion.K[0]
    shifts = run.r.reshape(-1, 3, 2)
    for step, craft in product(range(0, 70, 7), range(3)):
        scale, later = shifts[step, craft]
        ahead = step + [17, 0, 33][craft] + later
        desired = scale * expm(RATES * STEP * ahead) @ [1, 0, 0, 0, -2 * N, 0]
        command = K @ (run.x[step].reshape(3, 6)[craft] - desired)
        np.testing.assert_allclose(run[f"impulse_{craft + 1}"][step], command, atol=1e-13)
    assert set(np.diff(shifts[:, :, 1], axis=0).ravel() % 50) == {0, 1, 49}


def test_the_rounded_nlp_lowers_the_cost_and_keeps_the_limits():
    nlp, rotated = (fly({"governor.update": update, "steps": 12}) for update in ("nlp", "rotate"))
    assert not nlp.violations and nlp.metrics["unconverged_nlps"] == 0
    assert nlp.decisions["cost"][1] < rotated.decisions["cost"][1]
    np.testing.assert_array_equal(nlp.r, np.round(nlp.r, 1))


def test_a_disturbed_run_tells_applied_from_commanded():
    run = fly({"steps": 1500}, "formation-disturbed")
    applied = run.group("applied").reshape(-1, 3, 3)
    w = 1e3 * (applied - run.u.reshape(-1, 3, 3))
    radii = np.linalg.norm(w, axis=2) / 0.1
    assert radii.max() <= 1 and np.mean(radii**3) == pytest.approx(0.5, abs=0.02)
    x = run.x.reshape(-1, 3, 6)
    kicked = x + np.pad(applied, ((0, 0), (0, 0), (3, 0)))
    np.testing.assert_allclose(kicked[:-1] @ expm(RATES * STEP).T, x[1:], atol=1e-12)
    metrics = run.metrics
    assert metrics["applied_delta_v_m_s"] == pytest.approx(sum(metrics["applied_delta_v_each_m_s"]))
    assert metrics["applied_delta_v_m_s"] > 1.5 * metrics["delta_v_m_s"]
    np.testing.assert_array_equal(fly(study="formation-disturbed").x, run.x[:151])
    assert not np.allclose(fly({"disturbance.seed": 1}, "formation-disturbed").x, run.x[:151])


def test_the_separation_between_samples_is_that_of_the_free_motion():
    run = fly({"governor.kind": "none", "steps": 60}, "formation-disturbed")
    applied = run.group("applied").reshape(-1, 3, 3)
    kicked = (run.x.reshape(-1, 3, 6) + np.pad(applied, ((0, 0), (0, 0), (3, 0))))[:-1]
    coasts = np.array([expm(RATES * t)[:3] for t in np.linspace(0, STEP, 1000)])
    least = min(
        np.linalg.norm(coasts @ (kicked[:, i] - kicked[:, j]).T, axis=1).min()
        for i, j in combinations(range(3), 2)
    )
    assert run.metrics["min_separation_between_samples_km"] == pytest.approx(least, abs=1e-5)
    assert least < run.metrics["min_separation_km"] - 1e-4


def test_steps_with_no_feasible_candidate_are_counted_and_hold_the_scales():
    result = govern.run("formation", SHORT_SIGHTED)
    run = result.trajectory
    stuck = np.flatnonzero(run.decisions["outcome"] == govern.Outcome.UNSAFE)
    assert run.metrics["unsafe_updates"] == len(stuck) > 0
    np.testing.assert_array_equal(run.r[stuck], run.r[stuck - 1])
    assert any("no reference passed" in warning for warning in result.summary["warnings"])


SHORT_SIGHTED = {
    "spacecraft.positions_km": [[0, 5, 0], [0, 7.5, 0.3], [0, -9, 0]],
    "spacecraft.phase_steps": [0, 17, 33],
    "spacecraft.scales": [0.8, 1.2, 1.6],
}


def test_the_tolerated_disturbance_is_where_the_target_stops_being_feasible():
    most = fly().metrics["tolerated_disturbance_m_s"]
    assert most == pytest.approx(0.0092, abs=5e-5)
    for factor, reaches in ((0.99, True), (1.02, False)):
        settings = {"governor.disturbance_bound_m_s": factor * most, "governor.horizon_steps": 300}
        result = govern.run("formation", settings)
        assert result.ok == reaches and bool(result.summary["warnings"]) != reaches
    refused = fly({"governor.disturbance_bound_m_s": 0.1})
    assert refused.status == "infeasible"
    assert "spacecraft 3 keep the tightened limit impulse" in refused.message


def test_tightening_holds_against_disturbances_that_push_a_pair_together():
    design = govern.load_study("formation-tightened").design
    motion = Formation(govern.load_study("formation").scenario).motion
    positions = fly({"disturbance.radius_m_s": 0}, "formation-tightened").x.reshape(-1, 3, 6)[
        ..., :3
    ]
    end = 150 + np.linalg.norm(positions[150:, 0] - positions[150:, 1], axis=1).argmin()
    effects = (motion.response(end - 1)[0] @ motion.A[0][:, 3:])[::-1, :3]
    toward = (positions[end, 1] - positions[end, 0]) @ effects
    w = np.zeros((201, 3, 3))
    w[:end, 0] = 9e-6 * toward / np.linalg.norm(toward, axis=1, keepdims=True)
    w[:, 1] = -w[:, 0]
    noise = replace(design.truth.noise, rows=w.reshape(201, 9))
    run = govern.simulate(replace(design, truth=replace(design.truth, noise=noise)))
    assert not run.violations and run.metrics["unsafe_updates"] == 0
    apart = np.linalg.norm(positions[end, 1] - positions[end, 0])
    lost = 2 * 9e-6 * np.linalg.norm(toward, axis=1).sum() / apart
    assert pdist(run.x[end].reshape(3, 6)[:, :3]).min() == pytest.approx(apart - lost, abs=0.01)


@pytest.mark.slow
def test_with_tightening_none_of_200_seeds_breaks_a_constraint():
    runs = [fly({"disturbance.seed": seed}, "formation-tightened") for seed in range(200)]
    assert all(run.ok and run.metrics["unsafe_updates"] == 0 for run in runs)


def test_each_spacecraft_may_have_its_own_reference():
    positions, velocities = [[1, 0, 2], [0, 9, 0], [0, 0, 0]], [[0, -2.288, 0], [0] * 3, [1, 0, 1]]
    settings = {
        "spacecraft.reference_positions_km": positions,
        "spacecraft.reference_velocities_m_s": velocities,
        "spacecraft.phase_steps": [0, 0, 4],
        "limits.min_separation_km": 0.1,
        "governor.kind": "none",
        "steps": 400,
    }
    references = np.hstack([positions, np.divide(velocities, 1e3)])
    expected = [
        scale * expm(RATES * STEP * (400 + phase)) @ reference
        for scale, phase, reference in zip([0.5, 1, 1.5], [0, 0, 4], references, strict=True)
    ]
    np.testing.assert_allclose(fly(settings).x[-1], np.ravel(expected), atol=1e-5)
    with pytest.raises(govern.InputError, match=r"spacecraft 1 drifts.*-2\.288 m/s closes"):
        fly(settings | {"spacecraft.reference_velocities_m_s[0][1]": -2})


@pytest.mark.regression
def test_a_governor_that_is_stuck_says_so():
    result = govern.run("formation", {"governor.error_weight": 10})
    assert result.summary["status"] == "timeout"
    assert "short of the target" in result.summary["warnings"][0]


@pytest.mark.slow
def test_one_spacecraft_is_a_formation():
    craft = {"positions_km": [[0, -10, 0]], "scales": [1.5], "phase_steps": [33]}
    run = fly({f"spacecraft.{key}": value for key, value in craft.items()})
    assert run.ok and run.metrics["min_separation_km"] is None


@pytest.mark.slow
@pytest.mark.regression
def test_the_true_plant_is_near_the_linear_one_and_j2_moves_it():
    kepler, oblate = (fly({"truth.j2": on}, "formation-elliptic") for on in (False, True))
    assert kepler.ok and not oblate.violations and oblate.metrics["scales_reached_step"]
    alone = {"governor.kind": "none"}  # whose path has no discrete choice for an error to flip
    linear, true = (fly(alone | more, "formation-elliptic") for more in ({}, {"truth.j2": False}))
    assert 1e-5 < np.abs(true.x - linear.x).max() < 0.05
    assert oblate.metrics["final_error_km"] > 2 * kepler.metrics["final_error_km"]
    assert oblate.constraints["applied_impulse"].worst_margin > 0


@pytest.mark.slow
@pytest.mark.regression
def test_the_report_and_the_ephemerides(tmp_path):
    result = govern.run("formation-elliptic", {"steps": 20}, out=tmp_path / "out")
    figures = {path.stem for path in (result.folder / "figures").iterdir()}
    kinds = product(("path", "separation", "impulse", "error"), ("governed", "ungoverned"))
    assert figures >= {"scales", *map("-".join, kinds)}
    reference, second = (
        np.array([s.vector for s in OrbitEphemerisMessage.open(result.folder / f"{n}.oem").states])
        for n in ("reference", "spacecraft-2")
    )
    np.testing.assert_allclose(
        np.linalg.norm((second - reference)[:, :3], axis=1),
        np.linalg.norm(result.trajectory["position_2"], axis=1),
        atol=1e-9,
    )
    assert np.linalg.norm(reference[0, :3]) == pytest.approx(8400)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"spacecraft.positions_km[2][1]": -8.5}, r"separation \(spacecraft 2 and 3\)"),
        ({"spacecraft.phase_steps": [17, 0, 1]}, "target.*separation: spacecraft 2 and 3"),
        ({"spacecraft.scales": [0.5, 1.04, 1.5]}, "spacecraft 2 is not among.*nearest is 1"),
        ({"spacecraft.scales": [1, 2]}, "one for each spacecraft"),
        ({"spacecraft.positions_km": [[0, 0, 0]] * 201}, "200"),
        ({"orbit.e": 0.3}, "steps_per_orbit"),
        ({"orbit.a_km": 7000}, "exactly one"),
        ({"orbit.mean_motion_rad_s": 0.01}, "inside the body"),
        ({"orbit.step_s": 5000}, "a third"),
        ({"law.input_weight": 1e20, "law.state_weights": [1e-20] * 6}, "no gain"),
        ({"governor.scales.count": 10_000, "governor.kind": "both"}, "Coarsen"),
        ({"output.step_s": 1000}, "every step"),
    ],
)
def test_bad_input_is_explained(settings, words):
    with pytest.raises(govern.InputError, match=words):
        fly(settings)


@pytest.mark.slow
def test_the_paper_is_reproduced():
    results = {result.subject.partition(":")[0]: result for result in paper.reproduce()}
    assert all(results[f"Figure {name}"].panels for name in ("2a", "2b", "2c", "3"))
    assert "4.531, 4.040, 7.895" in results["Delta-v of each spacecraft"].ours
    assert results["Figure 2b"].differs and results["Figure 2a"].agrees


@pytest.mark.regression
def test_a_perturbed_formation_that_has_only_just_arrived_says_so():
    summary = govern.run("formation", {"truth.j2": True}).summary
    assert summary["status"] == "arrived" and "may leave again" in summary["warnings"][0]
    assert fly({"truth.j2": True, "steps": 230}).status == "timeout"
