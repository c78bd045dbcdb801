"""What every check needs to know about one scenario and its run."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from govern import Array, Design, Expression, Trajectory
from govern.verify import Region, box, ellipsoid

from ..level import FLOWN, scenario_level
from ..scenario import Scenario
from ..terminal import terminal_set

ELEMENTS = ("a_km", "e", "i_rad", "raan_rad", "argp_rad")
X, ANOMALY = ca.SX.sym("X", 5), ca.SX.sym("anomaly_rad")
STATE = ca.vertcat(X, ANOMALY)
ANY_ANOMALY = box(ANOMALY, 0, np.nextafter(2 * np.pi, 7))


@dataclass(frozen=True, eq=False)
class Case:
    scenario: Scenario
    design: Design
    run: Trajectory

    @property
    def governed(self) -> bool:
        return self.design.governor is not None

    @property
    def target(self) -> Array:
        return self.design.targets[0][1]

    @cached_property
    def P(self) -> Array:
        return self.scenario.law.P

    @cached_property
    def unit_ball(self) -> Array:
        """The matrix that maps the unit ball onto that of the P-norm."""
        return np.array(np.linalg.inv(np.linalg.cholesky(self.P)).T, dtype=float)

    @cached_property
    def c0(self) -> Any:
        return scenario_level(self.scenario)

    def level(self, reference: Array) -> float:
        """The level that the governor gives a reference, with c0 by the model's reduction."""
        return self.scenario.governor.terminal_level or FLOWN * float(self.c0(reference))

    @cached_property
    def flown(self) -> Array:
        """Rows of a reference and the level flown there: the virtual targets, then the target."""
        used = self.run.decisions["reference"] if self.governed else np.empty((0, 5))
        distinct = dict.fromkeys(tuple(r) for r in used if np.any(r != self.target))
        references = [np.array(r) for r in distinct]
        terminal, loop = terminal_set(self.scenario, self.design.loop), self.design.loop
        rows = np.array([[*r, terminal.level_at(loop, r)] for r in [*references, self.target]])
        rows[-1, 5] = max(rows[-1, 5], self.level(self.target))  # arrival has its own copy of c0
        return rows

    @property
    def target_level(self) -> float:
        return float(self.flown[-1, 5])

    @cached_property
    def origin(self) -> Array:
        """Where the segment of virtual targets begins.

        That is the start, unless it lies inside a margin and has no terminal set. Then it is the
        first virtual target that has one. The governor never steps back.
        """
        candidates = [self.design.x0[:5], *self.flown[:, :5]] if self.governed else [self.target]
        return next(reference for reference in candidates if self.c0(reference) > 0)

    def along(self, fraction: Expression) -> Any:
        """The virtual target at a fraction of the segment."""
        if isinstance(fraction, ca.SX):
            return ca.DM(self.origin) + fraction * ca.DM(self.target - self.origin)
        return self.origin + fraction * (self.target - self.origin)

    def terminal_region(self, reference: Expression, level: Expression) -> Region:
        """Q: the elements X at which V0 is at most `level`."""
        return ellipsoid(X, reference, self.P / 2, level, names=ELEMENTS)

    def formula(self, formula: Any, **given: Expression) -> Expression:
        """A formula of the loop at the symbolic STATE. What is not given is 0."""
        return self.design.loop.evaluate(formula, **{"x": STATE, "u": np.zeros(3), **given})
