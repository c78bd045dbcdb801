"""The campaign's twins are the loops that govern is given, and its adversary is sharp."""

from dataclasses import replace

import numpy as np
import pytest

from govern.studies.benchmarks import adversary
from govern.studies.benchmarks.adjoint import gradients
from govern.studies.benchmarks.hard_plants import HARD_PLANTS
from govern.studies.benchmarks.random_loops import STRUCTURES, random_loop
from govern.studies.benchmarks.twin import Twin
from govern.studies.benchmarks.twin_flights import fly_frozen

SEEDS = range(len(STRUCTURES))


def both(case):
    if case in HARD_PLANTS:
        return HARD_PLANTS[case].design(), HARD_PLANTS[case].twin()
    return random_loop(case)


def at_rest(twin, reference, cases=1):
    r = np.tile(np.reshape(reference, (-1, 1)), cases)
    return twin.rest(r), np.zeros((twin.memory, cases)), r


def worst_from_rest(twin, reference):
    x, z, r = at_rest(twin, reference, len(twin.corners))
    return adversary.worst_tail(twin, x, z, r, twin.corners.T, 0 * x)[0]


@pytest.mark.parametrize("case", [*SEEDS, *HARD_PLANTS])
def test_a_twin_has_the_equations_and_bounds_of_its_design(case):
    (design, twin), random = both(case), np.random.default_rng(0)
    loop, bounds, eq = design.loop, design.uncertainty, design.loop.equations
    named = bounds.constant | bounds.varying
    assert np.array_equal(list(named.values()), np.vstack([twin.constants, twin.varying]))
    assert np.all(twin.sensing == bounds.sensing.get("state", 0))
    assert np.allclose(design.start, twin.start) and np.allclose(design.target, twin.target)
    assert (loop.sample_period, loop.discrete) == (twin.hold, twin.discrete)
    for spread in np.geomspace(0.01, 0.9, 12):  # from inside the saturation to far past the limits
        r = random.uniform(*np.sort([twin.origin, twin.target], axis=0))[:, None]
        x = twin.rest(r) + spread * random.uniform(-1, 1, (len(twin.start), 1))
        z, p = random.normal(0, spread, (twin.memory, 1)), loop.p.copy()
        true = np.array([[random.uniform(*pair)] for pair in named.values()])
        p[[loop.places_of(name, "")[0] for name in named]] = true[:, 0]
        u, next_z = np.split(twin.law(x, z, r), [len(r)])
        seen = loop.point(x=x[:, 0], z=z[:, 0], r=r[:, 0])._replace(u=u[:, 0])
        motion = twin.motion(x, u, *np.split(true, [len(twin.constants)]))
        assert np.allclose(eq.advance(*seen._replace(p=p)).full(), motion, 1e-12, 1e-12)
        assert np.allclose(eq.command(*seen).full(), u, 1e-12, 1e-12)
        assert np.allclose(eq.update(*seen).full().ravel(), next_z.ravel(), 1e-12, 1e-12)
        assert (eq.margins(*seen).full().min() < 0) == (twin.margins(x, u).min() < 0)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_loop_rests_at_its_equilibrium_with_room_to_spare(seed):
    twin = random_loop(seed)[1]
    nominal = adversary.quiet(twin, np.ones((len(twin.constants), 1)), 2)
    x, z, r = at_rest(twin, twin.target)
    assert np.allclose(fly_frozen(twin, x, z, r, nominal).x, x, 0, 1e-12)
    room = fly_frozen(twin, *at_rest(twin, twin.origin), nominal).margins[0, 0]
    used = replace(twin, margins=lambda x, u: twin.margins(x, u) / room)
    assert worst_from_rest(used, twin.origin) > 0.6


@pytest.mark.parametrize("seed", [2, 5, 8, 9])
def test_the_adjoint_agrees_with_differences(seed):
    twin, random = replace(random_loop(seed)[1], samples=12), np.random.default_rng(0)
    signals = adversary.bang_bang(twin, twin.corners[0], 0.3, random)
    start, aim = at_rest(twin, twin.origin), (10, twin.substeps // 2, -1, 0)
    flight = fly_frozen(twin, *start, signals)
    found = gradients(twin, flight, np.array([-1]), np.array([aim[0] * twin.substeps + aim[1]]))
    for name, gradient in zip(("varying", "errors"), found, strict=True):
        nudge = 1e-7 * np.sign(gradient + 1e-30) * random.random(gradient.shape)
        nudged = signals._replace(**{name: getattr(signals, name) + nudge})
        change = fly_frozen(twin, *start, nudged).margins[aim] - flight.margins[aim]
        assert change == pytest.approx(np.sum(gradient * nudge), rel=0.02)


def test_the_worst_tail_of_a_lag_is_its_steady_response():
    lag = Twin(
        motion=lambda x, u, _, gust: u + gust,
        law=lambda x, _, r: 2 * (r - x),
        margins=lambda x, _: np.concatenate([1 - x, 1 + x]),
        rest=lambda r: r,
        hold=0.1,
        samples=0,
        settling=80,
        origin=np.zeros(1),
        target=np.ones(1),
        varying=np.array([[-0.1, 0.4]]),
        sensing=np.array([0.01]),
    )
    assert worst_from_rest(lag, 0.5) == pytest.approx(1 - 0.5 - 0.4 / 2 - 0.01)


@pytest.mark.parametrize("name", HARD_PLANTS)
def test_the_best_safe_reference_is_where_the_attack_begins_to_win(name):
    twin, best = HARD_PLANTS[name].twin(), HARD_PLANTS[name].best_safe
    step = 0.005 * (best - twin.origin[0])
    assert worst_from_rest(twin, best + step) < 0 < worst_from_rest(twin, best - step)
