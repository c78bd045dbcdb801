"""Why not MPC? The cart and the slew under governors, and under three tuned kinds of MPC.

SciPy flies both on a plant that is written again here, and the margins are read from its path at
50 points in each hold. Only the time in compiled code counts, for both.
"""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import govern
from govern import Array
from govern.governors.governor import pilot_for

from .boards import cart
from .mpc_rival import LinearMpc, Manoeuvre, Mpc, RealTimeIteration
from .timing import heading, sized, target

Controller = Callable[[float, Array], tuple[Array, float]]  # to the command, and its seconds
POINTS = 50
INERTIA = np.array([20.0, 15.0, 10.0])


class Case(NamedTuple):
    move: Manoeuvre
    rate: Callable[[Array, float, Array], Array]  # of the input, the time and the state
    near: float  # the distance from the target that counts as arrival
    horizons: tuple[int, ...]  # that the MPC tries, in holds
    linear: bool = False


class Flight(NamedTuple):
    arrival: float  # from when it stays near the target
    input_margin: float  # the worst, as a fraction of the limit
    speed_margin: float
    seconds: Array  # of each update before the arrival


def _cart_rate(force: Array, _: float, x: Array) -> Array:
    return np.array([x[1], force[0] - 0.2 * x[1] ** 3])


def _linear_rate(force: Array, _: float, x: Array) -> Array:
    return np.array([x[1], force[0]])


def _slew_rate(torque: Array, _: float, x: Array) -> Array:
    a, w = x[:3], x[3:]
    skew = np.array([[0, -a[2], a[1]], [a[2], 0, -a[0]], [-a[1], a[0], 0]])
    turning = ((1 - a @ a) * w / 2 + skew @ w + a * (a @ w)) / 2
    gyroscopic = (INERTIA[[1, 2, 0]] - INERTIA[[2, 0, 1]]) * w[[1, 2, 0]] * w[[2, 0, 1]]
    return np.concatenate([turning, (torque + gyroscopic) / INERTIA])


def cases() -> dict[str, Case]:
    slew = replace(govern.load_study("slew").design, duration=120)
    plain = cart(0.1, "bisection")
    plant = replace(plain.loop.plant, rate=lambda s: [s.speed, s.force])
    linear = replace(plain, loop=replace(plain.loop, plant=plant))
    return {
        "cart with no drag": Case(Manoeuvre(linear, 1.0, 0.8), _linear_rate, 0.01, (5, 20), True),
        "cart": Case(Manoeuvre(cart(0.1, "bisection"), 1.0, 0.8), _cart_rate, 0.01, (3, 5, 20)),
        "slew": Case(Manoeuvre(slew, 0.1, np.radians(2), 4), _slew_rate, 1e-3, (3, 5, 20)),
    }


def fly(case: Case, controller: Controller) -> Flight:
    move, axes = case.move, case.move.axes
    x, inside = move.design.x0, np.linspace(0, move.hold, POINTS + 1)[1:]
    commands, seconds, path = [], [], []
    for k in range(round(move.design.duration / move.hold)):
        command, spent = controller(k * move.hold, x)
        rate = partial(case.rate, command)
        held = solve_ivp(rate, (0, move.hold), x, "DOP853", inside, rtol=1e-10, atol=1e-12)
        x = held.y[:, -1]
        commands.append(command)
        seconds.append(spent)
        path.append(held.y.T)
    errors = np.concatenate(path) - move.rest
    last_far = np.flatnonzero(np.linalg.norm(errors[:, :axes], axis=1) > case.near)[-1]
    spent_before = np.array(seconds[: last_far // POINTS + 1])
    return Flight(
        (last_far + 2) * move.hold / POINTS if last_far + 1 < len(errors) else np.inf,
        1 - np.abs(commands).max() / move.max_input,
        1 - np.linalg.norm(errors[:, axes:], axis=1).max() / move.max_speed,
        spent_before,
    )


def governed(design: govern.Design) -> Controller:
    """The design's law and governor as they are exported, for one flight."""
    assert design.governor
    loop, goal = design.loop, design.targets[0][1]
    studied: Any = pilot_for(design.governor, design.specification)
    pilot = type(studied)(studied.routine.for_export(design.situation))
    decisions = [pilot.restart(govern.Situation(0.0, design.x0, np.empty(0), goal, goal))]

    def command(t: float, x: Array) -> tuple[Array, float]:
        pilot.machine.resume()  # which has stopped. A cold binding would cost more than an update
        before, last = pilot.compiled_seconds, decisions[-1]
        if t >= (len(decisions) - 1 - 1e-6) * pilot.period:
            now = govern.Situation(t, x, np.empty(0), last.reference, goal)
            decisions.append(pilot.step(now, last.memory))
        at = loop.equations.sample(loop.point(t=t, x=x, r=decisions[-1].reference))
        return at.u.full().ravel(), pilot.compiled_seconds - before

    return command


def tuned(case: Case, mpc: Mpc | LinearMpc) -> tuple[float, float]:
    """The weights on speed and input that arrive first, among those that keep the limits."""
    grid = list(product(sized((1.0, 10.0, 100.0), (10.0,)), sized((0.001, 0.03, 1.0), (0.03,))))
    flights = {weights: fly(case, mpc.controller(*weights)) for weights in grid}
    return min(grid, key=lambda w: (_worst(flights[w]) < 0, flights[w].arrival))


def _worst(flight: Flight) -> float:
    return min(flight.input_margin, flight.speed_margin)


def compare(name: str, case: Case, folder: Path) -> None:
    heading(f"The {name} beside MPC")
    design = case.move.design
    assert isinstance(design.governor, govern.ReferenceGovernor)
    tracking = replace(design, governor=replace(design.governor, method="tracking"))
    planning = replace(design, governor=govern.PlanGovernor(horizon=design.governor.horizon))
    rivals: dict[str, Callable[[], Controller]] = {
        "governor, bisection": partial(governed, design),
        "governor, tracking": partial(governed, tracking),
        "governor, plan": partial(governed, planning),
    }
    for kind, solver in (
        ("fatrop", Mpc),
        ("real-time iteration", RealTimeIteration),
        ("OSQP", LinearMpc),
    ):
        if solver is LinearMpc and not case.linear:
            continue
        # Condensed, 20 stages of the slew take over ten minutes to compile.
        horizons = case.horizons[:2] if solver is RealTimeIteration else case.horizons
        for stages in sized(horizons, horizons[:1]):
            mpc = solver(case.move, stages, folder)
            weights = tuned(case, mpc)
            rivals[f"{kind}, {stages} stages, weights {weights}"] = partial(
                mpc.controller, *weights
            )
    longest, median = {}, {}
    # Every round is the same flight, so each update keeps its own least time.
    rounds = [{n: fly(case, make()) for n, make in rivals.items()} for _ in range(sized(5, 1))]
    for rival, flight in rounds[0].items():
        seconds = np.min([flights[rival].seconds for flights in rounds], axis=0)
        updates = 1e6 * seconds[seconds > 0]
        longest[rival], median[rival] = updates.max(), np.median(updates)
        print(
            f"  {rival}: an update takes {median[rival]:.1f} us, the first {updates[0]:.0f} "
            f"and at most {updates[1:].max():.0f} later; arrives at {flight.arrival:.2f} s; worst "
            f"margins {flight.input_margin:.1e} of the input's limit, {flight.speed_margin:.1e} of "
            "the speed's",
            flush=True,
        )
    ours = (flight for rival, flight in rounds[0].items() if rival.startswith("governor"))
    target("the governor's worst margin, in SciPy's flight", min(map(_worst, ours)), least=0)
    # The MPC to beat is the one that arrives first. Of those that tie, it is the cheapest.
    best = min(
        (r for r in longest if r.startswith("fatrop")),
        key=lambda r: (rounds[0][r].arrival, longest[r]),
    )
    if not case.linear:
        target(
            "the default governor's median update, over fatrop's",
            median["governor, bisection"] / median[best],
            most=0.25,
        )
        target(
            "the plan governor's longest update, over fatrop's",
            longest["governor, plan"] / longest[best],
            most=0.5,
        )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, case in list(cases().items())[: sized(3, 1)]:
            compare(name, case, Path(folder))


if __name__ == "__main__":
    main()
