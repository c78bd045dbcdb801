"""The plan governor, which arrives about as soon as the limits allow."""

import math
from dataclasses import dataclass, replace

from numpy.typing import ArrayLike

from ...engine.plans import PlanShape
from ...engine.sound_tube.model import NoCertificateError
from ...errors import InputError
from ...loop.parts import Formula
from ..assembly import assemble
from ..governor import Governor
from ..parts import PlanSearch
from ..planning.costs import Delay
from ..planning.errors import errors_for
from ..planning.planner import horizon_for
from ..planning.quickest import Quickest
from ..recipe import Recipe, equilibrium_for
from ..routine import Routine
from ..safety.own_command import OwnCommand
from ..safety.robust import needs_horizon
from ..specification import Specification
from ..steady_margin import DEFAULT_MARGIN, SteadyMargin
from .reference import ReferenceGovernor


class Planning(Governor):
    """What the governors that keep a plan have in common."""

    horizon: float | None
    start: Formula | ArrayLike | None
    steady_margin: SteadyMargin

    def _plain(self) -> ReferenceGovernor:
        """The governor whose tests a plan must pass, and whose steps are taken if none does."""
        period = getattr(self, "period", None)
        return ReferenceGovernor(horizon=self.horizon, period=period, start=self.start)

    def _search(self, recipe: Recipe, shape: PlanShape) -> tuple[PlanSearch, PlanShape]:
        raise NotImplementedError

    def _routine(self, specification: Specification) -> Routine:
        loop, plain = specification.loop, self._plain()
        if not specification.start:
            raise InputError(f"A {type(self).__name__} needs a Design, for its start and its goal.")
        plain._require_long_enough(loop)
        equilibrium = equilibrium_for(specification, self.steady_margin)
        recipe = plain._keeping_limits(specification, None, equilibrium)
        if not recipe.horizon:
            raise needs_horizon("the linearised loop does not settle")
        tick = loop.sample_period or recipe.period
        pieces = max(math.ceil(recipe.horizon / recipe.period / 2 - 1e-6), 2)
        shape = PlanShape(loop.law.reference.size, pieces, round(recipe.period / tick))
        search, shape = self._search(recipe, shape)
        try:
            return assemble(
                replace(
                    recipe,
                    plan_search=search,
                    tests=(OwnCommand(),) * bool(shape.inputs) + recipe.tests,
                    prediction=replace(recipe.prediction, plan=shape, safe_set=None),
                    settings={**recipe.settings, "tick": tick},
                    record={name: name for name in ("predictions", "failures")}
                    | dict(search.record),
                    tuned_to=frozenset({"start", "parameters"}),
                )
            )
        except NoCertificateError as error:
            raise needs_horizon(str(error)) from None


@dataclass(frozen=True, kw_only=True, eq=False)
class PlanGovernor(Planning):
    """A governor that is about as quick as MPC. It keeps a plan of references for the law.

    A plan has a reference for each period of half the horizon, which may overshoot to hurry or to
    brake, and then an admissible one that is held. Each update improves it by Newton steps. Those
    only propose: a plan is applied only if it passes the tests of a `ReferenceGovernor`. While none
    does, the last goes on, and then that governor's steps are taken.

    It needs no weights. It hurries to meet the design's `arrival` test. With none, or with a target
    that moves, it follows the target with the design's `tracked` outputs.

    Args:
        horizon: How long a plan's last reference is predicted for, in s, as for a
            `ReferenceGovernor`. By default that is until the limits are shown to hold for ever.
        preview: Whether to act on the target that is to come. A run and a `Controller` take that
            from the design, and exported code from `set_preview`.
        period: The time between updates, in s, as for a `ReferenceGovernor`.
        start: The first reference, as for a `ReferenceGovernor`.
        steady_margin: The least margin at equilibrium, as for a `ReferenceGovernor`.

    Raises:
        InputError: The horizon is not above 0.
    """

    horizon: float | None = None
    preview: bool = False
    period: float | None = None
    start: Formula | ArrayLike | None = None
    steady_margin: SteadyMargin = DEFAULT_MARGIN

    def __post_init__(self) -> None:
        self._plain()

    def _search(self, recipe: Recipe, shape: PlanShape) -> tuple[PlanSearch, PlanShape]:
        specification, equilibrium = recipe.specification, recipe.equilibrium
        assert equilibrium and specification.start
        errors, weights = errors_for(specification, equilibrium)
        cost = Delay(errors=errors, settings=weights)
        given = (cost, shape, recipe.period, recipe.horizon, bool(self.preview))
        horizon = horizon_for(specification, equilibrium, *given)
        settings = {**horizon.settings, "feed_bound": math.inf}
        size = shape.references
        search = Quickest(
            horizon=horizon,
            cost=cost,
            settings=settings,
            feed=horizon.previewed * size,
            feed_width=size,
        )
        return search, shape
