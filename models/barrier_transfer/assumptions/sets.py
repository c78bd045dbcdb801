"""A1 and A3: what holds throughout the terminal sets, and the level that would make it so."""

from dataclasses import replace

import casadi as ca
import numpy as np

from govern import Array, Expression
from govern.verify import (
    Budget,
    Claim,
    CustomClaim,
    Finding,
    Region,
    Remedy,
    Verdict,
    box,
    combine,
    largest_passing,
    points,
)

from .. import law
from ..level import FLOWN
from .case import ANY_ANOMALY, ELEMENTS, Case, X

_CHORD_GAP = 1e-3  # of the radius sqrt(c0), in the middle of a piece of the segment
_CHORD_SHARE = 0.9975  # of the chord; ((1 - 2 * _CHORD_GAP) * _CHORD_SHARE)^2 is above 0.99


def barriers_inactive(case: Case, budget: Budget) -> Finding:
    """A1."""
    parts = _outside_margins(case, "the target", _listed(case, case.flown[-1:]), budget)
    statement = "Both barriers are 0 throughout the terminal set, at the level flown at the target"
    values = {"level_at_the_target": case.target_level, "c0_at_the_target": case.c0(case.target)}
    if len(case.flown) > 1:
        parts += _outside_margins(case, "virtual targets", _listed(case, case.flown[:-1]), budget)
        statement += f" and at the {len(case.flown) - 1} virtual targets of the run"
    if case.governed:
        fixed = case.scenario.governor.terminal_level
        parts += _outside_margins(case, "the segment", _segment(case, fixed), budget)
        statement += "; and at every point of the segment, " + (
            "at that level" if fixed else "for levels up to 99% of c0"
        )
    finding = replace(combine("A1", f"{statement}.", parts), values=values)
    if case.governed and np.any(case.origin != case.design.x0[:5]):
        return finding.noting(
            "The start is inside a margin, where no terminal set exists. The segment is taken "
            "from the first virtual target outside the margins."
        )
    return finding


def thrust_unsaturated(case: Case, level: float, weights: Array, budget: Budget) -> Finding:
    """A3, at a level and with the barriers' weights q."""
    command = case.formula(law.nominal_command, r=case.target, z=weights)
    limit = next(c for c in case.design.loop.constraints if c.name == "acceleration")
    return Claim(
        "A3",
        case.formula(limit.margin, u=command),
        case.terminal_region(case.target, level) * ANY_ANOMALY,
        statement="The nominal command is within the thrust limit throughout the target's "
        "terminal set, at every true anomaly.",
        unit=limit.unit,
        show={"command_km_s2": ca.norm_2(command)},
    ).check(budget)


def proved_at_target(a1: Finding) -> bool:
    """Whether the barriers' terms are known to vanish on the target's terminal set."""
    return all(part.verdict == Verdict.PROVED for part in a1.parts[:2])


def level_remedy(case: Case, budget: Budget) -> Remedy:
    """The largest single level for which A1 and A3 are both proved."""

    def both(level: float) -> CustomClaim:
        def check(budget: Budget) -> Finding:
            # Where A1 holds the barriers' weights do not matter, and elsewhere the pair fails.
            parts = [thrust_unsaturated(case, level, np.zeros(2), budget)]
            if parts[0].verdict != Verdict.REFUTED:
                parts += _outside_margins(case, "the segment", _segment(case, level), budget)
            return combine("both", "", parts)

        return CustomClaim("both", check)

    # sqrt(c0) is concave along the segment, so it is least at an end.
    top = FLOWN * min(case.c0(case.origin), case.c0(case.target))
    level = largest_passing(both, 1e-12 * top, top, budget, tolerance=1e-2)
    if level is None:
        return Remedy("No level was proved within the budget. Allow more boxes.")
    if case.governed and min(map(case.c0, case.flown[:, :5])) <= 0:
        return Remedy(
            "A virtual target is inside a margin, where no level keeps the barriers at 0. Narrow "
            "the margins, or lengthen governor.horizon_h so that the first step leaves them."
        )
    return Remedy(
        f"Set governor.terminal_level = {level:.6g}, the largest level at which A1 and A3 were "
        "both proved.",
        "governor.terminal_level",
        level,
    )


def _outside_margins(case: Case, where: str, region: Region, budget: Budget) -> list[Finding]:
    heights = case.formula(law.barrier_arguments)
    show = {"periapsis_km": X[0] * (1 - X[1])}
    return [
        replace(
            Claim(
                f"{name}, {where}",
                heights[index],
                region,
                statement=f"The {name} is outside its barrier's margin.",
                unit=unit,
                show=show,
            ).check(budget),
            limit=name,
        )
        for index, (name, unit) in enumerate((("periapsis", "km"), ("eccentricity", "")))
    ]


def _listed(case: Case, rows: Array) -> Region:
    entry, names = ca.SX.sym("entry", 6), [*(f"reference_{name}" for name in ELEMENTS), "level"]
    return case.terminal_region(entry[:5], entry[5]) * points(entry, rows, names)


def _segment(case: Case, fixed: float | None) -> Region:
    """The terminal sets of all the virtual targets, at a fixed level or just below c0."""
    if not fixed:
        return sets_along(case, segment_knots(case))
    share = ca.SX.sym("fraction_of_segment")
    return case.terminal_region(case.along(share), fixed) * box(share, 0, 1)


def sets_along(case: Case, knots: Array) -> Region:
    """The sets whose sqrt(level) follows a broken line, given as rows of (fraction, that)."""
    share, piece = ca.SX.sym("fraction_of_piece"), ca.SX.sym("piece", 4)

    def between(ends: Expression) -> Expression:
        return ends[0] + share * (ends[1] - ends[0])

    rows = np.column_stack([knots[:-1, 0], knots[1:, 0], knots[:-1, 1], knots[1:, 1]])
    sets = case.terminal_region(case.along(between(piece[:2])), between(piece[2:]) ** 2)
    names = ["piece_from", "piece_to", "radius_from", "radius_to"]
    return sets * points(piece, rows, names) * box(share, 0, 1)


def covering_knots(case: Case) -> Array:
    """As `segment_knots`, of a line that is nowhere below the level that is flown."""
    if fixed := case.scenario.governor.terminal_level:
        return np.array([(end, fixed**0.5 / _CHORD_SHARE) for end in (0, 1)])
    return np.array(segment_knots(case) * [1, _CHORD_SHARE**-2])


def segment_knots(case: Case) -> Array:
    """Rows of (fraction, sqrt(level)) of a broken line whose level is within 1% of c0 throughout.

    The orbits outside both margins are a convex set. sqrt(c0) is the distance to its edge, or a
    share of that to the equator if that is less, so it is concave along the segment. It then rises
    above a chord by at most twice what it does in the middle.
    """
    radii = {end: case.c0(case.along(end)) ** 0.5 for end in (0.0, 1.0)}
    pieces = [(0.0, 1.0)]
    while pieces:
        left, right = pieces.pop()
        middle = (left + right) / 2
        radius = case.c0(case.along(middle)) ** 0.5
        gap = radius - (radii[left] + radii[right]) / 2
        if gap > _CHORD_GAP * min(radii[left], radii[right]) and right - left > 1e-12:
            radii[middle] = radius
            pieces += [(left, middle), (middle, right)]
    return np.array([(at, _CHORD_SHARE * radius) for at, radius in sorted(radii.items())])
