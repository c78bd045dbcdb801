"""A run, with what the figures of its report have in common."""

import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...governors.held import NO_LIMIT
from ...governors.routine import Routine
from ...loop.signals import Array
from ...simulation.design import Design
from ...simulation.safe_references import Judge
from ...simulation.simulator import Run
from ...simulation.trajectory import Trajectory
from ..panels import time_axis
from .limited_signals import Trace, limited_signals, with_followers

GOVERNED, UNGOVERNED = "#1f6fb5", "#9aa0a6"
_COLOURS = ("#d62728", "#e68a00", "#2ca02c", "#9467bd", "#17a5b8", "#e377c2", "#8c564b", "#a3a500")
_PATIENCE = 0.3  # s, for the run with no governor
_MOST_STATES = 100  # beyond which it takes that long to set one up


class RunView:
    def __init__(self, design: Design, run: Trajectory) -> None:
        self.design, self.run = design, run
        self.limits = [limit.name for limit in design.true_loop.constraints]
        self.no_judge = ""
        """Why the governor's tests cannot be asked, if they cannot."""
        self.judge: Judge | None = None
        try:
            self.judge = Judge(design)
        except InputError as error:
            self.no_judge = str(error)

    @property
    def routine(self) -> Routine | None:
        return self.judge.routine if self.judge else None

    @cached_property
    def traces(self) -> list[Trace]:
        return with_followers(self.design, self.run, limited_signals(self.design, self.run))

    def colour(self, limit: str) -> str:
        return _COLOURS[self.limits.index(limit) % len(_COLOURS)]

    @cached_property
    def ungoverned(self) -> Trajectory | None:
        """The same run with no governor, if that is quick. A filter's requests are then obeyed."""
        design, began = self.design, list[float]()
        if not design.governor or design.x0.size > _MOST_STATES:
            return None

        def watch(_: float) -> None:
            began.append(began[0] if began else time.perf_counter())  # after any compiling
            if time.perf_counter() - began[0] > _PATIENCE:
                raise CancelledError

        def obey(t: float, _: Array) -> dict[str, Any]:
            assert design._requests
            return {"u": design._requests(np.array([t]))[0], "call_commit": 1}

        with suppress(InputError, CancelledError):
            plain = replace(design, governor=None, route=None, requested=None)
            run = Run(plain, plain.solver, watch, obey if design._requests else None).simulate()
            return run if len(run.t) > 1 else None
        return None

    def shade(self, axes: Any) -> float:
        """Lay out a time axis, coloured by the limit that held the governor back."""
        from matplotlib.collections import PolyCollection
        from matplotlib.colors import to_rgba

        seconds, boxes, colours = time_axis(axes, self.run), [], []
        for name, spells in self.held_spells():
            for bottom, top, alpha in ((0, 1, 0.11), (1, 1.045, 0.9)):
                boxes += [
                    [(a, bottom), (b, bottom), (b, top), (a, top)] for a, b in spells / seconds
                ]
                colours += [to_rgba(self.colour(name), alpha)] * len(spells)
        bars = PolyCollection(boxes, facecolors=colours, linewidths=0, zorder=0, clip_on=False)
        bars.set_transform(axes.get_xaxis_transform())
        axes.add_collection(bars, autolim=False)
        return seconds

    def held_spells(self) -> Iterator[tuple[str, Array]]:
        if not self.run.decisions:
            return
        held = np.where(under_way(self.run), self.run.decisions["held_by"], NO_LIMIT)
        for place, limit in enumerate(self.design.loop.constraints):
            if np.any(held == place):
                yield limit.name, spells_of(self.run, held == place)

    @property
    def held_legend(self) -> dict[str, dict[str, Any]]:
        style = {"linewidth": 7, "solid_capstyle": "butt"}
        return {f"held by {n}": {"color": self.colour(n), **style} for n, _ in self.held_spells()}


def under_way(run: Trajectory) -> NDArray[np.bool_]:
    """For each update. Once the loop has arrived, a plan may still trim it, but nothing waits."""
    t, arrival = run.decisions["t"], run.metrics.get("arrival_time_s")
    plans = "plan" in run.decisions and "requested" not in run.groups
    return np.array(t < (arrival if arrival and plans and run.status == "arrived" else np.inf))


def spells_of(run: Trajectory, chosen: NDArray[np.bool_]) -> Array:
    """When each unbroken row of these updates begins and ends, shape (spells, 2)."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    return np.array(np.append(run.decisions["t"], run.t[-1])[edges].reshape(-1, 2))
