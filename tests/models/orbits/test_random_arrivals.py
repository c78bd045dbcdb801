"""Seeded random scenarios with default tolerances: whatever `arrived` must really be there.

Each is judged from its ephemerides alone, against the manual's rule worked out again here.
"""

import os
from collections import Counter

import numpy as np
import pytest
from scipy.linalg import expm
from support import astro
from support.astro import MU, RADIUS

import govern

KEYS = ("a_km", "e", "i_deg", "raan_deg", "argp_deg")
SLACK = 1.001  # a run stops on the very edge of its tolerance
SECOND_ORDER = 4e-6  # what first-order mean elements leave of J2, in a low orbit
TURNING = 4e-7  # what the equator of date's speed, and its series over days, leave in doubt


def decades(random, low, high):
    return float(10 ** random.uniform(low, high))


def signed(random, low, high):
    return decades(random, low, high) * int(random.choice([-1, 1]))


def nearby_orbits(random, least_e, least_i):
    """Two orbits whose every element differs by anything from nothing to a great deal."""
    e = decades(random, least_e, -0.5)
    a = (RADIUS + decades(random, 2.9, 4.5)) / (1 - 1.3 * e)
    i = decades(random, least_i, 2.1)
    start = np.r_[a, e, i, random.uniform(0, 360, 2)]
    size = decades(random, -4, -1.3)
    steps = size * random.uniform(-1, 1, 5) * (random.random(5) < 0.7)
    goal = start + steps * [a, 1, 57.3, 57.3 / np.sin(np.radians(i)), 57.3 / e]
    goal[1:3] = np.clip(goal[1:3], start[1:3] / 2, start[1:3] * 1.25)
    goal[3:] %= 360
    return np.r_[start, random.uniform(0, 360)], goal, size


def table(elements):
    return dict(zip([*KEYS, "anomaly_deg"], map(float, elements), strict=False))


def craft(random, a, size):
    """One that needs a few orbits, and the days that it is given, which may be too few."""
    period = 2 * np.pi * np.sqrt(a**3 / MU)
    thrust = 300 * 1e3 * np.sqrt(MU / a) * size / (period * random.uniform(2, 6))
    days = period / 86400 * random.uniform(3, 50)
    return {"mass_kg": 300, "max_thrust_n": thrust, "isp_s": 3000}, days


def on_a_date(random, tables):
    """A fifth of the scenarios give both orbits on the equator of date."""
    if random.random() < 0.2:
        tables["epoch"] = f"{random.integers(2020, 2040)}-{random.integers(1, 365):03}T00:00Z"
        for key in ("start", "target"):
            tables[key]["frame"] = "equator-of-date"


def last_state(files, tables):
    days, rows = astro.states(files["spacecraft.oem"])
    return astro.of_date(days[-1], rows[-1]) if "epoch" in tables else rows[-1]


def whole_manoeuvre(start, goal, with_argp):
    one, other = (astro.vectors(astro.state_of(*x[:5], 0)) for x in (start, goal))
    plane = 2 * np.arcsin(min(1, np.linalg.norm(one[4:] - other[4:]) / 2))
    shape = abs(start[1] - goal[1])
    if with_argp:
        turn = astro.Rotation.align_vectors(other[4:], one[4:])[0]
        shape = np.linalg.norm(turn.apply(one[1:4]) - other[1:4])
    return max(abs(start[0] / goal[0] - 1), shape, plane)


def misses(final, goal, size, widest, noise=0.0, turning=False):
    """Each element's error over what the rule allows."""
    errors = np.r_[final[0] / goal[0] - 1, final[1] - goal[1], final[2:5] - goal[2:5]]
    errors[2:] = np.radians((errors[2:] + 180) % 360 - 180)
    levers = np.maximum([1, 1, 1, np.sin(np.radians(goal[2])), goal[1]], 1e-30)
    widest = np.r_[widest[:2], np.radians(widest[2:])]
    allowed = np.minimum(widest, max(0.01 * size, 1e-6) / levers)
    doubt = (noise + 1e-10 + TURNING * turning) / levers
    doubt[4] += TURNING * turning / levers[3]  # a tilt of the equator moves the node, and so argp
    return np.abs(errors) / (SLACK * allowed + doubt)


def q_law(random):
    start, goal, size = nearby_orbits(random, -4, -2)
    aim = np.array([[1, 0, 0, 0, 0], [1, 1, 1, 0, 0], [1, 1, 0, 0, 1], [1] * 5][random.integers(4)])
    spacecraft, days = craft(random, start[0], size)
    target = {key: value for (key, value), on in zip(table(goal).items(), aim, strict=True) if on}
    tables = {"start": table(start), "target": target, "spacecraft": spacecraft, "duration_d": days}
    oblate = not aim[4] and random.random() < 0.4
    if oblate:
        tables["truth"] = {"j2": True}
    else:
        on_a_date(random, tables)

    def judge(files):
        seen = astro.averaged if oblate else astro.vectors
        first = astro.elements(seen(astro.state_of(*start)))
        wanted = np.where(aim, goal, first)
        size = whole_manoeuvre(first, wanted, aim[4])
        noise = SECOND_ORDER * oblate, "epoch" in tables
        final = astro.elements(seen(last_state(files, tables)))
        return misses(final, wanted, size, [1e-3, 1e-3, 0.1, 0.1, 0.1], *noise) * aim

    return tables, judge


def barrier(random):
    start, goal, _ = nearby_orbits(random, -2, 0.5)
    if random.random() < 0.5:  # a wholly different orbit
        goal = nearby_orbits(random, -2, 0.5)[1]
    tables = {
        "start": table(start),
        "target": table(goal),
        "limits": {"min_periapsis_km": 6500, "max_acceleration_km_s2": decades(random, -4.5, -3)},
        "law": {"weights": [5e-11 * decades(random, 0, 1), 0.01, 0.005, 0.0075, 5e-4]},
        "duration_h": 300,
        "output": {"step_s": 300},
    }

    def judge(files):
        final = astro.elements(astro.vectors(last_state(files, tables)))
        return misses(final, goal, whole_manoeuvre(start, goal, True), [0.02, 0.02, 2, 2, 2])

    return tables, judge


def near_a_circle(random):
    size, a = decades(random, -4, -1.3), RADIUS + decades(random, 3.2, 4.6)
    off = size * random.uniform(0.05, 1, 3) * [random.choice([-1, 1]), 1, 57.3]
    start = np.r_[a * (1 + off[0]), off[1:], random.uniform(0, 360, 3)]
    return start, np.array([a, 0, 0, 0, 0]), size


def ks(random):
    start, goal, size = near_a_circle(random)
    spacecraft, days = craft(random, goal[0], size)
    tables = {"start": table(start), "target": {"a_km": goal[0]}, "spacecraft": spacecraft}
    tables |= {"duration_d": 3 * days, "law": {"gain": min(1000, 3 / size)}}
    on_a_date(random, tables)

    def judge(files):
        final = astro.elements(astro.vectors(last_state(files, tables)))
        size = whole_manoeuvre(start, goal, False)
        return misses(final, goal, size, [1e-3, 1e-3, 0.1, 0, 0], turning="epoch" in tables)[:3]

    return tables, judge


def phasing(random):
    start, goal, _ = near_a_circle(random)
    ahead, n = signed(random, -2, 1.3), np.sqrt(MU / goal[0] ** 3)
    slot = start[3:].sum() - ahead
    tables = {
        "start": table(start),
        "target": {"a_km": goal[0], "longitude_deg": slot},
        "limits": {"max_acceleration_km_s2": 4.46e-3 * MU / goal[0] ** 2},
        "duration_d": 2 * np.pi / n / 86400 * random.uniform(3, 60),
    }

    def judge(files):
        days, rows = astro.states(files["spacecraft.oem"])
        final = astro.elements(astro.vectors(rows[-1]))
        size = max(whole_manoeuvre(start, goal, False), abs(np.radians(ahead)))
        final[0] *= 1 - final[1] ** 2
        longitude = np.arctan2(rows[-1, 1], rows[-1, 0]) - n * 86400 * days[-1] - np.radians(slot)
        allowed = min(np.radians(0.5), 0.01 * size)
        phase = abs(np.angle(np.exp(1j * longitude))) / (SLACK * allowed)
        return np.r_[misses(final, goal, size, [1e-3, 1e-3, 0.05, 0, 0])[:3], phase]

    return tables, judge


def rendezvous(random):
    orbit = nearby_orbits(random, -4, 0)[0]
    start = decades(random, -2, 1.5) * random.normal(size=3)
    hold = decades(random, -2, 0) * random.normal(size=3) * (random.random() < 0.5)
    tables = {
        "target": table(orbit),
        "start": {"position_km": start},
        "spacecraft": {"mass_kg": decades(random, 2, 3.5), "max_thrust_n": decades(random, 0, 2.5)},
        "law": {"input_weight": decades(random, 0, 5)},
        "arrival": {"position_m": 1e3 * hold},
        "duration_orbits": decades(random, -1, 0.5),
    } | ({"truth": {"j2": True}} if random.random() < 0.5 else {})

    def judge(files):
        target, chaser = (
            astro.states(files[f"{name}.oem"])[1][-1] for name in ("target", "chaser")
        )
        allowed = np.clip(0.01 * np.linalg.norm(start - hold), 1e-5, 1)
        return np.linalg.norm(astro.hill(target, chaser) - hold) / (SLACK * allowed)

    return tables, judge


def formation(random):
    a, size = RADIUS + random.uniform(400, 2000), decades(random, -2, 0.5)
    n, per_orbit = np.sqrt(MU / a**3), int(random.integers(10, 60))
    phases, scales = random.uniform(0, per_orbit, 3), size * random.uniform(0.5, 2, 3)
    motion = astro.hill_motion(n)

    def desired(steps):
        times = (steps + phases) * 2 * np.pi / (n * per_orbit)
        return scales[:, None] * [expm(motion * t) @ [1, 0, 0, 0, -2 * n, 0] for t in times]

    errors = size * decades(random, -2, 0.5) * random.normal(size=(3, 2, 3)) * [[1], [n]]
    start, steps = desired(0) + errors.reshape(3, 6), int(decades(random, 0.5, 2.5))
    tables = {
        "steps": steps,
        "orbit": {"a_km": a, "i_deg": 50, "steps_per_orbit": per_orbit},
        "spacecraft": {
            "positions_km": start[:, :3],
            "velocities_m_s": 1e3 * start[:, 3:],
            "scales": scales,
            "phase_steps": phases,
        },
        "limits": {"max_impulse_m_s": 100, "min_separation_km": 1e-5},
        "law": {
            "state_weights": [1, 1, 1, 1e-3, 1e-3, 1e-3],
            "input_weight": decades(random, 6, 8),
        },
    }

    def judge(files):
        origin, *others = (astro.states(text)[1][-1] for text in files.values())
        off = [astro.hill(origin, state) for state in others] - desired(steps)[:, :3]
        allowed = np.clip(0.01 * np.linalg.norm(errors / [[1], [n]], axis=2).max(), 1e-5, 0.01)
        return np.linalg.norm(off, axis=1) / (SLACK * allowed)

    return tables, judge


MODELS = {
    "q-law": q_law,
    "barrier-transfer": barrier,
    "ks-transfer": ks,
    "phasing-transfer": phasing,
    "rendezvous": rendezvous,
    "formation": formation,
}


def outcome(seed, change=lambda tables: tables):
    """The model, and the status or "false" for an arrival that the ephemeris does not bear out."""
    model = list(MODELS)[seed % len(MODELS)]
    tables, judge = MODELS[model](np.random.default_rng(seed))
    try:
        source = astro.study(model, **change(tables))
        run = govern.simulate(source.design)
    except govern.InputError:
        return model, "refused"
    if run.status != "arrived":
        return model, str(run.status)
    files = source.design.files(run)
    lowest = min(np.linalg.norm(astro.states(f)[1][:, :3], axis=1).min() for f in files.values())
    true = np.all(judge(files) <= 1) and (lowest >= RADIUS or not run.ok)
    return model, "arrived" if true else "false"


@pytest.mark.slow
def test_no_arrival_is_false():
    """Set GOVERN_RANDOM_SCENARIOS=1000 and pass -s for the full set and its counts."""
    found = [outcome(seed) for seed in range(int(os.environ.get("GOVERN_RANDOM_SCENARIOS", 60)))]
    counts = Counter(found)
    print(*sorted(counts.items()), sep="\n")
    assert [seed for seed, (_, status) in enumerate(found) if status == "false"] == []
    assert all(counts[model, "arrived"] >= len(found) / 30 for model in MODELS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "arrival"),
    [
        (0, {"relative_a": 1e-3, "e": 1e-3, "i_deg": 0.1}),
        (1, {"test": "terminal-set"}),
        (2, {"relative_a": 1e-3, "e": 1e-3, "i_deg": 0.1}),
        (3, {"phase_deg": 20, "relative_p": 0.1, "e": 0.1, "i_deg": 5}),
        (4, {"range_km": 100}),
        (5, {"error_km": 10}),
    ],
)
def test_the_judge_catches_loose_tolerances(first, arrival):
    def loosened(tables):
        return tables | {"arrival": tables.get("arrival", {}) | arrival}

    assert any(outcome(seed, loosened)[1] == "false" for seed in range(first, 120, 6))
