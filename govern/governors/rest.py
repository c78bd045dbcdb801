"""Where a loop rests: by its own formula if that is exact, and otherwise by solving."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import casadi as ca
import numpy as np

from ..errors import ModelError
from ..loop.algebra import factorised, jacobian
from ..loop.closed_loop import ClosedLoop, derived, once
from ..loop.equations import finite
from ..loop.numeric import evaluated
from ..loop.signals import Array, Expression
from ..loop.structure import fingerprint
from ..loop.tracing import Point
from .base import Situation
from .dynamics import LoopDynamics
from .trim import Trim, whole_rest, with_anchor

NEARLY = 0.05  # of an entry's size: by how much a formula that is only nearly right may be off
_BESIDE = (0.0, -0.0713, 0.0371)  # of a reference's size, so as to miss the rows of any table
_SLIDES = 8
_ROOM = (1e-3, -1e-3)  # of the way to the target, that an anchor needs on each side


@dataclass(frozen=True, eq=False)
class Rest:
    """`anchored` gives the state and the memory, of a Point whose p ends with the `anchor`.

    That is one rest of a `trim`, whose branch is followed. It is a number, so that one compiled
    Program serves every start.
    """

    loop: ClosedLoop
    anchored: ca.Function
    trim: Trim | None = None
    anchor: Array = field(default_factory=lambda: np.empty(0))
    by_formula: bool = False

    def bound(self, anchored: ca.Function) -> ca.Function:
        """Such a Function, as one of a plain Point."""
        if not self.trim:
            return anchored
        return self.loop.scope.function(anchored(*with_anchor(self.loop.scope.point, self.anchor)))

    @cached_property
    def function(self) -> ca.Function:
        return self.bound(self.anchored)

    def point(self, r: Array, now: Situation) -> Point:
        """At rest under r, with its command. There may be rows of cases."""
        loop, states = self.loop, self.loop.plant.state.size
        at = loop.point(t=now.t, x=now.x, r=r, target=r, p=now.p)
        p = np.concatenate(
            [at.p, np.broadcast_to(self.anchor, (*at.p.shape[:-1], self.anchor.size))], -1
        )
        y = evaluated(self.anchored, at._replace(p=p))
        at = at._replace(x=y[..., :states], z=y[..., states:])
        return at._replace(u=evaluated(loop.equations.command, at))

    def nearest(self, r: Array, now: Situation) -> Array:
        """From r, the reference whose rest is nearest to the state, as far as slopes can tell."""
        loop, own = self.loop, self.loop.scope.point
        anchor, sizes = ca.SX.sym("anchor", self.anchor.size), loop._sizes[: now.x.size]

        def stepping() -> ca.Function:
            wide, scale = with_anchor(own, anchor), ca.SX.sym("scale", sizes.size)
            return ca.Function(
                "step", [*wide, scale], [resting_step(self.anchored(*wide), wide, scale)]
            )

        def miss(r: Array) -> float:
            return float(np.sum(((self.point(r, now).x - now.x) / sizes) ** 2))

        steps = once(loop, ("resting step", fingerprint(self.anchored)), stepping)
        for _ in range(_SLIDES):
            at = loop.point(t=now.t, x=now.x, r=r, target=r, p=now.p)
            step = evaluated(steps, [*at._replace(p=np.append(at.p, self.anchor)), sizes])
            tries, before = (r + step / 4**k for k in range(3)), miss(r)
            if (better := next((own for own in tries if miss(own) < before), None)) is None:
                break
            r = better
        return r


def resting_step(rest: Expression, at: Point, scale: Expression) -> Expression:
    """A Gauss-Newton step of the symbols `at.r`, toward the one whose rest is nearest to `at.x`."""
    states = at.x.numel()
    miss = (rest[:states] - at.x) / scale[:states]
    slopes = jacobian(miss, at.r)
    normal = slopes.T @ slopes
    step = factorised(normal + ca.diag(1e-6 * ca.diag(normal) + 1e-30))(slopes.T @ miss)
    return ca.densify(ca.if_else(finite(step), -step, 0))


def rest_of(loop: ClosedLoop, start: Situation | None, visits: Sequence[Situation] = ()) -> Rest:
    """`visits` have the later targets, and the parameters that go with them."""
    dynamics, formula = LoopDynamics(loop), _by_formula(loop)
    if formula and not (start and dynamics.time_invariant):
        return formula
    if formula and start:
        return _corrected(formula, start, [start, *visits])
    if dynamics.linear:
        return _linear(loop)
    if not (dynamics.time_invariant and start):
        why = "varies with time or reads its target" if start else "is not linear"
        raise ModelError(
            f"This governor must know where the loop comes to rest, and the loop {why}. Give "
            "ClosedLoop an equilibrium, as in equilibrium=lambda s: [s.goal, 0]."
        )
    if found := _solved(loop, Trim.of(loop, trusting=False), start) or _in_part(loop, start):
        return found
    raise ModelError(
        "This governor must know where the loop comes to rest, and no such point was found near "
        "the start. Give ClosedLoop an equilibrium: a part of it will do, or a fit that is nearly "
        "right. A state that grows for ever must not be read by a limit or a rate."
    )


def _linear(loop: ClosedLoop) -> Rest:
    LoopDynamics(loop).require_stable(loop.point())
    return Rest(loop, Trim.of(loop, trusting=False).linear())


def _by_formula(loop: ClosedLoop) -> Rest | None:
    """If it gives the whole state, but for what runs on."""
    if not (given := loop._given_rest):
        return None
    known, states = np.array(given.given), loop.plant.state.size
    if not np.all((known | ~loop._running.resting)[:states]):
        return None

    def whole(at: Point) -> Expression:
        y = whole_rest(loop, given.value(*at), known | ~loop._running.resting)
        if ca.depends_on(y[np.flatnonzero(loop._running.resting).tolist(), 0], at.z):
            raise ModelError("The equilibrium may not depend on the law's memory.")
        return y

    return Rest(loop, derived(loop, "rest", whole), by_formula=True)


def _corrected(formula: Rest, start: Situation, visits: list[Situation]) -> Rest:
    """One that is far off is left as it is, for `Equilibrium.check` to refuse."""
    loop, dynamics = formula.loop, LoopDynamics(formula.loop)
    probes = list(_probes(formula, visits))
    if not probes:
        probes = list(
            _probes(formula, [replace(start, target=formula.nearest(start.target, start))])
        )

    def exact(rest: Rest, now: Situation) -> bool:
        return not dynamics.excess_drift(rest.point(now.r, now), now).any()

    wrong = [now for now in probes if not exact(formula, now)]
    if not (wrong := wrong if probes else [start] * (not exact(formula, start))):
        return formula
    found = _in_part(loop, start)
    if found and all(
        exact(found, now) and np.isfinite(found.point(now.r, now).z).all() for now in wrong
    ):
        return found
    found = (
        _linear(loop) if dynamics.linear else _solved(loop, Trim.of(loop, trusting=False), start)
    )
    near = (found and errors_of(found, now.r, now).max() <= NEARLY for now in wrong)
    return found if found and any(near) else formula


def _probes(formula: Rest, visits: Sequence[Situation]) -> Iterator[Situation]:
    """Beside each target, where the formula keeps the limits. Beyond them a law may saturate."""
    sizes = formula.loop._sizes[-formula.loop.law.reference.size :]
    for now in visits:
        for share in _BESIDE:
            r = now.target + share * np.where(now.target != 0, now.target, sizes)
            if np.all(evaluated(formula.loop.enforced, formula.point(r, now)) >= 0):
                yield replace(now, r=r)


def errors_of(rest: Rest, r: Array, now: Situation) -> Array:
    """By what share of its size each entry that the loop's formula gives is off."""
    loop, at, given = rest.loop, rest.point(r, now), rest.loop._given_rest
    y = np.append(at.x, at.z)
    if not given:
        return np.zeros(y.size)
    said, running = evaluated(given.value, at), loop._running
    judged = np.array(given.given) & running.resting & ~running.directions.any(axis=1)
    sizes = np.maximum.reduce(
        [np.abs(y), loop._sizes[: y.size], np.abs(np.append(now.x, 0 * at.z))]
    )
    return np.where(judged, np.abs(said - y) / sizes, 0)


def _in_part(loop: ClosedLoop, start: Situation) -> Rest | None:
    """With what the formula gives taken as it is, so that the rest need not be isolated."""
    trim = Trim.of(loop, trusting=True)
    differs = trim.places and trim.unknown != Trim.of(loop, trusting=False).unknown
    return _solved(loop, trim, start) if differs else None


def _solved(loop: ClosedLoop, trim: Trim, start: Situation) -> Rest | None:
    """On the branch that passes nearest to the start, if that is stable."""

    def candidates() -> Iterator[Array]:
        for r, guess in _guesses(loop, start):
            for found in trim.anchors(loop._sizes, guess, r, start):
                if any(trim.unknown[: start.x.size]):
                    rest = Rest(loop, trim.anchored, trim, found)
                    yield trim.moved(found, rest.nearest(trim.reference_of(found), start), start)
                yield found

    def anchor() -> Array | None:
        unstable = None
        for found in candidates():
            rest, r = Rest(loop, trim.anchored, trim, found), trim.reference_of(found)
            # At the very end of a branch, as in an empty tank, the Jacobian is no guide.
            way = np.where(start.target != r, start.target - r, np.abs(r) + loop._sizes[-r.size :])
            if not all(
                np.isfinite(trim.moved(found, r + side * way, start)).all() for side in _ROOM
            ):
                continue
            if not LoopDynamics(loop).is_unstable(rest.point(r, start)):
                return found
            unstable = found if unstable is None else unstable
        return unstable

    numbers = np.concatenate([start.x, trim.q(start.target, start), loop._sizes]).tobytes()
    found = once(loop, ("anchor", trim.unknown, numbers), anchor)
    return None if found is None else Rest(loop, trim.anchored, trim, found)


def _guesses(loop: ClosedLoop, start: Situation) -> Iterator[tuple[Array, Array]]:
    """References, each with a guess at the state and the memory."""
    units, target = loop.plant.state.units, start.target
    alike = [
        start.x[units.index(unit)] if unit in units else own
        for unit, own in zip(loop.law.reference.units, target, strict=True)
    ]
    references = [target, np.array(alike), target / 2, target / 10, 0 * target]
    if formula := _by_formula(loop):
        references.insert(0, formula.nearest(target, start))
    given, running = loop._given_rest, loop._running
    for r in references:
        at = loop.point(t=start.t, x=start.x, r=r, target=r, p=start.p)
        known = np.array(given.given) if given else False
        said = evaluated(given.value, at) if given else np.zeros(len(running.directions))
        at = at._replace(x=np.where(known, said, np.pad(start.x, (0, at.z.size)))[: at.x.size])
        y = np.append(at.x, loop.equations.fresh_memory(at).full())
        yield r, running.projection @ np.where(known, said, y)
