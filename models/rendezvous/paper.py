"""Every result and figure of the paper, run again for govern reproduce.

Drag is left off: the paper gives no area, and its atmosphere ends below both perigees.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from govern import Panel, Reproduced, Status, Study, Trajectory, load_study, simulate

from ..orbits.figures import path_panel
from .claims import multipliers
from .figures import draw_plane, draw_thrust, draw_velocity
from .loop import state_matrix

CITATION = (
    "A. Weiss, I. Kolmanovsky, M. Baldwin, R. S. Erwin and D. S. Bernstein, "
    '"Forward-Integration Riccati-Based Feedback Control for Spacecraft Rendezvous Maneuvers on '
    'Elliptic Orbits"'
)
_ORBITS = {"Molniya": (26559, 0.704482), "Tundra": (42164, 0.3)}
_UNLIMITED = {"spacecraft.max_thrust_n": 1e9}
_CLAIMED_ORBITS = 1.5


@dataclass(frozen=True)
class _Case:
    study: Study
    run: Trajectory

    @classmethod
    def of(cls, name: str, orbit: str, settings: Mapping[str, Any] | None = None) -> "_Case":
        shape = dict(zip(("target.a_km", "target.e"), _ORBITS[orbit], strict=True))
        study = load_study(name, {**shape, "output.step_s": 60, **(settings or {})})
        return cls(study, simulate(study.design))

    @property
    def arrived(self) -> bool:
        return self.run.status == Status.ARRIVED

    def __str__(self) -> str:
        metrics = self.run.metrics
        if not self.arrived:
            return f"{self.run.status}, {metrics['final_range_m'] / 1e3:,.0f} km away"
        return (
            f"within 1 km from {metrics['arrival_orbits']:.3f} orbits, for "
            f"{metrics['applied_delta_v_m_s']:.1f} m/s"
        )


def reproduce() -> Iterator[Reproduced]:
    yield _orbit()
    yield from _many_starts()
    for name, subject, figures in (
        ("rendezvous", "Thrust limited to 10 N", ("3", "4")),
        ("rendezvous-along-track", "Along-track thrust only", ("5", "6")),
        ("rendezvous-intermittent", "Intermittent thrust, 20 deg off", ("7", "8")),
        ("rendezvous-observer", "Output feedback", ("9, left", "9, right")),
    ):
        for orbit, figure in zip(_ORBITS, figures, strict=True):
            yield _manoeuvre(_Case.of(name, orbit), subject, orbit, figure)
    yield _radial_only()


def _orbit() -> Reproduced:
    case = _Case.of("rendezvous", "Molniya")
    body, positions = case.study.scenario.body, case.run["target_position"] / 1e3
    heights = np.linalg.norm(positions, axis=1) - body.radius
    path = path_panel(positions, body)
    return Reproduced(
        "Figure 1: the Molniya orbit",
        "a = 26,559 km, e = 0.704482",
        f"heights from {heights.min():,.0f} to {heights.max():,.0f} km under J2",
        None,
        panels=[Panel("figure-1", "Figure 1", path.draw, caption=path.caption, projection="3d")],
    )


def _many_starts() -> Iterator[Reproduced]:
    def fly(position: list[int], anomaly: int = 0) -> _Case:
        settings = {"start.position_km": position, "target.anomaly_deg": anomaly}
        return _Case.of("rendezvous", "Molniya", _UNLIMITED | settings)

    def result(subject: str, cases: list[_Case], ours: str, *panels: Panel) -> Reproduced:
        return Reproduced(subject, "stabilises", ours, all(c.arrived for c in cases), panels=panels)

    def count(cases: list[_Case]) -> str:
        times = [case.run.metrics["arrival_orbits"] for case in cases if case.arrived]
        return f"{len(times)} of {len(cases)} arrive, within {max(times, default=0):.3f} orbits"

    far = [fly([km] * 3) for km in (500, -500)]
    yield result(
        "Figure 2a: from 500 km on each axis, both signs, no thrust limit",
        far,
        "; ".join(map(str, far)),
        Panel("figure-2a", "Figure 2a", partial(_paths, far, [1, 0, 2]), projection="3d"),
    )
    sizes = (-500, -250, 250, 500)
    bars = [fly([km, 0, 0]) for km in sizes] + [fly([0, km, 0]) for km in sizes]
    yield result(
        "Figure 2b: R-bar and V-bar starts (ours are at 250 and 500 km; the paper lists none)",
        bars,
        count(bars),
        Panel("figure-2b", "Figure 2b", partial(_paths, bars, [1, 0])),
    )
    later = [fly([500] * 3, anomaly) for anomaly in range(45, 360, 45)]
    yield result(
        "Starts away from perigee (ours are at every 45 deg)",
        later,
        count(later),
        Panel("anomalies", "Starts away from perigee", partial(_paths, later, [1, 0])),
    )


def _paths(cases: list[_Case], order: list[int], axes: Any) -> None:
    for case in cases:
        axes.plot(*case.run["position"].T[order] / 1e3, "-o", markevery=[0], markersize=4)
    for axis, index in zip("xyz", order, strict=False):
        axes.set(**{f"{axis}label": f"{('radial', 'along-track', 'normal')[index]} (km)"})
    axes.locator_params(nbins=5)
    if len(order) == 3:
        axes.set_box_aspect(None, zoom=0.88)


def _manoeuvre(case: _Case, subject: str, orbit: str, figure: str) -> Reproduced:
    scenario, run = case.study.scenario, case.run
    drawings = {
        "path": partial(draw_plane, scenario, run),
        "applied thrust": partial(draw_thrust, scenario, run, signal="applied_thrust"),
    }
    if scenario.observer:
        drawings["velocity"] = partial(draw_velocity, run)
    panels = [
        Panel(
            f"figure-{figure}-{what}".replace(",", "").replace(" ", "-"),
            f"Figure {figure}: {what}, {orbit}",
            draw,
        )
        for what, draw in drawings.items()
    ]
    timed = orbit == "Molniya"  # the text gives no time for the Tundra orbit
    reason = ""
    if not case.arrived:
        largest = abs(multipliers(scenario, case.study.design)[0])
        reason = (
            f"The largest Floquet multiplier is {largest:.3f}, so the loop is stable near the "
            "target, but this start is too far for the linear law and 10 N."
            if largest < 1
            else f"The loop is unstable: its largest Floquet multiplier is {largest:.3f}."
        )
    elif timed and run.metrics["arrival_orbits"] > _CLAIMED_ORBITS:
        reason = "The paper does not say how near counts as a rendezvous."
    paper = f"rendezvous within {_CLAIMED_ORBITS} orbits" if timed else "rendezvous"
    return Reproduced(
        f"Figure {figure}: {subject}, {orbit}", paper, str(case), not reason, reason, panels
    )


def _radial_only() -> Reproduced:
    design = load_study("rendezvous", {"target.e": 0}).design
    A = design.loop.evaluate(lambda s: state_matrix(s)[:], x=design.x0).reshape(6, 6).T
    plane, rate = [0, 1, 3, 4], A[3, 4] / 2
    units = np.array([1, 1, rate, rate])  # so that the rank is judged on numbers near 1
    A = A[np.ix_(plane, plane)] * units / units[:, None] / rate
    reachable = np.column_stack([np.linalg.matrix_power(A, k)[:, 2] for k in range(4)])
    rank = np.linalg.matrix_rank(reachable, tol=1e-9)
    return Reproduced(
        "Radial thrust alone, on a circular orbit",
        "uncontrollable",
        f"the controllability matrix in the plane has rank {rank} of 4",
        rank < 4,
    )
