"""Sweeps that the first release began. Each journal has three of its four rows."""

import json
import shutil
import zlib
from pathlib import Path

import pytest

import govern

STORED = Path(__file__).parent / "unfinished"


def resumed(name, folder, settings=(), **options):
    if not (folder / ".govern").exists():
        (folder / ".govern").mkdir()
        shutil.copy(STORED / f"{name}.jsonl", folder / ".govern" / "sweep.jsonl")
    source = STORED / f"{name}.toml"
    return govern.sweep(source, settings, out=folder, workers=1, report=False, **options)


def flown_again(summary):
    """The count in each notice."""
    return [int(text.split()[0]) for text in summary["warnings"] if "were flown again" in text]


def test_a_q_law_sweep_flies_its_false_arrivals_again(tmp_path):
    result = resumed("q-law", tmp_path)
    assert result.summary["resumed"] == 1 and flown_again(result.summary) == [2]
    for row in result.rows:
        goal = row["target.a_km"]
        assert row["status"] == "arrived" and abs(row["final_a_km"] - goal) < 0.01001 * (
            goal - 7000
        )
    assert resumed("q-law", tmp_path).summary["resumed"] == 4


def test_a_barrier_sweep_keeps_the_papers_transfer_and_its_infeasible_row(tmp_path):
    result = resumed("barrier", tmp_path)
    assert result.summary["resumed"] == 2 and flown_again(result.summary) == [1]
    first, _, infeasible, last = result.rows
    assert infeasible["status"] == "infeasible"
    assert abs(first["error_in_a_km"]) < 0.601 and abs(last["error_in_a_km"]) < 0.401


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings", "kept"),
    [("q-law", {"arrival.relative_a": 1e-3}, 1), ("barrier", {"arrival.test": "terminal-set"}, 2)],
)
def test_the_old_behaviour_can_be_asked_for(tmp_path, name, settings, kept):
    """Only a row that lacks a warning, or has an estimate that does not apply, is flown again."""
    result = resumed(name, tmp_path, settings)
    assert result.summary["resumed"] == kept and result.rows[0]["arrival_time_s"] == 0
    assert result.rows[0]["warnings"]
    with pytest.raises(govern.InputError, match="another scenario"):
        resumed(name, tmp_path)  # rows of the two tests are never mixed


@pytest.mark.slow
def test_an_interruption_loses_neither_the_rows_nor_the_notice(tmp_path):
    def interrupt(fraction):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        resumed("q-law", tmp_path, progress=interrupt)
    summary = resumed("q-law", tmp_path).summary
    assert summary["resumed"] == 2 and flown_again(summary) == [2]


@pytest.mark.parametrize("settings", [{"arrival.relative_a": 1e-2}, {"duration_d": 6}])
def test_another_scenario_is_still_refused_and_the_journal_is_left_alone(tmp_path, settings):
    with pytest.raises(govern.InputError, match="another scenario"):
        resumed("q-law", tmp_path, settings)
    assert (tmp_path / ".govern/sweep.jsonl").read_bytes() == (STORED / "q-law.jsonl").read_bytes()


def test_a_later_revision_is_refused(tmp_path):
    header = json.loads((STORED / "q-law.jsonl").read_text().splitlines()[0][9:])
    data = json.dumps(header | {"revision": 99}).encode()
    (tmp_path / ".govern").mkdir()
    (tmp_path / ".govern/sweep.jsonl").write_bytes(b"%08x %s\n" % (zlib.crc32(data), data))
    with pytest.raises(govern.InputError, match="later release"):
        resumed("q-law", tmp_path)
