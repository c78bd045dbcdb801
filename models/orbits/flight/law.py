"""A law, followed by what a real spacecraft needs. At each sample:

    wish = the law's command, or 0 inside the dead band
    choose whether to fire, and which way                    # with pulses
    turn toward that as far as the limit allows              # with a limit on turning
    if the law's guard would rise during the pulse: finish any that is under way, and begin none

The result is one more Law, so that predictions, the Controller and exported code all have it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca

from govern import (
    ClosedLoop,
    Constraint,
    Expression,
    Law,
    Output,
    Parameter,
    Signals,
    Values,
    all_of,
    any_of,
    runge_kutta,
)

from .dead_band import DeadBand
from .engine import Engine, dividing
from .pointing import angle_between, turned, unit, useful_share
from .pulses import Modulator
from .views import View, whole

Formula = Callable[[Any], Expression]
_ALIGNED = math.cos(math.radians(20))  # a pulse waits until the engine points this well
_BRIEF = 1e-9  # s, in place of the hold before the first
_TURN_IN_A_STEP, _MOST_STEPS = 0.3, 16  # rad of the orbit, as a pulse is predicted


@dataclass(frozen=True, eq=False)
class FlightLaw:
    """`loop` has the model's own law. Its formulas go on seeing only their own memory."""

    loop: ClosedLoop
    engine: Engine
    band: DeadBand | None
    look: float | None = None  # how often continuous feedback judges its band; else by a trigger
    smooth_slopes: bool = False  # whether derivatives are to be those of the model's own law

    @cached_property
    def modulator(self) -> Modulator | None:
        return Modulator(self.engine) if self.engine.scenario.pulses else None

    @property
    def _turns(self) -> bool:
        return bool(self.engine.scenario.max_slew_deg_s)

    @cached_property
    def _memory(self) -> Signals:
        loop, added = self.loop, Signals()
        if self.band:
            errors = loop.trace(self.band.errors, "The dead band").numel_out(0)
            added += self.band.signals(errors, loop.law.reference.size)
        if self._turns:
            added += Signals(
                pointing=("", 3), slew_rate="deg/s", last_frame_rate="rad/s", last_hold="s"
            )
        if self.modulator:
            added += self.modulator.signals(loop.plant.input.units[0]) + Signals(settled="")
        return added

    def own(self, s: Values) -> Any:
        return View(s, z=s.z[: self.loop.law.memory.size, 0])

    def _of_own(self, formula: Formula) -> Formula:
        return lambda s: formula(self.own(s))

    def _hold(self, s: Values) -> Expression:
        hold = self.loop.law.hold
        return hold(self.own(s)) if callable(hold) else s.period if hold else 0

    def wish(self, s: Values) -> Expression:
        command = self.loop.law.command(self.own(s))
        if not self.loop.sampled:  # a product is still seen to be saturated
            return (1 - self._resting(s)) * command
        return ca.if_else(self._resting(s), 0, command)

    def _resting(self, s: Values) -> Expression:
        if self.band and self.loop.sampled:
            return self.band.next_memory(s, self._hold(s))["resting"]
        return s.resting if self.band else ca.SX(0)

    def _unturned(self, s: Values) -> Expression:
        """Where the engine would point, had it stayed fixed in space since the last sample."""
        angle = (s.last_frame_rate + self.engine.frame_rate(s)) / 2 * s.last_hold
        (x, y, z), cos, sin = ca.vertsplit(s.pointing), ca.cos(angle), ca.sin(angle)
        return ca.vertcat(cos * x + sin * y, cos * y - sin * x, z)

    def _toward(self, s: Values, wanted: Expression) -> Expression:
        """As far as the limit allows, both on the orbit's axes and in space."""
        most = ca.fmin(s.max_slew * math.pi / 180 * s.last_hold, math.pi)
        return turned(self._unturned(s), turned(s.pointing, wanted, most), most)

    def _throttled(self, s: Values, wish: Expression) -> tuple[Expression, Expression]:
        """The command, and where the engine points."""
        if not self._turns:
            return wish, unit(wish)
        pointing = self._toward(s, unit(wish))
        size = ca.norm_2(wish) * useful_share(pointing, unit(wish))
        if self.engine.per_axis:
            size = ca.fmin(size, (1 - 1e-6) * ca.mmin(self.engine.full(s) / ca.fabs(pointing)))
        return size * pointing, pointing

    def _pulsed(
        self, s: Values, wish: Expression, modulator: Modulator
    ) -> tuple[Expression, Expression]:
        chosen, kept, spans = [], [], []
        choices = modulator.choices(s, wish)
        for k, (own, choice) in enumerate(zip(modulator.thrusters, choices, strict=True)):
            last, wanted = unit(s.last_command[own]), choice.wanted
            # Within a pulse one engine follows a law that changes slowly round the orbit.
            steers = not (self.engine.linear or self.engine.per_axis)
            keeps = all_of(choice.bound, ca.logic_or(not steers, ca.dot(last, wanted) <= 0))
            pointing = wanted = ca.if_else(keeps, last, wanted)
            if self._turns:
                pointing = self._toward(s, wanted)
            on = any_of(choice.bound, all_of(choice.fires, ca.dot(pointing, wanted) > _ALIGNED))
            chosen.append(ca.if_else(on, modulator.full(s, k) * pointing, 0))
            kept.append(ca.if_else(choice.bound, modulator.full(s, k) * last, 0))
            spans.append(on * choice.span)
        u, fallback = ca.vertcat(*chosen), ca.vertcat(*kept)
        if guard := self.loop.law.guard:
            span = ca.mmax(ca.vertcat(*spans))
            allowed = ca.fmax(guard(self.own(s)), self._peak(s, guard, fallback, span))
            u = ca.if_else(self._peak(s, guard, u, span) <= allowed, u, fallback)
        return u, pointing

    def _peak(self, s: Values, guard: Formula, u: Expression, seconds: Expression) -> Expression:
        """The greatest value of the guard, while a command is held for so long."""
        plant, pulses = self.loop.plant, self.engine.scenario.pulses
        assert pulses and plant.rate
        rate, turn = plant.rate, pulses.min_on_s * self.engine.fastest_turn
        steps = min(max(math.ceil(turn / _TURN_IN_A_STEP), 1), _MOST_STEPS)

        def at(t: Expression, x: Expression) -> Any:
            return View(
                self.own(s), t=t, **whole("x", plant.state, x), **whole("u", plant.input, u)
            )

        x, h, peak = s.x, seconds / steps, -ca.inf
        for k in range(steps):
            x = runge_kutta(lambda t, x: ca.vertcat(rate(at(t, x))), s.t + k * h, x, h).y
            peak = ca.fmax(peak, guard(at(s.t + (k + 1) * h, x)))
        return peak

    def _given(self, s: Values, wish: Expression) -> tuple[Expression, Expression]:
        return self._pulsed(s, wish, self.modulator) if self.modulator else self._throttled(s, wish)

    def command(self, s: Values) -> Expression:
        u = self._given(s, self.wish(s))[0]
        if not self.smooth_slopes:
            return ca.cse(u)
        own = self.loop.law.command(self.own(s))
        return ca.cse(_without_slopes(u) + (own - _without_slopes(own)))

    def update(self, s: Values) -> Expression:
        law, own, wish = self.loop.law, self.own(s), self.wish(s)
        after = self.band.next_memory(s, self._hold(s)) if self.band else {}
        if self._turns:
            pointing = ca.if_else(any_of(s.u != 0), unit(s.u), self._given(s, wish)[1])
            rate = angle_between(self._unturned(s), pointing) / ca.fmax(s.last_hold, _BRIEF)
            after |= {"pointing": pointing, "slew_rate": rate * 180 / math.pi}
            after |= {"last_frame_rate": self.engine.frame_rate(s), "last_hold": self._hold(s)}
        if self.modulator:
            after |= self.modulator.next_memory(s, wish, s.u, self._resting(s))
            after["settled"] = any_of(s.settled, all_of(self._resting(s), s.u == 0))
        added = ca.vertcat(*(after[name] for name in self._memory.names))
        added = _without_slopes(added) if self.smooth_slopes else added
        kept = _column(law.update(own)) if law.update else own.z
        if law.update_period and (period := self._update_period):
            due = ca.fabs(ca.remainder(s.t, law.update_period)) < period / 2
            kept = ca.if_else(due, kept, own.z)
        return ca.cse(ca.vertcat(kept, added))

    @property
    def _update_period(self) -> float | None:
        """A law with a trigger cannot be predicted, so one under a governor looks by the clock."""
        own = self.loop.law.update_period
        if self.loop.sampled or not self.look:
            return own
        return dividing(own, self.look) if own else self.look

    def _law(self) -> Law:
        law, added, band = self.loop.law, self._memory, self.band

        def extended(formula: Formula | None, rest: Formula) -> Formula | None:
            return formula and (lambda s: ca.vertcat(_column(formula(self.own(s))), rest(s)))

        def trigger(s: Values) -> Expression:
            assert band
            return ca.fmin(band.trigger(s), law.trigger(self.own(s)) if law.trigger else 1)

        def zeros(_: Values) -> Expression:
            return ca.SX.zeros(added.size)

        return replace(
            law,
            command=self.command,
            hold=self._of_own(law.hold) if callable(law.hold) else law.hold,
            # Halving would throttle a pulse, so that has a check of its own.
            guard=self._of_own(law.guard) if law.guard and not self.modulator else None,
            memory=law.memory + added,
            initial=extended(law.initial, zeros),
            rate=extended(law.rate, zeros),
            retarget=extended(law.retarget, lambda s: s.z[law.memory.size :]),
            update=self.update,
            update_period=self._update_period,
            trigger=None if self.loop.sampled or self.look else trigger,
            scale=None if law.scale is None else [*ca.DM(law.scale).nonzeros(), *[1] * added.size],
            domain=[replace(edge, margin=self._of_own(edge.margin)) for edge in law.domain],
        )

    def closed_loop(self) -> ClosedLoop:
        loop, scenario = self.loop, self.engine.scenario
        if not self._memory.size:
            return loop
        limits = [replace(c, margin=self._of_own(c.margin)) for c in loop.constraints]
        outputs = [replace(output, value=self._of_own(output.value)) for output in loop.outputs]
        numbers = dict(loop.parameters)
        if slew := scenario.max_slew_deg_s:
            numbers["max_slew"] = Parameter(slew, "deg/s", positive=True)
            limits.append(  # the law keeps it, so no governor need
                Constraint("slew", _slew_margin, "deg/s", tolerance=1e-6 * slew, advisory=True)
            )
        if (pulses := scenario.pulses) and (modulator := self.modulator):
            for name, least in (("min_on", pulses.min_on_s), ("min_off", pulses.min_off_s)):
                numbers[name] = Parameter(least, "s", within=(0, math.inf))
            outputs.append(Output("starts", lambda s: s.earlier_starts + modulator.started(s)))
            outputs.append(Output("on_time", lambda s: any_of(s.u != 0), "s", accumulated=True))
        return replace(
            loop, law=self._law(), constraints=limits, outputs=outputs, parameters=numbers
        )


def _slew_margin(s: Values) -> Expression:
    return s.max_slew - s.slew_rate


def _column(value: Any) -> Expression:
    return ca.vertcat(*value) if isinstance(value, list | tuple) else value


def _without_slopes(value: Expression) -> Expression:
    """The same numbers, as far as a double holds them, with no derivative."""
    return ca.floor(value * 2.0**90) / 2.0**90
