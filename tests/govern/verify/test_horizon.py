"""The claim `horizon`, against responses and linear programs that are worked out here."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import linprog
from support.loops import mass, move

import govern
from govern import Constraint, ReferenceGovernor, Signals
from govern.governors.governor import pilot_for
from govern.verify import Budget
from govern.verify.governors.horizon import long_enough

STEP = 0.1


def horizon_of(design, span, budget=None, **options):
    period = None if design.loop.sampled else STEP
    design = replace(design, governor=ReferenceGovernor(horizon=span, period=period, **options))
    pilot = pilot_for(design.governor, design.specification)
    return long_enough(design, govern.simulate(design), pilot, budget or Budget())


def cart(drag=0.0):
    plant = govern.Plant(
        Signals(position="m", speed="m/s"),
        Signals(push="m/s^2"),
        step=lambda s: [
            s.position + STEP * s.speed,
            s.speed + STEP * (s.push - (drag * s.speed**3 if drag else 0)),
        ],
        period=STEP,
    )
    law = govern.Law(Signals(goal="m"), lambda s: 0.917 * (s.goal - s.position) - 1.6821 * s.speed)
    limits = [
        Constraint("wall", lambda s: 1 - abs(s.position), "m"),
        Constraint("speed", lambda s: 0.1 - abs(s.speed), "m/s"),
        Constraint("push", lambda s: 0.1 - abs(s.push), "m/s^2"),
    ]
    loop = govern.ClosedLoop(plant, law, limits, equilibrium=lambda s: [s.goal, 0])
    return govern.Design(loop, start=[0, 0], target=[0.98], duration=40)


@pytest.mark.parametrize("drag", [0.0, 0.5])
def test_a_horizon_that_fails_only_in_a_sliver_is_refuted(drag):
    found = horizon_of(cart(drag), 0.8, Budget(samples=256))
    assert (found.verdict, found.limit, found.unit) == ("refuted", "wall", "m")
    x, v, goal = (found.witness[name] for name in ("position", "speed", "goal"))
    margins = []
    for _ in range(41):
        push = 0.917 * (goal - x) - 1.6821 * v
        margins.append([1 - abs(x), 0.1 - abs(v), 0.1 - abs(push)])
        x, v = x + STEP * v, v + STEP * (push - drag * v**3)
    assert np.min(margins[:9]) >= 0
    assert found.worst_margin == pytest.approx(np.min(margins, axis=0)[0], abs=1e-12)
    assert found.worst_margin < 0 and found.remedy.value >= 1.6
    again = horizon_of(cart(drag), found.remedy.value, Budget(samples=256))
    assert again.verdict == ("tested" if drag else "proved")


def test_the_programs_ask_for_as_many_steps_as_the_admissible_set_has():
    design = cart()
    last = govern.admissible_set(design.loop, steady_margin=0.01).steps - 1
    verdicts = [horizon_of(design, k * STEP, steady_margin=0.01).verdict for k in (last - 1, last)]
    assert verdicts == ["refuted", "proved"]


@dataclass
class Random:
    """x' = A x + B u or its discrete form, u = r - K x + z / 5, and a memory z that fades."""

    kind: str
    seed: int

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        n, m = self.n, self.m = int(rng.integers(2, 5)), int(rng.integers(1, 3))
        A = 2 * rng.normal(size=(n, n))
        self.A = A - (np.linalg.eigvals(A).real.max() + rng.uniform(0.8, 1.5)) * np.eye(n)
        self.B, self.C = rng.normal(size=(n, m)), rng.normal(size=(2, n))
        self.K, self.units = 0.05 * rng.normal(size=(m, n)), 10.0 ** rng.integers(-3, 4, n)

    def design(self):
        A, B, C, K, units = map(ca.DM, (self.A, self.B, self.C, self.K, self.units))
        state, push = Signals(y=("", self.n)), Signals(push=("", self.m))

        def rate(s):
            return units * (A @ (s.x / units) + B @ s.u)

        plant = govern.Plant(state, push, rate)
        if self.kind == "discrete":
            plant = govern.Plant(state, push, step=lambda s: s.x + STEP * rate(s), period=STEP)
        memory = {"update": lambda s: 0.8 * s.z + 0.05 * s.x[0] / units[0]}
        memory |= {"hold": STEP} if self.kind == "sampled" else {}
        if self.kind == "continuous":
            memory = {"rate": lambda s: -2 * s.z + 0.5 * s.x[0] / units[0]}
        law = govern.Law(
            Signals(goal=("", self.m)),
            lambda s: s.r - K @ (s.x / units) + s.z / 5,
            memory=Signals(faded=""),
            **memory,
        )
        limits = [
            Constraint("outputs", lambda s: 1 - ca.fabs(C @ (s.x / units))),
            Constraint("push", lambda s: 2 - ca.fabs(s.u)),
        ]
        loop = govern.ClosedLoop(plant, law, limits)
        return govern.Design(loop, start=np.zeros(self.n), target=[0.1] * self.m, duration=1)

    def responses(self, steps, inside=10):
        """The times, and the rows in (x, z, r) of the limited values as shares of their limits."""
        n, m, size = self.n, self.m, self.n + 1 + self.m
        u = np.hstack([-self.K, np.full((m, 1), 0.2), np.eye(m)])
        G = np.zeros((size + m, size + m))  # with the held command last
        G[:n, :n], G[:n, size:] = self.A, self.B
        out = np.zeros((2 + m, size + m))
        out[:2, :n], out[2:, size:] = self.C, np.eye(m) / 2
        sample, times = np.vstack([np.eye(size), u]), STEP * np.arange(inside + 1) / inside
        if self.kind == "continuous":
            F = G[:size] @ sample
            F[n, n], F[n, 0] = -2, 0.5
            moves = [sample @ expm(F * t) for t in times]
        elif self.kind == "sampled":
            moves = [expm(G * t) @ sample for t in times]
        else:
            moves, times = [sample, (np.eye(size + m) + STEP * G) @ sample], times[::inside]
        step = moves[-1][:size].copy()
        if self.kind != "continuous":
            step[n, n], step[n, 0] = 0.8, 0.05
        powers = [np.linalg.matrix_power(step, k) for k in range(steps)]
        rows = [out @ move @ power for power in powers for move in moves[:-1]]
        return np.add.outer(STEP * np.arange(steps), times[:-1]).ravel(), np.array(rows)

    def largest_after(self, span, floor):
        """Of any limited value in the second after the horizon, over all that passes."""
        times, rows = self.responses(round(span / STEP) + 11)
        kept = np.vstack(rows[times <= span + 1e-9])
        resting = self.responses(2000, 1)[1][-1] / (1 - floor / np.r_[1, 1, [2] * self.m])[:, None]
        A = np.vstack([kept, -kept, resting, -resting])
        later = np.vstack(rows[times > span + 1e-9][:: 1 if self.kind == "discrete" else 7])
        return max(-linprog(-c, A, np.ones(len(A)), bounds=(-1e3, 1e3)).fun for c in later)


def cases():
    for kind in ("discrete", "sampled", "continuous"):
        for seed in range(6):
            quick = (kind, seed) == ("discrete", 0)
            yield pytest.param(kind, seed, marks=[] if quick else pytest.mark.slow)


@pytest.mark.parametrize(("kind", "seed"), list(cases()))
def test_random_linear_loops_agree_with_an_independent_replay(kind, seed):
    loop, floor = Random(kind, seed), 0.01
    design = loop.design()
    found = horizon_of(design, 0.2, steady_margin=floor)
    assert found.verdict == "refuted" and loop.largest_after(0.2, floor) > 1
    labels = design.loop.plant.state + design.loop.law.memory + design.loop.law.reference
    w = np.array([found.witness[label] for label in labels.labels])
    w[: loop.n] /= loop.units
    times, rows = loop.responses(60, 50)
    margins = 1 - np.abs(rows @ w)
    assert margins[times <= 0.2 + 1e-9].min() >= 0
    least = margins[:, :2].min() if found.limit == "outputs" else 2 * margins[:, 2:].min()
    assert least < 0 and found.worst_margin == pytest.approx(least, rel=0.01)

    longer = found.remedy.value
    assert horizon_of(design, longer, steady_margin=floor).verdict == "proved"
    assert loop.largest_after(longer, floor) <= 1 + 1e-6
    for span in {round(share * longer, 1) for share in (0.5, 0.75)}:
        verdict = horizon_of(design, span, steady_margin=floor).verdict
        if abs((largest := loop.largest_after(span, floor)) - 1) > 1e-3:
            assert verdict == ("refuted" if largest > 1 else "proved")


@pytest.mark.slow
def test_a_measured_parameter_is_named_and_stays_in_its_course():
    loop = mass(damping=1.0)
    plant = replace(loop.plant, rate=lambda s: [s.speed, s.force + s.load])
    loop = replace(loop, plant=plant, parameters={**loop.parameters, "load": 0.0})
    design = move(None, loop, measured={"load": [[0, 0], [30, 0.2]]})
    found = horizon_of(design, 0.3)
    assert found.verdict == "refuted" and -1e-9 <= found.witness["load"] <= 0.2 + 1e-9
    assert horizon_of(design, found.remedy.value).verdict == "proved"


@pytest.mark.slow
def test_a_prediction_that_fails_is_not_a_margin():
    """Beyond y = 1 the state escapes in finite time, and no limit sees it."""
    plant = govern.Plant(
        Signals(y="", w=""), Signals(push=""), lambda s: [s.y**3 - s.y, s.push - s.w]
    )
    law = govern.Law(Signals(goal=""), lambda s: s.goal, hold=STEP)
    limits = [Constraint("top", lambda s: 1 - s.w)]
    loop = govern.ClosedLoop(plant, law, limits, equilibrium=lambda s: [0, s.goal])
    design = govern.Design(loop, start=[1.02, 0], target=[0.5], duration=1)
    found = horizon_of(design, 0.5, Budget(samples=16))
    assert not found.passed and found.worst_margin is None
    assert all(part.worst_margin is None for part in found.parts)
    assert found.witness["y"] > 1 and "cannot be predicted" in found.notes[0]
