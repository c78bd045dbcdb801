"""Trace a plant and its law, and join them through any sensors and any dead time."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import casadi as ca

from ..errors import ModelError
from .assembly import (
    Functions,
    constant,
    least_of_each,
    trace_domain,
    trace_outputs,
    trace_plant,
    with_guard,
)
from .dead_time import DeadTime, resting_input, scale_of, with_acting_input
from .equations import OF_PLANT, Equations
from .parts import Formula, Law, Output, Plant
from .sensors import SensorScope, readings, sensors_of, through_sensors
from .structure import per_structure
from .tracing import Layout, Scope, shared_scope


def equations_of(
    plant: Plant,
    law: Law,
    layout: Layout,
    limits: Functions,
    outputs: Sequence[Output],
    delay: DeadTime | None,
    scheduled: int,
) -> Equations:
    scope, sensors = shared_scope(layout), SensorScope(plant, layout) if law.estimate else None
    if plant.sensors is not None and not sensors:
        raise ModelError(
            "The plant has sensors, so the law needs an estimate: a formula for the whole state "
            f"({', '.join(plant.state.names)}), from the sensors and the law's memory."
        )
    if law.guard and (sensors or delay):
        raise ModelError("A guard predicts one hold from the state. It takes no sensors or delay.")
    tracer, own, size = sensors or scope, sensors.own if sensors else scope, law.memory.size

    def memory(formula: Formula | None, what: str, without: Collection[str]) -> ca.Function:
        if formula is None:
            return constant(own, (0.0,) * size) if "z" in without else _own_memory(own, size)
        return tracer.trace(formula, f"The law's {what}", size, without)

    sampled = plant.step is not None or law.hold is not None
    timed = sampled or law.update_period is not None
    hold = law.hold if callable(law.hold) else lambda s: s.period if timed else 0
    period = tracer.trace(hold, "The law's hold", 1)
    advance, checked = trace_plant(scope, plant), None
    command = tracer.trace(law.command, "The law's command", plant.input.size, ["u"])
    if law.guard:
        guard = scope.trace(law.guard, "The law's guard", 1, ["u"])
        command, checked = with_guard(scope, command, period, guard, advance)
    eq = Equations(
        discrete=plant.step is not None,
        sampled=sampled,
        timed=timed,
        scheduled=scheduled,
        advance=advance,
        command=command,
        guarded=checked,
        period=period,
        initial=memory(law.initial, "initial memory", ["u", "z"]),
        memory_rate=memory(law.rate, "rate", []) if law.rate else None,
        update=memory(law.update, "update", []),
        trigger=law.trigger and tracer.trace(law.trigger, "The law's trigger", 1, margin=True),
        retarget=memory(law.retarget, "retarget", ["u"]),
        margins=least_of_each(scope, limits),
        domain=trace_domain(scope, [*plant.domain, *law.domain] if not sensors else plant.domain),
        outputs=trace_outputs(scope, outputs, accumulated=False),
        accumulated=trace_outputs(scope, outputs, accumulated=True),
    )
    estimate = law.estimate and tracer.trace(
        law.estimate, "The law's estimate", plant.state.size, ["u"]
    )
    if delay:
        safe = law.safe_command
        guess = [0.0] * delay.inputs if safe is None else plant.input.pack(safe, "The safe command")
        eq = _delayed(scope, own, eq, delay, estimate, tuple(map(float, guess)), scale_of(plant))
    if not sensors:
        return eq
    measure = scope.trace(readings(plant), "The plant's sensors", sensors_of(plant).size, "zru")
    edges = tuple(sensors.trace(b.margin, "A boundary", margin=True) for b in law.domain)
    return through_sensors(scope, own, eq, measure, estimate, least_of_each(own, edges))


@per_structure
def _own_memory(scope: Scope, size: int) -> ca.Function:
    return scope.function(scope.point.z[:size, 0])


@per_structure
def _delayed(
    scope: Scope,
    of_law: Scope,
    eq: Equations,
    delay: DeadTime,
    estimate: ca.Function | None,
    guess: tuple[float, ...],
    scale: tuple[float, ...],
) -> Equations:
    """The law's formulas, which are traced on `of_law`, give only its own memory so far."""
    at, sensed = scope.point, of_law.point
    own = sensed.z.numel() - delay.size
    fresh = sensed._replace(z=ca.vertcat(eq.initial(*sensed), *guess * delay.samples), u=0)
    fresh = fresh._replace(x=estimate(*fresh)) if estimate else fresh
    resting = resting_input(scope, eq.advance, eq.discrete, guess, scale)
    before = resting(*fresh)
    sent = delay.pushed(sensed.z, sensed.u)[own:]
    judged = {name: with_acting_input(scope, getattr(eq, name), delay) for name in OF_PLANT[2:]}
    return replace(
        eq,
        dead_time=delay,
        resting_input=resting,
        advance=scope.function(eq.advance(*at._replace(u=delay.acting(at.z)))),
        initial=of_law.function(ca.vertcat(eq.initial(*sensed), *[before] * delay.samples)),
        update=of_law.function(ca.vertcat(eq.update(*sensed), sent)),
        retarget=of_law.function(ca.vertcat(eq.retarget(*sensed), sensed.z[own:])),
        **judged,
    )
