"""The safety filter, which passes on a command from anywhere if that is safe."""

from dataclasses import dataclass, replace
from typing import ClassVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...engine.plans import PlanShape
from ...errors import InputError
from ...loop.parts import Formula
from ...loop.sizes import input_sizes
from ..parts import PlanSearch
from ..planning.costs import Change
from ..planning.errors import nearest_reference
from ..planning.filtering import Filtering
from ..planning.planner import horizon_for
from ..recipe import Recipe
from ..specification import Specification
from ..steady_margin import DEFAULT_MARGIN, SteadyMargin
from .plan import Planning

_HUGE = 1e5  # times an input's size: a request that is larger is refused
_FLOAT = 1e-6  # of a limit's size, which rounding a request to single precision may cost


@dataclass(frozen=True, kw_only=True, eq=False)
class SafetyFilter(Planning):
    """Passes on a command from a pilot, a learned policy or another controller, if that is safe.

    At each sample it looks for a plan of references under which the design's law, as the backup,
    would keep every limit after that command. If one passes the tests of a `ReferenceGovernor`, the
    command is given bit for bit. If not, it is changed as little as the search can find.

    Give the command as `requested`, to `Controller.step` or to the `Design`. With none, or with one
    that is NaN or huge, the backup goes on with its last plan, and then steers to the target. With
    a delay, which can be one sample, each request is given a sample late.

    Args:
        horizon: How long a plan's last reference is predicted for, in s, as for a
            `ReferenceGovernor`. By default that is until the limits are shown to hold for ever.
        start: The backup's first reference, as for a `ReferenceGovernor`.
        steady_margin: The least margin at equilibrium, as for a `ReferenceGovernor`.

    Raises:
        InputError: The horizon is not above 0.
    """

    horizon: float | None = None
    start: Formula | ArrayLike | None = None
    steady_margin: SteadyMargin = DEFAULT_MARGIN
    _takes_requests: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._plain()

    def _require_meaning(self, specification: Specification) -> None:
        if not specification.loop.sample_period:
            raise InputError(
                "A SafetyFilter holds each command for one sample. Give the law a constant hold."
            )
        if specification.delay > 1:
            raise InputError(
                "A SafetyFilter must judge a command at every sample, so its delay can be at most "
                "one sample. Lengthen the law's hold.",
                "faults.delay",
            )

    def _search(self, recipe: Recipe, shape: PlanShape) -> tuple[PlanSearch, PlanShape]:
        specification, equilibrium = recipe.specification, recipe.equilibrium
        assert equilibrium
        loop = specification.loop
        # With a whole horizon to brake in, and not half, it lets more through.
        shape = replace(
            shape,
            pieces=2 * shape.pieces,
            inputs=loop.plant.input.size,
            on_command=_on_command(specification),
        )
        sizes = input_sizes(loop.equations, loop.enforced, loop.point().p, loop._sizes)
        units = np.array(loop.plant.input.units)  # inputs in one unit count alike
        cost = Change(
            settings={
                "cost_input_sizes": [sizes[units == unit].max() for unit in units],
                "cost_reference_sizes": equilibrium.reference_sizes(specification.start),
            }
        )
        horizon = horizon_for(
            specification, equilibrium, cost, shape, recipe.period, recipe.horizon
        )
        rounding = _FLOAT * np.asarray(horizon.settings["planner_room"]) * specification.single
        settings = {
            **horizon.settings,
            "filter_nearest": nearest_reference(specification, equilibrium).ravel(order="F"),
            "command_rounding": np.maximum(specification.backoff, rounding),
            "feed_bound": _HUGE * sizes,
        }
        size, record = shape.inputs, {"command_changed": "filter_changed"}
        search = Filtering(
            horizon=horizon, settings=settings, record=record, feed=size, feed_width=size
        )
        return search, shape


def _on_command(specification: Specification) -> tuple[bool, ...]:
    """For each margin, whether it reads the command, and nothing that moves or is uncertain."""
    loop, at, bounds = specification.loop, specification.loop.scope.point, specification.bounds
    uncertain = [u.place for u in bounds.of_kind("constant", "varying")] if bounds else []
    others, margins = ca.vertcat(at.t, at.x, at.z, at.r, at.p[uncertain, 0]), loop.enforced(*at)
    reads = (ca.which_depends(margins, symbols, 1, True) for symbols in (at.u, others))
    return tuple(command and not other for command, other in zip(*reads, strict=True))
