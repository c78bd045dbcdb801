"""A1, A2 and A3 on random barrier transfers, and how near a periodic Lyapunov matrix comes to eps.

python -m govern.studies.benchmarks.barrier_proofs
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import eigh, expm, solve_discrete_lyapunov

import govern
from govern import Array
from govern.models.barrier_transfer.level import FLOWN, scenario_level
from govern.verify import Budget

from . import barrier_twin as twin
from .timing import heading, sized, target

_ANOMALIES = np.linspace(0, 2 * np.pi, 720, endpoint=False)


class Transfer:
    def __init__(self, study: govern.Study) -> None:
        self.scenario: Any = study.scenario
        self.design, self.weights = study.design, np.array(self.scenario.law.weights)
        self.horizon = 3600 * self.scenario.governor.horizon_h

    def set_at(self, fraction: float) -> tuple[Array, Array, float]:
        """The reference, the weights and the level."""
        start, goal = self.design.x0[:5], self.design.targets[0][1]
        reference = start + fraction * (goal - start)
        return reference, self.weights, FLOWN * scenario_level(self.scenario)(reference)

    def largest_command(self, random: np.random.Generator) -> float:
        states, z = twin.edge(*self.set_at(1), 4000, random)
        commands = np.einsum("nij,ni->nj", twin.gains(states, self.weights)[0], z)
        return float(np.linalg.norm(commands, axis=1).max())

    def counterexamples(self, random: np.random.Generator, flights: int) -> Iterator[str]:
        limits, law = self.scenario.limits, self.scenario.law
        if self.largest_command(random) > limits.max_acceleration_km_s2:
            yield "A3"
        for fraction in (0, *random.uniform(size=2), 1):
            reference, weights, level = self.set_at(fraction)
            states = twin.edge(reference, weights, level, 4000, random)[0]
            a, e, i = states.T[:3]
            low = a * (1 - e) < limits.min_periapsis_km + law.periapsis_margin_km
            if np.any(low | (e < limits.min_eccentricity + law.eccentricity_margin)):
                yield "A1"
            if np.any((np.sin(i) <= 0) | (e >= 1)):
                yield "the domain"
            for x in states[:flights]:
                end = twin.flown(x, reference, weights, limits.max_acceleration_km_s2, self.horizon)
                if not weights @ (end[:5] - reference) ** 2 / 2 < level:
                    yield "A2"


def random_transfer(seed: int) -> govern.Study:
    """Its thrust limit is 1.2 to 3 times what A3 needs, or the paper's if that is more."""
    random, bundled = np.random.default_rng(seed), govern.load_study("barrier-transfer")

    def orbit() -> dict[str, float]:
        e, angles = random.uniform(0.01, 0.7), random.uniform(0, 360, 2)
        a = random.uniform(6700, 12000) / (1 - e)
        given = a, e, random.uniform(1, 179), *angles
        return dict(zip(("a_km", "e", "i_deg", "raan_deg", "argp_deg"), given, strict=True))

    weights = Transfer(bundled).weights * 10 ** random.uniform(-0.5, 0.5, 5)
    settings = {"start": orbit(), "target": orbit(), "law.weights": weights.tolist()}
    study = bundled.changed(settings | {"governor.horizon_h": random.uniform(4, 20)})
    needed = Transfer(study).largest_command(random) * random.uniform(1.2, 3)
    return study.changed({"limits.max_acceleration_km_s2": max(needed, 1e-3)})


def verdicts(study: govern.Study) -> dict[str, str]:
    design = study.design
    assert design.claims
    claims = (c for c in design.claims(govern.simulate(design)) if c.name in ("A1", "A2", "A3"))
    return {c.name: str(c.check(Budget(samples=64, starts=1)).verdict) for c in claims}


def campaign(count: int) -> None:
    heading(f"{count} random transfers")
    proved = refuted = 0
    for seed in range(count):
        study = random_transfer(seed)
        if set((found := verdicts(study)).values()) != {"proved"}:
            print(f"  seed {seed}: {found}", flush=True)
            continue
        against = set(Transfer(study).counterexamples(np.random.default_rng(seed), sized(14, 2)))
        proved, refuted = proved + 1, refuted + bool(against)
        if against:
            print(f"  seed {seed}: a counterexample to {', '.join(sorted(against))}", flush=True)
    target("the share with A1, A2 and A3 all proved", proved / count, least=0.9)
    target("of those, how many an independent search refutes", refuted, most=0)


def _contraction(transfer: Transfer, states: Array) -> Array:
    """A, with dz = -A z for each rad of the anomaly."""
    B, rate = twin.gains(states, transfer.weights)
    return np.array(B @ B.swapaxes(1, 2) / rate[:, None, None])


def _periodic_matrix(A: Array) -> tuple[Array, float]:
    """M with M' = A M + M A - I at each anomaly, and the largest gain of an orbit."""
    halves = expm(-A * _ANOMALIES[1] / 2)

    def back_round(M: Array) -> Array:
        found = []
        for half in halves[::-1]:
            found.append(M := half @ (half @ M @ half + _ANOMALIES[1] * np.eye(5)) @ half)
        return np.array(found[::-1])

    orbit = np.linalg.multi_dot(list((halves @ halves)[::-1]))
    first = solve_discrete_lyapunov(orbit.T, back_round(np.zeros((5, 5)))[0])
    return back_round(first), float(np.linalg.norm(orbit, 2))


def periodic_lyapunov(transfer: Transfer, fraction: float) -> None:
    """W = z' (M + k I) z must fall throughout Q. Where samples refute that, so would intervals.

    It leaves out saturation and the thrust's effect on the anomaly, which flatters it.
    """
    reference, weights, level = transfer.set_at(fraction)
    centre = np.column_stack([np.tile(reference, (len(_ANOMALIES), 1)), _ANOMALIES])
    A = _contraction(transfer, centre)
    M, gain = _periodic_matrix(A)
    slope, random = A @ M + M @ A - np.eye(5), np.random.default_rng(0)
    offsets = twin.edge(reference, weights, level, 20, random)[0][:, :5] - reference
    orbits = transfer.horizon / (2 * np.pi * np.sqrt(reference[0] ** 3 / twin.MU))

    def eps(radius: float, k: float) -> float:
        """Over the radius of Q, from samples within that share of it; 0 if W may rise there."""
        W, worst = M + k * np.eye(5), -np.inf
        for offset in offsets:
            moved = _contraction(transfer, centre + np.append(radius * offset, 0))
            rises = (slope - moved @ W - W @ moved)[::4]
            worst = max(worst, eigh(rises, W[::4], eigvals_only=True).max())
        sizes = np.linalg.eigvalsh(W)
        # |z| itself never rises, so W need only show that it cannot stay as large as it was.
        gamma = np.sqrt(sizes.max() / sizes.min()) * np.exp(min(worst, 0) * np.pi * orbits)
        return float(max(1 - gamma, 0) / (1 + gamma))

    frozen = gain**orbits
    shifts = np.linalg.eigvalsh(M).max() * np.array([0, 1, 10, 100])
    best = {radius: max(eps(radius, k) for k in shifts) for radius in (1, 0.1, 0.01)}
    found = ", ".join(f"{value:.2g} within {radius:g} of it" for radius, value in best.items())
    print(f"  at {fraction:g}: {(1 - frozen) / (1 + frozen):.2g} frozen at the centre; {found}")


def main() -> None:
    campaign(sized(50, 1))
    heading("eps over the radius of Q, along the bundled segment. These are samples, not proofs")
    bundled = Transfer(govern.load_study("barrier-transfer"))
    for fraction in sized((0, 0.25, 0.5, 0.75, 1), (1,)):
        periodic_lyapunov(bundled, fraction)


if __name__ == "__main__":
    main()
