"""The command governor, which moves each entry of the reference as far as it can."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...engine.integrators import Solver, next_sample, runge_kutta
from ...engine.nlp import Nlp
from ...engine.plans import PlanShape
from ...errors import InputError, ModelError, suggestion
from ...loop.equations import definite
from ...loop.parts import Formula
from ...loop.signals import Array, finite_array
from ...loop.sizes import rounded_scale
from ..assembly import assemble
from ..base import Situation
from ..equilibrium import Equilibrium
from ..governor import Governor
from ..parts import Search
from ..planning.costs import Nearness
from ..planning.nearest import ByNewton
from ..planning.planner import horizon_for
from ..recipe import Recipe
from ..routine import Routine
from ..safety.admissible_set import InAdmissibleSet
from ..safety.robust import settling_time
from ..searches.proposal import ByPython, Proposal, Proposer, Solve
from ..specification import Specification
from ..steady_margin import DEFAULT_MARGIN, SteadyMargin
from .linear import LinearGovernor
from .reference import ReferenceGovernor

Method = Literal["solver", "newton"]
_POINTS = 200  # at which the NLP sees a continuous loop
_MOST_EXPANDED = 200_000  # operations


@dataclass(frozen=True, kw_only=True, eq=False)
class CommandGovernor(Governor):
    """A governor that applies the safe reference nearest to the target, found by optimisation.

    Unlike a `ReferenceGovernor` it can leave the straight line to the target, so one entry of the
    reference need not wait for another. To export it, choose the method "newton".

    The solver's answer is checked as a `LinearGovernor` or a `ReferenceGovernor` checks its own. If
    the solver or that check fails, that governor's step is taken instead.

    Args:
        horizon: How far ahead to predict, in s. Each update is then a nonlinear program. With None
            the loop must be linear, and each update is a quadratic program on its admissible set.
        weight: The W in the distance (r - target)' W (r - target): a positive definite matrix,
            shape (references, references), or its diagonal. By default it is the identity if all
            the entries have one unit, and otherwise measures each by its typical size.
        period: The time between updates, in s, as for a `ReferenceGovernor`.
        start: The first reference, as for a `ReferenceGovernor`.
        steady_margin: The least margin at equilibrium, as for a `ReferenceGovernor`.
        disturbance: A bound on a disturbance, as for `admissible_set`. Only with no horizon.
        method: "solver" solves each update's program to the end, in Python. "newton" takes six
            Newton steps on it, so its work is bounded and it exports.

    Raises:
        InputError: The method is unknown.
    """

    horizon: float | None = None
    weight: ArrayLike | None = None
    period: float | None = None
    start: Formula | ArrayLike | None = None
    steady_margin: SteadyMargin = DEFAULT_MARGIN
    disturbance: ArrayLike | None = None
    method: Literal["solver", "newton"] = "solver"

    def __post_init__(self) -> None:
        if self.method not in get_args(Method):
            raise InputError(f"Unknown method. {suggestion(str(self.method), get_args(Method))}")

    def scalar(self) -> LinearGovernor | ReferenceGovernor:
        """The governor that checks this one's answers.

        Returns:
            A `ReferenceGovernor` if there is a horizon, and otherwise a `LinearGovernor`.

        Raises:
            InputError: Both a horizon and a disturbance are given.
        """
        period, start, margin = self.period, self.start, self.steady_margin
        if self.horizon is None:
            return LinearGovernor(
                period=period, start=start, steady_margin=margin, disturbance=self.disturbance
            )
        if self.disturbance is not None:
            raise InputError("A disturbance bound needs a linear loop. Leave the horizon out.")
        return ReferenceGovernor(
            horizon=self.horizon, period=period, start=start, steady_margin=margin
        )

    def _routine(self, specification: Specification) -> Routine:
        size = specification.loop.law.reference.size
        weight = finite_array(np.ones(size) if self.weight is None else self.weight, "The weight")
        weight = weight if weight.ndim == 2 else np.diag(np.atleast_1d(weight))
        if weight.shape != (size, size) or not float(definite(weight)):
            raise InputError(f"The weight must be {size} numbers above 0, or a definite matrix.")
        scalar = self.scalar()
        if isinstance(scalar, ReferenceGovernor):
            recipe = scalar._recipe(specification)
        else:
            advice = "With a horizon, this one takes any loop and any constraint."
            recipe = scalar._recipe(specification, advice)
        equilibrium = recipe.equilibrium
        assert equilibrium
        if self.weight is None:
            weight = equilibrium.nearness(specification.start)
        solve: Solve | None = None
        if self.method == "newton":
            recipe = replace(recipe, tuned_to=recipe.tuned_to | {"start", "parameters"})
        elif isinstance(test := recipe.tests[0], InAdmissibleSet):
            solve = partial(test.nearest_safe, weight)
        else:
            solve = _nlp_proposer(equilibrium, specification.solver, recipe.horizon, weight)
        counts = {name: name for name in (*recipe.record, "fallbacks") if name != "kappa"}
        assert isinstance(recipe.search, Search)
        proposer = ByPython.of(solve) if solve else self._by_newton(recipe, weight)
        search = Proposal.of(recipe.search, proposer)
        return assemble(replace(recipe, search=search, weight=weight, propose=solve, record=counts))

    def _by_newton(self, recipe: Recipe, weight: Array) -> Proposer:
        specification, equilibrium, start = (
            recipe.specification,
            recipe.equilibrium,
            recipe.specification.start,
        )
        assert equilibrium
        if not start:
            raise InputError('The method "newton" needs a Design, for its start.')
        factor = np.linalg.cholesky(weight).T
        factor /= np.linalg.norm(factor * equilibrium.reference_sizes(start), axis=0).min()
        cost = Nearness(settings={"cost_metric": factor.ravel(order="F")})
        tail = recipe.horizon or settling_time(equilibrium, start, recipe.period)
        shape = PlanShape(len(weight), 0, 1)
        horizon = horizon_for(specification, equilibrium, cost, shape, recipe.period, tail)
        return ByNewton(horizon=horizon, settings=horizon.settings)

    def _require_meaning(self, specification: Specification) -> None:
        if self.horizon is None:
            self.scalar()._require_meaning(specification)

    def _require_bounded_work(self) -> None:
        if self.method == "solver":
            raise InputError(
                "The command governor's solver has no bound on its work, so it cannot be exported. "
                f'Give it method="newton", or use a {type(self.scalar()).__name__}.'
            )


def _nlp_proposer(equilibrium: Equilibrium, solver: Solver, horizon: float, weight: Array) -> Solve:
    loop, eq = equilibrium.loop, equilibrium.loop.equations
    if loop.schedule:
        raise ModelError("The command governor takes no schedule. Use a ReferenceGovernor.")
    count = math.ceil(horizon / loop.sample_period - 1e-6) if loop.sample_period else _POINTS
    own = loop.scope.point
    at, carried = eq.sample(own), ca.vertcat(own.t, own.x, own.z)
    if loop.sampled:
        after = next_sample(eq, at, solver.substeps)
    else:
        h = horizon / count
        step = runge_kutta(lambda t, y: eq.rates(eq.moved(at, t, y)), at.t, eq.integrated(at), h)
        after = eq.moved(at, at.t + h, step.y)
    inputs = [carried, own.r, ca.vertcat(own.target, own.p)]
    one = ca.Function("one", inputs, [ca.vertcat(*after[:3]), loop.enforced(*at)])
    first = ca.vertcat(own.t, own.x, eq.retarget(*at._replace(u=0)))
    ends = ca.Function("ends", inputs, [first, equilibrium.margins(*at._replace(u=0))])

    now, scaled, given = (ca.MX.sym(f"in{k}", value.numel()) for k, value in enumerate(inputs))
    # IPOPT's tolerances are absolute, so very large and very small units are taken out.
    units = rounded_scale(equilibrium.reference_sizes(None))
    limits = rounded_scale(equilibrium.floor / DEFAULT_MARGIN)
    v, size, target = units * scaled, ca.MX.sym("size"), given[: scaled.numel()]
    start, resting = ends(now, v, given)
    # Twice the clearance, so that the check between the NLP's points usually passes.
    margins = one.mapaccum(count + 1)(start, v, given)[1] - 2 * equilibrium.clearance
    g = ca.vertcat(ca.vec(margins / limits), (resting - 1.001 * equilibrium.floor) / limits)
    p, cost = ca.vertcat(now, given, size), ca.dot(v - target, weight @ (v - target)) / size
    problem = ca.Function("problem", [scaled, p], [cost, g])
    if count * one.n_instructions() < _MOST_EXPANDED:
        problem = problem.expand()
    movable = np.flatnonzero(problem.which_depends("i0", ["o1"], 1, True)).tolist()
    cost, g = problem(scaled, p)
    options = {"hessian_approximation": "limited-memory", "max_iter": 60, "tol": 1e-7}
    nlp = Nlp({"x": scaled, "p": p, "f": cost, "g": g[movable]}, **options)
    return partial(_solve, nlp, weight, units, loop.p)


def _solve(nlp: Nlp, weight: Array, units: Array, nominal: Array, now: Situation) -> Array | None:
    size = max(float((now.r - now.target) @ weight @ (now.r - now.target)), 1e-300)
    p = nominal if now.p is None else now.p
    found, solved = nlp(x0=now.r / units, p=[now.t, *now.x, *now.z, *now.target, *p, size], lbg=0)
    return units * found if solved else None
