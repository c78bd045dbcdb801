"""Figures for a verification: its run, its safe set, and what follows from each witness."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...engine.prediction import Predictor
from ...engine.prediction_model import Ending
from ...errors import InputError
from ...governors.base import Situation
from ...governors.preparation import restarted
from ...loop.signals import Array
from ...simulation.simulator import simulate
from ...simulation.trajectory import time_unit
from ...verify import Finding
from ...verify.governors.replay import LONGER
from ..drawing import Sheet
from ..panels import with_unit
from ..report import Section
from .governor import governor_line
from .response import response_sheet
from .safe_set import SafeSet, safe_set_section
from .view import RunView

_PIECES = 120  # of the response from a witness
_TESTS = 600


def run_sections(view: RunView) -> list[Section]:
    line = governor_line(view.design, view.run, view.routine)
    sheets = [response_sheet(view, compared=False)] if view.traces else []
    return [Section("The run that was checked", line, panels=sheets), safe_set_section(view)]


def witness_sheets(view: RunView, finding: Finding) -> list[Sheet]:
    """For a witness that is a plant inside the uncertainty, or a state with a reference."""
    design, name = view.design, f"witness-{finding.name}"
    with suppress(InputError):
        if finding.witness and finding.name == "robust" and design.plants:
            worst = replace(design.on_plant(finding.witness), metrics=None)
            if len((run := simulate(worst)).t) > 1:
                sheet = response_sheet(RunView(worst, run), name, compared=False)
                return [replace(sheet, title="The run on the worst plant that was found")]
    if not (view.judge and (now := _situation(view, finding.witness or {}))):
        return []
    safe, (times, path, margins) = SafeSet(view), _response(view, now)
    cells = [partial(safe.draw_slice, {"the witness": now}, min(safe.tests, _TESTS), path)]
    if margins.size and np.ptp(path, axis=0).max() > 1e-9 * np.abs(path).max():  # not at rest
        cells.append(partial(_draw_margins, view, finding.limit, times, margins))
    caption = (
        "The safe set under the witness's reference, with the limits dashed. From the witness, the "
        "loop is run with that reference held."
    )
    return [Sheet(name, "The witness, and what follows from it", cells, caption, tall=True)]


def _situation(view: RunView, witness: Mapping[str, float]) -> Situation | None:
    design, loop = view.design, view.design.loop
    x, z, r = (
        np.array([witness.get(label, np.nan) for label in signals.labels])
        for signals in (loop.plant.state, loop._memory, loop.law.reference)
    )
    if not np.isfinite([*x, *r]).all():
        return None
    t, p = witness.get("time_s", 0.0), loop.p.copy()
    for name in design.measured:
        places = loop.places_of(name, "")
        labels = [name] if len(places) == 1 else [f"{name}[{k}]" for k in range(len(places))]
        p[places] = [witness.get(label, p[k]) for label, k in zip(labels, places, strict=True)]
    now = Situation(t, x, z, r, r, p)
    return now if np.isfinite(z).all() else restarted(loop, now, r)


def _response(view: RunView, now: Situation) -> tuple[Array, Array, Array]:
    """The times since the witness, the point at each, and the least margins between them."""
    loop, routine = view.design.loop, view.routine
    assert routine
    span = LONGER * routine.recipe.horizon or float(view.run.t[-1])
    hold = loop.sample_period or span / _PIECES
    piece = hold * math.ceil(span / _PIECES / hold - 1e-9)
    predict = Predictor(loop, view.design.solver, constrained=True)
    t, x, z, points, margins = now.t, now.x, now.z, [[*now.x, *now.z, *now.r]], []
    for _ in range(math.ceil(span / piece)):
        end = predict(x, now.r, piece, t=t, z=z, p=now.p)
        if end.ending > Ending.VIOLATED:
            break
        t, x, z = end.t, end.x, end.z
        points.append([*x, *z, *now.r])
        margins.append(end.lowest)
    return np.array(piece * np.arange(len(points)), float), np.array(points), np.array(margins)


def _draw_margins(view: RunView, name: str | None, times: Array, margins: Array, axes: Any) -> None:
    """Of the claim's own limit, or else of that which loses the largest share of its margin."""
    limits, (unit, seconds) = view.design.loop.enforced_entries, time_unit(times[-1])
    with np.errstate(all="ignore"):
        left = np.nan_to_num(margins.min(axis=0) / np.abs(margins).max(axis=0))
    limit = next((c for c in limits if c.name == name), limits[int(left.argmin())])
    least = margins[:, [c is limit for c in limits]].min(axis=1)
    axes.stairs(least, times / seconds, baseline=None, color="k", linewidth=1.3)
    axes.axhline(0, color=view.colour(limit.name), linestyle="--", linewidth=1.1, label="limit")
    if view.routine and (horizon := view.routine.recipe.horizon) and not view.routine.guarantee:
        axes.axvline(horizon / seconds, color="0.5", linestyle=":", label="end of the horizon")
    label = with_unit(f"margin of {limit.name}", limit.unit)
    axes.set(xlabel=f"time from the witness ({unit})", ylabel=label)
    axes.legend()
