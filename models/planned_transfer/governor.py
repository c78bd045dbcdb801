"""The governor that moves the virtual target along the plan.

Its update stands for this Python:

    if the plan is new:
        progress = the row that is nearest to the orbit          # "search"
    if the plan is not yet flown:
        twice: move progress to where costate . (y - plan) = 0   # "follow"
    bisect for the span of orbit that it takes to reach r:       # "span"
        r = a point ahead of the plan, if it is not yet flown,   # "lead"
            or else the nearest orbit that meets the target      # "finish"
    bisect for the effectivity that gives the plan's duty        # "bisect"
    take r if it keeps the limits for a period                   # "try"
"""

from dataclasses import dataclass
from operator import attrgetter
from types import SimpleNamespace

import casadi as ca
import numpy as np

from govern import ClosedLoop, Expression, Governor, GovernorProgram, Outcome, Solver, all_of

from ..orbits.planning import averaged
from ..orbits.planning.problem import to_classical
from .law import NO_COAST, PLAIN, BarrierLaw
from .steering import Steering
from .table import ROWS, WIDTH, Row, read_row, signature

_NEWTON_STEPS, _LONGEST_STEP = 2, 4.0  # the step is in rows
_FLOWN = ROWS - 1 - 0.25  # the progress from which the target itself is aimed at
_SPANS, _SPAN_BISECTIONS = (1.0, 3000.0), 10  # the least and the most, in rad
_POINTS, _BISECTIONS, _MOST_EFFECTIVE = 31, 14, 8.0  # for the threshold of a coast
_ALWAYS_ON = 0.995  # a duty from which there is no coast


@dataclass(frozen=True)
class AlongPlan(Governor):
    law: BarrierLaw
    period: float

    def program(self, loop: ClosedLoop, solver: Solver) -> GovernorProgram:
        law = self.law
        m = GovernorProgram(
            loop,
            solver,
            horizon=self.period,
            period=self.period,
            start=lambda s: ca.vertcat(to_classical(law.orbit(s), law.side), *PLAIN),
            most_predictions=2,
            most_blocks=4 * ROWS + 8 * _NEWTON_STEPS + 4 * _SPAN_BISECTIONS + _BISECTIONS + 20,
            record=["progress", "duty"],
        )
        m.declare(
            signature="that of the plan at the last update",
            updated="the time of the last update",
            progress="the place on the plan, in rows",
            turns=("how far J2 has turned (h, k) and (f, g) in this flight", 2),
            y=("the orbit", 5),
            W=("its Gramian", 25),
            W_ahead=("that of the span ahead", 25),
            span="that span, in eccentric longitude",
            index="the row to read",
            row=("the row that was read, and then the plan at `progress`", WIDTH),
            slope=("the change of the plan over one row there", WIDTH),
            count="the rounds of a loop so far",
            trial=("the virtual target to try", 7),
            duty="the mean throttle that is wanted",
            bracket=("the ends of a bisection", 2),
        )
        # Formulas of the loop cannot read these variables, so they are given the loop's instead.
        known = {
            name: m.evaluate(attrgetter(name), u=np.zeros(3))
            for name in ("t", "x", "target", *loop.plant.state.names, *loop.all_parameters)
        }
        W, W_ahead = (ca.reshape(m[name], 5, 5) for name in ("W", "W_ahead"))
        writer = _Writer(m, Steering(law, SimpleNamespace(**known), m["y"], W, W_ahead))
        writer.update()
        writer.reading()
        writer.search()
        writer.following()
        writer.aiming()
        writer.coasting()
        writer.checking()
        return m


@dataclass(frozen=True)
class _Writer:
    """Each method adds the blocks of one part of the update."""

    m: GovernorProgram
    at: Steering

    @property
    def _row(self) -> Row:
        return Row.of(self.m["row"])

    def update(self) -> None:
        m, at = self.m, self.at
        m.block("update", {"y": at.law.orbit(at.s)}, "measure")
        W = averaged.gramian(at.y, at.s.mu)
        m.block(
            "measure",
            {
                "W": ca.vec(W),
                "turns": m["turns"] + at.law.drift(at.s, at.y) * (m["t"] - m["updated"]),
                "W_ahead": ca.vec(W),
                "updated": m["t"],
                "signature": signature(at.s),
                "count": 0,
            },
            m.branch((signature(at.s) == m["signature"], "follow"), otherwise="search"),
        )

    def reading(self) -> None:
        """The call "read" loads one row, and "interpolate" the plan at `progress`."""
        m = self.m
        m.block("read", {"row": read_row(self.at.s, m["index"])}, m.RETURN)
        below = ca.fmin(ca.floor(m["progress"]), ROWS - 2)
        m.block("interpolate", {}, m.call("read", then="read_below", index=below + 1))
        m.block("read_below", {"slope": m["row"]}, m.call("read", then="blend", index=below))
        slope = m["slope"] - m["row"]
        row = m["row"] + (m["progress"] - below) * slope
        m.block("blend", {"row": row, "slope": slope}, m.RETURN)

    def search(self) -> None:
        m = self.m
        m.declare(distance="the least squared delta-v to a row so far")
        m.block("search", {"distance": 1e300, "progress": 0}, m.call("read", "compare", index=0))
        distance, turns = self.at.fitted(self._row)
        best = {"distance": distance, "turns": turns, "progress": m["index"]}
        best = {name: ca.if_else(distance < m["distance"], v, m[name]) for name, v in best.items()}
        onward = m.call("read", then="compare", index=m["index"] + 1)
        m.block("compare", best, m.branch((m["index"] < ROWS - 1, onward), otherwise="follow"))

    def following(self) -> None:
        m, at = self.m, self.at
        m.block("follow", {}, m.call("interpolate", then="choose"))
        again = all_of(m["progress"] < _FLOWN, m["count"] < _NEWTON_STEPS)
        m.block("choose", {}, m.branch((again, "advance"), otherwise="pace"))
        step = at.rows_ahead(m["row"], m["slope"], m["turns"])
        step = ca.fmin(ca.fmax(step, -_LONGEST_STEP), _LONGEST_STEP)
        progress = ca.fmin(ca.fmax(m["progress"] + step, 0), ROWS - 1)
        m.block("advance", {"progress": progress, "count": m["count"] + 1}, "follow")

    def aiming(self) -> None:
        m, at = self.m, self.at
        m.declare(seconds="how long the span lasts")
        spans = np.log(_SPANS)
        m.block("pace", {"duty": at.duty(self._row), "bracket": spans, "count": 0}, "span")
        span = ca.exp(ca.sum1(m["bracket"]) / 2)
        W, seconds = averaged.gramian_ahead(at.y, at.s.longitude, span, at.s.mu)
        onward = m.branch((m["progress"] < _FLOWN, "lead"), otherwise="finish")
        m.block("span", {"W_ahead": ca.vec(W), "seconds": seconds, "span": span}, onward)

        ahead, rest = at.ahead(self._row, m["turns"]), (m["span"], NO_COAST)
        # A plan that is far from the orbit may give no ellipse to aim at.
        usable = all_of(ahead[0] > 0, ahead[1] < 1, ca.norm_1(ahead) < 1e300)
        onward = m.branch((usable, "reach"), otherwise="finish")
        m.block("lead", {"trial": ca.vertcat(ahead, *rest)}, onward)
        m.block("finish", {"trial": ca.vertcat(at.final(), *rest)}, "reach")
        cases = (m["count"] + 1 < _SPAN_BISECTIONS, "span"), (m["duty"] < _ALWAYS_ON, "survey")
        m.block(
            "reach",
            self._halved(at.is_beyond(m["trial"], m["seconds"], m["duty"])),
            m.branch(*cases, otherwise="try"),
        )

    def _halved(self, upward: Expression) -> dict[str, Expression]:
        low, high = ca.vertsplit(self.m["bracket"])
        middle = (low + high) / 2
        bracket = ca.if_else(upward, ca.vertcat(middle, high), ca.vertcat(low, middle))
        return {"bracket": bracket, "count": self.m["count"] + 1}

    def coasting(self) -> None:
        m, at = self.m, self.at
        m.declare(
            effectivities=("|B' costate| at points around the orbit", _POINTS),
            shares=("the share of the period that each stands for", _POINTS),
        )
        effectivities, shares = at.effectivities(m["trial"], _POINTS)
        begun = {"bracket": ca.DM([NO_COAST, _MOST_EFFECTIVE]), "count": 0}
        m.block("survey", {"effectivities": effectivities, "shares": shares} | begun, "bisect")
        middle = ca.sum1(m["bracket"]) / 2
        busy = ca.dot(m["shares"], averaged.throttle(m["effectivities"], middle)) > m["duty"]
        m.block(
            "bisect",
            self._halved(busy) | {"trial": ca.vertcat(m["trial"][:-1], middle)},
            m.branch((m["count"] + 1 < _BISECTIONS, "bisect"), otherwise="try"),
        )

    def checking(self) -> None:
        m = self.m
        m.block("try", {}, m.predict(m["trial"], "judge"))
        fall_back = m.predict(m["r"], "judge_old")
        m.block("judge", {}, m.branch((m.prediction_passed, "take"), otherwise=fall_back))
        outcome = ca.if_else(m["progress"] >= _FLOWN, int(Outcome.REACHED), int(Outcome.MOVED))
        m.block("take", {"r": m["trial"], "outcome": outcome}, m.STOP)
        outcome = ca.if_else(m.prediction_passed, int(Outcome.HELD), int(Outcome.UNSAFE))
        m.block("judge_old", {"outcome": outcome}, m.STOP)
