"""A Flow does what the same statements do in Python, and its derived bounds hold."""

import numpy as np
import pytest

from govern.engine.code import Code
from govern.engine.flow import Flow
from govern.engine.machine import Machine
from govern.engine.work import PAUSES


def pauses_of(machine, **values):
    machine.start("begin", **values)
    count = 0
    while machine.resume() and not machine.stopped:
        count += 1
    return count


def test_conditions_loops_and_procedures_follow_python():
    m = Flow()
    s = m.state("", n="the number", steps="so far", odd="how many were odd", top="the largest")
    with m.procedure("next"):
        with m.when(s.n % 2 == 0):
            s.n = s.n / 2
            m.return_if(True)
        s.n = 3 * s.n + 1
        s.odd += 1
    with m.entry("begin"):
        s.set(steps=0, odd=0, top=s.n)
        with m.repeat(30):
            m.stop_loop_if(s.n == 1)
            m.run("next")
            with m.when(s.n > s.top):
                s.top = s.n
            with m.otherwise():
                s.steps += 1
    machine = Machine(Code(m.finished()))

    for first in range(1, 40):
        n, steps, odd, top = first, 0, 0, first
        for _ in range(30):
            if n == 1:
                break
            n, odd = (n / 2, odd) if n % 2 == 0 else (3 * n + 1, odd + 1)
            top, steps = max(top, n), steps + (n <= top)
        machine.run("begin", n=first)
        assert [machine.scalar(k) for k in ("n", "steps", "odd", "top")] == [n, steps, odd, top]


@pytest.mark.parametrize("budget", [5, 100])
def test_the_derived_bound_is_the_work_of_the_worst_input(budget):
    m = Flow()
    s = m.state("", wanted="rounds of the inner loop", dear="a choice", left="the budget")
    with m.procedure("work"):
        with m.when(s.dear):
            m.pause()
            m.pause()
        with m.otherwise():
            m.pause()
    with m.entry("begin"), m.allowing("left", budget):
        m.pause()
        with m.repeat(3), m.repeat(40) as k:
            m.stop_loop_if(k >= s.wanted)
            with m.spending("left"):
                m.run("work")
    bound, machine = float(m.most("begin", PAUSES)), Machine(Code(m.finished()))

    counts = [[pauses_of(machine, wanted=n, dear=dear) for n in (0, 1, 99)] for dear in (0, 1)]
    assert counts == [[1, 4, 1 + budget], [1, 7, 1 + 2 * budget]]
    assert bound == np.max(counts)
