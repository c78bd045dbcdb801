"""A metric that a release wrote stays in every summary of its model, as null if need be."""

import csv
import json
import tomllib
from pathlib import Path

import pytest

import govern
import govern.models
from govern.cli import main

HERE = Path(__file__).parent
RELEASED = {
    model: set(names.split())
    for model, names in tomllib.loads((HERE / "released_metrics.toml").read_text()).items()
}
EDELBAUM = "edelbaum_delta_v_m_s"
BRIEF = {"duration_d": 0.02}
# Each leaves out as much as its model can: it has no true plant, and does not arrive.
PLAIN = {
    "barrier-transfer": ("barrier-transfer-ungoverned", {"duration_h": 0.1}),
    "formation": ("formation", {"steps": 2, "governor.kind": "none"}),
    "ks-transfer": ("ks-transfer-eccentric", BRIEF),
    "phasing-transfer": ("phasing-transfer", BRIEF),
    "planned-transfer": ("planned-transfer", BRIEF),
    "q-law": ("q-law", BRIEF | {"target": {"i_deg": 5}}),
    "rendezvous": ("rendezvous", {"duration_orbits": 0.01}),
}


def test_every_model_has_its_list():
    folders = Path(govern.models.__path__[0]).glob("*/scenario.py")
    assert {path.parent.name.replace("_", "-") for path in folders} == set(RELEASED) == set(PLAIN)


@pytest.mark.slow
@pytest.mark.parametrize("model", RELEASED)
def test_a_run_has_every_released_metric_and_none_that_is_not_listed(model):
    result = govern.run(*PLAIN[model])
    assert set(result.summary["metrics"]) == set(result.trajectory.metrics) == RELEASED[model]


@pytest.mark.parametrize("model", sorted(set(RELEASED) - {"planned-transfer"}))  # it plans
def test_a_design_promises_them_before_it_flies(model):
    promised = govern.load_study(*PLAIN[model]).design.metrics.standing_names
    assert {"arrival_time_s", "delta_v_m_s", "end_time_s", *promised} == RELEASED[model]


def test_the_lists_hold_what_the_releases_stored():
    stored = json.loads((HERE.parents[1] / "releases/2/orbit-run/summary.json").read_text())
    assert set(stored["metrics"]) <= RELEASED["barrier-transfer"]
    for model, name in (("q-law", "q-law"), ("barrier-transfer", "barrier")):
        for line in (HERE / "unfinished" / f"{name}.jsonl").read_text().splitlines()[1:]:
            assert set(json.loads(line.partition(" ")[2])["metrics"]) <= RELEASED[model]


@pytest.mark.slow
def test_a_run_that_never_begins_has_them_as_null(tmp_path):
    result = govern.run("formation", {"limits.max_impulse_m_s": 1e-6}, out=tmp_path / "out")
    summary = json.loads((result.folder / "summary.json").read_text())
    assert summary["status"] == "infeasible" and set(summary["metrics"]) >= RELEASED["formation"]
    assert summary["metrics"]["final_error_km"] is None


@pytest.mark.slow
def test_a_null_is_not_shown_and_leaves_its_column_blank(tmp_path, capsys):
    study = ["phasing-transfer", "--set", "duration_d=0.02"]
    assert main(["run", *study, "--out", str(tmp_path / "run")]) == 1  # as it does not arrive
    assert govern.load_result(tmp_path / "run").summary["metrics"][EDELBAUM] is None
    for shown in (capsys.readouterr().out, (tmp_path / "run" / "report.html").read_text()):
        assert "final phase" in shown and "edelbaum" not in shown
    grid = ["target.longitude_deg=0,10"]
    govern.sweep("phasing-transfer", BRIEF, grid=grid, out=tmp_path / "sweep", workers=1)
    rows = list(csv.DictReader((tmp_path / "sweep" / "cases.csv").read_text().splitlines()))
    assert set(rows[0]) >= RELEASED["phasing-transfer"]
    assert [row[EDELBAUM] for row in rows] == ["", ""]
