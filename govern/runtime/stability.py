"""Check on board what a study checks before it runs: that the loop rests, and is stable there.

A prediction from rest stays at rest, however unstable the loop is. So parameters that are changed
on line are judged by the loop's linearisation over one hold. That matrix is squared until it is
small, which shows that it is stable, or huge.
"""

from contextlib import nullcontext

import casadi as ca
import numpy as np

from ..engine.flow import Flow
from ..engine.matrices import EXPONENTIAL_BLOCKS, Stored, closed_under_powers, write_exponential
from ..governors.base import CStatus
from ..governors.dynamics import LoopDynamics
from ..governors.routine import Routine
from ..governors.specification import Specification
from ..loop.algebra import jacobian
from ..loop.closed_loop import ClosedLoop
from ..loop.equations import Equations, finite
from ..loop.logic import any_of, negation
from ..loop.signals import Expression
from ..loop.sizes import rounded_scale
from ..loop.tracing import Point
from ..loop.uncertainty import with_entries
from .law import Law

_SQUARINGS, _HUGE = 24, 1e12  # growth of more than 2e-6 in a hold reaches that
_LARGEST_WITH_DEAD_TIME = 24
_DRIFT = 1e-4  # of the state's size: how far from rest the equilibrium may be


def _is_too_large(loop: ClosedLoop) -> bool:
    """The code grows with the cube of the size, which a long dead time would make vast."""
    return bool(loop.equations.dead_time) and LoopDynamics(loop).size > _LARGEST_WITH_DEAD_TIME


def unchecked_parameters(specification: Specification) -> list[str]:
    """Those that cannot change in flight, since the loop's stability could not be checked."""
    loop, own = specification.loop, specification.loop.scope.point
    names = set(loop.all_parameters) - {"period", *specification.measured}
    read = (
        ca.which_depends(LoopDynamics(loop).motion, own.p, 1, False) if _is_too_large(loop) else []
    )
    return sorted(name for name in names if read and any(read[k] for k in loop.places_of(name, "")))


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
    if not (
        loop.sampled and rest and free and ca.depends_on(dynamics.drift, own.p[free])
    ) or _is_too_large(loop):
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
    loop, running = dynamics.loop, dynamics.loop._running
    eq, own, counters = loop.equations, loop.scope.point, running.counters
    states, size = own.x.numel(), dynamics.y.numel()
    at = law.believed._replace(r=law.call.asked, target=law.call.asked, z=0, u=0)
    y = rest(*at)
    if counters.places:  # the matrix is then that of their whole cycle
        m.declare(resting=("the state and the memory at rest, as the counters go round", y.numel()))
        m.set(resting=y)
        y = m["resting"]
    at = eq.sample(at._replace(x=y[:states], z=y[states:, 0]))
    # In these units the entries are of like sizes, which the tests below need.
    units = rounded_scale(loop._rounded_scale[:size])
    ratios = units / units[:, None]

    def there(value: Expression) -> Expression:
        return ca.Function("linearisation", list(own), [value])(*at)

    def slopes_of(value: Expression, symbols: Expression) -> Expression:
        return there(jacobian(value, symbols)) * ca.DM(ratios[: value.numel(), : symbols.numel()])

    allowed = ca.fabs(slopes_of(dynamics.drift, dynamics.y)) @ ca.fmax(ca.fabs(y[:size] / units), 1)
    drift = ca.fabs(there(dynamics.drift) / units)
    law.fail_if(any_of(drift > _DRIFT * allowed + 1e-9), CStatus.BAD_INPUT)
    motion = ca.SX(dynamics.motion)
    motion[running.unread, 0] = 0
    slopes = slopes_of(motion, dynamics.y)
    change = Stored(m, "loop_jacobian", "that of the loop's motion", slopes.sparsity())
    cycle = len(counters.cycle)
    with m.repeat(cycle) if cycle > 1 else nullcontext(0) as done:
        m.set(**change.set(slopes))
        # At a kink there is no Jacobian. The predictions will judge, as they do in a study.
        m.return_if(negation(finite(ca.vec(step := change.value))))
        if not eq.discrete:
            of_plant = slopes_of(eq.advance(*own), own.x)
            step = _over_hold(
                m, eq, at, step, of_plant, slopes_of(dynamics.late_motion, dynamics.y)
            )
        kept = np.flatnonzero(running.resting[:size]).tolist()
        step = (ca.sparsify(ca.DM(running.projection[:size, :size] * ratios)) @ step)[kept, kept]
        power = Stored(m, "power", "of the matrix of one hold", closed_under_powers(step))
        whole = ca.SX.eye(len(kept)) + step
        m.set(**power.set(ca.if_else(done, whole @ power.value, whole) if cycle > 1 else whole))
        if counters.places:
            after = ca.vertcat(eq.advance(*at), eq.update(*at))[counters.places]
            m.set(resting=with_entries(y, counters.places, after))
    norm = ca.sum1(ca.vec(ca.fabs(power.value)))
    with m.repeat(_SQUARINGS + 1):
        law.fail_if(negation(norm < _HUGE), CStatus.BAD_INPUT)
        m.stop_loop_if(norm < 1)
        m.set(**power.set(power.value @ power.value))


def _over_hold(
    m: Flow, eq: Equations, at: Point, slopes: Expression, of_plant: Expression, late: Expression
) -> Expression:
    """The Jacobian of the change in a hold. That of the rate gains `late` as a command arrives."""
    states, size, span = of_plant.size1(), slopes.size1(), eq.period(*at)
    plant = Stored(m, "plant_jacobian", "that of the plant alone", of_plant.sparsity())
    m.set(**plant.set(of_plant))
    if eq.arrival:
        m.declare(leg="the seconds over which to integrate")
    integral = write_exponential(
        m, "over_hold", plant.value, list(range(states)), m["leg"] if eq.arrival else span, m.RETURN
    )
    step = ca.diagcat(integral, ca.SX.eye(size - states)) @ slopes
    if eq.arrival:
        gain = ca.vertcat(integral @ ca.sparsify(late), ca.SX(size - states, size))
        gained = Stored(m, "late_change", "what the arrival adds", gain.sparsity())
        m.set(leg=(1 - eq.arrival) * span)
        m.run_blocks("over_hold", EXPONENTIAL_BLOCKS)
        m.set(**gained.set(gain), leg=span)
        step += gained.value
    m.run_blocks("over_hold", EXPONENTIAL_BLOCKS)
    return step
