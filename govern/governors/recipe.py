"""What a kind of governor chooses. `assemble` makes a Routine of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import casadi as ca
from numpy.typing import ArrayLike

from ..engine.prediction_model import PredictionModel
from ..errors import InputError
from ..loop.closed_loop import ClosedLoop
from ..loop.numeric import evaluated
from ..loop.parts import Formula, require_positive
from ..loop.signals import Array
from .dynamics import LoopDynamics
from .equilibrium import Equilibrium
from .parts import OwnUpdate, PlanSearch, SafetyTest, Search, StartSearch
from .searches.proposal import Solve
from .specification import Specification
from .steady_margin import DEFAULT_MARGIN, SteadyMargin


@dataclass(frozen=True, eq=False, kw_only=True)
class Recipe:
    specification: Specification
    period: float
    start: ca.Function | Array | None  # the first reference; None to search for one ahead of time
    search: Search | OwnUpdate
    tests: tuple[SafetyTest, ...]
    prediction: PredictionModel  # of the nominal loop. With no test by prediction, for a delay
    plan_search: PlanSearch | None = None  # if the prediction takes a plan
    horizon: float = 0.0  # the seconds that each prediction of an update lasts
    equilibrium: Equilibrium | None = None  # if it is known where the loop rests
    keeps_limits: bool = True  # itself, and at rest too. If not, its law or its own update does
    start_searches: tuple[StartSearch, ...] | None = None  # by default, as `keeps_limits` suggests
    must_start_safely: bool = True
    record: Mapping[str, str] = field(default_factory=dict)  # the variable logged under each name
    settings: Mapping[str, ArrayLike] = field(default_factory=dict)  # beside those of the parts
    table: Array | None = None  # what the update loads from; by default the loop's schedule
    frozen: tuple[str, ...] = ()  # parameters that its numbers were worked out for, ahead of time
    tuned_to: frozenset[str] = frozenset()  # what else those depend on: "start" or "parameters"
    reads_time: bool = False  # whether its own statements do, beside the loop's formulas
    reachable: ca.Function | None = None  # of a Point: 0 if its r could never be taken
    distance: ca.Function | None = None  # as in `Parts`
    weight: Array | None = None  # by which nearness to the target is measured
    propose: Solve | None = None  # for a first reference, if the plain guess fails
    least_moves: tuple[float, ...] = ()  # in each entry of the reference, if it keeps to a grid
    largest: Array | None = None  # each state, memory, reference and measured parameter allowed

    @property
    def longest_span(self) -> float:
        """The seconds that a prediction may last, with any prefix."""
        plan = self.prediction.plan
        return self.horizon + (plan.pieces * self.period if plan else 0)


def first_reference(
    loop: ClosedLoop, start: Formula | ArrayLike | None
) -> ca.Function | Array | None:
    """A governor's `start`: as numbers if it is constant, so that it is not compiled in."""
    if not callable(start):
        return None if start is None else loop.law.reference.pack(start, "The governor's start")
    traced = loop.trace(start, "The governor's start", loop.law.reference.size, ["z", "r", "u"])
    at = loop.scope.point
    return (
        traced if ca.depends_on(traced(*at), ca.vertcat(*at)) else evaluated(traced, loop.point())
    )


def update_period(loop: ClosedLoop, period: float | None) -> float:
    """A governor's period, checked against the law's. It defaults to the law's sample period."""
    sample = loop.sample_period
    if period is None:
        if sample is None:
            raise InputError("A governor of a continuous loop needs a period.", "governor.period")
        return sample
    require_positive(period, "The governor's period")
    if sample and abs(period / sample - max(1, round(period / sample))) > 1e-9 * period / sample:
        raise InputError(
            f"{period:g} s is not a whole number of the law's {sample:g} s samples. Make it one.",
            "governor.period",
        )
    return period


def equilibrium_for(
    specification: Specification,
    margin: SteadyMargin = DEFAULT_MARGIN,
    clearance: Mapping[str, float] | None = None,
) -> Equilibrium:
    loop, backoff = specification.loop, specification.rounding_backoff
    places = specification.start, specification.targets[1:], specification.visits
    return Equilibrium(loop, margin, backoff, *places, clearance)


def known_equilibrium(specification: Specification) -> Equilibrium | None:
    """For a governor that needs none and has no steady margin, if it is given or linear."""
    loop = specification.loop
    if not (loop.equilibrium or specification.has_soft_limits or LoopDynamics(loop).linear):
        return None
    try:
        equilibrium = equilibrium_for(specification)
        equilibrium.rest  # noqa: B018  (which fails if it is not known)
    except InputError:
        return None
    return equilibrium
