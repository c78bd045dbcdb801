"""Find the signal behind each margin, and its limits: `2 - fabs(force)` is `force`, within 2 of 0.

A margin is split at its `fabs` and `fmin`. A piece that is affine in a recorded signal, or in its
square, is a limit on that signal. What is found must give the recorded margin again. Where it does
not, as when the true plant has other limits, the margin itself is drawn.
"""

from collections.abc import Callable, Container, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...governors.planning.stage import smoother_for
from ...governors.rest import rest_of
from ...loop.numeric import evaluated
from ...loop.parts import Constraint
from ...loop.signals import Array
from ...loop.tracing import Point
from ...simulation.design import Design
from ...simulation.trajectory import Trajectory

_MOST_ENTRIES, _MOST_FOLLOWERS = 8, 6  # of one margin, and of the reference
_PROBES, _CHECKED_ROWS = 12, 200


@dataclass(frozen=True, eq=False)
class Trace:
    """One signal to draw against time."""

    label: str
    unit: str
    of: Callable[[Trajectory], Array]
    held: bool = False  # from one sample to the next
    bounds: list[tuple[str, Array, Array]] = field(default_factory=list)  # a limit, times, values
    follows: int | None = None  # an entry of the reference


def recorded(design: Design, run: Trajectory, group: str) -> list[Trace]:
    """Each entry of each signal in one of a run's groups."""
    loop = design.loop
    held = group == "reference" or design.true_loop.plant.period is not None
    held |= loop.sampled and group in ("input", "memory", "applied", "requested")
    signals = (run.signals[name] for name in run.groups.get(group, ()))
    return [
        Trace(label, s.unit, partial(_entry, s.name, k), held)
        for s in signals
        for k, label in enumerate(s.labels)
    ]


def _entry(name: str, k: int, run: Trajectory) -> Array:
    return run.values[:, run.signals[name].offset + k]


def _size(name: str, run: Trajectory) -> Array:
    return np.array(np.linalg.norm(run[name], axis=1))


def limited_signals(design: Design, run: Trajectory) -> list[Trace]:
    traces: dict[str, Trace] = {}
    for limit in design.true_loop.constraints:
        found = None
        # A limit on the input may be one on that which reaches the plant.
        for inputs in ("input", "applied") if limit in design.loop.constraints else ():
            if inputs in run.groups and not found:
                found = _Reader(design, run, inputs).behind(limit)
        for trace in found or [_margin(design, run, limit)]:
            known = traces.setdefault(trace.label, replace(trace, bounds=[]))
            known.bounds.extend(trace.bounds)
    return list(traces.values())


def _margin(design: Design, run: Trajectory, limit: Constraint) -> Trace:
    name, discrete = f"{limit.name}_margin", design.true_loop.plant.period is not None
    zero = limit.name, run.t[[0, -1]], np.zeros(2)
    return Trace(f"margin of {limit.name}", limit.unit, partial(_entry, name, 0), discrete, [zero])


class _Reader:
    def __init__(self, design: Design, run: Trajectory, inputs: str) -> None:
        self.design, self.loop, self.run, self.inputs = design, design.loop, run, inputs
        self.rows = np.unique(np.linspace(0, len(run.t) - 2, _CHECKED_ROWS).astype(int))

    def points(self, run: Trajectory, rows: slice | NDArray[np.intp] = slice(None)) -> Point:
        design, loop, t = self.design, self.loop, run.t[rows]
        p = np.tile(loop.p, (len(t), 1))
        read = hold * np.floor(t / hold + 1e-6) if (hold := loop.sample_period) else t
        for name, history in design.measurements.items():
            p[:, loop.places_of(name, "")] = history(read)
        if loop.schedule:
            steps = np.floor(t / loop.schedule.period + 1e-6).astype(int)
            p = np.hstack([p, loop.schedule_rows[steps % len(loop.schedule_rows)]])
        x, z, r, u = (run.group(g)[rows] for g in ("state", "memory", "reference", self.inputs))
        return Point(t[:, None], x, z, r, design._course(t), u, p)

    def probes(self) -> Point:
        """Near the run, with each signal moved on its own, at one time and with one p."""
        random, seen = np.random.default_rng(0), self.points(self.run, self.rows)

        def moved(values: Array) -> Array:
            chosen = values[random.integers(len(values), size=_PROBES)]
            size = np.ptp(values, axis=0) + 0.01 * np.abs(values).max(axis=0)
            return np.array(
                chosen + 0.05 * np.where(size > 0, size, 1) * random.random(chosen.shape)
            )

        fixed = Point(*(np.tile(values[0], (_PROBES, 1)) for values in seen))
        return fixed._replace(**{name: moved(getattr(seen, name)) for name in "xzru"})

    def candidates(self, at: Point) -> Iterator[tuple[Trace, Array]]:
        """Each recorded signal, and the size of each vector, with its values at these points."""
        design, run, outputs = self.design, self.run, evaluated(self.loop.equations.outputs, at)
        groups = {"output": outputs, "state": at.x, self.inputs: at.u, "reference": at.r}
        for group, values in (groups | {"memory": at.z}).items():
            traces, first = recorded(design, run, group), 0
            yield from zip(traces, values.T, strict=False)  # outputs that are sums come last
            for signal in (run.signals[name] for name in run.groups[group]):
                if signal.size > 1:
                    of, own = partial(_size, signal.name), values[:, first : first + signal.size]
                    trace = replace(traces[first], label=f"size of {signal.name}", of=of)
                    yield trace, np.linalg.norm(own, axis=1)
                first += signal.size

    def behind(self, limit: Constraint) -> list[Trace] | None:
        loop, run = self.loop, self.run
        if (margin := loop._margin_of(limit)).numel_out(0) > _MOST_ENTRIES:
            return None
        smoother, at, probes = smoother_for(loop), loop.scope.point, self.probes()
        smoother.squares_norms = False
        pieces = [row.value for entry in margin(*at).nonzeros() for row in smoother.rows(entry)]
        values = partial(evaluated, loop.scope.function(ca.vertcat(*pieces)))
        points, t = self.points(run, self.rows), run.t[self.rows]
        known, found, again = list(self.candidates(probes)), [], []
        modelled = {trace.label: own for trace, own in self.candidates(points)}
        for piece, probed, seen in zip(pieces, values(probes).T, values(points).T, strict=True):
            if not (match := _matching(probed, known)):
                offset, falls = smoother.offset(piece)
                if ca.SX(offset).is_zero() or known[-1][0].label == limit.name:
                    return None
                own = loop.scope.function(offset - piece if falls else piece - offset)
                trace = Trace(limit.name, limit.unit, partial(self._along, own), loop.discrete)
                known.append((trace, evaluated(own, probes)[:, 0]))
                modelled[limit.name], match = (
                    evaluated(own, points)[:, 0],
                    (trace, 1 - 2.0 * falls, 1),
                )
            trace, slope, power = match
            bound = modelled[trace.label] ** power - seen / slope
            again.append(slope * (trace.of(run)[self.rows] ** power - bound))
            bounds = [bound] if power == 1 else [np.sqrt(np.maximum(bound, 0))]
            bounds += [-bounds[0]] if power == 2 and not trace.label.startswith("size of") else []
            found.append(replace(trace, bounds=[(limit.name, t, own) for own in bounds]))
        given, allowed = run[f"{limit.name}_margin"][self.rows], 1e-6 * np.abs(again).max()
        return found if np.allclose(np.min(again, axis=0), given, rtol=0, atol=allowed) else None

    def _along(self, function: ca.Function, run: Trajectory) -> Array:
        return evaluated(function, self.points(run))[:, 0]


def _matching(piece: Array, known: list[tuple[Trace, Array]]) -> tuple[Trace, float, int] | None:
    """The signal in a power of which a piece is affine, the slope, and that power."""
    for power, (trace, values) in product((1, 2), known):
        with np.errstate(all="ignore"):
            a, b = piece - piece.mean(), values**power - np.mean(values**power)
            slope = a @ b / (b @ b)
            if np.abs(a - slope * b).max() < 1e-7 * np.abs(a).max():
                return trace, float(slope), power
    return None


def with_followers(design: Design, run: Trajectory, limited: list[Trace]) -> list[Trace]:
    """First, for each entry of the reference, the signal that settles at it; or else that entry."""
    references, rest = recorded(design, run, "reference"), {trace.label: trace for trace in limited}
    if design._requests:
        return [*(rest.pop(t.label, t) for t in recorded(design, run, "input")), *rest.values()]
    targets = run.group("target")
    entries = np.arange(len(references))
    if len(entries) > (2 if design.figures else _MOST_FOLLOWERS):  # its own figures have the rest
        entries = np.sort(np.argsort(-np.abs(targets - run.r).max(axis=0), kind="stable")[:2])
    followers, first = _followers(design, run, rest), []
    for k in entries.tolist():
        trace = followers.get(k, references[k])
        first.append(replace(rest.pop(trace.label, trace), follows=k))
    return [*first, *rest.values()]


def _followers(design: Design, run: Trajectory, limited: Container[str]) -> dict[int, Trace]:
    reader, found = _Reader(design, run, "input"), dict[int, Trace]()
    if design.loop.law.reference.size > 4 * _MOST_FOLLOWERS:
        return found
    with suppress(InputError):  # it is not known where the loop rests
        at = reader.probes()
        if design.tracked:
            wanted = evaluated(design.loop.trace(design.tracked, "The tracked output"), at)
        else:
            rest = rest_of(design.loop, design.situation, design.specification.visits)
            wanted, there = at.r, rest.point(at.r, design.situation)
            at = at._replace(x=there.x, z=there.z, u=there.u)
        # Of several, one that is drawn anyway is best, and then a state with a name of its own.
        ranked = sorted(
            reader.candidates(at),
            key=lambda c: (c[0].label not in limited, c[0].label not in run.groups["state"]),
        )
        for trace, values in ranked:
            misses = np.abs(wanted - values[:, None])[np.isfinite(values)]
            same = misses.max(axis=0, initial=0) < 1e-3 * np.ptp(wanted, axis=0) * bool(misses.size)
            for k in np.flatnonzero(same).tolist():
                found.setdefault(k, trace)
    return found
