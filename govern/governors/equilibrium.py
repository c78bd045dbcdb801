"""Where a loop comes to rest under a constant reference, and which references are admissible."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, reduce

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..engine.nlp import Nlp
from ..errors import InputError, ModelError, suggestion
from ..loop.affine import is_affine
from ..loop.algebra import jacobian
from ..loop.closed_loop import ClosedLoop, derived, once
from ..loop.equations import definite, is_number
from ..loop.numeric import evaluated
from ..loop.signals import Array, Expression
from ..loop.sizes import rounded_scale
from ..loop.structure import fingerprint
from ..loop.tracing import Point
from .base import Situation
from .branch import Trouble, trouble_on_way
from .dynamics import LoopDynamics
from .rest import NEARLY, Rest, errors_of, rest_of
from .steady_margin import ShareOfEachLimit, SteadyMargin, shares_of_limits
from .trim import with_anchor

_CLEARANCE = 0.01  # of the steady margin; predictions keep this much for their own error
INSIDE = 1e-6  # of the steady margin; a goal keeps this much, so that rounding cannot refuse it


class Equilibrium:
    """The loop at rest. A reference is admissible if each margin there is at least its `floor`."""

    def __init__(
        self,
        loop: ClosedLoop,
        margin: SteadyMargin,
        room: Array | None = None,
        start: Situation | None = None,
        targets: Sequence[Array] = (),
        visits: Sequence[Situation] = (),
        clearance: Mapping[str, float] | None = None,
    ) -> None:
        """`room` is what each margin keeps for rounding, if that is more than usual, and
        `clearance` what the user has it keep besides.

        Any later targets matter to a margin that is a share of each limit, and the `visits` to a
        rest that is solved for. The start matters to both.
        """
        self.loop, self.dynamics = loop, LoopDynamics(loop)
        self._start, self._visits = start, visits
        kept = [c for c in loop.constraints if not c.advisory]
        if not kept:
            raise ModelError("This governor enforces the loop's constraints, but it has none.")
        names = [c.name for c in kept]
        margins = margin if isinstance(margin, Mapping) else dict.fromkeys(names, margin)
        for name in sorted(set(margins) ^ set(names)):
            advice = "Add it." if name in names else suggestion(name, names)
            raise InputError(f"steady_margin and the constraints differ in {name}. {advice}")
        if not all(0 < value < np.inf for value in margins.values()):
            raise InputError("A steady margin must be a finite number above 0.")
        clearance = clearance or {}
        for name, value in clearance.items():
            if name not in names:
                raise InputError(f"The clearance's {name} is no limit. {suggestion(name, names)}")
            if not 0 <= value < np.inf:
                raise InputError(f"The clearance of {name} must be a finite number, at least 0.")
        self.entries = loop.enforced_entries
        self._asked = np.array([clearance.get(c.name, 0.0) for c in self.entries])
        self.share = float(margin) if isinstance(margin, ShareOfEachLimit) else None
        self.floor = np.array([margins[c.name] for c in self.entries], dtype=float) + self._asked
        if self.share:
            self.floor = self.floor_for(start, targets)
        self.clearance = self.clearance_of(self.floor)
        if room is not None:
            self.floor = self.floor + room
            self.clearance = self.clearance + np.where(self.clearance > 0, room, -room)

    @property
    def sizes(self) -> Array:
        """Of the state and the memory, for a prediction's tolerance.

        Where the clearance for its error follows the limits exactly, these must too.
        """
        rounded = self.loop._rounded_scale
        return self.loop._sizes[: rounded.size] if self.share else rounded

    def clearance_of(self, floor: Array) -> Array:
        # A constraint with a tolerance is one that the law itself may ride, as in saturation.
        own = np.where([c.tolerance for c in self.entries], 0, _CLEARANCE * floor)
        return np.array(own + self._asked)

    def floor_for(self, start: Situation | None, targets: Sequence[Array] = ()) -> Array:
        """That which is a share of each limit. The start may have rows of cases."""
        assert self.share
        loop, limits = self.loop, len(self.entries)
        if start is None:
            nothing = np.empty((0, limits))
            return np.array(
                shares_of_limits(self.share, loop, loop.p, nothing, nothing) + self._asked
            )
        views = []  # for each target: at rest, and then the two at the start
        for r in (start.target, *targets):
            at = loop.point(x=start.x, r=r, target=r, p=start.p)
            views.append(np.split(evaluated(self._margins_on_the_way, at), 3, axis=-1))
        visited, resting = np.concatenate(views), np.array([view[0] for view in views])
        p = loop.p if start.p is None else start.p
        return np.array(shares_of_limits(self.share, loop, p, visited, resting) + self._asked)

    @cached_property
    def _margins_on_the_way(self) -> ca.Function:
        """At rest under r; and at the state x, with the command of that rest and with the law's."""
        enforced, sample = self.loop.enforced, self.loop.equations.sample

        def margins(at: Point, rest: Point | None) -> Expression:
            there = rest._replace(x=at.x) if rest else at
            resting = enforced(*rest) if rest else np.full(len(self.entries), np.nan)
            return ca.vertcat(resting, enforced(*there), enforced(*sample(there)))

        with suppress(InputError):  # the governor will say why there is no rest
            return self._derived("on the way", lambda at: margins(at, self.at_rest(at)))
        return derived(self.loop, "on the way", lambda at: margins(at, None))

    @cached_property
    def found(self) -> Rest:
        return rest_of(self.loop, self._start, self._visits)

    @property
    def rest(self) -> ca.Function:
        """The state and the memory at rest, as a Function of a Point."""
        return self.found.function

    def at_rest(self, at: Point) -> Point:
        x, z = ca.vertsplit(self.rest(*at), [0, self.loop.plant.state.size, self.rest.numel_out(0)])
        return self.loop.equations.sample(at._replace(x=x, z=z))

    def under(self, r: Expression, now: Situation) -> Point:
        """The point at rest under r. Time, and any state that runs on, are as they are now."""
        return self.at_rest(self.loop.point(t=now.t, x=now.x, r=r, target=r, p=now.p))

    def _derived(self, name: str, value: Callable[[Point], Expression]) -> ca.Function:
        """A Function of a Point that follows from the loop's structure and its state at rest."""
        return derived(self.loop, name + fingerprint(self.rest), value)

    @cached_property
    def anchored_margins(self) -> ca.Function:
        """The enforced margins at rest, of a Point whose p ends with the rest's anchor."""
        loop, rest, dynamics = self.loop, self.found, self.dynamics

        def margins() -> ca.Function:
            at = loop.scope.point
            wide = with_anchor(at, ca.SX.sym("anchor", rest.anchor.size))
            phases = dynamics.in_each_phase(loop.enforced(*loop.equations.sample(at)))
            value = ca.substitute(
                reduce(_lesser, phases), ca.vertcat(at.x, at.z), rest.anchored(*wide)
            )
            return ca.Function("formula", list(wide), [ca.densify(value)])

        return once(loop, ("margins", fingerprint(rest.anchored)), margins)

    @cached_property
    def margins(self) -> ca.Function:
        """The same, of a plain Point."""
        return self.found.bound(self.anchored_margins)

    def margins_under(self, r: Expression, now: Situation) -> Expression:
        return self.margins(*self.loop.point(t=now.t, x=now.x, r=r, target=r, p=now.p))

    def slack(self, r: Expression, now: Situation) -> Expression:
        """By how many times its floor each margin at rest is above that floor."""
        return self.margins_under(r, now) / self.floor - 1

    def admits(self, r: Array, now: Situation) -> bool:
        return bool(self._admitted(r, now, self.floor))

    def _admitted(self, r: Array, now: Situation, floor: Array) -> NDArray[np.bool_]:
        margins = evaluated(self.margins, self.loop.point(t=now.t, x=now.x, r=r, target=r, p=now.p))
        with np.errstate(invalid="ignore", over="ignore"):
            return np.array((margins / floor - 1 >= 0).all(axis=-1))

    def passes_plainly(self, r: Array, now: Situation, floor: Array | None) -> NDArray[np.bool_]:
        """For rows of cases, those in which r is admissible and `check` would find nothing."""
        at = self.found.point(r, now)
        with np.errstate(invalid="ignore", over="ignore"):
            rests = np.abs(self.dynamics.drift_at(at)) <= self.dynamics.allowed_drift(at, now) / 2
        finite_there = np.isfinite(np.hstack([at.x, at.z])).all(axis=-1)
        return np.asarray(
            self._admitted(r, now, self.floor if floor is None else floor)
            & finite_there
            & rests.all(axis=-1)
            & self.dynamics.clearly_stable(at)
        )

    def resting_near(self, now: Situation) -> Array:
        """An admissible reference whose state at rest is near the present one."""
        nearest, rest = self.least_squares(now), self.found
        if rest.trim and not np.isfinite(nearest).all():
            nearest = rest.nearest(rest.trim.reference_of(rest.anchor), now)
        known = np.isfinite(nearest).all()
        if known and self.admits(nearest, now):
            return nearest
        r = ca.SX.sym("r", now.r.size)
        units = rounded_scale(self.reference_sizes(now))  # IPOPT wants unknowns near 1
        miss = ca.sumsqr((self.under(units * r, now).x - now.x) / self.state_weights)
        if not known:
            nearest = units * Nlp({"x": r, "f": miss})(x0=now.r / units)[0]
        if self.admits(nearest, now):
            return nearest
        problem = Nlp({"x": r, "f": miss, "g": self.slack(units * r, now)})
        found = units * problem(x0=nearest / units, lbg=INSIDE)[0]
        return found if self.admits(found, now) else nearest

    @property
    def weighs_states(self) -> bool:
        """Whether the limits must say which states count, in finding the nearest rest."""
        loop = self.loop

        def overdetermined() -> bool:
            own = loop.scope.point
            x = self.rest(*own._replace(target=own.r))[: loop.plant.state.size]
            return bool(sum(ca.which_depends(x, own.r, 1, True)) > own.r.numel())

        key = ("overdetermined", fingerprint(self.rest))
        return loop.plant.scale is None and once(loop, key, overdetermined)

    @property
    def state_weights(self) -> Array:
        """The size of each state, by which its distance from a rest is divided."""
        sizes = self.loop._sizes if self.weighs_states else self.loop.scale()
        return sizes[: self.loop.plant.state.size]

    def reference_sizes(self, now: Situation | None) -> Array:
        """For each entry, the least change that moves a state at rest by that state's size."""
        loop, states = self.loop, self.loop.plant.state.size
        at = loop.point(t=now.t, x=now.x, r=now.target, p=now.p) if now else loop.point()
        of_rest = self._derived(
            "rest slopes", lambda s: jacobian(self.rest(*s._replace(target=s.r))[:states], s.r)
        )
        if (trim := self.found.trim) and not np.isfinite(evaluated(self.rest, at)).all():
            at = at._replace(r=trim.reference_of(self.found.anchor))
        slopes = np.abs(evaluated(of_rest, at)).reshape(-1, states) / loop._sizes[:states]
        steepest = np.nan_to_num(slopes, nan=0, posinf=0).max(axis=1)
        own = loop._sizes[-steepest.size :]
        return np.array(np.divide(1, steepest, out=own.copy(), where=steepest > 0))

    def nearness(self, now: Situation | None) -> Array:
        """The default matrix by which the distance between two references is measured.

        Entries in one unit count alike, unless the plant has a scale to tell them apart.
        """
        reference = self.loop.law.reference
        by_unit = self.loop.plant.scale is None
        kinds = np.array([s.unit if by_unit else s.name for s in reference for _ in s.labels])
        if len(set(kinds)) <= 1:
            return np.eye(reference.size)
        sizes = self.reference_sizes(now)
        return np.diag([(sizes[0] / sizes[kinds == kind].max()) ** 2 for kind in kinds])

    def least_squares(self, now: Situation) -> Array:
        """The reference that rests nearest, if the state at rest is affine in it; or else NaN."""
        scale = self.state_weights

        def solved(at: Point) -> Expression:
            miss = (self.rest(*at._replace(target=at.r))[: scale.size] - at.x) / scale
            if not is_affine(miss, at.r):
                return np.full(at.r.numel(), np.nan)
            slopes = jacobian(miss, at.r)
            normal = ca.densify(slopes.T @ slopes)
            determined = definite(normal - ca.diag(1e-6 * ca.diag(normal)))
            found = -ca.ldl_solve(ca.densify(slopes.T @ miss), *ca.ldl(normal, False))
            return ca.if_else(determined, found, np.nan)

        function = self._derived(f"nearest {scale.tolist()}", solved)
        return evaluated(function, self.loop.point(t=now.t, x=now.x, p=now.p)) + 0.0  # not -0

    def check(self, r: Array, now: Situation) -> None:
        """Raise a ModelError unless the loop rests where it is said to, and is stable there."""
        dynamics, at = self.dynamics, self.found.point(r, now)
        if not (np.isfinite(at.x).all() and np.isfinite(at.z).all()):
            raise ModelError(f"The equilibrium is not finite at the reference {r}.")
        if not dynamics.time_invariant:
            return
        labels = (self.loop.plant.state + self.loop._memory).labels
        if (excess := dynamics.excess_drift(at, now)).any():
            k = int(np.argmax(excess))
            raise ModelError(
                f"The loop does not rest at its equilibrium: under the reference {r}, {labels[k]} "
                f"still moves, by {abs(dynamics.drift_at(at)[k]):.3g} where "
                f"{dynamics.allowed_drift(at, now)[k]:.3g} is allowed, and no rest was found "
                f"within {NEARLY:.0%} of it. Correct the formula."
            )
        if not self.found.by_formula and (errors := errors_of(self.found, r, now)).max() > NEARLY:
            raise ModelError(
                f"The loop does not rest at its equilibrium: under the reference {r}, the formula "
                f"for {labels[int(np.argmax(errors))]} is off by {errors.max():.3g} of its size, "
                f"where {NEARLY} is allowed. Correct the formula, or leave it out."
            )
        dynamics.require_stable(at)

    def trouble_on_way(self, now: Situation, end: Array) -> Trouble | None:
        """A fold or a loss of stability, on the line from `now.r` as far as it is admissible."""
        return trouble_on_way(self.found, now, end, self.floor)


def _lesser(a: Expression, b: Expression) -> Expression:
    """Unlike fmin, it keeps a NaN."""
    return ca.if_else(ca.logic_or(a < b, ca.logic_not(is_number(a))), a, b)
