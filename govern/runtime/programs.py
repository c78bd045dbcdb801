"""The two Programs, with their numbers, that the C and a Controller are both made of."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..engine.code import Code, SingleCode
from ..governors.base import Pilot, Situation
from ..governors.governor import Governor, export_for, pilot_for
from ..governors.routine import Routine, RoutinePilot
from ..governors.specification import Specification
from ..loop.parts import TURNS
from ..loop.signals import Array
from .law_program import LawProgram
from .stability import unchecked_parameters
from .updates import takes_requests


class Angle(NamedTuple):
    place: int  # among the sensors
    turn: float  # in its unit
    start: float  # the study's
    periodic: bool  # whether whole turns of it change nothing


@dataclass(frozen=True, eq=False)
class Rounding:
    """What single precision is allowed. Each dict is by constraint, in its unit."""

    cost: dict[str, float] = field(default_factory=dict)  # the most that it moved a margin
    backoff: dict[str, float] = field(default_factory=dict)  # that is kept for it
    largest_target: float = np.inf  # for which that is enough


@dataclass(frozen=True, eq=False)
class Programs:
    specification: Specification
    pilot: Pilot | None
    rounding: Rounding | None = None  # in single precision

    @classmethod
    def studied(cls, specification: Specification, governor: Governor | None) -> "Programs":
        """With whatever help the governor needs from Python."""
        return cls(specification, pilot_for(governor, specification) if governor else None)

    @classmethod
    def exported(
        cls,
        specification: Specification,
        governor: Governor | None,
        rounding: Rounding | None = None,
    ) -> "Programs":
        if rounding:
            entries = specification.loop.enforced_entries
            backoff = np.array([rounding.backoff.get(c.name, 0.0) for c in entries])
            specification = replace(specification, rounding_backoff=backoff)
        if not governor:
            return cls(specification, None, rounding)
        routine = export_for(governor, specification)
        if rounding:
            routine = replace(routine, code=SingleCode(routine.code.program))
        return cls(specification, RoutinePilot(routine), rounding)

    @property
    def single(self) -> bool:
        return self.rounding is not None

    @property
    def routine(self) -> Routine | None:
        return self.pilot.routine if isinstance(self.pilot, RoutinePilot) else None

    @property
    def filters(self) -> bool:
        """Whether it takes a requested command."""
        return takes_requests(self.pilot)

    @cached_property
    def arrival(self) -> ca.Function | None:
        """The design's test, unless it needs the time, which single precision lacks."""
        loop, formula = self.specification.loop, self.specification.arrival
        if formula is None:
            return None
        test, at = loop.trace(formula, "The arrival test"), loop.scope.point
        return None if self.single and ca.depends_on(test(*at), at.t) else test

    @cached_property
    def law_program(self) -> LawProgram:
        rounding, limits = self.rounding or Rounding(), self.specification.loop.constraints
        leeway = np.array([rounding.backoff.get(c.name, 0.0) * bool(c.tolerance) for c in limits])
        given = (self.routine, bool(self.pilot), leeway, rounding.largest_target, self.arrival)
        return LawProgram(self.specification, *given)

    @cached_property
    def law(self) -> Code:
        return (SingleCode if self.single else Code)(self.law_program)

    @property
    def codes(self) -> list[Code]:
        return [self.law, *([self.routine.code] if self.routine else [])]

    @cached_property
    def frozen(self) -> tuple[str, ...]:
        """The parameters that cannot change on line. Bounds are built in about nominal values."""
        if not self.routine:
            return ()
        unchecked = unchecked_parameters(self.specification) if self.routine.stable_at else ()
        built_in = (*self.routine.recipe.frozen, *self.specification.uncertain, *unchecked)
        return tuple(dict.fromkeys(built_in))

    @cached_property
    def reads_time(self) -> bool:
        """Whether an exported formula depends on the time itself."""
        eq, at = self.specification.loop.equations, self.specification.loop.scope.point
        formulas = [
            eq.command,
            eq.period,
            eq.initial,
            eq.update,
            eq.retarget,
            eq.margins,
            eq.domain,
        ]
        formulas += [eq.advance] * bool(self.routine or self.specification.ride_through)
        values = [f(*at) for f in formulas] + [eq.estimated(eq.sensed(at)).x]
        if routine := self.routine:
            if routine.recipe.reads_time:
                return True
            start = routine.recipe.start
            values += [routine.goal.is_reachable(at), routine.prediction.lyapunov(*at)]
            values += [start(*at)] if isinstance(start, ca.Function) else []
        return bool(ca.depends_on(ca.vertcat(*values), at.t))

    def sensed(self, now: Situation) -> Situation:
        """With what the sensors give in place of the state."""
        loop = self.specification.loop
        at = loop.equations.sensed(loop.point(t=now.t, x=now.x, target=now.target, p=now.p))
        return replace(now, x=ca.DM(at.x).full().ravel())

    def program_time(self, t: float) -> float:
        """A float cannot hold a late time, so it is given only the row of the schedule."""
        schedule = self.specification.loop.schedule
        if not (self.single and np.isfinite(t)):
            return t
        if not schedule:
            return 0.0
        rows = len(self.specification.loop.schedule_rows)
        return float((np.floor(t / schedule.period + 1e-6) % rows + rows + 0.25) * schedule.period)

    @cached_property
    def angles(self) -> list[Angle]:
        """Those that a shell unwraps. In a float, even a periodic one must be kept small."""
        loop, start = self.specification.loop, self.specification.start
        assert start
        eq = loop.equations

        def seen(x: Array) -> Array:
            at = eq.sample(loop.point(x=x, z=start.z, r=start.r, target=start.target))
            rate = eq.advance(*at) - x * eq.discrete
            return np.array(ca.vertcat(at.u, rate, eq.update(*at), eq.margins(*at)).full())

        angles = []
        for signal in (
            loop.plant.state[name] for name in loop.plant.angles if name in loop._sensors
        ):
            moved = loop._sensors[signal.name].offset - signal.offset
            for place in range(signal.offset, signal.offset + signal.size):
                step, turn = np.eye(start.x.size)[place], TURNS[signal.unit]
                pairs = (
                    (seen(start.x + f * turn * step), seen(start.x + (f + k) * turn * step))
                    for f in (0.03, 0.4, 0.8)
                    for k in (1, -1)
                )
                periodic = all(np.allclose(a, b, 1e-9, 1e-12 * np.abs(a).max()) for a, b in pairs)
                angles.append(Angle(place + moved, turn, float(start.x[place]), periodic))
        return [angle for angle in angles if self.single or not angle.periodic]
