"""Find and draw a region of a plane, from a test of one point at a time.

It is searched along vertical lines: at a few points on each, and then by bisection wherever two
neighbours differ. So a piece that falls between the points is missed, unless a seed lies in it.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Intervals: TypeAlias = list[tuple[float, float]]
Region: TypeAlias = dict[float, Intervals]  # by the place of each line
Test: TypeAlias = Callable[[float, float], bool]
FEW_LINES = 12  # with no more, each is drawn, to show how coarse the picture is
_FINER = 3  # more bisections, for each end of a thin piece


class Effort(NamedTuple):
    lines: int
    points: int  # on each
    bisections: int

    @classmethod
    def of(cls, tests: float, most_lines: int) -> "Effort":
        """About so many tests in all."""
        points, bisections = (9, 6) if tests > 400 else (5, 4) if tests > 120 else (3, 3)
        return cls(
            int(np.clip(tests / (points + 2 * bisections), 5, most_lines)), points, bisections
        )


def along_line(
    test: Callable[[float], bool], span: Sequence[float], seeds: Iterable[float], effort: Effort
) -> Intervals:
    """Where the test passes. An end is always a point that was seen to pass."""
    inside = (seed for seed in seeds if span[0] < seed < span[1])
    points = sorted({*np.linspace(span[0], span[1], effort.points).tolist(), *inside})
    passed = [bool(test(point)) for point in points]

    def narrowed(good: float, bad: float, bisections: int) -> tuple[float, float]:
        for _ in range(bisections * (good != bad)):
            middle = (good + bad) / 2
            good, bad = (middle, bad) if test(middle) else (good, middle)
        return good, bad

    ends = [(points[0], points[0])] * passed[0]
    for (a, b), (first, second) in zip(pairwise(points), pairwise(passed), strict=True):
        if first != second:
            ends.append(narrowed(a if first else b, b if first else a, effort.bisections))
    ends += [(points[-1], points[-1])] * passed[-1]
    pieces = []
    for low, high in zip(ends[::2], ends[1::2], strict=True):
        thin = high[0] - low[0] < (high[1] - low[1]) / 2  # so most of its width is in doubt
        pieces.append((narrowed(*low, _FINER * thin)[0], narrowed(*high, _FINER * thin)[0]))
    return pieces


def in_plane(
    test: Test, box: Sequence[Sequence[float]], seed: Sequence[float], effort: Effort
) -> Region:
    """Lines go outward from the seed, each led by the one before, and close in on each tip."""
    (left, right), span = box

    def line(x: float, seeds: Iterable[float]) -> Intervals:
        return along_line(lambda y: test(x, y), span, seeds, effort)

    def following(x: float, before: Sequence[float]) -> Intervals:
        """A thin region may slant, so the seeds carry on the way that it was going."""
        last = region[before[-1]]
        seeds = [y for ends in last for y in (*ends, sum(ends) / 2)]
        if len(before) > 1 and last and (earlier := region[before[-2]]):
            rise = (sum(last[0]) - sum(earlier[0])) / 2 / (before[-1] - before[-2])
            seeds.append(sum(last[0]) / 2 + rise * (x - before[-1]))
        return line(x, seeds or [seed[1]])

    region, width = {seed[0]: line(seed[0], [seed[1]])}, (right - left) / effort.lines
    for end in (left, right):
        places, count = [seed[0]], int(np.ceil(abs(end - seed[0]) / width))
        for x in np.linspace(seed[0], end, count + 1)[1:].tolist():
            found, beyond = following(x, places), x
            for _ in range(effort.bisections - 2) if region[places[-1]] and not found else ():
                middle = (places[-1] + beyond) / 2
                if nearer := following(middle, places):
                    region[middle] = nearer
                    places.append(middle)
                else:
                    beyond = middle
            region[x] = found
            places.append(x)
    return dict(sorted(region.items()))


def draw_region(axes: Any, region: Region, colour: str) -> None:
    """Where a piece begins or ends between two lines, only what they have in common is filled."""
    from matplotlib.collections import LineCollection
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    faces, edges = [], []
    for (a, first), (b, second) in pairwise(region.items()):
        if len(first) == len(second):
            for (p, q), (r, s) in zip(first, second, strict=True):
                faces.append([(a, p), (b, r), (b, s), (a, q)])
                edges += [[(a, p), (b, r)], [(a, q), (b, s)]]
        else:
            common = ((max(p, r), min(q, s)) for (p, q), (r, s) in product(first, second))
            faces += [[(a, p), (b, p), (b, q), (a, q)] for p, q in common if p < q]
        if len(region) <= FEW_LINES or not (first and second):
            edges += [[(x, p), (x, q)] for x, own in ((a, first), (b, second)) for p, q in own]
    if faces:  # as one path, which shows no seams
        path = Path.make_compound_path_from_polys(np.array(faces))
        axes.add_artist(PathPatch(path, facecolor=colour, alpha=0.25, linewidth=0))
    axes.add_collection(LineCollection(edges, colors=colour, linewidths=0.8), autolim=False)
