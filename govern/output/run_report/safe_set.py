"""Draw a governor's safe set by asking its own tests: along the run, and in a slice."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ...errors import InputError, suggestion
from ...governors.base import Situation
from ...governors.parameter.parts import NearestOnGrid
from ...loop.numeric import evaluated
from ...loop.signals import Array, Signals
from ...simulation.design import Design
from ..drawing import Sheet
from ..panels import time_axis, with_unit
from ..report import Section
from ..wording import seconds_text
from .regions import FEW_LINES, Effort, along_line, draw_region, in_plane
from .view import GOVERNED, RunView

Plane: TypeAlias = tuple[int, int]  # places in the state, the memory and the reference together

SAFE = "#2a9d8f"
_MOMENTS = ("#8ecae6", "#c77dff", SAFE)
_SECONDS = 0.08  # to spend on the tests for one sheet, unless the coarsest picture takes more
_MOST_TESTS, _FEW_TESTS = 1000, 250  # for one region
_MOST_REFERENCES, _MOST_LINES, _MOST_OPERATIONS = 2, 48, 3000


def coordinates(design: Design) -> Signals:
    loop = design.loop
    return loop.plant.state + loop._memory + loop.law.reference


def plane_of(design: Design, names: Sequence[str]) -> Plane:
    labels = coordinates(design).labels
    if not design.governor:
        raise InputError("The design has no governor, so it has no safe set to slice.")
    if isinstance(names, str) or len(names) != 2 or names[0] == names[1]:
        raise InputError("A slice of the safe set takes two different signals.")
    for name in (name for name in names if name not in labels):
        raise InputError(f"The safe set has no signal {name}. {suggestion(str(name), labels)}")
    return labels.index(names[0]), labels.index(names[1])


def safe_set_section(view: RunView, plane: Plane | None = None) -> Section:
    if not view.design.governor:
        return Section("")
    if not view.judge:
        return Section("The safe set", f"It is not drawn. {view.no_judge}")
    text = "The states and constant references that pass the governor's tests."
    routine = view.judge.routine
    if not routine.prediction.margins.numel_out(0) and routine.recipe.distance:
        text += " This governor asks only that the loop converge, and leaves the limits to the law."
    elif routine.prediction.plan:
        text += " This governor applies plans, so its reference may lie outside."
    elif view.design.specification.bounds or view.design.specification.delay:
        text += " A reference in force may lie outside, if it passed at an earlier update."
    if view.design.route:
        text += " The reference heads for the route's next waypoint, so it may leave room unused."
    return Section("The safe set", text, panels=[SafeSet(view, plane).sheet()])


def _point(now: Situation) -> Array:
    return np.concatenate([now.x, now.z, now.r])


class SafeSet:
    def __init__(self, view: RunView, plane: Plane | None = None) -> None:
        assert view.judge
        self.view, self.judge, run = view, view.judge, view.run
        self.signals, self.path = coordinates(view.design), np.hstack([run.x, run.z, run.r])
        self.first_reference = self.path.shape[1] - run.r.shape[1]
        # A sampled prediction must begin at a sample.
        phase = run.t / (view.design.loop.sample_period or np.inf)
        usable = (np.abs(phase - np.round(phase)) < 1e-6) & np.isfinite(self.path).all(axis=1)
        self.rows = np.flatnonzero(usable[:-1]) if usable[:-1].any() else np.zeros(1, int)
        changes = run.t[1:][np.any(np.diff(run.r, axis=0), axis=1)]
        self.busy_until = float(changes[-1]) if changes.size else float(run.t[-1])
        way = (
            np.ptp(np.vstack([run.r, run.group("target")]), axis=0) / self._sizes[-run.r.shape[1] :]
        )
        self.moving = np.argsort(-way, kind="stable")[: max(np.count_nonzero(way), 1)].tolist()
        self.plane = plane or self._default_plane()
        self.tests = _SECONDS / self._seconds_in_test()

    @property
    def _sizes(self) -> Array:
        return self.view.design.loop._sizes

    def _default_plane(self) -> Plane:
        """The state that follows the reference, and that which the holding limits feel the most."""
        labels = self.signals.labels[: self.view.run.x.shape[1]]
        followers = (trace.label for trace in self.view.traces if trace.follows == self.moving[0])
        places = [labels.index(label) for label in followers if label in labels]
        still = np.ptp(self.view.run.x, axis=0) == 0
        places += np.lexsort([-self._influences(), still]).tolist()
        first, second, *_ = dict.fromkeys([*places, self.first_reference + self.moving[0]])
        return first, second

    def _influences(self) -> Array:
        """For each state, how much it moves the margins, by the time that each limit held."""
        view, ranges = self.view, np.ptp(self.view.run.x, axis=0)
        total = np.zeros(ranges.size)
        for name, spells in view.held_spells() if self._margins_are_cheap else ():
            now = self.at(spells[np.diff(spells).argmax()].mean())
            points = np.tile(_point(now), (ranges.size + 1, 1))
            points[1:, : ranges.size] += np.diag(0.05 * ranges)
            margins = self._margins(now, points)[:, view.limits.index(name)]
            changes = np.nan_to_num(np.abs(margins[1:] - margins[0]), posinf=0)
            total += np.diff(spells).sum() * changes / (changes.max() or 1)
        return total

    @property
    def _margins_are_cheap(self) -> bool:
        return bool(self.view.design.loop.equations.margins.n_instructions() <= _MOST_OPERATIONS)

    def _margins(self, now: Situation, points: Array) -> Array:
        """For each row, those of the constraints under the law's command, with their tolerances."""
        loop = self.view.design.loop
        x, z, r = np.split(points, [now.x.size, self.first_reference], axis=1)
        at = loop.point(t=now.t, x=x, z=z, r=r, target=now.target, p=now.p)
        at = at._replace(u=evaluated(loop.equations.command, at))
        return evaluated(loop.equations.margins, at) + [c.tolerance for c in loop.constraints]

    def _seconds_in_test(self) -> float:
        now, seconds = self.at(self.busy_until / 2), []
        for _ in range(2):  # the first may have to compile
            began = time.perf_counter()
            self._passes(now, [self.first_reference], now.r[0])
            seconds.append(time.perf_counter() - began)
        return min(seconds)

    def at(self, t: float) -> Situation:
        """The run's, at about that time."""
        run = self.view.run
        row = self.rows[np.abs(run.t[self.rows] - t).argmin()]
        return self.judge.situation(float(run.t[row]), run.x[row], run.z[row], run.r[row])

    def sheet(self) -> Sheet:
        thorough = self.tests > 3 * _FEW_TESTS
        entries = sorted(self.moving[: _MOST_REFERENCES if thorough else 1])
        end = float(self.view.run.t[-1])
        times = (
            [0.15 * self.busy_until, 0.55 * self.busy_until, end]
            if thorough
            else [self.busy_until / 2]
        )
        moments = list({now.t: now for now in map(self.at, times)}.values())
        tests = min(self.tests / (len(entries) + len(moments)), _MOST_TESTS)
        labelled = {f"at {seconds_text(now.t)}": now for now in moments}
        cells = [partial(self._draw_references, entry, tests) for entry in entries]
        cells.append(partial(self.draw_slice, labelled, tests, None))
        others = " Any other entries of the reference are as they were applied." * (
            len(self.moving) > 1
        )
        caption = (
            "Against time: the line is the reference, and the band holds those that were safe."
            f"{others} The band is found at a few times and joined by straight lines, so it can "
            "cut a corner. In the plane: the line is the state's path. Each region holds the "
            "states from which the reference of one moment was safe, and its dot is the state then."
            " A dashed line is a limit, as it lay at the middle moment."
        )
        if Effort.of(tests, _MOST_LINES).lines <= FEW_LINES:
            caption += " Each test is slow, so the sets were found only along the vertical lines."
        legend: dict[str, dict[str, Any]] = {
            "safe references": {"color": SAFE, "linewidth": 7, "alpha": 0.35},
            "the run's reference, or state": {"color": GOVERNED},
            "target": {"color": "k", "linestyle": "-.", "linewidth": 0.9},
        }
        return Sheet(
            "safe-set", "Safe references, and safe states", cells, caption, legend, tall=True
        )

    def _passes(self, now: Situation, places: Sequence[int], *values: float) -> bool:
        """With these entries of the state, the memory and the reference changed."""
        point = _point(now)
        point[list(places)] = values
        x, z, r = point[: now.x.size], point[now.x.size : -now.r.size], point[-now.r.size :]
        if isinstance(goal := self.judge.routine.goal, NearestOnGrid):
            for k in (k - self.first_reference for k in places if k >= self.first_reference):
                r[k] = float(goal.axes[k % len(goal.axes)].nearest(r[k]))
        return self.judge.passes(replace(now, x=x, z=z), r)

    def _span(self, place: int, *more: Array, beyond: float = 0.3) -> tuple[float, float]:
        values = np.concatenate([self.path[:, place], *more])
        low, high = np.nanmin(values), np.nanmax(values)
        width = high - low if high - low > 1e-9 * abs(high) else self._sizes[place]
        return low - beyond * width, high + beyond * width

    def _label(self, place: int) -> str:
        return with_unit(self.signals.labels[place], self.signals.units[place])

    def _draw_references(self, entry: int, tests: float, axes: Any) -> None:
        run, place, effort = (
            self.view.run,
            self.first_reference + entry,
            Effort.of(tests, _MOST_LINES),
        )
        seconds, target = time_axis(axes, run), run.group("target")[:, entry]
        span, busy = self._span(place, target), min(1.2 * self.busy_until, run.t[-1])
        later = max(effort.lines // 4, 2) * (busy < run.t[-1])
        times = [
            self.busy_until,
            *np.linspace(0, busy, effort.lines - later),
            *np.linspace(busy, run.t[-1], later + 1),
        ]
        region = {}
        for now in {now.t: now for now in map(self.at, times)}.values():
            test = partial(self._passes, now, [place])
            region[now.t / seconds] = along_line(test, span, [now.r[entry]], effort)
        draw_region(axes, dict(sorted(region.items())), SAFE)
        run._curve(axes, target, seconds, color="k", linestyle="-.", linewidth=0.9)
        run._curve(axes, run.r[:, entry], seconds, color=GOVERNED, drawstyle="steps-post")
        axes.set(ylabel=self._label(place), ylim=span)

    def draw_slice(
        self, moments: dict[str, Situation], tests: float, path: Array | None, axes: Any
    ) -> None:
        """Through each of these situations. `path` is drawn beside the run's."""
        plane, effort = list(self.plane), Effort.of(tests, _MOST_LINES // 2)
        points = np.array(list(map(_point, moments.values())))
        shown = points if path is None else np.vstack([points, path])
        box = [self._span(k, shown[:, k], *self._bounds_of(k)) for k in plane]
        colours = _MOMENTS[-len(moments) :]
        for (label, now), point, colour in zip(moments.items(), points, colours, strict=True):
            region = in_plane(partial(self._passes, now, plane), box, point[plane].tolist(), effort)
            draw_region(axes, region, colour)
            axes.plot(*point[plane], "o", color=colour, mec="k", label=label, zorder=5)
        self._draw_limits(axes, list(moments.values()), box)
        axes.plot(*self.path[:: 1 + len(self.path) // 4000, plane].T, color=GOVERNED)
        if path is not None:
            axes.plot(*path[:, plane].T, color="k", linewidth=1, label="from there")
        axes.set(
            xlabel=self._label(plane[0]), ylabel=self._label(plane[1]), xlim=box[0], ylim=box[1]
        )
        style = {"borderpad": 0.2, "columnspacing": 0.8, "handletextpad": 0.1, "borderaxespad": 0}
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, **style)

    def _bounds_of(self, place: int) -> list[Array]:
        traces = (trace for trace in self.view.traces if trace.label == self.signals.labels[place])
        return [bound for trace in traces for _, _, bound in trace.bounds]

    def _draw_limits(
        self, axes: Any, moments: list[Situation], box: Sequence[Sequence[float]]
    ) -> None:
        """Each that lies at nearly the same place in all these slices, as in the middle one."""
        if not self._margins_are_cheap:
            return
        loop, layers = self.view.design.loop, []
        mesh = np.meshgrid(*(np.linspace(low, high, 50) for low, high in box))
        for now in moments:
            points = np.tile(_point(now), (mesh[0].size, 1))
            points[:, list(self.plane)] = np.reshape(mesh, (2, -1)).T
            layers.append(self._margins(now, points).T.reshape(-1, *mesh[0].shape))
        for limit, own in zip(loop.constraints, np.swapaxes(layers, 0, 1), strict=True):
            sides, middle = (own < 0, own > 0), own[len(own) // 2]
            if all(side.all(axis=0).sum() > 0.6 * side.any(axis=0).sum() for side in sides):
                style = {
                    "colors": self.view.colour(limit.name),
                    "linewidths": 1.1,
                    "linestyles": "--",
                }
                axes.contour(*mesh, middle, [0], **style)
