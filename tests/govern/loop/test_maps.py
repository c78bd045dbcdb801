"""Maps against SciPy, their bounds against samples, and loops that read them."""

import pickle
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator, make_interp_spline
from support.exported import Export

import govern
from govern import Constraint, Map, Signals
from govern.loop import tables
from govern.loop.graph import Graph
from govern.loop.interpolants import with_tables
from govern.loop.structure import Recent
from govern.verify import Claim, box, enclose

SHAPES = [(2,), (3,), (7,), (300,), (5, 9), (40, 2), (4, 3, 6), (4, 2, 5, 4)]


def random_table(shape, seed=0):
    random = np.random.default_rng(seed)
    axes = [np.cumsum(random.uniform(0.2, 2, size)) - 1 for size in shape]
    return axes, random.normal(size=shape)


def around(axes, count, random):
    """Points inside the grid and beyond it."""
    return np.array([a[0] + np.ptp(a) * random.uniform(-0.2, 1.2, count) for a in axes])


def by_scipy(axes, values, method, point):
    point = [np.clip(x, a[0], a[-1]) for x, a in zip(point, axes, strict=True)]
    if method == "linear":
        return RegularGridInterpolator(axes, values)(point)[0]
    for x, axis in zip(point, axes, strict=True):
        values = make_interp_spline(axis, values, min(3, axis.size - 1))(x)
    return values


@pytest.mark.parametrize("method", ["linear", "spline"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_map_agrees_with_scipy_and_holds_its_edge(shape, method):
    axes, values = random_table(shape)
    points = around(axes, 40, np.random.default_rng(1))
    expected = [by_scipy(axes, values, method, point) for point in points.T]
    np.testing.assert_allclose(Map(axes, values, method)(*points), expected, atol=1e-11)
    x, given = ca.SX.sym("x", len(shape)), ca.SX.sym("values", values.size)
    calibrated = ca.Function("f", [x, given], [Map(axes, given, method)(*x.nonzeros())])
    np.testing.assert_allclose(calibrated(points, values.ravel()).full()[0], expected, atol=1e-11)
    assert np.isnan(Map(axes, values, method)(np.nan, *points[1:, 0]))


def lookups(shape):
    axes, values = random_table(shape)
    yield "linear", Map(axes, values)
    yield "spline", Map(axes, values, "spline")
    yield "interpolant", ca.interpolant("f", "linear", axes, values.ravel("F"))
    if min(shape) > 3:
        yield "bspline", ca.interpolant("f", "bspline", axes, values.ravel("F"))


@pytest.mark.parametrize("shape", SHAPES)
def test_bounds_hold_every_value_and_slope_in_a_box_and_shrink_with_it(shape):
    axes, random, x = random_table(shape)[0], np.random.default_rng(2), ca.SX.sym("x", len(shape))
    for kind, lookup in lookups(shape):
        exact = ca.Function("f", [x], [ca.vertcat(lookup(x), ca.gradient(lookup(x), x))])
        (table,) = Graph([with_tables(lookup(x))], x).tables.values()
        lo = around(axes, 60, random)
        hi = lo + [np.ptp(a) * 10 ** random.uniform(-3, 0, 60) for a in axes]
        bounds, (least, most) = table.bounds(lo, hi, []).full(), enclose(lookup(x), x, lo, hi)
        for _ in range(15):
            found = exact(lo + (hi - lo) * random.uniform(-0.3, 1.3, lo.shape).clip(0, 1)).full()
            assert np.all((bounds[::2] - 1e-9 <= found) & (found <= bounds[1::2] + 1e-9)), kind
            assert np.all((least <= found[0]) & (found[0] <= most)), kind
        inside = [a[0] + 0.37 * (a[1] - a[0]) for a in axes]
        tiny = table.bounds(inside, np.add(inside, 1e-7), []).full()
        assert np.all(tiny[1::2] - tiny[::2] < 1e-3), kind


@pytest.mark.parametrize("kind", ["linear", "bspline"])
def test_an_interpolant_keeps_its_own_values_inside_and_outside_its_grid(kind):
    (axes, values), x = random_table((5, 6)), ca.SX.sym("x", 2)
    two = np.stack([values, values**2]).ravel("F")
    given, points = ca.SX.sym("given", two.size), around(axes, 50, np.random.default_rng(3))
    inner = ca.Function("inner", [x], [ca.sin(x)], {"never_inline": True})
    for value in (
        inner(ca.interpolant("f", kind, axes, two)(x)),
        ca.interpolant("f", kind, axes, 2)(x, given),
    ):
        both = ca.Function("f", [x, given], [value, with_tables(value)])
        np.testing.assert_allclose(*both(points, two), atol=1e-11)
        assert len(Graph(with_tables(value).nonzeros(), x).tables) == 2


def test_a_table_is_recognised_in_a_process_that_never_made_it(monkeypatch):
    (axes, values), x = random_table((5, 4)), ca.SX.sym("x", 2)
    function = pickle.dumps(ca.Function("f", [x], [Map(axes, values, "spline")(x)]))
    before = enclose(pickle.loads(function)(x), x, [0, 0], [1, 1])
    monkeypatch.setattr(tables, "_tables", Recent(1))
    np.testing.assert_array_equal(enclose(pickle.loads(function)(x), x, [0, 0], [1, 1]), before)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([[0, 2, 1]], [1, 2, 3]), "axis 0 must be in increasing order, but 1 follows 2"),
        (([[0, 1], [1, 1]], np.eye(2)), "axis 1 must be in increasing order"),
        (([[0, np.nan]], [1, 2]), "axis 0 must be finite"),
        (([[0, 1]], [1, np.nan]), "values must be finite, but holds NaN"),
        (([[0, 1], [0, 1, 2]], np.ones((3, 2))), r"shape \(3, 2\), but its axes need \(2, 3\)"),
        (([0, 1], [1, 2]), "list of grids"),
        (([[0]], [1]), "at least two points"),
        (([[0, 1]] * 5, np.ones([2] * 5)), "1 to 4 axes"),
        (([[0, 1]], [1, 2], "splines"), "spline"),
    ],
)
def test_a_bad_table_is_refused_by_name(arguments, cause):
    with pytest.raises(govern.ModelError, match=cause):
        Map(*arguments)


def test_a_claim_about_a_map_is_proved_or_refuted_at_a_narrow_peak():
    x, values = ca.SX.sym("x", 2), np.zeros((5, 3))
    values[2, 1] = 1
    peak = Map([[0, 0.4999, 0.5, 0.5001, 1], [0, 0.3, 1]], values)(x)
    region = box(x, [-1, -1], [2, 2])
    assert Claim("under", 1.001 - peak, region).check().verdict == "proved"
    assert Claim("under", 0.999 - peak, region).check().verdict == "refuted"


def test_a_limit_that_reads_a_map_is_bounded_between_samples():
    peak = Map([[0, 0.4321, 0.4322, 0.4323, 1]], [0, 0, 2, 0, 0])
    loop = govern.ClosedLoop(
        govern.Plant(Signals(y="m"), Signals(v="m/s"), lambda s: s.v),
        govern.Law(Signals(goal="m/s"), lambda s: s.goal, hold=1),
        [Constraint("peak", lambda s: 1 - peak(s.y))],
    )
    run = govern.simulate(govern.Design(loop, start=[0], target=[1], duration=1, output_step=1))
    margin = run.constraints["peak"]
    assert margin.worst_margin == pytest.approx(-1, rel=0.01) and not margin.sampled


GRID = np.array([-1, 0, 0.5, 1.5, 2, 3.5, 5])
LEAKS = GRID + 0.05 * GRID**2


def vessel(leak, **options):
    plant = govern.Plant(
        Signals(pressure="bar"),
        Signals(feed="bar/s"),
        lambda s: s.feed - leak(s)(s.pressure) + s.draw,
        parameters={"leaks": LEAKS, "draw": 0.0},
    )
    law = govern.Law(
        Signals(goal="bar"), lambda s: leak(s)(s.goal) + 2 * (s.goal - s.pressure), hold=0.1
    )
    limits = [
        Constraint("feed", lambda s: 7 - s.feed, "bar/s"),
        Constraint("leak", lambda s: 5.5 - leak(s)(s.pressure), "bar/s"),
    ]
    loop = govern.ClosedLoop(plant, law, limits, equilibrium=lambda s: s.goal)
    given = {"target": [3.5], "governor": govern.ReferenceGovernor(horizon=2)} | options
    return govern.Design(loop, start=[0], duration=4, **given)


LOOKUPS = {
    "linear": lambda s: Map([GRID], LEAKS),
    "calibrated": lambda s: Map([GRID], s.leaks, "spline"),
    "bspline": lambda s: ca.interpolant("leak", "bspline", [GRID], LEAKS),
}


def test_a_run_warns_only_if_it_leaves_the_grid():
    inside = vessel(LOOKUPS["linear"], governor=None, target=[2])
    assert not govern.run(inside).summary["warnings"]
    (warning,) = govern.run(replace(inside, target=[6])).summary["warnings"]
    assert "outside its grid" in warning and "from -1 to 5, and was read at 6" in warning


@pytest.mark.slow
@pytest.mark.parametrize("kind", LOOKUPS)
def test_a_loop_with_a_table_has_a_certificate_and_exports_in_both_precisions(kind, tmp_path):
    design = vessel(LOOKUPS[kind], uncertainty=govern.Uncertainty(varying={"draw": (-0.1, 0.1)}))
    claims = govern.verify_design(design).summary["claims"]
    assert claims["robust"]["verdict"] == claims["admissible_way"]["verdict"] == "proved"
    for precision in ("double", "single"):
        export = Export(design, (), tmp_path / precision, precision=precision)
        export.check_programs()
        export.check_symbols()
        assert not export.manifest["sampled_margins"]


def test_a_map_is_calibrated_in_flight():
    controller = govern.Controller(vessel(LOOKUPS["calibrated"], target=[1]))
    assert controller.step(0, [1]) == pytest.approx(1.05)
    controller.parameters["leaks"] = 2 * GRID
    assert controller.step(0.1, [1]) == pytest.approx(2)


def test_mistakes_with_symbols_and_arrays_are_named():
    a = ca.SX.sym("a")
    assert float(ca.evalf(ca.substitute(Map([[0, 1, 2]], [0, a, 2])(0.5), a, 3))) == 1.5
    with pytest.raises(govern.ModelError, match="axes must be numbers"):
        Map([ca.vertcat(0, a)], [0, 1])
    with pytest.raises(govern.ModelError, match=r"shapes \(2,\) and \(3,\)"):
        Map([[0, 1], [0, 1]], np.eye(2))([0, 1], [0, 1, 1])
