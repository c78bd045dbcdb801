"""Add to a run its target, how well one that moved was followed, and the measured parameters."""

import re
from collections.abc import Container
from dataclasses import replace

import casadi as ca
import numpy as np

from ..engine.code import compiled
from ..engine.machine import Machine
from ..engine.program import Program
from ..errors import ModelError
from ..governors.rest import rest_of, resting_step
from ..loop.logic import all_of, any_of
from ..loop.numeric import evaluated
from ..loop.signals import Array, Expression, signals_of
from ..loop.status import Status
from ..loop.tracing import Point
from .design import Design
from .trajectory import Trajectory

_NEWTON_STEPS, _SETTLED = 8, 1e-5


def with_histories(design: Design, run: Trajectory) -> Trajectory:
    loop, metrics, began = design.loop, dict(run.metrics), run.status != Status.INFEASIBLE
    added: dict[str, list[tuple[str, str, Array]]] = {}
    if design.measured and began:
        units = {name: parameter.unit for name, parameter in loop.all_parameters.items()}
        added["measured"] = [(n, units[n], h(run.t)) for n, h in design.measurements.items()]
    if design._requests and began and (hold := loop.sample_period):
        asked = design._requests(hold * np.floor(run.t / hold + 1e-6))
        added["requested"] = [
            (f"requested_{s.name}", s.unit, asked[:, s.span]) for s in loop.plant.input
        ]
    target, reference = design._course(run.t), loop.law.reference
    taken = {*run.signals.names, *design.measured}
    added["target"] = [
        (_free(f"target_{s.name}", taken), s.unit, target[:, s.span]) for s in reference
    ]
    if design.target_history and began:
        error = _followers(design, run, target) - target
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


def _free(name: str, taken: Container[str]) -> str:
    """A loop may have a signal of that name already."""
    return _free(f"{name}_", taken) if name in taken else name


def _followers(design: Design, run: Trajectory, target: Array) -> Array:
    """At each sample, the values that should equal the target."""
    loop = design.loop
    p = np.array([loop.point(t=t, p=design.parameters_at(t)).p for t in run.t])
    if design.tracked:
        at = Point(run.t[None], run.x.T, run.z.T, run.r.T, target.T, run.u.T, p.T)
        tracked = loop.trace(design.tracked, "The tracked output", target.shape[1])
        return np.array(tracked(*at).full().T)
    try:
        rest = rest_of(loop, design.situation, design.specification.visits)
    except ModelError as error:
        raise ModelError(
            "A tracking error needs to know what should follow the target. Give the design "
            "`tracked`, as in tracked=lambda s: s.position, or the loop an equilibrium."
        ) from error
    anchors, scales = (np.tile(row, (len(p), 1)) for row in (rest.anchor, loop.scale()))
    rows = np.column_stack([run.t, run.x, run.z, run.r, target, run.u, p, anchors, scales])
    if not rest.trim:
        return _by_steps(rest.anchored, rows)
    machine = Machine(_sliding(rest.anchored, rows.shape[1]), rows, rows=len(rows))
    machine.run("begin")  # compiled, since each step solves for a rest
    return machine.table.reshape(rows.shape)[:, _references(rest.anchored)]


def _references(rest: ca.Function) -> slice:
    """Where they lie in a row: a Point for `rest`, and then the scale."""
    return slice(first := sum(map(rest.numel_in, range(3))), first + rest.numel_in(3))


def _stepped(rest: ca.Function, row: Expression) -> Expression:
    cuts = np.cumsum([0, *map(rest.numel_in, range(rest.n_in()))]).tolist()
    *point, scale = ca.vertsplit(row, [*cuts, row.numel()])
    at = Point(*point)
    return ca.vertcat(*at._replace(r=at.r + resting_step(rest(*at), at, scale)), scale)


def _by_steps(rest: ca.Function, rows: Array) -> Array:
    row = ca.SX.sym("row", rows.shape[1])
    step = ca.Function("step", [row], [_stepped(rest, row)])
    for _ in range(_NEWTON_STEPS):
        rows = evaluated(step, [rows])
    return rows[:, _references(rest)]


@compiled
def _sliding(rest: ca.Function, width: int) -> Program:
    m = Program()
    m.declare(row=("one of the table", width), rows="how many are left", steps="made on this one")
    place, after = (m["rows"] - 1) * width, _stepped(rest, m["row"])
    change = (after - m["row"])[_references(rest)]
    settled = all_of(ca.fabs(change) <= _SETTLED * ca.fabs(after[_references(rest)]))
    done = any_of(settled, m["steps"] + 1 >= _NEWTON_STEPS)
    m.block("begin", {"steps": 0}, "step", load={"row": place})
    m.block(
        "step", {"row": after, "steps": m["steps"] + 1}, m.branch((done, "next"), otherwise="step")
    )
    again = m.branch((m["rows"] > 1, "begin"), otherwise=m.STOP)
    m.block("next", {"rows": m["rows"] - 1}, again, store={"row": place})
    return m
