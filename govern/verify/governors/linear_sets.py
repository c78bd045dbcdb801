"""Claims about the admissible set of a linear loop, by linear programs."""

from functools import cache

import numpy as np

from ...governors.safety.admissible_set import InAdmissibleSet
from ...governors.sets.inequalities import REACH, highest
from ...loop.signals import Array
from ..findings import Finding, Verdict, combine

_MOST_PROGRAMS = 4000


def _least(exact: InAdmissibleSet, row: Array) -> tuple[float, Array]:
    """Of a row over the set, and where. It is NaN if the linear program fails."""
    safe = exact.found.safe
    point = highest(-row[:-1], safe.normals, safe.offsets, safe.reach / REACH)
    return (np.nan, np.empty(0)) if point is None else (row[:-1] @ point + row[-1], point)


def invariant_set(exact: InAdmissibleSet) -> Finding:
    """The set keeps the limits, and one period maps it into itself."""
    loop, safe, model = exact.specification.loop, exact.found.safe, exact.model
    # The margins themselves, at times that the set was not fitted to. Fast modes act early.
    fractions = np.r_[np.linspace(0, 1, 41), np.geomspace(1e-7, 0.02, 12)]
    times = np.zeros(1) if loop.discrete else fractions * (loop.sample_period or exact.period)
    margins = np.unique(np.vstack(list(model.margins_at(times))), axis=0)
    own = np.column_stack([-safe.normals, safe.offsets])
    labels = (loop.plant.state + loop.law.memory + loop.law.reference).labels

    def part(name: str, text: str, rows: Array, push: Array) -> Finding:
        worst, witness = np.inf, np.empty(0)
        for row, taken in zip(rows, push, strict=True):
            value, point = _least(exact, row)
            if np.isnan(value):
                return Finding(name, Verdict.UNKNOWN, text, notes=["A linear program failed."])
            # Relative, and to the LP's own tolerance, since a facet may map exactly onto another.
            size = abs(row[-1]) + np.abs(row[:-1]) @ safe.reach / REACH or 1.0
            value = (value - taken) / size + 1e-7
            worst, witness = min((worst, witness), (value, point), key=lambda pair: pair[0])
        return Finding(
            name,
            Verdict.TESTED if worst >= 0 else Verdict.REFUTED,
            text,
            worst_margin=float(worst),
            witness=dict(zip(labels, witness[model.known].tolist(), strict=False)),
            effort={"linear programs": len(rows)},
        )

    pushes = exact.found.disturbance.worst(own)
    parts = [
        part("limits", "The set keeps the limits.", margins, np.zeros(len(margins))),
        part("invariance", "The loop stays in it.", own @ model.step, pushes),
    ]
    return combine("admissible_set", "The admissible set keeps the limits for all time.", parts)


def holds_between_samples(exact: InAdmissibleSet) -> bool:
    """Whether each margin, at its worst over the set and the bounds, is shown to stay above 0.

    Between two times that are h apart, a function lies at most h^2 / 8 times its second derivative
    below its chord. So the period is halved until that is less than the margin at both ends.
    """
    from scipy.linalg import expm

    loop, model = exact.specification.loop, exact.model
    if loop.discrete:
        return True
    sample, generator, pushes, margins = model.motion
    rates = [max(-_least(exact, row)[0], -_least(exact, -row)[0]) for row in generator @ sample]
    speeds = np.abs(rates) + np.abs(pushes).sum(axis=1)
    # No entry of exp(generator t) grows faster than in this matrix, whose decay is left out.
    growth = np.abs(generator) + np.diag(np.minimum(np.diag(generator), 0))

    @cache
    def worst(k: int, t: float) -> float:
        return _least(exact, model.margins_at(np.array([t]))[0, k])[0]

    waiting = [(k, 0.0, loop.sample_period or exact.period) for k in range(len(margins))]
    while waiting:
        k, start, end = waiting.pop()
        ends = np.min([worst(k, start), worst(k, end)])
        if not ends >= 0 or worst.cache_info().currsize > _MOST_PROGRAMS:
            return False
        with np.errstate(all="ignore"):
            slopes = np.abs(margins[k] @ generator @ expm(start * generator))
            bend = slopes @ expm((end - start) * growth) @ speeds
        if not ends >= (end - start) ** 2 / 8 * bend:
            waiting += [(k, start, (start + end) / 2), (k, (start + end) / 2, end)]
    return True
