"""Move an admissible reference nearer to the target, by cutting planes. It stands for this Python:

    while the last pass found a nearer reference:
        point, cuts = the target, none
        linearise the margins at rest about the best reference so far (at first, about the target)
        until the point is admissible:
            if a linearised margin is broken there: add it as a cut, and project on all the cuts
            else: linearise again, about the point

Where the admissible references are convex, every cut is valid and the first pass finds the nearest
(Kelley, "The Cutting-Plane Method for Solving Convex Programs"). Round an obstacle a cut is too
cautious, so the passes slide along it to a local optimum. Only the active cuts are kept, by the
dual method of Goldfarb and Idnani, "A Numerically Stable Dual Method for Solving Strictly Convex
Quadratic Programs". A result is used only if it is admissible, so no failure here is unsafe.
"""

import casadi as ca

from ...engine.flow import State
from ...engine.matrices import Stored
from ...loop.algebra import factorised
from ...loop.equations import finite, least
from ...loop.logic import all_of, any_of, first_of, negation
from ...loop.signals import Expression
from ..equilibrium import INSIDE
from ..update_program import UpdateProgram

_PASSES, _ROUNDS_IN_PASS, _ROUNDS = 24, 240, 600
_GROWTH = 1.4  # of how far inside the cuts aim, at each linearisation, so that a pass ends
_WORTHWHILE = 1e-8  # the share of the squared distance that a pass must gain


def write_projection(m: UpdateProgram, goal: State, margins: ca.Function) -> None:
    """Improve `goal.reference`. The procedure "admit" leaves `goal.slack` for the candidate."""
    v, size, limits = m.v, m.v.r.numel(), margins.numel_out(0)
    s = m.state(
        "cut",
        metric=("the inverse of the weight by which distance is measured", size * size),
        parallel="the squared sine of the angle below which two cuts count as parallel",
        point=("the nearest to the target that keeps the cuts", size),
        about=("the reference at which the margins were linearised", size),
        slack=("their slacks there", limits),
        used=("for each margin, whether this linearisation of it has been a cut", limits),
        backoff="the slack that a cut aims for",
        added="whether a cut has been added since the last linearisation",
        normals=("those of the active cuts, as columns; 0 for a free place", size * size),
        multipliers=("theirs", size),
        normal=("that of the cut that is being added", size),
        multiplier="its own",
        violation="by how far the point breaks it",
        rounds_left="the budget of rounds, for all passes",
        gained="whether this pass found a nearer reference",
    )
    metric = ca.reshape(s.metric, size, size)
    at = m.now._replace(r=s.about, target=s.about)
    try:  # forward, so that a margin with no slope does not spoil the others
        slopes = ca.horzcat(
            *(ca.jtimes(m.at_rest(margins, at), s.about, e) for e in ca.horzsplit(ca.SX.eye(size)))
        )
    except RuntimeError:
        return  # the model has no derivatives, so the goal stays on the line to the target
    slopes = ca.sparsify(ca.diag(1 / goal.floor) @ slopes)
    jacobian = Stored(m, "cut_jacobian", "that of the slacks at `about`", slopes.sparsity())

    def distance(reference: Expression) -> Expression:
        return ca.dot(reference - v.target, factorised(metric)(reference - v.target))

    with m.procedure("linearise", rare=True):
        v.candidate = s.about
        m.run("admit")
        m.set(**jacobian.set(slopes))
        s.set(slack=goal.slack, used=0, added=0, backoff=ca.fmin(_GROWTH * s.backoff, 1))
    _write_choice(m, s, jacobian.value, metric)
    _write_adding(m, s, metric)

    with m.procedure("project", rare=True), m.allowing("cut_rounds_left", _ROUNDS):  # noqa: SIM117
        with m.repeat(_PASSES) as number:
            s.set(point=v.target, normals=0, multipliers=0, backoff=INSIDE, gained=0)
            s.about = ca.if_else(number == 0, v.target, goal.reference)
            m.run("linearise")
            with m.repeat(_ROUNDS_IN_PASS):
                m.stop_loop_if(any_of(s.rounds_left < 1, negation(finite(s.point))))
                with m.spending("cut_rounds_left"):
                    m.run("choose_cut")
                    with m.when(s.violation > 0):
                        m.run("add_cut")
                    with m.otherwise():
                        v.candidate = s.point
                        m.run("admit")
                        with m.when(least(goal.slack) >= INSIDE / 2):
                            ratio = distance(s.point) / distance(goal.reference)
                            s.gained = ratio < 1 - _WORTHWHILE
                            goal.reference = ca.if_else(ratio < 1, s.point, goal.reference)
                            m.stop_loop_if(True)
                        # Where the margins have no slope, look nearer to what is admissible.
                        s.about = ca.if_else(s.added, s.point, (s.about + goal.reference) / 2)
                        m.run("linearise")
            m.stop_loop_if(all_of(number > 0, negation(s.gained)))
    m.run("project")


def _first(flags: Expression) -> Expression:
    """With 1 only at the first entry that is true."""
    entries = ca.vertsplit(ca.densify(flags))
    return ca.vertcat(*(all_of(e, negation(any_of(*entries[:k]))) for k, e in enumerate(entries)))


def _write_choice(m: UpdateProgram, s: State, jacobian: Expression, metric: Expression) -> None:
    """Set `normal` and `violation` for the linearised margin that is furthest from the point."""
    with m.procedure("choose_cut", rare=True):
        normal, violation, chosen = ca.SX.zeros(s.point.numel()), ca.SX(0), ca.SX(-1)
        for k in sorted(set(jacobian.sparsity().row())):
            row = ca.densify(jacobian[k, :].T)
            length = ca.sqrt(ca.dot(row, metric @ row))
            far = (s.backoff - s.slack[k] - ca.dot(row, s.point - s.about)) / length
            further = all_of(negation(s.used[k]), finite(far), far > violation)
            normal = ca.if_else(further, row / length, normal)
            violation, chosen = ca.if_else(further, far, violation), ca.if_else(further, k, chosen)
        used = ca.fmax(s.used, ca.vertcat(*(chosen == k for k in range(s.used.numel()))))
        s.set(normal=normal, violation=violation, used=used, multiplier=0)


def _write_adding(m: UpdateProgram, s: State, metric: Expression) -> None:
    """Move the point on to the new cut. Each active cut whose multiplier reaches 0 is dropped."""
    size = s.point.numel()
    normals = ca.reshape(s.normals, size, size)
    free = ca.sum1(normals**2).T == 0
    shares = factorised(normals.T @ metric @ normals + ca.diag(free))(normals.T @ metric @ s.normal)
    direction = metric @ (s.normal - normals @ shares)
    gain = ca.dot(direction, s.normal)
    to_cut = ca.if_else(all_of(any_of(free), gain > s.parallel), s.violation / gain, ca.inf)
    to_zero = ca.if_else(shares > 0, s.multipliers / shares, ca.inf)
    step, arrives = ca.fmin(to_cut, ca.mmin(to_zero)), to_cut <= ca.mmin(to_zero)
    place = first_of((arrives, _first(free)), otherwise=_first(to_zero <= step))
    multipliers = ca.fmax(s.multipliers - step * shares, 0)
    with m.procedure("add_cut", rare=True):
        s.added = 1
        with m.repeat(size + 1):
            s.set(
                point=s.point + step * direction,  # not finite if the cuts leave no room
                normals=normals @ ca.diag(1 - place) + ca.if_else(arrives, s.normal, 0) @ place.T,
                multipliers=ca.if_else(place, arrives * (s.multiplier + step), multipliers),
                multiplier=s.multiplier + step,
                violation=ca.if_else(arrives, 0, ca.fmax(s.violation - step * gain, 1e-30)),
            )
            m.stop_loop_if(s.violation == 0)
