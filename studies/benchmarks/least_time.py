"""The least time in which any held input can make a move, by IPOPT; and a replay in NumPy.

The limits and the arrival test are read at a few instants in each hold. Once met, the test must
stay met, and the plant must end at rest. IPOPT is local, so this is the least time that it found.
"""

import math
from collections.abc import Callable

import casadi as ca
import numpy as np

from govern import Array

from .quick_plants import Move

INSTANTS = 8  # in a hold
_LOOKS = 40  # in a hold, for the replay


def one_hold(move: Move, instants: int) -> ca.Function:
    """From a state and an input: the next state; at each instant, each limit and each error."""
    x, u = ca.SX.sym("x", move.start.size), ca.SX.sym("u", move.inputs)
    y, h, used, errors = x, move.hold / instants, [], []
    for _ in range(instants):
        slopes = [move.rate(y, u, move.p)]
        for share in (0.5, 0.5, 1):
            slopes.append(move.rate(y + share * h * slopes[-1], u, move.p))
        y = y + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
        used.append(ca.vertcat(*map(ca.sumsqr, move.limits(y, move.p))))
        errors.append(ca.vertcat(*map(ca.sumsqr, move.errors(y, ca.DM(move.target), move.p))))
    return ca.Function("hold", [x, u], [y, ca.hcat(used), ca.hcat(errors)], {"cse": True})


def replayed(move: Move, command: Callable[[float, Array], Array]) -> tuple[float, float]:
    """When the move has arrived for good, and the largest share of any limit that it used."""
    hold, x, most, last_far = one_hold(move, _LOOKS), move.start, 0.0, 0.0
    for k in range(round(move.duration / move.hold)):
        u = command(k * move.hold, x)
        after, used, errors = (each.full() for each in hold(x, u))
        x, most = after.ravel(), max(most, math.sqrt(used.max()), np.abs(u).max() / move.most_input)
        if (far := np.flatnonzero(~(errors <= 1).all(axis=0))).size:
            last_far = (k + (far[-1] + 2) / _LOOKS) * move.hold
    return last_far if last_far < move.duration else math.inf, most


def least_time(move: Move, known: float, states: Array, inputs: Array) -> float:
    """`known` is the arrival of a run with these states and inputs, a row for each hold."""
    holds = min(math.ceil((known + move.horizon / 2) / move.hold), len(inputs) - 1)
    opti = ca.Opti()
    x, u = opti.variable(move.start.size, holds), opti.variable(move.inputs, holds)
    worst, end = opti.variable(1, holds), opti.variable(len(move.target))
    counted = opti.parameter(1, holds * INSTANTS)
    after, used, errors = one_hold(move, INSTANTS).map(holds)(ca.horzcat(move.start, x[:, :-1]), u)
    # One `worst` for each hold keeps the problem banded.
    level = ca.repmat(ca.reshape(ca.repmat(worst, INSTANTS, 1), 1, -1), errors.size1(), 1)
    excess = ca.repmat(counted, errors.size1(), 1) * errors - level
    for condition in (
        after == x,
        x[:, -1] == move.rest(end, move.p),
        worst[1:] == worst[:-1],
        opti.bounded(-move.most_input, ca.vec(u), move.most_input),
        ca.vec(used) <= 1,
        ca.vec(excess) <= 0,
        worst[0] >= 0.9,
    ):
        opti.subject_to(condition)
    opti.minimize(ca.log(worst[0]) + 1e-4 * ca.sumsqr(u / move.most_input) / holds)
    options = {"print_level": 0, "sb": "yes", "tol": 1e-6, "mu_init": 1e-4, "max_iter": 1000}
    opti.solver("ipopt", {"print_time": False, "expand": True}, options)
    for variable, guess in (
        (x, states[1 : holds + 1].T),
        (u, inputs[:holds].T),
        (end, move.target),
    ):
        opti.set_initial(variable, guess)

    def can_arrive(instant: int) -> bool:
        opti.set_value(counted, np.arange(1, holds * INSTANTS + 1) >= instant)
        opti.set_initial(
            worst,
            max(opti.value(ca.mmax(excess + level), opti.initial() + opti.value_parameters()), 1),
        )
        found = opti.solve()
        if arrives := bool(found.value(worst[0]) <= 1):
            opti.set_initial(found.value_variables())
        return arrives

    late, step = math.ceil(known / move.hold * INSTANTS), INSTANTS // 2
    while can_arrive(early := late - step):
        late, step = early, min(2 * step, early // 8)
    while late - early > 1:
        middle = (early + late) // 2
        early, late = (early, middle) if can_arrive(middle) else (middle, late)
    return late * move.hold / INSTANTS
