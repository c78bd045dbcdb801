"""How far the truth may be from what a controller believes, where no earlier tube tells.

Both bounds depend on where the loop is: a sensor's gain errs by more at a larger reading, and so
does the input that was taken to have held the plant at rest. So they are worked out on line.
"""

import casadi as ca

from ...loop.signals import Expression
from ..flow import Flow, State
from .affine import Arithmetic
from .ellipsoids import Metric, Section
from .model import TubeModel

_WIDENINGS, _WIDER = 8, 1.3  # the box that holds the state depends on the error, and that on it
_SPARE = 1.05  # for an effect that is greatest inside the bounds, and not at a corner
_MOST_CORNERS = 256
_LEARNING = 2  # rounds, after which a tube has forgotten the box that it began with


class Beginning:
    """`given` are the tube's settings."""

    def __init__(self, m: Flow, model: TubeModel, given: State, metric: Metric) -> None:
        self._m, self._model, self._given, self._metric = m, model, given, metric
        count = model.states * bool(model.observe)
        self.s = m.state(
            "beginning",
            first=("the first estimate's error, if the sensors had none", count),
            later=("that of a later one, near the design's target", count),
            seen=("and that which a tube last showed", count),
            errors=("the bound that is being worked out", count),
            followed=("the holds since a tube last began from such a box", int(bool(count))),
            told=("the first input's error, if the parameters had none", model.assumed),
            missed=("what those add to it", model.assumed),
        )

    def _centre(self) -> Expression:
        return self._m["x"][list(self._model.rows[: self._model.states])]

    def box(self, first: Expression) -> Expression:
        """Work out a packed section about the estimate that holds the state."""
        m, s, model, count = self._m, self.s, self._model, self._model.states
        s.errors = s.first
        with m.repeat(_WIDENINGS):
            s.errors = s.first + self._by_sensors(_WIDER * s.errors)
        s.set(seen=ca.if_else(first, s.errors, s.seen), followed=0)
        s.errors = ca.if_else(first, s.errors, ca.fmax(s.errors, ca.fmax(s.later, s.seen)))
        factor = ca.diag(ca.sqrt(ca.diag(self._metric.leading(count).around([], s.errors))))
        return Section(self._centre(), factor, ca.SX(count, model.constants)).packed(count)

    def learn(self, known: Expression, holds: Expression) -> None:
        """From the packed section to which a tube has just narrowed the state."""
        s, section = self.s, Section.unpacked(known, self._model.states)
        extent = ca.sqrt(ca.sum2(section.factor**2)) + ca.sum2(ca.fabs(section.slopes))
        errors = _SPARE * (ca.fabs(section.centre - self._centre()) + extent)
        s.followed = ca.fmin(s.followed + holds, enough := _LEARNING * self._given.round)
        s.seen = ca.if_else(s.followed >= enough, errors, s.seen)

    def _by_sensors(self, errors: Expression) -> Expression:
        """The most that the bounds can move a first estimate, for any state within these errors."""
        m, model, given = self._m, self._model, self._given
        assert model.first_estimate
        x, values = model.first_estimate.sx_in()[:2]
        arithmetic, halves = Arithmetic(0, 0, given.epsilon), ca.SX.zeros(x.numel())
        halves[list(model.rows[: model.states])] = errors
        lows, highs = (ca.vertcat(m["x"] + sign * halves, own) for sign, own in self._ends)
        forms = arithmetic.evaluate(
            model.first_estimate(x, values, m["r"], m["p"]),
            ca.vertcat(x, values),
            list(map(arithmetic.between, lows.nonzeros(), highs.nonzeros())),
        )
        return ca.vertcat(*(ca.fabs(form.centre) + arithmetic.radius(form) for form in forms))

    @property
    def _ends(self) -> tuple[tuple[int, Expression], ...]:
        return (-1, self._given.lows), (1, self._given.highs)

    def bound_first_input(self) -> None:
        """At a start: set the last of the tube's `lows` and `highs`."""
        m, s, model, given = self._m, self.s, self._model, self._given
        if not model.first_input:
            return
        count, own = model.first_input.numel_in(1), model.values - model.assumed
        s.missed = 0
        with m.repeat(min(2**count, _MOST_CORNERS)) as corner:
            upper = ca.vertcat(*(ca.fmod(ca.floor(corner / 2**k), 2) for k in range(count)))
            values = ca.if_else(upper, given.highs[:count], given.lows[:count])
            missed = model.first_input(m["x"], values, m["target"], m["p"])
            s.missed = ca.fmax(s.missed, ca.fabs(missed))
        most = s.told + _SPARE * s.missed
        given.set(
            lows=ca.vertcat(given.lows[:own, 0], -most),
            highs=ca.vertcat(given.highs[:own, 0], most),
        )
