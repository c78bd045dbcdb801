"""The barrier transfer's assumptions, against reference values and independent formulas."""

import json
from functools import cache

import numpy as np
import pytest

import govern
from govern.cli import main
from govern.models.barrier_transfer.assumptions.case import Case
from govern.models.barrier_transfer.assumptions.sets import segment_knots
from govern.studies import verify_assumptions
from govern.studies.benchmarks import barrier_proofs
from govern.studies.benchmarks.verification import measure
from govern.verify import Budget

slow = pytest.mark.slow
P = np.array([5e-11, 0.01, 0.005, 0.0075, 5e-4])
START = np.array([21378, 0.65, np.pi / 10, 0, np.pi])
TARGET = np.array([6878, 0.02, np.pi / 2, 3 * np.pi / 2, np.pi])
C0 = 1.60353277e-7
SHORT = "duration_h=1"  # for claims that do not depend on the run
PRINTED = "governor.terminal_level=3.97023e-7"
HELD = "law.hold_s=60"
BRIEF = Budget(samples=32, starts=1)


@cache
def flown(*settings):
    study = govern.load_study("barrier-transfer", settings)
    return study, govern.simulate(study.design)


def found(name, *settings, budget=None):
    study, run = flown(*settings)
    return next(claim for claim in study.design.claims(run) if claim.name == name).check(budget)


def elements(witness):
    return np.array([witness[key] for key in ("a_km", "e", "i_rad", "raan_rad", "argp_rad")])


def c0_by_scanning(reference):
    e = np.linspace(0, 0.9, 90001)
    along = P[0] * (6653 / (1 - e) - reference[0]) ** 2 + P[1] * (e - reference[1]) ** 2
    return min(along.min(), P[1] * (reference[1] - 0.0015) ** 2) / 2


def test_a1_is_proved_at_every_level_flown():
    finding = found("A1")
    assert finding.verdict == "proved"
    assert len(finding.parts) == 6
    assert finding.values["level_at_the_target"] == pytest.approx(C0 * (1 - 1e-6), rel=1e-7)
    assert 0 <= finding.bound <= finding.worst_margin < 1e-4
    assert f"{len(np.unique(flown()[1].r, axis=0)) - 1} virtual targets" in finding.statement


def test_the_level_proved_on_the_segment_is_within_one_percent_of_c0():
    study, run = flown(SHORT)
    knots = segment_knots(Case(study.scenario, study.design, run))
    for fraction in [0, 1, *np.random.default_rng(0).beta(0.4, 0.4, 200)]:
        c0 = c0_by_scanning(START + fraction * (TARGET - START))
        assert 0.99 * c0 <= np.interp(fraction, *knots.T) ** 2 < c0


def test_the_printed_level_is_refuted():
    finding = found("A1", SHORT, PRINTED)
    x = elements(finding.witness)
    assert finding.verdict == "refuted"
    assert x[0] * (1 - x[1]) == pytest.approx(6603.01, abs=0.01)
    assert P @ (x - TARGET) ** 2 / 2 <= 3.97023e-7
    assert C0 * (1 - 1e-5) < finding.remedy.value < C0


@slow
def test_a_level_one_part_in_a_million_too_high_is_refuted():
    assert found("A1", SHORT, f"governor.terminal_level={C0 * (1 + 1e-6)}").verdict == "refuted"


def test_a3_is_proved_with_a_thrust_limit_of_2e_4():
    finding = found("A3", SHORT, "limits.max_acceleration_km_s2=2e-4")
    assert finding.verdict == "proved"
    assert finding.witness["command_km_s2"] == pytest.approx(1.73652e-4, abs=1e-9)


@slow
def test_a3_is_refuted_with_1_7e_4_and_its_remedy_is_proved():
    limit = "limits.max_acceleration_km_s2=1.7e-4"
    finding = found("A3", SHORT, limit)
    assert finding.verdict == "refuted"
    assert P @ (elements(finding.witness) - TARGET) ** 2 / 2 <= C0
    mended, larger = (f"{finding.remedy.key}={finding.remedy.value * k}" for k in (1, 1.03))
    assert [found(name, SHORT, limit, mended).verdict for name in ("A1", "A3")] == ["proved"] * 2
    assert found("A3", SHORT, limit, larger).verdict == "refuted"


def test_the_gramian_matches_its_reference():
    finding = found("excitation", SHORT)
    assert finding.verdict == "tested"
    assert list(finding.values.values()) == pytest.approx([48.9777, 0.245379], rel=3e-6)


def test_v_does_not_rise_under_the_continuous_law():
    assert found("descent", budget=Budget(samples=128)).verdict == "tested"


def test_a2_is_proved_near_the_equator_where_c0_stops_short_of_it():
    settings = (SHORT, "start.i_deg=2", "governor.horizon_h=2")
    finding = found("A2", *settings, budget=BRIEF)
    assert [part.verdict for part in finding.parts] == [
        "proved"
    ] * 3 and finding.verdict == "proved"
    study, run = flown(*settings)
    level = Case(study.scenario, study.design, run).c0(study.design.x0[:5])
    assert np.degrees(np.sqrt(2 * level / P[2])) == pytest.approx(0.95 * 2)


@slow
@pytest.mark.parametrize(
    ("settings", "premise"),
    [
        ((PRINTED,), "A1"),
        (("start.i_deg=0.2", "governor.terminal_level=1.5e-7"), "domain"),
        (("start.i_deg=179.8", "governor.terminal_level=1.5e-7"), "domain"),
    ],
)
def test_a2_is_not_proved_from_a_false_premise(settings, premise):
    finding = found("A2", SHORT, *settings, budget=BRIEF)
    assert finding.verdict != "proved" and f"{premise} is refuted" in " ".join(finding.notes)
    if premise == "domain":
        assert "singular" in finding.remedy.text
        remedy = f"{finding.remedy.key}={finding.remedy.value * 0.99}"
        assert found("A2", SHORT, settings[0], remedy, budget=BRIEF).verdict == "proved"


@slow
@pytest.mark.parametrize("seed", range(3))
def test_a_second_model_finds_no_counterexample_on_the_edge_of_a_proved_set(seed):
    study, random = barrier_proofs.random_transfer(seed), np.random.default_rng(seed)
    assert set(barrier_proofs.verdicts(study).values()) == {"proved"}
    assert not list(barrier_proofs.Transfer(study).counterexamples(random, 12))
    weak = barrier_proofs.Transfer(study.changed({"limits.max_acceleration_km_s2": 1e-7}))
    assert "A3" in weak.counterexamples(random, 1)


@slow
@pytest.mark.parametrize(("hours", "rough"), [(15, 0.01), (4, 0.002)])
def test_a2_agrees_with_rough_reference_values(hours, rough):
    finding = found("A2", SHORT, f"governor.horizon_h={hours}")
    assert finding.verdict == "proved"
    assert float(f"{finding.values['eps']:.0e}") == rough  # known to one digit
    assert 0 < finding.values["eps_in_the_P_norm"] < np.sqrt(2 * C0)  # or the set would vanish


@slow
@pytest.mark.regression
def test_a2_finds_the_slow_error_that_high_gain_leaves():
    """Random samples and the Gramian both miss this mix of inclination and node."""
    study, _ = flown(SHORT, PRINTED)
    x = [21383.91, 0.650138, 0.322007, -0.007668, 3.150883, 3.300713]
    step = 0.008 * np.array([0, 0.0273, -0.5608, 0.8249, -0.0656])
    end = govern.Predictor(study.design.loop, study.design.solver)(x, START + step, 15 * 3600)
    assert P @ (x[:5] - START) ** 2 / 2 <= 3.97023e-7 * (1 + 1e-3)
    assert P @ (end.x[:5] - START - step) ** 2 / 2 > 3.97023e-7 * 1.05
    assert found("A2", SHORT, PRINTED).values["eps"] < 0.008


@slow
@pytest.mark.regression
def test_the_least_step_fails_if_delta_rejects_every_feasible_step_and_names_a_horizon():
    settings = (SHORT, "governor.delta=3e-4")
    finding = found("least_step", *settings, "governor.horizon_h=2")
    assert finding.verdict == "refuted"
    assert "eps" not in finding.values
    assert found("least_step", *settings, f"{finding.remedy.key}={finding.remedy.value}").passed


@slow
@pytest.mark.parametrize("kind", ["convergence", "reference"])
def test_the_least_step_fails_if_the_search_is_too_coarse_to_move(kind):
    settings = ("duration_h=3", "governor.horizon_h=4", f"governor.kind={kind}")
    coarse = (*settings, "governor.bisections=0")
    assert np.ptp(flown(*coarse)[1].r, axis=0).max() == 0
    finding = found("least_step", *coarse)
    assert finding.verdict == "refuted" and finding.remedy.key == "governor.bisections"
    assert found("A2", *coarse, HELD).verdict != "refuted"
    assert found("least_step", *settings, f"governor.bisections={finding.remedy.value}").passed


@slow
@pytest.mark.regression
def test_each_finding_says_whether_it_covers_the_sampled_loop():
    result = govern.verify_design("barrier-transfer-flight")
    notes = {name: " ".join(claim["notes"]) for name, claim in result.summary["claims"].items()}
    assert result.ok and result.summary["claims"]["A2"]["verdict"] == "tested"
    assert all("Covers the sampled loop" in notes[name] for name in ("A1", "A2", "descent"))
    assert all("Does not cover" in notes[name] for name in ("A3", "excitation"))


@slow
def test_a_plain_hold_is_caught_where_the_continuous_law_passes():
    settings, budget = (SHORT, HELD, "law.sampling=plain"), Budget(samples=128, starts=1)
    finding = found("descent", *settings, budget=budget)
    assert finding.verdict == "refuted"
    assert "guarded" in finding.remedy.text
    assert found("A2", *settings, budget=budget).verdict == "refuted"


@slow
@pytest.mark.regression
def test_a_full_weight_matrix_and_a_box_of_thrust():
    mixing = np.full((5, 5), 0.3) + 0.7 * np.eye(5)
    weights = f"law.weights={(mixing * np.sqrt(np.outer(P, P))).tolist()}"
    settings = (SHORT, weights, "limits.max_acceleration_km_s2=[1e-3, 1e-3, 5e-4]")
    assert [found(name, *settings).verdict for name in ("A1", "A3")] == ["proved"] * 2


@slow
def test_the_command_refutes_the_printed_level_and_draws_it(tmp_path, capsys):
    assert (
        main(["verify", "barrier-transfer", "--set", PRINTED, "--out", str(tmp_path), "--json"])
        == 1
    )
    a1 = json.loads(capsys.readouterr().out)["claims"]["A1"]
    assert a1["verdict"] == "refuted"
    assert a1["witness"]["periapsis_km"] == pytest.approx(6603.0, abs=0.05)
    drawn = {path.stem for path in (tmp_path / "figures").iterdir()}
    assert drawn >= {"a1-set", "a1-levels", "a3-command"}


@slow
def test_the_script_passes_the_bundled_study_and_fails_the_printed_level(capsys):
    assert verify_assumptions.main() == 0
    assert {"A1: proved", "A2: proved", "A3: proved"} <= set(capsys.readouterr().out.splitlines())
    assert verify_assumptions.main("barrier-transfer-ungoverned", PRINTED) == 1
    assert verify_assumptions.main("barrier-transfer", "governor.horizon=1") == 2


@slow
def test_the_proofs_cost_at_most_ten_runs():
    seconds, findings = measure([], rounds=1)
    assert [finding.verdict for finding in findings] == ["proved"] * 2
    assert seconds["proofs"] <= 10 * seconds["run"]
