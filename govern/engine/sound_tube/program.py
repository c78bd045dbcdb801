"""Show that a reference keeps the limits for all time. It stands for this Python:

    for cell in the cells that cover the unknown constants:                   # "enclose"
        tube = the sensed state, give or take its error
        follow the tube over the delay, under the reference or the plan in force
        follow it along any prefix; if it breaks a limit, fail
        for each round, up to a bound:                                        # "enclose_cell"
            follow the tube for a round; if it breaks a limit, fail
            follow an inflated copy for a round
            if that keeps the limits, and ends inside its own start: next cell
        fail

The loop does not vary with time, so a round that ends inside its start repeats for ever. The tube
is then closed. It depends only on its `origin`, so it need not be stored: "locate" works it out
again, up to some age, and tells how far a state is outside it.
"""

import operator
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import casadi as ca
import numpy as np

from ...loop.equations import least
from ...loop.logic import all_of, any_of, first_of, negation
from ...loop.signals import Array, Expression
from ...loop.uncertainty import Bounds, with_entries
from ..flow import Flow
from ..machine import Machine
from ..plans import PlanShape
from ..prediction_model import Ending
from .beginning import Beginning
from .ellipsoids import Metric, Section
from .model import TubeModel
from .planned import TubePlans
from .sensing import narrowing
from .steps import Given, flow_step, sample_step

INSIDE = 1e-6  # of each state's size: a state no further out than this is in the tube
SETTLING = 3  # rounds, after which a tube is about as thin as it will get
SLIVER = 1e-6  # of a hold, which rounding of the time may leave
_FEW_ROWS = 8
_GUESSES = 5  # at the box that one substep sweeps


class SoundTube:
    """It reads `p`, `floor` and `stop_on_violation`. It sets `ending`, `lowest` and `end_margins`.

    It sets `lowest_t` too, in seconds from its origin. A tube that grows without bound, or does not
    close, ends as LEFT_DOMAIN.
    """

    def __init__(
        self, m: Flow, model: TubeModel, waived: Expression = 0, plan: PlanShape | None = None
    ) -> None:
        """A limit that is `waived` may break, but its least margin is still to be found well."""
        self.m, self.model, self.n, self._waived = m, model, len(model.rows), waived
        narrow = Section.size(model.states, model.constants) * bool(model.observe)
        n, rows, limits = self.n, self.n + model.held, model.limits
        section, saved = (Section.size(size, model.constants) for size in (rows, n))
        sizes = {name: m[name].numel() for name in "xzr"}
        m.declare(end_margins=("the least margins in the round that repeats", limits))
        self.origin = m.state(
            "origin",
            x=("the sensed state from which the tube begins", sizes["x"]),
            z=("the law's memory then", sizes["z"]),
            r=("the reference in force then", sizes["r"]),
            delay="the holds until the candidate takes its place",
            candidate=("the reference from then on", sizes["r"]),
            lead="the part of a hold that comes first, if the law's next update is that near",
            assumed=(
                "the holds until the commands from before the start are over",
                bool(model.assumed) + 0,
            ),
            spread=("with sensors, the section of the state's rows, about `x`", narrow),
        )
        self.settings = m.state(
            "tube",
            hold="the seconds in a hold; under continuous feedback, any convenient span",
            substeps="in a hold",
            round="the holds in a round",
            rounds="the most rounds",
            most_delay="in holds",
            cells=("how many cover the range of each constant", model.constants),
            lows=("the least of each constant, and then of each varying parameter", model.values),
            highs=("and the greatest", model.values),
            errors=("the largest in sensing each entry", n),
            weight=("the metric", rows * rows),
            ball=("a factor of the metric's unit ball", n * n),
            sizes=("of each entry", rows),
            epsilon="that of the machine",
        )
        self.s = m.state(
            "tube",
            settling="how many rounds to follow before trying to close",
            age="the holds after which to stop, or infinity",
            distance="how far outside the tube the state is, over each entry's size",
            cell="the one that is being followed",
            refusing="the cell that last failed, which is the likeliest to fail again",
            likeliest="the cell that last held the state",
            middles=("of the uncertain parameters, in this cell", model.values),
            halves=("and their half widths", model.values),
            section=("that of the tube, with what is held", section),
            before=("the tube as the round began", saved),
            inflated=("the start of the round that is to repeat", saved),
            guess=("how far a substep strays from the centre's line", n * bool(model.flow)),
            z=("the law's memory, where it never changes", sizes["z"]),
            r=("the reference in force", sizes["r"]),
            moved="whether it has just changed",
            first="whether the tube has just begun",
            followed="a count of the holds, for the record",
            holds="how many to follow",
            least=("the least margins in those", limits),
            least_after=("the holds after which each was", limits),
            ahead="the holds from the origin to the first of those",
            floor=("the margins at which to stop", limits),
            stopped="whether one went below",
            bounded="whether the tube is finite, and inside the domain",
            guessed="whether the last guess held",
            last_guess=("that at the end of the last round", n * bool(model.flow)),
            left="the holds until that age",
            closed="whether the round ended inside its start",
            assumed=(
                "the holds for which the input may still be other than told",
                bool(model.assumed) + 0,
            ),
            late=("whether the delayed command has arrived in this hold", bool(model.arrival) + 0),
            counted=("`z` and `assumed` as the round began", self._counted_size(sizes["z"])),
            known=("with sensors, a section that holds the state now", narrow),
            narrowed=("whether `locate` has found that", int(bool(narrow))),
        )
        weight = ca.reshape(self.settings.weight, rows, rows)
        self.metric = Metric(
            weight, self.settings.sizes, self.settings.epsilon, model.constants
        ).leading(n)
        self.beginning = Beginning(m, model, self.settings, self.metric)
        self.plans = TubePlans(m, plan, self.s, self.settings.hold) if plan else None
        self._write_following()
        self._write_cell()
        self._write_cells()

    def set_origin(self, values: Mapping[str, Expression]) -> None:
        self.m.set(**{f"origin_{name}": value for name, value in values.items()})

    def _counted_size(self, memory: int) -> int:
        return memory * bool(self.model.count) + bool(self.model.assumed)

    @property
    def _given(self) -> Given:
        s, given, halves = self.s, self.settings, self.s.halves
        if assumed := self.model.assumed:
            own = halves.numel() - assumed
            halves = ca.vertcat(halves[:own, 0], ca.if_else(s.assumed > 0, halves[own:], 0))
        override = [self.plans.s.override] if self.plans else []
        fixed = ca.vertcat(s.z, s.r, self.m["p"], *override, s.late)
        return Given(
            s.section,
            fixed,
            s.middles,
            halves,
            given.errors,
            given.weight,
            given.sizes,
            given.epsilon,
        )

    def _rows_of(self, x: Expression, z: Expression) -> Expression:
        return ca.vertcat(x, z)[list(self.model.rows)]

    @property
    def _now(self) -> Section:
        return Section.unpacked(self.s.section, self.n + self.model.held).leading(self.n)

    def _take(self, section: Section) -> None:
        self.s.section = section.packed(self.n + self.model.held)

    def _write_following(self) -> None:
        m, s, given, model = self.m, self.s, self.settings, self.model
        longest = ca.fmax(given.round, given.most_delay)
        longest = ca.fmax(longest, self.plans.holds_in_piece) if self.plans else longest
        arguments = self._given

        def after(
            section: Expression, margins: Expression, valid: Expression, holds: Expression
        ) -> dict[str, Any]:
            limits, edges = ca.vertsplit(margins, [0, model.limits, margins.numel()])
            return {
                "section": ca.if_else(valid, section, s.section),
                "least": ca.if_else(valid, ca.fmin(s.least, limits), s.least),
                "least_after": ca.if_else(valid * (limits < s.least), holds, s.least_after),
                "bounded": all_of(valid, least(edges) > 0),
            }

        def leave_if_over() -> None:
            s.stopped = any_of(s.least < s.floor)
            m.return_if(any_of(s.stopped, negation(s.bounded)))

        def substep(h: Expression, holds: Expression) -> None:
            guess = s.guess + ca.sqrt(given.epsilon) * given.sizes[: self.n]
            with m.repeat(_GUESSES):
                section, margins, finite, excess = flow_step(model)(*arguments, h, guess)
                held = all_of(excess < guess)
                wider = ca.fmax(1.2 * excess, ca.if_else(held, 0.8 * s.guess, 1.6 * excess))
                values = after(section, margins, all_of(finite, held), holds)
                s.set(**values, guess=wider, guessed=held)
                m.stop_loop_if(s.guessed)

        with m.procedure("follow"):
            s.set(least=ca.inf, bounded=s.holds <= longest, stopped=0, late=0)
            with m.repeat(longest) as done:
                m.return_if(any_of(s.holds - done <= SLIVER, negation(s.bounded)))
                if model.sample:
                    section, margins, valid = sample_step(model)(*arguments, s.moved, s.first)
                    s.set(**after(section, margins, valid, done))
                    leave_if_over()
                s.followed += 1
                s.set(z=ca.if_else(s.moved, model.retarget(arguments.fixed), s.z), moved=0, first=0)
                legs = (model.arrival, 1 - model.arrival) if model.arrival else (1,)
                for share in legs if model.flow else ():
                    with m.repeat(given.substeps):
                        part = ca.fmin(s.holds - done, 1)
                        substep(share * given.hold * part / given.substeps, done + part)
                        leave_if_over()
                    s.late = 1 - s.late
                s.assumed = ca.fmax(s.assumed - 1, 0)
                if model.count:
                    s.z = model.count(arguments.fixed)

    def _follow(self, holds: Expression, floor: Expression) -> None:
        self.s.set(holds=holds, floor=floor)
        self.m.run("follow")

    def _write_cell(self) -> None:
        """It returns once the tube is closed, or has failed, or has reached its `age`."""
        m, s, origin, given, n = self.m, self.s, self.origin, self.settings, self.n
        before, inflated = (Section.unpacked(vector, n) for vector in (s.before, s.inflated))

        counts = s.z if self.model.count else ca.SX(0, 1)
        floor = ca.if_else(self._waived, 0, m["floor"])

        def follow_on(holds: Expression, floor: Expression) -> None:
            self._follow(ca.fmin(holds, s.left), floor)
            s.set(left=s.left - s.holds, ahead=s.ahead + s.holds)

        def judge(holds: Expression) -> None:
            least_allowed = ca.if_else(m["stop_on_violation"], m["floor"], -ca.inf)
            if self.plans:
                follow_on(holds, ca.if_else(self.plans.unjudged, -ca.inf, least_allowed))
                self.plans.note_least()
            else:
                follow_on(holds, least_allowed)
            when = (s.ahead - s.holds + s.least_after) * given.hold
            m.set(
                lowest=ca.fmin(m["lowest"], s.least),
                lowest_t=ca.if_else(s.least < m["lowest"], when, m["lowest_t"]),
            )
            m.return_if(any_of(s.stopped, negation(s.bounded), s.left <= SLIVER))

        with m.procedure("enclose_cell"):
            self._begin_cell()
            if self.plans:
                self.plans.through_delay(origin.delay, lambda holds: follow_on(holds, -ca.inf))
                s.bounded = all_of(s.bounded, any_of(origin.lead == 0, self.plans.origin.left == 0))
            else:
                follow_on(origin.delay, -ca.inf)  # an earlier tube covers these holds
            m.return_if(negation(s.bounded))
            if self.plans:
                self.plans.through_prefix(judge)
            s.set(moved=any_of(s.moved, origin.candidate != s.r), r=origin.candidate)
            judge(origin.lead)
            s.before = self._now.packed(n)
            with m.repeat(given.rounds) as rounds:
                judge(given.round)
                ball = ca.tril(ca.reshape(given.ball, n, n))
                s.set(
                    inflated=self.metric.inflated(
                        self._now, before, ball, self.n > _FEW_ROWS
                    ).packed(n),
                    before=self._now.packed(n),
                    last_guess=s.guess,
                    counted=ca.vertcat(counts, s.assumed),
                )
                with m.when(rounds >= s.settling):
                    self._take(inflated)
                    self._follow(given.round, ca.fmin(floor, m["lowest"]))
                    inside = self.metric.holds(inflated, self._now)
                    counted, assumed = ca.vertsplit(
                        s.counted, [0, counts.numel(), s.counted.numel()]
                    )
                    s.closed = all_of(s.bounded, negation(s.stopped), inside, counts == counted)
                    s.set(guess=s.last_guess, assumed=assumed, z=counted if counts.numel() else s.z)
                    self._take(_either(s.closed, inflated, before))
                    m.return_if(s.closed)
            s.bounded = 0

    def _begin_cell(self) -> None:
        s, origin, given, model = self.s, self.origin, self.settings, self.model
        lows, widths, number = given.lows.nonzeros(), (given.highs - given.lows).nonzeros(), s.cell
        for k, count in enumerate(given.cells.nonzeros()):
            widths[k] /= count
            lows[k] += widths[k] * ca.fmod(number, count)
            number = ca.floor(number / count)
        halves = ca.vertcat(ca.SX(0, 1), *widths) / 2
        y = model.projected(self._rows_of(origin.x, origin.z))
        factor = ca.diag(ca.sqrt(ca.diag(self.metric.around([], given.errors))))
        slopes = ca.SX(self.n, model.constants)
        if model.observe:
            spread = Section.unpacked(origin.spread, count := model.states)
            factor = ca.diagcat(spread.factor, factor[count:, count:])
            slopes = ca.vertcat(spread.slopes, slopes[count:, :])
        self._take(Section(y, factor, slopes))
        s.set(middles=ca.vertcat(ca.SX(0, 1), *lows) + halves, halves=halves, left=s.age, ahead=0)
        s.set(guess=0, z=origin.z, r=origin.r, moved=0, first=1, closed=0, assumed=origin.assumed)

    def _write_cells(self) -> None:
        m, s, given = self.m, self.s, self.settings
        cells = reduce(operator.mul, given.cells.nonzeros(), ca.SX(1))
        with m.procedure("enclose"):
            m.set(lowest=ca.inf, end_margins=ca.inf, tube_age=ca.inf)
            with m.repeat(cells) as k:
                s.cell = ca.fmod(s.refusing + k, cells)
                m.run("enclose_cell")
                m.stop_loop_if(negation(s.closed))
                m.set(end_margins=ca.fmin(m["end_margins"], s.least))
            s.refusing = ca.if_else(s.closed, s.refusing, s.cell)
            m.set(lowest=ca.if_else(s.closed, ca.fmin(m["lowest"], m["end_margins"]), m["lowest"]))
            ending = first_of(
                (any_of(m["lowest"] < m["floor"]), Ending.VIOLATED),
                (s.closed, Ending.COMPLETED),
                otherwise=Ending.LEFT_DOMAIN,
            )
            m.set(ending=ending)

        with m.procedure("locate"):
            m.set(lowest=ca.inf, tube_distance=ca.inf)
            with m.repeat(cells) as k:
                s.cell = ca.fmod(s.likeliest + k, cells)
                m.run("enclose_cell")
                with m.when(s.closed):
                    self._follow(ca.fmod(s.left, given.round), -ca.inf)
                distance = self._narrow() if self.model.observe else self._distance()
                s.distance = ca.if_else(s.bounded, ca.fmin(s.distance, distance), s.distance)
                m.stop_loop_if(s.distance <= INSIDE)
            s.likeliest = s.cell

    def _distance(self) -> Expression:
        m, s, given, model, now = self.m, self.s, self.settings, self.model, self._now
        y = self._rows_of(m["x"], m["z"])
        # The tube takes a move of the reference into the memory only at its next sample.
        unsure = ca.DM([k >= m["x"].numel() for k in model.rows]) * s.moved
        errors = given.errors + ca.if_else(unsure, 1e6 * self.metric.sizes, 0)
        errors += 8 * given.epsilon * ca.fabs(y)
        if model.projection:  # shift it to where the tube is, which is known to within its radius
            kept, radii = np.array(model.projection), ca.sum2(ca.fabs(now.columns[:, 1:]))
            y = now.centre + model.projected(y - now.centre)
            errors = np.abs(kept) @ errors + np.abs(np.eye(self.n) - kept) @ radii
        return self.metric.distance(now, y, errors)

    def _narrow(self) -> Expression:
        """Put in `known` what the tube and the estimate together tell. It returns the distance."""
        m, s, model = self.m, self.s, self.model
        y = self._rows_of(m["x"], m["z"])
        packed, distance = narrowing(model)(*self._given, model.projected(y)[list(model.known), 0])
        # A move of the reference may have changed the memory, but not yet that of the tube.
        unsure = all_of(s.moved, model.retargets)
        found = _either(
            unsure, self._now.leading(model.states), Section.unpacked(packed, model.states)
        )
        shift = (y - model.projected(y))[: model.states] * negation(unsure)
        found = replace(found, centre=found.centre + shift)
        distance = ca.if_else(unsure, 0, distance)
        holds = all_of(s.bounded, distance <= INSIDE, not model.projection or negation(unsure))
        m.declare(tube_miss="the distance in this cell")
        m.set(tube_miss=distance, tube_known=ca.if_else(holds, found.packed(model.states), s.known))
        s.narrowed = any_of(
            s.narrowed,
            all_of(s.bounded, m["tube_miss"] <= INSIDE, not model.projection or negation(unsure)),
        )
        return m["tube_miss"]

    def assume_estimate(self, first: Expression) -> None:
        """Where `locate` does not know better, the state is in a box about its estimate."""
        if self.model.observe:
            self.s.known = self.beginning.box(first)

    def from_known(self, x: Expression) -> dict[str, Expression]:
        """The `x` and the `spread` of an origin, where `x` is the sensed or the estimated state."""
        if not self.model.observe:
            return {"x": x, "spread": 0}
        centre = self.s.known[: self.model.states]
        return {
            "x": with_entries(x, list(self.model.rows[: self.model.states]), centre),
            "spread": self.s.known,
        }

    def within_last_round(self, age: Expression, delay: Expression) -> Expression:
        """An age at which every cell's tube is the same, and which a float can always hold."""
        delay += self.plans.shape.pieces * self.plans.holds_in_piece if self.plans else 0
        closed = delay + (self.settings.rounds + 1) * self.settings.round
        return ca.if_else(age > closed, closed + ca.fmod(age - closed, self.settings.round), age)


def settings_for(model: TubeModel, bounds: Bounds, first_input: Array) -> dict[str, list[float]]:
    """`first_input` bounds the error of each input from before the start."""
    values = [*bounds.of_kind("constant"), *bounds.of_kind("varying")]
    sensing, errors = bounds.of_kind("sensing"), dict[int, float]()
    if model.values > len(values) + model.assumed:
        values += sensing
    else:
        errors = {unknown.place: unknown.high for unknown in sensing}
    unsent = first_input[: model.assumed]
    return {
        "tube_lows": [*(unknown.low for unknown in values), *-unsent],
        "tube_highs": [*(unknown.high for unknown in values), *unsent],
        "tube_errors": [errors.get(row, 0.0) for row in model.rows],
    }


def work_of_tube(machine: Machine) -> dict[str, int]:
    """Of one prediction: its cells, the most holds in each, and the substeps in a hold."""
    holds = 2 * machine.scalar("tube_rounds") * machine.scalar("tube_round")
    return {
        "cells": int(machine["tube_cells"].prod()),
        "most_holds": int(holds + machine.scalar("tube_most_delay")),
        "substeps": int(machine.scalar("tube_substeps")),
    }


def _either(condition: Expression, a: Section, b: Section) -> Section:
    pairs = (a.centre, b.centre), (a.factor, b.factor), (a.slopes, b.slopes)
    return Section(*(ca.if_else(condition, *pair) for pair in pairs))
