import pytest

from govern.studies.benchmarks import __main__ as runner
from govern.studies.benchmarks import scaling, timing


@pytest.fixture(autouse=True)
def fresh(monkeypatch):
    monkeypatch.setattr(timing, "shortfalls", [])
    monkeypatch.setenv(timing.QUICK, "")


@pytest.mark.parametrize(
    ("report", "value", "options", "code"),
    [
        (timing.target, 2, [], 0),
        (timing.target, 1, [], 1),
        (timing.target, float("nan"), [], 1),
        (timing.target, 1, ["--quick"], 0),
        (timing.goal, 1, [], 0),
    ],
)
def test_only_a_missed_target_of_the_full_form_fails(monkeypatch, report, value, options, code):
    monkeypatch.setattr(scaling, "main", lambda: report("speed", value, least=2))
    assert runner.main([*options, "scaling"]) == code


def test_a_target_that_cannot_be_measured_fails(monkeypatch, capsys):
    monkeypatch.setattr(scaling, "main", lambda: timing.not_measured("speed", "It needs a tool."))
    assert runner.main(["scaling"]) == 1 and "NOT MEASURED" in capsys.readouterr().out
