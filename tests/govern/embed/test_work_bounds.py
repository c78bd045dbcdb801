"""The manifest's bounds on operations, against a count of the blocks that really run."""

import casadi as ca
import numpy as np
import pytest
from support import gantry
from support.loops import mass, move

import govern
from govern.embed.controller import controller_of
from govern.embed.work_bounds import operations
from govern.engine.machine import Machine
from govern.engine.operations import operations_in, operations_of
from govern.loop.algebra import unless
from govern.runtime.programs import Programs


def test_a_call_counts_each_time_and_a_choice_counts_its_dearer_side():
    x = ca.SX.sym("x", 50)
    inner = ca.Function("inner", [x], [ca.sin(x) * x], {"never_inline": True})

    def count(value):
        return operations_in(ca.Function("f", [x], [value]))

    assert count(ca.sin(x) * x) == 4 * 50  # a read, a sine, a product and a write
    assert count(inner(inner(x))) - count(inner(x)) == 1 + 4 * 50 + 2 * 50
    chosen = unless(x[0] > 0, x, lambda v: inner(inner(inner(v))))
    assert count(chosen) > count(inner(inner(inner(x))))
    root = ca.rootfinder("root", "fast_newton", {"x": x[0], "p": x[1], "g": x[0] ** 3 - x[1]})
    assert count(root(1, x[1])) == np.inf


def counted(design, samples, monkeypatch):
    """The most operations of the law's Program and of the update's in any sample."""
    programs = Programs.exported(design.specification, design.governor)
    controller, resume = controller_of(design, programs), Machine.resume
    run, counts = govern.simulate(design), {code: [] for code in programs.codes}
    controller.step(0, run.x[0])
    controller._sampler._library = None

    def one_by_one(machine, pausing=True, budget=10**9):
        for _ in range(budget):
            if machine.stopped:
                break
            counts[machine.code][-1] += operations_of(
                machine.code.program.blocks[machine.memory[0]]
            )
            if resume(machine, pausing, 1):
                return True
        return False

    monkeypatch.setattr(Machine, "resume", one_by_one)
    for t in design.loop.sample_period * np.arange(1, samples):
        for each in counts.values():
            each.append(0)
        controller.step(t, run.x[np.searchsorted(run.t, t - 1e-9)])
    return operations(programs), *map(max, counts.values())


def test_an_ordinary_update_is_within_its_bound_and_not_far_below(monkeypatch):
    design = move(govern.ReferenceGovernor(horizon=5), mass(), target=[5.9], output_step=0.1)
    bounds, law, update = counted(design, 60, monkeypatch)
    assert law + update <= bounds["step"] + bounds["ordinary_update"] < 100 * update
    assert bounds["block"] < bounds["ordinary_update"] < bounds["update"]


def test_a_step_is_within_its_bound_and_not_far_below(monkeypatch):
    bounds, law = counted(move(None, mass(), output_step=0.1), 5, monkeypatch)
    assert list(bounds) == ["step"] and law <= bounds["step"] < 5 * law


@pytest.mark.slow
@pytest.mark.parametrize(
    ("governor", "features"),
    [
        *((name, ()) for name in ("tracking", "plan", "filter", "explicit", "program")),
        ("reference", ("uncertainty",)),
        ("reference", ("map", "trim", "dead time")),
    ],
)
def test_each_kind_of_governor_keeps_within_its_bound(monkeypatch, governor, features):
    design = gantry.design_with("nonlinear", governor, features)
    bounds, law, update = counted(design, 12, monkeypatch)
    assert update > 0 and law + update <= bounds["step"] + bounds["ordinary_update"]
