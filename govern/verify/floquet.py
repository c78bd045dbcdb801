"""Floquet multipliers: how small errors of a periodic loop grow over one period."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..engine.integrators import Solver, next_sample
from ..engine.prediction import Predictor
from ..engine.prediction_model import Ending
from ..errors import InputError, ModelError, suggestion
from ..loop.closed_loop import ClosedLoop
from ..loop.parts import Law, Plant, require_positive
from ..loop.signals import Array, Expression, Parameter, Signals
from ..loop.values import Values

_PIECES = 24  # of a period
_MOST_PERIODS = 60
_MOST_HOLDS = 1_000_000  # in a period


def floquet_multipliers(
    loop: ClosedLoop,
    start: ArrayLike,
    reference: ArrayLike,
    period: float,
    *,
    states: Sequence[str] | None = None,
    solver: Solver | None = None,
) -> NDArray[np.complex128]:
    """Find by how much small errors of a periodic loop grow or shrink over one period.

    The loop is simulated until it settles to a periodic motion. That motion is stable if every
    multiplier lies inside the unit circle. An unstable loop never settles, so start it on the
    motion itself.

    Args:
        loop: A loop with a continuous law or a constant hold. A hold is stretched so that a whole
            number of holds fills the period.
        start: The state at time 0, shape (states,).
        reference: The constant reference, shape (references,).
        period: The period of the motion, in s.
        states: The signals of the state and the memory to perturb, or single entries such as
            "position[0]"; by default the plant's state. Include every signal that they both act on
            and are acted on by.
        solver: The integrator; by default dopri5 with a tolerance of 1e-10.

    Returns:
        One complex multiplier for each entry that was perturbed, largest first. They are NaN if the
        simulation fails, or they have not settled in 60 periods. A size below about 1e-150 is lost
        in the integrator's error, and says only that the decay is at least that fast.

    Raises:
        InputError: The loop has a schedule, a trigger, an update period or a varying hold, the
            period does not suit its samples, or `states` leaves out a signal that is coupled.
    """
    require_positive(period, "The period")
    law, solver = loop.law, solver or Solver("dopri5", 1e-10)
    if loop.schedule or law.trigger or law.update_period or callable(law.hold):
        raise ModelError("Floquet multipliers need a continuous law or a constant hold, no table.")
    holds = max(1, round(period / loop.sample_period)) if loop.sample_period else 0
    if holds > _MOST_HOLDS:
        raise InputError(f"A period has {holds:.3g} holds, too many to follow. Lengthen the hold.")
    if loop.discrete and not np.isclose(holds * (loop.sample_period or 0), period, rtol=1e-9):
        raise ModelError("The period must be a whole number of the plant's steps.")
    if holds and not loop.discrete:
        loop = replace(loop, law=replace(law, hold=period / holds))
    chosen = _entries(loop.plant.state + loop._memory, states or loop.plant.state.names)
    r = law.reference.pack(reference, "The reference")
    x = loop.plant.state.pack(start, "The start")
    y = np.append(x, loop.equations.fresh_memory(loop.point(x=x, r=r, target=r)).full())
    steps = max(solver.max_steps, holds + 1)
    whole, motion = _motion(loop, solver.substeps)
    _require_closed(motion, whole, chosen, (loop.plant.state + loop._memory).labels)
    fly = Predictor(_variational(loop, whole, motion, chosen), replace(solver, max_steps=steps))
    fractions = np.linspace(0, 1, _PIECES + 1)
    cuts = period * (np.unique(np.round(fractions * holds)) / holds if holds else fractions)
    n, before = len(chosen), np.full(len(chosen), np.nan)
    unknown = np.full(n, np.nan, dtype=complex)
    for turn in range(_MOST_PERIODS):
        pieces = []
        for t, span in zip(turn * period + cuts, np.diff(cuts), strict=False):
            end = fly(np.append(y, np.eye(n)), r, span, t=t)
            if end.ending != Ending.COMPLETED:
                return unknown
            y = end.x[: y.size]
            pieces.append(end.x[y.size :].reshape(n, n).T)
        roots = _roots_of_product(pieces)
        # A multiplier far below 1 is known by its exponent, not by its digits.
        if np.all(np.abs(np.abs(roots) - before) <= 1e-7):
            return roots ** len(pieces)
        before = np.abs(roots)
    return unknown


def _entries(signals: Signals, names: Sequence[str]) -> list[int]:
    labels, chosen = signals.labels, list[int]()
    for name in names:
        if name not in signals and name not in labels:
            raise ModelError(f"The loop has no state {name}. {suggestion(name, signals.names)}")
        chosen += (
            range(signals.size)[signals[name].span] if name in signals else [labels.index(name)]
        )
    return sorted(set(chosen))


def _motion(loop: ClosedLoop, substeps: int) -> tuple[Expression, Expression]:
    """y = (x, z), and its rate or its value at the next sample."""
    eq, at = loop.equations, loop.scope.point
    closed, y = eq.sample(at), ca.vertcat(at.x, at.z)
    if not eq.sampled:
        motion = ca.vertcat(eq.rates(closed), ca.SX.zeros(0 if eq.memory_rate else at.z.numel()))
    else:
        after = next_sample(eq, closed, substeps)
        motion = ca.vertcat(after.x, after.z)
    return y, motion


def _variational(
    loop: ClosedLoop, y: Expression, motion: Expression, chosen: list[int]
) -> ClosedLoop:
    """A loop whose state is y and the chosen entries' transition matrix, in units of scale."""
    at = loop.scope.point
    memory = np.ones(at.z.numel()) if loop.law.scale is None else np.ravel(loop.law.scale)
    scale, n = np.append(loop.scale()[: at.x.numel()], memory), len(chosen)
    jacobian = ca.jacobian(motion[chosen], y[chosen])
    both = loop.scope.function(ca.cse(ca.vertcat(motion, ca.vec(jacobian))))

    def advance(s: Values) -> Expression:
        x, z = ca.vertsplit(s.y, [0, at.x.numel(), y.numel()])
        value = both(s.t, x, z, s.r, s.r, 0, s.numbers[: loop.p.size])
        slopes = ca.sparsify(ca.reshape(value[y.numel() :], n, n))
        balanced = ca.diag(1 / s.sizes) @ slopes @ ca.diag(s.sizes)
        return ca.vertcat(value[: y.numel()], ca.vec(balanced @ ca.reshape(s.transition, n, n)))

    kind: dict[str, Any] = {"rate": advance}
    if loop.sampled:
        kind = {"step": advance, "period": loop.sample_period}
    plant = Plant(
        Signals(y=("", y.numel()), transition=("", n * n)),
        Signals(unused=""),
        scale=np.append(scale, np.ones(n * n)),
        parameters={"numbers": Parameter(np.append(loop.p, 0)), "sizes": Parameter(scale[chosen])},
        **kind,
    )
    return ClosedLoop(plant, Law(Signals(r=("", at.r.numel())), lambda s: 0))


def _require_closed(
    motion: Expression, y: Expression, chosen: list[int], labels: list[str]
) -> None:
    """Else the chosen entries' multipliers would not be among the whole loop's."""
    reach = ca.DM(ca.jacobian_sparsity(motion, y), 1).full() + np.eye(y.numel()) > 0
    for _ in range(y.numel().bit_length()):
        reach = reach @ reach
    for k, label in enumerate(labels):
        if k not in chosen and reach[k, chosen].any() and reach[chosen, k].any():
            raise ModelError(f"The chosen states act on {label}, which acts back. Choose it too.")


def _roots_of_product(pieces: list[Array]) -> NDArray[np.complex128]:
    """One N-th root of each eigenvalue of the product of N matrices, largest first.

    The product itself would lose every multiplier that is 1e16 times smaller than the largest.
    The cyclic matrix of the pieces has all their N-th roots as its own eigenvalues.
    """
    count, n = len(pieces), len(pieces[0])
    cyclic = np.zeros((count, n, count, n))
    for k, piece in enumerate(pieces):
        cyclic[(k + 1) % count, :, k, :] = piece
    roots, chosen = np.linalg.eigvals(cyclic.reshape(count * n, count * n)).astype(complex), []
    # Go by size, not by angle: roots that are lost in rounding may have any angle.
    for _ in range(n):
        chosen.append(roots[np.argmax(np.abs(roots))])
        for twin in chosen[-1] * np.exp(2j * np.pi * np.arange(count) / count):
            roots = np.delete(roots, np.argmin(np.abs(roots - twin)))
    return np.array(chosen)
