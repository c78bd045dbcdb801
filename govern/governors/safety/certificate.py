"""The certificate: the last sound tube that passed, which vouches for the reference in force.

While the truth is inside its bounds, the state stays in that tube for ever. So that reference is
never checked afresh, and no update can fail. A state outside it shows that the bounds are wrong.
"""

import casadi as ca

from ...engine.plans import StoredPlan
from ...engine.sound_tube.planned import TubePlans
from ...engine.sound_tube.program import INSIDE
from ...loop.logic import all_of, any_of, negation
from ...loop.signals import Expression
from ..update_program import UpdateProgram

_ORIGIN = ("x", "z", "r", "delay", "candidate", "lead", "assumed", "spread")


class Certificate:
    def __init__(self, m: UpdateProgram) -> None:
        assert m.tube
        self.m, self.tube, origin = m, m.tube, m.tube.origin
        self.s = m.state(
            "certificate",
            **{name: (f"its tube's `{name}`", getattr(origin, name).numel()) for name in _ORIGIN},
            issued="whether there is one",
            age="the holds since its origin",
            alarm="how far outside it a state must be, to show that the bounds are wrong",
            refuted="whether this update found the state that far outside",
        )
        self._plans = []
        if shape := m.prediction.plan:
            self._plans = [
                StoredPlan.declared(m, shape, "certificate_prefix", "its tube's prefix"),
                StoredPlan.declared(m, shape, "certificate_held", "the plan before that"),
            ]
        with m.entry("probe_tube"):  # for Python, which tunes the tube
            m.run("enclose")

    def consult(self) -> None:
        """Set `certified`, unless a parameter has changed or the state has left the tube."""
        m, v, s, tube = self.m, self.m.v, self.s, self.tube
        tube.s.narrowed = 0
        last = ca.if_else(m.plan.left > 0, m.plan.tail, v.r) if self._plans else v.r
        with m.when(all_of(s.issued, m.snapshot.known, last == s.candidate)):
            s.age = tube.within_last_round(s.age + m.in_holds(v.elapsed), s.delay)
            plans = TubePlans.origin_of(*self._plans) if self._plans else {}
            tube.set_origin({name: getattr(s, name) for name in _ORIGIN} | plans)
            tube.s.set(age=s.age, settling=0)
            v.waiving = v.eased  # as it was when the certificate was issued
            v.set(floor=ca.if_else(m.waived, -ca.inf, -m["leeway"]), stop_on_violation=1)
            m.run("locate")
            v.waiving = 0
            v.certified = tube.s.distance <= INSIDE
            s.refuted = all_of(tube.s.distance > s.alarm, tube.s.distance < ca.inf)
        if tube.model.observe:
            with m.when(tube.s.narrowed):
                tube.beginning.learn(tube.s.known, m.in_holds(v.elapsed))
            with m.otherwise():
                tube.assume_estimate(first=negation(s.issued))

    def renew(self, safe: Expression) -> None:
        """As an entry ends. A reference that is safe but not `certified` has just passed a tube."""
        m, v, s = self.m, self.m.v, self.s
        moved, last = any_of(v.r != m.snapshot.r), v.r
        if self._plans:
            moved = all_of(moved, negation(m["plan_goes_on"]))
            last = ca.if_else(m.prefix.left > 0, m.prefix.tail, v.r)
        with m.when(all_of(safe, any_of(moved, negation(v.certified)))):
            origin = m.present_origin(last)
            s.set(**{name: origin[name] for name in _ORIGIN}, issued=1, age=0)
            if self._plans:
                self._plans[0].take(m, m.prefix)
                self._plans[1].take(m, m.plan)
