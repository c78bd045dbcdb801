"""When a transfer has arrived."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from govern import Array, Expression, Parameter, Values, any_of

from ..orbits.arrival import default_tolerance, manoeuvre, radians
from ..orbits.mechanics import equinoctial
from ..orbits.mechanics.mean import mean_elements
from ..orbits.placement import averaged, j2_of, j2_parameters
from . import law
from .scenario import Arrival, Scenario

# In a (relative), e and each angle. Errors in i and raan add up, to a plane that is 2 deg off.
_WIDEST = np.array([0.02, 0.02, *np.radians([math.sqrt(2), math.sqrt(2), 2])])


@dataclass(frozen=True, eq=False)
class ArrivalTest:
    """`level` is that of the target's terminal set."""

    scenario: Scenario
    start: Array
    target: Array
    level: float

    @property
    def box(self) -> Arrival:
        return self.scenario.arrival or Arrival()

    @property
    def papers(self) -> bool:
        """Whether the terminal set is the whole test."""
        return self.box.test == "terminal-set" and not self.box.given

    @property
    def mean(self) -> bool:
        return self.scenario.target.element_type == "mean" and bool(self.scenario.j2_area)

    @cached_property
    def size(self) -> float:
        return manoeuvre(self._judged(self.start), self.target)

    @cached_property
    def reach(self) -> Array:
        """Of the terminal set in each element."""
        return np.array(np.sqrt(2 * self.level * np.diag(np.linalg.inv(self.scenario.law.P))))

    @cached_property
    def scaled(self) -> Array:
        """The tolerances that suit this manoeuvre, in km and rad."""
        a, e, i = self.target[:3]
        levers = zip(_WIDEST, (1, 1, 1, max(math.sin(i), e), e), strict=True)
        relative = [default_tolerance(widest, self.size, lever) for widest, lever in levers]
        return np.array([a * relative[0], *relative[1:]])

    @cached_property
    def tolerances(self) -> Array:
        box, a = self.box, self.target[0]
        implied = box.implied(a)
        given = [box.a_km or (implied and implied * a), box.e or implied]
        given += [radians(box.angles_deg)] * 3
        defaults = self.reach if self.papers else np.minimum(self.reach, self.scaled)
        return np.array([value or other for value, other in zip(given, defaults, strict=True)])

    def parameters(self) -> dict[str, Parameter]:
        numbers = {"target_level": Parameter(self.level, positive=True)}
        if not self.papers:
            numbers["arrival_tolerances"] = Parameter(self.tolerances)
        numbers |= j2_parameters(self.scenario) if self.mean else {}
        return numbers | self.box.apsis_parameters()

    def _elements(self, s: Values) -> Expression:
        """Those that are judged."""
        X = s.x[:5]
        if not self.mean:
            return X
        x = equinoctial.from_classical(s.x)
        mean = equinoctial.to_classical(ca.vertcat(mean_elements(x, *j2_of(s)), x[5]))
        turn = mean[3:5] - X[3:]
        return ca.vertcat(mean[:3], X[3:] + ca.atan2(ca.sin(turn), ca.cos(turn)))

    def shares(self, s: Values) -> Expression:
        """Of each tolerance, the share that is used. No rest begins short of the target."""
        X, shares = self._elements(s), [2 * any_of(s.r != s.target)]
        if not self.box.given:
            shares.append(ca.sqrt(law.nominal_lyapunov(s, X) / s.target_level))
        if not self.papers:
            shares.append((X - s.target) / s.arrival_tolerances)
        return ca.vertcat(*shares, *self.box.apsis_shares(s, X, s.target))

    @property
    def finest(self) -> float:
        return self.box.finest(self.target, self.tolerances / [self.target[0], 1, 1, 1, 1])

    def margins(self, s: Values) -> list[Expression]:
        X, margins = self._elements(s), []
        if not self.box.given:  # Q(target) is invariant only once the target is the reference
            margins += [s.target_level - law.nominal_lyapunov(s, X), -ca.norm_1(s.r - s.target)]
        if not self.papers:
            margins.append(1 - ca.fabs(X - s.target) / s.arrival_tolerances)
        return margins + self.box.apsis_margins(s, X, s.target)

    def _judged(self, x: Array) -> Array:
        return averaged(self.scenario, x, "start") if self.mean else x

    def metrics(self, last: Array) -> Mapping[str, float]:
        """The miss at the last state, and the most that each element was allowed."""
        names = ("a_km", "e", "i_deg", "raan_deg", "argp_deg")
        error = (self._judged(last) if self.mean and 0 < last[1] < 1 else last)[:5] - self.target
        return {
            f"{kind}_{name}": float(np.degrees(value) if "deg" in name else value)
            for kind, values in (("error_in", error), ("tolerance", self.tolerances))
            for name, value in zip(names, values, strict=True)
        }

    @property
    def wide(self) -> bool:
        """Whether the terminal set allows more than suits this manoeuvre."""
        return bool(np.any(self.reach > self.scaled))

    def warnings(self) -> Iterator[str]:
        if self.papers and self.wide:
            a, e, *angles = self.reach
            yield (
                f"Arrival is entering the terminal set, which here allows errors of {a:.0f} km in "
                f"a, {e:.2g} in e and {math.degrees(max(angles)):.3g} deg in an angle. Remove "
                "arrival.test, or give your own tolerances in [arrival]."
            )
