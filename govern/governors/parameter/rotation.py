"""The rotating update: one member tries the grid points next to its own."""

from dataclasses import dataclass
from itertools import product

import casadi as ca
import numpy as np

from ...engine.prediction_program import scheduled_row
from ...loop.equations import least
from ...loop.logic import all_of, any_of, first_of, negation
from ...loop.signals import Expression
from ..held import NO_LIMIT
from ..update_program import UpdateProgram
from .problem import Axis, MemberModel, unpacked

# An update predicts every member, but only the pairs that hold the mover or one of the next few.
# That is every pair in a fleet of up to WATCHED + 1, and it keeps the work linear beyond.
WATCHED = 9


@dataclass(frozen=True, eq=False)
class RotationModel:
    """What the update is compiled from. `own` and `shared` are places in the fleet's p."""

    member: MemberModel
    own: tuple[tuple[int, ...], ...]
    shared: tuple[int, ...]


def _moves(entries: int) -> list[tuple[int, ...]]:
    """Staying comes first, so that a tie keeps the present value."""
    return list(product((0, -1, 1), repeat=entries))


def _advance(model: MemberModel, count: int) -> ca.Function:
    """One step of the mover's trials and of all the others, as loops in the generated code.

    It gives the next states, the cost and the number of broken limits of each trial, and those two
    for the others together. Last comes a limit that each trial breaks.
    """
    member, common = (ca.SX.sym("v", model.step.numel_in(i)) for i in range(2))
    x, other = ca.SX.sym("x", model.states), ca.SX.sym("other", model.states)
    after, cost, slacks = model.step(member, common)
    step = ca.Function("one_member", [member, common], [after, cost, least(slacks) < 0])
    own = zip(ca.vertsplit(slacks < 0), model.own_limits, strict=True)
    results = [after, cost, least(slacks) < 0, first_of(*own, otherwise=NO_LIMIT)]
    tried = ca.Function("one_trial", [member, common], results)
    apart, kinds = model.pair(x, other, common), sorted(set(model.pair_limits))
    clash = ca.Function("one_pair", [x, other, common], [least(apart) < 0])
    rows = (np.flatnonzero(np.equal(model.pair_limits, kind)).tolist() for kind in kinds)
    results = [least(apart) < 0, *(least(apart[own]) < 0 for own in rows)]
    each_clash = ca.Function("each_pair", [x, other, common], [ca.vertcat(*results)])

    trials = ca.MX.sym("trials", model.width, len(_moves(model.references)))
    members, now = ca.MX.sym("members", model.width, count), ca.MX.sym("common", common.numel())
    states, costs, broken, limits = map(
        list, zip(*(tried(t, now) for t in ca.horzsplit(trials)), strict=True)
    )
    moved, rest_cost, rest_broken = members[: model.states, :], ca.MX(0), ca.MX(0)
    if count > 1:
        together = step.map(count - 1, [False, True], [False, True, True])
        ahead, rest_cost, rest_broken = together(members[:, 1:], now)
        others, moved = members[: model.states, 1:], ca.horzcat(moved[:, 0], ahead)
    if model.coupled:
        against = each_clash.map(count - 1, [True, False, True], [True])
        for k, trial in enumerate(ca.horzsplit(trials)):
            clashes, *of_kind = ca.vertsplit(against(trial[: model.states], others, now))
            broken[k] += clashes
            for kind, found in zip(kinds, of_kind, strict=True):
                limits[k] = ca.if_else(ca.logic_and(limits[k] < 0, found > 0), kind, limits[k])
        for k in range(min(WATCHED - 1, count - 2)):
            against = clash.map(count - 2 - k, [True, False, True], [True])
            rest_broken += against(others[:, k], others[:, k + 1 :], now)
    results = [
        ca.vertcat(ca.horzcat(*states), trials[model.states :, :]),
        ca.vertcat(moved, members[model.states :, :]),
        ca.vertcat(*costs, rest_cost),
        ca.vertcat(*broken, rest_broken),
        ca.vertcat(*limits),
    ]
    results = [ca.densify(value) for value in results]
    return ca.Function("advance", [trials, members, now], results, {"never_inline": True})


def axes_of(m: UpdateProgram) -> list[Axis]:
    """The grid of each entry of a member's reference."""
    return [Axis(*ca.vertsplit(numbers)) for numbers in ca.vertsplit(m["grids"], 7)]


def write_turn(m: UpdateProgram, model: RotationModel) -> None:
    """Add "turn": under `candidate`, the member `turn` takes the cheapest feasible neighbour.

    It leaves that in `candidate`, and sets `found`. A Program cannot index its variables, so
    `members` is turned until the mover is first. The table holds the schedule and then the floors.
    """
    one, count, v = model.member, len(model.own), m.v
    moves, entries = _moves(one.references), one.references
    s = m.state(
        "",
        lookahead="how many steps each prediction lasts",
        grids=("the numbers of each Axis", 7 * entries),
        floors_at="where the tightened floors begin in the table",
        floor_rows="for how many rows of the schedule there are floors",
        floors=("the floor of each constraint at the predicted step", one.floors),
        members=("every member, as columns, with the mover first", one.width * count),
        trials=("the mover under each reference that it tries", one.width * len(moves)),
        turn="the number of the mover",
        free="whether it may move. If not, this only checks the candidate",
        seeking="1 or 2 in those stages of the search for a first reference, and else 0",
        costs=("the cost of each trial, and then that of all the others", len(moves) + 1),
        broken=("how often each trial, and then the others, broke a limit", len(moves) + 1),
        refusals=("the limit that each trial broke first", len(moves)),
        refused_at=("and at which step", len(moves)),
        cost="the cost J of the reference that was chosen",
        found="whether that is feasible",
    )
    at, axes = m.now._replace(r=v.candidate), axes_of(m)
    period = m.equations.period(*at)
    members, trials = (ca.reshape(value, one.width, -1) for value in (s.members, s.trials))

    def penalty(member: Expression) -> Expression:
        r, target = one.reference(member), one.target(member)
        return sum(axis.cost(r[j], target[j]) for j, axis in enumerate(axes))

    def fetch(k: Expression) -> None:
        row = ca.fmod(ca.floor(v.t / period + 1e-6) + k, s.floor_rows) * (s.lookahead + 1) + k
        m.load(**scheduled_row(m, m.equations, v.t + k * period))
        m.load(**({"floors": s.floors_at + row * one.floors} if one.floors else {}))

    with m.procedure("turn"):
        s.members = unpacked(one, at, model.own)
        with m.repeat(count - 1) as shifts:
            m.stop_loop_if(shifts >= s.turn)
            s.members = ca.horzcat(members[:, 1:], members[:, 0])
        proposed = [_neighbour(one, axes, members[:, 0], move, s.free) for move in moves]
        W = [*map(penalty, proposed), sum(map(penalty, ca.horzsplit(members)[1:]))]
        s.set(
            trials=ca.horzcat(*proposed), costs=ca.if_else(s.seeking, 0, ca.vertcat(*W)), broken=0
        )
        fetch(0)
        with m.repeat(s.lookahead + 1) as k:
            shared = [v.p[place] for place in model.shared]
            common = ca.vertcat(v.t + k * period, *shared, v.scheduled, s.floors)
            tried, moved, costs, broken, limits = _advance(one, count)(trials, members, common)
            unbroken = s.broken[:-1] == 0
            s.set(
                refusals=ca.if_else(unbroken, limits, s.refusals),
                refused_at=ca.if_else(unbroken, k, s.refused_at),
            )
            s.set(trials=tried, members=moved, costs=s.costs + costs, broken=s.broken + broken)
            fetch(ca.if_else(k < s.lookahead, k + 1, 0))

        best, lowest, found = one.reference(trials[:, 0]), s.costs[0], ca.SX(0)
        for index, trial in enumerate(ca.horzsplit(trials)):
            passed = first_of(
                (s.seeking == 1, 1),
                (s.seeking == 2, s.broken[index] == ca.mmin(s.broken[:-1])),
                otherwise=all_of(s.broken[index] == 0, s.broken[-1] == 0),
            )
            better = all_of(passed, any_of(negation(found), s.costs[index] < lowest))
            best = ca.if_else(better, one.reference(trial), best)
            lowest, found = ca.if_else(better, s.costs[index], lowest), any_of(found, passed)
        # What held it back is what refused the cheapest trial, if that is not the one it takes.
        limit, step, cheapest = ca.SX(NO_LIMIT), ca.SX(0), ca.if_else(found, lowest, ca.inf)
        for index in range(len(moves)):
            cheaper = s.costs[index] < cheapest
            limit = ca.if_else(cheaper, s.refusals[index], limit)
            step = ca.if_else(cheaper, s.refused_at[index], step)
            cheapest = ca.fmin(cheapest, s.costs[index])
        m.held.note(limit, m.snapshot.delay + step * period, limit >= 0)
        old = ca.vertsplit(v.candidate, entries)
        v.candidate = ca.vertcat(*(ca.if_else(s.turn == i, best, old[i]) for i in range(count)))
        s.set(found=found, cost=lowest + s.costs[-1])
        v.predictions += 1


def _neighbour(
    model: MemberModel,
    axes: list[Axis],
    member: Expression,
    move: tuple[int, ...],
    free: Expression,
) -> Expression:
    """The member under the reference one move away. Past the end of a grid it stays."""
    r, target = ca.vertsplit(model.reference(member)), model.target(member)
    for j, axis in enumerate(axes):
        if move[j]:
            index = axis.index(r[j]) + move[j]
            index = ca.if_else(axis.cyclic, ca.fmod(index + axis.count, axis.count), index)
            allowed = all_of(free, index >= 0, index < axis.count)
            r[j] = ca.if_else(allowed, axis.snapped(axis.value(index), target[j]), r[j])
    return ca.vertcat(member[: model.states], *r, member[model.states + len(r) :])
