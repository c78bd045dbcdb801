"""Add to a run the target that moved, how well it was followed, and the measured parameters."""

import re
from dataclasses import replace

import casadi as ca
import numpy as np

from ..errors import ModelError
from ..governors.rest import rest_of, resting_step
from ..loop.signals import Array, signals_of
from ..loop.status import Status
from ..loop.tracing import Point
from .design import Design
from .trajectory import Trajectory

_NEWTON_STEPS = 8


def with_histories(design: Design, run: Trajectory) -> Trajectory:
    if not design.moving or run.status == Status.INFEASIBLE:
        return run
    loop, metrics = design.loop, dict(run.metrics)
    added: dict[str, list[tuple[str, str, Array]]] = {}
    if design.measured:
        units = {name: parameter.unit for name, parameter in loop.all_parameters.items()}
        added["measured"] = [(n, units[n], h(run.t)) for n, h in design.measurements.items()]
    if design.target_history:
        target, reference = design.target_history(run.t), loop.law.reference
        error = _followers(design, run, target) - target
        added["target"] = [(f"target_{s.name}", s.unit, target[:, s.span]) for s in reference]
        added["tracking"] = [
            (f"{s.name}_tracking_error", s.unit, error[:, s.span]) for s in reference
        ]
        for signal in reference:
            size = np.linalg.norm(error[:, signal.span], axis=1)
            mean = np.sum(np.diff(run.t) * (size[1:] ** 2 + size[:-1] ** 2) / 2) / (run.t[-1] or 1)
            name = (
                "tracking_error" if len(reference.names) == 1 else f"{signal.name}_tracking_error"
            )
            for kind, value in (("rms", np.sqrt(mean)), ("max", size.max())):
                metrics[re.sub(r"\W+", "_", f"{kind} {name} {signal.unit}").strip("_")] = float(
                    value
                )
    entries = [entry for group in added.values() for entry in group]
    return replace(
        run,
        signals=run.signals + signals_of((name, unit, v.shape[1]) for name, unit, v in entries),
        groups={**run.groups, **{group: [entry[0] for entry in g] for group, g in added.items()}},
        values=np.hstack([run.values, *(values for _, _, values in entries)]),
        metrics=metrics,
    )


def _followers(design: Design, run: Trajectory, target: Array) -> Array:
    """At each sample, the values that should equal the target."""
    loop = design.loop
    p = np.array([loop.point(t=t, p=design.parameters_at(t)).p for t in run.t])
    at = Point(run.t[None], run.x.T, run.z.T, run.r.T, target.T, run.u.T, p.T)
    if design.tracked:
        return np.array(
            loop.trace(design.tracked, "The tracked output", target.shape[1])(*at).full().T
        )
    try:
        rest = rest_of(loop, design.situation, design.specification.visits).function
    except ModelError as error:
        raise ModelError(
            "A tracking error needs to know what should follow the target. Give the design "
            "`tracked`, as in tracked=lambda s: s.position, or the loop an equilibrium."
        ) from error
    own = loop.scope.point
    step = loop.scope.function(own.r + resting_step(rest(*own), own, ca.DM(loop.scale())))
    for _ in range(_NEWTON_STEPS):
        at = at._replace(r=step(*at))
    return np.array(at.r.full().T)
