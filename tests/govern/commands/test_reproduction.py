import pytest

import govern
from govern.cli import main
from govern.commands.reproduction import recorded_values, same_result
from govern.models.barrier_transfer import paper


@pytest.mark.slow
@pytest.mark.regression
def test_the_page_of_all_five_papers(tmp_path):
    result = govern.reproduce(out=tmp_path)
    papers = result.summary["papers"]
    assert result.ok and len(papers) == 5
    differing = [r["subject"][:8] for r in papers["barrier-transfer"]["results"] if r["differs"]]
    assert differing == ["Figure 4", "Figure 7"]
    for name, found in papers.items():
        # Times depend on the machine, so they have no recorded value.
        explained = {
            r["subject"] for r in found["results"] if r["reason"] and " ms" not in r["ours"]
        }
        assert explained == set(recorded_values(name))
    page = (tmp_path / "report.html").read_text()
    assert page.count("<img") == len(list((tmp_path / "figures").iterdir())) > 80


def test_a_difference_with_no_reason_fails(tmp_path, monkeypatch, capsys):
    rows = [
        govern.Reproduced("same", "1", "1", True, "It is not shown."),
        govern.Reproduced("ours alone", "not given", "1", None, "It is no difference."),
        govern.Reproduced("surprise", "1", "2", False),
    ]
    monkeypatch.setattr(paper, "reproduce", lambda: rows)
    assert main(["reproduce", "barrier-transfer", "--out", str(tmp_path)]) == 1
    assert "of which 1 differ from their paper, 1 for no known reason" in capsys.readouterr().out
    assert "not shown" not in (tmp_path / "report.html").read_text()


@pytest.mark.regression
@pytest.mark.parametrize(("ours", "ok"), [("1.60354e-07", True), ("1.7e-07", False)])
def test_a_row_with_a_known_reason_fails_if_it_moves(monkeypatch, ours, ok):
    row = govern.Reproduced("Figure 4: c0 at the target", "3.97023e-07", ours, False, "A misprint.")
    monkeypatch.setattr(paper, "reproduce", lambda: [row])
    result = govern.reproduce(["barrier-transfer"])
    assert result.ok == ok
    assert ("moved" in result.summary["papers"]["barrier-transfer"]["results"][0]["reason"]) != ok


@pytest.mark.parametrize(
    ("ours", "same"),
    [
        ("stalled at 2.36 days, a = 42,170 km, 48 runs", True),
        ("arrived at 2.35 days, a = 42,164 km, 48 runs", False),
        ("stalled at 2.38 days, a = 42,164 km, 48 runs", False),
        ("stalled at 2.35 days, a = 42,264 km, 48 runs", False),
        ("stalled at 2.35 days, a = 42,164 km, 49 runs", False),
    ],
)
def test_a_recorded_value_allows_only_for_rounding(ours, same):
    assert same_result(ours, "stalled at 2.35 days, a = 42,164 km, 48 runs") == same
