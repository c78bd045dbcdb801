"""Measure what single precision costs a design, and keep room for it.

The exported code is built in single precision and runs the design's plant. Along that run its
predictions are made in both precisions, and the margins at their ends are compared. To the largest
difference is added what rounding the state and the reference alone can do. Rounding grows with the
size of the numbers, so the room is for targets some times larger than the study's, and the export
refuses any beyond those.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..engine.prediction_model import Ending
from ..errors import InfeasibleError, InputError
from ..governors.base import Situation
from ..governors.recipe import equilibrium_for
from ..governors.routine import Routine
from ..loop.algebra import jacobian
from ..loop.closed_loop import ClosedLoop
from ..loop.parts import Constraint
from ..loop.signals import Array
from ..loop.status import Status
from ..runtime.programs import Programs, Rounding
from ..runtime.shell import Shell
from ..simulation.design import Design
from ..simulation.simulator import Run
from ..simulation.trajectory import Trajectory
from .controller import controller_of

_PREDICTIONS, _SPANS = 24, (0.01, 0.03, 0.1, 0.3, 1.0)  # along the run; of the horizon
_SAFETY = 2  # times the cost that was seen
_SHARE = 0.25  # of the steady margin, that the room takes if that allows larger targets
_LEAST_GROWTH, _MOST_GROWTH = 2, 1000  # of the targets
_MOST_ROOM = 0.02  # of a margin's greatest value in the run
_ADVICE = "Export it in double precision, or measure the state from a nearer origin."


def in_single_precision(design: Design, double: Programs, run: Trajectory) -> Programs:
    """`run` is the run in double precision. It raises an InputError if single will not do."""
    loop, exported = design.loop, partial(Programs.exported, design.specification, design.governor)
    if double.reads_time:
        raise InputError(
            "A formula reads the time, which single precision cannot hold for long. Give what "
            "varies as a measured parameter or a Schedule, or export in double precision."
        )
    if not loop._running.counters.wraps:
        raise InputError(
            "The law reads a counter that grows for ever, and a float stops counting at 2^24. Make "
            "it wrap, as fmod(count + 1, 10) does, or export in double precision."
        )
    sizes = np.abs([*loop.p, *run.x.ravel(), *run.z.ravel(), *loop.schedule_rows.ravel()])
    if sizes.max() > 1e30 or np.any((loop.p != 0) & (np.abs(loop.p) < 1e-30)):
        raise InputError(f"Some numbers are beyond the range of single precision. {_ADVICE}")
    cost = _cost(design, double, exported(Rounding()), run)
    kept = [c for c in loop.constraints if not c.advisory]
    growth, margin = float(_LEAST_GROWTH), getattr(design.governor, "steady_margin", None)
    if margin is not None:
        steady = equilibrium_for(design.specification, margin).floor
        floors = zip(loop.enforced_entries, steady, strict=True)
        affordable = min(_SHARE * floor / (_SAFETY * cost[c.name] or 1e-300) for c, floor in floors)
        growth = float(np.clip(affordable, _LEAST_GROWTH, _MOST_GROWTH))
    room = {c.name: _SAFETY * growth * cost[c.name] for c in kept}
    for limit in kept:
        span = np.nanmax(np.abs(run[f"{limit.name}_margin"]))
        if not room[limit.name] <= _MOST_ROOM * (span if span > limit.tolerance else np.inf):
            raise InputError(
                f"Single precision can move the margin of {limit.name} by "
                f"{_amount(cost[limit.name], limit)}, "
                f"and the margin is never above {_amount(span, limit)}. {_ADVICE}"
            )
    largest = growth * max(np.abs([*run.r.ravel(), *run.x.ravel()]).max(), 1.0)
    single = exported(Rounding(cost, room, largest if margin is not None else np.inf))
    _require_same_outcome(design, single, run)
    return single


def _amount(value: float, limit: Constraint) -> str:
    return f"{value:.3g} {limit.unit}".strip()


def _cost(design: Design, double: Programs, single: Programs, run: Trajectory) -> dict[str, float]:
    loop, eq, own = design.loop, design.loop.equations, design.loop.scope.point
    margins = loop.scope.function(loop.enforced(*eq.sample(own)))
    signals = ca.vertcat(own.x, own.z, own.r)
    slopes = ca.fabs(jacobian(margins(*own), signals)) @ ca.fabs(signals)
    by_rounding = loop.scope.function(np.finfo(np.float32).eps / 2 * slopes)
    shell = Shell(single)
    shell.ready = True
    worst = np.zeros(len(loop.enforced_entries))
    for row in map(int, np.unique(np.linspace(0, 1, _PREDICTIONS) ** 2 * (len(run.t) - 1))):
        t, target = single.program_time(run.t[row]), design.target_at(run.t[row])
        at = loop.point(
            t=run.t[row],
            x=run.x[row],
            z=run.z[row],
            r=run.r[row],
            target=target,
            p=design.parameters_at(run.t[row]),
        )
        now = Situation(t, at.x, at.z, at.r, target, at.p[: loop.p.size])
        # The law and the margins themselves, as the export works them out.
        shell.take_up(sensed := single.sensed(now), at.p[: loop.p.size])
        rounded = shell.step(run.t[row], sensed.x)[1]
        exact = loop.enforced(*eq.sample(at)).full().ravel()
        seen = [np.abs(loop.enforced(*at._replace(u=rounded)).full().ravel() - exact)]
        if double.routine and single.routine and _keeps_limits(double.routine):
            for span in _SPANS:
                a, b = (_predicted(r, loop, now, span) for r in (double.routine, single.routine))
                if a and b:
                    ends = [margins(*at._replace(x=x, z=z)).full().ravel() for x, z in (a, b)]
                    seen.append(np.abs(ends[0] - ends[1]))
        floor = np.nan_to_num(by_rounding(*at).full().ravel(), posinf=0)
        worst = np.maximum(worst, np.nan_to_num(np.max(seen, axis=0), nan=np.inf) + floor)
    names = np.array([c.name for c in loop.enforced_entries])
    return {str(name): float(worst[names == name].max()) for name in dict.fromkeys(names)}


def _keeps_limits(routine: Routine) -> bool:
    """A convergence governor leaves them to its law, so its predictions' errors cost none."""
    return routine.recipe.must_start_safely


def _predicted(
    routine: Routine, loop: ClosedLoop, now: Situation, fraction: float
) -> tuple[Array, Array] | None:
    """The state and the memory after a fraction of the horizon; or None if it fails."""
    hold, machine = loop.sample_period or 0.0, routine.machine()
    holds = max(round(fraction * routine.recipe.horizon / hold), 1)
    machine.set(t=now.t, x=now.x, z=now.z, r=now.r, candidate=now.r, target=now.target)
    machine.run(
        "predict", p=loop.p if now.p is None else now.p, span=(holds - 0.05) * hold, floor=-np.inf
    )
    return (
        (machine["end_x"], machine["end_z"])
        if machine.scalar("ending") <= Ending.VIOLATED
        else None
    )


def _require_same_outcome(design: Design, single: Programs, run: Trajectory) -> None:
    """Simulate the design's own model under a Controller whose arithmetic is that of the export."""
    assert single.rounding
    design = replace(design, truth=None, faults=None)
    controller = controller_of(design, single)

    def commands(t: float, x: Array) -> Mapping[str, ArrayLike]:
        u, shell, target = controller.step(t, x), controller._shell, controller.target
        # A float's reference is at the target once it is the float that is nearest to it.
        r = np.where(shell["r"] == target.astype(np.float32), target, shell["r"])
        hold = controller.hold or 0.0
        return {"u": u, "r": r, "call_hold": hold, "z": shell["z"], "next_z": shell["next_z"]}

    try:
        rounded = Run(design, design.solver, None, commands).simulate()
    except InfeasibleError as error:
        raise InputError(f"In single precision the run fails. {error} {_ADVICE}") from error
    for limit in (c for c in design.loop.constraints if not c.advisory):
        leeway = single.rounding.backoff.get(limit.name, 0.0) * bool(limit.tolerance)
        after = rounded.constraints[limit.name].worst_margin
        if limit.name not in run.violations and not after >= -limit.tolerance - leeway:
            by = _amount(-after, limit)
            raise InputError(f"In single precision the run breaks {limit.name} by {by}. {_ADVICE}")
    if run.status == Status.ARRIVED and rounded.status != Status.ARRIVED:
        raise InputError(f"In single precision the run does not arrive. {_ADVICE}")
