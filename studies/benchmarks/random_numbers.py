"""Draw a loop's numbers: a plant, an LQR law for it, and bounds and limits that suit them both.

NumPy alone judges a draw. What govern makes of it plays no part.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, solve_discrete_are

from .random_equations import HOLD, Equations, Structure
from .twin import Array, Twin, slopes
from .twin_flights import Signals, fly_frozen

_TIME_CONSTANTS = (4, 10)  # holds, of the slowest mode anywhere on the way
_SETTLING = 45  # holds
_SAMPLES = 72
_BEYOND = 0.25  # the share of the targets that are beyond the limit itself
_MOST_LOOP_GAIN = 0.4  # through the parameter that multiplies the state; below 1 it is stable
_SHARE_AT_START = 0.25  # of a margin, the most that the worst case should take at rest


class _Linear(NamedTuple):
    """One hold of the plant and the law's memory, about a rest."""

    state: Array
    input: Array
    unknowns: Array  # the constants, and then the varying parameters


def drawn(structure: Structure, random: np.random.Generator) -> tuple[Equations, Twin]:
    while True:
        found = _attempt(structure, random)
        if found and _is_calm_at_start(found[1]):
            return found


def _is_calm_at_start(twin: Twin) -> bool:
    """Under parameters stuck at their bounds. The linearisation can miss a plant that runs away."""
    corners = np.array(list(product(*twin.constants, *twin.varying))).T
    constants, varying = np.split(corners, [len(twin.constants)])
    r = np.tile(twin.origin[:, None], corners.shape[1])
    x, z = twin.rest(r), np.zeros((twin.memory, corners.shape[1]))
    stuck = np.tile(varying, (_SETTLING, twin.substeps, 1, 1))
    flight = fly_frozen(twin, x, z, r, Signals(constants, stuck, np.zeros((_SETTLING, *x.shape))))
    room = twin.margins(x, flight.u[0])
    return bool(np.all(flight.margins >= (1 - _SHARE_AT_START) * room))


def _attempt(structure: Structure, random: np.random.Generator) -> tuple[Equations, Twin] | None:
    """The outputs have the limit 1. At the reference `edge` the linearised worst case touches it.

    Most targets are just past the edge, so that only the tube stops the governor short of them.
    """
    n, m, c = structure.states, structure.references, structure.constants
    equations, shares = Equations(structure, _plant(structure, random)), _shares(c, random)
    origin, signs = random.uniform(-0.2, 0.2, m), random.choice([-1, 1], m)
    edge = signs * (1 - shares.sum()) * np.append(1, random.uniform(0.5, 1, m - 1))
    past = random.uniform(0, 0.05) + (shares.sum() if random.random() < _BEYOND else 0)
    target = edge + signs * past
    way = np.vstack([np.linspace(origin, edge, 5), target])

    _add_curves(equations, _lqr(_linearised(equations, way[2]), random), random)
    models = [_linearised(equations, r) for r in way]
    gain = _lqr(models[2], random)
    radius = max(np.abs(np.linalg.eigvals(a - b @ gain)).max() for a, b, _ in models)
    if not _TIME_CONSTANTS[0] <= -1 / np.log(radius) <= _TIME_CONSTANTS[1]:
        return None
    equations.numbers["K"] = gain[:, :n]
    if structure.integrator:
        equations.numbers["Ki"] = -gain[:, n:]

    first, last = (_worst_effects(models[k], gain, n) for k in (0, -2))
    sizes = _bounds(last[:m].max(axis=0), shares, random)
    mix = equations.numbers["mix"][:, 0]  # the first varying parameter multiplies this of the state
    loop_gain = np.abs(mix) @ last[:n, c] / abs(mix @ equations.rest(edge))
    sizes[c] = min(sizes[c], _MOST_LOOP_GAIN / loop_gain)
    if np.any(first[:m] @ sizes > _SHARE_AT_START * (1 - np.abs(origin))):
        return None
    _add_limits(equations, way, first @ sizes, last @ sizes, random)
    return equations, Twin(
        motion=equations.motion,
        law=equations.law,
        margins=equations.margins,
        rest=equations.rest,
        hold=HOLD,
        samples=_SAMPLES,
        settling=_SETTLING,
        origin=origin,
        target=target,
        constants=1 + np.outer(sizes[:c], [-1, 1]),
        varying=np.outer(sizes[c : c + 2], [-1, 1]),
        sensing=sizes[c + 2 :],
        memory=m * structure.integrator,
        discrete=structure.discrete,
    )


def _plant(structure: Structure, random: np.random.Generator) -> dict[str, Array]:
    """Damped, coupled modes behind outputs that may drift or be unstable. It has no curves yet."""
    n, m = structure.states, structure.references
    coupling = random.normal(0, 1.2 / np.sqrt(n), (n, n))
    damping = np.append(random.uniform(-0.3, 0.8, m), random.uniform(1.3, 3, n - m))
    A = coupling - coupling.T - np.diag(damping) + random.normal(0, 0.1, (n, n))
    driven = np.eye(n, m, -m if n > m else 0)
    if n > m:
        A[:m, m : 2 * m] = np.diag(random.uniform(1.5, 3, m))
    B = random.uniform(1, 3, m) * (driven + random.normal(0, 0.1, (n, m)))
    rest = np.linalg.solve(np.block([[A, B], [np.eye(m, n + m)]]), np.eye(n + m, m, -n))
    numbers = {"A": A, "B": B, "G": rest[:n], "F": rest[n:]}
    for name in ("lever", "inlet"):  # near where the inputs act, but not just there
        numbers[name] = driven.sum(axis=1, keepdims=True) + random.normal(0, 0.2, (n, 1))
    numbers["mix"] = np.vstack([1, random.uniform(-0.5, 0.5, (n - 1, 1))])
    numbers["wave"], numbers["phase"] = random.uniform([1.5, -3], [3, 3], (m, 1, 2)).transpose(
        2, 0, 1
    )
    numbers |= {name: np.zeros((m, 1)) for name in ("sine", "bulge", "cross")}
    return numbers | {name: np.zeros((n, 1)) for name in ("twist", "bend") if n > m}


def _add_curves(equations: Equations, gain: Array, random: np.random.Generator) -> None:
    """Each has a slope that is a fair part of the feedback's, so that it matters."""
    p, structure = equations.numbers, equations.structure
    n, m = structure.states, structure.references
    stiffness = np.abs(np.diag(p["F"] + gain[:, :n] @ p["G"]))[:, None]
    for name, slope in (("sine", p["wave"]), ("bulge", structure.power), ("cross", 2)):
        share = random.choice([-1, 1], (m, 1)) * random.uniform(0.1, 0.35, (m, 1))
        p[name] = share * stiffness / slope
    if n > m:
        p["twist"], p["bend"] = random.uniform(-0.4, 0.4, (2, n, 1))


def _linearised(equations: Equations, r: Array) -> _Linear:
    structure, r = equations.structure, r[:, None]
    n, m, c = structure.states, structure.references, structure.constants
    at = equations.rest(r), equations.feedforward(r), np.ones((c, 1)), np.zeros((2, 1))
    rows = np.hstack([jacobian[0] for jacobian in slopes(equations.rate, *at)])
    flow = HOLD * np.vstack([rows, np.zeros((m + c + 2, n + m + c + 2))])
    step = (np.eye(len(flow)) + flow if structure.discrete else expm(flow))[:n]
    a, b = step[:, :n], step[:, n:]
    if structure.integrator:
        a = np.block([[a, np.zeros((n, m))], [-HOLD * np.eye(m, n), np.eye(m)]])
        b = np.vstack([b, np.zeros((m, m + c + 2))])
    return _Linear(a, b[:, :m], b[:, m:])


def _lqr(model: _Linear, random: np.random.Generator) -> Array:
    """With a degree of stability, so that no mode is left slow."""
    haste = np.exp(HOLD * random.uniform(0.7, 1.2))
    a, b = haste * model.state, haste * model.input
    q, r = np.diag(random.uniform(0.1, 1, len(a))), np.eye(b.shape[1])
    cost = solve_discrete_are(a, b, q, r)
    return np.asarray(np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a))


def _worst_effects(model: _Linear, gain: Array, n: int) -> Array:
    """The most that each unknown of size 1 moves the linearised loop: the sum of its impulses.

    The rows are the states and the inputs. The columns end with the sensing errors.
    """
    closed, size = model.state - model.input @ gain, len(model.state)
    sensed = -model.input @ gain[:, :n]
    sensed[n:] += model.state[n:, :n]
    impulse, seen = np.hstack([model.unknowns, sensed]), np.vstack([np.eye(n, size), gain])
    total = np.zeros((len(seen), impulse.shape[1]))
    total[n:, -n:] = np.abs(gain[:, :n])
    for _ in range(2 * _SETTLING):
        total, impulse = total + np.abs(seen @ impulse), closed @ impulse
    return total


def _shares(constants: int, random: np.random.Generator) -> Array:
    """Of the output's limit, what each constant, each varying parameter and the sensors take."""
    varying_and_sensing = random.uniform([0.12, 0.02, 0.003], [0.25, 0.06, 0.015])
    return np.append(random.uniform(0.015, 0.04, constants), varying_and_sensing)


def _bounds(effects: Array, shares: Array, random: np.random.Generator) -> Array:
    """The half width of each unknown, with which its effect on the outputs is its share."""
    parameters = len(shares) - 1
    sizes = shares[:-1] / effects[:parameters]
    sizes[:-2] = sizes[:-2].clip(max=0.2)  # the constants, whose nominal value is 1
    sensing = random.uniform(0.3, 1, len(effects) - parameters)
    return np.append(sizes, sensing * shares[-1] / (effects[parameters:] @ sensing))


def _add_limits(
    equations: Equations, way: Array, first: Array, last: Array, random: np.random.Generator
) -> None:
    """`first` and `last` are the worst deviations of the states and inputs at start and edge."""
    p, n, m = equations.numbers, equations.structure.states, equations.structure.references
    rests = np.abs(np.vstack([equations.rest(way.T), equations.feedforward(way.T)]))
    roomy = rests[:, 0] + first / _SHARE_AT_START
    most = np.maximum(roomy, rests[:, :-1].max(axis=1) + random.uniform(1.2, 2.5, n + m) * last)
    p["most_state"] = np.append(np.ones(m), most[m:n])[:, None]
    # Enough to reject the disturbance, but near enough for the worst case to feel it.
    authority = np.maximum(1.5 * first[n:], random.uniform(0.9, 1.4, m) * last[n:])
    if equations.structure.smooth:
        p["level"], p["most_input"] = 1.8 * authority[:, None], most[n:, None]
    else:
        level = rests[n:, :-1].max(axis=1) + authority
        p["level"] = np.maximum(level, 1.05 * rests[n:, -1])[:, None]  # the target is a rest too
