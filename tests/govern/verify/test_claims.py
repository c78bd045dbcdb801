"""Verdicts on claims whose answers are known in closed form."""

import json

import casadi as ca
import numpy as np
import pytest

from govern.errors import InputError, ModelError
from govern.verify import (
    Budget,
    Claim,
    CustomClaim,
    Finding,
    NumericClaim,
    box,
    combine,
    ellipsoid,
    largest_passing,
    points,
)

x, y, s = (ca.SX.sym(name) for name in "xys")
XY = ca.vertcat(x, y)
LINE, DISC = box(x, -1, 1), ellipsoid(XY, [0, 0], [1, 1])


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
def test_one_part_in_a_million_is_decided_on_a_skewed_ellipsoid(seed):
    rng = np.random.default_rng(seed)
    z, scale = ca.SX.sym("z", 5), 10 ** rng.uniform(-4, 2, 5)
    root = rng.normal(size=(5, 5)) * scale
    matrix, center = root.T @ root, rng.normal(size=5)
    normal = np.array([0, 1, 0, -2, 0]) * scale
    reach = np.sqrt(3 * normal @ np.linalg.solve(matrix, normal))  # the support function
    region, height = ellipsoid(z, center, matrix, 3), normal[1] * z[1] + normal[3] * z[3]

    held = Claim("c", height <= normal @ center + reach * (1 + 1e-6), region).check()
    assert held.verdict == "proved"
    assert 0 <= held.bound <= held.worst_margin == pytest.approx(1e-6 * reach, rel=1e-3)

    broken = Claim("c", height <= normal @ center + reach * (1 - 1e-6), region).check()
    offset = np.array(list(broken.witness.values())) - center
    assert broken.verdict == "refuted"
    assert offset @ matrix @ offset <= 3
    assert normal @ offset > reach * (1 - 1e-6)


def test_a_family_of_ellipsoids_is_proved_between_its_members():
    family = ellipsoid(XY, ca.vertcat(s, 0), [1, 1], (1 + ca.sin(3 * s)) ** 2) * box(s, 0, 1)
    best = np.arccos(-1 / 3) / 3
    reach = best + 1 + np.sin(3 * best)
    assert Claim("c", x <= reach + 1e-4, family).check().verdict == "proved"
    broken = Claim("c", x <= reach - 1e-4, family).check()
    assert (broken.verdict, broken.witness["s"]) == ("refuted", pytest.approx(best, abs=1e-3))


def test_each_listed_point_is_covered():
    centers = np.zeros(50)
    centers[31] = 0.3
    region = ellipsoid(XY, ca.vertcat(s, 0), [1, 1]) * points(s, centers)
    assert Claim("c", x <= 1.301, region).check().verdict == "proved"
    assert Claim("c", x <= 1.299, region).check().witness["s"] == 0.3


def test_side_conditions():
    triangle = box(XY, 0, 5).where(x + y <= 2, y >= x / 4)
    assert Claim("c", x * y <= 1.000001, triangle).check().verdict == "proved"
    broken = Claim("c", x * y <= 0.999, triangle, show={"sum": x + y}).check()
    assert broken.verdict == "refuted"
    assert broken.witness == pytest.approx({"x": 1, "y": 1, "sum": 2}, abs=1e-4)
    assert broken.witness["sum"] <= 2


def test_the_proof_finds_a_spike_that_sampling_misses():
    margin = 1 - 2 * ca.exp(-1e14 * ca.sumsqr(XY - ca.DM([0.3137, -0.2718])))
    assert Claim("c", margin, DISC, prove=False).check().verdict == "tested"
    assert Claim("c", margin, DISC).check().verdict == "refuted"


def test_a_narrow_notch_between_two_jumps_is_not_smoothed_over():
    notch = ca.if_else(ca.fabs(x - 0.123456) < 1e-9, -1, 1 + x**2)
    assert Claim("c", notch, LINE).check().verdict == "refuted"


def test_a_region_too_thin_to_sample_is_still_decided():
    thin = box(x, 0, 1).where(ca.fabs(x - 0.3) <= 1e-8)
    assert Claim("c", x >= 0.2, thin).check().verdict == "proved"
    assert Claim("c", x >= 0.4, thin).check().verdict == "refuted"


def test_a_spent_budget_is_unknown():
    claim = Claim("c", 2 * ca.sin(9 * x) ** 2 + ca.cos(18 * x) >= 0.99, LINE)
    short = claim.check(Budget(boxes=10))
    assert (short.verdict, short.effort["boxes"], bool(short)) == ("unknown", 10, False)
    assert "budget" in short.notes[0]
    assert claim.check().verdict == "proved"


def test_rounding_alone_neither_proves_nor_refutes():
    zero = 2 * ca.sin(x) ** 2 + ca.cos(2 * x) - 1
    assert Claim("c", zero, LINE).check(Budget(boxes=500)).verdict == "unknown"
    assert Claim("c", zero, LINE, prove=False).check().verdict == "tested"


def test_what_cannot_be_enclosed_is_named_and_can_still_be_refuted():
    m = ca.MX.sym("m")
    table = ca.Function("lookup", [m], [m * m], {"never_inline": True})
    for term, name in ((table(x), "lookup"), (ca.erfinv(x / 2), "erfinv")):
        finding = Claim("c", term <= 2, LINE).check()
        assert finding.verdict == "unknown"
        assert name in finding.notes[0]
        assert Claim("c", term <= 0.1, LINE).check().verdict == "refuted"


@pytest.mark.parametrize("prove", [True, False])
def test_nan_and_empty_regions_never_pass(prove):
    assert Claim("c", ca.sqrt(x) + 1, LINE, prove=prove).check().verdict == "unknown"
    assert Claim("c", x - 9, LINE.where(x >= 2), prove=prove).check().verdict == "unknown"


def test_a_pole_inside_the_region_is_not_proved():
    assert Claim("c", 1 / x**2, LINE).check(Budget(boxes=500)).verdict == "unknown"


def test_a_vector_holds_only_in_every_entry():
    finding = Claim("c", ca.vertcat(x <= 2, y <= 0.5), DISC).check()
    assert [part.verdict for part in finding.parts] == ["proved", "refuted"]
    assert (finding.verdict, finding.worst_margin) == ("refuted", pytest.approx(-0.5))
    assert json.loads(json.dumps(finding.summary(), allow_nan=False))["verdict"] == "refuted"


def test_a_numeric_claim_is_at_best_tested():
    def claim(limit):
        return NumericClaim("c", lambda v, k: limit - k[0] * v.sum(), DISC * box(s, 0, 2))

    held, broken = (claim(limit).check(Budget(samples=16)) for limit in (3, 2.8))
    assert (held.verdict, broken.verdict) == ("tested", "refuted")
    assert held.worst_margin == pytest.approx(3 - 8**0.5, abs=1e-3)
    assert held.effort["evaluations"] > held.effort["samples"] == 16


@pytest.mark.parametrize(
    ("margin", "again", "verdict"),
    [(1, 1, "tested"), (-1, -1, "refuted"), (-1, 1, "unknown"), (np.nan, 1, "unknown")],
)
def test_a_computed_number(margin, again, verdict):
    assert NumericClaim("c", lambda: margin, confirm=lambda: again).check().verdict == verdict


def test_combining_keeps_the_worst_verdict_and_does_not_mix_units():
    near = Finding("near", "proved", "", worst_margin=3.0, unit="km")
    slow = Finding("slow", "tested", "", worst_margin=0.1, unit="m/s")
    both = combine("both", "", [near, slow])
    assert (both.verdict, both.worst_margin, both.unit) == ("tested", 3.0, "km")
    assert "that of near" in both.notes[0]
    assert combine("none", "", []).verdict == "unknown"


def test_the_largest_passing_level():
    def claim_at(level):
        return Claim("c", x + y <= 1, ellipsoid(XY, [0, 0], [1, 1], level))

    assert 0.5 * (1 - 2e-3) <= largest_passing(claim_at, 1e-6, 10) <= 0.5
    assert largest_passing(claim_at, 1e-6, 0.25) == 0.25
    assert largest_passing(claim_at, 0.6, 10) is None


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Claim("c", x < 2, LINE), "strict"),
        (lambda: Claim("c", (x <= 2) * (x >= 3), LINE), "logical"),
        (lambda: Claim("c", ca.SX(1) >= 2, LINE), "always false"),
        (lambda: Claim("c", False, LINE), "bool"),
        (lambda: Claim("c", x + y, LINE), "depends on y"),
        (lambda: Claim("c", x, (-1, 1)), "needs a region"),
        (lambda: Claim("c", x, ellipsoid(x, s, [1])).check(), "depends on s"),
        (lambda: NumericClaim("c", lambda: False).check(), "must return a margin"),
        (lambda: CustomClaim("c", lambda budget: True).check(), "must return a Finding"),
        (lambda: Finding("c", "fine", ""), "must be one of"),
        (lambda: box(x, 1, 0), "above its upper"),
        (lambda: box(x, 0, np.inf), "finite"),
        (lambda: box(XY, [0, 0, 0], 1), "one number, or 2"),
        (lambda: box(2 * x, 0, 1), "symbols"),
        (lambda: points(XY, []), "rows of 2"),
        (lambda: LINE * DISC, "in both"),
        (lambda: ellipsoid(XY, [0, 0], [1, -1]), "positive definite"),
        (lambda: ellipsoid(XY, [0, 0], [1, 1], -1), "level"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ModelError, match=message):
        mistake()


def test_a_budget_is_checked():
    with pytest.raises(InputError, match="samples"):
        Budget(samples=0)


def test_a_suspect_is_tried_only_if_it_is_in_the_region():
    region = box(s, 0, 1) * ellipsoid(XY, ca.vertcat(s, 0), [4, 1])

    def verdict(point):
        def margin(*values):
            return -1.0 if np.allclose(np.concatenate(values), point, atol=1e-7) else 1.0

        return NumericClaim("c", margin, region, suspects=[point]).check(Budget(samples=8)).verdict

    assert verdict([0.5, 1.0, 0.0]) == "refuted"  # on the very edge
    assert verdict([0.5, 1.1, 0.0]) == verdict([2.0, 2.0, 0.0]) == "tested"
