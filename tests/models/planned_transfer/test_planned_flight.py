"""Flights along a plan, judged apart from the model where that is possible."""

import math
from dataclasses import replace

import numpy as np
import pytest
from support import astro

import govern
from govern.models.planned_transfer.law import BarrierLaw
from govern.models.planned_transfer.terminal import TerminalSet
from govern.studies.benchmarks.planned_transfer import CASES, LOW_RAISES, fly, study, transfer
from govern.verify import Budget

DAY = 86400
MODEL = "planned-transfer"
LOW, HIGH = 6950, 7900
# One structure serves the tests without J2, so that they compile once.
RAISE = transfer((7000, 0.001, 30), (7600, 0, 31), (0.4, 300, 2000), LOW) | {
    "limits.max_apoapsis_km": HIGH,
    "duration_d": 20,
}
SMALL = Budget(samples=64, starts=1, evaluations=40)
LOW_RAISE = LOW_RAISES["250 km up from 300 km"]
# Each flight needs the governor compiled. The benchmark flies the published and random cases.
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("planned")]


def with_parameters(design, **values):
    known = design.loop.parameters
    changed = {name: replace(known[name], value=value) for name, value in values.items()}
    return replace(design, loop=replace(design.loop, parameters={**known, **changed}), metrics=None)


def test_a_flight_arrives_by_its_ephemeris_in_about_edelbaums_time():
    result, files = astro.flown(study(MODEL, RAISE))
    metrics = result.summary["metrics"]
    assert result.ok and not result.summary["warnings"]
    end = astro.elements(astro.vectors(astro.states(files["spacecraft.oem"])[1][-1]))
    assert np.all(np.abs(end[:3] - [7600, 0, 31]) <= 1.0001 * np.array([7.6, 1e-3, 0.1]))
    v0, v1 = (math.sqrt(astro.MU / a) for a in (7000, 7600))
    edelbaum = math.sqrt(v0**2 + v1**2 - 2 * v0 * v1 * math.cos(math.pi / 2 * math.radians(1)))
    assert 0.97 * edelbaum < metrics["plan_delta_v_m_s"] / 1e3 < edelbaum  # whose yaw is fixed
    assert 0.97 < metrics["time_over_plan"] < 1.01


@pytest.mark.parametrize("kind", ["dive", "climb", "stretch", "noise"])
def test_the_limits_hold_whatever_the_plan_is(kind):
    design = study(MODEL, RAISE | {"duration_d": 8}).design
    way, random = np.linspace(0, 1, 65), np.random.default_rng(1)
    table = {name: 0 * way for name in design.loop.parameters if "costate" in name}
    table |= {"plan_delta_v": 3 * way, "plan_p": 7000 + 0 * way, "plan_f": 0 * way}
    table |= {
        "dive": {"plan_p": 7000 - 3000 * way, "plan_costate_p": -1 + 0 * way},
        "climb": {"plan_p": 7000 + 9000 * way, "plan_costate_p": 1 + 0 * way},
        "stretch": {"plan_f": 0.6 * way, "plan_costate_f": 1 + 0 * way},
        "noise": {name: random.uniform(-1, 1, 65) for name in [*table][:5]}
        | {"plan_f": random.uniform(-1, 1, 65), "plan_p": random.uniform(1, 20000, 65)},
    }[kind]
    run = govern.simulate(with_parameters(design, **table))
    assert run.status in ("timeout", "arrived") and not run.violations
    assert run.metrics["unsafe_updates"] == 0
    if kind != "noise":  # it did press on a barrier
        assert min(run.constraints[name].worst_margin for name in ("periapsis", "apoapsis")) < 5


def test_verify_proves_a1_and_tests_descent():
    result = govern.verify_design(study(MODEL, RAISE), budget=SMALL)
    claims = result.summary["claims"]
    assert result.ok and claims["A1"]["verdict"] == "proved"
    # The apoapsis is nearest, and one impulse moves it by 4 a / v for each km/s.
    impulse = (HIGH - 7600) / (4 * 7600 / math.sqrt(astro.MU / 7600))
    assert 0.5 * impulse < math.sqrt(2 * claims["A1"]["values"]["c0"]) < 2 * impulse


def test_verify_refutes_a_level_that_is_too_high_and_a_law_that_climbs(monkeypatch):
    design = study(MODEL, RAISE).design
    run = govern.simulate(design)
    with monkeypatch.context() as patch:
        patch.setattr(TerminalSet, "level", property(lambda self: 1.05 * self.c0))
        assert design.claims(run)[0].check(SMALL).verdict == "refuted"
    thrust = BarrierLaw.thrust
    monkeypatch.setattr(BarrierLaw, "thrust", lambda self, s: -thrust(self, s))
    assert study(MODEL, RAISE).design.claims(run)[1].check(SMALL).verdict == "refuted"


def test_a_coasting_flight_is_on_time_and_saves_propellant():
    fastest = fly(MODEL, RAISE)
    run = fly(MODEL, RAISE | {"plan": {"minimise": "propellant", "transfer_d": 8}})
    assert run.ok and 7.5 * DAY < run.t[-1] <= 8 * DAY
    assert run.metrics["propellant_kg"] < 0.97 * fastest.metrics["propellant_kg"]


def test_a_run_that_is_too_short_names_the_time_that_the_plan_needs():
    run = fly(MODEL, RAISE | {"duration_d": 1})
    assert run.status == "timeout" and "Set duration_d to 4" in run.message
    assert run.metrics["time_over_plan"] is None


def test_the_q_law_reports_its_distance_from_the_same_plan_on_request():
    plain, asked = (fly("q-law", CASES["A"] | {"compare_with_plan": on}) for on in (False, True))
    assert plain.metrics["time_over_plan"] is None
    assert asked.metrics["time_over_plan"] == pytest.approx(14.84 / 14.42, abs=1e-3)
    short = govern.run("q-law-case-c", {"compare_with_plan": True})
    assert short.ok and "too few" in " ".join(short.summary["warnings"])


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("ks-transfer-flight", {}),
        ("phasing-transfer-gto", {}),
        (
            "barrier-transfer-ungoverned",
            {"limits.max_acceleration_km_s2": 2e-5, "duration_h": 3000},
        ),
    ],
)
def test_no_other_law_beats_the_plan(name, settings):
    result = govern.run(name, settings | {"compare_with_plan": True})
    assert result.summary["metrics"]["time_over_plan"] > 1


def test_a_low_raise_under_j2_costs_no_more_after_a_week_without_thrust():
    """The node drifts by over 30 deg in that week, which the law must not try to undo."""
    truth = {"j2": True, "thrust_on_s": 4 * DAY, "thrust_period_s": 11 * DAY}
    run = fly(MODEL, LOW_RAISE | {"truth": truth, "start.element_type": "mean"})
    spiral = 1e3 * (math.sqrt(astro.MU / 6678.137) - math.sqrt(astro.MU / 6928.137))
    assert run.ok and run.t[-1] > 11 * DAY
    assert run.metrics["applied_delta_v_m_s"] == pytest.approx(spiral, rel=0.05)


def test_a_plan_can_be_joined_half_way_and_at_another_node():
    whole = study(MODEL, LOW_RAISE | {"start.element_type": "mean"})
    table = {k: v.value for k, v in whole.design.loop.parameters.items() if k.startswith("plan_")}
    later = whole.changed({"start.a_km": 6803, "start.raan_deg": 123}).design
    run = govern.simulate(with_parameters(later, **table))
    assert run.ok and run.decisions["progress"][0] == pytest.approx(32, abs=1)
    assert run.t[-1] == pytest.approx(table["plan_time"][-1] / 2, rel=0.08)


def test_the_report_has_the_plan_beside_the_flight(tmp_path):
    from matplotlib.figure import Figure

    source = study(MODEL, RAISE)
    result = govern.run(source, out=tmp_path)
    assert (tmp_path / "plan.csv").is_file() and (tmp_path / "figures" / "progress.png").is_file()
    panel = next(p for p in source.design.figures(result.trajectory) if p.name == "a")
    panel.draw(axes := Figure().subplots())
    ends = {line.get_label(): line.get_ydata()[-1] for line in axes.lines}
    assert ends == pytest.approx({"flight": 7600, "plan": 7600, "target": 7600}, rel=1.001e-3)
