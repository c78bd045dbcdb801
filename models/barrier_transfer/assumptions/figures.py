"""The sets, limits and witnesses of the assumptions, drawn."""

from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from govern import Array, Panel
from govern.verify import Finding, Verdict

from ...orbits.figures import LIMIT
from .. import law
from .case import ELEMENTS, STATE, Case
from .sets import segment_knots

_SET = {"facecolor": "#2b6cb033", "edgecolor": "C0"}


def a1_panels(case: Case, finding: Finding) -> list[Panel]:
    near = Panel(
        "a1-set",
        "The terminal set with the least margin",
        partial(_worst_set, case, finding),
        caption="Its shadow on the a-e plane. Both barriers are 0 in the green region.",
    )
    if not case.governed:
        return [near]
    caption = "A1 holds at any level up to c0, and at no level above it."
    levels = Panel("a1-levels", "Levels along the segment", partial(_levels, case), caption=caption)
    return [near, levels]


def a3_panels(case: Case, finding: Finding, weights: Array) -> list[Panel]:
    if not finding.witness:
        return []
    caption = "From the worst orbit found in the target's terminal set."
    draw = partial(_command, case, finding, weights)
    return [Panel("a3-command", "The nominal command around one orbit", draw, caption=caption)]


def _mark(axes: Any, finding: Finding, x: float, y: float) -> None:
    refuted = finding.verdict == Verdict.REFUTED
    label, color = ("witness", "C3") if refuted else ("worst point found", "k")
    axes.plot(x, y, "o", color=color, markersize=5, label=label, zorder=5, clip_on=False)


def _legend(axes: Any) -> None:
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)


def _worst_set(case: Case, finding: Finding, axes: Any) -> None:
    witness, limits, options = finding.witness or {}, case.scenario.limits, case.scenario.law
    center, level = case.target[:2], case.target_level
    if "level" in witness:
        center = np.array([witness["reference_a_km"], witness["reference_e"]])
        level = witness["level"] or level
    elif "fraction_of_segment" in witness:
        center = case.along(witness["fraction_of_segment"])[:2]
    turn = np.linspace(0, 2 * np.pi, 361)
    shadow = np.linalg.cholesky(2 * level * np.linalg.inv(case.P)[:2, :2])
    edge = center[:, None] + shadow @ np.array([np.cos(turn), np.sin(turn)])
    reach = 1.5 * np.linalg.norm(shadow, axis=1)
    a = np.linspace(max(center[0] - reach[0], 1e-3 * center[0]), center[0] + reach[0], 200)

    least_e = limits.min_eccentricity + options.eccentricity_margin
    top = 1 - (limits.min_periapsis_km + options.periapsis_margin_km) / a
    axes.fill_between(a, least_e, np.maximum(top, least_e), color="#cdeed6", label="barriers at 0")
    axes.plot(a, 1 - limits.min_periapsis_km / a, label="limit", **LIMIT)
    axes.axhline(limits.min_eccentricity, **LIMIT)
    axes.fill(*edge, label="terminal set", **_SET)
    axes.plot(*center, "x", color="k", label="its target")
    if witness:
        _mark(axes, finding, witness["a_km"], witness["e"])
    axes.set(xlim=(a[0], a[-1]), ylim=(center[1] - reach[1], center[1] + reach[1]))
    axes.set(xlabel="a (km)", ylabel="e")
    _legend(axes)


def _levels(case: Case, axes: Any) -> None:
    way = (1 - np.cos(np.linspace(0, np.pi, 301))) / 2  # c0 falls steeply at the ends
    axes.semilogy(way, [case.c0(case.along(f)) for f in way], label="$c_0$", **LIMIT)
    knots, fixed = segment_knots(case), case.scenario.governor.terminal_level
    claimed = np.full_like(way, fixed) if fixed else np.interp(way, *knots.T) ** 2
    style = {"linewidth": 3, "alpha": 0.4, "zorder": 1}
    axes.plot(way, claimed, label="claimed on the segment", **style)
    span = case.target - case.origin
    fractions = (case.flown[:, :5] - case.origin) @ span / (span @ span or 1)
    axes.plot(fractions, case.flown[:, 5], "+", color="k", label="flown")
    axes.set(xlabel="fraction of the way to the target", ylabel="level")
    _legend(axes)


def _command(case: Case, finding: Finding, weights: Array, axes: Any) -> None:
    witness = finding.witness or {}
    command = case.formula(law.nominal_command, r=case.target, z=weights)
    limit = next(c for c in case.design.loop.constraints if c.name == "acceleration")
    spare = case.formula(limit.margin, u=command)
    sizes = ca.Function("sizes", [STATE], [1e3 * ca.vertcat(ca.norm_2(command), spare)])
    turn = np.linspace(0, 2 * np.pi, 361)
    orbit = np.array([witness[name] for name in ELEMENTS])
    size, margin = np.array(sizes(np.vstack([np.tile(orbit, (len(turn), 1)).T, turn])))
    worst = sizes(np.append(orbit, witness["anomaly_rad"])).full().ravel()
    limits = case.scenario.limits
    bound = limits.max_acceleration_km_s2
    if isinstance(bound, list) or limits.acceleration_directions:
        curve, line, marked, label = margin, 0.0, worst[1], "distance to the nearest limit"
    else:
        curve, line, marked, label = size, 1e3 * bound, worst[0], r"$|U_\mathrm{nom}|$"
    axes.plot(np.degrees(turn), curve, label=label)
    axes.axhline(line, label="limit", **LIMIT)
    _mark(axes, finding, np.degrees(witness["anomaly_rad"]), marked)
    axes.set(xlabel="true anomaly (deg)", ylabel="m/s$^2$", xticks=range(0, 361, 90))
    _legend(axes)
