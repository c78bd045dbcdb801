"""A gantry, with every governor and every feature, and a NumPy model that shares no code with it.

Its trolley is a mass on a rail, and its hoist is told a speed. It comes as a nonlinear sampled loop
and as a linear discrete one. The features of the `PLANT` change the loop itself.
"""

from dataclasses import dataclass, replace
from functools import cache, partial

import casadi as ca
import numpy as np

import govern
from govern import Outcome

from .real_plants import runge_kutta, wild_signal
from .thirds_search import ThirdsGovernor

HOLD, SAMPLES = 0.1, 200
LOOPS = ("nonlinear", "linear")
WALL, SPEED, FASTER, GUST, SENSING = 1.2, 0.4, 0.6, 0.02, 0.001
TARGET, BEYOND_WALL, WAYPOINT = np.array([1.0, 0.4]), np.array([1.6, 0.4]), np.array([0.4, -0.3])
REQUEST = np.array([1.5, 0.02])  # of a filter: to run into each limit in turn
RESET, LATE, DELAY, RIDE_THROUGH = 20, 180, 2, 2  # in samples


PLANT = ("map", "trim", "running", "dead time", "sensors", "soft")
DEAD_TIME, DOCK = {"linear": HOLD}, 0.05  # or else one and a half samples
SPEEDS = np.array([-1, -0.5, -0.2, 0, 0.15, 0.3, 0.45, 1])


def dead_time(kind, features):
    return DEAD_TIME.get(kind, 1.5 * HOLD) * ("dead time" in features)


@cache
def gantry(kind, features=()):
    linear, running, sensors = kind == "linear", "running" in features, "sensors" in features

    def rate(x, u, gust=0):
        drag = govern.Map([SPEEDS], 0.2 * SPEEDS**3, "spline") if "map" in features else None
        drag = 0 if linear else drag(x[1]) if drag else 0.2 * x[1] ** 3
        return ca.vertcat(x[1], u[0] + gust - drag, u[1], *[x[1] ** 2] * running)

    def speed(s):
        return s.guess[1] if sensors else s.speed

    def winch(s):
        """If it is `running`, a counter works it out at every other sample."""
        fresh = 2 * (s.up - s.height)
        return ca.if_else(s.tick == 0, fresh, s.last_winch) if running else fresh

    def observed(s):
        x, share = ca.vertcat(s.guess, 0, *[0] * running), 0.5 if not linear else 1
        legs = [(1, s.u)]
        if "dead time" in features:
            legs = [(share, sent.T) for sent in ca.vertsplit(s.sent)[::-1]]
        for share, u in legs:
            slope = rate(x, u)
            for fraction in () if linear else (1 / 4, 1 / 3, 1 / 2):  # of Taylor's series, nearly
                slope = rate(x + fraction * share * HOLD * slope, u)
            x += share * HOLD * slope
        return x[:2] + ca.DM([1, 2.5]) * (s.position - s.guess[0])

    def top_speed(s):
        return govern.Map([[0, 1]], [0, 1])(s.max_speed) if "map" in features else s.max_speed

    motion = {"rate": lambda s: rate(s.x, s.u, s.gust)}
    if linear:
        motion = {"step": lambda s: s.x + HOLD * rate(s.x, s.u, s.gust), "period": HOLD}
    law = {}
    if running or sensors:
        law["memory"] = govern.Signals(
            **{"guess": ("", 2)} if sensors else {},
            **{"last_winch": "m/s", "tick": ""} if running else {},
        )
        law["update"] = lambda s: [
            *([observed(s)] if sensors else []),
            *([s.winch, 1 - ca.ceil(s.tick)] if running else []),
        ]
    if sensors:
        law["initial"] = lambda s: [s.position, 0, *[0, 0] * running]
        law["estimate"] = lambda s: [s.position, speed(s), s.height, *[0] * running]
    limits = [
        govern.Constraint("force", lambda s: 1 - ca.fabs(s.force), "N"),
        govern.Constraint("speed", lambda s: top_speed(s) - ca.fabs(s.speed), "m/s"),
        govern.Constraint("wall", lambda s: WALL - s.position, "m"),
    ]
    if "soft" in features:
        limits.append(govern.Constraint("dock", lambda s: s.position - DOCK, "m", soft=True))
    return govern.ClosedLoop(
        govern.Plant(
            govern.Signals(
                position="m", speed="m/s", height="m", **{"wear": ""} if running else {}
            ),
            govern.Signals(force="N", winch="m/s"),
            input_delay=dead_time(kind, features),
            sensors=["height", "position"] if sensors else None,
            **motion,
        ),
        govern.Law(
            govern.Signals(along="m", up="m"),
            lambda s: [4 * (s.along - s.position) - 3 * speed(s), winch(s)],
            hold=None if linear else HOLD,
            **law,
        ),
        limits,
        parameters={"max_speed": SPEED, "gust": 0.0},
        equilibrium=None if "trim" in features else lambda s: [s.along, 0, s.up, *[None] * running],
    )


def sensed(x, features):
    return x[..., [2, 0]] if "sensors" in features else x


def energy(s):
    miss = s.position - s.along
    return 5 * miss**2 + 2 * miss * s.speed + s.speed**2 + 0.1 * (s.height - s.up) ** 2


def level(s):
    """Where the energy is below it, the force, the speed and the position are within limits."""
    return ca.fmin(0.05, 3.5 * ca.fmax(WALL - s.along, 0) ** 2)


@dataclass(frozen=True)
class OwnProgram(govern.Governor):
    """Strides toward the target, or failing that a quarter as far, and so on."""

    def program(self, loop, solver):
        m = govern.GovernorProgram(loop, solver, horizon=4, start=[0, 0], most_predictions=5)
        m.declare(stride="the longest step of this try")
        way, stride = m["target"] - m["r"], m["stride"]
        trial = ca.if_else(
            ca.norm_2(way) <= stride, m["target"], m["r"] + stride * way / ca.norm_2(way)
        )
        m.block("update", {"stride": 0.16}, "try")
        m.block("try", {}, m.predict(trial, "judge", ca.if_else(stride > 0, 1e-5, 0)))
        m.block(
            "judge",
            {},
            m.branch((m.prediction_passed, "take"), (stride > 0, "less"), otherwise="no"),
        )
        m.block("less", {"stride": ca.if_else(stride > 0.005, stride / 4, 0)}, "try")
        m.block("take", {"r": m["candidate"], "outcome": Outcome.MOVED}, m.STOP)
        m.block("no", {"outcome": Outcome.UNSAFE}, m.STOP)
        return m


class OwnPilot(govern.Governor, govern.Pilot):
    """The same, in Python."""

    period = HOLD

    def pilot(self, loop, solver):
        pilot = OwnPilot()
        pilot.predictor = govern.Predictor(loop, solver, constrained=True)
        return pilot

    def init(self, now):
        first = self.restart(now).reference
        return replace(self.step(replace(now, r=first), None), first=first)

    def restart(self, now):
        return govern.Decision(now.x[[0, 2]] + [0.75 * now.x[1], 0], Outcome.HELD)

    def step(self, now, memory):
        way = now.target - now.r
        for stride in (0.16, 0.04, 0.01, 0.0025, 0):
            trial = now.r + way * min(stride / max(np.linalg.norm(way), 1e-300), 1)
            lowest = self.predictor(now.x, trial, 4, z=now.z, p=now.p).lowest
            if lowest[:3].min() > 1e-5 * (stride > 0):
                return govern.Decision(trial, Outcome.MOVED)
        return govern.Decision(now.r, Outcome.UNSAFE)


def _on_grid(update):
    return govern.ParameterGovernor(
        grids=[govern.Grid(-0.2, 0.05, 41), govern.Grid(-0.2, 0.2, 5)],
        cost=lambda s: 1e-4 * s.force**2,
        horizon=40,
        start="optimal",
        update=update,
    )


_TERMINAL = govern.TerminalSet(energy, level)
GOVERNORS = {
    "reference": govern.ReferenceGovernor(horizon=4),
    "endless": govern.ReferenceGovernor(),
    "scan": govern.ReferenceGovernor(horizon=4, method="scan", scan_points=4),
    "tracking": govern.ReferenceGovernor(horizon=4, method="tracking"),
    "nlp": govern.ReferenceGovernor(horizon=4, method="nlp", period=5 * HOLD),
    "terminal": govern.ReferenceGovernor(horizon=1, terminal=_TERMINAL),
    "clearance": govern.ReferenceGovernor(horizon=4, clearance={"speed": 0.05}),
    "thirds": ThirdsGovernor(horizon=4),
    "linear": govern.LinearGovernor(),
    "command": govern.CommandGovernor(horizon=3, period=5 * HOLD),
    "quadratic": govern.CommandGovernor(),
    "newton": govern.CommandGovernor(horizon=4, method="newton"),
    "bounded": govern.CommandGovernor(method="newton"),
    "plan": govern.PlanGovernor(horizon=4),
    "preview": govern.PlanGovernor(horizon=4, preview=True, period=2 * HOLD),
    "filter": govern.SafetyFilter(horizon=4),
    "backup": govern.SafetyFilter(horizon=4),  # which is asked for nothing
    "explicit": govern.ExplicitGovernor(lyapunov=energy),
    "convergence": govern.ConvergenceGovernor(horizon=HOLD, terminal=_TERMINAL, start=[0, 0]),
    "rotate": _on_grid("rotate"),
    "optimal": _on_grid("optimal"),
    "relaxed": _on_grid("nlp"),
    "program": OwnProgram(),
    "pilot": OwnPilot(),
}
# The first need a linear or a discrete loop. The rest differ from "reference" in little else.
ONLY_ON = dict.fromkeys(("linear", "quadratic", "rotate", "optimal", "relaxed"), "linear")
ONLY_ON |= dict.fromkeys(
    ("scan", "nlp", "thirds", "endless", "newton", "plan", "filter", "backup"), "nonlinear"
)
ONLY_ON |= dict.fromkeys(("preview", "bounded", "clearance"), "linear")
NOT_EXPORTED = ("nlp", "command", "quadratic", "optimal", "relaxed", "pilot")
FEATURES = (
    "uncertainty",
    "delay",
    "route",
    "moving target",
    "inadmissible target",
    "measured",
    "resets",
    "lost samples",
    "ride-through",
    "single",
)


def reset_at(features):
    """A controller that has forgotten its observer or its commands can only start again at rest."""
    return LATE if {"sensors", "dead time"} & set(features) else RESET


def lost_samples(features):
    if {"lost samples", "sensors"} <= set(features):
        return LATE - 9, LATE - 8  # at rest, since its observer misses them
    if {"lost samples", "uncertainty"} <= set(features):
        return 3, 4  # before full speed, where no controller could stop a gust with no command
    return (14, 15) if {"lost samples", "ride-through"} & set(features) else ()


def speed_limit(features, t):
    return np.interp(t, [1, 2], [SPEED, FASTER]) if "measured" in features else SPEED


def delay_of(governor, features):
    return (1 if governor in ("filter", "backup") else DELAY) * ("delay" in features)


def design_with(kind, governor, features):
    target = BEYOND_WALL if "inadmissible target" in features else TARGET
    options = {"requested": REQUEST} if governor == "filter" else {}
    if "moving target" in features:
        target = [[0, *0.3 * target], [4, *target]]
    if "uncertainty" in features:
        options["uncertainty"] = govern.Uncertainty(
            varying={"gust": (-GUST, GUST)}, sensing={"position": SENSING}
        )
    if "route" in features:
        options["route"] = govern.Route(waypoints=[WAYPOINT])
    if "measured" in features:
        options["measured"] = {"max_speed": [[0, SPEED], [1, SPEED], [2, FASTER]]}
    if {"delay", "resets"} & set(features) or lost_samples(features):
        options["faults"] = govern.Faults(
            delay=delay_of(governor, features),
            lost_samples=[HOLD * k for k in lost_samples(features)],
            resets=[HOLD * reset_at(features)] * ("resets" in features),
        )
    if "ride-through" in features:  # with "lost samples" too, it bridges only the first of them
        options["ride_through"] = RIDE_THROUGH - ("lost samples" in features)
    return govern.Design(
        gantry(kind, tuple(f for f in PLANT if f in features)),
        start=[0] * (3 + ("running" in features)),
        target=target,
        duration=HOLD * SAMPLES,
        output_step=HOLD,
        governor=GOVERNORS[governor],
        **options,
    )


def replay(command, kind, features):
    """The least margin, and the states at the samples, under `command(sample, sensed state)`."""
    random, uncertain = np.random.default_rng(3), "uncertainty" in features
    gusts, errors = (size * uncertain * wild_signal(random, SAMPLES) for size in (GUST, SENSING))
    states, least, sent = [np.zeros(3 + ("running" in features))], np.inf, [np.zeros(2)] * 2
    late = round(2 * dead_time(kind, features) / HOLD)  # in half samples
    for k in range(SAMPLES):
        x = states[-1]
        seen = sensed(x + errors[k] * np.eye(x.size)[0], features)
        sent.append(command(k, seen + (np.nan if k in lost_samples(features) else 0)))

        def rate(x, u, gust=gusts[k]):
            return np.array(
                [x[1], u[0] + gust - 0.2 * x[1] ** 3 * (kind != "linear"), u[1], x[1] ** 2]
            )[: x.size]

        if kind == "linear":
            path = np.array([x + HOLD * rate(x, sent[-1 - late // 2])])
        else:
            path = runge_kutta(partial(rate, u=sent[-1 - (late + 1) // 2]), x, HOLD / 2, 2)
            path = np.vstack(
                [path, runge_kutta(partial(rate, u=sent[-1 - late // 2]), path[-1], HOLD / 2, 2)]
            )
        fastest = speed_limit(features, HOLD * k) - np.abs(path[:, 1]).max()
        least = min(least, 1 - abs(sent[-1][0]), fastest, WALL - path[:, 0].max())
        states.append(path[-1])
    return least, np.array(states)
