"""Compare the margins of limits that have different units, and name the points of a loop."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ...governors.base import Situation
from ...loop.closed_loop import ClosedLoop
from ...loop.numeric import evaluated
from ...simulation.design import Design
from ...simulation.trajectory import Trajectory
from ..findings import Finding, Verdict, combine

Ranges: TypeAlias = Mapping[str, float]  # by the name of each limit, in its unit


def limit_ranges(design: Design, run: Trajectory) -> Ranges:
    """The most room that each limit has: in the run, or where every signal is 0."""
    loop = design.loop
    at_origin = evaluated(loop.equations.margins, loop.point(p=design.parameters_at(0.0)))
    origin = {c.name: margin for c, margin in zip(loop.constraints, at_origin, strict=True)}
    ranges = {}
    for name in {*origin, *run.constraints}:
        column = f"{name}_margin"
        seen = np.append(run[column] if column in run.signals.names else [], origin.get(name, 0))
        seen = seen[np.isfinite(seen)]
        ranges[name] = float(seen.max(initial=0) or -seen.min(initial=0) or 1)
    return ranges


def worst_of_limits(name: str, statement: str, parts: Iterable[Finding], ranges: Ranges) -> Finding:
    """As `combine`, with the margin of the limit that has the least share of its range left."""
    whole = combine(name, statement, parts)
    deciding = [p for p in whole.parts if whole.passed or p.verdict == whole.verdict]
    if not (of_limits := [part for part in deciding if part.limit]):
        return whole

    def share(part: Finding) -> tuple[float, str]:
        assert part.limit
        margin = part.worst_margin
        if margin is None or np.isnan(margin):
            return np.inf if part.passed else -np.inf, part.limit
        return margin / ranges[part.limit], part.limit

    worst = min(of_limits, key=share)
    bounds = [part.bound for part in of_limits if part.limit == worst.limit]
    known = [bound for bound in bounds if bound is not None]
    return replace(
        whole,
        worst_margin=worst.worst_margin,
        bound=min(known) if whole.verdict == Verdict.PROVED and known == bounds else None,
        unit=worst.unit,
        limit=worst.limit,
        witness=worst.witness,
        notes=() if whole.passed else worst.notes,
        remedy=worst.remedy,
    )


def point_labels(loop: ClosedLoop, measured: Iterable[str] = ()) -> list[str]:
    """Of the state, the law's memory, the reference and the measured parameters."""
    labels = list((loop.plant.state + loop._memory + loop.law.reference).labels)
    for name in measured:
        size = len(loop.places_of(name, ""))
        labels += [name] if size == 1 else [f"{name}[{k}]" for k in range(size)]
    return labels


def named_point(design: Design, at: Situation) -> dict[str, float]:
    loop = design.loop
    places = [k for name in design.measured for k in loop.places_of(name, "")]
    values = np.concatenate([at.x, at.z, at.r, (loop.p if at.p is None else at.p)[places]])
    return dict(zip(point_labels(loop, design.measured), values.tolist(), strict=True))
