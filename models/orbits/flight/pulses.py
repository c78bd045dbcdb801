"""A sigma-delta modulator for an engine that is on or off, with least times for both.

It keeps account of the impulse that was asked for and not given. It fires if, over the time to
which a switch would commit it, that leaves the account nearer to 0 than not firing would.
"""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from govern import Expression, Signals, Values, all_of, any_of

from .engine import Engine
from .pointing import unit

_ROUNDING = 1e-4  # of a hold


class Choice(NamedTuple):
    """For one thruster at one sample."""

    wanted: Expression  # the direction in which it would fire, or 0
    fires: Expression  # whether it should, if it can point there
    bound: Expression  # whether it is in a pulse that may not end yet
    span: Expression  # the seconds to which firing now commits it


@dataclass(frozen=True)
class Modulator:
    engine: Engine

    @property
    def thrusters(self) -> list[slice]:
        """The entries of the command that belong to each."""
        return [slice(k, k + 1) for k in range(3)] if self.engine.per_axis else [slice(0, 3)]

    def signals(self, unit: str) -> Signals:
        count = len(self.thrusters)
        return Signals(
            last_command=(unit, 3),
            committed=("s", count),  # how much longer each must stay as it is
            owed_impulse=(f"{unit} s", 3 if self.engine.linear else count),
            earlier_starts="",
        )

    def full(self, s: Values, k: int) -> Expression:
        return self.engine.full(s)[k]

    def _least(self, s: Values, name: str) -> Expression:
        return s.period * ca.fmax(ca.ceil(getattr(s, name) / s.period - _ROUNDING), 1)

    def choices(self, s: Values, wish: Expression) -> list[Choice]:
        choices = []
        for k, own in enumerate(self.thrusters):
            on, free = any_of(s.last_command[own] != 0), s.committed[k] < _ROUNDING * s.period
            span = ca.if_else(on, self._least(s, "min_off"), self._least(s, "min_on"))
            if self.engine.linear:
                demand = s.owed_impulse[own] + wish[own] * span
                size, wanted = ca.norm_2(demand), unit(demand)
            else:  # an old command was for another place on the orbit, so only its size is kept
                size, wanted = s.owed_impulse[k] + ca.norm_2(wish[own]) * span, unit(wish[own])
            fires = all_of(free, size >= self.full(s, k) * span / 2, any_of(wish[own] != 0))
            if self.engine.per_axis:  # the other way is another pulse, so a pause comes first
                fires = all_of(fires, wanted * s.last_command[own] >= 0)
            lasts = ca.if_else(on, ca.fmax(s.committed[k], s.period), span)
            choices.append(Choice(wanted, fires, all_of(on, 1 - free), lasts))
        return choices

    def started(self, s: Values) -> Expression:
        """How many pulses the command s.u begins."""
        return sum(
            all_of(any_of(s.u[own] != 0), s.last_command[own] == 0) for own in self.thrusters
        )

    def next_memory(
        self, s: Values, wish: Expression, u: Expression, resting: Expression
    ) -> dict[str, Expression]:
        committed, owed = [], []
        for k, own in enumerate(self.thrusters):
            on, was_on = any_of(u[own] != 0), any_of(s.last_command[own] != 0)
            least = ca.if_else(on, self._least(s, "min_on"), self._least(s, "min_off"))
            committed.append(ca.fmax(ca.if_else(on == was_on, s.committed[k], least) - s.period, 0))
            if self.engine.linear:
                debt = s.owed_impulse[own] + (wish[own] - u[own]) * s.period
            else:
                debt = s.owed_impulse[k] + (ca.norm_2(wish[own]) - ca.norm_2(u[own])) * s.period
            most = self.full(s, k) * (self._least(s, "min_on") + self._least(s, "min_off"))
            owed.append(debt * most / ca.fmax(ca.norm_2(debt), most))  # so that it cannot wind up
        return {
            "last_command": u,
            "committed": ca.vertcat(*committed),
            "owed_impulse": ca.if_else(resting, 0, ca.vertcat(*owed)),
            "earlier_starts": s.earlier_starts + self.started(s),
        }
