import pytest

import govern
from govern.cli import main
from govern.models.barrier_transfer import paper


@pytest.mark.slow
def test_the_page_of_all_five_papers(tmp_path):
    result = govern.reproduce(out=tmp_path)
    papers = result.summary["papers"]
    assert result.ok and len(papers) == 5
    differing = [r["subject"][:8] for r in papers["barrier-transfer"]["results"] if r["differs"]]
    assert differing == ["Figure 4", "Figure 7"]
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
