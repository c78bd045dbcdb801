"""The KS transfers: the paper's cases, their stalls, and the forms that fly."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import govern
from govern import InfeasibleError, InputError, Status
from govern.models.ks_transfer import paper
from govern.models.ks_transfer.coordinates import KS

pytestmark = pytest.mark.slow  # each loop here takes seconds to compile

DAY, MU = 86400, 398600.4418
PLANE, ECCENTRIC = "ks-transfer-plane-change", "ks-transfer-eccentric"
LOOSE = {"arrival.relative_a": 1e-2, "arrival.e": 1e-2, "arrival.i_deg": 1}


def printed(number):
    return {"law.kind": f"proposition-{number}"}


def fly(study, settings=()):
    return govern.run(study, settings).trajectory


def cost(run):
    return run.t[-1] / DAY, run.metrics["propellant_kg"]


def verdicts(source, settings=()):
    claims = govern.verify_design(source, settings).summary["claims"]
    return {name: claim["verdict"] for name, claim in claims.items()}


@pytest.mark.parametrize(
    ("study", "expected"),
    [
        (PLANE, (3.49068, 434.4011)),
        ("ks-transfer", (22.28413, 57.8354)),
        (ECCENTRIC, (2.35283, 43.1601)),
    ],
)
def test_the_smooth_law_arrives_and_sampling_changes_little(study, expected):
    run, sampled = fly(study), fly(study, {"law.samples_per_orbit": 100})
    assert run.ok and sampled.ok
    assert cost(run) == pytest.approx(expected, rel=1e-4)
    assert cost(sampled)[0] == pytest.approx(expected[0], rel=0.012)
    assert cost(sampled)[1] == pytest.approx(expected[1], rel=0.0011)  # 0.1%, to one digit


def test_a_run_agrees_with_an_independent_cartesian_one():
    run = fly(ECCENTRIC, {"duration_d": 2, "solver.tolerance": 1e-12})

    def rates(_, y):
        r, v, thrust = np.linalg.norm(y[:3]), y[3:6] / np.linalg.norm(y[3:6]), 10.0
        east = np.cross([0, 0, 1], y[:3] / r)
        g, z = east - (east @ v) * v, 3 * (40000 * (2 / r - y[3:6] @ y[3:6] / MU) - 1)
        w = thrust / y[6] / 1e3 * r**2 / (2 * MU)
        u = np.tanh(z) * v + g / np.cosh(z) / np.sqrt(g @ g + w**2)
        pull = -MU * y[:3] / r**3 + thrust / y[6] / 1e3 * u
        return [*y[3:6], *pull, -thrust * np.linalg.norm(u) / (9.81 * 3100)]

    first, last = (np.append(KS.to_cartesian(x[:-1], MU).full(), x[-1]) for x in run.x[[0, -1]])
    twin = solve_ivp(rates, (0, 2 * DAY), first, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    assert np.linalg.norm(last[:3] - twin[:3]) < 1e-8 * 40000
    assert last[6] == pytest.approx(twin[6], rel=1e-10)
    assert run.metrics["delta_v_m_s"] == pytest.approx(9.81 * 3100 * np.log(300 / twin[6]))


@pytest.mark.parametrize(
    ("study", "number", "expected", "element", "value"),
    [
        (PLANE, 2, (5.17391, 431.105), "final_i_deg", pytest.approx(3.911, rel=1e-3)),
        (PLANE, 3, (2.66381, 469.222), "final_i_deg", pytest.approx(5.017, rel=1e-3)),
        (ECCENTRIC, 4, (1.53665, 43.657), "final_e", pytest.approx(0.057, abs=5e-4)),
    ],
)
def test_the_printed_laws_stall_promptly(study, number, expected, element, value):
    run = fly(study, printed(number))
    assert run.status == Status.STALLED and "smooth" in run.message
    assert cost(run) == pytest.approx(expected, rel=1e-3)
    assert run.metrics[element] == value
    assert run.effort["steps"] < 2000


@pytest.mark.regression
def test_proposition_2_coasts_in_closed_form():
    run = fly(PLANE, printed(2))
    thrust = np.linalg.norm(run.u, axis=1)
    assert set(np.round(thrust, 9)) == {0, 20}
    coasting = np.diff(run["mass"]) == 0
    assert 0.3 < coasting.mean() < 0.7
    constants = np.hstack([run["ks_cosine"], run["ks_sine"]])
    assert np.abs(np.diff(constants, axis=0)[coasting]).max() < 1e-12


def test_proposition_4_on_table_3():
    run = fly("ks-transfer", printed(4) | {"duration_d": 21.43})
    assert run.status == Status.TIMEOUT
    assert run["a"][-1] == pytest.approx(20015, rel=1e-2)
    run = fly("ks-transfer", printed(4) | LOOSE | {"law.beta_gain": 3})
    assert run.ok and cost(run) == pytest.approx((20.9667, 59.568), rel=1e-3)


@pytest.mark.regression
def test_proposition_4_says_why_it_cannot_lower_an_orbit():
    high = printed(4) | {"start.a_km": 60000}
    run = fly("ks-transfer", high)
    assert run.status == Status.STALLED and "switch infinitely often" in run.message
    assert run.effort["steps"] < 5000
    near = {"start.a_km": 42300, "start.e": 0.02, "start.i_deg": 2, "start.anomaly_deg": 40}
    run = fly("ks-transfer", high | LOOSE | near)
    assert run.status == Status.STALLED and "off for good" in run.message


def test_a_stall_within_the_tolerances_is_an_arrival():
    run = fly(PLANE, printed(3) | {"arrival.i_deg": 6, "stop_on_arrival": False, "duration_d": 4})
    assert run.ok and run.t[-1] == 4 * DAY and not run.u[-1].any()


@pytest.mark.parametrize("delta", [0, 90, 200])
def test_proposition_1_matches_a_whatever_delta_is(delta):
    run = fly("ks-transfer", printed(1) | {"start.a_km": 38000, "law.delta_deg": delta})
    assert run.ok and abs(run["a"][-1] / 42100 - 1) < 1.001e-3
    assert np.all(np.diff(run["a"]) > 0)


def test_edelbaum_is_given_only_where_it_applies():
    metrics = fly("ks-transfer", {"duration_d": 0.1}).metrics
    assert metrics["edelbaum_time_s"] / DAY == pytest.approx(18.7082, rel=1e-5)
    assert metrics["edelbaum_propellant_kg"] == pytest.approx(53.1514, rel=1e-5)
    assert fly(ECCENTRIC, {"duration_d": 0.1}).metrics["edelbaum_time_s"] is None


@pytest.mark.regression
def test_the_periapsis_is_reported_and_fails_a_run_only_under_a_limit():
    summary = govern.run(ECCENTRIC).summary
    assert summary["ok"] and "inside the central body" in summary["warnings"][0]
    assert summary["advisories"]["periapsis"]["worst_margin"] == pytest.approx(6000 - 6378.137)
    with pytest.raises(InfeasibleError, match="periapsis"):
        fly(ECCENTRIC, {"limits.min_periapsis_km": 6578})
    falling = {"start.a_km": 60000, "start.e": 0.8, "start.anomaly_deg": 150, "target.a_km": 15000}
    run = fly(ECCENTRIC, falling | {"limits.min_periapsis_km": 11900})
    assert run.violations == ["periapsis"]
    assert run.metrics["min_periapsis_km"] <= run["periapsis"].min()


def test_the_propellant_can_run_out():
    run = fly(PLANE, {"spacecraft.dry_mass_kg": 900})
    assert run.status == Status.STALLED and "propellant" in run.message
    assert run.metrics["propellant_kg"] == pytest.approx(100)


def test_an_on_off_engine_only_pulses():
    run = fly(ECCENTRIC, {"law.engine": "on-off", "law.samples_per_orbit": 1000})
    assert run.ok and set(np.round(np.linalg.norm(run.u, axis=1), 9)) == {0, 10}
    assert cost(run) == pytest.approx((2.35283, 43.1601), rel=0.02)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"start.i_deg": 100}, "retrograde.*raises the eccentricity"),
        ({"law.engine": "on-off"}, "samples_per_orbit"),
        ({"law.samples_per_orbit": 3}, "at least 8"),
        ({"target.a_km": 500}, "body's radius"),
        ({"duration_d": 1e9}, "orbits"),
        ({"spacecraft.dry_mass_kg": 300}, "no propellant"),
    ],
)
def test_bad_input_is_explained(settings, words):
    with pytest.raises(InputError, match=words):
        fly("ks-transfer", settings)


@pytest.mark.parametrize(
    ("study", "law"), [(ECCENTRIC, {}), (PLANE, printed(2)), (PLANE, printed(3))]
)
def test_the_claims_hold(study, law):
    found = verdicts(study, law)
    assert {"thrust_bound", "V_alpha_descent", "V_e_descent", "V_i_descent"} <= set(found)
    assert set(found.values()) == {"tested"}


def test_a_law_with_the_wrong_sign_is_refuted():
    design = govern.load_study(ECCENTRIC, {"duration_d": 0.1}).design
    loop = design.loop
    loop.p[loop.p == 3] = -3  # the gain, which no scenario can make negative
    run = fly(ECCENTRIC, {"duration_d": 0.1})
    claim = next(c for c in design.claims(run) if c.name == "V_alpha_descent")
    assert claim.check().verdict == "refuted"


@pytest.mark.regression
def test_the_true_plant_costs_time_and_can_be_hit():
    run = fly("ks-transfer-flight")
    assert run.ok and run.metrics["applied_delta_v_m_s"] < 0.95 * run.metrics["delta_v_m_s"]
    run = fly("ks-transfer-flight", {"start.e": 0.2, "start.anomaly_deg": 180, "limits": {}})
    assert run.status == Status.IMPACT


def test_the_export(check_export):
    export = check_export("ks-transfer-flight", {"duration_d": 1})
    assert export.design.loop.plant.state.names == ["position", "velocity", "mass"]


@pytest.mark.parametrize("law", [{"law.engine": "on-off"}, printed(4)])
def test_laws_with_memory_export(check_export, law):
    export = check_export(ECCENTRIC, law | {"law.hold_s": 60, "duration_d": 1})
    assert export.design.loop.law.memory.size == 1


def test_the_paper_is_reproduced():
    results = {result.subject: result for result in paper.reproduce()}
    assert results["Table 4, Edelbaum"].ours == "18.71 days, 53.15 kg"
    assert results["Figure 1, a and e"].agrees
    assert sum(len(result.panels) for result in results.values()) == 16


def test_the_smooth_law_arrives_from_random_starts():
    random = np.random.default_rng(0)
    for _ in range(20):
        start = {"a_km": random.uniform(20_000, 50_000), "e": random.uniform(0, 0.6)}
        start |= {"i_deg": random.uniform(0, 80)}
        start |= {f"{name}_deg": random.uniform(0, 360) for name in ("raan", "argp", "anomaly")}
        assert fly(ECCENTRIC, {"start": start}).ok, start
