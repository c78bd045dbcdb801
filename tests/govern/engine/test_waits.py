"""What makes a command start sooner must never change what it gives."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import govern
from govern.engine.code import Code
from govern.engine.machine import Machine
from govern.engine.program import Program
from govern.loop import small_matrices

SCRIPT = """
import json, sys
import govern
from govern.engine import integrators
{patch}
plant = govern.Plant(govern.Signals(y=""), govern.Signals(u=""), lambda s: s.u - {leak} * s.y)
law = govern.Law(govern.Signals(goal=""), lambda s: s.goal, hold=0.5)
loop = govern.ClosedLoop(plant, law)
built = []
sys.setprofile(lambda frame, *_: frame.f_code.co_name == "block" and built.append(1))
run = govern.simulate(govern.Design(loop, start=[0], target=[1], duration=1))
print(json.dumps([bool(built), run.x[-1, 0]]))
"""


@pytest.mark.slow
def test_a_kept_program_is_not_built_again_unless_the_model_or_govern_has_changed(tmp_path):
    shutil.copytree(Path(govern.__file__).parent, tmp_path / "govern")
    variables = os.environ | {"GOVERN_CACHE": str(tmp_path / "cache")}

    def run(leak, patch=""):
        command = [sys.executable, "-c", SCRIPT.format(leak=leak, patch=patch)]
        built, y = json.loads(subprocess.check_output(command, cwd=tmp_path, env=variables))
        assert y == pytest.approx((1 - np.exp(-leak)) / leak)
        return built

    assert [run(3), run(3), run(4), run(3)] == [True, False, True, False]
    wrapped = "f = integrators.Step.growth; integrators.Step.growth = lambda *a: f(*a)"
    for patch in ("integrators._PROBE = 0.3", wrapped, wrapped):
        assert run(3, patch) and not run(3)
    for kept in (tmp_path / "cache").glob("*.txt"):
        kept.write_text(kept.read_text()[:-9])
    assert [run(3), run(3)] == [True, False]
    with open(tmp_path / "govern" / "engine" / "stepper.py", "a") as source:
        source.write("\n")
    assert run(3)


def test_a_command_imports_only_what_it_uses_and_the_subpackages_are_still_attributes():
    script = """
import sys, govern
govern.simulate
assert not {"govern.verify", "govern.embed", "govern.commands", "pydantic"} & set(sys.modules)
assert govern.verify.Budget and govern.laws.one_step and govern.__version__[0].isdigit()
assert set(govern.__all__) <= set(dir(govern)) and not hasattr(govern, "simulated")
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_small_matrices_take_one_thread_and_leave_the_count_as_it_was(monkeypatch):
    linalg, _ = small_matrices._scipy()

    def counts(*_):
        return {pool["num_threads"] for pool in threadpool_info() if "scipy" in pool["filepath"]}

    with threadpool_limits(2):
        before = counts()
        np.testing.assert_allclose(small_matrices.expm(np.eye(2)), np.e * np.eye(2))
        monkeypatch.setattr(linalg, "expm", counts)
        assert small_matrices.expm(np.eye(2)) <= {1} and counts() == before


def test_the_stages_own_functions_are_within_a_few_bits_of_numpys():
    m, size = Program(), 8
    m.declare(x=("some angles", size), y=("their functions", 3 * size))
    m.block("step", {"y": ca.vertcat(ca.sin(m["x"]), ca.cos(m["x"]), ca.tanh(m["x"]))}, m.STOP)
    m.mark_as_stages("step")
    machine, random = Machine(Code(m)), np.random.default_rng(0)
    assert "own_sines(v" in machine.code._source
    angles = random.choice([-1, 1], 4000) * 10 ** random.uniform(-3, 7, 4000)
    edges = [0, 1e-300, np.pi / 4, np.pi, 1e6, 1e300, np.inf, np.nan]
    for x in [edges, np.pi / 2 * 5.0 ** np.arange(size), *angles.reshape(-1, size)]:
        machine.run("step", x=x)
        with np.errstate(invalid="ignore"):
            exact = np.concatenate([np.sin(x), np.cos(x), np.tanh(x)])
        np.testing.assert_allclose(machine["y"], exact, rtol=1.5e-15, atol=1e-28)
