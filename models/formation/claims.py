"""What govern verify checks of a formation."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from govern import Trajectory
from govern.verify import Budget, Checkable, CustomClaim, Finding, Remedy, Verdict

from .assumptions import BOUND, Assumptions
from .coasts import Coasts
from .formation import Formation
from .horizon import sufficient_horizon
from .tightening import tolerated


def claims(formation: Formation, run: Trajectory) -> Iterator[Checkable]:
    scenario, decay = formation.scenario, formation.motion.decay
    yield Finding(
        "stable_law",
        Verdict.TESTED if decay < 1 else Verdict.REFUTED,
        "The law alone is exponentially stable: its spectral radius for one step is below 1.",
        worst_margin=1 - decay,
        values={"spectral_radius": decay},
    )
    if scenario.governor.kind != "none":
        paper = Assumptions(formation, run)
        checks = [paper.feasible_start, paper.long_horizon, paper.falling_cost]
        checks += [paper.free_moves, paper.lipschitz, paper.cheap_moves]
        for number, check in enumerate(checks, 1):
            limited = partial(_at_steps_only, formation, number == 2, check)
            yield CustomClaim(f"assumption_{number}", limited if number in (2, 4) else check)
        if scenario.disturbance.radius_m_s or scenario.governor.disturbance_bound_m_s:
            robust = partial(_robust, paper)
            yield CustomClaim("disturbance", partial(_at_steps_only, formation, False, robust))
    if formation.separated:
        between = Coasts(formation, run).separations[1].km
        margin = float(between.min()) - scenario.limits.min_separation_km
        remedy = Remedy("Set governor.between_steps = true, or shorten the step.")
        yield Finding(
            "between_samples",
            Verdict.TESTED if margin >= 0 else Verdict.REFUTED,
            "This run keeps the separation between its steps too.",
            worst_margin=margin,
            unit="km",
            witness={"after_step": int(between.argmin())},
            remedy=None if margin >= 0 else remedy,
        )


def _at_steps_only(
    formation: Formation, witness_too: bool, check: Callable[[Budget], Finding], budget: Budget
) -> Finding:
    """A check that knows nothing of the limit between steps decides nothing once that is kept."""
    finding = check(budget)
    if not formation.chords or not (finding.passed or witness_too):
        return finding
    note = (
        f"For the limits at the steps it is {finding.verdict}. That does not cover the limit that "
        "governor.between_steps adds."
    )
    return Finding(finding.name, Verdict.UNKNOWN, finding.statement, notes=[note])


def _robust(paper: Assumptions, budget: Budget) -> Finding:
    formation, scenario = paper.formation, paper.formation.scenario
    bound, radius = scenario.governor.disturbance_bound_m_s, scenario.disturbance.radius_m_s
    most = tolerated(formation)
    finding = Finding(
        "",
        Verdict.UNKNOWN,
        "The limits are tightened for the whole disturbance, the settled formation keeps the "
        "tightened limits, and a reference that keeps them for the horizon does so for ever.",
        unit="m/s",
        values={} if most is None else {"tolerated_m_s": most},
    )
    if most is not None and max(radius, bound) > most:
        remedy = Remedy(f"It tolerates {most:.4g} m/s. Spread it out, or use a stiffer law.")
        witness = {"disturbance_m_s": max(radius, bound)}
        margin = most - max(radius, bound)
        return replace(
            finding, verdict=Verdict.REFUTED, worst_margin=margin, witness=witness, remedy=remedy
        )
    if radius > bound:
        remedy = Remedy(f"Tighten for {radius:g} m/s.", "governor.disturbance_bound_m_s", radius)
        witness = {"disturbance_m_s": radius}
        return replace(
            finding,
            verdict=Verdict.REFUTED,
            worst_margin=bound - radius,
            witness=witness,
            remedy=remedy,
        )
    settled = paper.settled
    horizon = sufficient_horizon(formation, settled.bound, bound) if settled.complete else None
    if horizon is None:
        text = "Use a grid whose every point keeps the tightened limits once settled."
        return replace(finding, remedy=Remedy(text)).noting("No horizon is proved to be enough.")
    finding = replace(finding, values={**finding.values, "sufficient_horizon": horizon})
    if horizon <= paper.horizon:
        return replace(finding, verdict=Verdict.PROVED).noting(BOUND)
    text = f"Lengthen the horizon to {horizon} steps."
    return replace(finding, remedy=Remedy(text, "governor.horizon_steps", horizon))
