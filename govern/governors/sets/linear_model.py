"""A linear loop and its limits, as matrices in one vector w.

w holds the state, the law's memory, the errors in the present sample, the reference, the measured
parameters, the unknown constants and a 1, in that order. Without uncertainty, and with no measured
parameters, that is (state, memory, reference, 1).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import accumulate, cycle, repeat
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ...errors import ModelError
from ...loop.affine import affine_pieces, is_affine
from ...loop.closed_loop import ClosedLoop, once
from ...loop.signals import Array, Expression
from ...loop.small_matrices import expm
from ...loop.tracing import Point
from ...loop.uncertainty import Bounds, as_sensed, with_entries
from ..dynamics import LoopDynamics
from .between_samples import PeriodRows, period_rows
from .disturbance import Disturbance, continuous_disturbance
from .inequalities import REACH

ANY_LOOP = "Use a ReferenceGovernor, which takes any loop and any constraint."
_SPANS = [*range(8), *(2**k for k in range(3, 12))]  # in periods, to look at the response after
_SAFE_TO_SQUARE = 1e4
_ALLOWANCE = 0.05  # of the steady margin, for the error of the rows between samples


@dataclass(frozen=True, eq=False)
class LinearModel:
    """w moves to `step` w in one period. It keeps the limits on the way if `rows` w >= `allowances`
    and `errors` w >= 0.

    `entries` gives each row's place among the enforced margins. `rest` maps the entries of w from
    the reference on to all of w. `scale` is, for each entry of w but the last, the least change
    that can use up a limit, so that units do not matter. `margins_at` gives the exact rows of the
    margins at some times in a period. Rows allow for the disturbance inside their own period.
    """

    step: Array
    rows: Array
    allowances: Array
    errors: Array
    entries: NDArray[np.intp]
    rest: Array
    scale: Array
    margins_at: Callable[[Array], Array]
    disturbance: Disturbance  # of one period
    measured: list[int]  # the entries of p that w holds
    known: list[int]  # the entries of w that a governor is given; the state as it is sensed
    hidden: Array  # a column for each thing that it cannot know: how far w may be from what it sees
    motion: "Motion"
    period: float
    limits: NDArray[np.intp]  # as `entries`, for the rows of `margins_at`

    @property
    def states(self) -> int:
        return int(self.rest.shape[0] - self.rest.shape[1])

    def hidden_effect(self, normals: Array) -> Array:
        """The most by which rows in w differ from their values at what the governor sees."""
        return np.array(np.abs(normals @ self.hidden).sum(axis=1))


class Motion(NamedTuple):
    """Inside a period, v = `sample` w moves as v' = `generator` v + `pushes` d, with |d| <= 1."""

    sample: Array
    generator: Array
    pushes: Array
    margins: Array  # their rows in v
    arrival: float  # the time at which a delayed command arrives; or infinity
    jump: Array  # of v, then

    def legs(self, period: float) -> list[tuple[float, float, Array]]:
        """The parts of a period with no jump: when each begins and ends, and from w to v then."""
        if self.arrival >= period:
            return [(0.0, period, self.sample)]
        later = self.jump @ _transitions(self.generator, np.array([self.arrival]))[0] @ self.sample
        return [(0.0, self.arrival * (1 - 1e-13), self.sample), (self.arrival, period, later)]

    def moved(self, times: Array) -> Array:
        """For each time, the matrix from w to v."""
        found = _transitions(self.generator, times) @ self.sample
        if (late := times >= self.arrival).any():
            begun, _, later = self.legs(np.inf)[-1]
            found[late] = _transitions(self.generator, times[late] - begun) @ later
        return np.asarray(found)


def margin_pieces(
    loop: ClosedLoop, at: Point, symbols: Expression, advice: str
) -> list[list[Expression]]:
    """For each enforced margin at this point, its affine pieces in the symbols."""

    def nominal(factor: Expression) -> float:
        return float(loop.scope.function(factor)(*loop.point()))

    found = []
    for constraint in loop.constraints:
        margins = loop._margin_of(constraint)(*at) + constraint.tolerance
        for margin in [] if constraint.advisory else ca.vertsplit(margins):
            if not (pieces := affine_pieces(margin, symbols, nominal)):
                raise ModelError(
                    f"The constraint {constraint.name} is not made of linear limits, as "
                    f"`limit - fabs(y)` is. {advice}"
                )
            found.append(pieces)
    return found


class _Unknowns:
    """Symbols for what is measured or uncertain. The uncertain ones lie between -1 and 1."""

    def __init__(self, loop: ClosedLoop, bounds: Bounds, measured: Sequence[str]) -> None:
        at = loop.scope.point
        self.places = [k for name in measured for k in loop.places_of(name, "The measured")]
        self.measured = ca.SX.sym("measured", len(self.places))
        self.sensing = bounds.of_kind("sensing")
        constants, varying = bounds.of_kind("constant"), bounds.of_kind("varying")
        self.constants, self.varying, self.errors = (
            ca.SX.sym("unknown", len(kind)) for kind in (constants, varying, self.sensing)
        )
        uncertain = zip(
            constants + varying,
            ca.vertsplit(ca.vertcat(self.constants, self.varying)),
            strict=False,
        )
        values = ca.vertcat(*(u.middle + u.half_width * symbol for u, symbol in uncertain))
        at = at._replace(p=with_entries(at.p, self.places, self.measured))
        sizes = ca.DM([u.high for u in self.sensing])
        self.seen = as_sensed(at, [u.place for u in self.sensing], sizes * self.errors)
        self.true = at._replace(
            p=with_entries(at.p, [u.place for u in constants + varying], values)
        )
        self.symbols = ca.vertcat(self.measured, self.constants, self.varying, self.errors)


def is_added(loop: ClosedLoop, measured: Sequence[str]) -> bool:
    """Whether the loop and its limits stay linear with these parameters among their signals."""
    if not measured:
        return True
    own, eq, at = _Unknowns(loop, Bounds(()), measured), loop.equations, loop.scope.point
    symbols, seen = ca.vertcat(at.x, at.z, at.r, at.u, own.measured), eq.sample(own.seen)
    motion = [eq.advance(*own.seen), seen.u, (eq.memory_rate or eq.update)(*seen)]
    try:
        margin_pieces(loop, own.seen, symbols, "")
    except ModelError:
        return False
    return is_affine(ca.vertcat(*motion), symbols)


def linear_model(
    loop: ClosedLoop,
    period: float | None,
    floor: Array,
    advice: str = ANY_LOOP,
    bounds: Bounds | None = None,
    measured: Sequence[str] = (),
) -> LinearModel:
    """`floor` holds the steady margins. `period` is needed only under continuous feedback."""
    read = loop.p[LoopDynamics(loop).parameters_read]
    numbers = (
        loop.sample_period or period,
        read.tobytes(),
        floor.tobytes(),
        loop.scale().tobytes(),
    )
    key = (*numbers, loop.plant.scale is None, bounds, *measured)
    return once(loop, key, lambda: _linear_model(loop, period, floor, advice, bounds, measured))


def _linear_model(
    loop: ClosedLoop,
    period: float | None,
    floor: Array,
    advice: str,
    bounds: Bounds | None,
    measured: Sequence[str],
) -> LinearModel:
    dynamics, eq, at = LoopDynamics(loop), loop.equations, loop.scope.point
    held, own = dynamics.held, _Unknowns(loop, bounds or Bounds(()), measured)
    signals = ca.vertcat(at.x, at.z, at.r, at.u)
    running, nx = loop._running, at.x.numel()

    def read(values: Expression) -> Expression:
        """What runs on unread is left where it is."""
        places = [k for k in running.unread if k < values.numel()]
        return with_entries(values, places, ca.SX.zeros(len(places)))

    if not (
        dynamics.linear and is_affine(ca.vertcat(read(eq.advance(*at)), eq.command(*at)), signals)
    ):
        raise ModelError(f"The loop is not linear and time-invariant. {advice}")
    dynamics.require_stable(loop.point())
    seen = eq.sample(own.seen)
    true = own.true if held else own.true._replace(u=seen.u)
    memory = eq.update(*seen) if loop.sampled else (eq.memory_rate or eq.update)(*seen)
    motion = read(ca.vertcat(eq.advance(*true), memory))
    if not is_affine(ca.vertcat(motion, seen.u), ca.vertcat(signals, own.symbols)):
        raise ModelError(
            f"A parameter that changes during a run is not simply added to the loop. {advice}"
        )

    # A sampled law holds its error for a period, so that is a state. Otherwise it is a disturbance.
    nothing = ca.SX(0, 1)
    states = ca.vertcat(at.x, at.z, own.errors if loop.sampled else nothing)
    sources = ca.vertcat(own.varying, nothing if loop.sampled else own.errors)
    symbols = ca.vertcat(states, at.r, own.measured, own.constants, at.u if held else nothing)

    def value(expression: Expression) -> Array:
        zeros = ca.SX.zeros(own.symbols.numel())
        return dynamics.value(ca.substitute(expression, own.symbols, zeros), loop.point())

    def matrix(expression: Expression) -> Array:
        return value(ca.horzcat(ca.jacobian(expression, symbols), expression))

    pieces = margin_pieces(loop, true, ca.vertcat(symbols, sources), advice)
    margins = ca.vertcat(*(piece for entry in pieces for piece in entry))
    rows, entries = matrix(margins), np.array([k for k, entry in enumerate(pieces) for _ in entry])
    rows[:, -1] -= np.abs(value(ca.jacobian(margins, sources))).sum(axis=1)
    ny, size = dynamics.y.numel(), symbols.numel() + 1
    span = loop.sample_period or period
    if span is None:
        raise ModelError("Under continuous feedback, give the period of the governor's updates.")

    # A held command is one more state during its hold. `sample` sets it from w.
    kept = np.r_[: size - 1 - at.u.numel() * held, size - 1]
    sample, generator, pushes = (
        np.eye(size),
        np.zeros((size, size)),
        np.zeros((size, sources.numel())),
    )
    if held:
        sample[kept[-2] + 1 : -1] = matrix(seen.u)
    sample, moving = sample[:, kept], nx if held else ny
    pushes[:moving] = value(ca.jacobian(motion[:moving], sources))
    over, jump = None, np.eye(size)
    if eq.arrival:
        jump[nx:ny] = matrix(eq.legs(at)[-1][1].z)
    if not loop.discrete:
        generator[:moving] = matrix(motion[:moving])
    inside = Motion(sample, generator, pushes, rows, eq.arrival * span or np.inf, jump)
    if loop.discrete:
        step, disturbance = np.eye(size), Disturbance.at_steps(pushes)
        step[:ny] += matrix(motion - dynamics.y)
    else:
        step = inside._replace(sample=np.eye(size)).moved(np.array([span]))[0]
        over = cache(continuous_disturbance(generator, pushes, span)) if pushes.any() else None
        disturbance = over(span) if over else Disturbance.at_steps(pushes[:, :0])
    if held:
        step[nx:ny] = matrix(motion[nx:, 0])
    step[ny : (ns := states.numel())] = 0  # the next sample has errors of its own
    disturbance += Disturbance.at_steps(np.eye(size)[:, ny:ns])
    shifted = np.eye(size)  # after each period, so that what runs on stays near 0
    shifted[:ny, :ny] = running.projection
    step, disturbance = shifted[kept] @ step @ sample, disturbance.moved(shifted[kept])

    @cache
    def undisturbed(times: tuple[float, ...]) -> Array:
        return rows @ inside.moved(np.array(times))

    def taken(times: Array) -> Array:
        """What the disturbance can take from each row, between the period's start and each time."""
        return np.array([over(t).worst(rows) if over else np.zeros(len(rows)) for t in times])

    def margins_at(times: Array) -> Array:
        lost = taken(times)[..., None] * np.eye(len(step))[-1]
        return np.asarray(undisturbed(tuple(times)) - lost)

    resting = np.linalg.solve(np.eye(ns) - step[:ns, :ns], step[:ns, ns:])
    rest = np.vstack([resting, np.eye(len(step) - ns)])
    scale = _scale(loop, step, undisturbed((0, span / 2)), floor[entries], ns)
    first_constant = ns + at.r.numel() + len(own.places)
    scale[ny:ns] = scale[first_constant:] = 1
    if loop.discrete:
        parts = [PeriodRows(row[None], np.empty((0, size)), 0.0) for row in rows]
    else:
        shared = (np.linalg.matrix_power(step, 4), np.append(scale, 1), REACH)
        legs = [(begun, end - begun) for begun, end, _ in inside.legs(span)]
        parts = [
            period_rows(
                partial(lambda k, begun, times: undisturbed(tuple(begun + times))[:, k], k, begun),
                length,
                *shared,
                _ALLOWANCE * floor[entry],
                partial(lambda k, begun, times: taken(begun + times)[:, k], k, begun)
                if over
                else None,
            )
            for begun, length in legs
            for k, entry in enumerate(entries)
        ]
    table = np.vstack(
        [
            np.column_stack([part.rows, np.tile([part.allowance, entry], (len(part.rows), 1))])
            for part, entry in zip(parts, cycle(entries))
        ]
    )
    table = table[np.sort(np.unique(table, axis=0, return_index=True)[1])]
    unit = np.eye(len(step) - 1)
    errors = unit[:, ny:ns] if loop.sampled else np.zeros((len(unit), len(own.sensing)))
    errors = errors - unit[:, [u.place for u in own.sensing]] * [u.high for u in own.sensing]
    return LinearModel(
        step,
        table[:, :-2],
        table[:, -2],
        np.vstack([part.errors for part in parts]),
        table[:, -1].astype(int),
        rest,
        scale,
        margins_at,
        disturbance,
        own.places,
        [*range(ny), *range(ns, first_constant)],
        np.hstack([errors, unit[:, first_constant:]]),
        inside,
        span,
        entries,
    )


def _transitions(generator: Array, times: Array) -> Array:
    found: Array = expm(times[:, None, None] * generator)
    fixed = ~generator.any(axis=1)  # the reference, the command and the 1 stay exactly as they are
    found[:, fixed] = np.eye(len(generator))[fixed]
    return found


def _powers(step: Array) -> list[Array]:
    with np.errstate(all="ignore"):
        powers = [np.linalg.matrix_power(step, k) for k in _SPANS]
    if np.abs(powers).max() < _SAFE_TO_SQUARE:
        return powers
    # Squaring squares the condition number too, and can turn a stable matrix into an unstable one.
    every = accumulate(repeat(step, _SPANS[-1]), lambda a, b: b @ a, initial=np.eye(len(step)))
    return [power for k, power in enumerate(every) if k in _SPANS]


def _scale(loop: ClosedLoop, step: Array, rows: Array, floor: Array, states: int) -> Array:
    """`rows` has the shape (times, margins, entries of w)."""
    later = _powers(step)
    gains = np.max([np.abs(rows @ steps)[..., :-1] for steps in later], axis=(0, 1))
    sizes = np.maximum(np.abs(rows[0, :, -1]), 1e3 * floor)
    strongest = (gains / sizes[:, None]).max(axis=0)
    scale: Array = 1 / np.where(strongest > 0, strongest, 1e-20)
    # The set is worked out within a box of REACH scales, which must hold the states that occur.
    count = len(step) - 1
    moved = np.max([np.abs(steps[:count, :count]) for steps in later], axis=0)
    felt = np.where(strongest > 0, scale, 0)
    scale = np.maximum(scale, 1e3 / REACH * moved[:, states:] @ felt[states:])
    if loop.plant.scale is not None:
        own = loop.plant.state.size
        scale *= max(1.0, np.max(loop.scale()[:own] / scale[:own]) * 1e3 / REACH)
    return np.asarray(scale)
