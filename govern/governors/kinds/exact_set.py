"""Governing by the maximal admissible set, as three kinds of governor may."""

from typing import Protocol

import casadi as ca
from numpy.typing import ArrayLike

from ...engine.prediction_model import PredictionModel
from ...errors import InfeasibleError, ModelError
from ...loop.parts import Formula
from ..recipe import Recipe, equilibrium_for, first_reference, update_period
from ..safety.admissible_set import InAdmissibleSet
from ..searches.formulas import LargestStep
from ..sets.linear_model import ANY_LOOP
from ..specification import Specification
from ..steady_margin import SteadyMargin
from .scalar import unmeasured

_LONGEST_QUEUE = 40  # commands on their way. With more, a set takes minutes and thousands of rows


class Choices(Protocol):
    """What every governor that keeps the limits is given."""

    @property
    def period(self) -> float | None: ...
    @property
    def start(self) -> Formula | ArrayLike | None: ...
    @property
    def steady_margin(self) -> SteadyMargin: ...


def exactly(
    specification: Specification,
    choices: Choices,
    disturbance: ArrayLike | None = None,
    advice: str = ANY_LOOP,
) -> Recipe:
    loop, period = specification.loop, update_period(specification.loop, choices.period)
    equilibrium = equilibrium_for(specification, choices.steady_margin)
    test = InAdmissibleSet.of(specification, equilibrium, period, disturbance, advice)
    return Recipe(
        specification=specification,
        period=period,
        start=first_reference(loop, choices.start),
        search=LargestStep(),
        tests=(test,),
        prediction=PredictionModel.of(loop, specification.solver),
        equilibrium=equilibrium,
        record={"kappa": "kappa"},
        table=test.rows,
        frozen=unmeasured(specification),
        largest=test.reach,
    )


def suits_set(specification: Specification) -> bool:
    """A set has no way back from outside it, no phases, and no room for an estimate's error."""
    loop, unseen = specification.loop, specification.unseen
    eq, at = loop.equations, loop.scope.point
    if unseen.first_input.any() and eq.dead_time:  # nor for a law that is told the wrong inputs
        own = at.z.numel() - eq.dead_time.size
        if ca.depends_on(ca.vertcat(eq.command(*at), eq.update(*at)[:own, 0]), at.z[own:]):
            return False
    if eq.dead_time and eq.dead_time.size > _LONGEST_QUEUE:
        return False
    if eq.sensing and (bounds := specification.bounds):  # nor for an error in any sensor
        uncertain = [unknown.place for unknown in bounds.of_kind("constant", "varying")]
        if bounds.of_kind("sensing") or ca.depends_on(eq.sensed(at).x, at.p[uncertain, 0]):
            return False
    return unseen.exact and not (specification.has_soft_limits or loop._running.counters.places)


def exactly_if_possible(specification: Specification, choices: Choices) -> Recipe | None:
    """For a linear loop with only added uncertainty, if its set is not too large or empty."""
    if specification.bounds and specification.delay:
        return None  # the set does not cover what the uncertainty does meanwhile
    if not suits_set(specification):
        return None
    try:
        return exactly(specification, choices)
    except (ModelError, InfeasibleError):
        return None  # a prediction takes any loop, and explains what the bounds use up
