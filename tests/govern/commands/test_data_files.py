"""A sweep knows the files that its model reads, and no command loses work."""

import json
import os
import resource
import shutil
import signal
import time
import zlib
from contextlib import contextmanager
from pathlib import Path

import pytest

import govern
from govern import Signals
from govern.commands.batch import dispatch, workers
from govern.commands.batch.parcel import run_parcel

MODEL = """
import json
from pathlib import Path
import numpy as np
import govern
from govern import Signals

HERE = Path(__file__).parent
{at_import}

class Scenario(govern.Scenario):
    wall_m: float = 2.0
    course: str = "path"

def build(scenario):
    plant = govern.Plant(Signals(position="m"), Signals(speed="m/s"), lambda s: s.speed)
    law = govern.Law(Signals(goal="m"), lambda s: 2 * (s.goal - s.position), hold=0.1)
    wall = govern.Constraint("wall", lambda s: s.wall_at - s.position, "m")
    loop = govern.ClosedLoop(plant, law, [wall], parameters={{"wall_at": scenario.wall_m}})
    return govern.Design(loop, start=[0], target={target}, duration=20)
"""
LOADED = "np.loadtxt({}, delimiter=',', skiprows=1)"
WAYS = {
    "beside": ("", "HERE / 'path.csv'"),
    "relative": ("", "'path.csv'"),
    "by numpy": ("", LOADED.format("HERE / 'path.csv'")),
    "by numpy, relative": ("", LOADED.format("'path.csv'")),
    "at import": ("TABLE = " + LOADED.format("HERE / 'path.csv'"), "TABLE"),
    "by a key": ("", "HERE / f'{scenario.course}.csv'"),
}


def schedule(end, name="path.csv"):
    Path(name).write_text(f"time,goal\n0,0\n5,{end}\n")


@pytest.fixture
def project(tmp_path, monkeypatch):
    """Make a model that reads its schedule in one way, and go to its folder."""
    (folder := tmp_path / "project").mkdir()
    monkeypatch.chdir(folder)
    schedule(1)

    def make(way):
        at_import, target = WAYS.get(way, ("", way))
        Path("model.py").write_text(MODEL.format(at_import=at_import, target=target))

    return make


@pytest.fixture
def in_this_process(monkeypatch):
    monkeypatch.setattr(dispatch, "open_pool", lambda *_: workers._ThisProcess())


def sweep(grid=None, **options):
    grid = grid or {"wall_m": [2, 3]}
    return govern.sweep("model.py", grid=grid, out="out", workers=1, report=False, **options)


def margins(result):
    return [round(row["wall_margin (m)"], 3) for row in result.rows]


@pytest.mark.parametrize("way", WAYS)
def test_a_sweep_notices_that_a_file_has_changed(project, in_this_process, way):
    project(way)
    assert margins(sweep()) == [1, 2] and sweep().summary["resumed"] == 2
    schedule(4)
    with pytest.raises(govern.InputError, match=r"path\.csv, which has since changed"):
        sweep()
    assert margins(sweep(restart=True)) == [-2, -1]


def test_other_processes_find_a_file_beside_the_model_and_the_result_keeps_it(project):
    project("beside")
    assert margins(sweep()) == [1, 2]
    os.remove("path.csv")
    again = govern.run("out/scenario.toml", {"wall_m": 5})
    assert again.summary["constraints"]["wall"]["worst_margin"] == pytest.approx(4, abs=1e-3)


def test_a_project_may_move_between_two_parts_of_a_sweep(project, in_this_process, tmp_path):
    project("beside")
    sweep()
    os.chdir(shutil.move(tmp_path / "project", tmp_path / "elsewhere"))
    assert sweep().summary["resumed"] == 2


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("change", [lambda _: schedule(4), lambda _: os.remove("path.csv")])
def test_a_file_that_changes_during_a_sweep_is_read_as_it_was(
    project, in_this_process, way, change
):
    project(way)
    changes = [change]

    def progress(fraction):
        if fraction and changes:
            changes.pop()(None)

    assert margins(sweep({"wall_m": [2, 3, 4]}, progress=progress)) == [1, 2, 3]


def test_a_changed_file_that_cannot_be_sent_stops_the_sweep(project, in_this_process):
    project(LOADED.format(repr(os.path.abspath("path.csv"))))
    with pytest.raises(govern.InputError, match=r"path\.csv: The cases did not all find the same"):
        sweep(progress=lambda fraction: fraction and schedule(4))
    schedule(1)
    assert margins(sweep()) == [1, 2]


class Elsewhere(workers._ThisProcess):
    """A worker from which the project's folder is hidden."""

    is_remote = True

    def run(self, jobs):
        for parcel, case in jobs:
            folder = Path.cwd()
            os.chdir(folder.parent)
            hidden = folder.rename("hidden").absolute()
            try:
                outcome = run_parcel(parcel, case[1])
            finally:
                os.chdir(hidden.rename(folder))
            yield case, outcome


@pytest.mark.parametrize("way", [*WAYS, "absolute"])
def test_a_worker_that_lacks_the_files_is_sent_them(project, monkeypatch, way):
    project(repr(os.path.abspath("path.csv")) if way == "absolute" else way)
    schedule(0.5, "other.csv")
    monkeypatch.setattr(dispatch, "open_pool", lambda *_: Elsewhere())
    result = sweep({"course": ["path", "other"]})
    assert margins(result) == [1, 1.5 if way == "by a key" else 1]
    schedule(4, "other.csv" if way == "by a key" else "path.csv")
    with pytest.raises(govern.InputError, match="has since changed"):
        sweep({"course": ["path", "other"]})


@pytest.mark.slow
def test_a_cluster_is_sent_the_files(project):
    from distributed import LocalCluster

    project("by a key")
    names = [f"course{k}" for k in range(2)]
    for k, name in enumerate(names):
        schedule(k, f"{name}.csv")

    def progress(fraction):
        if fraction:  # the first case's file is then only in the parcel
            Path("course0.csv").unlink(missing_ok=True)

    local = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        result = govern.sweep(
            "model.py",
            grid={"wall_m": range(2, 12), "course": names},
            out="out",
            scheduler=cluster.scheduler_address,
            report=False,
            progress=progress,
        )
    assert margins(result) == [wall - end for wall in range(2, 12) for end in (0, 1)]


def test_rows_from_before_files_were_noted_are_kept_with_a_warning(project, in_this_process):
    project("relative")
    sweep()
    path = Path("out/.govern/sweep.jsonl")
    entries = [json.loads(line.partition(" ")[2]) for line in path.read_text().splitlines()]
    del entries[0]["notes_files"], entries[0]["scenario"]["defaults_revision"]
    lines = [json.dumps(entry).encode() for entry in entries if "files" not in entry]
    path.write_bytes(b"".join(b"%08x %s\n" % (zlib.crc32(line), line) for line in lines))
    summary = sweep().summary
    assert summary["resumed"] == 2 and "what path.csv held" in summary["warnings"][0]
    schedule(4)
    with pytest.raises(govern.InputError, match="has since changed"):
        sweep()


@pytest.mark.parametrize("target", ["'missing.csv'", "[1 / 0]", "[1], title='x' + 1"])
def test_a_sweep_in_which_no_case_ran_is_not_ok(project, in_this_process, target):
    project(target)
    assert not sweep().ok


def test_a_sweep_whose_every_start_breaks_a_limit_is_not_ok(project, in_this_process):
    project("[1]")
    assert not sweep({"wall_m": [-1, -2]}).ok
    assert sweep({"wall_m": [-1, 2]}, restart=True).ok


def test_an_edited_file_is_kept_each_time(project):
    project("[1]")
    govern.run("model.py", out="out", report=False)
    for place in ("edited/trajectory.csv", "edited/trajectory-2.csv"):
        Path("out/trajectory.csv").write_text(f"mine, for {place}")
        result = govern.run("model.py", out="out", report=False)
        assert Path("out", place).read_text() == f"mine, for {place}"
        assert place in result.summary["warnings"][0]
        assert govern.load_result("out").summary == result.summary
    assert not govern.run("model.py", out="out", report=False).summary["warnings"]


def test_an_edit_is_noticed_in_the_folder_of_a_release_that_listed_no_digests(project):
    project("[1]")
    govern.run("model.py", out="out", report=False)
    listed = Path("out/.govern/files.json")
    listed.write_text(json.dumps(list(json.loads(listed.read_text()))))
    Path("out/signals.json").write_text("mine")
    os.utime("out/signals.json", (time.time() + 1,) * 2)
    govern.run("model.py", {"wall_m": 3}, out="out", report=False)
    assert os.listdir("out/edited") == ["signals.json"]


TUNING = {"minimise": "end_time_s", "vary": {"wall_m": (2, 3)}, "runs": 10, "report": False}


@pytest.mark.parametrize("name", ["scenario.toml", "cases.csv", "model/model.py"])
def test_a_tuning_checks_its_folder_before_it_searches(project, name):
    project("[1]")
    Path("out", name).parent.mkdir(parents=True)
    Path("out", name).write_text("mine")
    with pytest.raises(govern.InputError, match="in the way"):
        govern.tune("model.py", **TUNING, out="out", progress=pytest.fail)


@contextmanager
def disk_that_can_fill():
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        yield lambda size=0: resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_tunings_answer_outlives_a_full_disk(project, in_this_process):
    project("[1]")
    best = govern.tune("model.py", **TUNING).summary["tuned"]["wall_m"]
    with pytest.raises(govern.InputError, match=f"wall_m={best!r}"), disk_that_can_fill() as fill:
        govern.tune("model.py", **TUNING, out="out", progress=lambda done: done and fill())


@pytest.mark.parametrize("size", [0, 500])  # the second holds the scenario, but not its model
def test_a_new_study_on_a_full_disk_leaves_nothing(tmp_path, size):
    govern.load_study("pendulum")
    with pytest.raises(govern.InputError, match="cannot be written"), disk_that_can_fill() as fill:
        fill(size)
        govern.new_study("pendulum", tmp_path / "mine.toml")
    assert not os.listdir(tmp_path)


def labelled(label, **more):
    plant = govern.Plant(Signals(stock=label), Signals(flow=""), lambda s: s.flow)
    law = govern.Law(Signals(goal=""), lambda s: s.goal - s.stock, hold=0.1)
    loop = govern.ClosedLoop(plant, law, [govern.Constraint("cap", lambda s: 3 - s.stock, label)])
    return govern.Design(loop, start=[0], target=[1], duration=5, title=label, **more)


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize(
    "label",
    [
        r"$\si{\litre}$",
        *(
            pytest.param(label, marks=pytest.mark.slow, id=repr(label[:9]))
            for label in ("$a^b^c$", 'a\n"b",\r#', "\0\x1b", "\udc80", "米", "$" + "{" * 500 + "$")
        ),
    ],
)
def test_no_label_costs_a_run_its_results(tmp_path, label):
    result = govern.run(labelled(label), out=tmp_path)
    assert (tmp_path / "report.html").is_file()
    assert (govern.load_result(tmp_path).trajectory.values == result.trajectory.values).all()


def test_a_figure_that_fails_costs_only_the_report(tmp_path):
    design = labelled("m", figures=lambda run: [govern.Panel("bad", "Bad", lambda axes: 1 / 0)])
    with pytest.raises(govern.InputError, match="The figure bad"):
        govern.run(design, out=tmp_path)
    assert govern.load_result(tmp_path).ok
