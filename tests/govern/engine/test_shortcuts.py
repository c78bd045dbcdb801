"""Rewritings that only save time: each must leave the numbers alone."""

import casadi as ca
import numpy as np
import pytest

from govern.engine.c_source import c_source
from govern.engine.code import Code
from govern.engine.machine import Machine
from govern.engine.program import Program
from govern.engine.reciprocals import with_shared_reciprocals


def wide_program(size):
    m = Program()
    m.declare(x=("some values", size), y=("more of them", size))
    x, pair = m["x"], ca.SX.sym("pair", 2)
    called = ca.Function("called", [pair], [ca.hypot(pair[0], pair[1])], {"never_inline": True})
    y = ca.if_else(x < 0.25, ca.fmin(x, x[::-1]), x / 3) + called(x[:2])
    m.block("mix", {"y": y[0] + m["y"], "x": x[::-1]}, "spread")
    m.block("spread", {"y": m["y"] * y}, m.STOP)
    return m


def test_a_large_model_is_compiled_as_tables_and_gives_the_interpreters_numbers():
    program = wide_program(300)
    source = c_source(program, "govern")
    assert (
        source.count(";") < sum(b.function.n_instructions() for b in program.blocks.values()) / 10
    )
    x = np.random.default_rng(0).normal(size=300)
    x[7] = np.nan
    compiled, interpreted = (Machine(Code(program)) for _ in range(2))
    interpreted.code.entry = None
    for machine in (compiled, interpreted):
        machine.run("mix", x=x, y=1)
    assert compiled.compiled and np.isnan(compiled["y"]).sum() == 1
    np.testing.assert_array_equal(compiled.memory, interpreted.memory)


def test_a_small_model_has_no_tables():
    source = c_source(wide_program(8), "govern")
    assert "forms[]" not in source


def divisions(value, symbols):
    f = ca.Function("f", [symbols], [value])
    return sum(f.instruction_id(k) in (ca.OP_DIV, ca.OP_INV) for k in range(f.n_instructions()))


def test_a_shared_divisor_is_divided_by_once():
    x = ca.SX.sym("x", 3)
    r = ca.norm_2(x)
    rate = ca.vertcat(ca.sin(x[0] / r), x[1] / r + x[2], ca.norm_2(x / r + 1))
    shared = with_shared_reciprocals(rate, x)
    assert divisions(shared, x) == 1 < divisions(rate, x)
    points = np.random.default_rng(0).normal(size=(3, 200))
    before, after = ca.Function("f", [x], [rate, shared])(points)
    np.testing.assert_allclose(after.full(), before.full(), rtol=0, atol=1e-15)


@pytest.mark.parametrize(
    "fragile",
    [ca.floor, lambda q: q >= 1, lambda q: ca.sqrt(q - 1), lambda q: ca.sqrt(q**2 - 1), ca.acosh],
)
def test_a_quotient_whose_last_bit_matters_is_kept(fragile):
    assert 49 * (1 / 49) < 1
    x = ca.SX.sym("x", 3)
    rate = ca.vertcat(fragile(x[0] / x[1]), x[2] / x[1], ca.sin(x[2]) / x[1])
    before, after = ca.Function("f", [x], [rate, with_shared_reciprocals(rate, x)])([49, 49, 1])
    assert float(after[0]) == float(before[0])
