"""A route under uncertainty: a drone leaves a trap and crosses a field of posts."""

from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

import govern

# The walls of a cup that opens away from the target: (west, east, south, north) in m.
WALLS = ((-1.0, -0.6, -2.0, 2.0), (-3.5, -0.6, 1.6, 2.0), (-3.5, -0.6, -2.0, -1.6))
POSTS = np.array([(1.5 + 2 * i, 2.4 * j - 4.2 - 1.2 * (i % 2)) for i in range(4) for j in range(5)])
FENCE = np.array([[-6.0, -6.0], [11.0, 6.0]])


class Scenario(govern.Scenario):
    duration_s: PositiveFloat = 60.0
    target_m: tuple[float, float] = (9.5, 0.5)
    post_radius_m: PositiveFloat = 0.5
    max_gust_n: NonNegativeFloat = 0.3
    """On each axis. The governor allows for any gust up to this; the run meets a swirling one."""
    position_error_m: NonNegativeFloat = 0.01
    routed: bool = True
    """Without a route the drone stays in the cup."""


def beside(s: govern.Values, west: float, east: float, south: float, north: float) -> Any:
    """A wall is cleared on any one of its four sides."""
    x, y = s.position[0], s.position[1]
    return govern.union(west - x, x - east, south - y, y - north)


def build(scenario: Scenario) -> govern.Design:
    def acceleration(s: govern.Values) -> Any:
        drag = 0.1 * s.velocity * ca.sqrt(ca.sumsqr(s.velocity) + 0.01)
        return (s.force + s.gust - drag) / s.mass

    plant = govern.Plant(
        state=govern.Signals(position=("m", 2), velocity=("m/s", 2)),
        input=govern.Signals(force=("N", 2)),
        rate=lambda s: [s.velocity, acceleration(s)],
        parameters={
            "mass": govern.Parameter(1.0, "kg", positive=True),
            "gust": govern.Parameter([0.0, 0.0], "N"),
        },
    )
    law = govern.Law(
        govern.Signals(goal=("m", 2)),
        lambda s: 6 * (s.goal - s.position) - 4 * s.velocity,
        hold=0.1,
    )
    limits = [
        govern.Constraint("walls", lambda s: [beside(s, *wall) for wall in WALLS], "m"),
        govern.Constraint(
            "posts", lambda s: [ca.norm_2(s.position - post) - s.radius for post in POSTS], "m"
        ),
        govern.Constraint("fence", lambda s: [s.position - FENCE[0], FENCE[1] - s.position], "m"),
        govern.Constraint("force", lambda s: 3 - ca.norm_2(s.force), "N"),
        govern.Constraint("speed", lambda s: 1.5 - ca.norm_2(s.velocity), "m/s"),
    ]
    loop = govern.ClosedLoop(
        plant,
        law,
        limits,
        parameters={"radius": govern.Parameter(scenario.post_radius_m, "m", positive=True)},
        equilibrium=lambda s: [s.goal, 0, 0],
    )
    gust, start = scenario.max_gust_n, [-2.0, 0.0, 0.0, 0.0]
    return govern.Design(
        loop,
        start=start,
        target=scenario.target_m,
        duration=scenario.duration_s,
        arrival=lambda s: 0.15 - ca.norm_2(s.position - s.target),
        governor=govern.ReferenceGovernor(horizon=4, period=0.2, steady_margin=1e-3),
        uncertainty=govern.Uncertainty(
            varying={"gust": (-gust, gust)}, sensing={"position": scenario.position_error_m}
        ),
        route=govern.Route(lower=FENCE[0], upper=FENCE[1]) if scenario.routed else None,
        truth=govern.Truth(
            plant, start, actual={"gust": lambda s: [gust * ca.sin(s.t), gust * ca.cos(0.7 * s.t)]}
        ),
        title="A drone among obstacles",
        figures=lambda run: figures(scenario, run),
    )


def figures(scenario: Scenario, run: govern.Trajectory) -> Iterator[govern.Panel]:
    def draw(axes: Any) -> None:
        around = np.exp(1j * np.linspace(0, 2 * np.pi, 40)) * scenario.post_radius_m
        for x, y in POSTS:
            axes.fill(x + around.real, y + around.imag, color="0.7")
        for west, east, south, north in WALLS:
            axes.fill([west, east, east, west], [south, south, north, north], color="0.7")
        axes.plot(*run["goal"].T, ".", markersize=3, color="C1", label="reference")
        axes.plot(*run["position"].T, color="C0", label="drone")
        axes.plot(*scenario.target_m, "*", color="C2", markersize=10, label="target")
        axes.set(xlim=FENCE[:, 0], ylim=FENCE[:, 1], aspect="equal", xlabel="x (m)", ylabel="y (m)")
        axes.legend(loc="upper left")

    yield govern.Panel("path", "The path", draw, wide=True)
    yield from govern.kappa_panels(run)
