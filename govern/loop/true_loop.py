"""The loop that is simulated: the design's law on the true plant, or else on its own."""

from dataclasses import dataclass, replace

import casadi as ca

from ..errors import ModelError
from .assembly import (
    least_of_each,
    time_broken,
    trace_domain,
    trace_limits,
    trace_outputs,
    trace_plant,
    unchanged,
)
from .closed_loop import ClosedLoop, merge_parameters, parameter_vector
from .dead_time import DeadTime, resting_input, scale_of
from .equations import OF_LAW, Equations
from .parts import Boundary, Constraint, Output, Plant, Schedule, Truth
from .signals import Array, Expression, Signals, finite_array
from .structure import per_structure
from .tracing import Scope
from .uncertainty import with_entries


@dataclass(frozen=True, eq=False)
class TrueEquations:
    """Equations whose x is the true state, and whose p ends with the truth's noise.

    Under a dead time, the input that acts on the plant comes just before that noise.
    """

    loop: Equations
    noisy: int  # how many entries of p, just before the scheduled ones, are noise
    arrival: ca.Function
    observe: ca.Function
    sense: ca.Function
    applied: ca.Function
    dead_time: DeadTime | None = None  # the true plant's, if it or the model has one
    first_input: ca.Function | None = None  # that which is then on its way at the start


@dataclass(frozen=True, eq=False)
class TrueLoop:
    """Those equations with their numbers and names."""

    equations: TrueEquations
    plant: Plant
    p: Array
    noise: Schedule | None
    constraints: list[Constraint]
    boundaries: list[Boundary]
    outputs: list[Output]


@dataclass(frozen=True, eq=False)
class _TracedTruth:
    """A Truth's own formulas, as Functions of a Point whose x is the true state."""

    discrete: bool
    noisy: int
    design_parameters: int  # how many entries at the start of p are the design's
    actual: tuple[tuple[tuple[int, ...], ca.Function], ...]  # entries of p, and their true values
    dead_time: DeadTime | None
    safe_command: tuple[float, ...]
    scale: tuple[float, ...]
    observe: ca.Function
    sense: ca.Function | None
    advance: ca.Function
    applied: ca.Function
    margins: ca.Function
    domain: ca.Function
    outputs: ca.Function
    accumulated: ca.Function


def true_loop(loop: ClosedLoop, truth: Truth | None, arrival: ca.Function) -> TrueLoop:
    eq = loop.equations
    if truth is None and not eq.dead_time:
        state, command = (unchanged(loop.scope, field) for field in "xu")
        return TrueLoop(
            TrueEquations(
                eq, 0, arrival, state, eq.sensing.measure if eq.sensing else state, command
            ),
            loop.plant,
            loop.p,
            None,
            list(loop.constraints),
            loop.boundaries,
            loop._outputs,
        )
    truth = truth or Truth(replace(loop.plant, domain=(), parameters={}), ())
    plant = truth.plant
    if plant.input.size != loop.plant.input.size:
        raise ModelError("The true plant must take the same input as the design's plant.")
    if plant.period not in (None, loop.sample_period):
        raise ModelError("A discrete true plant must step at the law's own period.")
    noise = truth.noise.signals if truth.noise else Signals()
    parameters = merge_parameters(loop.all_parameters, plant.parameters)
    delay, tail = None, noise + loop.schedule_signals
    if plant.input_delay or eq.dead_time:
        delay = DeadTime.of(
            plant.input_delay, loop.sample_period, plant.input.size, bool(plant.step)
        )
        tail = Signals(acting_input=("", delay.inputs)) + tail
    scope = loop.scope_for(plant, parameters, tail)
    outputs = [*truth.outputs, *time_broken(truth.constraints, plant.period)]
    traced = _traced(loop, replace(truth, outputs=outputs), scope, noise.size, delay)
    return TrueLoop(
        _on_truth(scope, eq, traced, arrival),
        plant,
        parameter_vector(parameters),
        truth.noise,
        [*loop.constraints, *truth.constraints],
        [*plant.domain, *loop.boundaries],
        [*loop._outputs, *outputs],
    )


def _traced(
    loop: ClosedLoop, truth: Truth, scope: Scope, noisy: int, delay: DeadTime | None
) -> _TracedTruth:
    plant, states, actual = truth.plant, loop.plant.state.size, []
    for name, given in truth.actual.items():
        places, what = loop.places_of(name, "The truth's actual"), f"The actual {name}"
        if callable(given):
            function = scope.trace(given, what, len(places), ["u"])
        elif (value := finite_array(given, what).ravel()).size == len(places):
            function = scope.function(value)
        else:
            raise ModelError(f"{what} needs {len(places)} values, not {value.size}.")
        actual.append((tuple(places), function))
    return _TracedTruth(
        plant.step is not None,
        noisy,
        loop.p.size,
        tuple(actual),
        delay,
        tuple(loop.safe_command.tolist()),
        scale_of(plant) if delay else (),
        scope.trace(truth.observe, "The truth's observe", states, ["u"]),
        truth.sense and scope.trace(truth.sense, "The truth's sense", loop._sensors.size, ["u"]),
        trace_plant(scope, plant),
        scope.trace(truth.applied, "The truth's applied input", plant.input.size),
        least_of_each(scope, trace_limits(scope, truth.constraints)),
        trace_domain(scope, plant.domain),
        trace_outputs(scope, truth.outputs, False),
        trace_outputs(scope, truth.outputs, True),
    )


@per_structure
def _on_truth(
    scope: Scope, design: Equations, truth: _TracedTruth, arrival: ca.Function
) -> TrueEquations:
    at = actually = scope.point
    for places, value in truth.actual:
        actually = actually._replace(p=with_entries(actually.p, list(places), value(*at)))

    def of_design(p: Expression) -> Expression:
        entries = ca.vertsplit(p)
        own = (*entries[: truth.design_parameters], *entries[len(entries) - design.scheduled :])
        return ca.vertcat(ca.SX(0, 1), *own)

    really = at._replace(x=truth.observe(*at), p=of_design(actually.p))
    sensed = design.sensed(really).x
    if truth.sense:  # a sensor is a part of the plant, and so sees its true parameters
        sensed = truth.sense(*(actually if design.sensing else at))
    seemingly, acted = at._replace(x=sensed, p=of_design(at.p)), actually
    if delay := truth.dead_time:
        end = at.p.numel() - truth.noisy - design.scheduled
        acted = actually._replace(u=at.p[end - delay.inputs : end])
    if design.dead_time:
        really = really._replace(z=design.dead_time.with_acting(at.z, acted.u))

    def of_truth(formula: ca.Function) -> Expression:
        """An entry that reads the state is about the input that acts, as in the design."""
        if not (delay and formula.numel_out(0)):
            return formula(*actually)
        of_state = ca.DM(ca.which_depends(formula(*at), at.x, 1, True))
        return ca.if_else(of_state, formula(*acted), formula(*actually))

    def judged(formula: ca.Function, own: ca.Function) -> ca.Function:
        """The design's formula on the real state, followed by the truth's own."""
        return scope.function(ca.vertcat(formula(*really), of_truth(own)))

    law = {
        name: f and scope.function(f(*seemingly))
        for name in OF_LAW
        for f in [getattr(design.law, name)]
    }
    equations = replace(
        design,
        **law,
        discrete=truth.discrete,
        advance=scope.function(truth.advance(*acted)) if truth.actual or delay else truth.advance,
        guarded=None,
        margins=judged(design.margins, truth.margins),
        # The truth's boundaries come first, so that an impact is reported as one.
        domain=scope.function(ca.vertcat(of_truth(truth.domain), design.domain(*really))),
        outputs=judged(design.outputs, truth.outputs),
        accumulated=judged(design.accumulated, truth.accumulated),
        dead_time=None,
        sensing=None,
    )
    arrival, sense = scope.function(arrival(*really)), scope.function(sensed)
    if not delay:
        return TrueEquations(equations, truth.noisy, arrival, truth.observe, sense, truth.applied)
    resting = resting_input(scope, truth.advance, truth.discrete, truth.safe_command, truth.scale)
    applied, first = (scope.function(f(*acted)) for f in (truth.applied, resting))
    return TrueEquations(
        equations, truth.noisy, arrival, truth.observe, sense, applied, delay, first
    )
