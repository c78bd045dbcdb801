"""The short path of a sampled prediction, for a step in which nothing is in doubt.

Most steps are ordinary: they are as long as a step may be, their defect is small, and one plain
bound shows that every margin holds throughout. The stepper's bookkeeping would then cost several
times the step itself. So one block loops over such steps. It makes the stepper's own tests, and
takes a step only if all of them pass. Any other it leaves, untouched, to the stepper.
"""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca

from ..loop.equations import finite, least
from ..loop.logic import all_of, any_of, negation
from ..loop.signals import Expression
from ..loop.tracing import Point
from .integrators import checked_runge_kutta
from .operations import operations_in
from .program import Jump, Program
from .stepper import Stepper
from .watch import Watcher

_MOST_OPERATIONS = 4000  # in a step with its law. Beside more, the bookkeeping hardly counts


@dataclass(frozen=True, eq=False)
class ShortPath:
    stepper: Stepper
    watcher: Watcher

    @property
    def _m(self) -> Program:
        return self.stepper.program

    def write_holds(
        self, fresh: Point, entered: Expression, until: Expression, then: Callable[[], str | Jump]
    ) -> bool:
        """Add "predict_gate", which takes ordinary holds of one step each, if that pays.

        `fresh` is the point with its new command. The gate leaves to "predict_sample" the last
        point, one that has `entered` the terminal set, and any hold that is in doubt. It goes
        to `then` once the count of holds is `until`.
        """
        m, eq, at = self._m, self.stepper.equations, self.stepper.at
        period, margins = eq.period(*at), self.stepper.watch.margins(*fresh)
        end_t = m["t"] + (m["holds"] + 1) * period
        clear, x, at_end = (
            ca.substitute(value, at.u, ca.densify(fresh.u)) for value in self._step(period, end_t)
        )
        z = eq.update(*fresh)
        ordinary = all_of(margins >= m["floor"], eq.domain(*fresh) > 0, clear, finite(z))
        if not self._pays(ordinary):
            return False
        # The next sample notes the end of this hold, unless a margin jumps there.
        held = ca.vertcat(at.u, at.z)
        jumps = ca.which_depends(self.stepper.watch.margins(*at), held, 1, True)
        moving = self.watcher.moving_margins
        lowest = _lesser(margins, m["lowest"])
        for k in (k for k in moving if jumps[k]):
            lowest[k] = ca.if_else(ordinary, _lesser(at_end[k], lowest[k]), lowest[k])
        m.declare(gate_holds="the count of holds at which the short path is to stop")
        after = {"end_t": end_t, "end_x": x, "end_z": z, "holds": m["holds"] + 1}
        more = m["holds"] + 1 < m["gate_holds"]
        m.block(
            "predict_hold",
            self._if(ordinary, after) | {"lowest": lowest},
            m.branch(
                (negation(ordinary), "predict_sample"), (more, "predict_hold"), otherwise=then()
            ),
        )

        last = ca.fmin(ca.floor(m["span"] / period + 0.25), m["max_steps"])
        goes_on = all_of(self._is_calm(period), m["holds"] < last, negation(entered))
        m.block(
            "predict_gate",
            {"gate_holds": ca.fmin(until, last)},
            m.branch((goes_on, "predict_hold"), otherwise="predict_sample"),
        )
        return True

    def write_steps(self) -> bool:
        """Add "predict_steps", to be called in place of "step", if that pays."""
        m, stepper = self._m, self.stepper
        t, longest = stepper.at.t, stepper.longest_step
        lands = t + 1.01 * longest >= stepper.until
        end_t = ca.if_else(lands, stepper.until, t + longest)
        ordinary, x, margins = self._step(end_t - t, end_t)
        ordinary = all_of(ordinary, margins >= m["floor"], m["steps"] < stepper.most_steps)
        if not self._pays(ordinary):
            return False
        after = {"end_t": end_t, "end_x": x, "steps": m["steps"] + 1, "landed": lands}
        m.block(
            "predict_step",
            self._if(ordinary, after | {"lowest": _lesser(margins, m["lowest"])}),
            m.branch((negation(ordinary), "step"), (lands, m.RETURN), otherwise="predict_step"),
        )
        m.block(
            "predict_steps",
            {},
            m.branch((self._is_calm(longest), "predict_step"), otherwise="step"),
        )
        return True

    def _step(self, h: Expression, end_t: Expression) -> tuple[Expression, Expression, Expression]:
        """Whether a step is accurate and clear of every limit, and its last state and margins."""
        m, stepper = self._m, self.stepper
        eq, at = stepper.equations, stepper.at
        allowed = stepper.tolerance * ca.if_else(
            ca.fabs(at.x) > m["scale"], ca.fabs(at.x), m["scale"]
        )
        inside, accurate = checked_runge_kutta(
            lambda t, x: eq.rates(eq.moved(at, t, x)), at.t, at.x, h, allowed
        )
        clear = self.watcher.is_clear(inside.control_points(), end_t)
        margins = stepper.watch.margins(*eq.moved(at, end_t, inside.end))
        return all_of(accurate, clear), inside.end, margins

    def _is_calm(self, h: Expression) -> Expression:
        """Whether the stepper would try a step of h, and has nothing to report or to measure."""
        m = self._m
        measures = all_of(self.stepper.watch.measure, m["floor"].numel() > 0)
        troubled = any_of(measures, m["stuck"], m["found_event"], m["unproved"])
        return all_of(
            negation(troubled),
            1.01 * m["h"] >= h,
            m["event_deadline"] == ca.inf,
            least(m["lowest"] - m["floor"]) >= 0,
        )

    def _if(self, ordinary: Expression, values: dict[str, Expression]) -> dict[str, Expression]:
        values = values | {"all_steps": self._m["all_steps"] + 1}
        return {name: ca.if_else(ordinary, value, self._m[name]) for name, value in values.items()}

    def _pays(self, ordinary: Expression) -> bool:
        f = ca.Function("ordinary", [], [ordinary], {"allow_free": True, "cse": True})
        return self.watcher.may_be_clear and operations_in(f) <= _MOST_OPERATIONS


def _lesser(new: Expression, old: Expression) -> Expression:
    """One instruction, where fmin takes three. A NaN makes a doubt, so the stepper will see it."""
    return ca.if_else(new < old, new, old)
