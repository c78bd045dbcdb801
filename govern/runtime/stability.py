"""Check on board what a study checks before it flies: that the loop rests, and is stable there.

A prediction from rest stays at rest, however unstable the loop is. So parameters that are changed
in flight are judged by the loop's linearisation over one hold. That matrix is squared until it is
small, which shows that it is stable, or huge.
"""

import casadi as ca

from ..engine.flow import Flow
from ..engine.matrices import EXPONENTIAL_BLOCKS, Stored, closed_under_powers, write_exponential
from ..governors.base import CStatus
from ..governors.dynamics import LoopDynamics
from ..governors.routine import Routine
from ..loop.algebra import jacobian
from ..loop.closed_loop import ClosedLoop
from ..loop.equations import finite
from ..loop.logic import any_of, negation
from ..loop.sizes import rounded_scale
from .law import Law

_SQUARINGS, _HUGE = 24, 1e12  # growth of more than 2e-6 in a hold reaches that
_DRIFT = 1e-4  # of the state's size: how far from rest the equilibrium may be


def write_stability(m: Flow, law: Law, loop: ClosedLoop, routine: Routine | None) -> None:
    """Refuse a loop that does not come to rest under the reference, or under a reachable target."""
    dynamics, own = LoopDynamics(loop), loop.scope.point
    free = [
        k
        for name in loop.all_parameters
        if routine and name not in (*routine.recipe.frozen, "period")
        for k in loop.places_of(name, "")
    ]
    rest = routine and routine.stable_at
    if not (loop.sampled and rest and free and ca.depends_on(dynamics.drift, own.p[free])):
        return
    with m.procedure("stable_under"):
        _write_test(m, law, dynamics, rest)
    law.call.asked = law.v.r
    m.run("stable_under")
    m.return_if(law.call.status)
    law.call.asked = law.v.target
    m.run("check_reach")
    with m.when(m["reachable"]):
        m.run("stable_under")


def _write_test(m: Flow, law: Law, dynamics: LoopDynamics, rest: ca.Function) -> None:
    """At rest under `call.asked`."""
    eq, own = dynamics.loop.equations, dynamics.loop.scope.point
    states, size = own.x.numel(), dynamics.y.numel()
    at = law.at._replace(r=law.call.asked, target=law.call.asked, z=0, u=0)
    x, z = ca.vertsplit(rest(*at), [0, states, rest.numel_out(0)])
    at = eq.sample(at._replace(x=x, z=z))
    linearisation = [
        dynamics.drift,
        jacobian(dynamics.drift, dynamics.y),
        jacobian(eq.advance(*own), own.x),
    ]
    drift, slopes, of_plant = ca.Function("linearisation", list(own), linearisation)(*at)
    # In these units the entries are of like sizes, which the tests below need.
    units = rounded_scale(dynamics.loop._rounded_scale[:size])
    ratios = ca.DM(units / units[:, None])
    drift, slopes, of_plant = drift / units, slopes * ratios, of_plant * ratios[:states, :states]
    sizes = ca.fmax(ca.fabs(ca.vertcat(x, z)[:size] / units), 1)
    change = Stored(m, "loop_jacobian", "that of the loop's drift", slopes.sparsity())
    m.set(**change.set(slopes))
    step = change.value
    if not eq.discrete:
        plant = Stored(m, "plant_jacobian", "that of the plant alone", of_plant.sparsity())
        m.set(**plant.set(of_plant))
    law.fail_if(any_of(ca.fabs(drift) > _DRIFT * ca.fabs(slopes) @ sizes + 1e-9), CStatus.BAD_INPUT)
    # At a kink there is no Jacobian. The predictions will judge, as they do in a study.
    m.return_if(negation(finite(ca.vec(step))))
    if not eq.discrete:
        span = eq.period(*law.at)
        integral = write_exponential(
            m, "over_hold", plant.value, list(range(states)), span, m.RETURN
        )
        m.run_blocks("over_hold", EXPONENTIAL_BLOCKS)
        step = ca.diagcat(integral, ca.SX.eye(size - states)) @ step
    power = Stored(m, "power", "of the matrix of one hold", closed_under_powers(step))
    m.set(**power.set(ca.SX.eye(size) + step))
    norm = ca.sum1(ca.vec(ca.fabs(power.value)))
    with m.repeat(_SQUARINGS + 1):
        law.fail_if(negation(norm < _HUGE), CStatus.BAD_INPUT)
        m.stop_loop_if(norm < 1)
        m.set(**power.set(power.value @ power.value))
