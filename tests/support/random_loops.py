"""Random vehicles among thin limits, each flown by govern and again by NumPy and SciPy alone.

`python tests/support/random_loops.py 2000 found.json` flies that many, and counts the outcomes.
"""

import json
import sys
from collections import Counter
from types import SimpleNamespace

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import govern

KINDS = ("smooth", "kinked", "jumping", "windowed")
PLANTS = ("held", "continuous", "nonlinear")
PERIOD, POINTS = 0.25, 2500  # the replay has a point every 0.1 ms


def margins(s, t, x, y, vx, vy, xp):
    """The four limits, for symbols or for arrays: `xp` is casadi or numpy."""
    choose = ca.if_else if xp is ca else np.where
    both = ca.logic_and if xp is ca else np.logical_and
    dx, dy, speed = x - s.cx, y - s.cy, xp.sqrt(vx**2 + vy**2)
    in_zone = both(x > s.cx, x < s.cx + s.size)
    in_window = both(t > s.opens, t < s.opens + s.lasts)
    return {
        "smooth": xp.sqrt(dx**2 + dy**2) - s.size + s.spare_smooth,
        "kinked": xp.fmax(xp.fabs(dx + dy), xp.fabs(dx - dy)) - s.size + s.spare_kinked,
        "jumping": choose(in_zone, s.slow, 50) - speed + s.spare_jumping,
        "windowed": choose(in_window, s.slow, 50) - xp.fabs(vx) + s.spare_windowed,
    }


def draw(seed):
    """One limit acts, near the path that the law alone would fly. The others have 100 to spare."""
    random = np.random.default_rng(seed)
    uniform, kind = random.uniform, KINDS[seed % 4]
    case = SimpleNamespace(
        seed=seed, kind=kind, plant=PLANTS[seed // 4 % 3], governed=seed // 12 % 2
    )
    case.target = uniform(2, 10) * np.array([1, uniform(-1, 1)])
    case.start = np.array([0, 0, 0, uniform(-2, 2)])
    rate, size = uniform(0.7, 1.8), 10 ** uniform(-2.3, -0.5)
    case.numbers = {
        "stiffness": rate**2,
        "damping": 2 * rate * uniform(0.6, 1.1),
        "drag": uniform(0.002, 0.02) * (case.plant == "nonlinear"),
        "size": size,
        "slow": uniform(0.3, 1.1) * rate * case.target[0] / 2,
        "opens": uniform(0.5, 3),
        "lasts": 10 ** uniform(-2.5, -0.5),
        "cx": 0,
        "cy": 0,
    } | {f"spare_{name}": 100.0 * (name != kind) for name in KINDS}
    path = replay(case, [0.0], [case.target], 3.0, points=25)[1]
    centre = path[random.integers(len(path) // 5, len(path) // 2), :2]
    case.numbers["cx"], case.numbers["cy"] = centre + size * uniform(-1.5, 1.5, 2)
    case.duration = float(random.choice([25, 40]))
    case.output_step = float(random.choice([0.02, 0.7, case.duration]))
    case.method = "dopri5" if case.plant == "nonlinear" else "rodas4"
    return case


def starts_safely(case):
    return bool(margins(SimpleNamespace(**case.numbers), 0.0, *case.start, np)[case.kind] >= 0)


def design_of(case):
    def limit(kind):
        return govern.Constraint(kind, lambda s: margins(s, s.t, *ca.vertsplit(s.x), ca)[kind])

    def rate(s):
        return [s.v, s.a - s.drag * s.v**3 if case.plant == "nonlinear" else s.a]

    loop = govern.ClosedLoop(
        govern.Plant(govern.Signals(p=("m", 2), v=("m/s", 2)), govern.Signals(a=("", 2)), rate),
        govern.Law(
            govern.Signals(goal=("m", 2)),
            lambda s: s.stiffness * (s.goal - s.p) - s.damping * s.v,
            hold=None if case.plant == "continuous" else PERIOD,
        ),
        list(map(limit, KINDS)),
        parameters=case.numbers,
        equilibrium=lambda s: [s.goal, 0, 0],
    )
    return govern.Design(
        loop,
        start=case.start,
        target=case.target,
        duration=case.duration,
        arrival=lambda s: 0.05 - ca.norm_2(s.p - s.target),
        governor=govern.ReferenceGovernor(horizon=12, period=PERIOD, start=[0, 0])
        if case.governed
        else None,
        output_step=case.output_step,
        solver=govern.Solver(case.method),
    )


def replay(case, times, references, duration, points=POINTS):
    """Times and states under the given references. It is exact if the plant is linear."""
    n, eye = SimpleNamespace(**case.numbers), np.eye(2)
    gain = np.hstack([-n.stiffness * eye, -n.damping * eye])
    generator = np.zeros((6, 6))  # of the state, and a constant acceleration
    generator[:4, 2:] = np.eye(4)
    if case.plant == "continuous":
        generator[2:4, :4] += gain
    offsets = np.linspace(0, PERIOD, points + 1)
    flow, tick = np.empty((points + 1, 6, 6)), expm(generator * offsets[1])
    flow[0] = np.eye(6)
    for k in range(points):
        flow[k + 1] = tick @ flow[k]
    x, pieces, starts = case.start, [], PERIOD * np.arange(round(duration / PERIOD))
    for t in starts:
        push = n.stiffness * np.asarray(references[np.searchsorted(times, t + 1e-9) - 1])
        push = push if case.plant == "continuous" else push + gain @ x
        if case.plant == "nonlinear":
            rate = lambda _, y, push=push: np.r_[y[2:], push - n.drag * y[2:] ** 3]  # noqa: E731
            solved = solve_ivp(rate, (0, PERIOD), x, "DOP853", offsets, rtol=1e-11, atol=1e-12)
            pieces.append(solved.y.T)
        else:
            pieces.append(flow[:, :4] @ np.r_[x, push])
        x = pieces[-1][-1]
    return (starts[:, None] + offsets).ravel(), np.vstack(pieces)


def fly(seed):
    """What govern says of a case, and what the replay finds."""
    case = draw(seed)
    facts = {"seed": seed, "governed": bool(case.governed), "ok": False, "safe": True}
    try:
        run = govern.simulate(design_of(case))
    except govern.InfeasibleError:
        return facts | {"status": "infeasible"}
    if run.status == "infeasible":
        return facts | {"status": "infeasible"}
    decided = (
        (run.decisions["t"], run.decisions["reference"]) if case.governed else ([0], [case.target])
    )
    t, x = replay(case, *decided, case.duration)
    values = margins(SimpleNamespace(**case.numbers), t, *x.T, np)[case.kind]
    return facts | {
        "status": str(run.status),
        "ok": run.ok,
        "safe": bool(values.min() >= -1e-8),
        "near_target": bool(np.linalg.norm(x[-1, :2] - case.target) <= 0.05 + 1e-6),
        "reported": run.constraints[case.kind].worst_margin,
        "replayed": float(values.min()),
        "range": float(np.ptp(values)),
        "sampled": getattr(run.constraints[case.kind], "sampled", False),
        "alarms": run.metrics.get("unsafe_updates", 0),
    }


def tally(flights):
    counts = Counter()
    for f in flights:
        counts[f"{'governed' if f['governed'] else 'law alone'}: {f['status']}"] += 1
        counts["safe arrivals"] += f["ok"] and f["safe"]
        counts["false ok"] += f["ok"] and not (f["safe"] and f["near_target"])
        counts["governed and broken"] += f["governed"] and not f["safe"]
        counts["false alarms"] += bool(f.get("alarms")) and f["safe"]
    return dict(sorted(counts.items()))


if __name__ == "__main__":
    flown = [fly(seed) for seed in range(int(sys.argv[1]))]
    print(tally(flown))
    with open(sys.argv[2], "w") as file:
        json.dump(flown, file)
