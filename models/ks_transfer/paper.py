"""The paper's tables and figures, each computed by running."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import govern
from govern import Panel, Reproduced, Status, Trajectory

from ..orbits.low_thrust.transfer import DAY

CITATION = (
    'Hernandez and Akella, "Finite-Thrust Orbit Transfers to Any Circular-Equatorial Orbit Using '
    'Lyapunov-Based Feedback Control"'
)
_SLIDES = (
    "Once e and tan i fall below about thrust over gravity, the printed law slides on a switching "
    "surface and makes no more progress. The paper gives no tolerance or step at which it stopped."
)
_OTHER_LAW = "This law is not the paper's. It throttles down near the target, so it arrives."
_FOURTH = {"law.kind": "proposition-4"}


def _fly(
    study: str, settings: Mapping[str, Any], figure: str = ""
) -> tuple[Trajectory, list[Panel]]:
    """A run, and its path and elements under the figure's name."""
    design = govern.load_study(study, settings).design
    run = govern.simulate(design)
    assert design.figures is not None
    panels = [p for p in design.figures(run) if figure and p.name in ("path", "a", "e", "i")]
    return run, [
        replace(p, name=f"ks {figure} {p.name}", title=f"{figure}: {p.title.lower()}")
        for p in panels
    ]


def _outcome(run: Trajectory) -> str:
    m = run.metrics
    cost = f"{m['end_time_s'] / DAY:.2f} days, {m['propellant_kg']:.2f} kg"
    if run.status == Status.ARRIVED:
        return cost
    return (
        f"{run.status} at {cost}, with a = {m['final_a_km']:,.0f} km, e = {m['final_e']:.3f} and "
        f"i = {m['final_i_deg']:.2f} deg"
    )


def _beside(
    subject: str, printed: tuple[float, float], run: Trajectory, reason: str, *panels: Panel
) -> Reproduced:
    """They agree if the run arrives, within 1% of the printed days and kilograms."""
    ours = run.metrics["end_time_s"] / DAY, run.metrics["propellant_kg"]
    agrees = run.status == Status.ARRIVED and np.allclose(ours, printed, rtol=0.01)
    paper = f"{printed[0]:g} days, {printed[1]:g} kg"
    return Reproduced(subject, paper, _outcome(run), agrees, reason, panels)


def _smooth(table: int, run: Trajectory) -> Reproduced:
    subject = f"Table {table} by the smooth law"
    return Reproduced(subject, "not given", _outcome(run), None, _OTHER_LAW)


def _plane_change() -> Iterator[Reproduced]:
    runs = []
    for number, printed in ((2, (5.46, 439.2)), (3, (3.34, 508.0))):
        name, settings = f"Proposition {number}", {"law.kind": f"proposition-{number}"}
        run, panels = _fly("ks-transfer-plane-change", settings, f"Figure 1, {name}")
        runs.append(run)
        reason = _SLIDES if run.status == Status.STALLED else ""
        yield _beside(f"Table 2 and Figure 1, {name}", printed, run, reason, *panels)
    a, e = (max(abs(run[name] - run[name][0]).max() for run in runs) for name in ("a", "e"))
    yield Reproduced(
        "Figure 1, a and e",
        "neither varies",
        f"a varies by {a:.1g} km and e by {e:.1g}",
        a < 1 and e < 1e-5,
    )
    run, _ = _fly("ks-transfer-plane-change", {})
    yield _smooth(1, run)


def _low_to_geostationary() -> Iterator[Reproduced]:
    printed = 21.43, 60.10
    run, _ = _fly("ks-transfer", _FOURTH | {"duration_d": 21.43})
    yield _beside(
        "Table 4, Proposition 4 as printed",
        printed,
        run,
        "The printed K turns the thrust away from the velocity as soon as a begins to rise.",
    )
    loose = {"arrival.relative_a": 1e-2, "arrival.e": 1e-2, "arrival.i_deg": 1}
    run, panels = _fly("ks-transfer", _FOURTH | loose | {"law.beta_gain": 3}, "Figure 2")
    yield _beside(
        "Table 4 and Figure 2, with sin(beta) = clip(3 (a*/a - 1))",
        printed,
        run,
        "A larger K comes near the paper's result. Its gain and tolerances are not known; ours are "
        "1% in a, 0.01 in e and 1 deg.",
        *panels,
    )
    run, _ = _fly("ks-transfer", {})
    yield _smooth(3, run)
    time, propellant = run.metrics["edelbaum_time_s"], run.metrics["edelbaum_propellant_kg"]
    yield Reproduced(
        "Table 4, Edelbaum",
        "17.48 days, 49.69 kg",
        f"{time / DAY:.2f} days, {propellant:.2f} kg",
        np.allclose([time / DAY, propellant], [17.48, 49.69], rtol=0.01),
        "The paper quotes this from another work. Edelbaum's formula on Table 3 gives ours.",
    )
    quoted = govern.run("q-law-inclined", {"spacecraft.g0_m_s2": 9.81}).trajectory
    assert quoted is not None
    yield _beside(
        "Table 4, Petropoulos's Q-law",
        (19.92, 56.62),
        quoted,
        "The paper quotes this without weights or tolerances. Ours is equinoctial, with unit "
        "weights, and is throttled near the target.",
    )


def _eccentric() -> Iterator[Reproduced]:
    run, panels = _fly("ks-transfer-eccentric", _FOURTH, "Figure 3")
    reason = f"{_SLIDES} Its totals also imply coasts, which (37) never makes here."
    yield _beside("Table 5 and Figure 3", (2.35, 45.7), run, reason, *panels)
    run, _ = _fly("ks-transfer-eccentric", {})
    yield _smooth(5, run)


def reproduce() -> Iterator[Reproduced]:
    yield from _plane_change()
    yield from _low_to_geostationary()
    yield from _eccentric()
