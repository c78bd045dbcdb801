"""The stepper: integrate a loop, follow its margins, and stop at its events.

The simulator and the prediction both call its block "step". In plain Python that call is:

    while True:
        try a step, no longer than to `until`                            # "step"
        bound the margins and the events over all of it                  # watch.py
        if its error or its interpolant's is too large, or several switches changed sign:
            continue                                  # with a shorter step
        scan it for whatever the bounds left in doubt # "review", scan.py
        if it passed over a pulse in the rate, or an event that is not yet located:
            continue                                  # "shorten"
        move to its end, and keep its least margins   # "accept"
        if it reached `until` or an event, or the caller wants to stop:
            return

The interpolant is the polynomial that the step follows. It is kept as the control points of a
Bezier curve, since it lies within their range. Three kinds of quantity are watched along it:

- a margin, whose least value is recorded. A broken margin does not stop a step;
- an event, such as arrival, at which the step must end;
- a switch: `a - b` for a comparison `a < b` inside the rate. Where one changes sign and changes
  back, the rate has a pulse, which the integrator's stages might all miss.

The call also returns, with `stuck` set, if it runs out of steps or no step is accurate enough. An
event is located by steps that each go half way to `event_deadline`, until one that holds it is no
longer than `resolution * (1 + coarsening)`. That length grows fourfold whenever the deadline passes
without the event.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import casadi as ca

from ..loop.equations import Equations
from ..loop.logic import all_of, any_of, first_of, negation
from ..loop.signals import Expression
from ..loop.tracing import Point
from .integrators import CARRIED, Step, StepMethod, adaptive_step
from .program import Program
from .scan import running_minimum
from .watch import Screening, Watch, Watcher


def declare_stepper(m: Program, eq: Equations, margins: int) -> None:
    """The variables that a caller sets or reads. Set `fresh_start` before the first call."""
    integrated = eq.sizes["x"] + eq.sizes["z"] * bool(eq.memory_rate)
    m.declare(
        scale=("the typical size of each integrated value", integrated),
        tolerance="the error allowed in a step, relative to that size",
        max_steps="the solver's limit on steps",
        steps="the steps tried since the caller last reset the count",
        all_steps="the steps tried in all",
        h="the step size to try next",
        rejected="whether the last step's error was too large",
        event_deadline="a time by which an event is known to have happened, or infinity",
        switch_at="where the next step must end: in a pulse, or half way along a split step",
        coarsening="the extra resolutions allowed, after short steps failed to find an event again",
        landed="whether the last step ended at `until`",
        found_event="whether the last step held an event",
        stuck="whether the steps ran out, or one too short to advance time was still inaccurate",
        unproved="whether a scan ran out of halvings with a sign in doubt",
        floor=("the value below which each margin is broken", margins),
        lowest=("the least value that each margin has taken", margins),
        lowest_t=("when each margin was least", margins),
        loose_bound=(
            "the least bound of each margin that showed its sign but not its value",
            margins,
        ),
        highest=("the greatest finite value that each margin has taken", margins),
    )


def fresh_start() -> dict[str, float]:
    """The values with which a run or a prediction begins."""
    cleared = dict.fromkeys(("steps", "rejected", "stuck", "found_event", "unproved"), 0.0)
    return (
        cleared
        | dict.fromkeys(("event_deadline", "switch_at", "lowest", "loose_bound"), ca.inf)
        | {"highest": -ca.inf}
    )


def note_margins(m: Program, t: Expression, margins: Expression) -> dict[str, Expression]:
    """`lowest` and `lowest_t` after a sample that the caller takes between steps."""
    lowest, when = running_minimum(m["lowest"], m["lowest_t"], t, margins)
    return {"lowest": lowest, "lowest_t": when}


@dataclass(frozen=True, eq=False, kw_only=True)
class Stepper:
    """What to integrate, and what to watch. Expressions are in the Program's variables."""

    program: Program
    equations: Equations
    method: StepMethod
    at: Point  # the point that moves: its time, state, law's memory, reference, command and so on
    names: tuple[str, str, str]  # of the variables that hold its t, x and z
    until: Expression  # no step goes past this time
    tolerance: Expression
    most_steps: Expression  # that `steps` may count
    watch: Watch
    longest_step: Expression = ca.inf
    resolution: Expression = ca.inf  # the seconds to which an event is located
    integrals: str | None = None  # the variable that sums the loop's accumulated outputs
    stop: Callable[[Point, Expression], Expression] = lambda at, lowest: 0  # after this step?
    exported: bool = False  # if it may be, this machine must round exactly as the export does
    _carried: dict[str, Expression] = field(default_factory=dict, init=False)

    def write(self) -> Watcher:
        """Add the block "step", and those that follow it."""
        m, size = self.program, self.program["scale"].numel()
        h, lands = self._step_size()
        step = self._attempt(h)
        points = [point[:size] for point in step.inside.control_points()]
        m.declare(
            trial_t="when the step that is being tried ends",
            trial_curve=("the control points of its interpolant", len(points) * size),
            trial_totals=("the accumulated outputs at its end", step.y.numel() - size),
        )
        watcher = Watcher(m, self.watch, self.equations, self.at)
        curve = list(ca.vertsplit(m["trial_curve"], size))
        if self._in_parts:
            self._write_stages(step, h)
        self._write_attempt(watcher, step, points, h, lands)
        self._write_review(watcher.write_scans(curve, then="review"))
        self._write_acceptance(curve[-1])
        if not self.exported:
            m.mark_as_stages(*(("step", "stages", "interpolate") if self._in_parts else ("step",)))
        return watcher

    @property
    def _resolution(self) -> Expression:
        return self.resolution * (1 + self.program["coarsening"])

    @property
    def _in_parts(self) -> bool:
        """Whether the step is spread over blocks: see `_write_stages`."""
        return self.method == "dop853"

    @property
    def _retry(self) -> str:
        """The block that begins each step after the first of a call."""
        return "stages" if self._in_parts else "step"

    def _carry(self, name: str, value: Expression) -> Expression:
        if not self._in_parts:
            return value
        self.program.declare(**{name: (CARRIED[name], value.numel())})
        self._carried[name] = value
        return self.program[name]

    def _step_size(self) -> tuple[Expression, Expression]:
        """The next step's size, and whether it ends at `until`."""
        m, t = self.program, self.at.t
        to_event = ca.fmax((m["event_deadline"] - t) / 2, self._resolution / 2)
        wanted = ca.mmin(ca.vertcat(m["h"], self.longest_step, to_event, m["switch_at"] - t))
        lands = all_of(t + 1.01 * wanted >= self.until, m["switch_at"] >= self.until)
        return ca.if_else(lands, self.until - t, wanted), lands

    def _attempt(self, h: Expression) -> Step:
        m, eq, at = self.program, self.equations, self.at
        totals = m[self.integrals] if self.integrals else ca.SX(0, 1)

        def rate(t: Expression, y: Expression) -> Expression:
            point = eq.moved(at, t, y)
            summed = eq.accumulated(*point) if self.integrals else ca.SX(0, 1)
            return ca.vertcat(eq.rates(point), summed)

        y = ca.vertcat(eq.integrated(at), totals)
        scale = ca.vertcat(m["scale"], ca.SX.ones(totals.numel()))
        allowed = self.tolerance * ca.fmax(scale, ca.fabs(y))
        return adaptive_step(
            self.method, rate, at.t, y, h, allowed, m["scale"].numel(), self._carry
        )

    def _screen(self, watcher: Watcher, points: list[Expression], end_t: Expression) -> Screening:
        return watcher.screen(points, end_t)

    def _write_stages(self, step: Step, h: Expression) -> None:
        """Of a dop853 step's 17 rates, the first is the last step's, and five need to be worked out
        only if its error passes. So the block "interpolate" is left with those five."""
        m, t, carried = self.program, self.at.t, self._carried
        m.block("step", {"first_rate": carried["first_rate"]}, "stages")
        error = carried["trial_error"]
        # A NaN, or a step that is stuck, goes on to be judged in full.
        retry = all_of(error > 1, m["steps"] < self.most_steps, t + h > t)
        shorter = h * step._replace(error=error).growth(m["rejected"])
        m.block(
            "stages",
            {
                "trial_error": error,
                "trial_stages": carried["trial_stages"],
                "h": ca.if_else(retry, shorter, m["h"]),
                "rejected": any_of(retry, m["rejected"]),
                "steps": m["steps"] + retry,
                "all_steps": m["all_steps"] + retry,
            },
            m.branch((retry, "stages"), otherwise="interpolate"),
        )

    def _write_attempt(
        self,
        watcher: Watcher,
        step: Step,
        points: list[Expression],
        h: Expression,
        lands: Expression,
    ) -> None:
        m, t = self.program, self.at.t
        end_t = ca.if_else(lands, self.until, t + h)
        screening = self._screen(watcher, points, end_t)
        accurate = step.error <= 1
        stuck = any_of(m["steps"] >= self.most_steps, all_of(negation(accurate), t + h <= t))
        # If two switches changed sign, a pulse may lie between them. Halve the step until they
        # fall in different steps, or at one instant.
        split = all_of(screening.may_hide_pulse, h > 1e-10 * ca.fmax(ca.fabs(t), m["h"]))
        # A step that was cut short for another reason than its error says nothing against `h`.
        kept = ca.if_else(all_of(accurate, h < m["h"]), m["h"], 0)
        m.block(
            "interpolate" if self._in_parts else "step",
            screening.assign
            | ({"last_rate": self._carried["last_rate"]} if self._in_parts else {})
            | {
                "highest": ca.if_else(accurate, screening.assign["highest"], m["highest"]),
                "trial_t": end_t,
                "trial_curve": ca.vertcat(*points),
                "trial_totals": ca.vertsplit(step.y, [0, points[0].numel(), step.y.numel()])[1],
                "switch_at": first_of(
                    (negation(accurate), m["switch_at"]), (split, t + h / 2), otherwise=ca.inf
                ),
                "h": ca.fmax(h * step.growth(m["rejected"]), kept),
                "rejected": negation(accurate),
                "steps": m["steps"] + 1,
                "all_steps": m["all_steps"] + 1,
                "landed": all_of(lands, negation(stuck)),
                "stuck": stuck,
            },
            m.branch(
                (stuck, m.RETURN),
                (any_of(negation(accurate), split), self._retry),
                (screening.needs_review, "review"),
                otherwise="accept",
            ),
        )

    def _write_review(self, scans: list[tuple[Expression, str]]) -> None:
        """Each scan comes back here, until the step is shortened or nothing is left in doubt."""
        m, t = self.program, self.at.t
        overshot = all_of(m["trial_event_t"] < ca.inf, m["trial_t"] - t > self._resolution)
        pulse = all_of(m["switch_at"] > t, m["switch_at"] < m["trial_t"])
        too_long = any_of(pulse, overshot)
        m.block("review", {}, m.branch((too_long, "shorten"), *scans, otherwise="accept"))
        deadline = ca.if_else(pulse, m["event_deadline"], m["trial_event_t"])
        m.block("shorten", {"event_deadline": deadline}, self._retry)

    def _write_acceptance(self, y: Expression) -> None:
        m, restored = self.program, self.watch.halvings_restored
        end = self.equations.moved(self.at, m["trial_t"], y)
        found_event, passed = m["trial_event_t"] < ca.inf, end.t >= m["event_deadline"]
        # Very short steps may not change the state at all. So each time that they pass the deadline
        # without meeting the event, it is located four times more coarsely.
        coarsening = first_of(
            (found_event, 0), (passed, 4 * m["coarsening"] + 3), otherwise=m["coarsening"]
        )
        done = any_of(m["landed"], found_event, self.stop(end, m["trial_lowest"]))
        m.block(
            "accept",
            dict(zip(self.names, end[:3], strict=True))
            | ({self.integrals: m["trial_totals"]} if self.integrals else {})
            | ({"first_rate": m["last_rate"]} if self._in_parts else {})
            | ({"halvings": ca.fmax(m["halvings"] - restored, 0)} if restored else {})
            | {
                "lowest": m["trial_lowest"],
                "lowest_t": m["trial_lowest_t"],
                "found_event": found_event,
                "event_deadline": ca.if_else(
                    any_of(found_event, passed), ca.inf, m["event_deadline"]
                ),
                "switch_at": ca.inf,
                "coarsening": coarsening,
            },
            m.branch((done, m.RETURN), otherwise=self._retry),
        )
