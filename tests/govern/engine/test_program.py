import inspect
import re
import textwrap

import casadi as ca
import pytest

from govern import ModelError, all_of, any_of
from govern.engine.code import Code
from govern.engine.machine import Machine
from govern.engine.program import Program


@pytest.fixture(params=["compiled", "interpreted"])
def machine_of(request):
    def machine_of(program):
        code = Code(program)
        if request.param == "interpreted":
            code.entry = None
        return Machine(code)

    return machine_of


def test_the_example_does_what_the_python_beside_it_does(machine_of):
    example, python = map(
        textwrap.dedent, re.findall(r"(?:^    .*\n)+", inspect.getdoc(Program), re.M)
    )
    names = {"Program": Program, "Machine": Machine, "Code": Code}
    exec(example, names)
    machine = machine_of(names["m"])
    for step in (0.5, 1, 3, 1e9):
        plain = {"step": step}
        exec(python, plain)
        machine.run("begin", step=step)
        assert [machine.scalar(n) for n in ("step", "halvings")] == [
            plain["step"],
            plain["halvings"],
        ]


def test_calls_nest_take_arguments_and_return_to_their_own_callers(machine_of):
    m = Program()
    m.declare(a="the argument", total="the sum of the squares", flag="whether to call")
    twice = m.call("add_twice", then="last", a=3)
    m.block("begin", {"total": 0}, m.branch((m["flag"], twice), otherwise="last"))
    m.block("last", {}, m.call("add_square", then=m.STOP, a=m["a"] + 10))
    m.block("add_twice", {}, m.call("add_square", then="add_square"))
    m.block("add_square", {"total": m["total"] + m["a"] ** 2}, m.RETURN)
    machine = machine_of(m)
    for flag, total in ((1, 9 + 9 + 13**2), (0, 11**2)):
        machine.run("begin", flag=flag, a=1)
        assert machine.scalar("total") == total and not machine["returns"].any()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m: m["cuont"], "no variable cuont. Did you mean count"),
        (lambda m: m.block("b", {"cuont": 1}, m.STOP), "no variable cuont"),
        (lambda m: m.block("b", {}, m.STOP, load={"cuont": 0}), "no variable cuont"),
        (lambda m: m.call("a", then="a", cuont=1), "no variable cuont"),
        (lambda m: Machine(Code(m), cuont=1), "no variable cuont"),
        (lambda m: Machine(Code(m)).run("b"), "no block b"),
        (lambda m: (m.block("b", {}, "nowhere"), Code(m)), "no block nowhere"),
        (lambda m: (m.block("b", {}, m.call("b", then="a")), Code(m)), "nest more than"),
        (lambda m: m.block("a", {}, m.STOP), "name a is taken"),
        (lambda m: m.block("b", {"count": [1, 2]}, m.STOP), "count has 1 entries, not 2"),
        (lambda m: m.block("b", {"count": ca.SX.sym("stray")}, m.STOP), "symbol stray"),
        (lambda m: m.declare(count="another"), "count is already a count"),
        (lambda m: m.declare(size=3), "Declare size as"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    m = Program()
    m.declare(count="a count")
    m.block("a", {}, m.STOP)
    with pytest.raises(ModelError, match=message):
        mistake(m)


def test_named_logic_agrees_with_python():
    x = ca.SX.sym("x", 2)
    joined = [all_of(x), any_of(x), all_of(x[0], True), any_of(x[0], False), all_of(), any_of()]
    f = ca.Function("f", [x], [ca.vertcat(*joined)])
    for values in ([0, 0], [0, -2], [3, 0], [3, 0.5]):
        expected = [all(values), any(values), bool(values[0]), bool(values[0]), True, False]
        assert f(values).elements() == expected
