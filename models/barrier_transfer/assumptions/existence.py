"""A2: some eps exists. Premises of the proof in docs/spacecraft/barrier-transfer.md."""

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from govern.verify import Budget, Claim, Finding, Verdict, box, combine

from ...orbits.mechanics.elements import gauss_matrix
from ..loop import SINGULAR
from .case import ELEMENTS, Case, X
from .sets import covering_knots, sets_along

_STATEMENT = (
    "There is an eps above 0 such that, from anywhere in a terminal set on the segment, every step "
    "of the virtual target of up to eps ends in the new set."
)
_BY_DEFINITION = (
    "That the barriers are 0 in the last 1% of the level follows from the definition of c0. A1 "
    "proves it by intervals at the virtual targets of the run."
)
_PAD = 0.01  # by which a box is wider than the sets in it
_RADIAL, _TRANSVERSE, _NORMAL = range(3)


def some_step_feasible(case: Case, a1: Finding, search: Finding, budget: Budget) -> Finding:
    """Proved from its premises if that can be done, and otherwise as the search found."""
    search = replace(search, name="A2")
    if case.scenario.law.hold_s:
        return search.noting("The proof is for continuous feedback, so this is only the search.")
    premises = [replace(a1, panels=(), values={}, remedy=None), _elements_exist(case, budget)]
    if all(premise.verdict == Verdict.PROVED for premise in premises):
        premises.append(_rows_independent(case, budget))
    proof = combine("A2", _STATEMENT, premises)
    if proof.verdict == Verdict.PROVED:
        note = "The proof gives no size for eps. Any figures are from the search of least_step."
        notes = (note,) if case.scenario.governor.terminal_level else (note, _BY_DEFINITION)
        return replace(proof, values=search.values, notes=(*a1.notes, *notes))
    failed = " and ".join(f"{p.name} is {p.verdict}" for p in premises if p.verdict != "proved")
    return search.noting(f"This is only the search. The proof needs its premises, and {failed}.")


def _elements_exist(case: Case, budget: Budget) -> Finding:
    """A1 keeps e above a floor and the periapsis above 0, which leaves the rest of the domain."""
    statement = "Every terminal set on the segment lies where the classical elements exist."
    low, high = _bounds(case)
    e = box(X[1], low[1], high[1], names=ELEMENTS[1:2])
    claims = [
        Claim("eccentricity", ca.fmin(X[1], 1 - X[1]) - SINGULAR, e),
        *(
            Claim(name, margin - SINGULAR, sets_along(case, covering_knots(case)), unit="rad")
            for name, margin in (("inclination", X[2]), ("retrograde inclination", math.pi - X[2]))
        ),
    ]
    return combine("domain", statement, [claim.check(budget) for claim in claims])


def _rows_independent(case: Case, budget: Budget) -> Finding:
    """Five columns of G, from three places on the orbit, make a block triangular matrix."""
    mu, argp = case.scenario.body.mu_km3_s2, X[4]

    def column(anomaly: ca.SX | float, axis: int) -> ca.SX:
        return gauss_matrix(ca.vertcat(X, anomaly), mu)[:5, axis]

    matrix = ca.horzcat(
        column(0, _TRANSVERSE),
        column(math.pi, _TRANSVERSE),
        column(-argp, _NORMAL),
        column(math.pi / 2 - argp, _NORMAL),
        column(0, _RADIAL),
    )
    # Those at the apsides do not move i or raan, those at the nodes move neither a nor e, and the
    # last moves only argp. So the determinant is the product of these.
    blocks = {
        "a and e": -ca.det(matrix[:2, :2]),
        "i and raan": ca.det(matrix[2:4, 2:4]),
        "argp": -matrix[4, 4],
    }
    elsewhere = ca.vertcat(*map(ca.vec, (matrix[2:4, :2], matrix[:2, 2:], matrix[2:4, 4])))
    assert ca.densify(elsewhere).is_zero()
    region = box(X, *_bounds(case), names=ELEMENTS)
    return combine(
        "independence",
        "The rows of G are independent functions of the anomaly, in a box round all the sets.",
        [
            Claim(name, block - np.finfo(float).tiny, region).check(budget)
            for name, block in blocks.items()
        ],
    )


def _bounds(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Of the elements, over every terminal set that lies outside the barriers' margins."""
    knots, limits, law = covering_knots(case), case.scenario.limits, case.scenario.law
    centres = np.array([case.along(fraction) for fraction in knots[:, 0]])
    reach = (1 + _PAD) * np.outer(knots[:, 1], np.sqrt(2 * np.diag(np.linalg.inv(case.P))))
    low, high = (centres - reach).min(axis=0), (centres + reach).max(axis=0)
    low[0] = max(low[0], limits.min_periapsis_km)
    low[1] = max(low[1], limits.min_eccentricity + (1 - _PAD) * law.eccentricity_margin)
    high[1] = min(high[1], 1 - limits.min_periapsis_km / high[0])
    low[3:], high[3:] = 0, np.nextafter(math.tau, 7)
    return low, high
