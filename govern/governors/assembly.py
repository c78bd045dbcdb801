"""Make a Routine of a Recipe. Each feature of the Specification is added here, for every kind."""

import math
from contextlib import suppress
from dataclasses import replace

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ..engine.code import Code
from ..engine.prediction_model import PredictionModel
from ..engine.prediction_program import prediction_settings
from ..engine.sound_tube.model import NoCertificateError, TubeModel, tube_model
from ..errors import InfeasibleError
from .goals.nearest import NearestAdmissible, TheTarget
from .goals.waypoints import Waypoints
from .parts import Goal, Part
from .preparation import Preparation, restarted
from .recipe import Recipe, equilibrium_for, known_equilibrium
from .routine import Routine
from .runner import Answerer, Runner
from .safety.prediction import Prediction
from .safety.robust import best_fading, needs_horizon, robust_prediction, tube_bounds
from .safety.tube_tuning import tuned_tube
from .searches.easing import Easing
from .searches.recovery import AtTarget, FromRest, Recovery
from .supervisor import Parts, Supervisor, update_program
from .update_program import UpdateProgram

_FINEST_SINGLE = 1e-6  # the tolerance that a float can still meet


def assemble(
    recipe: Recipe,
    goal: Goal | None = None,
    preparation: Preparation | None = None,
    begun: UpdateProgram | None = None,
) -> Routine:
    """With a sound tube if one can be found, and otherwise with one of first order.

    `begun` is a Program that holds a user's own blocks already. Its tube cannot be changed, so then
    this may raise NoCertificateError. So may a recipe with no uncertainty that asks for a tube.
    """
    try:
        return _assembled(recipe, goal, preparation, begun)
    except NoCertificateError as error:
        if begun or not recipe.specification.bounds:
            raise
        specification = replace(recipe.specification, uncertified=str(error))
        return _assembled(replace(recipe, specification=specification), goal, preparation, None)


def _assembled(
    recipe: Recipe, goal: Goal | None, preparation: Preparation | None, begun: UpdateProgram | None
) -> Routine:
    specification, loop = recipe.specification, recipe.specification.loop
    prediction, of_tube = with_tube(recipe)
    parts = _parts(recipe, begun.prediction if begun else prediction, goal or _goal(recipe))
    code = Code(Supervisor(begun, parts).write()) if begun else update_program(parts)
    preparation = preparation or Preparation(recipe)
    chosen: list[Part | None] = [parts.goal, parts.search, parts.plan_search, parts.easing]
    chosen += parts.tests
    chosen += [test.terminal for test in parts.tests if isinstance(test, Prediction)]

    settings = _settings(recipe, code) | of_tube
    answers: dict[str, Answerer] = {}
    record = dict(recipe.record)
    for part in filter(None, chosen):
        settings |= part.settings
        answers |= part.answers
    if parts.prediction.sound:
        record["tube_holds"] = "tube_followed"
    if parts.easing:
        record["eased"] = "eased"
    if navigator := preparation.navigator:
        record["route_found"] = "route_found"
        answers |= {"route": navigator.answer} if navigator.searches else {}
    record |= {name: name for name in ("held_by", "held_ahead") if name not in record}

    routine = Routine(
        recipe,
        code,
        settings,
        loop.schedule_rows if recipe.table is None else recipe.table,
        parts.prediction,
        record,
        answers,
        preparation,
        parts.goal,
        allows_delay=not specification.bounds or parts.prediction.has_tube,
        handwritten=bool(begun),
    )
    if parts.prediction.sound:
        return _certified(routine, parts.prediction.sound)
    if not (parts.prediction.robust and (start := specification.start)):
        return routine
    near = recipe.equilibrium.resting_near(start) if recipe.equilibrium else start.r
    fading = best_fading(routine.machine(), recipe.horizon, restarted(loop, start, near))
    return replace(routine, settings=settings | {"fading": fading})


def _certified(routine: Routine, model: TubeModel) -> Routine:
    """With its tube tuned. That is of use only if the design can start with it."""
    settings = {**routine.settings, **tuned_tube(routine.recipe, model, routine.machine())}
    settings["tube_most_delay"] = replace(routine, settings=settings).work.most_delay
    routine, specification = replace(routine, settings=settings), routine.recipe.specification
    if not (specification.bounds and (start := specification.start) and routine.preparation):
        return routine
    runner = Runner(routine.machine(), routine.answers)
    with suppress(InfeasibleError):
        first = routine.preparation.first_reference(runner, start)
        if runner.aside("start", start, first_guess=first).scalar("keep"):
            return routine
    names = ", ".join(unknown.label for unknown in specification.bounds.unknowns)
    raise NoCertificateError(f"with the bounds of {names}, no tube from the start keeps the limits")


def with_tube(recipe: Recipe) -> tuple[PredictionModel, dict[str, ArrayLike]]:
    """The recipe's prediction, with a tube if one of its tests asks for it, and its settings."""
    if not any(isinstance(test, Prediction) and test.robust for test in recipe.tests):
        return recipe.prediction, {}
    specification, plan = recipe.specification, recipe.prediction.plan
    filtered = bool(plan and plan.inputs)
    if not specification.uncertified:
        model = tube_model(specification.loop, tube_bounds(specification.bounds), filtered)
        return replace(recipe.prediction, sound=model), {}
    if not recipe.horizon:
        raise needs_horizon(specification.uncertified)
    robust, settings = robust_prediction(
        specification, recipe.equilibrium, recipe.horizon, filtered
    )
    return replace(recipe.prediction, robust=robust), settings


def _goal(recipe: Recipe) -> Goal:
    equilibrium = recipe.equilibrium
    if not (equilibrium and (recipe.keeps_limits or equilibrium.dynamics.time_invariant)):
        return TheTarget(reachable=recipe.reachable)
    return NearestAdmissible(
        reachable=recipe.reachable,
        margins=equilibrium.anchored_margins,
        rest=equilibrium.found.anchored,
        anchor=equilibrium.found.anchor,
        time_invariant=equilibrium.dynamics.time_invariant,
        reads_target=equilibrium.dynamics.reads_target,
        # A governor with no steady margin of its own takes any target that keeps the limits.
        settings={"goal_floor": equilibrium.floor, "goal_needed": 0 if recipe.keeps_limits else -1},
    )


def _parts(recipe: Recipe, prediction: PredictionModel, goal: Goal) -> Parts:
    route, equilibrium = recipe.specification.route, recipe.equilibrium
    formula = recipe.start if isinstance(recipe.start, ca.Function) else None
    searches = recipe.start_searches
    if searches is None:
        searches = (FromRest(),) if recipe.keeps_limits else (AtTarget(),)
        # A constant first reference is of no use after a reset, far from where the run began.
        at = recipe.specification.loop.scope.point
        if not (recipe.keeps_limits or (formula and ca.depends_on(formula(*at), at.x))):
            searches += (FromRest(),)
    recovers = any(isinstance(search, FromRest) for search in searches)
    waypoints = Waypoints(capacity=route.rows, searched=route.waypoints is None) if route else None
    return Parts(
        prediction=prediction,
        goal=goal,
        waypoints=waypoints,
        search=recipe.search,
        plan_search=recipe.plan_search,
        tests=recipe.tests,
        recovery=Recovery(rest=equilibrium and equilibrium.found.anchored) if recovers else None,
        easing=_easing(recipe) if prediction.soft else None,
        recovers_in_update=recipe.keeps_limits,
        first_guess=formula,
        start_searches=searches,
        must_start_safely=recipe.must_start_safely,
        distance=recipe.distance,
    )


def _easing(recipe: Recipe) -> Easing:
    specification = recipe.specification
    equilibrium, loop = recipe.equilibrium or known_equilibrium(specification), specification.loop
    sizes = loop._sizes[-loop.law.reference.size :]
    floor = (equilibrium or equilibrium_for(specification)).floor
    settings = {
        "easing_sizes": recipe.least_moves if recipe.least_moves else sizes,
        "easing_floor": floor,
    }
    if not equilibrium:
        return Easing(margins=None, reads_target=False, settings=settings)
    settings |= {"rest_anchor": equilibrium.found.anchor} if equilibrium.found.trim else {}
    reads_target = equilibrium.dynamics.reads_target
    return Easing(
        margins=equilibrium.anchored_margins, reads_target=reads_target, settings=settings
    )


def _settings(recipe: Recipe, code: Code) -> dict[str, ArrayLike]:
    specification = recipe.specification
    loop, solver = specification.loop, specification.solver
    holds = math.ceil(recipe.longest_span / loop.sample_period) if loop.sample_period else 0
    settings = prediction_settings(loop, solver) | {
        "horizon": recipe.horizon,
        "max_steps": max(solver.max_steps, 2 * holds + 1),
    }
    if recipe.equilibrium:
        settings["scale"] = recipe.equilibrium.sizes[: loop.scale().size]
    if specification.single:
        settings["finest_tolerance"] = _FINEST_SINGLE
    weight, equilibrium = recipe.weight, recipe.equilibrium
    if weight is None:
        size = loop.law.reference.size
        weight = equilibrium.nearness(specification.start) if equilibrium else np.eye(size)
    where_declared: dict[str, ArrayLike] = {
        "weight": weight.ravel(),
        "cut_metric": np.linalg.inv(weight).ravel(),
        "cut_parallel": 1e-5 if specification.single else 1e-12,
        "replan_possible": 1,
        "assumed": delay.samples if (delay := loop.equations.dead_time) else 0,
        "may_ease": 1,
    }
    where_declared |= {"readings": np.nan} if loop.equations.sensing else {}
    where_declared |= {"rest_anchor": equilibrium.found.anchor} if equilibrium else {}
    settings |= {k: value for k, value in where_declared.items() if k in code.layout.spans}
    return settings | dict(recipe.settings)
