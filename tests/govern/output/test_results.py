import csv
import json
import os
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import govern
from govern.cli import common, main
from govern.commands.running import run_sections
from govern.output.folder import recover, write_folder
from govern.output.results import csv_line, run_summary
from govern.scenario.study import resolve

HOSTILE = '<script>alert(1)</script> $\\frac$ {{ 1/0 }} "'


def contents(folder):
    files = (p for p in Path(folder).rglob("*") if p.is_file() and ".govern" not in p.parts)
    return {str(p.relative_to(folder)): p.read_bytes() for p in files}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    settings = {"title": HOSTILE, "governor.horizon_s": 144000}
    return govern.run(
        "barrier-transfer", settings, out=tmp_path_factory.mktemp("run") / "r\u00e9sultat 1"
    )


@pytest.mark.xdist_group("result")
def test_a_saved_result_loads_whole_and_its_scenario_repeats_it(result):
    loaded = govern.load_result(result.folder)
    assert loaded.summary == result.summary and loaded.ok
    np.testing.assert_array_equal(loaded.trajectory.values, result.trajectory.values)
    np.testing.assert_equal(dict(loaded.trajectory.decisions), dict(result.trajectory.decisions))
    assert loaded.trajectory.constraints == result.trajectory.constraints
    again = govern.run(result.folder / "scenario.toml").trajectory
    np.testing.assert_array_equal(again.values, result.trajectory.values)
    assert (result.folder / "trajectory.csv").read_text().startswith("time (s),a (km),e,i (rad),")
    assert "casadi" in json.loads((result.folder / "versions.json").read_text())


@pytest.mark.xdist_group("result")
def test_the_report_stands_alone_and_text_stays_text(result):
    tags, text = [], []

    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.append((tag, dict(attributes)))

        def handle_data(self, data):
            text.append(data.strip())

    Reader().feed((result.folder / "report.html").read_text())
    images = [attributes["src"] for tag, attributes in tags if tag == "img"]
    assert len(images) == len(list((result.folder / "figures").iterdir())) >= 13
    assert all(source.startswith("data:image/png") for source in images)
    assert not {"script", "link"} & {tag for tag, _ in tags}
    shown = [line for line in text if line][2:]
    assert shown[0] == HOSTILE and shown[1].startswith("Arrived at 28.95")


@pytest.mark.slow
def test_the_report_sets_the_true_plant_beside_the_design_model():
    weak = {"truth.j2": False, "truth.thrust_error": -0.2, "duration_orbits": 0.1}
    _, design = resolve("rendezvous-tundra", weak)
    run = govern.simulate(design)
    sections = run_sections(design, run, run_summary(design, run))
    (truth,) = (section for section in sections if "true plant" in section.title.lower())
    rows = {name: cells for name, *cells in truth.rows}
    commanded, applied = (
        [float(cell.removesuffix(" m/s")) for cell in rows[f"{kind} delta-v"]]
        for kind in ("commanded", "applied")
    )
    assert np.divide(applied, commanded) == pytest.approx([1, 0.8], rel=1e-4)
    assert rows["worst margin of thrust"] == ["0 N", "0 N"]


def test_text_in_a_csv_is_not_a_formula():
    cells = ["=1+1", " @x", "-2", -2, 'a,"b"\r\nc']
    assert next(csv.reader([csv_line(cells)])) == ["'=1+1", "' @x", "'-2", "-2", 'a,"b"\r\nc']


def test_only_our_own_files_are_replaced(tmp_path):
    write_folder(tmp_path, {"summary.json": "old", "figures/old.png": b"old", "report.html": "old"})
    (tmp_path / "notes.txt").write_text("mine")
    write_folder(tmp_path, {"summary.json": "new"})
    assert contents(tmp_path) == {"summary.json": b"new", "notes.txt": b"mine"}
    for name in ("notes.txt", "notes.txt/inside", "../outside"):
        with pytest.raises(govern.InputError):
            write_folder(tmp_path, {"summary.json": "newer", name: "theirs"})
    assert contents(tmp_path) == {"summary.json": b"new", "notes.txt": b"mine"}


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failed_write_leaves_the_earlier_result(tmp_path, failure):
    def rows():
        yield "new"
        raise failure

    write_folder(tmp_path, {"summary.json": "old", "trajectory.csv": "old"})
    with pytest.raises((KeyboardInterrupt, govern.InputError)):
        write_folder(tmp_path, {"summary.json": "new", "trajectory.csv": rows()})
    assert set(contents(tmp_path).values()) == {b"old"}


@pytest.mark.parametrize("renames", range(5))
def test_a_kill_among_the_renames_never_passes_for_a_result(tmp_path, renames):
    names = ("summary.json", "a", "b")
    write_folder(tmp_path, dict.fromkeys(names, "old"))
    script = f"""
import os, pathlib, sys
from govern.output.folder import write_folder
real, left = pathlib.Path.replace, iter(range({renames}, -1, -1))
pathlib.Path.replace = lambda *paths: real(*paths) if next(left) else os._exit(9)
write_folder(sys.argv[1], dict.fromkeys({names}, "new"))
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path]).returncode == 9
    found = contents(tmp_path)
    assert "summary.json" not in found or len(set(found.values())) == 1
    recover(tmp_path)
    assert contents(tmp_path) == dict.fromkeys(names, b"new" if renames else b"old")


@pytest.mark.parametrize(
    ("arguments", "code", "status"),
    [
        ([], 0, "arrived"),
        (["--set", "governed=false"], 1, "arrived"),
        (["--set", "duration_s=1"], 1, "timeout"),
    ],
)
def test_exit_codes_and_strict_json(tmp_path, capsys, arguments, code, status):
    assert (
        main(["run", "pendulum", "--json", "--no-report", "--out", str(tmp_path), *arguments])
        == code
    )
    summary = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert summary == json.loads((tmp_path / "summary.json").read_text())
    assert (summary["format"], summary["status"]) == (1, status)
    assert {"arrival_time_s", "delta_v_m_s"} <= set(summary["metrics"])
    assert set(summary["constraints"]["speed"]) == {"worst_margin", "unit", "time_s", "violated"}
    assert not (tmp_path / "report.html").exists()


def test_bad_input_exits_with_2_and_one_line(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["new", "pendulum"]) == 0
    for arguments in (
        ["new", "pendulum"],
        ["run", "pendulun"],
        ["run", "missing.toml"],
        ["run", "."],
        ["run", "pendulum", "--out", "pendulum.toml/results"],
        ["sweep", "pendulum"],
        ["tune", "pendulum"],
        ["reproduce", "nothing"],
    ):
        capsys.readouterr()
        assert main(arguments) == 2
        shown = capsys.readouterr()
        assert not shown.out and shown.err.count("\n") == 1
    assert sorted(os.listdir()) == ["pendulum.py", "pendulum.toml"]


def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [sys.executable, "-m", "govern", "list"], stdout=writer, stderr=subprocess.PIPE
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize("name", govern.list_studies())
def test_every_bundled_study_builds_and_survives_being_saved(name, tmp_path):
    study = govern.load_study(govern.new_study(name, tmp_path / "copy.toml"))
    assert study.design.duration > 0 and govern.list_studies()[name].endswith(".")
    write_folder(tmp_path / "out", study.files())
    again = govern.load_study(tmp_path / "out" / "scenario.toml").scenario
    assert again.model_dump(exclude={"model"}) == study.scenario.model_dump(exclude={"model"})


def test_a_long_task_shows_a_bar_on_a_terminal_only(monkeypatch, capsys):
    monkeypatch.setattr(common, "_PATIENCE", -1.0)
    monkeypatch.setenv("TERM", "xterm")
    for terminal in (False, True):
        monkeypatch.setattr(sys.stderr, "isatty", lambda terminal=terminal: terminal)
        with common.progress_bar("Flying") as advance:
            advance(0.5)
        out, err = capsys.readouterr()
        assert (out, "Flying" in err and "50%" in err) == ("", terminal)
