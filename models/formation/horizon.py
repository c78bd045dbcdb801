"""How long a horizon is enough for Assumptions 2 and 3, and starts for which one is not."""

import math
from collections.abc import Iterator

import numpy as np

from govern import Array

from .formation import Formation
from .settled import Settled
from .tightening import lasting_losses, norms

ROUNDING = 1e-6  # of a limit, which every proof leaves spare


def sufficient_horizon(formation: Formation, apart: float, disturbance: float = 0) -> int | None:
    """T* for references that keep `apart` km once settled; None if this argument gives none.

    An error e whose impulses keep their limit u for steps 0 to T has e' W e <= (T + 1) u^2, where W
    is the observability Gramian of (A + B K, K). That ellipsoid is carried on until, for good, it
    fits the impulse limit and half of the spare separation. Any longer horizon is enough too.
    """
    motion, limits = formation.motion, formation.scenario.limits
    if (response := motion.whole_response) is None:
        return None
    spare = {
        "impulse": limits.max_impulse_m_s * (1 - ROUNDING),
        "separation": apart - limits.min_separation_km * (1 + ROUNDING),
    }
    if disturbance and (losses := lasting_losses(motion)):
        spare = {name: value - disturbance * losses[name].max() for name, value in spare.items()}
    if min(spare.values()) <= 0:
        return None
    steps = response.shape[1] - 1
    response = response / motion.units
    pushes, horizon = (
        motion.gains(steps) @ response,
        min(max(motion.steps_per_orbit // 4, 6), steps),
    )
    while horizon < steps:
        root = np.linalg.qr(pushes[:, : horizon + 1].reshape(motion.rows, -1, 6), mode="r")
        if np.linalg.cond(root).max() > 1e8:  # so ill observed that rounding could matter
            horizon *= 2
            continue
        axes = np.linalg.inv(root)[:, None] * (math.sqrt(horizon + 1) * limits.max_impulse_m_s)
        outside = norms(pushes @ axes) > spare["impulse"]
        outside |= 2e-3 * norms(response[..., :3, :] @ axes) > spare["separation"]
        last = int(np.flatnonzero(outside.any(axis=0)).max(initial=0))
        if last <= horizon:
            return horizon
        horizon = last
    return None


def _stage_roots(formation: Formation) -> Array:
    """For each row, the triangle L with |L e|^2 = E + U."""
    options, K = formation.scenario.governor, formation.motion.K
    errors = np.broadcast_to(math.sqrt(options.error_weight) * np.eye(6), (len(K), 6, 6))
    stacked = np.concatenate([errors, math.sqrt(options.input_weight) * K], axis=1)
    return np.array(np.linalg.qr(stacked, mode="r"))


def _weighted(formation: Formation, response: Array) -> Array:
    rows, steps = response.shape[:2]
    return np.array(
        _stage_roots(formation)[np.add.outer(np.arange(rows), np.arange(steps)) % rows] @ response
    )


def contraction(formation: Formation, horizon: int) -> tuple[float, float, int, Array]:
    """1 - q of (13); the most that E + U grows in T + 1 steps; and the row and error that give q.

    Omega falls by its first term and gains a last one. So q < 1 just if that growth is below 1,
    which is far better conditioned than q itself.
    """
    terms = _weighted(formation, formation.motion.response(horizon + 1))
    whiten = np.linalg.inv(np.linalg.qr(terms[:, :-1].reshape(len(terms), -1, 6), mode="r"))
    first, last = terms[:, 0] @ whiten, terms[:, -1] @ whiten
    values, vectors = np.linalg.eigh(first.swapaxes(1, 2) @ first - last.swapaxes(1, 2) @ last)
    row = int(values[:, 0].argmin())
    error = whiten[row] @ vectors[row, :, 0]
    growth = norms(terms[:, -1] @ np.linalg.inv(terms[:, 0])).max() ** 2
    return float(values[row, 0]), float(growth), row, error / np.linalg.norm(error[:3])


def contracting_horizon(formation: Formation) -> int | None:
    """The least horizon from which on q < 1."""
    if (response := formation.motion.whole_response) is None:
        return None
    terms = _weighted(formation, response)
    growth = norms(terms @ np.linalg.inv(terms[:, :1])).max(axis=0) ** 2
    last = int(np.flatnonzero(growth >= 1 - ROUNDING).max())
    return max(last, 1) if last < len(growth) - 1 else None


def late_violations(
    settled: Settled, samples: int, seed: int
) -> Iterator[tuple[float, Array, Array]]:
    """Times, states and references that keep the limits for the horizon, and no longer.

    Two spacecraft get errors, at random or aimed at each other. Half of the samples give them
    references that only just keep or break the separation.
    """
    formation, random = settled.formation, np.random.default_rng(seed)
    motion, limits, count = formation.motion, formation.scenario.limits, formation.count
    horizon = formation.scenario.governor.horizon_steps
    steps = horizon + min(2 * motion.steps_per_orbit, 400)
    response, gains = motion.response(steps), motion.gains(steps)
    pushed = (gains @ response / motion.units).reshape(motion.rows, -1, 6)
    reach = np.linalg.pinv(pushed.swapaxes(1, 2) @ pushed) / np.outer(motion.units, motion.units)
    couples = settled.closest(limits.min_separation_km)
    for sample in range(min(samples, 20_000_000 // (steps * (count + 10)))):
        references, constants = formation.target.copy(), formation.target_constants.copy()
        crafts = random.choice(count, min(count, 2), replace=False).tolist()
        if couples and sample % 2:
            couple = couples[random.integers(len(couples))]
            crafts = list(couple.crafts)
            references[crafts] = settled.references[list(couple.options)]
            constants[crafts] = settled.constants[crafts, list(couple.options)]
        if sample % 64 == 0:
            begin = int(random.integers(motion.steps_per_orbit))
            orbits, row = (
                motion.orbits(motion.step * (begin + np.arange(steps + 1))),
                begin % motion.rows,
            )
        first = random.normal(size=(6, len(crafts))) / motion.units[:, None]
        if count > 1 and sample % 4 > 1:
            # The errors that move the two furthest toward each other, for the impulses they take.
            late = int(random.integers(horizon + 1, steps + 1))
            toward = orbits[late, :3] @ (constants[crafts[1]] - constants[crafts[0]])
            aimed = reach[row] @ response[row, late, :3].T @ (toward + random.normal(size=3) / 10)
            first = np.outer(aimed, [1, -1])
        errors = response[row] @ first
        pushes = 1e3 * np.linalg.norm(gains[row] @ errors, axis=1)
        if not pushes.any(axis=0).all():
            continue
        factor = limits.max_impulse_m_s * random.uniform(0.3, 1.2, len(crafts)) / pushes.max(axis=0)
        states = orbits @ constants.T
        states[:, :, crafts] += factor * errors
        broken = np.any(factor * pushes > limits.max_impulse_m_s, axis=1)
        for craft in crafts:
            gaps = np.linalg.norm(states[:, :3] - states[:, :3, [craft]], axis=1)
            broken |= (
                np.delete(gaps, craft, axis=1).min(axis=1, initial=np.inf)
                < limits.min_separation_km
            )
        breaks = np.flatnonzero(broken)
        for k in breaks[np.diff(breaks, prepend=-1) > horizon + 1][:1].tolist():
            start = k - horizon - 1
            yield motion.step * (begin + start), states[start].T, references
