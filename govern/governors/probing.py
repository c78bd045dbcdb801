"""Trials on a short span, with the budget of predictions counted in holds.

A step that is too long breaks a limit early, at about the time at which the last ones did. So a
search may try its steps on a span a little longer than that. Such a probe can only refuse: the
step that wins must still pass over the whole horizon.

The budget is one of slices, each a horizon's worth of holds, between which the Program pauses.
A trial takes only the holds that it uses. If its slice ends first, it goes on in the next. So no
trial spends more than one slice, and a slice is no more work than a whole prediction.
"""

import casadi as ca

from ..engine.prediction_model import Ending, PredictionModel
from ..engine.prediction_program import scheduled_row
from ..loop.logic import all_of, any_of, negation
from ..loop.signals import Expression
from .update_program import UpdateProgram

_BEYOND = 1.25  # times the latest violation
_REMEMBERED = 0.9  # of that, from one update to the next
_LONGEST = 1 / 3  # of the horizon. A longer probe saves too little to pay for the winner's check


class Probing:
    def __init__(self, m: UpdateProgram) -> None:
        self._m = m
        self.s = m.state(
            "probing",
            asked="the holds for which the search wants its next trial predicted",
            holds="the same while that trial is being tested, and otherwise 0",
            left="the holds that are left of this slice",
            charged="those that the trial used in the slice before",
            spent="whether it began a slice",
            latest="the holds after which recent trials have failed, at the most",
            partial="whether the last trial passed only as far as its short span",
            hopeful="1 once one has in this search, and -1 once a winner has been refused",
        )

    @staticmethod
    def suits(model: PredictionModel) -> bool:
        """A tube and a stride have their own ways of ending early."""
        plain = not (model.has_tube or model.plan or model.strides)
        return plain and model.equations.sampled and model.margins.numel_out(0) > 0

    @property
    def _period(self) -> Expression:
        return self._m.equations.period(*self._m.now)

    @property
    def whole(self) -> Expression:
        return ca.ceil(self._m.v.horizon / self._period)

    @property
    def short(self) -> Expression:
        holds = ca.ceil(_BEYOND * self.s.latest) + 1
        return ca.if_else(holds <= _LONGEST * self.whole, holds, self.whole)

    @property
    def spare(self) -> Expression:
        """The slices that the search may still spend. The reference in force may need one."""
        return self._m.v.predictions_left - negation(self._m["rechecked"])

    def begin_search(self) -> None:
        self.s.set(asked=0, left=0, hopeful=0, latest=_REMEMBERED * self.s.latest)

    def try_step(self, kappa: Expression, holds: Expression) -> None:
        """As `UpdateProgram.try_step`. It adds nothing to the budget."""
        self._m.set(line_kappa=kappa, probing_asked=holds)
        self._m.run("try_step")

    def test(self) -> None:
        """For the supervisor: test the search's candidate."""
        self.s.set(holds=self.s.asked, asked=0, partial=0)
        self._m.run("test")
        self.s.set(holds=0, hopeful=ca.if_else(self.s.hopeful, self.s.hopeful, self.s.partial))

    def predict(self) -> None:
        """In place of `UpdateProgram.predict`, which it calls for any candidate but a search's."""
        m, v, s = self._m, self._m.v, self.s
        with m.when(s.holds > 0):
            self._predict_in_slices()
            s.latest = ca.if_else(
                v.ending > int(Ending.ENTERED), ca.fmax(s.latest, v.holds), s.latest
            )
            s.partial = all_of(s.holds < self.whole, v.ending == int(Ending.COMPLETED))
        with m.otherwise():
            s.set(left=0, spent=1)
            m.predict()

    def _predict_in_slices(self) -> None:
        m, v, s = self._m, self._m.v, self.s
        span = ca.fmin(s.holds * self._period, v.horizon)
        s.set(charged=0, spent=0)
        v.set(tight=v.start_tight, whole_span=v.horizon)
        with m.when(s.left >= 1):
            v.span = ca.fmin(span, ca.floor(s.left) * self._period)
            self._run("predict_start")
            s.set(charged=self._effort, left=s.left - self._effort)
        cut_short = all_of(v.ending == int(Ending.COMPLETED), v.span < span)
        with m.when(any_of(s.charged == 0, cut_short)):
            with m.spending("predictions_left"):
                m.pause()
                v.span = span
                with m.when(s.charged > 0):
                    v.holds -= 1  # its last point was checked, but not held
                    m.load(**scheduled_row(m, m.equations, v.end_t))
                    self._run("predict_sample")
                with m.otherwise():
                    self._run("predict_start")
                s.set(left=self.whole + s.charged - self._effort, spent=1)
            with m.otherwise():
                v.ending = Ending.FAILED
        v.whole_span = 0

    def _run(self, block: str) -> None:
        """A stop in the safe set counts as the whole span, so that it changes no decision."""
        m, v = self._m, self._m.v
        m.run_blocks(block)
        if m.prediction.safe_set:
            entered, holds = v.ending == int(Ending.ENTERED), ca.ceil(v.span / self._period - 1e-6)
            v.set(
                ending=ca.if_else(entered, int(Ending.COMPLETED), v.ending),
                holds=ca.if_else(entered, holds + 1, v.holds),
            )

    @property
    def _effort(self) -> Expression:
        """In holds. One that took more steps or halvings than a hold is allowed counts for more."""
        m, model = self._m, self._m.prediction
        if model.equations.discrete:
            return m.v.holds
        steps = m.v.steps / (model.most_steps(1) - model.most_steps(0))
        halvings = ca.mmax(m.v.halvings) / (model.most_halvings(1) - model.most_halvings(0))
        return ca.mmax(ca.vertcat(m.v.holds, steps, halvings))
