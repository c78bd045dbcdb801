"""The claim `robust`, and sweeps over the plants inside an uncertainty."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest
from support.real_plants import ADDED_BOUNDS, CART_BOUNDS, cart

import govern
from govern.loop.uncertainty import scaled
from govern.verify import Budget
from govern.verify.governors.robustness import robust

pytestmark = pytest.mark.slow

MODEL = """
from dataclasses import replace

import govern
from support.real_plants import CART_BOUNDS, cart


class Scenario(govern.Scenario):
    enforce: bool = True


def build(scenario):
    return cart(uncertainty=replace(CART_BOUNDS, enforce=scenario.enforce))
"""


def finding_of(design, runs=40):
    return robust(design, govern.simulate(design), Budget(evaluations=2 * runs))


def test_the_optimiser_breaks_no_limit_of_the_robust_cart():
    finding = finding_of(cart(uncertainty=CART_BOUNDS))
    assert finding.verdict == "proved" and 0 <= finding.worst_margin < 0.01


def test_the_nominal_cart_is_refuted_by_a_witness_that_replays():
    design = cart(uncertainty=replace(CART_BOUNDS, enforce=False), duration=10)
    finding = finding_of(design, 12)
    assert finding.verdict == "refuted"
    margins = govern.simulate(design.on_plant(finding.witness)).constraints.values()
    assert finding.worst_margin < 0
    assert pytest.approx(finding.worst_margin, abs=1e-6) in [m.worst_margin for m in margins]

    narrower = replace(
        design, uncertainty=scaled(design.uncertainty, design.loop, finding.remedy.value)
    )
    assert finding_of(narrower, 12).verdict == "tested"


def test_a_linear_loop_with_added_uncertainty_is_proved():
    design = cart(drag=0, governor=govern.LinearGovernor(), uncertainty=ADDED_BOUNDS)
    finding = finding_of(design)
    assert finding.verdict == "proved" and finding.worst_margin >= 0


def test_a_written_witness_is_a_scenario_that_breaks_the_limit(tmp_path):
    (model := tmp_path / "cart.py").write_text(MODEL)
    result = govern.verify_design(
        model, {"enforce": False}, budget=Budget(evaluations=16), out=tmp_path / "out"
    )
    assert not result.ok
    assert "drawn_plant" in tomllib.loads((tmp_path / "out" / "witness.toml").read_text())
    assert govern.run(tmp_path / "out" / "witness.toml").trajectory.violations


@pytest.mark.parametrize("enforce", [True, False])
def test_a_sweep_draws_plants_from_the_bounds_and_shows_their_band(tmp_path, enforce):
    (model := tmp_path / "cart.py").write_text(MODEL)
    result = govern.sweep(model, {"enforce": enforce}, out=tmp_path / "out", samples=12, workers=1)
    assert bool(result.summary["violation_rate"]["violations"]) != enforce
    assert len(np.unique([row["arrival_time_s"] for row in result.rows])) > 6
    assert "The band of outcomes" in (tmp_path / "out" / "report.html").read_text()
