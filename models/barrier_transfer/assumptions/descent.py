"""That V does not rise, which is what makes the terminal set invariant and the barriers hold."""

from dataclasses import replace

import casadi as ca
import numpy as np

from govern import Expression, runge_kutta
from govern.verify import (
    Budget,
    Claim,
    Finding,
    NumericClaim,
    Region,
    Remedy,
    Verdict,
    combine,
    points,
)

from .. import law
from .case import ANY_ANOMALY, ELEMENTS, STATE, Case, X

_NOISE = 1e-6  # a rise of V below this share of it is put down to the integrator
_SUBSTEPS = 16  # in one hold; the guard itself predicts with one
_ANOMALIES = 16  # tried on each orbit of the run


def no_rise(case: Case, budget: Budget) -> Finding:
    """On the run, at its states at every other anomaly, and in the target's terminal set."""
    run, memory = case.run, ca.SX.sym("memory", 7)
    names = [*ELEMENTS, "q1", "q2", *(f"reference_{name}" for name in ELEMENTS)]
    rows = np.hstack([run.x[:, :5], run.z, run.r])[:: 1 + len(run.t) // budget.samples]
    budget = replace(budget, samples=min(_ANOMALIES * budget.samples, max(budget.samples, 10**5)))
    visited = points(ca.vertcat(X, memory), rows, names)
    settled = case.terminal_region(case.target, case.target_level)
    parts = [
        _falls(case, "the run's orbits", visited, memory[:2], memory[2:]).check(budget),
        _falls(case, "the terminal set", settled, run.z[-1], case.target).check(budget),
    ]
    if case.design.truth is None:  # forces that the design ignores may well raise V
        parts.append(_on_the_run(case))
    span = "from one sample to the next" if case.scenario.law.hold_s else "in one second"
    statement = (
        f"Under a constant virtual target, V does not rise {span} by more than {_NOISE:g} of "
        "itself, or of the terminal level if that is larger."
    )
    finding = combine("descent", statement, parts)
    if finding.verdict != Verdict.REFUTED or not case.scenario.law.hold_s:
        return finding
    polytope = case.scenario.limits.acceleration_directions is not None  # which has no guard
    unguarded = case.scenario.law.sampling != "guarded" and not polytope
    text = 'Set law.sampling = "guarded".' if unguarded else "Shorten law.hold_s."
    return replace(finding, remedy=Remedy(text))


def _falls(case: Case, where: str, orbits: Region, q: Expression, r: Expression) -> Claim:
    loop, hold = case.design.loop, case.scenario.law.hold_s
    at = loop.equations.sample(loop.point(x=STATE, z=q, r=r, target=r))

    def rate(_: Expression, x: Expression) -> Expression:
        return loop.equations.advance(*at._replace(x=x))

    V = case.formula(law.lyapunov, z=q, r=r)
    if hold:
        x = STATE
        for _ in range(_SUBSTEPS):
            x = runge_kutta(rate, 0, x, hold / _SUBSTEPS).y
        rise = case.formula(law.lyapunov, x=x, z=q, r=r) - V
    else:
        rise = ca.dot(ca.gradient(V, STATE), rate(0, STATE))
    margin = _NOISE - rise / ca.fmax(V, case.target_level)
    statement = f"V does not rise from {where}, at any true anomaly."
    return Claim(where, margin, orbits * ANY_ANOMALY, statement=statement, prove=False)


def _on_the_run(case: Case) -> Finding:
    run, V = case.run, case.run["V"]
    same_function = np.all(run.r[1:] == run.r[:-1], axis=1)
    rises = np.where(same_function, np.diff(V) / np.maximum(V[:-1], case.target_level), -np.inf)
    statement = "V does not rise between the run's samples."
    if not same_function.any():
        return Finding("the run", Verdict.TESTED, statement, notes=["It has no two to compare."])
    claim = NumericClaim("the run", lambda: _NOISE - rises.max(), statement=statement)
    witness, effort = {"time_s": float(run.t[np.argmax(rises)])}, {"samples": len(rises)}
    return replace(claim.check(), witness=witness, effort=effort)
