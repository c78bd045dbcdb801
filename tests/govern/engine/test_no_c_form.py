"""A model that CasADi cannot write as C still runs, and the message names the operation."""

from dataclasses import replace

import casadi as ca
import pytest
from support.loops import mass, move

import govern


class Identity(ca.Callback):
    def __init__(self, differences=True):
        super().__init__()
        self.construct("identity", {"enable_fd": differences})

    def eval(self, arguments):
        return arguments


Z, F = ca.SX.sym("z"), ca.SX.sym("F")
SOLVE = ca.rootfinder("solve", "newton", ca.Function("residual", [Z, F], [Z - F]))
FLOW = ca.integrator("flow", "cvodes", {"x": Z, "p": F, "ode": F}, 0, 1)
IDENTITY = Identity()


@pytest.mark.parametrize(
    ("same", "named"),
    [
        (lambda force: SOLVE(0, force), "Newton rootfinder 'solve'"),
        (lambda force: FLOW(x0=0, p=force)["xf"], "CVODES integrator 'flow'"),
        (lambda force: IDENTITY(force), "Callback 'identity'"),
        (lambda force: 9 * ca.erfinv(ca.erf(force / 9 + 1e-30)), "erfinv"),
    ],
)
def test_it_runs_interpreted_and_is_refused_by_export(same, named, tmp_path):
    loop = mass(equilibrium=lambda s: [s.goal, 0])
    loop = replace(loop, plant=replace(loop.plant, rate=lambda s: [s.speed, same(s.force)]))
    options = {"target": [0.1], "duration": 0.2, "output_step": 0.2}
    design = move(govern.ReferenceGovernor(horizon=0.2, start=[0]), loop, **options)
    with pytest.warns(govern.PerformanceWarning, match=named) as caught:
        run = govern.simulate(design)
    assert not any("compiler" in str(warning.message) for warning in caught)
    assert run.x[-1] == pytest.approx(govern.simulate(move(None, **options)).x[-1], abs=1e-6)
    with pytest.raises(govern.InputError, match=named):
        govern.export_c(design, out=tmp_path / "c")
    assert not (tmp_path / "c").exists()


@pytest.mark.parametrize("governor", [None, govern.ReferenceGovernor(horizon=1)])
def test_a_callback_with_no_derivatives_is_told_what_it_needs(governor):
    loop, drag = mass(), Identity(differences=False)
    loop = replace(loop, plant=replace(loop.plant, rate=lambda s: [s.speed, -drag(s.speed)]))
    with pytest.raises(govern.ModelError, match="enable_fd"):
        govern.simulate(move(governor, loop))
