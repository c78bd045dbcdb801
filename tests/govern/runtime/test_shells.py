"""The C shell and the Python shell, given the same random calls, bad ones included."""

import ctypes
from collections import Counter

import numpy as np
import pytest
from support import exported, gantry
from support.exported import Export
from support.gantry import HOLD

from govern.governors.base import CStatus
from govern.runtime.shell import Shell

CALLS = {  # and how often each is made
    "step": 30,
    "update": 8,
    "update_begin": 8,
    "update_continue": 14,
    "update_apply": 14,
    "set_target": 3,
    "set_parameters": 2,
    "set_measured": 2,
    "set_route": 1,
    "init": 2,
}
EXTRAS = ("route", "measured", "ride-through")


class Both:
    """Each method makes one call of both shells, and returns their statuses."""

    def __init__(self, export, programs, random):
        self.c, self.python, self.random = exported.Controller(export), Shell(programs), random
        self.t, self.x, self.p = 0.0, np.zeros(3), export.design.loop.p.copy()

    def spoilt(self, value, *others):
        """Usually the value. Otherwise one entry is not finite, or is one of `others`."""
        value = np.array(value, dtype=float)
        if self.random.random() < 0.12:
            choices = [np.nan, np.inf, -np.inf, *others, *others]
            value.flat[self.random.integers(value.size)] = self.random.choice(choices)
        return value

    def time(self):
        return float(self.spoilt(self.t, self.t - HOLD, self.t + HOLD, self.t + 1e6, -1))

    def state(self):
        return self.spoilt(self.x, 0.45, -0.7, 1.3, 1e9)

    def target(self):
        return self.spoilt(self.random.uniform(-1.5, 1.5, 2), 1e9)

    def parameters(self):
        p = self.p.copy()
        p[0] = self.c.parameter("max_speed")[0] = self.spoilt(
            self.random.uniform(0.3, 0.7), 0, 0.01
        )
        return p

    def init(self):
        p, target, t, x = self.parameters(), self.target(), self.time(), self.state()
        self.c.target[:] = target
        return self.c.init(t, x), self.python.init(p, target, t, x)

    def step(self):
        t, x = self.time(), self.state()
        in_c, (status, command) = self.c.step(t, x), self.python.step(t, x)
        np.testing.assert_allclose(self.c.command, command, rtol=1e-9, atol=1e-9)
        self.x = self.x + HOLD * np.array([self.x[1], *np.clip(command, -1, 1)])
        self.t += HOLD
        return in_c, status

    def update(self):
        t, x = self.time(), self.state()
        return self.c.update(t, x), self.python.update(t, x)

    def update_begin(self):
        t, x, delay = self.time(), self.state(), int(self.random.choice([0, 1, 1, 2, 3, -1, 10**6]))
        return self.c.on("update_begin", t, x, delay), self.python.update_begin(t, x, delay)

    def update_continue(self):
        for _ in range(self.random.choice([1, 3, 20])):
            blocks = int(self.random.choice([0, 1, 40, 10**6, 10**6, 10**6]))
            in_c = self.c.call("update_continue_for", self.c.workspace, ctypes.c_long(blocks))
            if in_c != (status := self.python.update_continue(blocks)):
                break
        return in_c, status

    def update_apply(self):
        t = self.time()
        return self.c.on("update_apply", t), self.python.update_apply(t)

    def set_target(self):
        target = self.target()
        return self.c.on("set_target", target), self.python.set_target(target)

    def set_parameters(self):
        p, t, x = self.parameters(), self.time(), self.state()
        return self.c.on("set_parameters", self.c.parameters, t, x), self.python.set_parameters(
            p, t, x
        )

    def set_measured(self):
        p = self.parameters()
        return self.c.on("set_measured", self.c.parameter("max_speed")), self.python.set_measured(p)

    def set_route(self):
        points = np.reshape(
            [self.target() for _ in range(self.random.choice([0, 1, 3, 33]))], (-1, 2)
        )
        return self.c.on("set_route", points, len(points)), self.python.set_route(points)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("kind", "governor", "features", "seeds"),
    [
        ("nonlinear", "reference", EXTRAS, 6),
        slow("nonlinear", "reference", (*EXTRAS, "uncertainty"), 30),
        slow("nonlinear", "tracking", (*EXTRAS, "single"), 30),
        slow("nonlinear", "program", EXTRAS, 30),
        slow("linear", "linear", EXTRAS, 30),
        slow("linear", "rotate", ("measured",), 30),
    ],
)
def test_both_shells_answer_every_call_alike(kind, governor, features, seeds, tmp_path):
    design = gantry.design_with(kind, governor, features)
    precision = "single" if "single" in features else "double"
    export = Export(design, (), tmp_path, optimise="-O0", precision=precision)
    programs = exported.programs_of(design, precision)
    calls = {name: n for name, n in CALLS.items() if name != "set_route" or design.route}
    seen, chances = Counter(), np.array(list(calls.values())) / sum(calls.values())
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        both = Both(export, programs, random)
        names = random.choice(list(calls), 600, p=chances)
        names[10] = "init"
        for number, name in enumerate(names):
            in_c, in_python = getattr(both, name)()
            assert CStatus(in_c) == in_python, (seed, number, name)
            if both.python.ready:
                np.testing.assert_allclose(both.c.reference, both.python["r"], atol=1e-9)
            seen[in_python] += 1

    rare = {CStatus.OUTSIDE_DOMAIN, CStatus.NUMERIC_FAULT}
    absent = {CStatus.BAD_REQUEST} | (set() if design.ride_through else {CStatus.BRIDGED})
    assert set(seen) >= set(CStatus) - rare - absent  # only a safety filter takes requests
