"""The safety filter's part of an update. In plain Python:

    draft = the law's own command, and then what is left of the plan in force
    for a few rounds:
        draft = a Newton step from it toward the request, if that is better
        if the request itself, and then the rest of the draft, looks safe: test that
    if that has not passed: test the draft

If nothing passes, or there is no request, the plan in force goes on: it is the backup.
"""

from dataclasses import dataclass

import casadi as ca

from ...loop.logic import all_of, any_of, negation
from ..parts import PlanSearch
from ..safety.own_command import keeps_own_limits
from ..update_program import UpdateProgram
from .planner import CONVERGED, TOLERANCE, Planner
from .rollout import ACTIVE, Horizon

_NUDGE = 1e-3  # of the way from a command to the request
_MOST_TESTS = 2  # of the request itself
_ROUNDS, _BARRIER, _LIGHTEST = 12, 3e-3, 1e-5  # its weight halves with each round


@dataclass(frozen=True, eq=False, kw_only=True)
class Filtering(PlanSearch):
    horizon: Horizon

    def write(self, m: UpdateProgram) -> None:
        planner, v = Planner(m, self.horizon), m.v
        newton, rollout, request = planner.newton, planner.rollout, m["feed"]
        s = m.state(
            "filter",
            nearest=(
                "from the state to the reference that rests nearest",
                v.r.numel() * v.x.numel(),
            ),
            warm="whether the last update had a request too",
            within="whether the request keeps the limits on the command alone",
            tests_left="the budget for testing it",
            drafted="whether the draft is new",
            changed="whether the command that is given is another",
        )
        planner.write_testing()
        s.set(changed=m["fed"] + m["feed_refused"], warm=all_of(s.warm, m["fed"]))
        m.return_if(negation(m["fed"]))

        planner.draft_from_plan(negation(s.warm), _BARRIER)
        rollout.s.r = newton.draft.tail
        m.run("rest")
        away = ca.reshape(s.nearest, v.r.numel(), -1) @ (v.x - rollout.at_rest.x)
        rollout.costing.set(requested=request, centre=rollout.s.r + away)
        s.set(warm=1, within=keeps_own_limits(m, request), drafted=0)

        with m.allowing("filter_tests_left", _MOST_TESTS), m.repeat(_ROUNDS) as done:
            rollout.s.mu = ca.fmax(_BARRIER / 2**done, _LIGHTEST)
            m.run("roll_out_draft")
            newton.improve(ca.SX(1), TOLERANCE)
            s.drafted = any_of(s.drafted, newton.s.improved)
            with m.when(s.within):
                rollout.trial.take(m, newton.draft)
                m.set(trial_plan_command=request, planner_exact=1, planner_give_up=-2 * TOLERANCE)
                m.run("roll_out")
                with m.when(rollout.s.worst > rollout.s.give_up), m.spending("filter_tests_left"):
                    m.run("test_trial")
                    s.changed = negation(m["planned"])
                    m.held.clear(m["planned"])
                    m.return_if(m["planned"])
            converged = any_of(negation(newton.s.improved), newton.s.used < CONVERGED)
            m.stop_loop_if(all_of(rollout.s.mu <= _LIGHTEST, converged))
        with m.when(s.drafted):
            m.run("roll_out_draft")
            m.run("test_trial")
        self._note_limit(m, planner)

    def _note_limit(self, m: UpdateProgram, planner: Planner) -> None:
        """That on the command alone, if the request is clipped to one; or else the draft's."""
        command, s = planner.newton.draft.command, planner.rollout.s
        limit, ahead = ca.vertsplit(planner.newton.s.active)
        m.held.note(limit, ahead, limit >= 0)
        given, asked = (
            m.prediction.margins(*m.now._replace(u=u))
            for u in (command, command + _NUDGE * (m["feed"] - command))
        )
        clipped = ca.DM(self.horizon.shape.on_command) * (asked < given) * (given < ACTIVE * s.room)
        m.held.note(m.held.first(clipped), m.snapshot.delay, any_of(clipped))
