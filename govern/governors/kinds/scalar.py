"""What the governors that move the reference along a line have in common."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

import casadi as ca
from numpy.typing import ArrayLike

from ...engine.prediction_model import PredictionModel
from ...errors import InputError, suggestion
from ...loop.closed_loop import ClosedLoop, derived
from ...loop.parts import Formula, require_positive
from ...loop.structure import fingerprint
from ..equilibrium import Equilibrium
from ..governor import Governor
from ..parts import Search
from ..recipe import Recipe, first_reference, update_period
from ..safety.prediction import Prediction, Terminal
from ..safety.robust import own_horizon, settling_time
from ..safety.shortcuts import shortened
from ..safety.steady_state import SteadyState
from ..searches.bisection import Bisection
from ..searches.largest_kappa import ProposedBisection, propose_top
from ..searches.tracking import Tracking
from ..sets.levels import LevelSolver, LevelTable
from ..sets.safe_set import safe_set
from ..sets.terminal import TerminalSet
from ..specification import Specification

SearchMethod = Literal["bisection", "scan", "nlp", "tracking"]


@dataclass(frozen=True, kw_only=True, eq=False)
class ScalarGovernor(Governor):
    """Every `period` seconds, moves the reference a fraction kappa of the way to the target.

    `ReferenceGovernor` describes the fields.
    """

    horizon: float | None
    period: float | None = None
    start: Formula | ArrayLike | None = None
    method: SearchMethod = "bisection"
    bisections: int = 10
    scan_points: int = 20
    delta: float = 0.0
    distance: Formula = lambda s: ca.norm_2(s.target - s.r)

    def __post_init__(self) -> None:
        if self.horizon is not None:
            require_positive(self.horizon, "The governor's horizon")
        if self.method not in get_args(SearchMethod):
            raise InputError(f"Unknown method. {suggestion(self.method, get_args(SearchMethod))}")
        if not (0 <= self.bisections <= 50 and self.scan_points >= 1 and self.delta >= 0):
            raise InputError("A search needs 0 to 50 bisections, a scan point, and delta >= 0.")

    def _search(self, logarithmic: bool, terminal: bool) -> Search:
        """`logarithmic` asks for very small steps too. `terminal` says if there is such a set."""
        if self.method == "tracking":
            return Tracking()
        settings = {
            "bisection_top": 1,
            "bisection_points": self.scan_points if self.method == "scan" else 1,
            "bisection_halvings": self.bisections,
        }
        if self.method != "nlp":
            return Bisection(logarithmic=logarithmic, settings=settings)
        answers = {"top": partial(propose_top, terminal)}
        return ProposedBisection(logarithmic=logarithmic, settings=settings, answers=answers)

    def _to_terminal_set(self, specification: Specification, given: TerminalSet | None) -> Recipe:
        """With no regard to the limits."""
        loop, solver = specification.loop, specification.solver
        terminal = Terminal.of(given, loop) if given else None
        level = terminal and terminal.level
        tabulated = given and isinstance(given.level, LevelTable)
        return Recipe(
            specification=specification,
            period=update_period(loop, self.period),
            start=first_reference(loop, self.start),
            search=self._search(False, bool(given)),
            tests=(
                Prediction(
                    robust=False, terminal=terminal, tight_recheck=self.method != "tracking"
                ),
            ),
            prediction=PredictionModel.of(
                loop, solver, False, given.lyapunov if given else None, self.method == "nlp"
            ),
            horizon=self.horizon or 0.0,
            keeps_limits=False,
            record={name: name for name in ("kappa", "predictions", "failures")},
            settings={"delta": self.delta},
            frozen=unmeasured(specification) if tabulated else (),
            reachable=level and derived(loop, fingerprint(level), lambda at: level(*at) > 0),
            distance=loop.trace(self.distance, "The governor's distance", 1, ["u"]),
        )

    def _keeping_limits(
        self, specification: Specification, given: TerminalSet | None, equilibrium: Equilibrium
    ) -> Recipe:
        """A step must keep the limits at rest and over the horizon, and reach any terminal set."""
        loop, solver, tracks = specification.loop, specification.solver, self.method == "tracking"
        recipe, for_ever = self._to_terminal_set(specification, given), self.horizon is None
        horizon = self.horizon or own_horizon(equilibrium, specification, recipe.period)
        terminal = Terminal.of(given, loop) if given else None
        if given and terminal and not holds_as_given(given, specification):
            terminal = replace(terminal, relied_on=False)
            horizon = max(horizon, settling_time(equilibrium, specification.start, recipe.period))
        prediction = PredictionModel.of(
            loop, solver, True, given.lyapunov if given else None, self.method == "nlp"
        )
        settings = dict(recipe.settings)
        has_end = not (given or specification.bounds or for_ever)
        if has_end and tracks:
            prediction, own = shortened(prediction, equilibrium, solver, specification.start)
            settings |= own
        elif has_end and not prediction.measures:  # its numbers are found for an export
            prediction = replace(prediction, safe_set=safe_set(equilibrium, solver))
        return replace(
            recipe,
            search=self._search(True, bool(given)),
            tests=(
                SteadyState.of(equilibrium, when_held=False),
                Prediction.of(specification, equilibrium, terminal, not tracks, for_ever),
            ),
            prediction=prediction,
            horizon=horizon,
            equilibrium=equilibrium,
            keeps_limits=True,
            settings=settings,
            tuned_to=frozenset({"start"} if tracks or specification.bounds or for_ever else ()),
        )

    def _require_fixed_effort(self, terminal: TerminalSet | None) -> None:
        if self.method == "nlp":
            raise InputError(
                'IPOPT has no bound on its work, so it cannot be exported. Set it to "bisection" '
                'or "scan".',
                "governor.method",
            )
        if terminal and isinstance(terminal.level, LevelSolver):
            raise InputError(
                "A level found by IPOPT cannot be exported. Give it as a number or a formula, such "
                "as LevelSolver.tabulated makes.",
                "governor.level_method",
            )


def unmeasured(specification: Specification) -> tuple[str, ...]:
    return tuple(n for n in specification.loop.all_parameters if n not in specification.measured)


def holds_as_given(terminal: TerminalSet, specification: Specification) -> bool:
    """Whether the set can be relied on. It is for the nominal plant, and may be for one p."""
    loop, level = specification.loop, terminal.level
    if specification.has_soft_limits or specification.outgrows(terminal.lyapunov):
        return False
    if isinstance(level, LevelSolver):
        return not (specification.bounds or _reads_measured(loop, terminal, specification.measured))
    return not (specification.bounds or (isinstance(level, LevelTable) and specification.measured))


def _reads_measured(loop: ClosedLoop, terminal: TerminalSet, measured: tuple[str, ...]) -> bool:
    places, at = [k for name in measured for k in loop.places_of(name, "")], loop.scope.point
    if not places:
        return False
    lyapunov = loop.trace(terminal.lyapunov, "The terminal set's function")
    read = ca.vertcat(lyapunov(*at), loop.enforced(*loop.equations.sample(at)))
    return bool(ca.depends_on(read, at.p[places]))
