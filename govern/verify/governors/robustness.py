"""The claim `robust`: the limits hold on every plant inside the bounds of the uncertainty."""

from dataclasses import replace

from ...governors.governor import pilot_for
from ...governors.routine import Routine, RoutinePilot
from ...governors.safety.admissible_set import InAdmissibleSet
from ...loop.status import Status
from ...loop.uncertainty import scaled
from ...simulation.design import Design
from ...simulation.simulator import simulate
from ...simulation.trajectory import Trajectory
from ..findings import Budget, Finding, Remedy, Verdict
from .attack import Attack
from .linear_sets import holds_between_samples, invariant_set

_STATEMENT = (
    "On every plant inside the bounds of the uncertainty, the run keeps its limits and no update "
    "is unsafe."
)
_BY_SET = (
    "The loop is linear. Linear programs show, to their tolerance, that it never leaves the "
    "governor's set, and that this keeps the limits between samples too."
)
_BY_TUBE = (
    "A reference is applied only with a certificate: a tube that holds every path inside the "
    "bounds, and keeps the limits for all time. It has an allowance for rounding."
)
_LEAST_FRACTION, _BISECTIONS = 1e-4, 5  # of the bounds, and of its logarithm


def robust(design: Design, run: Trajectory, budget: Budget) -> Finding:
    runs = max(budget.evaluations // 2, 4)
    if not design.loop.enforced_entries:
        return Finding("robust", Verdict.UNKNOWN, _STATEMENT, notes=["The loop has no limits."])
    if run.status == Status.INFEASIBLE:
        finding = Finding("robust", Verdict.REFUTED, _STATEMENT, notes=[run.message])
    else:
        proof = _proof(design)
        finding = _attacked(design, budget.seed, max(runs // 8, 4) if proof else runs)
        if proof and finding.passed and not {"refused starts", "eased runs"} & set(finding.effort):
            return replace(finding, verdict=Verdict.PROVED).noting(proof)
    if finding.verdict != Verdict.REFUTED:
        return finding
    if fraction := _largest_fraction(design, budget.seed, runs):
        share = f"{100 * fraction:.3g}%"
        text = f"With {share} of each bound about its nominal value, the claim passed."
        return replace(finding, remedy=Remedy(text, value=fraction))
    return finding.noting(f"It failed with {_LEAST_FRACTION:.2%} of each bound too.")


def _provable_routine(design: Design) -> Routine | None:
    """The governor's, if what it shows of its bounds holds for the whole of this design's run."""
    # While a sample is lost, the loop is not the one that a set or a tube is for.
    if not (design.governor and design.specification.bounds) or design._is_interrupted:
        return None
    pilot = pilot_for(design.governor, design.specification)
    if type(pilot) is not RoutinePilot or pilot.loop is not design.loop:  # a subclass's doing
        return None
    return pilot.routine


def _proof(design: Design) -> str:
    """In words; or "" if there is none."""
    if not (routine := _provable_routine(design)):
        return ""
    if routine.prediction.sound:
        return _BY_TUBE
    sets = (test for test in routine.recipe.tests if isinstance(test, InAdmissibleSet))
    return _BY_SET * any(invariant_set(s).passed and holds_between_samples(s) for s in sets)


def _attacked(design: Design, seed: int, runs: int, thorough: bool = True) -> Finding:
    assert design.plants
    attack, plants = Attack(design, seed), design.plants
    attack.search(runs, thorough)
    notes = [f"On {attack.refused} plants the governor refused to start."] * bool(attack.refused)
    effort = {"runs": attack.runs} | ({"refused starts": attack.refused} if attack.refused else {})
    effort |= {"eased runs": attack.eased} if attack.eased else {}
    finding = Finding("robust", Verdict.UNKNOWN, _STATEMENT, effort=effort, notes=notes)
    if not attack.worst:
        return finding
    limit = attack.tightest(among=attack.broken)[0]
    flight = attack.worst[limit]
    margin = flight.run.constraints[limit]
    verdict = Verdict.REFUTED if attack.broken else Verdict.TESTED
    note = f"On the worst plant, the margin of {limit} is least at {margin.time_s:.6g} s."
    if attack.unsafe and not attack.broken:
        flight, verdict = attack.unsafe, Verdict.REFUTED
        margin = flight.run.constraints[limit]
        note = f"No limit broke, but on one plant {flight.unsafe_updates} updates were unsafe."
    elif attack.cut_short and not attack.broken:
        flight, verdict = attack.cut_short, Verdict.UNKNOWN
        note = f"On one plant the run ended as {flight.run.status}. {flight.run.message}"
    return replace(
        finding,
        verdict=verdict,
        worst_margin=margin.worst_margin,
        unit=margin.unit,
        limit=limit,
        witness=plants.witness(plants.table(flight.fractions)),
        values={f"{n}_margin": f.run.constraints[n].worst_margin for n, f in attack.worst.items()}
        | {"unsafe_updates": attack.unsafe.unsafe_updates if attack.unsafe else 0},
    ).noting(note)


def _largest_fraction(design: Design, seed: int, runs: int) -> float:
    """By bisection with short searches. The answer has a certificate, or passes a whole one."""

    def passes(fraction: float, effort: int) -> bool:
        assert design.uncertainty
        narrower = replace(design, uncertainty=scaled(design.uncertainty, design.loop, fraction))
        routine = _provable_routine(narrower)
        if routine and routine.prediction.sound:  # which it is only if its own start passes
            return True
        if simulate(replace(narrower, truth=None)).status == Status.INFEASIBLE:
            return False
        return _attacked(narrower, seed, effort, thorough=False).passed

    short, good, bad = max(runs // 5, 4), 0.5, 1.0
    while good >= _LEAST_FRACTION and not passes(good, short):
        good, bad = good / 4, good
    for _ in range(_BISECTIONS if good >= _LEAST_FRACTION else 0):
        middle = (good * bad) ** 0.5
        good, bad = (middle, bad) if passes(middle, short) else (good, middle)
    while good >= _LEAST_FRACTION and not passes(good, runs):
        good *= 0.75
    return good if good >= _LEAST_FRACTION else 0.0
