"""The scalar reference governor, which enforces constraints by prediction."""

from collections.abc import Mapping
from dataclasses import dataclass

from ...engine.sound_tube.model import NoCertificateError
from ...errors import InputError
from ...loop.closed_loop import ClosedLoop
from ..assembly import assemble
from ..equilibrium import Equilibrium
from ..recipe import Recipe, equilibrium_for, update_period
from ..routine import Routine
from ..safety.robust import needs_horizon, settling_time
from ..sets.terminal import TerminalSet
from ..specification import Specification
from ..steady_margin import DEFAULT_MARGIN, SteadyMargin
from .exact_set import Choices, exactly_if_possible
from .scalar import ScalarGovernor


@dataclass(frozen=True, kw_only=True, eq=False)
class ReferenceGovernor(ScalarGovernor):
    """The governor to try first, on any loop. It checks each step of the reference by a prediction.

    Each update moves the reference a fraction kappa of the remaining way to the target. It takes
    the largest kappa that it finds for which the loop, with the new reference held, keeps every
    constraint, on the way and at equilibrium.

    Args:
        horizon: How far ahead to predict, in s. It must outlast the loop's transient, which
            `govern verify` tests. By default each prediction goes on until it shows that the limits
            hold for ever. Under an uncertainty it does so wherever it can, even with a horizon.
        period: The time between updates, in s: a whole number of the law's samples, and one by
            default. Under continuous feedback it must be given.
        start: The first reference, shape (references,), or a formula of the state for it. By
            default a safe one is searched for.
        method: How to search for kappa. "bisection" tries 1, and then bisects. "scan" first tries
            evenly spaced steps, which helps if a small step can fail where a larger one passes.
            "tracking" tries only two steps, starting from the length of the last, which suits
            frequent updates on a small processor. "nlp" uses IPOPT, and cannot be exported.
        bisections: How many bisections "bisection" and "scan" make, 0 to 50.
        scan_points: How many evenly spaced steps "scan" tries.
        delta: A step that stops short of the target is dropped if its `distance` is below this.
        distance: A formula of `s.r` and `s.target` that measures a step; by default the 2-norm.
        steady_margin: The least margin that each constraint must have at equilibrium, in that
            constraint's own unit. Give one number, or a dict with one for each constraint. By
            default it is a thousandth of each limit's size.
        terminal: A set that the prediction must also reach. The limits then hold after the horizon
            too, however short it is. Under an uncertainty the set no longer shows that, so the
            horizon is lengthened to outlast the transient.
        clearance: What the prediction of a new reference must keep of some margins, by name, in
            their own units. The reference in force may use it up. It is for a small effect that
            predictions cannot repeat, such as the timing of pulses, and it adds to the steady
            margin.

    Raises:
        InputError: The method is unknown, or a number is out of range.
    """

    horizon: float | None = None
    steady_margin: SteadyMargin = DEFAULT_MARGIN
    terminal: TerminalSet | None = None
    clearance: Mapping[str, float] | None = None

    def _require_long_enough(self, loop: ClosedLoop) -> None:
        period = update_period(loop, self.period)
        if self.terminal is None and self.horizon and self.horizon < period:
            raise InputError(
                "The horizon is shorter than the period, so part of the run is never predicted. "
                "Make it outlast the loop's transient."
            )
        if self.horizon and self.horizon <= loop.plant.input_delay and not self.terminal:
            raise InputError(
                "The horizon is no longer than the plant's input_delay, so a prediction would "
                "never see a new reference act. Make it outlast the delay and the loop's transient."
            )

    def _recipe(self, specification: Specification) -> Recipe:
        self._require_long_enough(specification.loop)
        exact = (specification.bounds or not self.horizon) and not (self.terminal or self.clearance)
        if exact and (recipe := exactly_if_possible(specification, self)):
            return recipe
        equilibrium = equilibrium_for(specification, self.steady_margin, self.clearance)
        return self._keeping_limits(specification, self.terminal, equilibrium)

    def _routine(self, specification: Specification) -> Routine:
        try:
            return assemble(self._recipe(specification))
        except NoCertificateError as error:
            raise needs_horizon(str(error)) from None

    def _require_bounded_work(self) -> None:
        self._require_fixed_effort(self.terminal)


def by_prediction(specification: Specification, like: Choices, equilibrium: Equilibrium) -> Recipe:
    """For a governor with no horizon, whose set cannot take one of the design's features."""
    period = update_period(specification.loop, like.period)
    horizon = settling_time(equilibrium, specification.start, period)
    governor = ReferenceGovernor(horizon=horizon, period=period, start=like.start)
    return governor._keeping_limits(specification, None, equilibrium)
