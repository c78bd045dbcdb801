"""A CasADi call that fails gives the safe command, and a status that says so, in every path."""

import casadi as ca
import numpy as np
import pytest
from support.exported import NUMERIC_FAULT, OK, Controller, Export

import govern
from govern import Signals

SAFE = -0.5
pytestmark = pytest.mark.filterwarnings("ignore:The model holds")


def asserting(**options):
    p = ca.MX.sym("p")
    return ca.Function("gain", [p], [(4 + p / 10).attachAssert(p < 3, "outside")], options)


def inverting(kind, **options):
    """4 + x, where x / sqrt(1 + x^2) = p / 3. That has no root from p = 3 on."""
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    residual = ca.Function("residual", [x, p], [x / ca.sqrt(1 + x**2) - p / 3])
    solve = ca.rootfinder("invert", kind, residual, {"max_iter": 7, **options})
    return lambda p: 4 + solve(0, p)


def optimising():
    """The least x from 4 to 7 that is at least p + 4."""
    x, quiet = ca.SX.sym("x"), dict.fromkeys(("print_iter", "print_header", "print_info"), False)
    solve = ca.qpsol("clip", "qrqp", {"x": x, "f": x**2, "g": x}, quiet)
    return lambda p: solve(lbx=4, ubx=7, lbg=p + 4)["x"]


def asserted_optimum():
    """It leaves one argument to its default."""
    p, top = ca.MX.sym("p"), ca.MX.sym("top")
    value = optimising()(p).attachAssert(p < top, "outside")
    checked = ca.Function("checked", [p, top], [value], ["p", "top"], ["x"], {"default_in": [0, 2]})
    return lambda p: checked(p=p)["x"]


GAINS = {  # each with its value at p = 1
    "assertion": (lambda: asserting(never_inline=True), 4.1),
    "inlined assertion": (asserting, 4.1),
    "fast Newton": (lambda: inverting("fast_newton"), 4 + 8**-0.5),
    "silent fast Newton": (lambda: inverting("fast_newton", error_on_fail=False), 4 + 8**-0.5),
    "interpreted Newton": (lambda: inverting("newton"), 4 + 8**-0.5),
    "QP": (optimising, 5),
    "QP under an assertion": (asserted_optimum, 5),
}


def cart(command, start=1.0, target=2.0, **more):
    plant = govern.Plant(Signals(p="m", v="m/s"), Signals(f="N"), lambda s: [s.v, s.f])
    law = govern.Law(Signals(goal="m"), command, hold=0.1, safe_command=[SAFE])
    limits = [govern.Constraint("speed", lambda s: 9 - ca.fabs(s.v))]
    loop = govern.ClosedLoop(plant, law, limits, equilibrium=lambda s: [s.goal, 0])
    return govern.Design(loop, start=[start, 0], target=[target], duration=5, **more)


def saturated(gain):
    """fmin and fmax drop a NaN."""
    return lambda s: ca.fmax(-8, ca.fmin(gain(s.p) * (s.goal - s.p) - 3 * s.v, 8))


@pytest.mark.parametrize("name", GAINS)
def test_a_controller_gives_the_safe_command_and_then_goes_on(name):
    make, gain = GAINS[name]
    controller = govern.Controller(cart(saturated(make())))
    for t, p, command, status in ((0, 1, gain, "ok"), (0.1, 4, SAFE, "numeric_fault")):
        assert controller.step(t, [p, 0])[0] == pytest.approx(command)
        assert controller.status == status
    assert controller.step(0.2, [1, 0])[0] == pytest.approx(gain)


@pytest.mark.parametrize("name", ["inlined assertion", "fast Newton", "silent fast Newton"])
def test_exported_code_does_the_same(name, tmp_path):
    make, gain = GAINS[name]
    export = Export(cart(saturated(make()), target=1.5), (), tmp_path)
    export.check_programs()
    export.check_symbols()
    board = Controller(export)
    assert board.init(0, np.array([1.0, 0])) == OK
    assert board.step(0, np.array([1.0, 0])) == OK and board.command == pytest.approx(gain / 2)
    assert board.step(0.1, np.array([4.0, 0])) == NUMERIC_FAULT and board.command == SAFE


@pytest.mark.slow
@pytest.mark.parametrize("name", ["assertion", "fast Newton", "interpreted Newton"])
def test_a_run_and_a_batch_that_reach_the_failure_are_not_ok(name):
    design = cart(saturated(GAINS[name][0]()), target=4.0)
    run = govern.simulate(design)
    assert not run.ok and run["p"][-1] < 3.5
    batch = govern.simulate_many(design, targets=[[1.5], [4.0]], workers=1)
    assert list(batch.ok) == [True, False]


@pytest.mark.slow
def test_a_governor_keeps_away_from_where_a_call_fails():
    governor = govern.ReferenceGovernor(horizon=4)
    gain = asserting()
    run = govern.simulate(
        cart(lambda s: gain(s.p) * (s.goal - s.p) - s.v, -1.0, 2.8, governor=governor)
    )
    assert run.ok and 2.8 < run["p"].max() < 3.05 and run.metrics["failed_predictions"]


@pytest.mark.parametrize("name", ["assertion", "interpreted Newton"])
def test_a_call_in_the_branch_that_is_not_taken_may_fail(name):
    gain = GAINS[name][0]()
    controller = govern.Controller(cart(lambda s: ca.if_else(s.p < 2, gain(s.p), 1)))
    assert controller.step(0, [4, 0])[0] == 1 and controller.status == "ok"


def test_a_limit_whose_call_fails_is_not_met():
    gain, loop = asserting(), cart(lambda s: 0).loop
    assert loop.evaluate(lambda s: ca.fmin(gain(s.p), 1), x=[1, 0]) == 1
    assert np.isnan(loop.evaluate(lambda s: ca.fmin(gain(s.p), 1), x=[4, 0]))
    with pytest.raises(RuntimeError, match="outside"):  # the user's own calls are as before
        gain(4)


@pytest.mark.parametrize(
    ("name", "precision", "words"),
    [("QP", "double", "Qrqp solver 'clip"), ("fast Newton", "single", "'invert.*single precision")],
)
def test_a_solver_that_cannot_be_exported_is_refused_by_name(name, precision, words, tmp_path):
    with pytest.raises(govern.InputError, match=words):
        govern.export_c(cart(saturated(GAINS[name][0]())), out=tmp_path, precision=precision)


def test_a_function_with_a_linear_solver_needs_no_option():
    m = ca.MX.sym("m")
    share = ca.Function(
        "share", [m], [ca.solve(ca.blockcat([[2 + m, 1], [1, 1]]), [1, 0], "qr")[0]]
    )
    assert govern.Controller(cart(lambda s: share(s.p))).step(0, [1, 0])[0] == pytest.approx(0.5)


def made_beforehand():
    x = ca.SX.sym("x")
    return ca.Function("helper", [x], [x + ca.fmax(ca.DM(x), 0)])


@pytest.mark.parametrize(
    "hidden",
    [
        lambda v: ca.DM(v),
        lambda v: ca.DM([1, 2 * v])[1],
        lambda v: ca.DM(np.array([v, 1], object))[0],
        lambda v: ca.DM(ca.vertcat(v, v)).full()[0, 0],
        made_beforehand(),
    ],
)
def test_numbers_made_of_a_symbol_are_refused(hidden):
    with pytest.raises(govern.InputError, match=r"law's command.*line \d+.*casadi\.DM"):
        cart(lambda s: ca.fmax(hidden(s.v), 0))
