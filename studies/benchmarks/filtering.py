"""The safety filter under random and hostile pilots, and how near its changes are to the least.

IPOPT judges a change. It looks for the input nearest the request after which *any* inputs, and not
only the law's, keep the limits and bring the plant to rest within the filter's own lookahead.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np

import govern
from govern import Array

from .filter_plants import THREE
from .least_time import one_hold
from .quick_plants import Move
from .timing import heading, sized, target

_LOOKS, _INSTANTS = 20, 8  # in a hold: of the plant that is flown, and of IPOPT's


class Change(NamedTuple):
    state: Array
    request: Array
    given: Array


class Flight(NamedTuple):
    most: float  # the largest share of any limit that was used
    changes: list[Change]
    statuses: dict[str, int]


def pilot(move: Move, random: np.random.Generator) -> Iterator[Callable[[Array], Array]]:
    """Requests as functions of the state. Each kind lasts for a random stretch."""
    size, x, u = move.inputs, ca.SX.sym("x", move.start.size), ca.SX.sym("u", move.inputs)
    hold, after = one_hold(move, 1), x
    for _ in range(6):
        after, used, _ = hold(after, u)
    uphill = ca.Function("uphill", [x, u], [ca.jacobian(used, u)])

    def request(kind: int, stick: Array, fresh: Array, limit: int, x: Array) -> Array:
        if kind == 3:  # whatever takes most from one limit
            return np.array(np.sign(uphill(x, 0.01 * fresh).full()[limit]))
        if kind == 5:
            return np.array(fresh * random.choice([np.nan, np.inf, 1e12, 1e300]))
        return {0: 0.95 * stick + 0.05 * fresh, 1: fresh, 2: np.sign(stick), 4: 3 * stick}[kind]

    while True:
        stick, limit = random.uniform(-1, 1, size), int(random.integers(used.numel()))
        kind = int(random.choice(6, p=[0.3, 0.2, 0.1, 0.3, 0.08, 0.02]))
        for _ in range(random.integers(1, 40 if kind < 5 else 3)):
            yield partial(request, kind, stick, random.uniform(-1, 1, size), limit)


def piloted(move: Move, commands: int, seed: int = 0) -> Flight:
    controller = govern.Controller(move.design(govern.SafetyFilter(horizon=move.horizon)))
    hold, x, flight = one_hold(move, _LOOKS), move.start, Flight(0.0, [], {})
    for k, ask in zip(range(commands), pilot(move, np.random.default_rng(seed)), strict=False):
        request = move.most_input * ask(x)
        given = controller.step(k * move.hold, x, requested=request)
        flight.statuses[controller.status] = flight.statuses.get(controller.status, 0) + 1
        if controller.status == "ok" and not np.array_equal(given, request):
            flight.changes.append(Change(x, request, given))
        after, used, _ = (each.full() for each in hold(x, given))
        shares = flight.most, np.sqrt(used.max()), np.abs(given).max() / move.most_input
        x, flight = after.ravel(), flight._replace(most=float(np.max(shares)))
    return flight


def least_change(move: Move) -> Callable[[Change], float]:
    """From a change to the length of the least that would have done, or NaN if IPOPT fails."""
    holds, opti = round(2 * move.horizon / move.hold), ca.Opti()
    x, u = opti.variable(move.start.size, holds), opti.variable(move.inputs, holds)
    end, now, request = (
        opti.variable(len(move.target)),
        opti.parameter(x.size1()),
        opti.parameter(move.inputs),
    )
    after, used, _ = one_hold(move, _INSTANTS).map(holds)(ca.horzcat(now, x[:, :-1]), u)
    opti.subject_to([after == x, x[:, -1] == move.rest(end, move.p), ca.vec(used) <= 1])
    opti.subject_to(opti.bounded(-move.most_input, ca.vec(u), move.most_input))
    opti.minimize((ca.sumsqr(u[:, 0] - request) + 1e-7 * ca.sumsqr(u[:, 1:])) / move.most_input**2)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "max_iter": 300})

    def least(change: Change) -> float:
        opti.set_value(now, change.state)
        opti.set_value(request, change.request)
        opti.set_initial(x, change.state[:, None] * np.linspace(1, 0, holds))
        try:
            return float(np.linalg.norm(opti.solve().value(u[:, 0]) - change.request))
        except RuntimeError:
            return np.nan

    return least


def judged(move: Move, changes: list[Change], count: int) -> tuple[Array, Array]:
    """For some changes, as shares of the input's limit: their lengths, and the least by IPOPT."""
    chosen = [changes[k] for k in np.random.default_rng(0).permutation(len(changes))[:count]]
    ours = [np.linalg.norm(change.given - change.request) for change in chosen]
    return np.array(ours) / move.most_input, np.array(
        [*map(least_change(move), chosen)]
    ) / move.most_input


def main() -> None:
    for move in sized(THREE, THREE[:1]):
        commands = sized(34_000, 300)
        heading(f"The filter on the {move.name}, in {commands:,} commands")
        flight = piloted(move, commands)
        ours, least = judged(move, flight.changes, sized(60, 3))
        solved = np.isfinite(least)
        print(f"  it changed {len(flight.changes):,}; the statuses were {flight.statuses}")
        print(f"  IPOPT judged {solved.sum()}; the worst excess was {np.nanmax(ours - least):.1%}")
        target("the largest share of any limit", flight.most, most=1)
        target("needless changes, in percent", 100 * np.mean(least[solved] < 1e-3), most=5)
        target(
            "the median excess, in percent of the input's limit",
            100 * np.nanmedian(ours - least),
            most=2,
        )


if __name__ == "__main__":
    main()
