"""The Program of an update, with the variables and the services that all its parts share."""

from collections.abc import Mapping
from typing import Any

import casadi as ca

from ..engine.flow import Flow, State
from ..engine.plans import StoredPlan
from ..engine.prediction_model import Ending, PredictionModel
from ..engine.prediction_program import present_point, scheduled_row, write_prediction
from ..engine.sound_tube.planned import TubePlans
from ..engine.sound_tube.program import SLIVER, SoundTube
from ..engine.work import BLOCKS, PAUSES
from ..loop.equations import finite
from ..loop.logic import all_of, any_of, negation
from ..loop.signals import Expression
from ..loop.tracing import Point
from .held import NO_LIMIT, NO_TIME, Held
from .trim import with_anchor

TRIALS = "(trials)"  # of a search, for each of which the budget has a prediction


class UpdateProgram(Flow):
    """`v` holds the variables of the prediction, and the shared ones that are declared here."""

    probing: Any = None
    """A `Probing`, if the search tries its steps on a short span."""

    def __init__(self, prediction: PredictionModel) -> None:
        super().__init__()
        self.prediction, self.equations = prediction, prediction.equations
        self.questions: list[str] = self.notes.setdefault("questions", [])
        write_prediction(self, prediction)
        n, soft = self.equations.sizes, int(bool(prediction.soft))
        self.declare(
            waiving=("whether the soft limits may break in what is being tested", soft),
            eased=("whether they may under the reference in force", soft),
            assumed=(
                "the samples until the commands from before the start have acted",
                int(bool(self.equations.dead_time)),
            ),
        )
        self.waived = ca.DM(prediction.soft) * self["waiving"] if soft else ca.SX(0)
        """For each margin, whether it may break in what is being tested."""
        self.tube = (
            SoundTube(self, prediction.sound, self.waived, prediction.plan)
            if prediction.sound
            else None
        )
        self.declare(
            elapsed="the seconds since the last update that was kept; infinite after a fault",
            asked=("the target as it was given. In an update, `target` holds the goal", n["r"]),
            aim=("the next waypoint, or else the goal", n["r"]),
            attained=("the reference, or the aim that the last update said it reached", n["r"]),
            blocked="whether the reference can never reach the target",
            outcome="the Outcome",
            status="the CStatus",
            keep="whether the shell is to keep this memory, and the law this reference",
            fault="a Fault of a governor that supplies its own update",
            horizon="how many seconds each prediction lasts",
            predictions_left="the budget of predictions",
            predictions="how many this update has made, beside that of the reference in force",
            failures="how many of its predictions could not be completed",
            fallbacks="1 if a solver proposed nothing, or a reference that did not pass",
            asking="the number of the question that Python is to answer, or 0",
        )
        if sensing := self.equations.sensing:
            self.declare(
                readings=("at a start, those of the sensors; or NaN", sensing.law.sizes["x"])
            )
        if self.tube:
            self.declare(
                certified="whether `r` has a tube that the state is not shown to have left"
            )
        self.v = State(self, {name: name for name in self.spans})
        self.snapshot = self.state(
            "snapshot",
            t="when the update began",
            x=("the state then", n["x"]),
            z=("the law's memory then", n["z"]),
            r=("the reference then", n["r"]),
            delay="the seconds from then until a new reference acts",
            known="whether the reference in force was found safe under these parameters",
            known_for="for how many more seconds that finding holds",
        )
        self.trial = self.state(
            "trial",
            passed="whether the candidate has passed every test so far",
            holding="whether it is the reference in force, which needs only to be safe",
            starting="whether it is one to start from, which may lie on a limit",
            restarting="whether the law's memory starts afresh under it",
            thorough="whether to measure every slack, even once it has failed",
        )
        self.line = self.state(
            "line",
            end=("where the line along which a search steps from `r` ends", n["r"]),
            kappa="the fraction of that way that is being tried",
            longest="the largest kappa that has passed on this line, or 0",
            offer="the largest kappa that a test can vouch for without trying it",
        )
        self.held = Held(self, prediction.entries)
        self._write_predicting()

    @property
    def now(self) -> Point:
        """The point at which a new reference would begin to act."""
        return present_point(self, self.equations)

    @property
    def plan(self) -> StoredPlan:
        """That which is in force at the snapshot, if the governor keeps one."""
        assert self.prediction.plan
        return StoredPlan(self, self.prediction.plan, "plan")

    @property
    def prefix(self) -> StoredPlan:
        """That of the candidate. With no ticks left, the candidate is a constant reference."""
        return StoredPlan(self, self.plan.shape, "prefix")

    @property
    def ticks_left(self) -> Expression:
        """Of the plan in force, once the delay is over."""
        return ca.fmax(self.plan.left - ca.floor(self.snapshot.delay / self["tick"] + 0.5), 0)

    @property
    def span_of_candidate(self) -> Expression:
        """In seconds: its prefix, and then the horizon."""
        if not self.prediction.plan:
            return self.v.horizon
        return self.v.horizon + ca.fmax(self.prefix.left - 1, 0) * self["tick"]

    @property
    def as_sensed(self) -> Point:
        """At a start, that point with what the sensors give in place of the state."""
        sensed = self.equations.sensed(self.now)
        if not self.equations.sensing:
            return sensed
        return sensed._replace(x=ca.if_else(finite(self["readings"]), self["readings"], sensed.x))

    @property
    def under_candidate(self) -> Point:
        """That point, just after the reference has moved to the candidate."""
        now = self.now
        moved = now._replace(r=self.v.candidate)
        retargeted = self.equations.retarget(*moved)
        return moved._replace(z=ca.if_else(any_of(moved.r != now.r), retargeted, now.z))

    def note_work(self) -> None:
        """Leave a Function of the settings, for `Routine.work`."""
        work = [
            self.most("decide", PAUSES),
            self.most("start", PAUSES),
            ca.fmax(self.most("update", BLOCKS), self.most("start", BLOCKS)),
            # The last of the trials that share a slice has its own allowance of steps.
            2 if self.probing else 1,
        ]
        work = ca.vertcat(*work)
        read = [name for name in self.spans if ca.depends_on(work, self[name])]
        function = ca.Function("work", [ca.vertcat(ca.SX(0, 1), *(self[n] for n in read))], [work])
        self.notes["work"] = read, function.serialize()

    def try_step(self, kappa: Expression) -> None:
        """For a search: have the supervisor judge a step. `trial.passed` then tells the result.

        If the reference in force is found unsafe, this ends the search, and does not return.
        """
        self.line.kappa = kappa
        self.tally(TRIALS)
        self.run("try_step")

    def require(
        self, passes: Expression, limit: Expression = NO_LIMIT, ahead: Expression = NO_TIME
    ) -> None:
        """For a test: refuse the candidate unless it `passes`, and note which limit was why."""
        self.held.note(limit, ahead, all_of(self.trial.passed, negation(passes), self._searching))
        self.trial.passed = all_of(self.trial.passed, passes)

    @property
    def _searching(self) -> Expression:
        """A recovery tries references all round, so its refusals tell nothing of the way ahead."""
        return negation(any_of(self.trial.thorough, self.v.waiving))

    @property
    def predicted_violation(self) -> tuple[Expression, Expression]:
        """The limit that the last prediction broke first, and the seconds from the snapshot."""
        v = self.v
        if not v.floor.numel():
            return ca.SX(NO_LIMIT), ca.SX(NO_TIME)
        ahead = ca.fmax(v.lowest_t - (0 if self.tube else self.snapshot.t), 0)
        if self.prediction.strides:  # whose curve passes between the samples
            hold = self.equations.period(*self.now)
            ahead = hold * ca.ceil(ahead / hold - 1e-3)
        limit, ahead = self.held.least(ca.if_else(v.lowest < v.floor, ahead, ca.inf))
        if not self.tube:
            return limit, ahead
        # A tube also fails if the round that is to repeat for ever breaks a limit.
        at_rest = self.held.first(self.tube.s.least < self.tube.s.floor)
        return ca.if_else(limit < 0, at_rest, limit), ca.if_else(limit < 0, NO_TIME, ahead)

    def ask(self, question: str) -> None:
        """Pause for Python, which answers by setting variables. Exported code never asks."""
        if question not in self.questions:
            self.questions.append(question)
        self.v.asking = self.questions.index(question) + 1
        self.pause(counted=False)

    def load_schedule(self) -> None:
        self.load(**scheduled_row(self, self.equations, self.v.t))

    def at_rest(self, anchored: ca.Function, at: Point) -> Expression:
        """The value of a Function of the loop's rest, which may have an anchor."""
        if size := anchored.numel_in(len(at) - 1) - self.equations.sizes["p"]:
            if "rest_anchor" not in self.spans:
                self.declare(rest_anchor=("the rest from which each other is solved for", size))
            at = with_anchor(at, self["rest_anchor"])
        return anchored(*at)

    def steady_margins(self, margins: ca.Function, reads_target: bool) -> Expression:
        """Work out the margins at rest under the candidate. It returns where they are kept."""
        if not self.has_procedure("steady_state"):
            self.declare(steady_margins=("those at rest under the candidate", margins.numel_out(0)))
            at = self.now._replace(r=self.v.candidate)
            with self.procedure("steady_state"):
                at = at if reads_target else at._replace(target=at.r)
                self.set(steady_margins=self.at_rest(margins, at))
        self.run("steady_state")
        return self["steady_margins"]

    def predict(self, nominal: bool = False, ends: bool = False) -> None:
        """Predict the candidate, if the budget allows. Unless `nominal`, that is with any tube.

        A sound tube has no end. If the `ends` are wanted, the loop's own model gives them.
        """
        with self.spending("predictions_left"):
            if nominal or not self.prediction.has_tube or (self.tube and ends):
                self.predict_model()
            elif self.tube:
                self.pause()
            if self.prediction.has_tube and not nominal:
                self.run("predict_tube")
        with self.otherwise():
            self.v.ending = Ending.FAILED

    def predict_model(self) -> None:
        """Predict the loop's own model from `now`, at no cost to the budget."""
        if self.prediction.robust:
            self.v.delay = 0
        self.run_blocks("predict_nominal" if self.prediction.robust else "predict", pauses=1)

    def predict_from(self, values: Mapping[str, Expression], name: str) -> None:
        """Predict with the tube from other values of some variables, which are then put back."""
        sizes = {k: (f"`{k}`, while it is set aside", self[k].numel()) for k in values}
        aside = self.state(name, **sizes)
        aside.set(**{k: self[k] for k in values})
        self.set(**values)
        self.run_blocks("predict", pauses=1)
        self.set(**{k: getattr(aside, k) for k in values})
        self.load_schedule()

    def in_holds(self, seconds: Expression) -> Expression:
        """Of the sound tube. Only under continuous feedback can a part of one have passed."""
        holds = seconds / self["tube_hold"]
        whole = ca.floor(holds + 0.5)
        exact = any_of(self.equations.sampled, ca.fabs(holds - whole) < SLIVER)
        return ca.if_else(exact, whole, holds)

    def present_origin(self, candidate: Expression) -> dict[str, Expression]:
        """That of a sound tube. In a start, the law begins under the candidate."""
        snapshot, starting = self.snapshot, self.trial.starting
        assert self.tube
        plans = TubePlans.origin_of(self.prefix, self.plan) if self.prediction.plan else {}
        first = ca.if_else(plans["left"] > 0, self.v.r, candidate) if plans else candidate
        return (
            self.tube.from_known(snapshot.x)
            | plans
            | {
                "assumed": self["assumed"] if self.tube.model.assumed else 0,
                "z": ca.if_else(starting, self.v.z, snapshot.z),
                "r": ca.if_else(starting, first, snapshot.r),
                "delay": self.in_holds(snapshot.delay),
                "candidate": candidate,
                "lead": self._until_next_update(),
            }
        )

    def _until_next_update(self) -> Expression:
        """In holds, for a continuous law whose periodic update does not fall at the snapshot."""
        if self.equations.sampled or not self.equations.timed:
            return 0
        holds = self.in_holds(self.snapshot.t)
        return ca.ceil(holds) - holds

    def enclose(self, origin: Mapping[str, Expression], settling: int = 0) -> None:
        """Follow a sound tube until it closes or fails."""
        assert self.tube
        unplanned = {"left": 0, "held_left": 0} if self.prediction.plan else {}
        self.tube.set_origin({"assumed": 0, "spread": 0, **unplanned, **origin})
        self.tube.s.settling = settling
        self.run("enclose")

    def _write_predicting(self) -> None:
        """A tube must span the delay too, so it begins at the snapshot."""
        v, snapshot = self.v, self.snapshot
        if self.tube:
            with self.procedure("predict_tube"):
                with self.when(all_of(self.trial.holding, v.certified)):
                    v.ending = Ending.COMPLETED
                with self.otherwise():
                    self.enclose(self.present_origin(v.candidate))
        if not self.prediction.robust:
            return
        with self.procedure("predict_tube"):
            vouched = ca.if_else(all_of(self.trial.holding, snapshot.known), snapshot.known_for, 0)
            v.set(delay=snapshot.delay, trusted_until=snapshot.t + ca.fmax(snapshot.delay, vouched))
            names = "txzr" if self.prediction.plan else "txz"
            then = {k: ca.if_else(v.delay > 0, getattr(snapshot, k), self[k]) for k in names}
            self.predict_from(then, "ahead")
