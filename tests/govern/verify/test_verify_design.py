"""verify_design and the command, on the example of a user's own model."""

import json
import math
from dataclasses import replace
from pathlib import Path

import casadi as ca
import pytest

import govern
from govern.cli import main
from govern.verify import Budget, CustomClaim, Finding, NumericClaim, box

PENDULUM = str(Path(__file__).parents[3] / "studies" / "examples" / "pendulum.toml")


@pytest.fixture(scope="module")
def design():
    return govern.load_study(PENDULUM).design


def test_the_example_proves_a_claim_of_its_own(tmp_path, capsys):
    assert main(["verify", PENDULUM, "--out", str(tmp_path), "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    claim = summary["claims"]["torque_near_goal"]
    assert claim["verdict"] == "proved"
    # The torque is largest at the corner where the weight, the spring and the damper all add.
    corner = 9.81 * math.sin(math.radians(150) - 0.1) + 16 * 0.1 + 8 * 0.3
    assert claim["worst_margin"] == pytest.approx(12 - corner)
    assert govern.load_result(tmp_path).summary == summary
    assert "torque_near_goal: proved" in (tmp_path / "report.html").read_text()


def test_a_refuted_claim_exits_with_1_and_shows_its_witness(tmp_path, capsys):
    settings = ["--set", "target_deg=90", "--no-report"]
    assert main(["verify", PENDULUM, "--out", str(tmp_path), *settings]) == 1
    printed = capsys.readouterr().out
    assert "Refuted: torque_near_goal" in printed
    assert "speed=-0.3" in printed


def test_a_spent_budget_exits_with_1_and_a_bad_one_with_2(tmp_path, capsys):
    command = ["verify", PENDULUM, "--out", str(tmp_path), "--no-report", "--boxes"]
    assert main([*command, "0"]) == 1
    assert "Unknown: torque_near_goal" in capsys.readouterr().out
    assert main([*command, "-1"]) == 2
    assert "boxes must be" in capsys.readouterr().err


@pytest.mark.parametrize("claims", [None, lambda run: []])
def test_a_good_run_with_no_claims_is_not_verified(design, claims):
    ungoverned = replace(design, governor=None, start=[*design.target, 0], claims=claims)
    result = govern.verify_design(ungoverned)
    assert result.trajectory.ok
    assert not result.ok
    assert result.summary["claims"]["claims"]["verdict"] == "unknown"


def test_a_run_that_breaks_a_limit_fails_whatever_is_proved(design):
    result = govern.verify_design(replace(design, governor=None))
    verdicts = {name: claim["verdict"] for name, claim in result.summary["claims"].items()}
    assert verdicts == {"torque_near_goal": "proved", "run_constraints": "refuted"}
    assert not result.ok


@pytest.mark.parametrize(
    ("claims", "message"),
    [
        ([True], "hold a bool"),
        ([Finding("a", "tested", "")] * 2, "Two claims are named a"),
        ([NumericClaim("a", lambda: 1 / 0)], "The claim a.*ZeroDivisionError"),
        ([CustomClaim("a", lambda budget: None)], "must return a Finding"),
    ],
)
def test_mistakes_in_claims_are_named(design, claims, message):
    with pytest.raises(govern.ModelError, match=message):
        govern.verify_design(replace(design, duration=0.2, claims=lambda run: claims))


def tank(order=1, volts=1.0):
    """At the target the supply has 96 of its 100 V left, and the relief 0.1 of its 4.1 bar."""
    state, drive = govern.Signals(pressure="bar"), govern.Signals(drive="V")
    plant = govern.Plant(state, drive, lambda s: s.drive - s.pressure)
    limits = [
        govern.Constraint("supply", lambda s: volts * (100 - s.drive), "V"),
        govern.Constraint("relief", lambda s: 4.1 - s.pressure, "bar"),
    ]
    law = govern.Law(govern.Signals(goal="bar"), lambda s: s.goal, hold=0.1)
    loop, governor = govern.ClosedLoop(plant, law, limits[::order]), govern.LinearGovernor()
    return govern.Design(loop, start=[0], target=[4], duration=15, governor=governor)


@pytest.mark.parametrize(("order", "volts"), [(1, 1.0), (-1, 1.0), (1, 1e-6)])
def test_the_worst_margin_is_that_of_the_limit_with_the_least_share_left(order, volts):
    claims = govern.verify_design(tank(order, volts)).summary["claims"]
    for name in ("run_constraints", "admissible_way"):
        assert (claims[name]["limit"], claims[name]["unit"]) == ("relief", "bar")
        assert claims[name]["worst_margin"] == pytest.approx(0.1, abs=1e-5)
    assert claims["admissible_way"]["bound"] == pytest.approx(0.1)


def test_the_report_names_the_limit(tmp_path):
    govern.verify_design(tank(), out=tmp_path)
    assert "0.1 bar (relief)" in (tmp_path / "report.html").read_text()


def test_progress_comes_from_inside_a_claim():
    told, seen = [], []

    def margin(x):
        seen.append(len(told))
        return 2 + x[0]

    claim = NumericClaim("slow", margin, box(ca.SX.sym("x"), 0, 1))
    design = replace(tank(), claims=lambda run: [claim])
    govern.verify_design(design, budget=Budget(samples=32), progress=told.append)
    assert len(set(told[seen[0] : seen[31]])) == 31
    assert told == sorted(told) and told[-1] == 1


def test_a_pilot_that_is_not_what_an_export_writes_is_named():
    class Straight(govern.Pilot):
        period = 0.1

        def init(self, now):
            return govern.Decision(now.target, govern.Outcome.REACHED)

        def step(self, now, memory):
            return self.init(now)

    class OnlyPilot(govern.Governor):
        def pilot(self, loop, solver):
            return Straight()

    class Both(OnlyPilot):
        def program(self, loop, solver):
            return govern.GovernorProgram(loop, solver)

    for governor, count in ((OnlyPilot(), 0), (Both(), 1)):
        warnings = govern.verify_design(replace(tank(), governor=governor)).summary["warnings"]
        assert sum("made from its `program`" in warning for warning in warnings) == count
