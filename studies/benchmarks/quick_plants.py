"""Plants on which to time a move, as plain formulas that a check can use without govern."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

import govern
from govern import Array


@dataclass(frozen=True)
class Move:
    """Each formula takes plain CasADi columns, and ends with the numbers `p`."""

    name: str
    rate: Callable[..., Any]  # of the state and the input
    law: Callable[..., Any]  # of the state and the reference
    rest: Callable[..., Any]  # of the reference
    limits: Callable[..., list[Any]]  # of the state: vectors, whose norms must be at most 1
    errors: Callable[..., list[Any]]  # of the state and the target: the same, once it has arrived
    most_input: float  # in each entry
    hold: float
    horizon: float
    target: tuple[float, ...]
    duration: float
    p: tuple[float, ...] = field(default=(0.0,))

    @property
    def start(self) -> Array:
        return np.array(ca.DM(self.rest(ca.DM.zeros(len(self.target)), self.p)).full().ravel())

    @property
    def inputs(self) -> int:
        return int(self.law(ca.DM(self.start), ca.DM(self.target), self.p).numel())

    def design(self, governor: govern.Governor | None, **options: Any) -> govern.Design:
        size = len(self.target)

        def room(vectors: list[Any]) -> list[Any]:
            return [1 - (ca.fabs(v) if v.numel() == 1 else ca.norm_2(v)) for v in vectors]

        plant = govern.Plant(
            govern.Signals(x=("", self.start.size)),
            govern.Signals(u=("", self.inputs)),
            lambda s: self.rate(s.x, s.u, s.numbers),
        )
        law = govern.Law(
            govern.Signals(r=("", size)), lambda s: self.law(s.x, s.r, s.numbers), hold=self.hold
        )
        limits = [
            govern.Constraint("input", lambda s: s.most_input - ca.fabs(s.u)),
            govern.Constraint("state", lambda s: room(self.limits(s.x, s.numbers))),
        ]
        loop = govern.ClosedLoop(
            plant,
            law,
            limits,
            parameters={"numbers": np.array(self.p), "most_input": self.most_input},
            equilibrium=lambda s: self.rest(s.r, s.numbers),
        )
        given: dict[str, Any] = {
            "start": self.start,
            "target": self.target,
            "duration": self.duration,
            "arrival": lambda s: room(self.errors(s.x, s.target, s.numbers)),
        }
        return govern.Design(loop, governor=governor, **given | options)


CART = Move(
    "cart",
    rate=lambda x, u, p: ca.vertcat(x[1], u - 0.2 * x[1] ** 3),
    law=lambda x, r, p: 4 * (r - x[0]) - 3 * x[1],
    rest=lambda r, p: ca.vertcat(r, 0),
    limits=lambda x, p: [x[1] / 0.8],
    errors=lambda x, target, p: [(x[0] - target) / 0.01],
    most_input=1,
    hold=0.1,
    horizon=5,
    target=(5,),
    duration=12,
)

_INERTIA, _TURN = ca.DM([20, 15, 10]), np.radians([60, -30, 80])


def _tumbling(x: Any, torque: Any, p: Any) -> Any:
    """In modified Rodrigues parameters."""
    attitude, spin = x[:3], x[3:]
    turning = (1 - ca.sumsqr(attitude)) * spin / 4 + ca.cross(attitude, spin) / 2
    turning += ca.dot(attitude, spin) * attitude / 2
    return ca.vertcat(turning, (torque - ca.cross(spin, _INERTIA * spin)) / _INERTIA)


def _pointing(x: Any, goal: Any, p: Any) -> Any:
    now, (a, b) = x[:3], (ca.sumsqr(x[:3]), ca.sumsqr(goal))
    error = ((1 - b) * now - (1 - a) * goal + 2 * ca.cross(now, goal)) / (
        1 + a * b + 2 * ca.dot(now, goal)
    )
    return -4 * error - 8 * x[3:]


SLEW = Move(
    "slew",
    rate=_tumbling,
    law=_pointing,
    rest=lambda r, p: ca.vertcat(r, 0, 0, 0),
    limits=lambda x, p: [x[3:] / np.radians(2)],
    errors=lambda x, target, p: [(x[:3] - target) / 1e-3],
    most_input=0.1,
    hold=0.5,
    horizon=30,
    target=tuple(_TURN / np.linalg.norm(_TURN) * np.tan(np.linalg.norm(_TURN) / 4)),
    duration=100,
)

PENDULUM = Move(
    "pendulum",
    rate=lambda x, u, p: ca.vertcat(x[1], u - 9.81 * ca.sin(x[0])),
    law=lambda x, r, p: 9.81 * ca.sin(x[0]) + 16 * (r - x[0]) - 8 * x[1],
    rest=lambda r, p: ca.vertcat(r, 0),
    limits=lambda x, p: [x[1] / 1.5],
    errors=lambda x, target, p: [(x[0] - target) / 0.01, x[1] / 0.01],
    most_input=12,
    hold=0.02,
    horizon=2,
    target=(np.radians(150),),
    duration=4.5,
)

CRANE = Move(  # the trolley, its speed, the sway of a load on 10 m of rope, and its rate
    "crane",
    rate=lambda x, u, p: ca.vertcat(x[1], u, x[3], -(u * ca.cos(x[2]) + 9.81 * ca.sin(x[2])) / 10),
    law=lambda x, r, p: 0.7 * (r - x[0]) - 2.5 * x[1] + 16 * x[2],
    rest=lambda r, p: ca.vertcat(r, 0, 0, 0),
    limits=lambda x, p: [x[1] / 2, x[2] / np.radians(3)],
    errors=lambda x, target, p: [(x[0] + 10 * ca.sin(x[2]) - target) / 0.05],
    most_input=1,
    hold=0.1,
    horizon=15,
    target=(22,),
    duration=30,
)

FOUR = (CART, SLEW, PENDULUM, CRANE)

_HOLDS_IN_HORIZON, _TIME_CONSTANTS = 60, 7


def _axis(x: Any, u: Any, p: Any) -> Any:
    """A mass with drag, on a slope that varies, behind a lagging drive."""
    return ca.vertcat(
        x[1],
        x[2] - p[0] * x[1] * ca.sqrt(x[1] ** 2 + 0.01) - p[1] * ca.sin(x[0]),
        (u - x[2]) / p[2],
    )


def _flexible(x: Any, u: Any, p: Any) -> Any:
    """Two masses on a stiffening spring. The states are the load's, the stretch and its rate."""
    pull = p[0] * x[2] * (1 + x[2] ** 2) + p[1] * x[3]
    return ca.vertcat(x[1], pull / p[2], x[3], u - pull * (1 + 1 / p[2]))


def _planar(x: Any, u: Any, p: Any) -> Any:
    """A puck in a turning frame, with drag."""
    turning = p[0] * ca.vertcat(x[3], -x[2])
    return ca.vertcat(
        x[2:], turning + ca.vertcat(u[0], p[2] * u[1]) - p[1] * x[2:] * ca.sumsqr(x[2:])
    )


def _linear(x: Any, u: Any, p: Any) -> Any:
    """A position whose speed is a random output of two stable states. It may start backward."""
    return ca.vertcat(x[1] + p[0] * x[2], x[2], p[1] * (u - x[1]) - p[2] * x[2])


def random_move(seed: int) -> Move:
    """One of four families, with random numbers, under an LQR. No move is under 50 holds long."""
    from scipy.linalg import solve_continuous_are

    random = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    rate, states, inputs, numbers = [
        (_axis, 3, 1, (between(0.02, 0.3), between(0.02, 0.3), between(0.1, 0.6))),
        (_flexible, 4, 1, (between(1, 8), between(0.1, 0.8), between(0.5, 2))),
        (_planar, 4, 2, (random.uniform(-0.3, 0.3), between(0.02, 0.3), between(0.5, 2))),
        (_linear, 3, 1, (random.uniform(-0.4, 0.6), between(0.5, 4), between(0.5, 3))),
    ][seed % 4]
    x, u, sloping = ca.SX.sym("x", states), ca.SX.sym("u", inputs), rate is _axis
    slopes = [ca.jacobian(rate(x, u, numbers), each) for each in (x, u)]
    A, B = (M.full() for M in ca.Function("slopes", [x, u], slopes)(0, 0))
    weights = [between(3, 30) if k < inputs else between(0.3, 3) for k in range(states)]
    gain = B.T @ solve_continuous_are(A, B, np.diag(weights), np.eye(inputs))
    poles = np.linalg.eigvals(A - B @ gain)
    hold = min(_TIME_CONSTANTS / -poles.real.max() / _HOLDS_IN_HORIZON, 0.5 / np.abs(poles).max())
    longer = int(np.ceil(_TIME_CONSTANTS / -poles.real.max() / hold / _HOLDS_IN_HORIZON - 1e-6))
    speed, heading = between(0.4, 0.9), random.normal(size=inputs)
    way = speed * hold * between(50, 130)

    def rest(r: Any, p: Any) -> Any:
        return (
            ca.vertcat(r, 0, p[1] * ca.sin(r))
            if sloping
            else ca.vertcat(r, ca.DM(states - inputs, 1))
        )

    def law(x: Any, r: Any, p: Any) -> Any:
        gains = ca.reshape(ca.vertcat(*(p[k] for k in range(5, 5 + gain.size))), inputs, states)
        return (p[1] * ca.sin(r) if sloping else 0) - gains @ (x - rest(r, p))

    return Move(
        f"{rate.__name__[1:]} {seed}",
        rate=rate,
        law=law,
        rest=rest,
        limits=lambda x, p: [x[inputs : 2 * inputs] / p[3]],
        errors=lambda x, target, p: [(x[:inputs] - target) / p[4]],
        most_input=between(0.7, 2),
        hold=hold,
        horizon=hold * _HOLDS_IN_HORIZON * longer,
        target=tuple(way * heading / np.linalg.norm(heading)),
        duration=hold * (330 + 120 * longer),
        p=(*numbers, speed, way * between(0.001, 0.01), *gain.ravel(order="F")),
    )
