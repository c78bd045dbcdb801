"""The plan governor's part of an update. In plain Python:

    draft = what is left of the plan in force
    for a few rounds: draft = a Newton step from it, if that is better and obeys the rules below
    if the aim itself, held constant, would arrive no later: test that
    if that has not passed, and the draft is new: test the draft

If nothing passes, the plan in force goes on. Once that is over, the supervisor steps along the line
to the aim, as for a reference governor. Two rules make it arrive wherever that governor does,
whatever the Newton step proposes:

- Once a plan arrives, none that arrives later is taken. So its deadline counts down.
- Until then, the tail must come nearer to the aim than ever before, by a stride, within the length
  of a plan. After one failure a plan is taken only if it halves that distance, so few are.
"""

from dataclasses import dataclass

import casadi as ca

from ...engine.flow import State
from ...loop.logic import all_of, any_of, negation
from ..parts import PlanSearch
from ..update_program import UpdateProgram
from .costs import Delay
from .newton import Newton
from .planner import CONVERGED, TOLERANCE, Planner
from .rollout import Horizon

_BARRIER = 1e-3  # its weight, as a share of what a stage's delay costs
_COLD = 0.02  # the weight for which the first multipliers are made
_JUMP, _COOLING = 1000, 5  # times the weight, after the aim has jumped; and its fall with each step
_ROUNDS = 2  # with one, a slew arrives 3.4% late, and with two 1.7%
_SETTLED = 3  # updates in which no plan has beaten the constant aim, which is then left alone


@dataclass(frozen=True, eq=False, kw_only=True)
class Quickest(PlanSearch):
    horizon: Horizon
    cost: Delay  # the same as its own

    def newton(self) -> type[Newton]:
        """Which a benchmark replaces, to spoil the step."""
        return Newton

    def write(self, m: UpdateProgram) -> None:
        planner, v = Planner(m, self.horizon, self.newton()), m.v
        s = m.state(
            "quickest",
            aim=("that of the last update", v.r.numel()),
            begun="whether there has been one",
            moving="whether the aim moved in it",
            heat="times the barrier's weight",
            stride="the size of the reference, in tolerances",
            record="the nearest that a tail has been to the aim, in tolerances",
            idle="the seconds since that was beaten",
            due="and those until the law is to run alone, though noise keeps it from arriving",
            settled="for how many updates the reference has been the aim",
            plain="the arrival of the constant aim, or NaN if that is not to be tried",
            cold="whether the multipliers mean nothing",
            changed="whether the draft is new",
        )
        planner.write_testing()
        self._take_aim(m, s, planner)
        m.return_if(s.settled >= _SETTLED)
        self._try_aim(m, s, planner)
        self._improve(m, s, planner)

        newton, trial = planner.newton.s, planner.rollout.trial
        hurried = any_of(v.aim != v.target, s.due <= 0, newton.worst <= -TOLERANCE)
        sooner = all_of(s.plain <= newton.arrival, s.plain < ca.inf)
        with m.when(all_of(s.plain <= ca.inf, any_of(sooner, hurried))):
            self._aim_as_trial(m, planner)
            m.run("test_trial")
        m.held.note(newton.active[0], newton.active[1], negation(m["planned"]))
        with m.when(all_of(s.changed, negation(m["planned"]))):
            if planner.rollout.tightens:
                m.run("roll_out_draft")
            trial.take(m, planner.newton.draft)
            planner.rollout.s.worst = newton.worst
            m.run("test_trial")
            stages = ca.if_else(m["planned"], newton.arrival + self.horizon.stages, ca.inf)
            s.due = ca.fmin(s.due, stages * planner.rollout.s.seconds)

    def _way(self, m: UpdateProgram, planner: Planner, reference: ca.SX) -> ca.SX:
        return self.cost.way(planner.rollout.costing, reference - m.v.aim)

    def _take_aim(self, m: UpdateProgram, s: State, planner: Planner) -> None:
        v, rollout, size = m.v, planner.rollout, m.v.r.numel()
        moved = any_of(v.aim != s.aim)
        if rollout.previews:
            ahead = ca.reshape(m["feed"], size, -1)
            varies = any_of(ca.vec(ahead != ca.repmat(v.asked, 1, ahead.size2())))
            rollout.s.previewing = all_of(m["fed"], varies, all_of(v.aim == v.target))
            moved = any_of(moved, rollout.s.previewing)
        anew, elapsed = any_of(moved, negation(s.begun)), planner.elapsed
        way = self._way(m, planner, ca.if_else(m.ticks_left > 0, m.plan.tail, v.r))
        patient = s.idle < self.horizon.stages * rollout.s.seconds
        beaten = any_of(anew, way < ca.if_else(patient, _to_beat(s), s.record))
        resting = all_of(negation(anew), m.ticks_left == 0, all_of(v.r == v.aim))
        s.set(
            aim=v.aim,
            moving=moved,
            heat=ca.if_else(all_of(moved, s.begun, negation(s.moving)), _JUMP, ca.fmax(s.heat, 1)),
            record=ca.if_else(beaten, way, s.record),
            idle=ca.if_else(any_of(anew, all_of(beaten, patient)), 0, s.idle + elapsed),
            due=ca.if_else(anew, ca.inf, s.due - elapsed),
            settled=ca.if_else(resting, ca.fmin(s.settled + 1, _SETTLED), 0),
            cold=any_of(negation(s.begun), s.settled >= _SETTLED),
            begun=1,
        )

    def _aim_as_trial(self, m: UpdateProgram, planner: Planner) -> None:
        m.set(trial_plan_left=0, planner_row=m.v.aim)
        m.store("trial_plan_rows", self.horizon.shape.pieces, "planner_row")

    def _try_aim(self, m: UpdateProgram, s: State, planner: Planner) -> None:
        rollout, cost = planner.rollout, self.cost
        rollout.s.r = m.v.aim
        m.run("rest")
        rollout.costing.goal = cost.errors.outputs(*rollout.at_rest)
        self._aim_as_trial(m, planner)
        # A goal beside a limit has less than the back-off to spare at rest.
        rollout.s.set(give_up=-4 * TOLERANCE, mu=0)
        m.run("roll_out")
        fits = all_of(rollout.s.worst > rollout.s.give_up, negation(any_of(rollout.s.previewing)))
        s.plain = ca.if_else(fits, rollout.s.arrival, ca.SX(float("nan")))

    def _improve(self, m: UpdateProgram, s: State, planner: Planner) -> None:
        newton, rolled = planner.newton, planner.rollout.s
        planner.draft_from_plan(s.cold, _COLD)
        m.run("roll_out_draft")
        s.changed = 0
        patient = s.idle < self.horizon.stages * rolled.seconds
        way = self._way(m, planner, planner.rollout.trial.tail)
        nearer = any_of(patient, way < ca.fmin(s.record / 2, s.record - 1))
        # A draft that no longer keeps the limits has no arrival to defend.
        bound = all_of(newton.s.arrival < ca.inf, newton.s.worst > -TOLERANCE, negation(s.moving))
        allowed = ca.if_else(bound, rolled.arrival <= newton.s.arrival, nearer)
        with m.repeat(_ROUNDS):
            rolled.mu = s.heat * _BARRIER * (rolled.dearest - rolled.cheapest + 1e-3)
            s.heat = ca.fmax(s.heat / _COOLING, 1)
            newton.improve(allowed, TOLERANCE)
            m.stop_loop_if(negation(newton.s.improved))
            s.changed = 1
            m.stop_loop_if(all_of(newton.s.length == 1, newton.s.used < CONVERGED))


def _to_beat(s: State) -> ca.SX:
    """A record must be beaten by a stride, or by half of it if that is less, and by a tolerance."""
    return s.record - ca.fmax(ca.fmin(s.stride, s.record / 2), 1)
