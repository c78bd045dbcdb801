"""How far the virtual target can always move once the orbit is in its terminal set."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from govern import Array, Ending, Predictor
from govern.verify import Budget, Finding, NumericClaim, Remedy, Verdict, box, combine, ellipsoid

from .. import law
from ..level import FLOWN
from .case import ANY_ANOMALY, ELEMENTS, Case, X

_PAPER, _P = "paper's norm", "P-norm"
_WAY = "share of the way to the target"  # as the governor's search measures its steps
_LEAST_STEP = 1e-3  # of the smallest terminal set's radius; a smaller eps counts as none
_FINEST_SHARE = 2.0**-40  # below which a search does not go
_SHRINK = 0.9  # eps is tried again this far inside a step that failed

# A trial: where on the segment, the state in the unit ball of Q, the anomaly and the step's
# direction.
_TRIALS = (
    box(ca.SX.sym("fraction"), 0, 1)
    * ellipsoid(ca.SX.sym("state", 5), np.zeros(5), np.ones(5))
    * ANY_ANOMALY
    * ellipsoid(ca.SX.sym("step", 5), np.zeros(5), np.ones(5))
)


@dataclass(frozen=True)
class _Steps:
    """Steps of the virtual target in one norm, each judged by the loop's own prediction."""

    case: Case
    predictor: Predictor
    norm: str
    horizon: float

    def place(self, eps: float, trial: Array) -> tuple[Array, Array, Array]:
        """The virtual target, the state and the step."""
        reference = self.case.along(trial[0])
        offset = np.sqrt(2 * self.case.level(reference)) * self.case.unit_ball @ trial[1:6]
        step = eps * (self.case.unit_ball @ trial[7:] if self.norm == _P else trial[7:])
        if self.norm == _WAY:
            step = eps * (self.case.target - reference)
        return reference, np.append(reference + offset, trial[6]), step

    def margin(self, eps: float, trial: Array) -> float:
        """How far inside the new terminal set the prediction ends, from -1 to 1.

        It flies the whole horizon: stopping on entry would hide which trials are nearest failing.
        """
        reference, state, step = self.place(eps, trial)
        level = self.case.level(reference + step)
        if not level > 0:
            return -1.0
        end = self.predictor(state, reference + step, self.horizon)
        if end.ending != Ending.COMPLETED:
            return np.nan if end.ending == Ending.FAILED else -1.0
        error = end.x[:5] - reference - step
        reached, allowed = np.sqrt(error @ self.case.P @ error / 2), np.sqrt(level)
        return float((allowed - reached) / (allowed + reached))

    def suspects(self) -> list[Array]:
        """Trials that sampling would miss, at the ends and the middle of the segment.

        The steps go straight at each margin, along each axis, and so as to widen the error that
        shrinks least. The states lie on the set's edge, along that error or behind the step.
        """
        case, trials = self.case, []
        axes = case.unit_ball if self.norm == _P else np.eye(5)
        normals = ca.Function("normals", [X], [ca.jacobian(case.formula(law.barrier_arguments), X)])
        for fraction in (1.0, 0.5, 0.0):
            reference = case.along(fraction)
            anomaly, slowest = _slowest_error(case, self.predictor, self.horizon, fraction)
            widening = -case.unit_ball @ slowest @ case.P @ axes
            pairs = [(slowest, widening), (-slowest, -widening)]
            for step in -normals(reference).full() @ axes:
                pairs += [(slowest, step), (-slowest, step)]
            for step in (*np.eye(5), *-np.eye(5)):
                pairs.append((-np.linalg.solve(case.unit_ball, axes @ step), step))
            trials += [np.r_[fraction, _unit(x), anomaly, _unit(step)] for x, step in pairs]
        return trials

    def attack(self, eps: float, suspects: list[Array], budget: Budget) -> Finding:
        return NumericClaim(
            self.norm,
            lambda *trial: self.margin(eps, np.concatenate(trial)),
            _TRIALS,
            statement=f"Every step of at most {eps:.3g} in the {self.norm} is feasible.",
            suspects=suspects,
        ).check(budget)

    def largest(self, eps: float, least: float, budget: Budget) -> tuple[float, Finding]:
        """Shrink eps past each counterexample, until a whole search finds none or it is `least`."""
        suspects, spent = self.suspects(), Counter[str]()
        for trial in suspects:
            if eps > least and not self.margin(eps, trial) >= 0:
                eps = max(least, self._edge(eps, least, trial))
        while True:
            eps = max(least, _SHRINK * eps)
            finding = self.attack(eps, suspects, budget)
            spent.update(finding.effort)
            trial = np.array(list((finding.witness or {}).values()))
            if finding.passed or eps <= least:
                break
            suspects.append(trial)
            eps = self._edge(eps, least, trial)
        _, state, step = self.place(eps, trial)
        names = ["fraction_of_segment", *ELEMENTS, "anomaly_rad", *(f"step_{n}" for n in ELEMENTS)]
        witness = dict(zip(names, np.r_[trial[0], state, step].tolist(), strict=True))
        if finding.worst_margin == -1:  # which no prediction that ended can give
            why = "From the witness the prediction stops early, or the new set is empty."
            finding = replace(finding, worst_margin=None).noting(why)
        return eps, replace(finding, witness=witness, effort=dict(spent))

    def _edge(self, eps: float, least: float, trial: Array) -> float:
        """About the smallest step that fails in the direction of one that did."""
        good, bad = least, eps
        while bad > 1.02 * good:
            middle = (good * bad) ** 0.5
            good, bad = (middle, bad) if self.margin(middle, trial) >= 0 else (good, middle)
        return float(good * np.linalg.norm(trial[7:]))


def _unit(vector: Any) -> Array:
    return np.array(vector / np.linalg.norm(vector), dtype=float)


@lru_cache(maxsize=3)  # both norms ask for the same three
def _slowest_error(
    case: Case, predictor: Predictor, horizon: float, fraction: float
) -> tuple[float, Array]:
    """The anomaly, and the point of Q's unit ball, from which the error shrinks least.

    That is the top singular vector of the loop's transition matrix. The Gramian would mislead:
    where the gain is high, an error can stay just out of the thrust's reach as the orbit turns.
    """
    reference = case.along(fraction)
    axes = np.sqrt(case.level(reference) / 2) * case.unit_ball
    found = []
    for anomaly in np.linspace(0, 2 * np.pi, 12, endpoint=False):
        starts = (np.append(reference + axis, anomaly) for axis in axes.T)
        ends = np.array([predictor(x, reference, horizon).x[:5] - reference for x in starts])
        _, gains, directions = np.linalg.svd(np.linalg.solve(axes, np.nan_to_num(ends.T)))
        found.append((gains[0], float(anomaly), directions[0]))
    return max(found, key=lambda entry: entry[0])[1:]


def _steps(case: Case, norm: str, budget: Budget) -> tuple[_Steps, Budget]:
    options = case.scenario.governor
    predictor = Predictor(
        case.design.loop, case.design.solver, constrained=options.kind == "reference"
    )
    # Each evaluation is a whole prediction, so take a share of what a formula would get.
    share = replace(budget, samples=max(1, budget.samples // 32))
    return _Steps(case, predictor, norm, 3600 * options.horizon_h), share


def small_steps_feasible(case: Case, budget: Budget) -> Finding:
    """The largest eps that survives a search, in both norms, and whether it is enough."""
    options, (in_p, budget) = case.scenario.governor, _steps(case, _P, budget)
    radius = np.sqrt(2 * min(case.level(case.origin), case.level(case.target)))
    least = max(options.delta, _LEAST_STEP * radius)
    widest = np.sqrt(np.linalg.eigvalsh(case.P)[-1])  # a unit step is at most this in the P-norm
    room = np.sqrt(2 * min(case.c0(case.origin), case.c0(case.target)))  # up to the nearest margin
    first = max(4 * radius, 4 * room, least)
    eps_p, by_p = in_p.largest(first, least, budget)
    eps, by_paper = replace(in_p, norm=_PAPER).largest(first / widest, least / widest, budget)

    statement = (
        f"From anywhere in a terminal set on the segment, a step of the virtual target of up to "
        f"eps ends in the new set after {options.horizon_h:g} h, for an eps of at least "
        f"{least:.3g} in the P-norm."
    )
    finding = combine("least_step", statement, [by_p, by_paper])
    if finding.passed:
        return replace(finding, values={"eps": eps, "eps_in_the_P_norm": eps_p}).noting(
            "eps is the largest that survived the search; a longer search may lower it. The "
            "paper's norm mixes km and rad, so the P-norm says more."
        )
    if finding.verdict != Verdict.REFUTED:
        return finding
    return replace(finding, remedy=_equator_remedy(case) or _horizon_remedy(in_p, least, budget))


def finest_step_feasible(case: Case, search: Finding, budget: Budget) -> Finding:
    """The finding of `small_steps_feasible`, and whether the governor tries so small a step."""
    if not (search.passed and (finest := _finest_share(case))):
        return search
    steps, budget = _steps(case, _WAY, budget)
    finding = steps.largest(finest, finest, budget)[1]
    statement = f"{search.statement} So does the governor's finest, {finest:.3g} of the way left."
    if finding.passed:
        return replace(search, statement=statement)
    remedy = _search_remedy(case, search.values["eps_in_the_P_norm"])
    return replace(finding, name=search.name, statement=statement, remedy=remedy)


def _finest_share(case: Case) -> float:
    """The last step that the search tries if all fail. It is 0 for IPOPT's, which has no floor."""
    options = case.scenario.governor
    if options.method == "nlp":
        return 0.0
    share = 1 / options.scan_points if options.method == "scan" else 1.0
    for _ in range(options.bisections):
        share *= 0.5 if options.kind == "convergence" else min(share, 0.5)
    return max(share, _FINEST_SHARE)


def _search_remedy(case: Case, eps: float) -> Remedy:
    way = case.target - case.origin
    more = np.log2(_finest_share(case) * np.sqrt(way @ case.P @ way) / eps)
    count = case.scenario.governor.bisections + max(int(np.ceil(more)), 1)
    text = f"The search cannot take a step that is small enough. Set governor.bisections = {count}."
    return Remedy(text, "governor.bisections", count)


def _equator_remedy(case: Case) -> Remedy | None:
    """Only a level that the user fixed can reach so far."""
    fixed, ends = case.scenario.governor.terminal_level, (case.origin, case.target)
    room = min(min(end[2], np.pi - end[2]) for end in ends)
    if not fixed or 2 * fixed * np.linalg.inv(case.P)[2, 2] < room**2:
        return None
    level = FLOWN * min(map(case.c0, ends))
    text = (
        "A terminal set reaches the inclination at which the elements are singular. Set "
        f"governor.terminal_level = {level:.6g}, or leave it out."
    )
    return Remedy(text, "governor.terminal_level", level)


def _horizon_remedy(steps: _Steps, least: float, budget: Budget) -> Remedy:
    horizons = steps.horizon * 2.0 ** np.arange(1, 9)
    suspects = steps.suspects()
    for horizon in horizons:
        longer = replace(steps, horizon=horizon)
        if not all(longer.margin(least, trial) >= 0 for trial in suspects):
            continue  # one failure settles it, and long predictions are dear
        if longer.attack(least, longer.suspects(), budget).passed:
            hours = float(horizon / 3600)
            text = f"Set governor.horizon_h = {hours:g}, the first doubling that passed."
            return Remedy(text, "governor.horizon_h", hours)
    return Remedy(
        f"No horizon up to {horizons[-1] / 3600:g} h passed. Lower governor.delta, raise the "
        "weights, or move the target away from the margins."
    )
