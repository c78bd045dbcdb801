"""The integral of G G' along an orbit: how well thrust can correct each mix of the elements."""

from dataclasses import replace

import casadi as ca
import numpy as np

from govern import Array
from govern.verify import Budget, Finding, NumericClaim, box

from ...orbits.mechanics.elements import anomaly_rate, gauss_matrix
from .case import STATE, Case

# The trapezoid rule converges geometrically over a whole orbit.
_ANOMALIES = np.linspace(0, 2 * np.pi, 2048, endpoint=False)
_RANK = 1e-12  # an eigenvalue below this share of the largest counts as 0


def _root(case: Case, reference: Array) -> Array:
    """R, with R R' the Gramian. Its SVD keeps small eigenvalues, which R R' would round away."""
    mu = case.scenario.body.mu_km3_s2
    root = gauss_matrix(STATE, mu)[:5, :] * ca.sqrt(_ANOMALIES[1] / anomaly_rate(STATE, mu))
    states = np.vstack([np.tile(reference, (len(_ANOMALIES), 1)).T, _ANOMALIES])
    return np.array(ca.Function("root", [STATE], [root])(states).full(), dtype=float)


def _eigenvalues(root: Array) -> Array:
    return np.linalg.svd(root, compute_uv=False) ** 2


def excitation(case: Case, budget: Budget) -> Finding:
    scale = np.linalg.cholesky(case.P).T

    def margin(fraction: Array) -> float:
        values = _eigenvalues(scale @ _root(case, case.along(fraction[0])))
        return float(values[-1] - _RANK * values[0])

    where = "every virtual target of the segment" if case.governed else "the target"
    finding = NumericClaim(
        "excitation",
        margin,
        box(ca.SX.sym("fraction_of_segment"), 0 if case.governed else 1, 1),
        statement=f"The integral of G G' over one orbit is positive definite at {where}. The "
        "margin is its least eigenvalue in the P-norm.",
    ).check(replace(budget, samples=max(1, budget.samples // 64), starts=min(budget.starts, 1)))
    root = _root(case, case.target)
    values = {
        "least_eigenvalue_at_the_target": float(_eigenvalues(root)[-1]),
        "least_scaled_eigenvalue_at_the_target": float(_eigenvalues(scale @ root)[-1]),
    }
    return replace(finding, values=values)
