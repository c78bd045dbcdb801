"""The paper has no example, table or figure, so these are its theorems, each put to a run."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import govern
from govern import Reproduced, Status, Trajectory

from ..orbits.low_thrust.transfer import DAY
from .gains import PRESETS, Gains, design_gains
from .scenario import LawTable

CITATION = 'Kellett and Praly, "Nonlinear Control Tools for Low Thrust Orbital Transfer"'


def _arrival(run: Trajectory) -> tuple[str, bool]:
    """Ours, and whether it is what the paper proves."""
    if run.status != Status.ARRIVED:
        return str(run.status), False
    days, delta_v = run.metrics["arrival_time_s"] / DAY, run.metrics["delta_v_to_arrival_m_s"]
    return f"arrives in {days:.1f} days, for {delta_v:,.0f} m/s", True


def _printed_bound(k: Gains) -> float:
    """The bound of section 4.4 on |u1| + |u2|, as printed."""
    steep = 0.5 + 2 * k.lam / (math.pi * k.eps)
    u1 = 2 * k.eps_bar * max(4 / k.c1, steep**2 / k.c2) / k.lam
    u2 = (k.lam + k.eps**2 / k.lam) * (1 + 0.75 * math.pi * k.alpha * k.eps**2)
    return u1 + u2 * math.pi * (2 / math.sqrt(k.alpha) + k.eps)


def reproduce() -> Iterator[Reproduced]:
    runs = {}
    for preset in PRESETS:
        name = "phasing-transfer-gto" if preset.startswith("gto") else "phasing-transfer"
        study = govern.load_study(name, {"law.preset": preset, "duration_d": 100})
        run = runs[preset] = govern.simulate(study.design)
        assert study.design.figures is not None
        panels = [
            replace(p, name=f"phasing {preset} {p.name}", title=f"{preset}: {p.title.lower()}")
            for p in study.design.figures(run)
            if preset.endswith("clip") and p.name in ("path", "phase", "radial", "lyapunov")
        ]
        subject = f"Section 6, with the {preset} gains"
        yield Reproduced(subject, "the slot attracts", *_arrival(run), panels=panels)

    rise = max(run.metrics["relative_rise_of_W"] for run in runs.values())
    yield Reproduced(
        "W of (63) in those runs",
        "never rises",
        f"rises by at most {rise:.1g} of its first value",
        rise < 1e-8,
    )

    study = govern.load_study("phasing-transfer")
    limit, transverse, _ = study.scenario.limits.max_acceleration_km_s2
    peak = max(np.abs(runs[name].u[:, 0]).max() for name in ("geo-sum", "gto-sum")) / limit
    yield Reproduced(
        "The radial limit of (24), with the sum gains",
        "kept by the gains alone",
        f"the command peaks at {peak:.2f} of the limit",
        peak < 1,
    )
    gravity = study.scenario.body.mu_km3_s2 / study.scenario.target.a_km**2
    gains = design_gains(LawTable(preset="geo-sum"), limit / gravity, transverse / gravity)
    yield Reproduced(
        "Section 4.4, the bound on u1 + u2 for the geo-sum gains",
        f"its formula gives {gravity * _printed_bound(gains) / limit:.2f} of the limit",
        f"{gravity * gains.radial_bound() / limit:.2f} of the limit",
        math.isclose(_printed_bound(gains), gains.radial_bound(), rel_tol=0.01),
        "Ours is a tighter bound. The printed one also has pi/4 for pi^2/4, and c2 for c2/2.",
    )
    least = min(run.advisories["coupling"].worst_margin for run in runs.values())
    yield Reproduced(
        "Section 5, the first term of (56)",
        "bounded only locally, by a large rho",
        f"peaks at {1 - least / transverse:.2f} of the transverse limit in those runs",
        least >= 0,
    )

    opposite = {"start.a_km": study.scenario.target.a_km, "start.e": 0, "start.i_deg": 0}
    opposite |= {"start.anomaly_deg": 179.9, "duration_d": 200}
    run = govern.simulate(study.changed(opposite).design)
    ours, left = _arrival(run)
    yield Reproduced(
        "Section 6, the point opposite the slot", "unstable", f"from 0.1 deg off it, {ours}", left
    )
