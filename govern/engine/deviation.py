"""How far the real loop may stray from a prediction, to first order.

The deviation d holds the state and the law's memory, and for a sampled law also the held command
and the next memory. Each source of error, a varying parameter or a sensing error, is scaled to lie
between -1 and 1. With those in the vector w:

    at a sample      d <- jump d + kick w
    between samples  d' = flow d + push w       (on a discrete plant this is the next d)
    the margins' parts move by  slopes d + direct w

Entries of d that no source reaches, or that reach no margin, are left out.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..loop.affine import is_affine
from ..loop.algebra import jacobian
from ..loop.closed_loop import ClosedLoop, once
from ..loop.equations import OF_LAW, OF_PLANT, Equations
from ..loop.signals import Expression
from ..loop.tracing import Point
from ..loop.uncertainty import Bounds, as_sensed, with_entries
from .tightening import Tightening


@dataclass(frozen=True, eq=False)
class Deviation:
    """Each Function takes a Point whose p ends with `extra`, and all but two the half widths.

    `extra` holds the true value of each constant and then varying parameter, the radius of each of
    the margins' parts, and whether the margins are waived. For a safety filter, it then holds
    whether the command is the plan's own, which no deviation changes.
    """

    equations: Equations  # the plant sees the true values, and the law the nominal ones
    margins: ca.Function  # tightened by the radii
    at_sample: ca.Function  # gives jump and kick
    between: ca.Function  # gives flow, push, slopes and direct
    sensitivity: ca.Function  # gives the slopes of the plain margins, in d and in w
    first: tuple[int, ...]  # for each source, the entry of d that it makes unsure at once, or -1
    values: int  # how many true values `extra` holds
    estimated: (
        bool  # if so, the error in each state's estimate is one more source, after the others
    )
    arrival: ca.DM = field(compare=False)  # the jump as a delayed command arrives within a hold

    @property
    def size(self) -> int:
        return int(self.between.size1_out(0))

    @property
    def radii(self) -> int:
        return int(self.between.size1_out(2))


def deviation_of(loop: ClosedLoop, bounds: Bounds, filtered: bool = False) -> Deviation:
    places = tuple((unknown.kind, unknown.place) for unknown in bounds.unknowns)
    return once(loop, ("deviation", places, filtered), lambda: _deviation(loop, bounds, filtered))


def _deviation(loop: ClosedLoop, bounds: Bounds, filtered: bool) -> Deviation:
    eq, at = loop.equations, loop.scope.point
    constants, varying, sensing = (bounds.of_kind(k) for k in ("constant", "varying", "sensing"))
    fixed, moving = ca.SX.sym("fixed", len(constants)), ca.SX.sym("moving", len(varying))
    errors, unseen = (
        ca.SX.sym("errors", len(sensing)),
        ca.SX.sym("unseen", at.x.numel() * bool(eq.sensing)),
    )
    values, sources = ca.vertcat(fixed, moving), ca.vertcat(moving, errors, unseen)
    widths, law = ca.SX.sym("widths", sources.numel()), eq.law
    true = at._replace(p=with_entries(at.p, [u.place for u in constants + varying], values))
    exact = eq.sensed(true)._replace(p=at.p)
    seen = as_sensed(exact, [u.place for u in sensing], errors)
    unsure_at_once = (
        [-1] * len(sensing) + [*range(unseen.numel())] if eq.sensing else [u.place for u in sensing]
    )

    # `closed` puts continuous feedback in place of the input, which otherwise is a part of d.
    def closed(value: Expression) -> Expression:
        return value if eq.sampled else ca.substitute(value, at.u, law.command(*seen))

    overriding, given = ca.SX.sym("overriding", int(filtered)), ca.SX.sym("given", at.u.numel())
    d, after, rate = _motion(loop, true, law.sample(seen), overriding, given)
    rate = closed(rate)
    links: Any = _pattern(ca.vertcat(after, rate), d).reshape(2, d.numel(), -1).any(axis=0)
    reached: Any = _pattern(ca.vertcat(after, rate), sources).any(axis=1).reshape(2, -1).any(axis=0)
    arrived = ca.substitute(d, at.z, eq.legs(at)[-1][1].z)
    links |= _pattern(arrived, d)
    reached[[k for k in unsure_at_once if k >= 0]] = True
    reached = _closure(reached, links)
    unsure = ca.vertcat(d[np.flatnonzero(reached).tolist(), 0], moving)
    tightening = Tightening(
        loop.enforced(*true), ca.vertcat(unsure, *([] if eq.sampled else [at.u]))
    )
    parts = closed(tightening.parts)
    limited = np.asarray(_pattern(parts, d).any(axis=0))
    kept = np.flatnonzero(reached & _closure(limited, links.T)).tolist()
    own, after, rate = d[kept, 0], after[kept, 0], rate[kept, 0]

    radii, waived = ca.SX.sym("radii", parts.numel()), ca.SX.sym("waived")
    wide = list(at._replace(p=ca.vertcat(at.p, values, radii, waived, overriding)))
    next_z = d[d.numel() - at.z.numel() :, 0] if eq.sampled else ca.SX(0, 1)

    def function(value: Expression) -> ca.Function:
        return ca.Function("formula", wide, [ca.densify(value)])

    def linearisation(*matrices: Expression) -> ca.Function:
        # At a sample the prediction has already put the next memory in place of the memory.
        known = [ca.SX.zeros(errors.numel()), at.z if eq.sampled else next_z, at.u]
        matrices = tuple(ca.substitute(list(matrices), [errors, next_z, given], known))
        return ca.Function("linearisation", [*wide, widths], list(matrices), {"cse": True})

    def by_sources(value: Expression) -> Expression:
        return jacobian(value, sources) @ ca.diag(widths)

    push = by_sources(rate)
    for k, symbol in enumerate(ca.vertsplit(moving) if varying else []):
        if not is_affine(rate, symbol):  # then take the steeper of the chords to its two bounds
            up, down = (ca.substitute(rate, symbol, symbol + s * widths[k]) - rate for s in (1, -1))
            push[:, k] = ca.if_else(ca.sumsqr(up) > ca.sumsqr(down), up, -down)
    plain = closed(loop.enforced(*true))
    formulas = {name: function(getattr(eq, name)(*true)) for name in OF_PLANT}
    formulas |= {name: function(f(*exact)) for name in OF_LAW if (f := getattr(law, name))}
    return Deviation(
        replace(eq, guarded=None, sensing=None, **formulas),
        function(ca.if_else(waived, 1, tightening.least_margins(radii))),
        linearisation(jacobian(after, own), by_sources(after)),
        linearisation(jacobian(rate, own), push, jacobian(parts, own), by_sources(parts)),
        linearisation(jacobian(plain, own), by_sources(plain)),
        (*[-1] * len(varying), *(kept.index(k) if k in kept else -1 for k in unsure_at_once)),
        values.numel(),
        bool(eq.sensing),
        ca.evalf(jacobian(arrived[kept, 0], own)),
    )


def _motion(
    loop: ClosedLoop, true: Point, seen: Point, overriding: Expression, given: Expression
) -> tuple[Expression, Expression, Expression]:
    """The symbols that d is the deviation of, their values after a sample, and their rates."""
    eq, at = loop.equations, loop.scope.point
    if not eq.sampled:
        memory_rate = eq.law.memory_rate(*seen) if eq.law.memory_rate else ca.SX(at.z.numel(), 1)
        after = ca.vertcat(at.x, eq.law.update(*seen))
        return ca.vertcat(at.x, at.z), after, ca.vertcat(eq.advance(*true), memory_rate)
    next_z = ca.SX.sym("next_z", at.z.numel())
    held = ca.vertcat(at.z, at.u, next_z)
    fresh = eq.law.sample(seen._replace(z=next_z))
    if overriding.numel():
        fresh = fresh._replace(u=ca.if_else(overriding, given, fresh.u))
    after = ca.vertcat(at.x, next_z, fresh.u, eq.law.update(*fresh))
    rate = ca.vertcat(eq.advance(*true), held if eq.discrete else ca.SX(held.numel(), 1))
    return ca.vertcat(at.x, held), after, rate


def _pattern(values: Expression, symbols: Expression) -> NDArray[np.bool_]:
    """Which of some values (rows) have a slope in which symbols."""
    sparsity = ca.sparsify(jacobian(values, symbols)).sparsity()
    return np.array(ca.DM(sparsity, 1).full() != 0).reshape(values.numel(), symbols.numel())


def _closure(chosen: NDArray[np.bool_], links: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The chosen entries, and all that they lead to. `links[i, j]` says that j leads to i."""
    while not np.array_equal(more := chosen | links[:, chosen].any(axis=1), chosen):
        chosen = more
    return chosen
